"""DOLFINx's timers and feature flags. To time the library itself, use PETSc's `-log_view`."""

import collections
import datetime
import enum
import functools
import importlib.util
import statistics
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, ParamSpec, TypeVar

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

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# The duration of each recorded call, by the name of its task.
_seconds: dict[str, list[float]] = collections.defaultdict(list)


class Reduction(enum.Enum):
    """How `list_timings` combines the ranks' times."""

    average = enum.member(statistics.fmean)
    max = enum.member(max)
    min = enum.member(min)


class Timer:
    """A stopwatch that starts at once.

    The time of a named timer is recorded by `flush`, or at the end of its `with` block.
    """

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
        if self._since is None:
            self._since = time.perf_counter()

    def elapsed(self) -> datetime.timedelta:
        """The time for which the timer has run."""
        running = time.perf_counter() - self._since if self._since else 0.0
        return datetime.timedelta(seconds=self._before + running)

    def flush(self) -> None:
        """Stop, and record the time once."""
        seconds = self.stop().total_seconds()
        if self._name is not None:
            _seconds[self._name].append(seconds)
        self._name = None


def timed(task: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """A decorator that records the time of each call."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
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
    """On rank 0, print each task's number of calls and its total time. Collective."""
    tables = comm.gather(dict(_seconds)) or []
    for task in dict.fromkeys(task for table in tables for task in table):
        times = [table.get(task, []) for table in tables]
        num_calls = max(len(calls) for calls in times)
        seconds = reduction.value([sum(calls) for calls in times])
        print(f"{task:<40} {num_calls:>8} {seconds:>12.6f} s")


if not TYPE_CHECKING:
    __getattr__ = advise_on_missing_names(__name__)
