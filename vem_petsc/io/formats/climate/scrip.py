"""The grids of SCRIP, in which each cell lists the longitudes and latitudes of its own corners.

    grid_corner_lon, grid_corner_lat    (cells, most corners).

A cell with fewer corners repeats one of them, or has missing values. SCRIP has no way to share a
point, so merging equal corners is not reported as a repair.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.io.formats.climate import cells
from vem_petsc.io.formats.climate.variables import with_variables
from vem_petsc.io.parsing.limits import check_cells
from vem_petsc.utilities.arrays import Array, unique_rows

if TYPE_CHECKING:
    from netCDF4 import Dataset

_MESH_VARIABLES = ("grid_corner_lon", "grid_corner_lat")


def read(file: Dataset) -> FileMesh:
    """The mesh in an open file."""
    longitude = cells.required(file, "grid_corner_lon")
    latitude = cells.required(file, "grid_corner_lat")
    if longitude.ndim != 2 or longitude.shape != latitude.shape:
        raise MeshError("grid_corner_lon and grid_corner_lat must each have a row for each cell.")
    check_cells(len(longitude))

    points, table = _merge_corners(cells.in_degrees(longitude), cells.in_degrees(latitude))
    # Repeated corners are dropped. They pad a short row, or are the two ends of a side at a pole.
    is_corner = table != np.roll(table, -1, axis=1)
    radius = cells.stated_radius(file) or 1.0
    mesh = cells.polygons(points, is_corner.sum(axis=1), table[is_corner], base=0, radius=radius)

    names = [name for name in file.variables if name not in _MESH_VARIABLES]
    cell_dimension = longitude.dimensions[0]
    return with_variables(mesh, file, names, point_dimension="", cell_dimension=cell_dimension)


def _merge_corners(longitude: Array, latitude: Array) -> tuple[Array, Array]:
    """The distinct points on the unit sphere, and a table of the point index of each corner.

    A corner with missing values becomes a copy of the first corner of its cell.
    """
    is_present = ~(np.isnan(longitude) | np.isnan(latitude))
    has_corners = is_present.any(axis=1)
    if not has_corners.all():
        raise MeshError(f"cell {np.argmin(has_corners)} has no corners.")

    # Corners are compared by their bits. Adding zero turns -0.0 into 0.0.
    corners = cells.on_unit_sphere(longitude[is_present], latitude[is_present]) + 0.0
    first_corners, nodes = unique_rows(corners.view(np.int64))

    table = np.full(is_present.shape, -1)
    table[is_present] = nodes
    return corners[first_corners], np.where(is_present, table, table[:, :1])
