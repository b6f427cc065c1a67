"""The Object File Format: a line of counts, then a line for each point and for each face.

    OFF             The keyword, which may be missing.
    4 2 0           The numbers of points, of faces and of edges.
    0.0 1.0 0.5     A point.
    3 0 1 2         A face: its number of corners, then the corners, counted from 0.

Colours and normals may end a line, and are skipped.
"""

import re
from pathlib import Path

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.io.parsing.table import Table
from vem_petsc.io.parsing.text import as_utf8, integers, plain

# The prefixes ST, C and N mean textures, colours and normals. 4 and n change the dimension from 3.
_KEYWORD = re.compile(rb"\s*(?i:ST)?[Cc]?N?(?P<dimension>4?n?)(?i:OFF)(?P<binary>[ \t]+BINARY)?")


def read(path: Path) -> FileMesh:
    """The mesh in a .off file."""
    text = _without_keyword(plain(as_utf8(path.read_bytes())))
    header, rest = Table.parse(text).split(1, "line of counts")
    num_points, num_faces = integers(header.columns(0, 2), "counts").tolist()
    point_rows, rest = rest.split(num_points, "points")
    face_rows, rest = rest.split(num_faces, "faces")
    if not _lists_the_edges(rest, header):
        rest.check_empty(f"{num_points} points and {num_faces} faces")

    is_plane = num_points > 0 and (point_rows.sizes == 2).all()
    dim = 2 if is_plane else 3
    points = point_rows.columns(0, dim).reshape(-1, dim)
    offsets, nodes = face_rows.counted_lists()
    return FileMesh.polygons(points, offsets, nodes)


def _without_keyword(text: bytes) -> bytes:
    """Remove the keyword from the text, without changing the line numbers."""
    keyword = _KEYWORD.match(text)
    if keyword is None:
        return text
    if keyword["dimension"] or keyword["binary"]:
        raise MeshError(f"{keyword.group().strip().decode()} is not supported; save as plain OFF.")
    num_lines = keyword.group().count(b"\n")
    return b"\n" * num_lines + text[keyword.end() :]


def _lists_the_edges(rest: Table, header: Table) -> bool:
    """Whether the rows after the faces are edges: pairs of points, as many as the header states."""
    if header.sizes[0] < 3:
        return False
    num_edges = header.values[2]
    return len(rest) == num_edges and bool((rest.sizes == 2).all())
