"""Meshes of an interval. Each is the lower edge of a strip of squares."""

import numbers

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import MeshError
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.topology import CellType
from vem_petsc.meshing.rectangle import GhostMode, create_rectangle
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import MPI
from vem_petsc.submesh.create import create_submesh


def create_interval(
    comm: MPI.Comm,
    nx: int,
    points: npt.ArrayLike,
    dtype: npt.DTypeLike = np.float64,
    ghost_mode: GhostMode = GhostMode.shared_facet,
) -> Mesh:
    """A mesh of `nx` equal edges between two numbers.

    The interval lies on the x axis of the plane, so its points and gradients have two entries.
    """
    with collective(comm):
        ends = np.asarray(points, float).ravel()
        if len(ends) != 2 or not 0 < abs(ends[1] - ends[0]) < np.inf:
            raise MeshError(f"points must be the two ends of the interval, not {points!r}.")
        if not isinstance(nx, numbers.Integral) or nx < 1:
            raise MeshError(f"nx must be a positive integer, not {nx!r}.")
    low, high = np.sort(ends)
    corners = [[low, 0], [high, (high - low) / nx]]
    strip = create_rectangle(comm, corners, (nx, 1), CellType.quadrilateral, dtype, ghost_mode)

    heights = strip.geometry.x[strip.topology.edge_vertices, 1]
    interval = create_submesh(strip, 1, np.flatnonzero((heights == 0).all(axis=1))).mesh
    interval.name = "mesh"
    return interval


def create_unit_interval(
    comm: MPI.Comm,
    nx: int,
    dtype: npt.DTypeLike = np.float64,
    ghost_mode: GhostMode = GhostMode.shared_facet,
) -> Mesh:
    """A mesh of `nx` equal edges between 0 and 1; see `create_interval`."""
    return create_interval(comm, nx, [0.0, 1.0], dtype, ghost_mode)
