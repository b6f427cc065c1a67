"""Combine the dofs that each cell has interpolated into one value for each dof of the space.

Cells may disagree about a dof that they share, as when a discontinuous function is interpolated.
An averager fills a table (dofs, 2) with a sum and a count for each dof. Once the ranks have added
up their tables, the quotient is the dof's value.
"""

import numpy as np

from vem_petsc.batches.batch import Batch
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.integration.links import signs_of
from vem_petsc.kernels import linalg
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.index_map import combine
from vem_petsc.utilities.arrays import Array, entries_of


class Averager:
    """Gives each dof of one component the mean of the values that its cells have for it."""

    def __init__(self, dofmap: ComponentMap, sums_and_counts: Array) -> None:
        self._dofmap = dofmap
        self._sums = sums_and_counts[:, 0]
        self._counts = sums_and_counts[:, 1]

    def add(self, batch: Batch, dofs: Array) -> None:
        """Accumulate the values (cells, n) of each cell's last n dofs, or of its chosen side."""
        indices = self._dofmap.of(batch)
        if batch.sides is not None:
            num_sides = np.full(len(indices), batch.shapes.num_sides)
            places = self._dofmap.family.side_places(num_sides, batch.sides[:, 0])
            indices = np.take_along_axis(indices, places, axis=1)
        indices = indices[: batch.count, -dofs.shape[1] :].ravel()
        np.add.at(self._sums, indices, dofs.ravel())
        np.add.at(self._counts, indices, 1.0)

    def finish(self, is_local: bool) -> None:
        """Complete this rank's sums and counts, after all batches have been added."""


class CirculationAverager(Averager):
    """Averages circulations, after changing their signs from the side's direction to the edge's."""

    def add(self, batch: Batch, dofs: Array) -> None:
        signs = linalg.from_lanes(signs_of(batch, self._dofmap.family))[: batch.count]
        dofs[:, : signs.shape[1]] *= signs
        super().add(batch, dofs)


class FluxAverager(Averager):
    """Balances the outflows of the cells at each interior edge, so that they add up to zero.

    If all the cells at an edge were interpolated, their outflows are shifted equally. Otherwise the
    interpolated cells keep their outflows, and the other cells share the opposite of that total.
    """

    def __init__(self, dofmap: ComponentMap, sums_and_counts: Array, topology: Topology) -> None:
        super().__init__(dofmap, sums_and_counts)
        self._topology = topology
        self._dofs_per_edge = dofmap.family.dof_counts[1]
        # Each side's outflows, ordered along its edge. The last column is 1 if the side's cell is
        # *given*, which means that it was interpolated.
        self._outflows = np.zeros((len(topology.side_edges), self._dofs_per_edge + 1))

    def add(self, batch: Batch, dofs: Array) -> None:
        topology = self._topology
        family = self._dofmap.family
        num_on_sides = self._dofs_per_edge * batch.shapes.num_sides

        cells = batch.cells[: batch.count]
        if self._dofmap.support is not None:
            cells = np.searchsorted(self._dofmap.support.entities[2], cells)
        sides = entries_of(topology.polygons.offsets, cells)
        outflows = dofs[:, :num_on_sides].reshape(-1, self._dofs_per_edge)
        self._outflows[sides, :-1] = family.along_sides(outflows, topology.is_reversed[sides])
        self._outflows[sides, -1] = 1

        moments = dofs[:, num_on_sides:]
        if moments.shape[1]:
            super().add(batch, moments)

    def finish(self, is_local: bool) -> None:
        """Set the edge dofs, called links in `mesh.links`. Collective, unless `is_local`."""
        links = self._topology.links
        edges = links.edges

        # The table has two rows for each link. The first row holds the outflow of the link's cell.
        # The last cell at an edge has no link, so it uses the second row of the edge's first link.
        # A boundary cell whose link is an inflow counts as a last cell too.
        is_last_cell = links.sides.signs < 0
        table = np.zeros((len(links.index_map), 2, self._dofs_per_edge + 1))
        table[links.of_sides, is_last_cell.astype(int)] = self._outflows
        if not is_local:
            table = combine(links.index_map, table, np.add)
        of_links, of_last_cells = table.swapaxes(0, 1)
        is_given = of_links[:, -1] > 0

        # The sum of the given outflows at each edge. Its last column counts the given cells.
        totals = of_last_cells[links.offsets[:-1]]
        is_last_given = totals[edges, -1] > 0
        np.add.at(totals, edges, of_links)

        # Each link's share of the imbalance. If the last cell was not given, it takes the whole
        # imbalance.
        num_cells = self._topology.edge_counts[edges]
        num_missing = num_cells - totals[edges, -1]
        shares = np.where(num_missing, ~is_given / num_missing.clip(1), 1 / num_cells)
        shares = is_last_given * shares

        dofs = self._dofmap.entity_dofs[1]
        self._sums[dofs] = (of_links - shares[:, None] * totals[edges])[:, :-1]
        self._counts[dofs] = (is_given | is_last_given)[:, None]


def averager(dofmap: ComponentMap, sums_and_counts: Array, topology: Topology) -> Averager:
    """The averager that suits the way in which a component's family shares its dofs."""
    if dofmap.support is not None:
        topology = dofmap.support.mesh.topology
    match dofmap.family.transformation:
        case Transformation.OUTFLOWS:
            return FluxAverager(dofmap, sums_and_counts, topology)
        case Transformation.CIRCULATIONS:
            return CirculationAverager(dofmap, sums_and_counts)
    return Averager(dofmap, sums_and_counts)
