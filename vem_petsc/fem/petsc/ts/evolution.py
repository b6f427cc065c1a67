"""The evolution equation F(u_t, u; v) = 0, in the form that each of PETSc's steppers asks for.

Implicit steppers get the Dirichlet conditions as equations. Explicit and Rosenbrock steppers cannot
solve such equations. So they advance the free dofs alone, and F gets the Dirichlet values and their
time derivatives as known data. A *slope* is a value of u_t.
"""

import ctypes
import math
from collections.abc import Callable, Sequence

import numpy as np

from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.changes import ChangeTracker
from vem_petsc.fem.assembly.petsc import set_bc
from vem_petsc.fem.assembly.residual import Term
from vem_petsc.fem.function import Constant
from vem_petsc.fem.petsc.backward_error import EPSILON, RowSizes, largest, times
from vem_petsc.fem.petsc.callbacks import call_petsc, set_transient_variable, weakly
from vem_petsc.fem.petsc.checks.conditioning import HARMLESS, TOO_INACCURATE, Conditioning
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.fem.petsc.snes.bounds import BoundsReader
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.fem.petsc.snes.newton import Newton
from vem_petsc.fem.petsc.ts.boundary import INSTANT, ROUNDING, BoundaryData
from vem_petsc.fem.petsc.ts.conservation import Conservation
from vem_petsc.fem.petsc.ts.explicit import BlockSlope
from vem_petsc.fem.petsc.ts.first_guess import STEPPERS, FirstGuess
from vem_petsc.fem.petsc.ts.mass import Mass
from vem_petsc.fem.petsc.ts.steppers import EXPLICIT, SLOPE_FIRST
from vem_petsc.fem.petsc.ts.tolerance import AbsoluteTolerance
from vem_petsc.forms.jacobian import is_affine
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

_STAGE_RTOL = 1e-8  # The default of -snes_rtol.
_SLOPE_SHIFT = 1 / EPSILON  # The steppers pass this shift to ask for the mass matrix alone.


class Evolution:
    """The callbacks of a TS.

    Args:
        ts: The TS.
        equation: The equation, whose unknowns are u and u_t.
        options: The problem's options.
        time: The constant that stands for t.
        update: The user's function that sets the data to a time, if there is one.
        field_names: The names of the fields, for `-pc_type fieldsplit`.
        read_bounds: Gives the present bounds, if there are any.
        is_conservative: Whether the term M u_t means d/dt (M u).

    Attributes:
        newton: The solver of the stages.
        mass: The mass matrix.
        boundary: The Dirichlet data.
        conservation: The vector M u in the conservative form, or else None.
        tolerance: The absolute tolerance of adaptive steps.
        dt: The step that the user has asked for.
        end: The time at which the present run of steps ends.
    """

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
        self.dt = math.nan
        self.end = math.nan
        self._ts = ts
        self._equation = equation
        self._options = options
        self._stiffness, self._mass = equation.operators
        self._time = time
        self._update = update
        self._updated_time = math.nan  # The time for which the user's data were last set.
        self._work = equation.jacobian.createVecLeft()
        self._conditioning_tracker = ChangeTracker()

        self._is_explicit: bool | None = None  # It is None until the TS has its callbacks.
        self._has_begun_stage = False  # Whether a stage has begun since the last `connect`.
        self._is_probing = False  # Whether `_begin_stage` is calling the residual.
        self._stage_unknown = 0  # PETSc's handle of the vector that the SNES solves for.
        self._solves_for_slope = False  # Whether that vector is u_t, and not u.
        self._block_slope: BlockSlope | None = None  # It is None if the KSP solves for slopes.

        self._first_guess = FirstGuess()

        equation.use_matrices(True)
        snes = ts.getSNES()
        self.newton = Newton(
            snes, equation, options, _STAGE_RTOL, self._measure, field_names, None, read_bounds
        )
        self.mass = Mass(equation, options)
        has_time_as_value = anywhere(equation.comm, any(bc.g is time for bc in equation.bcs))
        may_vary = update is not None or has_time_as_value
        self.boundary = BoundaryData(equation, weakly(self.move_to), may_vary)
        self.tolerance = AbsoluteTolerance(ts, equation.unknowns[0], options)

        self.conservation: Conservation | None = None
        if is_conservative:
            self.conservation = Conservation(equation, weakly(self.move_to))
            self._callback = set_transient_variable(ts, weakly(self._conserved), self._work)

    def forget_time(self) -> None:
        """Let the next `move_to` call the user's `update`, even if the time is the same."""
        self._updated_time = math.nan

    def move_to(self, t: float) -> None:
        """Set the time constant, and let the user's `update` set the other data."""
        self._time.value = t
        if self._update is not None and t != self._updated_time:
            self.newton.guard.call_user(self._update, t)
        self._updated_time = t

    def connect(self) -> None:
        """Give the TS the callbacks that its type needs."""
        ts = self._ts
        equation = self._equation
        is_explicit = ts.getType() in EXPLICIT
        if self._is_explicit is not None and self._is_explicit != is_explicit:
            raise ValueError("a problem cannot change between explicit and implicit steps.")
        if is_explicit and not is_affine(equation.form, equation.unknowns[1:]):
            raise FormError(f"-ts_type {ts.getType()} is explicit, and needs F linear in u_t.")

        if self._is_explicit is None:
            self._set_callbacks(is_explicit)
        self._is_explicit = is_explicit
        self._has_begun_stage = False
        self._solves_for_slope = False
        self._first_guess.shift = None
        if self._is_ksp_wanted():
            self._block_slope = None

        self.newton.connect(is_iterated=not self._advances_free_dofs_only)
        if not self.newton.is_iterated:
            self._prepare_linear_stages()

    def check_conditioning(self) -> None:
        """Estimate how far the rounding of the matrices can move the solution of a step.

        If that matters, the stages are solved by iteration, with the residual of the form itself.
        """
        tracker = self._conditioning_tracker
        if self._is_explicit or tracker.is_current(self.dt) or self.newton.has_bounds:
            return
        # The operators of a nonlinear problem change all the time, and are checked only once.
        operators = self._equation.operators if self._equation.is_affine else []
        with tracker.updating(operators, self.dt):
            self._adapt_to_conditioning()

    def _adapt_to_conditioning(self) -> None:
        equation = self._equation
        newton = self.newton
        dt = self.dt

        # The probe is the solution that is one unit at every free dof.
        rows = self.mass.step_row_sizes(dt)
        _, magnitudes = self._measure()
        _, units = rows.weighted(magnitudes)
        probe = equation.is_free * units
        load = times(self._mass.matrix, probe / dt) + times(self._stiffness.matrix, probe)

        def solve(b: Array, rtol: float | None = None) -> Array:
            newton.linearize(Term(1.0, self._stiffness), Term(1 / dt, self._mass))
            return newton.linear.apply(b, rtol)

        is_regular = self.mass.algebraic is None
        conditioning = Conditioning(equation.V, rows, equation.is_free, solve, is_regular)
        error_bound, mode = conditioning.bound(probe, load)

        is_ill_conditioned = error_bound > HARMLESS
        newton.test.is_thorough = is_ill_conditioned
        equation.use_matrices(not is_ill_conditioned)
        if is_ill_conditioned and self._ts.getType() != "rosw":
            newton.switch_to_iteration()
        warning_bound = 10 * TOO_INACCURATE if newton.is_iterated else TOO_INACCURATE
        if error_bound > warning_bound:
            conditioning.warn(mode)

    def complete_step(self, t: float, x: PETSc.Vec) -> None:
        """Give u the result x of a step, after correcting x if it misses the Dirichlet values."""
        equation = self._equation
        self.move_to(t)
        if equation.bcs and not self._advances_free_dofs_only:
            values = self.boundary.at(t)
            mismatch = np.where(equation.is_free, 0.0, values - x.array_r)
            if largest(equation.comm, mismatch) > ROUNDING * largest(equation.comm, values):
                self.apply_jump(x, mismatch)
        equation.assign(x)
        if self.conservation is not None:
            self.conservation.complete_step(t, x)

    def apply_jump(self, x: PETSc.Vec, change: Array) -> None:
        """Apply a jump of the Dirichlet values to x, together with its effect on the free dofs.

        With algebraic unknowns this does nothing, since a BDF step has that effect by itself.
        """
        if self.mass.algebraic is None and largest(self._equation.comm, change) > 0:
            x.array[:] += self.mass.lift(change)

    @property
    def _advances_free_dofs_only(self) -> bool:
        return self._ts.getType() in (*EXPLICIT, "rosw")

    def _set_callbacks(self, is_explicit: bool) -> None:
        ts = self._ts
        if is_explicit:
            ts.setEquationType(PETSc.TS.EquationType.ODE_EXPLICIT)
            ts.setRHSFunction(weakly(self._explicit_slope), self._work.duplicate())
            self._block_slope = BlockSlope(self._equation, self.boundary.may_vary)
        else:
            ts.setIFunction(weakly(self._function), self._work.duplicate())
            ts.setIJacobian(weakly(self._jacobian), self._equation.matrix)
            ts.snes.setInitialGuess(weakly(self._begin_stage))

    def _is_ksp_wanted(self) -> bool:
        """Whether the user has chosen or watches the linear solver, or there is a null space."""
        is_chosen = self._options.chosen("ksp_", "pc_") or self.newton.linear.ksp.getMonitor()
        return bool(is_chosen) or self._equation.null_space is not None

    def _prepare_linear_stages(self) -> None:
        """Turn off those shortcuts of PETSc that are safe only if each stage is iterated."""
        ts = self._ts
        call_petsc("SNESSetLagJacobian", ts.snes, ctypes.c_long(1))

        # The stepper `alpha` takes u_t from the residual after the solve, and the tolerance takes
        # u from there. But `ksponly` evaluates that residual only if it has a monitor.
        tolerance_needs_u = self.tolerance.is_adaptive and ts.getType() not in SLOPE_FIRST
        needs_last_residual = ts.getType() == "alpha" or tolerance_needs_u
        if needs_last_residual and not ts.snes.getMonitor():
            ts.snes.setMonitor(lambda *_: None)

    def _measure(self) -> tuple[RowSizes, Array]:
        """The row sizes of a step's Jacobian, and the larger of |u| and dt |u_t| at each dof."""
        dt = self._ts.getTimeStep()
        size = self._work.local_size
        u, u_t = (np.abs(unknown.x.array[:size]) for unknown in self._equation.unknowns)
        return self.mass.step_row_sizes(dt), np.maximum(u, dt * u_t)

    def _move_to_stage(self, t: float) -> None:
        if self._solves_for_slope:  # PETSc then passes the time of some earlier stage.
            t = self._ts.getTime()
        # Rounding must not carry a stage across a jump of the data at the end.
        is_at_end = abs(t - self.end) <= INSTANT * self._ts.getTimeStep()
        self.move_to(self.end if is_at_end else t)

    def _assign(self, t: float, x: PETSc.Vec, x_t: PETSc.Vec) -> None:
        """Set the time and the unknowns to those of a stage."""
        if self._advances_free_dofs_only and self.boundary.may_vary:
            dt = self._ts.getTimeStep()
            step_end = min(self._ts.getTime() + dt, self.end)  # The data may jump just after it.
            boundary_slope = self.boundary.slope(min(t, self.end), dt, step_end)
            x_t = x_t.copy()
            x_t.array[:] += boundary_slope
        self._move_to_stage(t)
        self._equation.assign(x, x_t)

    def _begin_stage(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        """Give the first guess of a stage its Dirichlet values.

        A Newton step cannot correct them properly, since the Jacobian lacks their columns.

        Only the stepper knows the stage's time, and how u follows from the SNES's unknown x. So the
        SNES's residual is called as a *probe*, which gives the mismatch of the Dirichlet values.
        """
        equation = self._equation
        self.newton.check_last_stage()
        self._has_begun_stage = True
        self._stage_unknown = x.handle
        self._is_probing = True
        try:
            snes.computeFunction(x, self._work)
        finally:
            self._is_probing = False
        if self.conservation is not None:
            self.conservation.begin_stage(self._ts)

        if self._solves_for_slope:
            # PETSc zeroes the slopes of these dofs afterwards, so the other slopes must be computed
            # with those zeros.
            x.array[equation.fixed] = 0
        elif not self._advances_free_dofs_only:
            mismatch = np.nan_to_num(self._work.array_r[equation.fixed], posinf=0, neginf=0)
            boundary_values = x.array_r[equation.fixed] - mismatch
            self._first_guess.improve(x)
            x.array[equation.fixed] = boundary_values

        if self.newton.has_bounds:
            with self.newton.guard.callback():
                self.newton.update_bounds(x)

    def _function(
        self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_t: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        """The residual, for an implicit stepper."""
        equation = self._equation
        with self.newton.guard.callback(out):
            is_slope_first = ts.getType() in SLOPE_FIRST
            if self._is_probing:
                self._solves_for_slope = is_slope_first and x_t.handle == self._stage_unknown
                self._first_guess.observe(x_t)
                self._move_to_stage(t)
                out.zeroEntries()
                set_bc(out, equation.bcs, x, -1.0)
            elif is_slope_first and not self._has_begun_stage:
                # TS is looking for the rows that do not change with u_t. In the whole residual,
                # the terms of a large u would round every such change away.
                self._mass.matrix.mult(x_t, out)
                out.array[equation.fixed] = 0
            else:
                self._assign(t, x, x_t)
                self.tolerance.update()
                has_slope = self._solves_for_slope or self._first_guess.has_slope(x, x_t)
                equation.evaluate(x, out, has_slope)
                if self._advances_free_dofs_only or self._solves_for_slope:
                    out.array[equation.fixed] = 0

    def _conserved(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """The vector M u, for a BDF stepper. A probe has no use for it."""
        assert self.conservation is not None
        with self.newton.guard.callback(out):
            if not self._is_probing:
                self.conservation.evaluate(self._ts, x, out)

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
        """The Jacobian ∂F/∂u + shift ∂F/∂u_t, for an implicit stepper."""

        def assemble() -> None:
            self._assign(t, x, x_t)
            is_mass_only = self._solves_for_slope and shift == _SLOPE_SHIFT
            stiffness = Term(0.0 if is_mass_only else 1.0, self._stiffness)
            self.newton.linearize(stiffness, Term(shift, self._mass), is_first=ts.snes.its == 0)

        self.newton.run_jacobian_callback(assemble)
        is_one_solve = not (self.newton.is_iterated or self._solves_for_slope or self.conservation)
        is_regular = is_one_solve and ts.getType() in STEPPERS and not self.tolerance.is_adaptive
        self._first_guess.shift = shift if is_regular else None
        if J != P:  # The Jacobian is matrix-free, under -snes_mf_operator.
            J.assemble()

    def _explicit_slope(self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_t: PETSc.Vec) -> None:
        """Solve F = 0 for the u_t of the free dofs, for an explicit stepper."""
        with self.newton.guard.callback(x_t, polls=False):  # The end of the step comes soon.
            if self.boundary.may_vary:
                x_t.zeroEntries()
                self._assign(t, x, x_t)
            else:
                self._move_to_stage(t)
                self._equation.assign(x)
            self.tolerance.update()

            if self._block_slope is not None and self._block_slope.invert():
                self._block_slope.solve(x_t)
            else:
                self._block_slope = None
                x_t.array[:] = self._slope_by_ksp(x)

    def _slope_by_ksp(self, x: PETSc.Vec) -> Array:
        equation = self._equation
        if not self.boundary.may_vary:
            equation.unknowns[1].x.array[:] = 0
        equation.evaluate(x, self._work)
        self._work.array[equation.fixed] = 0
        if not math.isfinite(self._work.norm()):
            raise FormError("the residual is NaN or infinite.")

        self.newton.linearize(Term(1.0, self._mass))
        return -self.newton.step(self._work.array_r, is_monitored=True)
