"""Scalar expressions as a graph in which equal subexpressions are one node."""

import itertools
import weakref
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import scipy.special

from vem_petsc.element.derivatives import VALUE, Derivative

_UFUNCS = """
    add subtract multiply divide negative power absolute sign sqrt exp log sin cos tan sinh cosh
    tanh arcsin arccos arctan arctan2 minimum maximum where less less_equal equal not_equal
    logical_and logical_or logical_not
"""
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _UFUNCS.split()},
    **{name: getattr(scipy.special, name) for name in ("erf", "jv", "yv", "iv", "kv")},
}
_MAX_EXPANDED_POWER = 16  # Up to it, repeated multiplication is faster than numpy's power.


class Source(Protocol):
    """Where the values of leaves come from."""

    def sample(self, points: Any, symbols: list["Symbol"]) -> list[Any]:
        """The values of some of its symbols: numbers, or arrays that broadcast to the points."""


@dataclass(frozen=True)
class Symbol:
    """A leaf of an expression.

    Attributes:
        source: A function, a constant, or a piece of the geometry.
        component: The flat index into the source's value.
        derivative: Which derivative in the chart is meant, or None if it is constant on cells.
        side: On an interior edge, 1 for the cell on its "-" side.
    """

    source: Source
    component: int = 0
    derivative: Derivative | None = VALUE
    side: int = 0


class Node:
    """An operation on other nodes, or a leaf: a "number" or a "symbol" with that `value`.

    It holds the set of `symbols` that it depends on, so that differentiation and substitution can
    skip the subexpressions that do not have the symbol in question.
    """

    __slots__ = ("__weakref__", "operands", "operation", "serial", "symbols", "value")

    def __init__(self, operation: str, operands: tuple["Node", ...], value: Any) -> None:
        self.operation = operation
        self.operands = operands
        self.value = value
        self.serial = next(_serials)
        symbols = frozenset([value] if operation == "symbol" else ())
        for each in operands:
            if not each.symbols <= symbols:
                symbols = each.symbols if symbols <= each.symbols else symbols | each.symbols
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
_nodes: "weakref.WeakValueDictionary[Any, Node]" = weakref.WeakValueDictionary()


def _unique(operation: str, operands: tuple[Node, ...], value: Any = None) -> Node:
    # A key must keep nothing alive: a symbol's source may lead to a mesh, which holds the node.
    name = weakref.ref(value) if operation == "symbol" else value
    key = operation, name, *[each.serial for each in operands]
    node = _nodes.get(key)
    if node is None:
        node = _nodes[key] = Node(operation, operands, value)
    return node


def number(value: float) -> Node:
    """The node of a number."""
    return _unique("number", (), float(value))


def leaf(symbol: Symbol) -> Node:
    """The node of a symbol."""
    return _unique("symbol", (), symbol)


ZERO = number(0)
ONE = number(1)


def apply(operation: str, *arguments: Node | float) -> Node:
    """The node of one of `OPERATIONS`, simplified."""
    operands = tuple([a if isinstance(a, Node) else number(a) for a in arguments])
    if not any([operand.symbols for operand in operands]):
        with np.errstate(all="ignore"):
            return number(OPERATIONS[operation](*(operand.value for operand in operands)))
    if operation in ("add", "multiply") and operands[1].serial < operands[0].serial:
        operands = operands[::-1]
    return _simplified(operation, *operands) or _unique(operation, operands)


def _simplified(operation: str, a: Node, b: Node = ZERO, c: Node = ZERO) -> Node | None:
    """A simpler node of the same value, if any. 0 and 1 sort first in sums and products."""
    match operation:
        case "add" if a is ZERO:
            return b
        case "add" if b.operation == "subtract" and b.operands[1] is a:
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
    """The nodes under `roots`, each after its operands.

    The search does not enter nodes that are `known`. If `among` is given, it also skips those that
    depend on none of these symbols.
    """
    order: dict[Node, None] = {}
    stack: list[Any] = list(roots)
    while stack:
        node = stack.pop()
        if node is None:  # All operands of the node below it are done.
            order[stack.pop()] = None
        elif not (
            node in order or node in known or (among is not None and among.isdisjoint(node.symbols))
        ):
            stack += node, None, *node.operands
    return list(order)


def symbols_in(roots: Iterable[Node]) -> list[Symbol]:
    """The symbols that the given nodes depend on, the oldest first."""
    symbols = frozenset[Symbol]().union(*(root.symbols for root in roots))
    return sorted(symbols, key=lambda symbol: leaf(symbol).serial)


def substitute(root: Node, rule: Callable[[Symbol], Node | None]) -> Node:
    """Replace each symbol for which `rule` returns a node."""
    return substitute_all([root], rule)[0]


def substitute_all(roots: Iterable[Node], rule: Callable[[Symbol], Node | None]) -> list[Node]:
    """`substitute` for several expressions, whose common parts are visited once."""
    roots = list(roots)
    changes = {symbol: node for symbol in symbols_in(roots) if (node := rule(symbol))}
    new: dict[Node, Node] = {}
    for node in in_order(roots, among=frozenset(changes)):
        operands = [new.get(operand, operand) for operand in node.operands]
        new[node] = apply(node.operation, *operands) if operands else changes[node.value]
    return [new.get(root, root) for root in roots]
