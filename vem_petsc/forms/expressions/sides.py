"""The trace of a flux, or of a scalar's gradient, on a side of its cell.

Each virtual family has a flux f in the chart, which for a scalar is its rotated gradient. The flow
of f through a side is known exactly, and the *gap* is that flow minus the flow of the projection
Πf; see `element.gaps`. On a side, a form uses the value

    f = Πf + gap n / |n|²,

where n is the side's normal in the chart. The derivatives inside the cell use the same normal, so
Green's formula holds in any chart.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from vem_petsc.batches.sizes import TANGENT
from vem_petsc.element.families.family import Family
from vem_petsc.element.gaps import FluxSymbols
from vem_petsc.forms.fields import family_of
from vem_petsc.symbolic.calculus import partial
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, leaf, substitute
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True)
class SideFlux:
    """The flux of one component of a function, on a side of one cell.

    A form reads Πf through two symbols, its *parts*. Each is a component of Πf up to a sign.

    Attributes:
        outflow: The symbol of the known flow through the side.
        family: The family of the function's component.
        symbols: The family's names and signs of the parts.
    """

    outflow: Symbol
    family: Family
    symbols: FluxSymbols

    @staticmethod
    def of(symbol: Symbol) -> "SideFlux | None":
        """The flux that has this symbol as one of its two parts, or None if there is none."""
        family = family_of(symbol)
        if family is None or family.flux_symbols is None:
            return None
        symbols = family.flux_symbols
        if all(symbol.derivative != derivative for _, derivative in symbols.components):
            return None
        outflow = dataclasses.replace(symbol, derivative=symbols.outflow)
        return SideFlux(outflow, family, symbols)

    @property
    def gap(self) -> Node:
        """The known flow through the side, minus the flow of the projection."""
        known_flow = leaf(self.outflow)
        projected_flow = np.array([leaf(part) for part in self._parts]) @ self._normal
        return known_flow - projected_flow

    def completed(self, part: Symbol) -> Node:
        """One part of the projection, plus its share of the gap."""
        normal = self._normal
        axis = self._parts.index(part)
        return leaf(part) + self.gap * (normal[axis] / (normal @ normal))

    def slope(self, node: Node) -> Node:
        """The derivative of an expression by the flux, in the direction of the side's tangent."""
        terms = zip(self._tangent * self._signs, self._parts, strict=True)
        return sum((factor * partial(part)(node) for factor, part in terms), ZERO)

    @property
    def _parts(self) -> list[Symbol]:
        return [
            dataclasses.replace(self.outflow, derivative=derivative)
            for _, derivative in self.symbols.components
        ]

    @property
    def _signs(self) -> list[int]:
        return [sign for sign, _ in self.symbols.components]

    @property
    def _tangent(self) -> Array:
        """The side's tangent in the chart of this flux's cell."""
        side = self.outflow.side
        symbols = (dataclasses.replace(TANGENT[axis].value, side=side) for axis in (0, 1))
        return np.array([leaf(symbol) for symbol in symbols])

    @property
    def _normal(self) -> Array:
        """The factor of each part in the flow through the side."""
        x, y = self._tangent
        return np.array([y, -x]) * self._signs


def with_gaps(node: Node) -> Node:
    """The trace of an expression on a side: each Πf is replaced by Πf + gap n / |n|²."""
    return substitute(node, with_gap)


def with_gap(symbol: Symbol) -> Node | None:
    """The trace of a component of a flux or of a gradient, or None for any other symbol."""
    flux = SideFlux.of(symbol)
    return None if flux is None else flux.completed(symbol)
