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
from ufl import conditional, max_value, min_value
from ufl.core.expr import Expr

_TINY = 1e-200  # It keeps 0 / 0 away from an edge between two dry cells.
_LEAST_SHARE = 0.5  # The least share of a granular flow that passes a gentle edge.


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

    @property
    def bed(self) -> Expr:
        """The elevation of the bed."""
        return self.level - self.rise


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


def without_false_bank(side: Side, upstream: Side, fall: Expr) -> Side:
    """Lower a side, if its bed would dam a film that comes from a higher cell.

    The beds of two cells are separate polynomials, which meet only up to their error. On rough
    ground that error is far deeper than a film of rain. `fall` is the upstream cell's mean level
    minus that of this side's cell. Water that is deeper than the fall keeps its step.
    """
    step = max_value(side.bed - upstream.bed, 0)
    thinness = (fall - upstream.rise) / max_value(upstream.rise, _TINY)
    return side._replace(level=side.level - step * min_value(max_value(thinness, 0), 1))


class Edge:
    """The Riemann problem between two sides, under gravity of the strength g."""

    def __init__(self, left: Side, right: Side, g: float) -> None:
        self._left = left
        self._right = right
        self._g = g

        higher_bed = max_value(left.bed, right.bed)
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

    def granular_flux(self, greatest_drop: Expr) -> Flux:
        """The flux of a material whose friction can hold a drop in level, up to a given height.

        The diffusion of the HLL flux would flatten a pile that stands still, and push back a film
        that runs onto it. So across a gentle drop, no material leaves a side that does not move
        towards the edge, and most of what does move there passes.
        """
        left, right = self._left, self._right
        h_left, h_right = self._open_left, self._open_right
        free = self.flux()

        least = _LEAST_SHARE * h_left * max_value(left.across, 0)
        greatest = _LEAST_SHARE * h_right * min_value(right.across, 0)
        water = conditional(ufl.ge(right.across, 0), max_value(free.water, least), free.water)
        water = conditional(ufl.le(left.across, 0), min_value(water, greatest), water)

        # Each side takes half of the drop's force, in proportion to its own depth. So a cell yields
        # if its surface is too steep, however thin its layer is.
        half_drop = self._g / 2 * (h_left - h_right)
        shallower = min_value(h_left, h_right)
        damping = shallower * ufl.sqrt(self._g * shallower) * (left.across - right.across) / 2
        carried = max_value(water, 0) * left.across + min_value(water, 0) * right.across + damping
        held = Flux(
            water,
            carried - h_left * half_drop + self._step(left, h_left, 1),
            carried + h_right * half_drop + self._step(right, h_right, -1),
        )

        is_gentle = ufl.lt(abs(left.level - right.level), greatest_drop)
        is_held = ufl.And(is_gentle, ufl.ne(water, free.water))
        return Flux(*(conditional(is_held, *pair) for pair in zip(held, free, strict=True)))

    def _step(self, side: Side, open_rise: Expr, outward: int) -> Expr:
        """The forces of a step in the bed on one side, whose outward direction has a given sign."""
        pull = self._g * side.rise * (self._sill + open_rise - side.level)

        # Water that runs against a bank loses its momentum there. Without this force, the water of
        # a hollow would gain speed for ever and go nowhere.
        blocked = side.rise - open_rise
        impact = blocked * blocked / max_value(side.rise, _TINY)
        return pull + impact * max_value(outward * side.across, 0) ** 2
