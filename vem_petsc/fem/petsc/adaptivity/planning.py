"""How often to split each cell before the next solve.

Solves are costly and splitting is cheap, so a round more than doubles the cells, by the splits that
gain most. Most cells are split once. At a singular vertex each split gains little, and several are
made in one round, each of the cells that touch it.
"""

import math

import numpy as np

from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.refinement.refine import halvings_left, refine
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import fetch
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_MAX_SPLITS = 6
_NEW_CELLS = 3  # The cells that one split adds.
_LEAST_GROWTH = 0.6  # The share of new cells up to which even splits of little gain are made.
_SLOWEST = 0.95  # The largest share of its error that a cell is assumed to keep in a split.
# The factor by which the errors round a singular vertex exceed those round the next vertices.
_PEAK = 1.15
_SPARE_HALVINGS = 8  # In a smaller cell, a quadrature point may round onto a singular corner.
# Gains are compared in classes, so that cells which differ by rounding alone are split alike.
_CLASSES = 1600
_PER_OCTAVE = 16
_OFFSET = 0.382


class Plan:
    """The possible splits of a mesh, in classes from the best to the worst.

    Args:
        msh: The mesh.
        errors: The error of each cell.
        order: The order k of the element.
        last: The plan that made this mesh, if any.

    Attributes:
        stuck: The error of each cell that is too small to split, and zero for the others.
    """

    def __init__(self, msh: Mesh, errors: Array, order: int, last: "Plan | None") -> None:
        self._mesh = msh
        self._errors = errors
        comm = msh.comm
        self._splits: Array = np.zeros(len(errors), np.int64)
        self._peaks = _peaks(msh, errors)
        self._observed = np.zeros((2, len(errors))) if last is None else last._rates_on(msh, errors)
        rates, splits = self._observed
        is_singular = (self._peaks >= 0) & (rates > 0.5**order)
        room = halvings_left(msh.geometry.cells.polygons, msh.geometry.summary.size)
        room -= _SPARE_HALVINGS
        self.stuck = errors * (room < 1)

        # A split gains as much as the squared error of its cell. Each row is for one more split.
        self._unit = float(reduce(comm, errors.max(initial=0), MPI.MAX))
        rates = np.where(is_singular, rates, 0.5 ** (order + 1))
        depths = np.arange(_MAX_SPLITS + 1)[:, None]
        gains = (errors / self._unit * rates**depths) ** 2 * (depths < room)
        with np.errstate(all="ignore"):
            octaves = np.log2(reduce(comm, gains.max(initial=0), MPI.MAX) / gains)
        classes = np.fmin(octaves * _PER_OCTAVE + _OFFSET, _CLASSES).astype(np.int64)

        # A rate is trusted for twice as many splits as it was seen over.
        is_now = depths < np.where(is_singular, np.minimum(2 * splits, _MAX_SPLITS), 1)
        self._best_waiting = int(reduce(comm, classes[~is_now].min(initial=_CLASSES), MPI.MIN))
        self._classes = np.where(is_now, classes, _CLASSES)
        benefits = gains * (1 - np.where(is_singular, rates, 0.5**order) ** 2)
        sums = [
            np.bincount(classes[is_now], w, _CLASSES + 1)[:-1] for w in (None, benefits[is_now])
        ]
        numbers, self._benefits = reduce(comm, np.array(sums, float)).cumsum(axis=1)
        self._costs = _NEW_CELLS * numbers

    def choose(self, growth: float, excess: float) -> int:
        """How many classes to split: enough to remove the `excess` error, if `growth` allows.

        `growth` is the number of new cells that may be added, as a share of the present ones.
        """
        budgets = np.array([growth, _LEAST_GROWTH]) * self._mesh.topology.index_map(2).size_global
        affordable, least = np.searchsorted(self._costs, budgets, "right")
        needed = np.searchsorted(self._benefits, (excess / self._unit) ** 2) + 1
        # A split that gains less than one that has to wait is made only to keep the rounds few.
        worthwhile = max(self._best_waiting, least)
        return max(int(min(affordable, needed, worthwhile)), 1)

    def shortened(self, count: int, share: float) -> int:
        """The number of classes that add fewer than `share` times the cells that `count` add."""
        return int(np.searchsorted(self._costs, math.ceil(share * self._costs[count - 1])))

    def apply(self, count: int, tags: tuple[MeshTags, ...]) -> tuple[Mesh, tuple[MeshTags, ...]]:
        """The mesh after the splits of the first `count` classes, and the tags on it."""
        self._splits = (self._classes < count).sum(axis=0)
        msh = self._mesh
        cells = np.flatnonzero(self._splits)
        for depth in range(int(reduce(msh.comm, self._splits.max(initial=0), MPI.MAX))):
            if depth:
                rows = np.column_stack([self._splits, self._peaks])
                splits, peaks = _inherited(msh, self._mesh, rows).T
                owners = msh.topology.polygons.owners
                cells = owners[msh.geometry.cells.vertices == peaks[owners]]
                cells = cells[splits[cells] > depth]
            result = refine(msh, *tags, cells=cells)
            msh, tags = (result[0], result[1:]) if isinstance(result, tuple) else (result, ())
        return msh, tags

    def _rates_on(self, fine: Mesh, errors: Array) -> Array:
        """(2, fine cells): the error's factor per split, and over how many splits it was seen."""
        known = np.column_stack([self._errors, self._splits, *self._observed])
        before, splits, *seen = _inherited(fine, self._mesh, known).T
        with np.errstate(all="ignore"):
            rates = np.fmin((errors / before) ** (1 / splits), _SLOWEST)
        return np.where(splits > 0, [rates, splits], seen)


def _peaks(msh: Mesh, errors: Array) -> Array:
    """The id of a vertex of each cell round which all errors stand out, or -1."""
    topology = msh.topology
    owners = msh.topology.polygons.owners
    least = np.full(len(topology.index_map(0)), np.inf)
    np.minimum.at(least, topology.side_vertices, errors[owners])
    heights = combine(topology.index_map(0), least, np.minimum)[topology.side_vertices]
    highest = np.zeros(len(errors))
    peaks = np.full(len(errors), -1)
    np.maximum.at(highest, owners, heights)
    corners = np.flatnonzero(_PEAK * heights >= highest[owners])
    corners = corners[np.bincount(owners[corners])[owners[corners]] == 1]
    peaks[owners[corners]] = msh.geometry.cells.vertices[corners]
    return peaks


def _inherited(fine: Mesh, coarse: Mesh, rows: Array) -> Array:
    """For each fine cell, the row of the coarse cell that holds it."""
    holders = fine.lineage.cells_in(coarse.topology)
    assert holders is not None
    return fetch(fine.comm, rows, holders)
