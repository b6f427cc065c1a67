"""Forms that follow from a compiled form: its derivatives, its action, and its value at zero.

They keep its projections, quadrature and stabilisation, so that they agree with it to rounding.
"""

import dataclasses
from collections.abc import Sequence

from vem_petsc.forms.derivatives.multilinear import Direction
from vem_petsc.forms.fields import Argument, DiscreteFunction, Parameter, Space
from vem_petsc.forms.form import Form
from vem_petsc.forms.integrands.blocks import Coefficients, nodes_in
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.symbolic.calculus import polynomial_degree
from vem_petsc.symbolic.graph import ONE, ZERO, Node, Source, Symbol, substitute


def derivative(form: Form, unknown: DiscreteFunction, space: Space | None = None) -> Form:
    """The form that assembles to the derivatives of a vector or a number by a function's dofs.

    Its new argument is of `space`, which must have the dofs of the unknown. By default it is the
    space of the test function.
    """
    space = space or form.function_spaces[0]
    direction = Direction.of_dofs(unknown, Argument(form.rank, space))
    return form.transformed(lambda each: each.along(direction), [*form.function_spaces, space])


def derivative_by_entry(form: Form, constant: Parameter, entry: int) -> Form:
    """The derivative by one entry of a constant's flattened value."""
    direction = Direction({constant: {entry: [(ONE, None)]}})
    return form.transformed(lambda each: each.along(direction), form.function_spaces)


def action(form: Form, function: DiscreteFunction) -> Form:
    """The form that assembles to a matrix or a vector times a function's dofs."""
    return form.transformed(lambda each: each.applied(function), form.function_spaces[:-1])


def at_zero(residual: Form, unknowns: Sequence[DiscreteFunction]) -> Form:
    """An affine residual where its unknowns vanish."""

    def vanish(symbol: Symbol) -> Node | None:
        return ZERO if _is_among(symbol.source, unknowns) else None

    def rest_of(terms: Coefficients) -> Coefficients:
        nodes = {key: substitute(node, vanish) for key, node in terms.items()}
        return {key: node for key, node in nodes.items() if node is not ZERO}

    def restrict(integrand: Integrand) -> Integrand:
        blocks = {slots: rest for slots, c in integrand.blocks.items() if (rest := rest_of(c))}
        corrections = [
            dataclasses.replace(each, coefficients=rest)
            for each in integrand.corrections
            if not any(_is_among(factor.source, unknowns) for factor in each.factors)
            and (rest := rest_of(each.coefficients))
        ]
        return dataclasses.replace(integrand, blocks=blocks, actions=(), corrections=corrections)

    integrals = (each.with_integrands(restrict) for each in residual.integrals)
    return residual.of([each for each in integrals if not each.is_zero])


def is_affine(residual: Form, unknowns: Sequence[DiscreteFunction]) -> bool:
    """Whether a residual is known to be affine in its unknowns."""
    return all(
        polynomial_degree(node, lambda symbol: _is_among(symbol.source, unknowns)) <= 1
        for integrand in residual.integrands
        for node in nodes_in(integrand.blocks)
    )


def _is_among(source: Source | int, unknowns: Sequence[DiscreteFunction]) -> bool:
    return any(source is unknown for unknown in unknowns)
