"""HDF5 files that gain each addition whole or not at all, even if the process is killed.

HDF5 adds data at the end of a file, and then rewrites some of its old directories. A kill between
two of those writes could lose everything. So the rewrites are held back, and first go to the end of
the file as a *journal*. Whoever finds a whole journal there finishes its work, and without one the
old contents are untouched. The caller holds the locks.
"""

import contextlib
import io
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_MARK = b"vem-jrnl"
_ENTRY = struct.Struct("<QQ")  # The place and the length of the bytes that follow.
_FOOTER = struct.Struct("<QQQ8s")  # The file's size, the journal's length and CRC-32, the mark.
_LAYOUT = "v110", "v110"  # In HDF5 1.10's file format, all its own structures have checksums.


def library() -> Any:
    """The module h5py."""
    try:
        import h5py
    except ImportError:
        raise ImportError("this file needs h5py; install it.") from None
    except ValueError as error:
        raise ImportError(
            f"h5py clashes with another library's HDF5 ({error}); import h5py before dolfinx."
        ) from None
    return h5py


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Any]:
    """An `h5py.File` for reading, as the last complete addition has left it."""
    with path.open("rb", buffering=0) as raw, library().File(_Journaled(raw), "r") as file:
        yield file


def is_pending(path: Path) -> bool:
    """Whether a killed writer has left a journal that is still to be carried out."""
    with path.open("rb", buffering=0) as raw:
        return bool(_journal_of(raw)[1])


@contextlib.contextmanager
def adding(path: Path, is_new: bool) -> Iterator[Any]:
    """An `h5py.File` whose changes take effect only if the block ends without an error.

    With `is_new` it starts empty, so `path` should then be a draft.
    """
    with path.open("w+b" if is_new else "r+b", buffering=0) as raw:
        held = _Journaled(raw)
        held.settle()
        try:
            with library().File(held, "w" if is_new else "r+", libver=_LAYOUT) as file:
                yield file
        except BaseException:
            held.roll_back()
            raise
        held.commit()


class _Journaled(io.RawIOBase):
    """A file as HDF5 sees it, whose old bytes change only in `settle`."""

    def __init__(self, raw: io.FileIO) -> None:
        self._raw = raw
        self._position = 0
        self._size, self._changes = _journal_of(raw)
        self._old = self._size
        self._error: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start = self._position
        view = memoryview(buffer).cast("B")[: max(self._size - start, 0)]
        self._raw.seek(start)
        done = 0
        while done < len(view) and (count := self._raw.readinto(view[done:])):
            done += count
        view[done:] = bytes(len(view) - done)
        for place, data in self._changes:
            low = max(place, start)
            high = min(place + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - place : high - place]
        self._position += len(view)
        return len(view)

    def write(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start = self._position
        if held := bytes(view[: max(self._old - start, 0)]):
            self._changes.append((start, held))
        try:
            self._put(start + len(held), view[len(held) :])
        except OSError as error:  # HDF5 cannot close a file after a failed write.
            self._error = self._error or error
        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def roll_back(self) -> None:
        """Drop all that was written, and raise the error of a write that failed."""
        self._raw.truncate(self._old)
        if self._error is not None:
            raise self._error

    def commit(self) -> None:
        """Make the changes permanent: write the journal to disk, and then carry it out."""
        body = b"".join(_ENTRY.pack(place, len(data)) + data for place, data in self._changes)
        footer = _FOOTER.pack(self._size, len(body), zlib.crc32(body), _MARK)
        try:
            os.fsync(self._raw.fileno())
            if self._error is None:
                self._put(max(self._size, self._raw.seek(0, os.SEEK_END)), body + footer)
                os.fsync(self._raw.fileno())
        except OSError as error:
            self._error = error
        if self._error is not None:
            self.roll_back()
        self.settle()

    def settle(self) -> None:
        """Write the held-back changes over the old bytes, and remove the journal from the file."""
        for place, data in self._changes:
            self._put(place, data)
        if self._changes:
            os.fsync(self._raw.fileno())
        self._raw.truncate(self._size)
        self._old = self._size
        self._changes = []

    def _put(self, place: int, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        self._raw.seek(place)
        while len(rest):
            rest = rest[self._raw.write(rest) :]


def _journal_of(raw: io.FileIO) -> tuple[int, list[tuple[int, bytes]]]:
    """A file's size without its journal, and the changes that the journal lists."""
    end = raw.seek(0, os.SEEK_END)
    raw.seek(max(end - _FOOTER.size, 0))
    size, length, checksum, mark = _FOOTER.unpack(raw.read().rjust(_FOOTER.size))
    if mark != _MARK or size + length + _FOOTER.size > end:
        return end, []
    raw.seek(end - _FOOTER.size - length)
    body = raw.read()[:length]
    changes = []
    position = 0
    if zlib.crc32(body) != checksum:
        return end, []
    while position < length:
        place, count = _ENTRY.unpack_from(body, position)
        position += _ENTRY.size + count
        changes.append((place, body[position - count : position]))
    return size, changes
