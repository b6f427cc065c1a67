"""The Voronoi diagram of some sites, in the chart's own distance or in a metric that varies.

It is the dual of a triangulation. For a metric, the edges of Delaunay's are flipped until each pair
of triangles is Delaunay's in its own mean metric, and the vertices are circumcentres likewise.
"""

import math

import numpy as np
import scipy.spatial
import shapely
from numba import float64, int32

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.meshing.outline import as_complex, as_points
from vem_petsc.utilities.arrays import Array, cross, offsets_of

_OVERHANG = 0.6  # How far from the middle a centre may be, in heights of its triangle.
_MAX_ROUNDS = 100  # Where the metric varies fast, some edges may flip back and forth.


def voronoi_diagram(
    sites: Array, shape: shapely.Polygon, shapes: Array | None = None
) -> tuple[Polygons, Array]:
    """The Voronoi cells, closed far outside the shape, and the vertex at each corner.

    With the `shapes` of a metric at the sites, cells may overlap where that varies fast.
    """
    low, high = np.reshape(shape.bounds, (2, 2))
    reach = 2 * math.dist(low, high) * (1 if shapes is None else shapes[:, ::2].sum(axis=1).max())
    points = np.vstack([sites, (low + high) / 2 + reach * as_points(1j ** np.arange(0.3, 4))])
    delaunay = scipy.spatial.Delaunay(points - (low + high) / 2)
    triangles = delaunay.simplices
    if shapes is not None:
        shapes = np.vstack([shapes, np.zeros((4, 3))])
        _flip(points, shapes, triangles, delaunay.neighbors)
    # The centre is measured from a site, never from a far point, to keep its digits.
    triangles = np.sort(triangles, axis=1)
    centers = _circumcenters(points[triangles], None if shapes is None else shapes[triangles])

    if shapes is not None:
        centers = _drawn_in(centers, points[triangles], shapes[triangles].max(axis=1), shape)

    incident = np.flatnonzero(triangles.ravel() < len(sites))
    owners = triangles.ravel()[incident]
    vertices = incident // 3
    middles = points[triangles].mean(axis=1)
    vertices = vertices[
        np.lexsort([np.angle(as_complex(middles[vertices] - sites[owners])), owners])
    ]
    return Polygons.straight(offsets_of(np.bincount(owners)), centers[vertices]), vertices


def _circumcenters(corners: Array, shapes: Array | None) -> Array:
    """The circumcentres of triangles (n, 3, 2).

    With `shapes`, each is taken in a mean of its corners' metrics, in which those at the ends of a
    short edge count most.
    """
    a = corners[:, 0]
    b = corners[:, 1] - corners[:, 0]
    c = corners[:, 2] - corners[:, 0]
    normals = [b, c]
    if shapes is not None:
        chords = np.roll(corners, 1, axis=1) - corners
        pairs = np.roll(shapes, 1, axis=1) + shapes
        pairs[~pairs.any(axis=2)] = 1e-9, 0, 1e-9  # Two far points have no metric.
        squares = (pairs * chords[..., [0, 0, 1]] * chords[..., [0, 1, 1]]) @ [1, 2, 1]
        weights = pairs[..., ::2].sum(axis=2) / squares
        metric = (pairs * (weights / weights.sum(axis=1, keepdims=True))[..., None]).sum(axis=1)
        normals = [metric[:, :2] * each[:, :1] + metric[:, 1:] * each[:, 1:] for each in normals]
    bb = (b * normals[0]).sum(1)[:, None]
    cc = (c * normals[1]).sum(1)[:, None]
    turned = bb * normals[1] - cc * normals[0]
    return a + turned[:, ::-1] * [1, -1] / (2 * cross(*normals)[:, None])


def _drawn_in(centers: Array, corners: Array, shapes: Array, shape: shapely.Polygon) -> Array:
    """Keep each centre near its triangle, unless that is at the boundary and it has to lie beyond.

    A triangle that no flip could mend may be flat, and its centre far away among other cells.
    """
    middles = corners.mean(axis=1)
    sides = np.roll(corners, -1, axis=1) - corners
    depths = cross(sides, (middles - centers)[:, None]) / cross(sides[:, :1], sides[:, 1:2])
    shares = 1 / np.maximum(depths.max(axis=1) / _OVERHANG, 1)
    rows = np.flatnonzero(shares < 1)
    reaches = np.linalg.norm(sides[rows], axis=2).min(axis=1) * shapes[rows, ::2].sum(axis=1)
    ways = shapely.linestrings(np.stack([middles[rows], centers[rows]], axis=1))
    is_free = shapely.dwithin(shape.boundary, shapely.points(middles[rows]), reaches)
    is_free = ~shapely.contains_xy(shape, *middles[rows].T) | (
        is_free & ~shapely.contains(shape, ways)
    )
    shares[rows[is_free]] = 1
    return np.where(shares[:, None] < 1, middles + shares[:, None] * (centers - middles), centers)


@inline
def _should_flip(points: Array, shapes: Array, a: int, b: int, c: int, d: int) -> bool:
    """Whether d is in the circle through a, b and c, and the quadrilateral a b d c is convex."""
    xx = xy = yy = 0.0
    for corner in (a, b, c, d):
        xx = xx + shapes[corner, 0]
        xy = xy + shapes[corner, 1]
        yy = yy + shapes[corner, 2]
    x = points[a, 0]
    y = points[a, 1]
    bx = points[b, 0] - x
    by = points[b, 1] - y
    cx = points[c, 0] - x
    cy = points[c, 1] - y
    dx = points[d, 0] - x
    dy = points[d, 1] - y
    first = bx * dy - by * dx
    second = dx * cy - dy * cx
    outer = (xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy) * (bx * cy - by * cx)
    inner = (xx * bx * bx + 2 * xy * bx * by + yy * by * by) * second
    inner += (xx * cx * cx + 2 * xy * cx * cy + yy * cy * cy) * first
    return first > 0 and second > 0 and outer < inner * (1 - 1e-9)


@inline
def _position(row: Array, value: int) -> int:
    return 0 if row[0] == value else 1 if row[1] == value else 2


@kernel(float64[:, ::1], float64[:, ::1], int32[:, ::1], int32[:, ::1])
def _flip(points: Array, shapes: Array, triangles: Array, neighbours: Array) -> None:
    """Flip edges in place until the triangulation is Delaunay's in the metric.

    The triangles are counter-clockwise, and each neighbour lies opposite its corner.
    """
    for _ in range(_MAX_ROUNDS):
        flips = 0
        for t in range(len(triangles)):
            for i in range(3):
                u = neighbours[t, i]
                after = (i + 1) % 3
                before = (i + 2) % 3
                if u < 0:
                    continue
                j = _position(neighbours[u], t)
                a = triangles[t, i]
                b = triangles[t, after]
                c = triangles[t, before]
                if not _should_flip(points, shapes, a, b, c, triangles[u, j]):
                    continue
                # The triangles a b c and d c b become a b d and d c a, and trade a neighbour.
                beyond_ca = neighbours[t, after]
                beyond_bd = neighbours[u, (j + 1) % 3]
                triangles[t, before] = triangles[u, j]
                triangles[u, (j + 2) % 3] = a
                neighbours[t, i] = beyond_bd
                neighbours[t, after] = u
                neighbours[u, j] = beyond_ca
                neighbours[u, (j + 1) % 3] = t
                if beyond_bd >= 0:
                    neighbours[beyond_bd, _position(neighbours[beyond_bd], u)] = t
                if beyond_ca >= 0:
                    neighbours[beyond_ca, _position(neighbours[beyond_ca], t)] = u
                flips += 1
        if not flips:
            return
