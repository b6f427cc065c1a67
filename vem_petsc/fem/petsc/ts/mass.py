"""What the assembled mass matrix, which is the derivative of F by u_t, says of a problem."""

import numpy as np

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

# Beside the change in a step, a mass this small would leave a slope nothing but rounding.
_NEGLIGIBLE = 1e-10


class Mass:
    """The mass matrix of an equation.

    Attributes:
        algebraic: Which unknowns have no time derivative, in words; None if the matrix is regular.
        is_algebraic: Whether each owned dof is known to be such.
    """

    def __init__(self, equation: Equation, settings: ProblemOptions) -> None:
        self._equation = equation
        self._stiffness, self._mass = equation.operators
        self._settings = settings.inner("mass_")
        self._solver: LinearSolver | None = None
        self._factored = -1  # The version of the matrix that the solver has.
        self._examined: tuple[int, float] | None = None
        self._rows = equation.row_sizes
        self.algebraic: str | None = None
        self.is_algebraic = np.zeros(len(equation.is_free), bool)

    def row_sizes(self, dt: float) -> RowSizes:
        """Those of the Jacobian of a step."""
        return self._rows(self._stiffness).plus(1 / dt, self._rows(self._mass))

    def examine(self, dt: float) -> None:
        """Find the algebraic part for steps of some length."""
        equation = self._equation
        state = (self._mass.version, dt)
        if state == self._examined:
            return
        self._examined = state
        operators = self._mass, self._stiffness
        rows = [self._rows(each).table for each in operators]
        columns = [RowSizes.of(each.matrix, equation.layout, True).table for each in operators]
        is_empty, self.is_algebraic = (
            (mass <= _NEGLIGIBLE * dt * stiffness).all(axis=0) & equation.is_free
            for mass, stiffness in (rows, columns)
        )
        found: Array | None = self.is_algebraic | is_empty
        properties = self._mass.properties
        flags = reduce(equation.comm, [np.any(found), (properties.reaction == 0).any()], MPI.LOR)
        if not flags[0]:
            is_regular = properties.is_definite and not flags[1]
            found = None if is_regular else null_vector(self._system())
        self.algebraic = None if found is None else self._describe(found)

    def lift(self, change: Array) -> Array:
        """The change of u that has some values on the Dirichlet conditions, and no momentum.

        A sudden change of the data has this effect, since it leaves M u as it is in the free rows.
        """
        self._mass.assemble()
        if self._solver is None:
            self._solver = LinearSolver(self._system(), self._settings)
        elif self._factored != self._mass.version:
            self._solver.update(self._system())
        self._factored = self._mass.version
        return change - self._solver.solve(
            times(self._mass.matrix, change) * self._equation.is_free
        )

    def _system(self) -> System:
        equation = self._equation
        matrix = self._mass.matrix.copy()
        constrain(matrix, equation.is_free)
        return System(matrix, equation.layout, equation.is_free)

    def _describe(self, vector: Array) -> str:
        equation = self._equation
        layout = equation.layout
        count = len(equation.V.families)
        with_mass = layout.components[equation.is_free & (vector == 0)]
        totals = [
            np.bincount(each, minlength=count)
            for each in (with_mass, layout.components[vector != 0])
        ]
        with_mass, without = reduce(equation.comm, totals)
        whole = np.flatnonzero((with_mass == 0) & (without > 0))
        if count > 1 and len(whole) and vector.dtype == bool:
            return f"component {whole[0]} has none"
        return f"there is none {place(equation.V, vector)}"
