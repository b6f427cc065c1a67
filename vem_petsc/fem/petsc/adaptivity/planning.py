"""Decide how often to split each cell before the next solve.

Solves are costly and splitting is cheap, so one round of refinement more than doubles the number of
cells. It chooses the splits that reduce the error most. Most cells are split at most once. At a
singular vertex each split gains little, so one round splits the cells at that vertex repeatedly.

A cell's *rate* is the factor by which one split reduces its error. Rates are observed from round to
round, and a vertex counts as singular if the errors peak there and fall at a slow rate.
"""

import math
from typing import NamedTuple

import numpy as np

from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.refinement.refine import halvings_left, refine
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import fetch
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_MAX_SPLITS = 6  # The most splits of one cell in one round.
_NEW_CELLS = 3  # The number of cells that one split adds.
_LEAST_GROWTH = 0.6  # Even poor splits are made until the cell count has grown by this fraction.
_SLOWEST_RATE = 0.95  # An observed rate is capped at this value.
_PEAK = (
    1.15  # The errors around a singular vertex exceed those around its neighbours by this factor.
)
# Splitting stops this many halvings before the smallest possible cell. In a smaller cell, a
# quadrature point may round onto a singular corner.
_SPARE_HALVINGS = 8

# Splits are sorted into classes by the logarithm of their gain, so that cells which differ only by
# rounding are split alike. Class 0 is the best, and the class _NUM_CLASSES is never split.
_NUM_CLASSES = 1600
_CLASSES_PER_OCTAVE = 16
# Without this offset, the best gain divided by a power of 2 would lie on a class boundary.
_CLASS_OFFSET = 0.382


class _Observed(NamedTuple):
    """Each cell's last observed rate, and the number of splits that the observation spanned.

    Both are 0 if no rate has been observed yet.
    """

    rates: Array
    splits: Array


class Plan:
    """The possible splits of a mesh's cells, in classes from the best to the worst.

    Args:
        msh: The mesh.
        errors: The error of each cell.
        order: The order k of the element.
        previous: The plan that made this mesh, if any.

    Attributes:
        stuck_errors: The error of each cell that is too small to split, and zero for the others.
    """

    def __init__(self, msh: Mesh, errors: Array, order: int, previous: "Plan | None") -> None:
        comm = msh.comm
        self._mesh = msh
        self._errors = errors
        self._splits: Array = np.zeros(len(errors), np.int64)  # As of the last `apply`.
        self._peaks = _peak_vertices(msh, errors)
        if previous is None:
            self._observed = _Observed(np.zeros(len(errors)), np.zeros(len(errors)))
        else:
            self._observed = previous._observe(msh, errors)

        # For a smooth solution, a split multiplies a cell's error by 2⁻ᵏ. Each of the new cells
        # then has an error of half that total.
        smooth_rate = 0.5**order
        is_singular = (self._peaks >= 0) & (self._observed.rates > smooth_rate)
        total_rates = np.where(is_singular, self._observed.rates, smooth_rate)
        worst_part_rates = np.where(is_singular, self._observed.rates, smooth_rate / 2)

        possible_splits = halvings_left(msh.geometry.cells.polygons, msh.geometry.summary.size)
        possible_splits -= _SPARE_HALVINGS
        self.stuck_errors = errors * (possible_splits < 1)

        # The gain of a split is the squared error of the cell that is split, relative to the
        # largest error. Row d of the arrays (depths, cells) is for the split that follows d others.
        self._largest_error = float(reduce(comm, errors.max(initial=0), MPI.MAX))
        depths = np.arange(_MAX_SPLITS + 1)[:, None]
        gains = (errors / self._largest_error * worst_part_rates**depths) ** 2
        gains *= depths < possible_splits
        classes = _classes_of(comm, gains)

        # A rate is trusted for twice as many splits as it was observed over. Deeper splits wait.
        trusted_splits = np.minimum(2 * self._observed.splits, _MAX_SPLITS)
        is_allowed = depths < np.where(is_singular, trusted_splits, 1)
        best_waiting = classes[~is_allowed].min(initial=_NUM_CLASSES)
        self._best_waiting_class = int(reduce(comm, best_waiting, MPI.MIN))
        self._classes = np.where(is_allowed, classes, _NUM_CLASSES)

        # Add up the new cells, and the squared error that is removed, up to each class.
        removed = gains * (1 - total_rates**2)
        counts = np.bincount(classes[is_allowed], minlength=_NUM_CLASSES + 1)
        removals = np.bincount(classes[is_allowed], removed[is_allowed], _NUM_CLASSES + 1)
        by_class = reduce(comm, np.array([counts[:-1], removals[:-1]], float))
        cumulative_counts, self._cumulative_removal = by_class.cumsum(axis=1)
        self._cumulative_new_cells = _NEW_CELLS * cumulative_counts

    def choose(self, growth: float, excess: float) -> int:
        """The number of classes to split: enough to remove the `excess` error, if `growth` allows.

        `growth` is the number of cells that may be added, as a fraction of the present number.
        """
        num_cells = self._mesh.topology.index_map(2).size_global
        affordable = np.searchsorted(self._cumulative_new_cells, growth * num_cells, "right")
        least = np.searchsorted(self._cumulative_new_cells, _LEAST_GROWTH * num_cells, "right")
        needed = np.searchsorted(self._cumulative_removal, (excess / self._largest_error) ** 2) + 1
        # Some deep splits wait for a later round. Splits that gain less than those are made only
        # to reach _LEAST_GROWTH, which keeps the number of rounds small.
        worthwhile = max(self._best_waiting_class, int(least))
        return max(min(int(affordable), int(needed), worthwhile), 1)

    def shortened(self, num_classes: int, fraction: float) -> int:
        """Reduce `num_classes`, so that the splits add less than `fraction` times as many cells."""
        budget = math.ceil(fraction * self._cumulative_new_cells[num_classes - 1])
        return int(np.searchsorted(self._cumulative_new_cells, budget))

    def apply(
        self, num_classes: int, tags: tuple[MeshTags, ...]
    ) -> tuple[Mesh, tuple[MeshTags, ...]]:
        """The mesh after the splits of the best `num_classes` classes, and the tags on it."""
        self._splits = (self._classes < num_classes).sum(axis=0)
        msh = self._mesh
        max_splits = int(reduce(msh.comm, self._splits.max(initial=0), MPI.MAX))
        for depth in range(max_splits):
            cells = (
                self._cells_to_split_again(msh, depth) if depth else np.flatnonzero(self._splits)
            )
            if tags:
                msh, *new_tags = refine(msh, *tags, cells=cells)
                tags = tuple(new_tags)
            else:
                msh = refine(msh, cells=cells)
        return msh, tags

    def _cells_to_split_again(self, fine: Mesh, depth: int) -> Array:
        """The cells of `fine` at a peak vertex whose ancestor needs more than `depth` splits."""
        splits, peaks = _inherited(fine, self._mesh, [self._splits, self._peaks])
        cell_of_corners = fine.topology.polygons.owners
        at_peaks = cell_of_corners[fine.geometry.cells.vertices == peaks[cell_of_corners]]
        return at_peaks[splits[at_peaks] > depth]

    def _observe(self, fine: Mesh, errors: Array) -> _Observed:
        """The rates on the mesh that this plan made. A cell that was not split keeps its rate."""
        columns = [self._errors, self._splits, *self._observed]
        old_errors, splits, old_rates, old_splits = _inherited(fine, self._mesh, columns)
        with np.errstate(all="ignore"):
            rates = np.fmin((errors / old_errors) ** (1 / splits), _SLOWEST_RATE)
        was_split = splits > 0
        return _Observed(
            rates=np.where(was_split, rates, old_rates),
            splits=np.where(was_split, splits, old_splits),
        )


def _classes_of(comm: MPI.Comm, gains: Array) -> Array:
    """The class of each gain. A gain of zero gets the class that is never split."""
    with np.errstate(all="ignore"):
        octaves = np.log2(reduce(comm, gains.max(initial=0), MPI.MAX) / gains)
    return np.fmin(octaves * _CLASSES_PER_OCTAVE + _CLASS_OFFSET, _NUM_CLASSES).astype(np.int64)


def _peak_vertices(msh: Mesh, errors: Array) -> Array:
    """For each cell, the id of the vertex at which the errors peak, or -1 if there is none."""
    topology = msh.topology
    cell_of_corners = topology.polygons.owners

    # The height of a corner is the least error among the cells around its vertex.
    least = np.full(len(topology.index_map(0)), np.inf)
    np.minimum.at(least, topology.side_vertices, errors[cell_of_corners])
    heights = combine(topology.index_map(0), least, np.minimum)[topology.side_vertices]

    # A corner is a peak if no other corner of its cell is nearly as high.
    highest = np.zeros(len(errors))
    np.maximum.at(highest, cell_of_corners, heights)
    high_corners = np.flatnonzero(_PEAK * heights >= highest[cell_of_corners])
    cells = cell_of_corners[high_corners]
    is_alone = np.bincount(cells)[cells] == 1

    peaks = np.full(len(errors), -1)
    peaks[cells[is_alone]] = msh.geometry.cells.vertices[high_corners[is_alone]]
    return peaks


def _inherited(fine: Mesh, coarse: Mesh, arrays: list[Array]) -> Array:
    """Transfer cell arrays to a fine mesh, as (arrays, cells). A cell gets its ancestor's value."""
    ancestors = fine.lineage.cells_in(coarse.topology)
    assert ancestors is not None
    return fetch(fine.comm, np.column_stack(arrays), ancestors).T
