"""Split an integrand into the coefficients of its test and trial functions' derivatives."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from vem_petsc.element.projectors import GRADIENT, VALUE, Derivative
from vem_petsc.element.stabilization import is_stabilized
from vem_petsc.errors import FormError
from vem_petsc.forms.expression import CELL_SIZES, Argument
from vem_petsc.forms.scheme import Rule, Scheme
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.symbolic.calculus import partial
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, apply, in_order, substitute, symbols_in
from vem_petsc.symbolic.program import Program

Coefficients = dict[Any, Node]
"""Keyed by a tuple with a derivative for the test function, and one for the trial function."""


class Integrand:
    """An integrand in one chart, with its measure.

    Attributes:
        coefficients: Its coefficients.
        operators: For a linear form, each function on which it acts as a bilinear form would,
            and that form's coefficients. They bring their stabilisation along.
        program: Computes all the coefficients.
        gradient_degrees: ℓ for each order k that occurs; set by `with_degrees`.
        degree: The degree of the quadrature; likewise.
    """

    gradient_degrees: dict[int, int]
    degree: int

    def __init__(
        self, node: Node, schemes: Sequence[Scheme], degree: int | None, unknowns: Sequence[Any]
    ) -> None:
        self.coefficients: Coefficients = {(): node}
        for number, scheme in enumerate(schemes):
            self.coefficients = _split_argument(self.coefficients, Argument(number, scheme))
        self.operators: dict[Any, Coefficients] = {}
        if len(schemes) == 1 and schemes[0].degree:
            self.operators = _find_operators(self.coefficients, schemes[0], unknowns)

        groups = self.coefficients, *self.operators.values()
        self.program = Program(dict.fromkeys(node for group in groups for node in group.values()))

        symbols = [symbol for symbol in symbols_in([node]) if hasattr(symbol.source, "scheme")]
        others = sorted((symbol.source.scheme for symbol in symbols), key=lambda s: -s.degree)
        self._schemes: dict[int, Scheme] = {}
        for scheme in (scheme for scheme in (*schemes, *others) if scheme.degree):
            self._schemes.setdefault(scheme.degree, scheme)
        self._has_gradient = any(_derivative(symbol) != VALUE for symbol in symbols)
        self._node, self._rank, self._given_degree = node, len(schemes), degree

    def rule(self, geometry: Geometry, chart: int, on_sides: bool) -> Rule:
        """What chooses the degrees for this integrand."""
        terms, is_lean = next(iter(self.operators.values()), self.coefficients), not on_sides
        functions = [source for source in self.program.inputs if _is_function(source)]
        if self._rank == 1 and functions and not self.operators:  # An action between two spaces.
            terms = slopes_of(terms, max(functions, key=lambda each: each.count())) or terms
        if self._rank == 0:  # ∫u must agree with the mass matrix; an error's norm needs more.
            density = geometry.metrics[chart].density
            is_lean &= bool(functions) and _is_data_only_in(self._node, density)
        # Streamline diffusion must not raise ℓ: the load, which has ∇v too, could not follow.
        diffusion = {k: node for k, node in terms.items() if len(k) == 2 and {*k} <= {*GRADIENT}}
        if any(depends_on(diffusion, source) for source in CELL_SIZES):
            terms = {key: node for key, node in terms.items() if key not in diffusion}
        return Rule(geometry, chart, self._node, terms, self._schemes, self._given_degree, is_lean)

    def with_degrees(self, gradient_degree: int, degree: int) -> "Integrand":
        """A copy that is ready to be integrated, with ℓ for its test function's order."""
        ready = copy.copy(self)
        ready.degree = degree
        ready.gradient_degrees = {k: s.least_gradient_degree for k, s in self._schemes.items()}
        if self._has_gradient:
            ready.gradient_degrees[next(iter(self._schemes))] = gradient_degree
        return ready


def split_load(node: Node) -> tuple[Node, Node]:
    """The terms of a linear form that hold a function, and the others."""
    parts: dict[Node, tuple[Node, Node]] = {}
    for each in in_order([node]):
        held, free = ([parts[operand][i] for operand in each.operands] for i in (0, 1))
        if all(part is ZERO for part in held):
            is_function = each.operation == "symbol" and _is_function(each.value.source)
            parts[each] = (each, ZERO) if is_function else (ZERO, each)
        elif each.operation in ("add", "subtract", "negative"):
            parts[each] = apply(each.operation, *held), apply(each.operation, *free)
        elif each.operation == "multiply" and ZERO in held:
            factor = held.index(ZERO)
            parts[each] = free[factor] * held[1 - factor], free[factor] * free[1 - factor]
        else:
            parts[each] = each, ZERO
    return parts[node]


def _is_function(source: Any) -> bool:
    return hasattr(source, "scheme") and not isinstance(source, Argument)


def _is_data_only_in(node: Node, factor: Node) -> bool:
    """Whether nothing varies in a node but its functions and one factor."""
    symbols = [each.value for each in in_order([node], [factor]) if each.operation == "symbol"]
    return all(symbol.derivative is None or _is_function(symbol.source) for symbol in symbols)


def slopes_of(coefficients: Coefficients, source: Any) -> Coefficients:
    """The coefficients' derivatives by each derivative of a source, which extends their keys."""
    symbols = [s for s in symbols_in(coefficients.values()) if s.source == source]
    slopes: Coefficients = {}
    for symbol in sorted(symbols, key=_derivative):
        slope = partial(symbol)
        slopes |= {(*key, _derivative(symbol)): slope(node) for key, node in coefficients.items()}
    return {key: node for key, node in slopes.items() if node is not ZERO}


def _derivative(symbol: Symbol) -> Derivative:
    return symbol.derivative or VALUE


def depends_on(coefficients: Mapping[Any, Node], source: Any) -> bool:
    """Whether any of the coefficients reads a source."""
    return any(symbol.source == source for symbol in symbols_in(coefficients.values()))


def _split_argument(coefficients: Coefficients, argument: Argument) -> Coefficients:
    name = ("test", "trial")[argument.number]
    slopes = slopes_of(coefficients, argument)
    if depends_on(slopes, argument):
        raise FormError(
            f"the form is not linear in its {name} function; write a nonlinear problem with a "
            "fem.Function as its unknown."
        )
    for node in coefficients.values():
        if substitute(node, lambda symbol: ZERO if symbol.source == argument else None) is not ZERO:
            raise FormError(
                f"a term of the form is not linear in its {name} function, or lacks it; "
                "ufl.lhs and ufl.rhs part the bilinear terms from the linear."
            )
    return slopes


def _find_operators(
    coefficients: Coefficients, scheme: Scheme, unknowns: Sequence[Any]
) -> dict[Any, Coefficients]:
    """In a product of functions, such as γ w v, only one counts as the operand.

    It is one of `unknowns`, or else under diffusion, or else a linear factor, or else the newest.
    """
    sources = dict.fromkeys(symbol.source for symbol in symbols_in(coefficients.values()))
    candidates = {
        source: slopes_of(coefficients, source)
        for source in sources
        if hasattr(source, "scheme") and source.scheme.degree == scheme.degree
    }

    def stabilized(terms: Coefficients) -> Coefficients:
        return {key: node for key, node in terms.items() if is_stabilized(key)}

    def priority(function: Any) -> tuple[bool, bool, bool, int]:
        terms = candidates[function]
        has_diffusion = any((axis, axis) in terms for axis in GRADIENT)
        is_unknown = any(function is unknown for unknown in unknowns)
        return is_unknown, has_diffusion, not depends_on(terms, function), function.count()

    operators: dict[Any, Coefficients] = {}
    for function in sorted(candidates, key=priority, reverse=True):
        terms = stabilized(candidates[function])
        is_free = not any(depends_on(terms, other) for other in operators)
        if priority(function)[0] or (is_free and (terms or not operators)):
            operators[function] = candidates[function]
    return operators
