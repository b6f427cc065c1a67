"""The midpoints, the neighbours and the vertices of given entities. Nothing here communicates."""

import numpy as np
import numpy.typing as npt

from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.topology import Topology, checked_entities
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of


def compute_midpoints(msh: Mesh, dim: int, entities: npt.ArrayLike) -> Array:
    """(n, 3): the middle of each edge, or the mean of each cell's corners, on the surface."""
    chosen = checked_entities(msh.topology, dim, entities)
    polygons = msh.topology.polygons
    if dim == 0 or len(chosen) == 0:
        return msh.geometry.x[chosen]
    if dim == 1:
        sides = msh.topology.edge_sides[chosen]
        middles = polygons.trace(sides, np.array([0.5]))[0][:, 0]
        return msh.geometry.locate(polygons.owners[sides], middles)
    counts = polygons.sizes[chosen]
    sums = np.add.reduceat(polygons.corners[polygons.sides(chosen)], offsets_of(counts)[:-1])
    return msh.geometry.locate(chosen, sums / counts[:, None])


def compute_incident_entities(
    topology: Topology, entities: npt.ArrayLike, d0: int, d1: int
) -> Array:
    """This rank's entities of dimension `d1` that touch any of some of dimension `d0`."""
    links = topology.connectivity(d0, d1)
    rows = entries_of(links.offsets, checked_entities(topology, d0, entities))
    return np.unique(links.array[rows]).astype(np.int32)


def entities_to_geometry(
    msh: Mesh, dim: int, entities: npt.ArrayLike, permute: bool = False
) -> Array:
    """For each of some entities, its rows of `geometry.x`."""
    chosen = checked_entities(msh.topology, dim, entities)
    if dim == 2:
        return msh.geometry.dofmap[chosen]
    return (msh.topology.edge_vertices[chosen] if dim else chosen[:, None]).astype(np.int32)
