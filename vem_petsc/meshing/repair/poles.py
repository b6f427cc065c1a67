"""Find the vertices that rounding has scattered from one point, such as the pole of a globe.

The short edges of a sound mesh form open chains and trees. The short edges of a scattered point
form a loop, or go back and forth over each other, or connect the two sides of a crack. All three
cases are recognised by their topology, so that no real edge is lost to a tolerance.

A *cluster* is a connected component of the short edges.
"""

from typing import NamedTuple

import numpy as np

from vem_petsc.meshing.repair.editing import is_among
from vem_petsc.meshing.repair.faces import Faces, norms
from vem_petsc.meshing.repair.precision import Precision
from vem_petsc.meshing.repair.seams import BoundarySides
from vem_petsc.parallel.rendezvous import Directory, anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.graphs import components

_SHORT = 1 / 20  # No side above this fraction of its face's perimeter is attributed to rounding.


class _ShortSides(NamedTuple):
    """The sides that are so short that rounding alone may have made them.

    Attributes:
        vertices: (n, 2).
        points: (n, 2, dim).
        uncertainties: (n,), how far rounding may have moved the points.
        widths: (n, 2), the width of the widest face at each vertex.
        is_on_boundary: (n,).
    """

    vertices: Array
    points: Array
    uncertainties: Array
    widths: Array
    is_on_boundary: Array


class _LeavingSides(NamedTuple):
    """The boundary sides that have one end, and only one, in a cluster.

    Attributes:
        vertices: (m,), the end that is in the cluster.
        cells: (m,), the index of the side's face.
        far_points: (m, dim), the coordinates of the other end.
    """

    vertices: Array
    cells: Array
    far_points: Array


def scattered_points(
    comm: MPI.Comm, faces: Faces, boundary: BoundarySides, precision: Precision
) -> Array:
    """Pairs (n, 2) of vertices that should be merged. Collective; rank 0 gets all the pairs."""
    no_pairs = np.zeros((0, 2), np.int64)
    sides, uncertainties = _short_sides(faces, precision)
    if not anywhere(comm, len(sides) > 0):
        return no_pairs

    ends = faces.ends(sides)
    short = _ShortSides(
        vertices=ends,
        points=faces.segments(sides),
        uncertainties=uncertainties,
        widths=_widest_faces(comm, faces, ends),
        is_on_boundary=np.isin(sides, boundary.sides),
    )
    leaving = _leaving_sides(comm, faces, boundary, ends.ravel())

    shares = comm.gather((short, leaving))
    if shares is None:
        return no_pairs
    short_shares, leaving_shares = zip(*shares, strict=True)
    short = _ShortSides(*map(np.concatenate, zip(*short_shares, strict=True)))
    leaving = _LeavingSides(*map(np.concatenate, zip(*leaving_shares, strict=True)))
    return _pairs_to_merge(short, leaving)


def _short_sides(faces: Faces, precision: Precision) -> tuple[Array, Array]:
    """The sides that rounding alone may have made, and the uncertainty of the points of each."""
    sides = np.flatnonzero(faces.lengths <= _SHORT * faces.perimeters[faces.owners])
    perimeters = faces.perimeters[faces.owners[sides]]
    uncertainties = precision.uncertainty(faces.corners[sides], perimeters / 2)
    if precision.tolerance:
        tolerances = np.minimum(precision.tolerance, _SHORT * perimeters)
        uncertainties = np.maximum(uncertainties, tolerances)

    is_short = faces.lengths[sides] <= uncertainties
    return sides[is_short], uncertainties[is_short]


def _widest_faces(comm: MPI.Comm, faces: Faces, vertices: Array) -> Array:
    """The width of the widest face, on any rank, at each of some vertices. Collective."""
    directory = Directory(comm, np.concatenate([vertices.ravel(), faces.vertices]))
    widths = np.concatenate([np.zeros(vertices.size), faces.widths[faces.owners]])
    return directory.combine(widths, np.maximum)[: vertices.size].reshape(vertices.shape)


def _leaving_sides(
    comm: MPI.Comm, faces: Faces, boundary: BoundarySides, clustered: Array
) -> _LeavingSides:
    """The boundary sides with just one end among the vertices `clustered`, given by any rank."""
    is_clustered = is_among(comm, boundary.vertices.ravel(), clustered).reshape(-1, 2)
    rows, near_ends = np.nonzero(is_clustered & ~is_clustered[:, ::-1])
    return _LeavingSides(
        vertices=boundary.vertices[rows, near_ends],
        cells=faces.indices[faces.owners[boundary.sides[rows]]],
        far_points=boundary.points[rows, 1 - near_ends],
    )


def _pairs_to_merge(short: _ShortSides, leaving: _LeavingSides) -> Array:
    """Pair each vertex of a scattered point with the lowest vertex of its cluster."""
    vertices, firsts, ends = np.unique(short.vertices, return_index=True, return_inverse=True)
    ends = ends.reshape(-1, 2)  # Positions in `vertices`.
    points = short.points.reshape(short.vertices.size, -1)[firsts]
    widths = short.widths.ravel()[firsts]

    # An interior edge counts only if both its faces list it as short. If just one does, the other
    # face is itself small.
    edges, rows, uses = np.unique(np.sort(ends), axis=0, return_index=True, return_counts=True)
    is_short = (uses > 1) | short.is_on_boundary[rows]
    edges = edges[is_short]
    uses = uses[is_short]
    num_clusters, clusters = components(len(vertices), *edges.T)

    def count(cluster_of_each: Array) -> Array:
        return np.bincount(cluster_of_each, minlength=num_clusters)

    uncertainties = np.full(num_clusters, np.inf)
    np.minimum.at(uncertainties, clusters[ends[:, 0]], short.uncertainties)
    num_vertices = count(clusters)
    edge_clusters = clusters[edges[:, 0]]
    leaving_clusters = clusters[np.searchsorted(vertices, leaving.vertices)]

    has_loop = count(edge_clusters) >= num_vertices  # A tree has fewer edges than vertices.
    has_fold = count(edge_clusters[uses > 2]) > 0
    has_crack = _has_crack(leaving, leaving_clusters, uncertainties)

    sums = np.stack([np.bincount(clusters, x, num_clusters) for x in points.T], axis=1)
    centers = sums / num_vertices[:, None]
    radii = np.zeros(num_clusters)
    np.maximum.at(radii, clusters, norms(points - centers[clusters]))
    is_small = radii <= uncertainties
    # The cross-section of a thin tube is a small loop too, but no face there is wider than it.
    has_wider_face = count(clusters[widths > 2 * radii[clusters]]) > 0

    is_scattered = (has_loop | has_fold | has_crack) & is_small & has_wider_face
    _, first_members = np.unique(clusters, return_index=True)
    lowest = vertices[first_members[clusters]]
    return np.stack([vertices, lowest], axis=1)[is_scattered[clusters] & (vertices != lowest)]


def _has_crack(leaving: _LeavingSides, clusters: Array, uncertainties: Array) -> Array:
    """Whether each cluster has a crack: sides of two faces that leave it and end at one place.

    Args:
        leaving: The sides that leave the clusters.
        clusters: The cluster that each side leaves.
        uncertainties: For each cluster, the distance within which two points coincide.
    """
    # Sorting puts the two sides of a crack next to each other.
    order = np.lexsort([*leaving.far_points.T, clusters])
    first = order[:-1]
    second = order[1:]

    distances = norms(leaving.far_points[first] - leaving.far_points[second])
    is_crack = clusters[first] == clusters[second]
    is_crack &= leaving.cells[first] != leaving.cells[second]
    is_crack &= distances <= uncertainties[clusters[first]]

    has_crack = np.zeros(len(uncertainties), bool)
    has_crack[clusters[first[is_crack]]] = True
    return has_crack
