"""SU2: sections that start with `KEY= value`, and have a line for each point or element.

    NDIME= 2
    NELEM= 2
    5 0 1 2             An element: VTK's number for its type, then its nodes, counted from 0.
    NPOIN= 4
    0.0 1.0             A point.
    MARKER_TAG= inlet   A marker, which is a named part of the boundary.
    MARKER_ELEMS= 1
    3 0 1               An element of the marker.

A line may end with the number of its point or element, which is skipped.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, Group
from vem_petsc.io.formats.vtk import cell_types
from vem_petsc.io.formats.vtk.cells import from_vtk
from vem_petsc.io.parsing.table import Table
from vem_petsc.io.parsing.text import integers, parse_numbers, read_text
from vem_petsc.utilities.arrays import Array, offsets_of

_KEY_AND_VALUE = re.compile(rb"(?m)^[ \t]*(\w+)[ \t]*=(.*)")
_NUM_NODES = {
    cell_types.VERTEX: 1,
    cell_types.LINE: 2,
    cell_types.QUADRATIC_EDGE: 3,
    cell_types.TRIANGLE: 3,
    cell_types.QUADRATIC_TRIANGLE: 6,
    cell_types.QUADRILATERAL: 4,
    cell_types.QUADRATIC_QUAD: 8,
    cell_types.BIQUADRATIC_QUAD: 9,
    **{10: 4, 12: 8, 13: 6, 14: 5, 24: 10},  # Solids, which `from_vtk` refuses as a volume mesh.
}


class _Section(NamedTuple):
    """A line `key= value`, its number in the file, and the text up to the next such line."""

    key: str
    value: bytes
    line: int
    body: bytes


class _Block(NamedTuple):
    """The elements of one section. `nodes` has their nodes end to end; the rest is per element."""

    types: Array
    sizes: Array
    nodes: Array
    tags: Array


def read(path: Path) -> FileMesh:
    """The mesh in a .su2 file.

    If a marker's name is a number, that number is its tag. Otherwise its tag is the first free
    number after the tag of the previous marker.
    """
    sections = list(_sections(path))
    taken_tags = {int(section.value) for section in sections if _is_numbered_marker(section)}

    dim = 0
    points = None
    blocks = []
    marker_tag = 0
    marker_names = {}
    for section in sections:
        match section.key:
            case "NZONE" if _count(section) > 1:
                raise MeshError("several zones (NZONE) are not supported; save one to a file.")
            case "NDIME":
                dim = _count(section)
            case "NPOIN":
                rows = _rows(section)
                points = rows.columns(0, dim).reshape(len(rows), dim)
            case "NELEM":
                blocks.append(_block(_rows(section), tag=0))
            case "MARKER_TAG" if _is_numbered_marker(section):
                marker_tag = int(section.value)
                marker_names[marker_tag] = ""
            case "MARKER_TAG":
                marker_tag += 1
                while marker_tag in taken_tags:
                    marker_tag += 1
                taken_tags.add(marker_tag)
                marker_names[marker_tag] = section.value.decode().strip()
            case "MARKER_ELEMS":
                blocks.append(_block(_rows(section), marker_tag))
    if points is None or not blocks:
        raise MeshError("it lacks NPOIN or NELEM, so this is no SU2 file, or it is cut off.")

    types = np.concatenate([block.types for block in blocks])
    offsets = offsets_of(np.concatenate([block.sizes for block in blocks]))
    nodes = np.concatenate([block.nodes for block in blocks])
    tags = np.concatenate([block.tags for block in blocks])
    mesh = from_vtk(points, offsets, nodes, types, cell_data={"su2:tag": tags}, point_data={})

    groups = [
        Group(name, np.flatnonzero(tags == tag), tag) for tag, name in marker_names.items() if name
    ]
    return mesh.with_groups(groups)


def _is_numbered_marker(section: _Section) -> bool:
    return section.key == "MARKER_TAG" and bool(re.fullmatch(rb"\s*-?\d+\s*", section.value))


def _sections(path: Path) -> Iterator[_Section]:
    comment = rb"[%#].*"
    preamble, *parts = _KEY_AND_VALUE.split(re.sub(comment, b"", read_text(path)))
    line = 1 + preamble.count(b"\n")
    for key, value, body in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        yield _Section(key.decode(), value, line, body)
        line += body.count(b"\n")


def _count(section: _Section) -> int:
    """The first number of a section's value, or 0 if the value is blank."""
    counts = integers(parse_numbers(section.value, section.line), "counts")
    return int(counts[0]) if len(counts) else 0


def _rows(section: _Section) -> Table:
    """The lines of a section, which must be as many as its count."""
    count = _count(section)
    rows, rest = Table.parse(section.body, section.line).split(count, f"lines of {section.key}")
    rest.check_empty(f"{count} lines of {section.key}")
    return rows


def _block(rows: Table, tag: int) -> _Block:
    types = integers(rows.columns(0, 1), "types")
    distinct_types, inverse = np.unique(types, return_inverse=True)
    unknown = set(distinct_types.tolist()) - set(_NUM_NODES)
    if unknown:
        raise MeshError(f"elements of the type {min(unknown)} are not supported; use order 1 or 2.")

    distinct_sizes = np.array([_NUM_NODES[code] for code in distinct_types.tolist()], np.int64)
    sizes = distinct_sizes[inverse]
    nodes = integers(rows.columns(1, sizes), "indices")
    return _Block(types, sizes, nodes, np.full(len(rows), tag))
