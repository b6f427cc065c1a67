"""The centroids of the sites' Voronoi cells within a shape.

Each cell is found by itself, by clipping a square with the bisectors between its site and the
neighbouring sites. A convex shape of few sides clips the cells in the same way, by the half planes
of its sides, which are called its *walls*. Shapely clips the cells to any other shape.
"""

import math

import numpy as np
import shapely
from numba import float64, int64

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.meshing.regions import rings_of
from vem_petsc.meshing.scaled_region import polygons_of, shapes_of
from vem_petsc.meshing.voronoi.sizing import Samples
from vem_petsc.utilities.arrays import Array, cross, offsets_of

_FEW_CELLS = 64  # Fewer cells than this are clipped to the whole shape in one call.
_FEW_CORNERS = 48  # A shape with fewer corners than this clips all cells in one call.
_MAX_WALLS = 2000
_BEND = 0.7  # `_bisector` moves a neighbour by at most this fraction of its distance.
# The covariance of a regular hexagon is this factor times Σ d dᵀ, where the vectors d lead from its
# centre to those of its neighbours.
_HEXAGON = 5 / 216
_STEEPEST = 3.0  # The change of the logarithm of the weight between two sites is capped at this.

# Without a sizing, the kernel gets these empty arrays.
_NO_SAMPLES = Samples(np.zeros((0, 3)), np.zeros((0, 3, 2)), np.zeros(0), np.zeros(0))


def walls_of(shape: shapely.Polygon) -> Array:
    """The half planes a x + b y ≤ c that bound a convex shape, as rows (a, b, c).

    There are no rows if the shape is not convex, or has too many sides.
    """
    no_walls = np.zeros((0, 3))
    if len(rings_of(shape)) > 1 or shapely.get_num_coordinates(shape) > _MAX_WALLS:
        return no_walls
    ring = polygons_of(shapely.get_rings(shapely.orient_polygons(shape)))
    sides = ring.chords
    is_convex = (cross(sides, sides[ring.following]) >= 0).all()
    if not is_convex:
        return no_walls
    return np.column_stack([sides[:, 1], -sides[:, 0], cross(ring.corners, sides)])


def centroid_moves(
    sites: Array,
    neighbours: Array,
    samples: Samples | None,
    reaches: Array,
    clearances: Array,
    shape: shapely.Polygon,
    walls: Array,
) -> Array:
    """(n, 2), the vector from each site to the centroid of its cell within the shape.

    If the shape cuts a cell into several parts, only the largest part counts.

    Args:
        sites: (n, 2).
        neighbours: (n, m), the other sites that may bound each site's cell.
        samples: The surface at the sites, if the cells are to be even on the surface.
        reaches: (n,), how far each cell may extend from its site.
        clearances: (n,), a lower bound on each site's distance from the boundary.
        shape: The shape.
        walls: The result of `walls_of` for the shape.
    """
    if samples is None:
        samples = _NO_SAMPLES
    most_corners = 4 + neighbours.shape[1] + len(walls)
    work = np.empty((2, most_corners, 2))
    results = np.zeros((len(sites), 4))
    sizes = np.zeros(len(sites), np.int64)
    corners = np.empty((0 if len(walls) else len(sites) * most_corners, 2))
    surface = samples.positions, samples.jacobians, samples.widths
    outputs = results, sizes, corners
    _voronoi_cells(sites, neighbours, *surface, reaches, clearances, walls, work, *outputs)
    moves = results[:, :2]
    shifts = results[:, 2:]

    near_boundary = np.flatnonzero(sizes)
    if len(near_boundary):
        polygons = Polygons.straight(offsets_of(sizes[near_boundary]), corners[: sizes.sum()])
        tiles = shapes_of(polygons)
        is_cut = ~shapely.contains_properly(shape, tiles)
        cut = near_boundary[is_cut]
        moves[cut] = _clipped_centroids(tiles[is_cut], sites[cut], shape) - sites[cut]
    return moves + shifts


def _clipped_centroids(tiles: Array, sites: Array, shape: shapely.Polygon) -> Array:
    """The centroid of each tile's largest part within the shape, or its site if it has no part."""
    parts, owners = shapely.get_parts(_clip(tiles, shape), return_index=True)
    areas = shapely.area(parts)
    ascending = np.argsort(areas)
    ascending = ascending[areas[ascending] > 0]

    centroids = sites.copy()
    # A tile's largest part is assigned last, and so prevails.
    centroids[owners[ascending]] = shapely.get_coordinates(shapely.centroid(parts[ascending]))
    return centroids


def _clip(tiles: Array, shape: shapely.Geometry) -> Array:
    """Intersect polygons with a shape.

    For speed, the polygons are split recursively into two groups, and each group is intersected
    only with the nearby part of the shape.
    """
    if len(tiles) < _FEW_CELLS or shapely.get_num_coordinates(shape) < _FEW_CORNERS:
        return shapely.intersection(tiles, shape)

    bounds = shapely.bounds(tiles)
    longer_axis = np.argmax(np.ptp(bounds[:, :2], axis=0))
    clipped = np.empty(len(tiles), object)
    for half in np.array_split(np.argsort(bounds[:, longer_axis]), 2):
        box = shapely.box(*bounds[half, :2].min(axis=0), *bounds[half, 2:].max(axis=0))
        parts = shapely.get_parts(shapely.intersection(shape, box))
        nearby = shapely.MultiPolygon([part for part in parts if part.area > 0])
        clipped[half] = _clip(tiles[half], nearby)
    return clipped


@inline
def _cut(polygon: Array, size: int, a: float, b: float, c: float, result: Array) -> int:
    """Clip a convex polygon of `size` corners to a x + b y ≤ c, and return the result's size.

    This is one step of the algorithm of Sutherland and Hodgman.
    """
    count = 0
    start_x = polygon[size - 1, 0]
    start_y = polygon[size - 1, 1]
    start_excess = start_x * a + start_y * b - c
    for i in range(size):
        end_x = polygon[i, 0]
        end_y = polygon[i, 1]
        end_excess = end_x * a + end_y * b - c
        if (start_excess > 0) != (end_excess > 0) and count < len(result):
            t = start_excess / (start_excess - end_excess)
            result[count, 0] = start_x + t * (end_x - start_x)
            result[count, 1] = start_y + t * (end_y - start_y)
            count += 1
        if end_excess <= 0 and count < len(result):
            result[count, 0] = end_x
            result[count, 1] = end_y
            count += 1
        start_x = end_x
        start_y = end_y
        start_excess = end_excess
    return count


@inline
def _centroid(polygon: Array, size: int) -> tuple[float, float]:
    """The centroid of a polygon of `size` corners."""
    doubled_area = moment_x = moment_y = 0.0
    ax = polygon[size - 1, 0]
    ay = polygon[size - 1, 1]
    for i in range(size):
        bx = polygon[i, 0]
        by = polygon[i, 1]
        swept = ax * by - ay * bx
        doubled_area += swept
        moment_x += swept * (ax + bx)
        moment_y += swept * (ay + by)
        ax = bx
        ay = by
    return moment_x / (3 * doubled_area), moment_y / (3 * doubled_area)


@inline
def _bisector(
    sites: Array, positions: Array, jacobians: Array, site: int, other: int
) -> tuple[float, float, float]:
    """The bisector a x + b y = c between two sites, in chart coordinates measured from `site`.

    On a surface the bisector is drawn in the tangent plane at `site`. The other site is placed
    there by projecting the chord that leads to it. Across a seam or a peak, that projection may lie
    far from the site's place in the chart, so the difference between the two is capped.
    """
    dx = sites[other, 0] - sites[site, 0]
    dy = sites[other, 1] - sites[site, 1]
    if len(positions) == 0:
        return dx, dy, (dx * dx + dy * dy) / 2

    # (xx, xy, yy) is the metric JᵀJ. (p, q) is Jᵀ times the chord's deviation from J (dx, dy).
    xx = xy = yy = p = q = 0.0
    for i in range(3):
        u = jacobians[site, i, 0]
        v = jacobians[site, i, 1]
        deviation = positions[other, i] - positions[site, i] - u * dx - v * dy
        xx = xx + u * u
        xy = xy + u * v
        yy = yy + v * v
        p = p + u * deviation
        q = q + v * deviation

    # The projection of the chord is (dx + ex, dy + ey).
    ex = (yy * p - xy * q) / (xx * yy - xy * xy)
    ey = (xx * q - xy * p) / (xx * yy - xy * xy)
    squared_distance = xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy
    squared_correction = ex * p + ey * q + 1e-300
    factor = min(_BEND * math.sqrt(squared_distance / squared_correction), 1.0)
    dx = dx + factor * ex
    dy = dy + factor * ey

    a = xx * dx + xy * dy
    b = xy * dx + yy * dy
    return a, b, (a * dx + b * dy) / 2


_ROW = float64[::1]
_TABLE = float64[:, ::1]
_SURFACE = float64[:, :], float64[:, :, :], _ROW
_OUTPUTS = _TABLE, int64[::1], _TABLE


@kernel(_TABLE, int64[:, ::1], *_SURFACE, _ROW, _ROW, _TABLE, float64[:, :, ::1], *_OUTPUTS)
def _voronoi_cells(
    sites: Array,
    neighbours: Array,
    positions: Array,
    jacobians: Array,
    widths: Array,
    reaches: Array,
    clearances: Array,
    walls: Array,
    work: Array,
    results: Array,
    sizes: Array,
    corners: Array,
) -> None:
    """Cut each site's cell out of a square, and find its centroid.

    The inputs are those of `centroid_moves`. `work` has room for two polygons. A row of `results`
    gets two vectors: the move to the centroid, and the further shift of the centroid if the cell is
    weighted by width⁻⁴. That weight gives the cells their wanted widths.

    A cell that reaches beyond its site's clearance is clipped by the walls. If there are no walls,
    the cell is instead appended to `corners`, and its entry of `sizes` is not zero.
    """
    num_listed = 0
    polygon = work[0]
    spare = work[1]
    for site in range(len(sites)):
        # The polygon is measured from the site.
        x = sites[site, 0]
        y = sites[site, 1]
        size = 4
        for i in range(4):
            polygon[i, 0] = reaches[site] if i < 2 else -reaches[site]
            polygon[i, 1] = reaches[site] if 0 < i < 3 else -reaches[site]
        for other in neighbours[site]:
            a, b, c = _bisector(sites, positions, jacobians, site, other)
            size = _cut(polygon, size, a, b, c, spare)
            polygon, spare = spare, polygon

        squared_radius = 0.0
        for i in range(size):
            squared_radius = max(squared_radius, polygon[i, 0] ** 2 + polygon[i, 1] ** 2)
        if math.sqrt(squared_radius) >= clearances[site]:
            for wall in range(len(walls)):
                a = walls[wall, 0]
                b = walls[wall, 1]
                c = walls[wall, 2] - a * x - b * y
                if c**2 < squared_radius * (a * a + b * b):
                    size = _cut(polygon, size, a, b, max(c, 0.0), spare)
                    polygon, spare = spare, polygon
            if len(walls) == 0:
                sizes[site] = size
                for i in range(size):
                    corners[num_listed, 0] = x + polygon[i, 0]
                    corners[num_listed, 1] = y + polygon[i, 1]
                    num_listed += 1
        results[site, 0], results[site, 1] = _centroid(polygon, size)
        if len(widths) == 0:
            continue

        # The shift is the cell's covariance times the gradient of the logarithm of the weight.
        # Both are estimated from the neighbours whose cells touch this one.
        for other in neighbours[site]:
            if widths[other] == widths[site]:
                continue
            a, b, c = _bisector(sites, positions, jacobians, site, other)
            is_touching = False
            for i in range(size):
                is_touching |= a * polygon[i, 0] + b * polygon[i, 1] > (1 - 1e-9) * c
            if is_touching:
                rise = 4 * math.log(widths[site] / widths[other])
                rise = min(max(rise, -_STEEPEST), _STEEPEST)
                results[site, 2] += _HEXAGON * rise * (sites[other, 0] - x)
                results[site, 3] += _HEXAGON * rise * (sites[other, 1] - y)
