"""The space of the next order, and the functions and Dirichlet conditions that go into it."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.element.cell.interval import lagrange
from vem_petsc.element.families.vem import VEM
from vem_petsc.fem.bcs.dirichlet import DirichletBC, constrained
from vem_petsc.fem.function import Function
from vem_petsc.fem.interpolation.formulas import Formula
from vem_petsc.fem.interpolation.interpolate import interpolate
from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.fem.spaces.elements import Description
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.fields import Field
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.index_map import marked_anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_UNCHANGED = 1e-12  # A change that is only rounding, relative to the largest boundary value.
_FURTHER_NODES = 5  # On each edge, to sample what the enriched space misses of the data.


def enriched(V: FunctionSpace) -> FunctionSpace:
    """The space whose fields each have one more order."""

    def raised(part: Description) -> Description:
        if isinstance(part, Field):
            return dataclasses.replace(part, family=part.family.enriched())
        return tuple(map(raised, part))

    return FunctionSpace(V.mesh, raised(V.description))


def copy_traces(u: Function, richer: Function) -> None:
    """Give a function of the enriched space the values of u on all edges."""
    topology = u.function_space.mesh.topology
    for low, high in zip(u.function_space.maps, richer.function_space.maps, strict=True):
        _copy_trace(topology, low, u.x.array, high, richer.x.array)


def _copy_trace(
    topology: Topology, low: ComponentMap, source: Array, high: ComponentMap, target: Array
) -> None:
    ends = topology.edge_vertices
    on_vertices = target[high.entity_dofs[0]] = source[low.entity_dofs[0]]
    nodal = on_vertices[ends[:, 0]], source[low.entity_dofs[1]], on_vertices[ends[:, 1]]
    weights = lagrange(low.family.nodes, high.family.nodes[1:-1])
    target[high.entity_dofs[1]] = np.hstack(nodal) @ weights.T


@dataclass(frozen=True)
class Imposed:
    """The Dirichlet conditions in the enriched space.

    Attributes:
        dofs: The fixed local dofs.
        remainders: (components, edges), the mean square of what even that space misses of the data.
    """

    dofs: Array
    remainders: Array


@dataclass(frozen=True)
class _Traces(VEM):
    """Polynomials on the edges, with nothing inside the cells."""

    @property
    def moment_degree(self) -> int:
        return -1


def impose(V: FunctionSpace, bcs: Sequence[DirichletBC], richer: Function) -> Imposed:
    """Set the Dirichlet values of `richer` in the enriched space. Collective.

    If a component of a condition's function still holds what it interpolated from formulas, those
    are interpolated again. Otherwise `richer` keeps its values, so discrete data counts as exact.
    """
    W = richer.function_space
    msh = V.mesh
    topology = msh.topology
    on_boundary = marked_anywhere(
        topology.index_map(0), topology.edge_vertices[topology.is_exterior]
    )
    is_fixed = constrained(V, bcs)
    fixed = [
        dofs[is_held].ravel()
        for low, high in zip(V.maps, W.maps, strict=True)
        for dofs, is_held in zip(
            high.entity_dofs, _fixed_entities(topology, low, is_fixed, on_boundary), strict=True
        )
    ]
    imposed = Imposed(
        np.sort(np.concatenate(fixed)), np.zeros((len(W.maps), len(topology.index_map(1))))
    )
    data = [
        (bc, target, bc.g, source)
        for bc in bcs
        for target, source in bc.components.items()
        if isinstance(bc.g, Function) and bc.g.formulas[source]
    ]
    # A formula may communicate, so it is called on all ranks together if they all know of it.
    plans = msh.comm.allgather([_plan(target, g.formulas[c]) for _, target, g, c in data])
    if not any(plans):
        return imposed
    is_local = any(plan != plans[0] for plan in plans)

    degree = max(family.degree for family in W.families) + _FURTHER_NODES
    traces = FunctionSpace(msh, Field(_Traces(degree, "d-recipe", None, degree)))
    scalars = list(_scalar_parts(W))
    for bc, target, g, source in data:
        is_listed = np.zeros(len(V.layout), bool)
        is_listed[bc.dof_indices()[0]] = True
        entities = _fixed_entities(topology, V.maps[target], is_listed, on_boundary)
        high = W.maps[target]
        is_own = np.zeros(len(W.layout), bool)
        for dofs, is_held in zip(high.entity_dofs, entities, strict=True):
            is_own[dofs[is_held]] = True

        on_vertices = g.x.array[g.function_space.maps[source].entity_dofs[0]]
        exact = richer.x.array.copy()
        exact[high.entity_dofs[0]] = on_vertices
        replay = functools.partial(_replay, g.formulas[source], high.cells_with(is_own), is_local)
        if not replay(exact, scalars[target]):
            continue
        # The formula may have changed since, as with the time, or g may have been overwritten.
        changes = (exact[high.entity_dofs[0]] - on_vertices)[entities[0]]
        sizes = [np.abs(each).max(initial=0) for each in (changes, exact[is_own])]
        change, size = sizes if is_local else reduce(msh.comm, sizes, MPI.MAX)
        if change > _UNCHANGED * size:
            continue
        richer.x.array[is_own] = exact[is_own]

        finer = np.zeros(len(traces.layout))
        _copy_trace(topology, high, exact, traces.maps[0], finer)
        known = finer.copy()
        if replay(finer, traces):
            misses = (finer - known)[traces.maps[0].entity_dofs[1][entities[1]]]
            imposed.remainders[target, entities[1]] = (misses**2).mean(axis=1)
    return imposed


def _plan(target: int, formulas: Sequence[Formula]) -> tuple[int, list[bool]]:
    return target, [each.is_expression for each in formulas]


def _scalar_parts(V: FunctionSpace) -> Iterator[FunctionSpace]:
    """The subspace of each component."""
    if not V.num_sub_spaces:
        yield V
    for i in range(V.num_sub_spaces):
        yield from _scalar_parts(V.sub(i))


def _replay(
    formulas: Sequence[Formula], cells: Array, is_local: bool, dofs: Array, V: FunctionSpace
) -> bool:
    """Interpolate some formulas again within some cells, and say whether that was possible."""
    try:
        for formula in formulas:
            chosen = cells if formula.cells is None else np.intersect1d(cells, formula.cells)
            interpolate(dofs, V, formula.scalar(), chosen, is_local)
    except (ValueError, IndexError):  # It is not finite at a new point, or knows only the old ones.
        return False
    return True


def _fixed_entities(
    topology: Topology, dofs: ComponentMap, is_fixed: Array, on_boundary: Array
) -> list[Array]:
    """Whether all of a component's dofs are fixed on each vertex, edge and cell."""
    vertices, edges, cells = (is_fixed[each].all(axis=1) for each in dofs.entity_dofs)
    ends = topology.edge_vertices
    is_exterior = topology.is_exterior
    edges &= vertices[ends].all(axis=1)
    _, on_edge, in_cell = dofs.family.dof_counts
    if not on_edge:  # An edge that only crosses from boundary to boundary is taken to be free.
        edges &= is_exterior | ~on_boundary[ends].all(axis=1)
    if not in_cell:
        owners = topology.polygons.owners
        sides = topology.side_edges
        count = len(cells)
        cells = np.bincount(owners[~edges[sides]], minlength=count) == 0
        cells &= np.bincount(owners[~is_exterior[sides]], minlength=count) > 0
    return [vertices, edges, cells]
