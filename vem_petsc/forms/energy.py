"""The energy norm that belongs to a bilinear form, as a functional.

The square of the norm is the sum of the form's bending, diffusion and reaction terms, each in
absolute value. A term that pairs derivatives of different orders, such as advection, is left out.
"""

import dataclasses
from collections.abc import Callable, Hashable

from vem_petsc.element.derivatives import Derivative, order_of
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.forms.form import Form
from vem_petsc.forms.integrands.blocks import Blocks, Slot, scalar_blocks
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.symbolic.graph import ONE, ZERO, Node, Symbol, apply, leaf

# The order of the derivatives on both the test and the trial function.
_BENDING = 2
_DIFFUSION = 1
_REACTION = 0

_Function = Callable[[Slot, Derivative], Node]
"""A finite element function, as a map from a component and a derivative to their node."""


def energy_of_difference(a: Form, first: DiscreteFunction, second: DiscreteFunction) -> Form:
    """The squared energy norm of `first - second`, with the quadrature of the form `a`."""

    def difference(slot: Slot, derivative: Derivative) -> Node:
        minuend = leaf(Symbol(first, slot.component, derivative, slot.side))
        subtrahend = leaf(Symbol(second, slot.component, derivative, slot.side))
        return minuend - subtrahend

    integrals = []
    for integral in a.integrals:
        integrands = {}
        for chart, integrand in integral.integrands.items():
            density = _energy_density(integrand.blocks, difference)
            integrands[chart] = Integrand(density, [], scalar_blocks(density))
        if any(integrand.node is not ZERO for integrand in integrands.values()):
            integrals.append(dataclasses.replace(integral, integrands=integrands))
    return a.on_spaces([], integrals)


def _energy_density(blocks: Blocks, e: _Function) -> Node:
    """|K∇e·∇e| + |γe·e|, and the same for bending.

    In a system, each equation is first multiplied by the sign of its leading diagonal term.
    """
    traces = {order: _traces(blocks, order) for order in (_BENDING, _DIFFUSION, _REACTION)}
    leading_traces = traces[_REACTION] | traces[_DIFFUSION] | traces[_BENDING]
    components = {slot.component for slots in blocks for slot in slots}
    is_system = len(components) > 1

    # Each of these sums gets its own absolute value.
    sums: dict[Hashable, Node] = {}
    for (v, u), terms in blocks.items():
        for (alpha, beta), coefficient in terms.items():
            order = order_of(alpha)
            if order != order_of(beta) or order not in traces:
                continue

            if v.component in traces[order] and u.component in traces[order]:
                sign = apply("sign", leading_traces[v.component]) if is_system else ONE
                term = sign * coefficient * e(v, alpha) * e(u, beta)
                sums[order] = sums.get(order, ZERO) + term
            elif order == _DIFFUSION:
                # In a mixed form, such as Cahn-Hilliard, a field diffuses in another's equation.
                term = coefficient * e(u, alpha) * e(u, beta)
                sums[v, u] = sums.get((v, u), ZERO) + term
    return sum((apply("absolute", total) for total in sums.values()), ZERO)


def _traces(blocks: Blocks, order: int) -> dict[int, Node]:
    """The trace of each component's diagonal block, over the derivatives of one order.

    A component without such terms has no entry.
    """
    traces: dict[int, Node] = {}
    for (v, u), terms in blocks.items():
        for (alpha, beta), coefficient in terms.items():
            if v == u and alpha == beta and order_of(alpha) == order:
                traces[v.component] = traces.get(v.component, ZERO) + coefficient
    return traces
