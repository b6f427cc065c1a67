"""Eliminate each cell's moments in its own matrix, so that only the nodes' rows are assembled.

With the nodes B and the moments I, an element matrix gives the extension E = A_II⁻¹ A_IB and the
Schur complement S = A_BB - A_BI E. The solvers see the sum of the S alone.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.derivatives import VALUE
from vem_petsc.element.families.vem import VEM
from vem_petsc.element.kernels import linalg
from vem_petsc.element.kernels.linalg import apply, transpose
from vem_petsc.fem.function import Function
from vem_petsc.fem.numbering import Numbering
from vem_petsc.fem.petsc.assembly.couplings import Couplings
from vem_petsc.fem.petsc.assembly.insertion import MatrixSink
from vem_petsc.fem.petsc.assembly.operators import renumbered_matrix, zero_matrix
from vem_petsc.fem.petsc.assembly.sparsity import selection
from vem_petsc.fem.space import FunctionSpace
from vem_petsc.forms.batches import CellGroups
from vem_petsc.forms.fields import Field
from vem_petsc.forms.form import Form
from vem_petsc.forms.sweep import Sink
from vem_petsc.forms.tensors import Tensors
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.index_map import combine, with_ghosts
from vem_petsc.parallel.runtime import MPI, PETSc

_GROWTH = 1e3  # If entries grow by more, as at a resonance, the elimination would lose digits.


class Reduction:
    """The unknowns that the solvers see. Here they are all the dofs; subclasses eliminate some.

    S is the matrix of the unknowns. Vectors hold owned entries.

    Attributes:
        numbering: The unknowns of each cell.
        size: How many unknowns this rank owns.
    """

    def __init__(self, V: FunctionSpace, with_halo: bool = False) -> None:
        self._V, self._space, self.size = V, V, V.layout.size_local
        self.numbering = V.numbering(with_halo)

    def zero_matrix(self, couplings: Couplings) -> PETSc.Mat:
        """A matrix of zeros with the sparsity of S."""
        return zero_matrix([self._V] * 2, couplings)

    def kept(self, values: Array) -> Array:
        """The unknowns' entries of a local array over all the dofs, ghosts included."""
        return values

    def interpolated(self, u: Function) -> Array:
        """The values of the unknowns for a function on any mesh."""
        own = Function(self._space)
        own.interpolate(u)
        return own.x.array[: self.size]

    def sink(self, matrix: MatrixSink, is_fixed: Array) -> Sink:
        """A sink for the whole element matrices, which passes their share of S on to `matrix`."""
        return matrix

    def complete(self, matrix: MatrixSink) -> None:
        """Add the part of S that needs all the element matrices first. Collective."""

    def is_sound(self) -> bool:
        """Whether the elimination was valid and stable, so that S may be used. Collective."""
        return True

    def is_symmetric(self, is_whole_symmetric: bool) -> bool:
        """Whether this rank's share of S is symmetric."""
        return is_whole_symmetric

    def pinned_rows(self, S: PETSc.Mat) -> PETSc.Mat:
        """The matrix in which to pin a null space. Its rows are a rank's first dofs, or all."""
        return S

    def shifted(self, S: PETSc.Mat, shift: Array) -> PETSc.Mat:
        """S for the system that has `shift` added to the diagonal of `pinned_rows`."""
        matrix, diagonal = S.copy(), S.createVecLeft()
        matrix.setAttr("hierarchy", S.getAttr("hierarchy"))
        diagonal.array[:] = shift
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        return matrix

    def load(self, b: Array) -> Array:
        """The right-hand side for S, given that of all the dofs."""
        return b

    def solution(self, x: Array, b: Array) -> Array:
        """All the dofs of the solution, given the unknowns x and the whole right-hand side b."""
        return x

    def row_sizes(self) -> Array:
        """The sizes of the eliminated rows that follow those of `pinned_rows`."""
        return np.zeros(0)

    def whole_matrix(self, S: PETSc.Mat) -> PETSc.Mat:
        """The assembled matrix of all the dofs."""
        return S

    def operator(self, S: PETSc.Mat) -> PETSc.Mat:
        """The matrix of all the dofs, for products only: it need not be assembled."""
        return self.whole_matrix(S)


@dataclass(frozen=True)
class _Skeleton(VEM):
    """The nodes of an element, without its moments."""

    @property
    def moment_degree(self) -> int:
        return -1


@dataclass(frozen=True)
class _Eliminated:
    """What is kept of some cells: A_II, E, and A_BI unless it is the transpose of A_IB."""

    cells: CellGroups
    inner: Array
    extension: Array
    coupling: Array | None


class Condensation(Reduction):
    """The nodes of a scalar space, which are the first of a rank's dofs."""

    def __init__(self, V: FunctionSpace) -> None:
        self._V, (whole,) = V, V.maps
        self._space = FunctionSpace(V.mesh, Field(_Skeleton(**vars(whole.family))))
        (self._nodes,) = self._space.maps
        self.numbering, self.size = Numbering([self._nodes]), self._nodes.index_map.size_local
        self._count = whole.family.dof_counts[2]
        self._eliminated: list[_Eliminated] = []
        self._is_free = np.ones(len(self.numbering.layout), bool)

    @staticmethod
    def suits(a: Form) -> bool:
        """Whether each cell has moments, and one element matrix with them. Collective."""
        family, *others = a.families[0]
        if others or not isinstance(family, VEM) or family.degree == 1 or a.families[1] != [family]:
            return False
        visits, is_on_nodes = np.zeros(len(a.mesh.geometry.cells), np.int64), True
        for each in a.integrals:
            if each.region.measure == "dx":
                visits[each.region.cells] += 1
            else:
                blocks = [terms for i in each.integrands.values() for terms in i.blocks.values()]
                is_on_nodes &= each.region.measure == "ds"
                is_on_nodes &= all({*terms} == {(VALUE, VALUE)} for terms in blocks)
        return is_on_nodes and bool(reduce(a.mesh.comm, bool((visits == 1).all()), MPI.LAND))

    def zero_matrix(self, couplings: Couplings) -> PETSc.Mat:
        return renumbered_matrix(self._V, self.numbering, couplings)

    def kept(self, values: Array) -> Array:
        return np.concatenate([values[: self.size], values[self._V.layout.size_local :]])

    def sink(self, matrix: MatrixSink, is_fixed: Array) -> Sink:
        self._eliminated, self._is_free = [], ~self.kept(is_fixed)
        self._is_sound = not is_fixed[self.size : self._V.layout.size_local].any()

        def add(tensors: Tensors) -> None:
            if tensors.measure == "dx":
                self._eliminate(tensors)
            nodal = tensors.values[:, : -self._count, : -self._count]
            matrix(dataclasses.replace(tensors, values=nodal))

        return add

    def is_sound(self) -> bool:
        return bool(reduce(self._V.mesh.comm, self._is_sound, MPI.LAND))

    def load(self, b: Array) -> Array:
        forces = np.zeros(len(self._is_free))
        for each in self._eliminated:
            if each.coupling is None:
                own = apply(transpose(each.extension), self._moments(b, each.cells))
            else:
                own = apply(each.coupling, self._response(each, b))
            self._nodes.scatter(forces, each.cells, own)
        forces = combine(self.numbering.layout, forces * self._is_free, np.add)
        return b[: self.size] - forces[: self.size]

    def solution(self, x: Array, b: Array) -> Array:
        nodal = with_ghosts(self.numbering.layout, x) * self._is_free
        u = np.concatenate([x, np.empty(len(b) - len(x))])
        for each in self._eliminated:
            own = self._response(each, b) - apply(
                each.extension, self._nodes.stored(nodal, each.cells)
            )
            self._by_cell(u)[each.cells.cells] = linalg.from_lanes(own)
        return u

    def row_sizes(self) -> Array:
        sizes = np.zeros(self._V.layout.size_local)
        for each in self._eliminated:
            self._by_cell(sizes)[each.cells.cells] = linalg.from_lanes(linalg.diagonal(each.inner))
        return np.abs(sizes[self.size :])

    def whole_matrix(self, S: PETSc.Mat) -> PETSc.Mat:
        V = self._V
        A = super().zero_matrix(Couplings(diffusing={0}))
        is_fixed = np.insert(
            ~self._is_free, self.size, np.zeros(V.layout.size_local - self.size, bool)
        )
        sink = MatrixSink(A, [V.numbering()] * 2, [is_fixed] * 2)
        for each in self._eliminated:
            dofs = V.maps[0].of(each.cells)[: each.cells.count]
            sink.add(_restored(each), dofs, dofs)
        sink.finish(None)
        rows = np.arange(*V.layout.local_range)[: self.size]
        to_nodes = selection(V.mesh.comm, rows, V.layout.size_local)
        placed = S.ptap(to_nodes)
        A.axpy(1.0, placed, PETSc.Mat.Structure.SUBSET)
        to_nodes.destroy(), placed.destroy()
        return A

    def _eliminate(self, tensors: Tensors) -> None:
        """Put S in the place of A_BB."""
        matrix, B, I = tensors.values, slice(-self._count), slice(-self._count, None)
        inner, extension = (linalg.in_lanes(matrix[:, I, part]) for part in (I, B))
        factors = linalg.in_lanes(inner)
        with np.errstate(all="ignore"):
            linalg.solve(factors, extension)
            ratios = linalg.diagonal(factors) * linalg.diagonal(inner)  # Entries over their pivots.
        self._is_sound &= bool(1 / _GROWTH < ratios.min() <= ratios.max() < _GROWTH**2)
        self._is_sound &= bool(-_GROWTH < extension.min() <= extension.max() < _GROWTH)
        linalg.subtract_product(matrix[:, B, B], matrix[:, B, I], extension, tensors.is_symmetric)
        if tensors.is_symmetric:
            linalg.mirror(matrix[:, B, B])
        coupling = None if tensors.is_symmetric else linalg.in_lanes(matrix[:, B, I])
        cells = CellGroups(tensors.batch.cells[: tensors.batch.count])
        self._eliminated.append(_Eliminated(cells, inner, extension, coupling))

    def _by_cell(self, vector: Array) -> Array:
        return vector[self.size :].reshape(-1, self._count)

    def _moments(self, vector: Array, cells: CellGroups) -> Array:
        return linalg.to_lanes(self._by_cell(vector)[cells.cells])

    def _response(self, each: _Eliminated, b: Array) -> Array:
        """A_II⁻¹ b_I."""
        moments = self._moments(b, each.cells)
        linalg.solve(linalg.in_lanes(each.inner), moments[:, :, None])
        return moments


def _restored(each: _Eliminated) -> Array:
    """The element matrices, less their Schur complements."""
    lower = linalg.product(each.inner, each.extension)
    upper = transpose(lower) if each.coupling is None else each.coupling
    rows = [[linalg.product(upper, each.extension), upper], [lower, each.inner]]
    return np.concatenate([np.concatenate(row, axis=2) for row in rows], axis=1)
