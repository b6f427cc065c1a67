"""A cut through all the holes of a shape, for shapes in which straight cuts fail."""

import numpy as np
import scipy.sparse
import shapely
from scipy.sparse.csgraph import dijkstra

from vem_petsc.meshing.outline import as_complex, as_points
from vem_petsc.utilities.arrays import Array

_ON_RING = 1e-14
_CUT_WIDTH = 1e-2  # As a fraction of the distance from a cut to the nearest corner.


def paths_through_holes(shape: shapely.Polygon) -> Array:
    """Lines that lead from the outer ring to each hole in turn and back, and never meet.

    Each line but the last joins two separate parts of the boundary, so what remains is still
    connected and the next line exists. The last one leaves two polygons without holes.
    """
    rings = shapely.get_rings(shape)
    tree = shapely.STRtree(rings)
    is_open = np.arange(len(rings)) > 0
    ring = 0
    paths = []
    for _ in rings:
        middles, graph = _crossings(shape)
        nodes, touched = tree.query(shapely.points(middles), "dwithin", _ON_RING)
        is_open[0] = not is_open.any()
        starts = nodes[touched == ring]
        goals = np.flatnonzero(is_open[touched])
        lengths, before, _ = dijkstra(graph, False, starts, True, min_only=True)
        if not np.isfinite(lengths[nodes[goals]]).any():  # Rings that touch can bar the way.
            break
        goal = goals[np.argmin(lengths[nodes[goals]])]
        ring = touched[goal]
        route = [nodes[goal]]
        is_open[ring] = False
        while before[route[-1]] >= 0:
            route.append(before[route[-1]])

        points = middles[route]
        corners = shapely.extract_unique_points(shape)
        width = _CUT_WIDTH * shapely.LineString(points).distance(corners)
        for end, inner in ((0, 1), (-1, -2)):  # Overshoot, to cross the ring in spite of rounding.
            step = points[end] - points[inner]
            points[end] += width * step / np.hypot(*step)
        paths.append(shapely.LineString(points))
        shape = shape.difference(paths[-1].buffer(width, cap_style="square", join_style="bevel"))
    return np.array(paths)


def _crossings(shape: shapely.Polygon) -> tuple[Array, scipy.sparse.csr_array]:
    """The middles of the edges of a triangulation, and the distances within each triangle."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(shape))
    corners = as_complex(shapely.get_coordinates(triangles)).reshape(-1, 4)
    middles, nodes = np.unique((corners[:, 1:] + corners[:, :-1]).ravel() / 2, return_inverse=True)
    others = np.roll(nodes.reshape(-1, 3), 1, axis=1).ravel()
    entries = np.abs(middles[nodes] - middles[others]), np.array([nodes, others], np.int32)
    return as_points(middles), scipy.sparse.csr_array(entries, shape=(len(middles),) * 2)
