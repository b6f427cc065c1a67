"""Iterative refinement: solve for the residual and add the correction, while the error falls."""

from collections.abc import Callable

from vem_petsc.utilities.arrays import Array

_MAX_STEPS = 30
_PROGRESS = 0.7  # A step is accepted only if it leaves less than this fraction of the error.


def refine(
    x: Array,
    measure: Callable[[Array], tuple[Array, float]],
    solve: Callable[[Array], Array],
    tolerance: float,
) -> float:
    """Improve x in place until its error meets a tolerance or stops falling, and return that error.

    Args:
        x: An approximate solution.
        measure: Returns the residual of an approximate solution, and a measure of its error.
        solve: Returns the correction for a residual.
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
