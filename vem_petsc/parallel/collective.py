"""Errors and warnings that reach every rank.

If one rank alone raised an error, the others would wait for it in their next collective call. So
work that may fail runs in a block, at whose end the ranks agree on whether any of them has failed.
"""

import contextlib
import math
import os
import pickle
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import numpy.typing as npt

from vem_petsc.parallel.lifetimes import derived_comm
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

T = TypeVar("T")
SHARED_ERRORS = Exception, KeyboardInterrupt, SystemExit
"""The exceptions that are raised on all ranks if one rank raises them."""

SILENCE = 1.0
"""After an error in the user's code, a rank waits this many seconds before it prints the error."""

_GRACE = 15.0  # Seconds from a printed error to the abort of the job.
_SPIN = 2e-3  # Seconds before a waiting rank starts to sleep, and the length of its longest sleep.
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep

# The private communicator of each `user_code` block that is running, from the outermost inwards.
_open_blocks: list[MPI.Comm] = []


@contextlib.contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """If the block raises an error on any rank, raise it on all. The block must not communicate."""
    error: BaseException | None = None
    try:
        yield
    except SHARED_ERRORS as caught:
        error = caught
    agree(comm, error, math.inf)


@contextlib.contextmanager
def user_code(comm: MPI.Comm) -> Iterator[None]:
    """Like `collective`, for a block that calls the user's code, which may communicate.

    If one rank fails, the others may be stuck in a collective call that it will never join. So if
    they do not soon reach the end of the block, the failed rank prints its traceback, and later
    aborts the job.
    """
    # Messages on a private communicator cannot be mistaken for those of the user's code.
    private = derived_comm(comm, ("user code", len(_open_blocks)), comm.Dup)
    error: BaseException | None = None
    _open_blocks.append(private)
    try:
        yield
    except SHARED_ERRORS as caught:
        error = caught
    finally:
        _open_blocks.pop()
    agree(private, error, math.inf if error is None else SILENCE)


def agree(comm: MPI.Comm, error: BaseException | None, silence: float) -> None:
    """If any rank has an error, raise the lowest such rank's error on all ranks.

    If the other ranks have not joined this call after `silence` seconds, print the error. If they
    have still not joined it `_GRACE` seconds later, abort the job.
    """
    lowest_failed = np.array(comm.size if error is None else comm.rank)
    request = comm.Iallreduce(MPI.IN_PLACE, lowest_failed, MPI.MIN)
    if not _wait(request, silence):
        traceback.print_exception(error)
        print(
            f"vem-petsc: rank {MPI.COMM_WORLD.rank} has failed, and the others may be waiting for "
            f"it. The job ends unless they return within {_GRACE:g} s.",
            file=sys.stderr,
            flush=True,
        )
        if not _wait(request, _GRACE):
            MPI.COMM_WORLD.Abort(1)

    root = int(lowest_failed)
    if root == comm.size:
        return
    if error is not None and comm.rank == root:
        comm.bcast(portable(error), root=root)
        raise error
    raise comm.bcast(None, root=root)


def _wait(request: MPI.Request, limit: float) -> bool:
    """Wait for a request for at most `limit` seconds, and return whether it has completed.

    A long wait is spent asleep, since a rank that spins takes its core from the ranks that work.
    """
    start = time.perf_counter()
    while not request.Test():
        waited = time.perf_counter() - start
        if waited > limit:
            return False
        if waited > _SPIN:
            time.sleep(min(waited / 16, _SPIN))
    return True


def portable(error: BaseException) -> BaseException:
    """A copy of the error, or a `RuntimeError` with its message if the error cannot be pickled."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, function: Callable[[], T], elsewhere: T) -> T:
    """Call a function on rank 0 alone, and raise its error on all ranks.

    Rank 0 returns the function's result, and the other ranks return `elsewhere`.
    """
    with collective(comm):
        result = function() if comm.rank == 0 else elsewhere
    return result


def reduce(comm: MPI.Comm, values: npt.ArrayLike, op: MPI.Op = MPI.SUM) -> Array:
    """Combine all ranks' numbers or arrays entry by entry, in one `Allreduce`."""
    result = np.array(values)
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


class _EchoWarning(UserWarning):
    """The copy of rank 0's warning that the other ranks issue.

    It is ignored by default, but a filter that records or raises warnings acts on all ranks alike.
    """


warnings.filterwarnings("ignore", category=_EchoWarning, append=True)


def warn(comm: MPI.Comm, message: str) -> None:
    """Warn on every rank, at the user's own line, but print once."""
    library_files = _PACKAGE, contextlib.__file__
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(library_files):
        frame = frame.f_back
        level += 1

    category = UserWarning if comm.rank == 0 else _EchoWarning
    warnings.warn(message, category, stacklevel=level)
