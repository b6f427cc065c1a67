"""The limiter, which keeps bores free of wiggles, depths positive, and shores at rest.

A cell is *deep* if its water, with a flat surface, would cover its whole bed. There the level is
the smooth quantity, so its slope is limited. All other cells are *shallow*: they hold a film or a
shore. There the slope of the depth is limited instead. The level that the equations see is then
flattened until it nowhere lies below the lowest mean level nearby. So a lake meets no slope at its
shore, while a film on a hillside keeps the slope of its bed.

Both rules change gradually with the *cover*, which is the depth of that flat water over the bed's
highest point. With a sudden switch, a cell at the threshold would fill and drain by turns.

No step here changes a cell's mean depth, or the mean momentum of a wet cell.
"""

import numpy as np

from vem_petsc import FormError, fem
from vem_petsc.models.shallow_water.inputs import Floats, Mask
from vem_petsc.models.shallow_water.state import State

# Jumps of the velocity are measured against this multiple of the waves' speed. With less, the
# eddies of a coarse planet would count as bores.
_SHEAR = 4.0
_FULL_COVER = 3.0  # From this many heights of a cell's bed on, only the level's slope is limited.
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
        self._bed_slopes = cells.dofs(self._bed)
        self._bed_means = cells.means(self._bed_slopes)
        self._bed_slopes -= self._bed_means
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
        momentum_means = np.array([cells.means(dofs) for dofs in state.momentum_dofs()]) * is_wet

        if state.order == 0:
            for momentum, mean in zip(state.momentum_dofs(), momentum_means, strict=True):
                momentum[0] = mean
            self._reconstruct_level(means)
        else:
            cover = np.maximum((1 - state.margin) * means - self._bed_heights, 0)
            self._limit_polynomials(means, momentum_means, is_wet, cover)
            self._flatten_shores(means, cover)

        # This error comes last, since the other ranks must get through their communication.
        if (means < -_ROUNDING * state.dry_rise).any():
            raise FormError("a cell has lost more water than it held.")

    def _limit_polynomials(
        self, means: Floats, momentum_means: Floats, is_wet: Mask, cover: Floats
    ) -> None:
        """Limit the rise and the momentum above order 0."""
        state, cells = self._state, self._cells
        rise = np.array(state.rise_dofs(), order="C")
        momenta = np.array(state.momentum_dofs())

        # The momentum is d ū plus a rest without a mean. That rest over d̄ stands for u - ū.
        per_rise = is_wet / np.maximum(means, state.dry_rise)
        velocities = (momentum_means * per_rise)[:, None]
        deviations = (momenta - velocities * rise) * per_rise
        pointwise_velocities = velocities + deviations
        level = rise + self._bed_slopes + self._bed_means

        # A jump matters if it is not small against the depth, or against the speed of the waves.
        celerities = np.sqrt(state.ground.g * np.abs(means))
        scales = [means, means, *[_SHEAR * celerities] * len(momenta)]
        cells.limit_slopes([level, rise, *pointwise_velocities], scales)

        # The level has fewer digits than a thin layer needs, so the mean is put back exactly.
        under_level = level - self._bed_means - self._bed_slopes
        under_level -= cells.means(under_level)
        change = means + under_level - rise
        rise += self._share_of_level(change, state.rise_dofs() - rise, cover) * change
        cells.limit_bounds(rise, lower=state.margin * means)
        state.rise_dofs()[:] = rise

        # Where the water thins out, the velocity may differ from its mean by at most the speed of
        # the cell's waves. A thin edge then cannot shorten the step.
        least_rise, _ = cells.extremes(rise)
        room = celerities * least_rise * per_rise
        deviations = pointwise_velocities - velocities
        for i, momentum in enumerate(state.momentum_dofs()):
            deviations[i] -= cells.means(deviations[i])
            cells.limit_bounds(deviations[i], -room, room)
            momentum[:] = velocities[i] * rise + means * deviations[i]

    def _share_of_level(self, to_level: Floats, to_original: Floats, cover: Floats) -> Floats:
        """How far each cell goes from its limited rise to the rise under its limited level.

        A thinly covered cell stays as near to its original rise as it can. So a lake keeps its
        flat level, and a river keeps its even depth. The level may miss its limited value by a
        *slack*, which shrinks to nothing as the cover grows.
        """
        overlap = (to_level * to_original).sum(axis=0)
        nearest = overlap / np.maximum((to_level**2).sum(axis=0), _NOTHING)

        heights = self._bed_heights
        slack = heights * np.maximum(_FULL_COVER * heights - cover, 0) / np.maximum(cover, _NOTHING)
        _, distances = self._cells.extremes(to_level)
        least = 1 - slack / np.maximum(distances, _NOTHING)
        return np.clip(np.maximum(nearest, least), 0, 1) * (cover > 0)

    def _flatten_shores(self, means: Floats, cover: Floats) -> None:
        """Set the level above order 0. It is the rise plus the bed, except near a shore."""
        levels = self._bed_means + means
        slopes = self._bed_slopes + (self._state.rise_dofs() - means)
        floors = self._level_cells.least_nearby(levels) - levels - cover
        self._set_level(levels, slopes, floors, np.inf)

    def _reconstruct_level(self, means: Floats) -> None:
        """Set the level at order 0. It has the bed's slope, as far as the levels nearby agree.

        A flat level in each cell would make a river a staircase, down which the flux's diffusion
        carries more water than the flow does. In deep water the level may go only halfway to its
        neighbours', as with the minmod limiter, so that waves do not steepen.
        """
        cells = self._level_cells
        levels = self._bed_means + means
        heights = np.maximum(self._bed_heights, 0)
        reach = (1 + heights / np.maximum(np.maximum(means, heights), _NOTHING)) / 2
        floors = reach * (cells.least_nearby(levels) - levels)
        ceilings = reach * (-cells.least_nearby(-levels) - levels) + np.maximum(heights - means, 0)
        self._set_level(levels, self._bed_slopes, floors, ceilings)

    def _set_level(
        self, levels: Floats, slopes: Floats, floors: Floats, ceilings: Floats | float
    ) -> None:
        """Give the state's level some means, and as much of some slopes as fits between bounds."""
        cells = self._level_cells
        level = cells.dofs(self._state.level)
        level[:] = slopes
        cells.limit_bounds(level, floors, ceilings)
        level += levels
        self._state.mean_level.x.array[:] = levels
