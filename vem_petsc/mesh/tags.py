"""Integer labels on some of a mesh's entities."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import MeshError
from vem_petsc.mesh.arguments import check_same
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.topology import Topology, checked_entities
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.rendezvous import look_up
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array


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
    indices = checked_entities(msh.topology, dim, entities)
    values = np.asarray(values)
    if values.shape not in ((), indices.shape):
        raise MeshError(f"{len(indices)} entities cannot take values of shape {values.shape}.")
    order = np.argsort(indices, kind="stable")
    values = np.broadcast_to(values if values.size else np.int32(0), indices.shape)
    return MeshTags(msh.topology, dim, indices[order], values[order])


def check_tags(msh: Mesh, tags: Sequence[MeshTags], usage: str) -> None:
    """Refuse arguments that should be tags of a mesh. `usage` starts the message."""
    with collective(msh.comm):
        for tag in tags:
            if not isinstance(tag, MeshTags):
                raise TypeError(f"{usage}, and takes MeshTags, not {type(tag).__name__}.")
            if tag.topology is not msh.topology:
                raise MeshError(f"the tags {tag.name!r} belong to another mesh.")
    check_same(msh.comm, **{"the list of the tags' dimensions": [tag.dim for tag in tags]})


def find_values(comm: MPI.Comm, keys: Array, values: Array, wanted: Array) -> tuple[Array, Array]:
    """The distinct values that any rank gives for the keys in each row of `wanted` (n, m).

    Returns:
        Rows of `wanted`, ascending, and a value for each. A negative key has none. Keys of several
        numbers have a further axis in both arrays.
    """
    kinds = comm.allgather((len(values) > 0, values.dtype))
    dtype = np.result_type(*([kind for is_used, kind in kinds if is_used] or [kinds[0][1]]))
    width = keys.shape[1] if keys.ndim > 1 else 1
    flat = wanted.reshape(-1, width)
    keys = keys.astype(np.int64).reshape(-1, width)
    asked = np.flatnonzero(flat[:, 0] >= 0)
    rows, values = look_up(comm, flat[asked], keys, values.astype(dtype))
    rows = asked[rows] // wanted.shape[1]
    pairs = np.stack([rows, np.unique(values, return_inverse=True)[1]], axis=1)
    first = np.unique(pairs, axis=0, return_index=True)[1]
    return rows[first].astype(np.int32), values[first]
