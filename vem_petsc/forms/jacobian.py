"""Forms that follow from a compiled residual: its derivatives, and its part without unknowns.

They keep the residual's projections and quadrature, so that they agree with it to rounding.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

from vem_petsc.element.derivatives import Derivative
from vem_petsc.forms.blocks import Coefficients, nodes_in, simplified, slopes_of
from vem_petsc.forms.fields import DiscreteFunction, Space
from vem_petsc.forms.form import Form
from vem_petsc.forms.integrand import Action, Integrand, WeightDerivative
from vem_petsc.symbolic.calculus import polynomial_degree
from vem_petsc.symbolic.graph import ZERO, Node, Source, Symbol, substitute


def derivative(residual: Form, unknown: DiscreteFunction, space: Space | None = None) -> Form:
    """The bilinear form whose matrix is the derivative of the residual's vector by a function.

    The trial function is of `space`, which must have the dofs of the unknown. By default it is the
    space of the test function.
    """
    spaces = [residual.function_spaces[0], space or residual.function_spaces[0]]

    def differentiate(integrand: Integrand) -> Integrand:
        actions = integrand.actions
        return dataclasses.replace(
            integrand,
            spaces=spaces,
            blocks=simplified(slopes_of(integrand.blocks, unknown)),
            weights=next((each.weights for each in actions if each.operand is unknown), {}),
            actions=(),
            weight_derivatives=[d for each in actions for d in _weight_derivatives(each, unknown)],
        )

    form = _derived(residual, differentiate)
    form.rank, form.function_spaces = 2, spaces
    form.families = [residual.families[0], space.families if space else residual.families[0]]
    return form


def at_zero(residual: Form, unknowns: Sequence[DiscreteFunction]) -> Form:
    """The residual where its unknowns vanish."""

    def vanish(symbol: Symbol) -> Node | None:
        return ZERO if _is_among(symbol.source, unknowns) else None

    def rest_of(terms: Coefficients) -> Coefficients:
        nodes = {key: substitute(node, vanish) for key, node in terms.items()}
        return {key: node for key, node in nodes.items() if node is not ZERO}

    def restrict(integrand: Integrand) -> Integrand:
        blocks = {slots: rest for slots, c in integrand.blocks.items() if (rest := rest_of(c))}
        actions = [each for each in integrand.actions if not _is_among(each.operand, unknowns)]
        return dataclasses.replace(integrand, blocks=blocks, actions=actions)

    return _derived(residual, restrict)


def is_affine(residual: Form, unknowns: Sequence[DiscreteFunction]) -> bool:
    """Whether a residual is known to be affine in its unknowns."""
    return all(
        polynomial_degree(node, lambda symbol: _is_among(symbol.source, unknowns)) <= 1
        for integrand in residual.integrands
        for node in nodes_in(integrand.blocks)
    )


def _weight_derivatives(action: Action, unknown: DiscreteFunction) -> Iterator[WeightDerivative]:
    for (test, operand, varied), changes in slopes_of(action.weights, unknown).items():
        slopes: dict[Derivative, Coefficients] = {}
        for (alpha, beta, gamma), node in changes.items():
            slopes.setdefault(gamma, {})[alpha, beta] = node
        terms = action.weights[test, operand]
        yield WeightDerivative((test, varied), action.operand, operand.component, terms, slopes)


def _is_among(source: Source, unknowns: Sequence[DiscreteFunction]) -> bool:
    return any(source is unknown for unknown in unknowns)


def _derived(residual: Form, change: Callable[[Integrand], Integrand]) -> Form:
    form = residual.of([])
    for integral in residual.integrals:
        integrands = {chart: change(each) for chart, each in integral.integrands.items()}
        if any(each.blocks for each in integrands.values()):
            form.integrals.append(dataclasses.replace(integral, integrands=integrands))
    return form
