"""Translate a UFL expression on an interior edge, whose two cells may lie in different charts.

Each side of the edge has its own symbols and its own metric: side 0 is "+", and side 1 is "-". So
`FacetNormal` is each side's own conormal. Across a crease, the two conormals are not opposite.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from ufl.core.expr import Expr

from vem_petsc.element.derivatives import VALUE
from vem_petsc.errors import FormError
from vem_petsc.forms.expressions.curves import unmarked, with_curves
from vem_petsc.forms.expressions.frames import check_gradients
from vem_petsc.forms.expressions.sides import with_gap
from vem_petsc.forms.expressions.translation import (
    Entries,
    is_on_curve,
    marked_nodes_of,
    name_of,
    terminal_nodes,
)
from vem_petsc.forms.fields import (
    Parameter,
    family_of,
    function_name,
    support_of,
)
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.submesh.support import Support
from vem_petsc.surface.metric import Metric
from vem_petsc.symbolic.calculus import Differentiator, along_axis
from vem_petsc.symbolic.domain import Quantity
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, leaf, substitute
from vem_petsc.symbolic.translation import translate
from vem_petsc.utilities.arrays import Array

UNRESTRICTED = -1  # The side of a function that is restricted to neither "+" nor "-".
_SINGLE_VALUED = "SpatialCoordinate", "FacetArea"  # These are the same from both sides.


def node_across(
    expression: Expr,
    msh: Mesh,
    metrics: Sequence[Metric],
    is_along: bool,
    homes: Mapping[Support, int] | None,
) -> Node:
    """Translate a scalar expression on an edge, or at a vertex between two edges of a curve.

    Args:
        expression: The expression.
        msh: The mesh.
        metrics: The metrics on the "+" and the "-" side.
        is_along: Whether the place is a vertex of a curve.
        homes: For each subdomain, the side on which its unrestricted functions are read. If this is
            None, they stay `UNRESTRICTED`.
    """
    if metrics[0].is_intrinsic and not is_along:
        check_gradients(expression, msh)
    plus_axes = [_along_axis_of_side(axis, 0) for axis in (0, 1)]
    minus_axes = [_along_axis_of_side(axis, 1) for axis in (0, 1)]
    plus_inverse = metrics[0].inverse
    minus_inverse = _all_on_side(metrics[1].inverse, 1)

    def unrestricted(terminal: Expr) -> Entries:
        nodes = terminal_nodes(terminal, msh, metrics[0], True, is_along)
        if isinstance(terminal, Parameter) or name_of(terminal) in _SINGLE_VALUED:
            return nodes

        is_geometric = isinstance(terminal, Quantity) or not hasattr(terminal, "ufl_function_space")
        if not is_geometric:
            return _all_on_side(np.array(nodes), UNRESTRICTED)
        if is_on_curve(terminal) and not is_along:
            return nodes
        raise _missing_restriction(name_of(terminal))

    def gradient(node: Node) -> list[Node]:
        plus = np.array([differentiate(node) for differentiate in plus_axes])
        minus = np.array([differentiate(node) for differentiate in minus_axes])
        return list(plus @ plus_inverse + minus @ minus_inverse)

    def restricted(operand: Expr, sign: str) -> Array:
        side = "+-".index(sign)
        return _all_on_side(marked_nodes_of(operand, msh, metrics[side], True, is_along), side)

    with_both_curves = with_curves(with_curves(gradient, metrics[0], 0), metrics[1], 1)
    node = unmarked(translate(expression, unrestricted, with_both_curves, restricted)).item()
    return substitute(node, lambda symbol: _on_edge(symbol, is_along, homes))


def on_side(node: Node, side: int) -> Node:
    """Restrict an expression, which is written for one cell, to one side of an interior edge."""
    if side == 0:
        return node

    def move(symbol: Symbol) -> Node | None:
        if isinstance(symbol.source, Parameter):
            return None
        return leaf(dataclasses.replace(symbol, side=side))

    return substitute(node, move)


def _all_on_side(nodes: Array, side: int) -> Array:
    return np.array([on_side(node, side) for node in nodes.flat]).reshape(nodes.shape)


def _on_edge(symbol: Symbol, is_along: bool, homes: Mapping[Support, int] | None) -> Node | None:
    """What replaces a function's symbol on the edge, or None if the symbol stays.

    A value that both cells share needs no restriction, and is read on the "+" side. The exception
    is a function on a subdomain, which may have values on one side only.
    """
    family = family_of(symbol)
    if family is None:
        return None

    support = support_of(symbol)
    is_shared = family.is_global or (family.is_continuous and symbol.derivative == VALUE)
    if is_shared and support is not None and support.dim == 2:
        if symbol.side != UNRESTRICTED or homes is None:
            return None
        return leaf(dataclasses.replace(symbol, side=homes[support]))

    is_on_this_edge = family.is_on_curve and not is_along
    if is_shared or (is_on_this_edge and symbol.side == UNRESTRICTED):
        return leaf(dataclasses.replace(symbol, side=0))
    if symbol.side == UNRESTRICTED:
        what = "a derivative of" if family.is_continuous else "the discontinuous value of"
        raise _missing_restriction(f"{what} {function_name(symbol)}")
    return None if is_along else with_gap(symbol)


def _along_axis_of_side(axis: int, side: int) -> Differentiator:
    """The derivative along a coordinate of one side's chart.

    Unrestricted symbols count as those of the "+" side.
    """
    in_one_cell = along_axis(axis)

    def derivative_of(symbol: Symbol) -> Node:
        symbol_side = 0 if symbol.side == UNRESTRICTED else symbol.side
        if symbol_side != side:
            return ZERO
        derivative = in_one_cell(leaf(dataclasses.replace(symbol, side=0)))
        return on_side(derivative, symbol.side)

    return Differentiator(derivative_of)


def _missing_restriction(what: str) -> FormError:
    return FormError(
        f"in dS, {what} differs between the two cells, and needs a restriction: "
        '("+"), ("-"), ufl.avg or ufl.jump.'
    )
