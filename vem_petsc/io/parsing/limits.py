"""Limits on the size of files, which a reader checks before it spends the memory or the time.

A small file can describe a huge amount of data, by compression, by ranges, or by including another
file many times. So each reading has a *budget*, which grows with the size of the files on disk.
A reader calls `spend` before it unpacks or generates anything, and gets a `LimitError` if the
budget does not cover that.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from vem_petsc.errors import MeshError

MAX_CELLS = 100_000_000
MAX_CELLS_PER_POINT = 100  # A sound mesh has about two triangles for each point.
MAX_PIXELS = 1_000_000_000
MAX_COMPONENTS = 4096  # The values that an array may have at one point or in one cell.
MAX_DEPTH = 64  # The levels of includes, XML elements, MATLAB's structs, and coordinate systems.

_MIN_FILE_SIZE = 4096  # A smaller file counts as this many bytes, since opening it takes time.
_UNLIMITED = 2**60

_FileId = tuple[int, int]  # A file's device and inode, which are the same under all its names.


class LimitError(MeshError):
    """A file is beyond one of the limits."""


@dataclass(frozen=True)
class Expansion:
    """A limit on unpacked or generated data: `floor` units, plus `ratio` for each byte on disk."""

    unit: str
    floor: int
    ratio: int


BYTES = Expansion("bytes", floor=8_000_000, ratio=100)
"""The limit on a gzipped file, and on files that are included again and again."""

NUMBERS = Expansion("numbers", floor=16_000_000, ratio=50)
"""The limit on arrays that are compressed, sparse, generated or repeated."""


@dataclass
class _Budget:
    """The state of one reading.

    Attributes:
        counted_files: The files that `add_to_budget` has seen.
        read_files: The files that `read_whole` has read at least once.
        size: The bytes that the counted files take on disk.
        spent: The units of each kind that the files have expanded to so far.
    """

    counted_files: set[_FileId] = field(default_factory=set)
    read_files: set[_FileId] = field(default_factory=set)
    size: int = 0
    spent: dict[Expansion, int] = field(default_factory=dict)


_budget: contextvars.ContextVar[_Budget] = contextvars.ContextVar("budget")


@contextlib.contextmanager
def limited() -> Iterator[None]:
    """Count all that is read within the block against one budget. Outside, nothing is counted."""
    token = _budget.set(_Budget())
    try:
        yield
    finally:
        _budget.reset(token)


def _current_budget() -> _Budget:
    """The budget of the enclosing `limited` block. Outside one, changes to the result are lost."""
    return _budget.get(_Budget())


def add_to_budget(path: Path, is_unpacked: bool = False) -> None:
    """Raise the budget by the size of a file, the first time that the file is met.

    A copy that we have unpacked ourselves (`is_unpacked`) adds nothing, now or later.
    """
    status = path.stat()
    if not path.is_file():
        raise MeshError(f"{path} is no regular file.")

    budget = _current_budget()
    file_id = (status.st_dev, status.st_ino)
    if file_id not in budget.counted_files and not is_unpacked:
        budget.size += max(status.st_size, _MIN_FILE_SIZE)
    budget.counted_files.add(file_id)


def read_whole(path: Path) -> bytes:
    """The contents of a file. Reading the same file again counts as expansion."""
    add_to_budget(path)
    status = path.stat()
    file_id = (status.st_dev, status.st_ino)

    read_files = _current_budget().read_files
    if file_id in read_files:
        spend(BYTES, max(status.st_size, _MIN_FILE_SIZE), f"reading {path.name} again")
    read_files.add(file_id)
    return path.read_bytes()


def remaining(expansion: Expansion) -> int:
    """The units that are left in the budget."""
    budget = _budget.get(None)
    if budget is None:
        return _UNLIMITED
    allowed = expansion.floor + expansion.ratio * budget.size
    return allowed - budget.spent.get(expansion, 0)


def spend(expansion: Expansion, count: int, what: str, is_kept: bool = True) -> None:
    """Take `count` units from the budget, or raise a `LimitError` that names `what` they are for.

    With `is_kept` False, the data is temporary: it must fit into the budget, but does not lower it.
    """
    if count > remaining(expansion):
        raise LimitError(
            f"{what} would take the file beyond the limit on expansion, which is "
            f"{expansion.floor:,} {expansion.unit} and {expansion.ratio} more for each of its "
            "bytes; if it holds all that it claims, save it in full and without compression."
        )
    if is_kept:
        spent = _current_budget().spent
        spent[expansion] = spent.get(expansion, 0) + max(int(count), 0)


def check_cells(count: int) -> None:
    """Refuse more cells than one rank can read and repair."""
    if count > MAX_CELLS:
        raise LimitError(
            f"it has {count:,} cells, and the limit is {MAX_CELLS:,}; give mesh.create_mesh "
            "distributed arrays."
        )


def check_depth(depth: int, what: str) -> None:
    """Refuse nesting that is too deep. This also ends a cycle of references."""
    if depth > MAX_DEPTH:
        raise LimitError(f"{what} nest beyond the limit of {MAX_DEPTH} levels.")
