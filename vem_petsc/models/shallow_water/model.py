"""`ShallowWater`, which joins the equations, the limiter and the friction in one problem."""

import dataclasses
import math
import operator
from collections.abc import Callable, Mapping

import numpy as np
import numpy.typing as npt
from tqdm import tqdm
from ufl.core.expr import Expr

from vem_petsc import FormError, fem, io
from vem_petsc.fem.petsc import TransientProblem
from vem_petsc.mesh import Mesh, MeshTags
from vem_petsc.models.shallow_water.boundaries import Boundary, stretches
from vem_petsc.models.shallow_water.equations import Equations
from vem_petsc.models.shallow_water.friction import Braking, Friction
from vem_petsc.models.shallow_water.ground import Ground
from vem_petsc.models.shallow_water.inputs import Data, expression_of, integral
from vem_petsc.models.shallow_water.limiting import WaterLimiter
from vem_petsc.models.shallow_water.records import NUM_VOLUMES, Budget, Fields
from vem_petsc.models.shallow_water.starting import fill
from vem_petsc.models.shallow_water.state import State

_BAR_FORMAT = "{percentage:3.0f}%|{bar}| t = {n:.4g} [{elapsed}<{remaining}]"


class ShallowWater:
    """A thin layer that flows under gravity: a flood, an avalanche or an ocean.

    The flow starts dry and at rest. It keeps its volume to rounding, its depth at or above zero,
    and a lake at rest. Each datum may be a number, a UFL expression, a `fem.Function`, or a Python
    function of points. All calls are collective.

    Args:
        msh: A plane map, a terrain's own surface, or a planet.
        order: The degree of the discontinuous elements, from 0.
        bed: The height of the bed above the mesh.
        gravity: A number pulls against the normal. Three numbers are the vector of gravity, for a
            mesh of the terrain's own surface. The depth is then measured along the normal.
        rotation: The planet's vector Ω, with three components.
        friction: `Manning(n)` or `Voellmy(mu, xi)`.
        source: The depth that rain adds in a unit of time, on the area seen from above; or an
            `io.Rain`. A negative source takes water away for as long as there is any.
        boundaries: For some tags of `facet_tags`, a `Wall`, an `Outflow`, a `Level` or a
            `Discharge`; or one of those for the whole boundary. All other edges are walls.
        facet_tags: Tags of the mesh's edges.
        time: The constant that stands for t in the data. It holds the initial time.
        update: Called as `update(t)` before the data are read at a new time.
        progress: Whether to show a progress bar. By default it is shown only on a terminal.
        petsc_options: Options for the steps, such as {"ts_cfl": 0.5}; see `TransientProblem`.
        petsc_options_prefix: The prefix of those options on the command line.
    """

    def __init__(
        self,
        msh: Mesh,
        order: int = 1,
        *,
        bed: Data = 0.0,
        gravity: npt.ArrayLike = 9.81,
        rotation: Data | None = None,
        friction: Friction | None = None,
        source: Data | io.Rain = 0.0,
        boundaries: Boundary | Mapping[int, Boundary] | None = None,
        facet_tags: MeshTags | None = None,
        time: fem.Constant | None = None,
        update: Callable[[float], object] | None = None,
        progress: bool | None = None,
        petsc_options: Mapping[str, object] | None = None,
        petsc_options_prefix: str = "",
    ) -> None:
        if operator.index(order) < 0:
            raise FormError(f"the order must be 0 or more, not {order}.")
        self._mesh = msh
        self._degree = max(order, 1)
        self._update = update
        self._progress = progress

        ground = Ground(msh, gravity, self._expression(bed, "the bed"))
        self._state = state = State(ground, order)
        self._limiter = WaterLimiter(state)
        self._braking = None if friction is None else Braking(state, friction)
        self._fields = Fields(state)

        self._rain = source if isinstance(source, io.Rain) else None
        self._equations = equations = Equations(
            state,
            self._expression(source.rate if isinstance(source, io.Rain) else source, "the source"),
            self._expression((0, 0, 0) if rotation is None else rotation, "the rotation", (3,)),
            stretches(msh, boundaries, facet_tags, 2 * order + 1),
            None if self._braking is None else self._braking.repose,
        )

        options = dict(petsc_options or {})
        if rotation is not None and order == 0:  # Forward Euler would spin the flow up.
            options.setdefault("ts_ssp_type", "rks2")
        self._problem = TransientProblem(
            equations.residual,
            state.unknown,
            equations.slope,
            time=time,
            update=None if time is None and update is None else self._move_to,
            progress=False,
            limiter=self._limiter,
            wave_speed=equations.wave_speed,
            relaxation=self._braking,
            step=equations.step,
            rates=equations.rates,
            petsc_options=options,
            petsc_options_prefix=petsc_options_prefix,
        )
        self._limiter(state.unknown)
        self._restart(np.zeros(NUM_VOLUMES - 1))

    @property
    def time(self) -> float:
        """The present time."""
        return float(self._problem.time)

    @property
    def depth(self) -> fem.Function:
        """The depth along the normal. The function follows the flow, and is not to be changed."""
        return self._fields.depth()

    @property
    def velocity(self) -> fem.Function:
        """The velocity, which is zero on dry land. The function follows the flow."""
        return self._fields.velocity()

    @property
    def max_depth(self) -> fem.Function:
        """The greatest mean depth that each cell has had since the state was set."""
        return self._fields.max_depth

    @property
    def budget(self) -> Budget:
        """The volumes that have come in and gone out since the state was set."""
        initial, *earlier = self._earlier_volumes.tolist()
        since = self._problem.totals - self._totals_at_restart
        source, sink, inflow, outflow = (earlier + since).tolist()
        return Budget(initial, source, sink, inflow, outflow, self._volume())

    def discharge(self, tag: int | None = None) -> float:
        """The present outflow in a unit of time, through one of `boundaries` or through all."""
        forms = self._equations.discharges
        if tag is not None and tag not in forms:
            raise FormError(f"the tag {tag!r} is not among the boundaries.")
        chosen = forms.values() if tag is None else [forms[tag]]
        return sum(integral(self._mesh, form) for form in chosen)

    def set_state(
        self,
        *,
        depth: Data | None = None,
        level: Data | None = None,
        velocity: Data | None = None,
        time: float | None = None,
    ) -> None:
        """Set the water, and start a new budget.

        Args:
            depth: The depth along the normal. Without it or `level`, the depth stays as it is.
            level: The elevation of the water's surface, in place of the depth. Higher land stays
                dry. Give a lake in this way, since only then is its shore exactly at rest.
            velocity: The velocity. By default the water is at rest.
            time: The time, if it is to change.
        """
        if depth is not None and level is not None:
            raise FormError("give the depth or the level, and not both.")
        if time is not None:
            self._problem.time.value = time
        self._move_to(self.time)

        shape = (self._state.ground.dim,)
        fill(
            self._state,
            self._limiter.bed_dofs,
            None if depth is None else self._expression(depth, "the depth"),
            None if level is None else self._expression(level, "the level"),
            None if velocity is None else self._expression(velocity, "the velocity", shape),
        )
        self._limiter(self._state.unknown)
        self.max_depth.x.array[:] = 0
        self._restart(np.array([self._volume(), 0, 0, 0, 0]))

    def solve(self, t_end: float, callback: Callable[[float], object] | None = None) -> None:
        """Advance from the present time to `t_end`, by the longest steps that are stable.

        Args:
            t_end: The final time.
            callback: Called as `callback(t)` after each step.
        """
        if not self.time <= t_end < math.inf:
            raise ValueError(f"t_end must be finite and not before {self.time}, not {t_end}.")
        self._move_to(self.time)
        if self._braking is not None:
            self._braking.check()

        def after_step(t: float) -> None:
            bar.update(t - bar.n)
            self._fields.record_depth()
            if callback is not None:
                self._fields.update()
                callback(t)
                self._follow_data()

        # No step passes a change of the rain, so the rain's total is exact.
        changes = (
            [] if self._rain is None else [t for t in self._rain.times if self.time < t < t_end]
        )
        try:
            with self._progress_bar(t_end) as bar:
                for stop in (*changes, t_end):
                    if self._rain is not None:
                        self._rain.update(self.time)
                    self._problem.solve(stop, callback=after_step)
        finally:
            self._fields.update()

    def write_checkpoint(self, checkpoint: io.Checkpoint) -> None:
        """Add the mesh, the water, the greatest depth and the budget to an open checkpoint."""
        volumes = self._volumes_function()
        volumes.x.array[:] = dataclasses.astuple(self.budget)
        # The water comes last, so that a time at which it is stored is complete.
        for function in (volumes, self.max_depth, self._state.unknown):
            checkpoint.write_function(function, self.time)

    def read_checkpoint(self, checkpoint: io.Checkpoint, t: float | None = None) -> None:
        """Go on from the time t of a checkpoint, or from its last time.

        The flow must have been made with the same order and the same data as the one that was
        saved.
        """
        t = checkpoint.read_function(self._state.unknown, t)
        volumes = self._volumes_function()
        for function in (volumes, self.max_depth):
            checkpoint.read_function(function, t)
        self._problem.time.value = t
        self._move_to(t)

        # The saved water has been limited already, and a second time would change it slightly.
        saved = self._state.unknown.x.array.copy()
        self._limiter(self._state.unknown)
        self._state.unknown.x.array[:] = saved
        self._restart(volumes.x.array[:-1].copy())

    def _expression(self, value: Data, name: str, shape: tuple[int, ...] = ()) -> Expr:
        return expression_of(value, name, self._mesh, self._degree, shape)

    def _volume(self) -> float:
        return float(self._mesh.comm.allreduce(self._state.volumes().sum()))

    def _volumes_function(self) -> fem.Function:
        V = fem.functionspace(self._mesh, ("Real", 0, (NUM_VOLUMES,)))
        return fem.Function(V, name="shallow_water_budget")

    def _restart(self, volumes: npt.NDArray[np.float64]) -> None:
        """Begin at a new state, whose budget has these volumes apart from the present one."""
        self._earlier_volumes = volumes
        self._totals_at_restart = self._problem.totals
        self._fields.record_depth()
        self._fields.update()

    def _move_to(self, t: float) -> None:
        if self._update is not None:
            self._update(t)
        self._follow_data()

    def _follow_data(self) -> None:
        """Take in the changes that the user has made to the bed and to the friction."""
        if self._limiter.follow_bed():
            self._limiter(self._state.unknown)
        if self._braking is not None:
            self._braking.follow_data()

    def _progress_bar(self, t_end: float) -> tqdm:
        disable = None if self._progress is None else not self._progress
        if self._mesh.comm.rank > 0:
            disable = True
        return tqdm(
            initial=self.time, total=t_end, bar_format=_BAR_FORMAT, leave=False, disable=disable
        )
