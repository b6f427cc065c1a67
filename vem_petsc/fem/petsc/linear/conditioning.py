"""Problems that are so ill-conditioned that a small residual does not mean a small error.

A matrix annihilates constants only up to rounding. That acts as a spurious reaction, which
decides the level of a region that is barely tied to the rest, such as a permeable layer between
two tight ones. A residual that is assembled from the form takes the gradient first, and has no such
error. So iterative refinement with it brings the digits back, as long as the matrix has any.
"""

from collections.abc import Callable

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import ConvergenceError, MethodError
from vem_petsc.fem.petsc.linear.backward_error import EPSILON, RowSizes, largest, norms, scaled
from vem_petsc.parallel.collective import reduce, warn
from vem_petsc.parallel.runtime import MPI

_Solve = Callable[[Array], Array]

HARMLESS = 1e-8
"""A bound on the relative error from rounding that is not worth another solve."""

TOO_LITTLE = 1e-2
"""A relative error from rounding that gets a warning."""

_SUSPICIOUS = 1e-7  # The limit for the bound that needs no solve. Ordinary problems stay below it.
_MAX_STEPS = 30
_ENOUGH = 1e-10  # An error, relative to how much the solution varies.
_LEAST_VARIATION = 1e-4  # A nearly constant solution counts as varying by this share of its size.


def rounding_bound(rows: RowSizes, x: Array, b: Array, is_free: Array, solve: _Solve) -> float:
    """How far the rounding of A can move the solution of A x = b, relative to its size.

    That takes a solve. It is skipped, and the result is zero, unless the rows of a component differ
    greatly in size or x is huge for its load.

    Args:
        rows: The sizes of A's rows.
        x: The solution. Like all arrays here, it holds the owned rows.
        b: The load.
        is_free: Whether each row has no Dirichlet condition.
        solve: Applies the inverse of A.
    """
    comm, (sizes, units) = rows.comm, rows.weighted(x)
    components = np.zeros(len(x), int) if rows.hierarchy is None else rows.hierarchy.components
    own = [sizes[is_free & (components == c)] for c in range(len(rows.table))]
    weakest = reduce(comm, [each.min(initial=np.inf) for each in own], MPI.MIN)
    is_even = (EPSILON * reduce(comm, [each.sum() for each in own]) <= _SUSPICIOUS * weakest).all()
    x, sizes = x * is_free / units, sizes * is_free
    solution, load = norms(comm, x, scaled(b * is_free, sizes))
    if is_even and EPSILON * solution <= _SUSPICIOUS * load:
        return 0.0
    try:  # If A is singular, x lies along a null vector, and this load must not miss it.
        return largest(comm, solve(EPSILON * sizes * (1 + x / (2 * largest(comm, x) or 1))) / units)
    except MethodError:
        raise
    except ConvergenceError:
        return 1 / EPSILON


def refine(
    rows: RowSizes, x: Array, b: Array, is_free: Array, solve: _Solve, correction: _Solve
) -> None:
    """Add its `correction` to x, as often as is needed and helps. Complain if no digits are left.

    The other arguments are those of `rounding_bound`.
    """
    bound, last = rounding_bound(rows, x, b, is_free, solve), np.inf
    if bound <= HARMLESS:
        return
    comm, (sizes, units) = rows.comm, rows.weighted(x)
    for _ in range(_MAX_STEPS):
        step = correction(x)
        size = largest(comm, step / units)
        # A matrix that is far too stiff in some mode shows only a part of that mode's error.
        error, variation = size * (1 + bound), _variation(comm, x / units, is_free)
        if not size < 0.9 * last:
            break
        x += step
        last = size
        if error <= _ENOUGH * variation:
            break
    if bound > 1 or not error <= TOO_LITTLE * variation:
        solution, load = norms(comm, x * is_free / units, scaled(b * is_free, sizes))
        if EPSILON * solution > TOO_LITTLE * load:
            raise ConvergenceError(
                "the matrix is singular to working precision, and the residual is as large as the "
                "load. Check the problem for a missing condition or coefficient, or a resonance."
            )
        warn_of_rounding(comm)


def warn_of_rounding(comm: MPI.Comm) -> None:
    """Say that a solution may be all rounding error."""
    warn(
        comm,
        "the matrix is singular to working precision, so the solution may have no digits left. "
        "Look for a region that is barely tied to a Dirichlet condition or a reaction, as behind "
        "a contrast of 1e12 or more in a coefficient, and lower the contrast.",
    )


def _variation(comm: MPI.Comm, x: Array, is_free: Array) -> float:
    extremes = [each[is_free].max(initial=-np.inf) for each in (x, -x)]
    high, negated_low = reduce(comm, extremes, MPI.MAX)
    return max(high + negated_low, _LEAST_VARIATION * max(high, negated_low))
