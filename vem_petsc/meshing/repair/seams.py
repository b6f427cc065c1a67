"""Find the sides that have no neighbour, and the points that should close them."""

from dataclasses import dataclass

import numpy as np

from vem_petsc.meshing.repair.faces import Faces, dots, norms
from vem_petsc.meshing.repair.precision import Precision
from vem_petsc.parallel.rendezvous import Directory, Rendezvous, scramble, within
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

# A hanging node that was written with few digits leaves a thin hole along its side. Such a hole is
# closed if it is thinner than this fraction of the width of the cells.
_SLIVER = 1e-2


@dataclass(frozen=True)
class BoundarySides:
    """A rank's sides that no other face has.

    Attributes:
        sides: (n,).
        vertices: (n, 2), at the start and the end of each.
        points: (n, 2, dim).
        directions: (n, 2, dim), the unit tangent, and the unit conormal out of the cell.
        reaches: (n,), the distance within which a point is at the same place as a side's own.
        overlaps: Where several plane cells lie to the same side of an edge, they overlap. For each
            of them, a row of its side on that edge and the lowest index among those cells.
    """

    sides: Array
    vertices: Array
    points: Array
    directions: Array
    reaches: Array
    overlaps: Array


def find_rim(comm: MPI.Comm, faces: Faces, precision: Precision) -> BoundarySides:
    """The rim of faces, which are counter-clockwise if they are in the plane."""
    directory = Directory(comm, faces.vertices)
    # Around an inner vertex each neighbour comes once before it and once after, so their
    # hashes cancel. That leaves few sides to be sorted.
    hashes = scramble(faces.vertices)
    after = faces.ahead(hashes)
    before = faces.behind(hashes)
    if faces.dim == 2:
        is_outer = directory.combine(np.subtract(after, before, out=after), np.add) != 0
    else:
        is_outer = directory.combine(after ^ before, np.bitwise_xor) != 0
    sides = np.flatnonzero(is_outer & faces.ahead(is_outer))

    ends = faces.ends(sides)
    rendezvous = Rendezvous(comm, np.sort(ends, axis=1))
    is_alone = rendezvous.reply(np.bincount(rendezvous.groups)[rendezvous.groups] == 1)
    cells = faces.indices[faces.owners[sides]]
    lanes = 2 * rendezvous.groups + rendezvous.send(ends[:, 0] < ends[:, 1])
    lowest = np.full(2 * len(rendezvous.firsts), np.iinfo(np.int64).max)
    np.minimum.at(lowest, lanes, rendezvous.send(cells))
    rivals = rendezvous.reply(lowest[lanes])
    is_crowded = rendezvous.reply(np.bincount(lanes)[lanes] > 1) & (faces.dim == 2)
    overlaps = np.stack([sides, rivals], axis=1)[is_crowded]

    sides, owners = sides[is_alone], faces.owners[sides[is_alone]]
    points = faces.segments(sides)
    reaches = precision.reach(points.mean(axis=1), faces.widths[owners])
    reaches = np.minimum(reaches, faces.lengths[sides] / 4)
    tangents = (points[:, 1] - points[:, 0]) / faces.lengths[sides, None]
    normals = faces.normals[owners]
    conormals = tangents[:, ::-1] * [1, -1] if faces.dim == 2 else np.cross(tangents, normals)
    conormals /= np.maximum(norms(conormals), 1e-300)[:, None]
    directions = np.stack([tangents, conormals], axis=1)
    reaches = reaches + faces.roundings[owners]
    return BoundarySides(sides, ends[is_alone], points, directions, reaches, overlaps)


def could_meet(directions: Array, others: Array) -> Array:
    """Whether pairs of sides are roughly parallel, and their outward conormals differ."""
    parallel, alike = dots(directions, others).T
    return (np.abs(parallel) > 0.7) & (alike < 0.99)


def coincident_points(comm: MPI.Comm, rim: BoundarySides) -> Array:
    """Pairs (n, 2) of the rim's vertices that are at the same place."""
    # Exact copies go first, for there may be many of each.
    points = rim.points.reshape(-1, rim.points.shape[2]) + 0.0
    rendezvous = Rendezvous(comm, points)
    vertices = rendezvous.send(rim.vertices.ravel())
    lowest = rendezvous.combine(vertices, np.minimum)
    copies = np.stack([vertices, lowest[rendezvous.groups]], axis=1)

    points = rendezvous.send(points)[rendezvous.firsts]
    reaches = rendezvous.combine(rendezvous.send(np.repeat(rim.reaches, 2)), np.minimum)
    own, places, others, their_reaches = within(comm, points, reaches, points, lowest, reaches)
    near = np.stack([lowest[own], others], axis=1)[norms(places - points[own]) <= their_reaches]
    pairs = np.concatenate([copies, near])
    return pairs[pairs[:, 0] > pairs[:, 1]]


def hanging_nodes(
    comm: MPI.Comm, faces: Faces, rim: BoundarySides, precision: Precision, keep_slits: bool
) -> Array:
    """Rows of the two ends of a straight side of the rim, and a vertex of the rim inside it."""
    starts = rim.points[:, 0]
    chords = rim.points[:, 1] - rim.points[:, 0]
    lengths = faces.lengths[rim.sides]
    owners = faces.owners[rim.sides]
    rows, points, vertices, neighbours, cells, widths, directions = within(
        comm,
        starts + chords / 2,
        np.maximum(lengths / 2 - rim.reaches / 2, 0),
        rim.points.reshape(-1, faces.dim),
        rim.vertices.ravel(),
        rim.vertices[:, ::-1].ravel(),
        np.repeat(faces.indices[owners], 2),
        np.repeat(faces.widths[owners], 2),
        np.repeat(rim.directions, 2, axis=0),
    )
    arms = points - starts[rows]
    reaches = rim.reaches[rows]
    along = dots(arms, chords[rows]) / lengths[rows]
    gaps = norms(arms - (along / lengths[rows])[:, None] * chords[rows])
    widths = np.minimum(widths, faces.widths[owners[rows]])
    roundings = faces.roundings[owners[rows]]
    blurs = precision.reach(points, widths)
    slivers = np.minimum(_SLIVER * widths, precision.limit)
    is_near = (gaps <= np.maximum(slivers, blurs) + roundings) & (
        cells != faces.indices[owners[rows]]
    )
    is_near &= (along > reaches) & (along < lengths[rows] - reaches)
    # Where two parts overlap a little, a corner of one lies on the outer boundary of the other.
    is_at_end = np.minimum(along, lengths[rows] - along) < widths / 2
    is_near &= ~is_at_end | could_meet(rim.directions[rows], directions)
    is_near &= ~faces.bends[rim.sides[rows]].any(axis=(1, 2))

    # Sides that leave both ends of a side and run along it are neither a slit nor a gap.
    is_tied = np.zeros((len(rim.sides), 2), bool)
    for end in (0, 1):
        is_tied[rows[is_near & (neighbours == rim.vertices[rows, end])], end] = True
    is_on = (gaps <= blurs + roundings) & (not keep_slits)
    found = is_near & (is_tied.all(axis=1)[rows] | is_on)
    return np.column_stack([rim.vertices[rows], vertices])[found]
