"""The Voronoi diagram of some sites, in the chart's own distance or in a metric that varies.

The diagram is the dual of the Delaunay triangulation, and its vertices are the circumcentres. With
a metric, edges are flipped until each pair of triangles is Delaunay in its own mean metric, and the
circumcentres are taken in mean metrics too.

A metric is stored as its entries 11, 12 and 22, scaled to the determinant 1.
"""

import math

import numpy as np
import scipy
import shapely
from numba import float64, int32

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.meshing.scaled_region import as_complex, as_points
from vem_petsc.utilities.arrays import Array, cross, offsets_of

# How far a circumcentre may lie from its triangle's centroid, in heights of the triangle.
_OVERHANG = 0.6
_MAX_ROUNDS = 100  # Where the metric varies fast, some edges may flip back and forth.


def voronoi_diagram(
    sites: Array, shape: shapely.Polygon, metrics: Array | None = None
) -> tuple[Polygons, Array]:
    """The Voronoi cells, and the vertex number of each of their corners.

    The cells that would be unbounded are closed far outside `shape`.

    With `metrics` (sites, 3), cells may overlap where the metric varies fast.
    """
    # Four far points close the outer cells.
    low, high = np.reshape(shape.bounds, (2, 2))
    middle = (low + high) / 2
    reach = 2 * math.dist(low, high)
    if metrics is not None:
        reach *= _traces(metrics).max()
    far_points = middle + reach * as_points(1j ** np.arange(0.3, 4))
    points = np.vstack([sites, far_points])

    # Sorting a triangle's corners puts a site first. The centre is measured from that corner, and
    # would lose digits if it were measured from a far point.
    delaunay = scipy.spatial.Delaunay(points - middle)
    if metrics is None:
        triangles = np.sort(delaunay.simplices, axis=1)
        centers = _circumcenters(points[triangles], None)
    else:
        metrics = np.vstack([metrics, np.zeros((len(far_points), 3))])
        _flip(points, metrics, delaunay.simplices, delaunay.neighbors)
        triangles = np.sort(delaunay.simplices, axis=1)
        mean_metrics = _mean_metrics(points[triangles], metrics[triangles])
        centers = _circumcenters(points[triangles], mean_metrics)
        centers = _drawn_in(centers, points[triangles], metrics[triangles].max(axis=1), shape)

    # A site's cell has a vertex for each triangle at the site, in the order of their directions.
    site_corners = np.flatnonzero(triangles.ravel() < len(sites))
    owners = triangles.ravel()[site_corners]
    vertices = site_corners // 3
    centroids = points[triangles].mean(axis=1)
    angles = np.angle(as_complex(centroids[vertices] - sites[owners]))
    vertices = vertices[np.lexsort([angles, owners])]
    return Polygons.straight(offsets_of(np.bincount(owners)), centers[vertices]), vertices


def _traces(metrics: Array) -> Array:
    return metrics[..., ::2].sum(axis=-1)


def _mean_metrics(corners: Array, metrics: Array) -> Array:
    """(n, 3), a mean of the metrics (n, 3, 3) at the corners (n, 3, 2) of each triangle.

    The metrics at the ends of a short side count most.
    """
    chords = np.roll(corners, 1, axis=1) - corners
    side_metrics = np.roll(metrics, 1, axis=1) + metrics
    side_metrics[~side_metrics.any(axis=2)] = 1e-9, 0, 1e-9  # Two far points have no metric.
    squared_lengths = (side_metrics * chords[..., [0, 0, 1]] * chords[..., [0, 1, 1]]) @ [1, 2, 1]
    weights = _traces(side_metrics) / squared_lengths
    weights /= weights.sum(axis=1, keepdims=True)
    return (side_metrics * weights[..., None]).sum(axis=1)


def _circumcenters(corners: Array, metrics: Array | None) -> Array:
    """The circumcentres of triangles (n, 3, 2), each in its own metric M if any are given.

    With the sides b and c from the first corner, the centre x solves Mb·x = Mb·b / 2, and likewise
    for c.
    """
    origins = corners[:, 0]
    b = corners[:, 1] - origins
    c = corners[:, 2] - origins
    Mb = b
    Mc = c
    if metrics is not None:
        Mb = metrics[:, :2] * b[:, :1] + metrics[:, 1:] * b[:, 1:]
        Mc = metrics[:, :2] * c[:, :1] + metrics[:, 1:] * c[:, 1:]

    b_squared = (b * Mb).sum(axis=1, keepdims=True)
    c_squared = (c * Mc).sum(axis=1, keepdims=True)
    rotated = b_squared * Mc - c_squared * Mb
    return origins + rotated[:, ::-1] * [1, -1] / (2 * cross(Mb, Mc)[:, None])


def _drawn_in(centers: Array, corners: Array, metrics: Array, shape: shapely.Polygon) -> Array:
    """Move each centre that is far from its triangle (n, 3, 2) towards the triangle's centroid.

    A triangle that no edge flip could improve may be nearly degenerate. Its circumcentre then lies
    far away, among other cells.
    """
    centroids = corners.mean(axis=1)
    sides = np.roll(corners, -1, axis=1) - corners
    doubled_areas = cross(sides[:, :1], sides[:, 1:2])
    overhangs = cross(sides, (centroids - centers)[:, None]) / doubled_areas
    factors = 1 / np.maximum(overhangs.max(axis=1) / _OVERHANG, 1)

    # A triangle outside the shape keeps its centre. So does a triangle near the boundary, if the
    # segment from its centroid to its centre leaves the shape.
    far = np.flatnonzero(factors < 1)
    is_outside = ~shapely.contains_xy(shape, *centroids[far].T)
    reaches = np.linalg.norm(sides[far], axis=2).min(axis=1) * _traces(metrics[far])
    is_at_boundary = shapely.dwithin(shape.boundary, shapely.points(centroids[far]), reaches)
    paths = shapely.linestrings(np.stack([centroids[far], centers[far]], axis=1))
    leaves_shape = ~shapely.contains(shape, paths)
    factors[far[is_outside | (is_at_boundary & leaves_shape)]] = 1

    factors = factors[:, None]
    return np.where(factors < 1, centroids + factors * (centers - centroids), centers)


@inline
def _should_flip(points: Array, metrics: Array, a: int, b: int, c: int, d: int) -> bool:
    """Whether the quadrilateral a b d c is convex, and d is in the circle through a, b and c.

    The circle is defined by the metric that is the sum of the four corners' metrics.
    """
    xx = xy = yy = 0.0
    for corner in (a, b, c, d):
        xx = xx + metrics[corner, 0]
        xy = xy + metrics[corner, 1]
        yy = yy + metrics[corner, 2]

    ax = points[a, 0]
    ay = points[a, 1]
    bx = points[b, 0] - ax
    by = points[b, 1] - ay
    cx = points[c, 0] - ax
    cy = points[c, 1] - ay
    dx = points[d, 0] - ax
    dy = points[d, 1] - ay

    # These are twice the areas of the two new triangles, and the terms of the in-circle test.
    abd = bx * dy - by * dx
    adc = dx * cy - dy * cx
    outer = (xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy) * (bx * cy - by * cx)
    inner = (xx * bx * bx + 2 * xy * bx * by + yy * by * by) * adc
    inner += (xx * cx * cx + 2 * xy * cx * cy + yy * cy * cy) * abd
    return abd > 0 and adc > 0 and outer < inner * (1 - 1e-9)


@inline
def _position(row: Array, value: int) -> int:
    """Where a value is in a row of three."""
    if row[0] == value:
        return 0
    return 1 if row[1] == value else 2


@kernel(float64[:, ::1], float64[:, ::1], int32[:, ::1], int32[:, ::1])
def _flip(points: Array, metrics: Array, triangles: Array, neighbours: Array) -> None:
    """Flip edges in place until the triangulation is Delaunay in the metric (Lawson's algorithm).

    The triangles are counter-clockwise. Neighbour i of a triangle lies opposite its corner i, and
    is -1 if there is none.
    """
    for _ in range(_MAX_ROUNDS):
        num_flips = 0
        for this in range(len(triangles)):
            for i in range(3):
                other = neighbours[this, i]
                if other < 0:
                    continue
                j = _position(neighbours[other], this)
                after_i = (i + 1) % 3
                before_i = (i + 2) % 3
                after_j = (j + 1) % 3
                before_j = (j + 2) % 3

                a = triangles[this, i]
                b = triangles[this, after_i]
                c = triangles[this, before_i]
                d = triangles[other, j]
                if not _should_flip(points, metrics, a, b, c, d):
                    continue

                # The triangles a b c and d c b become a b d and d c a, and trade a neighbour.
                beyond_ca = neighbours[this, after_i]
                beyond_bd = neighbours[other, after_j]
                triangles[this, before_i] = d
                triangles[other, before_j] = a
                neighbours[this, i] = beyond_bd
                neighbours[this, after_i] = other
                neighbours[other, j] = beyond_ca
                neighbours[other, after_j] = this
                if beyond_bd >= 0:
                    neighbours[beyond_bd, _position(neighbours[beyond_bd], other)] = this
                if beyond_ca >= 0:
                    neighbours[beyond_ca, _position(neighbours[beyond_ca], this)] = other
                num_flips += 1
        if num_flips == 0:
            return
