"""VTK's legacy format, versions 2 to 5.1: lines of keywords, each followed by text or by bytes.

    # vtk DataFile Version 3.0
    A title
    ASCII                       Or BINARY.
    DATASET UNSTRUCTURED_GRID   Or POLYDATA.
    POINTS 4 double             Three coordinates for each of 4 points follow.
    CELLS 2 8                   2 cells in 8 numbers: each has its size, and then its points.
    CELL_TYPES 2
    POINT_DATA 4                Or CELL_DATA. Arrays follow, each with a header such as SCALARS.
    SCALARS u double 1

POLYDATA has VERTICES, LINES, POLYGONS and TRIANGLE_STRIPS in place of CELLS and CELL_TYPES. From
version 5.1 on, cells come as two arrays, OFFSETS and CONNECTIVITY.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import Arrays, FileMesh
from vem_petsc.io.formats.vtk import cell_types
from vem_petsc.io.formats.vtk.cells import from_vtk
from vem_petsc.io.formats.vtk.scanner import Scanner
from vem_petsc.io.parsing.stream import counted_lists
from vem_petsc.io.parsing.text import as_utf8
from vem_petsc.utilities.arrays import Array, offsets_of

_POLYDATA_TYPES = {
    "VERTICES": cell_types.POLY_VERTEX,
    "LINES": cell_types.POLY_LINE,
    "POLYGONS": cell_types.POLYGON,
    "TRIANGLE_STRIPS": cell_types.TRIANGLE_STRIP,
}
_CELL_KEYWORDS = ("CELLS", *_POLYDATA_TYPES)  # In the order in which VTK numbers the cells.
_DATA_KEYWORDS = ("CELL_DATA", "POINT_DATA")
# The kinds of array whose number of components is fixed.
_NUM_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}
# The title may be any words, even "ASCII". So the pattern takes the last such word before DATASET.
_HEADER = re.compile(
    rb"(?is)vtk\W+DataFile.{0,2000}[\r\n][ \t]*(?P<encoding>ASCII|BINARY)\b"
    rb".{0,200}?DATASET\W+(?P<dataset>\w+)"
)
_MAX_HEADER_SIZE = 4096


class _CellList(NamedTuple):
    """The cells under one keyword: the number of points of each, and the points end to end."""

    sizes: Array
    nodes: Array


def read(path: Path) -> FileMesh:
    """The mesh in a .vtk file."""
    scanner = _after_header(path.read_bytes())
    points = None
    cell_lists = {}
    types = None
    arrays = {"CELL_DATA": Arrays(), "POINT_DATA": Arrays()}
    notes: list[str] = []
    while words := scanner.take_words():
        match [words[0].upper(), *words[1:]]:
            case ["POINTS", count, type_name]:
                coordinates = scanner.take_array(int(count), type_name, "POINTS", width=3)
                points = coordinates.astype(float, copy=False).reshape(-1, 3)
            case [keyword, count, size] if keyword in _CELL_KEYWORDS:
                cell_lists[keyword] = _take_cells(scanner, keyword, int(count), int(size))
            case ["CELL_TYPES", count]:
                types = scanner.take_indices(int(count), "int", "CELL_TYPES")
            case ["FIELD", _, count]:  # These arrays belong to the whole data set, and are skipped.
                _take_field(scanner, int(count))
            case [keyword, count] if keyword in _DATA_KEYWORDS:
                arrays[keyword].update(_take_arrays(scanner, int(count), notes))
            case _:
                raise MeshError(f"line {scanner.line}: {' '.join(words)[:60]!r} is not understood.")

    if points is None:
        raise MeshError("there are no POINTS; the file is cut off.")
    if types is None:
        types = _polydata_types(cell_lists)

    ordered = [cell_lists[keyword] for keyword in _CELL_KEYWORDS if keyword in cell_lists]
    sizes = np.concatenate([np.zeros(0, int), *(cells.sizes for cells in ordered)])
    nodes = np.concatenate([np.zeros(0, int), *(cells.nodes for cells in ordered)])
    offsets = offsets_of(sizes)
    mesh = from_vtk(points, offsets, nodes, types, arrays["CELL_DATA"], arrays["POINT_DATA"])
    return mesh.with_notes(notes)


def _after_header(data: bytes) -> Scanner:
    """A scanner at the end of a file's header."""
    header = _HEADER.search(data[:_MAX_HEADER_SIZE])
    # The header of a text file may show only after decoding. A binary file must not be decoded.
    if header is None or header["encoding"].upper() == b"ASCII":
        data = as_utf8(data)
        header = _HEADER.search(data[:_MAX_HEADER_SIZE])
    if header is None:
        raise MeshError("there is no whole header, so this is no VTK file, or it is cut off.")

    dataset = header["dataset"].decode().upper()
    if dataset not in ("UNSTRUCTURED_GRID", "POLYDATA"):
        raise MeshError(f"VTK's {dataset} is not supported; save it as an UNSTRUCTURED_GRID.")
    return Scanner(data, header.end(), is_binary=header["encoding"].upper() == b"BINARY")


def _take_cells(scanner: Scanner, keyword: str, count: int, size: int) -> _CellList:
    """The cells after the line `keyword count size`."""
    if scanner.is_at("OFFSETS"):  # In version 5.1, the two numbers are the arrays' lengths.
        offsets_type = scanner.take_words()[1]
        offsets = scanner.take_indices(count, offsets_type, "OFFSETS")
        nodes_type = scanner.take_words()[1]
        nodes = scanner.take_indices(size, nodes_type, "CONNECTIVITY")
    else:
        offsets, nodes = counted_lists(scanner.take_indices(size, "int", keyword), count, "cells")
    return _CellList(np.diff(offsets), nodes)


def _polydata_types(cell_lists: dict[str, _CellList]) -> Array:
    """The type of each cell, for a file without CELL_TYPES."""
    if "CELLS" in cell_lists:
        raise MeshError("there are no CELL_TYPES; the file is cut off.")
    types = [np.zeros(0, int)]
    for keyword, code in _POLYDATA_TYPES.items():
        if keyword in cell_lists:
            types.append(np.full(len(cell_lists[keyword].sizes), code))
    return np.concatenate(types)


def _take_field(scanner: Scanner, num_arrays: int) -> dict[str, Array]:
    """The arrays of a FIELD. Each follows a line with its name, width, length and type."""
    arrays = {}
    for _ in range(num_arrays):
        words = scanner.take_words(name_at=0)
        if words == ["NULL_ARRAY"]:
            continue
        name, width, length, type_name = words
        values = scanner.take_array(int(length), type_name, name, int(width))
        arrays[name] = values.reshape(-1, int(width) or 1)
    return arrays


def _take_arrays(scanner: Scanner, count: int, notes: list[str]) -> dict[str, Array]:
    """The numeric arrays on `count` points or cells. An unknown kind is added to the `notes`."""
    # Colours are bytes in a binary file, and floats from 0 to 1 in text.
    color_type = "unsigned_char" if scanner.is_binary else "float"
    arrays = {}
    while not scanner.is_at(*_DATA_KEYWORDS):
        words = scanner.take_words()
        if not words:
            break
        match [words[0].upper(), *words[1:]]:
            case ["SCALARS", name, type_name, *rest]:
                if scanner.is_at("LOOKUP_TABLE"):
                    scanner.take_words()
                num_components = int(rest[0]) if rest else 1
                arrays[name] = scanner.take_array(count, type_name, name, num_components)
            case ["COLOR_SCALARS", name, width]:  # VTK uses this for all scalars of unsigned char.
                colors = scanner.take_array(count, color_type, name, int(width))
                arrays[name] = colors if scanner.is_binary else np.rint(255 * colors)
            case ["LOOKUP_TABLE", name, num_colors]:
                scanner.take_array(int(num_colors), color_type, name, width=4)
            case ["TEXTURE_COORDINATES", name, width, type_name]:
                arrays[name] = scanner.take_array(count, type_name, name, int(width))
            case [keyword, name, type_name] if keyword in _NUM_COMPONENTS:
                values = scanner.take_array(count, type_name, name, _NUM_COMPONENTS[keyword])
                arrays[name] = values.reshape(-1, 3, 3) if keyword == "TENSORS" else values
            case ["FIELD", _, num_arrays]:
                arrays.update(_take_field(scanner, int(num_arrays)))
            case _:
                notes.append(f"left out {' '.join(words[:2])[:60]!r}, which is not supported")
                scanner.skip_to(*_DATA_KEYWORDS, "SCALARS", "FIELD")

    return {
        name: values.reshape(count, -1) if values.ndim == 1 else values
        for name, values in arrays.items()
        if len(values)  # An array of strings has come back empty.
    }
