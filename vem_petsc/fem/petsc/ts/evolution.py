"""The equation F(u_t, u; v) = 0, in the form that each of PETSc's steppers asks for."""

import ctypes
import math
from collections.abc import Callable, Sequence

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import FormError
from vem_petsc.fem.function import Constant
from vem_petsc.fem.petsc.assembly.assemble import set_bc
from vem_petsc.fem.petsc.assembly.couplings import Couplings
from vem_petsc.fem.petsc.callbacks import call_petsc, weakly
from vem_petsc.fem.petsc.linear import conditioning as rounding
from vem_petsc.fem.petsc.linear.backward_error import EPSILON, RowSizes
from vem_petsc.fem.petsc.linear.inf_sup import check_pair
from vem_petsc.fem.petsc.options import Settings
from vem_petsc.fem.petsc.snes.equation import GaugedResidual
from vem_petsc.fem.petsc.snes.newton import Newton
from vem_petsc.fem.petsc.ts.steppers import EXPLICIT, check_ts
from vem_petsc.fem.petsc.ts.tolerance import AbsoluteTolerance
from vem_petsc.forms.jacobian import is_affine
from vem_petsc.parallel.runtime import PETSc

_SLOPE_FIRST = "dirk", "arkimex"  # They start by solving F = 0 for u_t.
_SLOPE_SHIFT = 1 / EPSILON  # They pass this shift to ask for the mass matrix alone.


class Evolution:
    """The callbacks of a TS.

    Args:
        ts: The TS.
        residual: F, whose unknowns are u and u_t.
        settings: The problem's options.
        time: The constant that stands for t.
        update: The user's function of t, if there is one.
        names: The names of the fields, for `-pc_type fieldsplit`.

    Attributes:
        algebraic: The components that have no time derivative, or whose equation has none.
        newton: The solver of the stages.
        tolerance: The absolute tolerance of adaptive steps.
    """

    def __init__(
        self,
        ts: PETSc.TS,
        residual: GaugedResidual,
        settings: Settings,
        time: Constant,
        update: Callable[[float], object] | None,
        names: Sequence[str],
    ) -> None:
        self._ts, self._residual, self._settings = ts, residual, settings
        self._time, self._update = time, update
        self._stiffness, self._mass = residual.operators
        self._work = residual.jacobian.createVecLeft()
        self._is_explicit: bool | None = None
        self._checked: tuple[float, ...] = ()  # The matrix versions and the dt last checked.
        residual.use_matrices(True)
        self.newton = Newton(ts.getSNES(), residual, settings, 1e-8, self._measure, names)
        pairs = Couplings.of([self._mass.form]).inside
        every = range(len(self._mass.form.families[0]))
        without = [{*every} - {pair[side] for pair in pairs} for side in (0, 1)]
        self.algebraic = sorted(without[0] | without[1])
        self.tolerance = AbsoluteTolerance(ts, residual.unknowns[0], settings, without[1])

    def begin(self, t: float, dt: float) -> None:
        """Set the data to the time at which a solve starts."""
        check_ts(self._ts, self._settings, self.algebraic)
        self._dt, self._updated, self._has_stage = dt, math.nan, False
        self.move_to(t)
        self.newton.check(None)
        self._residual.check_boundary_values()

    def prepare(self, x: PETSc.Vec) -> None:
        """Get ready to step from x. Bad data raises its own error here, outside TS."""
        residual = self._residual
        residual.null_space = None
        residual.assign(x)
        residual.evaluate(x, self._work)
        residual.find_null_space(x)
        if self.algebraic:
            check_pair(
                self._stiffness.matrix, residual.is_free, residual.null_space, residual.varying
            )
        is_iterated = self._ts.getType() not in (*EXPLICIT, "rosw")
        self.newton.prepare(self._stiffness.properties, is_iterated)
        self.tolerance.reset()
        self._connect()
        if not self.newton.linear.is_inner:
            self._make_one_pass_exact()

    def move_to(self, t: float) -> None:
        """Set the time, and what the user's `update` sets."""
        self._time.value = t
        if self._update is not None and t != self._updated:
            self.newton.call(self._update, t)
        self._updated = t

    def check_conditioning(self) -> None:
        """Where the matrices' rounding would spoil the steps, iterate with the form's residual."""
        residual, dt = self._residual, self._dt
        state = self._stiffness.version, self._mass.version, dt
        if self._is_explicit or self._checked == state:
            return
        self._checked, (ones, load) = state, residual.jacobian.createVecs()
        rows = self._row_sizes(dt)
        ones.array[:] = residual.is_free * rows.weighted(self._measure()[1])[1]
        self._mass.matrix.mult(ones / dt, load)
        self._stiffness.matrix.multAdd(ones, load, load)

        def solve(b: Array) -> Array:
            residual.combine((1.0, self._stiffness), (1 / dt, self._mass))
            return self.newton.solve_pinned(b)

        bound = rounding.rounding_bound(rows, ones.array_r, load.array_r, residual.is_free, solve)
        self.newton.test.is_thorough = is_needed = bound > rounding.HARMLESS
        residual.use_matrices(not is_needed)
        if is_needed and self._ts.getType() != "rosw":
            self.newton.iterate()
        if bound > (1 if self.newton.linear.is_inner else rounding.TOO_LITTLE):
            rounding.warn_of_rounding(residual.comm)

    def _row_sizes(self, dt: float) -> RowSizes:
        return RowSizes.of(self._stiffness.matrix).plus(1 / dt, RowSizes.of(self._mass.matrix))

    def _measure(self) -> tuple[RowSizes, Array]:
        dt, size = self._ts.getTimeStep(), self._work.local_size
        u, u_t = (np.abs(each.x.array[:size]) for each in self._residual.unknowns)
        return self._row_sizes(dt), np.maximum(u, dt * u_t)

    def _connect(self) -> None:
        """Give TS the equation in the form that its type needs."""
        ts, residual, is_explicit = self._ts, self._residual, self._ts.getType() in EXPLICIT
        if self._is_explicit is (not is_explicit):
            raise ValueError("a problem cannot change between explicit and implicit steps.")
        if is_explicit and not is_affine(residual.form, residual.unknowns[1:]):
            raise FormError(f"-ts_type {ts.getType()} is explicit, and needs F linear in u_t.")
        if self._is_explicit is None and is_explicit:
            ts.setEquationType(PETSc.TS.EquationType.ODE_EXPLICIT)
            ts.setRHSFunction(weakly(self._slope), self._work.duplicate())
        elif self._is_explicit is None:
            ts.setIFunction(weakly(self._function), self._work.duplicate())
            ts.setIJacobian(weakly(self._jacobian), residual.jacobian)
            ts.snes.setInitialGuess(weakly(self._meet_conditions))
        self._is_explicit = is_explicit

    def _make_one_pass_exact(self) -> None:
        """Where a stage is one linear solve, no iteration makes up for what PETSc saves on it."""
        snes = self._ts.snes
        call_petsc("SNESSetLagJacobian", snes, ctypes.c_long(1))
        if self._ts.getType() == "alpha" and not snes.getMonitor():
            # It takes u_t from the last residual, which `ksponly` evaluates only for a monitor.
            snes.setMonitor(lambda *_: None)

    def _function(
        self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_t: PETSc.Vec, out: PETSc.Vec
    ) -> None:
        with self.newton.guard(out):
            self.move_to(t)
            self._residual.assign(x, x_t)
            self.tolerance.follow()
            if ts.getType() in _SLOPE_FIRST and not self._has_stage:
                # TS is looking for the rows that do not change with u_t. In the whole residual,
                # the terms of a large u would round every change away.
                self._mass.matrix.mult(x_t, out)
                out.array[self._residual.fixed] = 0
            else:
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
        self.move_to(t)
        self._residual.assign(x, x_t)
        is_slope = ts.getType() in _SLOPE_FIRST and shift == _SLOPE_SHIFT
        parts = (0.0 if is_slope else 1.0, self._stiffness), (shift, self._mass)
        self.newton.guard_jacobian(lambda: self._residual.combine(*parts))
        if J != P:  # Under -snes_mf_operator.
            J.assemble()

    def _meet_conditions(self, snes: PETSc.SNES, x: PETSc.Vec) -> None:
        """Start a stage on its Dirichlet values, since the Jacobian lacks their columns."""
        self._has_stage, fixed = True, self._residual.fixed
        if self._residual.bcs:
            snes.computeFunction(x, self._work)
            x.array[fixed] -= np.nan_to_num(self._work.array_r[fixed], posinf=0, neginf=0)

    def _slope(self, ts: PETSc.TS, t: float, x: PETSc.Vec, x_t: PETSc.Vec) -> None:
        """Solve F = 0 for u_t, which on the boundary is a difference quotient of the data."""
        residual = self._residual
        with self.newton.guard(x_t):
            x_t.zeroEntries()
            if residual.bcs:
                delta = 1e-3 * self._dt
                later, soon, now = (self._boundary_values(t + i * delta) for i in (2, 1, 0))
                x_t.array[:] = (4 * (soon - now) - (later - now)) / (2 * delta)
            self.move_to(t)
            residual.assign(x, x_t)
            self.tolerance.follow()
            residual.evaluate(x, self._work)
            self._work.array[residual.fixed] = 0
            if not math.isfinite(self._work.norm()):
                raise FormError("the residual is NaN or infinite.")
            residual.combine((1.0, self._mass))
            x_t.array[:] -= self.newton.solve(self._work.array_r)

    def _boundary_values(self, t: float) -> Array:
        self.move_to(t)
        self._work.zeroEntries()
        set_bc(self._work, self._residual.bcs)
        return self._work.array_r.copy()
