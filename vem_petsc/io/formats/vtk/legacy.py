"""VTK's legacy format, versions 2 to 5.1: lines of keywords, each followed by text or bytes."""

import re
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.vtk.cells import POLY_LINE, POLY_VERTEX, POLYGON, STRIP, from_vtk
from vem_petsc.io.formats.vtk.scanner import Scanner
from vem_petsc.io.parsing.text import (
    as_utf8,
    counted_lists,
)
from vem_petsc.io.raw_mesh import Arrays, RawMesh
from vem_petsc.utilities.arrays import Array, offsets_of

_POLYDATA = {
    "VERTICES": POLY_VERTEX,
    "LINES": POLY_LINE,
    "POLYGONS": POLYGON,
    "TRIANGLE_STRIPS": STRIP,
}
_WIDTHS = {
    **{"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6},
    **{"GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1},
}
# The last match counts, since the title may be any words.
_HEADER = re.compile(
    rb"(?is)vtk\W+DataFile.{0,2000}[\r\n][ \t]*(ASCII|BINARY)\b.{0,200}?DATASET\W+(\w+)"
)


def read(path: Path) -> RawMesh:
    """The elements of a .vtk file."""
    data = path.read_bytes()
    header = _HEADER.search(data[:4096])
    if header is None or header[1].upper() == b"ASCII":
        data = as_utf8(data)
        header = _HEADER.search(data[:4096])
    if header is None:
        raise MeshError("there is no whole header, so this is no VTK file, or it is cut off.")
    if (kind := header[2].decode().upper()) not in ("UNSTRUCTURED_GRID", "POLYDATA"):
        raise MeshError(f"VTK's {kind} is not supported; save it as an UNSTRUCTURED_GRID.")
    file = Scanner(data, header.end(), header[1].upper() == b"BINARY")

    points = None
    lists = {}
    types = None
    arrays = {"CELL_DATA": Arrays(), "POINT_DATA": Arrays()}
    notes: list[str] = []
    while words := file.words():
        match [words[0].upper(), *words[1:]]:
            case ["POINTS", count, kind]:
                points = file.take(int(count), kind, "POINTS", 3).astype(float).reshape(-1, 3)
            case [name, count, size] if name == "CELLS" or name in _POLYDATA:
                lists[name] = _lists(file, int(count), int(size), name)
            case ["CELL_TYPES", count]:
                types = file.indices(int(count), "int", "CELL_TYPES")
            case ["FIELD", _, count]:
                _field(file, int(count))
            case ["CELL_DATA" | "POINT_DATA" as name, count]:
                arrays[name].update(_attributes(file, int(count), notes))
            case _:
                raise MeshError(f"line {file.line}: {' '.join(words)[:60]!r} is not understood.")
    for name, part in ("POINTS", points), ("CELL_TYPES", types if "CELLS" in lists else 0):
        if part is None:
            raise MeshError(f"there are no {name}; the file is cut off.")

    names = [name for name in ("CELLS", *_POLYDATA) if name in lists]
    nothing = np.zeros(0, int)
    sizes = np.concatenate([nothing, *(np.diff(lists[name][0]) for name in names)])
    nodes = np.concatenate([nothing, *(lists[name][1] for name in names)])
    if types is None:
        kinds = np.array([_POLYDATA[name] for name in names], int)
        types = np.repeat(kinds, [len(lists[name][0]) - 1 for name in names])
    elements = from_vtk(np.asarray(points), offsets_of(sizes), nodes, types, *arrays.values())
    return elements.with_notes(notes)


def _lists(file: Scanner, count: int, size: int, what: str) -> tuple[Array, Array]:
    """The offsets and the nodes of cells."""
    if not file.starts_with("OFFSETS"):
        return counted_lists(file.indices(size, "int", what), count, "cells")
    offsets = file.indices(count, file.words()[1], "OFFSETS")
    nodes = file.indices(size, file.words()[1], "CONNECTIVITY")
    return offsets if count else offsets_of([]), nodes


def _field(file: Scanner, count: int) -> dict[str, Array]:
    """The arrays of a FIELD."""
    arrays = {}
    for _ in range(count):
        if (words := file.words(name_at=0)) != ["NULL_ARRAY"]:
            name, width, length, kind = words
            arrays[name] = file.take(int(length), kind, name, int(width)).reshape(
                -1, int(width) or 1
            )
    return arrays


def _attributes(file: Scanner, count: int, notes: list[str]) -> dict[str, Array]:
    """The numeric arrays for `count` points or cells. One of an unknown kind gets a note."""
    arrays = {}
    parts = ("CELL_DATA", "POINT_DATA")
    color = "unsigned_char" if file.is_binary else "float"  # In text, 255 is written as 1.
    while not file.starts_with(*parts) and (words := file.words()):
        match [words[0].upper(), *words[1:]]:
            case ["SCALARS", name, kind, *width]:
                if file.starts_with("LOOKUP_TABLE"):
                    file.words()
                arrays[name] = file.take(count, kind, name, int(width[0] if width else 1))
            case ["COLOR_SCALARS", name, size]:  # So VTK writes scalars of unsigned char.
                values = file.take(count, color, name, int(size))
                arrays[name] = values if file.is_binary else np.rint(255 * values)
            case ["LOOKUP_TABLE", name, size]:
                file.take(int(size), color, name, 4)
            case ["TEXTURE_COORDINATES", name, size, kind]:
                arrays[name] = file.take(count, kind, name, int(size))
            case [keyword, name, kind] if keyword in _WIDTHS:
                arrays[name] = file.take(count, kind, name, _WIDTHS[keyword])
                if keyword == "TENSORS":
                    arrays[name] = arrays[name].reshape(-1, 3, 3)
            case ["FIELD", _, length]:
                arrays.update(_field(file, int(length)))
            case _:
                notes.append(f"left out {' '.join(words[:2])[:60]!r}, which is not supported")
                file.skip_to(*parts, "SCALARS", "FIELD")
    return {n: a.reshape(count, -1) if a.ndim == 1 else a for n, a in arrays.items() if len(a)}
