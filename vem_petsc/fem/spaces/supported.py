"""The dof maps of fields that do not simply live on all cells: on a submesh, or as one number."""

import dataclasses

import numpy as np

from vem_petsc.element.families.dg import DG
from vem_petsc.element.families.family import Family
from vem_petsc.fem.spaces.dofmap import ComponentMap, number_dofs, number_entities
from vem_petsc.forms.fields import Field
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.submesh.support import Support
from vem_petsc.utilities.arrays import Array, offsets_of
from vem_petsc.utilities.cache import cached


def number_nodes(msh: Mesh, field: Field) -> ComponentMap:
    """Number the dofs of one component of any field on a mesh. Collective."""
    family = field.family
    if field.support is not None:
        return lifted_map(number_nodes(field.support.mesh, Field(family)), field.support)
    if family.is_global:
        return _number_real(msh, family)
    if family.is_on_curve:
        return _number_on_curve(msh, family)
    if isinstance(family, DG):
        return _number_discontinuous(msh, family)
    return number_dofs(msh.topology, family)


@cached
def _number_discontinuous(msh: Mesh, family: Family) -> ComponentMap:
    """A program may have many DG spaces of one degree, for its data. They share their numbering."""
    return number_dofs(msh.topology, family)


def _number_real(msh: Mesh, family: Family) -> ComponentMap:
    """One dof, which rank 0 owns and all other ranks have as a ghost."""
    is_owner = msh.comm.rank == 0
    index_map = IndexMap(msh.comm, int(is_owner), np.zeros(int(not is_owner), np.int64))
    num_cells = len(msh.topology.index_map(msh.topology.dim))
    none = np.zeros((0, 0), np.int32)
    return ComponentMap(
        index_map,
        offsets=np.arange(num_cells + 1),
        array=np.zeros(num_cells, np.int32),
        family=family,
        entity_dofs=[none, none, np.zeros((1, 1), np.int32)],
    )


def _number_on_curve(curve: Mesh, family: Family) -> ComponentMap:
    """The map whose cells are a curve's edges. An edge lists its two vertices first."""
    topology = curve.topology
    entity_maps = [topology.index_map(dim) for dim in (0, 1)]
    index_map, (on_vertices, on_edges) = number_entities(entity_maps, family.dof_counts[:2])
    table = np.hstack([*on_vertices[topology.edge_vertices.T], on_edges])
    offsets = table.shape[1] * np.arange(len(table) + 1)
    entity_dofs = [on_vertices, on_edges, np.zeros((0, 0), np.int32)]
    return ComponentMap(index_map, offsets, table.ravel(), family, entity_dofs)


def lifted_map(dofmap: ComponentMap, support: Support) -> ComponentMap:
    """The same dofs, listed by the cells of the root. A cell outside the support has none."""
    polygons = support.root.topology.polygons
    family = dofmap.family
    if family.is_global:
        array = np.full(len(polygons), dofmap.entity_dofs[2].item(), np.int32)
        return dataclasses.replace(dofmap, offsets=np.arange(len(polygons) + 1), array=array)

    offsets = offsets_of(family.num_dofs(polygons.sizes) * support.has_cell)
    array = dofmap.array if support.dim == 2 else _beside_curve(dofmap, support, offsets)
    return dataclasses.replace(dofmap, offsets=offsets, array=array, support=support)


def dofs_on_sides(msh: Mesh, dofmap: ComponentMap, sides: Array) -> Array:
    """The dofs (sides, nodes) of a scalar's nodes along some sides of a mesh, with both ends."""
    polygons = msh.topology.polygons
    cells = polygons.owners[sides]
    places = dofmap.family.side_places(polygons.sizes[cells], sides - polygons.offsets[cells])
    return dofmap.array[dofmap.offsets[cells, None] + places]


def _beside_curve(dofmap: ComponentMap, support: Support, offsets: Array) -> Array:
    """The dofs of the cells beside a curve.

    The places off the curve repeat a dof of the same cell. Element tensors are zero there, so the
    kernels need no mark for a missing dof.
    """
    topology = support.root.topology
    polygons = topology.polygons
    family = dofmap.family
    on_vertices, on_edges, _ = dofmap.entity_dofs
    sides = np.flatnonzero(support.has_side)
    edges = np.searchsorted(support.entities[1], topology.side_edges[sides])
    is_reversed = topology.is_reversed[sides]
    ends = on_vertices[family.along_sides(support.mesh.topology.edge_vertices[edges], is_reversed)]
    dofs = np.hstack([ends[:, 0], family.along_sides(on_edges[edges], is_reversed), ends[:, 1]])

    cells = polygons.owners[sides]
    any_dof = np.zeros(len(polygons), np.int32)
    any_dof[cells] = dofs[:, 0]
    array = any_dof.repeat(np.diff(offsets))
    places = family.side_places(polygons.sizes[cells], sides - polygons.offsets[cells])
    array[offsets[cells, None] + places] = dofs
    return array
