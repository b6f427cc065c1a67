"""The values of a function at points in space."""

import hashlib
import math
import weakref

import numpy as np
import numpy.typing as npt

from vem_petsc.arrays import Array, offsets_of
from vem_petsc.fem.function import Function
from vem_petsc.fem.places import values_at
from vem_petsc.fem.search import Search
from vem_petsc.fem.tessellation import bounds
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.runtime import MPI

_TOLERANCE = 1e-8  # Of the size of the mesh.
_NO_CELL = np.iinfo(np.int64).max

# A rough surface may have hills between a facet's corners, so there a wider search follows.
_MARGINS = (0.2, 1.0)

_searches: "weakref.WeakKeyDictionary[Geometry, dict[float, Search]]" = weakref.WeakKeyDictionary()


def evaluate(uh: Function, points: npt.ArrayLike, *, tolerance: float | None = None) -> Array:
    """The values (n,) of a function at points in space, and NaN at those off the mesh.

    On edges and vertices this is the function itself; inside a cell, its projection Π⁰uh.
    Every rank gets the values at all the points that it gives, whichever rank holds their cells.

    Args:
        uh: The function.
        points: (n, 3), or (n, 2) on a plane mesh.
        tolerance: A point within this distance of the mesh counts as on it. By default it is
            1e-8 of the size of the mesh, plus the rounding error of the coordinates.
    """
    if not isinstance(uh, Function):
        raise TypeError(f"evaluate takes a fem.Function, not {type(uh).__name__}; interpolate it.")
    msh = uh.function_space.mesh
    comm, (low, high) = msh.comm, bounds(msh.comm, msh.geometry.x)
    size, reach = float(np.linalg.norm(high - low)), float(np.abs([low, high]).max())
    with collective(comm):
        given = np.asarray(points)
        x = _in_space(given, msh.geometry.dim)
        if tolerance is None:
            precision = np.finfo(given.dtype if given.dtype == np.float32 else float).eps
            tolerance = _TOLERANCE * size + 4 * float(precision) * reach
        if not 0 <= tolerance < math.inf:
            raise ValueError(f"the tolerance must be a finite distance, not {tolerance}.")

    keys, tolerances = zip(*comm.allgather((hashlib.sha256(x).digest(), tolerance)), strict=True)
    mine = slice(None)
    if len(set(keys)) > 1:
        shares = comm.allgather(x)
        mine = slice(*offsets_of([len(share) for share in shares])[comm.rank : comm.rank + 2])
        x = np.concatenate(shares)
    values, rounding = np.full(len(x), np.nan), 1e-13 * size + 2e-15 * reach
    for margin in _MARGINS[: msh.geometry.dim - 1]:
        if len(missing := np.flatnonzero(np.isnan(values))):
            values[missing] = _evaluate(uh, x[missing], margin, max(tolerances), rounding)
    return values[mine]


def _in_space(points: Array, dim: int) -> Array:
    rows = np.atleast_2d(points) if points.size else np.zeros((0, 3))
    if rows.ndim != 2 or rows.shape[1] not in (dim, 3) or rows.dtype.kind not in "iuf":
        raise ValueError(
            f"points must be real numbers of shape (n, 3), one point to a row, not {points.dtype} "
            f"of shape {points.shape}."
        )
    x = np.zeros((len(rows), 3))
    x[:, : rows.shape[1]] = rows
    return x


def _evaluate(uh: Function, x: Array, margin: float, tolerance: float, rounding: float) -> Array:
    """The nearest cell answers for each point; of several, the first in the input."""
    comm, geometry = uh.function_space.mesh.comm, uh.function_space.mesh.geometry
    gaps, cells, values = np.full(len(x), np.inf), np.full(len(x), _NO_CELL), np.zeros(len(x))
    with collective(comm):
        searches = _searches.setdefault(geometry, {})
        if margin not in searches:
            searches[margin] = Search(weakref.proxy(geometry), margin)
        found, distances, places = searches[margin].find(x, tolerance, rounding)
        gaps[found], cells[found] = distances, geometry.cells.indices[places.cells]
        values[found] = values_at(uh, places)
    cells[gaps > reduce(comm, gaps, MPI.MIN)] = _NO_CELL
    first = reduce(comm, cells, MPI.MIN)
    return np.where(first < _NO_CELL, reduce(comm, np.where(cells == first, values, 0.0)), np.nan)
