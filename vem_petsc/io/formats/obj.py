"""Wavefront OBJ: a line for each point and for each face, among lines that are skipped.

    v 0.0 1.0 0.5       A point.
    f 1 2 3 4           A face. Points are counted from 1.
    f 1/4/2 2//2 -1     An index may be followed by those of a texture point and of a normal.

A negative index counts back from the last point that comes before the face.
"""

import re
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.io.parsing.table import Table
from vem_petsc.io.parsing.text import as_utf8, integers, plain
from vem_petsc.utilities.arrays import Array, rows_of

# A point or a face whose line ends in a backslash, and so continues on the next line.
_CONTINUED_LINE = re.compile(rb"\n[ \t]*[vf][ \t](?:.*\\[ \t]*\n)+.*")


def read(path: Path) -> FileMesh:
    """The mesh in a .obj file."""
    text = b"\n" + plain(as_utf8(path.read_bytes()))  # Now every line follows a line end.
    if b"\\" in text:
        text = _CONTINUED_LINE.sub(_on_one_line, text)
    if re.search(rb"\n[ \t]*surf[ \t]", text):
        raise MeshError("free-form surfaces (surf) are not supported; export them as polygons.")

    point_rows = _rows_starting_with(b"vV", text)
    face_rows = _rows_starting_with(b"fF", _without_textures_and_normals(text))

    nodes = integers(face_rows.values, "indices")
    if (nodes < 0).any():
        nodes = _resolve_negative_indices(nodes, face_rows, point_rows)

    is_plane = len(point_rows) > 0 and (point_rows.sizes == 2).all()
    dim = 2 if is_plane else 3
    points = point_rows.columns(0, dim).reshape(-1, dim)
    return FileMesh.polygons(points, face_rows.offsets, nodes, base=1)


def _on_one_line(match: re.Match[bytes]) -> bytes:
    """Join a continued line. Blank lines follow it, so that later lines keep their numbers."""
    lines = match.group()
    num_breaks = lines.count(b"\n") - 1
    return re.sub(rb"\\[ \t]*\n", b" ", lines) + b"\n" * num_breaks


def _without_textures_and_normals(text: bytes) -> bytes:
    return re.sub(rb"/\S*", b"", text)


def _rows_starting_with(letters: bytes, text: bytes) -> Table:
    """The numbers on the lines whose first word is one of the letters."""
    bare_letter = re.search(rb"\n[ \t]*[%b][ \t]*(?:\n|\Z)" % letters, text)
    if bare_letter:
        line = text.count(b"\n", 0, bare_letter.start() + 1)
        raise MeshError(f"line {line} is cut off: it has no numbers.")

    letter_or_other_line = rb"\n(?:[ \t]*[%b][ \t]|.+)" % letters
    return Table.parse(re.sub(letter_or_other_line, b"\n", text), first_line=0)


def _resolve_negative_indices(nodes: Array, face_rows: Table, point_rows: Table) -> Array:
    """The indices of the faces' points, all counted from 1."""
    faces = rows_of(face_rows.offsets)
    num_points_before = np.searchsorted(point_rows.lines, face_rows.lines)[faces]

    is_out_of_range = nodes < -num_points_before
    if is_out_of_range.any():
        entry = is_out_of_range.argmax()
        raise MeshError(
            f"line {face_rows.lines[faces[entry]]}: the index {nodes[entry]} is out of range, for "
            f"{num_points_before[entry]} points come before it."
        )
    return np.where(nodes < 0, nodes + num_points_before + 1, nodes)
