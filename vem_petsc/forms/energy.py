"""The energy norm that belongs to a bilinear form, as a functional.

Its square is the form's bending, diffusion and reaction, each without its sign. Advection, and any
other term that pairs derivatives of different orders, has no part in it.
"""

import dataclasses
from collections.abc import Callable

from vem_petsc.element.derivatives import Derivative, order_of
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.forms.form import Form
from vem_petsc.forms.integrands.blocks import Blocks, Slot
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.symbolic.graph import ONE, ZERO, Node, Symbol, apply, leaf

_Function = Callable[[Slot, Derivative], Node]
_BENDING, _DIFFUSION, _REACTION = 2, 1, 0  # The order of the derivatives on both functions.


def energy_of_difference(a: Form, first: DiscreteFunction, second: DiscreteFunction) -> Form:
    """The square of the norm of a difference, with the quadrature that resolves the form."""

    def difference(slot: Slot, derivative: Derivative) -> Node:
        u, w = (leaf(Symbol(f, slot.component, derivative, slot.side)) for f in (first, second))
        return u - w

    integrals = []
    for integral in a.integrals:
        nodes = {c: _density(each.blocks, difference) for c, each in integral.integrands.items()}
        if any(node is not ZERO for node in nodes.values()):
            integrands = {c: Integrand(node, [], {(): {(): node}}) for c, node in nodes.items()}
            integrals.append(dataclasses.replace(integral, integrands=integrands))
    form = a.of(integrals)
    form.rank = 0
    form.function_spaces = []
    form.families = []
    return form


def _density(blocks: Blocks, e: _Function) -> Node:
    """|K∇e·∇e| + |γe·e|, where each equation of a system is first given a positive diagonal."""
    traces = {order: _traces(blocks, order) for order in (_BENDING, _DIFFUSION, _REACTION)}
    diagonals = traces[_REACTION] | traces[_DIFFUSION] | traces[_BENDING]
    is_system = len({slot.component for slots in blocks for slot in slots}) > 1
    parts: dict[object, Node] = {}
    for (v, u), terms in blocks.items():
        for (alpha, beta), coefficient in terms.items():
            order = order_of(alpha)
            if order != order_of(beta) or order not in traces:
                continue
            if {v.component, u.component} <= traces[order].keys():
                sign = apply("sign", diagonals[v.component]) if is_system else ONE
                key: object = order
                term = sign * coefficient * e(v, alpha) * e(u, beta)
            elif order == _DIFFUSION:
                # In a mixed form, such as Cahn-Hilliard, a field diffuses in another's equation.
                key = (v, u)
                term = coefficient * e(u, alpha) * e(u, beta)
            else:
                continue
            parts[key] = parts.get(key, ZERO) + term
    return sum((apply("absolute", part) for part in parts.values()), ZERO)


def _traces(blocks: Blocks, order: int) -> dict[int, Node]:
    """For each component that has terms of an order with itself, the sum of their diagonal."""
    found: dict[int, Node] = {}
    for (v, u), terms in blocks.items():
        for (alpha, beta), coefficient in terms.items():
            if v == u and alpha == beta and order_of(alpha) == order:
                found[v.component] = found.get(v.component, ZERO) + coefficient
    return found
