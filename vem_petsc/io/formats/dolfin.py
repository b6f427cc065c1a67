"""The XML of legacy DOLFIN, with an element of XML for each vertex and each cell."""

import dataclasses
import re
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.vtk.cells import TAG_NAMES
from vem_petsc.io.parsing.text import cut_off, integers, numbers, read_text
from vem_petsc.io.raw_mesh import ElementBlock, RawMesh, attempt, volume_mesh
from vem_petsc.utilities.arrays import Array

# A tree of a million XML elements would take a gigabyte, so patterns pick the attributes.
_ATTRIBUTE = rb"""<%b\s(?:[^<>]*?\s)?%b\s*=\s*["']([^"']*)"""
_MARKERS = re.compile(rb"(?s)<mesh_value_collection\s.*?(?:</mesh_value_collection>|\Z)")


def read(path: Path, folder: Path) -> RawMesh:
    """The triangles of a file, with its markers, and with the arrays in files beside it."""
    text = _text(path)
    kind = b"".join(_words(text, "mesh", "celltype")[:1]).decode()
    if kind in ("tetrahedron", "hexahedron"):
        raise volume_mesh(f"its cells are of the type {kind}")
    if not kind or b"</mesh>" not in text:
        raise MeshError("there is no whole <mesh>, so this is not DOLFIN's XML, or it is cut off.")
    if kind != "triangle":
        raise MeshError(f"cells of the type {kind!r} are not supported in DOLFIN's XML; use XDMF.")
    axes = "xyz"[: int(_column(text, "mesh", "dim")[0])]
    points = _indexed(text, "vertices", "vertex", list(axes))
    cells = integers(_indexed(text, "cells", "triangle", ["v0", "v1", "v2"]), "vertices")
    elements = RawMesh.of_cells(points, [ElementBlock(2, 3, cells)])

    # dolfin-convert writes mesh_physical_region.xml and mesh_facet_region.xml beside mesh.xml.
    for file in sorted(folder.iterdir()):
        if name := re.fullmatch(rf"{re.escape(path.stem)}_([^.]+)\.xml", file.name):
            elements = _with_function(elements, name[1], _text(file))
    for markers in _MARKERS.findall(text):
        elements = _with_markers(elements, cells, markers)
    return elements


def _with_function(elements: RawMesh, name: str, text: bytes) -> RawMesh:
    """Add the array in a file, if it holds a mesh function."""
    if b"<mesh_function" not in text:
        return elements
    if b"<mesh_value_collection" in text or _words(text, "mesh_function", "dim") == [b"1"]:
        return elements.with_notes([f"left out {name!r}, since its kind of array is not supported"])
    values = attempt(_indexed, text, "mesh_function", "entity", ["value"])
    if values is not None and len(values) == len(elements.points) != len(elements.shapes):
        return dataclasses.replace(elements, point_data=elements.point_data | {name: values})
    if values is not None and name in TAG_NAMES:
        return elements.with_tag_array(name, integers(values[:, 0], name))
    return dataclasses.replace(elements, cell_data=elements.cell_data | {name: values})


def _with_markers(elements: RawMesh, cells: Array, text: bytes) -> RawMesh:
    """Add tags that name a cell and one of its entities. Side i is opposite corner i."""
    dim = _column(text, "mesh_value_collection", "dim")[0]
    keys = "cell_index", "local_entity", "value"
    owners, entities, values = (integers(_column(text, "value", key), key) for key in keys)
    if dim < 2:
        corners = entities[:, None] + ([1, 2] if dim else [0])
        rows = np.take_along_axis(np.sort(cells[owners]), corners % 3, axis=1)
        elements, (owners,) = elements.with_sets([rows])
    tags = np.concatenate([elements.tags, np.column_stack([owners, values])])
    return dataclasses.replace(elements, tags=tags)


def _indexed(text: bytes, parent: str, tag: str, keys: list[str]) -> Array:
    """A row of some attributes for each of a parent's items, in the order of their indices."""
    indices = _column(text, tag, "index")
    sizes = _column(text, parent, "size")
    claimed = int(sizes[0]) if len(sizes) else len(indices)
    if claimed > len(indices):
        raise cut_off(parent, claimed, len(indices))
    columns = [_column(text, tag, key) for key in keys]
    order = np.argsort(indices)
    is_whole = all(len(column) == claimed for column in columns)
    if not is_whole or not np.array_equal(indices[order], np.arange(claimed)):
        raise MeshError(
            f"each <{tag}> needs {', '.join(keys)} and an index of its own below {claimed}."
        )
    return np.column_stack(columns)[order]


def _text(path: Path) -> bytes:
    return re.sub(rb"(?s)<!--.*?(?:-->|\Z)", b"", read_text(path))


def _words(text: bytes, tag: str, key: str) -> list[bytes]:
    return re.findall(_ATTRIBUTE % (tag.encode(), key.encode()), text)


def _column(text: bytes, tag: str, key: str) -> Array:
    return numbers(b" ".join(_words(text, tag, key)), None)
