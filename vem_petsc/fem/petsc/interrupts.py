"""Hold back Ctrl-C while PETSc runs, until all ranks can stop together.

Python would raise `KeyboardInterrupt` in whichever callback comes next. Passing through PETSc,
it would leave vectors locked, and the ranks at different places.
"""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType

from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import MPI


class Interrupts:
    """The interrupts of one solver."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._pending: Callable[[], object] | None = None

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Only note the first Ctrl-C in a block. A second one takes effect at once."""
        handler = signal.getsignal(signal.SIGINT)
        if not callable(handler) or threading.current_thread() is not threading.main_thread():
            yield
            return

        def note(number: int, frame: FrameType | None) -> None:
            if self._pending is not None:
                self._pending = None
                signal.signal(signal.SIGINT, signal.default_int_handler)
                raise KeyboardInterrupt
            self._pending = lambda: handler(number, frame)

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, handler)

    def deliver(self) -> None:
        """Run the handler of a Ctrl-C that any rank has noted, and raise its error on all."""
        pending = self._pending
        self._pending = None
        with collective(self._comm):
            if pending is not None:
                pending()
