"""The two cells on each interior edge, of which one may belong to another rank."""

import numpy as np

from vem_petsc.element.families.mappings import Transformation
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
        shipments: The cells that this rank has copied to other ranks' halos, and those ranks. The
            first shipment has a cell for each edge between two ranks. Curves may add others.
    """

    def __init__(self, msh: Mesh) -> None:
        comm = msh.comm
        cells = msh.geometry.cells
        polygons = cells.polygons
        side_edges = msh.topology.side_edges
        edge_map = msh.topology.index_map(1)

        # On an edge between two ranks, each finds the other by subtracting itself from their sum.
        local_counts = np.bincount(side_edges, minlength=len(edge_map))
        rank_sums = combine(edge_map, local_counts * comm.rank, np.add)
        self.counts = msh.topology.edge_counts
        is_between_ranks = (local_counts == 1) & (self.counts == 2)
        shared_sides = np.flatnonzero(is_between_ranks[side_edges])
        shared_edges = side_edges[shared_sides]
        sent = polygons.owners[shared_sides]
        destinations = rank_sums[shared_edges] - comm.rank

        # List the sides on interior edges, with the edge and the owning rank of each.
        sides = np.flatnonzero(self.counts[side_edges] == 2)
        edges = side_edges[sides]
        ranks = np.full(len(sides), comm.rank)
        self.halo: CellGeometry | None = None
        self.shipments: list[tuple[Array, Array]] = []
        # Forms keep the halo that they were compiled with.
        self._all_halos: list[CellGeometry] = []
        self.extend_halo(msh, sent, destinations)
        if self.halo is not None:
            exchange = Exchange(comm, destinations)
            cells = self.halo.cells
            halo_offsets = cells.polygons.offsets[len(polygons) : -1]
            positions_in_cells = exchange.send(shared_sides - polygons.offsets[sent])
            sides = np.append(sides, halo_offsets + positions_in_cells)
            edges = np.append(edges, _arriving_edges(msh, exchange, shared_edges))
            ranks = np.append(ranks, exchange.sources)

        # Sorting by edge brings the pairs together. The other keys decide which side is "+".
        input_indices = cells.indices[cells.polygons.owners[sides]]
        order = np.lexsort([sides, ranks, input_indices, edges])
        self.edges = edges[order[::2]]
        self.sides = sides[order].reshape(-1, 2)
        is_reversed = cells.is_reversed[self.sides]
        self.is_opposed = is_reversed[:, 0] != is_reversed[:, 1]

    def extend_halo(self, msh: Mesh, sent: Array, destinations: Array) -> Array:
        """Copy some cells into other ranks' halos, and return the indices of those that arrive."""
        self._moves: int | None = None
        if msh.comm.size == 1:
            return np.zeros(0, np.int64)
        old = self.halo or msh.geometry
        self.halo = _with_copies(msh, old, sent, destinations)
        self._all_halos.append(self.halo)
        self.shipments.append((sent, destinations))
        return np.arange(len(old.cells), len(self.halo.cells))

    def follow_motion(self, geometry: Geometry) -> None:
        """Give the halo the present parameters of a moving surface's cells. Collective."""
        moves = geometry.follow_motion()
        if self.halo is None or not geometry.embedding.motion.fields or moves == self._moves:
            return
        own = geometry.cells.parameters
        comm = geometry.topology.comm
        arrived = [Exchange(comm, ranks).send(own[cells]) for cells, ranks in self.shipments]
        parameters = np.concatenate([own, *arrived])
        for halo in self._all_halos:
            halo.cells.parameters[:] = parameters[: len(halo.cells)]
        self._moves = moves


@cached
def neighbours(msh: Mesh) -> Neighbours:
    """The `Neighbours` of a mesh. Collective at first use."""
    return Neighbours(msh)


def _with_copies(msh: Mesh, old: CellGeometry, sent: Array, destinations: Array) -> CellGeometry:
    """Send copies of some cells. Return the `old` cells, followed by the copies that arrive."""
    cells = old.cells
    copies = cells.take(sent).send(msh.comm, destinations)
    old_outflows = old.side_links(Transformation.OUTFLOWS)
    outflows = old_outflows.with_copies(cells.polygons, sent, destinations, msh.comm)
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
