"""Choose the sides of the root's cells through which an edge or a vertex is integrated once."""

from typing import NamedTuple

import numpy as np

from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.neighbours import neighbours
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.index_map import combine
from vem_petsc.submesh.curve import Curve
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import cached


class SideEnds(NamedTuple):
    """Some sides, each with the parameter t of one of its ends, which is 0 or 1."""

    sides: Array
    t: Array


def is_first(msh: Mesh, dim: int, sides: Array, entities: Array) -> Array:
    """Choose one side for each vertex or edge, among those that all ranks propose. Collective.

    The chosen side is the one whose cell comes first in the mesh's input.

    Args:
        msh: The mesh.
        dim: The dimension of the entities.
        sides: The proposed sides.
        entities: The entity that each of them stands for.
    """
    topology = msh.topology
    index_map = topology.index_map(dim)

    # The rank breaks a tie between cells with the same index in the input.
    input_indices = topology.original_cell_index[topology.polygons.owners[sides]]
    priorities = input_indices * msh.comm.size + msh.comm.rank
    lowest = np.full(len(index_map), np.iinfo(np.int64).max)
    np.minimum.at(lowest, entities, priorities)
    lowest = combine(index_map, lowest, np.minimum)

    in_first_cell = np.flatnonzero(priorities == lowest[entities])
    _, one_per_entity = np.unique(entities[in_first_cell], return_index=True)
    is_chosen = np.zeros(len(sides), bool)
    is_chosen[in_first_cell[one_per_entity]] = True
    return is_chosen


def both_ends(sides: Array) -> SideEnds:
    """The start and the end of each of some sides."""
    return SideEnds(sides.repeat(2), np.tile([0, 1], len(sides)))


def vertices_at(msh: Mesh, ends: SideEnds) -> Array:
    """The vertex at each of some ends."""
    topology = msh.topology
    corners = np.where(ends.t, topology.polygons.following[ends.sides], ends.sides)
    return topology.side_vertices[corners]


@cached
def sides_of(curve: Mesh) -> Array:
    """One side for each edge of a curve, on exactly one rank. Collective at first use."""
    assert curve.support is not None
    root = curve.root
    sides = np.flatnonzero(curve.support.has_side)
    return sides[is_first(root, 1, sides, root.topology.side_edges[sides])]


class Joints(NamedTuple):
    """The vertices at which two edges of a curve meet, if this rank has a side of `sides_of` there.

    Attributes:
        vertices: (joints,), the vertices of the root.
        cells: (joints, 2), the cells on the "+" and the "-" side. They may be in the root's halo.
        positions: (joints, 2), the position of the curve's edge in each of those cells.
        t: (joints, 2), the parameter of the vertex on each of those sides.
    """

    vertices: Array
    cells: Array
    positions: Array
    t: Array


@cached
def joints_of(curve: Curve) -> Joints:
    """The joints of a curve. At first use this is collective, and adds cells to the root's halo."""
    root = curve.root
    comm = root.comm
    vertex_map = root.topology.index_map(0)
    polygons = root.topology.polygons
    ends = both_ends(sides_of(curve))
    vertices = vertices_at(root, ends)
    is_joint = curve.support.in_root(0, curve.valences == 2)[vertices]
    vertices = vertices[is_joint]
    cells = polygons.owners[ends.sides[is_joint]]
    positions = ends.sides[is_joint] - polygons.offsets[cells]
    t = ends.t[is_joint]
    input_indices = root.topology.original_cell_index[cells]

    # Where the two sides are on two ranks, each finds the other by subtracting itself from the sum.
    counts = np.bincount(vertices, minlength=len(vertex_map))
    rank_sums = combine(vertex_map, counts * comm.rank, np.add)
    is_sent = counts[vertices] == 1
    destinations = rank_sums[vertices[is_sent]] - comm.rank
    table = np.column_stack([vertex_map.local_to_global(vertices), input_indices, positions, t])
    arrived = Exchange(comm, destinations).send(table[is_sent])
    copies = neighbours(root).extend_halo(root, cells[is_sent], destinations)

    table = np.vstack([table, arrived])
    order = np.lexsort(table.T[::-1]).reshape(-1, 2)  # The vertex is the first key.
    return Joints(
        vertices=vertex_map.global_to_local(table[order[:, 0], 0]),
        cells=np.append(cells, copies)[order],
        positions=table[order, 2],
        t=table[order, 3],
    )
