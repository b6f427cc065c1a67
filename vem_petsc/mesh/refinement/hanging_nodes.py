"""The vertices that a cell gains when its neighbour is split.

To the element, such a *hanging node* is one more corner. Refinement remembers which corners are
hanging nodes, and later cuts the cell through them, so that the parts have the cell's original
shape. A side may have only one hanging node, which bounds the number of sides of a cell.
"""

import numpy as np

from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.index_map import marked_anywhere
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.utilities.arrays import Array, unique_rows


def closure(topology: Topology, cells: Cells, is_marked: Array) -> tuple[Array, Array]:
    """Mark further cells, until splitting gives no side a second hanging node. Collective.

    Returns:
        Whether each cell is to be split, and whether each edge may gain a midpoint.
    """
    polygons = cells.polygons
    edge_map = topology.index_map(1)
    is_half = cells.is_half
    half_sides = np.flatnonzero(is_half)
    is_marked = is_marked.copy()
    may_split = np.zeros(len(edge_map), bool)

    newly_marked = np.flatnonzero(is_marked)
    while anywhere(topology.comm, len(newly_marked) > 0):
        sides = polygons.sides(newly_marked)
        whole_sides = sides[~is_half[sides]]
        may_split |= marked_anywhere(edge_map, topology.side_edges[whole_sides])

        # A side at a hanging node is already a half. If it may be halved again, its cell is split.
        crowded_sides = half_sides[may_split[topology.side_edges[half_sides]]]
        crowded_cells = polygons.owners[crowded_sides]
        newly_marked = np.unique(crowded_cells[~is_marked[crowded_cells]])
        is_marked[newly_marked] = True
    return is_marked, may_split


def add_hanging_nodes(topology: Topology, cells: Cells, parts: Cells, midpoints: Array) -> Cells:
    """Replace split cells by their parts, and add hanging nodes on split edges. Collective.

    Args:
        topology: The topology of the coarse mesh.
        cells: The coarse cells, whose `indices` are their positions on this rank.
        parts: The parts of the split cells, whose `indices` are those of their cells.
        midpoints: For each coarse edge, the id that is reserved for its midpoint, or -1.
    """
    # An edge is split if a part on any rank has used its midpoint.
    candidates = np.flatnonzero(midpoints >= 0)
    used = candidates[np.isin(midpoints[candidates], parts.vertices)]
    is_split = marked_anywhere(topology.index_map(1), used)

    is_changed = np.zeros(len(cells), bool)
    is_changed[parts.indices] = True
    on_split_edges = cells.polygons.owners[is_split[topology.side_edges]]
    neighbours = np.unique(on_split_edges[~is_changed[on_split_edges]])
    is_changed[neighbours] = True
    changed = Cells.concatenate([parts, cells.take(neighbours)])

    # Halve the sides that still span a whole split edge. The split edges are numbered first, so
    # such a side is one whose number is below len(split_edges).
    split_edges = np.flatnonzero(is_split)
    split_keys = cells.edge_keys(topology.edge_sides[split_edges])
    _, key_numbers = unique_rows(np.concatenate([split_keys, changed.edge_keys()]))
    side_keys = key_numbers[len(split_edges) :]
    whole_sides = np.flatnonzero(side_keys < len(split_edges))
    vertices = midpoints[split_edges[side_keys[whole_sides]]]
    changed = changed.split(whole_sides, np.full(len(whole_sides), 0.5), vertices, is_hanging=True)

    joined = Cells.concatenate([cells, changed])
    kept = np.flatnonzero(np.concatenate([~is_changed, np.ones(len(changed), bool)]))
    return joined.take(kept[np.argsort(joined.indices[kept], kind="stable")])
