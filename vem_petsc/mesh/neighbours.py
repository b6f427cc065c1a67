"""The two cells on each interior edge, of which one may belong to another rank."""

import numpy as np

from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.geometry import CellGeometry
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.index_map import combine
from vem_petsc.utilities.arrays import Array


class Neighbours:
    """A rank's cells, and a *halo*: a copy of the cell beyond each edge that it shares.

    Both ranks know such an edge in full, and agree on which side is which. Collective.

    Attributes:
        halo: The cells followed by the halo, or None on a single rank.
        counts: The number of cells on each local edge.
        edges: The local edges that have two.
        sides: (edges, 2), their sides among all those cells'. The cell of the first, "+", comes
            earlier in the input.
        is_opposed: Whether the two sides run against each other.
        sent: The cells that are in other ranks' halos.
        destinations: The rank that each of those went to.
    """

    def __init__(self, msh: Mesh) -> None:
        comm = msh.comm
        topology = msh.topology
        cells = msh.geometry.cells
        edge_map = topology.index_map(1)
        edges = topology.side_edges
        polygons = cells.polygons
        own = np.bincount(edges, minlength=len(edge_map))
        self.counts, ranks = combine(edge_map, np.stack([own, own * comm.rank], 1), np.add).T
        shared = np.flatnonzero(((own == 1) & (self.counts == 2))[edges])
        self.sent = polygons.owners[shared]
        self.destinations = ranks[edges[shared]] - comm.rank

        self.halo: CellGeometry | None = None
        sides = np.flatnonzero(self.counts[edges] == 2)
        edges = edges[sides]
        holders = np.full(len(sides), comm.rank)
        if comm.size > 1:
            exchange = Exchange(comm, self.destinations)
            halo = cells.take(self.sent)
            halo = halo.send(comm, self.destinations)
            cells = Cells.concatenate([cells, halo]) if len(halo) else cells
            outflows = topology.links.sides.with_copies(
                polygons, self.sent, self.destinations, comm
            )
            self.halo = CellGeometry(msh.geometry.metrics, cells, lambda: outflows)
            places = exchange.send(shared - polygons.offsets[self.sent])
            sides = np.append(sides, cells.polygons.offsets[len(polygons) : -1] + places)
            edges = np.append(edges, _counterparts(msh, exchange, topology.side_edges[shared]))
            holders = np.append(holders, exchange.sources)

        order = np.lexsort([sides, holders, cells.indices[cells.polygons.owners[sides]], edges])
        self.edges = edges[order][::2]
        self.sides = sides[order].reshape(-1, 2)
        is_reversed = cells.is_reversed[self.sides]
        self.is_opposed = is_reversed[:, 0] != is_reversed[:, 1]


def neighbours(msh: Mesh) -> Neighbours:
    """The `Neighbours` of a mesh, which are found once. Collective at first use."""
    return msh.geometry.kept(Neighbours, lambda: Neighbours(msh))


def _counterparts(msh: Mesh, exchange: Exchange, edges: Array) -> Array:
    """Send some local edges. Return which of these each one that arrives is."""
    numbers = msh.topology.index_map(1).local_to_global(edges)
    order = np.argsort(numbers)
    return edges[order[np.searchsorted(numbers[order], exchange.send(numbers))]]
