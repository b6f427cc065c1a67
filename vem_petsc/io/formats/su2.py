"""SU2: lines `KEY= count`, each followed by a line for each point or element."""

import re
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.vtk.cells import from_vtk
from vem_petsc.io.parsing.text import Table, integers, numbers, read_text
from vem_petsc.io.raw_mesh import Group, RawMesh
from vem_petsc.utilities.arrays import Array, offsets_of

_KEY = re.compile(rb"(?m)^[ \t]*(\w+)[ \t]*=(.*)")
# The nodes of VTK's types of cell. Those of solids are only there to be refused by name.
_SIZES = {1: 1, 3: 2, 21: 3, 5: 3, 22: 6, 9: 4, 23: 8, 28: 9, 10: 4, 12: 8, 13: 6, 14: 5, 24: 10}


def read(path: Path) -> RawMesh:
    """The elements of a file. Its markers become tags, by their numbers or else from 1 on."""
    parts = _KEY.split(re.sub(rb"[%#].*", b"", read_text(path)))
    dim = 0
    tag = 0
    line = 1 + parts[0].count(b"\n")
    points = None
    names = {}
    blocks: list[tuple[Array, ...]] = []
    for key, value, body in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        first_line = line
        line = line + body.count(b"\n")
        if key == b"MARKER_TAG":
            is_number = re.fullmatch(rb"\s*-?\d+\s*", value)
            tag = int(value) if is_number else tag + 1
            names[tag] = "" if is_number else value.decode().strip()
        elif key in (b"NDIME", b"NZONE", b"NPOIN", b"NELEM", b"MARKER_ELEMS"):
            count = int(integers(numbers(value, first_line), "counts")[:1].sum())
            if key == b"NZONE" and count > 1:
                raise MeshError("several zones (NZONE) are not supported; save one to a file.")
            if key == b"NDIME":
                dim = count
            elif key != b"NZONE":
                table, rest = Table.parse(body, first_line).split(count, f"lines of {key.decode()}")
                rest.check_empty(f"{count} lines of {key.decode()}")
                if key == b"NPOIN":
                    points = table.columns(0, dim).reshape(count, dim)
                else:
                    blocks.append((*_cells(table), np.full(count, 0 if key == b"NELEM" else tag)))
    if points is None or not blocks:
        raise MeshError("it lacks NPOIN or NELEM, so this is no SU2 file, or it is cut off.")
    kinds, sizes, nodes, tags = map(np.concatenate, zip(*blocks, strict=True))
    elements = from_vtk(points, offsets_of(sizes), nodes, kinds, {"su2:tag": tags}, {})
    groups = [Group(name, np.flatnonzero(tags == tag), tag) for tag, name in names.items() if name]
    return elements.with_groups(groups)


def _cells(table: Table) -> tuple[Array, Array, Array]:
    """The types, the sizes and the nodes of elements. A line may end with its element's number."""
    kinds = integers(table.columns(0, 1), "types")
    distinct, inverse = np.unique(kinds, return_inverse=True)
    if unknown := set(distinct.tolist()) - set(_SIZES):
        raise MeshError(f"elements of the type {min(unknown)} are not supported; use order 1 or 2.")
    sizes = np.array([_SIZES[kind] for kind in distinct.tolist()], np.int64)[inverse]
    return kinds, sizes, integers(table.columns(1, sizes), "indices")
