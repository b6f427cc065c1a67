"""Lift the faces of a surface mesh onto a level set.

Each point of an edge moves onto the surface along the linear interpolant of the normals at the
edge's ends. This motion depends on the edge alone, so the faces on an edge agree. Each point of a
face moves along an affine field of directions d(s). On a triangle this field is the same
interpolant, and the sides stay straight in the chart. The sides of other faces are curved in the
chart, since a chart that kept them straight would not be smooth enough for high orders.

The *sag* of a side is the vector from the middle of its chord to its midpoint.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
from ufl.core.expr import Expr

from vem_petsc.element.cell.interval import BULGE_NODES
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.faces.orientation import FaceEdges
from vem_petsc.meshing.faces.planes import Planes, face_sums
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.level_set import FOLDED, UNREACHED, LevelSet, Lift
from vem_petsc.surface.metric import Metric
from vem_petsc.utilities.arrays import Array

LevelSetFunction = Callable[[Expr], Expr]

_MAX_NEWTON_STEPS = 30
_CONVERGED = 1e-9  # Newton's method ends with a step below this fraction of the face's size.
_SIDES_AT_ONCE = 2048


def lift_faces(
    comm: MPI.Comm,
    cells: Cells,
    edges: FaceEdges,
    corners: Array,
    sags: Array,
    function: LevelSetFunction,
) -> tuple[Metric, Cells, Planes]:
    """Lift faces onto the zeros of a function. Collective.

    Args:
        comm: The communicator.
        cells: The faces, with their vertices but as yet without coordinates.
        edges: How the faces meet.
        corners: (corners, 3), near the surface.
        sags: (corners, 3), the sag of each side. Only those on the boundary matter.
        function: A UFL function of the point.

    Returns:
        The metric of the chart, the cells, and the planes through the cells' lifted corners. The
        signs of the cells make their normals point along the function's gradient.
    """
    with collective(comm):
        surface = LevelSet.of(function)
    rings = cells.polygons
    size = _longest_side(comm, rings, corners)

    curved_sides = np.flatnonzero((edges.counts == 1) & sags.any(axis=1))
    ends = rings.following[curved_sides]
    midpoints = (corners[curved_sides] + corners[ends]) / 2 + sags[curved_sides]
    midpoints, _ = _lift_points(comm, surface, midpoints, size)

    _, first_corners, vertices = np.unique(cells.vertices, return_index=True, return_inverse=True)
    corners, normals = _lift_points(comm, surface, corners[first_corners], size)
    corners = corners[vertices]
    normals = normals[vertices]

    # The lift itself supplies the normal component of a sag, so only the tangential part is kept.
    whole_sags = midpoints - (corners[curved_sides] + corners[ends]) / 2
    rays = normals[curved_sides] + normals[ends]
    along_rays = (whole_sags * rays).sum(axis=1) / (rays * rays).sum(axis=1)
    sags = np.zeros_like(sags)
    sags[curved_sides] = whole_sags - rays * along_rays[:, None]

    # A face is folded if the surface's normals at its corners point to both sides of its plane, or
    # if they orient it against a neighbour.
    planes = Planes.fit(comm, cells, corners, FOLDED)
    cosines = (normals * planes.axes[rings.owners, 2]).sum(axis=1)
    signs = np.where(face_sums(rings, cosines) < 0, -1.0, 1.0)
    is_folded = cosines * signs[rings.owners] <= 0
    is_folded[edges.clashes(signs)] = True

    metric = Lift(surface).metric
    with collective(comm):
        _refuse(is_folded, corners, FOLDED)
        directions = _fit_directions(planes, normals)
        cells = dataclasses.replace(
            cells,
            polygons=_lifted_polygons(surface, planes, directions, normals, sags),
            parameters=np.column_stack([planes.parameters, directions.reshape(-1, 9), signs]),
            signs=signs,
        )
    return metric, cells, planes


def _refuse(is_faulty: Array, places: Array, message: str) -> None:
    """Raise `MeshError` with the first of the places (..., 3) that is faulty, if any is."""
    if is_faulty.any():
        raise MeshError(message.format(place=format_point(places[is_faulty][0])))


def _lift_points(
    comm: MPI.Comm, surface: LevelSet, points: Array, size: float
) -> tuple[Array, Array]:
    """The points (n, 3) moved onto the surface, and the surface's normals there."""
    with collective(comm):
        lifted, normals = surface.project(points.T, size)
        _refuse(np.isnan(lifted[0]), points, UNREACHED)
    return lifted.T, normals.T


def _longest_side(comm: MPI.Comm, rings: Polygons, corners: Array) -> float:
    """The length of the longest side on any rank. A common scale makes all ranks lift alike."""
    lengths = np.linalg.norm(corners[rings.following] - corners, axis=1)
    return float(reduce(comm, lengths.max(initial=0), MPI.MAX))


def _fit_directions(planes: Planes, normals: Array) -> Array:
    """(faces, 3, 3), the affine least-squares fit d(s) to the normals at each face's corners.

    The three rows are the value of d at the face's first corner, and the two derivatives of d.
    """
    polygons = planes.polygons
    owners = polygons.owners
    means = face_sums(polygons, np.hstack([planes.local[:, :2], normals])) / polygons.sizes[:, None]
    mean_points = means[:, :2]
    mean_normals = means[:, 2:]
    x, y = (planes.local[:, :2] - mean_points[owners]).T
    deviations = normals - mean_normals[owners]

    def slope(abscissae: Array, values: Array) -> Array:
        """For each face, the slope of the least-squares line through the origin."""
        products = face_sums(polygons, abscissae[:, None] * values)
        return products / face_sums(polygons, abscissae**2)[:, None]

    # This is Gram-Schmidt, since the normal equations would lose twice the digits on a sliver.
    shear = slope(x, y[:, None])
    by_x = slope(x, deviations)
    by_y = slope(y - shear[owners, 0] * x, deviations - by_x[owners] * x[:, None])
    by_x -= shear * by_y
    at_origin = mean_normals - mean_points[:, :1] * by_x - mean_points[:, 1:] * by_y
    return np.stack([at_origin, by_x, by_y], axis=1)


def _lifted_polygons(
    surface: LevelSet, planes: Planes, directions: Array, normals: Array, sags: Array
) -> Polygons:
    """The faces in the charts of the lift.

    Args:
        surface: The level set.
        planes: The planes through the lifted corners.
        directions: The result of `_fit_directions`.
        normals: (corners, 3), the normals of the surface.
        sags: (corners, 3), the sag that each side is to have before it is lifted.
    """
    polygons = planes.polygons
    is_in_triangle = (polygons.sizes == 3)[polygons.owners]
    sides = np.flatnonzero(~is_in_triangle | sags.any(axis=1))
    if len(sides) == 0:
        return polygons
    chunks = np.array_split(sides, math.ceil(len(sides) / _SIDES_AT_ONCE))
    curves = np.concatenate(
        [_chart_curves(surface, planes, directions, normals, sags, chunk) for chunk in chunks]
    )

    # The corners of a triangle lie in its plane and on the surface, and so stay where they are.
    corners = polygons.corners.copy()
    starts = polygons.origins[polygons.owners[sides]] + curves[:, 0]
    is_moved = ~is_in_triangle[sides]
    corners[sides[is_moved]] = starts[is_moved]

    on_chords = curves[:, :1] + BULGE_NODES[:, None] * (curves[:, -1:] - curves[:, :1])
    return Polygons.straight(polygons.offsets, corners).bend(sides, curves[:, 1:-1] - on_chords)


def _chart_curves(
    surface: LevelSet, planes: Planes, directions: Array, normals: Array, sags: Array, sides: Array
) -> Array:
    """(sides, nodes + 2, 2), the points of the planes that the lift takes onto the edges.

    They are measured from the first corner of each side's face.
    """
    faces = planes.polygons.owners[sides]
    ends = planes.polygons.following[sides]
    axes = planes.axes[faces]
    sizes = planes.sizes[faces, None]
    into_frame = axes.transpose(0, 2, 1)

    # Lift the ends and the nodes of each side along the interpolated normals.
    t = np.concatenate([[0.0], BULGE_NODES, [1.0]])[:, None]
    local = (1 - t) * planes.local[sides, None] + t * planes.local[ends, None]
    local += 4 * t * (1 - t) * (sags[sides, None] @ into_frame)
    rays = (1 - t) * normals[sides, None] + t * normals[ends, None]
    starts = planes.origins[faces, None] + local @ axes
    distances = surface.shoot(starts.T.copy(), rays.T.copy(), sizes.T).T
    _refuse(np.isnan(distances), starts, UNREACHED)
    targets = (local + distances[..., None] * (rays @ into_frame)).T

    # Newton's method finds the s from which the direction d(s) leads to the target.
    at_origin, by_x, by_y = (directions[faces] @ into_frame).transpose(1, 2, 0)[:, :, None]
    s = local.T[:2].copy()
    with np.errstate(all="ignore"):
        for _ in range(_MAX_NEWTON_STEPS):
            step = _newton_step(s, targets, at_origin + s[0] * by_x + s[1] * by_y, by_x, by_y)
            s -= step
            is_converged = np.abs(step).max(axis=0).T / sizes <= _CONVERGED
            if is_converged.all():
                break
    _refuse(~is_converged, starts, FOLDED)
    return s.T


def _newton_step(s: Array, targets: Array, direction: Array, by_x: Array, by_y: Array) -> Array:
    """The step to subtract from s (2, ...), so that the ray from s along d(s) meets the target.

    The targets, d(s) and its two derivatives are (3, ...), in components along each face's axes.
    """
    heights = targets[2]
    lean = direction[:2] / direction[2]
    u, v = s + heights * lean - targets[:2]

    # The Jacobian of this residual is [[1 + a, b], [c, 1 + d]].
    ray_lengths = heights / direction[2]
    a, c = ray_lengths * (by_x[:2] - lean * by_x[2])
    b, d = ray_lengths * (by_y[:2] - lean * by_y[2])
    determinant = (1 + a) * (1 + d) - b * c
    return np.array([(1 + d) * u - b * v, (1 + a) * v - c * u]) / determinant
