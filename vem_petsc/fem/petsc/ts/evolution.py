"""The equation F(u_t, u; v) = 0, in the form that each of PETSc's steppers asks for.

Implicit steppers get the Dirichlet conditions as equations. Explicit and Rosenbrock steppers cannot
solve those, so they advance the free dofs alone, and F gets the data and their slopes as known.
"""

import ctypes
import math
from collections.abc import Callable, Sequence

import numpy as np

from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.petsc import set_bc
from vem_petsc.fem.function import Constant
from vem_petsc.fem.petsc.backward_error import EPSILON, RowSizes, largest, times
from vem_petsc.fem.petsc.callbacks import call_petsc, weakly
from vem_petsc.fem.petsc.checks.conditioning import HARMLESS, TOO_LITTLE, Conditioning
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.fem.petsc.snes.bounds import Bounds
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.fem.petsc.snes.newton import Newton
from vem_petsc.fem.petsc.ts.boundary import INSTANT, ROUNDING, BoundaryData
from vem_petsc.fem.petsc.ts.mass import Mass
from vem_petsc.fem.petsc.ts.steppers import EXPLICIT, SLOPE_FIRST
from vem_petsc.fem.petsc.ts.tolerance import AbsoluteTolerance
from vem_petsc.forms.jacobian import is_affine
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

_SLOPE_SHIFT = 1 / EPSILON  # The steppers pass this shift to ask for the mass matrix alone.


class Evolution:
    """The callbacks of a TS.

    Args:
        ts: The TS.
        equation: F, whose unknowns are u and u_t.
        settings: The problem's options.
        time: The constant that stands for t.
        update: The user's function of t, if there is one.
        names: The names of the fields, for `-pc_type fieldsplit`.
        read_bounds: Gives the present bounds, if there are any.

    Attributes:
        newton: The solver of the stages.
        mass: The mass matrix.
        boundary: The Dirichlet data.
        tolerance: The absolute tolerance of adaptive steps.
        dt: The step that the user has asked for.
        end: The time at which the present run of steps ends.
    """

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
        self._update = update
        self._stiffness, self._mass = equation.operators
        self._work = equation.jacobian.createVecLeft()
        self._updated = self.dt = self.end = math.nan
        self._is_explicit: bool | None = None
        self._has_stage = self._is_probing = self._seeks_slope = False
        self._checked: tuple[float, ...] = ()  # The matrix versions and the dt last checked.
        equation.use_matrices(True)
        snes = ts.getSNES()
        self.newton = Newton(
            snes, equation, settings, 1e-8, self._measure, names, None, read_bounds
        )
        self.mass = Mass(equation, settings)
        has_time = anywhere(equation.comm, any(bc.g is time for bc in equation.bcs))
        may_vary = update is not None or has_time
        self.boundary = BoundaryData(equation, weakly(self.move_to), may_vary)
        self.tolerance = AbsoluteTolerance(ts, equation.unknowns[0], settings)

    @property
    def _knows_slopes(self) -> bool:
        """Whether the stepper leaves the Dirichlet dofs alone."""
        return self._ts.getType() in (*EXPLICIT, "rosw")

    def forget_time(self) -> None:
        """Let the next `move_to` call the user's `update`, whatever the time."""
        self._updated = math.nan

    def move_to(self, t: float) -> None:
        """Set the time, and what the user's `update` sets."""
        self._time.value = t
        if self._update is not None and t != self._updated:
            self.newton.guard.call(self._update, t)
        self._updated = t

    def connect(self) -> None:
        """Give TS the equation in the form that its type needs."""
        ts = self._ts
        equation = self._equation
        is_explicit = ts.getType() in EXPLICIT
        if self._is_explicit is (not is_explicit):
            raise ValueError("a problem cannot change between explicit and implicit steps.")
        if is_explicit and not is_affine(equation.form, equation.unknowns[1:]):
            raise FormError(f"-ts_type {ts.getType()} is explicit, and needs F linear in u_t.")
        if self._is_explicit is None and is_explicit:
            ts.setEquationType(PETSc.TS.EquationType.ODE_EXPLICIT)
            ts.setRHSFunction(weakly(self._slope), self._work.duplicate())
        elif self._is_explicit is None:
            ts.setIFunction(weakly(self._function), self._work.duplicate())
            ts.setIJacobian(weakly(self._jacobian), equation.matrix)
            ts.snes.setInitialGuess(weakly(self._begin_stage))
        self._is_explicit = is_explicit
        self._has_stage = self._seeks_slope = False
        self.newton.connect(is_iterated=not self._knows_slopes)
        if not self.newton.is_iterated:
            # Where a stage is one linear solve, no iteration makes up for what PETSc saves on it.
            call_petsc("SNESSetLagJacobian", ts.snes, ctypes.c_long(1))
            # The method alpha takes u_t from the last residual, and the tolerance takes u from it.
            # `ksponly` evaluates that residual only for a monitor.
            is_followed = self.tolerance.is_adaptive and ts.getType() not in SLOPE_FIRST
            if (ts.getType() == "alpha" or is_followed) and not ts.snes.getMonitor():
                ts.snes.setMonitor(lambda *_: None)

    def check_conditioning(self) -> None:
        """Where the matrices' rounding would spoil the steps, iterate with the form's residual."""
        equation = self._equation
        newton = self.newton
        dt = self.dt
        state = (self._stiffness.version, self._mass.version, dt) if equation.is_affine else (dt,)
        if self._is_explicit or self._checked == state or newton.has_bounds:
            return
        self._checked = state
        rows = self.mass.row_sizes(dt)
        ones = equation.is_free * rows.weighted(self._measure()[1])[1]
        load = times(self._mass.matrix, ones / dt) + times(self._stiffness.matrix, ones)

        def solve(b: Array, rtol: float | None = None) -> Array:
            newton.linearize((1.0, self._stiffness), (1 / dt, self._mass))
            return newton.linear.apply(b, rtol)

        is_regular = self.mass.algebraic is None
        conditioning = Conditioning(equation.V, rows, equation.is_free, solve, is_regular)
        bound, mode = conditioning.bound(ones, load)
        newton.test.is_thorough = is_needed = bound > HARMLESS
        equation.use_matrices(not is_needed)
        if is_needed and self._ts.getType() != "rosw":
            newton.iterate()
        if bound > (10 if newton.is_iterated else 1) * TOO_LITTLE:
            conditioning.warn(mode)

    def complete_step(self, t: float, x: PETSc.Vec) -> None:
        """Give u the result of a step. A stepper that has missed the data is corrected."""
        equation = self._equation
        self.move_to(t)
        if equation.bcs and not self._knows_slopes:
            values = self.boundary.at(t)
            gap = np.where(equation.is_free, 0.0, values - x.array_r)
            if largest(equation.comm, gap) > ROUNDING * largest(equation.comm, values):
                self.jump(x, gap)
        equation.assign(x)

    def jump(self, x: PETSc.Vec, change: Array) -> None:
        """Change the Dirichlet values of x at once. A backward step does that by itself."""
        if self.mass.algebraic is None and largest(self._equation.comm, change) > 0:
            x.array[:] += self.mass.lift(change)

    def _measure(self) -> tuple[RowSizes, Array]:
        dt = self._ts.getTimeStep()
        size = self._work.local_size
        u, u_t = (np.abs(each.x.array[:size]) for each in self._equation.unknowns)
        return self.mass.row_sizes(dt), np.maximum(u, dt * u_t)

    def _move_to_stage(self, t: float) -> None:
        if self._seeks_slope:  # For the first slope, PETSc passes the time of some earlier stage.
            t = self._ts.getTime()
        # Rounding must not carry a stage across a jump of the data at the end.
        self.move_to(self.end if abs(t - self.end) <= INSTANT * self._ts.getTimeStep() else t)

    def _assign(self, t: float, x: PETSc.Vec, x_t: PETSc.Vec) -> None:
        if self._knows_slopes and self.boundary.may_vary:
            dt = self._ts.getTimeStep()
            step_end = min(self._ts.getTime() + dt, self.end)  # The data may jump just after it.
            slope = self.boundary.slope(min(t, self.end), dt, step_end)
            x_t = x_t.copy()
            x_t.array[:] += slope
        self._move_to_stage(t)
        self._equation.assign(x, x_t)

    def _begin_stage(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        """Start a stage on its Dirichlet values, since the Jacobian lacks their columns."""
        equation = self._equation
        self._has_stage = self._is_probing = True
        self._unknown = x.handle
        try:
            snes.computeFunction(x, self._work)
        finally:
            self._is_probing = False
        if (
            self._seeks_slope
        ):  # PETSc zeroes these slopes afterwards, and the others must suit that.
            x.array[equation.fixed] = 0
        elif equation.bcs and not self._knows_slopes:
            gaps = np.nan_to_num(self._work.array_r[equation.fixed], posinf=0, neginf=0)
            x.array[equation.fixed] -= gaps
        if self.newton.has_bounds:
            with self.newton.guard.callback():
                self.newton.follow_bounds(x)

    def _function(
        self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_t: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        equation = self._equation
        with self.newton.guard.callback(out):
            if self._is_probing:
                self._seeks_slope = ts.getType() in SLOPE_FIRST and x_t.handle == self._unknown
                self._move_to_stage(t)
                out.zeroEntries()
                set_bc(out, equation.bcs, x, -1.0)
                return
            if ts.getType() in SLOPE_FIRST and not self._has_stage:
                # TS is looking for the rows that do not change with u_t. In the whole residual,
                # the terms of a large u would round every change away.
                self._mass.matrix.mult(x_t, out)
                out.array[equation.fixed] = 0
                return
            self._assign(t, x, x_t)
            self.tolerance.follow()
            equation.evaluate(x, out)
            if self._knows_slopes or self._seeks_slope:
                out.array[equation.fixed] = 0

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
        def assemble() -> None:
            self._assign(t, x, x_t)
            is_slope = self._seeks_slope and shift == _SLOPE_SHIFT
            parts = (0.0 if is_slope else 1.0, self._stiffness), (shift, self._mass)
            self.newton.linearize(*parts, is_first=ts.snes.its == 0)

        self.newton.jacobian(assemble)
        if J != P:  # Under -snes_mf_operator.
            J.assemble()

    def _slope(self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_t: PETSc.Vec) -> None:
        """Solve F = 0 for the u_t of the free dofs."""
        equation = self._equation
        with self.newton.guard.callback(x_t):
            x_t.zeroEntries()
            self._assign(t, x, x_t)
            self.tolerance.follow()
            equation.evaluate(x, self._work)
            self._work.array[equation.fixed] = 0
            if not math.isfinite(self._work.norm()):
                raise FormError("the residual is NaN or infinite.")
            self.newton.linearize((1.0, self._mass))
            x_t.array[:] = -self.newton.step(self._work.array_r, is_seen=True)
