"""Add element matrices to a Mat.

`MatSetValues` searches a row for every entry, which would take longer than computing the
entry. So cells whose dofs are all owned go straight into the storage of the rank's AIJ block,
and PETSc takes only the others, and all cells if the matrix is of another kind.
"""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import boolean, float64, int32, uint32

from vem_petsc.arrays import Array
from vem_petsc.compilation import inline, kernel
from vem_petsc.element.simd import WIDTH, reads
from vem_petsc.fem.dofmap import DofMap
from vem_petsc.fem.petsc.sparsity import INDEX, global_indices
from vem_petsc.forms.tensors import Tensors
from vem_petsc.parallel.runtime import PETSc, stage


class MatrixSink:
    """Adds element matrices to a Mat, but not to its fixed rows and columns."""

    def __init__(self, A: PETSc.Mat, dofmaps: Sequence[DofMap], fixed: Sequence[Array]) -> None:
        self._A, self._dofmaps = A, dofmaps
        numbers = [global_indices(dofmap.index_map) for dofmap in dofmaps]
        sizes = tuple(dofmap.index_map.size_local for dofmap in dofmaps)
        self._fixed_rows = numbers[0][: sizes[0]][fixed[0][: sizes[0]], None]
        # Both we and PETSc skip negative indices.
        pairs = list(zip(fixed, numbers, strict=True))
        self._global = [np.where(mask, -1, each) for mask, each in pairs]
        self._local = [np.where(mask, -1, np.arange(len(mask), dtype=np.int32)) for mask in fixed]
        self._storage = _storage(A) if A.local_size == sizes else None
        self._places = np.zeros(sizes[1], np.int32)
        self._waiting: list[tuple[Array, Array, Array]] = []

    def __call__(self, tensors: Tensors) -> None:
        batch, dofs = tensors.batch, []
        for axis, dofmap in enumerate(self._dofmaps):
            dofmap.to_stored(tensors.values, 1 + axis)
            dofs.append(dofmap.of(batch)[: batch.count])
        is_left = np.ones(batch.count, bool)
        if self._storage is not None:
            rows, columns = (
                local.take(each) for local, each in zip(self._local, dofs, strict=True)
            )
            _add_to_rows(tensors.values, rows, columns, *self._storage, self._places, is_left)
        if is_left.any():
            cells = np.flatnonzero(is_left)
            values = tensors.values[cells // WIDTH, :, :, cells % WIDTH].reshape(len(cells), -1)
            rows, columns = (
                numbers[each[cells]] for numbers, each in zip(self._global, dofs, strict=True)
            )
            self._waiting.append((rows, columns, values))
        if self._storage is None:  # Otherwise they wait, since a new entry would move the storage.
            self._hand_over()

    def _hand_over(self) -> None:
        while self._waiting:
            self._A.setValuesRCV(*self._waiting.pop(), PETSc.InsertMode.ADD_VALUES)

    @stage("Assembly")
    def finish(self, diagonal: float | None) -> None:
        """Complete the matrix, with `diagonal` in the fixed rows unless it is None."""
        self._hand_over()
        if diagonal is not None:
            self._A.assemble(PETSc.Mat.AssemblyType.FLUSH)
            rows = self._fixed_rows
            if len(rows):
                self._A.setValuesRCV(rows, rows, np.full(rows.shape, diagonal))
        self._A.assemble()


@functools.cache
def _library() -> Any:
    """PETSc's C interface, or None. petsc4py itself gives only copies of a matrix's arrays."""
    library = ctypes.CDLL(PETSc.__file__)
    return library if hasattr(library, "MatSeqAIJGetCSRAndMemType") else None


def _storage(A: PETSc.Mat) -> tuple[Array, Array, Array] | None:
    """The CSR arrays of the block of owned rows and columns, if it is a finished AIJ matrix."""
    if A.getType() not in ("seqaij", "mpiaij") or not A.assembled or _library() is None:
        return None
    block, index = A.getDiagonalBlock(), np.ctypeslib.as_ctypes_type(PETSc.IntType)
    pointers = [ctypes.POINTER(kind)() for kind in (index, index, ctypes.c_double)]
    handle = ctypes.c_void_p(block.handle)
    if _library().MatSeqAIJGetCSRAndMemType(handle, *map(ctypes.byref, pointers), None) or not all(
        pointers
    ):
        return None
    indptr = np.ctypeslib.as_array(pointers[0], (block.size[0] + 1,))
    indices, values = (np.ctypeslib.as_array(each, (indptr[-1],)) for each in pointers[1:])
    return (indptr, indices, values) if indptr[-1] else None


@kernel(
    reads(3),
    int32[:, ::1],
    int32[:, ::1],
    INDEX[::1],
    INDEX[::1],
    float64[::1],
    int32[::1],
    boolean[::1],
)
def _add_to_rows(
    matrices: Array,
    rows: Array,
    columns: Array,
    indptr: Array,
    indices: Array,
    values: Array,
    places: Array,
    is_left: Array,
) -> None:
    """Add each matrix whose entries are all in the storage, and clear its `is_left`."""
    height, width = rows.shape[1], columns.shape[1]
    chosen, wanted = np.empty(width, np.uint32), np.empty(width, np.uint32)
    found = np.empty((height, width), np.uint32)
    for cell in range(len(rows)):
        count, is_stored = 0, True
        for j in range(width):
            chosen[count], wanted[count] = j, columns[cell, j]
            count += columns[cell, j] >= 0
            is_stored &= columns[cell, j] < len(places)

        # Note where each column of a row is, and look ours up. The rows of one edge, or of a
        # cell's moments, have the same columns, so the last row's places are tried first.
        last = -1
        for i in range(height):
            is_stored &= rows[cell, i] < len(indptr) - 1
            if is_stored and rows[cell, i] >= 0:
                row = indices[indptr[rows[cell, i]] : indptr[rows[cell, i] + 1]]
                if (
                    len(row) != last
                    or abs(rows[cell, i] - rows[cell, i - 1]) != 1
                    or not _look_up(row, places, wanted[:count], found[i])
                ):
                    for place in range(len(row)):
                        places[uint32(row[place])] = place
                    is_stored = _look_up(row, places, wanted[:count], found[i])
                last = len(row)

        is_left[cell] = not is_stored
        matrix = matrices[cell // WIDTH, :, :, cell % WIDTH]
        for i in range(height if is_stored else 0):
            if rows[cell, i] >= 0:
                target = values[indptr[rows[cell, i]] :]
                for j in range(count):
                    target[found[i, j]] += matrix[i, chosen[j]]


@inline
def _look_up(row: Array, places: Array, wanted: Array, found: Array) -> bool:
    """Copy the places of the wanted columns, and say whether the row has them there."""
    is_there = len(row) > 0
    for j in range(len(wanted) if is_there else 0):
        found[j] = min(places[wanted[j]], len(row) - 1)
        is_there &= row[found[j]] == wanted[j]
    return is_there
