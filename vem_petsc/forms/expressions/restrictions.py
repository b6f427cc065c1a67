"""What a UFL expression means on an interior edge, whose two cells may lie in different charts.

Each side has symbols of its own, and its own metric. So its `FacetNormal` is its own conormal,
which across a crease is not the opposite of the other's.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from vem_petsc.element.derivatives import VALUE
from vem_petsc.errors import FormError
from vem_petsc.forms.expressions.sides import with_gap
from vem_petsc.forms.expressions.translation import name_of, nodes_of, terminal
from vem_petsc.forms.fields import Argument, DiscreteFunction, Parameter, family_of
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.surface.metric import Metric
from vem_petsc.symbolic.calculus import Differentiator, along_axis
from vem_petsc.symbolic.domain import Quantity
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, leaf, substitute
from vem_petsc.symbolic.translation import translate
from vem_petsc.utilities.arrays import Array

_UNRESTRICTED = -1  # The side of a function that is restricted to neither "+" nor "-".
_SINGLE_VALUED = "SpatialCoordinate", "FacetArea"


def node_across(expression: Any, msh: Mesh, metrics: Sequence[Metric]) -> Node:
    """A scalar expression, given the charts on the "+" and the "-" side."""
    axes = [[_slope(axis, side) for axis in (0, 1)] for side in (0, 1)]
    inverses = metrics[0].inverse, _all_on_side(metrics[1].inverse, 1)

    def unrestricted(part: Any) -> Any:
        nodes = terminal(part, msh, metrics[0], True)
        if isinstance(part, Parameter) or name_of(part) in _SINGLE_VALUED:
            return nodes
        if isinstance(part, Quantity) or not hasattr(part, "ufl_function_space"):
            raise _missing_restriction(name_of(part))
        return _all_on_side(np.array(nodes), _UNRESTRICTED)

    def gradient(node: Node) -> list[Node]:
        plus, minus = (np.array([axis(node) for axis in each]) for each in axes)
        return list(plus @ inverses[0] + minus @ inverses[1])

    def restricted(operand: Any, sign: str) -> Array:
        side = "+-".index(sign)
        return _all_on_side(nodes_of(operand, msh, metrics[side], True), side)

    node = translate(expression, unrestricted, gradient, restricted).item()
    return substitute(node, _on_edge)


def _on_edge(symbol: Symbol) -> Node | None:
    """What stands for a function's symbol, given that a continuous one is known on the edge."""
    family = family_of(symbol)
    if family is None:
        return None
    if family.is_continuous and symbol.derivative == VALUE:
        return leaf(dataclasses.replace(symbol, side=0))
    if symbol.side == _UNRESTRICTED:
        what = "a derivative of" if family.is_continuous else "the discontinuous value of"
        raise _missing_restriction(f"{what} {_described(symbol)}")
    return with_gap(symbol)


def _slope(axis: int, side: int) -> Differentiator:
    """The derivative along a coordinate of one side's chart."""
    plain = along_axis(axis)

    def rule(symbol: Symbol) -> Node:
        if max(symbol.side, 0) != side:
            return ZERO
        return on_side(plain(leaf(dataclasses.replace(symbol, side=0))), symbol.side)

    return Differentiator(rule)


def on_side(node: Node, side: int) -> Node:
    """An expression in one cell, as it reads on a side of an interior edge."""

    def move(symbol: Symbol) -> Node | None:
        is_shared = isinstance(symbol.source, Parameter)
        return None if is_shared else leaf(dataclasses.replace(symbol, side=side))

    return substitute(node, move) if side else node


def _all_on_side(nodes: Array, side: int) -> Array:
    return np.array([on_side(node, side) for node in nodes.flat]).reshape(nodes.shape)


def _described(symbol: Symbol) -> str:
    source = symbol.source
    if isinstance(source, Argument):
        return f"the {('test', 'trial')[source.number]} function"
    assert isinstance(source, DiscreteFunction)
    return f"the function {str(source)!r}"


def _missing_restriction(what: str) -> FormError:
    return FormError(
        f"in dS, {what} differs between the two cells, and needs a restriction: "
        '("+"), ("-"), ufl.avg or ufl.jump.'
    )
