"""Points in cells of this rank that the user names. Nothing here communicates."""

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import format_point
from vem_petsc.fem.points.queries import in_space
from vem_petsc.fem.points.search import MARGINS, TOLERANCE, PointSearch, rounding_of, search_of
from vem_petsc.fem.points.values import extrapolated
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.topology import checked_entities
from vem_petsc.utilities.arrays import Array

# How far a point may be from its cell, relative to the cell's size. A point on the smooth surface
# that a flat cell approximates lies off that cell.
_NEAR = 0.25


def evaluate_in_cells(
    V: FunctionSpace, dofs: Array, x: npt.ArrayLike, cells: npt.ArrayLike, u: Array | None
) -> Array:
    """The values of a function at points in given cells, as `Function.eval` describes them."""
    points = in_space(np.asarray(x), V.mesh.geometry.dim)
    given = np.ravel(cells)
    if len(points) != len(given):
        raise ValueError(
            f"eval needs a cell for each of its {len(points)} points, not {len(given)}."
        )
    rows = np.flatnonzero(given >= 0)
    chosen = checked_entities(V.mesh.topology, 2, given[rows])
    search, rounding, _ = local_search(V.mesh)

    def require(is_inside: Array) -> None:
        for row in rows[~is_inside][:1]:
            raise ValueError(
                f"the point {format_point(points[row])} is not in cell {given[row]}; "
                "fem.evaluate(u, points) finds the cells itself."
            )

    require(np.isfinite(points[rows]).all(axis=1))  # `project` would leave such a point out.
    gaps, places = search.project(points[rows], chosen, rounding)
    require(gaps <= _NEAR * V.mesh.h(2, chosen))
    shape = len(points), len(V.entries)
    values = np.zeros(shape) if u is None else u.reshape(shape)
    values[rows] = extrapolated(V, dofs, places).reshape(len(rows), shape[1])
    return values[0] if len(values) == 1 else values


def local_search(msh: Mesh) -> tuple[PointSearch, float, float]:
    """The search of this rank's cells, the rounding error of a distance, and the tolerance."""
    search = search_of(msh.geometry, MARGINS[msh.geometry.dim - 2])
    size = float(np.linalg.norm((search.box[1] - search.box[0]).clip(0)))
    rounding = rounding_of(size, np.abs(msh.geometry.x).max(initial=0))
    return search, rounding, TOLERANCE * size + rounding
