"""Run a TS from one time to another: its start, its restarts, and what follows each step."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from vem_petsc.fem.assembly.petsc import set_bc
from vem_petsc.fem.assembly.snapshot import Snapshot
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.function import Constant
from vem_petsc.fem.petsc.callbacks import explained, reason_name, weakly
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.fem.petsc.snes.bounds import Bounds
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.fem.petsc.system import Use
from vem_petsc.fem.petsc.ts import steppers
from vem_petsc.fem.petsc.ts.boundary import INSTANT, Jump
from vem_petsc.fem.petsc.ts.evolution import Evolution
from vem_petsc.parallel.runtime import PETSc

# One LU beats multigrid if it serves more than so many steps, and has at most so many unknowns.
_MANY_STEPS = 3
_FACTORABLE = 500_000
_SETTLING = 1e-4  # The share of a step in which a state comes to meet its constraints.
_NOT_A_NUMBER = 72  # PETSC_ERR_FP.
_Reason = PETSc.TS.ConvergedReason


class March:
    """Sets a TS up, and runs it. The arguments are those of `Evolution`."""

    def __init__(
        self,
        ts: PETSc.TS,
        equation: Equation,
        settings: ProblemOptions,
        time: Constant,
        update: Callable[[float], object] | None,
        names: Sequence[str],
        read_bounds: Callable[[], Bounds] | None,
    ) -> None:
        self._ts = ts
        self._equation = equation
        self._settings = settings
        self._time = time
        self._has_update = update is not None
        self._x = equation.jacobian.createVecRight()
        self._after_last_step: Snapshot | None = None  # The values of all that F reads.
        self._report: Callable[[float], object] | None = None
        self._failure: str | None = None
        self._is_paused = False
        self._is_settled = True  # Whether u is known to meet its constraints.

        ts.setOptionsPrefix(settings.prefix or None)
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setSolution(self._x)  # PETSc needs a vector before it takes bounds.
        ts.setPostStep(weakly(self._after_step))
        self._evolution = Evolution(ts, equation, settings, time, update, names, read_bounds)
        self._newton = self._evolution.newton
        self._is_adaptive = self._evolution.tolerance.is_adaptive
        # PETSc's limits on the step would depend on the unit of time.
        settings.defaults |= {
            "ts_adapt_type": "none",
            "ts_adapt_dt_min": 1e-300,
            "ts_adapt_dt_max": 1e300,
        }
        if self._is_adaptive:
            settings.defaults["ts_max_snes_failures"] = -1  # The step may shrink instead.
            ts.setMaxStepRejections(40)
        # One step of Newton's method solves an affine equation, if its Jacobian is exact.
        is_exact = not settings.chosen("snes_lag_pre", "snes_mf", "snes_fd")
        if equation.is_affine and is_exact and read_bounds is None:
            settings.defaults["snes_type"] = "ksponly"
        # This is a first guess, for those who look at the TS. The assembled matrix decides.
        with_mass = {row for row, _ in Couplings.of([equation.operators[1].form]).inside}
        self._set_stepper(len(with_mass) < len(equation.V.families) or read_bounds is not None)

    def run(self, end: float, dt: float, report: Callable[[float], object]) -> None:
        """Advance from the present time, and report each step.

        Raises:
            ConvergenceError: If a step fails. The unknown and the time are then the last good ones.
        """
        self._evolution.dt = dt
        self._failure = None
        self._accepted = float(self._time)
        is_repeated = self._has_one_matrix() and end - self._accepted > _MANY_STEPS * dt
        self._newton.use = Use.REPEATED if is_repeated else self._newton.use
        last = self._after_last_step
        self._begin(is_continued=last is not None and last.is_current(np.array(dt)))
        self._evolution.tolerance.reset(self._evolution.mass.is_algebraic | ~self._equation.is_free)
        self._keep()
        self._report = report
        try:
            self._march(end, dt)
        except BaseException:
            self._restore()
            raise
        finally:
            self._report = None  # The closure would keep what the user's callback refers to.
        if self._has_stopped:
            self._restore()
        cure = "" if self._is_adaptive else f", or -{self._settings.prefix}ts_adapt_type basic"
        self._newton.finish(self._failure and f"{self._failure}; try a smaller dt{cure}")
        self._equation.warn_of_means()

    @property
    def _has_stopped(self) -> bool:
        return self._failure is not None or self._newton.guard.error is not None

    def _set_stepper(self, needs_backward: bool) -> None:
        ts = self._ts
        settings = self._settings
        self._stepper = settings.defaults["ts_type"] = steppers.default_stepper(needs_backward)
        if ts.getSNES().getType() not in (None, settings.defaults.get("snes_type")):
            settings.defaults.pop("snes_type", None)
        with settings.active(), explained(settings.methods):
            ts.setFromOptions()
        ts.setErrorIfStepFails(False)  # We raise the error, and on every rank.
        ts.snes.setErrorIfNotConverged(False)
        if settings.value("ts_exact_final_time", "").lower() != "stepover":
            # Most methods cannot interpolate, and `callback` would see a time beyond the end.
            ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)

    def _begin(self, is_continued: bool) -> None:
        """Look at the problem as it is now, and take the values of u unless TS holds them."""
        ts = self._ts
        evolution = self._evolution
        equation = self._equation
        u, u_t = equation.unknowns
        evolution.forget_time()
        evolution.move_to(self._accepted)
        self._newton.guard.raise_error()
        equation.check_boundary_values()
        if not is_continued:
            u.x.petsc_vec.copy(self._x)
            set_bc(self._x, equation.bcs)
            u_t.x.array[:] = 0
            self._is_settled = False
            ts.restartStep()
        self._newton.begin(self._x)
        equation.assign(self._x)
        equation.evaluate(self._x, self._x.duplicate())  # Bad data raises its own error here.

        evolution.mass.examine(evolution.dt)
        needs_backward = evolution.mass.algebraic is not None or self._newton.has_bounds
        is_ours = ts.getType() == self._stepper and not self._settings.is_chosen("ts_type")
        if is_ours and self._stepper != steppers.default_stepper(needs_backward):
            self._set_stepper(needs_backward)
            ts.restartStep()
        self._check_stepper()
        if evolution.mass.algebraic is not None:
            equation.check_pair()
        evolution.connect()
        evolution.check_conditioning()
        self._mass_data = Snapshot(equation.comm, self._mass_inputs())

    def _mass_inputs(self) -> list:
        """What the mass matrix reads, other than the unknowns and the time."""
        varying = *self._equation.unknowns, self._time
        inputs = self._equation.operators[1].form.inputs
        return [each for each in inputs if not any(each is other for other in varying)]

    def _check_stepper(self, has_mass_changed: bool = False) -> None:
        equation = self._equation
        is_fixed = len(self._mass_inputs()) == len(equation.operators[1].form.inputs)
        reads_time = any(each is self._time for each in equation.form.inputs)
        traits = steppers.Traits(
            algebraic=self._evolution.mass.algebraic,
            has_bounds=self._newton.has_bounds,
            has_varying_mass=has_mass_changed or not is_fixed,
            has_varying_data=self._has_update or reads_time or self._evolution.boundary.may_vary,
            is_adaptive=self._is_adaptive,
        )
        steppers.check_stepper(self._ts, self._settings, traits)

    def _has_one_matrix(self) -> bool:
        """Whether one factorisation of a bearable size is likely to serve all the steps."""
        inputs = [each for operator in self._equation.operators for each in operator.form.inputs]
        return (
            self._equation.is_affine
            and self._x.size <= _FACTORABLE
            and not any(each is self._time for each in inputs)
            and not self._is_adaptive
        )

    def _march(self, end: float, dt: float) -> None:
        """Advance to a time. A step in which the Dirichlet data jump is cut there."""
        while not self._has_stopped and end - self._accepted > INSTANT * self._evolution.dt:
            if not self._mass_data.is_current():  # Unknowns may have become algebraic.
                self._begin(is_continued=False)
            step_end = min(self._accepted + dt, end)
            if (jump := self._evolution.boundary.find_jump(self._accepted, step_end)) is not None:
                self._cross(jump, step_end)
                continue
            if not self._is_settled and self._is_adaptive and self._evolution.mass.algebraic:
                self._settle(_SETTLING * (step_end - self._accepted))
                continue
            self._advance(end, dt)
            if not self._is_paused:
                return
            dt = self._ts.getTimeStep() if self._is_adaptive else dt

    def _cross(self, jump: Jump, end: float) -> None:
        """Take a step in two parts, of which the user sees only the end."""
        report = self._report
        self._report = None
        self._march(jump.before, end - self._accepted)
        if not self._has_stopped:
            self._evolution.jump(self._x, jump.change)
            self._is_settled = False
            self._accept(end if end - jump.after <= INSTANT * self._evolution.dt else jump.after)
            self._ts.restartStep()
            self._march(end, end - self._accepted)
        self._report = report
        self._ts.restartStep()
        if not self._has_stopped:
            self._accept(end)

    def _settle(self, dt: float) -> None:
        """Take a short step whose error does not count, and which the user does not see.

        A state that breaks a constraint jumps in any step, however short, so none would pass.
        """
        report = self._report
        self._report = None
        with self._evolution.tolerance.waived():
            self._advance(self._accepted + dt, dt)
        self._report = report
        self._is_settled = True
        self._ts.restartStep()

    def _advance(self, end: float, dt: float) -> None:
        """Let TS run until a time, or until it is paused."""
        ts = self._ts
        self._evolution.end = end
        self._is_paused = False
        ts.setTime(self._accepted)
        ts.setMaxTime(end)
        ts.setTimeStep(min(dt, end - self._accepted))
        with self._newton.running(self._methods):
            try:
                ts.solve(self._x)
            except PETSc.Error as error:
                # PETSc raises this code when the estimate of a step's error overflows.
                if error.ierr != _NOT_A_NUMBER:
                    raise
                self._fail_by_overflow()
        if self._failure is None and ts.reason not in (
            _Reason.CONVERGED_TIME,
            _Reason.CONVERGED_USER,
        ):
            self._failure = f"TS stopped at t = {self._accepted:.9g} with {reason_name(ts)}"

    def _fail_by_overflow(self) -> None:
        self._failure = f"the solution became NaN or infinite after t = {self._accepted:.9g}"

    def _methods(self) -> str:
        prefix = self._settings.prefix
        ts = self._ts
        types = f"-{prefix}ts_type {ts.getType()} -{prefix}snes_type {ts.snes.getType()}"
        variants = self._settings.spelled(f"ts_{ts.getType()}_type", "ts_adapt_type")
        return " ".join(filter(None, [types, variants, self._newton.linear.describe()]))

    def _keep(self) -> None:
        """Remember the unknown, to go back to."""
        self._kept = self._equation.unknowns[0].x.array.copy()
        self._evolution.tolerance.follow(is_accepted=True)

    def _restore(self) -> None:
        self._after_last_step = None
        self._equation.unknowns[0].x.array[:] = self._kept
        self._time.value = self._accepted

    def _accept(self, t: float) -> None:
        """Take the state of TS as the solution at a time, and report it."""
        equation = self._equation
        dt = np.array(self._evolution.dt)
        self._evolution.complete_step(t, self._x)
        if self._has_stopped:
            return
        self._accepted = t
        if not self._mass_data.is_current():  # The user's `update` has changed the mass matrix.
            self._check_stepper(has_mass_changed=True)
            self._mass_data = Snapshot(equation.comm, self._mass_inputs())
        data = [bc.g for bc in equation.bcs]
        sources = [*equation.form.inputs, equation.unknowns[0], self._time, *data]
        self._after_last_step = Snapshot(equation.comm, list(dict.fromkeys(sources)), dt)
        before = self._evolution.boundary.at(t)
        if self._report is not None:
            self._newton.guard.call(self._report, t)
        if not self._after_last_step.is_current(dt):
            # The callback has changed the data, so what TS remembers is out of date.
            equation.unknowns[0].x.petsc_vec.copy(self._x)
            self._x.array[equation.fixed] = before[equation.fixed]
            self._evolution.jump(self._x, self._evolution.boundary.at(t) - before)
            self._ts.restartStep()
            self._is_paused = not self._mass_data.is_current()
        self._keep()

    def _after_step(self, ts: PETSc.TS) -> None:
        t = ts.getTime()
        end = self._evolution.end
        if not math.isfinite(self._x.norm(PETSc.NormType.N1)):
            self._fail_by_overflow()
        with self._newton.guard.callback():
            if not self._has_stopped:
                self._accept(end if abs(t - end) <= INSTANT * self._evolution.dt else t)
            if not self._has_stopped and not self._is_paused and self._accepted < end:
                ahead = self._evolution.boundary.find_jump(t, min(t + ts.getTimeStep(), end))
                self._is_paused = ahead is not None
        if self._has_stopped or self._is_paused:
            ts.setConvergedReason(_Reason.CONVERGED_USER)
