"""What stands for a virtual function on a side of its cell.

A scalar's value is known there. Of a flux, and so of a scalar's gradient, one component is known;
see `element.gaps`. The other is that of the projection. The two are split by the chart's right
angle, as they are in the derivatives inside the cell, so that Green's formula holds in any chart.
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
    """The flux of one component of a function, on the side of one cell.

    Attributes:
        outflow: The symbol of its known flow through the side.
        family: Its family.
        symbols: How that names the rest.
    """

    outflow: Symbol
    family: Family
    symbols: FluxSymbols

    @staticmethod
    def of(symbol: Symbol) -> "SideFlux | None":
        """The flux of whose projection a symbol is a component, if there is one."""
        family = family_of(symbol)
        if family is None or (symbols := family.flux_symbols) is None:
            return None
        if all(symbol.derivative != derivative for _, derivative in symbols.components):
            return None
        return SideFlux(dataclasses.replace(symbol, derivative=symbols.outflow), family, symbols)

    @property
    def gap(self) -> Node:
        """The known flow, less that of the projection."""
        return leaf(self.outflow) - np.array([leaf(each) for each in self._parts]) @ self._normal

    def completed(self, part: Symbol) -> Node:
        """A component of the projection, with its share of the gap."""
        normal = self._normal
        return leaf(part) + self.gap * (normal[self._parts.index(part)] / (normal @ normal))

    def slope(self, node: Node) -> Node:
        """The derivative of an expression, as the side's tangent is added to the flux."""
        signs = [sign for sign, _ in self.symbols.components]
        terms = zip(self._tangent * signs, self._parts, strict=True)
        return sum((factor * partial(part)(node) for factor, part in terms), ZERO)

    @property
    def _parts(self) -> list[Symbol]:
        derivatives = [derivative for _, derivative in self.symbols.components]
        return [dataclasses.replace(self.outflow, derivative=each) for each in derivatives]

    @property
    def _tangent(self) -> Array:
        symbols = (dataclasses.replace(TANGENT[i].value, side=self.outflow.side) for i in (0, 1))
        return np.array([leaf(each) for each in symbols])

    @property
    def _normal(self) -> Array:
        """The factor of each part in the flow through the side."""
        x, y = self._tangent
        return np.array([y, -x]) * [sign for sign, _ in self.symbols.components]


def on_sides(node: Node) -> Node:
    """An expression, with what the sides know of its functions in place of their projections."""
    return substitute(node, with_gap)


def with_gap(symbol: Symbol) -> Node | None:
    """A component of a flux or of a gradient on a side, or None for any other symbol."""
    flux = SideFlux.of(symbol)
    return None if flux is None else flux.completed(symbol)
