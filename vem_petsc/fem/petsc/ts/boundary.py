"""Dirichlet data that depend on time: their values, their time derivatives and their jumps."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vem_petsc.fem.petsc.backward_error import largest
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.utilities.arrays import Array

INSTANT = 1e-9
"""Two times count as equal if they differ by at most this share of a step."""

ROUNDING = 1e-12
"""Two sets of data count as equal if they differ by at most this share of their size."""

_SPACING = 1e-3  # The spacing of a difference quotient, as a share of the step.

# A step is searched for a jump if the data change this many times faster than in the step before.
# The bisection goes on while one half changes this many times more than the other. So a jump that
# is overlooked is about as small as the smooth change in one step.
_SUDDEN = 3.0


@dataclass(frozen=True)
class Jump:
    """A jump of the Dirichlet data.

    Attributes:
        before: A time just before the jump.
        after: A time just after it.
        change: The change of each owned dof.
    """

    before: float
    after: float
    change: Array


class BoundaryData:
    """The Dirichlet data of an equation, as a function of time.

    Args:
        equation: The equation.
        move_to: Sets the problem's data to a time.
        may_vary: Whether `move_to` can change the Dirichlet data.
    """

    def __init__(
        self, equation: Equation, move_to: Callable[[float], None], may_vary: bool
    ) -> None:
        self.may_vary = may_vary and bool(equation.bcs)
        self._bcs = equation.bcs
        self._comm = equation.comm
        self._num_dofs = len(equation.is_free)
        self._move_to = move_to
        self._last_rate = 0.0  # How fast the data changed in the last step that had no jump.

    def at(self, t: float) -> Array:
        """The Dirichlet values of the owned dofs at a time, with 0 at the free dofs.

        The problem's data stay set to that time.
        """
        self._move_to(t)
        values = np.zeros(self._num_dofs)
        for bc in self._bcs:
            bc.set(values)
        return values

    def slope(self, t: float, dt: float, end: float) -> Array:
        """The time derivative, by a one-sided second-order difference that stays before `end`."""
        if not self.may_vary:
            return np.zeros(self._num_dofs)

        h = _SPACING * dt
        if t + 2 * _SPACING * dt > end:
            h = -h
        h = (t + h) - t  # The spacing that floating-point times really have.

        far = self.at(t + 2 * h)
        near = self.at(t + h)
        now = self.at(t)
        if h == 0:
            return 0 * now
        return (4 * (near - now) - (far - now)) / (2 * h)

    def find_jump(self, start: float, end: float) -> Jump | None:
        """The largest jump within a step, if there is one. Collective."""
        if not self.may_vary or end <= start:
            return None

        start_values = self.at(start)
        end_values = self.at(end)
        rate = largest(self._comm, end_values - start_values) / (end - start)
        jump = None
        if _SUDDEN * self._last_rate < rate < np.inf:
            jump = self._bisect(start, end, start_values, end_values)
        if jump is None:
            self._last_rate = rate
        return jump

    def _bisect(
        self, left: float, right: float, left_values: Array, right_values: Array
    ) -> Jump | None:
        """Halve an interval for as long as the data change much more in one half than the other."""
        shortest = INSTANT * (right - left) / 2
        middle = (left + right) / 2
        while right - left > shortest and left < middle < right:
            middle_values = self.at(middle)
            left_change = largest(self._comm, middle_values - left_values)
            right_change = largest(self._comm, middle_values - right_values)
            if left_change > _SUDDEN * right_change:
                right = middle
                right_values = middle_values
            elif right_change > _SUDDEN * left_change:
                left = middle
                left_values = middle_values
            else:
                return None
            middle = (left + right) / 2

        change = right_values - left_values
        if largest(self._comm, change) > ROUNDING * largest(self._comm, left_values):
            return Jump(left, right, change)
        return None
