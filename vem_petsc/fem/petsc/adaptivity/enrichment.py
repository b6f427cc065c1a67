"""The enriched space, of order k + 1, and the transfer of functions and Dirichlet data to it.

A function remembers the formulas that it has interpolated. If a Dirichlet condition's function
still holds their values, the formulas are interpolated again in the enriched space, so that the
error of the boundary data counts too. Any other Dirichlet data is taken to be exact.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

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

# A change of the boundary data by this fraction of its largest value is only rounding.
_UNCHANGED = 1e-12
# The number of extra nodes on each edge, at which the error of the boundary data is sampled.
_FURTHER_NODES = 5


def enriched(V: FunctionSpace) -> FunctionSpace:
    """The space in which each field has an order that is higher by one."""

    def raised(part: Description) -> Description:
        if isinstance(part, Field):
            return dataclasses.replace(part, family=part.family.enriched())
        return tuple(raised(subpart) for subpart in part)

    return FunctionSpace(V.mesh, raised(V.description))


def copy_traces(u: Function, richer: Function) -> None:
    """Give a function of the enriched space the values of u on all edges."""
    topology = u.function_space.mesh.topology
    for low, high in zip(u.function_space.maps, richer.function_space.maps, strict=True):
        _copy_trace(topology, low, u.x.array, high, richer.x.array)


def _copy_trace(
    topology: Topology, low: ComponentMap, source: Array, high: ComponentMap, target: Array
) -> None:
    """Interpolate one component on the edges, from the space of low order to that of high order."""
    on_vertices = source[low.entity_dofs[0]]
    target[high.entity_dofs[0]] = on_vertices

    starts, ends = topology.edge_vertices.T
    along_edges = np.hstack([on_vertices[starts], source[low.entity_dofs[1]], on_vertices[ends]])
    weights = lagrange(low.family.nodes, high.family.nodes[1:-1])
    target[high.entity_dofs[1]] = along_edges @ weights.T


@dataclass(frozen=True)
class Imposed:
    """The Dirichlet conditions in the enriched space.

    Attributes:
        dofs: The fixed local dofs.
        remainders: (components, edges), the mean square of the part of the data that even the
            enriched space misses.
    """

    dofs: Array
    remainders: Array


class _FixedEntities(NamedTuple):
    """Masks of the vertices, the edges and the cells on which a component is fixed."""

    vertices: Array
    edges: Array
    cells: Array

    def dofs_in(self, dofmap: ComponentMap) -> Array:
        """The dofs that a component of any order has on these entities."""
        pairs = zip(dofmap.entity_dofs, self, strict=True)
        return np.concatenate([dofs[is_fixed].ravel() for dofs, is_fixed in pairs])


class _Datum(NamedTuple):
    """One component of a Dirichlet condition whose function has interpolated formulas.

    Attributes:
        bc: The condition.
        component: The component of the problem's space that is fixed.
        function: The function that holds the values.
        source: The component of that function.
    """

    bc: DirichletBC
    component: int
    function: Function
    source: int

    @property
    def formulas(self) -> list[Formula]:
        return self.function.formulas[self.source]


@dataclass(frozen=True)
class _Traces(VEM):
    """A family of polynomials on the edges, with no dofs inside the cells."""

    @property
    def moment_degree(self) -> int:
        return -1


def impose(V: FunctionSpace, bcs: Sequence[DirichletBC], richer: Function) -> Imposed:
    """Carry conditions from V to the enriched space, and set their values in `richer`. Collective.

    Where no formulas give better values, `richer` keeps the values that it has.
    """
    W = richer.function_space
    msh = V.mesh
    topology = msh.topology
    boundary_vertices = topology.edge_vertices[topology.is_exterior]
    on_boundary = marked_anywhere(topology.index_map(0), boundary_vertices)

    is_fixed = constrained(V, bcs)
    fixed_dofs = [
        _fixed_entities(topology, low, is_fixed, on_boundary).dofs_in(high)
        for low, high in zip(V.maps, W.maps, strict=True)
    ]
    remainders = np.zeros((len(W.maps), len(topology.index_map(1))))
    imposed = Imposed(np.sort(np.concatenate(fixed_dofs)), remainders)

    # A formula may communicate, so all ranks call it together if they all have the same formulas.
    data = list(_data_with_formulas(bcs))
    signatures = msh.comm.allgather([_signature(datum) for datum in data])
    if not any(signatures):
        return imposed
    is_local = any(signature != signatures[0] for signature in signatures)

    degree = max(family.degree for family in W.families) + _FURTHER_NODES
    traces = FunctionSpace(msh, Field(_Traces(degree, "d-recipe", None, degree)))
    scalar_spaces = list(_scalar_subspaces(W))
    for datum in data:
        is_listed = np.zeros(len(V.layout), bool)
        is_listed[datum.bc.dof_indices()[0]] = True
        entities = _fixed_entities(topology, V.maps[datum.component], is_listed, on_boundary)
        high = W.maps[datum.component]
        is_imposed = np.zeros(len(W.layout), bool)
        is_imposed[entities.dofs_in(high)] = True
        replay = functools.partial(_replay, datum.formulas, high.cells_with(is_imposed), is_local)

        # Interpolate the formulas in the enriched space.
        source_map = datum.function.function_space.maps[datum.source]
        on_vertices = datum.function.x.array[source_map.entity_dofs[0]]
        exact = richer.x.array.copy()
        exact[high.entity_dofs[0]] = on_vertices
        if not replay(exact, scalar_spaces[datum.component]):
            continue

        # The values at the vertices must not have changed. They have if a formula reads the time,
        # or if the function has been overwritten since it was interpolated.
        changes = (exact[high.entity_dofs[0]] - on_vertices)[entities.vertices]
        sizes = [np.abs(changes).max(initial=0), np.abs(exact[is_imposed]).max(initial=0)]
        change, size = sizes if is_local else reduce(msh.comm, sizes, MPI.MAX)
        if change > _UNCHANGED * size:
            continue
        richer.x.array[is_imposed] = exact[is_imposed]

        remainder = _remainder(replay, traces, high, exact, entities.edges)
        if remainder is not None:
            remainders[datum.component, entities.edges] = remainder
    return imposed


def _remainder(
    replay: Callable[[Array, FunctionSpace], bool],
    traces: FunctionSpace,
    high: ComponentMap,
    dofs: Array,
    edges: Array,
) -> Array | None:
    """The mean square of the difference between formulas and their interpolant, edge by edge.

    The result is None if the formulas cannot be evaluated at further nodes.

    Args:
        replay: Interpolates the formulas into the dofs of a space.
        traces: A space on the edges that has further nodes.
        high: The interpolant's component of the enriched space.
        dofs: The dofs of the interpolant.
        edges: A mask of the edges.
    """
    (trace_map,) = traces.maps
    of_interpolant = np.zeros(len(traces.layout))
    _copy_trace(traces.mesh.topology, high, dofs, trace_map, of_interpolant)
    of_formulas = of_interpolant.copy()
    if not replay(of_formulas, traces):
        return None
    misses = (of_formulas - of_interpolant)[trace_map.entity_dofs[1][edges]]
    return (misses**2).mean(axis=1)


def _data_with_formulas(bcs: Sequence[DirichletBC]) -> Iterator[_Datum]:
    for bc in bcs:
        if isinstance(bc.g, Function):
            for component, source in bc.components.items():
                if bc.g.formulas[source]:
                    yield _Datum(bc, component, bc.g, source)


def _signature(datum: _Datum) -> tuple[int, list[bool]]:
    """A summary of a datum. The ranks interpolate together only if their summaries agree."""
    return datum.component, [formula.is_expression for formula in datum.formulas]


def _scalar_subspaces(V: FunctionSpace) -> Iterator[FunctionSpace]:
    """The subspace of each component."""
    if not V.num_sub_spaces:
        yield V
    for i in range(V.num_sub_spaces):
        yield from _scalar_subspaces(V.sub(i))


def _replay(
    formulas: Sequence[Formula], cells: Array, is_local: bool, dofs: Array, V: FunctionSpace
) -> bool:
    """Interpolate formulas into `dofs` within some cells, and return whether that was possible."""
    try:
        for formula in formulas:
            chosen = cells if formula.cells is None else np.intersect1d(cells, formula.cells)
            interpolate(dofs, V, formula.scalar(), chosen, is_local)
    except (ValueError, IndexError):
        # The formula is not finite at a new point, or is a table of values at the old points.
        return False
    return True


def _fixed_entities(
    topology: Topology, dofmap: ComponentMap, is_fixed: Array, on_boundary: Array
) -> _FixedEntities:
    """The entities on which all of a component's dofs are fixed.

    An edge or a cell without dofs of its own is judged by the entities around it.

    Args:
        topology: The mesh's topology.
        dofmap: The dofs of the component.
        is_fixed: Whether each local dof is fixed.
        on_boundary: Whether each vertex is on the boundary.
    """
    vertices, edges, cells = (is_fixed[dofs].all(axis=1) for dofs in dofmap.entity_dofs)
    _, dofs_per_edge, dofs_per_cell = dofmap.family.dof_counts
    ends = topology.edge_vertices
    is_exterior = topology.is_exterior

    edges &= vertices[ends].all(axis=1)
    if not dofs_per_edge:  # An interior edge between two boundary vertices is taken to be free.
        edges &= is_exterior | ~on_boundary[ends].all(axis=1)

    if not dofs_per_cell:  # A cell is fixed if all its sides are, and one of them is interior.
        owners = topology.polygons.owners
        sides = topology.side_edges
        num_free_sides = np.bincount(owners[~edges[sides]], minlength=len(cells))
        num_interior_sides = np.bincount(owners[~is_exterior[sides]], minlength=len(cells))
        cells = (num_free_sides == 0) & (num_interior_sides > 0)
    return _FixedEntities(vertices, edges, cells)
