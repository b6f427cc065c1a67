"""The mass matrix M = ∂F/∂u_t of a transient problem, and what it tells about the problem.

If M is singular, the problem is differential-algebraic: some *algebraic* unknowns have no time
derivative. The matrix K = ∂F/∂u is called the stiffness here, whatever its terms are.
"""

import numpy as np

from vem_petsc.fem.assembly.changes import ChangeTracker
from vem_petsc.fem.assembly.residual import constrain
from vem_petsc.fem.petsc.backward_error import RowSizes, times
from vem_petsc.fem.petsc.checks.conditioning import null_vector, place
from vem_petsc.fem.petsc.linear.solver import LinearSolver
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.fem.petsc.system import System
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

# A row or column of M counts as zero if it is below this fraction of its counterpart in dt K. A
# time derivative that was computed from such a mass would be nothing but rounding.
_NEGLIGIBLE = 1e-10


class Mass:
    """The mass matrix of an equation.

    Attributes:
        algebraic: Words that say which unknowns have no time derivative; None if M is regular.
        is_algebraic: Whether each owned dof is known to have no time derivative.
    """

    def __init__(self, equation: Equation, options: ProblemOptions) -> None:
        self.algebraic: str | None = None
        self.is_algebraic = np.zeros(len(equation.is_free), bool)
        self._equation = equation
        self._stiffness, self._mass = equation.operators
        self._options = options.inner("mass_")
        self._algebraic_tracker = ChangeTracker()
        self._solver: LinearSolver | None = None
        self._solver_tracker = ChangeTracker()

    def step_row_sizes(self, dt: float) -> RowSizes:
        """The row sizes of K + M / dt, which is the Jacobian of a step."""
        stiffness = self._equation.row_sizes(self._stiffness)
        mass = self._equation.row_sizes(self._mass)
        return stiffness.plus(1 / dt, mass)

    def examine(self, dt: float) -> None:
        """Update `algebraic` and `is_algebraic`, for steps of some length."""
        if not self._algebraic_tracker.is_current(dt):
            with self._algebraic_tracker.updating([self._mass], dt):
                self._find_algebraic(dt)

    def lift(self, change: Array) -> Array:
        """Extend a change of the Dirichlet values to all dofs, keeping the free rows of M u fixed.

        That is the effect on u of a sudden change of the data.
        """
        self._mass.assemble()
        if self._solver is None:
            self._solver = LinearSolver(self._system(), self._options)
        elif not self._solver_tracker.is_current():
            self._solver.update(self._system())
        self._solver_tracker.record([self._mass])

        momentum = times(self._mass.matrix, change) * self._equation.is_free
        return change - self._solver.solve(momentum)

    def _find_algebraic(self, dt: float) -> None:
        """Look for zero rows and columns of M. If in doubt, also look for other null vectors."""
        equation = self._equation
        mass_rows = equation.row_sizes(self._mass)
        stiffness_rows = equation.row_sizes(self._stiffness)
        mass_columns = RowSizes.of(self._mass.matrix, equation.layout, transposed=True)
        stiffness_columns = RowSizes.of(self._stiffness.matrix, equation.layout, transposed=True)
        is_zero_row = _is_negligible(mass_rows, stiffness_rows, dt) & equation.is_free
        self.is_algebraic = _is_negligible(mass_columns, stiffness_columns, dt) & equation.is_free
        is_massless = self.is_algebraic | is_zero_row

        properties = self._mass.properties
        local_flags = [is_massless.any(), (properties.reaction == 0).any()]
        has_massless_dof, has_massless_cell = reduce(equation.comm, local_flags, MPI.LOR)
        if has_massless_dof:
            self.algebraic = self._describe(is_massless)
        elif properties.is_definite and not has_massless_cell:
            self.algebraic = None
        else:
            vector = null_vector(self._system())
            self.algebraic = None if vector is None else self._describe(vector)

    def _system(self) -> System:
        """A copy of M with the Dirichlet conditions."""
        equation = self._equation
        matrix = self._mass.matrix.copy()
        constrain(matrix, equation.is_free)
        return System(matrix, equation.layout, equation.is_free)

    def _describe(self, vector: Array) -> str:
        """Say where a time derivative is missing, given a mask of dofs or a null vector of M."""
        equation = self._equation
        components = equation.layout.components
        count = len(equation.V.families)
        local_counts = [
            np.bincount(components[equation.is_free & (vector == 0)], minlength=count),
            np.bincount(components[vector != 0], minlength=count),
        ]
        dofs_with_mass, dofs_without_mass = reduce(equation.comm, local_counts)

        massless_components = np.flatnonzero((dofs_with_mass == 0) & (dofs_without_mass > 0))
        is_mask = vector.dtype == bool
        if is_mask and count > 1 and len(massless_components):
            return f"component {massless_components[0]} has none"
        return f"there is none {place(equation.V, vector)}"


def _is_negligible(mass: RowSizes, stiffness: RowSizes, dt: float) -> Array:
    """Whether each row of M is negligible beside that of dt K, in every component's columns."""
    return (mass.table <= _NEGLIGIBLE * dt * stiffness.table).all(axis=0)
