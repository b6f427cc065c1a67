"""An operator that is kept as one matrix for each cell, with all the components together."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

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

_FLOATS = 2**17  # The matrix entries in one `Run`: few enough to stay in the cache.


@dataclass(frozen=True)
class Run:
    """Some cells with equally many sides, and their matrices in lanes."""

    cells: CellGroups
    num_sides: int
    matrices: Array


class CellMatrices:
    """A sink for the integrals over cells and their sides, and the context of a Python Mat.

    That Mat is the sum of the matrices, with the identity in the fixed rows and columns.

    Args:
        V: The space.
        order: The order in which its components follow each other in a cell's matrix.

    Attributes:
        dofmap: The dofs of each cell, in that order.
        is_free: 1 at each local dof that is not fixed, and otherwise 0.
        shift: What is added to the diagonal of each local dof. Only moments may have any.
    """

    def __init__(self, V: FunctionSpace, order: Sequence[int]) -> None:
        self._V = V
        self._order = list(order)
        self._sizes = V.mesh.topology.polygons.sizes
        self.dofmap = ComponentMap(
            V.layout, *joined([V.maps[c] for c in order]), V.families[order[0]]
        )
        self.is_free = np.ones(len(V.layout))
        self.shift = np.zeros(len(V.layout))
        self._places = np.zeros(len(self._sizes), np.int64)
        self._by_size: dict[int, tuple[Array, Array]] = {}
        for cells in group_rows(self._sizes[:, None]):
            self._places[cells], size = np.arange(len(cells)), self._starts(cells[0])[-1]
            matrices = linalg.empty(-(-len(cells) // WIDTH), size, size)
            self._by_size[self._sizes[cells[0]]] = cells, matrices
        self._is_filled = False

    def reset(self, is_fixed: Array) -> None:
        """Start again from zero, given whether each local dof has a Dirichlet condition."""
        self.is_free[:] = ~is_fixed
        self.shift[:] = 0
        self._is_filled = True
        for _, matrices in self._by_size.values():
            matrices.fill(0.0)

    def __call__(self, tensors: Tensors) -> None:
        cells = tensors.batch.cells[: tensors.batch.count]
        starts = self._starts(cells[0])
        matrices = self._by_size[self._sizes[cells[0]]][1]
        row, column = (starts[self._order.index(c)] for c in tensors.components)
        _add(tensors.values, self._places[cells], matrices[:, row:, column:])

    def fill_lanes(self) -> None:
        """Repeat the last matrix of each size in the spare lanes, as `CellGroups` does its cell."""
        for cells, matrices in self._by_size.values():
            last = (len(cells) - 1) % WIDTH
            matrices[-1, ..., last:] = matrices[-1, ..., last, None]

    def runs(self) -> Iterator[Run]:
        """All the cells, a few at a time."""
        for num_sides, (cells, matrices) in self._by_size.items():
            step = max(_FLOATS // matrices[0].size, 1)
            for start in range(0, len(matrices), step):
                own = CellGroups(cells[WIDTH * start : WIDTH * (start + step)])
                yield Run(own, num_sides, matrices[start : start + step])

    def add_to(self, sink: MatrixSink) -> None:
        """Add the cells' matrices to a Mat, without the shift."""
        for run in self.runs() if self._is_filled else ():
            dofs = self.dofmap.of(run.cells)[: run.cells.count]
            sink.add(run.matrices, dofs, dofs)

    def row_sizes(self) -> Array:
        """(components, owned rows): a row's largest entry in those columns, summed over cells."""
        sizes = np.zeros((len(self._order), len(self.shift)))
        for run in self.runs():
            starts = self._starts(run.cells.cells[0])
            for component, start, stop in zip(self._order, starts, starts[1:], strict=False):
                extremes = linalg.summarize(run.matrices[:, :, start:stop])
                largest = np.maximum(-extremes[:, :, LEAST], extremes[:, :, GREATEST])
                self.dofmap.scatter(sizes[component], run.cells, largest)
        return combine(self._V.layout, sizes.T, np.add)[: self._V.layout.size_local].T.copy()

    def mult(self, A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc calls this for y = A x."""
        y.array[:] = self._times(x.array_r, False)

    def multTranspose(self, A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """PETSc calls this for y = Aᵀ x."""
        y.array[:] = self._times(x.array_r, True)

    def getDiagonal(self, A: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        """PETSc calls this for the diagonal."""
        sums = np.zeros(len(self.shift))
        for run in self.runs():
            self.dofmap.scatter(sums, run.cells, linalg.diagonal(run.matrices))
        diagonal.array[:] = self._completed(sums, np.ones(diagonal.local_size))

    def _times(self, x: Array, is_transposed: bool) -> Array:
        values = with_ghosts(self._V.layout, x) * self.is_free
        sums = np.zeros(len(self.shift))
        for run in self.runs():
            matrices = linalg.transpose(run.matrices) if is_transposed else run.matrices
            products = linalg.apply(matrices, self.dofmap.stored(values, run.cells))
            self.dofmap.scatter(sums, run.cells, products)
        return self._completed(sums, x)

    def _completed(self, sums: Array, x: Array) -> Array:
        """The owned rows of a product, given this rank's cells' shares."""
        owned = slice(len(x))
        sums = combine(self._V.layout, sums, np.add)[owned]
        return np.where(self.is_free[owned], sums + self.shift[owned] * x, x)

    def _starts(self, cell: int) -> Array:
        """Where each component starts in a cell's matrix, followed by the matrix's size."""
        bounds = (self._V.maps[c].offsets[cell : cell + 2] for c in self._order)
        return offsets_of([stop - start for start, stop in bounds])


@kernel(float64[:, :, :, :], int64[::1], float64[:, :, :, :])
def _add(values: Array, places: Array, matrices: Array) -> None:
    for cell, place in enumerate(places):
        source = values[cell // WIDTH, :, :, cell % WIDTH]
        target = matrices[place // WIDTH, :, :, place % WIDTH]
        for i in range(source.shape[0]):
            for j in range(source.shape[1]):
                target[i, j] += source[i, j]
