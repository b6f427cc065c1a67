"""Make the two sides of a seam conform. Atlases and periodic meshes share these steps.

The *rim* is the boundary, seen as curves in space. The callers find where the rim meets itself,
each by its own measure of nearness. Then:

1. `share_vertices` merges the vertices that coincide, and inserts each other vertex of the seam
   into the curve on which it lies. Both sides of the seam now have the same vertices.
2. `with_same_ends` picks out the pairs of curves that are to become one edge.
3. `match_speeds` reparametrises one curve of each pair, so that equal parameters give equal points.
4. `relabelled` gives both curves one label, which makes them one edge.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.element.cell.interval import BULGE_NODES, bulge_basis
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.gluing.rim import Contacts, Rim, length
from vem_petsc.utilities.arrays import Array, unique_rows
from vem_petsc.utilities.graphs import components

_CHECKS = np.linspace(0.01, 0.99, 14)  # The parameters at which two matched curves are compared.


@dataclass(frozen=True)
class Landings:
    """Vertices of a rim that lie on its curves, perhaps after a shift.

    Attributes:
        vertices: (n,), the id of each vertex.
        curves: (n,), the curve on which the vertex lies.
        t: (n,), the parameter of the vertex on that curve.
        is_at_end: (n, 2), whether the vertex coincides with the curve's start, and with its end.
    """

    vertices: Array
    curves: Array
    t: Array
    is_at_end: Array

    @staticmethod
    def concatenate(parts: Sequence["Landings"]) -> "Landings":
        """The landings of several records, end to end."""
        return Landings(
            np.concatenate([part.vertices for part in parts]),
            np.concatenate([part.curves for part in parts]),
            np.concatenate([part.t for part in parts]),
            np.concatenate([part.is_at_end for part in parts]),
        )


@dataclass(frozen=True)
class VertexMap:
    """What gluing makes of the vertices. Vertices that merge take the lowest of their ids.

    Attributes:
        old: The ids of the rim's vertices, ascending.
        new: The id that each of those has after gluing.
    """

    old: Array
    new: Array

    def __call__(self, vertices: Array) -> Array:
        """The new ids of any vertices. A vertex that is not on the rim keeps its id."""
        rows = np.searchsorted(self.old, vertices).clip(max=len(self.old) - 1)
        return np.where(self.old[rows] == vertices, self.new[rows], vertices)


def first_connected(size: int, starts: Array, ends: Array) -> Array:
    """For each node of a graph with the given edges, the first node of its connected component."""
    _, component_of_node = components(size, starts, ends)
    _, first_nodes = np.unique(component_of_node, return_index=True)
    return first_nodes[component_of_node]


def share_vertices(cells: Cells, rim: Rim, landings: Landings) -> tuple[Cells, VertexMap]:
    """Merge the vertices that land on each other, and insert those that land inside a curve."""
    old = np.unique(rim.ends)
    curve_ends = rim.ends[landings.curves]
    rows, which_end = np.nonzero(landings.is_at_end)
    coinciding = np.searchsorted(old, [landings.vertices[rows], curve_ends[rows, which_end]])
    vertex_map = VertexMap(old, old[first_connected(len(old), *coinciding)])
    cells = dataclasses.replace(cells, vertices=vertex_map(cells.vertices))

    vertices = vertex_map(landings.vertices)
    is_new_to_curve = (vertices[:, None] != vertex_map(curve_ends)).all(axis=1)
    inside = np.flatnonzero(is_new_to_curve & (landings.t > 0) & (landings.t < 1))
    if len(inside) == 0:
        return cells, vertex_map

    # A vertex may land on a curve several times, but is inserted once.
    distinct, _ = unique_rows(np.stack([landings.curves[inside], vertices[inside]], axis=1))
    inserted = inside[distinct]
    sides = rim.sides[landings.curves[inserted]]
    return cells.split(sides, landings.t[inserted], vertices[inserted]), vertex_map


def with_same_ends(rim: Rim, contacts: Contacts) -> Contacts:
    """Keep only the contacts between two curves that join the same two vertices."""
    ends = np.sort(rim.ends, axis=1)
    return contacts[(ends[contacts.sources] == ends[contacts.curves]).all(axis=1)]


def match_speeds(
    cells: Cells,
    rim: Rim,
    leaders: Array,
    followers: Array,
    tolerance: float,
    shift: Array | float = 0,
) -> tuple[Cells, Array]:
    """Reparametrise each follower, so that it has its leader's points at equal parameters.

    Args:
        cells: The cells.
        rim: Their rim.
        leaders: The curves that stay as they are.
        followers: For each leader, a curve with the same ends. It may become a curved side.
        tolerance: A follower stays as it is if its points would move by less than a tenth of this.
        shift: The vector in space from the leaders to the followers.

    Returns:
        The new cells, and the largest distance that remains within each pair.
    """
    is_opposed = (rim.ends[leaders, 0] != rim.ends[followers, 0])[:, None]

    def targets(t: Array) -> Array:
        """The points that the followers should have at the parameters t."""
        return rim.points(leaders, np.where(is_opposed, 1 - t, t)) + shift

    t, _ = rim.project(followers, targets(BULGE_NODES))
    lags = np.abs(t - BULGE_NODES).max(axis=1) * rim.lengths[followers]
    is_uneven = lags > tolerance / 10
    sides = rim.sides[followers[is_uneven]]
    t = t[is_uneven]

    # A bulge is a side's displacement from its chord at one of BULGE_NODES. The new bulge leads
    # from the chord's point at that node to the old curve's point at t.
    polygons = cells.polygons
    chords = polygons.corners[polygons.following[sides]] - polygons.corners[sides]
    along_chords = (t - BULGE_NODES)[..., None] * chords[:, None]
    bulges = along_chords + bulge_basis(t) @ polygons.side_bulges(sides)
    cells = dataclasses.replace(cells, polygons=polygons.bend(sides, bulges))

    reached = Rim(rim.charts, cells, rim.sides).points(followers, _CHECKS)
    return cells, length(reached - targets(_CHECKS)).max(axis=1)


def relabelled(cells: Cells, sides: Array, new_labels: Array) -> Cells:
    """A copy of the cells in which some sides have new labels."""
    labels = cells.labels.copy()
    labels[sides] = new_labels
    return dataclasses.replace(cells, labels=labels)
