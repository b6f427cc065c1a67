"""Boundaries that run side by side: join them within a tolerance, or say that they are open."""

import math
from dataclasses import dataclass

import numpy as np

from vem_petsc.errors import format_point
from vem_petsc.meshing.repair.faces import Faces, dots, norms
from vem_petsc.meshing.repair.seams import BoundarySides, could_meet
from vem_petsc.parallel.rendezvous import Directory, anywhere, within
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.graphs import components

_SHARED = 0.05  # The least part of the shorter side that lies beside the longer.
_BESIDE = 0.3  # The widest gap, over the longer side, between two meshes of the same curve.
_NARROW = 0.15  # A mean gap below this fraction of the cells' width is taken for a mistake.
_HAIRLINE = 1e-3  # That fraction for a slot, which has an end and so was probably intended.


@dataclass(frozen=True)
class SidePairs:
    """Pairs of sides of the rim that lie beside each other, the longer one first.

    Attributes:
        vertices: (n, 2 sides, 2 ends).
        points: (n, 2, 2, dim).
        rooms: (n, 2, 2), the length of the shortest side of the rim at each vertex.
        places: (n, dim), the middle of the stretch that they share.
        lengths: (n,), of that stretch.
        gaps: (n, 3), at its start, middle and end.
        widths: (n,), of the wider of the two cells.
        is_overlap: (n,), whether each side lies within the other's cell.
        is_apart: (n,), whether they face each other all along, and nowhere cross.
    """

    vertices: Array
    points: Array
    rooms: Array
    places: Array
    lengths: Array
    gaps: Array
    widths: Array
    is_overlap: Array
    is_apart: Array

    def __getitem__(self, chosen: Array) -> "SidePairs":
        return SidePairs(*(each[chosen] for each in vars(self).values()))


def find_contacts(
    comm: MPI.Comm, faces: Faces, rim: BoundarySides, reach: float | None = None
) -> SidePairs:
    """The sides within `reach` of each other; by default, within a part of their length."""
    owners = faces.owners[rim.sides]
    lengths = faces.lengths[rim.sides]
    directory = Directory(comm, rim.vertices.ravel())
    rooms = directory.combine(np.repeat(lengths, 2), np.minimum, np.inf).reshape(-1, 2)
    reaches = _BESIDE * lengths if reach is None else np.full(len(lengths), reach)
    middles = rim.points.mean(axis=1)
    widths = faces.widths[owners]
    cells = faces.indices[owners]
    fields = rim.vertices, rim.points, rooms, lengths, rim.directions, widths, cells
    rows, _, *others = within(comm, middles, np.hypot(lengths, reaches), middles, *fields)

    pairs = [np.stack([a[rows], b], axis=1) for a, b in zip(fields, others, strict=True)]
    lengths, directions = pairs[3:5]
    is_kept = (lengths[:, 0] >= lengths[:, 1]) & could_meet(directions[:, 0], directions[:, 1])
    vertices, points, rooms, lengths, directions, widths, cells = (x[is_kept] for x in pairs)

    # The stretch that they share, as distances along the first side, and the gaps across it.
    starts = points[:, :1, 0]
    axes = directions[:, :1, 0]
    arms = points[:, 1] - starts
    feet = dots(arms, axes)
    along = feet.clip(0, lengths[:, :1]) @ np.array([[1, 0.5, 0], [0, 0.5, 1]])
    t = ((along - feet[:, :1]) / np.diff(feet))[..., None]
    across = (1 - t) * arms[:, :1] + t * arms[:, 1:] - along[..., None] * axes
    gaps = norms(across)
    shared = np.abs(along[:, 2] - along[:, 0])
    widths = widths.max(axis=1)

    # The two sides of a narrow strip are close too, but have whole cells between them.
    outward = dots(across[:, :, None], directions[:, None, :, 1]) * [1, -1]
    is_open = (outward[:, 1] > gaps[:, 1:2] / 2).all(axis=1)
    is_overlap = (outward[:, 1] < -gaps[:, 1:2] / 2).all(axis=1)
    is_apart = (outward.min(axis=2) >= gaps / 2 - 1e-9 * lengths[:, :1]).all(axis=1)
    is_contact = is_open | ((gaps.max(axis=1) < widths / 2) & (cells[:, 0] != cells[:, 1]))
    is_contact &= (shared > _SHARED * lengths[:, 1]) & (gaps.max(axis=1) <= reaches[rows[is_kept]])
    places = starts[:, 0] + along[:, 1:2] * axes[:, 0]
    contacts = SidePairs(
        vertices, points, rooms, places, shared, gaps, widths, is_overlap, is_apart
    )
    return contacts[is_contact]


def joints(contacts: SidePairs, tolerance: float) -> tuple[Array, Array]:
    """The changes that make both sides of each contact run through the same vertices.

    Returns:
        Pairs of vertices to merge; and rows of the two ends of a side and a vertex to put in it.
    """
    # The axes are the contact, the side, the vertex of the other side, and the end of the side.
    vertices = contacts.vertices
    points = contacts.points
    rooms = contacts.rooms
    chords = points[:, :, 1] - points[:, :, 0]
    tangents = (chords / norms(chords)[..., None])[:, :, None, None]
    along = dots(points[:, ::-1, :, None] - points[:, :, None], tangents)
    guests, ends = np.broadcast_arrays(vertices[:, ::-1, :, None], vertices[:, :, None])

    # A vertex slides by less than a quarter of its sides, so no edge of the rim collapses.
    slides = np.minimum(np.minimum(rooms[:, ::-1, :, None], rooms[:, :, None]) / 4, tolerance)
    is_twin = (np.abs(along) <= slides) & (guests != ends)
    is_inside = (along[..., 0] > 0) & (along[..., 1] < 0) & (guests != ends).all(axis=3)
    splits = np.concatenate([ends, guests[..., :1]], axis=3)[is_inside]
    return np.stack([guests[is_twin], ends[is_twin]], axis=1), splits


def describe_gaps(
    comm: MPI.Comm, faces: Faces, rim: BoundarySides, tolerance: float | None
) -> str | None:
    """The warning for boundaries that nearly meet, the same on all ranks; or None."""
    contacts = find_contacts(comm, faces, rim)
    message = None
    if not anywhere(comm, len(contacts.gaps) > 0):
        return None
    shares = comm.gather((rim.vertices, faces.lengths[rim.sides], *vars(contacts).values()))
    if shares is not None:
        ends, lengths, *fields = map(np.concatenate, zip(*shares, strict=True))
        contacts = SidePairs(*fields)
        contacts = contacts[_is_mistake(contacts, ends, lengths)]
    if shares is not None and len(contacts.gaps):
        gaps = contacts.gaps.max(axis=1)
        worst = np.lexsort([*contacts.places.T, gaps])[-1]
        enough = max(1.2 * gaps[worst], 1e-9 * contacts.lengths.max())
        unit = 10 ** math.floor(math.log10(enough) - 1)
        cure = f"pass tolerance={math.ceil(enough / unit) * unit:.2g} to join them"
        if tolerance is not None and gaps[worst] <= tolerance:
            cure = "the tolerance cannot join cells so thin, so give both sides the same vertices"
        message = (
            f"boundaries nearly meet but are left open, with a gap of up to {gaps[worst]:.3g} near "
            f"{format_point(contacts.places[worst])}, so nothing is coupled across them; {cure}, "
            "or keep_slits=True if they are meant to be apart."
        )
    return comm.bcast(message)


def _is_at_slot_end(contacts: SidePairs, ends: Array, lengths: Array) -> Array:
    """Whether a short run of the rim's other sides leads from one side of a contact to the other.

    Args:
        contacts: All of them.
        ends: (n, 2), the vertices of all sides of the rim.
        lengths: (n,).
    """
    vertices, ends = np.unique(ends, return_inverse=True)
    ends = ends.reshape(-1, 2)
    names = np.searchsorted(vertices, contacts.vertices)
    is_other = ~np.isin(ends @ [len(vertices), 1], names @ [len(vertices), 1])
    count, runs = components(len(vertices), *ends[is_other].T)
    totals = np.bincount(runs[ends[is_other, 0]], lengths[is_other], count)
    first = runs[names[:, 0, :, None]]
    second = runs[names[:, 1, None, :]]
    limits = 4 * contacts.gaps.max(axis=1) + 2 * norms(np.diff(contacts.points[:, 0], axis=1)[:, 0])
    return ((first == second) & (totals[first] <= limits[:, None, None])).any(axis=(1, 2))


def _is_mistake(contacts: SidePairs, ends: Array, lengths: Array) -> Array:
    """Whether each contact is part of a seam that looks as if it should be closed.

    The arguments are those of `_is_at_slot_end`.
    """
    is_at_end = _is_at_slot_end(contacts, ends, lengths)
    vertices, uses = np.unique(ends, return_counts=True)
    is_touching = np.isin(contacts.vertices, vertices[uses > 2]).any(axis=(1, 2))
    names = np.unique(contacts.vertices, return_inverse=True)[1].reshape(-1, 4)
    count, seams = components(int(names.max()) + 1, names[:, :3].ravel(), names[:, 1:].ravel())
    vertex_seams = seams
    seams = seams[names[:, 0]]

    def total(values: Array) -> Array:
        return np.bincount(seams, values)[seams]

    gaps = contacts.gaps[:, 1]
    lengths = contacts.lengths
    opening = total(gaps * lengths) / total(contacts.widths * lengths)

    # At a tip, two sides leave one vertex.
    tips, ends = np.nonzero((names[:, :2, None] == names[:, None, 2:]).any(axis=2))
    is_tip = np.bincount(names[tips, ends], minlength=len(vertex_seams)) > 0
    num_tips = np.bincount(vertex_seams, is_tip)[seams]

    # A sharp reentrant corner has one tip, from which it keeps opening.
    origins = np.zeros((count, contacts.places.shape[1]))
    slopes = np.full(count, np.inf)
    origins[seams[tips]] = contacts.points[tips, 0, ends]
    distances = norms(contacts.places - origins[seams])
    np.minimum.at(slopes, seams[tips], gaps[tips] / distances[tips])
    is_corner = (num_tips == 1) & (total(gaps <= slopes[seams] * distances / 2) == 0)

    # Two polygons on one curve cross each other, or one has whole sides from tip to tip. The lips
    # of a notch or a slender hole do neither, and they are joined at an end.
    is_chord = is_tip[names[:, :2]].all(axis=1)
    is_slot = (total(is_at_end) > 0) & (total(is_chord | ~contacts.is_apart) == 0)
    is_slot &= (num_tips <= 2) & (opening > _HAIRLINE)
    is_seam = (opening <= _NARROW) | (num_tips > 2) | (total(contacts.is_overlap) > 0)

    # The teeth of a gear or a comb leave notches side by side. Unlike two boundaries that cross or
    # touch, they have no vertex at which more than two sides end.
    is_toothed = (total(is_chord | ~contacts.is_apart | is_touching) == 0) & (opening > _HAIRLINE)
    return is_seam & ~is_corner & ~is_slot & ~(is_toothed & (num_tips > 2))
