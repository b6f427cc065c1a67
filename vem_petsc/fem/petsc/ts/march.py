"""Run a TS from one time to another: its start, its restarts, and the work after each step.

A stepper remembers earlier steps. It must be restarted whenever u or the data change from outside:
between two solves, in the user's callback, or at a jump of the Dirichlet data. To cut a step at
such a jump, or to examine a new mass matrix, the TS is *paused*: it returns, and is run again.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from vem_petsc.fem.assembly.changes import ChangeTracker, Source
from vem_petsc.fem.assembly.petsc import set_bc
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.function import Constant
from vem_petsc.fem.petsc.callbacks import reason_name, weakly
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.fem.petsc.snes.bounds import BoundsReader
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.fem.petsc.system import Use
from vem_petsc.fem.petsc.ts import defaults, steppers
from vem_petsc.fem.petsc.ts.boundary import INSTANT, Jump
from vem_petsc.fem.petsc.ts.evolution import Evolution
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.identity import is_among

# One LU beats multigrid if it serves more than _MANY_STEPS steps, and has at most
# _MAX_FACTORED_SIZE unknowns.
_MANY_STEPS = 3
_MAX_FACTORED_SIZE = 500_000

# The length, as a fraction of dt, of the step that makes u meet its algebraic constraints.
_CONSISTENCY_STEP = 1e-4
_PETSC_ERR_FP = 72  # PETSc raises this error when the estimate of a step's error overflows.
_Reason = PETSc.TS.ConvergedReason


class March:
    """Sets a TS up, and runs it. The arguments are those of `Evolution`."""

    def __init__(
        self,
        ts: PETSc.TS,
        equation: Equation,
        options: ProblemOptions,
        time: Constant,
        update: Callable[[float], object] | None,
        field_names: Sequence[str],
        read_bounds: BoundsReader | None,
        is_conservative: bool,
    ) -> None:
        self._ts = ts
        self._equation = equation
        self._mass_form = equation.operators[1].form
        self._options = options
        self._time = time
        self._is_conservative = is_conservative
        self._has_update = update is not None
        self._x = equation.jacobian.createVecRight()  # The TS's solution vector.

        # The last step that was completed, to go back to after a failure.
        self._accepted_time = math.nan
        self._accepted_values = np.zeros(0)

        # These track the inputs of the stepper's memory of earlier steps, and the inputs of the
        # mass matrix.
        self._history_tracker = ChangeTracker(equation.comm)
        self._mass_tracker = ChangeTracker(equation.comm)

        self._report: Callable[[float], object] | None = None
        self._has_callback = False
        self._failure: str | None = None
        self._is_paused = False
        self._is_consistent = True  # Whether u is known to meet the algebraic constraints.

        ts.setOptionsPrefix(options.prefix or None)
        ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        ts.setSolution(self._x)  # PETSc needs a vector before it takes bounds.
        ts.setPostStep(weakly(self._after_step))
        self._evolution = Evolution(
            ts, equation, options, time, update, field_names, read_bounds, is_conservative
        )
        self._newton = self._evolution.newton
        self._is_adaptive = self._evolution.tolerance.is_adaptive

        has_bounds = read_bounds is not None
        defaults.set_defaults(ts, options, self._is_adaptive, equation.is_affine and not has_bounds)
        # This stepper is a first guess, for users who look at the TS. `_begin` decides by the
        # assembled mass matrix.
        components_with_mass = {test for test, _ in Couplings.of([self._mass_form]).inside}
        lacks_mass = len(components_with_mass) < len(equation.V.families)
        self._default_stepper = steppers.default_stepper(
            lacks_mass or has_bounds or is_conservative
        )
        defaults.apply_options(ts, options, self._default_stepper)

    def run(
        self, end: float, dt: float, report: Callable[[float], object], has_callback: bool
    ) -> None:
        """Advance from the present time to `end`, and call `report(t)` after each step.

        Unless `has_callback`, `report` runs none of the user's code, and so needs no watching.

        Raises:
            ConvergenceError: If a step fails. u and the time are then those of the step before.
        """
        evolution = self._evolution
        evolution.dt = dt
        self._failure = None
        self._accepted_time = float(self._time)
        if self._may_factor_once() and end - self._accepted_time > _MANY_STEPS * dt:
            self._newton.use = Use.REPEATED

        self._begin(is_continued=self._history_tracker.is_current(dt))
        # The algebraic and the fixed dofs follow the others, so their errors do not count.
        evolution.tolerance.reset(evolution.mass.is_algebraic | ~self._equation.is_free)
        self._save_state()

        self._report = report
        self._has_callback = has_callback
        try:
            self._march(end, dt)
        except BaseException:
            self._restore_state()
            raise
        finally:
            self._report = None  # The closure would keep alive what the user's callback refers to.
        if self._has_stopped:
            self._restore_state()

        self._newton.finish(self._failure_with_advice())
        self._equation.warn_of_means()

    @property
    def _has_stopped(self) -> bool:
        """Whether a step has failed, or a callback has raised an error."""
        return self._failure is not None or self._newton.guard.error is not None

    def _begin(self, is_continued: bool) -> None:
        """Examine the problem as it is now. Unless `is_continued`, restart the stepper from u."""
        evolution = self._evolution
        equation = self._equation
        evolution.forget_time()
        evolution.move_to(self._accepted_time)
        self._newton.guard.raise_error()
        equation.check_boundary_values()

        if not is_continued:
            u, u_t = equation.unknowns
            u.x.petsc_vec.copy(self._x)
            set_bc(self._x, equation.bcs)
            u_t.x.array[:] = 0
            self._is_consistent = False
            self._ts.restartStep()
        self._newton.begin(self._x)
        equation.assign(self._x)
        # Bad data raises its own error here, outside the TS.
        equation.evaluate(self._x, self._x.duplicate())

        evolution.mass.examine(evolution.dt)
        self._update_default_stepper()
        self._check_stepper()
        if evolution.mass.algebraic is not None:
            equation.check_inf_sup()
        evolution.connect()
        evolution.check_conditioning()
        self._mass_tracker.record(self._mass_coefficients())

    def _update_default_stepper(self) -> None:
        """Take the default stepper that suits the mass matrix, unless the user has chosen one."""
        ts = self._ts
        if self._options.is_chosen("ts_type") or ts.getType() != self._default_stepper:
            return
        needs_backward = self._evolution.mass.algebraic is not None or self._newton.has_bounds
        stepper = steppers.default_stepper(needs_backward or self._is_conservative)
        if stepper != self._default_stepper:
            self._default_stepper = stepper
            defaults.apply_options(ts, self._options, stepper)
            ts.restartStep()

    def _check_stepper(self, has_mass_changed: bool = False) -> None:
        mass_reads_state = any(map(self._is_state, self._mass_form.inputs))
        reads_time = is_among(self._time, self._equation.form.inputs)
        traits = steppers.Traits(
            algebraic=self._evolution.mass.algebraic,
            has_bounds=self._newton.has_bounds,
            has_varying_mass=has_mass_changed or mass_reads_state,
            has_varying_data=self._has_update or reads_time or self._evolution.boundary.may_vary,
            is_adaptive=self._is_adaptive,
            is_conservative=self._is_conservative,
        )
        steppers.check_stepper(self._ts, self._options, traits)

    def _is_state(self, source: Source) -> bool:
        """Whether a function or constant is u, u_t or t."""
        return source is self._time or is_among(source, self._equation.unknowns)

    def _mass_coefficients(self) -> list[Source]:
        """The functions and constants in the mass matrix, other than u, u_t and t."""
        return [source for source in self._mass_form.inputs if not self._is_state(source)]

    def _step_inputs(self) -> list[Source]:
        """All the functions and constants that a step reads, without repeats."""
        equation = self._equation
        boundary_values = [bc.g for bc in equation.bcs]
        sources = [*equation.form.inputs, equation.unknowns[0], self._time, *boundary_values]
        return list(dict.fromkeys(sources))

    def _may_factor_once(self) -> bool:
        """Whether one factorisation of a bearable size is likely to serve all the steps."""
        if not self._equation.is_affine or self._is_adaptive or self._x.size > _MAX_FACTORED_SIZE:
            return False
        if self._equation.V.mesh.geometry.embedding.is_moving:
            return False
        operators = self._equation.operators
        return not any(is_among(self._time, operator.form.inputs) for operator in operators)

    def _march(self, end: float, dt: float) -> None:
        """Advance to a time. A step in which the Dirichlet data jump is cut at the jump."""
        evolution = self._evolution
        while not self._has_stopped and end - self._accepted_time > INSTANT * evolution.dt:
            if not self._mass_tracker.is_current():  # Some unknowns may have become algebraic.
                self._begin(is_continued=False)

            step_end = min(self._accepted_time + dt, end)
            jump = evolution.boundary.find_jump(self._accepted_time, step_end)
            if jump is not None:
                self._step_across(jump, step_end)
            elif self._is_adaptive and evolution.mass.algebraic and not self._is_consistent:
                self._make_consistent(_CONSISTENCY_STEP * (step_end - self._accepted_time))
            else:
                self._run_ts(end, dt)
                if not self._is_paused:
                    return
                if self._is_adaptive:
                    dt = self._ts.getTimeStep()

    def _step_across(self, jump: Jump, end: float) -> None:
        """Split a step in two at a jump. Only the end of the whole step is reported to the user."""
        report = self._report
        self._report = None
        self._march(jump.before, end - self._accepted_time)
        if not self._has_stopped:
            self._evolution.apply_jump(self._x, jump.change)
            self._is_consistent = False
            is_at_end = end - jump.after <= INSTANT * self._evolution.dt
            self._accept(end if is_at_end else jump.after)
            self._ts.restartStep()
            self._march(end, end - self._accepted_time)

        self._report = report
        self._ts.restartStep()
        if not self._has_stopped:
            self._accept(end)

    def _make_consistent(self, dt: float) -> None:
        """Take a short step whose error does not count, and which the user does not see.

        A state that violates an algebraic constraint jumps in any step, however short. So the
        adaptive controller would reject every step from it.
        """
        report = self._report
        self._report = None
        with self._evolution.tolerance.waived():
            self._run_ts(self._accepted_time + dt, dt)
        self._report = report
        self._is_consistent = True
        self._ts.restartStep()

    def _run_ts(self, end: float, dt: float) -> None:
        """Let the TS run until it reaches a time, fails, or is paused."""
        ts = self._ts
        self._evolution.end = end
        self._is_paused = False
        if self._evolution.conservation is not None:
            self._evolution.conservation.forget_attempt()
        ts.setTime(self._accepted_time)
        ts.setMaxTime(end)
        ts.setTimeStep(min(dt, end - self._accepted_time))
        with self._newton.running(self._describe_methods):
            try:
                ts.solve(self._x)
            except PETSc.Error as error:
                if error.ierr != _PETSC_ERR_FP:
                    raise
                self._fail_by_overflow()

        has_succeeded = ts.reason in (_Reason.CONVERGED_TIME, _Reason.CONVERGED_USER)
        if self._failure is None and not has_succeeded:
            self._failure = f"TS stopped at t = {self._accepted_time:.9g} with {reason_name(ts)}"

    def _after_step(self, ts: PETSc.TS) -> None:
        """PETSc calls this after each step. It pauses the TS if a jump lies in the next step."""
        t = ts.getTime()
        end = self._evolution.end
        if not math.isfinite(self._x.norm(PETSc.NormType.N1)):
            self._fail_by_overflow()
        self._newton.check_last_stage()

        with self._newton.guard.callback():
            if not self._has_stopped:
                is_at_end = abs(t - end) <= INSTANT * self._evolution.dt
                self._accept(end if is_at_end else t)
            if not self._has_stopped and not self._is_paused and self._accepted_time < end:
                next_end = min(t + ts.getTimeStep(), end)
                self._is_paused = self._evolution.boundary.find_jump(t, next_end) is not None
        if self._has_stopped or self._is_paused:
            ts.setConvergedReason(_Reason.CONVERGED_USER)

    def _accept(self, t: float) -> None:
        """Take the TS's vector as the solution at a time, and report it."""
        evolution = self._evolution
        dt = evolution.dt
        evolution.complete_step(t, self._x)
        if self._has_stopped:
            return

        self._accepted_time = t
        if not self._mass_tracker.is_current():  # The user's `update` has changed the mass matrix.
            self._check_stepper(has_mass_changed=True)
            self._mass_tracker.record(self._mass_coefficients())

        self._history_tracker.record(self._step_inputs(), dt)
        if self._report is not None and self._has_callback:
            self._call_back(self._report, t)
        elif self._report is not None:
            self._report(t)
        self._save_state()

    def _call_back(self, report: Callable[[float], object], t: float) -> None:
        """Run the user's callback, and restart the stepper if it changes u or the data."""
        equation = self._equation
        evolution = self._evolution
        old_boundary_values = evolution.boundary.at(t)
        self._newton.guard.call_user(report, t)
        if self._history_tracker.is_current(evolution.dt):
            return

        # New Dirichlet values count as a jump.
        equation.unknowns[0].x.petsc_vec.copy(self._x)
        self._x.array[equation.fixed] = old_boundary_values[equation.fixed]
        evolution.apply_jump(self._x, evolution.boundary.at(t) - old_boundary_values)
        self._ts.restartStep()
        self._is_paused = not self._mass_tracker.is_current()

    def _save_state(self) -> None:
        self._accepted_values = self._equation.unknowns[0].x.array.copy()
        self._evolution.tolerance.update(is_accepted=True)

    def _restore_state(self) -> None:
        self._history_tracker.invalidate()
        self._equation.unknowns[0].x.array[:] = self._accepted_values
        self._time.value = self._accepted_time

    def _fail_by_overflow(self) -> None:
        self._failure = f"the solution became NaN or infinite after t = {self._accepted_time:.9g}"

    def _failure_with_advice(self) -> str | None:
        if self._failure is None:
            return None
        advice = "try a smaller dt"
        if not self._is_adaptive:
            advice += f", or -{self._options.prefix}ts_adapt_type basic"
        return f"{self._failure}; {advice}"

    def _describe_methods(self) -> str:
        """The methods in use, spelled as options."""
        prefix = self._options.prefix
        ts = self._ts
        types = f"-{prefix}ts_type {ts.getType()} -{prefix}snes_type {ts.snes.getType()}"
        variants = self._options.spelled(f"ts_{ts.getType()}_type", "ts_adapt_type")
        return " ".join(filter(None, [types, variants, self._newton.linear.describe()]))
