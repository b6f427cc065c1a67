"""A problem in time, solved by PETSc's TS."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from tqdm import tqdm

from vem_petsc.errors import FormError
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.function import Constant
from vem_petsc.fem.petsc.callbacks import TS, owning
from vem_petsc.fem.petsc.options import Options, ProblemOptions
from vem_petsc.fem.petsc.problems.block_system import BlockSystem
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.fem.petsc.ts.boundary import INSTANT
from vem_petsc.fem.petsc.ts.march import March
from vem_petsc.parallel.runtime import PETSc, stage

_BAR = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"


class TransientProblem:
    """Advance u in time so that F(u_t, u; v) = 0 for all v.

    The default method is TR-BDF2, which is L-stable and of second order, with fixed steps. If
    some unknowns have no time derivative, it is BDF2, and those need no initial values.

    Args:
        F: The residual, a linear form; or a list of them, with lists for u and u_t.
        u: The unknown, which holds the initial values.
        u_t: The function that stands for its time derivative in F.
        time: The constant that stands for t in F and in `bcs`. It holds the initial time.
        bcs: The Dirichlet conditions.
        update: Called with t before F is evaluated at a new time, also inside a step, to set
            the functions and constants that depend on it, such as Dirichlet values.
        progress: Whether to show a progress bar; by default only on a terminal.
        null_space: Functions or expressions that span the null space, or `[]` if there is none.
            By default it is found.
        bounds: The pair (lower, upper) of numbers, functions or None, between which u must stay.
            For a mixed space or a list of unknowns, each may be a list.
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
        null_space: Sequence[Any] | None = None,
        bounds: Sequence[Any] | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        if u is u_t:
            raise FormError("u and u_t must be two functions.")
        if time is not None and (not isinstance(time, Constant) or time.ufl_shape):
            raise TypeError("time must be a scalar fem.Constant, such as fem.Constant(msh, 0.0).")
        self._statement = statement = BlockSystem(F, u)
        self.u, self._u = statement.unknown(u, is_read=True)
        self.u_t, self._u_t = statement.unknown(u_t, is_read=True)
        conditions = statement.conditions(bcs)
        stated = statement.spanning(null_space)
        self._residual = residual = Equation(
            statement.form(F), [self._u, self._u_t], conditions, stated
        )
        self.F = residual.form
        self.bcs = residual.bcs
        self.time = Constant(self.F.mesh, 0.0) if time is None else time
        self._progress = progress
        self._settings = ProblemOptions(petsc_options, petsc_options_prefix)
        self._ts = ts = TS().create(residual.comm)
        read_bounds = statement.bounds(bounds, residual.V, residual.is_free)
        self._march = March(
            ts, residual, self._settings, self.time, update, statement.names, read_bounds
        )
        self._given_dt = ts.getTimeStep()
        self._given_end = ts.getMaxTime()

    @property
    def solver(self) -> PETSc.TS:
        """The TS."""
        return owning(self._ts, self)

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
        start = float(self.time)
        is_chosen = self._settings.is_chosen
        t_end = self._given_end if is_chosen("ts_max_time") else float(t_end)
        dt = self._given_dt if is_chosen("ts_dt", "ts_time_step") else float(dt)
        if not 0 < dt < math.inf:
            raise ValueError(f"dt must be positive and finite, not {dt}.")
        if not start - INSTANT * dt <= t_end < math.inf:
            raise ValueError(f"t_end must be finite and not before the time {start}, not {t_end}.")
        if t_end <= start + INSTANT * dt:
            return self.u

        self._statement.collect()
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

            try:
                self._march.run(t_end, dt, report)
            finally:
                self._statement.distribute()
        return self.u
