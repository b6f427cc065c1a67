"""An operator that is stored unassembled: one matrix for each cell, with all its components."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import float64, int64

from vem_petsc.batches.batch import CellGroups
from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.fem.spaces.dofmap import ComponentMap, joined
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.integration.tensors import GREATEST, LEAST, Tensors
from vem_petsc.kernels import linalg
from vem_petsc.kernels.compilation import kernel
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.parallel.index_map import combine, with_ghosts
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array, group_rows, offsets_of

_ENTRIES_PER_CHUNK = 2**17  # Few enough matrix entries to stay in the processor's cache.


@dataclass(frozen=True)
class Chunk:
    """Some cells with equally many sides, which are processed together.

    Attributes:
        cells: The cells.
        num_sides: The number of sides of each cell.
        matrices: (groups, dofs, dofs, lanes), a view of the cells' matrices.
    """

    cells: CellGroups
    num_sides: int
    matrices: Array


class _Store(NamedTuple):
    """All the cells with one number of sides, and their matrices (groups, dofs, dofs, lanes)."""

    cells: Array
    matrices: Array


class CellMatrices:
    """A sink that adds up the element matrices of each cell, from the cell and from its sides.

    It is also the context of a shell matrix. That matrix is the sum over the cells plus
    diag(`shift`), with the identity in the rows and columns of the Dirichlet dofs.

    Args:
        V: The space.
        order: The order in which the components follow each other in a cell's matrix.

    Attributes:
        dofmap: The dofs of each cell, in that order.
        is_free: 0 for each local dof that has a Dirichlet condition, and 1 for the others.
        shift: What is added to the diagonal for each local dof. Only moments may be shifted.
    """

    def __init__(self, V: FunctionSpace, order: Sequence[int]) -> None:
        self._V = V
        self._order = list(order)
        self._num_sides = V.mesh.topology.polygons.sizes
        offsets, dofs = joined([V.maps[component] for component in order])
        self.dofmap = ComponentMap(V.layout, offsets, dofs, V.families[order[0]])
        self.is_free = np.ones(len(V.layout))
        self.shift = np.zeros(len(V.layout))
        self._is_filled = False

        self._stores: dict[int, _Store] = {}  # By the number of sides.
        self._places = np.zeros(len(self._num_sides), np.int64)  # Each cell's index in its store.
        for cells in group_rows(self._num_sides[:, None]):
            self._places[cells] = np.arange(len(cells))
            num_groups = (len(cells) + WIDTH - 1) // WIDTH
            num_dofs = self._component_offsets(cells[0])[-1]
            matrices = linalg.empty(num_groups, num_dofs, num_dofs)
            self._stores[self._num_sides[cells[0]]] = _Store(cells, matrices)

    def reset(self, is_fixed: Array) -> None:
        """Set all matrices to zero, and note which local dofs have a Dirichlet condition."""
        self.is_free[:] = ~is_fixed
        self.shift[:] = 0
        self._is_filled = True
        for store in self._stores.values():
            store.matrices.fill(0.0)

    def __call__(self, tensors: Tensors) -> None:
        """Add one block, between two components, to the matrices of a batch of cells."""
        cells = tensors.batch.cells[: tensors.batch.count]
        offsets = self._component_offsets(cells[0])
        row, column = (offsets[self._order.index(component)] for component in tensors.components)
        matrices = self._stores[self._num_sides[cells[0]]].matrices
        _add(tensors.values, self._places[cells], matrices[:, row:, column:])

    def fill_lanes(self) -> None:
        """Fill the spare lanes with the last cell's matrix, as `CellGroups` repeats that cell."""
        for cells, matrices in self._stores.values():
            last_lane = (len(cells) - 1) % WIDTH
            matrices[-1, ..., last_lane:] = matrices[-1, ..., last_lane, None]

    def chunks(self) -> Iterator[Chunk]:
        """All the cells, a few at a time."""
        for num_sides, (cells, matrices) in self._stores.items():
            groups_per_chunk = max(_ENTRIES_PER_CHUNK // matrices[0].size, 1)
            for start in range(0, len(matrices), groups_per_chunk):
                stop = start + groups_per_chunk
                groups = CellGroups(cells[WIDTH * start : WIDTH * stop])
                yield Chunk(groups, num_sides, matrices[start:stop])

    def add_to(self, sink: MatrixSink) -> None:
        """Add the cells' matrices to an assembled matrix, without the shift."""
        if not self._is_filled:
            return
        for chunk in self.chunks():
            dofs = self.dofmap.of(chunk.cells)[: chunk.cells.count]
            sink.add(chunk.matrices, dofs, dofs)

    def row_sizes(self) -> Array:
        """The sizes (components, owned rows) of the rows, in the columns of each component.

        Each cell's matrix contributes the largest magnitude in the row, and the size is their sum.
        """
        layout = self._V.layout
        sizes = np.zeros((len(self._order), len(layout)))
        for chunk in self.chunks():
            offsets = self._component_offsets(chunk.cells.cells[0])
            for component, start, stop in zip(self._order, offsets[:-1], offsets[1:], strict=True):
                summary = linalg.summarize(chunk.matrices[:, :, start:stop])
                largest = np.maximum(-summary[:, :, LEAST], summary[:, :, GREATEST])
                self.dofmap.scatter(sizes[component], chunk.cells, largest)
        return combine(layout, sizes.T, np.add)[: layout.size_local].T.copy()

    def mult(self, A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc calls this method for y = A x."""
        y.array[:] = self._times(x.array_r, transposed=False)

    def multTranspose(self, A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc calls this method for y = Aᵀ x."""
        y.array[:] = self._times(x.array_r, transposed=True)

    def getDiagonal(self, A: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """PETSc calls this method for the diagonal."""
        sums = np.zeros(len(self._V.layout))
        for chunk in self.chunks():
            self.dofmap.scatter(sums, chunk.cells, linalg.diagonal(chunk.matrices))
        diagonal.array[:] = self._finish_product(sums, np.ones(diagonal.local_size))

    def _times(self, x: Array, transposed: bool) -> Array:
        values = with_ghosts(self._V.layout, x) * self.is_free
        sums = np.zeros(len(self._V.layout))
        for chunk in self.chunks():
            matrices = linalg.transpose(chunk.matrices) if transposed else chunk.matrices
            products = linalg.apply(matrices, self.dofmap.stored(values, chunk.cells))
            self.dofmap.scatter(sums, chunk.cells, products)
        return self._finish_product(sums, x)

    def _finish_product(self, local_sums: Array, x: Array) -> Array:
        """The owned rows of A x: the sums of all ranks, with the shift and the Dirichlet rows."""
        owned = slice(len(x))
        sums = combine(self._V.layout, local_sums, np.add)[owned]
        return np.where(self.is_free[owned], sums + self.shift[owned] * x, x)

    def _component_offsets(self, cell: int) -> Array:
        """The first row of each component in a cell's matrix, followed by the matrix's size."""
        maps = [self._V.maps[component] for component in self._order]
        return offsets_of([dofmap.offsets[cell + 1] - dofmap.offsets[cell] for dofmap in maps])


@kernel(float64[:, :, :, :], int64[::1], float64[:, :, :, :])
def _add(values: Array, places: Array, matrices: Array) -> None:
    """Add the matrix of cell i in `values` to the matrix of cell `places[i]` in `matrices`."""
    for cell, place in enumerate(places):
        source = values[cell // WIDTH, :, :, cell % WIDTH]
        target = matrices[place // WIDTH, :, :, place % WIDTH]
        for i in range(source.shape[0]):
            for j in range(source.shape[1]):
                target[i, j] += source[i, j]
