"""The flux of water and of momentum through an edge.

The two sides of an edge may stand on beds of different heights. Following Chen and Noelle (2017),
each side keeps only the *open* part of its water, which lies above a common sill. The flux of
Harten, Lax and van Leer (HLL) acts on the open parts. A lake at rest then has no flux at all, and
a film that runs down a step feels the whole height of that step.

Every flux of momentum here leaves out the side's own pressure, because the integral over the cell
holds the pressure's gradient.
"""

from typing import NamedTuple

import ufl
from ufl import max_value, min_value
from ufl.core.expr import Expr

_TINY = 1e-300  # It keeps 0 / 0 away from an edge between two dry cells.


class Side(NamedTuple):
    """The water on one side of an edge.

    Attributes:
        rise: The rise, which is the depth on a map.
        level: The level of the water's surface.
        across: The velocity across the edge, from the left side to the right side.
    """

    rise: Expr
    level: Expr
    across: Expr


class Flux(NamedTuple):
    """What passes through an edge from left to right.

    Attributes:
        water: The flux of the rise.
        left: The flux of the momentum across the edge, as the left side sees it.
        right: The same flux, as the right side sees it.
    """

    water: Expr
    left: Expr
    right: Expr


class Edge:
    """The Riemann problem between two sides, under gravity of the strength g."""

    def __init__(self, left: Side, right: Side, g: float) -> None:
        self._left = left
        self._right = right
        self._g = g

        higher_bed = max_value(left.level - left.rise, right.level - right.rise)
        self._sill = min_value(higher_bed, min_value(left.level, right.level))
        self._open_left = min_value(left.level - self._sill, left.rise)
        self._open_right = min_value(right.level - self._sill, right.rise)

    def flux(self) -> Flux:
        """The flux of water that is free to flow."""
        left, right, g = self._left, self._right, self._g
        h_left, h_right = self._open_left, self._open_right
        c_left = ufl.sqrt(g * h_left)
        c_right = ufl.sqrt(g * h_right)
        slowest = min_value(min_value(left.across - c_left, right.across - c_right), 0)
        fastest = max_value(max_value(left.across + c_left, right.across + c_right), 0)
        spread = max_value(fastest - slowest, _TINY)

        # Each side loses water in proportion to its own depth, so rounding cannot overdraw it.
        from_left = fastest / spread * (left.across - slowest) * h_left
        from_right = slowest / spread * (fastest - right.across) * h_right
        carried = from_left * left.across + from_right * right.across
        pressure_drop = g / 2 * (h_left - h_right) * (h_left + h_right)

        return Flux(
            from_left + from_right,
            carried + slowest / spread * pressure_drop + self._step(left, h_left, 1),
            carried + fastest / spread * pressure_drop + self._step(right, h_right, -1),
        )

    def closed_flux(self) -> Flux:
        """The forces on the two sides, if friction holds the material and none of it passes.

        Each side takes half of the fall in level, in proportion to its own depth. So a cell yields
        if its surface is too steep, however thin its layer is.
        """
        h_left, h_right = self._open_left, self._open_right
        half_fall = self._g / 2 * (h_left - h_right)
        return Flux(
            ufl.zero(),
            self._step(self._left, h_left, 1) - h_left * half_fall,
            self._step(self._right, h_right, -1) + h_right * half_fall,
        )

    def _step(self, side: Side, open_rise: Expr, outward: int) -> Expr:
        """The forces of a step in the bed on one side, whose outward direction has a given sign."""
        pull = self._g * side.rise * (self._sill + open_rise - side.level)

        # Water that runs against a bank loses its momentum there. Without this force, the water of
        # a hollow would gain speed for ever and go nowhere.
        blocked = side.rise - open_rise
        impact = blocked * blocked / max_value(side.rise, _TINY)
        return pull + impact * max_value(outward * side.across, 0) ** 2
