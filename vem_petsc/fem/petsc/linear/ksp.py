"""The settings of a KSP, and the handle on it that users get."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from vem_petsc.fem.petsc.callbacks import reason_name
from vem_petsc.fem.petsc.options import REORTHOGONALIZATION, ProblemOptions
from vem_petsc.fem.petsc.preconditioners.direct import TINY_PIVOTS
from vem_petsc.parallel.options import temporary_options
from vem_petsc.parallel.runtime import PETSc

RTOL = 1e-12

MARGIN = 100
"""The factor by which the true residual may exceed the preconditioned one's tolerance."""

TIGHT = MARGIN * RTOL
"""The backward error that the default tolerance allows."""

_ATOL = 1e-300  # PETSc's absolute tolerance would depend on the units.
_TWIN = {"ksp_gmres_restart": 100, REORTHOGONALIZATION: "refine_ifneeded"}


def set_defaults(ksp: PETSc.KSP, settings: ProblemOptions, rtol: float = RTOL) -> None:
    """Give a KSP its prefix and our tolerances, before it reads the user's options."""
    ksp.setOptionsPrefix(settings.prefix or None)
    ksp.setTolerances(rtol=rtol, atol=_ATOL)
    # Without the last option, PETSc's scaling would change our matrix.
    settings.defaults |= TINY_PIVOTS | {"ksp_diagonal_scale_fix": True}


def tolerance(ksp: PETSc.KSP, settings: ProblemOptions, is_factored: bool) -> float:
    """The backward error that a solution may have. It is infinite if the user wants no test."""
    if ksp.getType() in ("preonly", "none"):
        is_exact = is_factored and not settings.is_chosen("ksp_reuse_preconditioner")
        return TIGHT if is_exact else np.inf
    has_own_test = settings.is_chosen("ksp_convergence_test") or ksp.getConvergenceTest()
    if has_own_test or ksp.getNormType() == PETSc.KSP.NormType.NONE:
        return np.inf
    if ksp.atol > _ATOL and ksp.reason > 0 and ksp.norm <= ksp.atol:
        return np.inf
    return MARGIN * max(ksp.rtol, RTOL)


def is_rough(ksp: PETSc.KSP) -> bool:
    """Whether a solve has stopped short on purpose, at the rim of a trust region."""
    return any(word in reason_name(ksp) for word in ("STEP_LENGTH", "CONSTRAINED", "NEG_CURVE"))


def twin(ksp: PETSc.KSP, other: PETSc.KSP | None) -> PETSc.KSP:
    """A KSP with the method and the PC of another, but without its monitors; `other` if given."""
    other = other or PETSc.KSP().create(ksp.comm)
    if other.getType() != ksp.getType():
        other.setPC(PETSc.PC().create(ksp.comm))  # The shared PC must keep its prefix and options.
        other.setType(ksp.getType())
        other.setOptionsPrefix("twin_")
        with temporary_options(_TWIN, "twin_"):
            other.setFromOptions()
    other.setPC(ksp.pc)
    other.setTolerances(*ksp.getTolerances())
    return other


@contextlib.contextmanager
def loosened(ksp: PETSc.KSP, rtol: float | None) -> Iterator[None]:
    """Let a KSP stop at a looser tolerance for a block."""
    usual = ksp.rtol
    ksp.setTolerances(rtol=max(rtol or 0.0, usual))
    try:
        yield
    finally:
        ksp.setTolerances(rtol=usual)


@dataclass(frozen=True)
class Owner:
    """The methods of a problem that the user's handle on its KSP calls.

    Attributes:
        set_up: Sets the KSP up, with what the user has changed.
        run: Solves with the problem's options and checks, perhaps with the transposed matrix.
        operators: Gives the KSP's matrices as assembled ones.
    """

    set_up: Callable[[], None]
    run: Callable[[PETSc.Vec, PETSc.Vec, bool], None]
    operators: Callable[[], tuple[PETSc.Mat, PETSc.Mat]]


class KSP(PETSc.KSP):
    """A KSP. A handle on it that has a `problem` solves as that problem does."""

    problem: Owner | None = None

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve A x = b. The reason is negative unless the true residual is small."""
        if self.problem is None:
            super().solve(b, x)
        else:
            self.problem.run(b, x, False)

    def solveTranspose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Solve Aᵀ x = b, likewise."""
        if self.problem is None:
            super().solveTranspose(b, x)
        else:
            self.problem.run(b, x, True)

    def setUp(self) -> None:
        """Set the preconditioner up."""
        (super().setUp if self.problem is None else self.problem.set_up)()

    def getOperators(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The matrices, with their entries. The KSP itself may multiply by their factors."""
        return super().getOperators() if self.problem is None else self.problem.operators()
