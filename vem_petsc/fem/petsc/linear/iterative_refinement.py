"""Iterative refinement: solve for the residual, and add the result, while that helps."""

from collections.abc import Callable

from vem_petsc.utilities.arrays import Array

_MAX_STEPS = 30
_PROGRESS = 0.7  # A step counts if it leaves no more than this share of the error.


def refine(
    x: Array,
    measure: Callable[[Array], tuple[Array, float]],
    solve: Callable[[Array], Array],
    tolerance: float,
) -> float:
    """Improve x in place until its error meets a tolerance or stops falling, and return that error.

    Args:
        x: The solution.
        measure: Gives the residual of a solution, and its error.
        solve: Gives the correction for a residual.
        tolerance: The error that is small enough.
    """
    residual, error = measure(x)
    for _ in range(_MAX_STEPS):
        if not tolerance < error < float("inf"):
            break
        trial = x + solve(residual)
        residual, new_error = measure(trial)
        if not new_error < _PROGRESS * error:
            break
        x[:] = trial
        error = new_error
    return error
