"""The independent fluxes or circulations on the edges, which are called links.

What flows out of the cells on an interior edge adds up to zero. So an edge with m cells has m - 1
links: the flux out of each cell but the last, in the order of the input. The last cell takes in
their sum. An edge on the boundary has one link, the flux out of its cell.

The circulation along an edge is the same for all its cells, so it is one link. A side that runs
against its edge has the other sign. None of this needs the surface to have an orientation.
"""

from dataclasses import dataclass

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import Exchange, rank_offsets
from vem_petsc.parallel.index_map import IndexMap, combine, with_ghosts
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of, ranges, rows_of


@dataclass(frozen=True)
class SideLinks:
    """How the dofs of each side follow from the links of its cell.

    Attributes:
        signs: The factor, 1 or -1, that takes a link to its side.
        receivers: (cells, n). Where three or more cells meet, the last has further links, which
            flow into the side at this position. A row is filled up with -1.
    """

    signs: Array
    receivers: Array

    @staticmethod
    def of_circulations(polygons: Polygons, is_reversed: Array) -> "SideLinks":
        """Those of the circulations along some sides, which may run against their edges."""
        return SideLinks(np.where(is_reversed, -1.0, 1.0), np.zeros((len(polygons), 0), np.int64))

    def with_copies(
        self, polygons: Polygons, cells: Array, ranks: Array, comm: MPI.Comm
    ) -> "SideLinks":
        """Append those of the copies that arrive when all ranks send `cells` to `ranks`."""
        by_side = Exchange(comm, ranks.repeat(polygons.sizes[cells]))
        signs = by_side.send(self.signs[entries_of(polygons.offsets, cells)])
        receivers = Exchange(comm, ranks).send(self.receivers[cells])
        return SideLinks(np.append(self.signs, signs), np.vstack([self.receivers, receivers]))


@dataclass(frozen=True)
class Links:
    """The links of a rank's edges. A link belongs to the rank that owns its edge.

    Attributes:
        index_map: How the links are spread over the ranks.
        offsets: Edge e has the links offsets[e] to offsets[e + 1].
        of_sides: The link of each side, or the first one of a side that takes in several.
        further: (cells, n), the links of `sides.receivers`, filled up with the cell's first.
        sides: How the sides' dofs follow from those.
    """

    index_map: IndexMap
    offsets: Array
    of_sides: Array
    further: Array
    sides: SideLinks

    @property
    def edges(self) -> Array:
        """The edge of each link."""
        return rows_of(self.offsets)


def circulation_links(
    edge_map: IndexMap, side_edges: Array, polygons: Polygons, is_reversed: Array
) -> Links:
    """The links of a circulation, which are the edges themselves."""
    sides = SideLinks.of_circulations(polygons, is_reversed)
    return Links(edge_map, np.arange(len(edge_map) + 1), side_edges, sides.receivers, sides)


def outflow_links(
    edge_map: IndexMap, side_edges: Array, polygons: Polygons, indices: Array, counts: Array
) -> Links:
    """The links of a flux. Collective.

    Args:
        edge_map: How the edges are spread over the ranks.
        side_edges: The edge of each side.
        polygons: The cells.
        indices: Their positions in the input.
        counts: The number of cells on each edge.
    """
    comm = edge_map.comm
    sizes = np.maximum(counts - 1, 1)
    offsets = offsets_of(sizes)
    owned = offsets[edge_map.size_local]
    firsts = with_ghosts(edge_map, offsets[:-1] + rank_offsets(comm, owned)[comm.rank])
    ghosts = ranges(firsts[edge_map.size_local :], sizes[edge_map.size_local :])

    places = _places(edge_map, side_edges, indices[polygons.owners], counts)
    is_last = places == sizes[side_edges]
    of_sides = offsets[side_edges] + np.where(is_last, 0, places)

    lasts = np.flatnonzero(is_last & (places > 1))
    sides = lasts.repeat(places[lasts] - 1)
    cells = polygons.owners[sides]
    columns = np.arange(len(cells)) - np.searchsorted(cells, cells)
    width = int(reduce(comm, columns.max(initial=-1) + 1, MPI.MAX))
    further = of_sides[polygons.offsets[:-1], None].repeat(width, axis=1)
    further[cells, columns] = ranges(of_sides[lasts] + 1, places[lasts] - 1)
    receivers = np.full(further.shape, -1)
    receivers[cells, columns] = sides - polygons.offsets[cells]
    side_links = SideLinks(np.where(is_last, -1.0, 1.0), receivers)
    return Links(IndexMap(comm, owned, ghosts), offsets, of_sides, further, side_links)


def _places(edge_map: IndexMap, side_edges: Array, indices: Array, counts: Array) -> Array:
    """How many sides on its edge come before each side, whose cell has one of the `indices`."""
    comm = edge_map.comm
    starts = rank_offsets(comm, len(side_edges))
    keys = indices.astype(np.int64) * starts[-1] + np.arange(*starts[comm.rank : comm.rank + 2])
    places = counts[side_edges] - 1
    waiting = np.arange(len(side_edges))
    for place in range(int(reduce(comm, counts.max(initial=0), MPI.MAX)) - 1):
        least = np.full(len(edge_map), np.iinfo(np.int64).max)
        np.minimum.at(least, side_edges[waiting], keys[waiting])
        is_next = combine(edge_map, least, np.minimum)[side_edges[waiting]] == keys[waiting]
        places[waiting[is_next]] = place
        waiting = waiting[~is_next]
    return places
