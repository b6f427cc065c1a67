"""Hybridisation: a problem for a flux and discontinuous fields becomes one on the edges alone.

Let each cell have its own fluxes F, and let multipliers λ on the interior edges make those add up
to zero. In Darcy's problem λ is the pressure there. With W the Gauss weights of the fluxes, a cell
has A x + W λ = b, which it can solve by itself. Then Σ W F = 0 reads

    (Σ W A⁻¹ W) λ = Σ W A⁻¹ b,

whose matrix is like that of a diffusion, however many cells meet on an edge.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.families.dg import DG
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.fem.assembly.sparse.row_layout import EdgeLayout, RowLayout
from vem_petsc.fem.assembly.sparse.sparsity import allocate, coupled_lists
from vem_petsc.fem.petsc.condensation.cell_matrices import CellMatrices, Run
from vem_petsc.fem.petsc.condensation.reduction import Reduction, shell_matrix
from vem_petsc.fem.spaces.dofmap import number_dofs
from vem_petsc.fem.spaces.numbering import Numbering
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.form import Form
from vem_petsc.integration.loop import Sink
from vem_petsc.kernels import linalg
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.index_map import combine, with_ghosts
from vem_petsc.parallel.runtime import MPI, PETSc, stage
from vem_petsc.utilities.arrays import Array

_MAX_DOFS = 600  # In one cell. A larger matrix takes too long without BLAS.
_GROWTH = 1e11  # If a pivot differs from its expected size by more, too few digits are left.
_ASYMMETRY = 1e-9
_SCALAR = Couplings({(0, 0)}, diffusing={0})


@dataclass(frozen=True)
class _Multipliers(DG):
    """As many dofs on each edge as a flux of this order has."""

    @property
    def nodes(self) -> Array:
        return gauss(self.degree)[0]

    @property
    def dof_counts(self) -> tuple[int, int, int]:
        return 0, self.degree, 0


class Hybridization(Reduction):
    """The multipliers of a space with one flux. They are not among the space's own dofs.

    A fixed flux is taken out of its cells' matrices. Its multiplier is then fixed to zero, as are
    those on the boundary, where the form has the pressure as a load.
    """

    def __init__(self, a: Form) -> None:
        self._V = V = a.function_spaces[1]
        self._order = sorted(range(len(V.maps)), key=lambda c: not V.families[c].is_tangent)
        self._fluxes = V.maps[self._order[0]]
        self._couplings = Couplings.of([a])
        self._edges = number_dofs(V.mesh.topology, _Multipliers(self._fluxes.family.dof_counts[1]))
        self.numbering, self.size = Numbering([self._edges]), self._edges.index_map.size_local
        self._cells = CellMatrices(V, self._order)
        self._is_symmetric = True

    @staticmethod
    def suits(a: Form) -> bool:
        """Whether one component is a flux, and only that ties the cells together. Collective."""
        shared = [family for family in a.families[0] if any(family.dof_counts[:2])]
        is_flux = len(shared) == 1 and shared[0].transformation is Transformation.OUTFLOWS
        if not is_flux or a.families[0] != a.families[1]:
            return False
        sizes = sum(np.diff(each.offsets) for each in a.function_spaces[0].maps)
        is_small = reduce(a.mesh.comm, np.max(sizes, initial=0), MPI.MAX) <= _MAX_DOFS
        return bool(is_small) and all(each.region.measure != "dS" for each in a.integrals)

    @stage("Assembly")
    def zero_matrix(self, couplings: Couplings) -> PETSc.Mat:
        lists = coupled_lists(self._V.mesh, self.numbering, self.numbering, _SCALAR)
        return allocate(self.numbering, self.numbering, lists)

    def layout(self, couplings: Couplings) -> RowLayout:
        return EdgeLayout.on(self._V.mesh, self._edges, _SCALAR)

    def kept(self, values: Array) -> Array:
        """Whether each multiplier is fixed, given whether each dof is."""
        topology = self._V.mesh.topology
        is_fixed = values[self._fluxes.entity_dofs[1]]
        return (is_fixed[topology.links.offsets[:-1]] | topology.is_exterior[:, None]).ravel()

    def sink(self, matrix: MatrixSink, is_fixed: Array) -> Sink:
        self._cells.reset(is_fixed)
        self._is_free = ~self.kept(is_fixed)
        # Where several cells meet, a multiplier cannot hold some of their fluxes and not others.
        links = self._V.mesh.topology.links
        on_links = is_fixed[self._fluxes.entity_dofs[1]]
        self._is_sound = bool((on_links == on_links[links.offsets[links.edges]]).all())
        return self._cells

    def complete(self, matrix: MatrixSink) -> None:
        """The multipliers are scaled so that their matrix is positive, and free of units."""
        comm = self._V.mesh.comm
        cells = self._cells
        cells.fill_lanes()
        masses = [linalg.diagonal(run.matrices)[:, 0] for run in cells.runs()]
        extremes = [max((np.max(s * each) for each in masses), default=0.0) for s in (1, -1)]
        high, low = reduce(comm, extremes, MPI.MAX)
        self._scale = (high if high >= low else -low) or 1.0
        self._is_symmetric = True
        for run in cells.runs():
            self._add(matrix, run, self._edge_matrices(run))

    def is_sound(self) -> bool:
        return bool(reduce(self._V.mesh.comm, self._is_sound, MPI.LAND))

    def is_symmetric(self, is_whole_symmetric: bool) -> bool:
        """S is also symmetric if one equation has its sign flipped, as the balance often has."""
        return bool(reduce(self._V.mesh.comm, self._is_symmetric, MPI.LAND))

    def operator(self, S: PETSc.Mat) -> PETSc.Mat:
        return shell_matrix(self._V, self._cells)

    def row_sizes(self, of_unknowns: Array) -> Array:
        return self._cells.row_sizes()

    def pinned_rows(self, S: PETSc.Mat) -> PETSc.Mat:
        return self.operator(S)

    def whole_matrix(self, S: PETSc.Mat) -> PETSc.Mat:
        count = len(self._V.maps)
        every = {(i, j) for i in range(count) for j in range(count)}
        A = super().zero_matrix(dataclasses.replace(self._couplings, inside=every))
        sink = MatrixSink(A, [self._V.numbering()] * 2, [self._cells.is_free == 0] * 2)
        self._cells.add_to(sink)
        sink.finish(1.0)
        return A

    def shifted(self, S: PETSc.Mat, shift: Array) -> PETSc.Mat:
        """Only moments may be shifted. Their cells' shares in S are replaced, in place."""
        cells = self._cells
        matrix = MatrixSink(S, [self.numbering] * 2, [~self._is_free] * 2)
        is_shifted = np.zeros(len(cells.dofmap.offsets) - 1, bool)
        new = np.pad(shift, (0, len(cells.shift) - len(shift)))
        is_shifted[cells.dofmap.cells_with(new != 0)] = True
        runs = [run for run in cells.runs() if is_shifted[run.cells.cells].any()]
        before = [self._edge_matrices(run) for run in runs]
        cells.shift = new
        for run, old in zip(runs, before, strict=True):
            self._add(matrix, run, self._edge_matrices(run) - old)
        matrix.finish(None)
        return S

    def load(self, b: Array, transposed: bool = False) -> Array:
        loads = with_ghosts(self._V.layout, b)
        forces = np.zeros(len(self._is_free))
        for run in self._cells.runs():
            local = _LocalProblem(self._V, self._cells, run, transposed)
            fluxes = local.solve(loads)[:, : local.weights.shape[1]]
            self._edges.scatter(forces, run.cells, self._scale * local.weights * fluxes)
        return combine(self.numbering.layout, forces * self._is_free, np.add)[: self.size]

    def solution(self, x: Array, b: Array, transposed: bool = False) -> Array:
        """Solve in each cell. A shared flux takes its value from the cell that it flows out of."""
        layout = self._V.layout
        cells = self._cells
        multipliers = with_ghosts(self.numbering.layout, x) * self._is_free
        loads = with_ghosts(layout, b)
        u = np.zeros(len(layout))
        for run in cells.runs():
            local = _LocalProblem(self._V, cells, run, transposed)
            dofs = local.solve(loads, self._edges.stored(multipliers, run.cells))
            cells.dofmap.scatter(u, run.cells, dofs * local.is_own)
        return np.where(cells.is_free[: len(b)], combine(layout, u, np.add)[: len(b)], b)

    def _edge_matrices(self, run: Run) -> Array:
        """W A⁻¹ W for some cells."""
        local = _LocalProblem(self._V, self._cells, run)
        weights = local.weights
        size = local.matrices.shape[1]
        responses = linalg.zeros(len(weights), size, weights.shape[1])
        linalg.diagonal(responses[:, : weights.shape[1]])[...] = weights
        references = local.reference_pivots()
        with np.errstate(all="ignore"):
            linalg.solve(local.matrices, responses)
            ratios = 1 / np.abs(linalg.diagonal(local.matrices) * references)
            matrices = (self._scale * weights)[:, :, None] * responses[:, : weights.shape[1]]
            asymmetry = np.abs(matrices - linalg.transpose(matrices)).max(axis=(1, 2))
        self._is_sound &= bool(1 / _GROWTH < ratios.min() <= ratios.max() < _GROWTH)
        sizes = np.abs(linalg.diagonal(matrices)).max(axis=1)
        self._is_symmetric &= bool((asymmetry <= _ASYMMETRY * sizes).all())
        return matrices

    def _add(self, matrix: MatrixSink, run: Run, matrices: Array) -> None:
        dofs = self._edges.of(run.cells)[: run.cells.count]
        matrix.add(matrices, dofs, dofs)


class _LocalProblem:
    """The equations of some cells, each of which has its fluxes to itself.

    The unknowns have the signs of the links. Fixed dofs and further links get the identity's rows.

    Attributes:
        matrices: Their matrices, which a solve overwrites.
        weights: W, for the fluxes that are unknown, with the sign that makes them outflows.
        is_own: Whether the cell stands for each unknown in the whole space, and takes its load.
    """

    def __init__(
        self, V: FunctionSpace, cells: CellMatrices, run: Run, transposed: bool = False
    ) -> None:
        topology = V.mesh.topology
        count = cells.dofmap.family.dof_counts[1]
        outflows = topology.links.sides
        self._dofmap = cells.dofmap
        self._run = run
        sides = topology.polygons.offsets[run.cells.cells, None] + np.arange(run.num_sides)
        signs = linalg.to_lanes(outflows.signs[sides]).repeat(count, axis=1)
        stop = signs.shape[1]
        self._num_further = count * outflows.receivers.shape[1]

        is_unknown = cells.dofmap.stored(cells.is_free, run.cells)
        is_unknown[:, stop : stop + self._num_further] = 0
        self.matrices = linalg.in_lanes(
            linalg.transpose(run.matrices) if transposed else run.matrices
        )
        groups, rows, lanes = np.nonzero(is_unknown == 0)
        self.matrices[groups, rows, :, lanes] = self.matrices[groups, :, rows, lanes] = 0
        diagonal = linalg.diagonal(self.matrices)
        diagonal += cells.dofmap.stored(cells.shift, run.cells) + (1 - is_unknown)

        self.weights = (
            signs * is_unknown[:, :stop] * np.tile(gauss(count)[1], run.num_sides)[:, None]
        )
        self.is_own = is_unknown
        self.is_own[:, :stop] *= signs > 0

    def solve(self, loads: Array, multipliers: Array | None = None) -> Array:
        """The unknowns, given the whole space's local load."""
        dofs = self._dofmap.stored(loads, self._run.cells)
        dofs *= self.is_own
        if multipliers is not None:
            dofs[:, : multipliers.shape[1]] -= self.weights * multipliers
        linalg.solve(self.matrices, dofs[:, :, None])
        return dofs

    def reference_pivots(self) -> Array:
        """What the pivots would be if the matrix of the fluxes were diagonal, without signs."""
        matrices = self.matrices
        sizes = np.abs(linalg.diagonal(self.matrices))
        first = self._dofmap.family.num_dofs(self._run.num_sides) + self._num_further
        couplings = np.abs(
            matrices[:, first:, :first] * linalg.transpose(matrices[:, :first, first:])
        )
        with np.errstate(all="ignore"):
            sizes[:, first:] += (couplings / sizes[:, None, :first]).sum(axis=2)
        return sizes
