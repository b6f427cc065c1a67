"""The cells of a <Topology>.

Its `TopologyType` names the type of all its cells, and its item has a row of points for each. In a
"Mixed" topology, the item is one long list. Each cell there has the code of its type, then its
number of points if the type does not fix that, and then the points.
"""

from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import volume_mesh
from vem_petsc.io.formats.vtk import cell_types
from vem_petsc.io.formats.xdmf.items import ItemReader
from vem_petsc.io.parsing.text import cut_off, integers
from vem_petsc.utilities.arrays import Array, ranges

CODES = {
    "polyvertex": 1,
    "polyline": 2,
    "polygon": 3,
    "triangle": 4,
    "quadrilateral": 5,
    "edge_3": 34,
    "quadrilateral_9": 35,
    "triangle_6": 36,
    "quadrilateral_8": 37,
    "quad_9": 35,
    "tri_6": 36,
    "quad_8": 37,
}
"""XDMF's code for each type of cell, by its name in lower case."""

# For each code: VTK's type, and the number of nodes, or None if that may vary.
_VTK_TYPES_AND_SIZES = {
    CODES["polyvertex"]: (cell_types.POLY_VERTEX, None),
    CODES["polyline"]: (cell_types.POLY_LINE, None),
    CODES["polygon"]: (cell_types.POLYGON, None),
    CODES["triangle"]: (cell_types.TRIANGLE, 3),
    CODES["quadrilateral"]: (cell_types.QUADRILATERAL, 4),
    CODES["edge_3"]: (cell_types.QUADRATIC_EDGE, 3),
    CODES["triangle_6"]: (cell_types.QUADRATIC_TRIANGLE, 6),
    CODES["quadrilateral_8"]: (cell_types.QUADRATIC_QUAD, 8),
    CODES["quadrilateral_9"]: (cell_types.BIQUADRATIC_QUAD, 9),
}
_SOLID_CODES = (6, 7, 8, 9, 16, 38, 39, 40, 41, 48, 49, 50)
_SOLID_PREFIXES = ("tet", "pyramid", "wedge", "hex", "polyhedron", "3d")


class TopologyCells(NamedTuple):
    """VTK's type of each cell, its number of nodes, and the nodes of all cells end to end."""

    types: Array
    sizes: Array
    nodes: Array


def read_topology(topology: Element, items: ItemReader) -> TopologyCells:
    """The cells of a <Topology>, with their nodes counted from 0."""
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    if name.startswith(_SOLID_PREFIXES):
        raise volume_mesh(f"its topology is {name}")
    if name != "mixed" and name not in CODES:
        raise MeshError(f"the topology {name!r} is not supported; use {', '.join(CODES)}.")

    values = integers(items.values_of(topology), "indices")
    if name == "mixed":
        types, sizes, nodes = _mixed_cells(values.ravel())
    else:
        types, sizes, nodes = _uniform_cells(topology, CODES[name], values)

    claimed = int(topology.get("NumberOfElements", 0))
    if claimed > len(types):
        raise cut_off("cells", claimed, len(types))
    return TopologyCells(types, sizes, nodes - int(topology.get("BaseOffset", 0)))


def _uniform_cells(topology: Element, code: int, values: Array) -> TopologyCells:
    vtk_type, size = _VTK_TYPES_AND_SIZES[code]
    if size is None:
        size = int(topology.get("NodesPerElement") or values.shape[-1])
    count = values.size // size
    return TopologyCells(np.full(count, vtk_type), np.full(count, size), values.ravel())


def _mixed_cells(values: Array) -> TopologyCells:
    """The cells of a mixed topology. This needs a loop, since each starts where the last ended."""
    cells: list[tuple[int, int, int]] = []  # The type, the size, and the position of the nodes.
    view = values.data  # A memoryview gives single numbers faster than an array does.
    position = 0
    while position < len(view):
        code = view[position]
        if code in _SOLID_CODES:
            raise volume_mesh(f"cell {len(cells)} has XDMF's type {code}")
        if code not in _VTK_TYPES_AND_SIZES:
            raise MeshError(f"cell {len(cells)} has XDMF's type {code}, which is not supported.")

        vtk_type, size = _VTK_TYPES_AND_SIZES[code]
        start = position + 1
        if size is None:
            size = view[start]
            start += 1
        position = start + size
        if size < 0 or position > len(view):
            raise cut_off(f"points of cell {len(cells)}", size, len(view) - start)
        cells.append((vtk_type, size, start))

    types, sizes, starts = np.array(cells, np.int64).reshape(-1, 3).T
    return TopologyCells(types, sizes, values[ranges(starts, sizes)])
