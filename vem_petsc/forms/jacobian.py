"""Forms that follow from a compiled residual: its derivatives, and its part without unknowns.

They keep the residual's projections and quadrature, so that they agree with it to rounding.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence

from vem_petsc.element.projectors import Derivative
from vem_petsc.element.stabilization import is_stabilized
from vem_petsc.forms.fields import Field
from vem_petsc.forms.form import Form
from vem_petsc.forms.integrand import Coefficients, Integrand, program_of, slopes_of
from vem_petsc.symbolic.calculus import polynomial_degree
from vem_petsc.symbolic.graph import ZERO, Node, Source, Symbol, substitute


@dataclasses.dataclass(frozen=True)
class WeightDerivative:
    """How the weights with which a residual stabilises `operand` vary with an unknown.

    Attributes:
        operand: The function that is stabilised.
        terms: The coefficients that give the weights.
        slopes: Their derivatives by each derivative of the unknown.
    """

    operand: Field
    terms: Coefficients
    slopes: dict[Derivative, Coefficients]


class JacobianIntegrand(Integrand):
    """The derivative of a residual's integrand by a function."""

    def __init__(self, residual: Integrand, unknown: Field) -> None:
        vars(self).update(vars(residual))
        self.coefficients, self.operators = slopes_of(residual.coefficients, unknown), {}
        self.weight_derivatives: list[WeightDerivative] = []
        groups = [self.coefficients]
        for operand, operator in residual.operators.items():
            terms = {key: node for key, node in operator.items() if is_stabilized(key)}
            slopes: dict[Derivative, Coefficients] = {}
            for (alpha, beta, gamma), node in slopes_of(terms, unknown).items():
                slopes.setdefault(gamma, {})[alpha, beta] = node
            if slopes:
                self.weight_derivatives.append(WeightDerivative(operand, terms, slopes))
                groups += [terms, *slopes.values()]
        self.program = program_of(groups)


def derivative(residual: Form, unknown: Field) -> Form:
    """The bilinear form whose matrix is the derivative of the residual's vector by a function."""
    form = _derived(residual, lambda integrand: JacobianIntegrand(integrand, unknown))
    form.rank, form.families = 2, residual.families * 2
    form.function_spaces = residual.function_spaces * 2
    return form


def at_zero(residual: Form, unknowns: Sequence[Field]) -> Form:
    """The residual where its unknowns vanish."""

    def vanish(symbol: Symbol) -> Node | None:
        return ZERO if _is_among(symbol.source, unknowns) else None

    def restrict(integrand: Integrand) -> Integrand:
        rest = copy.copy(integrand)
        nodes = {key: substitute(node, vanish) for key, node in integrand.coefficients.items()}
        rest.coefficients = {key: node for key, node in nodes.items() if node is not ZERO}
        rest.operators = {f: c for f, c in rest.operators.items() if not _is_among(f, unknowns)}
        rest.program = program_of([rest.coefficients, *rest.operators.values()])
        return rest

    return _derived(residual, restrict)


def is_affine(residual: Form, unknowns: Sequence[Field]) -> bool:
    """Whether a residual is known to be linear in its unknowns, but for a load."""
    if any(unknown.family.degree == 0 for unknown in unknowns):
        return False  # `polynomial_degree` takes such functions for constants.
    return all(
        polynomial_degree(node, lambda symbol: _is_among(symbol.source, unknowns)) <= 1
        for integral in residual.integrals
        for integrand in integral.integrands
        for node in integrand.coefficients.values()
    )


def _is_among(source: Source, unknowns: Sequence[Field]) -> bool:
    return any(source is unknown for unknown in unknowns)


def _derived(residual: Form, change: Callable[[Integrand], Integrand]) -> Form:
    form = copy.copy(residual)
    form.integrals = []
    for integral in residual.integrals:
        integrands = [change(each) for each in integral.integrands]
        is_needed = any(each.coefficients for each in integrands)
        entities = integral.entities if is_needed else integral.entities[:0]
        form.integrals.append(
            dataclasses.replace(integral, entities=entities, integrands=integrands)
        )
    return form
