"""Cut polygons into patches, so that quadrature points lie inside and have positive weights.

A patch is a convex quadrilateral whose first side may be curved; a triangle repeats its last
corner. Quadrilaterals need fewer Gauss points than the two triangles that they replace.
A slim triangle or quadrilateral may be one patch with all its curves; see `coons`.
"""

import numpy as np
from numba import boolean, float64, int64

from vem_petsc.element.cell import coons
from vem_petsc.element.cell.diagonals import best_diagonals, halves
from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.cell.polygons import FLAT, Polygons
from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.utilities.arrays import Array, cross, offsets_of

_MAX_CUTS = 32  # The depth of repeated halving. A polygon that needs more crosses itself.
_MAX_CURVES = 32  # The curved sides of a piece that has this many are halved no further.
_NEGLIGIBLE = 3e-5  # The tip of a cusp is dropped if it is shorter, relative to its polygon's size.
_LEAST_JACOBIAN = 0.02  # The least ratio of the extreme Jacobians in a curved quadrilateral.
_TANGENT = 1e-9  # Directions within this sine count as parallel, as at a cusp or a hanging node.


def cut_into_patches(polygons: Polygons, is_slim: Array | bool = False) -> tuple[Polygons, Array]:
    """Cut counter-clockwise polygons into patches, measured from each one's first corner.

    Only those that `is_slim` marks may get a patch with more than one curved side.

    Returns:
        The patches, and the offsets of each polygon's own. A polygon that crosses itself or
        has no area may get none.
    """
    pieces = polygons.centered()
    owners = np.arange(len(polygons))
    parts = []
    part_owners = []
    has_failed = np.zeros(len(polygons), bool)

    if len(polygons.bulges):
        ears, cut, pieces, owners = _curved_ears(pieces, ~np.broadcast_to(is_slim, len(owners)))
        parts = [ears]
        part_owners = [cut]

    # A straight piece is cut by ear clipping. A curved one that is star-shaped becomes a fan of
    # triangles. Any other gets new corners on its curves, is cut in two, and is tried again.
    for cuts in range(_MAX_CUTS):
        is_curved = _count_bent(pieces) > 0
        corners, counts = _ears(pieces, skip=is_curved)
        parts.append(_quadrilaterals(pieces.corners[corners]))
        part_owners.append(np.repeat(owners, counts))
        has_failed[owners[~is_curved & (counts == 0)]] = True
        pieces = pieces.take(np.flatnonzero(is_curved))
        owners = owners[is_curved]
        if len(pieces) == 0:
            break

        fans, fan_owners, is_seen = _fans(pieces)
        parts.append(fans)
        part_owners.append(owners[fan_owners])
        pieces = pieces.take(np.flatnonzero(~is_seen))
        owners = owners[~is_seen]
        is_left = ~_are_negligible(pieces, polygons.take(owners))
        if cuts == 0 and len(slim := np.flatnonzero((is_slim & (polygons.sizes <= 4))[owners])):
            whole, is_regular = coons.as_patches(pieces.take(slim))
            parts.append(whole.take(np.flatnonzero(is_regular)))
            part_owners.append(owners[slim[is_regular]])
            is_left[slim[is_regular]] = False
        pieces = pieces.take(np.flatnonzero(is_left))
        owners = owners[is_left]
        if len(pieces) == 0:
            break

        sides = pieces.bent[_count_bent(pieces)[pieces.owners[pieces.bent]] < _MAX_CURVES]
        pieces = pieces.split(sides, np.full(len(sides), 0.5))[0]
        offsets, corners, parents = halves(pieces, best_diagonals(pieces))
        pieces = pieces.pieces(offsets, corners)[0]
        owners = owners[parents]
    has_failed[owners] = True

    patches = parts[0]
    owners = np.concatenate(part_owners)
    if len(parts) > 1:
        order = np.argsort(owners, kind="stable")
        order = order[~has_failed[owners[order]]]
        patches = Polygons.concatenate(parts).take(order)
        owners = owners[order]
    return patches, offsets_of(np.bincount(owners, minlength=len(polygons)))


def _curved_ears(polygons: Polygons, may_cut: Array) -> tuple[Polygons, Array, Polygons, Array]:
    """Cut a quadrilateral that holds the curve off each convex polygon with one curved side.

    The rest is then straight, and the polygon needs far fewer quadrature points than as a fan.

    Returns:
        The quadrilaterals, the polygon of each, the remaining pieces, and the polygon of each.
    """
    following = polygons.following
    owners = polygons.owners
    corners = polygons.corners
    chords = polygons.chords
    # At a hanging node, what is left could have no area.
    lengths = np.linalg.norm(chords, axis=1)
    is_flat = cross(chords, chords[following]) <= _TANGENT * lengths * lengths[following]
    is_convex = np.bincount(owners, is_flat, len(polygons)) == 0
    may_cut = may_cut & is_convex & (polygons.sizes >= 4) & (_count_bent(polygons) == 1)
    curves = polygons.bent[may_cut[owners[polygons.bent]]]
    ends = following[curves]
    cut = owners[curves]
    before = polygons.preceding[curves]
    ears = _quadrilaterals(corners[np.stack([curves, ends, following[ends], before], axis=1)])
    ears = ears.bend(4 * np.arange(len(cut)), polygons.side_bulges(curves))

    # Along each line across it the Jacobian is linear, so its two ends tell whether it folds.
    t = np.r_[0.0, gauss(20)[0], 1.0]
    firsts = 4 * np.arange(len(cut))
    (near, along_near) = ears.trace(firsts, t)
    (far, along_far) = ears.trace(firsts + 2, 1 - t)
    jacobians = np.hstack([cross(along_near, far - near), cross(far - near, along_far)])
    is_sound = jacobians.min(axis=1) > _LEAST_JACOBIAN * jacobians.max(axis=1)
    is_kept = np.ones(len(corners), bool)
    is_kept[curves[is_sound]] = is_kept[ends[is_sound]] = False
    sizes = np.bincount(owners[is_kept], minlength=len(polygons))
    is_left = sizes >= np.minimum(polygons.sizes, 3)
    left = polygons.pieces(offsets_of(sizes[is_left]), np.flatnonzero(is_kept & is_left[owners]))[0]
    return ears.take(np.flatnonzero(is_sound)), cut[is_sound], left, np.flatnonzero(is_left)


def _count_bent(polygons: Polygons) -> Array:
    return np.bincount(polygons.owners[polygons.bent], minlength=len(polygons))


def _are_negligible(pieces: Polygons, wholes: Polygons) -> Array:
    """Whether each piece is small enough to drop.

    A cusp between two curves is never star-shaped, so its tip would be halved without end.
    """
    widths = np.zeros(len(pieces))
    np.maximum.at(widths, pieces.owners, np.abs(pieces.centered().corners).max(axis=1))
    areas = wholes.areas()
    return (widths**2 < _NEGLIGIBLE**2 * areas) & (np.abs(pieces.areas()) < _NEGLIGIBLE**3 * areas)


def _quadrilaterals(corners: Array) -> Polygons:
    return Polygons.straight(4 * np.arange(len(corners) + 1), corners.reshape(-1, 2))


def _fans(polygons: Polygons) -> tuple[Polygons, Array, Array]:
    """Triangles from the sides to an apex: the centroid, or a triangle's corner opposite its curve.

    Returns:
        The triangles of the polygons that are star-shaped about their apex, the polygon of each
        triangle, and whether each polygon is star-shaped.
    """
    owners = polygons.owners
    count = len(polygons)
    following = polygons.following
    t, weights = gauss(20)
    points, tangents = polygons.centered().trace(np.arange(len(owners)), np.r_[0.0, t, 1.0])
    swept = cross(points, tangents)[:, 1:-1] * weights
    moments = [
        np.bincount(owners, (swept * x[:, 1:-1]).sum(1), count) for x in np.moveaxis(points, 2, 0)
    ]
    areas = np.bincount(owners, swept.sum(1), count)
    apexes = polygons.origins + (2 / 3 * np.array(moments) / np.where(areas > 0, areas, 1)).T

    is_triangle = (polygons.sizes == 3) & (_count_bent(polygons) == 1)
    bases = polygons.bent[is_triangle[owners[polygons.bent]]]
    apexes[is_triangle] = polygons.corners[following[following[bases]]]
    sides = np.union1d(bases, np.flatnonzero(~is_triangle[owners]))

    rays = points[sides] - (apexes - polygons.origins)[owners[sides], None]
    views = cross(rays, tangents[sides])
    views[:, [0, -1]] += _TANGENT * views.max(axis=1, keepdims=True)
    is_seen = np.bincount(owners[sides], ~(views > 0).all(axis=1), count) == 0

    sides = sides[is_seen[owners[sides]]]
    corners = polygons.corners[sides], polygons.corners[following[sides]], apexes[owners[sides]]
    fans = _quadrilaterals(np.stack([*corners, corners[2]], axis=1))
    curved = np.flatnonzero(polygons.curves[sides] >= 0)
    return fans.bend(4 * curved, polygons.side_bulges(sides[curved])), owners[sides], is_seen


def _ears(polygons: Polygons, skip: Array) -> tuple[Array, Array]:
    """The corners (ears, 4) of convex pieces of straight polygons, and how many each has."""
    ears = np.empty((len(polygons.corners), 4), np.int64)
    counts = np.zeros(len(polygons), np.int64)
    ring = np.empty(polygons.sizes.max(initial=0), np.int64)
    _clip_ears(polygons.offsets, polygons.corners, skip, ring, ears, counts)
    return ears[: counts.sum()], counts


@inline
def _turn(points: Array, a: int, b: int, c: int) -> int:
    """1 if the path a, b, c turns left, -1 if right, 0 if not at all."""
    ux = points[b, 0] - points[a, 0]
    uy = points[b, 1] - points[a, 1]
    vx = points[c, 0] - points[b, 0]
    vy = points[c, 1] - points[b, 1]
    area = ux * vy - uy * vx
    if area * area <= FLAT**2 * (ux * ux + uy * uy) * (vx * vx + vy * vy):
        return 0
    return 1 if area > 0 else -1


@inline
def _is_ear(points: Array, ring: Array, size: int, start: int, count: int) -> bool:
    """Whether `count` corners from `start` on make a convex polygon that holds no other."""
    for i in range(count):
        a = ring[(start + i) % size]
        b = ring[(start + (i + 1) % count) % size]
        if _turn(points, a, b, ring[(start + (i + 2) % count) % size]) <= 0:
            return False
    for other in range(count, size):
        p = ring[(start + other) % size]
        is_inside = True
        for i in range(count - 1, -1, -1):
            a = ring[(start + i) % size]
            b = ring[(start + (i + 1) % count) % size]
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


@kernel(int64[::1], float64[:, ::1], boolean[::1], int64[::1], int64[:, ::1], int64[::1])
def _clip_ears(
    offsets: Array, points: Array, skip: Array, ring: Array, ears: Array, counts: Array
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
                before = ring[i - 1 if i else size - 1]
                after = ring[i + 1 if i + 1 < size else 0]
                if _turn(points, before, ring[i], after) == 0:
                    size = _remove(ring, size, i)
            if size < 3:
                break
            count = min(size, 4)
            start = 0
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
