"""Coons's map from the unit square onto a patch: the bilinear one, plus each side's bulge.

A bulge fades linearly towards the opposite side. So the map follows a thin cell between two
curves, which is not star-shaped and would need a great many fans of triangles.
"""

import numpy as np

from vem_petsc.element.cell.interval import BULGE_NODES, bulge_basis, gauss
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.utilities.arrays import Array, cross

_BULGE = 2 + np.arange(len(BULGE_NODES))
_ZEROS = np.zeros(len(BULGE_NODES), np.int64)

ALONG = np.r_[0, 1, 1, 0, _BULGE, _ZEROS + 1, _BULGE[::-1], _ZEROS]
ACROSS = np.r_[0, 0, 1, 1, _ZEROS, _BULGE, _ZEROS + 1, _BULGE[::-1]]
"""For each control point of a patch, which `side_functions` of u (ALONG) and of v (ACROSS) multiply
it. The control points are the four corners, followed by the bulge of each side."""


def side_functions(t: Array) -> list[Array]:
    """The weights (controls, len(t)) of a side's ends and bulge in its points and its tangents."""
    tables = [np.array([1 - t, t]), np.outer([-1, 1], np.ones_like(t))]
    return [np.vstack([table, bulge_basis(t, d).T]) for d, table in enumerate(tables)]


def is_curved_elsewhere(patches: Polygons, rows: Array) -> Array:
    """Whether each of some patches has a curved side other than its first."""
    return (patches.curves.reshape(-1, 4)[rows, 1:] >= 0).any(axis=-1)


def bulges(patches: Polygons, rows: Array) -> Array:
    """The bulges (*rows.shape, n, 2) of the first side, or of all four if any patch needs them."""
    count = 4 if is_curved_elsewhere(patches, rows).any() else 1
    every = patches.side_bulges(4 * rows[..., None] + np.arange(count))
    return every.reshape(*rows.shape, count * len(BULGE_NODES), 2)


def displacements(patches: Polygons, rows: Array, u: Array, v: Array) -> Array:
    """(rows, len(u), 2), what the bulges add to the bilinear map at the parameters u and v."""
    controls = bulges(patches, rows)
    weights = side_functions(u)[0][ALONG] * side_functions(v)[0][ACROSS]
    return weights[4 : 4 + controls.shape[1]].T @ controls


def as_patches(polygons: Polygons) -> tuple[Polygons, Array]:
    """Triangles and quadrilaterals as one patch each, and whether its map is free of folds."""
    lengths = np.linalg.norm(polygons.chords, axis=1)
    is_triangle = polygons.sizes == 3
    # A quadrilateral starts with its longest side. A triangle starts with its shortest, so that
    # the map of a needle collapses at the tip.
    keys = np.where(is_triangle[polygons.owners], lengths, -lengths)
    firsts = polygons.positions[np.lexsort([keys, polygons.owners])[polygons.offsets[:-1]]]
    steps = np.where(is_triangle[:, None], [0, 1, 2, 2], [0, 1, 2, 3]) + firsts[:, None]
    sides = polygons.offsets[:-1, None] + steps % polygons.sizes[:, None]
    curves = polygons.curves[sides]
    curves[is_triangle, 2] = -1
    corners = polygons.corners[sides]
    offsets = 4 * np.arange(len(sides) + 1)
    patches = Polygons(offsets, corners.reshape(-1, 2), curves.ravel(), polygons.bulges)

    controls = np.hstack([corners, bulges(patches, np.arange(len(patches)))])
    value, slope = side_functions(gauss(20)[0])
    count = controls.shape[1]
    along, across = (
        (u[ALONG[:count], :, None] * v[ACROSS[:count], None]).reshape(count, -1).T @ controls
        for u, v in ((slope, value), (value, slope))
    )
    return patches, (cross(along, across) > 0).all(axis=1)
