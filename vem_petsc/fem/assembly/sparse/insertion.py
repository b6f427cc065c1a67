"""Add element matrices to a PETSc matrix.

`MatSetValues` searches a row for every entry, which would take longer than computing the entry. So
a kernel adds the cells whose dofs are all owned straight into the CSR arrays of the rank's diagonal
block. `MatSetValues` takes only the remaining cells, or all cells if the matrix is not AIJ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import boolean, float64, int32, uint32, uint64

from vem_petsc.fem.assembly.sparse.sparsity import INDEX, global_indices
from vem_petsc.fem.assembly.sparse.storage import csr_arrays
from vem_petsc.fem.spaces.numbering import Numbering
from vem_petsc.integration.tensors import Tensors
from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.kernels.linalg import from_lanes
from vem_petsc.kernels.simd import LANES, WIDTH, prefetch
from vem_petsc.parallel.runtime import PETSc, stage
from vem_petsc.utilities.arrays import Array

_VALUE_BYTES = 8
_VALUES_PER_CACHE_LINE = 8


class _CellMatrices(NamedTuple):
    """Element matrices (cells, m * n), with their global rows (cells, m) and columns (cells, n)."""

    rows: Array
    columns: Array
    values: Array


class MatrixSink:
    """Adds element matrices to a PETSc matrix, except in its fixed rows and columns.

    Args:
        A: The matrix.
        numberings: The dofs of the rows, and those of the columns.
        fixed: Whether to leave out each local row, and each local column.
    """

    def __init__(
        self, A: PETSc.Mat, numberings: Sequence[Numbering], fixed: Sequence[Array]
    ) -> None:
        rows, columns = numberings
        is_fixed_row, is_fixed_column = fixed
        num_rows = rows.layout.size_local
        num_columns = columns.layout.size_local
        self._A = A
        self._rows = rows
        self._columns = columns
        self._fixed_rows = global_indices(rows.layout)[:num_rows][is_fixed_row[:num_rows]]

        # The fixed dofs get the index -1, which both PETSc and the kernel skip.
        self._global_rows = _masked_global_indices(rows, is_fixed_row)
        self._global_columns = _masked_global_indices(columns, is_fixed_column)
        self._local_rows = _masked_local_indices(self._global_rows)
        self._local_columns = _masked_local_indices(self._global_columns)

        is_accessible = A.assembled and A.local_size == (num_rows, num_columns)
        self._csr = csr_arrays(A) if is_accessible else None
        self._slot_of_column = np.zeros(num_columns, np.uint32)
        self._waiting: list[_CellMatrices] = []
        self._dense_rows: dict[int, Array] = {}  # The rows of real unknowns, by local indices.

    def __call__(self, tensors: Tensors) -> None:
        test, trial = tensors.components
        test_batch, trial_batch = tensors.batches
        rows = self._rows.maps[test].of(test_batch)[: test_batch.count]
        columns = self._columns.maps[trial].of(trial_batch)[: trial_batch.count]
        if self._rows.maps[test].family.is_global:
            values = from_lanes(tensors.values[:, 0])[: len(rows)]
            self.add_to_dense_row(rows[0, 0], columns, values)
        else:
            self.add(tensors.values, rows, columns)

    def add_to_dense_row(self, row: int, columns: Array, values: Array) -> None:
        """Add values to a row that is too long to be searched for each cell. Indices are local."""
        if row not in self._dense_rows:
            self._dense_rows[row] = np.zeros(len(self._global_columns))
        np.add.at(self._dense_rows[row], columns.ravel(), values.ravel())

    def add(self, matrices: Array, rows: Array, columns: Array) -> None:
        """Add matrices, stored in lanes, at the local rows (cells, m) and columns (cells, n)."""
        is_left_over = np.ones(len(rows), bool)
        if self._csr is not None:
            workspace = np.empty((rows.shape[1] + 3, max(matrices.shape[1:3]) + 1), np.uint32)
            _add_to_csr(
                matrices,
                self._local_rows.take(rows),
                self._local_columns.take(columns),
                *self._csr,
                self._slot_of_column,
                workspace,
                is_left_over,
            )

        if is_left_over.any():
            cells = np.flatnonzero(is_left_over)
            values = matrices[cells // WIDTH, :, :, cells % WIDTH].reshape(len(cells), -1)
            global_rows = self._global_rows[rows[cells]]
            global_columns = self._global_columns[columns[cells]]
            self._waiting.append(_CellMatrices(global_rows, global_columns, values))

        # While the kernel uses the CSR arrays, PETSc must wait: a new entry would move the arrays.
        if self._csr is None:
            self._pass_to_petsc()

    @stage("Assembly")
    def finish(self, diagonal: float | None) -> None:
        """Complete the matrix. Unless it is None, `diagonal` is put into the fixed rows."""
        for row, values in self._dense_rows.items():
            columns = np.flatnonzero(values)
            entries = self._global_rows[[row]], self._global_columns[columns], values[columns]
            self._A.setValues(*entries, PETSc.InsertMode.ADD_VALUES)
        self._pass_to_petsc()
        if diagonal is not None:
            self._A.assemble(PETSc.Mat.AssemblyType.FLUSH)
            rows = self._fixed_rows[:, None]
            if len(rows):
                self._A.setValuesRCV(rows, rows, np.full(rows.shape, diagonal))
        self._A.assemble()

    def _pass_to_petsc(self) -> None:
        while self._waiting:
            self._A.setValuesRCV(*self._waiting.pop(), PETSc.InsertMode.ADD_VALUES)


def _masked_global_indices(numbering: Numbering, is_fixed: Array) -> Array:
    """The global index of each dof in a numbering, or -1 if the dof is fixed. Collective."""
    return numbering.extend(np.where(is_fixed, -1, global_indices(numbering.layout)))


def _masked_local_indices(masked_global: Array) -> Array:
    """The local index of each dof, or -1 if its masked global index is -1."""
    return np.where(masked_global < 0, -1, np.arange(len(masked_global), dtype=np.int32))


@kernel(
    LANES,
    int32[:, ::1],
    int32[:, ::1],
    INDEX[::1],
    INDEX[::1],
    float64[::1],
    uint32[::1],
    uint32[:, ::1],
    boolean[::1],
)
def _add_to_csr(
    matrices: Array,
    rows: Array,
    columns: Array,
    indptr: Array,
    indices: Array,
    values: Array,
    slot_of_column: Array,
    workspace: Array,
    is_left_over: Array,
) -> None:
    """Add each element matrix whose entries are all in the CSR arrays, and flag the others.

    `slot_of_column` has a zero for each owned column, before and after. `workspace` is scratch
    space, with three more rows and one more column than an element matrix.
    """
    height = rows.shape[1]
    width = columns.shape[1]
    num_owned_rows = len(indptr) - 1
    num_owned_columns = len(slot_of_column)
    element_columns = workspace[0]  # The columns of the element matrix that are not fixed.
    csr_columns = workspace[1]  # The same columns in the numbering of the CSR arrays.
    search_of_row = workspace[2]  # Which of the searches serves each row of the element matrix.
    search_results = workspace[3:]  # For each search, the places of those columns in a CSR row.

    for cell in range(len(rows)):
        count = 0
        is_stored = True
        for j in range(width):
            element_columns[count] = j
            csr_columns[count] = columns[cell, j]
            count += columns[cell, j] >= 0  # A fixed column is overwritten by the next one.
            is_stored &= columns[cell, j] < num_owned_columns
        if not is_stored:
            continue

        # A column may be repeated, as on a curve. It then gets the slot of its last appearance.
        num_distinct = 0
        for j in range(count):
            num_distinct += slot_of_column[csr_columns[j]] == 0
            slot_of_column[csr_columns[j]] = j + 1

        # The rows of one edge, or of a cell's moments, have the same columns, and share a search.
        next_cell = min(cell + 1, len(rows) - 1)
        last_pattern = indices[:0]
        num_searches = 0
        for i in range(height):
            _prefetch_row(rows[next_cell, i], indptr, indices, values)
            row = rows[cell, i]
            is_stored &= row < num_owned_rows
            if is_stored and row >= 0:
                pattern = indices[indptr[row] : indptr[row + 1]]
                if not _are_equal(pattern, last_pattern):
                    places = search_results[num_searches]
                    is_stored = _search(pattern, slot_of_column, places) == num_distinct
                    if num_distinct < count:
                        for j in range(count):
                            places[j + 1] = places[slot_of_column[csr_columns[j]]]
                    last_pattern = pattern
                    num_searches += 1
                search_of_row[i] = num_searches - 1

        for j in range(count):
            slot_of_column[csr_columns[j]] = 0
        is_left_over[cell] = not is_stored
        if not is_stored:
            continue

        matrix = matrices[cell // WIDTH, :, :, cell % WIDTH]
        for i in range(height):
            if rows[cell, i] >= 0:
                start = uint64(indptr[rows[cell, i]])
                entries = matrix[i]
                places = search_results[search_of_row[i], 1:]
                for j in range(count):
                    values[start + places[j]] += entries[element_columns[j]]


@inline
def _prefetch_row(row: int, indptr: Array, indices: Array, values: Array) -> None:
    """Prefetch a CSR row. Otherwise, waiting for memory would take most of the time."""
    if 0 <= row < len(indptr) - 1:
        for place in range(indptr[row], indptr[row + 1], _VALUES_PER_CACHE_LINE):
            prefetch(values.ctypes.data + _VALUE_BYTES * place)
            prefetch(indices.ctypes.data + indices.itemsize * place)


@inline
def _are_equal(pattern: Array, other: Array) -> bool:
    """Whether two CSR rows have the same columns, and at least one."""
    if len(pattern) != len(other) or len(pattern) == 0:
        return False
    differences = 0
    for place in range(len(pattern)):
        differences |= pattern[place] ^ other[place]
    return differences == 0


@inline
def _search(pattern: Array, slot_of_column: Array, places: Array) -> int:
    """Write the place of each column of a CSR row to the column's slot in `places`.

    The columns that are not wanted all have the slot 0. The result is the number of the others.
    """
    num_found = 0
    for place in range(len(pattern)):
        slot = slot_of_column[uint32(pattern[place])]
        places[slot] = place
        num_found += slot > 0
    return num_found
