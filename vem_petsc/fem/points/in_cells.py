"""Evaluate a function in cells of this rank that the user names. Nothing here communicates."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import format_point
from vem_petsc.fem.points.queries import checked_points, least_dim
from vem_petsc.fem.points.search import TOLERANCE, PointSearch, margins, rounding_of, search_of
from vem_petsc.fem.points.values import extrapolated
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.topology import checked_entities
from vem_petsc.utilities.arrays import Array

# How far a point may be from its cell, relative to the cell's size. It is generous because a point
# on a smooth surface lies off the flat cell that approximates the surface.
_NEAR = 0.25


class LocalSearch(NamedTuple):
    """The search in this rank's cells, with its thresholds.

    Attributes:
        search: The search.
        rounding: The rounding error of a distance.
        tolerance: The distance within which a point counts as on the mesh.
    """

    search: PointSearch
    rounding: float
    tolerance: float


def local_search(msh: Mesh) -> LocalSearch:
    """The most thorough search in this rank's cells."""
    geometry = msh.geometry
    search = search_of(geometry, margins(geometry)[-1])
    low, high = search.box
    size = float(np.linalg.norm((high - low).clip(0)))
    rounding = rounding_of(size, np.abs(geometry.x).max(initial=0))
    return LocalSearch(search, rounding, TOLERANCE * size + rounding + geometry.gap())


def evaluate_in_cells(
    V: FunctionSpace, dofs: Array, x: npt.ArrayLike, cells: npt.ArrayLike, out: Array | None
) -> Array:
    """The values of a function at points in given cells, as `Function.eval` describes them."""
    x = np.asarray(x)
    points = checked_points(x, least_dim(V.mesh))
    all_cells = np.ravel(cells)
    if len(points) != len(all_cells):
        raise ValueError(
            f"eval needs a cell for each of its {len(points)} points, not {len(all_cells)}."
        )
    rows = np.flatnonzero(all_cells >= 0)
    valid_cells = checked_entities(V.mesh.topology, 2, all_cells[rows])
    if x.shape[-1] < V.mesh.geometry.dim:
        points[rows, 2] = V.mesh.geometry.locate(valid_cells, points[rows, :2])[:, 2]
    search, rounding, _ = local_search(V.mesh)

    def require(is_inside: Array) -> None:
        if not is_inside.all():
            row = rows[is_inside.argmin()]
            raise ValueError(
                f"the point {format_point(points[row])} is not in cell {all_cells[row]}; "
                "fem.evaluate(u, points) finds the cells itself."
            )

    require(np.isfinite(points[rows]).all(axis=1))  # `project` would leave such a point out.
    distances, places = search.project(points[rows], valid_cells, rounding)
    require(distances <= _NEAR * V.mesh.h(2, valid_cells))

    num_entries = len(V.entries)
    shape = len(points), num_entries
    values = np.zeros(shape) if out is None else out.reshape(shape)
    values[rows] = extrapolated(V, dofs, places).reshape(len(rows), num_entries)
    return values[0] if len(values) == 1 else values
