"""Evaluate something at points in space, on whichever rank holds each point's cell."""

import hashlib
import math
from collections.abc import Callable

import numpy as np
import numpy.typing as npt

from vem_petsc.fem.points.plan import has_plan, plan_of
from vem_petsc.fem.points.search import TOLERANCE, margins, rounding_of, rows_in_box, search_of
from vem_petsc.fem.points.tessellation import bounds
from vem_petsc.fem.points.values import LocatedPoints
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.utilities.arrays import Array

# A surface that a function moves is known only as well as its cells meet their vertices. The
# default tolerance allows for this multiple of the greatest miss.
_GAPS = 2

_Answer = Callable[[LocatedPoints], Array]
"""Computes a row of numbers for each of some points in this rank's cells."""


class Query:
    """A user's points, which may lie in the cells of any rank. Making a query is collective.

    A point belongs to its nearest cell. A tie goes to the cell that came first in the mesh's input.

    Attributes:
        x: The points (n, 3).
        dim: The number of coordinates that count. It is 2 for points on the map of a Monge chart.
        is_shared: Whether all ranks have given the same points.
    """

    def __init__(self, msh: Mesh, points: npt.ArrayLike, tolerance: float | None) -> None:
        comm = self._comm = msh.comm

        # This must be the first collective call. Inside `call_on_every_rank`, it is where this rank
        # learns that the user's function has failed on another rank.
        with collective(comm):
            points = np.asarray(points)
            self.x = checked_points(points, least_dim(msh))
            if tolerance is not None and not 0 <= tolerance < math.inf:
                raise ValueError(f"the tolerance must be a finite distance, not {tolerance}.")

        msh.geometry.follow_motion()
        self._geometry = geometry = geometry_for(msh, points)
        self.dim = geometry.dim
        low, high = bounds(comm, geometry.x)
        size = float(np.linalg.norm(high - low))
        largest_coordinate = float(np.abs([low, high]).max())
        self._rounding = rounding_of(size, largest_coordinate)
        if tolerance is None:
            precision = np.finfo(np.float32 if points.dtype == np.float32 else float).eps
            tolerance = TOLERANCE * size + 4 * float(precision) * largest_coordinate
            tolerance += _GAPS * geometry.gap()

        digest = hashlib.sha256(self.x).digest()
        digests, tolerances = zip(*comm.allgather((digest, tolerance)), strict=True)
        self.is_shared = len(set(digests)) == 1
        self._tolerance = max(tolerances)

    def ask(self, answer: _Answer, width: int) -> Array:
        """The rows (n, width) that `answer` gives at the points. Collective.

        A point that is off the mesh gets a row of NaN.
        """
        comm = self._comm
        num_points = len(self.x)
        # If all ranks have the same points, each rank asks for a share, and the results are added.
        if self.is_shared:
            pending = np.arange(comm.rank, num_points, comm.size)
        else:
            pending = np.arange(num_points)

        values = np.zeros((num_points, width))
        for margin in margins(self._geometry):
            if reduce(comm, len(pending)):
                values[pending] = self._search(self.x[pending], margin, answer, width)
                pending = pending[np.isnan(values[pending]).all(axis=1)]
        return reduce(comm, values) if self.is_shared else values

    def _search(self, x: Array, margin: float, answer: _Answer, width: int) -> Array:
        """One round of `ask`, for some of the points. Collective."""
        comm = self._comm
        with collective(comm):
            search = search_of(self._geometry, margin)

        # A point is sent to every rank whose bounding box holds it.
        reach = self._tolerance + self._rounding
        rows_by_rank = [rows_in_box(box, x, reach) for box in comm.allgather(search.box)]
        sent_rows = np.concatenate(rows_by_rank)
        destinations = np.repeat(np.arange(comm.size), [len(rows) for rows in rows_by_rank])
        exchange = Exchange(comm, destinations)
        received = exchange.send(x[sent_rows])

        # A reply has the point's distance from the cell, the cell's input index, and the answer.
        not_found = [np.inf, 0, *[np.nan] * width]
        replies = np.full((len(received), 2 + width), not_found)
        with collective(comm):
            matches = search.find(received, self._tolerance, self._rounding)
            input_indices = self._geometry.cells.indices[matches.places.cells]
            columns = [matches.distances, input_indices, answer(matches.places)]
            replies[matches.rows] = np.column_stack(columns)
        replies = exchange.reply(replies)

        # Sort the replies by point, distance and cell, and take the first for each point.
        order = np.lexsort([replies[:, 1], replies[:, 0], sent_rows])
        best = order[np.diff(sent_rows[order], prepend=-1) > 0]
        values = np.full((len(x), width), np.nan)
        values[sent_rows[best]] = replies[best, 2:]
        return values


def least_dim(msh: Mesh) -> int:
    """How many coordinates determine a point of a mesh. On a Monge chart, x and y do."""
    geometry = msh.root.geometry
    return 2 if has_plan(geometry) else geometry.dim


def geometry_for(msh: Mesh, points: Array) -> Geometry:
    """The geometry in which to search for a user's points. Collective.

    Points without a height are searched for in the mesh's plan.
    """
    geometry = msh.geometry
    if geometry.dim == 2 or not has_plan(geometry):
        return geometry
    widths = set(msh.comm.allgather(points.shape[-1] if points.size else None))
    if {2, 3} <= widths:
        raise ValueError("some ranks give points (x, y), and others (x, y, z); give one kind.")
    return plan_of(geometry) if 2 in widths else geometry


def checked_points(points: Array, dim: int) -> Array:
    """Check a user's points, and give them the shape (n, 3)."""
    rows = np.atleast_2d(points) if points.size else np.zeros((0, 3))
    if rows.ndim != 2 or rows.shape[1] not in (dim, 3) or rows.dtype.kind not in "iuf":
        raise ValueError(
            f"points must be real numbers of shape (n, 3), one point to a row, not {points.dtype} "
            f"of shape {points.shape}. On a plane mesh or a Monge chart, (n, 2) serves too."
        )
    x = np.zeros((len(rows), 3))
    x[:, : rows.shape[1]] = rows
    return x
