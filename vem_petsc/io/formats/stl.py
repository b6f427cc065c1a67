"""STL: triangles that each list the coordinates of their three corners.

A binary file has 80 bytes of free text, the number of triangles, and a record of 50 bytes for each.
A text file has one or more solids:

    solid name
      facet normal 0 0 1
        outer loop
          vertex 0.0 1.0 0.5        Three of these.
        endloop
      endfacet
    endsolid name
"""

import dataclasses
import re
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, PhysicalGroup
from vem_petsc.io.parsing.text import as_text, as_utf8, cut_off, parse_numbers, plain, tidy
from vem_petsc.utilities.arrays import Array, unique_rows

_TITLE_SIZE = 80
_HEADER_SIZE = _TITLE_SIZE + 4
_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])

# "solid" or "endsolid", and a name. The name ends with its line or, if the whole file is one line,
# at the next facet or solid.
_DELIMITER = re.compile(
    rb"(?i)(?P<end>end[ \t]?)?solid(?P<name>.*?)"
    rb"(?=\n|\Z|\bfacet\s+normal\b|\bsolid\b.*\bfacet\s+normal\b)"
)
# This matches everything in a solid except its vertices. Normals are not parsed, since some
# programs write words in place of their numbers.
_SKIPPED = re.compile(
    rb"normal(?:[ \t]+(?!outer\b)\S+){0,3}|color.*|(?:end ?)?(?:facet|loop)|outer"
)


def read(path: Path) -> FileMesh:
    """The mesh in a .stl file.

    The title of a binary file may start with "solid", as text does. So a file counts as binary if
    its size fits its number of triangles, or if it has null bytes before its end.
    """
    data = path.read_bytes()
    count = int.from_bytes(data[_TITLE_SIZE:_HEADER_SIZE], "little")
    if len(data) != _HEADER_SIZE + count * _RECORD.itemsize:
        text = as_utf8(data).rstrip(b"\0")
        if b"\0" not in text:
            return _from_text(tidy(text))
    return _from_binary(data, count)


def _from_binary(data: bytes, count: int) -> FileMesh:
    """The mesh in a binary file whose header claims `count` triangles."""
    num_records, num_extra_bytes = divmod(len(data) - _HEADER_SIZE, _RECORD.itemsize)
    if num_records < count:
        raise cut_off("triangles", count, num_records)
    if count == 0 and num_extra_bytes == 0:  # A program that writes a stream leaves the count at 0.
        count = num_records

    end = _HEADER_SIZE + count * _RECORD.itemsize
    if data[end:].strip(b"\0 \r\n\x1a"):
        raise MeshError(f"the file holds more than the {count} triangles that its header claims.")
    records = np.frombuffer(data, _RECORD, count, _HEADER_SIZE)
    return _from_corners(records["corners"])


def _from_text(text: bytes) -> FileMesh:
    """The mesh in a text file. If it has several solids, they become groups, numbered from 1."""
    corners_of_solids = []
    tags = []
    groups: dict[str, PhysicalGroup] = {}
    line = 1
    counted_up_to = 0
    for number, (opening, closing) in enumerate(_solids(text), 1):
        line += text.count(b"\n", counted_up_to, opening.end())
        counted_up_to = opening.end()
        corners_of_solids.append(_corners(text[opening.end() : closing.start()].lower(), line))

        name = as_text(opening["name"]).strip()
        group = PhysicalGroup(2, number)
        if name:  # Solids of the same name are one group.
            group = groups.setdefault(name, group)
        tags.append(group.tag)

    mesh = _from_corners(np.concatenate(corners_of_solids))
    if len(corners_of_solids) == 1:
        return mesh
    cell_tags = np.repeat(tags, [len(corners) for corners in corners_of_solids])
    tag_rows = np.column_stack([np.arange(len(cell_tags)), cell_tags])
    return dataclasses.replace(mesh, tags=tag_rows, groups=groups)


def _solids(text: bytes) -> list[tuple[re.Match[bytes], re.Match[bytes]]]:
    """The "solid" and the "endsolid" of each solid."""
    delimiters = list(_DELIMITER.finditer(text))
    if not delimiters:
        raise MeshError('there is no "solid", so this is no STL file.')

    is_end = [bool(delimiter["end"]) for delimiter in delimiters]
    are_paired = is_end == [False, True] * (len(delimiters) // 2)
    if not are_paired or b"vertex" in text[delimiters[-1].end() :].lower():
        raise MeshError('the file is cut off or damaged: each "solid" needs one "endsolid".')
    return list(zip(delimiters[::2], delimiters[1::2], strict=True))


def _corners(body: bytes, first_line: int) -> Array:
    """The corners (triangles, 3, 3) in the lower-case text of one solid."""
    count = body.count(b"outer")
    coordinates = plain(_SKIPPED.sub(b" ", body)).replace(b"vertex", b" ")
    values = parse_numbers(coordinates, first_line)
    if len(values) != 9 * count or body.count(b"vertex") != 3 * count:
        raise MeshError(
            f"line {first_line}: the solid's {count} facets should have three vertices of three "
            f"numbers each, and have {len(values)} numbers; the file is damaged."
        )
    return values.reshape(-1, 3, 3)


def _from_corners(corners: Array) -> FileMesh:
    """The mesh of triangles (triangles, 3, 3), in which equal corners are one point.

    STL has no way to share a point, so merging corners is not reported as a repair.
    """
    # Corners are compared by their bits. Adding zero turns -0.0 into 0.0.
    corners = corners.reshape(-1, 3).astype(float) + 0.0
    first_corners, nodes = unique_rows(corners.view(np.int64))
    offsets = np.arange(0, len(corners) + 1, 3)
    return FileMesh.polygons(corners[first_corners], offsets, nodes)
