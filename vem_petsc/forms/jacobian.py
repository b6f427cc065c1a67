"""Forms that follow from a compiled form: its derivatives, its action, and its value at zero.

They keep the form's projections, quadrature and stabilisation, so they agree with it to rounding.
"""

import dataclasses
from collections.abc import Sequence

from vem_petsc.forms.derivatives.multilinear import Direction, Summand
from vem_petsc.forms.fields import Argument, DiscreteFunction, Parameter, Space
from vem_petsc.forms.form import Form
from vem_petsc.forms.integrands.blocks import Coefficients, nodes_in, without_empty
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.symbolic.calculus import polynomial_degree
from vem_petsc.symbolic.graph import ONE, ZERO, Node, Symbol, substitute
from vem_petsc.utilities.identity import is_among


def derivative(form: Form, unknown: DiscreteFunction, space: Space | None = None) -> Form:
    """The derivative of a linear form or a functional with respect to the dofs of `unknown`.

    The new argument belongs to `space`, which must have the dofs of the unknown. By default that
    is the space of the test function.
    """
    space = space or form.function_spaces[0]
    direction = Direction.of_dofs(unknown, Argument(form.rank, space))
    spaces = [*form.function_spaces, space]
    return form.transformed(lambda integrand: integrand.along(direction), spaces)


def derivative_by_entry(form: Form, constant: Parameter, entry: int) -> Form:
    """The derivative of a form by one entry of a constant's flattened value."""
    direction = Direction({constant: {entry: [Summand(ONE, None)]}})
    return form.transformed(lambda integrand: integrand.along(direction), form.function_spaces)


def action(form: Form, function: DiscreteFunction) -> Form:
    """The action of a form on a function: the form's matrix or vector times the function's dofs."""
    spaces = form.function_spaces[:-1]
    return form.transformed(lambda integrand: integrand.applied(function), spaces)


def at_zero(residual: Form, unknowns: Sequence[DiscreteFunction]) -> Form:
    """What is left of a residual if some unknowns, in which it is affine, are zero."""

    def zero_if_unknown(symbol: Symbol) -> Node | None:
        return ZERO if is_among(symbol.source, unknowns) else None

    def remaining_terms(terms: Coefficients) -> Coefficients:
        nodes = {key: substitute(node, zero_if_unknown) for key, node in terms.items()}
        return {key: node for key, node in nodes.items() if node is not ZERO}

    def remainder(integrand: Integrand) -> Integrand:
        blocks = {slots: remaining_terms(terms) for slots, terms in integrand.blocks.items()}

        corrections = []
        for correction in integrand.corrections:
            if any(is_among(factor.source, unknowns) for factor in correction.factors):
                continue
            coefficients = remaining_terms(correction.coefficients)
            if coefficients:
                corrections.append(dataclasses.replace(correction, coefficients=coefficients))

        return dataclasses.replace(
            integrand, blocks=without_empty(blocks), actions=(), corrections=corrections
        )

    integrals = (integral.with_integrands(remainder) for integral in residual.integrals)
    return residual.of([integral for integral in integrals if not integral.is_zero])


def is_affine(residual: Form, unknowns: Sequence[DiscreteFunction]) -> bool:
    """Whether a residual is known to be affine in its unknowns."""

    def degree_of(symbol: Symbol) -> int:
        return 1 if is_among(symbol.source, unknowns) else 0

    blocks = [integrand.blocks for integrand in residual.integrands]
    return all(polynomial_degree(node, degree_of) <= 1 for node in nodes_in(*blocks))
