"""A time-dependent problem, solved by PETSc's TS."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import ufl
from tqdm import tqdm
from ufl.core.expr import Expr

from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.arguments import LinearForms
from vem_petsc.fem.assembly.residual import compiled_residual
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.dg.limiters import Limiter
from vem_petsc.fem.function import Constant
from vem_petsc.fem.petsc.callbacks import TS, owning
from vem_petsc.fem.petsc.options import Options, ProblemOptions
from vem_petsc.fem.petsc.problems.block_system import BlockSystem, NullVector, Unknowns
from vem_petsc.fem.petsc.snes.bounds import StatedBounds, bounds_reader
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.fem.petsc.ts.boundary import INSTANT
from vem_petsc.fem.petsc.ts.march import March
from vem_petsc.fem.petsc.ts.stages import StagedMarch, StageSettings
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import PETSc, stage
from vem_petsc.utilities.arrays import Array

_BAR_FORMAT = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"

_Limiter: TypeAlias = Callable[..., object]


class TransientProblem:
    """A time-dependent problem: advance u so that F(u_t, u; v) = 0 for all v.

    The default method is TR-BDF2, which is L-stable and of second order, with fixed steps. If some
    unknowns have no time derivative, the default is BDF2. Those unknowns need no initial values.

    With any of the arguments from `limiter` to `rates`, the steps are explicit SSP Runge-Kutta
    steps, of order k + 1 up to 3. All unknowns must then be DG functions with a time derivative.

    Args:
        F: The residual, which is a linear form in v; or a list of forms, with lists for u and u_t.
        u: The unknown, which holds the initial values.
        u_t: The function that stands for the time derivative of u in F.
        time: The constant that stands for t in F and in `bcs`. It holds the initial time.
        bcs: The Dirichlet conditions.
        update: Called as `update(t)` before F is evaluated at a new time, also inside a step. It
            sets the functions and constants that depend on the time, such as Dirichlet values.
        progress: Whether to show a progress bar. By default it is shown only on a terminal.
        null_space: Functions or expressions that span the null space, or `[]` if there is none.
            By default the null space is detected.
        bounds: The pair (lower, upper) of numbers, functions or None, between which u must stay.
            For a mixed space or a list of unknowns, each of the two may be a list.
        conservative: Whether `u_t * v * dx` means d/dt ∫ u v, on a surface that moves. The steps
            then keep the mass to rounding. They must be BDF steps, and leave `u_t` at zero.
            Otherwise `u_t` is the derivative along the paths of the surface's points.
        limiter: A `fem.SlopeLimiter`, a `fem.BoundsLimiter`, a function `limiter(u)` that changes u
            in place, or a list of those. They are applied in turn, at the start and after each
            stage. A function may raise `FormError` to reject the step.
        wave_speed: An expression for the speed of the fastest wave. The steps are then as long as
            is stable, times the option `-ts_cfl`. A step that fails is shortened and tried again.
        relaxation: Called as `relaxation(dt)` before the limiters of each stage. It advances stiff
            local terms that F leaves out, such as friction, by an implicit Euler step of length dt.
        step: A constant that is set to the length of each step, for use in F.
        rates: Functionals, such as an outflow, which the steps integrate in time; see `totals`.
        petsc_options: PETSc's options for this problem alone, without the prefix. The command line
            overrides them.
        petsc_options_prefix: The prefix of this problem's options on the command line.

    Attributes:
        time: The constant that holds the time of `u`.
    """

    def __init__(
        self,
        F: LinearForms,
        u: Unknowns,
        u_t: Unknowns,
        *,
        time: Constant | None = None,
        bcs: Iterable[DirichletBC] | None = (),
        update: Callable[[float], object] | None = None,
        progress: bool | None = None,
        null_space: Sequence[NullVector] | None = None,
        bounds: StatedBounds | None = None,
        conservative: bool = False,
        limiter: _Limiter | Sequence[_Limiter] | None = None,
        wave_speed: Expr | float | None = None,
        relaxation: Callable[[float], object] | None = None,
        step: Constant | None = None,
        rates: Sequence[ufl.Form] = (),
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        if u is u_t:
            raise FormError("u and u_t must be two functions.")
        _check_scalar("time", time)
        _check_scalar("step", step)

        self._block_system = blocks = BlockSystem([F], u)
        self.u = u
        self.u_t = u_t
        unknowns = [blocks.residual_unknown(u), blocks.residual_unknown(u_t)]
        conditions = blocks.conditions(bcs)
        stated_null_space = blocks.null_space(null_space)
        settings = StageSettings(_listed(limiter), wave_speed, relaxation, step, list(rates))
        if settings.is_used:
            if list(conditions or ()) or stated_null_space or bounds is not None or conservative:
                raise FormError(
                    "steps with a limiter or a wave speed take no bcs, null_space, bounds or "
                    "conservative. Put boundary values into the flux, and use a BoundsLimiter."
                )
            self.F = compiled_residual(blocks.form(F), unknowns)
            self.bcs = []
        else:
            equation = Equation(blocks.form(F), unknowns, conditions, stated_null_space)
            self._equation = equation
            self.F = equation.form
            self.bcs = equation.bcs
        self.time = Constant(self.F.mesh, 0.0) if time is None else time
        self._progress = progress
        self._has_wave_speed = wave_speed is not None

        self._options = options = ProblemOptions(petsc_options, petsc_options_prefix)
        self._ts = ts = TS().create(self.F.mesh.comm)
        self._march: March | StagedMarch
        if settings.is_used:
            if isinstance(u, list | tuple):
                settings = _for_listed_unknowns(settings, u, blocks)
            self._march = StagedMarch(ts, self.F, unknowns, options, self.time, update, settings)
        else:
            read_bounds = bounds_reader(bounds, equation.V, equation.is_free)
            names = blocks.field_names
            self._march = March(
                ts, equation, options, self.time, update, names, read_bounds, bool(conservative)
            )
        # If the user has given the step or the end time as options, they override the arguments of
        # `solve`.
        self._dt_option = ts.getTimeStep()
        self._end_option = ts.getMaxTime()

    @property
    def solver(self) -> PETSc.TS:
        """The TS."""
        return owning(self._ts, self)

    @property
    def totals(self) -> Array:
        """The integral of each of the `rates` over all steps so far. Collective.

        The integrals use the steps' own weights, so a budget that is made of them closes.
        """
        if isinstance(self._march, March):
            return np.zeros(0)
        return reduce(self.F.mesh.comm, self._march.totals)

    def solve(
        self,
        t_end: float,
        dt: float | None = None,
        callback: Callable[[float], object] | None = None,
    ) -> Unknowns:
        """Advance from the present time to `t_end`, and return `u`.

        Args:
            t_end: The final time. The last steps are shortened to end there.
            dt: The length of the steps, or of the first step if `-ts_adapt_type` adapts them. With
                a `wave_speed` it is the greatest length, and may be left out.
            callback: Called as `callback(t)` after each step, when `u` holds the solution at t.

        Raises:
            ConvergenceError: If a step fails. `u` and `time` are then those of the step before.
        """
        start = float(self.time)
        options = self._options
        t_end = self._end_option if options.is_chosen("ts_max_time") else float(t_end)
        if options.is_chosen("ts_dt", "ts_time_step"):
            dt = self._dt_option
        elif dt is None and self._has_wave_speed:
            dt = t_end - start if start < t_end < math.inf else 1.0
        elif dt is None:
            raise TypeError("solve needs dt, unless the problem has a wave_speed.")
        dt = float(dt)
        if not 0 < dt < math.inf:
            raise ValueError(f"dt must be positive and finite, not {dt}.")
        if not start - INSTANT * dt <= t_end < math.inf:
            raise ValueError(f"t_end must be finite and not before the time {start}, not {t_end}.")
        if t_end <= start + INSTANT * dt:
            return self.u

        self._block_system.collect()
        with self._progress_bar() as bar, stage("Solve"):

            def report(t: float) -> None:
                bar.set_description_str(f"t = {t:.4g}", refresh=False)
                share_done = min((t - start) / (t_end - start), 1.0)
                bar.update(share_done - bar.n)
                if callback is not None:
                    self._block_system.distribute()
                    callback(t)
                    self._block_system.collect()

            try:
                self._march.run(t_end, dt, report, has_callback=callback is not None)
            finally:
                self._block_system.distribute()
        return self.u

    def _progress_bar(self) -> tqdm:
        disable = None  # tqdm then shows the bar only on a terminal.
        if self._progress is False or self.F.mesh.comm.rank > 0:
            disable = True
        elif self._progress:
            disable = False
        return tqdm(total=1.0, bar_format=_BAR_FORMAT, leave=False, disable=disable)


def _check_scalar(name: str, constant: Constant | None) -> None:
    if constant is not None and (not isinstance(constant, Constant) or constant.ufl_shape):
        raise TypeError(f"{name} must be a scalar fem.Constant, such as fem.Constant(msh, 0.0).")


def _listed(limiter: _Limiter | Sequence[_Limiter] | None) -> list[_Limiter]:
    if limiter is None:
        return []
    limiters = list(limiter) if isinstance(limiter, Sequence) else [limiter]
    if not all(callable(item) and not isinstance(item, type) for item in limiters):
        raise TypeError("limiter must be callable, such as fem.SlopeLimiter(), or a list of those.")
    return limiters


def _for_listed_unknowns(
    settings: StageSettings, u: Unknowns, blocks: BlockSystem
) -> StageSettings:
    """Let the user's code see a list of unknowns, while the steps see one function."""

    def on_list(function: Callable[..., object], argument: object) -> None:
        blocks.distribute()
        function(argument)
        blocks.collect()

    def adapted(limiter: Callable[..., object]) -> Callable[..., object]:
        return limiter if isinstance(limiter, Limiter) else lambda _: on_list(limiter, u)

    limiters = [*map(adapted, settings.limiters), lambda _: blocks.distribute()]
    relaxation = settings.relaxation
    if relaxation is not None:
        relaxation = functools.partial(on_list, relaxation)
    return dataclasses.replace(settings, limiters=limiters, relaxation=relaxation)
