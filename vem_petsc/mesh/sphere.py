"""The sphere, as two stereographic charts glued along the equator."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.spatial

from vem_petsc.arrays import Array
from vem_petsc.errors import MeshError
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh, build_mesh, metric_of
from vem_petsc.mesh.regions import Disk
from vem_petsc.mesh.voronoi import voronoi_cells
from vem_petsc.parallel.collective import on_root
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.chart import stereographic

_SAME_ANGLE = 1e-11


def create_sphere(
    comm: MPI.Comm, num_cells: int | Sequence[int], *, radius: float = 1.0, seed: int = 0
) -> Mesh:
    """Mesh the sphere about the origin with Voronoi polygons in two stereographic charts.

    Args:
        comm: The communicator.
        num_cells: The cells of each hemisphere, or a pair (north, south).
        radius: The radius.
        seed: Chooses the polygons.
    """
    metrics = [metric_of(stereographic(pole, radius)) for pole in ("north", "south")]
    counts = np.ravel(num_cells).tolist()
    if len(counts) not in (1, 2):
        raise MeshError(f"num_cells must be a number or a pair (north, south), not {num_cells}.")

    def make() -> Cells:
        disks = {count: voronoi_cells(Disk(), count, seed) for count in set(counts)}
        return glue_hemispheres(disks[counts[0]], disks[counts[-1]])

    return build_mesh(comm, metrics, on_root(comm, make, Cells.empty()))


def glue_hemispheres(north: Cells, south: Cells) -> Cells:
    """Join two meshes of the unit disk, each of which gains the other's rim vertices."""
    north, south = _with_rim_of(north, south), _with_rim_of(south, north)
    rims = north.polygons.curved, south.polygons.curved
    tree = scipy.spatial.KDTree(north.polygons.corners[rims[0]])
    twins = rims[0][tree.query(south.polygons.corners[rims[1]])[1]]
    renamed = north.vertices.max() + 1 + np.arange(south.vertices.max() + 1)
    renamed[south.vertices[rims[1]]] = north.vertices[twins]
    south = dataclasses.replace(
        south,
        vertices=renamed[south.vertices],
        labels=(south.polygons.curves < 0).astype(np.int64) * 2,
        charts=south.charts + 1,
        signs=-south.signs,
        indices=south.indices + len(north),
    )
    north = dataclasses.replace(north, labels=(north.polygons.curves < 0).astype(np.int64))
    return Cells.concatenate([north, south])


def _rim_angles(cells: Cells) -> Array:
    return np.angle(cells.polygons.corners[cells.polygons.curved] @ [1, 1j])


def _with_rim_of(cells: Cells, other: Cells) -> Cells:
    order = np.argsort(_rim_angles(cells))
    starts = _rim_angles(cells)[order]
    angles = (_rim_angles(other) - starts[0]) % (2 * np.pi)
    bounds = np.append(starts - starts[0], 2 * np.pi)
    arcs = np.minimum(np.searchsorted(bounds, angles, side="right"), len(starts)) - 1
    before, after = angles - bounds[arcs], bounds[arcs + 1] - angles
    is_new = np.minimum(before, after) > _SAME_ANGLE
    sides, t = cells.polygons.curved[order[arcs[is_new]]], (before / (before + after))[is_new]
    return cells.split(sides, t, cells.vertices.max() + 1 + np.arange(len(sides)))
