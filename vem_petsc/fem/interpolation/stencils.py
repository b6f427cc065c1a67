"""From a field's values at points of each cell to its degrees of freedom."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vem_petsc.batches.batch import Batch
from vem_petsc.batches.points import CellPoints, SidePoints
from vem_petsc.element.families.family import Family
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.integration.links import signs_of
from vem_petsc.kernels import linalg
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.index_map import combine
from vem_petsc.utilities.arrays import Array, entries_of


class Stencil:
    """The points whose values give a family's dofs in a batch of cells.

    Attributes:
        points: The points on the sides, then the quadrature points; a family may lack either set.
    """

    def __init__(self, batch: Batch, family: Family) -> None:
        self.batch = batch
        self.family = family
        self._weights = np.zeros(0)
        t, degree = family.sampling(batch.shapes)
        self.points: list[CellPoints] = [SidePoints(batch, t)] if len(t) else []
        if family.dof_counts[2]:
            inner, self._weights = batch.shapes.quadrature(degree)
            self.points.append(CellPoints(batch, inner))

    def dofs(self, samples: Sequence[Sequence[Any]], entries: Sequence[int]) -> Array:
        """(cells, dofs) for one component, from the values of all entries at each set of points.

        Its own `entries` are those of a tangent field, the two of a symmetric tensor, or just one.
        """
        parts = []
        for points, values in zip(self.points, samples, strict=True):
            shape = points.coordinates.shape[1:]
            own = np.array([np.broadcast_to(values[entry], shape) for entry in entries], float)
            for each in own:
                points.require_finite(each, "the interpolated function")
            if self.family.is_tangent:
                parts.append(points.metric.mapped(points, self.family.pull_back.to_chart, own))
            else:
                parts.append(own.mean(axis=0))
        dofs = self.family.interpolant(self.points, parts, self._weights)
        return linalg.from_lanes(dofs)[: self.batch.count]


class SharedDofs:
    """Collects the cells' dofs of one component. Where they disagree, a dof gets their mean."""

    def __init__(self, dofmap: ComponentMap, sums: Array) -> None:
        self._dofmap = dofmap
        self._sums = sums

    def add(self, batch: Batch, dofs: Array) -> None:
        """Take the dofs (cells, n) of a batch, which are the last n of each cell."""
        indices = self._dofmap.of(batch)[: batch.count, -dofs.shape[1] :].ravel()
        np.add.at(self._sums[:, 0], indices, dofs.ravel())
        np.add.at(self._sums[:, 1], indices, 1.0)

    def finish(self, is_local: bool) -> None:
        """Complete this rank's share of the sums and the counts (dofs, 2)."""


class SharedCirculations(SharedDofs):
    """Collects the circulations along sides, as those along their edges."""

    def add(self, batch: Batch, dofs: Array) -> None:
        signs = linalg.from_lanes(signs_of(batch, self._dofmap.family))[: batch.count]
        dofs[:, : signs.shape[1]] *= signs
        super().add(batch, dofs)


class SharedFluxes(SharedDofs):
    """Collects a flux's dofs. If an edge's outflows do not sum to zero, all are shifted equally."""

    def __init__(self, dofmap: ComponentMap, sums: Array, topology: Topology) -> None:
        super().__init__(dofmap, sums)
        self._topology = topology
        self._count = dofmap.family.dof_counts[1]
        self._outflows = np.zeros((len(topology.side_edges), self._count + 1))

    def add(self, batch: Batch, dofs: Array) -> None:
        topology = self._topology
        count = self._count * batch.shapes.num_sides
        sides = entries_of(topology.polygons.offsets, batch.cells[: batch.count])
        outflows = dofs[:, :count].reshape(-1, self._count)
        self._outflows[sides, :-1] = self._dofmap.family.along_sides(
            outflows, topology.is_reversed[sides]
        )
        self._outflows[sides, -1] = 1
        if count < dofs.shape[1]:
            super().add(batch, dofs[:, count:])

    def finish(self, is_local: bool) -> None:
        """If only some cells on an edge were given, the others make up the balance. Collective."""
        links = self._topology.links
        table = np.zeros((len(links.index_map), 2, self._count + 1))
        table[links.of_sides, (links.sides.signs < 0).astype(int)] = self._outflows
        table = table if is_local else combine(links.index_map, table, np.add)
        own, last = table.swapaxes(0, 1)
        edges = links.edges
        totals = last[links.offsets[:-1]]
        has_own = own[:, -1] > 0
        has_last = totals[edges, -1] > 0
        np.add.at(totals, edges, own)
        counts = self._topology.edge_counts[edges]
        missing = counts - totals[edges, -1]
        shares = has_last * np.where(missing, ~has_own / missing.clip(1), 1 / counts)
        dofs = self._dofmap.entity_dofs[1]
        self._sums[dofs, 0] = (own - shares[:, None] * totals[edges])[:, :-1]
        self._sums[dofs, 1] = (has_own | has_last)[:, None]


def collector(dofmap: ComponentMap, sums: Array, topology: Topology) -> SharedDofs:
    """What collects the cells' dofs of one component, as its family shares them."""
    match dofmap.family.transformation:
        case Transformation.OUTFLOWS:
            return SharedFluxes(dofmap, sums, topology)
        case Transformation.CIRCULATIONS:
            return SharedCirculations(dofmap, sums)
    return SharedDofs(dofmap, sums)
