"""Small operations on numpy arrays: ragged arrays, equal rows, and points of the plane.

A *ragged array* has rows of different lengths. It is stored as in the CSR format, as a flat array
with `offsets`, so that row i is `flat[offsets[i]:offsets[i + 1]]`.
"""

import functools
import math
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]
"""A numpy array of any shape and type of entry."""


def offsets_of(sizes: npt.ArrayLike) -> Array:
    """The offsets of rows of the given sizes."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def rows_of(offsets: Array) -> Array:
    """The row to which each entry of a ragged array belongs."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


class Rings:
    """A base class for polygons whose sides are a ragged array, with one row for each polygon."""

    offsets: Array

    @functools.cached_property
    def sizes(self) -> Array:
        """The number of sides of each polygon."""
        return np.diff(self.offsets)

    @functools.cached_property
    def owners(self) -> Array:
        """The polygon to which each side belongs."""
        return rows_of(self.offsets)


def ranges(starts: Array, sizes: Array) -> Array:
    """The concatenation of `arange(start, start + size)` for each start and size."""
    offsets = offsets_of(sizes)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], sizes)


def entries_of(offsets: Array, rows: Array) -> Array:
    """The flat indices of all entries in the given rows of a ragged array, row after row."""
    return ranges(offsets[rows], offsets[rows + 1] - offsets[rows])


def chunks(rows: Array, size: int) -> list[Array]:
    """Consecutive parts of an array, with at most `size` rows each. None of them is empty."""
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def unique_rows(keys: Array) -> tuple[Array, Array]:
    """Number the distinct rows of an integer array (n, m) in order of first appearance.

    Returns:
        The position at which each distinct row first appears, and the number assigned to each row.
    """
    if len(keys) == 0:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)

    # After sorting, equal rows form runs.
    order, starts_run = _sort_rows(keys, stable=False)
    first_positions = np.minimum.reduceat(order, np.flatnonzero(starts_run))
    is_first = np.zeros(len(keys), bool)
    is_first[first_positions] = True

    run_numbers = (np.cumsum(is_first) - 1)[first_positions]
    numbers = np.empty(len(keys), np.int64)
    numbers[order] = run_numbers[np.cumsum(starts_run) - 1]
    return np.flatnonzero(is_first), numbers


def group_rows(keys: Array) -> list[Array]:
    """For each distinct row of an integer array (n, m), the ascending positions of its copies."""
    if len(keys) == 0:
        return []
    order, starts_run = _sort_rows(keys, stable=True)
    return np.split(order, np.flatnonzero(starts_run)[1:])


def _sort_rows(keys: Array, stable: bool) -> tuple[Array, Array]:
    """Sort the rows of an integer array (n, m) as `np.lexsort` does, by the last column first.

    Returns:
        The order, and for each sorted row whether it differs from the row before.
    """
    lows = [int(column.min()) for column in keys.T]
    extents = [int(column.max()) - low + 1 for column, low in zip(keys.T, lows, strict=True)]
    starts_run = np.ones(len(keys), bool)

    fits_one_integer = math.prod(extents) < 2**62
    if not fits_one_integer:
        order = np.lexsort(keys.T)
        ordered = keys.take(order, axis=0)
        starts_run[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
        return order, starts_run

    # One number sorts much faster than several, so the columns become the digits of one number.
    packed = np.zeros(len(keys), np.int64)
    for column, low, extent in zip(keys.T[::-1], lows[::-1], extents[::-1], strict=True):
        packed *= extent
        packed += column
        packed -= low

    order = np.argsort(packed, kind="stable" if stable else None)
    packed = packed.take(order)
    np.not_equal(packed[1:], packed[:-1], out=starts_run[1:])
    return order, starts_run


def morton_codes(points: Array) -> Array:
    """The Morton code of each point (n, 2): its position along the Z-order curve, in 32 bits."""
    points = points - points.min(axis=0)
    extent = points.max() or 1
    bits = (points * (0xFFFF / extent)).astype(np.int64)

    # Spread the 16 bits of each coordinate over the even places, and then interleave x and y.
    for shift, mask in ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        bits = (bits | (bits << shift)) & mask
    return (bits[:, 1] << 1) | bits[:, 0]


def cross(a: Array, b: Array) -> Array:
    """The scalar cross product of plane vectors, whose components are along the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def inverses(matrices: Array) -> Array | None:
    """The inverses of matrices (count, n, n), or None if any is singular."""
    # With rows of equal size, the pivots do not depend on the units of the equations.
    scales = np.abs(matrices).max(axis=2, keepdims=True)
    if not scales.all():
        return None
    try:
        return np.linalg.inv(matrices / scales) / scales.swapaxes(1, 2)
    except np.linalg.LinAlgError:
        return None
