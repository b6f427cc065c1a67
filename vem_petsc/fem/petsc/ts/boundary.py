"""Dirichlet data in time: their values, their slopes and their jumps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vem_petsc.fem.petsc.backward_error import largest
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.utilities.arrays import Array

INSTANT = 1e-9
"""A time that is this share of a step, or less, counts as none."""

ROUNDING = 1e-12
"""A change that is this share of the data, or less, counts as none."""

_DELTA = 1e-3  # The width of a difference quotient, as a share of the step.
# Data are searched for a jump if they change so many times faster than in the step before, or than
# in the other half of an interval. A jump that is overlooked is as small as a step's smooth change.
_SUDDEN = 3.0


@dataclass(frozen=True)
class Jump:
    """The last time before a jump, the first after it, and the change of each owned dof."""

    before: float
    after: float
    change: Array


class BoundaryData:
    """The Dirichlet data of an equation.

    Args:
        equation: The equation.
        move_to: Sets the data to a time.
        may_vary: Whether that can change them.
    """

    def __init__(
        self, equation: Equation, move_to: Callable[[float], None], may_vary: bool
    ) -> None:
        self._bcs = equation.bcs
        self._comm = equation.comm
        self._size = len(equation.is_free)
        self._move_to = move_to
        self.may_vary = may_vary and bool(equation.bcs)
        self._rate = 0.0  # How fast the data have changed in the last step without a jump.

    def at(self, t: float) -> Array:
        """The values at a time, and 0 at the free dofs. The data stay at that time."""
        self._move_to(t)
        values = np.zeros(self._size)
        for bc in self._bcs:
            bc.set(values)
        return values

    def slope(self, t: float, dt: float, end: float) -> Array:
        """A difference quotient of second order, which does not look beyond the `end`."""
        if not self.may_vary:
            return np.zeros(self._size)
        delta = _DELTA * dt if t + 2 * _DELTA * dt <= end else -_DELTA * dt
        delta = (t + delta) - t
        later, soon, now = (self.at(t + i * delta) for i in (2, 1, 0))
        return (4 * (soon - now) - (later - now)) / (2 * delta) if delta else 0 * now

    def find_jump(self, start: float, end: float) -> Jump | None:
        """The largest jump in a step, by bisection."""
        if not self.may_vary or end <= start:
            return None
        times = [start, end]
        values = [self.at(start), self.at(end)]
        rate = largest(self._comm, values[1] - values[0]) / (end - start)
        is_sudden = _SUDDEN * self._rate < rate < np.inf
        while is_sudden:
            middle = (times[0] + times[1]) / 2
            if (
                times[1] - times[0] <= INSTANT * (end - start) / 2
                or not times[0] < middle < times[1]
            ):
                change = values[1] - values[0]
                if largest(self._comm, change) > ROUNDING * largest(self._comm, values[0]):
                    return Jump(times[0], times[1], change)
                break
            between = self.at(middle)
            first, second = (largest(self._comm, between - each) for each in values)
            is_sudden = max(first, second) > _SUDDEN * min(first, second)
            times[first > second] = middle
            values[first > second] = between
        self._rate = rate
        return None
