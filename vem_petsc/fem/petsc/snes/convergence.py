"""When a nonlinear iteration has converged.

PETSc goes by the plain norm of the residual. That depends on the units of the fields. It
also stops too early after a wild first guess, and never if the first guess is so good that rounding
bars the way down. So here each row is compared with the size of its own terms.
"""

from collections.abc import Callable

import numpy as np

from vem_petsc.fem.petsc.backward_error import EPSILON, RowSizes, largest, norms, scaled
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

NEAR = 1e-8
"""A backward error that no method may end with, unless it is asked to."""

ROUNDING = 20 * EPSILON
"""The backward error that rounding alone leaves."""

_ACCURATE = 1e-10  # The backward error of a solution.
_VANISHED = 1e-20  # A solution that vanishes has no scale, but takes this share of the first guess.
_NEAR_AT_LAST = 1e-4  # The error, relative to the first guess, of a slow approach to zero.
_Reason = PETSc.SNES.ConvergedReason
_NOT_FINITE = getattr(_Reason, "DIVERGED_FUNCTION_NANORINF", None) or _Reason.DIVERGED_FNORM_NAN

Measure = Callable[[], tuple[RowSizes, Array]]
"""Gives the sizes of the Jacobian's rows, and how large the solution is in each."""


class ConvergenceTest:
    """The test of a SNES.

    Args:
        snes: The SNES, with our default tolerances.
        equation: Its equation. The test must not keep that alive, and gets a weak proxy.
        measure: Gives the scales of the residual.

    Attributes:
        is_thorough: Whether to go on for as long as the steps shrink. If the Jacobian is
            ill-conditioned, a small residual says little.
    """

    def __init__(self, snes: PETSc.SNES, equation: Equation, measure: Measure) -> None:
        self._comm = snes.comm.tompi4py()
        self._equation = equation
        self._measure = measure
        self._tolerances = snes.getTolerances()[:3]
        self._guess = np.zeros(len(equation.is_free))
        self.is_thorough = False

    def __call__(self, snes: PETSc.SNES, count: int, lengths: tuple[float, float, float]) -> int:
        """PETSc calls this in each iteration, with the norms of x, the step and the residual."""
        solution, step, norm = lengths
        rtol, atol, stol, max_it = snes.getTolerances()
        if not np.isfinite(norm):
            return _NOT_FINITE
        if norm <= atol:
            return _Reason.CONVERGED_FNORM_ABS
        residual = self._residual(snes)
        x = snes.getSolution().array_r.copy()
        if count == 0:
            self._first = residual
            self._first_norm = norm
            self._guess = np.abs(self._equation.unknowns[0].x.array[: len(x)])
            self._last = x, np.inf, np.inf
            return _Reason.ITERATING

        plain = _Reason.ITERATING
        if norm <= rtol * self._first_norm:
            plain = _Reason.CONVERGED_FNORM_RELATIVE
        elif step < stol * solution:
            plain = _Reason.CONVERGED_SNORM_RELATIVE
        if not self.measures(snes):
            return plain

        sizes, units, size = self.scales()
        last_x, last_error, last_change = self._last
        relative = scaled(residual, sizes), scaled(self._first, sizes)
        length, first = norms(self._comm, *relative)
        error = float(scaled(length / np.sqrt(snes.getSolution().size), size))
        change = float(scaled(largest(self._comm, (x - last_x) / units), size))
        self._last = x, error, change
        if self.is_thorough and ROUNDING < change < 0.7 * last_change:
            return _Reason.ITERATING
        is_accurate = error <= _ACCURATE or not self.is_strict(snes)
        if is_accurate and length <= rtol * first and (plain or self.is_strict(snes)):
            return _Reason.CONVERGED_FNORM_RELATIVE
        if is_accurate and change < stol:
            return _Reason.CONVERGED_SNORM_RELATIVE
        # Terms that cancel in the load leave more rounding than the Jacobian shows.
        is_stalled = last_error <= error <= NEAR and "newton" in snes.getType()
        if error <= ROUNDING or is_stalled:
            return _Reason.CONVERGED_FNORM_ABS
        if plain and count >= max_it:
            has_vanished = size <= _NEAR_AT_LAST * largest(self._comm, self._guess / units)
            return plain if has_vanished or error <= NEAR else _Reason.ITERATING
        return _Reason.ITERATING

    def measures(self, snes: PETSc.SNES) -> bool:
        """Whether the SNES's residual is ours, and not that of a nonlinear preconditioner."""
        if snes.getType().startswith("vi"):
            return snes.getType() == "vinewtonrsls" and self._equation.bounds is not None
        return not snes.hasNPC()

    def is_strict(self, snes: PETSc.SNES) -> bool:
        """Whether the user has left the tolerances to us."""
        return snes.getTolerances()[:3] == self._tolerances

    def scales(self, other: Array | float = 0.0) -> tuple[Array, Array, float]:
        """The sizes of the rows, the units, and the size of u in them; or of an `other` state."""
        rows, x = self._measure()
        x = np.maximum(np.maximum(np.abs(x), np.abs(other)), _VANISHED * self._guess)
        sizes, units = rows.weighted(x)
        return sizes, units, largest(self._comm, x / units)

    def error(self, snes: PETSc.SNES) -> float:
        """The backward error of the SNES's residual, for the larger of u and its first guess."""
        sizes, _, size = self.scales(self._guess)
        (length,) = norms(self._comm, scaled(self._residual(snes), sizes))
        return float(scaled(length / np.sqrt(snes.getSolution().size), size))

    def _residual(self, snes: PETSc.SNES) -> Array:
        is_counted = self._equation.is_free & ~self._equation.is_active
        return np.where(is_counted, snes.getFunction()[0].array_r, 0.0)
