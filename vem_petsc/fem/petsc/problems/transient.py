"""A problem in time, solved by PETSc's TS."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from tqdm import tqdm

from vem_petsc.errors import FormError
from vem_petsc.fem.bcs import DirichletBC
from vem_petsc.fem.function import Constant
from vem_petsc.fem.petsc.assembly.assemble import set_bc
from vem_petsc.fem.petsc.assembly.snapshot import Snapshot
from vem_petsc.fem.petsc.callbacks import TS, explained, owning, reason_name, weakly
from vem_petsc.fem.petsc.options import Options, Settings
from vem_petsc.fem.petsc.problems.statement import Statement
from vem_petsc.fem.petsc.snes.equation import GaugedResidual
from vem_petsc.fem.petsc.ts.evolution import Evolution
from vem_petsc.parallel.runtime import PETSc, stage

# One LU beats multigrid if it serves more than so many steps, and has at most so many unknowns.
_MANY_STEPS, _FACTORABLE = 3, 500_000
_NOT_A_NUMBER = 72  # PETSC_ERR_FP.
_BAR = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
_Reason = PETSc.TS.ConvergedReason


class TransientProblem:
    """Advance u in time so that F(u_t, u; v) = 0 for all v.

    The default method is TR-BDF2, which is L-stable and of second order, with fixed steps. If
    a field has no time derivative, it is BDF2, and that field needs no initial values.

    Args:
        F: The residual, a linear form; or a list of them, with lists for u and u_t.
        u: The unknown, which holds the initial values.
        u_t: The function that stands for its time derivative in F.
        time: The constant that stands for t in F and in `bcs`. It holds the initial time.
        bcs: The Dirichlet conditions.
        update: Called with t before F is evaluated at a new time, also inside a step, to set
            the functions and constants that depend on it, such as Dirichlet values.
        progress: Whether to show a progress bar; by default only on a terminal.
        petsc_options: Options for this problem alone, without the prefix. The command line
            overrides them.
        petsc_options_prefix: What this problem's options start with on the command line.

    Attributes:
        time: The time of `u`.
    """

    def __init__(
        self,
        F: Any,
        u: Any,
        u_t: Any,
        *,
        time: Constant | None = None,
        bcs: Iterable[DirichletBC] | None = (),
        update: Callable[[float], object] | None = None,
        progress: bool | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        if u is u_t:
            raise FormError("u and u_t must be two functions.")
        if time is not None and (not isinstance(time, Constant) or time.ufl_shape):
            raise TypeError("time must be a scalar fem.Constant, such as fem.Constant(msh, 0.0).")
        self._statement = statement = Statement(F, u)
        (self.u, self._u), (self.u_t, self._u_t) = (
            statement.unknown(f, is_read=True) for f in (u, u_t)
        )
        unknowns, conditions = [self._u, self._u_t], statement.conditions(bcs)
        self._residual = residual = GaugedResidual(statement.form(F), unknowns, conditions)
        self.F, self.bcs = residual.form, residual.bcs
        self.time = Constant(self.F.mesh, 0.0) if time is None else time
        self._progress, self._x = progress, residual.jacobian.createVecRight()
        self._after_last_step: Snapshot | None = None  # The values of all that F reads.
        self._report: Callable[[float], object] = float

        self._settings = settings = Settings(petsc_options, petsc_options_prefix)
        self._is_adaptive = settings.value("ts_adapt_type", "none") != "none"
        self._ts = ts = TS().create(residual.comm)
        ts.setOptionsPrefix(petsc_options_prefix or None)
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setPostStep(weakly(self._after_step))
        self._equation = Evolution(ts, residual, settings, self.time, update, statement.names)
        self._newton = self._equation.newton
        settings.defaults |= self._defaults()
        with settings.active(), explained(settings.methods):
            ts.setFromOptions()
        ts.setErrorIfStepFails(False)  # We raise the error, and on every rank.
        ts.snes.setErrorIfNotConverged(False)
        if settings.value("ts_exact_final_time", "").lower() != "stepover":
            # Most methods cannot interpolate, and `callback` would see a time beyond the end.
            ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        self._given_dt, self._given_end = ts.getTimeStep(), ts.getMaxTime()

    @property
    def solver(self) -> PETSc.TS:
        """The TS."""
        return owning(self._ts, self)

    def _defaults(self) -> dict[str, Any]:
        has_dirk = hasattr(PETSc.TS.Type, "DIRK")
        defaults: dict[str, Any] = {
            "ts_type": "dirk" if has_dirk and not self._equation.algebraic else "bdf",
            "ts_adapt_type": "none",
            "ts_adapt_dt_min": 1e-300,  # PETSc's limits would depend on the unit of time.
            "ts_adapt_dt_max": 1e300,
        }
        if self._is_adaptive:
            defaults["ts_max_snes_failures"] = -1  # The step may shrink instead.
        # One step of Newton's method solves an affine equation, if its Jacobian is exact.
        is_exact = not self._settings.chosen("snes_lag_pre", "snes_mf", "snes_fd")
        return defaults | (
            {"snes_type": "ksponly"} if self._residual.is_affine and is_exact else {}
        )

    def solve(
        self, t_end: float, dt: float, callback: Callable[[float], object] | None = None
    ) -> Any:
        """Advance from the present time to `t_end`, and return `u`.

        Args:
            t_end: The final time. The last steps are shortened to meet it.
            dt: The step, or the first step if `-ts_adapt_type` adapts it.
            callback: Called with t after each step, when `u` holds the solution at t.

        Raises:
            ConvergenceError: If a step fails. `u` and `time` are then those of the step before.
        """
        ts, newton, start = self._ts, self._newton, float(self.time)
        is_chosen = self._settings.is_chosen
        t_end = self._given_end if is_chosen("ts_max_time") else float(t_end)
        dt = self._given_dt if is_chosen("ts_dt", "ts_time_step") else float(dt)
        if not 0 < dt < math.inf:
            raise ValueError(f"dt must be positive and finite, not {dt}.")
        if not start - 1e-9 * dt <= t_end < math.inf:
            raise ValueError(f"t_end must be finite and not before the time {start}, not {t_end}.")
        if t_end <= start + 1e-9 * dt:
            return self.u

        self._statement.collect()
        self._begin(start, dt)
        if self._has_one_matrix() and t_end - start > _MANY_STEPS * dt:
            newton.linear.avoid_multigrid()
        self._equation.check_conditioning()
        ts.setMaxTime(t_end)
        is_hidden = self._progress is False or self._residual.comm.rank > 0
        disable = True if is_hidden else (False if self._progress else None)
        with tqdm(total=1.0, bar_format=_BAR, leave=False, disable=disable) as bar, stage("Solve"):

            def report(t: float) -> None:
                bar.set_description_str(f"t = {t:.4g}", refresh=False)
                bar.update(min((t - start) / (t_end - start), 1.0) - bar.n)
                if callback is not None:
                    self._statement.distribute()
                    callback(t)
                    self._statement.collect()

            self._report = report
            try:
                self._advance(min(dt, t_end - start))
            finally:
                self._report = float  # The closure would keep what `callback` refers to.
                self._statement.distribute()

        failure = None
        if ts.reason not in (_Reason.CONVERGED_TIME, _Reason.CONVERGED_USER):
            failure = f"TS stopped at t = {self._accepted:.9g} with {reason_name(ts)}"
        if not self._is_finite:
            failure = f"the solution became NaN or infinite after t = {self._accepted:.9g}"
        newton.check(failure and f"{failure}; try a smaller dt, or -ts_adapt_type basic")
        newton.finish(self._residual.operators[0].properties)
        self._residual.warn_of_means()
        return self.u

    def _begin(self, t: float, dt: float) -> None:
        """Take the initial values, unless the last solve left everything as it is now."""
        last = self._after_last_step
        is_continued = last is not None and last.is_current(np.array(dt))
        self._dt, self._accepted = dt, t
        self._equation.begin(t, dt)
        if not is_continued:
            self._u.x.petsc_vec.copy(self._x)
            set_bc(self._x, self.bcs)
            self._u_t.x.array[:] = 0
            self._ts.restartStep()
        self._equation.prepare(self._x)
        self._keep()

    def _has_one_matrix(self) -> bool:
        """Whether one factorisation of a bearable size is likely to serve all the steps."""
        inputs = [each for operator in self._residual.operators for each in operator.form.inputs]
        return (
            self._residual.is_affine
            and self._x.size <= _FACTORABLE
            and not any(each is self.time for each in inputs)
            and not self._is_adaptive
        )

    def _advance(self, dt: float) -> None:
        """Run TS. If it fails or is interrupted, restore u and the time of the last good step."""
        ts = self._ts
        ts.setTime(self._accepted)
        ts.setTimeStep(dt)
        has_ended = False
        try:
            with self._newton.running(self._methods):
                try:
                    ts.solve(self._x)
                    has_ended = ts.reason >= 0
                except PETSc.Error as error:
                    # PETSc raises this code when the estimate of a step's error overflows.
                    if error.ierr != _NOT_A_NUMBER:
                        raise
                    self._is_finite = False
        finally:
            if not has_ended or self._newton.has_error or not self._is_finite:
                self._after_last_step = None
                self._u.x.array[:], self.time.value = self._kept, self._accepted

    def _methods(self) -> str:
        prefix, ts = self._settings.prefix, self._ts
        types = f"-{prefix}ts_type {ts.getType()} -{prefix}snes_type {ts.snes.getType()}"
        variants = self._settings.spelled(f"ts_{ts.getType()}_type", "ts_adapt_type")
        return " ".join(filter(None, [types, variants, self._newton.linear.methods()]))

    def _keep(self) -> None:
        """Remember `u`, to go back to."""
        self._kept, self._is_finite = self._u.x.array.copy(), True
        self._equation.tolerance.follow(is_accepted=True)

    def _after_step(self, ts: PETSc.TS) -> None:
        self._is_finite = math.isfinite(self._x.norm(PETSc.NormType.N1))
        if self._is_finite and not self._newton.has_error:
            self._accepted = ts.getTime()
            self._equation.move_to(self._accepted)
            self._residual.assign(self._x)
            sources = [*self.F.inputs, self.time, *(bc.g for bc in self.bcs)]
            self._after_last_step = Snapshot(self._residual.comm, sources, np.array(self._dt))
            self._newton.call(self._report, self._accepted)
            if not self._after_last_step.is_current(np.array(self._dt)):
                # The callback has changed the data, so what TS remembers is out of date.
                self._u.x.petsc_vec.copy(self._x)
                ts.restartStep()
            self._keep()
        if self._newton.has_error or not self._is_finite:
            ts.setConvergedReason(_Reason.CONVERGED_USER)
