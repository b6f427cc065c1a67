"""Find the vertices that rounding has scattered from one point, such as the pole of a globe.

Real short edges form open chains and trees. Those of a scattered point form a loop, or go back and
forth over each other, or lead round to the mouth of a crack. All three are told by topology, so
no real edge is lost to a tolerance.
"""

import numpy as np

from vem_petsc.meshing.repair.faces import Faces, norms
from vem_petsc.meshing.repair.precision import Precision
from vem_petsc.meshing.repair.seams import BoundarySides
from vem_petsc.parallel.rendezvous import Directory, anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.graphs import components

_SHORT = 1 / 20  # No side above this fraction of its cell's perimeter is put down to rounding.


def scattered_points(
    comm: MPI.Comm, faces: Faces, rim: BoundarySides, precision: Precision
) -> Array:
    """Pairs (n, 2) of vertices that should be one. Rank 0 has them all."""
    nothing = np.zeros((0, 2), np.int64)
    sides, reaches = _short_sides(faces, precision)
    if not anywhere(comm, len(sides) > 0):
        return nothing

    ends = faces.ends(sides)
    owners = faces.owners[rim.sides]
    directory = Directory(comm, np.concatenate([ends.ravel(), faces.vertices]))
    widths = np.concatenate([np.zeros(ends.size), faces.widths[faces.owners]])
    widths = directory.combine(widths, np.maximum)[: ends.size].reshape(-1, 2)
    short = ends, faces.segments(sides), reaches, widths, np.isin(sides, rim.sides)

    named = np.concatenate([ends.ravel(), rim.vertices.ravel()])
    is_end = Directory(comm, named).combine(np.arange(len(named)) < ends.size, np.logical_or)
    is_end = is_end[ends.size :].reshape(-1, 2)
    leaving, start = np.nonzero(is_end & ~is_end[:, ::-1])
    lips = np.stack([rim.vertices[leaving, start], faces.indices[owners[leaving]]], axis=1)

    shares = comm.gather((*short, lips, rim.points[leaving, 1 - start]))
    if shares is None:
        return nothing
    return _collapsed(*map(np.concatenate, zip(*shares, strict=True)))


def _short_sides(faces: Faces, precision: Precision) -> tuple[Array, Array]:
    """The sides that rounding alone may have made, and its reach at each."""
    sides = np.flatnonzero(faces.lengths <= _SHORT * faces.perimeters[faces.owners])
    perimeters = faces.perimeters[faces.owners[sides]]
    reaches = precision.reach(faces.corners[sides], perimeters / 2)
    reaches = np.maximum(reaches, np.minimum(precision.tolerance or 0, _SHORT * perimeters))
    is_short = faces.lengths[sides] <= reaches
    return sides[is_short], reaches[is_short]


def _collapsed(
    ends: Array,
    points: Array,
    reaches: Array,
    widths: Array,
    is_outer: Array,
    lips: Array,
    far_ends: Array,
) -> Array:
    """Pair the vertices of each faulty cluster of short sides with its first.

    Args:
        ends: (n, 2), the vertices of the short sides.
        points: (n, 2, dim).
        reaches: (n,).
        widths: (n, 2), of the widest cell at each vertex.
        is_outer: (n,), whether a side is on the rim.
        lips: (m, 2), for each long side of the rim that leaves a short one, its start and its cell.
        far_ends: (m, dim), where those long sides end.
    """
    vertices, firsts, names = np.unique(ends, return_index=True, return_inverse=True)
    names = names.reshape(-1, 2)
    points = points.reshape(ends.size, -1)[firsts]
    edges, rows, uses = np.unique(np.sort(names), axis=0, return_index=True, return_counts=True)
    # An inner edge that is listed once is not short for its other cell, which is small itself.
    is_listed = (uses > 1) | is_outer[rows]
    edges = edges[is_listed]
    uses = uses[is_listed]
    count, clusters = components(len(vertices), *edges.T)

    def total(members: Array, weights: Array | None = None) -> Array:
        return np.bincount(clusters[members], weights, count)

    every = np.arange(len(vertices))
    is_faulty = (total(edges[:, 0]) >= total(every)) | (total(edges[uses > 2, 0]) > 0)

    # A crack has two lips, which leave one cluster and end at one place.
    limits = np.full(count, np.inf)
    np.minimum.at(limits, clusters[names[:, 0]], reaches)
    mouths = clusters[np.searchsorted(vertices, lips[:, 0])]
    order = np.lexsort([*far_ends.T, mouths])
    a = order[:-1]
    b = order[1:]
    is_crack = (mouths[a] == mouths[b]) & (lips[a, 1] != lips[b, 1])
    is_faulty[mouths[a][is_crack & (norms(far_ends[a] - far_ends[b]) <= limits[mouths[a]])]] = True

    centers = np.stack([total(every, x) for x in points.T], axis=1) / total(every)[:, None]
    radii = np.zeros(count)
    np.maximum.at(radii, clusters, norms(points - centers[clusters]))
    is_faulty &= radii <= limits
    # The section of a thin tube is a small loop too, but its cells are no wider than it is.
    is_faulty &= total(every, widths.ravel()[firsts] > 2 * radii[clusters]) > 0

    lowest = vertices[np.unique(clusters, return_index=True)[1][clusters]]
    return np.stack([vertices, lowest], axis=1)[is_faulty[clusters] & (vertices != lowest)]
