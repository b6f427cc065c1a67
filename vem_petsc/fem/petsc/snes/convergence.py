"""Decide when a nonlinear iteration has converged.

PETSc's own test takes the unscaled norm of the residual, which depends on the units of the fields.
It also stops too early after a wild first guess, and never stops if the first guess is so good that
rounding prevents a further reduction. So the test here uses the backward error: each row of the
residual is divided by the size of its own terms.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vem_petsc.fem.petsc.backward_error import EPSILON, RowSizes, largest, norms, scaled
from vem_petsc.fem.petsc.snes.bounds import is_variational_inequality
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

ACCEPTABLE_ERROR = 1e-8
"""The largest backward error that a method may end with, unless the user asks for less accuracy."""

_ACCURATE_ERROR = 1e-10  # The backward error that the iteration aims at.
_ROUNDING = 20 * EPSILON  # The backward error that rounding alone leaves.
_SHRINKING = 0.7  # The steps still shrink if each is below this share of the one before.

# A solution that is zero has no size of its own, so it is compared with the first guess.
_LEAST_SIZE = 1e-20  # Each dof counts as at least this share of its first guess.
_VANISHED = 1e-4  # At the last iteration, a solution below this share of the guess counts as zero.

_Reason = PETSc.SNES.ConvergedReason
# PETSc has renamed this reason.
_NOT_FINITE = getattr(_Reason, "DIVERGED_FUNCTION_NANORINF", None) or _Reason.DIVERGED_FNORM_NAN

Measure = Callable[[], tuple[RowSizes, Array]]
"""Gives the sizes of the Jacobian's rows, and a value of each owned dof that shows its size."""


class Scales(NamedTuple):
    """What the residual and the solution are measured against.

    Attributes:
        rows: The size of each owned row of the Jacobian, for unknowns in the `units`.
        units: The unit of each owned dof, which is the same within a component.
        solution: The largest dof of the solution, in those units.
    """

    rows: Array
    units: Array
    solution: float


class _Iterate(NamedTuple):
    """An iterate, with its backward error and the relative size of the step that led to it."""

    x: Array
    error: float = np.inf
    change: float = np.inf


class ConvergenceTest:
    """The convergence test of a SNES.

    Args:
        snes: The SNES, which must have our default tolerances at this time.
        equation: A weak proxy of its equation, which the test must not keep alive.
        measure: Gives the sizes of the Jacobian's rows and of the solution.

    Attributes:
        is_thorough: Whether to go on for as long as the steps shrink. That is needed if the
            Jacobian is ill-conditioned, since a small residual then says little.
    """

    def __init__(self, snes: PETSc.SNES, equation: Equation, measure: Measure) -> None:
        self.is_thorough = False
        self._comm = snes.comm.tompi4py()
        self._equation = equation
        self._measure = measure
        self._default_tolerances = snes.getTolerances()[:3]
        self._guess = np.zeros(len(equation.is_free))  # The magnitudes of the first guess.
        self._first_residual = np.zeros(0)
        self._first_norm = 0.0
        self._last = _Iterate(np.zeros(0))
        self._wants_more = False  # Whether the last verdict was to go on.

    def __call__(
        self, snes: PETSc.SNES, iteration: int, plain_norms: tuple[float, float, float]
    ) -> int:
        """Return PETSc's reason to stop, given the 2-norms of x, the step and the residual."""
        reason = self._verdict(snes, iteration, plain_norms)
        self._wants_more = reason == _Reason.ITERATING
        return reason

    def forget(self) -> None:
        """Forget the last verdict, which belongs to an earlier solve."""
        self._wants_more = False

    def was_overruled(self, snes: PETSc.SNES) -> bool:
        """Whether the last solve claims a small residual or step that this test did not find.

        Some of PETSc's line searches make that claim when they break down.
        """
        return self._wants_more and snes.reason > 0 and snes.reason != _Reason.CONVERGED_ITS

    def can_measure(self, snes: PETSc.SNES) -> bool:
        """Whether the SNES's residual is that of the equation, and not one that PETSc has made."""
        if is_variational_inequality(snes):
            return snes.getType() == "vinewtonrsls" and self._equation.bounds is not None
        return not snes.hasNPC()

    def has_default_tolerances(self, snes: PETSc.SNES) -> bool:
        """Whether the user has left the tolerances to us."""
        return snes.getTolerances()[:3] == self._default_tolerances

    def scales(self, other: Array | float = 0.0) -> Scales:
        """The scales of the present solution. Where `other` is larger, its values count instead."""
        row_sizes, x = self._measure()
        magnitudes = np.maximum(np.abs(x), np.abs(other))
        magnitudes = np.maximum(magnitudes, _LEAST_SIZE * self._guess)
        rows, units = row_sizes.weighted(magnitudes)
        return Scales(rows, units, largest(self._comm, magnitudes / units))

    def backward_error(self, snes: PETSc.SNES) -> float:
        """The backward error of the residual, relative to the larger of u and the first guess."""
        scales = self.scales(self._guess)
        (norm,) = norms(self._comm, scaled(self._free_rows(snes), scales.rows))
        return _relative_rms(snes, norm, scales)

    def _verdict(
        self, snes: PETSc.SNES, iteration: int, plain_norms: tuple[float, float, float]
    ) -> int:
        x_norm, step_norm, residual_norm = plain_norms
        rtol, atol, stol, _ = snes.getTolerances()
        if not np.isfinite(residual_norm):
            return _NOT_FINITE
        if residual_norm <= atol:
            return _Reason.CONVERGED_FNORM_ABS

        if iteration == 0:
            x = snes.getSolution().array_r.copy()
            self._first_residual = self._free_rows(snes)
            self._first_norm = residual_norm
            self._guess = np.abs(self._equation.unknowns[0].x.array[: len(x)])
            self._last = _Iterate(x)
            return _Reason.ITERATING

        plain_reason = _Reason.ITERATING
        if residual_norm <= rtol * self._first_norm:
            plain_reason = _Reason.CONVERGED_FNORM_RELATIVE
        elif step_norm < stol * x_norm:
            plain_reason = _Reason.CONVERGED_SNORM_RELATIVE
        if not self.can_measure(snes):
            return plain_reason
        return self._scaled_test(snes, iteration, plain_reason)

    def _scaled_test(self, snes: PETSc.SNES, iteration: int, plain_reason: int) -> int:
        """The reason to stop by the scaled residual, given what PETSc's own test would say."""
        rtol, _, stol, max_it = snes.getTolerances()
        residual = self._free_rows(snes)
        x = snes.getSolution().array_r.copy()
        scales = self.scales()
        norm, first_norm = norms(
            self._comm, scaled(residual, scales.rows), scaled(self._first_residual, scales.rows)
        )
        error = _relative_rms(snes, norm, scales)

        last = self._last
        largest_step = largest(self._comm, (x - last.x) / scales.units)
        change = float(scaled(largest_step, scales.solution))
        self._last = _Iterate(x, error, change)
        if self.is_thorough and _ROUNDING < change < _SHRINKING * last.change:
            return _Reason.ITERATING

        # With the default tolerances, the backward error must be small too. With the user's
        # tolerances, a reduced residual must pass PETSc's own test too.
        passes_plain_test = plain_reason != _Reason.ITERATING
        is_default = self.has_default_tolerances(snes)
        if error <= _ACCURATE_ERROR or not is_default:
            if norm <= rtol * first_norm and (is_default or passes_plain_test):
                return _Reason.CONVERGED_FNORM_RELATIVE
            if change < stol:
                return _Reason.CONVERGED_SNORM_RELATIVE

        # If terms in the load cancel, the rounding error is larger than the Jacobian's rows
        # suggest. So a Newton iteration that stalls at an acceptable error has converged.
        has_stalled = last.error <= error <= ACCEPTABLE_ERROR and "newton" in snes.getType()
        if error <= _ROUNDING or has_stalled:
            return _Reason.CONVERGED_FNORM_ABS

        if passes_plain_test and iteration >= max_it:
            guess_size = largest(self._comm, self._guess / scales.units)
            has_vanished = scales.solution <= _VANISHED * guess_size
            if has_vanished or error <= ACCEPTABLE_ERROR:
                return plain_reason
        return _Reason.ITERATING

    def _free_rows(self, snes: PETSc.SNES) -> Array:
        """The SNES's residual, with zeros at the Dirichlet conditions and in the active set."""
        is_counted = self._equation.is_free & ~self._equation.is_active
        return np.where(is_counted, snes.getFunction()[0].array_r, 0.0)


def _relative_rms(snes: PETSc.SNES, norm: float, scales: Scales) -> float:
    """Turn a scaled residual's 2-norm into a root mean square, relative to the solution's size."""
    return float(scaled(norm / np.sqrt(snes.getSolution().size), scales.solution))
