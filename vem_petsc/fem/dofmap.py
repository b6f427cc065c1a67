"""Number the degrees of freedom: a rank's vertex values, then its edge values, then its moments."""

from dataclasses import dataclass

import numpy as np

from vem_petsc.arrays import Array, offsets_of
from vem_petsc.element.families.family import Family
from vem_petsc.element.kernels.linalg import from_lanes, to_lanes
from vem_petsc.forms.batches import Batch
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.index_map import IndexMap, with_ghosts
from vem_petsc.parallel.runtime import PETSc


@dataclass(frozen=True)
class DofMap:
    """The local dofs of each cell, in the element's order.

    Attributes:
        index_map: How the dofs are spread over the ranks.
        offsets: Cell c has the dofs `array[offsets[c]:offsets[c + 1]]`.
        array: The dofs of all cells.
        family: The element.
    """

    index_map: IndexMap
    offsets: Array
    array: Array
    family: Family

    bs = index_map_bs = 1

    def cell_dofs(self, cell: int) -> Array:
        """The dofs of one cell."""
        return self.array[self.offsets[cell] : self.offsets[cell + 1]]

    def of(self, batch: Batch) -> Array:
        """The dofs (cells, dofs) of a batch, its padding included."""
        starts = self.offsets[batch.cells]
        return self.array[starts[:, None] + np.arange(self.offsets[batch.cells[0] + 1] - starts[0])]

    def gather(self, vector: Array, batch: Batch) -> Array:
        """The element's own dofs of a function, in lanes."""
        dofs = vector[to_lanes(self.of(batch))]
        self.family.from_stored(dofs, batch.shapes)
        return dofs

    def scatter(self, vector: Array, batch: Batch, element_vectors: Array) -> None:
        """Add element vectors, which are overwritten, to a local vector."""
        self.family.to_stored(element_vectors, batch.shapes, 1)
        values = from_lanes(element_vectors)[: batch.count]
        np.add.at(vector, self.of(batch)[: batch.count].ravel(), values.ravel())


def number_dofs(topology: Topology, family: Family) -> tuple[DofMap, list[Array]]:
    """The dof map of a space, and the dofs (entities, n) on each vertex, edge and cell."""
    counts = family.dof_counts
    maps = [topology.index_map(dim) for dim in range(3)]
    owned = offsets_of([count * each.size_local for count, each in zip(counts, maps, strict=True)])
    ghost = offsets_of([count * each.num_ghosts for count, each in zip(counts, maps, strict=True)])
    ranges = rank_offsets(topology.comm, owned[-1])
    if ranges[-1] > np.iinfo(PETSc.IntType).max:
        raise OverflowError(f"{ranges[-1]} unknowns need a PETSc built with 64-bit indices.")

    entity_dofs, ghosts = [], [np.zeros(0, np.int64)]
    for dim, (count, entities) in enumerate(zip(counts, maps, strict=True)):
        local = np.r_[
            owned[dim] : owned[dim + 1], owned[-1] + ghost[dim] : owned[-1] + ghost[dim + 1]
        ]
        entity_dofs.append(local.astype(np.int32).reshape(len(entities), count))
        if count and dim < 2:
            numbers = with_ghosts(entities, entity_dofs[dim] + ranges[topology.comm.rank])
            ghosts.append(numbers[entities.size_local :].ravel())

    polygons, on_sides = topology.polygons, entity_dofs[1].take(topology.side_edges, axis=0)
    on_sides = family.along_sides(on_sides, topology.is_reversed)
    nodes = np.hstack([entity_dofs[0].take(topology.side_vertices, axis=0), on_sides])
    offsets = nodes.shape[1] * polygons.offsets + counts[2] * np.arange(len(polygons) + 1)
    is_node = np.ones(offsets[-1], bool)
    is_node[offsets[1:, None] - 1 - np.arange(counts[2])] = False
    array = np.empty(offsets[-1], np.int32)
    array[is_node], array[~is_node] = nodes.ravel(), entity_dofs[2].ravel()
    index_map = IndexMap(topology.comm, owned[-1], np.concatenate(ghosts))
    return DofMap(index_map, offsets, array, family), entity_dofs
