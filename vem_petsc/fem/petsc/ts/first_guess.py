"""The first guess of a linear implicit stage, which saves the product with the mass matrix.

In a stage, the slope is u_t = shift × (u - z), where z follows from the earlier stages and steps.
One solve from any guess gives the stage's solution. At the guess u = z the slope is zero, so the
residual there needs only the product with the stiffness matrix.
"""

import numpy as np

from vem_petsc.fem.petsc.backward_error import EPSILON
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

STEPPERS = "dirk", "bdf", "beuler", "theta", "cn"
"""The steppers whose stages solve for u itself."""


class FirstGuess:
    """Moves a stage's guess to z, by the shift of the stage before.

    Attributes:
        shift: That shift, or None if the guess is to stay as PETSc has made it.
    """

    def __init__(self) -> None:
        self.shift: float | None = None
        self._correction: Array | float = 0.0

    def observe(self, slope: PETSc.Vec) -> None:
        """Note the slope at PETSc's own guess."""
        if self.shift is not None:
            self._correction = slope.array_r / self.shift

    def improve(self, guess: PETSc.Vec) -> None:
        """Move the guess whose slope was observed."""
        if self.shift is not None:
            guess.array[:] -= self._correction

    def has_slope(self, x: PETSc.Vec, slope: PETSc.Vec) -> bool:
        """Whether the slope at the moved guess exceeds rounding. Collective.

        That happens if the shift has changed since the stage before.
        """
        if self.shift is None:
            return True
        rounding = 4 * EPSILON * self.shift * (np.abs(x.array_r) + np.abs(self._correction))
        return anywhere(x.comm.tompi4py(), bool((np.abs(slope.array_r) > rounding).any()))
