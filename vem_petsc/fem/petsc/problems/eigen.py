"""A symmetric eigenvalue problem, solved by SLEPc.

The matrices A and M of the two forms lose the rows and columns of the fixed dofs. The solver then
inverts A - σM, for a *shift* σ below all the eigenvalues.
"""

import copy
import numbers
from collections.abc import Iterable, Sequence

import numpy as np

from vem_petsc.element.cell.basis import dimension
from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.arguments import BilinearForms, of_rank
from vem_petsc.fem.assembly.operators import Operator
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.bcs.dirichlet import DirichletBC, checked_bcs, constrained
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.checks.conditioning import check_rows
from vem_petsc.fem.petsc.checks.inf_sup import check_inf_sup
from vem_petsc.fem.petsc.checks.stability import check_stability
from vem_petsc.fem.petsc.eps import direct, pencil
from vem_petsc.fem.petsc.eps.solver import EigenSolver
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.petsc.null_space.search import NullSpaceSearch
from vem_petsc.fem.petsc.null_space.source import NullSpaceSource
from vem_petsc.fem.petsc.options import Options, ProblemOptions
from vem_petsc.fem.petsc.preconditioners.blocks import index_set
from vem_petsc.fem.petsc.preconditioners.splits import field_splits
from vem_petsc.fem.petsc.problems.block_system import BlockSystem, NullVector, Unknowns
from vem_petsc.fem.spaces.space import check_whole, same_dofs
from vem_petsc.forms.form import Form
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import PETSc, stage
from vem_petsc.utilities.arrays import Array

# If the rank of M is below _KRYLOV_ROOM * (count + _SPARE_PAIRS), a Krylov space may run out of
# directions, so a dense solver is used.
_KRYLOV_ROOM = 6
_SPARE_PAIRS = 10

# The distances of shifts from zero, as shares of Weyl's estimate of the lowest eigenvalue.
_FAR_SHIFT = 1e-1  # This shift keeps clear of an eigenvalue at zero.
_NEAR_SHIFT = 1e-8  # This shift is still near the lowest eigenvalues of a slender body.

# Where there are negative eigenvalues, the shift is multiplied until it lies below all of them.
_SHIFT_GROWTH = 4.0
_MAX_SHIFTS = 30
_SHIFT_MARGIN = 1.25  # The last shift may lie just below an eigenvalue, so it is scaled by this.

_UNBOUNDED = "the eigenvalues have no lower bound; check the signs in a."


class EigenProblem:
    """A symmetric eigenvalue problem: find λ and u with a(u, v) = λ m(u, v) for all v.

    With its usual stabilisation, a mass term would put spurious modes of single cells among the
    true modes. So here the mass gets just enough stabilisation to be definite, which moves the
    spurious eigenvalues above all others.

    Args:
        a: A symmetric bilinear form, or a list of rows of forms.
        m: A symmetric form that is never negative. It may vanish in places, as `u * v * ds` does.
        bcs: The Dirichlet conditions. The eigenfunctions vanish there, whatever the values.
        null_space: Functions or expressions that span the common null space of both forms, such as
            a constant pressure; or `[]` if there is none. By default the null space is detected.
        petsc_options: PETSc's and SLEPc's options for this problem alone, without the prefix. The
            command line overrides them.
        petsc_options_prefix: The prefix of this problem's options on the command line.

    Attributes:
        solver: The EPS. Its matrices have no rows for Dirichlet dofs, and are scaled if the
            fields' units are far apart.
    """

    def __init__(
        self,
        a: BilinearForms,
        m: BilinearForms,
        *,
        bcs: Iterable[DirichletBC] | None = (),
        null_space: Sequence[NullVector] | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        self._block_system = blocks = BlockSystem([a, m])
        self.a = of_rank(blocks.form(a, is_symmetric=True), 2)
        self.m = of_rank(blocks.form(m, is_symmetric=True), 2)
        self._V = V = self.a.function_spaces[1]
        check_whole(V)
        if not all(same_dofs(V, W) for W in (*self.a.function_spaces, *self.m.function_spaces)):
            raise FormError("the test and trial functions of a and m must share one space.")
        self.bcs = checked_bcs(V, blocks.conditions(bcs))
        self._comm = V.mesh.comm

        self._options = ProblemOptions(petsc_options, petsc_options_prefix)
        self._solver = EigenSolver(V.layout, len(V.maps) > 1, self._options)
        self.solver = self._solver.eps

        self._stiffness = Operator(_without_spurious_modes(self.a))
        self._mass = Operator(_without_spurious_modes(self.m))
        forms = [self._stiffness.form, self._mass.form]
        check_stability(forms)
        self._layout = RowLayout.of(V, V.mesh, V.maps, Couplings.of([self._stiffness.form]))
        self._null_source = NullSpaceSource(forms, blocks.null_space(null_space))
        self._zero_modes = NullSpaceSearch([self._stiffness.form])

    def solve(self, count: int) -> tuple[Array, list[Unknowns]]:
        """Compute the `count` lowest eigenvalues, or with `-eps_target` those nearest to it.

        Returns:
            The eigenvalues, ascending and repeated by their multiplicity; and the eigenfunctions,
            which are orthonormal in m. For lists of forms, each eigenfunction is a list.

        Raises:
            ConvergenceError: If SLEPc does not find so many pairs with small residuals.
        """
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ValueError(f"count must be a positive integer, not {count!r}.")
        free_garbage(self._comm)
        V = self._V
        is_fixed = constrained(V, self.bcs)
        is_free = ~is_fixed[: V.layout.size_local]
        self._assemble()
        is_multiplier = self._find_multipliers(is_free)
        null_space = self._find_null_space(is_fixed, is_multiplier)
        if null_space is not None:
            is_free &= ~null_space.pins.any(axis=0)

        free = np.flatnonzero(is_free)
        components = self._layout.components[is_free]
        A = _submatrix(self._stiffness.matrix, free)
        M = _submatrix(self._mass.matrix, free)
        has_mass = M.getDiagonal().array_r > 0
        max_count = int(reduce(self._comm, has_mass.sum()))
        if count > max_count:
            raise ValueError(
                f"there are at most {max_count} eigenvalues, not {count}; refine the mesh."
            )

        with stage("Solve"):
            stiffnesses = pencil.stiffnesses(A, has_mass)
            row_sizes = np.zeros(len(is_free))
            row_sizes[free] = stiffnesses + has_mass
            check_rows(V, row_sizes, is_free)

            scales = self._balance(A, M, stiffnesses, components)
            stiffnesses = stiffnesses * scales**2
            shifts = self._shifts(A, M, stiffnesses, ~is_multiplier[components], is_fixed)
            if self._needs_dense_solver(A, has_mass, max_count, count):
                values, vectors = direct.solve_densely(A, M, stiffnesses, min(shifts), count)
            else:
                fields = field_splits(V, self._block_system.field_names, is_free)
                if fields:
                    self.solver.getST().getKSP().pc.setDM(fields)
                values, vectors = self._solver.solve(A, M, stiffnesses, shifts, count)

        modes = [
            self._mode(i, free, scales * vector, null_space)
            for i, vector in zip(range(count), vectors, strict=True)
        ]
        return values, [self._block_system.split_function(mode) for mode in modes]

    def _assemble(self) -> None:
        """Assemble both matrices, and check that they are symmetric and that M is semidefinite."""
        self._stiffness.assemble()
        M = self._mass.assemble()
        for name, operator in ("a", self._stiffness), ("m", self._mass):
            if not operator.properties.is_symmetric:
                raise FormError(f"{name} must be symmetric, so that the eigenvalues are real.")

        diagonal = M.getDiagonal()
        _, least = diagonal.min()
        _, greatest = diagonal.max()
        has_wrong_sign = least < 0 or greatest <= 0
        if not has_wrong_sign and self._mass.properties.may_be_negative:
            has_wrong_sign = not direct.is_semidefinite(M)
        if has_wrong_sign:
            raise FormError("m must be positive somewhere and negative nowhere, as u * v * dx is.")

    def _find_multipliers(self, is_free: Array) -> Array:
        """Whether each component is a multiplier: its diagonal is nowhere positive in A or M.

        A pressure is an example.
        """
        num_components = len(self._V.maps)
        stiffness = self._stiffness.matrix.getDiagonal().array_r
        mass = self._mass.matrix.getDiagonal().array_r
        is_positive = is_free & ((stiffness > 0) | (mass > 0))
        counts = np.bincount(self._layout.components[is_positive], minlength=num_components)
        is_multiplier = reduce(self._comm, counts) == 0
        is_multiplier &= num_components > 1

        if (self._stiffness.properties.has_negative_diffusion & ~is_multiplier).any():
            raise FormError(_UNBOUNDED)
        return is_multiplier

    def _find_null_space(self, is_fixed: Array, is_multiplier: Array) -> NullSpace | None:
        """The common null space of both forms, such as a constant pressure, with its pins."""
        A = self._stiffness.matrix
        is_free = ~is_fixed[: self._V.layout.size_local]
        properties = [self._stiffness.properties, self._mass.properties]
        null_space = self._null_source(properties, is_fixed)
        if is_multiplier.any():
            check_inf_sup(A, self._layout, is_free, null_space, np.flatnonzero(~is_multiplier))
        if null_space is not None:
            null_space.choose_pins(A.getDiagonal().array_r)
        return null_space

    def _balance(self, A: PETSc.Mat, M: PETSc.Mat, stiffnesses: Array, components: Array) -> Array:
        """Scale both matrices in place if the fields' units are far apart, and return the factors.

        Each row and its column get the same factor.
        """
        factors = pencil.balancing(self._comm, stiffnesses, components, len(self._V.maps))
        if factors is None:
            return np.ones(len(stiffnesses))
        scales = A.createVecLeft()
        scales.array[:] = factors
        A.diagonalScale(scales, scales)
        M.diagonalScale(scales, scales)
        return factors

    def _shifts(
        self, A: PETSc.Mat, M: PETSc.Mat, stiffnesses: Array, is_primal: Array, is_fixed: Array
    ) -> list[float]:
        """Shifts below all the eigenvalues, with the most promising first.

        Args:
            A: The stiffness matrix of the free dofs.
            M: The mass matrix of the free dofs.
            stiffnesses: The size of each row of A.
            is_primal: Whether each row belongs to a component that is no multiplier.
            is_fixed: Whether each local dof has a Dirichlet condition.
        """
        lowest = self._weyl_estimate(M, stiffnesses)
        if self._solver.has_target:
            return [-lowest]

        properties = self._stiffness.properties
        shifts = [-_NEAR_SHIFT * lowest, -_FAR_SHIFT * lowest]
        if self._zero_modes.finds_any([properties], is_fixed):
            shifts.reverse()
        if not properties.may_be_negative:
            return shifts

        # Constraints only raise the eigenvalues, so the problem without them gives a lower bound.
        primal_rows = index_set(A, np.flatnonzero(is_primal))
        A = A.createSubMatrix(primal_rows, primal_rows)
        M = M.createSubMatrix(primal_rows, primal_rows)
        if direct.is_definite(A, M, max(shifts)):
            return shifts
        for shift in -lowest * _FAR_SHIFT * _SHIFT_GROWTH ** np.arange(_MAX_SHIFTS):
            if direct.is_definite(A, M, shift):
                return [_SHIFT_MARGIN * shift]
        raise FormError(_UNBOUNDED)

    def _weyl_estimate(self, M: PETSc.Mat, stiffnesses: Array) -> float:
        """Estimate the lowest eigenvalue by Weyl's law, as a typical one divided by the size of M.

        The typical eigenvalue is the geometric mean of the rows' ratios of stiffness to mass.
        """
        masses = M.getDiagonal().array_r
        is_counted = (masses > 0) & (stiffnesses > 0)
        logarithms = np.log(stiffnesses[is_counted] / masses[is_counted])
        total, count = reduce(self._comm, [logarithms.sum(), len(logarithms)])
        typical = float(np.exp(total / max(count, 1)))
        return typical / M.size[0]

    def _needs_dense_solver(
        self, A: PETSc.Mat, has_mass: Array, num_with_mass: int, count: int
    ) -> bool:
        """Whether the problem is too small for a Krylov method, and the user has chosen none."""
        # Apart from its stabilisation, M sees only the polynomials in each cell.
        num_cells = self._V.mesh.topology.index_map(2).size_global
        num_polynomials = num_cells * sum(dimension(family.degree) for family in self._V.families)
        is_constraint = ~has_mass & (A.getDiagonal().array_r == 0)
        num_constraints = int(reduce(self._comm, is_constraint.sum()))
        rank = min(num_with_mass, num_polynomials) - num_constraints

        is_small = rank < _KRYLOV_ROOM * (count + _SPARE_PAIRS)
        return is_small and not self._options.chosen("eps_", "st_")

    def _mode(
        self, number: int, free: Array, values: Array, null_space: NullSpace | None
    ) -> Function:
        """The eigenfunction with `values` at the `free` dofs, less its part in the null space."""
        mode = Function(self._V, name=f"mode_{number}")
        owned = mode.x.array[: self._V.layout.size_local]
        owned[free] = values
        if null_space is not None:
            owned -= null_space.levels(owned)
        mode.x.scatter_forward()
        return mode


def _submatrix(A: PETSc.Mat, rows: Array) -> PETSc.Mat:
    """The principal submatrix of some owned rows."""
    indices = index_set(A, rows)
    return A.createSubMatrix(indices, indices)


def _without_spurious_modes(form: Form) -> Form:
    """A copy of a form, with next to no stabilisation of its reaction or mass term."""
    changed = copy.copy(form)
    changed.families = [
        [family.for_eigenvalues() for family in families] for families in form.families
    ]
    return changed
