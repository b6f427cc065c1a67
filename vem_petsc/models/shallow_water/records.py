"""What the user reads from a flow: its depth, its velocity, its greatest depth and its budget."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from vem_petsc import fem
from vem_petsc.models.shallow_water.state import State


@dataclass(frozen=True)
class Budget:
    """The volumes that have come in and gone out since the state was set.

    Attributes:
        initial: The volume at the start.
        source: What the positive part of `source` has added.
        sink: What its negative part has taken.
        inflow: What has entered through the boundary.
        outflow: What has left through the boundary.
        volume: The volume now.
    """

    initial: float
    source: float
    sink: float
    inflow: float
    outflow: float
    volume: float

    @property
    def imbalance(self) -> float:
        """The volume that is not accounted for. Only rounding makes it differ from zero."""
        gains = self.initial + self.source + self.inflow
        return self.volume + self.sink + self.outflow - gains


NUM_VOLUMES = len(dataclasses.fields(Budget))


class Fields:
    """The functions that the user sees. Each is kept up to date from its first use on."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._depth: fem.Function | None = None
        self._project_depth: fem.Projection | None = None
        self._project_velocity: fem.Projection | None = None
        self._velocity: fem.Function | None = None

        self.max_depth = state.function("max_depth", 0)
        self._areas = fem.CellPolynomials(self.max_depth.function_space).areas

    def depth(self) -> fem.Function:
        """The depth along the normal."""
        state = self._state
        if self._depth is None:
            self._depth = state.function("depth", state.order)
            if state.ground.is_tilted:
                self._cells = fem.CellPolynomials(self._depth.function_space)
                depth = state.ground.weight * state.unknown[0]
                self._project_depth = fem.Projection(depth, self._depth)
            self._update_depth(self._depth)
        return self._depth

    def velocity(self) -> fem.Function:
        """The velocity."""
        state = self._state
        if self._velocity is None:
            self._velocity = state.function("velocity", state.order, (state.ground.dim,))
            degree = 2 * state.order
            self._project_velocity = fem.Projection(state.velocity, self._velocity, degree=degree)
            self._project_velocity()
        return self._velocity

    def update(self) -> None:
        """Bring the depth and the velocity up to date, if they are in use."""
        if self._depth is not None:
            self._update_depth(self._depth)
        if self._project_velocity is not None:
            self._project_velocity()

    def record_depth(self) -> None:
        """Raise the greatest depth to the present depth."""
        greatest = self.max_depth.x.array
        np.maximum(greatest, self._state.volumes() / self._areas, out=greatest)

    def _update_depth(self, depth: fem.Function) -> None:
        state = self._state
        dofs = state.cells.dofs(depth)
        if self._project_depth is None:
            dofs[:] = state.rise_dofs()
        else:
            self._project_depth()
            self._cells.limit_bounds(dofs, lower=state.margin * self._cells.means(dofs))
        dofs[:, state.volumes() <= 0] = 0  # Rounding may have left a dry cell below zero.
