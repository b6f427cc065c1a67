"""What a flux means in a form: the Piola map u = J û / ρ, its divergence, and its trace.

The flux of u through a curve is that of û, and div u = div û / ρ. So neither needs the metric.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.derivatives import DIVERGENCE, FLUX, OUTFLOW, Derivative
from vem_petsc.forms.sizes import TANGENT
from vem_petsc.surface.metric import Metric
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, leaf, substitute

_Gradient = Callable[[Node], list[Node]]


def piola(symbol: Symbol, metric: Metric) -> list[Node]:
    """The components in space of the flux that a symbol belongs to."""
    return list(metric.jacobian @ _in_chart(symbol) / metric.density)


def with_divergence(gradient: _Gradient, metric: Metric) -> _Gradient:
    """Wrap `gradient` so that the trace of a flux's gradient simplifies to div û / ρ.

    The chain rule gives the same values, but through many terms that only cancel in rounding.
    """

    def shortened(node: Node) -> list[Node]:
        row = gradient(node)
        symbol = next((each for each in node.symbols if each.derivative in FLUX), None)
        entries = [] if symbol is None else piola(symbol, metric)
        last = max((i for i, entry in enumerate(entries) if entry is not ZERO), default=None)
        if symbol is not None and last is not None and entries[last] is node:
            others = sum((gradient(entries[i])[i] for i in range(last)), ZERO)
            row[last] = _part(symbol, DIVERGENCE) / metric.density - others
        return row

    return shortened


def on_side(symbol: Symbol, conductivity: Array, tangent: Array) -> Node | None:
    """A component of û on a side, or None for any other symbol.

    The part along the side comes from the projection Πû, and the part across it from the dofs.
    """
    if symbol.derivative not in FLUX:
        return None
    normal = np.array([tangent[1], -tangent[0]])
    across = conductivity.reshape(2, 2) @ normal
    missing = _part(symbol, OUTFLOW) - _in_chart(symbol) @ normal
    return leaf(symbol) + missing * (across[FLUX.index(symbol.derivative)] / (across @ normal))


def with_outflows(node: Node, metric: Metric) -> Node:
    """An expression on the sides of cells, with the true flux across them."""
    conductivity, tangent = np.array(metric.conductivity), np.array([TANGENT[0], TANGENT[1]])
    return substitute(node, lambda symbol: on_side(symbol, conductivity, tangent))


def _in_chart(symbol: Symbol) -> Array:
    return np.array([_part(symbol, each) for each in FLUX])


def _part(symbol: Symbol, derivative: Derivative) -> Node:
    return leaf(dataclasses.replace(symbol, derivative=derivative))
