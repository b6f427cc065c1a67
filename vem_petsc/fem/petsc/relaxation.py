"""The length of a Jacobi step, where no Krylov method chooses it."""

from vem_petsc.arrays import Array
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI

_NEARLY_WHOLE = 1.5  # Whole steps within this factor of the best halve the error, at least.


class Relaxation:
    """Scales the corrections of one Richardson iteration, as Barzilai and Borwein do.

    Whole steps are plain Jacobi, and suit two hemispheres, but overshoot at cross points. The
    change in the jump tells what length the last step should have had, and the next one takes it.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._length = comm, 1.0
        self._last: tuple[Array, Array] | None = None

    def __call__(self, jump: Array, correction: Array) -> Array:
        """The step to take."""
        if self._last is not None:
            old_jump, old = self._last
            wanted, gained = reduce(self._comm, [old @ old_jump, old @ (old_jump - jump)])
            best = abs(self._length * wanted / gained) if gained and wanted else 1.0
            self._length = 1.0 if 1 / _NEARLY_WHOLE < best < _NEARLY_WHOLE else best
        self._last = jump.copy(), correction
        return self._length * correction
