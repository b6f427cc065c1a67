"""The lines of keywords and the arrays of VTK's legacy format.

Keywords are always text. The array after them is text too, or big-endian bytes in a binary file. An
array may be followed by a block of METADATA, which is skipped.
"""

import re
from urllib.parse import unquote

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.stream import Stream
from vem_petsc.io.parsing.text import as_text, cut_off, integers, parse_numbers, plain, tidy
from vem_petsc.utilities.arrays import Array

# NumPy's code for each of VTK's types of number.
_TYPE_CODES = {
    **{"char": "i1", "signed_char": "i1", "short": "i2", "int": "i4", "long": "i8"},
    **{"unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{"float": "f4", "double": "f8", "vtkidtype": "i4", "bit": "u1"},
    **{f"vtktypeint{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}
_STRING_TYPES = ("string", "utf8_string", "variant")

# The line before an array of a FIELD: a name, two counts and a type. The patterns below must know
# this line, since its name may look like a number or like a comment.
_ANY_TYPE = "|".join([*_TYPE_CODES, *_STRING_TYPES]).encode()
_FIELD_LINE = rb"\S++[ \t]++\d++[ \t]++\d++[ \t]++(?i:%b)\s" % _ANY_TYPE
# Blanks and comments. Before Python 3.11.5, `(...)*+` may stop at the wrong place, so the pattern
# has the equivalent `(?>(...)*)`.
_FILLER = rb"\s*+(?>(?:(?!%b)[#%%!].*\s*+)*)" % _FIELD_LINE
_NEXT_LINE = re.compile(_FILLER + rb"(?P<text>.*)\n?")
# The line that ends an array in text. It starts with a word that is not a number such as NaN.
_KEYWORD_LINE = re.compile(rb"\n[ \t]*+(?:(?!(?i:nan|inf|infinity)\b)[A-Za-z_]|%b)" % _FIELD_LINE)
# METADATA ends at a blank line. But its COMPONENT_NAMES have one line for each of the array's %d
# components, and those lines may be blank too.
_METADATA = rb"\s*METADATA *\n(?:COMPONENT_NAMES *\n(?:.*\n){%d})?(?>(?:[ \t]*\S.*\n)*)"


class Scanner:
    """A cursor in a file's bytes, from which lines of keywords and arrays are taken in turn."""

    def __init__(self, data: bytes, position: int, is_binary: bool) -> None:
        if not is_binary:  # `tidy` may shorten the header, so the position is recomputed.
            header = tidy(data[:position])
            data = header + tidy(data[position:])
            position = len(header)
        self.is_binary = is_binary
        self._data = data
        self._position = position
        self._line = 1
        self._counted_up_to = 0

    @property
    def line(self) -> int:
        """The number of the line that was read last."""
        last_byte = self._position - 1
        self._line += self._data.count(b"\n", self._counted_up_to, last_byte)
        self._counted_up_to = last_byte
        return self._line

    def is_at(self, *keywords: str) -> bool:
        """Whether the next line starts with one of the keywords."""
        pattern = _FILLER + rb"(?i:%b)\s" % "|".join(keywords).encode()
        return re.compile(pattern).match(self._data, self._position) is not None

    def skip_to(self, *keywords: str) -> None:
        """Move to the next of the keywords, or to the end of the file."""
        pattern = rb"(?:%b) " % "|".join(keywords).encode()
        match = re.compile(pattern).search(self._data, self._position)
        self._position = match.start() if match else len(self._data)

    def take_words(self, name_at: int = 1) -> list[str]:
        """The words of the next line of keywords, or none at the end of the file.

        The word at the position `name_at` may be a name. A name may contain any character, so a
        comment can only start after it. VTK writes a space in a name as `%20`.
        """
        match = _NEXT_LINE.match(self._data, self._position)
        assert match is not None  # The pattern also matches nothing.
        self._position = match.end()

        words = match["text"].split()
        up_to_name = words[: name_at + 1]
        after_name = plain(b" ".join(words[name_at + 1 :])).split()
        return [unquote(as_text(word)) for word in (*up_to_name, *after_name)]

    def take_array(self, num_rows: int, type_name: str, what: str, width: int = 1) -> Array:
        """The next rows of `width` numbers, end to end. Strings are skipped, and give no values."""
        type_name = type_name.lower()
        count = num_rows * width
        values: Array
        if type_name in _STRING_TYPES:
            has_lengths = self.is_binary and type_name != "variant"
            self._skip_strings(count, has_lengths, what)
            values = np.zeros(0)
        elif type_name not in _TYPE_CODES:
            raise MeshError(f"line {self.line}: the type {type_name!r} is not supported.")
        elif self.is_binary:
            values = self._take_binary(count, type_name, what)
        else:
            values = self._take_text(count, what)

        metadata = re.compile(_METADATA % width).match(self._data, self._position)
        if metadata:
            self._position = metadata.end()
        return values

    def take_indices(self, count: int, type_name: str, what: str) -> Array:
        """The next array, which must hold whole numbers."""
        return integers(self.take_array(count, type_name, what), what)

    def _take_binary(self, count: int, type_name: str, what: str) -> Array:
        stream = Stream(self._data, self._position, byte_order=">")
        if type_name == "bit":
            packed = stream.take((count + 7) // 8, "u1", what)
            values = np.unpackbits(packed.astype(np.uint8))[:count]
        else:
            values = stream.take(count, _TYPE_CODES[type_name], what)
        self._position = stream.position
        return values

    def _take_text(self, count: int, what: str) -> Array:
        keyword_line = self.line
        next_keyword = _KEYWORD_LINE.search(self._data, self._position - 1)
        end = next_keyword.start() + 1 if next_keyword else len(self._data)

        text = plain(self._data[self._position : end])
        text = text.replace(b"(ind)", b"")  # Windows prints NaN as -nan(ind).
        numbers = parse_numbers(text, keyword_line + 1)
        values = Stream(numbers).take(count, "f8", what)
        if len(numbers) > count:
            raise MeshError(f"line {keyword_line}: more numbers follow than the {count} claimed.")
        self._position = end
        return values

    def _skip_strings(self, count: int, has_lengths: bool, what: str) -> None:
        """Skip strings. Each has a length prefix if `has_lengths`, and is otherwise one line."""
        data = self._data
        for num_skipped in range(count):
            start = self._position
            if start >= len(data):
                raise cut_off(f"strings for {what}", count, num_skipped)
            if has_lengths:
                # The first two bits say whether the length itself takes 8, 4, 2 or 1 bytes.
                prefix_size = 8 >> (data[start] >> 6)
                prefix = int.from_bytes(data[start : start + prefix_size])
                length = prefix % 2 ** (8 * prefix_size - 2)
                self._position = start + prefix_size + length
            else:
                line_end = data.find(b"\n", start)
                self._position = len(data) if line_end < 0 else line_end + 1
