"""Scalar expressions as a directed acyclic graph, in which equal subexpressions are one node.

Nodes are made only by `number`, `leaf` and `apply`, which return the existing node if there is one
(hash consing). So `is` tells whether two expressions have the same form.

A leaf is a number or a *symbol*. Every symbol has a *source*, such as a function, a constant or the
chart coordinate, which gives the symbol's values at any points.
"""

import itertools
import weakref
from collections.abc import Callable, Container, Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from vem_petsc.element.derivatives import VALUE, Derivative
from vem_petsc.kernels.opcodes import UNCOMPILED, Opcode, numpy_function

SamplePoints = Any
"""The points at which sources are sampled. Each source decides which kind of points it takes."""

Values = Any
"""The values at some points: an array that broadcasts to their shape, or else a single number."""

OPERATIONS: dict[str, Callable[..., Values]] = {
    name: numpy_function(name)
    for name in [*Opcode.__members__, *UNCOMPILED]
    if name != Opcode.positive.name  # An expression never needs a copy.
}
"""The function that evaluates each operation, by the name in `Node.operation`."""

_MAX_EXPANDED_POWER = 16  # Up to this exponent, repeated multiplication beats numpy's power.


class Source(Protocol):
    """An object that gives values to symbols."""

    def sample(self, points: SamplePoints, symbols: list["Symbol"]) -> list[Values]:
        """The values at the points of some of this source's symbols."""


@dataclass(frozen=True)
class Symbol:
    """A variable of an expression: one component of a source, or a derivative of that component.

    Attributes:
        source: A function, a constant, or a geometric quantity.
        component: The flat index into the source's value.
        derivative: Which derivative in the chart is meant. It is None for a symbol that is constant
            on each cell.
        side: On an interior edge, 0 for the cell on the "+" side, and 1 for that on the "-" side.
    """

    source: Source
    component: int = 0
    derivative: Derivative | None = VALUE
    side: int = 0


class Node:
    """An expression: a leaf, or an operation on other nodes.

    Attributes:
        operation: A key of `OPERATIONS`, or for a leaf "number" or "symbol".
        operands: The arguments of the operation. A leaf has none.
        value: The float or the `Symbol` of a leaf, and None for any other node.
        serial: A number that increases in the order in which nodes are made.
        symbols: All symbols on which the expression depends. With this set, differentiation and
            substitution can skip the subexpressions that they would not change.
    """

    __slots__ = ("__weakref__", "operands", "operation", "serial", "symbols", "value")

    def __init__(self, operation: str, operands: tuple["Node", ...], value: Any) -> None:
        self.operation = operation
        self.operands = operands
        self.value = value
        self.serial = next(_serials)

        # The node shares an operand's set wherever it can, in place of making a new one.
        symbols = frozenset([value] if operation == "symbol" else ())
        for operand in operands:
            if symbols < operand.symbols:
                symbols = operand.symbols
            elif not operand.symbols <= symbols:
                symbols = symbols | operand.symbols
        self.symbols: frozenset[Symbol] = symbols

    def __add__(self, other: "Node | float") -> "Node":
        return apply("add", self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return apply("subtract", self, other)

    def __rsub__(self, other: float) -> "Node":
        return apply("subtract", other, self)

    def __mul__(self, other: "Node | float") -> "Node":
        return apply("multiply", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return apply("divide", self, other)

    def __rtruediv__(self, other: float) -> "Node":
        return apply("divide", other, self)

    def __pow__(self, other: "Node | float") -> "Node":
        return apply("power", self, other)

    def __neg__(self) -> "Node":
        return apply("negative", self)

    __radd__ = __add__
    __rmul__ = __mul__


_serials = itertools.count()
_nodes: weakref.WeakValueDictionary[Hashable, Node] = weakref.WeakValueDictionary()


def _unique(
    operation: str, operands: tuple[Node, ...], value: float | Symbol | None = None
) -> Node:
    """The one node with these attributes, which is made if it does not exist."""
    # A key must keep nothing alive: a symbol's source may lead to a mesh, which holds the node.
    weak_value = weakref.ref(value) if operation == "symbol" else value
    key = operation, weak_value, *[operand.serial for operand in operands]

    node = _nodes.get(key)
    if node is None:
        node = Node(operation, operands, value)
        _nodes[key] = node
    return node


def number(value: float) -> Node:
    """The node of a number."""
    return _unique("number", (), float(value))


def leaf(symbol: Symbol) -> Node:
    """The node of a symbol."""
    return _unique("symbol", (), symbol)


ZERO = number(0)
ONE = number(1)

# On the stack of `in_order`, this marker lies between a node and the node's operands.
_OPERANDS_DONE = Node("marker", (), None)


def apply(operation: str, *arguments: Node | float) -> Node:
    """The node that applies one of `OPERATIONS` to some arguments, simplified."""
    operands = tuple([a if isinstance(a, Node) else number(a) for a in arguments])

    is_constant = not any([operand.symbols for operand in operands])
    if is_constant:
        with np.errstate(all="ignore"):
            return number(OPERATIONS[operation](*(operand.value for operand in operands)))

    # The older operand comes first, so that a + b and b + a are the same node.
    if operation in ("add", "multiply") and operands[1].serial < operands[0].serial:
        operands = operands[::-1]

    simpler = _simplified(operation, *operands)
    return _unique(operation, operands) if simpler is None else simpler


def _simplified(operation: str, a: Node, b: Node = ZERO, c: Node = ZERO) -> Node | None:
    """A simpler node with the value of `operation(a, b, c)`, or None if no rule applies.

    `ZERO` and `ONE` are the oldest nodes, so in a sum or a product they are the operand a.
    """
    match operation:
        case "add" if a is ZERO:
            return b
        case "add" if b.operation == "subtract" and b.operands[1] is a:  # a + (x - a)
            return b.operands[0]
        case "subtract" if b is ZERO:
            return a
        case "subtract" if a is ZERO:
            return -b
        case "subtract" if a is b:
            return ZERO
        case "multiply" | "divide" if a is ZERO:
            return ZERO
        case "multiply" if a is ONE:
            return b
        case "divide" | "power" if b is ONE:
            return a
        case "divide" if b.operation == "number":
            return a * (ONE / b)
        case "negative" if a.operation == "negative":
            return a.operands[0]
        case "power" if b is ZERO:
            return ONE
        case "power" if b.operation == "number" and b.value in range(2, _MAX_EXPANDED_POWER + 1):
            half = a ** (b.value // 2)
            return half * half * a ** (b.value % 2)
        case "where" if b is c or a.operation == "number":
            return c if a is ZERO else b
    return None


def in_order(
    roots: Iterable[Node], known: Container[Node] = (), among: frozenset[Symbol] | None = None
) -> list[Node]:
    """The `roots` and their subexpressions in topological order: each node after its operands.

    Args:
        roots: The expressions.
        known: Nodes that the search neither lists nor enters.
        among: If given, the search also skips the nodes that depend on none of these symbols.
    """
    order: dict[Node, None] = {}
    stack = list(roots)
    while stack:
        node = stack.pop()
        if node is _OPERANDS_DONE:
            order[stack.pop()] = None
            continue

        if node in order or node in known:
            continue
        if among is None or not among.isdisjoint(node.symbols):
            stack += node, _OPERANDS_DONE, *node.operands
    return list(order)


def symbols_in(roots: Iterable[Node]) -> list[Symbol]:
    """The symbols on which some expressions depend, the oldest first."""
    symbols = frozenset[Symbol]().union(*(root.symbols for root in roots))
    return sorted(symbols, key=lambda symbol: leaf(symbol).serial)


def substitute(root: Node, rule: Callable[[Symbol], Node | None]) -> Node:
    """The expression in which each symbol is replaced by `rule(symbol)`, unless that is None."""
    (result,) = substitute_all([root], rule)
    return result


def substitute_all(roots: Iterable[Node], rule: Callable[[Symbol], Node | None]) -> list[Node]:
    """`substitute` for several expressions, whose common subexpressions are visited once."""
    roots = list(roots)
    replacements = {}
    for symbol in symbols_in(roots):
        replacement = rule(symbol)
        if replacement is not None:
            replacements[symbol] = replacement

    rebuilt: dict[Node, Node] = {}
    for node in in_order(roots, among=frozenset(replacements)):
        if node.operands:
            operands = [rebuilt.get(operand, operand) for operand in node.operands]
            rebuilt[node] = apply(node.operation, *operands)
        else:
            rebuilt[node] = replacements[node.value]
    return [rebuilt.get(root, root) for root in roots]
