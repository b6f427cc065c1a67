"""Find the sides that have no neighbour, and the points that should close them."""

from dataclasses import dataclass

import numpy as np

from vem_petsc.arrays import Array, unique_rows
from vem_petsc.mesh.meeting import Directory, Meeting, scramble, within
from vem_petsc.mesh.repairing.faces import Faces, norms
from vem_petsc.parallel.runtime import MPI

# As fractions of the width of the cells at the place.
_SAME_PLACE = 1e-6
_SLIVER = 1e-2  # A hole along one side, as a hanging node with few digits leaves it.


@dataclass(frozen=True)
class Rim:
    """A rank's sides that no other face has.

    Attributes:
        sides: (n,).
        vertices: (n, 2), at the start and the end of each.
        points: (n, 2, dim).
        reaches: (n,), the distance within which a point is at the same place as a side's own.
        overlaps: Rows of a side and the index of another cell on the same hand of its edge.
    """

    sides: Array
    vertices: Array
    points: Array
    reaches: Array
    overlaps: Array


def find_rim(comm: MPI.Comm, faces: Faces, directory: Directory) -> Rim:
    """The rim of faces, counter-clockwise if in the plane. `directory` has their vertices."""
    # Around an inner vertex each neighbour comes once before it and once after, so their
    # hashes cancel. That leaves few sides to be sorted.
    hashes = scramble(faces.vertices)
    after, before = faces.ahead(hashes), faces.behind(hashes)
    if faces.dim == 2:
        is_outer = directory.combine(np.subtract(after, before, out=after), np.add) != 0
    else:
        is_outer = directory.combine(after ^ before, np.bitwise_xor) != 0
    sides = np.flatnonzero(is_outer & faces.ahead(is_outer))

    ends = np.stack([faces.vertices[sides], faces.end_vertices[sides]], axis=1)
    meeting = Meeting(comm, np.sort(ends, axis=1))
    is_alone = meeting.reply(np.bincount(meeting.groups)[meeting.groups] == 1)
    cells = faces.indices[faces.owners[sides]]
    lanes = 2 * meeting.groups + meeting.send(ends[:, 0] < ends[:, 1])
    lowest = np.full(2 * len(meeting.firsts), np.iinfo(np.int64).max)
    np.minimum.at(lowest, lanes, meeting.send(cells))
    rivals = meeting.reply(lowest[lanes])
    overlaps = np.stack([sides, rivals], axis=1)[(rivals != cells) & (faces.dim == 2)]

    sides, owners = sides[is_alone], faces.owners[sides[is_alone]]
    following = np.where(sides + 1 == faces.offsets[owners + 1], faces.offsets[owners], sides + 1)
    points = faces.corners.take(np.stack([sides, following], axis=1), axis=0)
    reaches = np.minimum(_SAME_PLACE * faces.widths[owners], faces.lengths[sides] / 4)
    return Rim(sides, ends[is_alone], points, reaches + faces.roundings[owners], overlaps)


def coincident_points(comm: MPI.Comm, rim: Rim) -> Array:
    """Pairs (n, 2) of the rim's vertices that are at the same place."""
    # Exact copies go first, for there may be many of each.
    points = rim.points.reshape(-1, rim.points.shape[2]) + 0.0
    meeting = Meeting(comm, points)
    vertices = meeting.send(rim.vertices.ravel())
    lowest = meeting.combine(vertices, np.minimum)
    copies = np.stack([vertices, lowest[meeting.groups]], axis=1)

    points = meeting.send(points)[meeting.firsts]
    reaches = meeting.combine(meeting.send(np.repeat(rim.reaches, 2)), np.minimum)
    own, places, others, their_reaches = within(comm, points, reaches, points, lowest, reaches)
    near = np.stack([lowest[own], others], axis=1)[norms(places - points[own]) <= their_reaches]
    pairs = np.concatenate([copies, near])
    return pairs[pairs[:, 0] > pairs[:, 1]]


def hanging_nodes(
    comm: MPI.Comm, faces: Faces, rim: Rim, keep_slits: bool
) -> tuple[Array, Array, Array]:
    """The rim's vertices that lie inside its straight sides.

    Returns:
        A side, a vertex and its point for each, in order along the sides.
    """
    starts, chords = rim.points[:, 0], rim.points[:, 1] - rim.points[:, 0]
    lengths, owners = faces.lengths[rim.sides], faces.owners[rim.sides]
    rows, points, vertices, neighbours, cells, widths = within(
        comm,
        starts + chords / 2,
        np.maximum(lengths / 2 - rim.reaches / 2, 0),
        rim.points.reshape(-1, faces.dim),
        rim.vertices.ravel(),
        rim.vertices[:, ::-1].ravel(),
        np.repeat(faces.indices[owners], 2),
        np.repeat(faces.widths[owners], 2),
    )
    arms, reaches = points - starts[rows], rim.reaches[rows]
    along = np.einsum("ij,ij->i", arms, chords[rows]) / lengths[rows]
    gaps = norms(arms - (along / lengths[rows])[:, None] * chords[rows])
    widths = np.minimum(widths, faces.widths[owners[rows]])
    roundings = faces.roundings[owners[rows]]
    is_near = (gaps <= _SLIVER * widths + roundings) & (cells != faces.indices[owners[rows]])
    is_near &= (along > reaches) & (along < lengths[rows] - reaches)
    is_near &= ~faces.bends[rim.sides[rows]].any(axis=(1, 2))

    # Sides that leave both ends of a side and run along it are neither a slit nor a gap.
    is_tied = np.zeros((len(rim.sides), 2), bool)
    for end in (0, 1):
        is_tied[rows[is_near & (neighbours == rim.vertices[rows, end])], end] = True
    is_on = (gaps <= _SAME_PLACE * widths + roundings) & (not keep_slits)
    found = np.flatnonzero(is_near & (is_tied.all(axis=1)[rows] | is_on))

    found = found[np.lexsort([vertices[found], along[found], rows[found]])]
    found = found[unique_rows(np.stack([rows[found], vertices[found]], axis=1))[0]]
    return rim.sides[rows[found]], vertices[found], points[found]
