"""Find the boundary sides, and the duplicate points and hanging nodes along them.

Before repair, the boundary includes every *seam*: a line along which faces touch without sharing
their edges.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vem_petsc.meshing.repair.faces import Faces, dots, norms
from vem_petsc.meshing.repair.precision import Precision
from vem_petsc.parallel.rendezvous import Directory, Rendezvous, scramble, within
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

# A hanging node that was written with few digits leaves a thin hole along its side. Such a hole is
# closed if it is thinner than this fraction of the width of the cells.
_SLIVER = 1e-2
_PARALLEL = 0.7  # Tangents are roughly parallel above this cosine, which is about 45 degrees.
_SAME_DIRECTION = 0.99  # Conormals point the same way above this cosine, which is about 8 degrees.


class Overlaps(NamedTuple):
    """The plane faces that overlap, because several of them lie to the same side of an edge.

    Attributes:
        sides: (n,), the side that each of this rank's overlapping faces has on such an edge.
        first_cells: (n,), the lowest index among the faces that overlap there.
    """

    sides: Array
    first_cells: Array


@dataclass(frozen=True)
class BoundarySides:
    """A rank's sides that no other face shares.

    Attributes:
        sides: (n,), their positions in the faces.
        vertices: (n, 2), the vertices at the start and the end of each side.
        points: (n, 2, dim), the coordinates of those vertices.
        directions: (n, 2, dim), the unit tangent, and the unit conormal out of the face.
        uncertainties: (n,), the distance within which a point coincides with an end of the side.
        overlaps: The overlaps, which the search for the boundary finds as well.
    """

    sides: Array
    vertices: Array
    points: Array
    directions: Array
    uncertainties: Array
    overlaps: Overlaps


def find_boundary(comm: MPI.Comm, faces: Faces, precision: Precision) -> BoundarySides:
    """The boundary of some faces. Plane faces must run counter-clockwise. Collective."""
    sides, overlaps = _unshared_sides(comm, faces)
    owners = faces.owners[sides]
    lengths = faces.lengths[sides]
    points = faces.segments(sides)

    uncertainties = precision.uncertainty(points.mean(axis=1), faces.widths[owners])
    uncertainties = np.minimum(uncertainties, lengths / 4) + faces.roundoffs[owners]

    tangents = (points[:, 1] - points[:, 0]) / lengths[:, None]
    if faces.dim == 2:
        conormals = tangents[:, ::-1] * [1, -1]
    else:
        conormals = np.cross(tangents, faces.normals[owners])
    conormals /= np.maximum(norms(conormals), 1e-300)[:, None]
    directions = np.stack([tangents, conormals], axis=1)

    return BoundarySides(sides, faces.ends(sides), points, directions, uncertainties, overlaps)


def _unshared_sides(comm: MPI.Comm, faces: Faces) -> tuple[Array, Overlaps]:
    """The sides that are alone on their edge, and the sides of faces that overlap."""
    sides = _candidate_sides(comm, faces)
    ends = faces.ends(sides)
    rendezvous = Rendezvous(comm, np.sort(ends, axis=1))
    edges = rendezvous.groups
    is_alone = rendezvous.reply(np.bincount(edges)[edges] == 1)

    # Counter-clockwise faces that run along an edge in the same direction lie to the same side.
    directed_edges = 2 * edges + rendezvous.send(ends[:, 0] < ends[:, 1])
    cells = faces.indices[faces.owners[sides]]
    lowest = np.full(2 * len(rendezvous.firsts), np.iinfo(np.int64).max)
    np.minimum.at(lowest, directed_edges, rendezvous.send(cells))
    first_cells = rendezvous.reply(lowest[directed_edges])
    is_repeated = rendezvous.reply(np.bincount(directed_edges)[directed_edges] > 1)
    is_overlap = is_repeated & (faces.dim == 2)

    return sides[is_alone], Overlaps(sides[is_overlap], first_cells[is_overlap])


def _candidate_sides(comm: MPI.Comm, faces: Faces) -> Array:
    """The sides with neither end at an interior vertex. Only these few sides need to be sorted.

    In the faces around an interior vertex, each neighbouring vertex comes once before that vertex
    and once after it. So the hashes of the neighbours cancel.
    """
    directory = Directory(comm, faces.vertices)
    hashes = scramble(faces.vertices)
    after = faces.ahead(hashes)
    before = faces.behind(hashes)
    if faces.dim == 2:
        differences = np.subtract(after, before, out=after)
        is_outer = directory.combine(differences, np.add) != 0
    else:  # Faces in space may run either way, and XOR ignores the direction.
        is_outer = directory.combine(after ^ before, np.bitwise_xor) != 0
    return np.flatnonzero(is_outer & faces.ahead(is_outer))


def could_meet(directions: Array, others: Array) -> Array:
    """Whether pairs of sides are roughly parallel, and their outward conormals differ.

    Both arguments are rows of `BoundarySides.directions`.
    """
    tangent_cosines, conormal_cosines = dots(directions, others).T
    return (np.abs(tangent_cosines) > _PARALLEL) & (conormal_cosines < _SAME_DIRECTION)


def coincident_points(comm: MPI.Comm, boundary: BoundarySides) -> Array:
    """Pairs (n, 2) of boundary vertices that are at the same place. Collective."""
    # Exact copies are found first, because a point may have many. Adding 0.0 turns -0.0 into 0.0.
    dim = boundary.points.shape[2]
    points = boundary.points.reshape(-1, dim) + 0.0
    rendezvous = Rendezvous(comm, points)
    vertices = rendezvous.send(boundary.vertices.ravel())
    lowest = rendezvous.combine(vertices, np.minimum)
    exact_pairs = np.stack([vertices, lowest[rendezvous.groups]], axis=1)

    # Two distinct points coincide if each is within the uncertainty of the other.
    points = rendezvous.send(points)[rendezvous.firsts]
    radii = rendezvous.send(np.repeat(boundary.uncertainties, 2))
    radii = rendezvous.combine(radii, np.minimum)
    rows, other_points, others, other_radii = within(comm, points, radii, points, lowest, radii)
    is_mutual = norms(other_points - points[rows]) <= other_radii
    near_pairs = np.stack([lowest[rows], others], axis=1)[is_mutual]

    pairs = np.concatenate([exact_pairs, near_pairs])
    return pairs[pairs[:, 0] > pairs[:, 1]]


class _NearbyVertices(NamedTuple):
    """Boundary vertices of any rank that lie near this rank's boundary sides.

    A vertex is listed once for each boundary side that ends at it, which is called its own side.

    Attributes:
        rows: The row of `BoundarySides` that the vertex is near.
        points: (n, dim), the coordinates of the vertex.
        vertices: The global index of the vertex.
        neighbours: The vertex at the other end of its own side.
        cells: The index of the face of its own side.
        widths: The width of that face.
        directions: (n, 2, dim), the tangent and the conormal of its own side.
    """

    rows: Array
    points: Array
    vertices: Array
    neighbours: Array
    cells: Array
    widths: Array
    directions: Array


def _nearby_vertices(comm: MPI.Comm, faces: Faces, boundary: BoundarySides) -> _NearbyVertices:
    """For each boundary side, the boundary vertices in the ball that has the side as a diameter.

    The ball is a little smaller, so that it excludes the ends of the side.
    """
    starts = boundary.points[:, 0]
    middles = starts + (boundary.points[:, 1] - starts) / 2
    radii = np.maximum(faces.lengths[boundary.sides] / 2 - boundary.uncertainties / 2, 0)
    owners = faces.owners[boundary.sides]
    columns = within(
        comm,
        middles,
        radii,
        boundary.points.reshape(-1, faces.dim),
        boundary.vertices.ravel(),
        boundary.vertices[:, ::-1].ravel(),
        np.repeat(faces.indices[owners], 2),
        np.repeat(faces.widths[owners], 2),
        np.repeat(boundary.directions, 2, axis=0),
    )
    return _NearbyVertices(*columns)


def hanging_nodes(
    comm: MPI.Comm, faces: Faces, boundary: BoundarySides, precision: Precision, keep_slits: bool
) -> Array:
    """Find the boundary vertices that lie inside a straight side of another face. Collective.

    Returns:
        Rows (n, 3) of the two ends of a side and of a vertex between them.
    """
    nearby = _nearby_vertices(comm, faces, boundary)
    rows = nearby.rows
    sides = boundary.sides[rows]
    owners = faces.owners[sides]
    lengths = faces.lengths[sides]

    # The coordinates of each vertex along the side and across it.
    starts = boundary.points[rows, 0]
    chords = boundary.points[rows, 1] - starts
    from_start = nearby.points - starts
    along = dots(from_start, chords) / lengths
    across = norms(from_start - (along / lengths)[:, None] * chords)

    widths = np.minimum(nearby.widths, faces.widths[owners])
    uncertainties = precision.uncertainty(nearby.points, widths)
    sliver_widths = np.minimum(_SLIVER * widths, precision.limit)
    roundoffs = faces.roundoffs[owners]
    margins = boundary.uncertainties[rows]

    is_near = across <= np.maximum(sliver_widths, uncertainties) + roundoffs
    is_near &= (along > margins) & (along < lengths - margins)
    is_near &= nearby.cells != faces.indices[owners]
    is_near &= ~faces.bends[sides].any(axis=(1, 2))

    # Where two parts of a mesh overlap a little, a corner of one part lies on the outer boundary
    # of the other. That corner is no hanging node.
    is_near_end = np.minimum(along, lengths - along) < widths / 2
    is_near &= ~is_near_end | could_meet(boundary.directions[rows], nearby.directions)

    # If other sides start at both ends of a side and run along it, they enclose a thin hole. Such a
    # sliver is neither a slit nor a gap, and is always closed.
    is_attached = np.zeros((len(boundary.sides), 2), bool)
    for end in (0, 1):
        leaves_end = is_near & (nearby.neighbours == boundary.vertices[rows, end])
        is_attached[rows[leaves_end], end] = True
    is_hanging = is_near & is_attached.all(axis=1)[rows]

    if not keep_slits:
        is_hanging |= is_near & (across <= uncertainties + roundoffs)
    return np.column_stack([boundary.vertices[rows], nearby.vertices])[is_hanging]
