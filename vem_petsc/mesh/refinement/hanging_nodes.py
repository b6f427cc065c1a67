"""The vertices that a cell gains when its neighbour is split.

To the element, such a *hanging node* is one more corner. Refinement remembers which corners those
are, and cuts the cell through them when its turn comes, so that its parts have its own shape. A
side may have only one, which bounds the number of sides.
"""

import numpy as np

from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.index_map import marked_anywhere
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.utilities.arrays import Array, unique_rows


def closure(topology: Topology, cells: Cells, is_marked: Array) -> tuple[Array, Array]:
    """Whether each cell must be split if the marked ones are, and whether each edge may be."""
    polygons = cells.polygons
    edges = topology.side_edges
    is_half = cells.is_half
    halves = np.flatnonzero(is_half)
    is_marked = is_marked.copy()
    is_due = np.zeros(len(topology.index_map(1)), bool)
    added = np.flatnonzero(is_marked)
    while anywhere(topology.comm, len(added) > 0):
        sides = polygons.sides(added)
        is_due |= marked_anywhere(topology.index_map(1), edges[sides[~is_half[sides]]])
        crowded = polygons.owners[halves[is_due[edges[halves]]]]
        added = np.unique(crowded[~is_marked[crowded]])
        is_marked[added] = True
    return is_marked, is_due


def add_hanging_nodes(topology: Topology, cells: Cells, parts: Cells, midpoints: Array) -> Cells:
    """Put parts in the place of their cells, and split every side whose edge another cell has.

    Args:
        topology: That of the cells.
        cells: The cells, whose `indices` are their positions.
        parts: Those of some cells, with their indices.
        midpoints: For each edge, the id that a vertex in its middle has, or -1.
    """
    candidates = np.flatnonzero(midpoints >= 0)
    used = candidates[np.isin(midpoints[candidates], parts.vertices)]
    is_split = marked_anywhere(topology.index_map(1), used)
    sides = np.flatnonzero(is_split[topology.side_edges])
    is_changed = np.zeros(len(cells), bool)
    is_changed[parts.indices] = True
    owners = cells.polygons.owners[sides]
    neighbours = np.unique(owners[~is_changed[owners]])
    is_changed[neighbours] = True

    changed = Cells.concatenate([parts, cells.take(neighbours)])
    edges = np.flatnonzero(is_split)
    keys = np.concatenate([cells.edge_keys(topology.edge_sides[edges]), changed.edge_keys()])
    matches = unique_rows(keys)[1][len(edges) :]
    whole = np.flatnonzero(matches < len(edges))
    vertices = midpoints[edges[matches[whole]]]
    changed = changed.split(whole, np.full(len(whole), 0.5), vertices, is_hanging=True)

    rows = np.flatnonzero(np.concatenate([~is_changed, np.ones(len(changed), bool)]))
    joined = Cells.concatenate([cells, changed])
    return joined.take(rows[np.argsort(joined.indices[rows], kind="stable")])
