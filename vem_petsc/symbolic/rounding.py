"""Running error analysis: bounds on the rounding error in the value of an expression."""

import math
from collections.abc import Callable, Sequence

from vem_petsc.symbolic.calculus import chain_rule
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, apply, in_order


def magnitudes(roots: Sequence[Node], of_symbol: Callable[[Symbol], Node]) -> list[Node]:
    """The *magnitude* of each expression: the size it would have if none of its terms cancelled.

    The magnitude times the machine epsilon bounds the expression's rounding error. Where that bound
    is not finite, as for the square root of 0, the magnitude is taken to be 0.

    Args:
        roots: The expressions.
        of_symbol: Gives the magnitude of a symbol.
    """
    bounds: dict[Node, Node] = {}
    for node in in_order(roots):
        if node.operation == "symbol":
            bounds[node] = of_symbol(node.value)
        else:
            bounds[node] = _magnitude(node, [bounds[operand] for operand in node.operands])
    return [_finite_or_zero(bounds[root]) for root in roots]


def _magnitude(node: Node, of_operands: list[Node]) -> Node:
    """The magnitude of a number or an operation, given the magnitudes of its operands."""
    if node.operation in ("add", "subtract", "negative"):
        return sum(of_operands, ZERO)
    if node.operation == "multiply":
        a, b = node.operands
        of_a, of_b = of_operands
        return of_a * _absolute(b) + _absolute(a) * of_b

    # The result is rounded itself, and each operand's error reaches it through the derivative.
    magnitude = _absolute(node)
    for position, operand in enumerate(node.operands):
        if operand.symbols:
            errors = [ZERO] * len(node.operands)
            errors[position] = of_operands[position]
            magnitude += _absolute(chain_rule(node, errors))
    return magnitude


def _absolute(node: Node) -> Node:
    return apply("absolute", node)


def _finite_or_zero(magnitude: Node) -> Node:
    is_finite = apply("less", magnitude, math.inf)
    return apply("where", is_finite, magnitude, 0)
