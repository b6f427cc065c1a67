"""Merge the fragments that lines cut off Voronoi cells into their neighbours, many at a time."""

import numpy as np
import shapely

from vem_petsc.meshing.lines.segments import ON_SEGMENT, lie_on, sides_of
from vem_petsc.meshing.scaled_region import polygons_of
from vem_petsc.meshing.voronoi.tiling import Measure
from vem_petsc.utilities.arrays import Array, unique_rows

_FRAGMENT = 0.45  # A tile is a fragment if it has less than this fraction of a cell's mass.

# The tiles in a narrow gap between two lines must not grow into one long cell. So the perimeter of
# a union must be below one of these multiples.
_OF_CELL_WIDTH = 5.0
_OF_FIRST_PERIMETER = 1.4  # That of the longest of its original tiles.
_OF_LAST_PERIMETER = 1.03  # That of the longer of the two tiles that form it.


def without_fragments(tiles: Array, barriers: Array, count: int, measure: Measure) -> Array:
    """Merge tiles much smaller than one of `count` cells, but never across `barriers`.

    Each round merges pairs that have no tile in common, and prefers the smallest fragments.
    """
    tiles = tiles.copy()
    masses = measure(tiles)
    cell_mass = masses.sum() / count
    widths = np.sqrt(cell_mass * shapely.area(tiles) / masses)
    limits = np.maximum(_OF_CELL_WIDTH * widths, _OF_FIRST_PERIMETER * shapely.length(tiles))
    neighbours, is_barred = _neighbours(tiles, barriers)
    is_kept = np.ones(len(tiles), bool)

    while True:
        is_fragment = masses[neighbours[:, 0]] < _FRAGMENT * cell_mass
        neighbours = neighbours[is_fragment]
        is_barred = is_barred[is_fragment]
        firsts, numbers = unique_rows(neighbours)
        pairs = neighbours[firsts[np.bincount(numbers, is_barred, len(firsts)) == 0]]
        pairs, unions = _best_mergers(tiles, pairs[pairs[:, 0] != pairs[:, 1]], limits)
        if len(pairs) == 0:
            return tiles[is_kept]

        priorities = np.argsort(np.argsort(masses[pairs[:, 0]], kind="stable"))
        first_claims = np.full(len(tiles), len(pairs))
        np.minimum.at(first_claims, pairs, priorities[:, None])
        is_chosen = first_claims[pairs].min(axis=1) == priorities
        fragments, partners = pairs[is_chosen].T

        tiles[partners] = unions[is_chosen]
        masses[partners] += masses[fragments]
        limits[partners] = limits[pairs[is_chosen]].max(axis=1)
        is_kept[fragments] = False
        merged_into = np.arange(len(tiles))
        merged_into[fragments] = partners
        neighbours = merged_into[neighbours]


def _neighbours(tiles: Array, barriers: Array) -> tuple[Array, Array]:
    """The two tiles (n, 2) at each inner edge, in both orders, and whether it is on a barrier."""
    polygons = polygons_of(shapely.get_exterior_ring(tiles))
    sides = np.sort(sides_of(polygons), axis=1)
    order = np.lexsort(sides.T)
    repeats = np.flatnonzero((sides[order[1:]] == sides[order[:-1]]).all(axis=1))
    pairs = polygons.owners[order[repeats[:, None] + np.arange(2)]]
    is_barred = lie_on(sides[order[repeats]], barriers, ON_SEGMENT)
    return np.r_[pairs, pairs[:, ::-1]], np.tile(is_barred, 2)


def _best_mergers(tiles: Array, pairs: Array, limits: Array) -> tuple[Array, Array]:
    """Among pairs (fragment, neighbour), the best that each fragment may form, and their unions.

    The best shares the longest border with the fragment, relative to the width of their union.
    """
    parts = tiles[pairs]
    unions = shapely.union(*parts.T)
    is_allowed = shapely.get_type_id(unions) == shapely.GeometryType.POLYGON
    is_allowed &= shapely.get_num_interior_rings(unions) == 0
    limits = np.maximum(limits[pairs], _OF_LAST_PERIMETER * shapely.length(parts))
    is_allowed &= shapely.length(unions) <= limits.max(axis=1)

    doubled_borders = shapely.length(parts).sum(axis=1) - shapely.length(unions)
    order = np.argsort(-doubled_borders / np.sqrt(shapely.area(unions)), kind="stable")
    order = order[is_allowed[order]]
    best = order[np.unique(pairs[order, 0], return_index=True)[1]]
    return pairs[best], unions[best]
