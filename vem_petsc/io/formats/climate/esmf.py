"""ESMF's unstructured grids, in which those of CESM come."""

from typing import Any

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.climate import cells
from vem_petsc.io.formats.climate.variables import with_arrays
from vem_petsc.io.parsing.limits import check_cells
from vem_petsc.io.parsing.netcdf import attribute, reals
from vem_petsc.io.parsing.text import integers
from vem_petsc.io.raw_mesh import RawMesh, before_padding

_STRUCTURE = "nodeCoords", "elementConn", "numElementConn"


def read(file: Any) -> RawMesh:
    """The cells of an open file. Their nodes are the rows of a table, or one list end to end."""
    places = cells.needed(file, "nodeCoords")
    lists = file["elementConn"]
    has_counts = "numElementConn" in file.variables or lists.ndim == 1
    per_cell = cells.needed(file, "numElementConn") if has_counts else lists
    check_cells(len(per_cell))
    if places.shape[1:] != (2,):
        raise MeshError("nodeCoords must have 2 coordinates; ESMF's 3D grids are not supported.")
    nodes = reals(lists)
    base = int(attribute(lists, "start_index", 1))
    if (nodes == attribute(lists, "polygon_break_value", np.nan)).any():
        raise MeshError("cells of several polygons (polygon_break_value) are not supported.")
    sizes = integers(reals(per_cell), "numElementConn") if has_counts else None
    if nodes.ndim == 2:
        is_padding = ~(nodes >= base)
        is_padding[:, 1:] |= nodes[:, 1:] == nodes[:, :-1]
        is_node = before_padding(is_padding)
        if sizes is not None:
            is_node &= np.arange(nodes.shape[1]) < sizes[:, None]
        sizes = is_node.sum(axis=1)
        nodes = nodes[is_node]
    if sizes is None or sizes.sum() != len(nodes):
        raise MeshError("numElementConn does not add up to the length of elementConn.")

    units = cells.units_of(places)
    if not units:
        raise MeshError('nodeCoords has no units; give it "degrees", "radians" or a length.')
    if units.startswith(("deg", "rad")):
        points = cells.directions(*cells.in_degrees(places).T)
        elements = cells.polygons(points, sizes, nodes, base, cells.stated_radius(file) or 1.0)
    else:
        elements = cells.polygons(reals(places), sizes, nodes, base, None)
    names = [name for name in file.variables if name not in _STRUCTURE]
    return with_arrays(elements, file, names, places.dimensions[0], per_cell.dimensions[0])
