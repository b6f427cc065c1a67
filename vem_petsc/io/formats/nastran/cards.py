"""The cards of Nastran's bulk data, and their fields.

A line starts with a *head*, which is the name of a card. It then has its fields of data in one of
three forms, and may end with a mark for its continuation:

    small fields    A head of 8 characters, and 8 fields of 8 characters.
    large fields    A head with a star, and 4 fields of 16 characters.
    free fields     The same fields as in either form, but separated by commas.

A line whose head is blank, or starts with + or *, continues the card before it.
"""

import itertools
import re
from dataclasses import dataclass

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.includes import DeckFile
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.io.parsing.text import integers, parse_numbers, read_text
from vem_petsc.utilities.arrays import Array, offsets_of, ranges

_COMMENT = re.compile(rb"(?m)\$.*|^(?://|#).*")
# The name of an included file is in single quotes, in double quotes, or bare.
_INCLUDE = re.compile(rb"""(?im)^[ \t]*include\b[ \t]*(?:'([^']*)'|"([^"]*)"|(\S+))""")
_NONBLANK_LINE = re.compile(rb"(?m)^[^\S\n]*+\S.*")
_BEFORE_EXPONENT_SIGN = re.compile(rb"(?<=[\d.])(?=[+-])")  # Nastran may write 1.5E-3 as 1.5-3.

_HEAD_WIDTH = 8
_DATA_END = 72  # The column at which the data of fixed fields ends.
_FIELD_TYPE = "S32"  # This holds a free field with all the digits of a real number.
_LINE_COST = 64  # The fields of a line take the memory of about this many numbers.


@dataclass(frozen=True)
class Cards:
    """Cards with their continuation lines joined. The field after a card's name is its field 0.

    Attributes:
        names: (cards,), in upper case.
        offsets: (cards + 1,). Card c has `fields[offsets[c]:offsets[c + 1]]`.
        fields: The text of all fields.
    """

    names: Array
    offsets: Array
    fields: Array

    @staticmethod
    def parse(text: bytes) -> "Cards":
        """The cards in bulk data without comments."""
        lines = np.array(_NONBLANK_LINE.findall(text.upper().expandtabs(8)), object)
        spend(NUMBERS, _LINE_COST * len(lines), f"its {len(lines):,} lines of cards")
        heads, line_offsets, fields = _split_lines(lines)

        starts_card = ~np.isin(heads.astype("S1"), [b"", b"+", b"*"])
        names = np.char.rstrip(heads[starts_card], b"* ")
        offsets = np.append(line_offsets[:-1][starts_card], line_offsets[-1])
        return Cards(names, offsets, fields)

    def named(self, *names: str) -> Array:
        """The positions of the cards whose name is among `names`."""
        return np.flatnonzero(np.isin(self.names, [name.encode() for name in names]))

    def real_fields(self, cards: Array, first: int, count: int, default: int = 0) -> Array:
        """The numbers (cards, count) from field `first` on, with `default` for blank fields."""
        indices = self.offsets[cards, None] + first + np.arange(count)
        is_present = indices < self.offsets[cards + 1, None]

        # The fields are parsed all at once, as a text with one of them on each line.
        text = b"\n".join(self.fields[indices[is_present]].tolist()).replace(b" ", b"")
        if re.search(rb"[=*]", text):
            raise MeshError("replication with = and * is not supported; write the cards in full.")
        text = _BEFORE_EXPONENT_SIGN.sub(b"E", text)
        text = re.sub(rb"(?m)^$", b"%d" % default, text)

        values = np.full(indices.shape, float(default))
        if is_present.any():
            values[is_present] = parse_numbers(text, first_line=None)
        return values

    def integer_fields(self, cards: Array, first: int, count: int, default: int = 0) -> Array:
        """Like `real_fields`, for whole numbers."""
        return integers(self.real_fields(cards, first, count, default), "labels")

    def integer_field(self, cards: Array, field: int, default: int = 0) -> Array:
        """The whole number (cards,) in one field of each card."""
        return self.integer_fields(cards, field, 1, default)[:, 0]


def _split_lines(lines: Array) -> tuple[Array, Array, Array]:
    """The head of each line, the offsets of each line's fields, and the fields of all lines."""
    # A line of fixed fields may have a comma too, but only in its continuation mark.
    is_free = np.char.find(lines.astype(f"S{_DATA_END}"), b",") >= 0

    # Split all free lines at once. Each has a head, and one more word for each of its commas.
    free_lines = lines[is_free]
    words = np.array(b",".join(free_lines).replace(b" ", b"").split(b","), _FIELD_TYPE)
    num_commas = np.fromiter(map(bytes.count, free_lines, itertools.repeat(b",")), np.int64)
    head_words = offsets_of(num_commas + 1)[:-1]

    heads = np.char.strip(lines.astype(f"S{_HEAD_WIDTH}"))
    heads[is_free] = words[head_words]
    is_large = np.char.find(heads, b"*") >= 0

    # In a free line, one word beyond the usual fields is a continuation mark. If there are more
    # words than that, they are all data.
    num_fields = np.where(is_large, 4, 8)
    is_overlong = num_commas > num_fields[is_free] + 1
    num_fields[is_free] = np.where(is_overlong, num_commas, num_fields[is_free])
    offsets = offsets_of(num_fields)
    starts = offsets[:-1]

    fields = np.zeros(offsets[-1], _FIELD_TYPE)
    for width, has_width in [(8, ~is_free & ~is_large), (16, ~is_free & is_large)]:
        targets = ranges(starts[has_width], num_fields[has_width])
        fields[targets] = _fixed_fields(lines[has_width], width)
    num_words = np.minimum(num_commas, num_fields[is_free])
    fields[ranges(starts[is_free], num_words)] = words[ranges(head_words + 1, num_words)]
    return heads, offsets, fields


def _fixed_fields(lines: Array, width: int) -> Array:
    """The data of some lines, cut into fields of `width` characters, end to end."""
    characters = lines.astype(f"S{_DATA_END}").view("S1").reshape(-1, _DATA_END)
    return characters[:, _HEAD_WIDTH:].copy().view(f"S{width}").ravel()


def bulk_data(file: DeckFile) -> bytes:
    """The bulk data of a deck. A file of cards alone needs neither BEGIN BULK nor ENDDATA."""
    text = _expanded_text(file)
    start = re.search(rb"(?im)^[ \t]*BEGIN[ \t]+BULK[ \t]*$", text)
    if start:
        text = text[start.end() :]

    end = re.search(rb"(?im)^[ \t]*ENDDATA", text)
    if end:
        text = text[: end.start()]
    elif start:
        raise MeshError("the file is cut off: BEGIN BULK has no ENDDATA.")

    further_part = re.search(rb"(?im)^[ \t]*(BEGIN[ \t]+\w.*)", text)
    if further_part:
        statement = further_part[1].decode().strip()
        raise MeshError(f"{statement} is not supported; write the deck in one part.")
    return text


def _expanded_text(file: DeckFile) -> bytes:
    """The text of a file without comments, and with each INCLUDE replaced by what it includes."""

    def included_text(match: re.Match[bytes]) -> bytes:
        name = b"".join(match.groups(default=b""))
        name = re.sub(rb"\s*\n\s*", b"", name)  # A name in quotes may run over several lines.
        return _expanded_text(file.include(name.decode().strip()))

    text = _COMMENT.sub(b"", read_text(file.path))
    return _INCLUDE.sub(included_text, text)
