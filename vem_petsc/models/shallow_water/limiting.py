"""The limiter, which keeps bores free of wiggles, depths positive, and shores at rest.

A cell is *deep* if its water, with a flat surface, would cover its whole bed. There the level is
the smooth quantity, so its slope is limited. All other cells are *shallow*: they hold a film or a
shore. There the slope of the depth is limited instead. The level that the equations see is then
flattened until it nowhere lies below the lowest mean level nearby. So a lake meets no slope at its
shore, while a film on a hillside keeps the slope of its bed.

No step here changes a cell's mean depth, or the mean momentum of a wet cell.
"""

import numpy as np

from vem_petsc import FormError, fem
from vem_petsc.models.shallow_water.inputs import Floats
from vem_petsc.models.shallow_water.state import State

_ROUNDING = 1e-6  # Rounding may make a mean depth negative by this share of the dry depth.
_NOTHING = 1e-100  # A smaller depth becomes zero, since numbers near underflow are slow.


class WaterLimiter:
    """Limits the unknown of a state, and derives the state's other functions from it."""

    def __init__(self, state: State) -> None:
        ground = state.ground
        self._state = state
        self._cells = state.cells
        self._level_cells = fem.CellPolynomials(state.level.function_space, ground.weight)
        self._bed = fem.Function(state.level.function_space)
        self._project_bed = fem.Projection(ground.elevation, self._bed, weight=ground.weight)
        self.follow_bed()

    def follow_bed(self) -> bool:
        """Take in any change of the bed, and return whether there was one."""
        if not self._project_bed.update():
            return False
        cells = self._level_cells
        dofs = cells.dofs(self._bed)
        self._bed_means = cells.means(dofs)
        self._bed_slopes = np.ascontiguousarray(dofs - self._bed_means)
        _, self._bed_heights = cells.extremes(self._bed_slopes)
        return True

    @property
    def bed_dofs(self) -> Floats:
        """The bed's elevation in the space of the rise."""
        if self._state.order == 0:
            return self._bed_means[None]
        return self._bed_means + self._bed_slopes

    def __call__(self, unknown: fem.Function) -> None:
        """Limit the state in place. Collective."""
        state, cells = self._state, self._cells
        rise = state.rise_dofs()
        means = cells.means(rise)
        is_void = np.abs(means) < _NOTHING
        if is_void.any():
            rise[:, is_void] = means[is_void] = 0

        is_wet = means > state.dry_rise
        is_deep = (1 - state.margin) * means > self._bed_heights
        momentum_means = np.array([cells.means(dofs) for dofs in state.momentum_dofs()]) * is_wet
        state.is_resting.x.array[:] = ~momentum_means.any(axis=0)

        if state.order == 0:
            for momentum, mean in zip(state.momentum_dofs(), momentum_means, strict=True):
                momentum[0] = mean
            slopes = self._bed_slopes * ~is_deep
        else:
            self._limit_polynomials(means, momentum_means, is_wet, is_deep)
            slopes = self._bed_slopes + (rise - means)
        self._set_level(self._bed_means + means, slopes, is_deep)

        # This error comes last, since the other ranks must get through their communication.
        if (means < -_ROUNDING * state.dry_rise).any():
            raise FormError("a cell has lost more water than it held.")

    def _limit_polynomials(
        self, means: Floats, momentum_means: Floats, is_wet: Floats, is_deep: Floats
    ) -> None:
        """Limit the rise and the momentum above order 0."""
        state, cells = self._state, self._cells
        rise = np.ascontiguousarray(state.rise_dofs())
        momenta = np.array(state.momentum_dofs())

        # The momentum is d ū plus a rest without a mean. That rest over d̄ stands for u - ū.
        per_rise = is_wet / np.maximum(means, state.dry_rise)
        velocities = (momentum_means * per_rise)[:, None]
        deviations = (momenta - velocities * rise) * per_rise
        level = rise + self._bed_slopes + self._bed_means
        of_level, of_rise, *of_velocity = cells.slope_factors([level, rise, *(velocities + deviations)])

        factors = np.where(is_deep, of_level, of_rise)
        rise -= (1 - factors) * (rise - means + is_deep * self._bed_slopes)
        cells.scale(rise, cells.bound_factors(rise, lower=state.margin * means))
        state.rise_dofs()[:] = rise

        # Where the water thins out, the velocity may differ from its mean by at most the speed of
        # the cell's waves. A thin edge then cannot shorten the step.
        least_rise, _ = cells.extremes(rise)
        room = np.sqrt(state.ground.g * per_rise) * least_rise
        for i, momentum in enumerate(state.momentum_dofs()):
            factors = np.minimum(of_velocity[i], cells.bound_factors(deviations[i], -room, room))
            momentum[:] = velocities[i] * rise + factors * means * deviations[i]

    def _set_level(self, means: Floats, slopes: Floats, is_deep: Floats) -> None:
        """Give the state its level, which is flattened in shallow cells as far as is needed."""
        cells = self._level_cells
        floors = np.where(is_deep, -np.inf, cells.least_nearby(means) - means)
        factors = cells.bound_factors(slopes, lower=floors)
        cells.dofs(self._state.level)[:] = means + factors * slopes
