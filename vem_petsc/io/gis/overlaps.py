"""Intersect polygons with the pixels of a grid, exactly.

The grid has the coordinates u and v. Its columns lie between rising edges of u, and its rows
between rising edges of v. The polygons have straight sides, and need not be convex.

By Green's theorem, the area of a polygon within a pixel is ∮ (clip(u, left, right) − left) dv,
along the parts of its sides in the pixel's row. So the sides are cut into *pieces* that each lie in
one pixel. The pixels without a piece form *runs* along a row, which lie wholly inside the polygon
or wholly outside it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.utilities.arrays import Array, ranges

_AT_ONCE = 2**17  # Pieces or pixels.


class Overlaps(NamedTuple):
    """Pairs of a polygon and a pixel, each with the area that the two have in common."""

    polygons: Array
    rows: Array
    columns: Array
    areas: Array


class Runs(NamedTuple):
    """Runs of neighbouring pixels. Each is in one row, and lies inside one polygon."""

    polygons: Array
    rows: Array
    first_columns: Array
    lengths: Array

    def pixels(self) -> tuple[Array, Array, Array]:
        """The polygon, the row and the column of every pixel."""
        columns = ranges(self.first_columns, self.lengths)
        return self.polygons.repeat(self.lengths), self.rows.repeat(self.lengths), columns


class _Pieces(NamedTuple):
    """Parts of segments, each between two neighbouring edges of one axis.

    Attributes:
        segments: The segment that each is a part of.
        intervals: The row or the column. It is -1 before the first edge, and n after the last.
        starts: (2, pieces), u and v.
        ends: Likewise.
    """

    segments: Array
    intervals: Array
    starts: Array
    ends: Array


def overlaps(polygons: Polygons, u_edges: Array, v_edges: Array) -> Iterator[Overlaps]:
    """The overlaps of positive area, in portions of bounded size. Each pair occurs once."""
    if len(polygons) == 0:
        return
    widths = np.diff(u_edges)
    heights = np.diff(v_edges)
    crossings = np.abs(polygons.chords) / [widths.min(), heights.min()]
    most_pieces = 1 + np.minimum(crossings, [len(widths), len(heights)]).sum(axis=1)

    for chosen in _portions(np.add.reduceat(most_pieces, polygons.offsets[:-1])):
        cut, runs = _cut_pixels_and_runs(polygons.take(chosen), u_edges, v_edges)
        yield cut._replace(polygons=chosen[cut.polygons])
        for portion in _portions(runs.lengths):
            owners, rows, columns = Runs(*(column[portion] for column in runs)).pixels()
            yield Overlaps(chosen[owners], rows, columns, heights[rows] * widths[columns])


def centres_inside(polygons: Polygons, rows: range, num_columns: int) -> Runs:
    """The pixels of some rows whose centres are inside the polygons. The pixels are unit squares.

    A centre on the side between two polygons belongs to exactly one of them.
    """
    # Both polygons at a side must round alike, so each side is taken from its lower end.
    starts = polygons.corners
    ends = starts[polygons.following]
    is_rising = starts[:, 1:] < ends[:, 1:]
    u_low, v_low = np.where(is_rising, starts, ends).T
    u_high, v_high = np.where(is_rising, ends, starts).T

    first_rows = _next_centre(v_low, rows.start, rows.stop)
    counts = _next_centre(v_high, rows.start, rows.stop) - first_rows
    sides = np.arange(len(starts)).repeat(counts)
    crossed_rows = ranges(first_rows, counts)
    t = (crossed_rows + 0.5 - v_low[sides]) / (v_high - v_low)[sides]
    columns = _next_centre(u_low[sides] + t * (u_high - u_low)[sides], 0, num_columns)

    # Along a row, the crossings of a polygon's sides lead into it and out of it in turn.
    owners = polygons.owners[sides]
    entries, exits = np.lexsort([columns, crossed_rows, owners]).reshape(-1, 2).T
    lengths = columns[exits] - columns[entries]
    return Runs(owners[entries], crossed_rows[entries], columns[entries], lengths)


def _next_centre(coordinates: Array, least: int, greatest: int) -> Array:
    """The first row or column whose centre is not before each coordinate, within bounds."""
    return np.ceil(coordinates - 0.5).clip(least, greatest).astype(np.int64)


def _portions(costs: Array) -> list[Array]:
    """Consecutive ranges of indices, whose costs each sum to about `_AT_ONCE`."""
    numbers = np.cumsum(costs) // _AT_ONCE
    return np.split(np.arange(len(costs)), 1 + np.flatnonzero(np.diff(numbers)))


def _cut_pixels_and_runs(
    polygons: Polygons, u_edges: Array, v_edges: Array
) -> tuple[Overlaps, Runs]:
    """The overlaps with the pixels that sides pass through, and the runs inside the polygons."""
    widths = np.diff(u_edges)
    heights = np.diff(v_edges)
    corners = polygons.corners.T
    in_rows = _cut(corners, corners[:, polygons.following], v_edges, axis=1)
    in_pixels = _cut(in_rows.starts, in_rows.ends, u_edges, axis=0)

    owners = polygons.owners[in_rows.segments][in_pixels.segments]
    rows = in_rows.intervals[in_pixels.segments]
    columns = in_pixels.intervals
    orientations = np.sign(polygons.areas())[owners]
    rises = orientations * (in_pixels.ends[1] - in_pixels.starts[1])
    left = u_edges[columns.clip(0)]
    trapezoids = rises * ((in_pixels.starts[0] - left) + (in_pixels.ends[0] - left)) / 2

    # Sum the pieces of each polygon in each pixel. A *line* is one row of one polygon.
    lines = owners * (len(heights) + 2) + rows
    keys = lines * (len(widths) + 2) + columns
    order = np.argsort(keys)
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-np.inf))
    rises = np.add.reduceat(rises[order], firsts)
    trapezoids = np.add.reduceat(trapezoids[order], firsts)
    owners, rows, columns, lines = (a[order[firsts]] for a in (owners, rows, columns, lines))

    # The rises of a line sum to zero. So the sum to the right of a pixel, which is the length of
    # its right edge within the polygon, is minus the sum up to that pixel.
    starts_line = np.diff(lines, prepend=-np.inf) != 0
    totals = np.cumsum(rises)
    before_line = (totals - rises)[starts_line][np.cumsum(starts_line) - 1]
    covered = before_line - totals

    is_on_row = (rows >= 0) & (rows < len(heights))
    is_on_grid = is_on_row & (columns >= 0) & (columns < len(widths))
    ends_line = np.append(starts_line[1:], True)
    covered[ends_line] = 0
    areas = trapezoids + covered * widths.take(columns, mode="clip")
    kept = is_on_grid & (areas > 0)
    cut = Overlaps(owners[kept], rows[kept], columns[kept], areas[kept])

    # The edge before a run is covered wholly or not at all.
    is_covered = covered > heights.take(rows, mode="clip") / 2
    before = np.flatnonzero(is_on_row & is_covered)
    lengths = columns[before + 1] - columns[before] - 1
    return cut, Runs(owners[before], rows[before], columns[before] + 1, lengths)


def _cut(starts: Array, ends: Array, edges: Array, axis: int) -> _Pieces:
    """Cut the segments between points (2, n) wherever they cross one of the edges of an axis."""
    first = np.searchsorted(edges, np.minimum(starts[axis], ends[axis]), "right") - 1
    last = np.searchsorted(edges, np.maximum(starts[axis], ends[axis]), "left") - 1
    counts = np.maximum(last - first, 0) + 1
    segments = np.arange(len(counts)).repeat(counts)
    intervals = ranges(first, counts)

    low = np.append(-np.inf, edges)[intervals + 1]
    high = np.append(edges, np.inf)[intervals + 1]
    chords = ends - starts
    slopes = np.divide(chords[1 - axis], chords[axis], np.zeros(len(counts)), where=counts > 1)
    slopes = slopes.repeat(counts)

    def clipped(points: Array) -> Array:
        """Slide a copy of each segment's point along the segment, into each of its intervals."""
        points = points.repeat(counts, axis=1)
        inside = points[axis].clip(low, high)
        points[1 - axis] += slopes * (inside - points[axis])
        points[axis] = inside
        return points

    return _Pieces(segments, intervals, clipped(starts), clipped(ends))
