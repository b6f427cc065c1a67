"""VTK's unstructured grids for output: made from a mesh, and saved as .vtu and .pvtu files.

`vtu` describes the layout of those files. We write every array as uncompressed base64.
"""

import base64
import dataclasses
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from vem_petsc.io.formats.vtk.cell_types import POLYGON, QUADRILATERAL, TRIANGLE
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.utilities.arrays import Array, offsets_of, rows_of

# VTK's role for an array, by the shape of its value at one point or in one cell.
_ROLES: dict[tuple[int, ...], str] = {(): "Scalars", (3,): "Vectors", (9,): "Tensors"}
_TYPE_NAMES = {"float64": "Float64", "int64": "Int64", "int32": "Int32", "uint8": "UInt8"}
# Cells at a periodic seam put one vertex at different positions. Positions count as different if
# they are this fraction of a cell's size apart, which is above rounding and below any period.
_DISTINCT_PLACES = 1e-4
_FORBIDDEN_IN_NAMES = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")

NamedArrays = list[tuple[str, Array]]
"""Arrays with their names, which need not be distinct."""


@dataclass(frozen=True)
class Grid:
    """Cells with data.

    Attributes:
        points: (points, 3).
        offsets: (cells + 1,). Cell c has the points `connectivity[offsets[c]:offsets[c + 1]]`.
        connectivity: The points of all cells, end to end.
        types: (cells,), from `cell_types`.
        point_data: Arrays with a row for each point.
        cell_data: Arrays with a row for each cell.
    """

    points: Array
    offsets: Array
    connectivity: Array
    types: Array
    point_data: NamedArrays = field(default_factory=list)
    cell_data: NamedArrays = field(default_factory=list)

    def counted_rows(self) -> Array:
        """For each cell, its number of points and then the points, end to end."""
        return np.insert(self.connectivity, self.offsets[:-1], np.diff(self.offsets))


def polygon_grid(geometry: Geometry, points: Array, rings: Array, per_side: int = 1) -> Grid:
    """This rank's cells as polygons that run counter-clockwise about `CellNormal`.

    Args:
        geometry: The cells.
        points: (n, 3).
        rings: The points around each cell, in the order of its sides, end to end.
        per_side: The number of points that each side contributes.
    """
    sizes = per_side * geometry.cells.polygons.sizes
    offsets = offsets_of(sizes)
    cells = rows_of(offsets)

    # A cell whose sides run clockwise keeps its first point, and lists the others backwards.
    positions = np.arange(len(cells)) - offsets[cells]
    is_clockwise = geometry.cells.signs[cells] < 0
    positions = np.where(is_clockwise, -positions % sizes[cells], positions)
    connectivity = rings[offsets[cells] + positions]

    # VTK's quadrilaterals must be convex. A cell that is a single quadrature patch is convex.
    is_single_patch = np.diff(geometry.patch_offsets) == 1
    is_quadrilateral = (sizes == 4) & is_single_patch
    types = np.select([sizes == 3, is_quadrilateral], [TRIANGLE, QUADRILATERAL], POLYGON)
    return Grid(points, offsets, connectivity, types)


def mesh_grid(msh: Mesh) -> tuple[Grid, Array]:
    """The grid of this rank's cells, and the mesh vertex of each point of the grid."""
    geometry = msh.geometry
    grid = polygon_grid(geometry, geometry.x.copy(), msh.topology.side_vertices)
    if msh.is_periodic:
        return open_seams(grid, polygon_corners(msh))
    return grid, np.arange(len(geometry.x))


def polygon_corners(msh: Mesh) -> Array:
    """The coordinates (sides, 3) of each cell's own corners, in the order of `polygon_grid`."""
    corners = msh.geometry.corner_points()
    grid = polygon_grid(msh.geometry, corners, np.arange(len(corners)))
    return corners[grid.connectivity]


def open_seams(grid: Grid, places: Array) -> tuple[Grid, Array]:
    """Open the seams of a periodic mesh, by making one copy of a point for each of its positions.

    Otherwise the cells at a seam would be drawn across the whole mesh.

    Args:
        grid: The cells.
        places: (n, 3), the coordinates for each entry of the connectivity.

    Returns:
        The opened grid, and for each of its points the point of `grid` that it is a copy of.
    """
    cells = rows_of(grid.offsets)
    from_first_corner = np.linalg.norm(places - places[grid.offsets[cells]], axis=1)
    cell_sizes = np.zeros(len(grid.types))
    np.maximum.at(cell_sizes, cells, from_first_corner)

    # The loop assigns a new point to each entry of the connectivity. Each round copies every point
    # that a pending entry refers to, and puts the copy at the position of the first such entry.
    # Entries at other positions stay pending.
    connectivity = np.empty(len(places), np.int64)
    representatives = np.zeros(0, int)  # The entry that gives each new point its place.
    pending = np.arange(len(places))
    while len(pending):
        old_points = grid.connectivity[pending]
        _, first_uses, copies = np.unique(old_points, return_index=True, return_inverse=True)
        chosen = pending[first_uses]
        connectivity[pending] = len(representatives) + copies
        representatives = np.concatenate([representatives, chosen])

        distances = np.linalg.norm(places[pending] - places[chosen][copies], axis=1)
        pending = pending[distances > _DISTINCT_PLACES * cell_sizes[cells[pending]]]

    opened = dataclasses.replace(grid, points=places[representatives], connectivity=connectivity)
    return opened, grid.connectivity[representatives]


def new_document(file_type: str) -> tuple[Element, Element]:
    """The root of an empty XML file of VTK, and the child that takes the contents."""
    root = Element(
        "VTKFile", type=file_type, version="1.0", byte_order="LittleEndian", header_type="UInt64"
    )
    return root, SubElement(root, file_type)


def save_xml(root: Element, path: Path) -> None:
    """Write an XML file."""
    ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


def save_vtu(grid: Grid, path: Path) -> None:
    """Write a grid as a .vtu file."""
    root, contents = new_document("UnstructuredGrid")
    piece = SubElement(
        contents, "Piece", NumberOfPoints=str(len(grid.points)), NumberOfCells=str(len(grid.types))
    )

    index_type = np.int32 if len(grid.connectivity) < 2**31 else np.int64
    sections = _sections(grid)
    sections["Cells"] = [
        ("connectivity", grid.connectivity.astype(index_type)),
        ("offsets", grid.offsets[1:].astype(index_type)),
        ("types", grid.types.astype(np.uint8)),
    ]
    for section, arrays in sections.items():
        elements = _declare_arrays(piece, section, arrays)
        for element, (_, array) in zip(elements, arrays, strict=True):
            element.set("format", "binary")
            element.text = _encode(array)
    save_xml(root, path)


def save_pvtu(grid: Grid, pieces: Iterable[str], path: Path) -> None:
    """Write a .pvtu file, which lists some .vtu files that all have the same arrays as `grid`."""
    root, contents = new_document("PUnstructuredGrid")
    for section, arrays in _sections(grid).items():
        _declare_arrays(contents, section, arrays, prefix="P")
    for piece in pieces:
        SubElement(contents, "Piece", Source=piece)
    save_xml(root, path)


def _sections(grid: Grid) -> dict[str, NamedArrays]:
    """The arrays that both kinds of file declare, by the XML tag of their section."""
    return {
        "PointData": grid.point_data,
        "CellData": grid.cell_data,
        "Points": [("points", grid.points)],
    }


def _declare_arrays(
    parent: Element, section: str, arrays: NamedArrays, prefix: str = ""
) -> list[Element]:
    """Add a section with an empty <DataArray> for each array, and return those elements."""
    names = distinct_names(name for name, _ in arrays)
    container = SubElement(parent, prefix + section)
    elements = []
    for name, (_, array) in zip(names, arrays, strict=True):
        # The first array of each role is marked as the one that ParaView starts with.
        role = _ROLES.get(array.shape[1:])
        if role and section in ("PointData", "CellData") and role not in container.attrib:
            container.set(role, name)

        type_name = _TYPE_NAMES[array.dtype.name]
        element = SubElement(container, prefix + "DataArray", type=type_name, Name=name)
        if array.ndim > 1:
            element.set("NumberOfComponents", str(array.shape[1]))
        elements.append(element)
    return elements


def _encode(array: Array) -> str:
    """The base64 of an array's length in bytes, and then of its values, both little-endian."""
    data = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    header = len(data).to_bytes(8, "little")
    return base64.b64encode(header + data).decode()


def xml_name(name: str) -> str:
    """A name with blanks for the characters that XML cannot hold. An empty name becomes "f"."""
    return _FORBIDDEN_IN_NAMES.sub(" ", str(name)) or "f"


def distinct_names(names: Iterable[str]) -> list[str]:
    """The `xml_name` of each name. A repeated name u becomes u_2, or the next number that is free.

    VTK would drop all but one of the arrays that share a name.
    """
    distinct = [xml_name(name) for name in names]
    for i, name in enumerate(distinct):
        if name in distinct[:i]:
            number = 2
            while f"{name}_{number}" in distinct:
                number += 1
            distinct[i] = f"{name}_{number}"
    return distinct
