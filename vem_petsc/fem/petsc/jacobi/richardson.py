"""The state that plain Jacobi, which is PETSc's Richardson iteration, keeps between sweeps."""

from collections.abc import Callable

import numpy as np

from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

# A full step is taken if the best length is within this factor of 1. The full step then at least
# halves the error.
_NEARLY_FULL = 1.5


class Richardson:
    """The state of one solve.

    Args:
        comm: The communicator.
        chooses_steps: False if the user has set the length of the steps.
    """

    def __init__(self, comm: MPI.Comm, chooses_steps: bool) -> None:
        self._comm = comm
        self._chooses_steps = chooses_steps
        self._length = 1.0
        self._last_residual: Array | None = None
        self._last_correction = np.zeros(0)
        self._last_x: Array | float = 0.0
        self._last_product: Array | float = 0.0

    def product(self, operator: Callable[[Array], Array], x: Array) -> Array:
        """The product A x, computed as the last product plus A times the change in x.

        So the error of each new product shrinks as the steps do.
        """
        product = self._last_product + operator(x - self._last_x)
        self._last_x = x.copy()
        self._last_product = product
        return product

    def step(self, residual: Array, correction: Array) -> Array:
        """The correction for a residual, times the step length of Barzilai and Borwein.

        Full steps suit two subdomains, such as hemispheres, but overshoot where more subdomains
        meet. The change in the residual tells what length the last step should have had, and this
        step takes that length.
        """
        if self._chooses_steps and self._last_residual is not None:
            direction = self._last_correction
            local = [direction @ self._last_residual, direction @ (self._last_residual - residual)]
            wanted, gained = reduce(self._comm, local)
            best = abs(self._length * wanted / gained) if gained and wanted else 1.0
            self._length = 1.0 if 1 / _NEARLY_FULL < best < _NEARLY_FULL else best

        self._last_residual = residual.copy()
        self._last_correction = correction
        return self._length * correction
