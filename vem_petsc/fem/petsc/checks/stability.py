"""Refuse a problem that relies on a derivative which nothing in it holds.

A projected derivative misses some of a cell's short waves. A term with that derivative on both
sides brings a stabilisation that holds them. Two kinds of problem have no such term.

- The derivative meets only a discontinuous field, as in (σ, τ) - (∇u, τ) + (σ, ∇v).
- A vector has only its divergence, which is never stabilised, since elasticity would then lock.

A third kind takes more derivatives than its space has, and lacks the terms on the edges for that.
"""

import math
from collections.abc import Iterator, Sequence

from vem_petsc.batches.sizes import CELL_SIZES
from vem_petsc.element.derivatives import DIVERGENCE, GRADIENT, order_of
from vem_petsc.element.gap_terms import gap_key, is_advection, is_gap_key
from vem_petsc.errors import FormError
from vem_petsc.fem.spaces.elements import spelled
from vem_petsc.forms.fields import Field, Space, family_of
from vem_petsc.forms.form import Form, Integral
from vem_petsc.forms.integrands.blocks import Slot
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.symbolic.graph import symbols_in
from vem_petsc.symbolic.identities import residues

_Orders = dict[tuple[int, int], tuple[int, int]]
"""For each block, the most derivatives that it takes of the test and of the trial function."""


def check_stability(operators: Sequence[Form]) -> None:
    """Raise `FormError` if the bilinear forms of one problem are of those kinds. Collective."""
    space = operators[0].function_spaces[0]
    integrals = [integral for form in operators for integral in form.integrals]
    if any(each.stabilization == 0 for each in integrals if each.region.measure == "dx"):
        return  # The user has taken over.
    integrands = _integrands(integrals, "dx")
    fields = [field for field in space.fields for _ in range(field.size)]
    _check_smoothness(integrands, _integrands(integrals, "dS"), fields)
    if len(fields) == 1:
        return

    orders = _orders(integrands)
    held = _held_orders(integrands, space)
    for own, other in _unheld_pairs(orders, held, space):
        is_pressure = fields[own].shape and not fields[other].shape
        # A divergence that meets a pressure is projected in finite elements too.
        if not (is_pressure and space.families[own].is_continuous) and _has_polygons(operators[0]):
            raise _meets_discontinuous(fields[own], fields[other])

    if not any(each.is_elastic for each in integrands):
        return
    for vector in space.vectors(operators[0].mesh.geometry.dim):
        stands_alone = all((v in vector) == (u in vector) for v, u in orders)
        has_derivatives = all(orders.get((c, c)) == (1, 1) for c in vector)
        if stands_alone and has_derivatives and not any(held[c] for c in vector):
            field = fields[vector[0]]
            if field.family.degree > 1 or _has_polygons(operators[0]):
                raise _has_only_divergence(field)


def _integrands(integrals: Sequence[Integral], measure: str) -> list[Integrand]:
    chosen = (each for each in integrals if each.region.measure == measure)
    return [integrand for each in chosen for integrand in each.integrands.values()]


def _check_smoothness(
    in_cells: Sequence[Integrand], on_edges: Sequence[Integrand], fields: Sequence[Field]
) -> None:
    """A product of two Hessians, or of the gradients of two fluxes, needs an interior penalty."""
    penalized = {v.component for each in on_edges for v, _ in each.blocks}
    for integrand in in_cells:
        for (v, u), weights in integrand.weights.items():
            field = fields[v.component]
            if v != u or _may_be_residual_term(integrand, v, fields):
                continue
            if gap_key(2) in weights:
                raise _lacks_smoothness(field, 2, "Write the equation as a system of lower order.")
            if gap_key(1) in weights and field.family.degree == 1:
                raise _lacks_smoothness(field, 1, "It needs an order of 2 or more.")
            if gap_key(1) in weights and v.component not in penalized:
                raise _lacks_smoothness(field, 1, "Add the terms of an interior penalty, in dS.")


def _may_be_residual_term(integrand: Integrand, slot: Slot, fields: Sequence[Field]) -> bool:
    """Whether a block's highest derivatives may come from a squared residual, as in GLS.

    Such a term needs no penalty. It is scaled by the cells' size, or stands beside an advection or
    a pressure.
    """
    weights = integrand.weights[slot, slot]
    if any(map(is_advection, weights)):
        return True
    for symbol in symbols_in(node for key, node in weights.items() if is_gap_key(key)):
        family = family_of(symbol)
        if symbol.source in CELL_SIZES or (family is not None and family.degree == 0):
            return True
    own = fields[slot.component]
    return own.family.is_continuous and any(
        (order_of(test), order_of(trial)) == (2, 1)
        for (v, u), terms in integrand.blocks.items()
        if v == slot and fields[u.component] is not own
        for test, trial in terms
    )


def _orders(integrands: Sequence[Integrand]) -> _Orders:
    """The divergence of a flux is known in full, and so counts as no derivative."""
    orders: _Orders = {}
    for integrand in integrands:
        for (v, u), terms in integrand.blocks.items():
            pair = v.component, u.component
            for key in terms:
                test, trial = (0 if each == DIVERGENCE else order_of(each) for each in key)
                known = orders.get(pair, (0, 0))
                orders[pair] = max(known[0], test), max(known[1], trial)
    return orders


def _held_orders(integrands: Sequence[Integrand], space: Space) -> list[float]:
    """For each component, the most derivatives that a stabilisation holds."""
    held = [math.inf if family.flux_symbols is None else 0.0 for family in space.families]
    for integrand in integrands:
        for slots, terms in integrand.weights.items():
            for key, value in zip(terms, residues(list(terms.values())), strict=True):
                for component in (slot.component for slot in slots):
                    if not value or is_advection(key):
                        continue
                    if is_gap_key(key):  # The flux of a scalar is a derivative itself.
                        order = key[0][0] + space.families[component].is_continuous
                    else:
                        order = key[0] in GRADIENT
                    held[component] = max(held[component], order)
    return held


def _unheld_pairs(orders: _Orders, held: list[float], space: Space) -> Iterator[tuple[int, int]]:
    """Each component with an unheld derivative, and the discontinuous one that it meets both ways.

    A discontinuous field without a term of its own is a multiplier, for `inf_sup` to judge.
    """
    for (own, other), (order, _) in orders.items():
        if space.families[other].flux_symbols is None and (other, other) in orders:
            back = orders.get((other, own), (0, 0))[1]
            if min(order, back) > held[own]:
                yield own, other


def _has_polygons(form: Form) -> bool:
    """Whether any cell has more than three sides. In a triangle, the projections miss nothing."""
    sizes = form.mesh.geometry.cells.polygons.sizes
    return bool(reduce(form.mesh.comm, bool((sizes > 3).any()), MPI.LOR))


def _lacks_smoothness(field: Field, beyond: int, cure: str) -> FormError:
    order = beyond + field.family.is_continuous
    term = ("gradients", "second derivatives", "third derivatives")[order - 1]
    return FormError(
        f"a term pairs the {term} of the test and the trial function in {spelled(field)}, which "
        f"is not smooth enough for that, so the solution would be wrong. {cure}"
    )


def _meets_discontinuous(own: Field, other: Field) -> FormError:
    return FormError(
        f"a derivative of the field in {spelled(own)} meets only the field in {spelled(other)}, "
        "which on polygons does not see all of it, so the problem is unstable. Eliminate the "
        'second field, or take it from ("VEM-N", k), which holds the gradients of ("VEM", k); or '
        'move the derivative to a flux in ("VEM-RT", k).'
    )


def _has_only_divergence(field: Field) -> FormError:
    return FormError(
        f"the term div(u) * div(v) is the only one with derivatives of the field in "
        f"{spelled(field)}, so the solution would lose an order, and at k = 1 not converge. "
        f'Take the field from ("VEM-RT", {field.family.degree}), which is made for H(div).'
    )
