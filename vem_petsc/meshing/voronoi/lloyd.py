"""Lloyd's algorithm, which moves each site again and again to the centroid of its Voronoi cell.

A site's *clearance* is a lower bound on its distance from the boundary. It spares most sites every
test against the shape.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy
import shapely

from vem_petsc.meshing.scaled_region import as_points
from vem_petsc.meshing.voronoi.centroids import centroid_moves, walls_of
from vem_petsc.meshing.voronoi.sizing import Samples, Sizing
from vem_petsc.utilities.arrays import Array

_STEPS = 30
_STEPS_WITH_LINES = 10  # These steps are slower, and start from sites that are already even.
_OVER_RELAXATION = 1.7
_NEIGHBOURS = 14  # Only so many of the nearest sites are taken to bound a site's cell.
# The steps at which neighbours are found anew. They thin out, since the sites move ever less.
_SEARCH_STEPS = {0, 1, 3, 6, 10, 15, 22}
_DETAIL = 0.01  # Detail of the boundary below this fraction of a cell hardly moves a centroid.
_GAP = 0.01  # The half width of the gap that stands for a line, as a fraction of that detail.
# The weight of the chart coordinates in the search for neighbours, as a fraction of the least
# factor by which the chart typically stretches a length.
_CHART_WEIGHT = 0.5
_TRUST = 0.05  # Along a move, the surface may depart from its tangent by this fraction of the move.


def centroidal_sites(
    shape: shapely.Polygon,
    sites: Array,
    sizing: Sizing | None,
    advance: Callable[[float], object],
    lines: Array | None = None,
) -> Array:
    """Move sites (n, 2) by Lloyd's algorithm. `advance` is told each fraction of the work done.

    The segments `lines` bound the cells as the shape's boundary does.
    """
    count = len(sites)
    if count == 1:
        advance(1.0)
        return sites
    samples = None if sizing is None else sizing(sites)
    cell_width = math.sqrt(shape.area / count)
    rough_shape = _simplified(shape, lines, cell_width, samples)
    walls = walls_of(rough_shape)

    spacing = max(cell_width, shape.length / (8 * count))
    boundary_points = shapely.get_coordinates(shapely.segmentize(rough_shape, spacing))
    boundary_tree = scipy.spatial.KDTree(boundary_points)
    diameter = math.dist(shape.bounds[:2], shape.bounds[2:])

    num_steps = _STEPS if lines is None else _STEPS_WITH_LINES
    for step in range(num_steps):
        if step in _SEARCH_STEPS:
            neighbours, reaches = _nearest_sites(sites, samples)
            if count <= _NEIGHBOURS:
                reaches = np.full(count, diameter)
            distances, _ = boundary_tree.query(sites, distance_upper_bound=4 * spacing)
            clearances = np.minimum(distances, 4 * spacing) - spacing / 2

        moves = centroid_moves(sites, neighbours, samples, reaches, clearances, rough_shape, walls)
        if step < num_steps - 2:
            moves *= _OVER_RELAXATION
        lengths = np.hypot(*moves.T)
        _keep_inside(rough_shape, sites, moves, at_risk=np.flatnonzero(lengths >= clearances))
        if sizing is not None and samples is not None:
            moves, samples = _trusted_moves(sites, moves, samples, sizing, rough_shape)

        sites = sites + moves
        clearances = clearances - lengths
        advance(1 / num_steps)
    return sites


def _simplified(
    shape: shapely.Polygon, lines: Array | None, cell_width: float, samples: Samples | None
) -> shapely.Polygon:
    """Drop detail far smaller than both the cells and the shape's width, to speed up queries.

    The lines are cut out of the shape as narrow gaps.
    """
    finest = cell_width
    if samples is not None:
        finest *= math.sqrt(samples.densities.min() / samples.densities.max())
    shape_width = 4 * shape.area / shape.length
    detail = _DETAIL * min(finest, shape_width)
    simplified = shapely.simplify(shape, detail)
    if lines is not None:
        chains = shapely.get_parts(shapely.line_merge(shapely.multilinestrings(as_points(lines))))
        gaps = shapely.buffer(shapely.simplify(chains, detail), _GAP * detail, quad_segs=1)
        simplified = simplified.difference(shapely.union_all(gaps))
    shapely.prepare(simplified)
    return simplified


def _nearest_sites(sites: Array, samples: Samples | None) -> tuple[Array, Array]:
    """The nearest other sites (sites, n) to each site, and the chart distance to the farthest."""
    places = sites
    if samples is not None:
        # Distances are taken in space. The chart coordinates are added, to keep apart the sites
        # that are close only across a seam or a fold.
        area_elements = samples.densities * samples.widths**2
        least_stretches = area_elements / np.linalg.norm(samples.jacobians, axis=(1, 2))
        places = np.hstack([samples.positions, _CHART_WEIGHT * np.median(least_stretches) * sites])

    orders = range(2, min(len(sites), _NEIGHBOURS + 1) + 1)  # The very nearest is the site itself.
    distances, neighbours = scipy.spatial.KDTree(places).query(places, orders)
    if samples is not None:
        distances = np.linalg.norm(sites[neighbours] - sites[:, None], axis=2)
    return neighbours, distances.max(axis=1)


def _keep_inside(shape: shapely.Polygon, sites: Array, moves: Array, at_risk: Array) -> None:
    """Shorten in place the moves that take sites `at_risk` out of a shape, to zero if need be."""
    for factor in (1 / _OVER_RELAXATION, 0.5, 0):
        if len(at_risk) == 0:
            return
        is_inside = shapely.contains_xy(shape, *(sites[at_risk] + moves[at_risk]).T)
        at_risk = at_risk[~is_inside]
        moves[at_risk] *= factor


def _trusted_moves(
    sites: Array, moves: Array, before: Samples, sizing: Sizing, shape: shapely.Polygon
) -> tuple[Array, Samples]:
    """Shorten each move until the surface stays near its tangent, so no site slides off a peak.

    Returns:
        The new moves, and the surface at their ends.
    """
    tangents = np.einsum("nia,na->ni", before.jacobians, moves)
    after = sizing(sites + moves)
    deviations = np.linalg.norm(after.positions - before.positions - tangents, axis=1)
    factors = _TRUST * np.linalg.norm(tangents, axis=1) / np.maximum(deviations, 1e-300)
    if (factors >= 1).all():
        return moves, after

    moves = moves * np.minimum(factors, 1)[:, None]
    moves[~shapely.contains_xy(shape, *(sites + moves).T)] = 0
    return moves, sizing(sites + moves)
