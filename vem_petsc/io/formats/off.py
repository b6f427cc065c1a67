"""The Object File Format: counts, a line for each point, and a line for each face."""

import re
from pathlib import Path

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.text import Table, as_utf8, integers, plain
from vem_petsc.io.raw_mesh import RawMesh


def read(path: Path) -> RawMesh:
    """The faces of a .off file. Colours and normals, which end a line, are skipped."""
    text = plain(as_utf8(path.read_bytes()))
    if keyword := re.match(rb"\s*(?i:ST)?[Cc]?N?(4?n?)(?i:OFF)([ \t]+BINARY)?", text):
        if keyword[1] or keyword[2]:
            raise MeshError(f"{keyword[0].strip().decode()} is not supported; save as plain OFF.")
        text = b"\n" * keyword[0].count(b"\n") + text[keyword.end() :]
    header, rest = Table.parse(text).split(1, "line of counts")
    num_points, num_faces = integers(header.columns(0, 2), "counts").tolist()
    points, rest = rest.split(num_points, "points")
    faces, rest = rest.split(num_faces, "faces")
    if not ((rest.sizes == 2).all() and header.sizes[0] > 2 and header.values[2] == len(rest)):
        rest.check_empty(f"{num_points} points and {num_faces} faces")
    dim = 2 if num_points and (points.sizes == 2).all() else 3
    return RawMesh.polygons(points.columns(0, dim).reshape(-1, dim), *faces.lists())
