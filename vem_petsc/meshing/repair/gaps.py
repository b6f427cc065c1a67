"""Warn of boundaries that nearly meet and are left open, unless the gap looks intended.

A *contact* is a pair of boundary sides that lie beside each other. Contacts that share vertices
form a *seam*. A *tip* of a seam is a vertex at which both sides of a contact end. A narrow seam is
taken for a mistake, such as two meshes of one curve, unless its shape is that of a reentrant
corner, a slot, or a row of teeth.
"""

import math

import numpy as np

from vem_petsc.errors import format_point
from vem_petsc.meshing.repair.contacts import Contacts, find_contacts
from vem_petsc.meshing.repair.faces import Faces, norms
from vem_petsc.meshing.repair.seams import BoundarySides
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.graphs import components

_NARROW = 0.15  # A mean gap below this fraction of the cells' width is taken for a mistake.
_HAIRLINE = 1e-3  # This limit replaces _NARROW for slots and teeth, which were probably intended.


def gap_warning(
    comm: MPI.Comm, faces: Faces, boundary: BoundarySides, tolerance: float | None
) -> str | None:
    """The warning for boundaries that nearly meet, or None. It is the same on all ranks."""
    contacts = find_contacts(comm, faces, boundary)
    if not anywhere(comm, contacts.size > 0):
        return None

    message = None
    shares = comm.gather((boundary.vertices, faces.lengths[boundary.sides], *contacts))
    if shares is not None:
        side_vertices, side_lengths, *columns = map(np.concatenate, zip(*shares, strict=True))
        contacts = Contacts(*columns)
        mistakes = contacts.select(_is_mistake(contacts, side_vertices, side_lengths))
        if mistakes.size:
            message = _message(mistakes, tolerance)
    return comm.bcast(message)


def _message(contacts: Contacts, tolerance: float | None) -> str:
    """Name the widest gap, and a tolerance that would close it."""
    gaps = contacts.gaps.max(axis=1)
    worst = np.lexsort([*contacts.places.T, gaps])[-1]  # Places break ties, whatever the ranks.

    if tolerance is not None and gaps[worst] <= tolerance:
        cure = "the tolerance cannot join cells so thin, so give both sides the same vertices"
    else:
        enough = max(1.2 * gaps[worst], 1e-9 * contacts.lengths.max())
        second_digit = 10 ** math.floor(math.log10(enough) - 1)
        rounded_up = math.ceil(enough / second_digit) * second_digit
        cure = f"pass tolerance={rounded_up:.2g} to join them"
    return (
        f"boundaries nearly meet but are left open, with a gap of up to {gaps[worst]:.3g} near "
        f"{format_point(contacts.places[worst])}, so nothing is coupled across them; {cure}, "
        "or keep_slits=True if they are meant to be apart."
    )


class _Seams:
    """The seams that some contacts form. Every result has an entry for each contact.

    Attributes:
        num_tips: The number of tips of the contact's seam.
        is_tip_to_tip: Whether the contact's longer side runs from one tip to another.
    """

    def __init__(self, contacts: Contacts) -> None:
        self._contacts = contacts

        # Number the vertices from 0, and chain the four vertices of each contact together.
        vertices, ends = np.unique(contacts.vertices, return_inverse=True)
        ends = ends.reshape(-1, 4)
        chain = ends[:, :3].ravel(), ends[:, 1:].ravel()
        self._count, vertex_seams = components(len(vertices), *chain)
        self._seams = vertex_seams[ends[:, 0]]

        long_ends = ends[:, :2]
        short_ends = ends[:, 2:]
        is_shared = (long_ends[:, :, None] == short_ends[:, None]).any(axis=2)
        self._tip_contacts, self._tip_ends = np.nonzero(is_shared)
        is_tip = np.zeros(len(vertices), bool)
        is_tip[long_ends[is_shared]] = True
        self.num_tips = np.bincount(vertex_seams, is_tip)[self._seams]
        self.is_tip_to_tip = is_tip[long_ends].all(axis=1)

    def sum(self, values: Array) -> Array:
        """The sum, over the contact's seam, of a value for each contact."""
        return np.bincount(self._seams, values)[self._seams]

    def any(self, is_true: Array) -> Array:
        """Whether a condition holds for any contact of the contact's seam."""
        return self.sum(is_true) > 0

    def is_reentrant_corner(self) -> Array:
        """Whether the seam has one tip, and opens from it like a wedge.

        The gap over the distance from the tip must stay above half its value next to the tip.
        """
        contacts = self._contacts
        at_tips = self._tip_contacts
        tip_points = np.zeros((self._count, contacts.places.shape[1]))
        tip_points[self._seams[at_tips]] = contacts.points[at_tips, 0, self._tip_ends]
        distances = norms(contacts.places - tip_points[self._seams])

        gaps = contacts.gaps[:, 1]
        slopes = np.full(self._count, np.inf)
        np.minimum.at(slopes, self._seams[at_tips], gaps[at_tips] / distances[at_tips])
        is_too_narrow = gaps <= slopes[self._seams] * distances / 2
        return (self.num_tips == 1) & ~self.any(is_too_narrow)


def _is_mistake(contacts: Contacts, side_vertices: Array, side_lengths: Array) -> Array:
    """Whether each contact is part of a seam that looks as if it should be closed.

    Args:
        contacts: The contacts of all ranks.
        side_vertices: (n, 2), the vertices of the boundary sides of all ranks.
        side_lengths: (n,), the lengths of those sides.
    """
    seams = _Seams(contacts)
    has_many_tips = seams.num_tips > 2

    # The mean gap of a seam, as a fraction of the mean width of its cells.
    gap_areas = seams.sum(contacts.gaps[:, 1] * contacts.lengths)
    opening = gap_areas / seams.sum(contacts.widths * contacts.lengths)
    is_suspect = (opening <= _NARROW) | has_many_tips | seams.any(contacts.is_overlap)

    # Two polygons that approximate one curve cross each other, or one of them has whole sides from
    # tip to tip. The two boundaries of a slot, a slender hole or a notch do neither.
    follows_one_curve = seams.any(seams.is_tip_to_tip | ~contacts.is_apart)
    is_opening = ~follows_one_curve & (opening > _HAIRLINE)

    # The two boundaries of a slot are connected at its end.
    has_end = seams.any(_is_at_slot_end(contacts, side_vertices, side_lengths))
    is_slot = is_opening & has_end & ~has_many_tips

    # The teeth of a gear or a comb leave notches side by side. Unlike two boundaries that cross or
    # touch, they have no vertex at which more than two sides end.
    vertices, degrees = np.unique(side_vertices, return_counts=True)
    is_at_junction = np.isin(contacts.vertices, vertices[degrees > 2]).any(axis=(1, 2))
    is_toothed = is_opening & has_many_tips & ~seams.any(is_at_junction)

    return is_suspect & ~(seams.is_reentrant_corner() | is_slot | is_toothed)


def _is_at_slot_end(contacts: Contacts, side_vertices: Array, side_lengths: Array) -> Array:
    """Whether a short path along the boundary leads from one side of each contact to the other.

    The path uses no side of any contact. The arguments are those of `_is_mistake`.
    """
    # Number the vertices from 0, so that one integer identifies a side.
    vertices, side_ends = np.unique(side_vertices, return_inverse=True)
    side_ends = side_ends.reshape(-1, 2)
    contact_ends = np.searchsorted(vertices, contacts.vertices)
    to_key = [len(vertices), 1]
    is_free = ~np.isin(side_ends @ to_key, contact_ends @ to_key)

    num_paths, paths = components(len(vertices), *side_ends[is_free].T)
    path_lengths = np.bincount(paths[side_ends[is_free, 0]], side_lengths[is_free], num_paths)

    long_sides = contacts.points[:, 0]
    limits = 4 * contacts.gaps.max(axis=1) + 2 * norms(long_sides[:, 1] - long_sides[:, 0])
    long_side_paths = paths[contact_ends[:, 0, :, None]]
    short_side_paths = paths[contact_ends[:, 1, None, :]]
    is_connected = long_side_paths == short_side_paths
    is_short = path_lengths[long_side_paths] <= limits[:, None, None]
    return (is_connected & is_short).any(axis=(1, 2))
