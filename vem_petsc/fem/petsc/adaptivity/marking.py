"""Choose the cells to refine from their errors."""

import numbers

import numpy as np

from vem_petsc.fem.function import Function
from vem_petsc.mesh.arguments import check_same
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_BRANCHES = 255  # How many thresholds `_least_key` tries in one reduction.
_SLACK = 1e-12  # Lowers the wanted sum, whose rounding would depend on the number of ranks.


def mark(indicators: Function, fraction: float = 0.7) -> Array:
    """This rank's part of the fewest cells that hold a fraction of the squared error.

    This is Dörfler's rule. Of cells with equal errors, the first in the input are taken.

    Args:
        indicators: A ("DG", 0) function with each cell's error, as from `petsc.estimate`.
        fraction: From 0 to 1.

    Returns:
        Local cells, ascending, for `mesh.refine`.
    """
    if not isinstance(indicators, Function):
        raise TypeError(f'mark takes a ("DG", 0) fem.Function, not {type(indicators).__name__}.')
    V = indicators.function_space
    comm = indicators.function_space.mesh.comm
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
    if fraction in (0, 1) or largest == 0:
        return np.flatnonzero(errors * fraction > 0).astype(np.int32)

    squares = (errors / largest) ** 2
    wanted = (1 - _SLACK) * fraction * float(reduce(comm, squares.sum()))
    keys = -errors.view(np.int64)  # Positive floats sort as their bits do.
    limit, below = _least_key(comm, keys, squares, wanted)
    is_marked = keys < limit
    ties = np.flatnonzero(keys == limit)
    indices = V.mesh.topology.original_cell_index[ties]
    is_marked[ties] = indices <= _least_key(comm, indices, squares[ties], wanted - below)[0]
    return np.flatnonzero(is_marked).astype(np.int32)


def _least_key(comm: MPI.Comm, keys: Array, weights: Array, wanted: float) -> tuple[int, float]:
    """The least key up to which all ranks' weights reach a sum, and their sum below that key."""
    order = np.argsort(keys)
    keys = keys[order]
    sums = np.concatenate([[0.0], np.cumsum(weights[order])])
    ends = [keys[0], -keys[-1]] if len(keys) else [np.iinfo(np.int64).max] * 2
    low, high = (reduce(comm, ends, MPI.MIN) * [1, -1]).tolist()
    below = 0.0
    while low < high:
        trials = [low + (high - low) * i // _BRANCHES for i in range(_BRANCHES)]
        totals = reduce(comm, sums[np.searchsorted(keys, trials, "right")])
        count = int(np.count_nonzero(totals < wanted))
        if count:
            low = trials[count - 1] + 1
            below = float(totals[count - 1])
        if count < _BRANCHES:
            high = trials[count]
    return high, below
