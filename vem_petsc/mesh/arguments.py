"""Checks and conversions of users' arguments, which may be wrong on one rank alone."""

import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import MeshError
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, offsets_of, rows_of


def check_same(comm: MPI.Comm, **arguments: Any) -> None:
    """Refuse arguments that differ among the ranks, which would then wait for each other."""
    for rank, theirs in enumerate(everyone := comm.allgather(arguments)):
        for name, value in theirs.items():
            # The texts are compared too, because NaN differs from itself.
            if value != everyone[0][name] and str(value) != str(everyone[0][name]):
                raise MeshError(
                    f"{name} is {everyone[0][name]} on rank 0 but {value} on rank {rank}; give "
                    "the same on every rank."
                )


def presence(argument: object) -> str:
    """Whether an argument is given: all that `check_same` can compare of a function or a chart."""
    return "None" if argument is None else "given"


def checked_tolerance(tolerance: float | None, keep_slits: bool) -> float | None:
    """The distance within which boundaries are to be joined."""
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
        array = array.astype(float, casting="unsafe" if array.dtype == object else "same_kind")
    except (TypeError, ValueError):
        raise MeshError("points must be real numbers, in rows of two or of three.") from None
    if array.size and (array.ndim != 2 or array.shape[1] not in (2, 3)):
        raise MeshError(f"points must have shape (n, 2) or (n, 3), not {array.shape}.")
    if isinstance(points, np.ma.MaskedArray):
        array[np.ma.getmaskarray(points)] = np.nan
    return array if array.size else np.zeros((0, 2))


def rings(cells: Sequence[Sequence[int]] | Array | None) -> tuple[Array, Array]:
    """Cells as offsets and vertices, without the padding at the end of their rows."""
    try:
        sizes, entries, is_array = _flattened([] if cells is None else cells)
    except (TypeError, ValueError, KeyError):
        raise MeshError("cells must be a list of lists of indices, or a 2D array.") from None
    values = np.asarray(entries)
    is_blank = np.ma.getmaskarray(entries)
    if values.dtype.kind == "f" and (is_array or np.isnan(values).any()):
        is_blank = is_blank | np.isnan(values)
        values = np.where(is_blank, 0, values)
        for value in values[(values != np.rint(values)) | (np.abs(values) > 2**53)][:1]:
            raise MeshError(f"cells must hold integer indices, not {value}.")
    elif values.size and values.dtype.kind not in "iu":
        raise MeshError(f"cells must hold integer indices, not {values.dtype}.")
    vertices = values.astype(np.int64)
    vertices[is_blank] = -1

    offsets = offsets_of(sizes)
    is_padding = vertices == -1
    is_padding[1:] |= vertices[1:] == vertices[:-1]
    if not is_padding[offsets[1:][sizes > 3] - 1].any():
        return offsets, vertices
    # A row keeps three entries, so that a later message can say what is wrong with a shorter one.
    rows = rows_of(offsets)
    positions = np.arange(len(rows)) - offsets[rows]
    kept = np.minimum(sizes, 3)
    np.maximum.at(kept, rows[~is_padding], positions[~is_padding] + 1)
    return offsets_of(kept), vertices[positions < kept[rows]]


def _flattened(cells: Any) -> tuple[Array, Array, bool]:
    """The length of each row, all rows end to end, and whether they came in arrays."""
    if hasattr(cells, "__array__") and np.ndim(cells) == 2:
        cells = cells if np.ma.isMaskedArray(cells) else np.asarray(cells)
        if cells.dtype != object:
            return np.full(len(cells), cells.shape[1]), cells.ravel(), True
        cells = cells.tolist()
    cells = list(cells)
    sizes = np.fromiter(map(len, cells), np.int64)
    is_array = bool(len(sizes) and isinstance(cells[0], np.ndarray) and sizes.all())
    if np.ma.MaskedArray in set(map(type, cells)):
        return sizes, np.ma.concatenate(cells).reshape(sizes.sum()), True
    flat = np.concatenate(cells) if is_array else list(itertools.chain(*cells))
    return sizes, np.asarray(flat).reshape(sizes.sum()), is_array
