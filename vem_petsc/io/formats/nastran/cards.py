"""The cards of Nastran's bulk data, in small, large and free fields."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.includes import included
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.io.parsing.text import integers, numbers, read_text
from vem_petsc.utilities.arrays import Array, offsets_of, ranges

_INCLUDE = re.compile(rb"""(?im)^[ \t]*include\b[ \t]*(?:'([^']*)'|"([^"]*)"|(\S+))""")
_FIELD = "S32"  # This holds a real number with all its digits.
_LINE_COST = 64  # The fields of a line take as much memory as so many numbers.


@dataclass(frozen=True)
class Cards:
    """Cards with their continuation lines joined.

    Attributes:
        names: The name of each card, in capitals.
        offsets: Card c has the fields offsets[c] to offsets[c + 1], after its name.
        fields: Their text.
    """

    names: Array
    offsets: Array
    fields: Array

    @staticmethod
    def parse(text: bytes) -> "Cards":
        """The cards of bulk data without comments."""
        lines = np.array(re.findall(rb"(?m)^[^\S\n]*+\S.*", text.upper().expandtabs(8)), object)
        spend(NUMBERS, _LINE_COST * len(lines), f"its {len(lines):,} lines of cards")
        num_commas = np.fromiter(map(bytes.count, lines, itertools.repeat(b",")), np.int64)
        # In fixed fields, a comma may still come after the data, in the mark for a continuation.
        is_free = np.char.find(lines.astype("S72"), b",") >= 0
        words = np.array(b",".join(lines[is_free]).replace(b" ", b"").split(b","), _FIELD)
        lengths = num_commas[is_free]
        firsts = offsets_of(lengths + 1)[:-1]
        heads = np.char.strip(lines.astype("S8"))
        heads[is_free] = words[firsts]

        # A line has eight fields of data, or four large ones, and then a mark for its continuation.
        is_large = np.char.find(heads, b"*") >= 0
        sizes = np.where(is_large, 4, 8)
        sizes[is_free] = np.where(lengths > sizes[is_free] + 1, lengths, sizes[is_free])
        starts = offsets_of(sizes)
        fields = np.zeros(starts[-1], _FIELD)
        for rows, kind in (~is_free & ~is_large, "S8"), (~is_free & is_large, "S16"):
            columns = lines[rows].astype("S72").view("S1").reshape(-1, 72)[:, 8:]
            fields[ranges(starts[:-1][rows], sizes[rows])] = columns.copy().view(kind).ravel()
        lengths = np.minimum(lengths, sizes[is_free])
        fields[ranges(starts[:-1][is_free], lengths)] = words[ranges(firsts + 1, lengths)]

        is_first = ~np.isin(heads.astype("S1"), [b"", b"+", b"*"])
        names = np.char.rstrip(heads[is_first], b"* ")
        return Cards(names, np.append(starts[:-1][is_first], starts[-1]), fields)

    def named(self, *names: str) -> Array:
        """The positions of the cards that have one of some names."""
        return np.flatnonzero(np.isin(self.names, [name.encode() for name in names]))

    def reals(self, cards: Array, first: int, count: int, blank: int = 0) -> Array:
        """(cards, count), the numbers from a field on. The field after the name is field 0."""
        places = self.offsets[cards, None] + first + np.arange(count)
        is_there = places < self.offsets[cards + 1, None]
        text = b"\n".join(self.fields[places[is_there]].tolist()).replace(b" ", b"")
        if re.search(rb"[=*]", text):
            raise MeshError("replication with = and * is not supported; write the cards in full.")
        text = re.sub(rb"(?<=[\d.])(?=[+-])", b"E", text)  # 1.5-3 stands for 1.5E-3.
        values = np.full(places.shape, float(blank))
        if is_there.any():
            values[is_there] = numbers(re.sub(rb"(?m)^$", b"%d" % blank, text), None)
        return values

    def labels(self, cards: Array, first: int, count: int, blank: int = 0) -> Array:
        """Like `reals`, for whole numbers."""
        return integers(self.reals(cards, first, count, blank), "labels")


def bulk_data(path: Path, folder: Path) -> bytes:
    """The bulk data of a deck. A file of cards alone needs neither BEGIN BULK nor ENDDATA."""
    text = _text((path,), folder)
    start = re.search(rb"(?im)^[ \t]*BEGIN[ \t]+BULK[ \t]*$", text)
    text = text[start.end() :] if start else text
    end = re.search(rb"(?im)^[ \t]*ENDDATA", text)
    if start and not end:
        raise MeshError("the file is cut off: BEGIN BULK has no ENDDATA.")
    text = text[: end.start()] if end else text
    if part := re.search(rb"(?im)^[ \t]*(BEGIN[ \t]+\w.*)", text):
        raise MeshError(f"{part[1].decode().strip()} is not supported; write the deck in one part.")
    return text


def _text(chain: tuple[Path, ...], folder: Path) -> bytes:
    """The last file of a chain, without its comments and with the files that it includes."""

    def contents(match: re.Match[bytes]) -> bytes:
        name = re.sub(rb"\s*\n\s*", b"", match[1] or match[2] or match[3] or b"")
        return _text(included(chain, folder, name.decode().strip()), folder)

    return _INCLUDE.sub(contents, re.sub(rb"(?m)\$.*|^(?://|#).*", b"", read_text(chain[-1])))
