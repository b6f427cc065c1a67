"""A sparse matrix that maps nodes to moments, stored as one dense block for each cell."""

import numpy as np
from numba import float64, int32, int64, uint32

from vem_petsc.batches.batch import CellGroups
from vem_petsc.fem.spaces.dofmap import DofMap
from vem_petsc.kernels import linalg
from vem_petsc.kernels.compilation import kernel
from vem_petsc.utilities.arrays import Array, entries_of


class CellBlocks:
    """A matrix with `count` rows for each cell, and a column for each local dof of `nodes`.

    Attributes:
        columns: (entries of `nodes.array`, count), the columns of all the blocks, cell by cell.
    """

    def __init__(self, nodes: DofMap, count: int) -> None:
        self._nodes = nodes
        self.columns = np.empty((len(nodes.array), count))

    def set(self, cells: CellGroups, blocks: Array) -> None:
        """Store the blocks (groups, moments, nodes, lanes) of some cells."""
        _store(blocks, cells.cells[: cells.count], self._nodes.offsets, self.columns)

    def get(self, cells: CellGroups) -> Array:
        """The blocks (groups, moments, nodes, lanes) of some cells."""
        columns = self.columns[entries_of(self._nodes.offsets, cells.cells)]
        by_cell = columns.reshape(len(cells.cells), -1, columns.shape[1])
        return linalg.to_lanes(by_cell.swapaxes(1, 2))

    def times(self, values: Array) -> Array:
        """The moments (cells, count) that the matrix gives for the values at the local nodes."""
        moments = np.zeros((len(self._nodes.offsets) - 1, self.columns.shape[1]))
        _multiply(self.columns, self._nodes.offsets, self._nodes.array, values, moments)
        return moments

    def add_transposed(self, moments: Array, values: Array) -> None:
        """Add the transposed matrix times `moments` (cells, count) to values at the local nodes."""
        moments = np.array(moments)  # The kernel takes no array that is read-only.
        _add_transposed(self.columns, self._nodes.offsets, self._nodes.array, values, moments)


@kernel(float64[:, :, :, :], int64[::1], int64[::1], float64[:, ::1])
def _store(blocks: Array, cells: Array, offsets: Array, columns: Array) -> None:
    width = blocks.shape[3]
    for place, cell in enumerate(cells):
        block = blocks[place // width, :, :, place % width]
        for j in range(block.shape[1]):
            for i in range(block.shape[0]):
                columns[offsets[cell] + j, i] = block[i, j]


_PRODUCT_TYPES = float64[:, ::1], int64[::1], int32[::1], float64[::1], float64[:, ::1]


@kernel(*_PRODUCT_TYPES)
def _multiply(columns: Array, offsets: Array, dofs: Array, values: Array, moments: Array) -> None:
    for cell in range(len(moments)):
        block = columns[offsets[cell] : offsets[cell + 1]]
        nodes = dofs[offsets[cell] : offsets[cell + 1]]
        for i in range(columns.shape[1]):
            total = 0.0
            for j in range(len(nodes)):
                total += block[j, i] * values[uint32(nodes[j])]
            moments[cell, i] = total


@kernel(*_PRODUCT_TYPES)
def _add_transposed(
    columns: Array, offsets: Array, dofs: Array, values: Array, moments: Array
) -> None:
    for cell in range(len(moments)):
        block = columns[offsets[cell] : offsets[cell + 1]]
        nodes = dofs[offsets[cell] : offsets[cell + 1]]
        for j in range(len(nodes)):
            total = 0.0
            for i in range(columns.shape[1]):
                total += block[j, i] * moments[cell, i]
            values[uint32(nodes[j])] += total
