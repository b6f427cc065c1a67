"""SCRIP's grids, in which each cell lists the longitudes and latitudes of its own corners."""

from typing import Any

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.formats.climate import cells
from vem_petsc.io.formats.climate.variables import with_arrays
from vem_petsc.io.parsing.limits import check_cells
from vem_petsc.io.raw_mesh import RawMesh
from vem_petsc.utilities.arrays import unique_rows

_CORNERS = "grid_corner_lon", "grid_corner_lat"


def read(file: Any) -> RawMesh:
    """The cells of an open file. SCRIP cannot share corners, so joining them is no repair."""
    axes = [cells.needed(file, name) for name in _CORNERS]
    if axes[0].ndim != 2 or axes[0].shape != axes[1].shape:
        raise MeshError("grid_corner_lon and grid_corner_lat must each have a row for each cell.")
    check_cells(len(axes[0]))
    longitude, latitude = map(cells.in_degrees, axes)
    is_given = ~(np.isnan(longitude) | np.isnan(latitude))
    if not is_given.any(axis=1).all():
        raise MeshError(f"cell {np.argmin(is_given.any(axis=1))} has no corners.")
    corners = cells.directions(longitude[is_given], latitude[is_given]) + 0.0  # -0 becomes 0.
    firsts, copies = unique_rows(corners.view(np.int64))
    table = np.full(is_given.shape, -1)
    table[is_given] = copies

    # A cell with fewer corners repeats one, and so does a cell with a side at a pole.
    table = np.where(is_given, table, table[:, :1])
    is_node = table != np.roll(table, -1, axis=1)
    radius = cells.stated_radius(file) or 1.0
    elements = cells.polygons(corners[firsts], is_node.sum(axis=1), table[is_node], 0, radius)
    names = [name for name in file.variables if name not in _CORNERS]
    return with_arrays(elements, file, names, "", axes[0].dimensions[0])
