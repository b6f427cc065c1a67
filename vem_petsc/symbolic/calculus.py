"""Exact derivatives and polynomial degrees of expressions."""

import math
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

from vem_petsc.element.derivatives import GRADIENT
from vem_petsc.symbolic.graph import (
    ONE,
    ZERO,
    Node,
    Source,
    Symbol,
    apply,
    in_order,
    leaf,
    symbols_in,
)


@runtime_checkable
class DifferentiableSource(Source, Protocol):
    """A source that gives its derivatives as expressions. Any other is asked for their values."""

    def slope(self, symbol: Symbol, axis: int) -> Node:
        """The derivative of one of its symbols along a chart coordinate."""


class _Coordinate:
    """The source of the chart coordinates."""

    def sample(self, points: Any, symbols: list[Symbol]) -> list[Any]:
        return [points.coordinates[symbol.component] for symbol in symbols]


COORDINATE = _Coordinate()
CHART_COORDINATES = (leaf(Symbol(COORDINATE, 0)), leaf(Symbol(COORDINATE, 1)))


class Differentiator:
    """Applies the chain rule, given the derivative of each symbol, and remembers its work."""

    def __init__(self, rule: Callable[[Symbol], Node]) -> None:
        self._rule = rule
        self._known: dict[Node, Node] = {}
        self._seen = self._varying = frozenset[Symbol]()

    def __call__(self, root: Node) -> Node:
        known = self._known
        for symbol in symbols_in([root]) if not root.symbols <= self._seen else ():
            known[leaf(symbol)] = slope = self._rule(symbol)
            self._varying |= {symbol} if slope is not ZERO else set()
        self._seen |= root.symbols
        for node in in_order([root], known, self._varying):
            slopes = [known.get(operand, ZERO) for operand in node.operands]
            known[node] = ZERO if slopes.count(ZERO) == len(slopes) else chain_rule(node, slopes)
        return known.get(root, ZERO)


def along_axis(axis: int) -> Differentiator:
    """The derivative along a chart coordinate."""

    def rule(symbol: Symbol) -> Node:
        if symbol.source is COORDINATE:
            return ONE if symbol.component == axis else ZERO
        if symbol.derivative is None:
            return ZERO
        if isinstance(symbol.source, DifferentiableSource):
            return symbol.source.slope(symbol, axis)
        (x, y, *part) = symbol.derivative
        (dx, dy) = GRADIENT[axis]
        return leaf(Symbol(symbol.source, symbol.component, (x + dx, y + dy, *part)))

    return Differentiator(rule)


def partial(variable: Symbol) -> Differentiator:
    """The derivative with respect to one symbol, with all the others held fixed."""
    return Differentiator(lambda symbol: ONE if symbol == variable else ZERO)


_SLOPES: dict[str, Callable[[Node, Node], Node]] = {  # f'(a), given a and f(a).
    "absolute": lambda a, f: apply("sign", a),
    "sqrt": lambda a, f: 0.5 / f,
    "exp": lambda a, f: f,
    "log": lambda a, f: 1 / a,
    "sin": lambda a, f: apply("cos", a),
    "cos": lambda a, f: -apply("sin", a),
    "tan": lambda a, f: 1 + f * f,
    "sinh": lambda a, f: apply("cosh", a),
    "cosh": lambda a, f: apply("sinh", a),
    "tanh": lambda a, f: 1 - f * f,
    "arcsin": lambda a, f: 1 / apply("sqrt", 1 - a * a),
    "arccos": lambda a, f: -1 / apply("sqrt", 1 - a * a),
    "arctan": lambda a, f: 1 / (1 + a * a),
    "erf": lambda a, f: 2 / math.sqrt(math.pi) * apply("exp", -a * a),
}
_BESSEL_SIGNS = {"jv": (1, -1), "yv": (1, -1), "iv": (1, 1), "kv": (-1, -1)}


def chain_rule(node: Node, slopes: list[Node]) -> Node:
    """The derivative of an operation, given those of its operands."""
    a = node.operands[0]
    b = node.operands[-1]
    da = slopes[0]
    db = slopes[-1]
    match node.operation:
        case "add" | "subtract" | "negative":
            return apply(node.operation, *slopes)
        case "multiply":
            return da * b + a * db
        case "divide":
            return (da - node * db) / b
        case "power":
            return da * (b * a ** (b - 1)) + db * (node * apply("log", a))
        case "arctan2":
            return (b * da - a * db) / (a * a + b * b)
        case "minimum":
            return apply("where", apply("less", a, b), da, db)
        case "maximum":
            return apply("where", apply("less", b, a), da, db)
        case "where":
            return apply("where", a, *slopes[1:])
        case name if name in _BESSEL_SIGNS:
            below, above = _BESSEL_SIGNS[name]
            return db * (below * apply(name, a - 1, b) + above * apply(name, a + 1, b)) / 2
        case name if name in _SLOPES:
            return da * _SLOPES[name](a, node)
    return ZERO  # Conditions and signs are piecewise constant.


# The operands that must be constant for the result to be a polynomial. By default, all must be.
_NONLINEAR_OPERANDS = {
    **dict.fromkeys(("add", "subtract", "negative"), slice(0)),
    "divide": slice(1, 2),
    "where": slice(1),
}


def polynomial_degree(root: Node, of_symbol: Callable[[Symbol], float]) -> float:
    """The degree as a polynomial, given each symbol's; infinite if it has none."""
    degrees: dict[Node, float] = {}
    for node in in_order([root], among=frozenset(filter(of_symbol, root.symbols))):
        below = [degrees.get(operand, 0) for operand in node.operands]
        if node.operation == "symbol":
            degrees[node] = of_symbol(node.value)
        elif node.operation == "multiply":
            degrees[node] = sum(below)
        elif not any(below[_NONLINEAR_OPERANDS.get(node.operation, slice(None))]):
            degrees[node] = max(below, default=0)
        else:
            degrees[node] = math.inf
    return degrees.get(root, 0)
