"""Recognise the divergence of a flux as a single quantity.

A flux u comes from a field û in the chart by the Piola map u = J û / ρ, so div u = div û / ρ. The
chain rule gives the same value, but as a sum of many terms that cancel only up to rounding. The
curl of a field in H(curl) is such a divergence too.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from vem_petsc.element.derivatives import DIVERGENCE, FLUX, Derivative
from vem_petsc.element.families.mappings import CONTRAVARIANT
from vem_petsc.surface.metric import Metric
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, leaf

_Gradient = Callable[[Node], list[Node]]


def with_divergence(gradient: _Gradient, metric: Metric) -> _Gradient:
    """Wrap `gradient` so that the trace of the gradient of J û / ρ simplifies to div û / ρ.

    The last diagonal entry of that gradient is written as div û / ρ minus the other diagonal
    entries. In the trace, those then cancel symbolically.
    """

    def wrapped(node: Node) -> list[Node]:
        row = gradient(node)
        symbol = next((symbol for symbol in node.symbols if symbol.derivative in FLUX), None)
        if symbol is None:
            return row

        to_space = CONTRAVARIANT.to_space(metric)
        entries = to_space @ np.array([_leaf_with(symbol, part) for part in FLUX])
        last = max(i for i, entry in enumerate(entries) if entry is not ZERO)
        if node is entries[last]:
            others = sum((gradient(entries[i])[i] for i in range(last)), ZERO)
            others = others + metric.frame_divergence @ entries
            row[last] = _leaf_with(symbol, DIVERGENCE) / metric.density - others
        return row

    return wrapped


def _leaf_with(symbol: Symbol, derivative: Derivative) -> Node:
    """The node of another quantity of the same function."""
    return leaf(dataclasses.replace(symbol, derivative=derivative))
