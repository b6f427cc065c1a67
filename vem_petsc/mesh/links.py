"""The independent fluxes through the edges, which are called links.

What flows out of the cells on an interior edge adds up to zero. So an edge with m cells has m - 1
links: the flux out of each cell but the last, in the order of the input. The last cell takes in
their sum. An edge on the boundary has one link, the flux out of its cell. None of this needs the
surface to have an orientation.
"""

from dataclasses import dataclass

import numpy as np

from vem_petsc.arrays import Array, entries_of, offsets_of, ranges, rows_of
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import Exchange, rank_offsets
from vem_petsc.parallel.index_map import IndexMap, combine, with_ghosts
from vem_petsc.parallel.runtime import MPI


@dataclass(frozen=True)
class Outflows:
    """How the flux out of each side follows from the links of its cell.

    Attributes:
        signs: 1 for a side whose link flows out of it, and -1 for the last side on an edge.
        receivers: (cells, n). Where three or more cells meet, the last has further links, which
            flow into the side at this position. A row is filled up with -1.
    """

    signs: Array
    receivers: Array

    def with_copies(
        self, polygons: Polygons, cells: Array, ranks: Array, comm: MPI.Comm
    ) -> "Outflows":
        """Append the outflows of the copies that arrive when all ranks send `cells` to `ranks`."""
        by_side = Exchange(comm, ranks.repeat(polygons.sizes[cells]))
        signs = by_side.send(self.signs[entries_of(polygons.offsets, cells)])
        receivers = Exchange(comm, ranks).send(self.receivers[cells])
        return Outflows(np.append(self.signs, signs), np.vstack([self.receivers, receivers]))


class Links:
    """The links of a rank's edges. A link belongs to the rank that owns its edge. Collective.

    Args:
        edge_map: How the edges are spread over the ranks.
        side_edges: The edge of each side.
        polygons: The cells.
        indices: Their positions in the input.

    Attributes:
        index_map: How the links are spread over the ranks.
        counts: The number of cells on each edge.
        offsets: Edge e has the links offsets[e] to offsets[e + 1].
        of_sides: The link of each side, or the first one of the last side on an edge.
        further: (cells, n), the links of `outflows.receivers`, filled up with the cell's first.
        outflows: How the sides' fluxes follow from those.
    """

    def __init__(
        self, edge_map: IndexMap, side_edges: Array, polygons: Polygons, indices: Array
    ) -> None:
        comm = edge_map.comm
        self.counts = combine(edge_map, np.bincount(side_edges, minlength=len(edge_map)), np.add)
        sizes = np.maximum(self.counts - 1, 1)
        self.offsets = offsets_of(sizes)
        owned = self.offsets[edge_map.size_local]
        firsts = with_ghosts(edge_map, self.offsets[:-1] + rank_offsets(comm, owned)[comm.rank])
        ghosts = ranges(firsts[edge_map.size_local :], sizes[edge_map.size_local :])
        self.index_map = IndexMap(comm, owned, ghosts)

        places = _places(edge_map, side_edges, indices[polygons.owners], self.counts)
        is_last = places == sizes[side_edges]
        self.of_sides = self.offsets[side_edges] + np.where(is_last, 0, places)

        lasts = np.flatnonzero(is_last & (places > 1))
        sides = lasts.repeat(places[lasts] - 1)
        cells = polygons.owners[sides]
        columns = np.arange(len(cells)) - np.searchsorted(cells, cells)
        width = int(reduce(comm, columns.max(initial=-1) + 1, MPI.MAX))
        self.further = self.of_sides[polygons.offsets[:-1], None].repeat(width, axis=1)
        self.further[cells, columns] = ranges(self.of_sides[lasts] + 1, places[lasts] - 1)
        receivers = np.full(self.further.shape, -1)
        receivers[cells, columns] = sides - polygons.offsets[cells]
        self.outflows = Outflows(np.where(is_last, -1.0, 1.0), receivers)

    @property
    def edges(self) -> Array:
        """The edge of each link."""
        return rows_of(self.offsets)


def _places(edge_map: IndexMap, side_edges: Array, indices: Array, counts: Array) -> Array:
    """How many sides on its edge come before each side, whose cell has one of the `indices`."""
    comm = edge_map.comm
    starts = rank_offsets(comm, len(side_edges))
    keys = indices.astype(np.int64) * starts[-1] + np.arange(*starts[comm.rank : comm.rank + 2])
    places, waiting = counts[side_edges] - 1, np.arange(len(side_edges))
    for place in range(int(reduce(comm, counts.max(initial=0), MPI.MAX)) - 1):
        least = np.full(len(edge_map), np.iinfo(np.int64).max)
        np.minimum.at(least, side_edges[waiting], keys[waiting])
        is_next = combine(edge_map, least, np.minimum)[side_edges[waiting]] == keys[waiting]
        places[waiting[is_next]], waiting = place, waiting[~is_next]
    return places
