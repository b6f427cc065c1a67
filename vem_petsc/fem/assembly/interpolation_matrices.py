"""The matrices of interpolation from one space to another, of functions or of their gradients.

Each such matrix is the product of two factors. The first takes the source's dofs to the dofs of the
interpolant, separately in each cell. It is found column by column, by interpolating one local basis
function in all cells at once. The second factor combines the values that neighbouring cells give
for a shared dof.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy
import ufl
from ufl.core.expr import Expr

from vem_petsc.batches.batch import Batch, batches
from vem_petsc.element.families.family import Family
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.operators import local_to_global
from vem_petsc.fem.assembly.sparse.sparsity import global_indices
from vem_petsc.fem.function import Function
from vem_petsc.fem.interpolation.interpolate import expression_sampler
from vem_petsc.fem.interpolation.stencils import Stencil
from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.integration.links import from_links
from vem_petsc.mesh.links import Links
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array, entries_of, ranges

_LinearMap = Callable[[Function], Expr]


def discrete_gradient(space0: FunctionSpace, space1: FunctionSpace) -> PETSc.Mat:
    """The matrix that takes a function of ("VEM", k) to its gradient in ("VEM-N", k). Collective.

    The second space holds the gradient exactly, so the curl of the result is zero.
    """
    is_scalar = space0.value_shape == () and space0.families[0].is_continuous
    transformations = [family.transformation for family in space1.families]
    if not is_scalar or transformations != [Transformation.CIRCULATIONS]:
        raise FormError('discrete_gradient takes a scalar space ("VEM", k), and then ("VEM-N", k).')
    return _matrix(space0, space1, ufl.grad)


def interpolation_matrix(V0: FunctionSpace, V1: FunctionSpace) -> PETSc.Mat:
    """The matrix of `u1.interpolate(u0)`, for u0 in V0 and u1 in V1, on one mesh. Collective."""
    return _matrix(V0, V1, lambda u: u)


class _LocalBasisFunction(Function):
    """A function that is, in each cell separately, the basis function of one stored dof.

    Attributes:
        component: The component that the dof belongs to.
        position: The dof's position among the cell's dofs of that component.
    """

    component = 0
    position = 0

    def gather(self, batch: Batch, component: int) -> Array:
        dofmap = self.function_space.maps[component]
        dofs = dofmap.stored(self.x.array, batch)  # All are zero.
        if component == self.component:
            dofs[:, self.position] = 1
        return from_links(dofs, batch, dofmap.family)


class _Interpolant(NamedTuple):
    """One component of the interpolant of a `_LocalBasisFunction`, on a batch.

    Attributes:
        batch: The cells.
        source: The component of the basis function.
        position: The position of the basis function's dof in a cell.
        target: The component of the interpolant.
        dofs: (cells, dofs), the interpolant's dofs in each cell.
    """

    batch: Batch
    source: int
    position: int
    target: int
    dofs: Array


class _Entries(NamedTuple):
    """Some entries of a sparse matrix, in coordinate format."""

    values: Array
    rows: Array
    columns: Array


def _matrix(V0: FunctionSpace, V1: FunctionSpace, linear_map: _LinearMap) -> PETSc.Mat:
    """The matrix that takes u in V0 to the interpolant of `linear_map(u)` in V1."""
    if V0.mesh is not V1.mesh or V0.whole is not V0 or V1.whole is not V1:
        raise FormError("the two spaces must be on one mesh, and neither may be a subspace.")
    comm = V0.mesh.comm
    with collective(comm):
        to_cells = _cell_matrices(V0, V1, linear_map)
    from_cells = [_averaging_matrix(V0.mesh.topology, dofmap) for dofmap in V1.maps]
    local = (scipy.sparse.hstack(from_cells) @ scipy.sparse.vstack(to_cells)).tocoo()

    # Each entry goes to the owner of its row.
    layout = V1.layout
    owners = np.concatenate([np.full(layout.size_local, comm.rank), layout.owners])
    exchange = Exchange(comm, owners[local.row])
    rows = exchange.send(global_indices(layout)[local.row]) - layout.local_range[0]
    columns = exchange.send(global_indices(V0.layout)[local.col])
    shape = layout.size_local, V0.layout.size_global
    owned = scipy.sparse.csr_array((exchange.send(local.data), (rows, columns)), shape)

    free_garbage(comm)
    sizes = [(V.layout.size_local, V.layout.size_global) for V in (V1, V0)]
    csr = owned.indptr.astype(PETSc.IntType), owned.indices.astype(PETSc.IntType), owned.data
    A = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    A.setBlockSizes(V1.block_size, V0.block_size)
    A.setLGMap(local_to_global(V1), local_to_global(V0))
    return A


def _cell_matrices(
    V0: FunctionSpace, V1: FunctionSpace, linear_map: _LinearMap
) -> list[scipy.sparse.csr_array]:
    """For each component of V1, the matrix from V0's local dofs to the interpolant in each cell.

    The rows correspond to the entries of the component's `ComponentMap.array`.
    """
    no_entries = _Entries(np.zeros(0), np.zeros(0, int), np.zeros(0, int))
    entries = [[no_entries] for _ in V1.maps]
    for batch, source, position, target, dofs in _interpolants(V0, V1, linear_map):
        rows = _rows_of_cells(V1.maps[target], batch)
        cell_columns = V0.maps[source].of(batch)[: batch.count, position, None]
        columns = cell_columns.repeat(rows.shape[1], axis=1)
        may_depend = _may_depend(V1.families[target], V0.families[source], batch, position)
        is_kept = may_depend & (dofs != 0)
        entries[target].append(_Entries(dofs[is_kept], rows[is_kept], columns[is_kept]))

    matrices = []
    for dofmap, parts in zip(V1.maps, entries, strict=True):
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        shape = len(dofmap.array), len(V0.layout)
        matrices.append(scipy.sparse.csr_array((values, (rows, columns)), shape))
    return matrices


def _interpolants(
    V0: FunctionSpace, V1: FunctionSpace, linear_map: _LinearMap
) -> Iterator[_Interpolant]:
    """Interpolate the image of each local basis function of V0, batch by batch."""
    basis_function = _LocalBasisFunction(V0)
    sample = expression_sampler(V1, linear_map(basis_function))
    geometry = V1.mesh.geometry
    degree = max(family.degree for family in V0.families + V1.families)

    for batch in batches(geometry, np.arange(len(geometry.cells)), degree):
        stencils = {family: Stencil(batch, family) for family in V1.families}
        for source, dofmap in enumerate(V0.maps):
            for position in range(dofmap.of(batch).shape[1]):
                basis_function.component = source
                basis_function.position = position
                samples = {family: sample(stencil) for family, stencil in stencils.items()}
                for target, family in enumerate(V1.families):
                    entries = [i for i, component in enumerate(V1.entries) if component == target]
                    dofs = stencils[family].dofs(samples[family], entries)
                    yield _Interpolant(batch, source, position, target, dofs)


def _rows_of_cells(dofmap: ComponentMap, batch: Batch) -> Array:
    """(cells, dofs), the positions of the element's dofs in `dofmap.array`.

    In that array, a cell's boundary dofs come first, and its moments last. Between them may lie the
    extra fluxes of edges with three or more cells; see `mesh.links`.
    """
    family = dofmap.family
    _, _, num_moments = family.dof_counts
    num_on_boundary = family.num_dofs(batch.shapes.num_sides) - num_moments
    cells = batch.cells[: batch.count, None]
    on_boundary = dofmap.offsets[cells] + np.arange(num_on_boundary)
    moments = dofmap.offsets[cells + 1] + np.arange(-num_moments, 0)
    return np.hstack([on_boundary, moments])


def _may_depend(target: Family, source: Family, batch: Batch, position: int) -> Array:
    """Whether each dof of the target element may depend on one dof of the source element.

    On a side, a continuous function is determined by the dofs of that side. Any dependence on
    other dofs is rounding, and is kept out of the matrix.
    """
    num_sides = batch.shapes.num_sides
    is_side_affected = np.ones(num_sides, bool)
    if source.is_continuous:
        nodes_per_side = sum(source.dof_counts[:2])
        num_nodes = nodes_per_side * num_sides
        past_side_start = (position - nodes_per_side * np.arange(num_sides)) % num_nodes
        is_side_affected = (past_side_start <= nodes_per_side) & (position < num_nodes)

    on_vertex, on_edge, in_cell = target.dof_counts
    return np.concatenate([is_side_affected.repeat(on_vertex + on_edge), np.ones(in_cell, bool)])


def _averaging_matrix(topology: Topology, dofmap: ComponentMap) -> scipy.sparse.csr_array:
    """The matrix from the dofs of each cell to the stored dofs. Collective.

    It combines the values of neighbouring cells in the same way as `Function.interpolate`.
    """
    links = topology.links_of(dofmap.family.transformation)
    if links is None:
        values, rows, columns = _averaging_of_values(dofmap)
    else:
        values, rows, columns = _averaging_of_links(topology, dofmap, links)
    shape = len(dofmap.index_map), len(dofmap.array)
    return scipy.sparse.csr_array((values, (rows, columns)), shape)


def _averaging_of_values(dofmap: ComponentMap) -> _Entries:
    """Each dof is the mean of the values that its cells give."""
    rows = dofmap.array
    local_counts = np.bincount(rows, minlength=len(dofmap.index_map))
    counts = combine(dofmap.index_map, local_counts, np.add)
    return _Entries(1 / counts[rows], rows, np.arange(len(rows)))


def _averaging_of_links(topology: Topology, dofmap: ComponentMap, links: Links) -> _Entries:
    """The averaging for a tangent field. Its moments are just copied.

    The dofs on an edge are *links*, which are independent fluxes or circulations; see `mesh.links`.
    Each side contributes to all the links of its edge.
    """
    family = dofmap.family
    _, on_edge, in_cell = family.dof_counts
    polygons = topology.polygons
    edges = topology.side_edges

    # (sides, on_edge): where each side's dofs are in `dofmap.array`, in the direction of its edge.
    place_in_cell = np.arange(len(edges)) - polygons.offsets[polygons.owners]
    starts = dofmap.offsets[polygons.owners] + on_edge * place_in_cell
    side_columns = family.along_sides(starts[:, None] + np.arange(on_edge), topology.is_reversed)

    # These arrays have an entry for each pair of a side and a link of the side's edge.
    sides = np.arange(len(edges)).repeat(np.diff(links.offsets)[edges])
    side_links = entries_of(links.offsets, edges)
    num_cells = topology.edge_counts[edges[sides]]
    signs = links.sides.signs[sides]
    if family.transformation is Transformation.OUTFLOWS:
        # A link is the flux out of one cell. On an interior edge, the mean flux out of all the
        # edge's cells is subtracted. On the boundary, a link may instead be the flux into its cell.
        is_own_link = (side_links == links.of_sides[sides]) & (signs > 0)
        weights = np.where(num_cells > 1, is_own_link - 1 / num_cells, signs)
    else:
        weights = signs / num_cells

    moments = ranges(dofmap.offsets[1:] - in_cell, np.full(len(polygons), in_cell))
    return _Entries(
        values=np.concatenate([weights.repeat(on_edge), np.ones(len(moments))]),
        rows=np.concatenate([dofmap.entity_dofs[1][side_links].ravel(), dofmap.array[moments]]),
        columns=np.concatenate([side_columns[sides].ravel(), moments]),
    )
