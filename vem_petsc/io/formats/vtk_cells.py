"""VTK's types of cell, which its two formats share and XDMF's translate into."""

import numpy as np

from vem_petsc.arrays import Array, offsets_of, ranges
from vem_petsc.errors import MeshError
from vem_petsc.io.elements import Elements, volume_mesh
from vem_petsc.io.text import integers

TAG_NAMES = ("cell_tags", "gmsh:physical", "CellEntityIds", "name_to_read", "medit:ref")
"""The names of the cell data that becomes tags, the most wanted first."""

POLY_VERTEX, POLY_LINE, STRIP, POLYGON, PIXEL = 2, 4, 6, 7, 8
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
    points: Array, offsets: Array, nodes: Array, kinds: Array, data: dict[str, Array]
) -> Elements:
    """Elements from cells of VTK's types, and from their data by name."""
    sizes = np.diff(offsets)
    if len(kinds) != len(sizes) or offsets[0] or offsets[-1] != len(nodes) or (sizes < 0).any():
        raise MeshError(
            f"the offsets of {len(sizes)} cells do not fit their {len(kinds)} types and "
            f"{len(nodes)} indices; the file is damaged or cut off."
        )
    name = next((name for name in TAG_NAMES if name in data), None)
    values = np.zeros(0, np.int64) if name is None else integers(data[name].ravel(), name)
    if name is not None and len(values) != len(kinds):
        raise MeshError(f"{name} has {len(values)} values for {len(kinds)} cells.")

    if (kinds == STRIP).any():
        counts = np.where(kinds == STRIP, np.maximum(sizes - 2, 0), 1)
        starts, sizes = ranges(offsets[:-1], counts), np.where(kinds == STRIP, 3, sizes)
        sizes, kinds = (
            np.repeat(sizes, counts),
            np.repeat(np.where(kinds == STRIP, 5, kinds), counts),
        )
        offsets, nodes = offsets_of(sizes), nodes[ranges(starts, sizes)]
        values = values if name is None else np.repeat(values, counts)

    shapes = np.empty((len(kinds), 3), np.int64)
    for kind in np.unique(kinds).tolist():
        is_kind = kinds == kind
        for size in np.unique(sizes[is_kind]).tolist():
            is_same = is_kind & (sizes == size)
            shapes[is_same] = _shape(kind, size, int(is_same.argmax()))
    third = offsets[:-1][kinds == PIXEL] + 2
    nodes[third], nodes[third + 1] = nodes[third + 1], nodes[third]

    # Gmsh marks what is in no group with -1 here, and meshio with 0.
    blank = {"CellEntityIds": -1, "gmsh:physical": 0}.get(name or "")
    tags = np.stack([np.arange(len(values)), values], axis=1)
    return Elements(
        points, offsets, nodes, shapes, tags if blank is None else tags[values != blank]
    )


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
