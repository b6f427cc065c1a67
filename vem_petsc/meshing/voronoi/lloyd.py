"""Spread sites over a shape or a surface, each at the centroid of its Voronoi cell."""

import math
from collections.abc import Callable

import numpy as np
import scipy.spatial
import shapely

from vem_petsc.meshing.voronoi.centroids import centroid_moves, walls_of
from vem_petsc.meshing.voronoi.sizing import Samples, Sizing
from vem_petsc.utilities.arrays import Array

_STEPS = 30
_OVER_RELAXATION = 1.7
_NEIGHBOURS = 14  # The nearest sites, among which are those that bound a site's cell.
# The steps at which neighbours are searched anew. Sites move ever less, so ever fewer are needed.
_SEARCH_STEPS = {0, 1, 3, 6, 10, 15, 22}
_DETAIL = 0.01  # Detail of the boundary below this fraction of a cell hardly moves a centroid.
# In finding neighbours, a step in the chart weighs this fraction of its least length in space.
_CHART_SHARE = 0.5
_TRUST = 0.05  # The surface may leave a move's tangent by this fraction of the move's length.


def centroidal_sites(
    shape: shapely.Polygon,
    sites: Array,
    sizing: Sizing | None,
    tick: Callable[[float], object],
) -> Array:
    """Move sites (n, 2) by Lloyd's method. Calls `tick` with each share of the work done."""
    count = len(sites)
    if count == 1:
        tick(1.0)
        return sites
    size = finest = math.sqrt(shape.area / count)
    if samples := sizing(sites) if sizing else None:
        finest *= math.sqrt(samples.densities.min() / samples.densities.max())
    rough = shapely.simplify(shape, _DETAIL * min(finest, 4 * shape.area / shape.length))
    shapely.prepare(rough)
    walls = walls_of(rough)
    spacing = max(size, shape.length / (8 * count))
    shore = scipy.spatial.KDTree(shapely.get_coordinates(shapely.segmentize(rough, spacing)))
    diameter = math.dist(shape.bounds[:2], shape.bounds[2:])

    for step in range(_STEPS):
        if step in _SEARCH_STEPS:
            neighbours, reaches = _nearest(sites, samples)
            reaches = reaches if count > _NEIGHBOURS else np.full(count, diameter)
            near = shore.query(sites, distance_upper_bound=4 * spacing)[0]
            clearances = np.minimum(near, 4 * spacing) - spacing / 2
        moves = centroid_moves(sites, neighbours, samples, reaches, clearances, rough, walls)
        moves *= _OVER_RELAXATION if step < _STEPS - 2 else 1
        lengths = np.hypot(*moves.T)
        at_risk = np.flatnonzero(lengths >= clearances)
        for factor in (1 / _OVER_RELAXATION, 0.5, 0):
            if len(at_risk):
                at_risk = at_risk[~shapely.contains_xy(rough, *(sites + moves)[at_risk].T)]
                moves[at_risk] *= factor
        if sizing and samples:
            moves, samples = _trusted(sites, moves, samples, sizing, rough)
        sites = sites + moves
        clearances = clearances - lengths
        tick(1 / _STEPS)
    return sites


def _nearest(sites: Array, samples: Samples | None) -> tuple[Array, Array]:
    """The nearest others (sites, n) to each site, and how far in the chart the farthest is."""
    places = sites
    if samples is not None:
        # The chart's own distance keeps sites apart that are close only across a seam or a fold.
        areas = samples.densities * samples.widths**2
        least = areas / np.linalg.norm(samples.jacobians, axis=(1, 2))
        places = np.hstack([samples.positions, _CHART_SHARE * np.median(least) * sites])
    ranks = range(2, min(len(sites), _NEIGHBOURS + 1) + 1)
    distances, neighbours = scipy.spatial.KDTree(places).query(places, ranks)
    if samples is not None:
        distances = np.linalg.norm(sites[neighbours] - sites[:, None], axis=2)
    return neighbours, distances.max(axis=1)


def _trusted(
    sites: Array, moves: Array, before: Samples, sizing: Sizing, shape: shapely.Polygon
) -> tuple[Array, Samples]:
    """Moves so short that the surface keeps near their tangents, and the surface at their ends.

    Longer ones would slide off every peak.
    """
    steps = np.einsum("nia,na->ni", before.jacobians, moves)
    after = sizing(sites + moves)
    bends = np.linalg.norm(after.positions - before.positions - steps, axis=1)
    shares = _TRUST * np.linalg.norm(steps, axis=1) / np.maximum(bends, 1e-300)
    if (shares >= 1).all():
        return moves, after
    moves = moves * np.minimum(shares, 1)[:, None]
    moves[~shapely.contains_xy(shape, *(sites + moves).T)] = 0
    return moves, sizing(sites + moves)
