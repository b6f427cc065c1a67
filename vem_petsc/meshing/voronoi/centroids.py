"""The centroids of the sites' Voronoi cells within a shape. Each cell is found by itself."""

import math

import numpy as np
import shapely
from numba import float64, int64

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.meshing.outline import polygons_of, shapes_of
from vem_petsc.meshing.voronoi.sizing import Samples
from vem_petsc.utilities.arrays import Array, cross, offsets_of

_FEW_CORNERS = 48
_FEW_WALLS = 2000
_FLAT = np.zeros((0, 3)), np.zeros((0, 3, 2)), np.zeros(0)  # In place of `Samples`.
_BEND = 0.7  # `_bisector` moves a neighbour by at most this fraction of its distance.
_HEXAGON = 5 / 216  # A regular hexagon's covariance, over Σ d dᵀ for the steps d to its neighbours.
_STEEPEST = 3.0  # The most that the logarithm of a weight counts as changing to the next site.


def walls_of(shape: shapely.Polygon) -> Array:
    """The half planes (n, 3) with a x + b y ≤ c of a convex shape of few sides, or else none."""
    if shape.interiors or shapely.get_num_coordinates(shape) > _FEW_WALLS:
        return np.zeros((0, 3))
    ring = polygons_of(shapely.get_rings(shapely.orient_polygons(shape)))
    sides = ring.corners[ring.following] - ring.corners
    walls = np.column_stack([sides[:, 1], -sides[:, 0], cross(ring.corners, sides)])
    return walls if (cross(sides, sides[ring.following]) >= 0).all() else walls[:0]


def centroid_moves(
    sites: Array,
    neighbours: Array,
    samples: Samples | None,
    reaches: Array,
    clearances: Array,
    shape: shapely.Polygon,
    walls: Array,
) -> Array:
    """From each site to the centroid of its cell's largest part within the shape.

    Args:
        sites: (n, 2).
        neighbours: For each, the others that may bound its cell.
        samples: The surface at the sites, if the cells are to be even there.
        reaches: How far each cell may extend.
        clearances: How far each site is from the boundary, at least.
        shape: The shape.
        walls: What `walls_of` gives for it.
    """
    cells = np.zeros((len(sites), 4))
    sizes = np.zeros(len(sites), np.int64)
    most = neighbours.shape[1] + 4 + len(walls)
    corners = np.empty((0 if len(walls) else len(sites) * most, 2))
    given = neighbours, *(_FLAT if samples is None else samples[:3]), reaches, clearances, walls
    _voronoi_cells(sites, *given, np.empty((2, most, 2)), cells, sizes, corners)
    moves = cells[:, :2]
    shifts = cells[:, 2:]
    near = np.flatnonzero(sizes)
    if len(near) == 0:
        return moves + shifts

    tiles = shapes_of(Polygons.straight(offsets_of(sizes[near]), corners[: sizes.sum()]))
    is_cut = ~shapely.contains_properly(shape, tiles)
    cut = near[is_cut]
    parts, owners = shapely.get_parts(_clip(tiles[is_cut], shape), return_index=True)
    order = np.argsort(areas := shapely.area(parts))
    order = order[areas[order] > 0]
    centroids = sites[cut]
    centroids[owners[order]] = shapely.get_coordinates(shapely.centroid(parts[order]))
    moves[cut] = centroids - sites[cut]
    return moves + shifts


def _clip(cells: Array, shape: shapely.Geometry) -> Array:
    """Intersect cells with the shape. For speed, each half of them meets only the part near it."""
    if len(cells) < 64 or shapely.get_num_coordinates(shape) < _FEW_CORNERS:
        return shapely.intersection(cells, shape)
    bounds = shapely.bounds(cells)
    clipped = np.empty(len(cells), object)
    axis = np.argmax(np.ptp(bounds[:, :2], axis=0))
    for half in np.array_split(np.argsort(bounds[:, axis]), 2):
        box = shapely.box(*bounds[half, :2].min(axis=0), *bounds[half, 2:].max(axis=0))
        parts = shapely.get_parts(shapely.intersection(shape, box))
        clipped[half] = _clip(cells[half], shapely.MultiPolygon([p for p in parts if p.area > 0]))
    return clipped


@inline
def _cut(old: Array, size: int, x: float, y: float, limit: float, new: Array) -> int:
    """Keep the part of a convex polygon whose product with (x, y) is below a limit."""
    count = 0
    ax = old[size - 1, 0]
    ay = old[size - 1, 1]
    before = ax * x + ay * y - limit
    for i in range(size):
        bx = old[i, 0]
        by = old[i, 1]
        after = bx * x + by * y - limit
        if (before > 0) != (after > 0) and count < len(new):
            t = before / (before - after)
            new[count, 0] = ax + t * (bx - ax)
            new[count, 1] = ay + t * (by - ay)
            count += 1
        if after <= 0 and count < len(new):
            new[count, 0] = bx
            new[count, 1] = by
            count += 1
        ax = bx
        ay = by
        before = after
    return count


@inline
def _centroid(polygon: Array, size: int) -> tuple[float, float]:
    area = moment_x = moment_y = 0.0
    ax = polygon[size - 1, 0]
    ay = polygon[size - 1, 1]
    for i in range(size):
        bx = polygon[i, 0]
        by = polygon[i, 1]
        swept = ax * by - ay * bx
        area += swept
        moment_x += swept * (ax + bx)
        moment_y += swept * (ay + by)
        ax = bx
        ay = by
    return moment_x / (3 * area), moment_y / (3 * area)


@inline
def _bisector(
    sites: Array, x: Array, J: Array, site: int, other: int
) -> tuple[float, float, float]:
    """The line a s₁ + b s₂ = c, measured from a site, that parts it from another.

    On a surface it is drawn in the tangent plane. The other site lies there where its chord
    projects to, but never far from where the chart puts it, as it would across a seam or a peak.
    """
    dx = sites[other, 0] - sites[site, 0]
    dy = sites[other, 1] - sites[site, 1]
    if len(x) == 0:
        return dx, dy, (dx * dx + dy * dy) / 2
    xx = xy = yy = p = q = 0.0
    for i in range(3):
        u = J[site, i, 0]
        v = J[site, i, 1]
        bend = x[other, i] - x[site, i] - u * dx - v * dy
        xx = xx + u * u
        xy = xy + u * v
        yy = yy + v * v
        p = p + u * bend
        q = q + v * bend
    ex = (yy * p - xy * q) / (xx * yy - xy * xy)
    ey = (xx * q - xy * p) / (xx * yy - xy * xy)
    length = xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy
    share = min(_BEND * math.sqrt(length / (ex * p + ey * q + 1e-300)), 1.0)
    dx = dx + share * ex
    dy = dy + share * ey
    a = xx * dx + xy * dy
    b = xy * dx + yy * dy
    return a, b, (a * dx + b * dy) / 2


_ROW = float64[::1]
_TABLE = float64[:, ::1]
_SURFACE = float64[:, :], float64[:, :, :], _ROW
_RESULTS = float64[:, :, ::1], _TABLE, int64[::1], _TABLE


@kernel(_TABLE, int64[:, ::1], *_SURFACE, _ROW, _ROW, _TABLE, *_RESULTS)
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
    cells: Array,
    sizes: Array,
    corners: Array,
) -> None:
    """Cut each site's cell out of a square, and measure it.

    A row of `cells` gets the move to the centroid, and how far the weight width⁻⁴ shifts that,
    which gives the cells their widths. A cell that is wider than its clearance from the boundary is
    cut by the `walls`, or if there are none, is listed in `corners`.
    """
    total = 0
    old = work[0]
    new = work[1]
    for site in range(len(sites)):
        x = sites[site, 0]
        y = sites[site, 1]
        size = 4
        for i in range(4):
            old[i, 0] = reaches[site] if i < 2 else -reaches[site]
            old[i, 1] = reaches[site] if 0 < i < 3 else -reaches[site]
        for other in neighbours[site]:
            a, b, limit = _bisector(sites, positions, jacobians, site, other)
            size, old, new = _cut(old, size, a, b, limit, new), new, old

        farthest = 0.0
        for i in range(size):
            farthest = max(farthest, old[i, 0] ** 2 + old[i, 1] ** 2)
        is_near = math.sqrt(farthest) >= clearances[site]
        for wall in range(len(walls) if is_near else 0):
            a = walls[wall, 0]
            b = walls[wall, 1]
            limit = walls[wall, 2] - a * x - b * y
            if limit**2 < farthest * (a * a + b * b):
                size, old, new = _cut(old, size, a, b, max(limit, 0.0), new), new, old
        cells[site, 0], cells[site, 1] = _centroid(old, size)
        sizes[site] = size if is_near and not len(walls) else 0
        for i in range(sizes[site]):
            corners[total, 0] = x + old[i, 0]
            corners[total, 1] = y + old[i, 1]
            total += 1

        for other in neighbours[site, : neighbours.shape[1] if len(widths) else 0]:
            a, b, limit = _bisector(sites, positions, jacobians, site, other)
            is_touching = False
            for i in range(size):
                is_touching |= a * old[i, 0] + b * old[i, 1] > (1 - 1e-9) * limit
            rise = 4 * math.log(widths[site] / widths[other]) if is_touching else 0.0
            rise = min(max(rise, -_STEEPEST), _STEEPEST)
            cells[site, 2] += _HEXAGON * rise * (sites[other, 0] - x)
            cells[site, 3] += _HEXAGON * rise * (sites[other, 1] - y)
