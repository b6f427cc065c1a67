"""A cut through all the holes of a shape, for shapes in which straight cuts fail."""

from __future__ import annotations

import numpy as np
import scipy
import shapely

from vem_petsc.meshing.scaled_region import as_complex, as_points
from vem_petsc.utilities.arrays import Array

_ON_RING = 1e-14  # How far rounding may take the middle of a side from its ring.
_CUT_WIDTH = 1e-2  # A cut's half width, as a fraction of its distance from the nearest corner.


def paths_through_holes(shape: shapely.Polygon) -> Array:
    """Lines from the outer ring to each hole in turn, and back to the outer ring. No two meet.

    Each line but the last joins two separate parts of the boundary. So the shape stays connected
    when it is cut along the line, and the next line exists. The last line leaves two polygons
    without holes.
    """
    rings = shapely.get_rings(shape)
    tree = shapely.STRtree(rings)
    is_goal = np.ones(len(rings), bool)
    current_ring = 0
    paths = []
    for _ in rings:
        is_goal[0] = not is_goal[1:].any()  # The outer ring comes last.
        nodes, graph = _path_graph(shape)
        ring_nodes, node_rings = tree.query(shapely.points(nodes), "dwithin", _ON_RING)
        starts = ring_nodes[node_rings == current_ring]
        distances, predecessors, _ = scipy.sparse.csgraph.dijkstra(
            graph, directed=False, indices=starts, return_predecessors=True, min_only=True
        )

        goals = np.flatnonzero(is_goal[node_rings])
        goal_distances = distances[ring_nodes[goals]]
        if not np.isfinite(goal_distances).any():  # Rings that touch can bar the way.
            break
        nearest_goal = goals[np.argmin(goal_distances)]
        current_ring = node_rings[nearest_goal]
        is_goal[current_ring] = False

        route = [ring_nodes[nearest_goal]]
        while predecessors[route[-1]] >= 0:
            route.append(predecessors[route[-1]])
        path, shape = _cut_along(shape, nodes[route])
        paths.append(path)
    return np.array(paths)


def _cut_along(shape: shapely.Polygon, points: Array) -> tuple[shapely.LineString, shapely.Polygon]:
    """A line through points (n, 2) from ring to ring, and the shape less a thin strip along it."""
    corners = shapely.extract_unique_points(shape)
    width = _CUT_WIDTH * shapely.LineString(points).distance(corners)
    for end, inner in ((0, 1), (-1, -2)):  # Overshoot, to cross the ring in spite of rounding.
        step = points[end] - points[inner]
        points[end] += width * step / np.hypot(*step)

    line = shapely.LineString(points)
    return line, shape.difference(line.buffer(width, cap_style="square", join_style="bevel"))


def _path_graph(shape: shapely.Polygon) -> tuple[Array, scipy.sparse.csr_array]:
    """A graph of paths within a shape: its nodes (n, 2), and the lengths of its edges.

    The nodes are the midpoints of a triangulation's edges. The three in each triangle are joined.
    """
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(shape))
    closed_rings = as_complex(shapely.get_coordinates(triangles)).reshape(-1, 4)
    middles = (closed_rings[:, 1:] + closed_rings[:, :-1]).ravel() / 2
    nodes, starts = np.unique(middles, return_inverse=True)
    ends = np.roll(starts.reshape(-1, 3), 1, axis=1).ravel()

    lengths = np.abs(nodes[starts] - nodes[ends])
    entries = lengths, np.array([starts, ends], np.int32)
    return as_points(nodes), scipy.sparse.csr_array(entries, shape=(len(nodes), len(nodes)))
