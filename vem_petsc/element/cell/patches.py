"""Cut polygons into patches, so that quadrature points lie inside and have positive weights.

A *patch* is a convex quadrilateral whose first side may be curved. A triangle is a patch that
repeats its last corner. One quadrilateral needs fewer Gauss points than two triangles would.

A polygon, or a piece of one, is cut by the first of these methods that applies.

1. From a convex polygon with one curved side, a quadrilateral with that side is cut off.
2. A straight piece is cut by ear clipping.
3. A curved piece that is star-shaped becomes a fan of triangles.
4. A triangle or quadrilateral that the caller marks as slim becomes a single patch, in which any
   side may be curved; see `coons`.
5. Any other piece gets new corners on its curves, and is cut in two. Both halves return to step 2.

Here a side counts as curved only if it deviates from its chord.
"""

from typing import NamedTuple

import numpy as np

from vem_petsc.element.cell import coons
from vem_petsc.element.cell.diagonals import best_diagonals, halves
from vem_petsc.element.cell.ear_clipping import clip_ears
from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.utilities.arrays import Array, cross, offsets_of

_MAX_CUTS = 32  # How often a piece may be halved. A polygon that needs more crosses itself.
_MAX_CURVES = 32  # A piece that has this many curved sides gets no new corners on them.
_NEGLIGIBLE = 3e-5  # The tip of a cusp is dropped below this fraction of its polygon's size.
_MIN_JACOBIAN_RATIO = 0.02  # A curved quadrilateral needs min(Jacobian) / max(Jacobian) above this.
_PARALLEL = 1e-9  # The sine below which directions are parallel, as at a cusp or a hanging node.
_CURVE_POINTS = 20  # The number of Gauss points at which a curved side is examined.


class _Pieces(NamedTuple):
    """Pieces of polygons.

    Attributes:
        polygons: The pieces.
        parents: For each piece, the number of the original polygon from which it was cut.
    """

    polygons: Polygons
    parents: Array

    def where(self, is_chosen: Array) -> "_Pieces":
        """The pieces that a mask selects."""
        return _Pieces(self.polygons.take(np.flatnonzero(is_chosen)), self.parents[is_chosen])


def cut_into_patches(polygons: Polygons, is_slim: Array | bool = False) -> tuple[Polygons, Array]:
    """Cut counter-clockwise polygons into patches, measured from each polygon's first corner.

    Only the polygons that `is_slim` marks may get a patch with more than one curved side.

    Returns:
        The patches, and offsets such that polygon p has the patches offsets[p] to offsets[p + 1].
        A polygon that crosses itself or has no area may get none.
    """
    is_slim = np.broadcast_to(is_slim, len(polygons))
    has_failed = np.zeros(len(polygons), bool)
    pending = _Pieces(polygons.centered(), np.arange(len(polygons)))
    finished: list[_Pieces] = []

    if len(polygons.bulges):
        curved_ears, pending = _cut_curved_ears(pending.polygons, may_cut=~is_slim)
        finished.append(curved_ears)

    for num_cuts in range(_MAX_CUTS):
        is_curved = _num_curves(pending.polygons) > 0
        ears, num_ears = _cut_ears(pending, skip=is_curved)
        finished.append(ears)
        has_failed[pending.parents[~is_curved & (num_ears == 0)]] = True
        pending = pending.where(is_curved)
        if len(pending.polygons) == 0:
            break

        fans, pending = _cut_fans(pending)
        finished.append(fans)

        is_done = _are_negligible(pending.polygons, polygons.take(pending.parents))
        may_stay_whole = (is_slim & (polygons.sizes <= 4))[pending.parents]
        if num_cuts == 0 and may_stay_whole.any():
            whole = pending.where(may_stay_whole)
            patches, is_regular = coons.as_patches(whole.polygons)
            finished.append(_Pieces(patches, whole.parents).where(is_regular))
            is_done[may_stay_whole] |= is_regular
        pending = pending.where(~is_done)
        if len(pending.polygons) == 0:
            break

        pending = _halve(pending)

    has_failed[pending.parents] = True
    patches, parents = _sort_by_parent(finished, has_failed)
    return patches, offsets_of(np.bincount(parents, minlength=len(polygons)))


def _sort_by_parent(parts: list[_Pieces], has_failed: Array) -> _Pieces:
    """All patches in the order of their polygons, without the patches of polygons that failed."""
    if len(parts) == 1:  # Ear clipping alone gives its patches in that order.
        return parts[0]

    parents = np.concatenate([part.parents for part in parts])
    order = np.argsort(parents, kind="stable")
    order = order[~has_failed[parents[order]]]
    patches = Polygons.concatenate([part.polygons for part in parts])
    return _Pieces(patches.take(order), parents[order])


def _num_curves(polygons: Polygons) -> Array:
    """How many sides of each polygon deviate from their chords."""
    return np.bincount(polygons.owners[polygons.off_chord], minlength=len(polygons))


def _quadrilaterals(corners: Array) -> Polygons:
    """The straight quadrilaterals that have these corners (n, 4, 2)."""
    return Polygons.straight(4 * np.arange(len(corners) + 1), corners.reshape(-1, 2))


def _cut_ears(pieces: _Pieces, skip: Array) -> tuple[_Pieces, Array]:
    """The patches that ear clipping gives, and how many of them each piece has."""
    corners, counts = clip_ears(pieces.polygons, skip)
    ears = _quadrilaterals(pieces.polygons.corners[corners])
    return _Pieces(ears, np.repeat(pieces.parents, counts)), counts


def _cut_curved_ears(polygons: Polygons, may_cut: Array) -> tuple[_Pieces, _Pieces]:
    """From each convex polygon with one curved side, cut off a quadrilateral that holds the curve.

    The rest is then straight, and the polygon needs far fewer quadrature points than as a fan.

    Returns:
        The quadrilaterals, and all that remains to be cut.
    """
    following = polygons.following
    owners = polygons.owners
    has_one_curve = _num_curves(polygons) == 1
    may_cut = may_cut & _is_strictly_convex(polygons) & (polygons.sizes >= 4) & has_one_curve

    # An ear has the two ends of the curve as corners, and the neighbour of each end.
    starts = polygons.off_chord[may_cut[owners[polygons.off_chord]]]
    ends = following[starts]
    ear_corners = np.stack([starts, ends, following[ends], polygons.preceding[starts]], axis=1)
    ears = _quadrilaterals(polygons.corners[ear_corners])
    ears = ears.bend(4 * np.arange(len(ears)), polygons.side_bulges(starts))
    is_cut = _is_far_from_folding(ears)

    is_kept = np.ones(len(polygons.corners), bool)
    is_kept[starts[is_cut]] = False
    is_kept[ends[is_cut]] = False
    sizes = np.bincount(owners[is_kept], minlength=len(polygons))
    has_rest = sizes >= np.minimum(polygons.sizes, 3)  # A cut quadrilateral leaves nothing.
    rest_corners = np.flatnonzero(is_kept & has_rest[owners])
    rests, _ = polygons.pieces(offsets_of(sizes[has_rest]), rest_corners)
    return _Pieces(ears, owners[starts]).where(is_cut), _Pieces(rests, np.flatnonzero(has_rest))


def _is_strictly_convex(polygons: Polygons) -> Array:
    """Whether the chords of each polygon turn left at every corner.

    A hanging node fails this test. With such a flat corner, cutting off an ear could leave a piece
    that has no area.
    """
    following = polygons.following
    chords = polygons.chords
    lengths = np.linalg.norm(chords, axis=1)
    is_flat_or_reflex = cross(chords, chords[following]) <= _PARALLEL * lengths * lengths[following]
    return np.bincount(polygons.owners, is_flat_or_reflex, len(polygons)) == 0


def _points_and_ends() -> Array:
    """The parameters at which a curved side is examined: the Gauss points, and both ends."""
    t, _ = gauss(_CURVE_POINTS)
    return np.concatenate([[0.0], t, [1.0]])


def _is_far_from_folding(patches: Polygons) -> Array:
    """Whether the Jacobian stays well above zero, in patches whose first side alone is curved.

    The Jacobian is linear along each line from the first side to the opposite side. So it is enough
    to examine those two sides.
    """
    t = _points_and_ends()
    first_sides = 4 * np.arange(len(patches))
    near, near_tangents = patches.trace(first_sides, t)
    far, far_tangents = patches.trace(first_sides + 2, 1 - t)

    across = far - near
    jacobians = np.hstack([cross(near_tangents, across), cross(across, far_tangents)])
    return jacobians.min(axis=1) > _MIN_JACOBIAN_RATIO * jacobians.max(axis=1)


def _cut_fans(pieces: _Pieces) -> tuple[_Pieces, _Pieces]:
    """Cut each piece that is star-shaped about an apex into triangles, from each side to the apex.

    The apex is the centroid. But a triangle with one curved side stays whole: its apex is the
    corner opposite the curve, and the curve is the only base of its fan.

    Returns:
        The triangles, and the pieces that are not star-shaped.
    """
    polygons = pieces.polygons
    owners = polygons.owners
    following = polygons.following
    points, tangents = polygons.centered().trace(np.arange(len(owners)), _points_and_ends())
    apexes = polygons.origins + _centroids(polygons, points[:, 1:-1], tangents[:, 1:-1])

    is_triangle = (polygons.sizes == 3) & (_num_curves(polygons) == 1)
    triangle_curves = polygons.off_chord[is_triangle[owners[polygons.off_chord]]]
    apexes[is_triangle] = polygons.corners[following[following[triangle_curves]]]
    bases = np.union1d(triangle_curves, np.flatnonzero(~is_triangle[owners]))

    # A base must run counter-clockwise about the apex. At its ends it may point at the apex.
    rays = points[bases] - (apexes - polygons.origins)[owners[bases], None]
    jacobians = cross(rays, tangents[bases])
    jacobians[:, [0, -1]] += _PARALLEL * jacobians.max(axis=1, keepdims=True)
    is_hidden = ~(jacobians > 0).all(axis=1)
    is_star_shaped = np.bincount(owners[bases], is_hidden, len(polygons)) == 0

    bases = bases[is_star_shaped[owners[bases]]]
    tips = apexes[owners[bases]]
    corners = [polygons.corners[bases], polygons.corners[following[bases]], tips, tips]
    fans = _quadrilaterals(np.stack(corners, axis=1))
    curved = np.flatnonzero(polygons.curves[bases] >= 0)
    fans = fans.bend(4 * curved, polygons.side_bulges(bases[curved]))
    return _Pieces(fans, pieces.parents[owners[bases]]), pieces.where(~is_star_shaped)


def _centroids(polygons: Polygons, points: Array, tangents: Array) -> Array:
    """The centroids (polygons, 2), from the points and tangents at each side's Gauss points.

    By Green's formula, the area is ½ ∮ x × dx, and the first moment is ⅓ ∮ x (x × dx).
    """

    def sum_by_polygon(values: Array) -> Array:
        return np.bincount(polygons.owners, values.sum(axis=1), len(polygons))

    _, weights = gauss(_CURVE_POINTS)
    swept = cross(points, tangents) * weights
    doubled_areas = sum_by_polygon(swept)
    tripled_moments = np.array([sum_by_polygon(swept * points[..., axis]) for axis in (0, 1)])
    return (2 / 3 * tripled_moments / np.where(doubled_areas > 0, doubled_areas, 1)).T


def _are_negligible(pieces: Polygons, parents: Polygons) -> Array:
    """Whether each piece is small enough, against the polygon that it came from, to be dropped.

    A cusp between two curves is never star-shaped, so its tip would be halved without end.
    """
    widths = np.zeros(len(pieces))
    np.maximum.at(widths, pieces.owners, np.abs(pieces.centered().corners).max(axis=1))

    parent_areas = parents.areas()
    is_short = widths**2 < _NEGLIGIBLE**2 * parent_areas
    has_little_area = np.abs(pieces.areas()) < _NEGLIGIBLE**3 * parent_areas
    return is_short & has_little_area


def _halve(pieces: _Pieces) -> _Pieces:
    """Add a corner at the middle of each curve, and cut each piece along its best diagonal."""
    polygons = pieces.polygons
    has_few_curves = _num_curves(polygons) < _MAX_CURVES
    curves = polygons.off_chord[has_few_curves[polygons.owners[polygons.off_chord]]]
    polygons, _ = polygons.split(curves, np.full(len(curves), 0.5))

    offsets, corners, halved = halves(polygons, best_diagonals(polygons))
    polygons, _ = polygons.pieces(offsets, corners)
    return _Pieces(polygons, pieces.parents[halved])
