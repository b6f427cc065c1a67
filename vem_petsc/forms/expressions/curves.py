"""Quantities that live on a curve, whose gradient is the derivative along that curve.

During a translation, the symbols of such quantities are *marked*. A marked symbol is a function of
the side's parameter t alone, and has no derivative by the chart coordinates.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vem_petsc.batches.sizes import SIDE_DERIVATIVES, TANGENT
from vem_petsc.element.derivatives import ALONG_SIDE, VALUE, quantity_of
from vem_petsc.errors import FormError
from vem_petsc.forms.fields import Parameter, family_of
from vem_petsc.surface.metric import Metric
from vem_petsc.symbolic.calculus import Differentiator, along_axis
from vem_petsc.symbolic.graph import ZERO, Node, SamplePoints, Source, Symbol, leaf, substitute_all
from vem_petsc.utilities.arrays import Array

_Gradient = Callable[[Node], list[Node]]


@dataclass(frozen=True)
class _Marked:
    """The mark itself, which wraps a symbol's original source."""

    source: Source

    def slope(self, symbol: Symbol, axis: int) -> Node:
        return ZERO

    def sample(self, points: SamplePoints, symbols: list[Symbol]) -> list[Array]:
        raise AssertionError("the marks are removed at the end of a translation.")


def marked(nodes: Array) -> Array:
    """Some expressions as functions on the curve."""

    def mark(symbol: Symbol) -> Node | None:
        if isinstance(symbol.source, Parameter | _Marked):
            return None
        return leaf(dataclasses.replace(symbol, source=_Marked(symbol.source)))

    return _substituted(nodes, mark)


def unmarked(nodes: Array) -> Array:
    """Some expressions without their marks."""
    return _substituted(nodes, lambda symbol: leaf(_plain(symbol)) if _is_marked(symbol) else None)


def with_curves(gradient: _Gradient, metric: Metric, side: int = 0) -> _Gradient:
    """Extend a gradient to marked symbols, which it then differentiates along their curve.

    Only the symbols on the given side are differentiated. On an interior edge, a symbol without a
    restriction belongs to the side 0.
    """

    def rule(symbol: Symbol) -> Node:
        if not _is_marked(symbol) or max(symbol.side, 0) != side:
            return ZERO
        slope = _along_side(dataclasses.replace(_plain(symbol), side=0))
        return _moved(marked(np.array([slope])), symbol.side)[0]

    by_parameter = Differentiator(rule)

    def extended(node: Node) -> list[Node]:
        row = gradient(node)
        if not any(map(_is_marked, node.symbols)):
            return row
        tangent = metric.jacobian @ [TANGENT[0], TANGENT[1]]
        gradient_of_t = _moved(marked(tangent / (tangent @ tangent)), side)
        return list(np.array(row) + gradient_of_t * by_parameter(node))

    return extended


def _along_side(symbol: Symbol) -> Node:
    """The derivative of a plain symbol by the side's parameter."""
    for order, source in enumerate(SIDE_DERIVATIVES):
        if symbol.source is source:
            if source is SIDE_DERIVATIVES[-1]:
                raise FormError(f"at most {order + 1} derivatives can be taken along a curve.")
            return SIDE_DERIVATIVES[order + 1][symbol.component]

    family = family_of(symbol)
    if family is not None and family.has_trace and symbol.derivative is not None:
        if symbol.derivative == VALUE:
            return leaf(dataclasses.replace(symbol, derivative=ALONG_SIDE))
        if quantity_of(symbol.derivative) == ALONG_SIDE:
            count, *rest = symbol.derivative
            return leaf(dataclasses.replace(symbol, derivative=(count + 1, *rest)))
    return sum((along_axis(axis)(leaf(symbol)) * TANGENT[axis] for axis in (0, 1)), ZERO)


def _is_marked(symbol: Symbol) -> bool:
    return isinstance(symbol.source, _Marked)


def _plain(symbol: Symbol) -> Symbol:
    assert isinstance(symbol.source, _Marked)
    return dataclasses.replace(symbol, source=symbol.source.source)


def _moved(nodes: Array, side: int) -> Array:
    """Put the marked symbols on a side. Without a restriction, only those of functions move."""

    def move(symbol: Symbol) -> Node | None:
        if not _is_marked(symbol) or (side < 0 and family_of(_plain(symbol)) is None):
            return None
        return leaf(dataclasses.replace(symbol, side=side))

    return _substituted(nodes, move)


def _substituted(nodes: Array, replacement: Callable[[Symbol], Node | None]) -> Array:
    return np.array(substitute_all(nodes.flat, replacement), object).reshape(nodes.shape)
