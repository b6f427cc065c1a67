"""Split an integrand into the coefficients of its test and trial functions' derivatives."""

from collections.abc import Mapping, Sequence
from typing import Any

from vem_petsc.element.projectors import GRADIENT, VALUE, Derivative
from vem_petsc.errors import FormError
from vem_petsc.forms import scheme as rules
from vem_petsc.forms.expression import Argument
from vem_petsc.forms.scheme import Scheme
from vem_petsc.symbolic.calculus import partial
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, substitute, symbols_in
from vem_petsc.symbolic.program import Program

Coefficients = dict[Any, Node]
"""Keyed by a tuple with a derivative for the test function, and one for the trial function."""


class Integrand:
    """An integrand in one chart, with its measure.

    Attributes:
        coefficients: Its coefficients.
        operators: For a linear form, each function on which it acts as a bilinear form would,
            and that form's coefficients. They bring their stabilisation along.
        gradient_degrees: ℓ for each order k that occurs.
        degree: The degree of the quadrature.
        program: Computes all the coefficients.
    """

    def __init__(
        self, node: Node, schemes: Sequence[Scheme], degree: int | None, unknowns: Sequence[Any]
    ) -> None:
        self.coefficients: Coefficients = {(): node}
        for number, scheme in enumerate(schemes):
            self.coefficients = _split_argument(self.coefficients, Argument(number, scheme))
        self.operators: dict[Any, Coefficients] = {}
        if len(schemes) == 1 and schemes[0].degree:
            self.operators = _find_operators(self.coefficients, schemes[0], unknowns)

        sources = [symbol.source for symbol in symbols_in([node])]
        others = [source.scheme for source in sources if hasattr(source, "scheme")]
        self.gradient_degrees = {s.degree: rules.gradient_degree(s, {}) for s in others if s.degree}
        terms = self.coefficients if len(schemes) == 2 else next(iter(self.operators.values()), {})
        for scheme in (scheme for scheme in reversed(schemes) if scheme.degree):
            self.gradient_degrees[scheme.degree] = rules.gradient_degree(scheme, terms)
        self.degree = (
            rules.quadrature_degree(node, self.gradient_degrees) if degree is None else degree
        )

        groups = self.coefficients, *self.operators.values()
        self.program = Program(dict.fromkeys(node for group in groups for node in group.values()))


def _slopes(coefficients: Coefficients, source: Any) -> Coefficients:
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
    slopes = _slopes(coefficients, argument)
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
        source: _slopes(coefficients, source)
        for source in sources
        if hasattr(source, "scheme") and source.scheme.degree == scheme.degree
    }

    def stabilized(terms: Coefficients) -> Coefficients:
        return {k: node for k, node in terms.items() if k == (VALUE, VALUE) or {*k} <= {*GRADIENT}}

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
