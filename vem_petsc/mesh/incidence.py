"""The midpoints, the neighbours and the vertices of given entities. Nothing here communicates."""

import numpy as np
import numpy.typing as npt

from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.topology import Topology, checked_entities
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of


def compute_midpoints(msh: Mesh, dim: int, entities: npt.ArrayLike) -> Array:
    """The midpoints (n, 3) of some entities, on the surface.

    A cell's midpoint is the mean of its corners in its chart.
    """
    indices = checked_entities(msh.topology, dim, entities)
    if dim == 0 or len(indices) == 0:
        return msh.geometry.x[indices]

    if msh.support is not None:
        return compute_midpoints(msh.root, dim, msh.support.entities[dim][indices])

    polygons = msh.topology.polygons
    if dim == 1:
        sides = msh.topology.edge_sides[indices]
        middles, _ = polygons.trace(sides, np.array([0.5]))
        return msh.geometry.locate(polygons.owners[sides], middles[:, 0])

    sizes = polygons.sizes[indices]
    sums = np.add.reduceat(polygons.corners[polygons.sides(indices)], offsets_of(sizes)[:-1])
    return msh.geometry.locate(indices, sums / sizes[:, None])


def compute_incident_entities(
    topology: Topology, entities: npt.ArrayLike, d0: int, d1: int
) -> Array:
    """This rank's entities of dimension `d1` that touch any of `entities`, of dimension `d0`."""
    adjacency = topology.connectivity(d0, d1)
    entries = entries_of(adjacency.offsets, checked_entities(topology, d0, entities))
    return np.unique(adjacency.array[entries]).astype(np.int32)


def entities_to_geometry(
    msh: Mesh, dim: int, entities: npt.ArrayLike, permute: bool = False
) -> Array:
    """For each of some entities, the rows of `geometry.x` that hold its vertices."""
    indices = checked_entities(msh.topology, dim, entities)
    if dim == 2:
        return msh.geometry.dofmap[indices]
    if dim == 1:
        return msh.topology.edge_vertices[indices].astype(np.int32)
    return indices[:, None]
