"""The nearest point on the boundary of a cell, in the cell's chart."""

from typing import NamedTuple

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.utilities.arrays import Array, cross, offsets_of, rows_of

_PAIRS_AT_ONCE = 2**16  # Pairs of a point and a side.
_CURVE_SAMPLES = np.linspace(0, 1, 9)  # The nearest of these parameters starts the iteration.
_MAX_STEPS = 30
_TINY = 1e-300  # Avoids a division by zero.


class BoundaryPoints(NamedTuple):
    """For each of some given points, the nearest point on the boundary of its cell.

    Attributes:
        sides: The side that the nearest point lies on.
        t: The nearest point's parameter on that side.
        points: (n, 2), the nearest point itself.
        is_inside: Whether the given point is inside the cell.
    """

    sides: Array
    t: Array
    points: Array
    is_inside: Array


def nearest_on_boundary(polygons: Polygons, cells: Array, points: Array) -> BoundaryPoints:
    """For each point (n, 2) and its cell, the nearest point on the cell's boundary."""
    chunk_numbers = np.cumsum(polygons.sizes[cells]) // _PAIRS_AT_ONCE
    chunks = np.split(np.arange(len(cells)), 1 + np.flatnonzero(np.diff(chunk_numbers)))
    parts = [_nearest_in_chunk(polygons, cells[rows], points[rows]) for rows in chunks]
    return BoundaryPoints(*map(np.concatenate, zip(*parts, strict=True)))


def _nearest_in_chunk(polygons: Polygons, cells: Array, points: Array) -> BoundaryPoints:
    # Each point is paired with every side of its cell.
    offsets = offsets_of(polygons.sizes[cells])
    sides = polygons.sides(cells)
    rows = rows_of(offsets)
    x = points.take(rows, axis=0)

    # The foot is the side's nearest point to x. The side's ends and the foot are relative to x.
    start = polygons.corners.take(sides, axis=0) - x
    end = polygons.corners.take(polygons.following[sides], axis=0) - x
    chord = end - start
    t = np.clip(-_dot(start, chord) / np.maximum(_dot(chord, chord), _TINY), 0, 1)
    foot = start + t[:, None] * chord
    curved = np.flatnonzero(polygons.curves[sides] >= 0)
    t[curved], foot[curved] = _nearest_on_curves(polygons, sides[curved], x[curved])

    # The boundary winds about an inner point by 2π, and about an outer point by 0. Seen from x, a
    # curved side subtends the same angle as the two chords from its ends to its foot.
    angles = _angle(start, foot) + _angle(foot, end)
    is_inside = np.bincount(rows, angles) > np.pi

    squared_distances = _dot(foot, foot)
    least = np.minimum.reduceat(squared_distances, offsets[:-1])
    ties = np.flatnonzero(squared_distances <= least[rows])
    best = ties[np.diff(rows[ties], prepend=-1) > 0]
    return BoundaryPoints(sides[best], t[best], points + foot[best], is_inside)


def _nearest_on_curves(polygons: Polygons, sides: Array, x: Array) -> tuple[Array, Array]:
    """The parameter of each curved side's nearest point, and the vector from x to that point.

    This is the Gauss-Newton method. It starts at the nearest sample, and stays between the two
    samples beside that one.
    """
    samples, _ = polygons.trace(sides, _CURVE_SAMPLES)
    samples = samples - x[:, None]
    t = _CURVE_SAMPLES[_dot(samples, samples).argmin(axis=1)]
    spacing = _CURVE_SAMPLES[1]
    low = np.maximum(t - spacing, 0)
    high = np.minimum(t + spacing, 1)

    feet = np.empty_like(x)
    active = np.arange(len(t))
    for _ in range(_MAX_STEPS):
        points, tangents = polygons.trace(sides[active], t[active, None])
        foot = points[:, 0] - x[active]
        tangent = tangents[:, 0]
        feet[active] = foot

        squared_speed = _dot(tangent, tangent)
        step = _dot(foot, tangent) / np.maximum(squared_speed, _TINY)
        moved = np.clip(t[active] - step, low[active], high[active])
        # Far from the curve the steps converge slowly, but there the last digits do not matter.
        tolerance = 1e-15 + 1e-6 * _dot(foot, foot) / (squared_speed + _TINY)
        is_moving = np.abs(moved - t[active]) > tolerance

        t[active] = moved
        active = active[is_moving]
        if len(active) == 0:
            break
    return t, feet


def _angle(a: Array, b: Array) -> Array:
    """The signed angle from the plane vectors a to b."""
    return np.arctan2(cross(a, b), _dot(a, b))


def _dot(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]
