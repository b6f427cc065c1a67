"""Integer labels on some of a mesh's entities."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from vem_petsc.arrays import Array
from vem_petsc.errors import MeshError
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.collective import collective


@dataclass(eq=False)
class MeshTags:
    """Values on this rank's entities of one dimension. An entity may have several.

    Attributes:
        topology: The topology of the mesh.
        dim: The entities' dimension.
        indices: The entities, ascending.
        values: The value of each.
        name: A name for output.
    """

    topology: Topology
    dim: int
    indices: Array
    values: Array
    name: str = "mesh_tags"

    def find(self, value: int) -> Array:
        """The entities that have a value."""
        return self.indices[self.values == value]

    def ufl_id(self) -> int:
        """The identity by which UFL tells tags apart."""
        return id(self)


def meshtags(msh: Mesh, dim: int, entities: npt.ArrayLike, values: npt.ArrayLike) -> MeshTags:
    """Tag entities with a value each, or all with one, for `dx(id)` and `ds(id)`."""
    with collective(msh.comm):
        indices, values = checked_entities(msh, dim, entities), np.asarray(values)
        if values.shape not in ((), indices.shape):
            raise MeshError(f"{len(indices)} entities cannot take values of shape {values.shape}.")
    order = np.argsort(indices, kind="stable")
    values = np.broadcast_to(values if values.size else np.int32(0), indices.shape)
    return MeshTags(msh.topology, dim, indices[order], values[order])


def checked_entities(msh: Mesh, dim: int, entities: npt.ArrayLike) -> Array:
    """A user's list of local entities as an array, or `MeshError` on this rank."""
    indices, count = np.asarray(entities).ravel(), len(msh.topology.index_map(dim))
    if indices.size and indices.dtype.kind not in "iu":
        raise MeshError(f"entities must be integer indices, not {indices.dtype}.")
    for index in indices[(indices < 0) | (indices >= count)][:1]:
        raise MeshError(
            f"rank {msh.comm.rank} has {count} entities of dimension {dim}, not {index}."
        )
    return indices.astype(np.int32)
