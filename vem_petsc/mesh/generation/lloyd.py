"""Spread sites evenly over a shape, each at the centroid of its Voronoi cell."""

import math
from collections.abc import Callable

import numpy as np
import scipy.spatial
import shapely
from numba import float64, int64

from vem_petsc.arrays import Array, offsets_of, ranges
from vem_petsc.compilation import inline, kernel
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.mesh.generation.outline import as_complex, as_points, polygons_of, shapes_of

STEPS = 30
_OVER_RELAXATION = 1.7
_NEIGHBOURS = 14  # The nearest sites, among which are those that bound a site's cell.
_SEARCH_STEPS = {0, 1, 3, 6, 10, 15, 22}  # Sites move ever less, and so keep their neighbours.
_DETAIL = 0.01  # Of a cell's size. Finer detail of the boundary hardly moves a centroid.
_FEW_CORNERS = 48


def centroidal_sites(
    shape: shapely.Polygon, count: int, rng: np.random.Generator, tick: Callable[[float], object]
) -> Array:
    """Sites (count, 2) by Lloyd's method. Calls `tick` with each share of the work done."""
    sites = _even_points(shape, count, rng)
    if count == 1:
        tick(1.0)
        return sites
    size = math.sqrt(shape.area / count)
    rough = shapely.simplify(shape, _DETAIL * min(size, 4 * shape.area / shape.length))
    shapely.prepare(rough)
    spacing = max(size, shape.length / (8 * count))
    shore = scipy.spatial.KDTree(shapely.get_coordinates(shapely.segmentize(rough, spacing)))
    diameter = math.dist(shape.bounds[:2], shape.bounds[2:])

    for step in range(STEPS):
        if step in _SEARCH_STEPS:
            distances, neighbours = scipy.spatial.KDTree(sites).query(
                sites, range(2, min(count, _NEIGHBOURS + 1) + 1)
            )
            reaches = distances[:, -1].copy() if count > _NEIGHBOURS else np.full(count, diameter)
            near = shore.query(sites, distance_upper_bound=4 * spacing)[0]
            clearances = np.minimum(near, 4 * spacing) - spacing / 2
        moves = _moves(sites, neighbours, reaches, clearances, rough)
        moves *= _OVER_RELAXATION if step < STEPS - 2 else 1
        lengths = np.hypot(*moves.T)
        at_risk = np.flatnonzero(lengths >= clearances)
        for factor in (1 / _OVER_RELAXATION, 0.5, 0):
            at_risk = at_risk[~shapely.contains_xy(rough, *(sites[at_risk] + moves[at_risk]).T)]
            moves[at_risk] *= factor
        sites, clearances = sites + moves, clearances - lengths
        tick(1 / STEPS)
    return sites


def _even_points(shape: shapely.Polygon, count: int, rng: np.random.Generator) -> Array:
    """Random points of even density, which Lloyd's method alone would take long to reach.

    They are dealt out along parallel rows, at a slant that no thin part of the shape follows.
    """
    size = math.sqrt(shape.area / count)
    rings = polygons_of(shapely.get_rings(shape))
    z = as_complex(rings.corners)
    sides = z[rings.following] - z
    slants = np.exp(1j * np.pi * (rng.random() + np.arange(5)) / 5)
    along = np.abs((sides / slants[:, None]).imag) < 0.15 * np.abs(sides)
    # On a disk the slants tie, and rounding, which depends on the processor, must not choose.
    slant = slants[np.argmin(np.round(along @ np.abs(sides) / shape.length, 9))]

    z = z / slant
    low, height = z.imag.min(), np.ptp(z.imag)
    spacing = height / min(math.ceil(height / size), 16 * count)
    levels = (z.imag - low) / spacing - 0.5
    first, last = np.sort(np.ceil([levels, levels[rings.following]]).astype(np.int64), axis=0)
    rows, start = ranges(first, last - first), np.repeat(np.arange(len(z)), last - first)
    end = rings.following[start]
    x = z.real[start] + (z[end] - z[start]).real * (rows - levels[start]) / (
        levels[end] - levels[start]
    )
    order = np.lexsort([x, rows])
    (entries, exits), rows = x[order].reshape(-1, 2).T, rows[order][::2]

    ends = np.cumsum(exits - entries)
    places = (np.arange(count) + rng.uniform(0.05, 0.95, count)) * ends[-1] / count
    spans = np.searchsorted(ends, places)
    on_rows = exits[spans] - (ends[spans] - places) + 1j * (low + (rows[spans] + 0.5) * spacing)
    shaken = as_points(slant * (on_rows + 1j * spacing * rng.uniform(-0.45, 0.45, count)))
    shapely.prepare(shape)
    is_inside = shapely.contains_xy(shape, *shaken.T)
    return np.where(is_inside[:, None], shaken, as_points(slant * on_rows))


def _moves(
    sites: Array, neighbours: Array, reaches: Array, clearances: Array, shape: shapely.Polygon
) -> Array:
    """From each site to the centroid of its cell's largest part within the shape."""
    moves, sizes = np.empty_like(sites), np.empty(len(sites), np.int64)
    corners = np.empty((len(sites) * (_NEIGHBOURS + 4), 2))
    work = np.empty((2, 2 * _NEIGHBOURS + 8, 2))
    _voronoi_cells(sites, neighbours, reaches, clearances, work, moves, sizes, corners)

    near = np.flatnonzero(sizes)
    cells = shapes_of(Polygons.straight(offsets_of(sizes[near]), corners[: sizes.sum()]))
    is_cut = ~shapely.contains_properly(shape, cells)
    cut = near[is_cut]
    parts, owners = shapely.get_parts(_clip(cells[is_cut], shape), return_index=True)
    order = np.argsort(shapely.area(parts))
    order = order[shapely.area(parts[order]) > 0]
    centroids = sites[cut]
    centroids[owners[order]] = shapely.get_coordinates(shapely.centroid(parts[order]))
    moves[cut] = centroids - sites[cut]
    return moves


def _clip(cells: Array, shape: shapely.Geometry) -> Array:
    """Each cell within the shape. Halving the task spares a cell the far parts of the shape."""
    if len(cells) < 64 or shapely.get_num_coordinates(shape) < _FEW_CORNERS:
        return shapely.intersection(cells, shape)
    bounds, clipped = shapely.bounds(cells), np.empty(len(cells), object)
    axis = np.argmax(np.ptp(bounds[:, :2], axis=0))
    for half in np.array_split(np.argsort(bounds[:, axis]), 2):
        box = shapely.box(*bounds[half, :2].min(axis=0), *bounds[half, 2:].max(axis=0))
        parts = shapely.get_parts(shapely.intersection(shape, box))
        clipped[half] = _clip(cells[half], shapely.MultiPolygon([p for p in parts if p.area > 0]))
    return clipped


@inline
def _cut_by_bisector(old: Array, size: int, x: float, y: float, new: Array) -> int:
    """Keep the part of a convex polygon that is nearer to the origin than to (x, y)."""
    count, limit = 0, (x * x + y * y) / 2
    ax, ay = old[size - 1, 0], old[size - 1, 1]
    before = ax * x + ay * y - limit
    for i in range(size):
        bx, by = old[i, 0], old[i, 1]
        after = bx * x + by * y - limit
        if (before > 0) != (after > 0) and count < _NEIGHBOURS + 4:
            t = before / (before - after)
            new[count, 0], new[count, 1] = ax + t * (bx - ax), ay + t * (by - ay)
            count += 1
        if after <= 0 and count < _NEIGHBOURS + 4:
            new[count, 0], new[count, 1] = bx, by
            count += 1
        ax, ay, before = bx, by, after
    return count


@kernel(
    float64[:, ::1],
    int64[:, ::1],
    float64[::1],
    float64[::1],
    float64[:, :, ::1],
    float64[:, ::1],
    int64[::1],
    float64[:, ::1],
)
def _voronoi_cells(
    sites: Array,
    neighbours: Array,
    reaches: Array,
    clearances: Array,
    work: Array,
    moves: Array,
    sizes: Array,
    corners: Array,
) -> None:
    """Cut each site's cell out of a square, and find the move to its centroid.

    Cells that are wider than their clearance from the boundary are listed in `corners`.
    """
    total, old, new = 0, work[0], work[1]
    for site in range(len(sites)):
        x, y, size = sites[site, 0], sites[site, 1], 4
        for i in range(4):
            old[i, 0] = reaches[site] if i < 2 else -reaches[site]
            old[i, 1] = reaches[site] if 0 < i < 3 else -reaches[site]
        for j in range(neighbours.shape[1]):
            other = neighbours[site, j]
            size = _cut_by_bisector(old, size, sites[other, 0] - x, sites[other, 1] - y, new)
            old, new = new, old

        area = moment_x = moment_y = farthest = 0.0
        ax, ay = old[size - 1, 0], old[size - 1, 1]
        for i in range(size):
            bx, by = old[i, 0], old[i, 1]
            swept = ax * by - ay * bx
            area += swept
            moment_x += swept * (ax + bx)
            moment_y += swept * (ay + by)
            farthest = max(farthest, bx * bx + by * by)
            ax, ay = bx, by
        moves[site, 0], moves[site, 1] = moment_x / (3 * area), moment_y / (3 * area)
        sizes[site] = size if math.sqrt(farthest) >= clearances[site] else 0
        for i in range(sizes[site]):
            corners[total, 0], corners[total, 1] = x + old[i, 0], y + old[i, 1]
            total += 1
