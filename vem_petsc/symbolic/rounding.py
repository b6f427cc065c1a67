"""Running error analysis: how much rounding an expression may hold."""

import math
from collections.abc import Callable, Sequence

from vem_petsc.symbolic.calculus import chain_rule
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, apply, in_order


def magnitudes(roots: Sequence[Node], of_symbol: Callable[[Symbol], Node]) -> list[Node]:
    """For each expression, one that bounds its rounding error once it is multiplied by ε.

    It is the size that the expression would have if none of its terms cancelled. Where the bound is
    not finite, as for the root of 0, it is 0.

    Args:
        roots: The expressions.
        of_symbol: Gives the same for a symbol.
    """
    found: dict[Node, Node] = {}
    for node in in_order(roots):
        if node.operation == "symbol":
            found[node] = of_symbol(node.value)
        elif node.operation in ("add", "subtract", "negative"):
            found[node] = sum((found[each] for each in node.operands), ZERO)
        elif node.operation == "multiply":
            a, b = node.operands
            found[node] = found[a] * _size(b) + _size(a) * found[b]
        else:
            found[node] = _size(node)
            for place, operand in enumerate(node.operands):
                if operand.symbols:
                    errors = [ZERO] * len(node.operands)
                    errors[place] = found[operand]
                    found[node] += _size(chain_rule(node, errors))
    return [apply("where", apply("less", found[each], math.inf), found[each], 0) for each in roots]


def _size(node: Node) -> Node:
    return apply("absolute", node)
