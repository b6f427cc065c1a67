"""What plain Jacobi, PETSc's Richardson iteration, must remember from one sweep to the next."""

from collections.abc import Callable

from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_NEARLY_WHOLE = 1.5  # Whole steps within this factor of the best halve the error, at least.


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
        self._last_step: tuple[Array, Array] | None = None
        self._last_product: tuple[Array | float, Array | float] = 0.0, 0.0

    def product(self, operator: Callable[[Array], Array], x: Array) -> Array:
        """S x from the change in x, so that the error of inner solves shrinks with the steps."""
        old_x, old = self._last_product
        new = old + operator(x - old_x)
        self._last_product = x.copy(), new
        return new

    def step(self, jump: Array, correction: Array) -> Array:
        """The correction, scaled as Barzilai and Borwein do.

        Whole steps suit two hemispheres, but overshoot at cross points. The change in the jump
        tells what length the last step should have had, and the next one takes it.
        """
        if self._chooses_steps and self._last_step is not None:
            old_jump, old = self._last_step
            wanted, gained = reduce(self._comm, [old @ old_jump, old @ (old_jump - jump)])
            best = abs(self._length * wanted / gained) if gained and wanted else 1.0
            self._length = 1.0 if 1 / _NEARLY_WHOLE < best < _NEARLY_WHOLE else best
        self._last_step = jump.copy(), correction
        return self._length * correction
