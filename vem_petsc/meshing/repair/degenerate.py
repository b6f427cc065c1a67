"""Find edges of no length, faces of no height, and duplicate faces."""

import numpy as np
import shapely

from vem_petsc.meshing.repair.checks import shapely_rings
from vem_petsc.meshing.repair.faces import Faces, dots, norms
from vem_petsc.meshing.repair.precision import Precision
from vem_petsc.parallel.rendezvous import Rendezvous, scramble
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, entries_of

_TINY = 1e-10  # An edge or a height below this fraction of its face's perimeter counts as zero.
_MAX_ROUNDING = 1e-2  # No length above this fraction of the perimeter is attributed to rounding.


def negligible_lengths(faces: Faces) -> Array:
    """For each face, the length up to which an edge or a height counts as zero."""
    return _TINY * faces.perimeters + faces.roundoffs


def tiny_edges(faces: Faces, precision: Precision) -> Array:
    """The vertices (n, 2) of the edges that should be collapsed.

    These are the edges of negligible length, and the short edges that rounding has reversed so
    that their face crosses itself.
    """
    limits = negligible_lengths(faces)
    suspects = _possibly_crossing(faces)
    if len(suspects):
        shortest = faces.reduce(faces.lengths, np.minimum)[suspects]
        has_short_side = shortest <= _uncertainties(faces, suspects, precision)
        crossing = _crossing(faces, suspects[has_short_side])
        limits[crossing] += _uncertainties(faces, crossing, precision)
    return faces.ends(np.flatnonzero(faces.lengths <= limits[faces.owners]))


def flat_faces(faces: Faces, overlapping: Array, precision: Precision) -> Array:
    """Whether each face lies along a line.

    A thin face is normally kept. But it counts as flat if it crosses itself, or is among the faces
    `overlapping` a neighbour, since it then had no height until rounding inverted it.
    """
    limits = negligible_lengths(faces)
    suspects = _possibly_crossing(faces)
    is_thin = faces.widths[suspects] <= _uncertainties(faces, suspects, precision)
    inverted = np.union1d(overlapping, _crossing(faces, suspects[is_thin]))
    limits[inverted] += _uncertainties(faces, inverted, precision)
    is_flat = faces.widths <= limits

    # A lack of area is not enough. A bow tie has none either, and the corners of a curved face may
    # lie on a line.
    candidates = np.flatnonzero(is_flat)
    if len(candidates):
        is_flat[candidates] = _heights(faces.take(candidates)) <= 4 * limits[candidates]
    return is_flat


def corners_inside_sides(faces: Faces, flat: Array) -> Array:
    """Find the vertices of some `flat` faces that lie inside a side of the same face.

    Returns:
        Rows (n, 3) of the two ends of a side and of a vertex between them.
    """
    # Pair every side with every corner of its face.
    sides = entries_of(faces.offsets, flat)
    owners = faces.owners[sides]
    corners = entries_of(faces.offsets, owners)
    sides = np.repeat(sides, faces.sizes[owners])

    starts, ends = faces.segments(sides).swapaxes(0, 1)
    chords = ends - starts
    points = faces.corners[corners]
    margins = negligible_lengths(faces)[faces.owners[sides]] * faces.lengths[sides]
    is_after_start = dots(points - starts, chords) > margins
    is_before_end = dots(ends - points, chords) > margins

    rows = np.column_stack([faces.ends(sides), faces.vertices[corners]])
    return rows[is_after_start & is_before_end]


def first_copies(comm: MPI.Comm, faces: Faces) -> Array:
    """For each face, the lowest index among the faces with the same corners. Collective."""
    # A sum of hashes does not depend on the order of the corners. Adding 0.0 turns -0.0 into 0.0.
    hashes = faces.reduce(scramble(*(x + 0.0 for x in faces.corners.T)))
    if comm.size == 1 and np.diff(np.sort(hashes)).all():
        return faces.indices

    largest_x = faces.reduce(faces.corners[:, 0], np.maximum) + 0.0
    rendezvous = Rendezvous(comm, np.stack([hashes, largest_x.view(np.int64)], axis=1))
    lowest = rendezvous.combine(rendezvous.send(faces.indices), np.minimum)
    return rendezvous.reply(lowest[rendezvous.groups])


def _uncertainties(faces: Faces, chosen: Array, precision: Precision) -> Array:
    """How far rounding may have moved the corners of the chosen faces."""
    perimeters = faces.perimeters[chosen]
    first_corners = faces.corners[faces.offsets[chosen]]
    uncertainties = precision.uncertainty(first_corners, perimeters)
    return np.minimum(uncertainties, _MAX_ROUNDING * perimeters)


def _possibly_crossing(faces: Faces) -> Array:
    """The faces that may cross themselves. Triangles and star-shaped faces cannot."""
    return np.flatnonzero(~faces.is_star & (faces.sizes > 3) & (faces.perimeters > 0))


def _crossing(faces: Faces, suspects: Array) -> Array:
    """The suspected faces that do cross themselves."""
    if len(suspects) == 0:
        return suspects
    rings = shapely_rings(faces.take(suspects))
    return suspects[~shapely.is_simple(rings)]


def _heights(faces: Faces) -> Array:
    """How far each face strays from the line through its mean and its farthest corner."""
    spokes = faces.spokes().T
    by_length = np.lexsort([norms(spokes), faces.owners])
    longest = spokes[by_length[faces.offsets[1:] - 1]]
    axes = (longest / norms(longest)[:, None])[faces.owners]

    distances = norms(spokes - dots(spokes, axes)[:, None] * axes)
    distances += np.abs(faces.bends).max(axis=(1, 2), initial=0)
    return faces.reduce(distances, np.maximum)
