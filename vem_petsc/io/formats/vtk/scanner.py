"""The lines and the arrays of VTK's legacy format, as text or as big-endian bytes."""

import re
from urllib.parse import unquote

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.text import (
    Stream,
    as_text,
    cut_off,
    integers,
    numbers,
    plain,
    tidy,
)
from vem_petsc.utilities.arrays import Array

_TYPES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"float": "f4", "double": "f8", "vtkidtype": "i4", "bit": "u1"},
    **{f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)},
}
_TEXT_TYPES = ("string", "utf8_string", "variant")
# An array of a FIELD starts with its name, which may look like a number or a comment.
_ARRAY = rb"\S++[ \t]++\d++[ \t]++\d++[ \t]++(?i:%b)\s" % "|".join([*_TYPES, *_TEXT_TYPES]).encode()
# Before Python 3.11.5, `(...)*+` may stop at the wrong place, but `(?>(...)*)` does not.
_BLANK = rb"\s*+(?>(?:(?!%b)[#%%!].*\s*+)*)" % _ARRAY
_LINE = re.compile(_BLANK + rb"(.*)\n?")
_KEYWORD = re.compile(rb"\n[ \t]*+(?:(?!(?i:nan|inf|infinity)\b)[A-Za-z_]|%b)" % _ARRAY)
# It has a line for the name of each component, blank or not, and ends at the next blank line.
_METADATA = rb"\s*METADATA *\n(?:COMPONENT_NAMES *\n(?:.*\n){%d})?(?>(?:[ \t]*\S.*\n)*)"


class Scanner:
    """A place in a file, from which lines of keywords and their arrays are read in turn."""

    def __init__(self, data: bytes, position: int, is_binary: bool) -> None:
        if not is_binary:
            head = tidy(data[:position])
            data = head + tidy(data[position:])
            position = len(head)
        self._data = data
        self._position = position
        self.is_binary = is_binary
        self._line = 1
        self._counted = 0

    @property
    def line(self) -> int:
        """The number of the line that was read last."""
        self._line += self._data.count(b"\n", self._counted, self._position - 1)
        self._counted = self._position - 1
        return self._line

    def words(self, name_at: int = 1) -> list[str]:
        """The next line of keywords, or nothing at the end of the file.

        The word at `name_at` may be a name, in which `%20` is a space and nothing is a comment.
        """
        match = _LINE.match(self._data, self._position)
        assert match is not None
        self._position = match.end()
        words = match[1].split()
        rest = plain(b" ".join(words[name_at + 1 :])).split()
        return [unquote(as_text(word)) for word in (*words[: name_at + 1], *rest)]

    def starts_with(self, *keywords: str) -> bool:
        """Whether the next line starts with one of the keywords."""
        pattern = _BLANK + rb"(?i:%b)\s" % "|".join(keywords).encode()
        return re.compile(pattern).match(self._data, self._position) is not None

    def take(self, count: int, kind: str, what: str, width: int = 1) -> Array:
        """The `count` rows of numbers after a line of keywords, end to end; of strings, nothing."""
        kind = kind.lower()
        count = count * width
        values: Array = np.zeros(0)
        if kind in _TEXT_TYPES:
            self._skip_strings(count, self.is_binary and kind != "variant", what)
        elif kind not in _TYPES:
            raise MeshError(f"line {self.line}: the type {kind!r} is not supported.")
        elif self.is_binary:
            stream = Stream(self._data, self._position, ">")
            values = stream.take(-(-count // 8) if kind == "bit" else count, _TYPES[kind], what)
            values = np.unpackbits(values.astype(np.uint8))[:count] if kind == "bit" else values
            self._position = stream.position
        else:
            line = self.line
            keyword = _KEYWORD.search(self._data, self._position - 1)
            end = keyword.start() + 1 if keyword else len(self._data)
            text = plain(self._data[self._position : end]).replace(b"(ind)", b"")  # Windows' NaN.
            stream = Stream(numbers(text, line + 1))
            values = stream.take(count, "f8", what)
            self._position = end
            if stream.position < len(stream.source):
                raise MeshError(f"line {line}: more numbers follow than the {count} claimed.")
        if match := re.compile(_METADATA % width).match(self._data, self._position):
            self._position = match.end()
        return values

    def _skip_strings(self, count: int, has_lengths: bool, what: str) -> None:
        """Skip strings, each of which is a line or else follows its length.

        The first two bits of a length say how many bytes the length itself takes.
        """
        data = self._data
        for found in range(count):
            if (start := self._position) >= len(data):
                raise cut_off(f"strings for {what}", count, found)
            if has_lengths:
                size = 8 >> (data[start] >> 6)
                length = int.from_bytes(data[start : start + size]) % 2 ** (8 * size - 2)
                self._position += size + length
            else:
                self._position = data.find(b"\n", start) + 1 or len(data)

    def indices(self, count: int, kind: str, what: str) -> Array:
        """The whole numbers after a line of keywords."""
        return integers(self.take(count, kind, what), what)

    def skip_to(self, *keywords: str) -> None:
        """Go on to the next of the keywords, or to the end of the file."""
        known = re.compile(rb"(?:%b) " % "|".join(keywords).encode())
        match = known.search(self._data, self._position)
        self._position = match.start() if match else len(self._data)
