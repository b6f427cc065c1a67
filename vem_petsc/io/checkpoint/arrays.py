"""Write and read HDF5 datasets whose rows are spread over the ranks in order, with checksums.

Rank 0 does all the writing, and holds one other rank's share at a time. Every rank reads its own
share. So h5py need not be built with MPI.
"""

import contextlib
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.storage import journal, locks
from vem_petsc.io.storage.files import Drafts
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    import h5py

T = TypeVar("T")

Attributes: TypeAlias = dict[str, Any]
"""The attributes of an HDF5 group. A value is a number, or anything that JSON can hold."""

_BLOCK = 2**16  # The checksum takes this many entries at a time, so that they stay in the cache.


@dataclass
class Addition:
    """What one call adds to a checkpoint, by HDF5 path. All ranks list the same paths.

    Attributes:
        attributes: The attributes of each group. Any value but a number is written as JSON.
        arrays: This rank's rows of each dataset.
        removed: Groups that are deleted, if the file has them, before anything is written.
    """

    attributes: dict[str, Attributes] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    removed: list[str] = field(default_factory=list)

    def write(self, comm: MPI.Comm, path: Path, drafts: Drafts | None) -> None:
        """Write the whole addition, or nothing if an error occurs. Collective.

        With `drafts`, a new file replaces the one at `path`.
        """
        with contextlib.ExitStack() as stack:
            file = None
            with collective(comm):
                if comm.rank == 0:
                    file = stack.enter_context(_open_for_adding(path, drafts))
                    self._write_groups(file)

            for name, rows in self.arrays.items():
                _write_array(comm, file, name, np.ascontiguousarray(rows))

            with collective(comm):
                stack.close()  # This commits the addition, which may fail.

    def _write_groups(self, file: "h5py.File") -> None:
        for name in self.removed:
            if name in file:
                del file[name]

        for name, attributes in self.attributes.items():
            stored = file.require_group(name).attrs
            for key, value in attributes.items():
                if isinstance(value, int | float):
                    stored[key] = value + 0  # Adding 0 turns a bool into an integer.
                else:
                    stored[key] = np.bytes_(json.dumps(value))


@contextlib.contextmanager
def _open_for_adding(path: Path, drafts: Drafts | None) -> Iterator["h5py.File"]:
    """Open the file, or a draft that replaces it. Readers wait while the file at `path` changes."""
    if drafts is None:
        with locks.changing(path), journal.adding(path, is_new=False) as file:
            yield file
        return

    with drafts:
        with drafts.draft(path) as draft, journal.adding(draft, is_new=True) as file:
            yield file
        with locks.changing(path):
            drafts.publish()


def _write_array(comm: MPI.Comm, file: "h5py.File | None", name: str, rows: Array) -> None:
    """Write all ranks' rows as one dataset. `file` is None except on rank 0. Collective."""
    row_shape = rows.shape[1:]
    offsets = rank_offsets(comm, len(rows))
    checksum = reduce(comm, _checksum(rows, offsets[comm.rank]))
    with collective(comm):
        if file is not None:
            dataset = file.create_dataset(name, (offsets[-1], *row_shape), rows.dtype)
            dataset.attrs["checksum"] = checksum
    if math.prod(row_shape) == 0:
        return

    counts = np.diff(offsets)
    for source in np.flatnonzero(counts).tolist():
        share = rows if source == 0 else _send_to_root(comm, rows, source, counts[source])
        with collective(comm):
            if file is not None:
                dataset[offsets[source] : offsets[source + 1]] = share


def _send_to_root(comm: MPI.Comm, rows: Array, source: int, count: int) -> Array:
    """On rank 0, the `count` rows of the rank `source`; elsewhere, no rows. Collective."""
    received = np.empty((count if comm.rank == 0 else 0, *rows.shape[1:]), rows.dtype)
    sizes = np.zeros(comm.size, np.int64)
    sizes[source] = received.size
    comm.Gatherv(rows if comm.rank == source else rows[:0], [received, sizes])
    return received


def attributes_of(group: "h5py.Group") -> Attributes:
    """The attributes of a group, with those that were written as JSON decoded."""
    attributes = {}
    for key, stored in group.attrs.items():
        value = np.asarray(stored).tolist()
        attributes[key] = json.loads(value) if isinstance(value, bytes) else value
    return attributes


class Reader:
    """Reads a checkpoint, and checks every array against its checksum. All calls are collective."""

    def __init__(self, comm: MPI.Comm, file: "h5py.File") -> None:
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

    def on_root(self, read: Callable[["h5py.File"], T]) -> T:
        """Call a function with the file on rank 0, and give its result to all ranks."""
        with collective(self.comm), as_damage():
            result = read(self._file) if self.comm.rank == 0 else None
        return self.comm.bcast(result)

    def attributes(self, name: str) -> Attributes:
        """The attributes of a group."""
        with collective(self.comm), as_damage():
            attributes = attributes_of(self._file[name])
        return attributes

    def whole(self, name: str) -> Array:
        """All rows of an array, on every rank."""
        with collective(self.comm), as_damage():
            values = self._file[name][()]
            self._check(name, int(_checksum(values, 0)), len(values))
        return values

    def share(self, name: str, count: int | None = None) -> Array:
        """This rank's `count` rows of an array, which follow the rows of the lower ranks.

        By default, the rows are divided evenly among the ranks.
        """
        comm = self.comm
        with collective(comm), as_damage():
            dataset = self._file[name]
            even_counts = np.diff(np.arange(comm.size + 1) * len(dataset) // comm.size)
        offsets = rank_offsets(comm, even_counts[comm.rank] if count is None else count)

        with collective(comm), as_damage():
            rows = dataset[offsets[comm.rank] : offsets[comm.rank + 1]]
            local_checksum = _checksum(rows, offsets[comm.rank])
        checksum = int(reduce(comm, local_checksum))

        with collective(comm), as_damage():
            self._check(name, checksum, offsets[-1])
        return rows

    def _check(self, name: str, checksum: int, num_rows: int) -> None:
        dataset = self._file[name]
        if len(dataset) != num_rows or int(dataset.attrs["checksum"]) != checksum:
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


def _checksum(rows: Array, first_row: int) -> np.uint64:
    """The part that some rows contribute to Σ (2i + 1) (wᵢ xor (wᵢ >> 32)) modulo 2⁶⁴.

    Here wᵢ is entry i of the whole array, as the 64 bits of a double or of a signed integer. The
    parts add up to the same checksum however the rows are divided among the ranks.
    """
    entries = rows.reshape(-1)
    first_entry = int(first_row) * math.prod(rows.shape[1:])
    dtype = np.float64 if rows.dtype.kind == "f" else np.int64

    total: Array = np.zeros(1, np.uint64)  # An array wraps round without a warning of overflow.
    for start in range(0, len(entries), _BLOCK):
        words: Array = entries[start : start + _BLOCK].astype(dtype).view(np.uint64)
        words ^= words >> np.uint64(32)
        first_weight = 2 * (first_entry + start) + 1
        weights = np.arange(first_weight, first_weight + 2 * len(words), 2, dtype=np.uint64)
        total += words @ weights
    return total[0]
