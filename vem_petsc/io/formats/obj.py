"""Wavefront OBJ: lines `v x y z` for points and `f 1 2 3` for faces, among others."""

import re
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.text import Table, as_utf8, integers, plain
from vem_petsc.io.raw_mesh import RawMesh
from vem_petsc.utilities.arrays import rows_of


def read(path: Path) -> RawMesh:
    """The faces of a .obj file."""
    text = b"\n" + plain(as_utf8(path.read_bytes()))
    if b"\\" in text:  # A backslash continues a line. Blank lines keep the count right.
        text = re.sub(rb"\n[ \t]*[vf][ \t](?:.*\\[ \t]*\n)+.*", _joined, text)
    if re.search(rb"\n[ \t]*surf[ \t]", text):
        raise MeshError("free-form surfaces (surf) are not supported; export them as polygons.")
    points = _lines(text, b"vV")
    # An index may be followed by those of a texture point and of a normal: 9/4/1 or 9//1.
    faces = _lines(re.sub(rb"/\S*", b"", text), b"fF")
    dim = 2 if len(points) and (points.sizes == 2).all() else 3
    nodes = integers(faces.values, "indices")
    if (nodes < 0).any():  # These count back from the last point so far.
        rows = rows_of(faces.offsets)
        seen = np.searchsorted(points.lines, faces.lines)[rows]
        for node in np.flatnonzero(nodes < -seen)[:1]:
            raise MeshError(
                f"line {faces.lines[rows[node]]}: the index {nodes[node]} is out of range, for "
                f"{seen[node]} points come before it."
            )
        nodes = np.where(nodes < 0, nodes + seen + 1, nodes)
    return RawMesh.polygons(points.columns(0, dim).reshape(-1, dim), faces.offsets, nodes, base=1)


def _joined(match: re.Match[bytes]) -> bytes:
    return re.sub(rb"\\[ \t]*\n", b" ", match[0]) + b"\n" * (match[0].count(b"\n") - 1)


def _lines(text: bytes, letters: bytes) -> Table:
    """The numbers on the lines that start with one of the letters."""
    if bare := re.search(rb"\n[ \t]*[%b][ \t]*(?:\n|\Z)" % letters, text):
        line = text.count(b"\n", 0, bare.start() + 1)
        raise MeshError(f"line {line} is cut off: it has no numbers.")
    others = rb"\n(?:[ \t]*[%b][ \t]|.+)" % letters
    return Table.parse(re.sub(others, b"\n", text), first_line=0)
