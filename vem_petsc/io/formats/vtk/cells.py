"""VTK's types of cell, which its two formats share and XDMF's translate into."""

import dataclasses

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.text import integers
from vem_petsc.io.raw_mesh import Arrays, RawMesh, volume_mesh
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
"""The names of the cell data that becomes tags, the most wanted first."""

GHOSTS = "vtkGhostType"

POLY_VERTEX = 2
POLY_LINE = 4
STRIP = 6
POLYGON = 7
PIXEL = 8
_TRIANGLE = 5
_QUADRATIC_POLYGON = 36
_DIMENSIONS = {0: -1, POLY_VERTEX: 0, POLY_LINE: 1, POLYGON: 2, _QUADRATIC_POLYGON: 2}
# For a type and its number of nodes: the dimension, the corners and the order.
_SHAPES = {
    (1, 1): (0, 1, 1),
    (3, 2): (1, 2, 1),
    (21, 3): (1, 2, 2),
    (5, 3): (2, 3, 1),
    (22, 6): (2, 3, 2),
    (34, 7): (2, 3, 2),
    (PIXEL, 4): (2, 4, 1),
    (9, 4): (2, 4, 1),
    (23, 8): (2, 4, 2),
    (28, 9): (2, 4, 2),
    **{(68, p + 1): (1, 2, p) for p in range(1, 6)},
    **{(69, (p + 1) * (p + 2) // 2): (2, 3, p) for p in range(1, 6)},
    **{(70, (p + 1) ** 2): (2, 4, p) for p in (1, 2)},
}
_SOLIDS = (*range(10, 17), 24, 25, 26, 27, 29, 31, 32, 33, 37, 41, 42, *range(71, 75))


def from_vtk(
    points: Array, offsets: Array, nodes: Array, kinds: Array, cell_data: Arrays, point_data: Arrays
) -> RawMesh:
    """Elements from cells of VTK's types, and from the arrays on those and on the points."""
    sizes = np.diff(offsets)
    if len(kinds) != len(sizes) or offsets[0] or offsets[-1] != len(nodes) or (sizes < 0).any():
        raise MeshError(
            f"the offsets of {len(sizes)} cells do not fit their {len(kinds)} types and "
            f"{len(nodes)} indices; the file is damaged or cut off."
        )
    data = {name: values for name, values in cell_data.items() if values is not None}
    name = next((name for name in TAG_NAMES if name in data), None)
    count = len(kinds)
    for each in data.keys() & {name or "", GHOSTS}:
        if data[each].size != len(kinds):
            raise MeshError(f"{each} has {data[each].size} values for {len(kinds)} cells.")
    if GHOSTS in data:  # Copies of another piece's cells become empty cells.
        kinds = np.where(integers(data[GHOSTS].ravel(), GHOSTS) & 1, 0, kinds)
    cells = np.arange(len(kinds))
    if (kinds == STRIP).any():
        cells, offsets, nodes = _split_strips(offsets, nodes, kinds == STRIP)
        sizes = np.diff(offsets)
        kinds = np.where(kinds == STRIP, _TRIANGLE, kinds)[cells]

    shapes = np.empty((len(kinds), 3), np.int64)
    for kind in np.unique(kinds).tolist():
        is_kind = kinds == kind
        for size in np.unique(sizes[is_kind]).tolist():
            is_same = is_kind & (sizes == size)
            shapes[is_same] = _shape(kind, size, int(is_same.argmax()))
    third = offsets[:-1][kinds == PIXEL] + 2
    nodes[third], nodes[third + 1] = nodes[third + 1], nodes[third]

    elements = RawMesh(
        points,
        offsets,
        nodes,
        shapes,
        point_data={key: values for key, values in point_data.items() if key != GHOSTS},
        cell_data={
            key: data[key][cells] if key in data and len(data[key]) == count else None
            for key in cell_data
            if key != GHOSTS
        },
    )
    if name is None:
        return elements

    # `VTKFile` marks what is in no group with NaN, Gmsh with -1, and meshio with 0.
    values = data[name].ravel()[cells]
    blank = {"CellEntityIds": -1, "gmsh:physical": 0}.get(name)
    tagged = np.flatnonzero(~np.isnan(values) & (values != (np.nan if blank is None else blank)))
    tags = np.stack([tagged, integers(values[tagged], name)], axis=1)
    return dataclasses.replace(elements, tags=tags)


def _split_strips(offsets: Array, nodes: Array, is_strip: Array) -> tuple[Array, Array, Array]:
    """With triangles in place of strips: the old cell of each new one, the offsets, the nodes."""
    sizes = np.diff(offsets)
    counts = np.where(is_strip, np.maximum(sizes - 2, 0), 1)
    cells = np.repeat(np.arange(len(sizes)), counts)
    starts = ranges(offsets[:-1], counts)

    # A strip repeats a point to turn a corner. The triangles with both copies have no area, and go.
    rows = np.flatnonzero(is_strip[cells])
    corners = nodes[starts[rows, None] + np.arange(3)]
    void = rows[(corners == np.roll(corners, 1, axis=1)).any(axis=1)]
    cells = np.delete(cells, void)
    starts = np.delete(starts, void)
    sizes = np.where(is_strip, 3, sizes)[cells]
    new_offsets = offsets_of(sizes)
    nodes = nodes[ranges(starts, sizes)]

    # Every second triangle lists its corners the other way round.
    first = new_offsets[:-1][(starts - offsets[cells]) % 2 == 1]
    nodes[first], nodes[first + 1] = nodes[first + 1], nodes[first]
    return cells, new_offsets, nodes


def _shape(kind: int, size: int, cell: int) -> tuple[int, int, int]:
    if kind in _SOLIDS:
        raise volume_mesh(f"cell {cell} has VTK's type {kind}")
    if kind in _DIMENSIONS:
        order = 2 if kind == _QUADRATIC_POLYGON else 1
        return _DIMENSIONS[kind], size // order, order
    if (kind, size) not in _SHAPES:
        raise MeshError(
            f"cell {cell} has VTK's type {kind} with {size} points, which is not supported; "
            f"save it as a polygon, of type {POLYGON}."
        )
    return _SHAPES[kind, size]
