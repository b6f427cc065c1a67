"""The XML format of legacy DOLFIN, which has an XML element for each vertex and for each cell.

    <mesh celltype="triangle" dim="2">
      <vertices size="4"> <vertex index="0" x="0.0" y="1.0"/> ... </vertices>
      <cells size="2"> <triangle index="0" v0="0" v1="1" v2="2"/> ... </cells>
      <mesh_value_collection dim="1">
        <value cell_index="0" local_entity="2" value="7"/> ...
      </mesh_value_collection>
    </mesh>

A `mesh_value_collection` holds tags. Arrays come as a `mesh_function` in files of their own:
dolfin-convert writes mesh_physical_region.xml and mesh_facet_region.xml beside mesh.xml.

The tree of a million XML elements would take a gigabyte. So no XML parser is used, and regular
expressions pick out one attribute of all elements at a time.
"""

import dataclasses
import re
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, attempt, volume_mesh
from vem_petsc.io.formats.element_types import triangle
from vem_petsc.io.formats.vtk.cells import TAG_NAMES
from vem_petsc.io.parsing.text import cut_off, integers, parse_numbers, read_text
from vem_petsc.utilities.arrays import Array

# With an XML tag and a key filled in, this matches `<tag ... key="value`, and captures the value.
_ATTRIBUTE = rb"""<%b\s(?:[^<>]*?\s)?%b\s*=\s*["']([^"']*)"""
_COLLECTION = re.compile(rb"(?s)<mesh_value_collection\s.*?(?:</mesh_value_collection>|\Z)")
_COMMENT = re.compile(rb"(?s)<!--.*?(?:-->|\Z)")


def read(path: Path, folder: Path) -> FileMesh:
    """The mesh in a .xml file, with its tags, and with the mesh functions for it in `folder`."""
    text = _read_without_comments(path)
    _check_cell_type(text)

    dim = int(_attribute_numbers(text, "mesh", "dim")[0])
    points = _indexed_rows(text, "vertices", "vertex", ["x", "y", "z"][:dim])
    cells = integers(_indexed_rows(text, "cells", "triangle", ["v0", "v1", "v2"]), "vertices")
    mesh = FileMesh.of_cells(points, [triangle().block(cells)])

    function_file = re.compile(rf"{re.escape(path.stem)}_(?P<name>[^.]+)\.xml")
    for file in sorted(folder.iterdir()):
        if match := function_file.fullmatch(file.name):
            mesh = _with_mesh_function(mesh, match["name"], _read_without_comments(file))
    for collection in _COLLECTION.findall(text):
        mesh = _with_value_collection(mesh, cells, collection)
    return mesh


def _check_cell_type(text: bytes) -> None:
    cell_types = _attribute_texts(text, "mesh", "celltype")
    cell_type = cell_types[0].decode() if cell_types else ""
    if cell_type in ("tetrahedron", "hexahedron"):
        raise volume_mesh(f"its cells are of the type {cell_type}")
    if not cell_type or b"</mesh>" not in text:
        raise MeshError("there is no whole <mesh>, so this is not DOLFIN's XML, or it is cut off.")
    if cell_type != "triangle":
        raise MeshError(
            f"cells of the type {cell_type!r} are not supported in DOLFIN's XML; use XDMF."
        )


def _with_mesh_function(mesh: FileMesh, name: str, text: bytes) -> FileMesh:
    """Add the mesh function in `text`, if there is one. `text` comes from a separate file."""
    if b"<mesh_function" not in text:
        return mesh
    is_on_edges = _attribute_texts(text, "mesh_function", "dim") == [b"1"]
    if is_on_edges or b"<mesh_value_collection" in text:
        return mesh.with_notes([f"left out {name!r}, since its kind of array is not supported"])

    values = attempt(_indexed_rows, text, "mesh_function", "entity", ["value"])
    if values is not None:
        is_on_points = len(values) == len(mesh.points) and len(values) != len(mesh.shapes)
        if is_on_points:
            return dataclasses.replace(mesh, point_data=mesh.point_data | {name: values})
        if name in TAG_NAMES:
            return mesh.with_tag_array(name, integers(values[:, 0], name))
    return dataclasses.replace(mesh, cell_data=mesh.cell_data | {name: values})


def _with_value_collection(mesh: FileMesh, cells: Array, text: bytes) -> FileMesh:
    """Add the tags of one `mesh_value_collection`, given the vertices (cells, 3) of the cells.

    A tagged vertex or edge is named by a cell and a local number. DOLFIN sorts the vertices of a
    cell, and edge i is the one opposite vertex i.
    """

    def column(key: str) -> Array:
        return integers(_attribute_numbers(text, "value", key), key)

    dim = _attribute_numbers(text, "mesh_value_collection", "dim")[0]
    cell_indices = column("cell_index")
    local_entities = column("local_entity")
    values = column("value")

    if dim < 2:
        shifts = [0] if dim == 0 else [1, 2]
        local_vertices: Array = (local_entities[:, None] + shifts) % 3
        vertices = np.take_along_axis(np.sort(cells[cell_indices]), local_vertices, axis=1)
        mesh, (tagged,) = mesh.with_sets([vertices])
    else:
        tagged = cell_indices
    tags = np.concatenate([mesh.tags, np.column_stack([tagged, values])])
    return dataclasses.replace(mesh, tags=tags)


def _indexed_rows(text: bytes, parent: str, tag: str, keys: list[str]) -> Array:
    """The attributes `keys` of each `<tag>` in a `<parent>`, as rows in the order of `index`."""
    indices = _attribute_numbers(text, tag, "index")
    sizes = _attribute_numbers(text, parent, "size")
    claimed = int(sizes[0]) if len(sizes) else len(indices)
    if claimed > len(indices):
        raise cut_off(parent, claimed, len(indices))

    columns = [_attribute_numbers(text, tag, key) for key in keys]
    order = np.argsort(indices)
    are_complete = all(len(column) == claimed for column in columns)
    if not are_complete or not np.array_equal(indices[order], np.arange(claimed)):
        raise MeshError(
            f"each <{tag}> needs {', '.join(keys)} and an index of its own below {claimed}."
        )
    return np.column_stack(columns)[order]


def _read_without_comments(path: Path) -> bytes:
    return _COMMENT.sub(b"", read_text(path))


def _attribute_texts(text: bytes, tag: str, key: str) -> list[bytes]:
    """The value of the attribute `key` of each `<tag>` that has it."""
    return re.findall(_ATTRIBUTE % (tag.encode(), key.encode()), text)


def _attribute_numbers(text: bytes, tag: str, key: str) -> Array:
    return parse_numbers(b" ".join(_attribute_texts(text, tag, key)), first_line=None)
