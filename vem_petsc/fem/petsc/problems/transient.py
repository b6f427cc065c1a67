"""A time-dependent problem, solved by PETSc's TS."""

import math
from collections.abc import Callable, Iterable, Sequence

from tqdm import tqdm

from vem_petsc.errors import FormError
from vem_petsc.fem.assembly.arguments import LinearForms
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.function import Constant
from vem_petsc.fem.petsc.callbacks import TS, owning
from vem_petsc.fem.petsc.options import Options, ProblemOptions
from vem_petsc.fem.petsc.problems.block_system import BlockSystem, NullVector, Unknowns
from vem_petsc.fem.petsc.snes.bounds import StatedBounds, bounds_reader
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.fem.petsc.ts.boundary import INSTANT
from vem_petsc.fem.petsc.ts.march import March
from vem_petsc.parallel.runtime import PETSc, stage

_BAR_FORMAT = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"


class TransientProblem:
    """A time-dependent problem: advance u so that F(u_t, u; v) = 0 for all v.

    The default method is TR-BDF2, which is L-stable and of second order, with fixed steps. If some
    unknowns have no time derivative, the default is BDF2. Those unknowns need no initial values.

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
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        if u is u_t:
            raise FormError("u and u_t must be two functions.")
        if time is not None and (not isinstance(time, Constant) or time.ufl_shape):
            raise TypeError("time must be a scalar fem.Constant, such as fem.Constant(msh, 0.0).")

        self._block_system = blocks = BlockSystem([F], u)
        self.u = u
        self.u_t = u_t
        unknowns = [blocks.residual_unknown(u), blocks.residual_unknown(u_t)]
        conditions = blocks.conditions(bcs)
        stated_null_space = blocks.null_space(null_space)
        equation = Equation(blocks.form(F), unknowns, conditions, stated_null_space)
        self._equation = equation
        self.F = equation.form
        self.bcs = equation.bcs
        self.time = Constant(self.F.mesh, 0.0) if time is None else time
        self._progress = progress

        self._options = ProblemOptions(petsc_options, petsc_options_prefix)
        self._ts = ts = TS().create(equation.comm)
        read_bounds = bounds_reader(bounds, equation.V, equation.is_free)
        self._march = March(
            ts,
            equation,
            self._options,
            self.time,
            update,
            blocks.field_names,
            read_bounds,
            bool(conservative),
        )
        # If the user has given the step or the end time as options, they override the arguments of
        # `solve`.
        self._dt_option = ts.getTimeStep()
        self._end_option = ts.getMaxTime()

    @property
    def solver(self) -> PETSc.TS:
        """The TS."""
        return owning(self._ts, self)

    def solve(
        self, t_end: float, dt: float, callback: Callable[[float], object] | None = None
    ) -> Unknowns:
        """Advance from the present time to `t_end`, and return `u`.

        Args:
            t_end: The final time. The last steps are shortened to end there.
            dt: The length of the steps, or of the first step if `-ts_adapt_type` adapts them.
            callback: Called as `callback(t)` after each step, when `u` holds the solution at t.

        Raises:
            ConvergenceError: If a step fails. `u` and `time` are then those of the step before.
        """
        start = float(self.time)
        options = self._options
        t_end = self._end_option if options.is_chosen("ts_max_time") else float(t_end)
        dt = self._dt_option if options.is_chosen("ts_dt", "ts_time_step") else float(dt)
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
                self._march.run(t_end, dt, report)
            finally:
                self._block_system.distribute()
        return self.u

    def _progress_bar(self) -> tqdm:
        disable = None  # tqdm then shows the bar only on a terminal.
        if self._progress is False or self._equation.comm.rank > 0:
            disable = True
        elif self._progress:
            disable = False
        return tqdm(total=1.0, bar_format=_BAR_FORMAT, leave=False, disable=disable)
