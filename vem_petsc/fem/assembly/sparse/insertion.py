"""Add element matrices to a Mat.

`MatSetValues` searches a row for every entry, which would take longer than computing the
entry. So cells whose dofs are all owned go straight into the storage of the rank's AIJ block,
and PETSc takes only the others, and all cells if the matrix is of another kind.
"""

from collections.abc import Sequence

import numpy as np
from numba import boolean, float64, int32, uint32, uint64

from vem_petsc.fem.assembly.sparse.sparsity import INDEX, global_indices
from vem_petsc.fem.assembly.sparse.storage import csr_arrays
from vem_petsc.fem.spaces.numbering import Numbering
from vem_petsc.integration.tensors import Tensors
from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.kernels.simd import LANES, WIDTH, prefetch
from vem_petsc.parallel.runtime import PETSc, stage
from vem_petsc.utilities.arrays import Array


class MatrixSink:
    """Adds element matrices to a Mat, but not to its fixed rows and columns."""

    def __init__(
        self, A: PETSc.Mat, numberings: Sequence[Numbering], fixed: Sequence[Array]
    ) -> None:
        self._A = A
        self._numberings = numberings
        sizes = tuple(each.layout.size_local for each in numberings)
        self._fixed_rows = global_indices(numberings[0].layout)[: sizes[0]][fixed[0][: sizes[0]]]
        # Both we and PETSc skip negative indices.
        self._global = [
            each.extend(np.where(mask, -1, global_indices(each.layout)))
            for each, mask in zip(numberings, fixed, strict=True)
        ]
        self._local = [np.where(g < 0, -1, np.arange(len(g), dtype=np.int32)) for g in self._global]
        self._storage = csr_arrays(A) if A.assembled and A.local_size == sizes else None
        self._places = np.zeros(sizes[1], np.int32)
        self._waiting: list[tuple[Array, Array, Array]] = []

    def __call__(self, tensors: Tensors) -> None:
        maps = [each.maps[c] for each, c in zip(self._numberings, tensors.components, strict=True)]
        dofs = [each.of(b)[: b.count] for each, b in zip(maps, tensors.batches, strict=True)]
        self.add(tensors.values, *dofs)

    def add(self, matrices: Array, rows: Array, columns: Array) -> None:
        """Add matrices in lanes, given the local rows (cells, n) and columns of each."""
        is_left = np.ones(len(rows), bool)
        if self._storage is not None:
            local = self._local[0].take(rows), self._local[1].take(columns)
            work = np.empty((rows.shape[1] + 3, max(matrices.shape[1:3])), np.uint32)
            _add_to_rows(matrices, *local, *self._storage, self._places, work, is_left)
        if is_left.any():
            cells = np.flatnonzero(is_left)
            values = matrices[cells // WIDTH, :, :, cells % WIDTH].reshape(len(cells), -1)
            indices = self._global[0][rows[cells]], self._global[1][columns[cells]]
            self._waiting.append((*indices, values))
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
            rows = self._fixed_rows[:, None]
            if len(rows):
                self._A.setValuesRCV(rows, rows, np.full(rows.shape, diagonal))
        self._A.assemble()


@kernel(
    LANES,
    int32[:, ::1],
    int32[:, ::1],
    INDEX[::1],
    INDEX[::1],
    float64[::1],
    int32[::1],
    uint32[:, ::1],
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
    work: Array,
    is_left: Array,
) -> None:
    """Add each matrix whose entries are all in the storage, and clear its `is_left`."""
    height = rows.shape[1]
    width = columns.shape[1]
    chosen = work[0]
    wanted = work[1]
    patterns = work[2]
    found = work[3:]
    for cell in range(len(rows)):
        count = 0
        is_stored = True
        for j in range(width):
            chosen[count] = j
            wanted[count] = columns[cell, j]
            count += columns[cell, j] >= 0
            is_stored &= columns[cell, j] < len(places)

        # The rows of one edge, or of a cell's moments, have the same columns, and share a search.
        last = indices[:0]
        searches = 0
        for i in range(height):
            _prepare(rows[min(cell + 1, len(rows) - 1), i], indptr, indices, values)
            is_stored &= rows[cell, i] < len(indptr) - 1
            if is_stored and rows[cell, i] >= 0:
                row = indices[indptr[rows[cell, i]] : indptr[rows[cell, i] + 1]]
                if not _are_equal(row, last):
                    is_stored = _search(row, places, wanted[:count], found[searches])
                    last = row
                    searches = searches + 1
                patterns[i] = searches - 1

        is_left[cell] = not is_stored
        matrix = matrices[cell // WIDTH, :, :, cell % WIDTH]
        for i in range(height if is_stored else 0):
            if rows[cell, i] >= 0:
                start = uint64(indptr[rows[cell, i]])
                source = matrix[i]
                pattern = found[patterns[i]]
                for j in range(count):
                    values[start + pattern[j]] += source[chosen[j]]


@inline
def _prepare(row: int, indptr: Array, indices: Array, values: Array) -> None:
    """Prefetch a row of the next cell: waiting for memory would take most of the time."""
    if 0 <= row < len(indptr) - 1:
        for place in range(indptr[row], indptr[row + 1], 8):
            prefetch(values.ctypes.data + 8 * place)
            prefetch(indices.ctypes.data + indices.itemsize * place)


@inline
def _are_equal(row: Array, other: Array) -> bool:
    if len(row) != len(other) or len(row) == 0:
        return False
    differences = 0
    for place in range(len(row)):
        differences |= row[place] ^ other[place]
    return differences == 0


@inline
def _search(row: Array, places: Array, wanted: Array, found: Array) -> bool:
    """Note where each column of a row is, look the wanted ones up, and say if all are there."""
    for place in range(len(row)):
        places[uint32(row[place])] = place
    is_there = len(row) > 0
    for j in range(len(wanted) if is_there else 0):
        found[j] = min(places[wanted[j]], len(row) - 1)
        is_there &= row[found[j]] == wanted[j]
    return is_there
