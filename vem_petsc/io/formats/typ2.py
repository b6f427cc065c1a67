"""The FVCA benchmarks' .typ2: sections with a title, a count, and a line for each item."""

import re
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.text import Stream, as_utf8, counted_lists, integers, numbers, plain
from vem_petsc.io.raw_mesh import RawMesh
from vem_petsc.utilities.arrays import offsets_of

_TITLE = re.compile(rb"\n[ \t]*(?!(?i:nan|inf))([A-Za-z][A-Za-z \t]*)")
_CORNERS = {b"triangles": 3, b"quadrangles": 4, b"pentagons": 5, b"hexagons": 6}


def read(path: Path) -> RawMesh:
    """The cells of a .typ2 file. Lines may wrap, as Fortran wraps them."""
    parts = _TITLE.split(b"\n" + plain(as_utf8(path.read_bytes())))
    points = None
    sizes = []
    nodes = []
    line = parts[0].count(b"\n")
    for title, body in zip(parts[1::2], parts[2::2], strict=True):
        title = b" ".join(title.lower().split())
        first_line = line + 1
        line = first_line + body.count(b"\n")
        if title not in (b"vertices", b"cells", b"control volumes", *_CORNERS):
            continue
        what = title.decode()
        values = numbers(body.lstrip(b":"), first_line)
        stream = Stream(values)
        count = stream.one("i8", f"the count of {what}")
        if title == b"vertices":
            points = stream.take(2 * count, "f8", what).reshape(-1, 2)
        elif title in _CORNERS:
            nodes.append(stream.take(_CORNERS[title] * count, "i8", what))
            sizes.append(np.full(count, _CORNERS[title]))
        else:
            offsets, indices = counted_lists(integers(values[1:], "indices"), count, "cells")
            nodes.append(indices)
            sizes.append(np.diff(offsets))
            continue
        if stream.position < len(values):
            raise MeshError(f"line {first_line}: more {what} follow than the {count} claimed.")
    if points is None or not nodes:
        missing = "Vertices" if points is None else "cells"
        raise MeshError(f"there is no section {missing!r}; the file is cut off, or no .typ2 file.")
    return RawMesh.polygons(points, offsets_of(np.concatenate(sizes)), np.concatenate(nodes), 1)
