"""Errors and warnings that reach every rank."""

import contextlib
import os
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import numpy.typing as npt

from vem_petsc.arrays import Array
from vem_petsc.parallel.runtime import MPI

T = TypeVar("T")
_PATIENCE = 2e-3  # Seconds.
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@contextlib.contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    failed = np.array(comm.size if error is None else comm.rank)
    _wait(comm.Iallreduce(MPI.IN_PLACE, failed, MPI.MIN))
    first = int(failed)
    if first < comm.size:
        copy = comm.bcast(_portable(error) if error and comm.rank == first else None, root=first)
        raise error if error and comm.rank == first else copy


def _wait(request: MPI.Request) -> None:
    """Sleep through a long wait: a rank that spins takes its core from those that work."""
    start = time.perf_counter()
    while not request.Test():
        waited = time.perf_counter() - start
        if waited > _PATIENCE:
            time.sleep(min(waited / 16, _PATIENCE))


def _portable(error: Exception) -> Exception:
    """The error, or one with its message if it does not survive pickling."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root(comm: MPI.Comm, function: Callable[[], T], elsewhere: T) -> T:
    """Call a function on rank 0 alone, and raise its error on all ranks."""
    with collective(comm):
        result = function() if comm.rank == 0 else elsewhere
    return result


def reduce(comm: MPI.Comm, values: npt.ArrayLike, op: MPI.Op = MPI.SUM) -> Array:
    """Combine numbers or arrays entry by entry, in one collective."""
    result = np.array(values)
    comm.Allreduce(MPI.IN_PLACE, result, op)
    return result


class _EchoWarning(UserWarning):
    """A warning that rank 0 prints. Filters that record or raise it act on all ranks alike."""


warnings.filterwarnings("ignore", category=_EchoWarning, append=True)


def warn(comm: MPI.Comm, message: str) -> None:
    """Warn on every rank, at the user's own line, but print once."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning if comm.rank == 0 else _EchoWarning, stacklevel=level)
