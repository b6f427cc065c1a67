"""Tell whether anything that a result depends on has changed since the result was made.

A result, such as an assembled matrix or a factorisation, depends on two kinds of thing:

- *Sources* are objects that change in place: functions, constants, operators and PETSc matrices.
  A tracker keeps hold of its sources, and reads them again at every check.
- *Settings* are plain values, such as a time step or a mask of dofs. The caller passes their
  present values to every check.

Users write into the arrays of functions and constants directly, so those arrays are copied and
compared. Operators and PETSc matrices count their own changes, and only the counts are compared.
"""

import contextlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from vem_petsc.forms.fields import DiscreteFunction, Parameter
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc


class Versioned(Protocol):
    """An object that counts its own changes, such as an `Operator`."""

    version: int


Source: TypeAlias = DiscreteFunction | Parameter | Versioned | PETSc.Mat


class Changes(NamedTuple):
    """What differs, on any rank, between two records of a tracker.

    Attributes:
        sources: The sources that have changed.
        in_settings: Whether a setting has changed.
        is_finite: Whether the arrays of the newer record are free of NaN and infinity.
    """

    sources: list[Source]
    in_settings: bool
    is_finite: bool


class ChangeTracker:
    """Records what one result was made from. Until there is a record, the result is stale.

    The usual pattern is::

        if not tracker.is_current(dt):
            with tracker.updating(form.inputs, dt):
                ...  # Make the result.

    Args:
        comm: The ranks that must agree. With a communicator, each check is one collective call. It
            is needed to track functions, constants and arrays, which may change on one rank alone.
            It is not needed for operators, matrices, or numbers that all ranks share.
    """

    def __init__(self, comm: MPI.Comm | None = None) -> None:
        self._comm = comm
        self._sources: list[Source] = []
        self._record: list[object] | None = None  # The states of the sources, then the settings.

    @property
    def has_record(self) -> bool:
        """Whether the result has been made, and has not been invalidated since."""
        return self._record is not None

    def is_current(self, *settings: object) -> bool:
        """Whether the sources and the settings are still as they were recorded."""
        if self._record is None:
            return False
        is_same = all(map(_are_equal, self._states(settings), self._record))
        if self._comm is None or not self._record:  # An empty record is current on every rank.
            return is_same
        return bool(reduce(self._comm, is_same, MPI.LAND))

    def record(self, sources: Iterable[Source], *settings: object) -> None:
        """Note that the result is up to date with some sources and settings, as they are now."""
        self._sources = list(sources)
        self._record = [_frozen(state) for state in self._states(settings)]

    def invalidate(self) -> None:
        """Make the result stale. All ranks must do so together."""
        self._record = None

    @contextlib.contextmanager
    def updating(self, sources: Iterable[Source], *settings: object) -> Iterator[None]:
        """Call `record` at the end of a `with` block. An error there leaves the result stale."""
        self.invalidate()
        yield
        self.record(sources, *settings)

    def record_changes(self, sources: Iterable[Source], *settings: object) -> Changes | None:
        """Like `record`, but also compare with the previous record, which had the same sources.

        Returns:
            What has changed, or None if there was no previous record.
        """
        previous = self._record
        self.record(sources, *settings)
        if previous is None:
            return None

        states = self._states(settings)
        differs = [not _are_equal(new, old) for new, old in zip(states, previous, strict=True)]
        arrays = [state for state in states if isinstance(state, np.ndarray)]
        is_finite = all(np.isfinite(array).all() for array in arrays)
        flags = np.array([*differs, not is_finite])
        if self._comm is not None:
            flags = reduce(self._comm, flags, MPI.LOR)

        count = len(self._sources)
        return Changes(
            sources=[self._sources[i] for i in np.flatnonzero(flags[:count])],
            in_settings=bool(flags[count:-1].any()),
            is_finite=not flags[-1],
        )

    def _states(self, settings: Iterable[object]) -> list[object]:
        return [*map(_state_of, self._sources), *settings]


def _state_of(source: Source) -> object:
    """The array of a function or a constant, not copied. Other sources give a count of changes."""
    if isinstance(source, DiscreteFunction):
        return source.dofs
    if isinstance(source, Parameter):
        return source.value
    if isinstance(source, PETSc.Mat):
        return source.stateGet()
    return source.version


def _frozen(state: object) -> object:
    return state.copy() if isinstance(state, np.ndarray) else state


def _are_equal(new: object, old: object) -> bool:
    if isinstance(new, np.ndarray) and isinstance(old, np.ndarray):
        return np.array_equal(new, old)
    return new == old
