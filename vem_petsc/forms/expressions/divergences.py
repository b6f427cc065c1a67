"""Recognise the divergence of a flux, and so the curl of a circulation, as a single quantity.

The chain rule gives the same values, but through many terms that only cancel in rounding.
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
    """Wrap `gradient` so that the trace of the gradient of J û / ρ simplifies to div û / ρ."""

    def shortened(node: Node) -> list[Node]:
        row = gradient(node)
        symbol = next((each for each in node.symbols if each.derivative in FLUX), None)
        if symbol is None:
            return row
        entries = CONTRAVARIANT.to_space(metric) @ np.array([_part(symbol, f) for f in FLUX])
        last = max(i for i, entry in enumerate(entries) if entry is not ZERO)
        if entries[last] is node:
            others = sum((gradient(entries[i])[i] for i in range(last)), ZERO)
            row[last] = _part(symbol, DIVERGENCE) / metric.density - others
        return row

    return shortened


def _part(symbol: Symbol, derivative: Derivative) -> Node:
    return leaf(dataclasses.replace(symbol, derivative=derivative))
