"""Find boundaries that run side by side, and the changes that join them within a tolerance.

A *contact* is a pair of boundary sides that lie beside each other for a stretch of their length.
"""

from typing import NamedTuple

import numpy as np

from vem_petsc.meshing.repair.faces import Faces, dots, norms
from vem_petsc.meshing.repair.seams import BoundarySides, could_meet
from vem_petsc.parallel.rendezvous import Directory, within
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_MIN_STRETCH = 0.05  # At least this fraction of the shorter side must lie beside the longer side.
_MAX_GAP = 0.3  # The widest gap between two meshes of one curve, as a fraction of the longer side.

# The *stations* of a stretch are its start, middle and end. Each column combines the two ends of
# the stretch into one station.
_STATIONS = np.array([[1, 0.5, 0], [0, 0.5, 1]])


class Contacts(NamedTuple):
    """Pairs of boundary sides that lie beside each other. The longer side of a pair comes first.

    Attributes:
        vertices: (n, 2 sides, 2 ends).
        points: (n, 2 sides, 2 ends, dim).
        spacings: (n, 2 sides, 2 ends), the length of the shortest boundary side at each vertex.
        places: (n, dim), the middle of the stretch along which the sides lie beside each other.
        lengths: (n,), the length of that stretch.
        gaps: (n, 3), the distance between the sides at the stretch's start, middle and end.
        widths: (n,), the width of the wider of the two faces.
        is_overlap: (n,), whether each side lies within the face of the other side.
        is_apart: (n,), whether the sides face each other all along the stretch, and never cross.
    """

    vertices: Array
    points: Array
    spacings: Array
    places: Array
    lengths: Array
    gaps: Array
    widths: Array
    is_overlap: Array
    is_apart: Array

    @property
    def size(self) -> int:
        """The number of contacts."""
        return len(self.vertices)

    def select(self, is_chosen: Array) -> "Contacts":
        """The chosen contacts."""
        return Contacts(*(column[is_chosen] for column in self))


class _Sides(NamedTuple):
    """The data of boundary sides that the search for contacts needs, singly or in pairs.

    `cells` and `widths` are the index and the width of the side's face. The other attributes are
    those of `BoundarySides` and of `Contacts`.
    """

    vertices: Array
    points: Array
    spacings: Array
    lengths: Array
    directions: Array
    widths: Array
    cells: Array


def find_contacts(
    comm: MPI.Comm, faces: Faces, boundary: BoundarySides, tolerance: float | None = None
) -> Contacts:
    """The contacts whose longer side is on this rank. Collective.

    The gap of a contact is at most the `tolerance`, or else a fraction of the longer side.
    """
    pairs, max_gaps = _nearby_pairs(comm, faces, boundary, tolerance)
    long_lengths = pairs.lengths[:, :1]
    short_lengths = pairs.lengths[:, 1]
    widths = pairs.widths.max(axis=1)

    # Project the ends of the shorter side onto the longer. Three stations then mark the start, the
    # middle and the end of the stretch, by their distances along the longer side.
    starts = pairs.points[:, :1, 0]
    tangents = pairs.directions[:, :1, 0]
    short_ends = pairs.points[:, 1] - starts
    projections = dots(short_ends, tangents)
    stations = projections.clip(0, long_lengths) @ _STATIONS
    stretches = np.abs(stations[:, 2] - stations[:, 0])
    places = starts[:, 0] + stations[:, 1:2] * tangents[:, 0]

    # The vectors (n, 3, dim) from the longer side to the shorter side, at the stations.
    t = ((stations - projections[:, :1]) / np.diff(projections))[..., None]
    across = (1 - t) * short_ends[:, :1] + t * short_ends[:, 1:] - stations[..., None] * tangents
    gaps = norms(across)
    widest_gaps = gaps.max(axis=1)

    # How far (n, 3 stations, 2 sides) the other side lies along each side's outward conormal.
    outward = dots(across[:, :, None], pairs.directions[:, None, :, 1]) * [1, -1]
    is_facing = (outward[:, 1] > gaps[:, 1:2] / 2).all(axis=1)
    is_overlap = (outward[:, 1] < -gaps[:, 1:2] / 2).all(axis=1)
    is_apart = (outward.min(axis=2) >= gaps / 2 - 1e-9 * long_lengths).all(axis=1)

    # The two boundaries of a narrow strip are close too, but whole faces lie between them.
    has_two_faces = pairs.cells[:, 0] != pairs.cells[:, 1]
    is_contact = is_facing | (has_two_faces & (widest_gaps < widths / 2))
    is_contact &= stretches > _MIN_STRETCH * short_lengths
    is_contact &= widest_gaps <= max_gaps

    contacts = Contacts(
        vertices=pairs.vertices,
        points=pairs.points,
        spacings=pairs.spacings,
        places=places,
        lengths=stretches,
        gaps=gaps,
        widths=widths,
        is_overlap=is_overlap,
        is_apart=is_apart,
    )
    return contacts.select(is_contact)


def _nearby_pairs(
    comm: MPI.Comm, faces: Faces, boundary: BoundarySides, tolerance: float | None
) -> tuple[_Sides, Array]:
    """Pair this rank's boundary sides with nearby parallel sides of equal or smaller length.

    The second side of a pair may be on any rank.

    Returns:
        The pairs, in arrays (n, 2 sides, ...), and the widest gap that each pair may have.
    """
    owners = faces.owners[boundary.sides]
    lengths = faces.lengths[boundary.sides]
    directory = Directory(comm, boundary.vertices.ravel())
    spacings = directory.combine(np.repeat(lengths, 2), np.minimum, np.inf)
    sides = _Sides(
        vertices=boundary.vertices,
        points=boundary.points,
        spacings=spacings.reshape(-1, 2),
        lengths=lengths,
        directions=boundary.directions,
        widths=faces.widths[owners],
        cells=faces.indices[owners],
    )

    max_gaps = _MAX_GAP * lengths if tolerance is None else np.full(len(lengths), tolerance)
    middles = boundary.points.mean(axis=1)
    rows, _, *others = within(comm, middles, np.hypot(lengths, max_gaps), middles, *sides)
    columns = zip(sides, others, strict=True)
    pairs = _Sides(*(np.stack([local[rows], other], axis=1) for local, other in columns))

    is_kept = pairs.lengths[:, 0] >= pairs.lengths[:, 1]
    is_kept &= could_meet(pairs.directions[:, 0], pairs.directions[:, 1])
    return _Sides(*(column[is_kept] for column in pairs)), max_gaps[rows[is_kept]]


def joining_changes(contacts: Contacts, tolerance: float) -> tuple[Array, Array]:
    """The changes that make both sides of each contact run through the same vertices.

    Returns:
        The pairs of vertices for `Editor.merge`, and the rows for `Editor.split`.
    """
    points = contacts.points
    chords = points[:, :, 1] - points[:, :, 0]
    tangents = chords / norms(chords)[..., None]

    # The arrays below have four axes: the contact, one of its sides, a vertex of the opposite side,
    # and an end of the side itself.
    opposite_side = np.s_[:, ::-1, :, None]
    this_side = np.s_[:, :, None]
    vertices = contacts.vertices
    opposite, ends = np.broadcast_arrays(vertices[opposite_side], vertices[this_side])
    is_distinct = opposite != ends
    along = dots(points[opposite_side] - points[this_side], tangents[:, :, None, None])

    # A vertex slides by at most a quarter of its shortest side, so that no boundary edge collapses.
    spacings = np.minimum(contacts.spacings[opposite_side], contacts.spacings[this_side])
    max_slides = np.minimum(spacings / 4, tolerance)
    is_merged = is_distinct & (np.abs(along) <= max_slides)
    pairs = np.stack([opposite[is_merged], ends[is_merged]], axis=1)

    is_inside = is_distinct.all(axis=3) & (along[..., 0] > 0) & (along[..., 1] < 0)
    splits = np.concatenate([ends, opposite[..., :1]], axis=3)[is_inside]
    return pairs, splits
