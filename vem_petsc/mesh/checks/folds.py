"""Find where a deformation has folded a surface or torn it.

A surface folds *within* a cell where its normal jumps; see `regularity`. It folds *along an edge*
if the two cells lie on each other, as when a triangle of a plane mesh has been turned over. This
check runs at every new position, so it first looks only at the corners and the sides' midpoints.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from vem_petsc.mesh.checks.regularity import normal_jumps
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.index_map import combine, with_ghosts
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.deformed import TORN, original_of
from vem_petsc.surface.metric import Metric
from vem_petsc.surface.points import ChartPoints
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from vem_petsc.mesh.geometry import Geometry

_SUSPECT_JUMP = 0.5  # A cell is searched if its normal turns by 60° from one sample to the next.
# Two cells lie on each other if they enclose less than this angle, and did not do so before.
_CLOSED = math.radians(30)
_TEAR = 1e-9  # Corners of one vertex may differ by this fraction of the largest coordinate.


class FoldFinder:
    """Checks the positions of one deformed mesh. Making one is collective."""

    def __init__(self, geometry: "Geometry") -> None:
        polygons = geometry.cells.polygons
        sides = np.arange(len(polygons.corners))
        self._coordinates, tangents = polygons.trace(sides, np.array([0.0, 0.5]))
        self._tangents = tangents[:, 1].T

        # Creases that are sharp from the start, and the seams of a periodic mesh, are no faults.
        originals = [original_of(metric) for metric in geometry.metrics]
        corners, _, conormals = self._sample(geometry, originals)
        self._was_closed = _is_closed(geometry, conormals)
        self._was_apart = _is_apart(geometry, corners)

    def check(self, geometry: "Geometry") -> None:
        """Raise `MeshError` on all ranks if the surface folds or tears anywhere. Collective."""
        topology = geometry.topology
        polygons = topology.polygons
        _, normals, conormals = self._sample(geometry, list(geometry.metrics))
        is_folded = _is_closed(geometry, conormals) & ~self._was_closed
        is_torn = _is_apart(geometry, geometry.corner_points().T) & ~self._was_apart

        at_corners, at_middles = normals
        jumps = np.maximum(
            normal_jumps(at_corners, at_middles),
            normal_jumps(at_middles, at_corners[:, polygons.following]),
        )
        with collective(topology.comm):
            suspects = np.unique(polygons.owners[jumps > _SUSPECT_JUMP])
            if len(suspects):
                geometry.check_charts(suspects)
            self._refuse(geometry, is_folded[topology.side_edges], "folds", sample=1)
            self._refuse(geometry, is_torn, TORN, sample=0)

    def _sample(self, geometry: "Geometry", metrics: list[Metric]) -> tuple[Array, Array, Array]:
        """Some charts at the corners and the midpoints of the sides. Collective.

        Returns:
            The corners (3, sides) in space, the normals (2, 3, sides) at the corners and at the
            midpoints, and the outward unit conormals (3, sides) at the midpoints.
        """
        cells = geometry.cells
        owners = cells.polygons.owners
        corners = np.empty((3, len(owners)))
        jacobians = np.empty((3, 2, 2, len(owners)))
        with collective(geometry.topology.comm):
            for chart, rows, points in geometry.by_chart(owners, self._coordinates):
                positions, jacobians[..., rows], _ = metrics[chart].tangents(points)
                corners[:, rows] = positions[:, 0]

        normals = np.cross(jacobians[:, 0], jacobians[:, 1], axis=0).swapaxes(0, 1)
        along_sides = (jacobians[:, :, 1] * self._tangents).sum(axis=1)
        conormals = np.cross(along_sides, normals[1], axis=0)
        return corners, normals, conormals / np.linalg.norm(conormals, axis=0)

    def _refuse(self, geometry: "Geometry", is_faulty: Array, fault: str, sample: int) -> None:
        """Raise the error for the first faulty side, at its corner (0) or its midpoint (1)."""
        if is_faulty.any():
            side = is_faulty.argmax()
            cell = geometry.cells.polygons.owners[side]
            coordinates = self._coordinates[side, sample, :, None]
            point = ChartPoints(coordinates, geometry.cells.parameters[cell, :, None])
            raise geometry.metrics[geometry.cells.charts[cell]].error(fault, point)


def _is_closed(geometry: "Geometry", conormals: Array) -> Array:
    """Whether each edge has two cells that lie on each other. Collective."""
    topology = geometry.topology
    edge_map = topology.index_map(1)
    sums = [np.bincount(topology.side_edges, column, len(edge_map)) for column in conormals]
    lengths = np.linalg.norm(combine(edge_map, np.array(sums, float).T, np.add), axis=1)
    return (topology.edge_counts == 2) & (lengths > 2 * math.cos(_CLOSED / 2))


def _is_apart(geometry: "Geometry", corners: Array) -> Array:
    """Whether each of the corners (3, sides) is away from another corner of its vertex."""
    topology = geometry.topology
    at_vertices = with_ghosts(topology.index_map(0), corners.T[geometry.vertex_corners])
    distances = np.abs(corners.T - at_vertices[topology.side_vertices]).max(axis=1)
    return distances > _TEAR * reduce(topology.comm, np.abs(corners).max(initial=0), MPI.MAX)
