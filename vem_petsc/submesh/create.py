"""Make a submesh, and the maps between its entities and those of its parent."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import MeshError
from vem_petsc.mesh.arguments import check_same
from vem_petsc.mesh.embedding import Field, FieldState, Motion
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags, find_values
from vem_petsc.mesh.topology import Topology, checked_entities
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.index_map import marked_anywhere
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import stage
from vem_petsc.porting.keywords import check_ignorable
from vem_petsc.submesh.curve import Curve
from vem_petsc.submesh.support import Support
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True, eq=False)
class EntityMap:
    """The map between the entities of a submesh and those of its parent.

    Attributes:
        topology: The topology of the parent.
        sub_topology: The topology of the submesh.
        dim: The dimension of the entities.
    """

    topology: Topology
    sub_topology: Topology
    dim: int
    _in_parent: Array

    def sub_topology_to_topology(self, entities: npt.ArrayLike, inverse: bool = False) -> Array:
        """The parent's index of some local entities of the submesh.

        With `inverse`, the submesh's index of some entities of the parent, or -1 if it lacks them.
        """
        if not inverse:
            indices = checked_entities(self.sub_topology, self.dim, entities)
            return self._in_parent[indices].astype(np.int32)
        in_submesh = _inverted(self._in_parent, len(self.topology.index_map(self.dim)))
        return in_submesh[checked_entities(self.topology, self.dim, entities)]


class Submesh(NamedTuple):
    """What `create_submesh` returns, in DOLFINx's order."""

    mesh: Mesh
    entity_map: EntityMap
    vertex_map: EntityMap
    geometry_map: Array


@stage("Mesh")
def create_submesh(msh: Mesh, dim: int, entities: npt.ArrayLike) -> Submesh:
    """Make a mesh of some cells or edges. Its fields may be in one form with those of `msh`.

    Args:
        msh: The parent.
        dim: 2 for cells, or 1 for edges.
        entities: Local indices. An edge belongs to the submesh if any rank lists it.

    Returns:
        The submesh, the `EntityMap` of its cells, that of its vertices, and the row of
        `msh.geometry.x` for each of its vertices.
    """
    check_same(msh.comm, dim=dim)
    with collective(msh.comm):
        if dim not in range(1, msh.topology.dim + 1):
            raise MeshError(
                f"dim must be 1 for a submesh of edges, or 2 for one of polygons, not {dim!r}."
            )
        indices = checked_entities(msh.topology, dim, entities)
    if not anywhere(msh.comm, len(indices) > 0):
        raise MeshError("no rank gives the submesh any entity; check the marker or the tag.")

    root = msh.root
    if msh.support is not None:
        indices = msh.support.entities[dim][indices]
    chosen = np.flatnonzero(marked_anywhere(root.topology.index_map(dim), indices))
    submesh = Curve(root, chosen) if dim == 1 else _subdomain(root, chosen)
    submesh.name = "submesh"
    submesh.ufl_domain().serials = root.ufl_domain().serials
    root.ufl_domain().has_submeshes = True
    msh.ufl_domain().has_submeshes = True

    cells, vertices = (_entity_map(msh, submesh, d) for d in (dim, 0))
    return Submesh(submesh, cells, vertices, vertices._in_parent.astype(np.int32))


def transfer_meshtags_to_submesh(tags: MeshTags, submesh: Mesh, *maps: EntityMap) -> MeshTags:
    """The tags that the entities of a submesh have in its parent. `maps` are never needed."""
    check_ignorable("entity_maps", maps)
    parent = tags.topology.mesh()
    support = submesh.support
    if support is None or parent is None or parent.root.topology is not support.root.topology:
        raise MeshError(f"the tags {tags.name!r} belong to no parent of this mesh.")
    if tags.dim > support.dim:
        raise MeshError(f"a submesh of edges has no entities of dimension {tags.dim}.")

    # A rank may lack the tag of an entity that it shares with others.
    index_map = support.root.topology.index_map(tags.dim)
    tagged = (
        tags.indices if parent.support is None else parent.support.entities[tags.dim][tags.indices]
    )
    keys = index_map.local_to_global(tagged)
    wanted = index_map.local_to_global(support.entities[tags.dim])
    indices, values = find_values(submesh.comm, keys, tags.values, wanted[:, None])
    return MeshTags(submesh.topology, tags.dim, indices, values, tags.name)


def _subdomain(root: Mesh, cells: Array) -> Mesh:
    """The mesh of some cells, in their order. It moves with the root."""
    geometry = root.geometry
    sides = root.topology.polygons.sides(cells)
    motion = geometry.embedding.motion
    fields = [_RestrictedField(field, cells, sides) for field in motion.fields]
    submesh = Mesh(
        root.comm,
        geometry.metrics,
        geometry.cells.take(cells),
        is_regular=True,
        motion=Motion(motion.constants, fields),
    )
    submesh.is_periodic = root.is_periodic

    topology = submesh.topology
    vertices = root.topology.side_vertices[sides[submesh.geometry.vertex_corners]]
    edges = root.topology.side_edges[sides[topology.edge_sides]]
    submesh.support = Support(submesh, root, [vertices, edges, cells])
    return submesh


class _RestrictedField:
    """A function that moves the root, in the cells of a subdomain."""

    def __init__(self, field: Field, cells: Array, sides: Array) -> None:
        self.polynomial = field.polynomial
        self._field = field
        self._cells = cells
        self._sides = sides

    @property
    def value(self) -> Array:
        return self._field.value

    def state(self) -> FieldState:
        parameters, at_corners = self._field.state()
        return FieldState(parameters[self._cells], at_corners[self._sides])


def _entity_map(parent: Mesh, submesh: Mesh, dim: int) -> EntityMap:
    """The map of one dimension. An entity that only other ranks have in the parent gets -1."""
    assert submesh.support is not None
    in_parent = submesh.support.entities[dim]
    if parent.support is not None:
        count = len(parent.root.topology.index_map(dim))
        in_parent = _inverted(parent.support.entities[dim], count)[in_parent]
    return EntityMap(parent.topology, submesh.topology, dim, in_parent)


def _inverted(indices: Array, count: int) -> Array:
    """For each number below `count`, its position among some distinct indices, or -1."""
    positions = np.full(count + 1, -1, np.int32)  # The last entry takes the indices that are -1.
    positions[indices] = np.arange(len(indices))
    return positions[:count]
