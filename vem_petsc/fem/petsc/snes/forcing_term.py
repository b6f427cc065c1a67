"""Inexact Newton: solve for each step only as accurately as quadratic convergence requires.

The relative tolerance of the linear solve is called the forcing term. If the residual has fallen to
r times the first residual, an exact Newton step would reduce it by about another factor r. So the
linear solve need not be much more accurate than r. Nor need it gain more than the nonlinear
tolerance still requires.
"""

import ctypes

from vem_petsc.fem.petsc.callbacks import call_petsc
from vem_petsc.fem.petsc.linear.ksp import RTOL
from vem_petsc.parallel.runtime import PETSc

_LOOSEST = 1e-3  # The largest forcing term.
_MARGIN = 0.01  # The error of the linear solve, as a share of the error that an exact step leaves.

# Once the residual is below this fraction of the first residual, a step hardly changes the
# Jacobian, so the preconditioner is kept.
_SMALL_RESIDUAL = 0.2


class ForcingTerm:
    """Sets the tolerance of a SNES's linear solver for one step at a time."""

    def __init__(self, snes: PETSc.SNES, ksp: PETSc.KSP) -> None:
        self._snes = snes
        self._ksp = ksp
        self._first_norm = 0.0
        self._last_norm = 0.0
        self._is_loose = False

    def loosen(self) -> None:
        """Choose the tolerance for the coming step, and whether to keep the preconditioner."""
        snes = self._snes
        norm = snes.getFunction()[0].norm()
        previous_norm = self._last_norm
        self._last_norm = norm
        if snes.its == 0:
            self._first_norm = norm

        rtol = _LOOSEST
        if 0 < norm <= self._first_norm:
            share = norm / self._first_norm
            rtol = min(_MARGIN * max(share, snes.rtol / share), _LOOSEST)
            was_small = previous_norm < _SMALL_RESIDUAL * self._first_norm
            self._keep_preconditioner(snes.its > 0 and was_small)
        self._ksp.setTolerances(rtol=max(rtol, RTOL))
        self._is_loose = True

    def tighten(self) -> None:
        """Undo `loosen`, if it has been called."""
        if self._is_loose:
            self._ksp.setTolerances(rtol=RTOL)
            self._keep_preconditioner(False)
            self._is_loose = False

    def _keep_preconditioner(self, is_kept: bool) -> None:
        # After each Jacobian, the SNES passes its own lag on to the PC. A lag of -1 means never.
        call_petsc("SNESSetLagPreconditioner", self._snes, ctypes.c_long(-1 if is_kept else 1))
        self._ksp.pc.setReusePreconditioner(is_kept)
