"""Find edges of no length, cells of no height, and cells that are there twice."""

import numpy as np
import shapely

from vem_petsc.meshing.repair.checks import outlines
from vem_petsc.meshing.repair.faces import Faces, dots, norms
from vem_petsc.meshing.repair.precision import Precision
from vem_petsc.parallel.rendezvous import Rendezvous, scramble
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, entries_of

_TINY = 1e-10  # An edge or a height below this fraction of its cell's perimeter counts as zero.
_THIN = 1e-2  # No length above this fraction of the perimeter is put down to rounding.


def negligible(faces: Faces) -> Array:
    """For each face, the length up to which an edge or a height counts as zero."""
    return _TINY * faces.perimeters + faces.roundings


def _blurs(faces: Faces, chosen: Array, precision: Precision) -> Array:
    """How far rounding may have moved the corners of some faces."""
    perimeters = faces.perimeters[chosen]
    reaches = precision.reach(faces.corners[faces.offsets[chosen]], perimeters)
    return np.minimum(reaches, _THIN * perimeters)


def _doubtful(faces: Faces) -> Array:
    """The faces that may cross themselves."""
    return np.flatnonzero(~faces.is_star & (faces.sizes > 3) & (faces.perimeters > 0))


def _crossed(faces: Faces, chosen: Array) -> Array:
    """Those of the chosen faces that do cross themselves."""
    if len(chosen) == 0:
        return chosen
    return chosen[~shapely.is_simple(outlines(faces.take(chosen)))]


def tiny_edges(faces: Faces, precision: Precision) -> Array:
    """The ends (n, 2) of edges of no length, and of short ones that rounding has turned round."""
    limits = negligible(faces)
    doubtful = _doubtful(faces)
    if len(doubtful):
        shortest = faces.totals(faces.lengths, np.minimum)[doubtful]
        crossed = _crossed(faces, doubtful[shortest <= _blurs(faces, doubtful, precision)])
        limits[crossed] += _blurs(faces, crossed, precision)
    return faces.ends(np.flatnonzero(faces.lengths <= limits[faces.owners]))


def flat_faces(faces: Faces, overlapping: Array, precision: Precision) -> Array:
    """Whether each face lies along a line.

    A thin face is as real as any other, unless it crosses itself or is among those `overlapping`
    a neighbour. Then it had no height until rounding turned it over.
    """
    limits = negligible(faces)
    doubtful = _doubtful(faces)
    crossed = _crossed(
        faces, doubtful[faces.widths[doubtful] <= _blurs(faces, doubtful, precision)]
    )
    turned = np.union1d(overlapping, crossed)
    limits[turned] += _blurs(faces, turned, precision)
    is_flat = faces.widths <= limits
    chosen = np.flatnonzero(is_flat)
    if len(chosen):  # A bow tie has no area either, and a curved cell may have its corners in line.
        thin = faces.take(chosen)
        spokes = thin.spokes().T
        longest = np.lexsort([norms(spokes), thin.owners])[thin.offsets[1:] - 1]
        axes = (spokes[longest] / norms(spokes[longest])[:, None])[thin.owners]
        heights = norms(spokes - dots(spokes, axes)[:, None] * axes)
        heights += np.abs(thin.bends).max(axis=(1, 2), initial=0)
        is_flat[chosen] = thin.totals(heights, np.maximum) <= 4 * limits[chosen]
    return is_flat


def inner_corners(faces: Faces, flat: Array) -> Array:
    """Rows of the two ends of a side of a flat face, and a vertex of that face between them."""
    sides = entries_of(faces.offsets, flat)
    owners = faces.owners[sides]
    corners = entries_of(faces.offsets, owners)
    sides = np.repeat(sides, faces.sizes[owners])
    starts, ends = faces.segments(sides).swapaxes(0, 1)
    margins = negligible(faces)[faces.owners[sides]] * faces.lengths[sides]
    points = faces.corners[corners]
    chords = ends - starts
    is_inside = (dots(points - starts, chords) > margins) & (dots(ends - points, chords) > margins)
    return np.column_stack([faces.ends(sides), faces.vertices[corners]])[is_inside]


def first_copies(comm: MPI.Comm, faces: Faces) -> Array:
    """For each face, the index of the first that has its corners at the same places."""
    hashes = faces.totals(scramble(*(x + 0.0 for x in faces.corners.T)))
    if comm.size == 1 and np.diff(np.sort(hashes)).all():
        return faces.indices
    rightmost = faces.totals(faces.corners[:, 0], np.maximum) + 0.0
    rendezvous = Rendezvous(comm, np.stack([hashes, rightmost.view(np.int64)], axis=1))
    return rendezvous.reply(
        rendezvous.combine(rendezvous.send(faces.indices), np.minimum)[rendezvous.groups]
    )
