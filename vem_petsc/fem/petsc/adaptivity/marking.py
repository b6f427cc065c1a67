"""Dörfler marking: choose the cells to refine from their errors, without sorting across ranks."""

import numbers
from typing import NamedTuple

import numpy as np

from vem_petsc.fem.function import Function
from vem_petsc.mesh.arguments import check_same
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_BRANCHES = 255  # The number of thresholds that are tried in one collective call.
# The wanted sum is lowered by this fraction, since its rounding depends on the number of ranks.
_SLACK = 1e-12


def mark(indicators: Function, fraction: float = 0.7) -> Array:
    """Choose the fewest cells that together hold a fraction of the squared error.

    This is Dörfler's rule. Cells with equal errors are taken in their original order.

    Args:
        indicators: A ("DG", 0) function with each cell's error, as from `petsc.estimate`.
        fraction: The fraction, from 0 to 1.

    Returns:
        This rank's marked cells in ascending order, for `mesh.refine`.
    """
    if not isinstance(indicators, Function):
        raise TypeError(f'mark takes a ("DG", 0) fem.Function, not {type(indicators).__name__}.')
    V = indicators.function_space
    comm = V.mesh.comm
    with collective(comm):
        if V.value_shape or V.families[0].degree:
            raise ValueError('the indicators must be a scalar function of ("DG", 0).')
        if not (isinstance(fraction, numbers.Real) and 0 <= fraction <= 1):
            raise ValueError(f"fraction must be a number from 0 to 1, not {fraction!r}.")
        errors = np.abs(indicators.x.array[V.maps[0].array])
        if not np.isfinite(errors).all():
            raise ValueError("an indicator is NaN or infinite.")
    check_same(comm, fraction=fraction)

    largest = float(reduce(comm, errors.max(initial=0), MPI.MAX))
    if fraction in (0, 1) or largest == 0:  # Mark either no cell, or all that have an error.
        return np.flatnonzero(errors * fraction > 0).astype(np.int32)

    squares = (errors / largest) ** 2
    wanted = (1 - _SLACK) * fraction * float(reduce(comm, squares.sum()))
    # Positive floats sort as their bits do, so these integers put the largest error first.
    keys = -errors.view(np.int64)
    threshold = _weighted_quantile(comm, keys, squares, wanted)
    is_marked = keys < threshold.key

    # Take the cells exactly at the threshold in their original order, until the sum is reached.
    ties = np.flatnonzero(keys == threshold.key)
    indices = V.mesh.topology.original_cell_index[ties]
    last_index = _weighted_quantile(comm, indices, squares[ties], wanted - threshold.sum_below).key
    is_marked[ties] = indices <= last_index
    return np.flatnonzero(is_marked).astype(np.int32)


class _Quantile(NamedTuple):
    """A key, and the sum of the weights of all smaller keys."""

    key: int
    sum_below: float


def _weighted_quantile(comm: MPI.Comm, keys: Array, weights: Array, wanted: float) -> _Quantile:
    """The least integer k such that the weights with keys ≤ k, on all ranks, reach `wanted`.

    The search is a bisection with many branches, so that it needs few collective calls.
    """
    order = np.argsort(keys)
    keys = keys[order]
    sums = np.concatenate([[0.0], np.cumsum(weights[order])])

    local_range = [keys[0], -keys[-1]] if len(keys) else [np.iinfo(np.int64).max] * 2
    low, minus_high = reduce(comm, local_range, MPI.MIN).tolist()
    high = -minus_high

    sum_below = 0.0
    while low < high:
        trials = [low + (high - low) * i // _BRANCHES for i in range(_BRANCHES)]
        totals = reduce(comm, sums[np.searchsorted(keys, trials, "right")])
        num_too_low = int(np.count_nonzero(totals < wanted))
        if num_too_low:
            low = trials[num_too_low - 1] + 1
            sum_below = float(totals[num_too_low - 1])
        if num_too_low < _BRANCHES:
            high = trials[num_too_low]
    return _Quantile(high, sum_below)
