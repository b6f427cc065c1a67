"""Cut any simple polygon, straight or curved, into two compact halves along a diagonal.

The best diagonal is the one with the greatest product of two measures.

- The *gain* is A₁A₂ |c₁ - c₂|², for halves with the areas A and the centroids c. It is
  proportional to the drop in the total polar moment of area, and so favours equal, round halves.
- The *clearance* is the sine of the least angle between the diagonal and a corner beside it. It
  penalises a diagonal that cuts off a thin wedge.
"""

import math

import numpy as np
from numba import boolean, float64, int64

from vem_petsc.element.cell.interval import BULGE_NODES
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.utilities.arrays import Array, cross, offsets_of, ranges

_FULL_CLEARANCE = 0.8  # The clearance is capped at this value.
_MIN_CLEARANCE = 1e-9  # A diagonal with less clearance touches the boundary.
_MANY_CORNERS = 48  # In larger polygons only this many corners are tried at first, to save time.

# A curved side is replaced by segments that start at these parameters, and have these lengths.
_SEGMENT_STARTS = np.concatenate([[0.0], BULGE_NODES])
_SEGMENT_SPANS = np.diff(_SEGMENT_STARTS, append=1.0)


def best_diagonals(polygons: Polygons, vertices: Array | None = None) -> Array:
    """The two corners (polygons, 2) of each polygon's best diagonal, ascending, or -1 for none.

    Args:
        polygons: Counter-clockwise polygons. Only a curved one can lack a diagonal.
        vertices: An id for each corner. A diagonal never joins corners with equal ids.
    """
    num_corners = len(polygons.corners)
    if vertices is None:
        vertices = np.arange(num_corners)

    is_large = polygons.sizes > _MANY_CORNERS
    large = np.flatnonzero(is_large)
    may_end = np.ones(num_corners, bool)
    may_end[polygons.sides(large)] = _spaced_corners(polygons.take(large))
    ends = _search(polygons, may_end, vertices)

    needs_all_corners = is_large & (ends[:, 0] < 0)
    if needs_all_corners.any():
        second_try = _search(polygons, needs_all_corners[polygons.owners], vertices)
        ends[needs_all_corners] = second_try[needs_all_corners]
    return ends


def halves(polygons: Polygons, ends: Array) -> tuple[Array, Array, Array]:
    """The two halves of each polygon, given the `ends` of its diagonal from `best_diagonals`.

    The last side of a half is the diagonal. A polygon that has no diagonal stays whole.

    Returns:
        The `offsets` and the `corners` for `Polygons.pieces`, and the polygon of each piece.
    """
    is_cut = ends[:, 0] >= 0
    first, last = (ends - polygons.offsets[:-1, None]).T

    # Each polygon gets two runs of corners. The second run of an uncut polygon is empty.
    starts = np.where(is_cut, [first, last], 0).T.ravel()
    first_sizes = np.where(is_cut, last - first + 1, polygons.sizes)
    second_sizes = np.where(is_cut, polygons.sizes - last + first + 1, 0)
    sizes = np.column_stack([first_sizes, second_sizes]).ravel()

    runs = np.flatnonzero(sizes)
    parents = runs // 2
    owners = np.repeat(parents, sizes[runs])
    positions = ranges(starts[runs], sizes[runs]) % polygons.sizes[owners]
    return offsets_of(sizes[runs]), polygons.offsets[owners] + positions, parents


def _spaced_corners(polygons: Polygons) -> Array:
    """A mask of at most `_MANY_CORNERS` corners of each polygon, evenly spaced round it."""
    lengths = np.linalg.norm(polygons.chords, axis=1)
    shares = lengths / np.bincount(polygons.owners, lengths)[polygons.owners]

    # Each polygon's shares add up to 1, so one running sum serves all polygons. The shift keeps
    # evenly spaced corners away from whole numbers, where rounding would decide which are marked.
    sectors = np.floor(_MANY_CORNERS * (np.cumsum(shares) - shares) + 0.1234)
    starts_sector = np.diff(sectors, prepend=-1) > 0
    return starts_sector | (polygons.positions == 0)


def _search(polygons: Polygons, may_end: Array, vertices: Array) -> Array:
    """The best diagonals between the corners that `may_end` marks.

    The search runs on straight polygons, in which short segments replace each curved side. Each
    point between two segments has a safety *margin*, for the segments' distance from the curve.
    """
    centered = polygons.centered()
    bent = polygons.off_chord
    points_per_side = np.ones(len(centered.corners), np.int64)
    points_per_side[bent] = len(_SEGMENT_STARTS)
    side_offsets = offsets_of(points_per_side)
    at_corners = side_offsets[:-1]
    on_curves = side_offsets[bent, None] + np.arange(len(_SEGMENT_STARTS))

    points = np.repeat(centered.corners, points_per_side, axis=0)
    points[on_curves], tangents = centered.trace(bent, _SEGMENT_STARTS)
    points[at_corners] = centered.corners

    segment_ends, _ = centered.trace(bent, _SEGMENT_STARTS + _SEGMENT_SPANS)
    segments = segment_ends - points[on_curves]
    lengths = np.linalg.norm(segments, axis=-1).clip(1e-300)
    sagittas = np.abs(cross(tangents, segments)) * _SEGMENT_SPANS / (4 * lengths)
    margins = np.zeros(len(points))
    margins[on_curves[:, 1:]] = 2 * np.maximum(sagittas[:, 1:], sagittas[:, :-1])

    point_may_end = np.zeros(len(points), bool)
    point_may_end[at_corners] = may_end
    point_vertices = np.repeat(vertices, points_per_side)

    offsets = side_offsets[centered.offsets]
    sums = np.empty((np.diff(offsets).max(initial=0) + 1, 3))
    ends = np.full((len(centered), 2), -1)
    _choose_diagonals(offsets, points, margins, point_may_end, point_vertices, sums, ends)
    return np.where(ends < 0, -1, np.searchsorted(side_offsets, ends))


# In the compiled functions below, a polygon consists of the `points` from `first` up to `stop`, and
# a diagonal runs from the point a to the point b.


@inline
def _cross(points: Array, a: int, b: int, c: int) -> float:
    """Twice the signed area of the triangle a, b, c."""
    ux = points[b, 0] - points[a, 0]
    uy = points[b, 1] - points[a, 1]
    return ux * (points[c, 1] - points[a, 1]) - uy * (points[c, 0] - points[a, 0])


@inline
def _leads_inside(points: Array, first: int, stop: int, a: int, b: int) -> bool:
    """Whether the segment from a to b starts into the polygon's interior."""
    before = a - 1 if a > first else stop - 1
    after = a + 1 if a + 1 < stop else first
    is_left_of_next_side = _cross(points, a, after, b) > 0
    is_left_of_last_side = _cross(points, before, a, b) > 0

    is_convex_corner = _cross(points, before, a, after) > 0
    if is_convex_corner:
        return is_left_of_next_side and is_left_of_last_side
    return is_left_of_next_side or is_left_of_last_side


@inline
def _clearance(
    points: Array, margins: Array, first: int, stop: int, a: int, b: int, needed: float
) -> float:
    """The clearance of a diagonal, or 0 if it meets the boundary or does not exceed `needed`."""
    dx = points[b, 0] - points[a, 0]
    dy = points[b, 1] - points[a, 1]
    length = math.sqrt(dx * dx + dy * dy)

    clearance = _FULL_CLEARANCE
    previous = stop - 1
    previous_height = _cross(points, a, b, previous)
    for p in range(first, stop):
        # The side that ends at p meets the diagonal if each crosses the line through the other.
        height = _cross(points, a, b, p)
        crosses_line = height * previous_height < 0 and p != b and previous != b
        if crosses_line and _cross(points, previous, p, a) * _cross(points, previous, p, b) < 0:
            return 0.0

        # If p lies beside the diagonal, measure its angle from the diagonal's nearer end.
        along = ((points[p, 0] - points[a, 0]) * dx + (points[p, 1] - points[a, 1]) * dy) / length
        run = min(along, length - along)
        if run > _MIN_CLEARANCE * length:
            rise = max(abs(height) / length - margins[p], 0.0)
            clearance = min(clearance, rise / math.sqrt(rise * rise + run * run))
            if clearance <= needed:
                return 0.0

        previous = p
        previous_height = height
    return clearance


@inline
def _sum_moments(points: Array, first: int, stop: int, sums: Array) -> None:
    """Set sums[i] to the area and the two first moments that the first i sides sweep out.

    Constant factors are left out. The first point must be the origin.
    """
    size = stop - first
    sums[0, 0] = sums[0, 1] = sums[0, 2] = 0.0
    for i in range(size):
        a = first + i
        b = first + (i + 1) % size
        swept = _cross(points, first, a, b)
        sums[i + 1, 0] = sums[i, 0] + swept
        sums[i + 1, 1] = sums[i, 1] + swept * (points[a, 0] + points[b, 0])
        sums[i + 1, 2] = sums[i, 2] + swept * (points[a, 1] + points[b, 1])


@inline
def _gain(points: Array, first: int, stop: int, sums: Array, a: int, b: int) -> float:
    """The gain of a diagonal up to a constant factor, or 0 if a half has no positive area."""
    size = stop - first
    i = a - first
    j = b - first
    swept = _cross(points, first, b, a)
    area = sums[j, 0] - sums[i, 0] + swept
    other_area = sums[size, 0] - area
    if area <= 0 or other_area <= 0:
        return 0.0

    squared_distance = 0.0
    for axis in range(2):
        moment = sums[j, 1 + axis] - sums[i, 1 + axis]
        moment += swept * (points[a, axis] + points[b, axis])
        other_moment = sums[size, 1 + axis] - moment
        squared_distance += (moment / area - other_moment / other_area) ** 2
    return squared_distance * (area * other_area)


@kernel(
    int64[::1],
    float64[:, ::1],
    float64[::1],
    boolean[::1],
    int64[::1],
    float64[:, ::1],
    int64[:, ::1],
)
def _choose_diagonals(
    offsets: Array,
    points: Array,
    margins: Array,
    may_end: Array,
    vertices: Array,
    sums: Array,
    ends: Array,
) -> None:
    """Try all diagonals of each polygon, and write the best into `ends`. `sums` is workspace."""
    for polygon in range(len(ends)):
        first = offsets[polygon]
        stop = offsets[polygon + 1]
        _sum_moments(points, first, stop, sums)

        best_score = 0.0
        for a in range(first, stop):
            if not may_end[a]:
                continue
            # The last point is a neighbour of the first.
            for b in range(a + 2, stop - 1 if a == first else stop):
                if not may_end[b] or vertices[a] == vertices[b]:
                    continue

                gain = _gain(points, first, stop, sums, a, b)
                if (
                    gain * _FULL_CLEARANCE > best_score
                    and _leads_inside(points, first, stop, a, b)
                    and _leads_inside(points, first, stop, b, a)
                ):
                    needed = max(best_score / gain, _MIN_CLEARANCE)
                    score = gain * _clearance(points, margins, first, stop, a, b, needed)
                    if score > best_score:
                        # A later diagonal must win by more than a rounding error.
                        best_score = score * (1 + 1e-6)
                        ends[polygon, 0] = a
                        ends[polygon, 1] = b
