"""Checks and conversions of users' arguments, which may be wrong on one rank alone."""

import itertools
import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import MeshError
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, offsets_of, rows_of

_Rows = Sequence[Sequence[int]] | Array
_PADDING = -1


def check_same(comm: MPI.Comm, **arguments: object) -> None:
    """Refuse arguments that differ among the ranks, since that could cause a deadlock."""
    by_rank = comm.allgather(arguments)
    for rank, arguments_there in enumerate(by_rank):
        for name, value in arguments_there.items():
            on_root = by_rank[0][name]
            # The texts are compared too, because NaN differs from itself.
            if value != on_root and str(value) != str(on_root):
                raise MeshError(
                    f"{name} is {on_root} on rank 0 but {value} on rank {rank}; give the same on "
                    "every rank."
                )


def presence(argument: object) -> str:
    """Whether an argument is given. Functions and charts are compared across ranks only by this."""
    return "None" if argument is None else "given"


def checked_tolerance(tolerance: float | None, keep_slits: bool) -> float | None:
    """A user's distance within which boundaries are to be joined, as a float or None."""
    if tolerance is None:
        return None
    is_number = isinstance(tolerance, numbers.Real) and not isinstance(tolerance, bool)
    if not (is_number and 0 <= tolerance < math.inf):
        raise MeshError(f"tolerance must be a finite distance, 0 or more, not {tolerance!r}.")
    if keep_slits:
        raise MeshError(
            "tolerance joins boundaries and keep_slits keeps them apart; give only one."
        )
    return float(tolerance)


def coordinates(points: npt.ArrayLike | None) -> Array:
    """Points as a plain array (n, 2 or 3) of floats. Masked coordinates become NaN."""
    try:
        array = np.asarray([] if points is None else points)
        if array.dtype == object:
            array = array.astype(float)
        else:
            array = array.astype(float, casting="same_kind")  # Refuses complex numbers and text.
    except (TypeError, ValueError):
        raise MeshError("points must be real numbers, in rows of two or of three.") from None
    if array.size and (array.ndim != 2 or array.shape[1] not in (2, 3)):
        raise MeshError(f"points must have shape (n, 2) or (n, 3), not {array.shape}.")

    if isinstance(points, np.ma.MaskedArray):
        array[np.ma.getmaskarray(points)] = np.nan
    return array if array.size else np.zeros((0, 2))


def rings(cells: _Rows | None) -> tuple[Array, Array]:
    """A user's cells as a ragged array: the offsets, and the vertices of all cells end to end.

    A row may be padded at its end with -1, NaN, masked entries or repeats of its last vertex. The
    padding is removed.
    """
    try:
        rows = _flattened([] if cells is None else cells)
    except (TypeError, ValueError, KeyError):
        raise MeshError("cells must be a list of lists of indices, or a 2D array.") from None
    return _without_padding(rows.sizes, _as_indices(rows))


class _FlatRows(NamedTuple):
    """Rows of a user's table, end to end.

    Attributes:
        sizes: The length of each row.
        entries: The entries of all rows, perhaps as a masked array.
        were_arrays: Whether the rows came as arrays. If so, a float such as 3.0 counts as an index.
    """

    sizes: Array
    entries: Array
    were_arrays: bool


def _flattened(cells: _Rows) -> _FlatRows:
    if hasattr(cells, "__array__") and np.ndim(cells) == 2:
        table = cells if isinstance(cells, np.ma.MaskedArray) else np.asarray(cells)
        if table.dtype != object:
            return _FlatRows(np.full(len(table), table.shape[1]), table.ravel(), were_arrays=True)
        cells = table.tolist()

    rows = list(cells)
    sizes = np.fromiter(map(len, rows), np.int64)
    if np.ma.MaskedArray in set(map(type, rows)):
        return _FlatRows(sizes, np.ma.concatenate(rows).reshape(sizes.sum()), were_arrays=True)

    were_arrays = bool(len(rows) > 0 and isinstance(rows[0], np.ndarray) and sizes.all())
    entries = np.concatenate(rows) if were_arrays else np.asarray(list(itertools.chain(*rows)))
    return _FlatRows(sizes, entries.reshape(sizes.sum()), were_arrays)


def _as_indices(rows: _FlatRows) -> Array:
    """The entries as 64-bit integers, with `_PADDING` in place of those that are masked or NaN."""
    values = np.asarray(rows.entries)
    is_blank = np.ma.getmaskarray(rows.entries)
    if values.dtype.kind == "f" and (rows.were_arrays or np.isnan(values).any()):
        is_blank = is_blank | np.isnan(values)
        values = np.where(is_blank, 0, values)
        is_inexact = (values != np.rint(values)) | (np.abs(values) > 2**53)
        if is_inexact.any():
            raise MeshError(f"cells must hold integer indices, not {values[is_inexact][0]}.")
    elif values.size and values.dtype.kind not in "iu":
        raise MeshError(f"cells must hold integer indices, not {values.dtype}.")

    indices = values.astype(np.int64)
    indices[is_blank] = _PADDING
    return indices


def _without_padding(sizes: Array, vertices: Array) -> tuple[Array, Array]:
    """Remove the padding at the end of each row, and return the new offsets and vertices."""
    offsets = offsets_of(sizes)
    is_padding = vertices == _PADDING
    is_padding[1:] |= vertices[1:] == vertices[:-1]
    last_entries = offsets[1:][sizes > 3] - 1
    if not is_padding[last_entries].any():
        return offsets, vertices

    rows = rows_of(offsets)
    positions = np.arange(len(rows)) - offsets[rows]
    # The first three entries of a row are never removed, so that a later check can report a fault.
    new_sizes = np.minimum(sizes, 3)
    np.maximum.at(new_sizes, rows[~is_padding], positions[~is_padding] + 1)
    return offsets_of(new_sizes), vertices[positions < new_sizes[rows]]
