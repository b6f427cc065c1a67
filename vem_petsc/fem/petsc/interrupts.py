"""Hold back Ctrl-C while PETSc runs, until all ranks can stop together.

Python would raise `KeyboardInterrupt` in whichever callback comes next. On its way out through
PETSc, the exception would leave vectors locked, and the ranks at different places in the solve.
"""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType

from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import MPI


class Interrupts:
    """Postpones a Ctrl-C during one solver's run, until `deliver` is called."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._pending: Callable[[], object] | None = None

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Postpone the first Ctrl-C in a block. A second Ctrl-C takes effect at once."""
        handler = signal.getsignal(signal.SIGINT)
        is_main_thread = threading.current_thread() is threading.main_thread()
        if not callable(handler) or not is_main_thread:
            yield
            return

        def postpone(number: int, frame: FrameType | None) -> None:
            if self._pending is not None:
                self._pending = None
                signal.signal(signal.SIGINT, signal.default_int_handler)
                raise KeyboardInterrupt
            self._pending = lambda: handler(number, frame)

        signal.signal(signal.SIGINT, postpone)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, handler)

    def deliver(self) -> None:
        """Run the handler of a postponed Ctrl-C, and raise what it raises on every rank."""
        pending = self._pending
        self._pending = None
        with collective(self._comm):
            if pending is not None:
                pending()
