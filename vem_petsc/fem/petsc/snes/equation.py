"""A residual as the nonlinear solvers see it: within its bounds, and with its null space deflated.

With a null space, every iterate keeps the means of the first guess, the means of the residual are
removed, and the Jacobian is made regular by *pins*; see `null_space.deflation`.

With bounds, the *active set* holds the dofs that the residual presses against a bound. In our
projected Newton method, these dofs have a zero residual and the identity in the Jacobian.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from vem_petsc.fem.assembly.arguments import FormLike
from vem_petsc.fem.assembly.changes import ChangeTracker
from vem_petsc.fem.assembly.operators import Operator
from vem_petsc.fem.assembly.residual import Residual, Term
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.backward_error import RowSizes, times
from vem_petsc.fem.petsc.checks.conditioning import place
from vem_petsc.fem.petsc.checks.inf_sup import check_inf_sup
from vem_petsc.fem.petsc.checks.stability import check_stability
from vem_petsc.fem.petsc.condensation.reduction import with_shift
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.petsc.null_space.source import NullSpaceSource
from vem_petsc.fem.petsc.snes.bounds import Bounds
from vem_petsc.forms.integrands.blocks import depends_on
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.index_map import with_ghosts
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

# PETSc's methods do not move a dof that is this near to a bound, relative to the largest dof.
_SLACK = 1e-8


class Linearization(NamedTuple):
    """The constraints and the pins that were applied to a Jacobian.

    Attributes:
        is_free: Whether each owned row is an equation, and not a row of the identity.
        pinned: The null space whose pins the matrix has, if any.
    """

    is_free: Array
    pinned: NullSpace | None


class Equation(Residual):
    """A `Residual` with a null space and bounds.

    Args:
        F: The linear form.
        unknowns: The function u and, in a transient problem, its time derivative u_t.
        bcs: The Dirichlet conditions on u.
        stated_null_space: The expressions that span the null space, if the user has given them.
        J: A bilinear form for Newton's method to use in place of ∂F/∂u, if any.

    Attributes:
        null_source: Finds the null space.
        null_space: The null space for all values of u, as of the last call of `begin`.
        initial_null_space: The null space of the first Jacobian, if it is larger than `null_space`.
            It applies only until u changes or touches a bound. Its pins make a Newton step
            possible, but the equation stays the same.
        bounds: The bounds, if there are any.
        is_projected: Whether our projected Newton method enforces the bounds, and not PETSc.
        is_active: Whether each owned dof was in the active set at the last evaluation.
        forces: With bounds, the last residual. In the active set it is the contact force.
        matrix: The solver's matrix: `jacobian` itself, or a copy with the pins.
    """

    def __init__(
        self,
        F: FormLike,
        unknowns: Sequence[Function],
        bcs: Iterable[DirichletBC] | None,
        stated_null_space: Sequence[object] | None,
        J: FormLike | None = None,
    ) -> None:
        super().__init__(F, unknowns, bcs, J)
        forms = [operator.form for operator in self.operators]
        check_stability(forms)

        self.null_source = NullSpaceSource(forms, stated_null_space, unknowns)
        self._initial_null_source = NullSpaceSource(forms, None)
        self.null_space: NullSpace | None = None
        self.initial_null_space: NullSpace | None = None
        self._kept_null_part = np.zeros(0)  # The sum of null vectors that has the means of u.
        self._removed_means = np.zeros(0)  # What was taken from the last residual.

        self.bounds: Bounds | None = None
        self.is_projected = False
        self.is_active = np.zeros(len(self.is_free), bool)
        self.forces = np.zeros(0)

        self.matrix = self.jacobian
        self._matrix_tracker = ChangeTracker()
        self._row_sizes: dict[Operator, RowSizes] = {}
        self._row_size_trackers: dict[Operator, ChangeTracker] = {}

    def begin(self, x: PETSc.Vec, bounds: Bounds | None, is_projected: bool) -> None:
        """Prepare to solve from a first guess x, which is moved into the bounds.

        The operators are assembled here, so that bad data raises its error outside the solver.
        """
        self.bounds = bounds
        self.is_projected = is_projected and bounds is not None
        self.null_space = None
        self.initial_null_space = None
        self.is_active[:] = False

        is_held = self.is_fixed
        if bounds is not None:
            x.array[:] = bounds.clip(x.array_r)
            is_held = is_held | with_ghosts(self.V.layout, bounds.is_finite)
        # The guess keeps its own boundary values here, since a jump would spoil the Jacobian.
        self._assign_unchanged(x)
        for operator in self.tangent, *self.operators:
            operator.assemble()

        properties = [operator.properties for operator in self.operators]
        null_space = self.null_source(properties, is_held, self.jacobian)
        if bounds is not None or not self.is_affine:
            initial = self._initial_null_source(properties, self.is_fixed)
            if _dimension(initial) > _dimension(null_space):
                self.initial_null_space = initial
        if bounds is not None and self.initial_null_space is not None:
            self._move_to_first_contact(x, bounds, self.initial_null_space)

        self.null_space = null_space
        if null_space is not None:
            self._kept_null_part = null_space.levels(x.array_r)
        needs_pins = null_space is not None or self.initial_null_space is not None
        if needs_pins and self.matrix is self.jacobian:
            self.matrix = self.jacobian.duplicate()
        if self.matrix is not self.jacobian:
            self._jacobian_tracker.invalidate()  # The next Jacobian must get the new pins.

    def check_inf_sup(self) -> None:
        """Raise `FormError` if the spaces leave a Lagrange multiplier undetermined."""
        # A field is no multiplier if it has a time derivative, or its diagonal block depends on u.
        not_multipliers = set()
        for mass in self.operators[1:]:
            for integrand in mass.form.integrands:
                not_multipliers |= {test.component for test, _ in integrand.blocks}
        for integrand in self.tangent.form.integrands:
            for (test, trial), terms in integrand.blocks.items():
                is_diagonal = test.component == trial.component
                if is_diagonal and depends_on(terms.values(), self.unknowns[0]):
                    not_multipliers.add(test.component)

        null_space = self.initial_null_space or self.null_space
        check_inf_sup(self.tangent.matrix, self.layout, self.is_free, null_space, not_multipliers)

    def assign(self, x: PETSc.Vec, x_t: PETSc.Vec | None = None) -> None:
        """Set the unknowns. Whatever the method has done to x, u keeps its means and its bounds."""
        if self.null_space is not None or self.is_projected:
            x = x.copy()
        if self.null_space is not None:
            x.array[:] += self._kept_null_part - self.null_space.levels(x.array_r)
        if self.bounds is not None and self.is_projected:
            x.array[:] = self.bounds.clip(x.array_r)
        super().assign(x, x_t)

    def evaluate(self, x: PETSc.Vec, out: PETSc.Vec, has_slope: bool = True) -> None:
        """Write the residual, without its means, into `out`, and update the active set."""
        super().evaluate(x, out, has_slope)
        if self.null_space is not None:
            self._removed_means = self.null_space.means(out.array_r)
            out.array[:] -= self.null_space.load(self._removed_means)
        if self.bounds is not None:
            self.forces = out.array_r.copy()
            slack = 0.0 if self.is_projected else _SLACK * x.norm(PETSc.NormType.INFINITY)
            self.is_active = self.bounds.active(x.array_r, self.forces, slack)
        if self.is_projected:
            out.array[self.is_active] = 0

    def linearize(self, terms: Sequence[Term], is_first: bool) -> Linearization | None:
        """Make `matrix` the constrained and pinned sum of some terms.

        Args:
            terms: The operators, with their factors.
            is_first: Whether this is the first Jacobian of an iteration.

        Returns:
            How the matrix was constrained and pinned, or None if it has not changed.
        """
        is_free = self.is_free & ~self.is_active if self.is_projected else self.is_free
        pinned = self.null_space
        if self.initial_null_space is not None:
            self._jacobian_tracker.invalidate()
            is_in_contact = reduce(self.comm, bool(self.is_active.any()), MPI.LOR)
            has_initial_jacobian = is_first or (self.is_affine and self.bounds is not None)
            if has_initial_jacobian and not is_in_contact:
                pinned = self.initial_null_space

        has_copy = self.matrix is not self.jacobian
        if has_copy and not self._matrix_tracker.is_current():
            self._jacobian_tracker.invalidate()  # Some time steppers overwrite the matrix.
        if not self.combine(terms, is_free):
            return None

        if has_copy:
            with self._matrix_tracker.updating([self.matrix]):
                shift = np.zeros(len(is_free))
                if pinned is not None:
                    shift = pinned.pin_matrix(self.jacobian)
                with_shift(self.jacobian, shift, self.matrix)
        return Linearization(is_free, pinned)

    def row_sizes(self, operator: Operator) -> RowSizes:
        """The row sizes of an operator as it was last assembled, without conditions or bounds."""
        tracker = self._row_size_trackers.setdefault(operator, ChangeTracker())
        if not tracker.is_current():
            with tracker.updating([operator]):
                self._row_sizes[operator] = RowSizes.of(operator.matrix, self.layout)
        return self._row_sizes[operator]

    def warn_of_means(self) -> None:
        """After a solve, warn if the means that were removed from the residual are large."""
        if self.null_space is None:
            return
        u = self.unknowns[0].x.array[: len(self.is_free)] * self.is_free
        load = times(self.tangent.assemble(), u) - self.null_space.load(self._removed_means)
        where = functools.partial(place, self.V)
        self.null_space.warn_of_means(-self._removed_means, load * self.is_free, where)

    def _move_to_first_contact(self, x: PETSc.Vec, bounds: Bounds, null_space: NullSpace) -> None:
        """Move a body that is held only by its bounds, until it touches one of them."""
        residual = x.duplicate()
        self.assign(x)
        super().evaluate(x, residual)
        x.array[:] = bounds.first_contact(x.array_r, residual.array_r, null_space)
        self._assign_unchanged(x)

    def _assign_unchanged(self, x: PETSc.Vec) -> None:
        """Set u to x, without regard to Dirichlet conditions, means or bounds."""
        u = self.unknowns[0].x.petsc_vec
        x.copy(u)
        u.ghostUpdate()


def _dimension(null_space: NullSpace | None) -> int:
    return 0 if null_space is None else int(null_space.found.is_used.sum())
