"""Evaluate something at points in space, on whichever rank holds each point."""

import hashlib
import math
from collections.abc import Callable

import numpy as np
import numpy.typing as npt

from vem_petsc.fem.points.search import MARGINS, TOLERANCE, inside, rounding_of, search_of
from vem_petsc.fem.points.tessellation import bounds
from vem_petsc.fem.points.values import LocatedPoints
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.utilities.arrays import Array

_Answer = Callable[[LocatedPoints], Array]


class Query:
    """A user's points. Each belongs to its nearest cell; in a tie, to the first in the input.

    Attributes:
        x: The points (n, 3).
        is_shared: Whether all ranks have the same.
    """

    def __init__(self, msh: Mesh, points: npt.ArrayLike, tolerance: float | None) -> None:
        self._comm, self._geometry = comm, geometry = msh.comm, msh.geometry
        # This must be the first collective call. Inside `call_on_every_rank`, it is where this rank
        # learns that the user's function has failed on another.
        with collective(comm):
            given = np.asarray(points)
            self.x = in_space(given, geometry.dim)
            if tolerance is not None and not 0 <= tolerance < math.inf:
                raise ValueError(f"the tolerance must be a finite distance, not {tolerance}.")
        low, high = bounds(comm, geometry.x)
        size = float(np.linalg.norm(high - low))
        reach = float(np.abs([low, high]).max())
        if tolerance is None:
            precision = np.finfo(given.dtype if given.dtype == np.float32 else float).eps
            tolerance = TOLERANCE * size + 4 * float(precision) * reach
        key = hashlib.sha256(self.x).digest()
        keys, tolerances = zip(*comm.allgather((key, tolerance)), strict=True)
        self.is_shared = len(set(keys)) == 1
        self._tolerance = max(tolerances)
        self._rounding = rounding_of(size, reach)

    def ask(self, answer: _Answer, width: int) -> Array:
        """The rows (n, width) that `answer` gives at the points, and NaN for those off the mesh."""
        comm = self._comm
        count = len(self.x)
        # If all ranks have the same points, each asks for a share of them.
        missing = np.arange(comm.rank, count, comm.size) if self.is_shared else np.arange(count)
        values = np.zeros((count, width))
        for margin in MARGINS[: self._geometry.dim - 1]:
            if reduce(comm, len(missing)):
                values[missing] = self._search(self.x[missing], margin, answer, width)
                missing = missing[np.isnan(values[missing]).all(axis=1)]
        return reduce(comm, values) if self.is_shared else values

    def _search(self, x: Array, margin: float, answer: _Answer, width: int) -> Array:
        comm = self._comm
        geometry = self._geometry
        with collective(comm):
            search = search_of(geometry, margin)

        # A point goes to every rank whose box holds it.
        reach = self._tolerance + self._rounding
        shares = [inside(box, x, reach) for box in comm.allgather(search.box)]
        asked = np.concatenate(shares)
        exchange = Exchange(comm, np.repeat(np.arange(comm.size), [len(share) for share in shares]))
        arrived = exchange.send(x[asked])
        answers = np.full((len(arrived), 2 + width), [np.inf, 0, *[np.nan] * width])
        with collective(comm):
            found, gaps, places = search.find(arrived, self._tolerance, self._rounding)
            cells = geometry.cells.indices[places.cells]
            answers[found] = np.column_stack([gaps, cells, answer(places)])
        answers = exchange.reply(answers)

        order = np.lexsort([answers[:, 1], answers[:, 0], asked])
        best = order[np.diff(asked[order], prepend=-1) > 0]
        values = np.full((len(x), width), np.nan)
        values[asked[best]] = answers[best, 2:]
        return values


def in_space(points: Array, dim: int) -> Array:
    """A user's points as (n, 3)."""
    rows = np.atleast_2d(points) if points.size else np.zeros((0, 3))
    if rows.ndim != 2 or rows.shape[1] not in (dim, 3) or rows.dtype.kind not in "iuf":
        raise ValueError(
            f"points must be real numbers of shape (n, 3), one point to a row, not {points.dtype} "
            f"of shape {points.shape}."
        )
    x = np.zeros((len(rows), 3))
    x[:, : rows.shape[1]] = rows
    return x
