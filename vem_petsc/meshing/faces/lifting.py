"""Lift the faces of a surface mesh onto a level set.

An edge goes where the normals at its ends, interpolated along it, take it. That depends on the
edge alone, so its faces agree. A face goes along an affine field of directions. On a triangle this
field is the same interpolant, and the sides stay straight in the chart. Other faces see their
edges as curves: a chart that kept them straight would not be smooth enough for high orders.
"""

import numpy as np

from vem_petsc.element.cell.interval import BULGE_NODES
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError, format_point
from vem_petsc.meshing.faces.planes import Planes, face_sums
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.level_set import FOLDED, UNREACHED, LevelSet
from vem_petsc.utilities.arrays import Array

_MAX_STEPS = 30
_CONVERGED = 1e-9  # Newton's last step, relative to the face's size.
_SIDES_AT_ONCE = 2048


def refuse(is_faulty: Array, places: Array, message: str) -> None:
    """Raise `MeshError` with the first of the places (..., 3) that is faulty."""
    if is_faulty.any():
        raise MeshError(message.format(place=format_point(places[is_faulty][0])))


def lift_points(comm: MPI.Comm, surface: LevelSet, points: Array, size: float) -> list[Array]:
    """The points (n, 3) moved onto the surface, and its normals there."""
    with collective(comm):
        lifted, normals = surface.project(points.T, size)
        refuse(np.isnan(lifted[0]), points, UNREACHED)
    return [lifted.T, normals.T]


def longest_side(comm: MPI.Comm, rings: Polygons, corners: Array) -> float:
    """A length that is the same on all ranks, so that they move a shared vertex alike."""
    lengths = np.linalg.norm(corners[rings.following] - corners, axis=1)
    return float(reduce(comm, lengths.max(initial=0), MPI.MAX))


def fit_directions(planes: Planes, normals: Array) -> Array:
    """(faces, 3, 3), the affine fit to the corners' normals: its value and two derivatives."""
    polygons = planes.polygons
    owners = planes.polygons.owners
    means = face_sums(polygons, np.hstack([planes.local[:, :2], normals])) / polygons.sizes[:, None]
    x, y = (planes.local[:, :2] - means[owners, :2]).T
    rest = normals - means[owners, 2:]

    # Gram-Schmidt, since the normal equations would lose twice the digits on a sliver.
    def slope(along: Array, values: Array) -> Array:
        return face_sums(polygons, along[:, None] * values) / face_sums(polygons, along**2)[:, None]

    shear = slope(x, y[:, None])
    by_x = slope(x, rest)
    by_y = slope(y - shear[owners, 0] * x, rest - by_x[owners] * x[:, None])
    by_x -= shear * by_y
    return np.stack([means[:, 2:] - means[:, :1] * by_x - means[:, 1:2] * by_y, by_x, by_y], axis=1)


def lifted_polygons(
    surface: LevelSet, planes: Planes, directions: Array, normals: Array, sags: Array
) -> Polygons:
    """The faces in the charts of the lift.

    Args:
        surface: The level set.
        planes: The planes through the lifted corners.
        directions: The result of `fit_directions`.
        normals: (corners, 3), of the surface.
        sags: (corners, 3), from the middle of each side's chord to the middle that it is to have.
    """
    polygons = planes.polygons
    is_curved = (polygons.sizes > 3)[polygons.owners] | sags.any(axis=1)
    sides = np.flatnonzero(is_curved)
    if len(sides) == 0:
        return polygons
    chunks = np.array_split(sides, -(-len(sides) // _SIDES_AT_ONCE))
    curves = np.concatenate(
        [_chart_curves(surface, planes, directions, normals, sags, chunk) for chunk in chunks]
    )
    corners = polygons.corners.copy()
    is_moved = (polygons.sizes > 3)[polygons.owners[sides]]
    corners[sides[is_moved]] = (polygons.origins[polygons.owners[sides]] + curves[:, 0])[is_moved]
    chords = curves[:, :1] + BULGE_NODES[:, None] * (curves[:, -1:] - curves[:, :1])
    return Polygons.straight(polygons.offsets, corners).bend(sides, curves[:, 1:-1] - chords)


def _chart_curves(
    surface: LevelSet, planes: Planes, directions: Array, normals: Array, sags: Array, sides: Array
) -> Array:
    """(sides, nodes + 2, 2), the points of the planes that the lift takes onto the edges."""
    faces = planes.polygons.owners[sides]
    ends = planes.polygons.following[sides]
    axes = planes.axes[faces]
    sizes = planes.sizes[faces, None]
    into_frame = axes.transpose(0, 2, 1)
    t = np.concatenate([[0.0], BULGE_NODES, [1.0]])[:, None]
    local = (1 - t) * planes.local[sides, None] + t * planes.local[ends, None]
    local += 4 * t * (1 - t) * (sags[sides, None] @ into_frame)
    rays = (1 - t) * normals[sides, None] + t * normals[ends, None]
    starts = planes.origins[faces, None] + local @ axes
    lengths = surface.shoot(starts.T.copy(), rays.T.copy(), sizes.T).T
    refuse(np.isnan(lengths), starts, UNREACHED)
    target = (local + lengths[..., None] * (rays @ into_frame)).T

    # Newton's method for the s at which the target's offset from s is parallel to d(s).
    value, *slopes = (directions[faces] @ into_frame).transpose(1, 2, 0)[:, :, None]
    s = local.T[:2].copy()
    height = target[2]
    with np.errstate(all="ignore"):
        for _ in range(_MAX_STEPS):
            direction = value + s[0] * slopes[0] + s[1] * slopes[1]
            lean = direction[:2] / direction[2]
            length = height / direction[2]
            (a, c), (b, d) = (length * (slope[:2] - lean * slope[2]) for slope in slopes)
            u, v = s + height * lean - target[:2]
            step = np.array([(1 + d) * u - b * v, (1 + a) * v - c * u])
            step /= (1 + a) * (1 + d) - b * c
            s -= step
            is_open = ~(np.abs(step).max(axis=0).T / sizes <= _CONVERGED)
            if not is_open.any():
                break
    refuse(is_open, starts, FOLDED)
    return s.T
