"""Integer labels on some of a mesh's entities."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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
    """Values on some of this rank's entities of one dimension. An entity may have several values.

    Attributes:
        topology: The topology of the mesh.
        dim: The entities' dimension.
        indices: The entities, ascending.
        values: The value for each entry of `indices`.
        name: A name for output.
    """

    topology: Topology
    dim: int
    indices: Array
    values: Array
    name: str = "mesh_tags"

    def find(self, value: int) -> Array:
        """The entities that have the given value."""
        return self.indices[self.values == value]

    def ufl_id(self) -> int:
        """The identity by which UFL tells tags apart."""
        return id(self)


MeshAndTags = tuple[Any, ...]
"""A new mesh followed by its tags. With a more exact type, type checkers would reject unpacking."""


def meshtags(msh: Mesh, dim: int, entities: npt.ArrayLike, values: npt.ArrayLike) -> MeshTags:
    """Tag entities for `dx(id)` and `ds(id)`, with one value for each or one value for all."""
    indices = checked_entities(msh.topology, dim, entities)
    values = np.asarray(values)
    if values.shape not in ((), indices.shape):
        raise MeshError(f"{len(indices)} entities cannot take values of shape {values.shape}.")
    if values.size == 0:
        values = np.zeros((), np.int32)  # An empty list would make the dtype float.

    values = np.broadcast_to(values, indices.shape)
    order = np.argsort(indices, kind="stable")
    return MeshTags(msh.topology, dim, indices[order], values[order])


def check_tags(msh: Mesh, tags: Sequence[MeshTags], usage: str) -> None:
    """Refuse arguments that are not tags of the mesh. `usage` starts the message. Collective."""
    with collective(msh.comm):
        for tag in tags:
            if not isinstance(tag, MeshTags):
                raise TypeError(f"{usage}, and takes MeshTags, not {type(tag).__name__}.")
            if tag.topology is not msh.topology:
                raise MeshError(f"the tags {tag.name!r} belong to another mesh.")
    check_same(msh.comm, **{"the list of the tags' dimensions": [tag.dim for tag in tags]})


def find_values(comm: MPI.Comm, keys: Array, values: Array, wanted: Array) -> tuple[Array, Array]:
    """Look up the values that any rank has for some keys. Collective.

    Args:
        comm: The communicator.
        keys: (k,), the keys that this rank has values for; or (k, w), if a key is w integers.
        values: (k,).
        wanted: (n, m) or (n, m, w). Each row asks for m keys. A negative key has no value.

    Returns:
        Two arrays, which list each distinct pair of a row of `wanted` and a value found for that
        row. The rows ascend.
    """
    dtype = _common_dtype(comm, values)
    width = keys.shape[1] if keys.ndim > 1 else 1
    keys = keys.astype(np.int64).reshape(-1, width)
    wanted_keys = wanted.reshape(-1, width)

    asked = np.flatnonzero(wanted_keys[:, 0] >= 0)
    matches, values = look_up(comm, wanted_keys[asked], keys, values.astype(dtype))
    rows = asked[matches] // wanted.shape[1]

    _, value_numbers = np.unique(values, return_inverse=True)
    _, distinct = np.unique(np.stack([rows, value_numbers], axis=1), axis=0, return_index=True)
    return rows[distinct].astype(np.int32), values[distinct]


def _common_dtype(comm: MPI.Comm, values: Array) -> np.dtype:
    """A dtype that holds all ranks' values. Empty arrays count only if all are empty."""
    reports = comm.allgather((len(values), values.dtype))
    used = [dtype for count, dtype in reports if count > 0]
    if used:
        return np.result_type(*used)
    _, root_dtype = reports[0]
    return np.result_type(root_dtype)
