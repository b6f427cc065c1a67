"""Number the degrees of freedom: a rank's vertex values, then its edge values, then its moments.

Of a cell's moments m₀, m₁, ..., a vector stores m₀, m₀ + m₁, m₀ + m₂, .... The function 1 then
has all its entries equal to 1, as with Lagrange elements, so that `u.x.array[:] = c`, constant
boundary values and PETSc's multigrid all mean what they should. At high order, and in thin
cells, m₁, m₂, ... are first multiplied by `moment_scale`.
"""

from dataclasses import dataclass

import numpy as np

from vem_petsc.arrays import Array, offsets_of
from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.kernels.linalg import add_product, from_lanes, shared, to_lanes
from vem_petsc.forms.batches import Batch
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.index_map import IndexMap, with_ghosts
from vem_petsc.parallel.runtime import PETSc


def moment_scale(degree: int, batch: Batch) -> int:
    """Brings the moments' matrix entries down to the nodes'. Their rounding acts on all of m₀."""
    return 4 * degree if degree > 6 or batch.shapes.is_thin else 1


@dataclass(frozen=True)
class DofMap:
    """The local dofs of each cell, in the element's order.

    Attributes:
        index_map: How the dofs are spread over the ranks.
        offsets: Cell c has the dofs `array[offsets[c]:offsets[c + 1]]`.
        array: The dofs of all cells.
        degree: The order k, or 0 for one value in each cell.
    """

    index_map: IndexMap
    offsets: Array
    array: Array
    degree: int

    bs = index_map_bs = 1

    @property
    def num_moments(self) -> int:
        """How many of each cell's dofs, at the end, are its own."""
        return dimension(self.degree - 2) if self.degree else 1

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
        if self.num_moments > 1:
            dofs[:, 1 - self.num_moments :] -= dofs[:, -self.num_moments, None]
            dofs[:, 1 - self.num_moments :] /= moment_scale(self.degree, batch)
        return dofs

    def to_stored(self, tensors: Array, batch: Batch, axis: int) -> None:
        """Make one axis of element tensors act on stored moments, in place."""
        if self.num_moments > 1:
            view = tensors.swapaxes(1, axis)
            if (scale := moment_scale(self.degree, batch)) > 1:
                view[:, 1 - self.num_moments :] /= scale
            view = view[:, :, None] if view.ndim == 3 else view
            minus_ones = shared(np.full((1, self.num_moments - 1), -1.0))
            add_product(
                view[:, -self.num_moments, None], minus_ones, view[:, 1 - self.num_moments :]
            )

    def scatter(self, vector: Array, batch: Batch, element_vectors: Array) -> None:
        """Add element vectors, which are overwritten, to a local vector."""
        self.to_stored(element_vectors, batch, 1)
        values = from_lanes(element_vectors)[: batch.count]
        np.add.at(vector, self.of(batch)[: batch.count].ravel(), values.ravel())


def number_dofs(topology: Topology, degree: int) -> tuple[DofMap, list[Array]]:
    """The dof map of a space, and the dofs (entities, n) on each vertex, edge and cell."""
    counts = (1, degree - 1, dimension(degree - 2)) if degree else (0, 0, 1)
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
    on_sides = np.where(topology.is_reversed[:, None], on_sides[:, ::-1], on_sides)
    nodes = np.hstack([entity_dofs[0].take(topology.side_vertices, axis=0), on_sides])
    offsets = degree * polygons.offsets + counts[2] * np.arange(len(polygons) + 1)
    is_node = np.ones(offsets[-1], bool)
    is_node[offsets[1:, None] - 1 - np.arange(counts[2])] = False
    array = np.empty(offsets[-1], np.int32)
    array[is_node], array[~is_node] = nodes.ravel(), entity_dofs[2].ravel()
    index_map = IndexMap(topology.comm, owned[-1], np.concatenate(ghosts))
    return DofMap(index_map, offsets, array, degree), entity_dofs
