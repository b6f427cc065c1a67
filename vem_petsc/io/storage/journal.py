"""Atomic additions to HDF5 files: each takes full effect or none, even if the process is killed.

HDF5 appends data to a file, and then rewrites some of the file's old directories. A kill between
two of those writes could lose everything. So the rewrites are held back, and first go to the end of
the file as a write-ahead *journal*. The next reader or writer applies the journal if it is
complete. Otherwise the old contents are intact. docs/reference/checkpoint.md gives the format.

The callers of this module hold the locks.
"""

import contextlib
import io
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import h5py
    from _typeshed import ReadableBuffer, WriteableBuffer

_MARK = b"vem-jrnl"
_ENTRY = struct.Struct("<QQ")  # The position and the length of the bytes that follow.
_FOOTER = struct.Struct("<QQQ8s")  # The file's size, the journal's length and CRC-32, the mark.
_LIBVER = ("v110", "v110")  # In the format of HDF5 1.10, all internal structures have checksums.


class _Change(NamedTuple):
    """Bytes that are to be written over the old contents of a file."""

    position: int
    data: bytes


def library() -> ModuleType:
    """Import h5py, which is optional, and explain a failure."""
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
def reading(path: Path) -> Iterator["h5py.File"]:
    """Open a file for reading, as the last complete addition has left it."""
    with path.open("rb", buffering=0) as raw, library().File(_Journaled(raw), "r") as file:
        yield file


def is_pending(path: Path) -> bool:
    """Whether a killed writer has left a journal that is still to be applied."""
    with path.open("rb", buffering=0) as raw:
        _, changes = _read_journal(raw)
    return bool(changes)


@contextlib.contextmanager
def adding(path: Path, is_new: bool) -> Iterator["h5py.File"]:
    """Open a file for changes, which take effect only if the block ends without an error.

    With `is_new` the file starts empty, so `path` should then be a draft: a temporary file that
    replaces the target once it is complete.
    """
    with path.open("w+b" if is_new else "r+b", buffering=0) as raw:
        journaled = _Journaled(raw)
        journaled.apply_changes()  # A killed writer may have left some.
        try:
            with library().File(journaled, "w" if is_new else "r+", libver=_LIBVER) as file:
                yield file
        except BaseException:
            journaled.roll_back()
            raise
        journaled.commit()


class _Journaled(io.RawIOBase):
    """The file object that HDF5 is given.

    Writes beyond the old end of the file go straight to the disk. Writes over old bytes are held
    back in memory until `apply_changes`, but reads already see them.
    """

    def __init__(self, raw: io.FileIO) -> None:
        self._raw = raw
        self._position = 0
        self._size, self._changes = _read_journal(raw)
        self._old_size = self._size
        self._error: OSError | None = None  # The first write that failed.

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: "WriteableBuffer") -> int:
        start = self._position
        view = memoryview(buffer).cast("B")[: max(self._size - start, 0)]
        end = start + len(view)
        self._get(start, view)

        for position, data in self._changes:
            low = max(position, start)
            high = min(position + len(data), end)
            if low < high:
                view[low - start : high - start] = data[low - position : high - position]

        self._position = end
        return len(view)

    def write(self, buffer: "ReadableBuffer") -> int:
        view = memoryview(buffer).cast("B")
        start = self._position
        over_old_bytes = bytes(view[: max(self._old_size - start, 0)])
        if over_old_bytes:
            self._changes.append(_Change(start, over_old_bytes))

        num_held = len(over_old_bytes)
        try:
            self._put(start + num_held, view[num_held:])
        except OSError as error:
            # HDF5 cannot close a file after a failed write, so `roll_back` raises the error later.
            if self._error is None:
                self._error = error

        self._position += len(view)
        self._size = max(self._size, self._position)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def roll_back(self) -> None:
        """Drop all that was written, and raise the error of a write that failed."""
        self._raw.truncate(self._old_size)
        if self._error is not None:
            raise self._error

    def commit(self) -> None:
        """Make the changes permanent: write the journal to the disk, and then apply it."""
        journal = _encode_journal(self._size, self._changes)
        try:
            os.fsync(self._raw.fileno())  # The appended data must be safe before the journal is.
            if self._error is None:
                end = max(self._size, self._raw.seek(0, os.SEEK_END))
                self._put(end, journal)
                os.fsync(self._raw.fileno())
        except OSError as error:
            self._error = error

        if self._error is not None:
            self.roll_back()
        self.apply_changes()

    def apply_changes(self) -> None:
        """Write the held-back changes over the old bytes, and remove the journal from the file."""
        for position, data in self._changes:
            self._put(position, data)
        if self._changes:
            os.fsync(self._raw.fileno())

        self._raw.truncate(self._size)
        self._old_size = self._size
        self._changes = []

    def _get(self, position: int, view: memoryview) -> None:
        """Fill a buffer from the disk, and with zeros where the file on the disk has ended."""
        self._raw.seek(position)
        num_read = 0
        while num_read < len(view):
            count = self._raw.readinto(view[num_read:])
            if not count:
                break
            num_read += count
        view[num_read:] = bytes(len(view) - num_read)

    def _put(self, position: int, data: bytes | memoryview) -> None:
        """Write all of `data` to the disk, which may take several system calls."""
        rest = memoryview(data)
        self._raw.seek(position)
        while len(rest):
            count = self._raw.write(rest)
            rest = rest[count:]


def _encode_journal(size: int, changes: list[_Change]) -> bytes:
    """Encode changes as a journal. `size` is the file's size without the journal."""
    body = b"".join(_ENTRY.pack(position, len(data)) + data for position, data in changes)
    return body + _FOOTER.pack(size, len(body), zlib.crc32(body), _MARK)


def _read_journal(raw: io.FileIO) -> tuple[int, list[_Change]]:
    """A file's size without its journal, and the changes that a complete journal lists."""
    end = raw.seek(0, os.SEEK_END)
    raw.seek(max(end - _FOOTER.size, 0))
    footer = raw.read().rjust(_FOOTER.size)  # The file may be shorter than a footer.
    size, length, checksum, mark = _FOOTER.unpack(footer)
    if mark != _MARK or size + length + _FOOTER.size > end:
        return end, []

    raw.seek(end - _FOOTER.size - length)
    body = raw.read()[:length]
    if zlib.crc32(body) != checksum:
        return end, []

    changes = []
    offset = 0
    while offset < length:
        position, count = _ENTRY.unpack_from(body, offset)
        offset += _ENTRY.size
        changes.append(_Change(position, body[offset : offset + count]))
        offset += count
    return size, changes
