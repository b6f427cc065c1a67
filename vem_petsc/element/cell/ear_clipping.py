"""Cut straight polygons into convex quadrilaterals and triangles, by ear clipping.

An *ear* is a run of three or four consecutive corners that form a convex polygon with no other
corner inside. While a polygon is being cut, the *ring* lists its remaining corners.
"""

import numpy as np
from numba import boolean, float64, int64

from vem_petsc.element.cell.polygons import FLAT, Polygons
from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.utilities.arrays import Array


def clip_ears(polygons: Polygons, skip: Array) -> tuple[Array, Array]:
    """Cut counter-clockwise polygons into ears, except for the polygons that `skip` marks.

    Returns:
        The corners (ears, 4) of the ears, where a triangle repeats its last corner, and the number
        of ears of each polygon. That number is 0 if the polygon is skipped or cannot be cut.
    """
    ears = np.empty((len(polygons.corners), 4), np.int64)
    counts = np.zeros(len(polygons), np.int64)
    ring = np.empty(polygons.sizes.max(initial=0), np.int64)
    _clip_ears(polygons.offsets, polygons.corners, skip, ring, ears, counts)
    return ears[: counts.sum()], counts


@inline
def _turn(points: Array, a: int, b: int, c: int) -> int:
    """1 if the path a, b, c turns left, -1 if it turns right, and 0 if it is straight."""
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
    """Whether `count` corners of the ring, from the position `start` on, form an ear."""
    for i in range(count):
        a = ring[(start + i) % size]
        b = ring[(start + (i + 1) % count) % size]
        c = ring[(start + (i + 2) % count) % size]
        if _turn(points, a, b, c) <= 0:
            return False

    for other in range(count, size):
        p = ring[(start + other) % size]
        is_inside = True
        for i in range(count - 1, -1, -1):
            a = ring[(start + i) % size]
            b = ring[(start + (i + 1) % count) % size]
            # The two sides of a slit have corners at the same place, which do not spoil an ear.
            is_duplicate = points[p, 0] == points[a, 0] and points[p, 1] == points[a, 1]
            if is_duplicate or _turn(points, a, b, p) < 0:
                is_inside = False
                break
        if is_inside:
            return False
    return True


@inline
def _find_ear(points: Array, ring: Array, size: int) -> tuple[int, int]:
    """The position in the ring of the first ear, and its number of corners, or 0 if there is none.

    An ear of four corners is preferred to one of three.
    """
    for count in range(min(size, 4), 2, -1):
        for start in range(size):
            if _is_ear(points, ring, size, start, count):
                return start, count
    return 0, 0


@inline
def _remove(ring: Array, size: int, position: int) -> int:
    """Remove one corner from the ring, and return the ring's new size."""
    for i in range(position, size - 1):
        ring[i] = ring[i + 1]
    return size - 1


@inline
def _remove_flat_corners(points: Array, ring: Array, size: int) -> int:
    """Remove the corners at which the ring does not turn, and return the ring's new size."""
    for i in range(size - 1, -1, -1):
        before = ring[i - 1 if i > 0 else size - 1]
        after = ring[i + 1 if i + 1 < size else 0]
        if _turn(points, before, ring[i], after) == 0:
            size = _remove(ring, size, i)
    return size


@kernel(int64[::1], float64[:, ::1], boolean[::1], int64[::1], int64[:, ::1], int64[::1])
def _clip_ears(
    offsets: Array, points: Array, skip: Array, ring: Array, ears: Array, counts: Array
) -> None:
    """Fill in the `ears` and `counts` of `clip_ears`. The `ring` is workspace."""
    num_ears = 0
    for polygon in range(len(counts)):
        size = 0 if skip[polygon] else offsets[polygon + 1] - offsets[polygon]
        for i in range(size):
            ring[i] = offsets[polygon] + i

        first_ear = num_ears
        while size >= 3:
            size = _remove_flat_corners(points, ring, size)
            if size < 3:
                break

            start, count = _find_ear(points, ring, size)
            if count == 0:  # The polygon cannot be cut, so its ears are discarded.
                num_ears = first_ear
                break
            for i in range(4):
                ears[num_ears, i] = ring[(start + min(i, count - 1)) % size]
            num_ears += 1

            # The first and the last corner of the ear stay in the ring.
            for _ in range(count - 2):
                position = (start + 1) % size
                if position < start:
                    start -= 1
                size = _remove(ring, size, position)
        counts[polygon] = num_ears - first_ear
