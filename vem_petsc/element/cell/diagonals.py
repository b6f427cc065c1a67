"""Cut any simple polygon, straight or curved, into two compact halves along a diagonal."""

import math

import numpy as np
from numba import boolean, float64, int64

from vem_petsc.element.cell.interval import BULGE_NODES
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.utilities.arrays import Array, cross, offsets_of, ranges

_GOOD_SINE = 0.8  # A diagonal that keeps this angle from the boundary cuts off no thin wedge.
_LEAST_SINE = 1e-9
_MANY_CORNERS = 48  # In larger polygons only this many are tried at first, to bound the cost.
_STOPS = np.concatenate([[0.0], BULGE_NODES])
_GAPS = np.diff(_STOPS, append=1.0)


def best_diagonals(polygons: Polygons, vertices: Array | None = None) -> Array:
    """For each polygon the two corners, ascending, of its best diagonal; -1 if it has none.

    Args:
        polygons: Counter-clockwise polygons. Only a curved one can lack a diagonal.
        vertices: An id for each corner. A diagonal never joins equal ones.
    """
    count = len(polygons.corners)
    vertices = np.arange(count) if vertices is None else vertices
    is_large = polygons.sizes > _MANY_CORNERS
    may_end = np.ones(count, bool)
    large = np.flatnonzero(is_large)
    may_end[polygons.sides(large)] = _spaced_corners(polygons.take(large))
    ends = _search(polygons, may_end, vertices)
    again = (ends[:, 0] < 0) & is_large
    if again.any():
        ends[again] = _search(polygons, again[polygons.owners], vertices)[again]
    return ends


def halves(polygons: Polygons, ends: Array) -> tuple[Array, Array, Array]:
    """The two sides of each diagonal, or the whole polygon if it has none.

    Returns:
        The arguments of `Polygons.pieces`, and the polygon of each piece. The last side of
        a half is the diagonal.
    """
    is_cut = ends[:, 0] >= 0
    first, last = (ends - polygons.offsets[:-1, None]).T
    starts = np.where(is_cut, [first, last], 0).T.ravel()
    sizes = np.where(
        is_cut, [last - first + 1, polygons.sizes - last + first + 1], [polygons.sizes, 0 * last]
    ).T.ravel()
    kept = np.flatnonzero(sizes)
    owners = np.repeat(kept // 2, sizes[kept])
    corners = polygons.offsets[owners] + ranges(starts[kept], sizes[kept]) % polygons.sizes[owners]
    return offsets_of(sizes[kept]), corners, kept // 2


def _spaced_corners(polygons: Polygons) -> Array:
    """Marks at most `_MANY_CORNERS` corners of each polygon, evenly spaced around it."""
    lengths = np.linalg.norm(polygons.chords, axis=1)
    shares = lengths / np.bincount(polygons.owners, lengths)[polygons.owners]
    # Each polygon's shares add up to 1, so one running sum serves all polygons. The shift keeps
    # evenly spaced corners away from whole numbers, where rounding would decide which are marked.
    steps = np.floor(_MANY_CORNERS * (np.cumsum(shares) - shares) + 0.1234)
    return (np.diff(steps, prepend=-1) > 0) | (polygons.positions == 0)


def _search(polygons: Polygons, may_end: Array, vertices: Array) -> Array:
    """The best diagonals. Curves are replaced by short chords, with margins for the difference."""
    local = polygons.centered()
    bent = polygons.bent
    counts = np.ones(len(local.corners), np.int64)
    counts[bent] = len(_STOPS)
    firsts = offsets_of(counts)
    points = np.repeat(local.corners, counts, axis=0)
    margins = np.zeros(firsts[-1])
    is_allowed = np.zeros(firsts[-1], bool)
    is_allowed[firsts[:-1]] = may_end

    samples = firsts[bent, None] + np.arange(len(_STOPS))
    points[samples], tangents = local.trace(bent, _STOPS)
    points[firsts[:-1]] = local.corners
    chords = local.trace(bent, _STOPS + _GAPS)[0] - points[samples]
    lengths = np.linalg.norm(chords, axis=-1).clip(1e-300)
    sagittas = np.abs(cross(tangents, chords)) * _GAPS / (4 * lengths)
    margins[samples[:, 1:]] = 2 * np.maximum(sagittas[:, 1:], sagittas[:, :-1])

    offsets = firsts[local.offsets]
    ends = np.full((len(local), 2), -1)
    sums = np.empty((np.diff(offsets).max(initial=0) + 1, 3))
    _choose(offsets, points, margins, is_allowed, np.repeat(vertices, counts), sums, ends)
    return np.where(ends < 0, -1, np.searchsorted(firsts, ends))


@inline
def _cross(points: Array, a: int, b: int, c: int) -> float:
    """Twice the signed area of the triangle a, b, c."""
    ux = points[b, 0] - points[a, 0]
    uy = points[b, 1] - points[a, 1]
    return ux * (points[c, 1] - points[a, 1]) - uy * (points[c, 0] - points[a, 0])


@inline
def _leads_inside(points: Array, first: int, stop: int, a: int, b: int) -> bool:
    """Whether the way from corner a to corner b starts inside the polygon."""
    before = (a if a > first else stop) - 1
    after = a + 1 if a + 1 < stop else first
    left_of_next = _cross(points, a, after, b) > 0
    left_of_last = _cross(points, before, a, b) > 0
    if _cross(points, before, a, after) > 0:
        return left_of_next and left_of_last
    return left_of_next or left_of_last


@inline
def _clearance(
    points: Array, margins: Array, first: int, stop: int, a: int, b: int, least: float
) -> float:
    """The sine of the least angle between a diagonal and a corner beside it, up to a good one.

    It is 0 if the diagonal meets the boundary, or as soon as it is known to be below `least`.
    """
    dx = points[b, 0] - points[a, 0]
    dy = points[b, 1] - points[a, 1]
    length = math.sqrt(dx * dx + dy * dy)
    sine = _GOOD_SINE
    last = stop - 1
    last_height = _cross(points, a, b, stop - 1)
    for p in range(first, stop):
        height = _cross(points, a, b, p)
        is_across = height * last_height < 0 and p != b and last != b
        if is_across and _cross(points, last, p, a) * _cross(points, last, p, b) < 0:
            return 0.0
        along = ((points[p, 0] - points[a, 0]) * dx + (points[p, 1] - points[a, 1]) * dy) / length
        run = min(along, length - along)
        if run > _LEAST_SINE * length:
            gap = max(abs(height) / length - margins[p], 0.0)
            sine = min(sine, gap / math.sqrt(gap * gap + run * run))
            if sine <= least:
                return 0.0
        last = p
        last_height = height
    return sine


@kernel(
    int64[::1],
    float64[:, ::1],
    float64[::1],
    boolean[::1],
    int64[::1],
    float64[:, ::1],
    int64[:, ::1],
)
def _choose(
    offsets: Array,
    points: Array,
    margins: Array,
    may_end: Array,
    vertices: Array,
    sums: Array,
    ends: Array,
) -> None:
    """Maximise the clearance times the loss of polar moment, A₁A₂ |centroid₁ - centroid₂|²."""
    for polygon in range(len(ends)):
        first = offsets[polygon]
        stop = offsets[polygon + 1]
        size = stop - first
        best = 0.0
        sums[0, 0] = sums[0, 1] = sums[0, 2] = 0.0  # The area and first moments up to each corner.
        for i in range(size):
            a = first + i
            b = first + (i + 1) % size
            swept = _cross(points, first, a, b)
            sums[i + 1, 0] = sums[i, 0] + swept
            sums[i + 1, 1] = sums[i, 1] + swept * (points[a, 0] + points[b, 0])
            sums[i + 1, 2] = sums[i, 2] + swept * (points[a, 1] + points[b, 1])
        for a in range(first, stop):
            for b in range(a + 2, stop - (a == first) if may_end[a] else 0):
                if not may_end[b] or vertices[a] == vertices[b]:
                    continue
                i = a - first
                j = b - first
                swept = _cross(points, first, b, a)
                area = sums[j, 0] - sums[i, 0] + swept
                rest = sums[size, 0] - area
                if area <= 0 or rest <= 0:
                    continue
                gain = 0.0
                for axis in range(2):
                    moment = sums[j, 1 + axis] - sums[i, 1 + axis]
                    moment += swept * (points[a, axis] + points[b, axis])
                    gain += (moment / area - (sums[size, 1 + axis] - moment) / rest) ** 2
                gain *= area * rest
                if (
                    gain * _GOOD_SINE > best
                    and _leads_inside(points, first, stop, a, b)
                    and _leads_inside(points, first, stop, b, a)
                ):
                    least = max(best / gain, _LEAST_SINE)
                    score = gain * _clearance(points, margins, first, stop, a, b, least)
                    if score > best:
                        # A later diagonal must win by more than rounding.
                        best = score * (1 + 1e-6)
                        ends[polygon, 0] = a
                        ends[polygon, 1] = b
