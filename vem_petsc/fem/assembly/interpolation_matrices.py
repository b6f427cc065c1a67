"""The matrices of interpolation from one space to another, of functions or of their gradients."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse
import ufl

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
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array, entries_of, ranges


def discrete_gradient(space0: FunctionSpace, space1: FunctionSpace) -> PETSc.Mat:
    """The matrix that takes a function of ("VEM", k) to its gradient in ("VEM-N", k). Collective.

    That space holds the gradient exactly, so the curl of the result is zero.
    """
    is_scalar = space0.value_shape == () and space0.families[0].is_continuous
    transformations = [family.transformation for family in space1.families]
    if not is_scalar or transformations != [Transformation.CIRCULATIONS]:
        raise FormError('discrete_gradient takes a scalar space ("VEM", k), and then ("VEM-N", k).')
    return _matrix(space0, space1, ufl.grad)


def interpolation_matrix(V0: FunctionSpace, V1: FunctionSpace) -> PETSc.Mat:
    """The matrix of `u1.interpolate(u0)`, for u0 in V0 and u1 in V1, on one mesh. Collective."""
    return _matrix(V0, V1, lambda u: u)


class _Probe(Function):
    """In every cell at once, the function of one of the cell's stored dofs.

    Attributes:
        chosen: The component, and the position among a cell's dofs of it.
    """

    chosen = 0, 0

    def gather(self, batch: Batch, component: int) -> Array:
        dofmap = self.function_space.maps[component]
        dofs = dofmap.stored(self.x.array, batch)
        if component == self.chosen[0]:
            dofs[:, self.chosen[1]] = 1
        dofs = from_links(dofs, batch, dofmap.family)
        dofmap.family.from_stored(dofs, batch.shapes)
        return dofs


def _matrix(
    V0: FunctionSpace, V1: FunctionSpace, operator: Callable[[Function], ufl.core.expr.Expr]
) -> PETSc.Mat:
    """The matrix of interpolating a linear expression of a function."""
    if V0.mesh is not V1.mesh or V0.whole is not V0 or V1.whole is not V1:
        raise FormError("the two spaces must be on one mesh, and neither may be a subspace.")
    comm = V0.mesh.comm
    topology = V0.mesh.topology
    with collective(comm):
        by_cell = _cell_matrices(_Probe(V0), V1, operator)
    shares = scipy.sparse.hstack([_shares(topology, each) for each in V1.maps])
    local = (shares @ scipy.sparse.vstack(by_cell)).tocoo()

    # Each row goes to its owner.
    layout = V1.layout
    owners = np.concatenate([np.full(layout.size_local, comm.rank), layout.owners])
    exchange = Exchange(comm, owners[local.row])
    rows = exchange.send(global_indices(layout)[local.row]) - layout.local_range[0]
    columns = exchange.send(global_indices(V0.layout)[local.col])
    shape = layout.size_local, V0.layout.size_global
    owned = scipy.sparse.csr_array((exchange.send(local.data), (rows, columns)), shape)
    csr = owned.indptr.astype(PETSc.IntType), owned.indices.astype(PETSc.IntType), owned.data

    free_garbage(comm)
    sizes = [(V.layout.size_local, V.layout.size_global) for V in (V1, V0)]
    A = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    A.setBlockSizes(V1.block_size, V0.block_size)
    A.setLGMap(local_to_global(V1), local_to_global(V0))
    return A


def _cell_matrices(
    probe: _Probe, V1: FunctionSpace, operator: Callable[[Function], ufl.core.expr.Expr]
) -> list[scipy.sparse.csr_array]:
    """For each component, the matrix from the probe's local dofs to the element's dofs.

    Its rows are the entries of the component's `array`.
    """
    V0 = probe.function_space
    found = [[(np.zeros(0), np.zeros(0, int), np.zeros(0, int))] for _ in V1.maps]
    for batch, target, source, column, dofs in _responses(probe, V1, operator):
        rows = _rows(V1.maps[target], batch)
        is_kept = _may_depend(V1.families[target], V0.families[source], batch, column) & (dofs != 0)
        columns = V0.maps[source].of(batch)[: batch.count, column, None].repeat(rows.shape[1], 1)
        found[target].append((dofs[is_kept], rows[is_kept], columns[is_kept]))
    matrices = []
    for dofmap, parts in zip(V1.maps, found, strict=True):
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        shape = len(dofmap.array), len(V0.layout)
        matrices.append(scipy.sparse.csr_array((values, (rows, columns)), shape))
    return matrices


def _responses(
    probe: _Probe, V1: FunctionSpace, operator: Callable[[Function], ufl.core.expr.Expr]
) -> Iterator[tuple[Batch, int, int, int, Array]]:
    """The batch, the two components, the probe's position, and the interpolant's dofs."""
    V0 = probe.function_space
    geometry = V1.mesh.geometry
    sample = expression_sampler(V1, operator(probe))
    degree = max(family.degree for family in V0.families + V1.families)
    for batch in batches(geometry, np.arange(len(geometry.cells)), degree):
        stencils = {family: Stencil(batch, family) for family in V1.families}
        for source, dofmap in enumerate(V0.maps):
            for column in range(dofmap.of(batch).shape[1]):
                probe.chosen = source, column
                samples = {family: sample(stencil) for family, stencil in stencils.items()}
                for target, family in enumerate(V1.families):
                    entries = [entry for entry, c in enumerate(V1.entries) if c == target]
                    dofs = stencils[family].dofs(samples[family], entries)
                    yield batch, target, source, column, dofs


def _rows(dofmap: ComponentMap, batch: Batch) -> Array:
    """(cells, dofs), where the element's dofs are in `array`. Further links lie between them."""
    family = dofmap.family
    cells = batch.cells[: batch.count, None]
    in_cell = family.dof_counts[2]
    around = np.arange(family.num_dofs(batch.shapes.num_sides) - in_cell)
    moments = np.arange(-in_cell, 0)
    return np.hstack([dofmap.offsets[cells] + around, dofmap.offsets[cells + 1] + moments])


def _may_depend(target: Family, source: Family, batch: Batch, column: int) -> Array:
    """Whether each dof of an element may depend on one of another, and not by rounding alone.

    On a side, a continuous function is known from the dofs of that side.
    """
    num_sides = batch.shapes.num_sides
    on_vertex, on_edge, in_cell = target.dof_counts
    is_near = np.ones(num_sides, bool)
    if source.is_continuous:
        step = sum(source.dof_counts[:2])
        distances = (column - step * np.arange(num_sides)) % (step * num_sides)
        is_near = (distances <= step) & (column < step * num_sides)
    return np.concatenate([is_near.repeat(on_vertex + on_edge), np.ones(in_cell, bool)])


def _shares(topology: Topology, dofmap: ComponentMap) -> scipy.sparse.csr_array:
    """The matrix from the cells' own dofs to the stored ones, as in `fem.stencils`. Collective."""
    family = dofmap.family
    polygons = topology.polygons
    shape = len(dofmap.index_map), len(dofmap.array)
    rows = dofmap.array
    columns = np.arange(shape[1])
    links = topology.links_of(family.transformation)
    if links is None:
        counts = combine(dofmap.index_map, np.bincount(rows, minlength=shape[0]), np.add)
        return scipy.sparse.csr_array((1 / counts[rows], (rows, columns)), shape)

    _, on_edge, in_cell = family.dof_counts
    edges = topology.side_edges
    positions = np.arange(len(edges)) - polygons.offsets[polygons.owners]
    firsts = dofmap.offsets[polygons.owners] + on_edge * positions
    of_sides = family.along_sides(firsts[:, None] + np.arange(on_edge), topology.is_reversed)

    # Each side has a share in all the links of its edge.
    sides = np.arange(len(edges)).repeat(np.diff(links.offsets)[edges])
    chosen = entries_of(links.offsets, edges)
    counts = topology.edge_counts[edges[sides]]
    signs = links.sides.signs[sides]
    if family.transformation is Transformation.OUTFLOWS:
        weights = ((chosen == links.of_sides[sides]) & (signs > 0)) - (counts > 1) / counts
    else:
        weights = signs / counts
    moments = ranges(dofmap.offsets[1:] - in_cell, np.full(len(polygons), in_cell))
    values = np.concatenate([weights.repeat(on_edge), np.ones(len(moments))])
    rows = np.concatenate([dofmap.entity_dofs[1][chosen].ravel(), dofmap.array[moments]])
    columns = np.concatenate([of_sides[sides].ravel(), moments])
    return scipy.sparse.csr_array((values, (rows, columns)), shape)
