"""Arrays whose rows are spread over the ranks in order, to and from a file.

Rank 0 writes, and holds one other rank's share at a time. Every rank reads its own.
"""

import contextlib
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.storage import journal, locks
from vem_petsc.io.storage.files import Drafts
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

T = TypeVar("T")

_WORDS = 2**16  # Entries that the checksum takes at a time, so that they stay in the cache.


@dataclass
class Addition:
    """What is to be written, by its path in the file. All ranks list the same paths.

    Attributes:
        facts: The attributes of groups. Any but a number is written as JSON.
        arrays: This rank's rows of each dataset.
        removed: Groups that are deleted, if the file has them, before anything is written.
    """

    facts: dict[str, dict[str, Any]] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    removed: list[str] = field(default_factory=list)

    def write(self, comm: MPI.Comm, path: Path, drafts: Drafts | None) -> None:
        """Add all of it to a file, or none of it. With `drafts` it starts anew. Collective."""
        with contextlib.ExitStack() as stack:
            file: Any = None
            with collective(comm):
                if comm.rank == 0:
                    file = stack.enter_context(_changing(path, drafts))
                    self._write_groups(file)
            for name, rows in self.arrays.items():
                _write_array(comm, file, name, np.ascontiguousarray(rows))
            with collective(comm):
                stack.close()

    def _write_groups(self, file: Any) -> None:
        for name in filter(file.__contains__, self.removed):
            del file[name]
        for name, facts in self.facts.items():
            attributes = file.require_group(name).attrs
            for key, value in facts.items():
                is_number = isinstance(value, int | float)
                attributes[key] = value + 0 if is_number else np.bytes_(json.dumps(value))


@contextlib.contextmanager
def _changing(path: Path, drafts: Drafts | None) -> Iterator[Any]:
    """An `h5py.File` to add to. Readers wait while the file at `path` changes."""
    if drafts is None:
        with locks.changing(path), journal.adding(path, False) as file:
            yield file
        return
    with drafts:
        with drafts.draft(path) as draft, journal.adding(draft, True) as file:
            yield file
        with locks.changing(path):
            drafts.publish()


def facts_of(group: Any) -> dict[str, Any]:
    """The attributes of a group."""
    values = {key: np.asarray(value).tolist() for key, value in group.attrs.items()}
    return {key: json.loads(v) if isinstance(v, bytes) else v for key, v in values.items()}


def _write_array(comm: MPI.Comm, file: Any, name: str, rows: Array) -> None:
    """Write all ranks' rows as one dataset. `file` is None except on rank 0. Collective."""
    offsets = rank_offsets(comm, len(rows))
    checksum = reduce(comm, _checksum(rows, offsets[comm.rank]))
    with collective(comm):
        if file is not None:
            dataset = file.create_dataset(name, (offsets[-1], *rows.shape[1:]), rows.dtype)
            dataset.attrs["checksum"] = checksum
    for source in np.flatnonzero(np.diff(offsets)) if np.prod(rows.shape[1:]) else ():
        share = rows
        if source:
            count = offsets[source + 1] - offsets[source] if comm.rank == 0 else 0
            share = np.empty((count, *rows.shape[1:]), rows.dtype)
            counts = share.size * (np.arange(comm.size) == source)
            comm.Gatherv(rows if comm.rank == source else rows[:0], [share, counts])
        with collective(comm):
            if file is not None:
                dataset[offsets[source] : offsets[source + 1]] = share


class Reader:
    """Gives arrays that match their checksums. All its calls are collective."""

    def __init__(self, comm: MPI.Comm, file: Any) -> None:
        self.comm = comm
        self._file = file

    @staticmethod
    @contextlib.contextmanager
    def of(comm: MPI.Comm, path: Path) -> Iterator["Reader"]:
        """Open a file on every rank, and keep it from changing, for the length of a block."""
        with contextlib.ExitStack() as stack:
            with collective(comm), as_damage():
                if comm.rank == 0:
                    stack.enter_context(locks.reading(path))
            with collective(comm), as_damage():
                file = stack.enter_context(journal.reading(path))
            yield Reader(comm, file)

    def ask_root(self, question: Callable[[Any], T]) -> T:
        """What rank 0 finds in its `h5py.File`."""
        with collective(self.comm), as_damage():
            answer = question(self._file) if self.comm.rank == 0 else None
        return self.comm.bcast(answer)

    def facts(self, name: str) -> dict[str, Any]:
        """The attributes of a group."""
        with collective(self.comm), as_damage():
            facts = facts_of(self._file[name])
        return facts

    def whole(self, name: str) -> Array:
        """All of an array, on every rank."""
        with collective(self.comm), as_damage():
            values = self._file[name][()]
            self._check(name, _checksum(values, 0), len(values))
        return values

    def share(self, name: str, count: int | None = None) -> Array:
        """This rank's rows, which follow the earlier ranks'. By default all get equally many."""
        comm = self.comm
        with collective(comm), as_damage():
            dataset = self._file[name]
            even = np.diff(np.arange(comm.size + 1) * len(dataset) // comm.size)
        offsets = rank_offsets(comm, even[comm.rank] if count is None else count)
        with collective(comm), as_damage():
            rows = dataset[offsets[comm.rank] : offsets[comm.rank + 1]]
            checksum = _checksum(rows, offsets[comm.rank])
        checksum = reduce(comm, checksum)
        with collective(comm), as_damage():
            self._check(name, checksum, offsets[-1])
        return rows

    def _check(self, name: str, checksum: Any, count: int) -> None:
        dataset = self._file[name]
        if len(dataset) != count or int(dataset.attrs["checksum"]) != int(checksum):
            raise MeshError(f"the file is damaged: {name} does not match its checksum.")


@contextlib.contextmanager
def as_damage() -> Iterator[None]:
    """Turn errors into `MeshError`, since a damaged file can raise any kind of exception."""
    try:
        yield
    except (MeshError, ImportError, MemoryError, TimeoutError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise MeshError(f"cannot read the file: {error.strerror}.") from error
        raise MeshError(
            f"the file is damaged, cut off or no checkpoint ({type(error).__name__}: {error})."
        ) from error


def _checksum(rows: Array, first_row: int) -> Array:
    """The share of some rows in Σ (2i + 1) hᵢ modulo 2⁶⁴, where hᵢ mixes the bits of entry i.

    The shares add up to the same checksum however the rows are divided among the ranks.
    """
    entries = rows.reshape(-1)
    total: Array = np.zeros(1, np.uint64)
    first = int(first_row * np.prod(rows.shape[1:]))
    kind = "f8" if rows.dtype.kind == "f" else "i8"
    for start in range(0, len(entries), _WORDS):
        words: Array = entries[start : start + _WORDS].astype(kind).view(np.uint64)
        words ^= words >> np.uint64(32)
        lowest = 2 * (first + start) + 1
        total += words @ np.arange(lowest, lowest + 2 * len(words), 2, dtype=np.uint64)
    return total[0]
