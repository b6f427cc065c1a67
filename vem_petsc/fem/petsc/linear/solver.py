"""A KSP with our defaults, whose every solve is checked, also when SNES or TS asks for it."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.petsc.assembly.row_layout import hierarchy_of
from vem_petsc.fem.petsc.callbacks import (
    KSP,
    PC,
    SETS_UP_FIRST,
    around_each_solve,
    call_petsc,
    explained,
    origin,
    reason_name,
)
from vem_petsc.fem.petsc.linear.backward_error import RowSizes, backward_error, norms, times
from vem_petsc.fem.petsc.linear.methods import PATIENCE, RTOL, factor_options
from vem_petsc.fem.petsc.options import Options, Settings
from vem_petsc.fem.petsc.preconditioners.direct import TINY_PIVOTS, pivoting_options
from vem_petsc.parallel.options import temporary_options
from vem_petsc.parallel.runtime import MPI, PETSc

_MARGIN = 100  # The factor by which the true residual may exceed the preconditioned one's rtol.
_FACTORED = ("lu", "cholesky", "qr", "svd")
# These would apply the multigrid only once, or need its transpose.
_WITHOUT_MULTIGRID = ("preonly", "none", "bicg", "cgne", "cgls", "lsqr")
# PETSc's absolute tolerance would depend on the units, and its scaling would change our matrix.
_ALWAYS = TINY_PIVOTS | {"ksp_atol": 1e-300, "ksp_diagonal_scale_fix": True}
_Reason = PETSc.KSP.ConvergedReason


@dataclass(frozen=True)
class Roughness:
    """A looser accuracy, which an outer iteration allows for one solve.

    Attributes:
        rtol: The tolerance.
        keeps_preconditioner: Whether the preconditioner of the last matrix may be reused.
        is_plain: Whether the tolerance is for the plain residual, which the caller then checks.
    """

    rtol: float
    keeps_preconditioner: bool = False
    is_plain: bool = False


class Solver:
    """Solves with a matrix. If a default does not suit it after all, a safer one takes its place.

    Args:
        A: The matrix.
        defaults: Our choice of options.
        settings: The user's options.
        preconditioner: The context of a Python PC, if that is the default.
        fields: The DM that `-pc_type fieldsplit` asks for the fields, if there are several.

    Attributes:
        ksp: The PETSc solver.
        pc: Its preconditioner, unless the user has replaced that.
        is_inner: Whether an outer iteration makes up for the errors of a solver of the user's.
        is_multigrid: Whether multigrid is in use by our choice.
        roughness: If set, it is asked before each solve whose accuracy the user has left to us.
        then: If set, it is called with each accepted solution.
    """

    def __init__(
        self,
        A: PETSc.Mat,
        defaults: Options,
        settings: Settings,
        preconditioner: Any = None,
        fields: PETSc.DM | None = None,
    ) -> None:
        self.settings, self.is_inner, self._comm = settings, False, A.comm.tompi4py()
        self.roughness: Callable[[], Roughness | None] | None = None
        self._rough: Roughness | None = None
        self.then: Callable[[PETSc.Vec], None] | None = None
        self._pivots = pivoting_options().items() <= defaults.items()
        self.is_multigrid = defaults.get("pc_type") in ("python", "gamg") and not self._pivots
        self._fields, self._error, self._rtol = fields, 0.0, defaults.get("ksp_rtol", RTOL)
        if settings.is_chosen("pc_type"):
            self.is_multigrid = self._pivots = False
            defaults = {name: v for name, v in defaults.items() if name.startswith("ksp_")}
            if settings.value("pc_type", "") == "fieldsplit":  # Its inner solves are inexact.
                defaults["ksp_type"] = "fgmres"
        elif self.is_multigrid:
            defaults = {"ksp_max_it": PATIENCE, **defaults}
        settings.defaults |= _ALWAYS | dict(defaults)

        self.ksp, self.pc = KSP().create(A.comm), PC().create(A.comm)
        self.ksp.setPC(self.pc)
        self.ksp.setOptionsPrefix(settings.prefix or None)
        self.ksp.setOperators(A)
        self._offer_fields()
        if preconditioner is not None:
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(preconditioner)
        with settings.active(), explained(settings.methods):
            self.ksp.setFromOptions()
        self.ksp.setErrorIfNotConverged(False)  # We raise the error, and on every rank.
        around_each_solve(self.ksp, self._set_up, self._check)

    @property
    def tolerance(self) -> float:
        """The backward error that a solution may have. It is infinite if the user wants no test."""
        ksp = self.ksp
        if ksp.getType() in ("preonly", "none"):
            is_stale = self.settings.is_chosen("ksp_reuse_preconditioner")
            return _MARGIN * RTOL if self.is_factored() and not is_stale else np.inf
        has_own_test = self.settings.is_chosen("ksp_convergence_test") or ksp.getConvergenceTest()
        if has_own_test or ksp.getNormType() == PETSc.KSP.NormType.NONE:
            return np.inf
        if ksp.atol > _ALWAYS["ksp_atol"] and ksp.reason > 0 and ksp.norm <= ksp.atol:
            return np.inf
        return _MARGIN * max(ksp.rtol, RTOL)

    @property
    def is_tight(self) -> bool:
        """Whether the user has left the solver as accurate as we make it."""
        return self.tolerance <= _MARGIN * RTOL

    def is_factored(self) -> bool:
        """Whether the preconditioner is an exact solver."""
        kind = self.ksp.pc.getType()
        if kind in ("python", "telescope") and self._is_ours("pc_type", self.ksp.pc):
            return self._pivots or kind == "telescope"
        return kind in _FACTORED

    def solve(
        self, b: PETSc.Vec, x: PETSc.Vec, symmetric: bool = True, has_guess: bool = False
    ) -> None:
        """Solve, perhaps from a guess in x, or raise `ConvergenceError`."""
        if not symmetric:
            self._avoid_cg()
            self._avoid_cholesky()
        usual = self.ksp.getInitialGuessNonzero()
        self.ksp.setInitialGuessNonzero(
            usual or (has_guess and self._is_ours("ksp_type", self.ksp))
        )
        try:
            with self.settings.active(), explained(self.methods):
                if SETS_UP_FIRST:
                    self.settle_methods()
                    self._set_up_multigrid()
                self.ksp.solve(b, x)
        finally:
            self.ksp.setInitialGuessNonzero(usual)
        if self.ksp.reason <= 0:
            prefix = self.settings.prefix
            raise ConvergenceError(
                f"{self.failure()}. Check the problem for a missing condition or coefficient, or "
                f"try another method; see -{prefix}ksp_view and -{prefix}ksp_monitor_true_residual."
            )

    @contextlib.contextmanager
    def keeping_counts(self) -> Iterator[None]:
        """Let the KSP go on reporting its last solve after the further ones in a block."""
        count, reason = self.ksp.its, self.ksp.reason
        yield
        self.ksp.its, self.ksp.reason = count, reason

    def resize(self, A: PETSc.Mat, preconditioner: Any = None) -> None:
        """Go on with a matrix of another size, and with another context if the PC has one."""
        self.ksp.reset()
        self.ksp.setOperators(A)
        if preconditioner is not None and self.ksp.pc.getType() == "python":
            self.ksp.pc.setPythonContext(preconditioner)
        elif self._is_ours("pc_type", self.ksp.pc):
            self._change({})

    def methods(self) -> str:
        """The methods in use, as options."""
        prefix = self.settings.prefix
        return f"-{prefix}ksp_type {self.ksp.getType()} -{prefix}pc_type {self.ksp.pc.getType()}"

    def failure(self) -> str:
        """What went wrong in the last solve."""
        ksp = self.ksp
        what = f"failed with {reason_name(ksp)} after {ksp.its} iterations"
        if self._error:
            what = f"stopped after {ksp.its} iterations with a true residual of {self._error:.2g}"
        return f"the linear solver ({ksp.getType()} with {ksp.pc.getType()}) {what}"

    def avoid_multigrid(self) -> bool:
        """Change to LU if multigrid is in use by our choice, and say whether it was."""
        if not self.is_multigrid or not self._is_ours("pc_type", self.ksp.pc):
            return False
        self.is_multigrid = False
        self._change(factor_options(self.ksp.getOperators()[1]))
        return True

    def expect_saddle_point(self) -> None:
        """Change to GMRES and an LU that pivots, except where the user has chosen the method."""
        self._avoid_cg()
        if self._is_ours("pc_type", self.ksp.pc):
            self._pivot()

    def settle_methods(self) -> None:
        """Replace the methods that do not go together. This must precede the KSP's set-up."""
        self._offer_fields()
        is_refused = self.ksp.getType() == "richardson" and self.ksp.pc.getType() == "telescope"
        if is_refused and self._is_ours("pc_type", self.ksp.pc):
            self._pivot()
        if self.ksp.getType() == "pipelcg" and self.is_factored():
            self.ksp.setType("pipecg")  # After an exact step the deep pipeline restarts for ever.
        is_whole = hierarchy_of(self.ksp.getOperators()[1]) is not None
        if self.ksp.getType() in _WITHOUT_MULTIGRID or not is_whole:
            self.avoid_multigrid()

    def _offer_fields(self) -> None:
        if self._fields is not None:  # SNES and TS put a DM of their own in its place.
            self.ksp.pc.setDM(self._fields)

    def _set_up(self) -> None:
        self.settle_methods()
        is_ours = self.ksp.rtol == self._rtol and not self.settings.chosen("ksp_")
        if is_ours and self.roughness and (rough := self.roughness()):
            self._set_roughness(rough)
        self._set_up_multigrid()
        if SETS_UP_FIRST:  # A method may have changed since.
            self.ksp.setUp()

    def _set_roughness(self, rough: Roughness | None) -> None:
        """Loosen the solver, or make it tight again."""
        aim, kinds = rough or Roughness(self._rtol), PETSc.KSP.NormType
        self.ksp.setTolerances(rtol=max(aim.rtol, self._rtol))
        self.ksp.pc.setReusePreconditioner(aim.keeps_preconditioner)
        if self.ksp.getType() == "cg" and (rough or self._rough or aim).is_plain:
            self.ksp.setNormType(kinds.UNPRECONDITIONED if rough else kinds.PRECONDITIONED)
        self._rough = rough

    def _set_up_multigrid(self) -> None:
        if not self.is_multigrid:
            return
        try:
            # On one rank, GAMG's products take half the time this way.
            faster = {"matptap_via": "rap"} if self._comm.size == 1 else {}
            with self.settings.active(), temporary_options(faster):
                self.ksp.pc.setUp()
        except PETSc.Error as error:  # GAMG stops at a singular matrix, on all ranks.
            if not isinstance(origin(error), PETSc.Error) or not self.avoid_multigrid():
                raise

    def _check(self) -> None:
        """Accept a solution, or solve again more safely, or give the KSP a reason for failure."""
        ksp, b, x = self.ksp, self.ksp.getRhs(), self.ksp.getSolution()
        # The failure of a factorisation may be known only to the rank that holds it.
        ksp.reason = self._comm.allreduce(ksp.reason, MPI.MIN)
        self._error = self._excess_error(b, x) if ksp.reason > 0 else 0.0
        if self._rough:
            self._set_roughness(None)
        if ksp.reason > 0 and not self._error:
            if self.then is not None:
                self.then(x)
        elif np.isfinite(b.norm()) and self._fall_back():
            x.zeroEntries()
            ksp.setConvergedReason(_Reason.CONVERGED_ITERATING)  # Or PETSc 3.18 fills x with Inf.
            with self.settings.active():
                ksp.solve(b, x)
        elif ksp.reason > 0 and not (self.is_inner and self._error < np.inf):
            ksp.setConvergedReason(_Reason.DIVERGED_BREAKDOWN)

    def _excess_error(self, b: PETSc.Vec, x: PETSc.Vec) -> float:
        """The backward error if it is too large, and otherwise zero."""
        A, tolerance = self.ksp.getOperators()[0], self.tolerance
        is_truncated = self.is_inner and "STEP_LENGTH" in reason_name(self.ksp)  # A trust region.
        is_matrix = A.getType() not in ("python", "shell", "mffd") and not A.getNullSpace().handle
        is_left_to_caller = self._rough and self._rough.is_plain
        if tolerance == np.inf or is_truncated or is_left_to_caller or not is_matrix:
            return 0.0 if np.isfinite(x.norm(PETSc.NormType.N1)) else np.inf
        r, rows = b.array_r - times(A, x.array_r), RowSizes.of(A)
        if self.is_multigrid and self.is_tight:  # It may stop before a small component is right.
            error = rows.backward_error(r, x.array_r, b.array_r)
        else:
            error = backward_error(self._comm, r, x.array_r, b.array_r, rows.plain)
        if error > tolerance and not self.is_tight:  # The user's tolerance may be for this norm.
            plain, load = norms(self._comm, r, b.array_r)
            return 0.0 if plain <= tolerance * load else error
        return error if error > tolerance else 0.0

    def _fall_back(self) -> bool:
        """Replace what may be at fault, as far as it is not the user's choice."""
        ksp, settings = self.ksp, self.settings
        is_limited = ksp.max_it != settings.defaults.get("ksp_max_it", ksp.max_it)
        if ksp.its >= ksp.max_it and (is_limited or settings.is_chosen("ksp_max_it")):
            return False
        is_plain_lu = ksp.pc.getType() == "lu" and ksp.pc.getFactorSolverType() == "petsc"
        stays_lu = is_plain_lu and pivoting_options()["pc_type"] == "lu"
        may_pivot = stays_lu or self._is_ours("pc_type", ksp.pc)
        if self._pivots or not may_pivot or settings.is_chosen("pc_factor_mat_solver_type"):
            return self.avoid_multigrid() | self._avoid_cg()
        self._pivot()
        self._avoid_cg()
        return True

    def _pivot(self) -> None:
        self._pivots, self.is_multigrid = True, False
        self._change(pivoting_options())

    def _change(self, options: Options) -> None:
        self.settings.defaults |= options
        self.ksp.pc.setType("none")  # An LU keeps its package once it has been set up.
        call_petsc("PCSetFailedReason", self.ksp.pc, 0)  # A failure outlasts the method.
        with self.settings.active():
            self.ksp.pc.setFromOptions()

    def _avoid_cg(self) -> bool:
        if self.ksp.getType() != "cg" or not self._is_ours("ksp_type", self.ksp):
            return False
        self.settings.defaults["ksp_type"] = "gmres"
        self.ksp.setType("gmres")
        return True

    def _avoid_cholesky(self) -> None:
        """Change our Cholesky, also on a coarse level, to LU: it would read only one triangle."""
        names = [name for name, value in self.settings.defaults.items() if value == "cholesky"]
        if names and self._is_ours("pc_type", self.ksp.pc):
            self._change(dict.fromkeys(names, "lu"))

    def _is_ours(self, name: str, solver: PETSc.KSP | PETSc.PC) -> bool:
        """Whether the user has set a type neither by an option nor by a call."""
        settings = self.settings
        return not settings.is_chosen(name) and solver.getType() == settings.defaults.get(name)
