"""Number the degrees of freedom, field by field: first those that a rank owns, then its ghosts.

Within a field come the vertex values, then the edge values, then the moments. At each of those
*nodes*, the field's components follow each other.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numba import float64, int32, int64, uint32

from vem_petsc.batches.batch import Batch, CellGroups
from vem_petsc.element.families.family import Family
from vem_petsc.integration.links import from_links
from vem_petsc.kernels import linalg
from vem_petsc.kernels.compilation import kernel
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.mesh.topology import ROW_BY_ROW, Topology
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.index_map import IndexMap, with_ghosts
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.porting.advice import NO_REFERENCE_CELL, Unavailable
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of, ranges


@dataclass(frozen=True, eq=False)
class DofMap:
    """The local dofs of each cell, in the element's order.

    Attributes:
        index_map: How the dofs are spread over the ranks, in blocks of `index_map_bs`.
        offsets: Cell c has the dofs `array[offsets[c]:offsets[c + 1]]`.
        array: The dofs of all cells, in blocks of `bs`.
        columns: If all cells are triangles or all quadrilaterals, DOLFINx's order of a cell's dofs.
    """

    dof_layout = Unavailable(f"{NO_REFERENCE_CELL}; use cell_dofs, or locate_dofs_topological")

    index_map: IndexMap
    offsets: Array
    array: Array
    bs: int = dataclasses.field(default=1, kw_only=True)
    index_map_bs: int = dataclasses.field(default=1, kw_only=True)
    columns: Array | None = dataclasses.field(default=None, kw_only=True)

    def cell_dofs(self, cell: int) -> Array:
        """The dofs of one cell, in the order of `columns` if it has those."""
        dofs = self.array[self.offsets[cell] : self.offsets[cell + 1]]
        return dofs if self.columns is None else dofs[self.columns]

    @property
    def list(self) -> Array:
        """A row of dofs for each cell, if all have equally many."""
        counts = np.unique(np.diff(self.offsets))
        if len(counts) > 1:
            raise AttributeError(
                "the cells' numbers of dofs differ; use dofmap.array and .offsets."
            )
        table = self.array.reshape(len(self.offsets) - 1, counts.max(initial=0))
        if self.columns is None:
            return table
        return table[:, self.columns] if len(table) else table.reshape(0, len(self.columns))


@dataclass(frozen=True, eq=False)
class ComponentMap(DofMap):
    """The dofs of one component, among all those of its space.

    Attributes:
        family: The element.
        entity_dofs: The dofs (entities, n) on each vertex, edge and cell. A tangent field has them
            on links in place of edges; see `mesh.links`.
    """

    family: Family
    entity_dofs: Sequence[Array] = ()

    @property
    def dofs(self) -> Array:
        """All its local dofs, entity by entity."""
        return np.concatenate([each.ravel() for each in self.entity_dofs])

    def on_entities(self, topology: Topology, dim: int, entities: Array) -> Array:
        """The dofs inside some vertices, edges or cells."""
        if dim == 1 and (links := topology.links_of(self.family.transformation)):
            entities = entries_of(links.offsets, entities)
        return self.entity_dofs[dim][entities].ravel()

    def cells_with(self, is_chosen: Array) -> Array:
        """The cell of each entry of `array` that is a chosen local dof."""
        return np.searchsorted(self.offsets, np.flatnonzero(is_chosen[self.array]), "right") - 1

    def of(self, batch: CellGroups) -> Array:
        """The dofs (cells, dofs) of a batch, its padding included."""
        starts = self.offsets[batch.cells]
        size = self.offsets[batch.cells[0] + 1] - starts[0]
        shape = (len(self.array) - size + 1, size)
        strides = self.array.strides * 2
        return np.ndarray(shape, self.array.dtype, self.array, 0, strides)[starts]

    def stored(self, vector: Array, batch: CellGroups) -> Array:
        """The entries of a local vector in each cell, in lanes."""
        size = self.offsets[batch.cells[0] + 1] - self.offsets[batch.cells[0]]
        dofs = linalg.empty(len(batch.cells) // WIDTH, size)
        _gather(vector, batch.cells, self.offsets, self.array, dofs)
        return dofs

    def gather(self, vector: Array, batch: Batch) -> Array:
        """A function's dofs in each cell, in lanes, converted from the stored to the element's."""
        dofs = from_links(self.stored(vector, batch), batch, self.family)
        self.family.from_stored(dofs, batch.shapes)
        return dofs

    def scatter(self, vector: Array, batch: CellGroups, element_vectors: Array) -> None:
        """Add element vectors for the stored dofs to a local vector."""
        cells = batch.cells[: batch.count]
        _scatter(element_vectors, cells, self.offsets, self.array, vector)


_CELL_DOFS = int64[::1], int64[::1], int32[::1]


@kernel(float64[:], *_CELL_DOFS, float64[:, :, ::1])
def _gather(vector: Array, cells: Array, offsets: Array, dofs: Array, out: Array) -> None:
    for i, cell in enumerate(cells):
        own = dofs[offsets[cell] : offsets[cell + 1]]
        values = out[i // WIDTH, :, i % WIDTH]
        for j in range(len(own)):
            values[j] = vector[uint32(own[j])]


@kernel(float64[:, :, :], *_CELL_DOFS, float64[:])
def _scatter(values: Array, cells: Array, offsets: Array, dofs: Array, vector: Array) -> None:
    for i, cell in enumerate(cells):
        own = dofs[offsets[cell] : offsets[cell + 1]]
        shares = values[i // WIDTH, :, i % WIDTH]
        for j in range(len(own)):
            vector[uint32(own[j])] += shares[j]


def number_dofs(topology: Topology, family: Family) -> ComponentMap:
    """The dofs of a field with one component."""
    counts = family.dof_counts
    polygons = topology.polygons
    maps = [topology.index_map(dim) for dim in range(3)]
    side_edges = topology.side_edges
    further = np.zeros((len(polygons), 0), np.int64)
    if links := topology.links_of(family.transformation):
        maps[1] = links.index_map
        side_edges = links.of_sides
        further = links.further
    owned = offsets_of([count * each.size_local for count, each in zip(counts, maps, strict=True)])
    ghost = offsets_of([count * each.num_ghosts for count, each in zip(counts, maps, strict=True)])
    start = _first_index(topology.comm, owned[-1])

    entity_dofs = []
    ghosts = [np.zeros(0, np.int64)]
    for dim, (count, entities) in enumerate(zip(counts, maps, strict=True)):
        local = np.r_[
            owned[dim] : owned[dim + 1], owned[-1] + ghost[dim] : owned[-1] + ghost[dim + 1]
        ]
        entity_dofs.append(local.astype(np.int32).reshape(len(entities), count))
        if count and dim < 2:
            numbers = with_ghosts(entities, entity_dofs[dim] + start)
            ghosts.append(numbers[entities.size_local :].ravel())

    on_sides = family.along_sides(entity_dofs[1].take(side_edges, axis=0), topology.is_reversed)
    nodes = np.hstack([entity_dofs[0].take(topology.side_vertices, axis=0), on_sides])
    rest = entity_dofs[2]
    if links and further.shape[1]:
        sides = polygons.offsets[:-1, None] + links.sides.receivers.clip(0)
        added = family.along_sides(
            entity_dofs[1][further.ravel()], topology.is_reversed[sides].ravel()
        )
        rest = np.hstack([added.reshape(len(rest), further.shape[1] * counts[1]), rest])
    offsets = nodes.shape[1] * polygons.offsets + rest.shape[1] * np.arange(len(polygons) + 1)
    is_node = np.ones(offsets[-1], bool)
    is_node[offsets[1:, None] - 1 - np.arange(rest.shape[1])] = False
    array = np.empty(offsets[-1], np.int32)
    array[is_node] = nodes.ravel()
    array[~is_node] = rest.ravel()
    index_map = IndexMap(topology.comm, owned[-1], np.concatenate(ghosts))
    return ComponentMap(index_map, offsets, array, family, entity_dofs)


def interleave(nodes: Sequence[ComponentMap], sizes: Sequence[int]) -> list[ComponentMap]:
    """The dofs of each component of some fields, given their nodes and numbers of components."""
    if sum(sizes) == 1:
        return list(nodes)
    maps = [each.index_map for each in nodes]
    owned = offsets_of([size * each.size_local for size, each in zip(sizes, maps, strict=True)])
    ghost = offsets_of([size * each.num_ghosts for size, each in zip(sizes, maps, strict=True)])
    start = _first_index(maps[0].comm, owned[-1])
    firsts = []
    ghosts = []
    for i, (size, each) in enumerate(zip(sizes, maps, strict=True)):
        own, others = (np.arange(bounds[i], bounds[i + 1], size) for bounds in (owned, ghost))
        firsts.append(np.concatenate([own, owned[-1] + others]).astype(np.int32))
        numbers = with_ghosts(each, start + own)[each.size_local :]
        ghosts.append((numbers[:, None] + np.arange(size)).ravel())
    layout = IndexMap(maps[0].comm, owned[-1], np.concatenate(ghosts))

    def component(field: ComponentMap, dofs: Array) -> ComponentMap:
        entity_dofs = [dofs[each] for each in field.entity_dofs]
        return ComponentMap(layout, field.offsets, dofs[field.array], field.family, entity_dofs)

    fields = zip(nodes, firsts, sizes, strict=True)
    return [component(field, first + c) for field, first, size in fields for c in range(size)]


def joined(maps: Sequence[DofMap], cells: Array | None = None) -> tuple[Array, Array]:
    """The offsets and the dofs of several components together, in all the cells or in some."""
    parts = [(each.offsets, each.array) for each in maps]
    if cells is not None:
        parts = [(offsets_of(np.diff(o)[cells]), a[entries_of(o, cells)]) for o, a in parts]
    if len(parts) == 1:
        return parts[0]
    offsets = np.sum([own for own, _ in parts], axis=0)
    array = np.empty(offsets[-1], np.int32)
    filled = offsets[:-1].copy()
    for own, dofs in parts:
        array[ranges(filled, np.diff(own))] = dofs
        filled += np.diff(own)
    return offsets, array


def by_entity(nodes: Sequence[ComponentMap], sizes: Sequence[int], num_sides: int) -> Array:
    """The order in which DOLFINx lists a cell's dofs, as positions among the `joined` ones.

    Each field has the dofs of the corners, then of the sides, then the moments. Its `sizes`
    components follow each other at each node.
    """
    corners = ROW_BY_ROW if num_sides == 4 else slice(None)
    columns = []
    first = 0
    for each, size in zip(nodes, sizes, strict=True):
        on_vertex, on_edge, _ = each.family.dof_counts
        count = int(np.diff(each.offsets[:2]).sum())
        ring = np.arange(num_sides * (on_vertex + on_edge)).reshape(num_sides, on_vertex + on_edge)
        parts = ring[corners, :on_vertex], ring[:, on_vertex:], np.arange(ring.size, count)
        order = np.concatenate(parts, axis=None)
        columns.append(first + order[:, None] + count * np.arange(size))
        first += size * count
    return np.concatenate(columns, axis=None)


def _first_index(comm: MPI.Comm, count: int) -> int:
    """The global index of the first of a rank's `count` dofs."""
    starts = rank_offsets(comm, count)
    if starts[-1] > np.iinfo(PETSc.IntType).max:
        raise OverflowError(f"{starts[-1]} unknowns need a PETSc built with 64-bit indices.")
    return starts[comm.rank]
