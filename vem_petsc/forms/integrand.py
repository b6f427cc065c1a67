"""Split an integrand into the coefficients of its test and trial functions' derivatives."""

from collections.abc import Sequence

from vem_petsc.element.families.family import Family
from vem_petsc.element.projectors import GRADIENT, VALUE, Derivative
from vem_petsc.element.stabilization import is_stabilized
from vem_petsc.errors import FormError
from vem_petsc.forms.fields import Argument, Field
from vem_petsc.symbolic.calculus import partial
from vem_petsc.symbolic.graph import (
    ZERO,
    Node,
    Source,
    Symbol,
    apply,
    in_order,
    substitute,
    symbols_in,
)
from vem_petsc.symbolic.program import Program

Coefficients = dict[tuple[Derivative, ...], Node]
"""Keyed by a tuple with a derivative for the test function, and one for the trial function."""


class Integrand:
    """An integrand in one chart, with its measure.

    Attributes:
        node: The whole of it.
        families: Those of its test and its trial function.
        coefficients: Its coefficients.
        operators: For a linear form, each function on which it acts as a bilinear form would,
            and that form's coefficients. They bring their stabilisation along.
        program: Computes all the coefficients.
    """

    def __init__(self, node: Node, families: Sequence[Family], unknowns: Sequence[Field]) -> None:
        self.node, self.families = node, families
        self.coefficients: Coefficients = {(): node}
        for number, family in enumerate(families):
            self.coefficients = _split_argument(self.coefficients, Argument(number, family))
        self.operators: dict[Field, Coefficients] = {}
        if len(families) == 1:
            self.operators = _find_operators(self.coefficients, families[0], unknowns)
        self.program = program_of([self.coefficients, *self.operators.values()])

    @property
    def fields(self) -> list[Field]:
        """The functions that it reads."""
        return [source for source in self.program.inputs if isinstance(source, Field)]


def program_of(groups: Sequence[Coefficients]) -> Program:
    """The program that computes some groups of coefficients, each distinct one once."""
    return Program(dict.fromkeys(node for group in groups for node in group.values()))


def split_load(node: Node) -> tuple[Node, Node]:
    """The terms of a linear form that hold a function, and the others."""
    parts: dict[Node, tuple[Node, Node]] = {}
    for each in in_order([node]):
        held, free = ([parts[operand][i] for operand in each.operands] for i in (0, 1))
        if all(part is ZERO for part in held):
            is_function = each.operation == "symbol" and isinstance(each.value.source, Field)
            parts[each] = (each, ZERO) if is_function else (ZERO, each)
        elif each.operation in ("add", "subtract", "negative"):
            parts[each] = apply(each.operation, *held), apply(each.operation, *free)
        elif each.operation == "multiply" and ZERO in held:
            factor = held.index(ZERO)
            parts[each] = free[factor] * held[1 - factor], free[factor] * free[1 - factor]
        else:
            parts[each] = each, ZERO
    return parts[node]


def slopes_of(coefficients: Coefficients, source: Source) -> Coefficients:
    """The coefficients' derivatives by each derivative of a source, which extends their keys."""
    symbols = [s for s in symbols_in(coefficients.values()) if s.source == source]
    slopes: Coefficients = {}
    for symbol in sorted(symbols, key=_derivative):
        slope = partial(symbol)
        slopes |= {(*key, _derivative(symbol)): slope(node) for key, node in coefficients.items()}
    return {key: node for key, node in slopes.items() if node is not ZERO}


def _derivative(symbol: Symbol) -> Derivative:
    return symbol.derivative or VALUE


def depends_on(coefficients: Coefficients, source: Source) -> bool:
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
    coefficients: Coefficients, family: Family, unknowns: Sequence[Field]
) -> dict[Field, Coefficients]:
    """In a product of functions, such as γ w v, only one counts as the operand.

    It is one of `unknowns`, or else under diffusion, or else a linear factor, or else the newest.
    """
    sources = dict.fromkeys(symbol.source for symbol in symbols_in(coefficients.values()))
    candidates = {
        source: slopes_of(coefficients, source)
        for source in sources
        if isinstance(source, Field) and family.stabilizes(source.family)
    }

    def stabilized(terms: Coefficients) -> Coefficients:
        return {key: node for key, node in terms.items() if is_stabilized(key)}

    def priority(function: Field) -> tuple[bool, bool, bool, int]:
        terms = candidates[function]
        has_diffusion = any((axis, axis) in terms for axis in GRADIENT)
        is_unknown = any(function is unknown for unknown in unknowns)
        return is_unknown, has_diffusion, not depends_on(terms, function), function.count()

    operators: dict[Field, Coefficients] = {}
    for function in sorted(candidates, key=priority, reverse=True):
        terms = stabilized(candidates[function])
        is_free = not any(depends_on(terms, other) for other in operators)
        if priority(function)[0] or (is_free and (terms or not operators)):
            operators[function] = candidates[function]
    return operators
