"""The values of a function at points in space."""

import hashlib
import math
import weakref

import numpy as np
import numpy.typing as npt

from vem_petsc.arrays import Array
from vem_petsc.fem.function import Function
from vem_petsc.fem.point_values import values_at
from vem_petsc.fem.search import Search, inside
from vem_petsc.fem.tessellation import bounds
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.exchange import Exchange

_TOLERANCE = 1e-8  # Of the size of the mesh.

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
    comm = msh.comm
    with collective(comm):  # It comes first, to hear of errors in `call_on_every_rank`.
        given = np.asarray(points)
        x = _in_space(given, msh.geometry.dim)
        if tolerance is not None and not 0 <= tolerance < math.inf:
            raise ValueError(f"the tolerance must be a finite distance, not {tolerance}.")
    low, high = bounds(comm, msh.geometry.x)
    size, reach = float(np.linalg.norm(high - low)), float(np.abs([low, high]).max())
    if tolerance is None:
        precision = np.finfo(given.dtype if given.dtype == np.float32 else float).eps
        tolerance = _TOLERANCE * size + 4 * float(precision) * reach

    # If all ranks give the same points, each asks for a share of them.
    keys, tolerances = zip(*comm.allgather((hashlib.sha256(x).digest(), tolerance)), strict=True)
    is_same = len(set(keys)) == 1
    missing = np.arange(comm.rank, len(x), comm.size) if is_same else np.arange(len(x))
    values, rounding = np.zeros(len(x)), 1e-13 * size + 2e-15 * reach
    for margin in _MARGINS[: msh.geometry.dim - 1]:
        if reduce(comm, len(missing)):
            values[missing] = _evaluate(uh, x[missing], margin, max(tolerances), rounding)
            missing = missing[np.isnan(values[missing])]
    return reduce(comm, values) if is_same else values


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
    with collective(comm):
        searches = _searches.setdefault(geometry, {})
        if margin not in searches:
            searches[margin] = Search(weakref.proxy(geometry), margin)

    # A point goes to every rank whose box holds it.
    reach = tolerance + rounding
    shares = [inside(box, x, reach) for box in comm.allgather(searches[margin].box)]
    asked = np.concatenate(shares)
    exchange = Exchange(comm, np.repeat(np.arange(comm.size), [len(share) for share in shares]))
    arrived = exchange.send(x[asked])
    answers = np.full((len(arrived), 3), [np.inf, 0, np.nan])
    with collective(comm):
        found, gaps, places = searches[margin].find(arrived, tolerance, rounding)
        cells = geometry.cells.indices[places.cells]
        answers[found] = np.column_stack([gaps, cells, values_at(uh, places)])
    gaps, cells, candidates = exchange.reply(answers).T

    order = np.lexsort([cells, gaps, asked])
    best, values = order[np.diff(asked[order], prepend=-1) > 0], np.full(len(x), np.nan)
    values[asked[best]] = candidates[best]
    return values
