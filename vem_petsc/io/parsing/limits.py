"""What a reader refuses for its size, before it spends the memory or the time."""

import contextlib
import contextvars
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from vem_petsc.errors import MeshError

MAX_CELLS = 100_000_000
MAX_CELLS_PER_POINT = 100  # A mesh has about two triangles for each point.
MAX_PIXELS = 1_000_000_000
MAX_COMPONENTS = 4096  # Of an array, at one point or in one cell.
MAX_DEPTH = 64  # Of includes, XML elements, MATLAB's structs, and coordinate systems.

_BLOCK = 4096  # A file counts as at least so many bytes, for it takes time to open.


class LimitError(MeshError):
    """A file is beyond one of the limits."""


@dataclass(frozen=True)
class Expansion:
    """How far files may expand: to `floor` units, and `ratio` more for each of their bytes."""

    unit: str
    floor: int
    ratio: int


BYTES = Expansion("bytes", 8_000_000, 100)
"""The limit on a gzipped file, and on files that are included again and again."""

NUMBERS = Expansion("numbers", 16_000_000, 50)
"""The limit on arrays that are compressed, sparse, generated or repeated."""


@dataclass
class _Account:
    """The files that were opened and read whole, their total size, and what they expanded to."""

    files: set[tuple[int, int]] = field(default_factory=set)
    read: set[tuple[int, int]] = field(default_factory=set)
    size: int = 0
    spent: dict[Expansion, int] = field(default_factory=dict)


_account: contextvars.ContextVar[_Account] = contextvars.ContextVar("account")


@contextlib.contextmanager
def limited() -> Iterator[None]:
    """Count all that is read within the block against one limit. Outside, nothing is counted."""
    token = _account.set(_Account())
    try:
        yield
    finally:
        _account.reset(token)


def admit(path: Path, is_unpacked: bool = False) -> None:
    """Raise the limits by the size of a file, once, unless we have unpacked it ourselves."""
    status = path.stat()
    if not path.is_file():
        raise MeshError(f"{path} is no regular file.")
    account = _account.get(_Account())
    key = status.st_dev, status.st_ino
    if key not in account.files and not is_unpacked:
        account.size += max(status.st_size, _BLOCK)
    account.files.add(key)


def read_included(path: Path) -> bytes:
    """The contents of a file that another names, perhaps many times over."""
    admit(path)
    status = path.stat()
    read = _account.get(_Account()).read
    if (status.st_dev, status.st_ino) in read:
        spend(BYTES, max(status.st_size, _BLOCK), f"reading {path.name} again")
    read.add((status.st_dev, status.st_ino))
    return path.read_bytes()


def room(expansion: Expansion) -> int:
    """How much further the files may expand."""
    account = _account.get(None)
    if account is None:
        return 2**60
    return expansion.floor + expansion.ratio * account.size - account.spent.get(expansion, 0)


def spend(expansion: Expansion, count: int, what: str, is_kept: bool = True) -> None:
    """Refuse to unpack too much. Unless it is dropped at once, count it against what follows."""
    if count > room(expansion):
        raise LimitError(
            f"{what} would take the file beyond the limit on expansion, which is "
            f"{expansion.floor:,} {expansion.unit} and {expansion.ratio} more for each of its "
            "bytes; if it holds all that it claims, save it in full and without compression."
        )
    if is_kept:
        spent = _account.get(_Account()).spent
        spent[expansion] = spent.get(expansion, 0) + max(int(count), 0)


def check_cells(count: int) -> None:
    """Refuse more cells than one rank can read and repair."""
    if count > MAX_CELLS:
        raise LimitError(
            f"it has {count:,} cells, and the limit is {MAX_CELLS:,}; give mesh.create_mesh "
            "distributed arrays."
        )


def check_depth(depth: int, what: str) -> None:
    """Refuse things that nest too deeply, or for ever."""
    if depth > MAX_DEPTH:
        raise LimitError(f"{what} nest beyond the limit of {MAX_DEPTH} levels.")
