"""Exact derivatives of expressions, and their degrees as polynomials."""

import math
from collections.abc import Callable
from typing import Protocol, runtime_checkable

from vem_petsc.element.derivatives import GRADIENT
from vem_petsc.symbolic.graph import (
    ONE,
    ZERO,
    Node,
    SamplePoints,
    Source,
    Symbol,
    apply,
    in_order,
    leaf,
    symbols_in,
)
from vem_petsc.utilities.arrays import Array


@runtime_checkable
class DifferentiableSource(Source, Protocol):
    """A source that gives the derivatives of its symbols as expressions.

    For any other source, the derivative of a symbol is a new symbol, which the source must sample.
    """

    def slope(self, symbol: Symbol, axis: int) -> Node:
        """The derivative of one of the source's symbols along a chart coordinate."""


class _Coordinate:
    """The source of the chart coordinates."""

    def sample(self, points: SamplePoints, symbols: list[Symbol]) -> list[Array]:
        return [points.coordinates[symbol.component] for symbol in symbols]


COORDINATE = _Coordinate()
CHART_COORDINATES = (leaf(Symbol(COORDINATE, 0)), leaf(Symbol(COORDINATE, 1)))


class Differentiator:
    """Differentiates expressions by the chain rule, given a `rule` for the derivative of a symbol.

    It remembers all derivatives, so a subexpression that several calls share is visited once.
    """

    def __init__(self, rule: Callable[[Symbol], Node]) -> None:
        self._rule = rule
        self._derivatives: dict[Node, Node] = {}
        self._seen = frozenset[Symbol]()  # The symbols to which the rule has been applied.
        self._varying = frozenset[Symbol]()  # The seen symbols whose derivative is not zero.

    def __call__(self, root: Node) -> Node:
        if not root.symbols <= self._seen:
            self._differentiate_symbols(root)

        derivatives = self._derivatives
        for node in in_order([root], known=derivatives, among=self._varying):
            slopes = [derivatives.get(operand, ZERO) for operand in node.operands]
            is_constant = slopes.count(ZERO) == len(slopes)
            derivatives[node] = ZERO if is_constant else chain_rule(node, slopes)
        return derivatives.get(root, ZERO)

    def _differentiate_symbols(self, root: Node) -> None:
        """Apply the rule to the symbols of an expression."""
        for symbol in symbols_in([root]):
            slope = self._rule(symbol)
            self._derivatives[leaf(symbol)] = slope
            if slope is not ZERO:
                self._varying |= {symbol}
        self._seen |= root.symbols


def along_axis(axis: int) -> Differentiator:
    """The derivative along a chart coordinate."""

    def rule(symbol: Symbol) -> Node:
        if symbol.source is COORDINATE:
            return ONE if symbol.component == axis else ZERO
        if symbol.derivative is None:
            return ZERO
        if isinstance(symbol.source, DifferentiableSource):
            return symbol.source.slope(symbol, axis)

        x, y, *quantity = symbol.derivative
        dx, dy = GRADIENT[axis]
        return leaf(Symbol(symbol.source, symbol.component, (x + dx, y + dy, *quantity)))

    return Differentiator(rule)


def partial(variable: Symbol) -> Differentiator:
    """The derivative with respect to one symbol, with all other symbols held fixed."""
    return Differentiator(lambda symbol: ONE if symbol == variable else ZERO)


# For each function f of one argument: f'(a), given a and f(a).
_DERIVATIVES: dict[str, Callable[[Node, Node], Node]] = {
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

# For each Bessel function Z: the signs in the recurrence 2 Z'(ν, x) = ±Z(ν - 1, x) ± Z(ν + 1, x).
_BESSEL_SIGNS = {"jv": (1, -1), "yv": (1, -1), "iv": (1, 1), "kv": (-1, -1)}

_PIECEWISE_CONSTANT = {
    "sign",
    "less",
    "less_equal",
    "equal",
    "not_equal",
    "logical_and",
    "logical_or",
    "logical_not",
}


def chain_rule(node: Node, slopes: list[Node]) -> Node:
    """The derivative of an operation, given the derivatives of its operands."""
    a = node.operands[0]
    b = node.operands[-1]
    da = slopes[0]
    db = slopes[-1]

    match node.operation:
        case "add" | "subtract" | "negative":
            return apply(node.operation, *slopes)
        case "multiply" if da is ZERO:
            return a * db
        case "multiply" if db is ZERO:
            return da * b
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
        case name if name in _DERIVATIVES:
            return da * _DERIVATIVES[name](a, node)
        case name if name in _PIECEWISE_CONSTANT:
            return ZERO
    raise NotImplementedError(f"the operation {node.operation} has no rule for its derivative.")


def polynomial_degree(root: Node, of_symbol: Callable[[Symbol], float]) -> float:
    """The degree of an expression, given the degree of each symbol; infinity for no polynomial."""
    varying = frozenset(filter(of_symbol, root.symbols))
    degrees: dict[Node, float] = {}
    for node in in_order([root], among=varying):
        if node.operation == "symbol":
            degrees[node] = of_symbol(node.value)
        else:
            of_operands = [degrees.get(operand, 0) for operand in node.operands]
            degrees[node] = _degree_of_operation(node.operation, of_operands)
        if degrees[node] == math.inf:  # No operation lowers a degree.
            return math.inf
    return degrees.get(root, 0)


def _degree_of_operation(operation: str, degrees: list[float]) -> float:
    """The polynomial degree of an operation's result, given the degrees of its operands."""
    match operation:
        case "multiply":
            return sum(degrees)
        case "add" | "subtract" | "negative":
            return max(degrees)
        case "divide":
            must_be_constant = degrees[1:]  # The divisor.
        case "where":
            must_be_constant = degrees[:1]  # The condition.
        case _:
            must_be_constant = degrees
    return math.inf if any(must_be_constant) else max(degrees)
