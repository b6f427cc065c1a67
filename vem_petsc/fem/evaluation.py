"""Points in space: the values of a function there, and the measure that sums over them."""

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.errors import FormError, format_point
from vem_petsc.fem.function import Function
from vem_petsc.fem.points.queries import Query
from vem_petsc.fem.points.values import LocatedPoints, values_at
from vem_petsc.forms.measures import PointSet
from vem_petsc.forms.regions import Points
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.utilities.arrays import Array


def evaluate(uh: Function, points: npt.ArrayLike, *, tolerance: float | None = None) -> Array:
    """The values `(n, *shape)` of a function at points in space, and NaN at those off the mesh.

    On edges and vertices this is the function itself; inside a cell, its projection Π⁰uh.
    Every rank gets the values at all the points that it gives, whichever rank holds their cells.

    Args:
        uh: The function.
        points: (n, 3), or (n, 2) on a plane mesh.
        tolerance: A point within this distance of the mesh counts as on it. By default it is
            1e-8 of the size of the mesh, plus the rounding error of the coordinates.
    """
    if not isinstance(uh, Function):
        raise TypeError(f"evaluate takes a fem.Function, not {type(uh).__name__}; interpolate it.")
    V = uh.function_space
    size = len(uh.space.entries)
    query = Query(V.mesh, points, tolerance)
    values = query.ask(lambda places: values_at(V, uh.dofs, places).reshape(-1, size), size)
    return values.reshape(-1, *uh.ufl_shape)


def point_measure(
    msh: Mesh, points: npt.ArrayLike, *, tolerance: float | None = None
) -> ufl.Measure:
    """A measure that sums over points in space, as in `q * v * fem.point_measure(msh, wells)`.

    A function has there the value that `evaluate` gives, whose arguments these are. Every rank
    gives the same points, and one that is off the mesh raises `FormError`.
    """
    query = Query(msh, points, tolerance)
    polygons = msh.geometry.cells.polygons
    if not query.is_shared:
        raise FormError("every rank must give point_measure the same points.")

    def describe(places: LocatedPoints) -> Array:
        ranks = np.full(len(places.cells), msh.comm.rank)
        sides = np.where(places.sides < 0, -1, places.sides - polygons.offsets[places.cells])
        return np.column_stack([ranks, places.cells, sides, places.t, places.relative])

    found = query.ask(describe, 6)
    for point in query.x[np.isnan(found[:, 0]), : msh.geometry.dim][:1]:
        raise FormError(
            f"the point {format_point(point)} is not on the mesh; move it there, or give "
            "point_measure a tolerance."
        )
    own = found[found[:, 0] == msh.comm.rank]
    (cells, sides) = own[:, 1:3].T.astype(np.int64)
    charts = range(len(msh.geometry.metrics))
    region = Points(msh.geometry, charts, cells, own[:, 4:], sides, own[:, 3])
    return ufl.Measure("dP", domain=msh, subdomain_data=PointSet(region))
