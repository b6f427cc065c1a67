"""Points in space: the values of a function there, and the measure that sums over them."""

import numpy as np
import numpy.typing as npt
import ufl

from vem_petsc.errors import FormError, format_point
from vem_petsc.fem.function import Function
from vem_petsc.fem.points.on_curves import evaluate_on_curve, in_space, locate
from vem_petsc.fem.points.queries import Query
from vem_petsc.fem.points.values import LocatedPoints, values_at
from vem_petsc.forms.measures import PointSet
from vem_petsc.forms.regions import Points
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.utilities.arrays import Array

_NOT_SHARED = "every rank must give point_measure the same points."


def evaluate(uh: Function, points: npt.ArrayLike, *, tolerance: float | None = None) -> Array:
    """The values `(n, *shape)` of a function at points in space, and NaN at points off the mesh.

    On edges and vertices, the value is that of the function itself. Inside a cell, it is that of
    the projection Π⁰uh. Every rank gets the values at all the points that it gives, whichever rank
    holds their cells.

    Args:
        uh: The function.
        points: (n, 3). On a plane mesh, a terrain or another Monge chart, x and y are enough.
            Distances are then those on the map.
        tolerance: A point within this distance of the mesh counts as on the mesh. The default is
            1e-8 of the size of the mesh, plus the rounding error of the coordinates.
    """
    if not isinstance(uh, Function):
        raise TypeError(f"evaluate takes a fem.Function, not {type(uh).__name__}; interpolate it.")
    V = uh.function_space
    num_entries = len(V.entries)
    if V.mesh.topology.dim == 1:
        return evaluate_on_curve(V, uh.dofs, points, tolerance).reshape(-1, *uh.ufl_shape)

    def flat_values(places: LocatedPoints) -> Array:
        return values_at(V, uh.dofs, places).reshape(-1, num_entries)

    values = Query(V.mesh, points, tolerance).ask(flat_values, num_entries)
    return values.reshape(-1, *uh.ufl_shape)


def point_measure(
    msh: Mesh, points: npt.ArrayLike, *, tolerance: float | None = None
) -> ufl.Measure:
    """A measure that sums over points in space, as in `q * v * fem.point_measure(msh, wells)`.

    `points` and `tolerance` are as for `evaluate`, and a function has the value that `evaluate`
    gives. Every rank must give the same points. A point off the mesh raises `FormError`.
    """
    find = _on_curve if msh.topology.dim == 1 else _in_cells
    return ufl.Measure("dP", domain=msh, subdomain_data=PointSet(find(msh, points, tolerance)))


def _in_cells(msh: Mesh, points: npt.ArrayLike, tolerance: float | None) -> Points:
    query = Query(msh, points, tolerance)
    if not query.is_shared:
        raise FormError(_NOT_SHARED)
    polygons = msh.geometry.cells.polygons

    def describe(places: LocatedPoints) -> Array:
        """For each point: the rank, the cell, the side's position, t, and two coordinates."""
        ranks = np.full(len(places.cells), msh.comm.rank)
        positions = np.where(places.sides < 0, -1, places.sides - polygons.offsets[places.cells])
        return np.column_stack([ranks, places.cells, positions, places.t, places.relative])

    table = query.ask(describe, width=6)
    ranks = table[:, 0]
    _check_found(query.x[:, : query.dim], ~np.isnan(ranks))

    local = table[ranks == msh.comm.rank]
    return Points(
        msh.geometry,
        charts=range(len(msh.geometry.metrics)),
        cells=local[:, 1].astype(np.int64),
        sides=local[:, 2].astype(np.int64),
        t=local[:, 3],
        relative=local[:, 4:],
    )


def _on_curve(curve: Mesh, points: npt.ArrayLike, tolerance: float | None) -> Points:
    x, searched = in_space(curve, points)
    if anywhere(curve.comm, not np.array_equal(x, curve.comm.bcast(x))):
        raise FormError(_NOT_SHARED)
    rows, sides, t = locate(curve, searched, x, tolerance)
    is_found = reduce(curve.comm, np.bincount(rows, minlength=len(x))) > 0
    _check_found(x[:, : searched.dim], is_found)

    geometry = curve.root.geometry
    polygons = geometry.cells.polygons
    cells = polygons.owners[sides]
    in_chart, _ = polygons.trace(sides, t[:, None])
    return Points(
        geometry,
        charts=range(len(geometry.metrics)),
        cells=cells,
        sides=sides - polygons.offsets[cells],
        t=t,
        relative=in_chart[:, 0] - polygons.origins[cells],
        is_along=True,
    )


def _check_found(x: Array, is_found: Array) -> None:
    if not is_found.all():
        point = x[is_found.argmin()]
        raise FormError(
            f"the point {format_point(point)} is not on the mesh; move it there, or give "
            "point_measure a tolerance."
        )
