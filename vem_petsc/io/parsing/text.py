"""Numbers from the text or the bytes of a file, however it was saved."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import numpy.typing as npt
from bs4 import UnicodeDammit

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.limits import read_included
from vem_petsc.utilities.arrays import Array, offsets_of, ranges

_BLANKS = (("\u00a0", " "), ("\u202f", " "), ("\u2212", "-"), ("\ufeff", ""), ("\x1a", ""))
_FORTRAN = bytes.maketrans(b"dD", b"ee")
_CHUNK = 1 << 20  # Bytes that are split into words at a time.


def as_text(data: bytes) -> str:
    """The text of a file, or of a name in a binary file, in Unicode or else in Windows-1252."""
    encodings = [json.detect_encoding(data), "cp1252", "latin-1"]
    return str(UnicodeDammit(data, user_encodings=encodings).unicode_markup) if data else ""


def as_utf8(data: bytes) -> bytes:
    """The text of a file in UTF-8, which the parsers work on."""
    return as_text(data).encode()


def tidy(text: bytes) -> bytes:
    """Text with Unix line ends and plain blanks. Lines keep their numbers."""
    if b"\r" in text:
        text = re.sub(rb"\r+\n|\r", b"\n", text)
    if not text.isascii() or b"\x1a" in text:
        for fancy, simple in _BLANKS:
            text = text.replace(fancy.encode(), simple.encode())
    return text


def read_text(path: Path) -> bytes:
    """The tidy text of a file, in UTF-8."""
    return tidy(as_utf8(read_included(path)))


def plain(text: bytes) -> bytes:
    """Tidy text without comments."""
    text = tidy(text)
    for mark in (b"#", b"%", b"!"):
        if mark in text:
            text = re.sub(mark + rb"[^\n]*", b"", text)
    return text


def numbers(text: bytes, first_line: int | None = 1) -> Array:
    """All the words of plain text as floats. Messages count lines from `first_line`, if given."""
    parts = [np.zeros(0)]
    start = 0
    while start < len(text):
        blank = re.compile(rb"\s").search(text, start + _CHUNK)
        end = blank.end() if blank else len(text)
        try:
            parts.append(np.array(text[start:end].translate(_FORTRAN).split(), float))
        except ValueError:
            words = re.compile(rb"\S+").finditer(text, start, end)
            word = next(word for word in words if not _is_number(word[0]))
            line = None if first_line is None else first_line + text.count(b"\n", 0, word.start())
            place = "" if line is None else f"line {line}: "
            cure = "; use decimal points, and blanks between numbers" if b"," in word[0] else ""
            raise MeshError(f"{place}{as_text(word[0])[:30]!r} is not a number{cure}.") from None
        start = end
    return np.concatenate(parts)


def _is_number(word: bytes) -> bool:
    try:
        float(word.translate(_FORTRAN))
    except ValueError:
        return False
    return True


def integers(values: npt.ArrayLike, what: str) -> Array:
    """Whole numbers of any type as int64. `what` names them in a message."""
    array = np.asarray(values)
    if array.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            is_whole = (np.abs(array) < 2.0**53) & (array == np.floor(array))
        for value in array[~is_whole][:1]:
            raise MeshError(f"{what} must be whole numbers, and {value} is none.")
    return array.astype(np.int64)


def cut_off(what: str, count: int, found: int) -> MeshError:
    """The error for a file that ends too soon."""
    return MeshError(
        f"the file is cut off, or a header claims more than it holds: {count} {what} should "
        f"follow, and there is room for {max(found, 0)}."
    )


@dataclass(frozen=True)
class Table:
    """The numbers of a text, with a row for each line that has any.

    Attributes:
        values: All the numbers.
        offsets: Row r has the values offsets[r] to offsets[r + 1].
        lines: The line of the file that each row is on.
    """

    values: Array
    offsets: Array
    lines: Array

    @staticmethod
    def parse(text: bytes, first_line: int = 1) -> "Table":
        """The table of plain text, which starts on the given line of its file."""
        values = numbers(text, first_line)
        codes = np.frombuffer(b" " + text + b"\n", np.uint8)
        starts = np.flatnonzero((codes[:-1] <= 32) & (codes[1:] > 32))
        sizes = np.diff(np.searchsorted(starts, np.flatnonzero(codes == 10)), prepend=0)
        return Table(values, offsets_of(sizes[sizes > 0]), first_line + np.flatnonzero(sizes))

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def sizes(self) -> Array:
        """The number of values in each row."""
        return np.diff(self.offsets)

    def split(self, count: int, what: str) -> tuple["Table", "Table"]:
        """The first `count` rows, which hold `what`, and the others."""
        if not 0 <= count <= len(self):
            raise cut_off(what, count, len(self))
        return (
            Table(self.values, self.offsets[: count + 1], self.lines[:count]),
            Table(self.values, self.offsets[count:], self.lines[count:]),
        )

    def columns(self, starts: Array | int, counts: Array | int) -> Array:
        """From each row in turn, `counts` values from position `starts` on."""
        counts = np.broadcast_to(counts, len(self))
        ends = starts + counts
        for row in np.flatnonzero((counts < 0) | (ends < counts) | (ends > self.sizes))[:1]:
            raise MeshError(
                f"line {self.lines[row]} is cut off, or a count is wrong: it should have "
                f"{ends[row]} numbers, and has {self.sizes[row]}."
            )
        return self.values[ranges(self.offsets[:-1] + starts, counts)]

    def lists(self) -> tuple[Array, Array]:
        """The offsets and the indices of a list in each row, which starts with its length."""
        sizes = integers(self.columns(0, 1), "the lengths of lists")
        indices = integers(self.columns(1, sizes), "indices")
        return offsets_of(sizes), indices

    def check_empty(self, claim: str) -> None:
        """Refuse rows that are left over after all that the header claims."""
        if len(self):
            raise MeshError(
                f"line {self.lines[0]}: the file holds more than the {claim} that its header "
                "claims; correct the count."
            )


class Stream:
    """Numbers in turn, from bytes or from an array of those that a text held.

    Args:
        source: The bytes or the numbers.
        position: Where to start.
        order: "<" or ">", for bytes.
    """

    def __init__(self, source: bytes | Array, position: int = 0, order: str = "<") -> None:
        self.source = source
        self.position = position
        self.order = order

    def take(self, count: int, kind: str, what: str) -> Array:
        """The next numbers, stored as `kind` (such as "i4"), as int64 or float64."""
        source = self.source
        dtype = np.dtype(self.order + kind)
        count = int(count)
        step = dtype.itemsize if isinstance(source, bytes) else 1
        start = self.position
        room = (len(source) - self.position) // step
        if not 0 <= count <= room:
            raise cut_off(f"numbers for {what}", count, room)
        self.position += count * step
        if isinstance(source, bytes):
            values = np.frombuffer(source, dtype, count, start)
        else:
            values = source[start : self.position]
        return values.astype(float) if dtype.kind == "f" else integers(values, what)

    def one(self, kind: str, what: str) -> int:
        """The next integer."""
        return int(self.take(1, kind, what)[0])


def counted_lists(values: Array, count: int, what: str) -> tuple[Array, Array]:
    """The offsets and the entries of `count` lists, each of which starts with its length."""
    if not 0 <= count <= len(values):
        raise cut_off(what, count, len(values))
    step = int(values[0]) + 1 if count else 1
    if step > 0 and step * count == len(values) and (values[::step] == step - 1).all():
        heads = step * np.arange(count)
    else:
        heads = np.empty(count, np.int64)
        position = 0
        view = values.data
        for row in range(count):
            if position >= len(view) or not 0 <= view[position] < len(view) - position:
                raise cut_off(what, count, row)
            heads[row] = position
            position += 1 + view[position]
        if position < len(view):
            raise MeshError(f"the file holds more than the {count} {what} that its header claims.")
    return offsets_of(values[heads]), values[ranges(heads + 1, values[heads])]
