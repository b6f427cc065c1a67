"""Hybridisation: a mixed problem for a flux becomes a problem for multipliers on the edges.

All fields but the flux must be discontinuous. Give each cell its own copy F of the fluxes on its
sides, and let Lagrange multipliers λ on the interior edges make the copies' outflows add up to
zero. In Darcy's problem, λ is the pressure on the edges.

Let W hold the Gauss weights of the fluxes. A cell's equations are A x + W λ = b, which the cell can
solve by itself for any λ. The constraint Σ W F = 0, summed over the cells, then reads

    (Σ W A⁻¹ W) λ = Σ W A⁻¹ b.

This matrix S is like that of a diffusion, however many cells meet on an edge.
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
from vem_petsc.fem.petsc.condensation.cell_matrices import CellMatrices, Chunk
from vem_petsc.fem.petsc.condensation.reduction import Reduction, shell_matrix
from vem_petsc.fem.spaces.dofmap import dofs_per_cell, number_dofs
from vem_petsc.fem.spaces.numbering import Numbering
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.form import Form
from vem_petsc.integration.loop import Sink
from vem_petsc.kernels import linalg
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.index_map import combine, with_ghosts
from vem_petsc.parallel.runtime import MPI, PETSc, stage
from vem_petsc.utilities.arrays import Array

_MAX_DOFS = 600  # The dofs of one cell. A larger matrix takes too long to factorise without BLAS.
_MAX_GROWTH = 1e11  # If a pivot is off its expected size by this factor, too few digits are left.
_MAX_ASYMMETRY = 1e-9  # A cell's part of S is symmetric up to this fraction of its diagonal.
_SCALAR_DIFFUSION = Couplings({(0, 0)}, diffusing={0})


@dataclass(frozen=True)
class _Multipliers(DG):
    """A family with dofs at the Gauss points of each edge, as many as a flux of this order has."""

    @property
    def nodes(self) -> Array:
        points, _ = gauss(self.degree)
        return points

    @property
    def dof_counts(self) -> tuple[int, int, int]:
        return 0, self.degree, 0


class Hybridization(Reduction):
    """The reduction whose unknowns are the multipliers, which are not among the space's dofs.

    A flux with a Dirichlet condition is taken out of its cells' matrices, and its multiplier is
    fixed to zero. The multipliers on the boundary are zero too, since the pressure there enters as
    a load.
    """

    def __init__(self, a: Form) -> None:
        V = a.function_spaces[1]
        self._V = V
        self._couplings = Couplings.of([a])
        flux_first = sorted(range(len(V.maps)), key=lambda c: not V.families[c].is_tangent)
        self._fluxes = V.maps[flux_first[0]]

        _, dofs_per_edge, _ = self._fluxes.family.dof_counts
        self._multipliers = number_dofs(V.mesh.topology, _Multipliers(dofs_per_edge))
        self.numbering = Numbering([self._multipliers])
        self.size = self._multipliers.index_map.size_local

        self._cells = CellMatrices(V, flux_first)
        self._is_symmetric = True

    @staticmethod
    def suits(a: Form) -> bool:
        """Whether one component is a flux, and nothing else ties the cells together. Collective."""
        test_families, trial_families = a.families
        shared = [family for family in test_families if any(family.dof_counts[:2])]
        shares_only_a_flux = (
            len(shared) == 1 and shared[0].transformation is Transformation.OUTFLOWS
        )
        is_plain = a.function_spaces[1].is_plain
        if not (shares_only_a_flux and is_plain) or test_families != trial_families:
            return False

        counts = dofs_per_cell(a.function_spaces[0].maps)
        most_dofs = reduce(a.mesh.comm, np.max(counts, initial=0), MPI.MAX)
        has_interior_edges = any(integral.region.measure == "dS" for integral in a.integrals)
        return bool(most_dofs <= _MAX_DOFS) and not has_interior_edges

    @stage("Assembly")
    def zero_matrix(self, couplings: Couplings) -> PETSc.Mat:
        lists = coupled_lists(self._V.mesh, self.numbering, self.numbering, _SCALAR_DIFFUSION)
        return allocate(self.numbering, self.numbering, lists)

    def layout(self, couplings: Couplings) -> RowLayout:
        return EdgeLayout.on(self._V.mesh, self._multipliers, _SCALAR_DIFFUSION)

    def kept(self, values: Array) -> Array:
        """Whether each local multiplier is fixed, given whether each local dof is."""
        topology = self._V.mesh.topology
        is_link_fixed = values[self._fluxes.entity_dofs[1]]
        first_links = topology.links.offsets[:-1]
        return (is_link_fixed[first_links] | topology.is_exterior[:, None]).ravel()

    def sink(self, matrix: MatrixSink, is_fixed: Array) -> Sink:
        self._cells.reset(is_fixed)
        self._is_multiplier_free = ~self.kept(is_fixed)

        # An edge with three or more cells has several independent fluxes, or links, but only one
        # multiplier. So either all of its links must be fixed, or none.
        links = self._V.mesh.topology.links
        is_link_fixed = is_fixed[self._fluxes.entity_dofs[1]]
        first_link_of_edge = links.offsets[links.edges]
        self._is_sound = bool((is_link_fixed == is_link_fixed[first_link_of_edge]).all())
        return self._cells

    def complete(self, matrix: MatrixSink) -> None:
        """Solve in each cell, and add the cell's part of S to `matrix`."""
        self._cells.fill_lanes()
        self._scale = self._flux_mass() or 1.0  # This factor makes S positive, and free of units.
        self._is_symmetric = True
        for chunk in self._cells.chunks():
            self._add(matrix, chunk, self._edge_matrices(chunk))

    def is_sound(self) -> bool:
        return bool(reduce(self._V.mesh.comm, self._is_sound, MPI.LAND))

    def is_symmetric(self, is_whole_symmetric: bool) -> bool:
        """Whether S is symmetric. Negating the balance equation does not spoil that symmetry."""
        return bool(reduce(self._V.mesh.comm, self._is_symmetric, MPI.LAND))

    def operator(self, S: PETSc.Mat) -> PETSc.Mat:
        return shell_matrix(self._V, self._cells)

    def row_sizes(self, of_unknowns: Array) -> Array:
        return self._cells.row_sizes()

    def matrix_to_pin(self, S: PETSc.Mat) -> PETSc.Mat:
        return self.operator(S)

    def whole_matrix(self, S: PETSc.Mat) -> PETSc.Mat:
        components = range(len(self._V.maps))
        all_blocks = {(i, j) for i in components for j in components}
        A = super().zero_matrix(dataclasses.replace(self._couplings, inside=all_blocks))
        is_fixed = self._cells.is_free == 0
        sink = MatrixSink(A, [self._V.numbering()] * 2, [is_fixed] * 2)
        self._cells.add_to(sink)
        sink.finish(1.0)
        return A

    def shifted(self, S: PETSc.Mat, shift: Array) -> PETSc.Mat:
        """Update S in place for a shift, which must be zero except at moments."""
        cells = self._cells
        matrix = MatrixSink(S, [self.numbering] * 2, [~self._is_multiplier_free] * 2)
        local_shift = np.pad(shift, (0, len(cells.shift) - len(shift)))
        is_cell_shifted = np.zeros(len(cells.dofmap.offsets) - 1, bool)
        is_cell_shifted[cells.dofmap.cells_with(local_shift != 0)] = True
        chunks = [chunk for chunk in cells.chunks() if is_cell_shifted[chunk.cells.cells].any()]

        old_matrices = [self._edge_matrices(chunk) for chunk in chunks]
        cells.shift = local_shift
        for chunk, old in zip(chunks, old_matrices, strict=True):
            self._add(matrix, chunk, self._edge_matrices(chunk) - old)
        matrix.finish(None)
        return S

    def load(self, b: Array, transposed: bool = False) -> Array:
        """The right-hand side Σ W A⁻¹ b, scaled as S is."""
        local_load = with_ghosts(self._V.layout, b)
        outflows = np.zeros(len(self._is_multiplier_free))
        for chunk in self._cells.chunks():
            problems = _CellProblems(self._V, self._cells, chunk, transposed)
            fluxes = problems.solve(local_load)[:, : problems.num_fluxes]
            self._multipliers.scatter(
                outflows, chunk.cells, self._scale * problems.weights * fluxes
            )
        outflows *= self._is_multiplier_free
        return combine(self.numbering.layout, outflows, np.add)[: self.size]

    def solution(self, x: Array, b: Array, transposed: bool = False) -> Array:
        """Solve in each cell. A shared flux gets its value from the cell that it points out of."""
        layout = self._V.layout
        cells = self._cells
        multipliers = with_ghosts(self.numbering.layout, x) * self._is_multiplier_free
        local_load = with_ghosts(layout, b)

        u = np.zeros(len(layout))
        for chunk in cells.chunks():
            problems = _CellProblems(self._V, cells, chunk, transposed)
            dofs = problems.solve(local_load, self._multipliers.stored(multipliers, chunk.cells))
            cells.dofmap.scatter(u, chunk.cells, dofs * problems.is_primary)

        owned = slice(len(b))
        return np.where(cells.is_free[owned], combine(layout, u, np.add)[owned], b)

    def _flux_mass(self) -> float:
        """The signed value of largest magnitude among the cells' first diagonal entries."""
        masses = [linalg.diagonal(chunk.matrices)[:, 0] for chunk in self._cells.chunks()]
        local_high = max((mass.max() for mass in masses), default=0.0)
        local_low = min((mass.min() for mass in masses), default=0.0)
        high, minus_low = reduce(self._V.mesh.comm, [local_high, -local_low], MPI.MAX)
        return high if high >= minus_low else -minus_low

    def _edge_matrices(self, chunk: Chunk) -> Array:
        """The scaled matrices W A⁻¹ W of some cells. Notes whether they are sound and symmetric."""
        problems = _CellProblems(self._V, self._cells, chunk)
        weights = problems.weights
        num_fluxes = problems.num_fluxes
        num_groups, num_dofs = problems.matrices.shape[:2]
        responses = linalg.zeros(num_groups, num_dofs, num_fluxes)
        linalg.diagonal(responses[:, :num_fluxes])[...] = weights
        expected_pivots = problems.expected_pivots()

        with np.errstate(all="ignore"):
            linalg.solve(problems.matrices, responses)
            inverse_pivots = linalg.diagonal(problems.matrices)
            growth = 1 / np.abs(inverse_pivots * expected_pivots)
            matrices = (self._scale * weights)[:, :, None] * responses[:, :num_fluxes]
            asymmetry = np.abs(matrices - linalg.transpose(matrices)).max(axis=(1, 2))

        self._is_sound &= bool(1 / _MAX_GROWTH < growth.min() <= growth.max() < _MAX_GROWTH)
        sizes = np.abs(linalg.diagonal(matrices)).max(axis=1)
        self._is_symmetric &= bool((asymmetry <= _MAX_ASYMMETRY * sizes).all())
        return matrices

    def _add(self, matrix: MatrixSink, chunk: Chunk, edge_matrices: Array) -> None:
        dofs = self._multipliers.of(chunk.cells)[: chunk.cells.count]
        matrix.add(edge_matrices, dofs, dofs)


class _CellProblems:
    """The equations A x + W λ = b of the cells of one chunk. All arrays are in lanes.

    A cell's dofs are the fluxes on its sides, then its further links (see `mesh.links`), and then
    the dofs inside the cell. A *link* is one of the independent fluxes across an edge, and each
    flux has the sign of its link. The further links and the Dirichlet dofs are not solved for, and
    get the rows and columns of the identity.

    Attributes:
        matrices: The matrices A. A solve overwrites them with their factors.
        num_fluxes: The number of fluxes on a cell's sides.
        weights: The diagonal of W, with the signs that turn the fluxes into outflows. It is zero
            at a Dirichlet dof.
        is_primary: 1 at the primary copy of each free dof, and 0 elsewhere. Only that copy takes
            the dof's load, and gives the dof its value.
    """

    def __init__(
        self, V: FunctionSpace, cells: CellMatrices, chunk: Chunk, transposed: bool = False
    ) -> None:
        self._dofmap = cells.dofmap
        self._chunk = chunk
        topology = V.mesh.topology
        side_links = topology.links.sides
        _, dofs_per_edge, _ = cells.dofmap.family.dof_counts
        self.num_fluxes = num_fluxes = dofs_per_edge * chunk.num_sides
        self._num_further = dofs_per_edge * side_links.receivers.shape[1]

        is_unknown = cells.dofmap.stored(cells.is_free, chunk.cells)
        is_unknown[:, num_fluxes : num_fluxes + self._num_further] = 0

        matrices = linalg.transpose(chunk.matrices) if transposed else chunk.matrices
        self.matrices = linalg.in_lanes(matrices)
        groups, known_dofs, lanes = np.nonzero(is_unknown == 0)
        self.matrices[groups, known_dofs, :, lanes] = 0
        self.matrices[groups, :, known_dofs, lanes] = 0
        diagonal = linalg.diagonal(self.matrices)
        diagonal += cells.dofmap.stored(cells.shift, chunk.cells) + (1 - is_unknown)

        sides = topology.polygons.offsets[chunk.cells.cells, None] + np.arange(chunk.num_sides)
        signs = linalg.to_lanes(side_links.signs[sides]).repeat(dofs_per_edge, axis=1)
        _, gauss_weights = gauss(dofs_per_edge)
        side_weights = np.tile(gauss_weights, chunk.num_sides)[:, None]
        self.weights = signs * is_unknown[:, :num_fluxes] * side_weights

        is_exterior = topology.is_exterior[topology.side_edges[sides]]
        is_primary_side = is_exterior | (side_links.signs[sides] > 0)
        on_primary_sides = linalg.to_lanes(is_primary_side.astype(float))
        self.is_primary = is_unknown
        self.is_primary[:, :num_fluxes] *= on_primary_sides.repeat(dofs_per_edge, axis=1)

    def solve(self, load: Array, multipliers: Array | None = None) -> Array:
        """The cells' dofs x, given the load on all local dofs and perhaps the cells' λ."""
        dofs = self._dofmap.stored(load, self._chunk.cells)
        dofs *= self.is_primary
        if multipliers is not None:
            dofs[:, : self.num_fluxes] -= self.weights * multipliers
        linalg.solve(self.matrices, dofs[:, :, None])
        return dofs

    def expected_pivots(self) -> Array:
        """The sizes of the pivots if the flux's block were diagonal, and no terms cancelled."""
        num_flux_dofs = self._dofmap.family.num_dofs(self._chunk.num_sides) + self._num_further
        flux = slice(num_flux_dofs)
        rest = slice(num_flux_dofs, None)
        A = self.matrices

        sizes = np.abs(linalg.diagonal(A))
        couplings = np.abs(A[:, rest, flux] * linalg.transpose(A[:, flux, rest]))
        with np.errstate(all="ignore"):
            sizes[:, rest] += (couplings / sizes[:, None, flux]).sum(axis=2)
        return sizes
