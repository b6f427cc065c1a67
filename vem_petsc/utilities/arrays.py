"""Small operations on arrays whose rows have different lengths.

A ragged array is a flat array with `offsets`: row i is `flat[offsets[i]:offsets[i + 1]]`.
"""

import functools
import math
from typing import Any

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[Any]


def offsets_of(sizes: npt.ArrayLike) -> Array:
    """The offsets of rows of the given sizes."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def rows_of(offsets: Array) -> Array:
    """The row of each flat entry."""
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


class Rings:
    """A base for polygons whose sides are stored as a ragged array."""

    offsets: Array

    @functools.cached_property
    def sizes(self) -> Array:
        """The number of sides of each polygon."""
        return np.diff(self.offsets)

    @functools.cached_property
    def owners(self) -> Array:
        """The polygon of each side."""
        return rows_of(self.offsets)


def ranges(starts: Array, sizes: Array) -> Array:
    """`arange(start, start + size)` for each pair, end to end."""
    offsets = offsets_of(sizes)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], sizes)


def entries_of(offsets: Array, rows: Array) -> Array:
    """The flat indices of the given rows, end to end."""
    return ranges(offsets[rows], offsets[rows + 1] - offsets[rows])


def unique_rows(keys: Array) -> tuple[Array, Array]:
    """Number the distinct rows of an integer array (n, m) in order of first appearance.

    Returns:
        The first position of each distinct row, and the number of each row.
    """
    if len(keys) == 0:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    order, starts = _sort_rows(keys, stable=False)
    first = np.minimum.reduceat(order, np.flatnonzero(starts))
    is_first = np.zeros(len(keys), bool)
    is_first[first] = True
    numbers = np.empty(len(keys), np.int64)
    numbers[order] = (np.cumsum(is_first) - 1)[first][np.cumsum(starts) - 1]
    return np.flatnonzero(is_first), numbers


def group_rows(keys: Array) -> list[Array]:
    """The positions of each distinct row of an integer array (n, m), ascending."""
    if len(keys) == 0:
        return []
    order, starts = _sort_rows(keys, stable=True)
    return np.split(order, np.flatnonzero(starts)[1:])


def _sort_rows(keys: Array, stable: bool) -> tuple[Array, Array]:
    """The order of `np.lexsort`, and whether each sorted row differs from the one before."""
    lows = [int(column.min()) for column in keys.T]
    extents = [int(column.max()) - low + 1 for column, low in zip(keys.T, lows, strict=True)]
    starts = np.ones(len(keys), bool)
    if math.prod(extents) >= 2**62:
        order = np.lexsort(keys.T)
        ordered = keys.take(order, axis=0)
        starts[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
        return order, starts
    packed = np.zeros(len(keys), np.int64)  # One number sorts much faster than several.
    for column, low, extent in zip(keys.T[::-1], lows[::-1], extents[::-1], strict=True):
        packed *= extent
        packed += column
        packed -= low
    order = np.argsort(packed, kind="stable" if stable else None)
    packed = packed.take(order)
    np.not_equal(packed[1:], packed[:-1], out=starts[1:])
    return order, starts


def along_curve(points: Array) -> Array:
    """The position of each point (n, 2) along the Morton (Z-order) curve, in 32 bits."""
    points = points - points.min(axis=0)
    bits = (points * (65535 / (points.max() or 1))).astype(np.int64)
    for shift, mask in ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        bits = (bits | bits << shift) & mask
    return bits[:, 1] << 1 | bits[:, 0]


def cross(a: Array, b: Array) -> Array:
    """The cross product of plane vectors along the last axis."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
