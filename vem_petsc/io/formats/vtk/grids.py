"""Unstructured grids, as VTK holds them and as its XML files store them."""

import base64
import dataclasses
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from vem_petsc.mesh.geometry import Geometry
from vem_petsc.mesh.mesh import Mesh, corner_points
from vem_petsc.utilities.arrays import Array, offsets_of, rows_of

VERTEX = 1
POLY_VERTEX = 2
LINE = 3
TRIANGLE = 5
POLYGON = 7
QUADRILATERAL = 9

_ROLES: dict[tuple[int, ...], str] = {(): "Scalars", (3,): "Vectors", (9,): "Tensors"}
_TYPES = {"float64": "Float64", "int64": "Int64", "int32": "Int32", "uint8": "UInt8"}
# Places differ beyond this fraction of a cell's size: more than rounding, less than any period.
_APART = 1e-4
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


@dataclass(frozen=True)
class Grid:
    """Cells with data.

    Attributes:
        points: (points, 3).
        offsets: Cell c has the points `connectivity[offsets[c]:offsets[c + 1]]`.
        connectivity: The points of all cells.
        types: VTK's number for the kind of each cell.
        point_data: Names, each with a value for each point.
        cell_data: Names, each with a value for each cell.
    """

    points: Array
    offsets: Array
    connectivity: Array
    types: Array
    point_data: list[tuple[str, Array]] = field(default_factory=list)
    cell_data: list[tuple[str, Array]] = field(default_factory=list)

    def counted_rows(self) -> Array:
        """For each cell, its number of points and then the points, end to end."""
        return np.insert(self.connectivity, self.offsets[:-1], np.diff(self.offsets))


def polygon_grid(geometry: Geometry, points: Array, rings: Array, per_side: int = 1) -> Grid:
    """This rank's cells, counter-clockwise about `CellNormal`.

    Args:
        geometry: The cells.
        points: (n, 3).
        rings: The points round each cell, in the order of its sides.
        per_side: How many of them each side has.
    """
    sizes = per_side * geometry.cells.polygons.sizes
    offsets = offsets_of(sizes)
    cells = rows_of(offsets)
    positions = np.arange(len(cells)) - offsets[cells]
    positions = np.where(geometry.cells.signs[cells] < 0, -positions % sizes[cells], positions)
    is_convex = np.diff(geometry.patch_offsets) == 1  # VTK's quadrilaterals must be.
    types = np.select([sizes == 3, (sizes == 4) & is_convex], [TRIANGLE, QUADRILATERAL], POLYGON)
    return Grid(points, offsets, rings[offsets[cells] + positions], types)


def mesh_grid(msh: Mesh) -> tuple[Grid, Array]:
    """This rank's cells on its vertices, and the vertex that each point is."""
    geometry = msh.geometry
    vertices = msh.topology.side_vertices
    grid = polygon_grid(geometry, geometry.x.copy(), vertices)
    if not msh.is_periodic:
        return grid, np.arange(len(geometry.x))
    return unglued(grid, ring_points(msh))


def ring_points(msh: Mesh) -> Array:
    """(sides, 3), the corners of the cells in the order of `polygon_grid`."""
    points = corner_points(msh)
    return points[polygon_grid(msh.geometry, points, np.arange(len(points))).connectivity]


def unglued(grid: Grid, places: Array) -> tuple[Grid, Array]:
    """Repeat each point of a periodic mesh for every place at which cells have it.

    Without that, the cells at a seam would reach across the whole mesh.

    Args:
        grid: The cells.
        places: (n, 3), for each entry of the connectivity.

    Returns:
        The grid, and for each of its points the one that it was.
    """
    cells = rows_of(grid.offsets)
    sizes = np.zeros(len(grid.types))
    np.maximum.at(sizes, cells, np.linalg.norm(places - places[grid.offsets[cells]], axis=1))
    names = np.empty(len(places), np.int64)
    firsts = np.zeros(0, int)
    left = np.arange(len(places))
    while len(left):  # Each round takes one more place of every point.
        _, rows, groups = np.unique(grid.connectivity[left], return_index=True, return_inverse=True)
        distances = np.linalg.norm(places[left] - places[left[rows]][groups], axis=1)
        names[left] = len(firsts) + groups
        firsts = np.concatenate([firsts, left[rows]])
        left = left[distances > _APART * sizes[cells[left]]]
    opened = dataclasses.replace(grid, points=places[firsts], connectivity=names)
    return opened, grid.connectivity[firsts]


def document(kind: str) -> tuple[Element, Element]:
    """The root of an XML file of VTK, and the element that takes its contents."""
    root = Element(
        "VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    return root, SubElement(root, kind)


def save_xml(root: Element, path: Path) -> None:
    """Write an XML file."""
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def save_vtu(grid: Grid, path: Path) -> None:
    """Write a grid."""
    root, contents = document("UnstructuredGrid")
    piece = SubElement(contents, "Piece", NumberOfPoints=str(len(grid.points)))
    piece.set("NumberOfCells", str(len(grid.types)))
    index = np.int32 if len(grid.connectivity) < 2**31 else np.int64
    cells = [
        ("connectivity", grid.connectivity.astype(index)),
        ("offsets", grid.offsets[1:].astype(index)),
        ("types", grid.types.astype(np.uint8)),
    ]
    for section, arrays in (_sections(grid) | {"Cells": cells}).items():
        for element, array in _describe(piece, "", section, arrays):
            data = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
            element.set("format", "binary")
            element.text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    save_xml(root, path)


def save_pvtu(grid: Grid, pieces: Iterable[str], path: Path) -> None:
    """Write the list of some VTU files that all hold the same kinds of data as `grid`."""
    root, contents = document("PUnstructuredGrid")
    for section, arrays in _sections(grid).items():
        _describe(contents, "P", section, arrays)
    for piece in pieces:
        SubElement(contents, "Piece", Source=piece)
    save_xml(root, path)


def _sections(grid: Grid) -> dict[str, list[tuple[str, Array]]]:
    points = [("points", grid.points)]
    return {"PointData": grid.point_data, "CellData": grid.cell_data, "Points": points}


def _describe(
    parent: Element, prefix: str, section: str, arrays: list[tuple[str, Array]]
) -> list[tuple[Element, Array]]:
    names = distinct_names(name for name, _ in arrays)
    elements = []
    group = SubElement(parent, prefix + section)
    for name, (_, array) in zip(names, arrays, strict=True):
        role = _ROLES.get(array.shape[1:])  # ParaView starts with the first array of each role.
        if role and section.endswith("Data") and role not in group.attrib:
            group.set(role, name)
        element = SubElement(group, prefix + "DataArray", type=_TYPES[array.dtype.name], Name=name)
        if array.ndim > 1:
            element.set("NumberOfComponents", str(array.shape[1]))
        elements.append((element, array))
    return elements


def distinct_names(given: Iterable[str]) -> list[str]:
    """Names that XML can hold. VTK would drop all but one of the arrays that share a name."""
    names = [_NOT_XML.sub(" ", str(name)) or "f" for name in given]
    for i, name in enumerate(names):
        count = 1
        while names[i] in names[:i] or (count > 1 and names[i] in names[i + 1 :]):
            count += 1
            names[i] = f"{name}_{count}"
    return names
