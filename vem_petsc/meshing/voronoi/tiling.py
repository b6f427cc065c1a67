"""Tile a shape with a given number of polygons that have no holes.

*Tiles* are shapely polygons, and neighbouring tiles have the same corners to the last bit. The
boundary may cut a Voronoi cell into parts or leave a hole in it, so tiles are also merged and
halved until their number is right.
"""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
import shapely

from vem_petsc.meshing.scaled_region import as_complex, as_points, shapes_of
from vem_petsc.meshing.voronoi.diagram import voronoi_diagram
from vem_petsc.meshing.voronoi.hole_cuts import paths_through_holes
from vem_petsc.utilities.arrays import Array, unique_rows

_ON_SIDE = 1e-14  # How far rounding may take a point of a side from that side.
_DIRECTIONS = 7  # The number of directions in which cuts through a tile are tried.

Measure = Callable[[Array], Array]
"""A function that gives the sizes of some tiles, such as their areas."""


def voronoi_tiles(shape: shapely.Polygon, sites: Array, metrics: Array | None = None) -> Array:
    """The connected parts, within the shape, of the sites' Voronoi cells.

    With `metrics` at the sites the cells may overlap. All tiles are then made anew, as the faces
    between the cells' edges.
    """
    if len(sites) == 1:
        return np.array([shape])
    cells, vertices = voronoi_diagram(sites, shape, metrics)
    tiles = shapes_of(cells)
    shapely.prepare(shape)
    if metrics is None:
        is_cut = ~shapely.contains_properly(shape, tiles)
    else:
        is_cut = np.ones(len(tiles), bool)

    sides = cells.sides(np.flatnonzero(is_cut))
    side_corners = np.stack([sides, cells.following[sides]], axis=1)
    one_per_edge, _ = unique_rows(np.sort(vertices[side_corners], axis=1))
    faces = faces_of(shape, shapely.linestrings(cells.corners[side_corners[one_per_edge]]))

    # The cells that are not cut have come out as a few large faces, which are dropped.
    _, nearest_sites = scipy.spatial.KDTree(sites).query(faces.inner_points)
    return np.concatenate([tiles[~is_cut], faces.tiles[is_cut[nearest_sites]]])


def with_count(
    tiles: Array, count: int, rng: np.random.Generator, measure: Measure = shapely.area
) -> Array:
    """Halve and merge tiles until there are `count` of them, all without holes.

    More tiles are left if any further merger would enclose a hole.
    """
    while True:
        with_holes = np.flatnonzero(shapely.get_num_interior_rings(tiles))
        if len(with_holes) == 0:
            break
        tiles = _halve(tiles, with_holes, rng)

    while len(tiles) < count:
        largest = np.argsort(-measure(tiles), kind="stable")[: count - len(tiles)]
        tiles = _halve(tiles, largest, rng)
    return _merge(tiles, count, measure=measure)


def cut_beyond_slit(tiles: Array, measure: Measure) -> Array:
    """Cut the tile that wraps round the tip of a slit, and merge others to keep the number.

    The slit comes from the right, and ends at the origin.
    """
    tip = shapely.Point(0, 0)
    at_tip = np.argmin(shapely.distance(tiles, tip))
    cut = shapely.linestrings([[[0, 0], [-2, 0.1]]])
    parts = faces_of(tiles[at_tip], cut).tiles
    return _merge(_replace(tiles, np.array([at_tip]), parts), len(tiles), tip, measure)


def threaded_tiles(shape: shapely.Polygon) -> Array:
    """Cut a shape with any holes into two tiles, or perhaps more if some holes touch each other."""
    return faces_of(shape, paths_through_holes(shape)).tiles


class _Faces(NamedTuple):
    """Tiles, and a point (tiles, 2) inside each."""

    tiles: Array
    inner_points: Array


def faces_of(shape: shapely.Polygon, lines: Array) -> _Faces:
    """The faces into which some lines cut a shape."""
    network = shapely.union(shape.boundary, shapely.multilinestrings(lines))
    faces = shapely.get_parts(shapely.polygonize([network]))
    inner_points = shapely.get_coordinates(shapely.point_on_surface(faces))
    is_inside = shapely.contains_xy(shape, *inner_points.T)
    return _Faces(faces[is_inside], inner_points[is_inside])


def _merge(
    tiles: Array,
    count: int,
    apart_at: shapely.Point | None = None,
    measure: Measure = shapely.area,
) -> Array:
    """Merge the smallest tile into the neighbour that suits it best, until `count` are left.

    No merger may enclose a hole, or join two tiles that meet at the point `apart_at`.
    """
    excess = len(tiles) - count
    if excess <= 0:
        return tiles
    tree = shapely.STRtree(tiles)
    tiles = tiles.copy()
    merged_into = np.arange(len(tiles))
    sizes = measure(tiles)
    queue = list(zip(sizes.tolist(), range(len(tiles)), strict=True))
    heapq.heapify(queue)

    while excess and queue:
        queued_size, small = heapq.heappop(queue)
        is_out_of_date = merged_into[small] != small or queued_size < sizes[small]
        if is_out_of_date:
            continue

        # The tree holds the original tiles, so follow each to the tile that now contains it.
        nearby = tree.query(tiles[small])
        while (merged_into[nearby] != nearby).any():
            nearby = merged_into[nearby]
        nearby = np.setdiff1d(nearby, small)

        merger = _best_merger(tiles[small], tiles[nearby], apart_at)
        if merger is None:
            continue
        best, union = merger
        partner = nearby[best]
        merged_into[small] = partner
        tiles[partner] = union
        sizes[partner] += sizes[small]
        heapq.heappush(queue, (sizes[partner], partner))
        excess -= 1
    return tiles[merged_into == np.arange(len(tiles))]


def _best_merger(
    tile: shapely.Polygon, others: Array, apart_at: shapely.Point | None
) -> tuple[int, shapely.Polygon] | None:
    """Which of the others a tile should merge with, and their union; or None if none will do.

    The best shares the longest border with the tile, relative to the width of their union.
    """
    unions = shapely.union(tile, others)
    is_allowed = shapely.get_type_id(unions) == shapely.GeometryType.POLYGON
    is_allowed &= shapely.get_num_interior_rings(unions) == 0
    if apart_at is not None and tile.intersects(apart_at):
        is_allowed &= shapely.disjoint(others, apart_at)
    allowed = np.flatnonzero(is_allowed)
    if len(allowed) == 0:
        return None

    doubled_borders = (
        tile.length + shapely.length(others[allowed]) - shapely.length(unions[allowed])
    )
    best = allowed[np.argmax(doubled_borders / np.sqrt(shapely.area(unions[allowed])))]
    return int(best), unions[best]


def _halve(tiles: Array, chosen: Array, rng: np.random.Generator) -> Array:
    """Replace each of the chosen tiles by its halves."""
    halves = np.concatenate([_halves(tile, rng) for tile in tiles[chosen]])
    return _replace(tiles, chosen, halves)


def _replace(tiles: Array, chosen: Array, parts: Array) -> Array:
    """Replace the chosen tiles by their parts, and give the neighbours the parts' new corners."""
    old_corners = as_complex(shapely.get_coordinates(tiles[chosen]))
    part_corners = as_complex(shapely.get_coordinates(parts))
    new_corners = shapely.points(as_points(np.setdiff1d(part_corners, old_corners)))

    tiles = np.concatenate([np.delete(tiles, chosen), parts])
    for corner, tile in shapely.STRtree(tiles).query(new_corners, "dwithin", _ON_SIDE).T:
        tiles[tile] = shapely.snap(tiles[tile], new_corners[corner], _ON_SIDE)
    return tiles


def _halves(tile: shapely.Polygon, rng: np.random.Generator) -> Array:
    """Cut a tile along a line through all its holes, in the best of a few directions."""
    # Without holes, the line passes through a point inside the tile.
    targets = shapely.polygons(shapely.get_rings(tile)[1:]) if tile.interiors else [tile]
    stops = as_complex(shapely.get_coordinates(shapely.point_on_surface(targets)))
    directions = np.exp(1j * np.pi * (rng.random() + np.arange(_DIRECTIONS)) / _DIRECTIONS)

    attempts = []
    for direction in directions:
        path = stops[np.argsort((stops / direction).real)]
        overshoot = tile.length * direction
        line = shapely.linestrings(
            as_points(np.r_[path[0] - overshoot, path, path[-1] + overshoot])
        )
        attempts.append(_merge(faces_of(tile, np.array([line])).tiles, 2))
    return max(attempts, key=_merit)


def _merit(parts: Array) -> tuple[int, float]:
    """Score a cut: first by whether it gives two parts, then by its worst part's area and shape."""
    areas = shapely.area(parts)
    roundness = areas / shapely.length(parts) ** 2
    return -abs(len(parts) - 2), (roundness * areas).min()
