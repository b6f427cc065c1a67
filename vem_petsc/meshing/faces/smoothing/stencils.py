"""Choose the neighbours to which each sector's polynomial is fitted.

A stencil grows ring by ring through the mesh that has been cut open, so it crosses no sharp edge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.meshing.faces.smoothing.creases import Sectors
from vem_petsc.utilities.arrays import Array, rows_of, unique_rows

_MAX_RINGS = 4
# Only this many neighbours of a sector count. Otherwise the stencils round the centre of a fan of n
# triangles would cost n².
_MAX_VALENCE = 24


class Stencils(NamedTuple):
    """The stencils of some sectors, as tables (sectors, size) that are sorted by ring and distance.

    Attributes:
        members: The neighbouring sectors. A short stencil is padded with its own sector.
        rings: The number of steps to each member, or 0 for padding.
        signs: The factor that orients each member's normal like that of the stencil's sector.
    """

    members: Array
    rings: Array
    signs: Array


def adjacency(polygons: Polygons, sectors: Sectors) -> scipy.sparse.csr_array:
    """The first ring of each sector, as a matrix whose entries are the `signs` of `Stencils`.

    A corner's neighbours are the two corners beside it, the two beyond those, and the opposite one.
    """
    corners = np.arange(len(polygons.owners))
    in_polygon = corners[polygons.sizes[polygons.owners] > 3]
    owners = polygons.owners[in_polygon]
    half_round = polygons.positions[in_polygon] + polygons.sizes[owners] // 2
    opposite = polygons.offsets[owners] + half_round % polygons.sizes[owners]
    second_next = polygons.following[polygons.following[in_polygon]]

    starts = np.concatenate([corners, in_polygon, in_polygon])
    ends = np.concatenate([polygons.following, second_next, opposite])
    links = np.column_stack([np.concatenate([starts, ends]), np.concatenate([ends, starts])])
    links = links[unique_rows(sectors.of_corners[links])[0]]
    rows, columns = sectors.of_corners[links].T
    signs = sectors.signs[links].prod(axis=1)

    # A tip has no neighbours of its own, so no stencil passes through it.
    count = len(sectors.vertices)
    is_kept = ~sectors.is_tip[rows]
    matrix = scipy.sparse.csr_array((signs * is_kept, (rows, columns)), shape=(count, count))

    rows = rows_of(matrix.indptr)
    strides = -(-np.diff(matrix.indptr) // _MAX_VALENCE)
    matrix.data *= (np.arange(len(rows)) - matrix.indptr[rows]) % strides[rows] == 0
    matrix.eliminate_zeros()
    return matrix


def stencils_of(
    first_rings: scipy.sparse.csr_array, points: Array, centers: Array, size: int
) -> Stencils:
    """The `size` nearest neighbours of the sectors `centers`, given the points of all sectors."""
    shape = len(centers), first_rings.shape[1]
    frontier = scipy.sparse.csr_array(
        (np.ones(len(centers), int), (np.arange(len(centers)), centers)), shape=shape
    )

    # An entry of `reached` is a member's sign times one more than the member's ring.
    reached = frontier
    for ring in range(1, _MAX_RINGS + 1):
        neighbours = (frontier @ first_rings).sign()
        frontier = neighbours - neighbours * abs(reached.sign())
        reached = reached + (ring + 1) * frontier
        wants_more = np.diff(reached.indptr) <= size
        frontier.data *= wants_more[rows_of(frontier.indptr)]
        frontier.eliminate_zeros()

    rows = rows_of(reached.indptr)
    distances = np.linalg.norm(points[reached.indices] - points[centers[rows]], axis=1)
    nearness = np.abs(reached.data) + distances / (2 * distances.max() or 1)
    order = np.argsort(rows * (_MAX_RINGS + 2) + nearness, kind="stable")

    # Each row starts with its own sector, which is left out.
    places = np.arange(len(rows)) - reached.indptr[rows] - 1
    is_used = (places >= 0) & (places < size)
    members = np.repeat(centers[:, None], size, axis=1)
    entries = np.ones((len(centers), size), int)
    members[rows[is_used], places[is_used]] = reached.indices[order[is_used]]
    entries[rows[is_used], places[is_used]] = reached.data[order[is_used]]
    return Stencils(members, np.abs(entries) - 1, np.sign(entries))
