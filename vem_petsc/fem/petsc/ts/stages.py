"""Explicit steps of a DG problem, with limiters after every stage.

A strong-stability-preserving (SSP) Runge-Kutta step is a chain of forward Euler steps, each of
which is averaged with the step's start. So any bound that a limited Euler step keeps holds for the
whole step. PETSc's own SSP steppers have no callback after a stage, so the stages are taken here.
No Jacobian is assembled, and the mass matrix is inverted cell by cell.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import ufl
from ufl.core.expr import Expr

from vem_petsc.errors import ConvergenceError, FormError
from vem_petsc.fem.assembly.operators import add_product
from vem_petsc.fem.dg.layout import check_discontinuous
from vem_petsc.fem.dg.limiters import Limiter
from vem_petsc.fem.dg.mass import CellMass
from vem_petsc.fem.function import Constant, Function
from vem_petsc.fem.petsc.options import ProblemOptions, refuse
from vem_petsc.fem.petsc.ts.boundary import INSTANT
from vem_petsc.fem.petsc.ts.measures import Rates, StableStep
from vem_petsc.forms.form import Form
from vem_petsc.forms.jacobian import at_zero, derivative, is_affine
from vem_petsc.parallel.collective import user_code
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

_MAX_REJECTIONS = 30  # How often one step may be shortened and tried again.
# A step is rejected if it is this many times longer than the stable step of its own result. That
# happens when the waves start during the step, as when rain falls on dry land.
_SUDDEN = 2.0
_NO_MASS = (
    "steps with a limiter or a wave speed need a time derivative of every unknown, in an integral "
    "over the cells."
)


class _Stage(NamedTuple):
    """One stage u ← u₀ + weight × (u + dt u_t - u₀), where u₀ is the solution at the step's start.

    Attributes:
        weight: The share of the Euler step in the average.
        start: The time at which u_t is evaluated, as a share of the step.
    """

    weight: float
    start: float


# Forward Euler, Heun's method, and Shu and Osher's method of third order, by PETSc's names.
_METHODS = {
    "euler": [_Stage(1, 0)],
    "rks2": [_Stage(1, 0), _Stage(1 / 2, 1)],
    "rks3": [_Stage(1, 0), _Stage(1 / 4, 1), _Stage(2 / 3, 1 / 2)],
}


@dataclass(frozen=True)
class StageSettings:
    """The arguments of `TransientProblem` that ask for these steps."""

    limiters: Sequence[Callable[[Function], object]]
    wave_speed: Expr | float | None
    relaxation: Callable[[float], object] | None
    step: Constant | None
    rates: Sequence[ufl.Form]

    @property
    def is_used(self) -> bool:
        """Whether the user has given any of them."""
        others = self.wave_speed, self.relaxation, self.step
        return bool(self.limiters or self.rates) or any(item is not None for item in others)


class StagedMarch:
    """Runs SSP steps from one time to another.

    Args:
        ts: A TS, which keeps count of the steps and calls the monitors.
        form: The residual.
        unknowns: The functions u and u_t in the residual.
        options: The problem's options.
        time: The constant that stands for t.
        update: The user's function that sets the data to a time, if there is one.
        settings: The limiters and the other arguments that concern the stages.

    Attributes:
        totals: This rank's share of the time integral of each rate.
    """

    def __init__(
        self,
        ts: PETSc.TS,
        form: Form,
        unknowns: Sequence[Function],
        options: ProblemOptions,
        time: Constant,
        update: Callable[[float], object] | None,
        settings: StageSettings,
    ) -> None:
        self._u, u_t = unknowns
        V = self._u.function_space
        check_discontinuous(V, "a problem with a limiter or a wave speed")
        if not is_affine(form, [u_t]):
            raise FormError("steps with a limiter or a wave speed need F linear in u_t.")

        self._ts = ts
        self._comm = V.mesh.comm
        self._time = time
        self._update = update
        self._settings = settings
        self._slope = u_t.x
        self._mass_form = derivative(form, u_t)
        self._mass = CellMass(self._mass_form, _NO_MASS)
        self._residual = at_zero(form, [u_t])
        self._rates = Rates(V.mesh, settings.rates)
        self.totals = np.zeros(len(settings.rates))

        degree = max(family.degree for family in V.families)
        self._stages = _METHODS[_chosen_method(options, degree)]
        self._stable_step = None
        if settings.wave_speed is not None:
            cfl = float(options.value("ts_cfl", "1"))
            self._stable_step = StableStep(V.mesh, degree, settings.wave_speed, cfl)

        ts.setOptionsPrefix(options.prefix or None)
        with options.active():
            ts.setFromOptions()

    def run(
        self, end: float, dt: float, report: Callable[[float], object], has_callback: bool
    ) -> None:
        """Advance to `end` by steps of at most dt, and call `report(t)` after each.

        Unless `has_callback`, `report` runs none of the user's code, and so needs no watching.

        Raises:
            ConvergenceError: If a step fails. u and the time are then those of the step before.
        """
        t = float(self._time)
        self._move_to(t)
        self._invert_mass()
        self._limit()
        stable = self._stable()
        if self._ts.getStepNumber() == 0:
            self._monitor(t)

        while t < end:
            if self._ts.getStepNumber() >= self._ts.getMaxSteps():
                raise ConvergenceError(f"TS stopped at t = {t:.9g} with CONVERGED_ITS")
            t, stable = self._advance(t, min(dt, stable), end)
            self._ts.setStepNumber(self._ts.getStepNumber() + 1)
            self._monitor(t)
            if not has_callback:
                report(t)
            elif self._is_changed_by(report, t):
                self._limit()
                stable = self._stable()

    def _is_changed_by(self, report: Callable[[float], object], t: float) -> bool:
        """Call the user's callback, and return whether it has changed u."""
        accepted = self._u.x.array.copy()
        with user_code(self._comm):
            report(t)
        return anywhere(self._comm, not np.array_equal(accepted, self._u.x.array))

    def _advance(self, t: float, dt: float, end: float) -> tuple[float, float]:
        """Take one step, which is shortened until it succeeds if there is a wave speed.

        Returns:
            The new time, and the stable step of the new solution.
        """
        start_values = self._u.x.array.copy()
        for _ in range(_MAX_REJECTIONS):
            new_t = end if t + dt * (1 + INSTANT) >= end else t + dt
            dt = new_t - t
            if dt == 0:
                cause = "the waves have become too fast for any step"
                break
            try:
                gains = self._step(t, new_t, start_values)
                stable = self._stable()
            except BaseException as error:
                self._restore(t, start_values)
                if not isinstance(error, FormError):
                    raise
                cause = str(error).rstrip(".")
                if self._stable_step is None:
                    cause += "; try a smaller dt"
                    break
                dt /= 2
                continue

            if dt <= _SUDDEN * stable:
                self.totals += gains
                self._ts.setTimeStep(dt)
                return new_t, stable
            self._restore(t, start_values)
            cause = "the wave speed grows without bound"
            dt = max(stable, dt / 8)
        raise ConvergenceError(f"the step from t = {t:.9g} failed: {cause}.")

    def _step(self, t: float, new_t: float, start_values: Array) -> Array:
        """Take all the stages of a step, and return the integrals of the rates over the step."""
        dt = new_t - t
        values = self._u.x.array
        slope = self._slope.array
        relaxation = self._settings.relaxation
        if self._settings.step is not None:
            self._settings.step.value = dt

        gains = np.zeros(len(self.totals))
        for weight, start in self._stages:
            self._move_to(new_t if start == 1 else t + start * dt)
            self._invert_mass()
            self._mass.solve(self._residual, slope)
            slope *= -1
            gains = weight * (gains + dt * self._rates())

            values += dt * slope
            if weight != 1:
                values -= start_values
                values *= weight
                values += start_values
            if relaxation is not None:
                with user_code(self._comm):
                    relaxation(weight * dt)
            self._limit()

        self._move_to(new_t)
        if anywhere(self._comm, not np.isfinite(values).all()):
            raise FormError("the solution became NaN or infinite.")
        return gains

    def _limit(self) -> None:
        self._u.x.forget_norms()
        for limiter in self._settings.limiters:
            with user_code(self._comm):
                limiter(self._u)

    def _move_to(self, t: float) -> None:
        self._time.value = t
        if self._update is not None:
            with user_code(self._comm):
                self._update(t)

    def _restore(self, t: float, values: Array) -> None:
        """Go back to the start of a step. The limiters may keep data that follow from u."""
        self._u.x.array[:] = values
        self._time.value = t
        self._limit()

    def _invert_mass(self) -> None:
        """Bring the inverse of the mass matrix up to date, and the limiters' means with it."""
        limiters = [item for item in self._settings.limiters if isinstance(item, Limiter)]
        if not self._mass.update() or not limiters:
            return
        V = self._u.function_space
        integrals = np.zeros(len(V.layout))
        add_product(integrals, self._mass_form, np.ones(len(V.layout)))
        for limiter in limiters:
            limiter.conserve(V, integrals)

    def _stable(self) -> float:
        return math.inf if self._stable_step is None else self._stable_step()

    def _monitor(self, t: float) -> None:
        self._ts.setTime(t)
        self._ts.monitor(self._ts.getStepNumber(), t, self._u.x.petsc_vec)


def _chosen_method(options: ProblemOptions, degree: int) -> str:
    """The user's method, or else the one whose order matches the elements' as far as it can."""
    fault = "cannot be used with a limiter or a wave speed"
    prefix = options.prefix
    cure = f"-{prefix}ts_type euler, or -{prefix}ts_type ssp with -{prefix}ts_ssp_type rks2 or rks3"
    kind = options.value("ts_type", "ssp" if degree > 0 else "euler")
    variant = options.value("ts_ssp_type", "rks2" if degree < 2 else "rks3")

    if kind not in ("euler", "ssp"):
        refuse(options.spelled("ts_type"), fault, cure)
    if variant not in _METHODS:
        refuse(options.spelled("ts_ssp_type"), fault, cure)
    if options.is_chosen("ts_ssp_nstages") or options.value("ts_adapt_type", "none") != "none":
        refuse(options.spelled("ts_ssp_nstages", "ts_adapt_type"), fault, cure)
    return variant if kind == "ssp" or options.is_chosen("ts_ssp_type") else kind
