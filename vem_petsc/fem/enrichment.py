"""The space of the next order, and the functions and Dirichlet conditions that go into it."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.cell.interval import lagrange
from vem_petsc.fem.bcs import DirichletBC, constrained
from vem_petsc.fem.dofmap import ComponentMap
from vem_petsc.fem.elements import Description
from vem_petsc.fem.function import Function
from vem_petsc.fem.space import FunctionSpace
from vem_petsc.forms.fields import Field
from vem_petsc.mesh.rendezvous import anywhere
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.index_map import marked_anywhere
from vem_petsc.parallel.runtime import MPI

_UNCHANGED = 1e-12  # A change that is only rounding, relative to the largest boundary value.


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
    """Set the Dirichlet values of `richer` in the enriched space, and return the fixed dofs.

    If a condition's function still holds what it interpolated from a formula, that formula is
    interpolated again. Otherwise `richer` keeps its values, so the discrete data counts as exact.
    """
    W = richer.function_space
    is_fixed = _fixed(V, constrained(V, bcs), W)
    for bc in bcs:
        is_own = is_fixed if len(bcs) == 1 else _fixed(V, constrained(V, [bc]), W)
        if (exact := _exact_data(bc, is_own, W)) is not None:
            richer.x.array[is_own] = exact
    return np.flatnonzero(is_fixed).astype(np.int32)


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


def _exact_data(bc: DirichletBC, is_own: Array, W: FunctionSpace) -> Array | None:
    """The values at a condition's dofs of the enriched space, if its formula is known."""
    g, comm = bc.g, W.mesh.comm
    if not isinstance(g, Function) or anywhere(comm, g.formula is None):
        return None
    V, G = bc.function_space.whole, g.function_space
    if G.whole is not G:
        return None
    exact = Function(W if G.description == V.description else enriched(G))
    try:
        exact.interpolate(g.formula, np.concatenate([each.cells_with(is_own) for each in W.maps]))
    except (ValueError, IndexError):  # It is not finite at a new point, or knows only the old ones.
        return None

    # Each component of the unknown reads one component of g.
    pairs = np.stack([_components(V)[bc.dof_indices()[0]], _components(G)[bc.sources]], axis=1)
    values, given = np.zeros((2, len(W.layout)))
    for target, source in np.unique(np.vstack(comm.allgather(np.unique(pairs, axis=0))), axis=0):
        dofs, on_vertices = W.maps[target].dofs, W.maps[target].entity_dofs[0]
        given[dofs] = values[dofs] = exact.x.array[exact.function_space.maps[source].dofs]
        given[on_vertices] = g.x.array[G.maps[source].entity_dofs[0]]

    # The formula may have changed since, as with the time, or g may have been overwritten.
    sizes = [np.abs(each[is_own]).max(initial=0) for each in (values - given, values)]
    change, size = reduce(comm, sizes, MPI.MAX)
    return values[is_own] if change <= _UNCHANGED * size else None


def _components(V: FunctionSpace) -> Array:
    """The component of each local dof."""
    components = np.zeros(len(V.layout), np.int64)
    for component, each in enumerate(V.maps[1:], 1):
        components[each.dofs] = component
    return components
