"""The two cells on each interior edge, of which one may belong to another rank."""

import numpy as np

from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.geometry import CellGeometry, Geometry
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.index_map import combine
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import cached


class Neighbours:
    """The pairs of sides that meet on a rank's interior edges. Collective.

    Where an edge lies between two ranks, each rank gets a copy of the cell beyond it. These copies
    are the rank's *halo*. Both ranks then know the edge in full, and agree on which side is "+".

    Attributes:
        halo: The geometry of this rank's cells followed by their halo, or None on a single rank.
        counts: The number of cells on each local edge, on all ranks together.
        edges: The local edges that have exactly two cells.
        sides: (edges, 2), the sides on each of those edges, where the halo's sides follow this
            rank's. The first side is "+", and its cell comes earlier in the input.
        is_opposed: (edges,), whether the two sides run in opposite directions.
        sent: This rank's cells that are in other ranks' halos, once for each edge between them.
        destinations: The rank that each of `sent` went to.
    """

    def __init__(self, msh: Mesh) -> None:
        comm = msh.comm
        cells = msh.geometry.cells
        polygons = cells.polygons
        side_edges = msh.topology.side_edges
        edge_map = msh.topology.index_map(1)

        # On an edge between two ranks, each finds the other by subtracting itself from their sum.
        local_counts = np.bincount(side_edges, minlength=len(edge_map))
        summands = np.stack([local_counts, local_counts * comm.rank], axis=1)
        self.counts, rank_sums = combine(edge_map, summands, np.add).T
        is_between_ranks = (local_counts == 1) & (self.counts == 2)
        shared_sides = np.flatnonzero(is_between_ranks[side_edges])
        shared_edges = side_edges[shared_sides]
        self.sent = polygons.owners[shared_sides]
        self.destinations = rank_sums[shared_edges] - comm.rank

        # List the sides on interior edges, with the edge and the owning rank of each.
        sides = np.flatnonzero(self.counts[side_edges] == 2)
        edges = side_edges[sides]
        ranks = np.full(len(sides), comm.rank)
        self.halo: CellGeometry | None = None
        if comm.size > 1:
            exchange = Exchange(comm, self.destinations)
            self.halo = _with_halo(msh, self.sent, self.destinations)
            cells = self.halo.cells
            halo_offsets = cells.polygons.offsets[len(polygons) : -1]
            positions_in_cells = exchange.send(shared_sides - polygons.offsets[self.sent])
            sides = np.append(sides, halo_offsets + positions_in_cells)
            edges = np.append(edges, _arriving_edges(msh, exchange, shared_edges))
            ranks = np.append(ranks, exchange.sources)

        # Sorting by edge brings the pairs together. The other keys decide which side is "+".
        input_indices = cells.indices[cells.polygons.owners[sides]]
        order = np.lexsort([sides, ranks, input_indices, edges])
        self.edges = edges[order][::2]
        self.sides = sides[order].reshape(-1, 2)
        is_reversed = cells.is_reversed[self.sides]
        self.is_opposed = is_reversed[:, 0] != is_reversed[:, 1]
        self._moves: int | None = None

    def follow_motion(self, geometry: Geometry) -> None:
        """Give the halo the present parameters of a moving surface's cells. Collective."""
        moves = geometry.follow_motion()
        if self.halo is None or not geometry.embedding.motion.fields or moves == self._moves:
            return
        own = geometry.cells.parameters
        arrived = Exchange(geometry.topology.comm, self.destinations).send(own[self.sent])
        self.halo.cells.parameters[:] = np.concatenate([own, arrived])
        self._moves = moves


@cached
def neighbours(msh: Mesh) -> Neighbours:
    """The `Neighbours` of a mesh. Collective at first use."""
    return Neighbours(msh)


def _with_halo(msh: Mesh, sent: Array, destinations: Array) -> CellGeometry:
    """Send copies of some cells. Return this rank's cells, followed by the copies that arrive."""
    cells = msh.geometry.cells
    copies = cells.take(sent).send(msh.comm, destinations)
    outflows = msh.topology.links.sides.with_copies(cells.polygons, sent, destinations, msh.comm)
    if len(copies):
        cells = Cells.concatenate([cells, copies])
    return CellGeometry(msh.geometry.metrics, cells, msh.geometry.embedding, lambda: outflows)


def _arriving_edges(msh: Mesh, exchange: Exchange, edges: Array) -> Array:
    """Send some local edges, and return the local indices of the edges that arrive.

    Every edge that arrives must be among `edges`.
    """
    global_edges = msh.topology.index_map(1).local_to_global(edges)
    order = np.argsort(global_edges)
    positions = np.searchsorted(global_edges[order], exchange.send(global_edges))
    return edges[order[positions]]
