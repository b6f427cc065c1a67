"""Tile a shape with a given number of polygons that have no holes.

Tiles are shapely polygons, and neighbours have the same corners to the last bit. The boundary
may cut a Voronoi cell in parts or leave a hole in it, so tiles are also merged and halved.
"""

import heapq
from collections.abc import Callable

import numpy as np
import scipy.spatial
import shapely

from vem_petsc.meshing.outline import as_complex, as_points, shapes_of
from vem_petsc.meshing.voronoi.diagram import voronoi_diagram
from vem_petsc.meshing.voronoi.hole_cuts import paths_through_holes
from vem_petsc.utilities.arrays import Array, unique_rows

_ON_SIDE = 1e-14  # How far rounding may take a point of a side from that side.
_DIRECTIONS = 7

_Measure = Callable[[Array], Array]  # Gives the sizes of some tiles.


def voronoi_tiles(shape: shapely.Polygon, sites: Array, shapes: Array | None = None) -> Array:
    """The connected parts, within the shape, of the sites' Voronoi cells.

    With the `shapes` of a metric at the sites, all cells are found anew between their edges, so
    that they cannot overlap.
    """
    if len(sites) == 1:
        return np.array([shape])
    cells, vertices = voronoi_diagram(sites, shape, shapes)
    tiles = shapes_of(cells)
    shapely.prepare(shape)
    is_cut = (
        ~shapely.contains_properly(shape, tiles) if shapes is None else np.ones(len(tiles), bool)
    )

    sides = cells.sides(np.flatnonzero(is_cut))
    ends = np.stack([sides, cells.following[sides]], axis=1)
    edges = ends[unique_rows(np.sort(vertices[ends], axis=1))[0]]
    faces, inner = _faces(shape, shapely.linestrings(cells.corners[edges]))
    # The cells that the boundary does not touch came out as a few large faces.
    is_part = is_cut[scipy.spatial.KDTree(sites).query(inner)[1]]
    return np.concatenate([tiles[~is_cut], faces[is_part]])


def with_count(
    tiles: Array, count: int, rng: np.random.Generator, measure: _Measure = shapely.area
) -> Array:
    """`count` tiles without holes; or more, if any further merger would enclose a hole."""
    while len(holed := np.flatnonzero(shapely.get_num_interior_rings(tiles))):
        tiles = _halve(tiles, holed, rng)
    while len(tiles) < count:
        tiles = _halve(tiles, np.argsort(-measure(tiles), kind="stable")[: count - len(tiles)], rng)
    return _merge(tiles, count, measure=measure)


def cut_beyond_slit(tiles: Array, measure: _Measure) -> Array:
    """As many tiles, none of which wraps round the origin, where a slit from the right ends."""
    tip = shapely.Point(0, 0)
    around = np.argmin(shapely.distance(tiles, tip), keepdims=True)
    parts = _faces(tiles[around[0]], shapely.linestrings([[[0, 0], [-2, 0.1]]]))[0]
    return _merge(_replace(tiles, around, parts), len(tiles), tip, measure)


def threaded_tiles(shape: shapely.Polygon) -> Array:
    """Two tiles of a shape with holes, however they lie; maybe more if some touch each other."""
    return _faces(shape, paths_through_holes(shape))[0]


def _faces(shape: shapely.Polygon, lines: Array) -> tuple[Array, Array]:
    """The faces into which lines cut a shape, and a point (faces, 2) inside each."""
    network = shapely.union(shape.boundary, shapely.multilinestrings(lines))
    faces = shapely.get_parts(shapely.polygonize([network]))
    inner = shapely.get_coordinates(shapely.point_on_surface(faces))
    is_inside = shapely.contains_xy(shape, *inner.T)
    return faces[is_inside], inner[is_inside]


def _roundness(tiles: Array) -> Array:
    return shapely.area(tiles) / shapely.length(tiles) ** 2


def _merge(
    tiles: Array,
    count: int,
    apart_at: shapely.Point | None = None,
    measure: _Measure = shapely.area,
) -> Array:
    """Join the smallest tile to the neighbour that suits it best, until `count` are left.

    Tiles that meet at the point `apart_at` are not joined.
    """
    excess = len(tiles) - count
    if excess <= 0:
        return tiles
    tree, tiles, heirs = shapely.STRtree(tiles), tiles.copy(), np.arange(len(tiles))
    sizes = measure(tiles)
    queue = list(zip(sizes.tolist(), range(len(tiles)), strict=True))
    heapq.heapify(queue)
    while excess and queue:
        area, small = heapq.heappop(queue)
        if heirs[small] != small or area < sizes[small]:
            continue
        others = tree.query(tiles[small])
        while (heirs[others] != others).any():
            others = heirs[others]
        others = np.setdiff1d(others, small)
        unions = shapely.union(tiles[small], tiles[others])
        is_simple = shapely.get_type_id(unions) == shapely.GeometryType.POLYGON
        is_simple &= shapely.get_num_interior_rings(unions) == 0
        if apart_at is not None and tiles[small].intersects(apart_at):
            is_simple &= shapely.disjoint(tiles[others], apart_at)
        if is_simple.any():
            others = others[is_simple]
            unions = unions[is_simple]
            shared = tiles[small].length + shapely.length(tiles[others]) - shapely.length(unions)
            best = np.argmax(shared / np.sqrt(shapely.area(unions)))
            heirs[small] = others[best]
            tiles[others[best]] = unions[best]
            sizes[others[best]] += sizes[small]
            heapq.heappush(queue, (sizes[others[best]], others[best]))
            excess -= 1
    return tiles[heirs == np.arange(len(tiles))]


def _halve(tiles: Array, chosen: Array, rng: np.random.Generator) -> Array:
    return _replace(tiles, chosen, np.concatenate([_halves(tile, rng) for tile in tiles[chosen]]))


def _replace(tiles: Array, chosen: Array, halves: Array) -> Array:
    """Put halves in place of the chosen tiles, and give the neighbours the new corners."""
    old, new = (as_complex(shapely.get_coordinates(each)) for each in (tiles[chosen], halves))
    added = shapely.points(as_points(np.setdiff1d(new, old)))
    tiles = np.concatenate([np.delete(tiles, chosen), halves])
    for point, tile in shapely.STRtree(tiles).query(added, "dwithin", _ON_SIDE).T:
        tiles[tile] = shapely.snap(tiles[tile], added[point], _ON_SIDE)
    return tiles


def _halves(tile: shapely.Polygon, rng: np.random.Generator) -> Array:
    """Cut a tile along a line through all its holes, in the best of a few directions."""
    targets = shapely.polygons(shapely.get_rings(tile)[1:]) if tile.interiors else [tile]
    stops = as_complex(shapely.get_coordinates(shapely.point_on_surface(targets)))
    attempts = []
    for direction in np.exp(1j * np.pi * (rng.random() + np.arange(_DIRECTIONS)) / _DIRECTIONS):
        path = stops[np.argsort((stops / direction).real)]
        reach = tile.length * direction
        line = shapely.linestrings(as_points(np.r_[path[0] - reach, path, path[-1] + reach]))
        attempts.append(_merge(_faces(tile, np.array([line]))[0], 2))
    return max(attempts, key=lambda p: (-abs(len(p) - 2), (_roundness(p) * shapely.area(p)).min()))
