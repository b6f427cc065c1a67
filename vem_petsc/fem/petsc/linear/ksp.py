"""The defaults and tolerances of a KSP, and the handle on it that users get."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from vem_petsc.fem.petsc.callbacks import reason_name
from vem_petsc.fem.petsc.options import (
    REORTHOGONALIZATION,
    Options,
    ProblemOptions,
    extra_defaults,
    with_prefix,
)
from vem_petsc.fem.petsc.preconditioners.direct import TINY_PIVOTS
from vem_petsc.parallel.runtime import PETSc

RTOL = 1e-12
"""The default relative tolerance of a Krylov method."""

MARGIN = 100
"""The factor by which the backward error may exceed the Krylov method's relative tolerance."""

TIGHT = MARGIN * RTOL
"""The backward error that the default tolerance allows."""

LONG_GMRES: Options = {"ksp_gmres_restart": 100, REORTHOGONALIZATION: "refine_ifneeded"}
"""Rare restarts and reorthogonalisation, without which GMRES stalls on a saddle point problem."""

_ATOL = 1e-300  # In effect there is no absolute tolerance, since it would depend on the units.
_QUIET_PREFIX = "twin_"  # This prefix keeps the user's monitors off a `quiet_copy`.
_TRUST_REGION_REASONS = "STEP_LENGTH", "CONSTRAINED", "NEG_CURVE"


def set_defaults(ksp: PETSc.KSP, options: ProblemOptions, rtol: float = RTOL) -> None:
    """Give a KSP its prefix and the default tolerances, before it reads the user's options."""
    ksp.setOptionsPrefix(options.prefix or None)
    ksp.setTolerances(rtol=rtol, atol=_ATOL)
    options.defaults.update(TINY_PIVOTS)
    # Otherwise -ksp_diagonal_scale would leave the problem's matrix scaled.
    options.defaults["ksp_diagonal_scale_fix"] = True


def tolerance(ksp: PETSc.KSP, options: ProblemOptions, is_factored: bool) -> float:
    """The backward error that a solution may have. It is infinite if the user wants no test."""
    if ksp.getType() in ("preonly", "none"):
        is_exact = is_factored and not options.is_chosen("ksp_reuse_preconditioner")
        return TIGHT if is_exact else np.inf

    has_custom_test = options.is_chosen("ksp_convergence_test") or ksp.getConvergenceTest()
    if has_custom_test or ksp.getNormType() == PETSc.KSP.NormType.NONE:
        return np.inf

    has_met_users_atol = ksp.atol > _ATOL and ksp.reason > 0 and ksp.norm <= ksp.atol
    if has_met_users_atol:
        return np.inf
    return MARGIN * max(ksp.rtol, RTOL)


def has_left_trust_region(ksp: PETSc.KSP) -> bool:
    """Whether a solve has stopped early on purpose, at the boundary of a trust region."""
    reason = reason_name(ksp)
    return any(word in reason for word in _TRUST_REGION_REASONS)


def quiet_copy(ksp: PETSc.KSP, reused: PETSc.KSP | None = None) -> PETSc.KSP:
    """A KSP with the type, the tolerances and the PC of `ksp`, but without its monitors.

    If an earlier copy is given as `reused`, it is updated and returned.
    """
    quiet = reused or PETSc.KSP().create(ksp.comm)
    if quiet.getType() != ksp.getType():
        # A dummy PC takes the new prefix and options, so that the shared PC keeps its own.
        quiet.setPC(PETSc.PC().create(ksp.comm))
        quiet.setType(ksp.getType())
        quiet.setOptionsPrefix(_QUIET_PREFIX)
        with extra_defaults(with_prefix(_QUIET_PREFIX, LONG_GMRES)):
            quiet.setFromOptions()
    quiet.setPC(ksp.pc)
    quiet.setTolerances(*ksp.getTolerances())
    return quiet


@contextlib.contextmanager
def loosened(ksp: PETSc.KSP, rtol: float | None) -> Iterator[None]:
    """Raise a KSP's relative tolerance to `rtol` for a block, if it is lower."""
    usual_rtol = ksp.rtol
    ksp.setTolerances(rtol=max(rtol or 0.0, usual_rtol))
    try:
        yield
    finally:
        ksp.setTolerances(rtol=usual_rtol)


@dataclass(frozen=True)
class ProblemMethods:
    """The methods of a problem to which the user's handle on its KSP forwards calls.

    Attributes:
        set_up: Sets the KSP up, with any changes that the user has made to it.
        run: Called as `run(b, x, transposed)`. Solves with the problem's options and checks.
        operators: Returns the KSP's two matrices in assembled form.
    """

    set_up: Callable[[], None]
    run: Callable[[PETSc.Vec, PETSc.Vec, bool], None]
    operators: Callable[[], tuple[PETSc.Mat, PETSc.Mat]]


class KSP(PETSc.KSP):
    """A KSP that, if it has a `problem`, solves with that problem's methods and checks."""

    problem: ProblemMethods | None = None

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve A x = b. The converged reason is negative unless the true residual is small."""
        if self.problem is None:
            super().solve(b, x)
        else:
            self.problem.run(b, x, False)

    def solveTranspose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve Aᵀ x = b, with the same check as `solve`."""
        if self.problem is None:
            super().solveTranspose(b, x)
        else:
            self.problem.run(b, x, True)

    def setUp(self) -> None:
        """Set the preconditioner up."""
        if self.problem is None:
            super().setUp()
        else:
            self.problem.set_up()

    def getOperators(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The assembled matrices. Internally the KSP may use shell matrices in their place."""
        if self.problem is None:
            return super().getOperators()
        return self.problem.operators()
