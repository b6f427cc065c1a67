"""Randomised identity testing: whether expressions are equal, or zero, by the rules of arithmetic.

The expressions are evaluated exactly, in the integers modulo a large prime. Their symbols get
random values, and so do the results of all functions other than + - * /. Two expressions that
differ give the same residue with a probability of about 1e-15.
"""

import math
import operator
import random
from collections.abc import Callable, Sequence

from vem_petsc.symbolic.graph import Node, in_order

# The prime 2⁶¹ - 1 would not do: floats that differ by a factor of 2⁶¹ would have equal residues.
_PRIME = 2**61 - 2373

_RING_OPERATIONS: dict[str, Callable[..., int]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "negative": operator.neg,
}


def residues(roots: Sequence[Node]) -> list[int]:
    """A number for each expression. Equal expressions get equal numbers, and zero gets 0."""
    generator = random.Random(0)
    values: dict[Node, int] = {}
    for node in in_order(roots):
        operands = [values[operand] for operand in node.operands]
        if node.operation in _RING_OPERATIONS:
            value = _RING_OPERATIONS[node.operation](*operands)
        elif node.operation == "divide" and operands[1] != 0:
            value = _quotient(*operands)
        elif node.operation == "number" and math.isfinite(node.value):
            value = _quotient(*node.value.as_integer_ratio())
        else:
            value = generator.randrange(_PRIME)
        values[node] = value % _PRIME
    return [values[root] for root in roots]


def _quotient(numerator: int, denominator: int) -> int:
    """The numerator times the inverse of the denominator modulo the prime."""
    return numerator * pow(denominator, -1, _PRIME)
