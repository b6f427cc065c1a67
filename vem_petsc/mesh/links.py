"""The independent fluxes or circulations on the edges, which are called *links*.

The fluxes out of the cells on an interior edge add up to zero. So an edge with m cells has m - 1
links: the flux out of each cell but the last. The flux out of the last cell is minus the sum of
those links. The cells whose sides run along the edge come first, and ties go by the order of the
input. An edge on the boundary has one link: the flux out of its cell, or the flux into that cell if
its side runs against the edge.

The circulation along an edge is the same for all its cells, so it is one link. A side that runs
against its edge has the opposite sign. None of this needs the surface to have an orientation.

Where all cells are oriented alike, a side thus has the same sign for a flux as for a circulation.
The discrete gradient is then also the discrete curl, as hypre's AMS assumes for a flux.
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
        signs: (sides,), the factor, 1 or -1, that takes a link to its side.
        receivers: (cells, n). On an edge of three or more cells, the flux out of the last cell
            depends on several links. That cell's row has an entry for each of those links but the
            first. The entry is the position in the cell of the side on that edge. Rows are padded
            with -1.
    """

    signs: Array
    receivers: Array

    @staticmethod
    def of_circulations(polygons: Polygons, is_reversed: Array) -> "SideLinks":
        """The side links of a circulation, given which sides run against their edges."""
        return SideLinks(np.where(is_reversed, -1.0, 1.0), np.zeros((len(polygons), 0), np.int64))

    def with_copies(
        self, polygons: Polygons, cells: Array, ranks: Array, comm: MPI.Comm
    ) -> "SideLinks":
        """Send the data of `cells` to `ranks`, and append the data that arrives. Collective."""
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
        of_sides: The link of each side, or the first link of a side that receives several.
        further: (cells, n), the links that `sides.receivers` refers to. Rows are padded with the
            link of the cell's first side.
        sides: How the dofs of the sides follow from the links.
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
    edge_map: IndexMap,
    side_edges: Array,
    polygons: Polygons,
    cell_indices: Array,
    is_reversed: Array,
    edge_counts: Array,
) -> Links:
    """The links of a flux. Collective.

    Args:
        edge_map: How the edges are spread over the ranks.
        side_edges: The edge of each side.
        polygons: The cells.
        cell_indices: Each cell's position in the input.
        is_reversed: Whether each side runs against its edge.
        edge_counts: The number of cells on each edge, on all ranks together.
    """
    comm = edge_map.comm
    links_per_edge = np.maximum(edge_counts - 1, 1)
    offsets = offsets_of(links_per_edge)
    num_owned = offsets[edge_map.size_local]
    first_owned = rank_offsets(comm, num_owned)[comm.rank]
    first_global_links = with_ghosts(edge_map, offsets[:-1] + first_owned)
    ghost_edges = slice(edge_map.size_local, None)
    ghosts = ranges(first_global_links[ghost_edges], links_per_edge[ghost_edges])

    # The sides that run against their edges come last.
    past_all_cells = int(reduce(comm, cell_indices.max(initial=0) + 1, MPI.MAX))
    order = cell_indices[polygons.owners] + past_all_cells * is_reversed.astype(np.int64)
    positions = _positions_on_edges(edge_map, side_edges, order, edge_counts)
    is_last = positions == links_per_edge[side_edges]  # The only side of an edge is not "last".
    of_sides = offsets[side_edges] + np.where(is_last, 0, positions)

    # On an edge of three or more sides, the last side depends on several links. Each of them but
    # the first gets a column in the row of that side's cell.
    receiving_sides = np.flatnonzero(is_last & (positions > 1))
    num_further = positions[receiving_sides] - 1
    sides = receiving_sides.repeat(num_further)
    cells = polygons.owners[sides]
    columns = np.arange(len(cells)) - np.searchsorted(cells, cells)
    width = int(reduce(comm, columns.max(initial=-1) + 1, MPI.MAX))

    further = of_sides[polygons.offsets[:-1], None].repeat(width, axis=1)
    further[cells, columns] = ranges(of_sides[receiving_sides] + 1, num_further)
    receivers = np.full(further.shape, -1)
    receivers[cells, columns] = sides - polygons.offsets[cells]

    is_exterior = edge_counts[side_edges] == 1
    is_negative = np.where(is_exterior, is_reversed, is_last)
    side_links = SideLinks(np.where(is_negative, -1.0, 1.0), receivers)
    return Links(IndexMap(comm, num_owned, ghosts), offsets, of_sides, further, side_links)


def _positions_on_edges(
    edge_map: IndexMap, side_edges: Array, order: Array, edge_counts: Array
) -> Array:
    """The position of each side among all sides on its edge, sorted by `order` (sides,)."""
    comm = edge_map.comm
    # A cell may lie twice on an edge, so the global number of the side breaks ties.
    side_offsets = rank_offsets(comm, len(side_edges))
    keys = order * side_offsets[-1]
    keys += np.arange(side_offsets[comm.rank], side_offsets[comm.rank + 1])

    # On each edge, a round gives the next position to the waiting side with the lowest key. The
    # last side needs no round, since its position is the initial value.
    positions = edge_counts[side_edges] - 1
    waiting = np.arange(len(side_edges))
    most_cells = int(reduce(comm, edge_counts.max(initial=0), MPI.MAX))
    for position in range(most_cells - 1):
        lowest = np.full(len(edge_map), np.iinfo(np.int64).max)
        np.minimum.at(lowest, side_edges[waiting], keys[waiting])
        lowest = combine(edge_map, lowest, np.minimum)
        is_next = lowest[side_edges[waiting]] == keys[waiting]
        positions[waiting[is_next]] = position
        waiting = waiting[~is_next]
    return positions
