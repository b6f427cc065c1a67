"""The space of the next order, and the functions and Dirichlet conditions that go into it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.cell.interval import lagrange
from vem_petsc.errors import FormError
from vem_petsc.fem.bcs import DirichletBC, constrained
from vem_petsc.fem.dofmap import ComponentMap
from vem_petsc.fem.elements import Description
from vem_petsc.fem.function import Function
from vem_petsc.fem.space import FunctionSpace
from vem_petsc.forms.fields import Field
from vem_petsc.mesh.rendezvous import anywhere
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.index_map import marked_anywhere

_SAME = 1e-12  # Relative to the largest boundary value.


def enriched(V: FunctionSpace) -> FunctionSpace:
    """The space whose fields each have one more order."""

    def raised(part: Description) -> Description:
        if isinstance(part, Field):
            return dataclasses.replace(part, family=part.family.enriched())
        return tuple(map(raised, part))

    return FunctionSpace(V.mesh, raised(V.description))


def copy_traces(u: Function, richer: Function) -> None:
    """Give a function of the enriched space the values of u on all edges."""
    ends, source, target = u.function_space.mesh.topology.edge_vertices, u.x.array, richer.x.array
    for low, high in zip(u.function_space.maps, richer.function_space.maps, strict=True):
        on_vertices = target[high.entity_dofs[0]] = source[low.entity_dofs[0]]
        nodal = on_vertices[ends[:, 0]], source[low.entity_dofs[1]], on_vertices[ends[:, 1]]
        weights = lagrange(low.family.nodes, high.family.nodes[1:-1])
        target[high.entity_dofs[1]] = np.hstack(nodal) @ weights.T


def impose(V: FunctionSpace, bcs: Sequence[DirichletBC], richer: Function) -> Array:
    """The dofs of the enriched space that the conditions fix. They get the data where it is known.

    That is where the boundary values still are what their function interpolated from a formula.
    Elsewhere `richer` keeps its values, so the discrete data counts as exact.
    """
    W = richer.function_space
    for bc in bcs:
        dofs = np.flatnonzero(_fixed(V, constrained(V, [bc]), W))
        exact = _exact_data(bc, dofs, W) if isinstance(bc.g, Function) else None
        if exact is not None:
            richer.x.array[dofs] = exact
    return np.flatnonzero(_fixed(V, constrained(V, bcs), W)).astype(np.int32)


def _fixed(V: FunctionSpace, is_fixed: Array, W: FunctionSpace) -> Array:
    """Whether each local dof of the enriched space lies on an entity that is fixed."""
    result = np.zeros(len(W.layout), bool)
    for low, high in zip(V.maps, W.maps, strict=True):
        entities = _fixed_entities(V.mesh.topology, low, is_fixed)
        for dofs, is_held in zip(high.entity_dofs, entities, strict=True):
            result[dofs[is_held]] = True
    return result


def _fixed_entities(topology: Topology, dofs: ComponentMap, is_fixed: Array) -> list[Array]:
    """Whether all of a component's dofs are fixed on each vertex, edge and cell."""
    vertices, edges, cells = (is_fixed[each].all(axis=1) for each in dofs.entity_dofs)
    ends, is_exterior = topology.edge_vertices, topology.is_exterior
    edges &= vertices[ends].all(axis=1)
    _, on_edge, in_cell = dofs.family.dof_counts
    if not on_edge:  # An edge that only crosses from boundary to boundary is taken to be free.
        on_boundary = marked_anywhere(topology.index_map(0), ends[is_exterior])
        edges &= is_exterior | ~on_boundary[ends].all(axis=1)
    if not in_cell:
        owners, sides, count = topology.polygons.owners, topology.side_edges, len(cells)
        cells = np.bincount(owners[~edges[sides]], minlength=count) == 0
        cells &= np.bincount(owners[~is_exterior[sides]], minlength=count) > 0
    return [vertices, edges, cells]


def _exact_data(bc: DirichletBC, dofs: Array, W: FunctionSpace) -> Array | None:
    """The values at some dofs of the enriched space, if the condition's formula is known."""
    g = bc.g
    assert isinstance(g, Function)
    own, sources = bc.dof_indices()[0], bc.sources
    G, comm = g.function_space.whole, W.mesh.comm
    if anywhere(comm, g.formula is None) or G is not g.function_space:
        return None
    touches = np.zeros(len(W.layout), bool)
    touches[dofs] = True
    cells = np.unique(np.concatenate([each.cells_with(touches) for each in W.maps]))

    # The formula may since have changed, as with the time, or the values have been overwritten.
    again, exact = Function(G), Function(enriched(G))
    try:
        again.interpolate(g.formula, cells)
        changes = np.abs(again.x.array[sources] - g.x.array[sources])
        largest = max(comm.allgather(np.abs(g.x.array[sources]).max(initial=0)))
        if anywhere(comm, (changes > _SAME * largest).any()):
            return None
        exact.interpolate(g.formula, cells)
    except FormError:  # It is not finite at one of the new points.
        return None

    # Each component of the unknown reads one component of g.
    values, V = np.zeros(len(W.layout)), bc.function_space.whole
    pairs = np.stack([_components(V)[own], _components(G)[sources]], axis=1)
    for target, source in np.unique(np.vstack(comm.allgather(np.unique(pairs, axis=0))), axis=0):
        values[W.maps[target].dofs] = exact.x.array[exact.function_space.maps[source].dofs]
    return values[dofs]


def _components(V: FunctionSpace) -> Array:
    """The component of each local dof."""
    components = np.zeros(len(V.layout), np.int64)
    for component, each in enumerate(V.maps[1:], 1):
        components[each.dofs] = component
    return components
