"""The numbers of a text line by line, for formats that have one record on each line."""

from dataclasses import dataclass

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.text import cut_off, integers, parse_numbers
from vem_petsc.utilities.arrays import Array, offsets_of, ranges

_SPACE = ord(" ")  # All other blanks have lower codes.
_NEWLINE = ord("\n")


@dataclass(frozen=True)
class Table:
    """The numbers of a text, with a row for each line that is not blank.

    Attributes:
        values: All the numbers, end to end.
        offsets: (rows + 1,). Row r has the numbers `values[offsets[r]:offsets[r + 1]]`.
        lines: (rows,), the line of the file that each row is on.
    """

    values: Array
    offsets: Array
    lines: Array

    @staticmethod
    def parse(text: bytes, first_line: int = 1) -> "Table":
        """Parse text without comments, which starts on the line `first_line` of its file."""
        values = parse_numbers(text, first_line)

        codes = np.frombuffer(b" " + text + b"\n", np.uint8)
        word_starts = np.flatnonzero((codes[:-1] <= _SPACE) & (codes[1:] > _SPACE))
        line_ends = np.flatnonzero(codes == _NEWLINE)
        words_per_line = np.diff(np.searchsorted(word_starts, line_ends), prepend=0)

        filled_lines = np.flatnonzero(words_per_line)
        return Table(values, offsets_of(words_per_line[filled_lines]), first_line + filled_lines)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def sizes(self) -> Array:
        """The number of values in each row."""
        return np.diff(self.offsets)

    def split(self, count: int, what: str) -> tuple["Table", "Table"]:
        """The first `count` rows and the rest. An error calls the expected rows `what`."""
        if not 0 <= count <= len(self):
            raise cut_off(what, count, len(self))
        head = Table(self.values, self.offsets[: count + 1], self.lines[:count])
        rest = Table(self.values, self.offsets[count:], self.lines[count:])
        return head, rest

    def columns(self, starts: Array | int, counts: Array | int) -> Array:
        """`row[start:start + count]` of all rows, end to end.

        Each argument is one number for all rows, or an array with a number for each row.
        """
        counts = np.broadcast_to(counts, len(self))
        ends = starts + counts
        is_outside = (counts < 0) | (ends < counts) | (ends > self.sizes)
        if is_outside.any():
            row = is_outside.argmax()
            raise MeshError(
                f"line {self.lines[row]} is cut off, or a count is wrong: it should have "
                f"{ends[row]} numbers, and has {self.sizes[row]}."
            )
        return self.values[ranges(self.offsets[:-1] + starts, counts)]

    def counted_lists(self) -> tuple[Array, Array]:
        """The offsets and the entries of lists, if each row has a length and then a list."""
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
