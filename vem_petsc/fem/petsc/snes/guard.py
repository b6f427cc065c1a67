"""Errors inside the callbacks of SNES and TS.

An exception that passed through PETSc would leave vectors locked. So a callback notes it and
returns an infinite residual, on which the solver backs off or stops, and `raise_error` raises it.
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
    """Watches over the callbacks of one solver.

    Attributes:
        error: What must end the solve, if anything.
        fault: The last bad value of a coefficient at a trial point, where a shorter step may do.
        is_running: Whether PETSc is solving for us, and not for the user's own code.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._interrupts = Interrupts(comm)
        self.error: BaseException | None = None
        self.fault: FormError | None = None
        self.is_running = False

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Let PETSc run in a block, and hold back Ctrl-C until a callback can stop it."""
        with self._interrupts.held(), self.marked(True):
            yield
        self._note(self._interrupts.deliver)

    @contextlib.contextmanager
    def marked(self, is_running: bool) -> Iterator[None]:
        """Set `is_running` for a block."""
        before = self.is_running
        self.is_running = is_running
        try:
            yield
        finally:
            self.is_running = before

    @contextlib.contextmanager
    def callback(self, out: PETSc.Vec | None = None) -> Iterator[None]:
        """Run the body of a callback, whose result, if it is a vector, is `out`."""
        self._note(self._interrupts.deliver)
        try:
            yield
        except FormError as fault:
            self.fault = FormError(*fault.args)  # Its traceback would keep the problem alive.
        except BaseException as error:
            self.error = self.error or error
        else:
            if self.error is None:
                return
        if out is not None:
            out.set(np.inf)

    def call(self, function: Callable[[float], object], t: float) -> None:
        """Call the user's code, and note any error at all as one that ends the solve."""

        def run() -> None:
            with hidden_options(), user_code(self._comm), self.marked(False):
                function(t)

        if self.error is None:
            self._note(run)
            self._note(self._interrupts.deliver)

    def raise_error(self) -> None:
        """Raise what a callback has raised, if anything."""
        try:
            if self.error is not None:
                raise self.error
        finally:
            self.error = None

    def _note(self, function: Callable[[], None]) -> None:
        try:
            function()
        except BaseException as error:
            self.error = self.error or error
