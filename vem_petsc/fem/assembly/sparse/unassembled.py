"""A matrix that is kept as its element matrices, and serves only for products.

The element matrices stay in lanes, and need no column indices. Of a symmetric one, only the upper
triangle is kept. So a product reads half as much memory as with an assembled matrix, or less.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import boolean, float64, int32, int64, uint32

from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.integration.tensors import Tensors
from vem_petsc.kernels import linalg
from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.kernels.simd import BYTES, WIDTH, load, store
from vem_petsc.utilities.arrays import Array


class _Batch(NamedTuple):
    """The element matrices of one block in one batch. The attributes are arguments of a kernel.

    Attributes:
        entries: (groups, entries, WIDTH), the kept entries of each matrix, row by row.
        is_triangle: Whether the matrices are symmetric, and only their upper triangles are kept.
        rows: (groups, m, WIDTH), the local dofs of the test function.
        columns: (groups, n, WIDTH), the local dofs of the trial function.
        num_cells: The number of cells, without the padding.
    """

    entries: Array
    is_triangle: bool
    rows: Array
    columns: Array
    num_cells: int


class UnassembledMatrix:
    """The matrix of a bilinear form without `dS`, on the local dofs. It is filled as a `Sink`."""

    def __init__(self, spaces: Sequence[FunctionSpace]) -> None:
        self._test, self._trial = spaces
        self._batches: list[_Batch] = []

    def __call__(self, tensors: Tensors) -> None:
        test, trial = tensors.components
        batch = tensors.batch
        rows = linalg.to_lanes(self._test.maps[test].of(batch))
        columns = linalg.to_lanes(self._trial.maps[trial].of(batch))

        matrices = tensors.values
        is_triangle = np.array_equal(matrices, matrices.swapaxes(1, 2))
        is_kept = np.ones(matrices.shape[1:3], bool)
        if is_triangle:
            is_kept = np.triu(is_kept)

        # Large matrices of a few cells have no lanes for the padding.
        entries = linalg.zeros(batch.num_groups, int(is_kept.sum()))
        entries[..., : matrices.shape[-1]] = matrices[:, is_kept]
        self._batches.append(_Batch(entries, is_triangle, rows, columns, batch.count))

    def add_product(self, x: Array, y: Array) -> None:
        """Add this matrix times the local vector x to the local vector y."""
        for batch in self._batches:
            on_columns = linalg.empty(batch.columns.shape[1])
            on_rows = linalg.empty(batch.rows.shape[1])
            _add_products(*batch, x, y, on_columns, on_rows)


@inline
def _at(vectors: Array, index: int) -> int:
    """The address of a vector in a contiguous array of lanes."""
    return int64(vectors.ctypes.data) + BYTES * index


@inline
def _multiply(entries: Array, is_triangle: bool, x: Array, y: Array) -> None:
    """Write into y the products of one group's matrices with x."""
    y[:] = 0
    entry = 0
    for i in range(len(y)):
        total = load(_at(y, i))
        if is_triangle:
            x_i = load(_at(x, i))
            total += load(_at(entries, entry)) * x_i
            entry += 1
            for j in range(i + 1, len(x)):
                value = load(_at(entries, entry))
                total += value * load(_at(x, j))
                store(_at(y, j), load(_at(y, j)) + value * x_i)
                entry += 1
        else:
            for j in range(len(x)):
                total += load(_at(entries, entry)) * load(_at(x, j))
                entry += 1
        store(_at(y, i), total)


_INDICES = int32[:, :, ::1]
_VECTORS = float64[:, ::1]


@kernel(
    float64[:, :, ::1],
    boolean,
    _INDICES,
    _INDICES,
    int64,
    float64[:],
    float64[:],
    _VECTORS,
    _VECTORS,
)
def _add_products(
    entries: Array,
    is_triangle: bool,
    rows: Array,
    columns: Array,
    num_cells: int,
    x: Array,
    y: Array,
    on_columns: Array,
    on_rows: Array,
) -> None:
    """Add a `_Batch` times x to y. The last two arrays are scratch space for one group."""
    for g in range(len(entries)):
        for j in range(len(on_columns)):
            for lane in range(WIDTH):
                on_columns[j, lane] = x[uint32(columns[g, j, lane])]
        _multiply(entries[g], is_triangle, on_columns, on_rows)
        for i in range(len(on_rows)):
            for lane in range(min(WIDTH, num_cells - g * WIDTH)):
                y[uint32(rows[g, i, lane])] += on_rows[i, lane]
