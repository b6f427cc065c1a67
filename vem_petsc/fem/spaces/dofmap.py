"""Number the degrees of freedom, and map each cell to its dofs.

A rank's local dofs are those that it owns, followed by its ghosts. Both parts are ordered field by
field. A field has its vertex values first, then its edge values, then its moments. Each value or
moment is a *node*, and the field's components are numbered consecutively at each node.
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
from vem_petsc.submesh.support import Support
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of, ranges


@dataclass(frozen=True, eq=False)
class DofMap:
    """The local dofs of each cell in the element's order, in CSR form.

    Attributes:
        index_map: How the dofs are spread over the ranks, in blocks of `index_map_bs`.
        offsets: Cell c has the dofs `array[offsets[c]:offsets[c + 1]]`.
        array: The dofs of all cells, in blocks of `bs`.
        columns: The permutation of a cell's dofs into DOLFINx's order. It is given only if the
            cells are all triangles or all quadrilaterals.
    """

    dof_layout = Unavailable(f"{NO_REFERENCE_CELL}; use cell_dofs, or locate_dofs_topological")

    index_map: IndexMap
    offsets: Array
    array: Array
    bs: int = dataclasses.field(default=1, kw_only=True)
    index_map_bs: int = dataclasses.field(default=1, kw_only=True)
    columns: Array | None = dataclasses.field(default=None, kw_only=True)

    def cell_dofs(self, cell: int) -> Array:
        """The dofs of one cell, in the order of `columns` if that is given."""
        dofs = self.array[self.offsets[cell] : self.offsets[cell + 1]]
        return dofs if self.columns is None else dofs[self.columns]

    @property
    def list(self) -> Array:
        """A row of dofs for each cell. All cells must have equally many dofs."""
        counts = np.unique(np.diff(self.offsets))
        if len(counts) > 1:
            raise AttributeError(
                "the cells' numbers of dofs differ; use dofmap.array and .offsets."
            )

        num_cells = len(self.offsets) - 1
        table = self.array.reshape(num_cells, counts.max(initial=0))
        if self.columns is None:
            return table
        if num_cells == 0:
            return table.reshape(0, len(self.columns))
        return table[:, self.columns]


@dataclass(frozen=True, eq=False)
class ComponentMap(DofMap):
    """The dofs of one component, numbered among all the dofs of its space.

    Attributes:
        family: The element.
        entity_dofs: Three arrays (entities, n), with the dofs on each vertex, edge and cell. For a
            tangent field, the second array has a row for each independent flux or circulation on an
            edge; see `mesh.links`.
        support: The submesh that the field lives on, if any. The entities of `entity_dofs` are then
            the submesh's, but the cells of `offsets` are the root's.
    """

    family: Family
    entity_dofs: Sequence[Array] = ()
    support: Support | None = None

    @property
    def dofs(self) -> Array:
        """All the component's local dofs, entity by entity."""
        return np.concatenate([dofs.ravel() for dofs in self.entity_dofs])

    def on_entities(self, topology: Topology, dim: int, entities: Array) -> Array:
        """The dofs of some vertices, edges or cells, without those on the entities' boundaries."""
        if self.family.is_global:
            return self.dofs[: int(dim == topology.dim and len(entities) > 0)]
        links = topology.links_of(self.family.transformation) if dim == 1 else None
        rows = entries_of(links.offsets, entities) if links else entities
        return self.entity_dofs[dim][rows].ravel()

    def cells_with(self, is_chosen: Array) -> Array:
        """The cells with a dof in the mask `is_chosen`. A cell is repeated for each such dof."""
        positions = np.flatnonzero(is_chosen[self.array])
        return np.searchsorted(self.offsets, positions, "right") - 1

    def of(self, batch: CellGroups) -> Array:
        """The dofs (cells, dofs) of a batch, including its padding."""
        size = self._dofs_per_cell(batch)
        # Row i of this view is array[i : i + size].
        shape = len(self.array) - size + 1, size
        windows: Array = np.ndarray(shape, self.array.dtype, self.array, 0, self.array.strides * 2)
        return windows[self.offsets[batch.cells]]

    def stored(self, vector: Array, batch: CellGroups) -> Array:
        """The entries (groups, dofs, lanes) that a local vector stores for each cell of a batch."""
        dofs = linalg.empty(len(batch.cells) // WIDTH, self._dofs_per_cell(batch))
        _gather(vector, batch.cells, self.offsets, self.array, dofs)
        return dofs

    def gather(self, vector: Array, batch: Batch) -> Array:
        """Like `stored`, but the dofs on each side are those of the cell, and not of the edge."""
        return from_links(self.stored(vector, batch), batch, self.family)

    def scatter(self, vector: Array, batch: CellGroups, element_vectors: Array) -> None:
        """Add element vectors, which refer to the stored dofs, to a local vector."""
        cells = batch.cells[: batch.count]
        _scatter(element_vectors, cells, self.offsets, self.array, vector)

    def _dofs_per_cell(self, batch: CellGroups) -> int:
        cell = batch.cells[0]
        return self.offsets[cell + 1] - self.offsets[cell]


# The types of the kernels' arguments `cells`, `offsets` and `dofs`. The kernels index the vector
# with unsigned integers, which spares numba the test for a negative index.
_CELL_DOFS = int64[::1], int64[::1], int32[::1]


@kernel(float64[:], *_CELL_DOFS, float64[:, :, ::1])
def _gather(vector: Array, cells: Array, offsets: Array, dofs: Array, out: Array) -> None:
    for i, cell in enumerate(cells):
        cell_dofs = dofs[offsets[cell] : offsets[cell + 1]]
        cell_values = out[i // WIDTH, :, i % WIDTH]
        for j in range(len(cell_dofs)):
            cell_values[j] = vector[uint32(cell_dofs[j])]


@kernel(float64[:, :, :], *_CELL_DOFS, float64[:])
def _scatter(values: Array, cells: Array, offsets: Array, dofs: Array, vector: Array) -> None:
    for i, cell in enumerate(cells):
        cell_dofs = dofs[offsets[cell] : offsets[cell + 1]]
        cell_values = values[i // WIDTH, :, i % WIDTH]
        for j in range(len(cell_dofs)):
            vector[uint32(cell_dofs[j])] += cell_values[j]


def number_dofs(topology: Topology, family: Family) -> ComponentMap:
    """Number the dofs of a field with one component. Collective."""
    entity_maps = [topology.index_map(dim) for dim in range(3)]
    links = topology.links_of(family.transformation)
    if links:
        entity_maps[1] = links.index_map

    index_map, entity_dofs = number_entities(entity_maps, family.dof_counts)
    offsets, array = _dofs_by_cell(topology, family, entity_dofs)
    return ComponentMap(index_map, offsets, array, family, entity_dofs)


def number_entities(
    entity_maps: Sequence[IndexMap], counts: Sequence[int]
) -> tuple[IndexMap, list[Array]]:
    """Number so many dofs on each vertex, edge and cell. Collective.

    Returns:
        How the dofs are spread over the ranks, and the dofs (entities, count) of each dimension.
    """
    comm = entity_maps[0].comm
    ranges_by_dim = _LocalRanges(entity_maps, counts)
    first_global = _first_global_index(comm, ranges_by_dim.num_owned)

    entity_dofs = []
    ghosts = [np.zeros(0, np.int64)]
    for dim, (count, entities) in enumerate(zip(counts, entity_maps, strict=True)):
        dofs = ranges_by_dim.indices(dim).reshape(len(entities), count)
        entity_dofs.append(dofs)
        if count > 0 and dim < 2:  # No polygon is a ghost.
            global_dofs = with_ghosts(entities, dofs + first_global)
            ghosts.append(global_dofs[entities.size_local :].ravel())
    return IndexMap(comm, ranges_by_dim.num_owned, np.concatenate(ghosts)), entity_dofs


def _dofs_by_cell(
    topology: Topology, family: Family, entity_dofs: Sequence[Array]
) -> tuple[Array, Array]:
    """The offsets and the dofs of all cells, in CSR form.

    A cell lists the dofs round its boundary, side by side. The cell's *tail* follows. It holds any
    extra fluxes of edges with three or more cells (see `integration.links`), and then the moments.
    """
    polygons = topology.polygons
    links = topology.links_of(family.transformation)
    on_vertices, on_edges, in_cells = entity_dofs

    # For each side, the dofs of its first vertex and then those inside the side.
    edge_rows = links.of_sides if links else topology.side_edges
    inside_sides = family.along_sides(on_edges.take(edge_rows, axis=0), topology.is_reversed)
    on_sides = np.hstack([on_vertices.take(topology.side_vertices, axis=0), inside_sides])

    tails = in_cells
    if links and links.further.shape[1]:
        receiving_sides = polygons.offsets[:-1, None] + links.sides.receivers.clip(0)
        is_reversed = topology.is_reversed[receiving_sides].ravel()
        further = family.along_sides(on_edges[links.further.ravel()], is_reversed)
        num_further = links.further.shape[1] * on_edges.shape[1]
        tails = np.hstack([further.reshape(len(polygons), num_further), in_cells])

    tail_length = tails.shape[1]
    offsets = on_sides.shape[1] * polygons.offsets + tail_length * np.arange(len(polygons) + 1)
    is_on_side = np.ones(offsets[-1], bool)
    is_on_side[offsets[1:, None] - 1 - np.arange(tail_length)] = False

    array = np.empty(offsets[-1], np.int32)
    array[is_on_side] = on_sides.ravel()
    array[~is_on_side] = tails.ravel()
    return offsets, array


def interleave(nodes: Sequence[ComponentMap], sizes: Sequence[int]) -> list[ComponentMap]:
    """The dofs of each component of some fields. Collective.

    Args:
        nodes: The numbering of each field's nodes, from `number_dofs`.
        sizes: The number of each field's components.
    """
    if sum(sizes) == 1:
        return list(nodes)
    node_maps = [field.index_map for field in nodes]
    comm = node_maps[0].comm
    ranges_by_field = _LocalRanges(node_maps, sizes)
    first_global = _first_global_index(comm, ranges_by_field.num_owned)

    # For each field, the local dof of the first component at each node.
    first_dofs = [ranges_by_field.indices(i, step=size) for i, size in enumerate(sizes)]

    ghosts = []
    for node_map, firsts, size in zip(node_maps, first_dofs, sizes, strict=True):
        num_owned = node_map.size_local
        global_firsts = with_ghosts(node_map, first_global + firsts[:num_owned].astype(np.int64))
        ghosts.append((global_firsts[num_owned:, None] + np.arange(size)).ravel())
    layout = IndexMap(comm, ranges_by_field.num_owned, np.concatenate(ghosts))

    components = []
    for field, firsts, size in zip(nodes, first_dofs, sizes, strict=True):
        for component in range(size):
            dof_of_node = firsts + component
            entity_dofs = [dof_of_node[entity_nodes] for entity_nodes in field.entity_dofs]
            array = dof_of_node[field.array]
            components.append(
                dataclasses.replace(field, index_map=layout, array=array, entity_dofs=entity_dofs)
            )
    return components


class _LocalRanges:
    """The local indices of several groups of dofs: all owned dofs by group, then all ghosts.

    Group i has `counts[i]` dofs for each index of `index_maps[i]`.
    """

    def __init__(self, index_maps: Sequence[IndexMap], counts: Sequence[int]) -> None:
        groups = list(zip(index_maps, counts, strict=True))
        self._owned = offsets_of([count * index_map.size_local for index_map, count in groups])
        self.num_owned = self._owned[-1]
        ghost_sizes = [count * index_map.num_ghosts for index_map, count in groups]
        self._ghosts = self.num_owned + offsets_of(ghost_sizes)

    def indices(self, group: int, step: int = 1) -> Array:
        """Every `step`-th local index of one group, with the owned ones first."""
        owned = np.arange(self._owned[group], self._owned[group + 1], step)
        ghosts = np.arange(self._ghosts[group], self._ghosts[group + 1], step)
        return np.concatenate([owned, ghosts]).astype(np.int32)


def _first_global_index(comm: MPI.Comm, num_owned: int) -> int:
    """The global index of this rank's first dof. Collective."""
    starts = rank_offsets(comm, num_owned)
    if starts[-1] > np.iinfo(PETSc.IntType).max:
        raise OverflowError(f"{starts[-1]} unknowns need a PETSc built with 64-bit indices.")
    return starts[comm.rank]


def dofs_per_cell(maps: Sequence[DofMap]) -> Array:
    """The number of dofs that some maps have together in each cell."""
    return np.sum([np.diff(dofmap.offsets) for dofmap in maps], axis=0)


def joined(maps: Sequence[DofMap], cells: Array | None = None) -> tuple[Array, Array]:
    """The offsets and the dofs of several components together, for all cells or for some.

    In each cell, the components follow each other.
    """
    parts = [_restricted(dofmap, cells) for dofmap in maps]
    if len(parts) == 1:
        return parts[0]

    offsets = np.sum([part_offsets for part_offsets, _ in parts], axis=0)
    array = np.empty(offsets[-1], np.int32)
    next_free = offsets[:-1].copy()
    for part_offsets, dofs in parts:
        counts = np.diff(part_offsets)
        array[ranges(next_free, counts)] = dofs
        next_free += counts
    return offsets, array


def _restricted(dofmap: DofMap, cells: Array | None) -> tuple[Array, Array]:
    """The offsets and the dofs of some cells, or of all."""
    if cells is None:
        return dofmap.offsets, dofmap.array
    counts = np.diff(dofmap.offsets)[cells]
    return offsets_of(counts), dofmap.array[entries_of(dofmap.offsets, cells)]


def dolfinx_order(nodes: Sequence[ComponentMap], sizes: Sequence[int], num_sides: int) -> Array:
    """The order in which DOLFINx lists a cell's dofs, as positions among the `joined` dofs.

    Each field has the dofs of the corners, then those of the sides, then the moments. At each node
    the field's components follow each other, and `sizes` gives their number.
    """
    corner_order = ROW_BY_ROW if num_sides == 4 else slice(None)
    columns = []
    first = 0
    for field, size in zip(nodes, sizes, strict=True):
        per_vertex, per_edge, _ = field.family.dof_counts
        per_side = per_vertex + per_edge
        num_nodes = int(np.diff(field.offsets[:2]).sum())  # This is 0 on a rank without cells.

        by_side = np.arange(num_sides * per_side).reshape(num_sides, per_side)
        on_corners = by_side[corner_order, :per_vertex]
        inside_sides = by_side[:, per_vertex:]
        moments = np.arange(by_side.size, num_nodes)
        node_order = np.concatenate([on_corners, inside_sides, moments], axis=None)

        columns.append(first + node_order[:, None] + num_nodes * np.arange(size))
        first += size * num_nodes
    return np.concatenate(columns, axis=None)
