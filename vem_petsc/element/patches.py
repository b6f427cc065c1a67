"""Cut polygons into patches, so that quadrature points lie inside and have positive weights.

A patch is a convex quadrilateral whose first side may be curved; a triangle repeats its last
corner. Quadrilaterals need fewer Gauss points than the two triangles that they replace.
"""

import numpy as np
from numba import boolean, float64, int64

from vem_petsc.arrays import Array, cross, offsets_of
from vem_petsc.compilation import inline, kernel
from vem_petsc.element.interval import gauss
from vem_petsc.element.polygons import Polygons

_FLAT = 1e-14  # The sine below which a corner is no corner.
_MAX_HALVINGS = 6


def cut_into_patches(polygons: Polygons) -> tuple[Polygons, Array]:
    """Cut counter-clockwise polygons into patches, measured from each one's first corner.

    Returns:
        The patches, and the offsets of each polygon's own. A polygon that crosses itself or
        has no area may get none.
    """
    local = polygons.centered()
    is_curved = np.bincount(local.owners[_bent_sides(local)], minlength=len(local)) > 0
    corners, owners = _ears(local, skip=is_curved)
    parts, part_owners = [_quadrilaterals(local.corners[corners])], [owners]

    # A curved polygon is a fan about its centre. If the centre does not see all of it, it is
    # cut along diagonals first, with ever more corners on its curves until each piece is seen.
    pending = np.flatnonzero(is_curved)
    whole = local.take(pending)
    pieces, owners = whole, np.arange(len(whole))
    for _ in range(_MAX_HALVINGS + 1):
        if len(pending) == 0:
            break
        fans, is_seen = _fans(pieces)
        failed = np.bincount(owners, minlength=len(whole)) == 0
        failed[owners[~is_seen]] = True
        good = np.flatnonzero(~failed[owners[pieces.owners]])
        parts.append(fans.take(good))
        part_owners.append(pending[owners[pieces.owners[good]]])
        pending, whole = pending[failed], whole.take(np.flatnonzero(failed))
        bent = _bent_sides(whole)
        whole = whole.split(bent, np.full(len(bent), 0.5))[0]
        pieces, owners = _curved_ears(whole)

    owners = np.concatenate(part_owners)
    patches = parts[0]
    if len(parts) > 1:
        patches = Polygons.concatenate(parts).take(np.argsort(owners, kind="stable"))
    return patches, offsets_of(np.bincount(owners, minlength=len(local)))


def _bent_sides(polygons: Polygons) -> Array:
    """The curved sides that leave their chords, rather than run along them unevenly."""
    sides = polygons.curved
    chords = (polygons.corners[polygons.following[sides]] - polygons.corners[sides])[:, None]
    heights = np.abs(cross(chords, polygons.side_bulges(sides)))
    return sides[(heights > _FLAT * (chords**2).sum(axis=-1)).any(axis=1)]


def _quadrilaterals(corners: Array) -> Polygons:
    return Polygons.straight(4 * np.arange(len(corners) + 1), corners.reshape(-1, 2))


def _fans(polygons: Polygons) -> tuple[Polygons, Array]:
    """A triangle from each side to its polygon's centre, and whether the centre sees it all."""
    sides, owners, count = np.arange(len(polygons.corners)), polygons.owners, len(polygons)
    t, weights = gauss(12)
    points, tangents = polygons.trace(sides, np.concatenate([[0.0], t, [1.0]]))
    swept = cross(points, tangents)[:, 1:-1] * weights
    moments = [
        np.bincount(owners, (swept * x[:, 1:-1]).sum(1), count)
        for x in (points[..., 0], points[..., 1])
    ]
    with np.errstate(all="ignore"):
        centers = (2 / 3 * np.array(moments) / np.bincount(owners, swept.sum(1), count)).T[owners]
    is_hidden = ~(cross(points - centers[:, None], tangents) > 0).all(axis=1)
    ends = polygons.corners[polygons.following]
    fans = _quadrilaterals(np.stack([polygons.corners, ends, centers, centers], axis=1))
    fans = fans.bend(4 * polygons.curved, polygons.side_bulges(polygons.curved))
    return fans, np.bincount(owners, is_hidden, count) == 0


def _curved_ears(polygons: Polygons) -> tuple[Polygons, Array]:
    """Convex pieces of the chord polygons, given back their curves, and the owner of each."""
    corners, owners = _ears(polygons, skip=np.zeros(len(polygons), bool))
    is_distinct = corners != np.roll(corners, 1, axis=1)
    sides = corners[is_distinct]
    pieces = Polygons.straight(offsets_of(is_distinct.sum(axis=1)), polygons.corners[sides])
    is_outer = sides[pieces.following] == polygons.following[sides]
    curved = np.flatnonzero(is_outer & (polygons.curves[sides] >= 0))
    return pieces.bend(curved, polygons.side_bulges(sides[curved])), owners


def _ears(polygons: Polygons, skip: Array) -> tuple[Array, Array]:
    """The corners (ears, 4) of convex pieces of the chord polygons, and the owner of each."""
    is_fixed = np.zeros(len(polygons.corners), bool)
    bent = _bent_sides(polygons)
    is_fixed[bent] = is_fixed[polygons.following[bent]] = True
    ears = np.empty((len(polygons.corners), 4), np.int64)
    counts = np.zeros(len(polygons), np.int64)
    ring = np.empty(polygons.sizes.max(initial=0), np.int64)
    _clip_ears(polygons.offsets, polygons.corners, is_fixed, skip, ring, ears, counts)
    return ears[: counts.sum()], np.repeat(np.arange(len(polygons)), counts)


@inline
def _turn(points: Array, a: int, b: int, c: int) -> int:
    """1 if the path a, b, c turns left, -1 if right, 0 if not at all."""
    ux, uy = points[b, 0] - points[a, 0], points[b, 1] - points[a, 1]
    vx, vy = points[c, 0] - points[b, 0], points[c, 1] - points[b, 1]
    area = ux * vy - uy * vx
    if area * area <= _FLAT**2 * (ux * ux + uy * uy) * (vx * vx + vy * vy):
        return 0
    return 1 if area > 0 else -1


@inline
def _is_ear(points: Array, ring: Array, size: int, start: int, count: int) -> bool:
    """Whether `count` corners from `start` on make a convex polygon that holds no other."""
    for i in range(count):
        a, b = ring[(start + i) % size], ring[(start + (i + 1) % count) % size]
        if _turn(points, a, b, ring[(start + (i + 2) % count) % size]) <= 0:
            return False
    for other in range(count, size):
        p, is_inside = ring[(start + other) % size], True
        for i in range(count - 1, -1, -1):
            a, b = ring[(start + i) % size], ring[(start + (i + 1) % count) % size]
            # The two lips of a slit have corners at the same place.
            is_twin = points[p, 0] == points[a, 0] and points[p, 1] == points[a, 1]
            if is_twin or _turn(points, a, b, p) < 0:
                is_inside = False
                break
        if is_inside:
            return False
    return True


@inline
def _remove(ring: Array, size: int, position: int) -> int:
    for i in range(position, size - 1):
        ring[i] = ring[i + 1]
    return size - 1


@kernel(
    int64[::1], float64[:, ::1], boolean[::1], boolean[::1], int64[::1], int64[:, ::1], int64[::1]
)
def _clip_ears(
    offsets: Array,
    points: Array,
    is_fixed: Array,
    skip: Array,
    ring: Array,
    ears: Array,
    counts: Array,
) -> None:
    """Cut ears off each polygon, with four corners where possible and three otherwise."""
    total = 0
    for polygon in range(len(counts)):
        size = 0 if skip[polygon] else offsets[polygon + 1] - offsets[polygon]
        for i in range(size):
            ring[i] = offsets[polygon] + i
        first = total
        while size >= 3:
            for i in range(size - 1, -1, -1):
                before, after = ring[i - 1 if i else size - 1], ring[i + 1 if i + 1 < size else 0]
                if not is_fixed[ring[i]] and _turn(points, before, ring[i], after) == 0:
                    size = _remove(ring, size, i)
            if size < 3:
                break
            count, start = min(size, 4), 0
            while count >= 3 and not _is_ear(points, ring, size, start, count):
                count, start = (count, start + 1) if start + 1 < size else (count - 1, 0)
            if count < 3:
                total = first
                break
            for i in range(4):
                ears[total, i] = ring[(start + min(i, count - 1)) % size]
            total += 1
            for _ in range(count - 2):
                position = (start + 1) % size
                start -= position < start
                size = _remove(ring, size, position)
        counts[polygon] = total - first
