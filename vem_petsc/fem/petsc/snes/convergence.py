"""When a nonlinear iteration has converged.

PETSc compares the residual with its first value. That stops too early after a wild first guess,
and never if the first guess is so good that rounding bars the way down. So the residual is also
compared with the size of its own terms, row by row.
"""

from collections.abc import Callable

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.fem.petsc.linear.backward_error import EPSILON, RowSizes, largest, norms, scaled
from vem_petsc.parallel.runtime import PETSc

_ACCURATE = 1e-10  # The backward error of a solution.
# The same, relative to the largest iterate. A solution that vanishes has no scale of its own.
_NEAR, _NEAR_AT_LAST = 1e-8, 1e-4
_ROUNDING = 20 * EPSILON
_MAX_PLAIN_STEPS = 20
_Reason = PETSc.SNES.ConvergedReason
_NOT_FINITE = getattr(_Reason, "DIVERGED_FUNCTION_NANORINF", None) or _Reason.DIVERGED_FNORM_NAN

Measure = Callable[[], tuple[RowSizes, Array]]
"""Gives the sizes of the Jacobian's rows, and how large the solution is in each."""


class ConvergenceTest:
    """The test of a SNES.

    Args:
        snes: The SNES, with our default tolerances.
        is_free: Whether each owned row has no Dirichlet condition.
        measure: Gives the scales of the residual.

    Attributes:
        is_thorough: Whether to go on for as long as the steps shrink. If the Jacobian is
            ill-conditioned, a small residual says little.
    """

    def __init__(self, snes: PETSc.SNES, is_free: Array, measure: Measure) -> None:
        self._comm, self._is_free, self._measure = snes.comm.tompi4py(), is_free, measure
        self._tolerances = snes.getTolerances()[:3]
        self._first_norm = self._reference = 0.0
        self.is_thorough = False

    def reset(self) -> None:
        """Forget the first guesses so far."""
        self._reference = 0.0

    def __call__(self, snes: PETSc.SNES, count: int, lengths: tuple[float, float, float]) -> int:
        """PETSc calls this in each iteration, with the norms of x, the step and the residual."""
        solution, step, residual = lengths
        rtol, atol, stol, max_it = snes.getTolerances()
        if not np.isfinite(residual):
            return _NOT_FINITE
        if residual <= atol:
            return _Reason.CONVERGED_FNORM_ABS
        reason = _Reason.ITERATING
        if count == 0:
            self._first_norm = residual
            self._reference = max(self._reference, largest(self._comm, self._measure()[1]))
        elif residual <= rtol * self._first_norm:
            reason = _Reason.CONVERGED_FNORM_RELATIVE
        elif step < stol * solution:
            reason = _Reason.CONVERGED_SNORM_RELATIVE
        elif residual > _allowed_growth(snes) * self._first_norm:
            return _Reason.DIVERGED_DTOL

        # Under bounds, or a nonlinear preconditioner, PETSc measures another residual.
        if snes.getType().startswith("vi") or snes.hasNPC():
            return reason
        error, nearness, floor = self.errors(snes)
        if reason and (self._is_enough(error) or not self.is_strict(snes)):
            return reason
        if reason and count >= max_it and nearness <= _NEAR_AT_LAST:
            return reason
        if residual <= floor or (reason and nearness <= _NEAR):
            return self._take_plain_steps(snes)
        return _Reason.ITERATING

    def is_strict(self, snes: PETSc.SNES) -> bool:
        """Whether the user has set neither tolerances nor bounds."""
        return snes.getTolerances()[:3] == self._tolerances and not snes.getType().startswith("vi")

    def errors(self, snes: PETSc.SNES) -> tuple[float, float, float]:
        """Measure the present residual.

        Returns:
            The backward error relative to the solution; the same relative to the largest iterate;
            and the norm of the residual that rounding alone would leave.
        """
        residual, (rows, x), free = snes.getFunction()[0], self._measure(), self._is_free
        sizes, self._units = rows.weighted(x)
        size = largest(self._comm, x / self._units)
        # A component that vanishes has no scale either, so the second error takes none.
        relative = (scaled(residual.array_r, each)[free] for each in (sizes, rows.plain))
        *errors, terms = norms(self._comm, *relative, sizes[free])
        scales = np.array([size, max(size, self._reference)])
        error, nearness = scaled(np.divide(errors, np.sqrt(residual.size)), scales)
        return error, nearness, _ROUNDING * terms * scales[1]

    def _is_enough(self, error: float) -> bool:
        return error <= _ACCURATE and not self.is_thorough

    def _take_plain_steps(self, snes: PETSc.SNES) -> int:
        """Go on without a line search, which may see only the rounding of the largest rows."""
        x, residual, (J, P, _) = snes.getSolution(), snes.getFunction()[0], snes.getJacobian()
        step, last, nearness = x.duplicate(), np.inf, self.errors(snes)[1]
        units = self._units
        for _ in range(_MAX_PLAIN_STEPS):
            snes.computeJacobian(x, J, P)
            snes.ksp.setOperators(J, P)
            snes.ksp.solve(residual, step)
            (length,) = norms(self._comm, step.array_r / units)
            if snes.ksp.reason <= 0 or (not length < last and nearness <= _NEAR):
                break
            x.axpy(-1.0, step)
            snes.computeFunction(x, residual)
            last, (error, nearness, _) = length, self.errors(snes)
            if self._is_enough(error):
                break
        return _Reason.CONVERGED_FNORM_ABS if nearness <= _NEAR else _Reason.DIVERGED_LINE_SEARCH


def _allowed_growth(snes: PETSc.SNES) -> float:
    limit = snes.getDivergenceTolerance() if hasattr(snes, "getDivergenceTolerance") else 1e4
    return limit if limit > 0 else np.inf
