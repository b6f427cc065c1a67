"""Find points on a submesh of edges, and evaluate its functions there."""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt
import scipy

from vem_petsc.element.cell.interval import lagrange
from vem_petsc.fem.points.queries import checked_points, geometry_for, least_dim
from vem_petsc.fem.points.search import TOLERANCE
from vem_petsc.fem.points.tessellation import bounds
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.fem.spaces.supported import dofs_on_sides
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.submesh.sides import sides_of
from vem_petsc.utilities.arrays import Array, offsets_of

_SAMPLES = np.linspace(0, 1, 9)  # The nearest of these parameters starts the search on an edge.
_STEPS = 8
_DIFFERENCE = 1e-5  # The step in the parameter from which a tangent is computed.


class CurvePoints(NamedTuple):
    """The points that lie on this rank's part of a curve. No other rank has them.

    Attributes:
        rows: Their positions among the points that were searched for.
        sides: The side of the root on which each lies.
        t: Its parameter on that side.
    """

    rows: Array
    sides: Array
    t: Array


def in_space(curve: Mesh, points: npt.ArrayLike) -> tuple[Array, Geometry]:
    """A user's points as an array (n, 3), and the geometry to search for them in. Collective."""
    with collective(curve.comm):
        points = np.asarray(points, float)
        x = checked_points(points, least_dim(curve))
        if not np.isfinite(x).all():
            raise ValueError("points must be finite.")
    return x, geometry_for(curve.root, points)


def locate(curve: Mesh, geometry: Geometry, x: Array, tolerance: float | None) -> CurvePoints:
    """Find the nearest place on a curve for the points (n, 3) within a tolerance of it.

    `geometry` is that of the curve's root, or its plan. Every rank must give the same points.
    """
    comm = curve.comm
    curve.geometry.follow_motion()
    if tolerance is None:
        low, high = bounds(comm, curve.geometry.x)
        rounding = 8 * np.spacing(np.abs([low, high]).max())
        tolerance = float(TOLERANCE * np.linalg.norm(high - low) + rounding)
    tolerance += float(reduce(comm, geometry.gap(), MPI.MAX))

    sides = sides_of(curve)
    samples = _positions(geometry, sides, _SAMPLES)
    middles = samples[:, len(_SAMPLES) // 2]
    lengths = np.linalg.norm(np.diff(samples, axis=1), axis=2).sum(axis=1)
    near = scipy.spatial.KDTree(x).query_ball_point(middles, lengths + tolerance)
    edges = np.repeat(np.arange(len(sides)), [*map(len, near)]).astype(np.int64)
    rows = np.concatenate([[], *near]).astype(np.int64)

    starts = np.linalg.norm(samples[edges] - x[rows, None], axis=2).argmin(axis=1)
    t, distances = _project(geometry, sides[edges], _SAMPLES[starts], x[rows])

    # Of all ranks' candidates for a point, the nearest wins, and then that of the lowest rank.
    order = np.lexsort([distances, rows])
    best = order[np.unique(rows[order], return_index=True)[1]]
    own = np.full(len(x), np.inf)
    own[rows[best]] = distances[best]
    is_nearest = (own <= tolerance) & (own == reduce(comm, own, MPI.MIN))
    winners = reduce(comm, np.where(is_nearest, comm.rank, comm.size), MPI.MIN)
    best = best[winners[rows[best]] == comm.rank]
    return CurvePoints(rows[best], sides[edges[best]], t[best])


def evaluate_on_curve(
    V: FunctionSpace, dofs: Array, points: npt.ArrayLike, tolerance: float | None
) -> Array:
    """The values (points, entries) at this rank's points, and NaN off the curve. Collective."""
    comm = V.mesh.comm
    own_points, geometry = in_space(V.mesh, points)
    by_rank = comm.allgather(own_points)
    offsets = offsets_of([len(x) for x in by_rank])
    found = locate(V.mesh, geometry, np.vstack(by_rank), tolerance)

    # The last column counts the ranks that have found a point.
    table = np.zeros((offsets[-1], len(V.entries) + 1))
    table[found.rows, :-1] = values_on_sides(V, dofs, found.sides, found.t[:, None])[:, 0]
    table[found.rows, -1] = 1
    table = reduce(comm, table)[offsets[comm.rank] : offsets[comm.rank + 1]]
    return np.where(table[:, -1:] > 0, table[:, :-1], np.nan)


class Polyline(NamedTuple):
    """This rank's edges of a curve, each cut into equally many straight segments.

    Attributes:
        sides: The side of the root through which each edge is seen.
        t: (edges, n + 1), the parameters of the segments' ends.
        points: (edges, n + 1, 3), those ends in space.
    """

    sides: Array
    t: Array
    points: Array

    @staticmethod
    def of(curve: Mesh, num_segments: int) -> "Polyline":
        """Cut a curve. An edge between two ranks is on only one of them. Collective."""
        curve.geometry.follow_motion()
        sides = sides_of(curve)
        t = np.tile(np.linspace(0, 1, num_segments + 1), (len(sides), 1))
        return Polyline(sides, t, _positions(curve.root.geometry, sides, t))

    @property
    def segments(self) -> Array:
        """(segments, 2), the ends of each segment, as rows of the flattened points."""
        numbers = np.arange(self.t.size).reshape(self.t.shape)
        return np.column_stack([numbers[:, :-1].ravel(), numbers[:, 1:].ravel()])

    def values(self, V: FunctionSpace, dofs: Array) -> Array:
        """The values (points, *shape) of a function on the curve."""
        return values_on_sides(V, dofs, self.sides, self.t).reshape(self.t.size, *V.value_shape)


def values_on_sides(V: FunctionSpace, dofs: Array, sides: Array, t: Array) -> Array:
    """The values (sides, m, entries) of a function on a curve, at the parameters t (sides, m)."""
    by_component = []
    for dofmap in V.lifted.maps:
        family = dofmap.family
        if family.is_global:
            by_component.append(np.full(t.shape, dofs[dofmap.dofs]))
            continue
        at_nodes = dofs[dofs_on_sides(V.mesh.root, dofmap, sides)]
        by_component.append(np.einsum("smn,sn->sm", lagrange(family.nodes, t), at_nodes))
    return np.stack(by_component, axis=2)[:, :, V.entries]


def _positions(geometry: Geometry, sides: Array, t: Array) -> Array:
    """The points (sides, m, 3) at the parameters t, of the shape (m,) or (sides, m)."""
    polygons = geometry.cells.polygons
    in_chart, _ = polygons.trace(sides, t)
    return geometry.locate(polygons.owners[sides], in_chart)


def _project(geometry: Geometry, sides: Array, t: Array, x: Array) -> tuple[Array, Array]:
    """The parameter and the distance of the place on each side that is nearest to its point."""
    for _ in range(_STEPS):
        nearby = np.column_stack([t, t - _DIFFERENCE, t + _DIFFERENCE]).clip(0, 1)
        here, behind, ahead = _positions(geometry, sides, nearby).swapaxes(0, 1)
        tangents = (ahead - behind) / (nearby[:, 2:] - nearby[:, 1:2])
        t = (t + ((x - here) * tangents).sum(axis=1) / (tangents**2).sum(axis=1)).clip(0, 1)
    return t, np.linalg.norm(x - _positions(geometry, sides, t[:, None])[:, 0], axis=1)
