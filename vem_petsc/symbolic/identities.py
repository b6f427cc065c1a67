"""Tell whether expressions are identically equal, or zero, as far as arithmetic can show.

They are evaluated exactly, in the integers modulo a large prime, with arbitrary values for their
symbols and for the results of other functions. Different ones agree by a chance of about 1e-15.
"""

import math
import operator
import random
from collections.abc import Callable, Sequence

from vem_petsc.symbolic.graph import Node, in_order

_PRIME = 2**61 - 2373  # Not 2⁶¹ - 1, modulo which floats that differ by a factor 2⁶¹ are equal.
_RING: dict[str, Callable[..., int]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
}


def residues(roots: Sequence[Node]) -> list[int]:
    """A number for each node, which is 0 if it vanishes, and the same for nodes that are equal."""
    values: dict[Node, int] = {}
    chance = random.Random(0)
    for node in in_order(roots):
        operands = [values[each] for each in node.operands]
        if node.operation in _RING:
            value = _RING[node.operation](*operands)
        elif node.operation == "divide" and operands[1]:
            value = operands[0] * pow(operands[1], -1, _PRIME)
        elif node.operation == "number" and math.isfinite(node.value):
            above, below = node.value.as_integer_ratio()
            value = above * pow(below, -1, _PRIME)
        else:
            value = chance.randrange(_PRIME)
        values[node] = value % _PRIME
    return [values[root] for root in roots]
