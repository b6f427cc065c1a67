"""Handle the errors that arise inside the callbacks of SNES and TS.

An exception that passed through PETSc would leave vectors locked. So a callback stores its
exception and returns an infinite residual, on which the solver shortens its step or stops. The
exception is raised once PETSc has returned.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from vem_petsc.errors import FormError
from vem_petsc.fem.petsc.interrupts import Interrupts
from vem_petsc.fem.petsc.options import hidden_options
from vem_petsc.parallel.collective import user_code
from vem_petsc.parallel.runtime import MPI, PETSc


class Guard:
    """Catches and stores the exceptions in the callbacks of one solver.

    Attributes:
        error: The first exception that must end the solve, if any.
        fault: The last `FormError`, such as a NaN in a coefficient at a trial point. It does not
            end the solve, since a shorter step may avoid it.
        is_running: Whether PETSc's own iteration is in control, and not the user's code or one of
            our inner solves.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._interrupts = Interrupts(comm)
        self.error: BaseException | None = None
        self.fault: FormError | None = None
        self.is_running = False

    def clear(self) -> None:
        """Forget the exceptions of an earlier solve."""
        self.error = None
        self.fault = None

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Let PETSc run in a block, and hold back Ctrl-C until a callback can stop the solve."""
        with self._interrupts.held(), self._marked(is_running=True):
            yield
        self._catching(self._interrupts.deliver)

    def outside_petsc(self) -> contextlib.AbstractContextManager[None]:
        """Clear `is_running` for a block, so that its linear solves do not count as steps."""
        return self._marked(is_running=False)

    @contextlib.contextmanager
    def callback(self, out: PETSc.Vec | None = None, polls: bool = True) -> Iterator[None]:
        """Run the body of a callback. After an error, its result `out` is set to infinity.

        If the callback `polls`, the ranks first agree on whether Ctrl-C has been pressed.
        """
        if polls:
            self._catching(self._interrupts.deliver)
        try:
            yield
        except FormError as fault:
            self.fault = FormError(*fault.args)  # The traceback would keep the problem alive.
        except BaseException as error:
            self._store(error)
        else:
            if self.error is None:
                return
        if out is not None:
            out.set(np.inf)

    def call_user(self, function: Callable[[float], object], t: float) -> None:
        """Call the user's function of time. Any exception, even a `FormError`, ends the solve."""

        def call() -> None:
            with hidden_options(), user_code(self._comm), self.outside_petsc():
                function(t)

        if self.error is None:
            self._catching(call)
            self._catching(self._interrupts.deliver)

    def raise_error(self) -> None:
        """Raise the stored `error`, if there is one, and forget it."""
        try:
            if self.error is not None:
                raise self.error
        finally:
            self.error = None

    @contextlib.contextmanager
    def _marked(self, is_running: bool) -> Iterator[None]:
        was_running = self.is_running
        self.is_running = is_running
        try:
            yield
        finally:
            self.is_running = was_running

    def _catching(self, function: Callable[[], None]) -> None:
        try:
            function()
        except BaseException as error:
            self._store(error)

    def _store(self, error: BaseException) -> None:
        if self.error is None:
            self.error = error
