"""A residual as the solvers see it: within its bounds, and without what is left free."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from vem_petsc.fem.assembly.operators import Operator
from vem_petsc.fem.assembly.residual import Residual
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.backward_error import RowSizes, times
from vem_petsc.fem.petsc.checks.conditioning import place
from vem_petsc.fem.petsc.checks.inf_sup import check_pair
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

_SLACK = 1e-8  # PETSc's methods do not move a dof that is this near to a bound.


class Equation(Residual):
    """Keeps the means of u as they were, takes those of the residual away, and pins the Jacobian.

    Attributes:
        null_space: What is free for all values of u, as of the last call of `begin`.
        free_at_first: What else the first Jacobian leaves free, until u or a bound holds it. Pins
            there only make Newton's step possible, and change nothing of the equation.
        bounds: The bounds, if there are any.
        is_projected: Whether we enforce those, and not one of PETSc's methods.
        is_active: Whether a bound held each owned dof at the last evaluation.
        forces: With bounds, the last residual, which at those dofs is the force of the contact.
        matrix: The solver's matrix: `jacobian`, or a copy of it that takes the pins.
    """

    def __init__(
        self,
        F: Any,
        unknowns: Sequence[Function],
        bcs: Iterable[DirichletBC] | None,
        stated: Sequence[object] | None,
        J: Any = None,
    ) -> None:
        super().__init__(F, unknowns, bcs, J)
        self.V = unknowns[0].function_space
        forms = [each.form for each in self.operators]
        check_stability(forms)
        self.null_source = NullSpaceSource(forms, stated, unknowns)
        self._source_at_first = NullSpaceSource(forms, None)
        self.null_space: NullSpace | None = None
        self.free_at_first: NullSpace | None = None
        self.bounds: Bounds | None = None
        self.is_projected = False
        self.is_active = np.zeros(len(self.is_free), bool)
        self.forces = np.zeros(0)
        self.matrix = self.jacobian
        self._pinned_state = -1
        self._sizes: dict[Operator, tuple[int, RowSizes]] = {}

    def begin(self, x: PETSc.Vec, bounds: Bounds | None, is_projected: bool) -> None:
        """Start from x, which is moved into the bounds. Bad data raises its own error here."""
        self.bounds = bounds
        self.is_projected = is_projected and bounds is not None
        self.null_space = self.free_at_first = None
        self.is_active[:] = False
        is_held = self.is_fixed
        if bounds is not None:
            x.array[:] = bounds.clip(x.array_r)
            is_held = is_held | with_ghosts(self.V.layout, bounds.is_finite)
        # A first guess keeps its own boundary values here: a jump there would spoil the Jacobian.
        self._set_unknown(x)
        for operator in self.tangent, *self.operators:
            operator.assemble()

        properties = [each.properties for each in self.operators]
        null_space = self.null_source(properties, is_held, self.jacobian)
        if bounds is not None or not self.is_affine:
            first = self._source_at_first(properties, self.is_fixed)
            self.free_at_first = first if _count(first) > _count(null_space) else None
        if bounds is not None and self.free_at_first is not None:
            residual = x.duplicate()
            self.assign(x)
            super().evaluate(x, residual)
            x.array[:] = bounds.first_contact(x.array_r, residual.array_r, self.free_at_first)
            self._set_unknown(x)

        self.null_space = null_space
        if null_space is not None:
            self._levels = null_space.levels(x.array_r)
        if self.matrix is self.jacobian and (null_space or self.free_at_first):
            self.matrix = self.jacobian.duplicate()
        if self.matrix is not self.jacobian:  # The next Jacobian must get the new pins.
            self._recipe = None

    def check_pair(self) -> None:
        """Raise `FormError` if the spaces leave a multiplier undetermined."""
        # A field with a time derivative, or whose own block depends on u, is no multiplier.
        masses = [each for mass in self.operators[1:] for each in mass.form.integrands]
        others = {v.component for each in masses for v, _ in each.blocks}
        for integrand in self.tangent.form.integrands:
            for (v, u), terms in integrand.blocks.items():
                if v.component == u.component and depends_on(terms.values(), self.unknowns[0]):
                    others.add(v.component)
        free = self.free_at_first or self.null_space
        check_pair(self.tangent.matrix, self.layout, self.is_free, free, others)

    def assign(self, x: PETSc.Vec, *others: PETSc.Vec) -> None:
        """Give u the values x, but with its own means: so no method can make those drift."""
        if self.null_space is not None or self.is_projected:
            x = x.copy()
        if self.null_space is not None:
            x.array[:] += self._levels - self.null_space.levels(x.array_r)
        if self.bounds is not None and self.is_projected:
            x.array[:] = self.bounds.clip(x.array_r)
        super().assign(x, *others)

    def evaluate(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        super().evaluate(x, out)
        if self.null_space is not None:
            self._means = self.null_space.means(out.array_r)
            out.array[:] -= self.null_space.load(self._means)
        if self.bounds is not None:
            self.forces = out.array_r.copy()
            slack = 0.0 if self.is_projected else _SLACK * x.norm(PETSc.NormType.INFINITY)
            self.is_active = self.bounds.active(x.array_r, self.forces, slack)
        if self.is_projected:
            out.array[self.is_active] = 0

    def linearize(
        self, parts: Sequence[tuple[float, Operator]], is_first: bool
    ) -> tuple[Array, NullSpace | None] | None:
        """Make `matrix` a pinned sum of operators.

        Returns:
            Whether each of its rows is an equation, and its pins; or None if it is as it was.
        """
        is_free = self.is_free & ~self.is_active if self.is_projected else self.is_free
        pins = self.null_space
        if self.free_at_first is not None:
            self._recipe = None
            is_touching = reduce(self.comm, bool(self.is_active.any()), MPI.LOR)
            if not is_touching and (is_first or (self.is_affine and self.bounds is not None)):
                pins = self.free_at_first
        if self.matrix is not self.jacobian and self.matrix.stateGet() != self._pinned_state:
            self._recipe = None  # Some steppers change the matrix.
        if not self.combine(parts, is_free):
            return None
        if self.matrix is not self.jacobian:
            shift = np.zeros(len(is_free)) if pins is None else pins.pin_matrix(self.jacobian)
            with_shift(self.jacobian, shift, self.matrix)
            self._pinned_state = self.matrix.stateGet()
        return is_free, pins

    def row_sizes(self, operator: Operator) -> RowSizes:
        """Those of an operator as it was last assembled, without any condition or bound."""
        if self._sizes.get(operator, (None,))[0] != operator.version:
            self._sizes[operator] = operator.version, RowSizes.of(operator.matrix, self.layout)
        return self._sizes[operator][1]

    def warn_of_means(self) -> None:
        """Warn if much was taken from the last residual, which is that of a solution."""
        if self.null_space is not None:
            u = self.unknowns[0].x.array[: len(self.is_free)] * self.is_free
            load = times(self.tangent.assemble(), u) - self.null_space.load(self._means)
            where = functools.partial(place, self.V)
            self.null_space.warn_of_means(-self._means, load * self.is_free, where)

    def _set_unknown(self, x: PETSc.Vec) -> None:
        vector = self.unknowns[0].x.petsc_vec
        x.copy(vector)
        vector.ghostUpdate()


def _count(null_space: NullSpace | None) -> int:
    return 0 if null_space is None else int(null_space.found.is_used.sum())
