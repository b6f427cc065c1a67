"""Make a `FileMesh` from VTK's cell types. The readers of XDMF, SU2 and meshio also use this."""

import dataclasses

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import Arrays, FileMesh, volume_mesh
from vem_petsc.io.formats.element_types import (
    POINT,
    TRIANGLE_WITH_CENTER,
    ElementType,
    line,
    quadrilateral,
    serendipity,
    triangle,
)
from vem_petsc.io.formats.vtk import cell_types
from vem_petsc.io.parsing.text import integers
from vem_petsc.utilities.arrays import Array, offsets_of, ranges

TAG_NAMES = (
    "cell_tags",
    "gmsh:physical",
    "CellEntityIds",
    "name_to_read",
    "medit:ref",
    "mesh_tags",
    "nastran:ref",
    "netgen:index",
    "avsucd:material",
    "su2:tag",
    "ugrid:ref",
)
"""The names of cell arrays that hold tags. If a file has several, the earliest name here wins."""

GHOSTS = "vtkGhostType"
"""The name of the array whose lowest bit marks the copies of another piece's cells."""

# The value by which Gmsh and meshio mark a cell that is in no group. `VTKFile` writes NaN.
_NO_TAG = {"CellEntityIds": -1, "gmsh:physical": 0}

# The dimensions of the types that may have any number of nodes.
_DIMENSIONS = {
    cell_types.EMPTY: -1,
    cell_types.POLY_VERTEX: 0,
    cell_types.POLY_LINE: 1,
    cell_types.POLYGON: 2,
    cell_types.QUADRATIC_POLYGON: 2,
}
# The possible element types for each remaining VTK type. The number of nodes tells them apart.
_ELEMENT_TYPES = {
    cell_types.VERTEX: [POINT],
    cell_types.LINE: [line(1)],
    cell_types.QUADRATIC_EDGE: [line(2)],
    cell_types.LAGRANGE_CURVE: [line(order) for order in range(1, 6)],
    cell_types.TRIANGLE: [triangle(1)],
    cell_types.QUADRATIC_TRIANGLE: [triangle(2)],
    cell_types.BIQUADRATIC_TRIANGLE: [TRIANGLE_WITH_CENTER],
    cell_types.LAGRANGE_TRIANGLE: [triangle(order) for order in range(1, 6)],
    cell_types.PIXEL: [quadrilateral(1)],
    cell_types.QUADRILATERAL: [quadrilateral(1)],
    cell_types.QUADRATIC_QUAD: [serendipity(num_corners=4, order=2)],
    cell_types.BIQUADRATIC_QUAD: [quadrilateral(2)],
    cell_types.LAGRANGE_QUADRILATERAL: [quadrilateral(1), quadrilateral(2)],
}


def from_vtk(
    points: Array, offsets: Array, nodes: Array, types: Array, cell_data: Arrays, point_data: Arrays
) -> FileMesh:
    """The mesh of some cells. Triangle strips are split, and ghost cells get the type EMPTY.

    Args:
        points: (points, 2 or 3).
        offsets: (cells + 1,), where each cell starts in `nodes`.
        nodes: The points of all cells, end to end. This array may be changed in place.
        types: (cells,), from `cell_types`.
        cell_data: The arrays on the cells. One that is named in `TAG_NAMES` also gives the tags.
        point_data: The arrays on the points.
    """
    _check_offsets(offsets, nodes, types)
    num_cells = len(types)
    intact = {name: values for name, values in cell_data.items() if values is not None}
    tag_name = next((name for name in TAG_NAMES if name in intact), None)
    for name, values in intact.items():
        if name in (tag_name, GHOSTS) and values.size != num_cells:
            raise MeshError(f"{name} has {values.size} values for {num_cells} cells.")

    if GHOSTS in intact:
        is_ghost = integers(intact[GHOSTS].ravel(), GHOSTS) & 1
        types = np.where(is_ghost, cell_types.EMPTY, types)

    source_cells = np.arange(num_cells)  # The cell of the file that each element comes from.
    is_strip = types == cell_types.TRIANGLE_STRIP
    if is_strip.any():
        source_cells, offsets, nodes = _split_strips(offsets, nodes, is_strip)
        types = np.where(is_strip, cell_types.TRIANGLE, types)[source_cells]

    shapes = _shapes(types, np.diff(offsets))
    third_corners = offsets[:-1][types == cell_types.PIXEL] + 2
    _swap_with_next(nodes, third_corners)

    element_data = Arrays()
    for name in cell_data:
        if name != GHOSTS:
            is_usable = name in intact and len(intact[name]) == num_cells
            element_data[name] = intact[name][source_cells] if is_usable else None
    point_data = {name: values for name, values in point_data.items() if name != GHOSTS}
    mesh = FileMesh(points, offsets, nodes, shapes, point_data=point_data, cell_data=element_data)
    if tag_name is None:
        return mesh
    return dataclasses.replace(mesh, tags=_tags(tag_name, intact[tag_name].ravel()[source_cells]))


def _check_offsets(offsets: Array, nodes: Array, types: Array) -> None:
    sizes = np.diff(offsets)
    if (
        len(types) != len(sizes)
        or offsets[0] != 0
        or offsets[-1] != len(nodes)
        or (sizes < 0).any()
    ):
        raise MeshError(
            f"the offsets of {len(sizes)} cells do not fit their {len(types)} types and "
            f"{len(nodes)} indices; the file is damaged or cut off."
        )


def _tags(name: str, values: Array) -> Array:
    """Rows (element, tag) from the `values` of the array `name`. Untagged elements get no row."""
    is_tagged = ~np.isnan(values)
    if name in _NO_TAG:
        is_tagged &= values != _NO_TAG[name]
    elements = np.flatnonzero(is_tagged)
    return np.column_stack([elements, integers(values[elements], name)])


def _split_strips(offsets: Array, nodes: Array, is_strip: Array) -> tuple[Array, Array, Array]:
    """Replace each strip by its triangles. Any three consecutive nodes of a strip make one.

    Returns:
        The old cell that each new cell comes from, the new offsets, and the new nodes.
    """
    sizes = np.diff(offsets)
    num_new_cells = np.where(is_strip, np.maximum(sizes - 2, 0), 1)
    source_cells = np.repeat(np.arange(len(sizes)), num_new_cells)
    starts = ranges(offsets[:-1], num_new_cells)  # Where each new cell starts in the old nodes.

    # A strip repeats a point to turn a corner. The triangles with both copies have no area.
    triangles = np.flatnonzero(is_strip[source_cells])
    corners = nodes[starts[triangles, None] + np.arange(3)]
    is_degenerate = (corners == np.roll(corners, 1, axis=1)).any(axis=1)
    source_cells = np.delete(source_cells, triangles[is_degenerate])
    starts = np.delete(starts, triangles[is_degenerate])

    new_sizes = np.where(is_strip, 3, sizes)[source_cells]
    new_offsets = offsets_of(new_sizes)
    new_nodes = nodes[ranges(starts, new_sizes)]

    # Every second triangle of a strip lists its corners the other way round.
    is_reversed = (starts - offsets[source_cells]) % 2 == 1
    _swap_with_next(new_nodes, new_offsets[:-1][is_reversed])
    return source_cells, new_offsets, new_nodes


def _swap_with_next(nodes: Array, positions: Array) -> None:
    nodes[positions], nodes[positions + 1] = nodes[positions + 1], nodes[positions]


def _shapes(types: Array, sizes: Array) -> Array:
    """The dimension, the corners and the order (cells, 3) of cells with some types and sizes."""
    shapes = np.empty((len(types), 3), np.int64)
    for code in np.unique(types).tolist():
        has_type = types == code
        for size in np.unique(sizes[has_type]).tolist():
            is_alike = has_type & (sizes == size)
            dim, num_corners, order, _ = _element_type(code, size, cell=int(is_alike.argmax()))
            shapes[is_alike] = dim, num_corners, order
    return shapes


def _element_type(code: int, num_nodes: int, cell: int) -> ElementType:
    """The element type for VTK's `code` with `num_nodes` nodes. An error names the `cell`."""
    if code in cell_types.SOLIDS:
        raise volume_mesh(f"cell {cell} has VTK's type {code}")
    if code in _DIMENSIONS:
        order = 2 if code == cell_types.QUADRATIC_POLYGON else 1
        return ElementType(_DIMENSIONS[code], num_nodes // order, order, num_nodes)
    for element_type in _ELEMENT_TYPES.get(code, []):
        if element_type.num_nodes == num_nodes:
            return element_type
    raise MeshError(
        f"cell {cell} has VTK's type {code} with {num_nodes} points, which is not supported; "
        f"save it as a polygon, of type {cell_types.POLYGON}."
    )
