"""The arrays of a rank's AIJ block, through PETSc's C interface: petsc4py gives only copies."""

import ctypes
import functools
import mmap
from typing import Any

import numpy as np

from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array


@functools.cache
def _library() -> Any:
    library = ctypes.CDLL(PETSc.__file__)
    return library if hasattr(library, "MatSeqAIJGetCSRAndMemType") else None


def csr_arrays(A: PETSc.Mat) -> tuple[Array, Array, Array] | None:
    """Views of the block of owned rows and columns, if it is plain AIJ and not empty."""
    if A.getType() not in ("seqaij", "mpiaij") or _library() is None:
        return None
    block = A.getDiagonalBlock()
    index = np.ctypeslib.as_ctypes_type(PETSc.IntType)
    pointers = [ctypes.POINTER(kind)() for kind in (index, index, ctypes.c_double)]
    handle = ctypes.c_void_p(block.handle)
    error = _library().MatSeqAIJGetCSRAndMemType(handle, *map(ctypes.byref, pointers), None)
    if error or not all(pointers):
        return None
    indptr = np.ctypeslib.as_array(pointers[0], (block.size[0] + 1,))
    indices, values = (np.ctypeslib.as_array(each, (indptr[-1],)) for each in pointers[1:])
    return (indptr, indices, values) if indptr[-1] else None


def fill_with_zeros(A: PETSc.Mat, indices: Array) -> bool:
    """Set the local columns of the exactly preallocated owned block, and zero its values.

    Returns:
        Whether that was possible.
    """
    arrays = csr_arrays(A)
    if arrays is None:
        return False
    for array in arrays[1:]:
        _ask_for_huge_pages(array)
    arrays[2].fill(0.0)
    handle = ctypes.c_void_p(A.getDiagonalBlock().handle)
    return not _library().MatSeqAIJSetColumnIndices(handle, ctypes.c_void_p(indices.ctypes.data))


def _ask_for_huge_pages(array: Array) -> None:
    """Ask for huge pages, as numpy does. Faults on small ones take a fifth of an assembly."""
    if hasattr(mmap, "MADV_HUGEPAGE") and array.nbytes > 2**22:
        start = array.ctypes.data + -array.ctypes.data % mmap.PAGESIZE
        size = ctypes.c_size_t(array.nbytes - mmap.PAGESIZE)
        ctypes.CDLL(None).madvise(ctypes.c_void_p(start), size, mmap.MADV_HUGEPAGE)
