"""Timers for a script's own parts. PETSc's `-log_view` times the library."""

import collections
import datetime
import enum
import functools
import importlib.util
import statistics
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import MPI
from vem_petsc.porting.advice import advise_on_missing_names

__all__ = ["IndexMap", "Reduction", "Timer", "list_timings", "timed", "timing"]

# Scripts test these flags before they use `VTXWriter`, PETSc, a partitioner or complex numbers.
has_adios2 = True
has_complex_ufcx_kernels = False
has_debug = False
has_kahip = False
has_parmetis = False
has_petsc = True
has_petsc4py = True
has_ptscotch = False
has_slepc = importlib.util.find_spec("slepc4py") is not None
has_superlu_dist = False

_seconds: dict[str, list[float]] = collections.defaultdict(list)


class Reduction(enum.Enum):
    """How `list_timings` combines the ranks' times."""

    average = enum.member(statistics.fmean)
    max = enum.member(max)
    min = enum.member(min)


class Timer:
    """A stopwatch that starts at once. If it has a name, `flush` or leaving `with` records it."""

    def __init__(self, name: str | None = None) -> None:
        self._name = name
        self.start()

    def __enter__(self) -> "Timer":
        self.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.flush()

    def start(self) -> None:
        """Start from zero."""
        self._before = 0.0
        self._since: float | None = time.perf_counter()

    def stop(self) -> datetime.timedelta:
        """Stop, and return the time."""
        self._before = self.elapsed().total_seconds()
        self._since = None
        return self.elapsed()

    def resume(self) -> None:
        """Go on after a stop."""
        self._since = self._since or time.perf_counter()

    def elapsed(self) -> datetime.timedelta:
        """The time for which it has run."""
        running = time.perf_counter() - self._since if self._since else 0.0
        return datetime.timedelta(seconds=self._before + running)

    def flush(self) -> None:
        """Stop, and record the time once."""
        seconds = self.stop().total_seconds()
        if self._name is not None:
            _seconds[self._name].append(seconds)
        self._name = None


def timed(task: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator that records the time of each call."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def call(*arguments: Any, **options: Any) -> Any:
            with Timer(task):
                return function(*arguments, **options)

        return call

    return decorate


def timing(task: str) -> tuple[int, datetime.timedelta]:
    """How often a task was recorded on this rank, and its total time."""
    if task not in _seconds:
        raise KeyError(f"no Timer named {task!r} has ended.")
    return len(_seconds[task]), datetime.timedelta(seconds=sum(_seconds[task]))


def list_timings(comm: MPI.Comm, reduction: Reduction = Reduction.max) -> None:
    """Print the calls and the seconds of each task from rank 0. Collective."""
    tables = comm.gather(dict(_seconds)) or []
    for task in dict.fromkeys(task for table in tables for task in table):
        times = [table.get(task, []) for table in tables]
        print(
            f"{task:<40} {max(map(len, times)):>8} {reduction.value([*map(sum, times)]):>12.6f} s"
        )


if not TYPE_CHECKING:
    __getattr__ = advise_on_missing_names(__name__)
