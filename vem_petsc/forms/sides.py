"""What stands for a virtual function on a side of its cell.

A scalar's value is known there. Of a flux, and so of a scalar's gradient, one component is known;
see `element.gaps`. The other is that of the projection. The two are split by the chart's right
angle, as they are in the derivatives inside the cell, so that Green's formula holds in any chart.
"""

import dataclasses

import numpy as np

from vem_petsc.element.derivatives import Derivative
from vem_petsc.forms.fields import family_of
from vem_petsc.forms.sizes import TANGENT
from vem_petsc.symbolic.graph import Node, Symbol, leaf, substitute


def on_sides(node: Node) -> Node:
    """An expression, with what the sides know of its functions in place of their projections."""
    return substitute(node, with_gap)


def with_gap(symbol: Symbol) -> Node | None:
    """A component of a flux or of a gradient on a side, or None for any other symbol."""
    family = family_of(symbol)
    if family is None or family.flux_symbols is None:
        return None
    signs = [sign for sign, _ in family.flux_symbols.components]
    parts = [derivative for _, derivative in family.flux_symbols.components]
    if symbol.derivative not in parts:
        return None

    def part(derivative: Derivative) -> Node:
        return leaf(dataclasses.replace(symbol, derivative=derivative))

    x, y = (leaf(dataclasses.replace(TANGENT[i].value, side=symbol.side)) for i in (0, 1))
    normal = np.array([y, -x]) * signs
    gap = part(family.flux_symbols.outflow) - np.array([part(each) for each in parts]) @ normal
    return leaf(symbol) + gap * (normal[parts.index(symbol.derivative)] / (x * x + y * y))
