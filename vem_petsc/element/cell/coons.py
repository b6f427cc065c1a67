"""The Coons map from the unit square onto a patch: the bilinear map, plus the bulge of each side.

A *bulge* is the displacement of a curved side from its chord. In the map, it fades linearly towards
the opposite side. So one such map can follow a thin cell between two curves. That cell is not
star-shaped, and would otherwise need a great many fans of triangles.

The map is linear in the patch's *control points*: the four corners, followed by the values of each
side's bulge. The weight of a control point is a function of u times a function of v.
"""

import numpy as np

from vem_petsc.element.cell.interval import BULGE_NODES, bulge_basis, gauss
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.utilities.arrays import Array, cross

# Row numbers of `side_functions`, one for each node of a bulge. _BULGE selects the node's own shape
# function. _START and _END select the linear functions that are 1 at t = 0 and at t = 1.
_BULGE = 2 + np.arange(len(BULGE_NODES))
_START = np.full(len(BULGE_NODES), 0)
_END = np.full(len(BULGE_NODES), 1)

ALONG = np.concatenate([[0, 1, 1, 0], _BULGE, _END, _BULGE[::-1], _START])
"""The row of `side_functions(u)` that is a factor of each control point's weight.

The parameter u runs along side 0.
"""
ACROSS = np.concatenate([[0, 0, 1, 1], _START, _BULGE, _END, _BULGE[::-1]])
"""The row of `side_functions(v)` that is the other factor of each control point's weight."""

_FOLD_TEST_POINTS = 20  # The Jacobian is tested at this many Gauss points in each direction.


def side_functions(t: Array, derivative: int = 0) -> Array:
    """The shape functions (2 + nodes, len(t)) of a side's two ends and of its bulge.

    They give the side's points, or some derivative of them, such as the tangents.
    """
    slopes = np.outer([-1, 1], np.full_like(t, derivative == 1))
    of_ends = slopes if derivative else np.array([1 - t, t])
    return np.vstack([of_ends, bulge_basis(t, derivative).T])


def patch_functions(of_u: Array, of_v: Array, num_controls: int) -> Array:
    """The weights (controls, u × v) of the first control points, on a tensor grid of u and v.

    `of_u` and `of_v` are the `side_functions` in the two directions.
    """
    weights = of_u[ALONG[:num_controls], :, None] * of_v[ACROSS[:num_controls], None]
    return weights.reshape(num_controls, -1)


def is_curved_elsewhere(patches: Polygons, rows: Array) -> Array:
    """Whether each of the patches `rows` has a curved side other than its first."""
    other_sides = patches.curves.reshape(-1, 4)[rows, 1:]
    return (other_sides >= 0).any(axis=-1)


def bulges(patches: Polygons, rows: Array) -> Array:
    """The control points (*rows.shape, n, 2) that follow the corners, in the patches `rows`.

    They are the bulge of the first side alone, unless one of the patches has another curved side.
    """
    num_sides = 4 if is_curved_elsewhere(patches, rows).any() else 1
    sides = 4 * rows[..., None] + np.arange(num_sides)
    return patches.side_bulges(sides).reshape(*rows.shape, num_sides * len(BULGE_NODES), 2)


def displacements(patches: Polygons, rows: Array, u: Array, v: Array) -> Array:
    """The vectors (rows, len(u), 2) that the bulges add to the bilinear map at points (u, v)."""
    controls = bulges(patches, rows)
    weights = side_functions(u)[ALONG] * side_functions(v)[ACROSS]
    return weights[4 : 4 + controls.shape[1]].T @ controls


def as_patches(polygons: Polygons) -> tuple[Polygons, Array]:
    """Make one patch of each triangle or quadrilateral.

    Returns:
        The patches, and whether the map of each is free of folds.
    """
    # A quadrilateral starts with its longest side. A triangle starts with its shortest side, so
    # that the map of a needle collapses at the needle's tip.
    lengths = np.linalg.norm(polygons.chords, axis=1)
    is_triangle = polygons.sizes == 3
    keys = np.where(is_triangle[polygons.owners], lengths, -lengths)
    first_sides = np.lexsort([keys, polygons.owners])[polygons.offsets[:-1]]

    # A triangle repeats its last corner, so the third side of its patch is a point.
    steps = np.where(is_triangle[:, None], [0, 1, 2, 2], [0, 1, 2, 3])
    positions = (polygons.positions[first_sides, None] + steps) % polygons.sizes[:, None]
    sides = polygons.offsets[:-1, None] + positions
    curves = polygons.curves[sides]
    curves[is_triangle, 2] = -1

    offsets = 4 * np.arange(len(polygons) + 1)
    patches = Polygons(offsets, polygons.corners[sides.ravel()], curves.ravel(), polygons.bulges)
    return patches, _has_positive_jacobian(patches)


def _has_positive_jacobian(patches: Polygons) -> Array:
    """Whether the Jacobian of each patch's map is positive on a grid of Gauss points."""
    corners = patches.corners.reshape(-1, 4, 2)
    controls = np.hstack([corners, bulges(patches, np.arange(len(patches)))])
    num_controls = controls.shape[1]

    t, _ = gauss(_FOLD_TEST_POINTS)
    values = side_functions(t)
    slopes = side_functions(t, derivative=1)
    by_u = patch_functions(slopes, values, num_controls).T @ controls
    by_v = patch_functions(values, slopes, num_controls).T @ controls
    return (cross(by_u, by_v) > 0).all(axis=1)
