"""Centroidal Voronoi meshes. Rank 0 makes them, so they are the same on any number of ranks."""

import dataclasses
import math

import numpy as np
import scipy.sparse
import scipy.spatial
import shapely
from scipy.sparse.csgraph import connected_components

from vem_petsc.arrays import Array, cross, offsets_of, ranges, unique_rows
from vem_petsc.element.interval import arc_bulges
from vem_petsc.element.polygons import Polygons
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh, build_mesh, metric_of
from vem_petsc.mesh.regions import Disk, checked_count
from vem_petsc.parallel.collective import on_root
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.surface.chart import Chart

_LLOYD_STEPS = 30
_OVER_RELAXATION = 1.7
_SHORT_EDGE = 0.1  # Of the root of a cell's area. Shorter edges are collapsed.
_MAX_ARC = math.radians(75)


def create_voronoi(
    comm: MPI.Comm,
    region: Disk,
    num_cells: int,
    *,
    chart: Chart | None = None,
    seed: int = 0,
    curved: bool = True,
) -> Mesh:
    """Mesh a region with centroidal Voronoi polygons.

    Args:
        comm: The communicator.
        region: The region of the chart plane.
        num_cells: How many cells to make.
        chart: Maps the region onto a surface.
        seed: Chooses the starting points.
        curved: If false, chords replace the arcs of the boundary.
    """
    cells = on_root(comm, lambda: voronoi_cells(region, num_cells, seed, curved), Cells.empty())
    return build_mesh(comm, [metric_of(chart)], cells)


@stage("Mesh")
def voronoi_cells(region: Disk, num_cells: int, seed: int, curved: bool = True) -> Cells:
    """The cells of `create_voronoi`, on one rank."""
    count = checked_count(num_cells, "the number of cells")
    outline = shapely.Point(0, 0).buffer(region.radius, quad_segs=8 + 2 * math.isqrt(count))
    shapely.prepare(outline)
    sites = _spread_points(outline, count, seed)
    for step in range(_LLOYD_STEPS, 0, -1):
        moves = _centroids(_clipped_diagram(sites, outline)) - sites
        farther = sites + (_OVER_RELAXATION if step > 2 else 1) * moves
        sites = np.where(shapely.contains_xy(outline, *farther.T)[:, None], farther, sites + moves)
    size = math.sqrt(outline.area / count)
    return _fit_circle(_join(_clipped_diagram(sites, outline), size), size, region.radius, curved)


def _spread_points(outline: shapely.Polygon, count: int, seed: int) -> Array:
    """Random points of even density, which Lloyd's method alone would take long to reach."""
    rng = np.random.default_rng(seed)
    low, high = np.reshape(outline.bounds, (2, 2))
    spacing = math.sqrt(outline.area / count)
    while True:
        axes = [
            np.arange(a - rng.random() * spacing, b, spacing)
            for a, b in zip(low, high, strict=True)
        ]
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        points += spacing * rng.random(points.shape)
        points = points[shapely.contains_xy(outline, *points.T)]
        if len(points) >= count:
            return points[np.sort(rng.permutation(len(points))[:count])]
        spacing *= 0.995


def _clipped_diagram(sites: Array, outline: shapely.Polygon) -> Polygons:
    """Each site's Voronoi cell within the outline."""
    low, high = np.reshape(outline.bounds, (2, 2))
    far = (low + high) / 2 + 2 * np.hypot(*(high - low)) * np.array(
        [[1, 0], [0, 1], [-1, 0], [0, -1]]
    )
    points = np.vstack([sites, far])
    triangles = scipy.spatial.Delaunay(points).simplices
    a = points[triangles[:, 0]]
    b, c = points[triangles[:, 1]] - a, points[triangles[:, 2]] - a
    turned = (b**2).sum(1)[:, None] * c - (c**2).sum(1)[:, None] * b
    centers = a + turned[:, ::-1] * [1, -1] / (2 * cross(b, c)[:, None])

    incident = np.flatnonzero(triangles.ravel() < len(sites))
    owners, corners = triangles.ravel()[incident], incident // 3
    rays = centers[corners] - sites[owners]
    corners = corners[np.argsort(8.0 * owners + np.arctan2(rays[:, 1], rays[:, 0]))]
    cells = Polygons.straight(offsets_of(np.bincount(owners)), centers[corners])

    is_outside = ~shapely.contains_xy(outline, *centers.T)
    is_cut = np.bincount(cells.owners, is_outside[corners]) > 0
    cut = cells.take(np.flatnonzero(is_cut))
    shapes = shapely.polygons(shapely.linearrings(cut.corners, indices=cut.owners))
    rings = shapely.get_exterior_ring(
        shapely.orient_polygons(shapely.intersection(shapes, outline))
    )
    sizes = shapely.get_num_coordinates(rings)
    closed = shapely.get_coordinates(rings)
    clipped = Polygons.straight(offsets_of(sizes - 1), np.delete(closed, np.cumsum(sizes) - 1, 0))
    rows = np.where(is_cut, len(cells) + np.cumsum(is_cut) - 1, np.arange(len(cells)))
    return Polygons.concatenate([cells, clipped]).take(rows)


def _centroids(polygons: Polygons) -> Array:
    start = polygons.centered().corners
    end = start[polygons.following]
    areas, firsts = cross(start, end)[:, None], polygons.offsets[:-1]
    moments = np.add.reduceat(areas * (start + end), firsts)
    return polygons.origins + moments / (3 * np.add.reduceat(areas, firsts))


def _clusters(count: int, pairs: Array) -> Array:
    graph = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _keep(cells: Cells, is_kept: Array) -> Cells:
    old = cells.polygons
    offsets = offsets_of(np.bincount(old.owners[is_kept], minlength=len(old)))
    return Cells.plain(Polygons.straight(offsets, old.corners[is_kept]), cells.vertices[is_kept])


def _join(polygons: Polygons, size: float) -> Cells:
    """Give corners at one place one vertex."""
    tree = scipy.spatial.KDTree(polygons.corners)
    vertices = _clusters(tree.n, tree.query_pairs(1e-8 * size, output_type="ndarray"))
    return _keep(Cells.plain(polygons, vertices), vertices != vertices[polygons.following])


def boundary_sides(cells: Cells) -> Array:
    """Whether each side of a whole mesh has no neighbour."""
    edges = unique_rows(cells.edge_keys())[1]
    return np.bincount(edges)[edges] == 1


def _fit_circle(cells: Cells, size: float, radius: float, curved: bool) -> Cells:
    """Replace the outline's many sides by arcs, and collapse short edges."""
    is_needed = np.bincount(cells.vertices)[cells.vertices] > 1
    is_needed[0] |= len(cells) == 1
    on_rim = np.bincount(cells.vertices, boundary_sides(cells)) > 0
    is_arc = boundary_sides(cells)[is_needed]
    cells = _keep(cells, is_needed)

    old, ends = cells.polygons, cells.vertices[cells.polygons.following]
    is_short = np.hypot(*(old.corners[old.following] - old.corners).T) < _SHORT_EDGE * size
    pairs = np.stack([cells.vertices, ends], axis=1)[is_short]
    vertices = _clusters(len(on_rim), pairs)[cells.vertices]
    points = np.zeros(len(on_rim), complex)
    np.add.at(points, vertices, old.corners @ [1, 1j] / np.bincount(vertices)[vertices])
    rim = vertices[on_rim[cells.vertices]]
    points[rim] *= radius / np.abs(points[rim])
    is_kept = (vertices != vertices[old.following]) | (len(cells) == 1)
    cells = _keep(dataclasses.replace(cells, vertices=vertices), is_kept)

    z, is_arc = points[cells.vertices], is_arc[is_kept]
    backwards = (np.angle(z) - np.angle(z[cells.polygons.following])) % (2 * np.pi)
    angles = np.where(is_arc, 2 * np.pi - backwards, 0)
    pieces = np.maximum(np.ceil(angles / _MAX_ARC).astype(np.int64), 1)
    steps = ranges(np.zeros_like(pieces), pieces)
    z = np.repeat(z, pieces) * np.exp(1j * steps * np.repeat(angles / pieces, pieces))
    vertices = np.where(
        steps > 0, len(points) + np.arange(len(z)), np.repeat(cells.vertices, pieces)
    )
    offsets = offsets_of(pieces)[cells.polygons.offsets]
    polygons = Polygons.straight(offsets, np.stack([z.real, z.imag], axis=1))
    arcs = np.flatnonzero(np.repeat(is_arc, pieces) & curved)
    bulges = arc_bulges(polygons.corners[arcs], polygons.corners[polygons.following[arcs]])
    return Cells.plain(polygons.bend(arcs, bulges), unique_rows(vertices[:, None])[1])
