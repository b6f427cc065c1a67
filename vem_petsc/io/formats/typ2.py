"""The .typ2 format of the FVCA benchmarks: sections with a title, a count and the items.

    Vertices
    4
    0.0 1.0         A point.
    cells
    2
    3 1 2 3         A cell: its number of corners, then the corners, counted from 1.

Cells may also come in sections such as "triangles", which leave out the number of corners. Other
sections are skipped. An item may wrap over several lines, as Fortran wraps them.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.io.parsing.stream import Stream, counted_lists
from vem_petsc.io.parsing.text import as_utf8, integers, parse_numbers, plain
from vem_petsc.utilities.arrays import Array, offsets_of

# A title is the words at the start of a line, unless they are a number such as NaN.
_TITLE = re.compile(rb"\n[ \t]*(?!(?i:nan|inf))([A-Za-z][A-Za-z \t]*)")
_POLYGON_TITLES = ("cells", "control volumes")
_NUM_CORNERS = {"triangles": 3, "quadrangles": 4, "pentagons": 5, "hexagons": 6}


class _Section(NamedTuple):
    """A title in lower case, the line that it is on, and the numbers after its count."""

    title: str
    line: int
    num_items: int
    values: Array


def read(path: Path) -> FileMesh:
    """The mesh in a .typ2 file."""
    points = None
    sizes = []
    nodes = []
    for section in _sections(plain(as_utf8(path.read_bytes()))):
        if section.title == "vertices":
            points = _items(section, 2, "f8").reshape(-1, 2)
        elif section.title in _NUM_CORNERS:
            num_corners = _NUM_CORNERS[section.title]
            nodes.append(_items(section, num_corners, "i8"))
            sizes.append(np.full(section.num_items, num_corners))
        else:
            lists = integers(section.values, "indices")
            offsets, corners = counted_lists(lists, section.num_items, "cells")
            nodes.append(corners)
            sizes.append(np.diff(offsets))

    if points is None or not nodes:
        missing = "Vertices" if points is None else "cells"
        raise MeshError(f"there is no section {missing!r}; the file is cut off, or no .typ2 file.")
    offsets = offsets_of(np.concatenate(sizes))
    return FileMesh.polygons(points, offsets, np.concatenate(nodes), base=1)


def _sections(text: bytes) -> Iterator[_Section]:
    """The sections that hold points or cells."""
    preamble, *parts = _TITLE.split(b"\n" + text)
    last_line = preamble.count(b"\n")
    for words, body in zip(parts[::2], parts[1::2], strict=True):
        title = " ".join(words.decode().lower().split())
        first_line = last_line + 1
        last_line = first_line + body.count(b"\n")
        if title in ("vertices", *_POLYGON_TITLES, *_NUM_CORNERS):
            values = parse_numbers(body.lstrip(b":"), first_line)
            count = Stream(values).take_int("i8", f"the count of {title}")
            yield _Section(title, first_line, count, values[1:])


def _items(section: _Section, width: int, type_code: str) -> Array:
    """All the numbers of a section, which must have `width` numbers for each item."""
    count = section.num_items
    values = Stream(section.values).take(width * count, type_code, section.title)
    if len(values) < len(section.values):
        raise MeshError(
            f"line {section.line}: more {section.title} follow than the {count} claimed."
        )
    return values
