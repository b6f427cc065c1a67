"""A problem in time, solved by PETSc's TS."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from tqdm import tqdm

from vem_petsc.arrays import Array
from vem_petsc.errors import FormError
from vem_petsc.fem.bcs import DirichletBC
from vem_petsc.fem.function import Constant, Function
from vem_petsc.fem.petsc.assembly.assemble import set_bc
from vem_petsc.fem.petsc.assembly.residual import Residual
from vem_petsc.fem.petsc.assembly.snapshot import Snapshot
from vem_petsc.fem.petsc.solvers.linear import Options, reason_name
from vem_petsc.fem.petsc.solvers.newton import Newton
from vem_petsc.forms.linearization import is_affine
from vem_petsc.parallel.runtime import PETSc, stage

_EXPLICIT = ("euler", "rk", "ssp")
_ROUNDING = 1e-15  # Of a residual, relative to its largest terms.
_MANY_STEPS, _FACTORABLE = 3, 500_000  # From these steps, up to these unknowns, LU is the faster.
_NOT_A_NUMBER = 72  # PETSC_ERR_FP.
_BAR = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
_Reason = PETSc.TS.ConvergedReason


class TransientProblem:
    """Advance u in time so that F(u_t, u; v) = 0 for all v.

    The default method is TR-BDF2, which is L-stable and of second order, with fixed steps.

    Args:
        F: The residual, a linear form.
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
        solver: The TS.
        time: The time of `u`.
    """

    def __init__(
        self,
        F: Any,
        u: Function,
        u_t: Function,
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
        self._residual = residual = Residual(F, [u, u_t], bcs)
        self._stiffness, self._mass = residual.operators
        self.F, self.u, self.u_t, self.bcs = residual.form, u, u_t, residual.bcs
        self.time = Constant(self.F.mesh, 0.0) if time is None else time
        self._update, self._progress = update, progress
        self._x, self._work = residual.jacobian.createVecs()
        self._left: Snapshot | None = None  # How the last step left all that F reads.
        self._is_explicit: bool | None = None

        self.solver = ts = PETSc.TS().create(residual.comm)
        ts.setOptionsPrefix(petsc_options_prefix or None)
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setPostStep(self._after_step)
        self._newton = Newton(ts.getSNES(), residual.jacobian, petsc_options, petsc_options_prefix)
        with self._newton.options(**self._defaults()):
            ts.setFromOptions()
        ts.setErrorIfStepFails(False)  # We raise the error, and on every rank.
        ts.snes.setErrorIfNotConverged(False)
        self._given_dt, self._given_end = ts.getTimeStep(), ts.getMaxTime()

    def _defaults(self) -> dict[str, Any]:
        defaults: dict[str, Any] = {
            "ts_type": "dirk" if hasattr(PETSc.TS.Type, "DIRK") else "bdf",
            "ts_adapt_type": "none",
            "ts_exact_final_time": "matchstep",
        }
        if self._newton.value("ts_adapt_type", "none") != "none":
            defaults["ts_max_snes_failures"] = -1  # The step may shrink instead.
        return defaults | ({"snes_type": "ksponly"} if self._residual.is_affine else {})

    def solve(
        self, t_end: float, dt: float, callback: Callable[[float], object] | None = None
    ) -> Function:
        """Advance from the present time to `t_end`, and return `u`.

        Args:
            t_end: The final time. The last steps are shortened to meet it.
            dt: The step, or the first step if `-ts_adapt_type` adapts it.
            callback: Called with t after each step, when `u` holds the solution at t.

        Raises:
            ConvergenceError: If a step fails. `u` and `time` are then those of the step before.
        """
        ts, newton, start = self.solver, self._newton, float(self.time)
        t_end = self._given_end if newton.is_chosen("ts_max_time") else float(t_end)
        dt = self._given_dt if newton.is_chosen("ts_dt", "ts_time_step") else float(dt)
        if not 0 < dt < math.inf:
            raise ValueError(f"dt must be positive and finite, not {dt}.")
        if not start - 1e-9 * dt <= t_end < math.inf:
            raise ValueError(f"t_end must be finite and not before the time {start}, not {t_end}.")
        if t_end <= start + 1e-9 * dt:
            return self.u

        self._begin(start, dt)
        if self._has_one_matrix() and t_end - start > _MANY_STEPS * dt:
            newton.avoid_multigrid()
        ts.setMaxTime(t_end)
        is_hidden = self._progress is False or self._residual.comm.rank > 0
        disable = True if is_hidden else (False if self._progress else None)
        with tqdm(total=1.0, bar_format=_BAR, leave=False, disable=disable) as bar, stage("Solve"):

            def report(t: float) -> None:
                bar.set_description_str(f"t = {t:.4g}", refresh=False)
                bar.update(min((t - start) / (t_end - start), 1.0) - bar.n)
                if callback is not None:
                    callback(t)

            self._report = report
            self._advance(min(dt, t_end - start))
            if ts.reason < 0 and newton.should_retry():
                self._advance(dt)

        failure = None
        if ts.reason not in (_Reason.CONVERGED_TIME, _Reason.CONVERGED_USER):
            failure = f"TS stopped at t = {self._accepted:.9g} with {reason_name(ts)}"
        if not self._is_finite:
            failure = f"the solution became NaN or infinite after t = {self._accepted:.9g}"
        newton.check(failure and f"{failure}; try a smaller dt, or -ts_adapt_type basic")
        newton.finish(self._stiffness.properties)
        return self.u

    def _begin(self, t: float, dt: float) -> None:
        """Take the initial values, and let a fault in the data show as itself."""
        residual, ts = self._residual, self.solver
        is_continued = self._left is not None and self._left.is_current(np.array(dt))
        self._dt, self._accepted, self._updated = dt, t, math.nan
        self._move_to(t)
        self._newton.check(None)
        residual.check_boundary_values()
        if not is_continued:
            self.u.x.petsc_vec.copy(self._x)
            set_bc(self._x, self.bcs)
            self.u_t.x.array[:] = 0
            ts.restartStep()
        residual.assign(self._x)
        residual.evaluate(self._x, self._work)
        self._stiffness.assemble()
        self._newton.prepare(self._stiffness.properties)
        self._connect()
        self._keep()

    def _has_one_matrix(self) -> bool:
        """Whether one factorisation of a bearable size is likely to serve all the steps."""
        inputs = [each for operator in self._residual.operators for each in operator.form.inputs]
        return (
            self._residual.is_affine
            and self._x.size <= _FACTORABLE
            and not any(each is self.time for each in inputs)
            and self._newton.value("ts_adapt_type", "none") == "none"
        )

    def _connect(self) -> None:
        """Give TS the equation in the form that its type needs."""
        ts, is_explicit = self.solver, self.solver.getType() in _EXPLICIT
        if self._is_explicit is (not is_explicit):
            raise ValueError("a problem cannot change between explicit and implicit steps.")
        if is_explicit and not is_affine(self.F, [self.u_t]):
            raise FormError(f"-ts_type {ts.getType()} is explicit, and needs F linear in u_t.")
        if self._is_explicit is None and is_explicit:
            ts.setEquationType(PETSc.TS.EquationType.ODE_EXPLICIT)
            ts.setRHSFunction(self._slope, self._work.duplicate())
        elif self._is_explicit is None:
            ts.setIFunction(self._function, self._work.duplicate())
            ts.setIJacobian(self._jacobian, self._residual.jacobian)
            if self.bcs:
                ts.snes.setInitialGuess(self._meet_conditions)
        self._is_explicit = is_explicit

    def _advance(self, dt: float) -> None:
        """Run TS. Unless it ends with a step, go back to the last one."""
        ts = self.solver
        ts.setTime(self._accepted)
        ts.setTimeStep(dt)
        try:
            with self._newton.options():
                ts.solve(self._x)
        except PETSc.Error as error:
            if error.ierr != _NOT_A_NUMBER:  # That is how an error estimate meets an overflow.
                raise
            self._is_finite = False
        if ts.reason < 0 or self._newton.has_error or not self._is_finite:
            self._left = None
            self.u.x.array[:], self.time.value = self._kept, self._accepted
            self.u.x.petsc_vec.copy(self._x)
            ts.restartStep()
        elif ts.getTime() < self._accepted:  # Under -ts_exact_final_time interpolate.
            self._show(ts.getMaxTime())

    def _keep(self) -> None:
        """Remember `u`, and tell SNES the size of a residual that is mere rounding."""
        self._kept, self._is_finite = self.u.x.array.copy(), True
        if not self._residual.is_affine and not self._newton.is_chosen("snes_atol"):
            self._stiffness.matrix.getDiagonal(self._work)
            self._work.pointwiseMult(self._work, self._x)
            self.solver.snes.setTolerances(atol=max(_ROUNDING * self._work.norm(), 1e-50))

    def _show(self, t: float) -> None:
        self._move_to(t)
        self._residual.assign(self._x)
        self._accepted = t

    def _after_step(self, ts: PETSc.TS) -> None:
        self._is_finite = math.isfinite(self._x.norm(PETSc.NormType.N1))
        if self._is_finite and not self._newton.has_error:
            self._show(ts.getTime())
            sources = [*self.F.inputs, self.time, *(bc.g for bc in self.bcs)]
            self._left = Snapshot(self._residual.comm, sources, np.array(self._dt))
            self._newton.call(self._report, self._accepted)
            if not self._left.is_current(np.array(self._dt)):  # What TS remembers is out of date.
                self.u.x.petsc_vec.copy(self._x)
                ts.restartStep()
            self._keep()
        if self._newton.has_error or not self._is_finite:
            ts.setConvergedReason(_Reason.CONVERGED_USER)

    def _move_to(self, t: float) -> None:
        self.time.value = t
        if self._update is not None and t != self._updated:
            self._newton.call(self._update, t)
        self._updated = t

    def _function(
        self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_t: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        with self._newton.guard(out):
            self._move_to(t)
            self._residual.assign(x, x_t)
            self._residual.evaluate(x, out)

    def _jacobian(
        self,
        ts: PETSc.TS,
        t: float,
        x: PETSc.Vec,
        x_t: PETSc.Vec,
        shift: float,
        J: PETSc.Mat,
        P: PETSc.Mat,
    ) -> None:
        self._move_to(t)
        self._residual.assign(x, x_t)
        parts = (1.0, self._stiffness), (shift, self._mass)
        self._newton.guard_jacobian(lambda: self._residual.combine(*parts))
        if J != P:  # Under -snes_mf_operator.
            J.assemble()

    def _meet_conditions(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        """Start a stage on its Dirichlet values, since the Jacobian lacks their columns."""
        snes.computeFunction(x, self._work)
        fixed = self._residual.fixed
        x.array[fixed] -= np.nan_to_num(self._work.array_r[fixed], posinf=0, neginf=0)

    def _slope(self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_t: PETSc.Vec) -> None:
        """Solve F = 0 for u_t, which on the boundary is a difference quotient of the data."""
        residual = self._residual
        with self._newton.guard(x_t):
            x_t.zeroEntries()
            if self.bcs:
                delta = 1e-3 * self._dt
                later, soon, now = (self._boundary_values(t + i * delta) for i in (2, 1, 0))
                x_t.array[:] = (4 * (soon - now) - (later - now)) / (2 * delta)
            self._move_to(t)
            residual.assign(x, x_t)
            residual.evaluate(x, self._work)
            self._work.array[residual.fixed] = 0
            if not math.isfinite(self._work.norm()):
                raise FormError("the residual is NaN or infinite.")
            residual.combine((1.0, self._mass))
            self._newton.solve(self._work, change := x_t.duplicate())
            x_t.axpy(-1.0, change)

    def _boundary_values(self, t: float) -> Array:
        self._move_to(t)
        self._work.zeroEntries()
        set_bc(self._work, self.bcs)
        return self._work.array_r.copy()
