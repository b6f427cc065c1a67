"""The unstructured grids of ESMF, which CESM uses.

    nodeCoords      (points, 2): longitude and latitude, or x and y, as its units say.
    elementConn     The corners of the cells: a padded row for each cell, or all of them end to end.
    numElementConn  (cells,), the number of corners. It is optional if `elementConn` has rows.

Points are counted from 1, unless `elementConn` has another `start_index`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.io.formats.climate import cells
from vem_petsc.io.formats.climate.variables import with_variables
from vem_petsc.io.parsing.limits import check_cells
from vem_petsc.io.parsing.netcdf import attribute, read_floats
from vem_petsc.io.parsing.text import integers
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

_MESH_VARIABLES = ("nodeCoords", "elementConn", "numElementConn")


def read(file: Dataset) -> FileMesh:
    """The mesh in an open file."""
    coordinates = cells.required(file, "nodeCoords")
    connectivity = file["elementConn"]
    has_counts = "numElementConn" in file.variables or connectivity.ndim == 1
    counts = cells.required(file, "numElementConn") if has_counts else None
    per_cell = connectivity if counts is None else counts  # Its first dimension is the cells'.
    check_cells(len(per_cell))
    if coordinates.shape[1:] != (2,):
        raise MeshError("nodeCoords must have 2 coordinates; ESMF's 3D grids are not supported.")

    base = int(attribute(connectivity, "start_index", 1))
    sizes, nodes = _corners(connectivity, counts, base)
    points, radius = _points(file, coordinates)
    mesh = cells.polygons(points, sizes, nodes, base, radius)

    names = [name for name in file.variables if name not in _MESH_VARIABLES]
    return with_variables(mesh, file, names, coordinates.dimensions[0], per_cell.dimensions[0])


def _corners(connectivity: Variable, counts: Variable | None, base: int) -> tuple[Array, Array]:
    """The number of corners of each cell, and all corners end to end."""
    nodes = read_floats(connectivity)
    if (nodes == attribute(connectivity, "polygon_break_value", np.nan)).any():
        raise MeshError("cells of several polygons (polygon_break_value) are not supported.")
    sizes = None if counts is None else integers(read_floats(counts), "numElementConn")

    if nodes.ndim == 2:
        is_corner = cells.is_corner(nodes, base)
        if sizes is not None:
            is_corner &= np.arange(nodes.shape[1]) < sizes[:, None]
        return is_corner.sum(axis=1), nodes[is_corner]

    if sizes is None or sizes.sum() != len(nodes):
        raise MeshError("numElementConn does not add up to the length of elementConn.")
    return sizes, nodes


def _points(file: Dataset, coordinates: Variable) -> tuple[Array, float | None]:
    """The points, and the radius of their sphere if they are given by angles."""
    units = cells.units_of(coordinates)
    if not units:
        raise MeshError('nodeCoords has no units; give it "degrees", "radians" or a length.')
    if not units.startswith(cells.ANGLE_UNITS):
        return read_floats(coordinates), None

    longitude, latitude = cells.in_degrees(coordinates).T
    return cells.on_unit_sphere(longitude, latitude), cells.stated_radius(file) or 1.0
