"""Decide which way each patch of an atlas faces.

The things that are oriented are *islands*: the connected parts of the patches before gluing.
"""

import math

import numpy as np
import scipy

from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.cell.patches import cut_into_patches
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.faces.double_cover import Orientation, orient_alike
from vem_petsc.meshing.gluing.glue import Glued
from vem_petsc.meshing.gluing.matching import first_connected
from vem_petsc.meshing.gluing.rim import Charts, dot
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, cross, rows_of
from vem_petsc.utilities.graphs import components

# Only the sign of a volume is needed. So it is integrated with about this number of Gauss points in
# all, but with at least one on each of the quadrilaterals that the cells are cut into.
_VOLUME_POINTS = 4000


def orientation_signs(charts: Charts, unglued: Cells, glued: Glued) -> Array:
    """A sign for each cell, such that the normals agree across the seams.

    The normals point out of a closed surface. On an open surface the first patch keeps its normal.
    A one-sided surface is left with a seam at which the normals flip.
    """
    vertices = unglued.vertices
    next_vertices = vertices[unglued.polygons.following]
    num_islands, vertex_islands = components(vertices.max() + 1, vertices, next_vertices)
    islands = vertex_islands[vertices[unglued.polygons.offsets[:-1]]]
    side_islands = islands[glued.cells.polygons.owners]

    # Neighbours that face the same way run along their common edge in opposite directions.
    starts, other_starts = glued.cells.vertices[glued.seams]
    agrees = starts != other_starts
    relations = np.unique(np.vstack([side_islands[glued.seams], agrees]), axis=1)
    signs, surfaces, _ = _orient(num_islands, _spanning_forest(num_islands, relations))

    open_surfaces = surfaces[side_islands[glued.boundary.sides]]
    is_closed = ~np.isin(surfaces, open_surfaces)
    if is_closed.any():
        volumes = np.bincount(surfaces[islands], signs[islands] * _cone_volumes(charts, unglued))
        signs[is_closed & (volumes[surfaces] < 0)] *= -1
    return signs[islands]


def _spanning_forest(num_islands: int, relations: Array) -> Array:
    """The relations of a breadth-first tree from the first island of each surface.

    Dropping the other relations cuts a one-sided surface open, so that it can be oriented. A
    relation is a column of three numbers: two islands, and 1 if their normals agree or else 0.
    """
    relations = np.hstack([relations, relations[[1, 0, 2]]])
    parents, children = relations[:2].astype(np.int32)
    shape = num_islands, num_islands
    graph = scipy.sparse.csr_array((np.ones(len(parents)), (parents, children)), shape=shape)
    roots = np.unique(first_connected(num_islands, parents, children))
    depths = scipy.sparse.csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True)

    # Each island keeps the last of its relations to islands that are nearer to the root.
    descending = np.flatnonzero(depths[children] > depths[parents])
    kept = np.full(num_islands, -1)
    np.maximum.at(kept, children[descending], descending)
    return relations[:, kept[kept >= 0]]


def _orient(num_islands: int, relations: Array) -> Orientation:
    """Orient islands on this rank alone, with each relation as a joint between its two islands."""
    parents, children, agrees = relations
    num_joints = len(agrees)
    return orient_alike(
        IndexMap(MPI.COMM_SELF, num_joints),
        num_islands,
        parts=np.concatenate([parents, children]),
        joints=np.tile(np.arange(num_joints), 2),
        is_flipped=np.concatenate([np.zeros(num_joints, bool), agrees == 0]),
    )


def _cone_volumes(charts: Charts, cells: Cells) -> Array:
    """Three times the signed volume of the cone from one common apex to each cell."""
    quadrilaterals, offsets = cut_into_patches(cells.polygons)
    owners = rows_of(offsets)
    points_per_axis = math.isqrt(_VOLUME_POINTS // max(len(quadrilaterals), 1)) + 1
    t, weights = gauss(min(points_per_axis, 24))

    # Each quadrilateral is swept out by straight lines from its first side to its third.
    first_sides = 4 * np.arange(len(quadrilaterals))
    bottom, along_bottom = (array[:, :, None] for array in quadrilaterals.trace(first_sides, t))
    top, along_top = (array[:, :, None] for array in quadrilaterals.trace(first_sides + 2, 1 - t))
    height = t[:, None]
    coordinates = cells.polygons.origins[owners, None, None] + bottom + height * (top - bottom)
    areas = cross((1 - height) * along_bottom - height * along_top, top - bottom)

    points, jacobians = charts(cells, owners, coordinates)
    apex = points.mean(axis=(0, 1, 2))
    normals = np.cross(jacobians[..., 0], jacobians[..., 1])
    integrands = dot(points - apex, normals) * areas
    return np.bincount(owners, integrands @ weights @ weights, len(cells))
