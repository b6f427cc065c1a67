"""Store a function in a checkpoint: for each component, its dofs by sides and by cells.

Two neighbouring cells both store the dofs that they share. So the file needs no numbering of the
edges, and does not depend on the ranks.
"""

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.fem.spaces.supported import dofs_on_sides
from vem_petsc.io.checkpoint.arrays import Addition, Reader, as_damage
from vem_petsc.io.checkpoint.contents import StoredField
from vem_petsc.io.checkpoint.order import Route, file_order
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.index_map import combine, with_ghosts
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array


def describe_space(V: FunctionSpace) -> list[StoredField]:
    """The fields of a space, as a checkpoint records them."""
    stored = []
    for field in V.fields:
        name = field.family.name + (" on a submesh" if field.support else "")
        stored.append(StoredField(name, field.family.degree, list(field.shape), field.is_symmetric))
    return stored


def add_step(addition: Addition, group: str, V: FunctionSpace, dofs: Array) -> None:
    """Add the local `dofs` of a function to what is to be written. Collective."""
    order = file_order(V.mesh)
    dofs = with_ghosts(V.layout, dofs)
    for number, dofmap in enumerate(V.maps):
        name = f"{group}/{number}"
        msh, has_side, has_cell = _extent(V, dofmap)
        if dofmap.support is not None:
            addition.arrays[f"{name}/support"] = order.sides.to_file(has_side.astype(np.uint8))

        per_vertex, per_edge, per_cell = dofmap.family.dof_counts
        if per_vertex or per_edge:
            if dofmap.family.is_on_curve:
                on_sides = dofs[dofs_on_sides(V.mesh, dofmap, np.flatnonzero(has_side))]
            else:
                on_sides = _to_sides(msh.topology, dofmap, dofs)
            addition.arrays[f"{name}/sides"] = order.sides.to_file(_padded(on_sides, has_side))
        if per_cell:
            moments = dofs[_moment_dofs(dofmap)]
            addition.arrays[f"{name}/cells"] = order.cells.to_file(_padded(moments, has_cell))

        scales = _moment_scales(V, dofmap)
        if scales is not None:
            addition.arrays[f"{name}/scales"] = order.cells.to_file(scales)


def read_step(reader: Reader, group: str, V: FunctionSpace, dofs: Array) -> None:
    """Read a step into the local `dofs`, which stay as they are if reading fails. Collective."""
    order = file_order(V.mesh)
    new_dofs = dofs.copy()
    for number, dofmap in enumerate(V.maps):
        name = f"{group}/{number}"
        msh, has_side, has_cell = _extent(V, dofmap)
        if dofmap.support is not None:
            stored_support = _read_rows(reader, f"{name}/support", order.sides)
            if anywhere(reader.comm, (stored_support != has_side).any()):
                raise MeshError("the function was written on another submesh of this mesh.")

        per_vertex, per_edge, per_cell = dofmap.family.dof_counts
        if per_vertex or per_edge:
            on_sides = _read_rows(reader, f"{name}/sides", order.sides)[has_side]
            if dofmap.family.is_on_curve:
                new_dofs[dofs_on_sides(V.mesh, dofmap, np.flatnonzero(has_side))] = on_sides
            else:
                _from_sides(msh.topology, dofmap, on_sides, new_dofs)
        if per_cell:
            moments = _read_rows(reader, f"{name}/cells", order.cells)
            scales = _moment_scales(V, dofmap)
            if scales is not None:
                _rescale(moments, scales / _read_rows(reader, f"{name}/scales", order.cells))
            with collective(reader.comm), as_damage():
                new_dofs[_moment_dofs(dofmap)] = moments[has_cell]
        if dofmap.family.is_global:  # A rank without cells has read nothing.
            new_dofs[dofmap.dofs] = reduce(reader.comm, moments.max(initial=-np.inf), MPI.MAX)
    dofs[:] = new_dofs


def _extent(V: FunctionSpace, dofmap: ComponentMap) -> tuple[Mesh, Array, Array]:
    """A component's own mesh, and whether it has values on each side and in each cell."""
    support = dofmap.support
    if support is not None:
        return support.mesh, support.has_side, support.has_cell
    polygons = V.mesh.topology.polygons
    return V.mesh, np.ones(len(polygons.owners), bool), np.ones(len(polygons), bool)


def _padded(rows: Array, is_given: Array) -> Array:
    """Some rows at the places of a mask, with zeros between them."""
    if is_given.all():
        return rows
    padded = np.zeros((len(is_given), rows.shape[1]))
    padded[is_given] = rows
    return padded


def _moment_dofs(dofmap: ComponentMap) -> Array:
    """The dofs (cells, n) inside each cell of a component's own mesh."""
    return dofmap.array[:, None] if dofmap.family.is_global else dofmap.entity_dofs[2]


def _read_rows(reader: Reader, name: str, route: Route) -> Array:
    """A dataset's row for each local cell or side. Collective."""
    return route.from_file(reader.share(name, route.count))


def _moment_scales(V: FunctionSpace, dofmap: ComponentMap) -> Array | None:
    """The factor σ on each cell's higher moments, or None if the family never scales them.

    A vector stores the mean m₀ of a cell, and then m₀ + σ mᵢ for each higher moment mᵢ.
    """
    family = dofmap.family
    _, _, per_cell = family.dof_counts
    if per_cell < 2 or not family.is_continuous:
        return None
    is_thin = V.mesh.geometry.framed.is_thin
    scales = np.where(is_thin, family.moment_scale(True), family.moment_scale(False))
    return scales.astype(np.uint8)


def _rescale(moments: Array, ratios: Array) -> None:
    """Update the stored moments (cells, n) in place, as if each σ were multiplied by its ratio."""
    cells = np.flatnonzero(ratios != 1)
    scaled_moments = moments[cells] - moments[cells, :1]
    moments[cells] += (ratios[cells, None] - 1) * scaled_moments


def _to_sides(topology: Topology, dofmap: ComponentMap, dofs: Array) -> Array:
    """The dofs (sides, n) of each side: those of its first vertex, then those along it in order.

    A flux is measured out of the side's own cell, and a circulation in the side's direction.
    """
    vertex_dofs, edge_dofs, _ = dofmap.entity_dofs
    links = topology.links_of(dofmap.family.transformation)
    if links:
        # Links are the independent fluxes or circulations on an edge; see mesh/links.py.
        # The value of a side with a negative sign is minus the sum of its edge's links.
        on_links = dofs[edge_dofs]
        sums = np.zeros((len(topology.index_map(1)), on_links.shape[1]))
        np.add.at(sums, links.edges, on_links)
        is_negative = links.sides.signs[:, None] < 0
        inner = np.where(is_negative, -sums[topology.side_edges], on_links[links.of_sides])
    else:
        inner = dofs[edge_dofs].take(topology.side_edges, axis=0)

    at_starts = dofs[vertex_dofs].take(topology.side_vertices, axis=0)
    inner = dofmap.family.along_sides(inner, topology.is_reversed)
    return np.hstack([at_starts, inner])


def _from_sides(topology: Topology, dofmap: ComponentMap, rows: Array, dofs: Array) -> None:
    """The inverse of `_to_sides`: put the rows into `dofs`. Collective."""
    vertex_dofs, edge_dofs, _ = dofmap.entity_dofs
    per_vertex = vertex_dofs.shape[1]
    dofs[vertex_dofs.take(topology.side_vertices, axis=0)] = rows[:, :per_vertex]

    inner = dofmap.family.along_sides(rows[:, per_vertex:], topology.is_reversed)
    links = topology.links_of(dofmap.family.transformation)
    if not links:
        dofs[edge_dofs.take(topology.side_edges, axis=0)] = inner
        return

    # Skip each side whose value is a sum of several links, since it determines none of them.
    signs = links.sides.signs
    has_one_link = (signs > 0) | (np.diff(links.offsets)[topology.side_edges] == 1)

    # A link's side may be on another rank. The maximum then picks that rank's value.
    on_links = np.full(edge_dofs.shape, -np.inf)
    on_links[links.of_sides[has_one_link]] = (signs[:, None] * inner)[has_one_link]
    dofs[edge_dofs] = combine(links.index_map, on_links, np.maximum)
