"""Direct access to the CSR arrays of an AIJ matrix, through PETSc's C interface.

petsc4py gives only copies of the arrays. This module gives views of the arrays of a rank's
*diagonal block*, which holds the entries whose row and column the rank both owns.
"""

import ctypes
import functools
import mmap
from typing import NamedTuple

import numpy as np

from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

_HUGE_PAGE_THRESHOLD = 2**22  # In bytes. numpy asks for huge pages from the same size on.


class CSR(NamedTuple):
    """A sparse matrix whose row i has the columns `indices[indptr[i]:indptr[i + 1]]`."""

    indptr: Array
    indices: Array
    values: Array


@functools.cache
def _petsc_library() -> ctypes.CDLL | None:
    """PETSc's C functions, or None if the function that gives the arrays is not among them."""
    library = ctypes.CDLL(PETSc.__file__)
    return library if hasattr(library, "MatSeqAIJGetCSRAndMemType") else None


def csr_arrays(A: PETSc.Mat) -> CSR | None:
    """Writable views of the diagonal block; None if A is not standard AIJ or the block is empty."""
    library = _petsc_library()
    if A.getType() not in ("seqaij", "mpiaij") or library is None:
        return None

    block = A.getDiagonalBlock()
    index_type = np.ctypeslib.as_ctypes_type(PETSc.IntType)
    indptr_pointer = ctypes.POINTER(index_type)()
    indices_pointer = ctypes.POINTER(index_type)()
    values_pointer = ctypes.POINTER(ctypes.c_double)()
    pointers = indptr_pointer, indices_pointer, values_pointer
    handle = ctypes.c_void_p(block.handle)
    error = library.MatSeqAIJGetCSRAndMemType(handle, *map(ctypes.byref, pointers), None)
    if error or not all(pointers):
        return None

    indptr = np.ctypeslib.as_array(indptr_pointer, (block.size[0] + 1,))
    num_entries = indptr[-1]
    if num_entries == 0:
        return None
    indices = np.ctypeslib.as_array(indices_pointer, (num_entries,))
    values = np.ctypeslib.as_array(values_pointer, (num_entries,))
    return CSR(indptr, indices, values)


def fill_with_zeros(A: PETSc.Mat, indices: Array) -> bool:
    """Give an exactly preallocated diagonal block its local column indices, and zero values.

    Returns:
        Whether that was possible.
    """
    library = _petsc_library()
    csr = csr_arrays(A)
    if library is None or csr is None:
        return False

    _ask_for_huge_pages(csr.indices)
    _ask_for_huge_pages(csr.values)
    csr.values.fill(0.0)
    handle = ctypes.c_void_p(A.getDiagonalBlock().handle)
    error = library.MatSeqAIJSetColumnIndices(handle, ctypes.c_void_p(indices.ctypes.data))
    return not error


def _ask_for_huge_pages(array: Array) -> None:
    """Ask the system for huge pages. Faults on small pages take a fifth of an assembly."""
    if hasattr(mmap, "MADV_HUGEPAGE") and array.nbytes > _HUGE_PAGE_THRESHOLD:
        address = array.ctypes.data
        first_page = address + (-address) % mmap.PAGESIZE
        size = ctypes.c_size_t(array.nbytes - mmap.PAGESIZE)
        ctypes.CDLL(None).madvise(ctypes.c_void_p(first_page), size, mmap.MADV_HUGEPAGE)
