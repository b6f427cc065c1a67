"""Refuse a problem that relies on a derivative which no stabilisation controls.

The projected derivative of a virtual function misses some of the short waves in a cell. If a term
takes this derivative of both the test and the trial function, it gets a stabilisation, which
controls those waves. Two kinds of problem have no such term:

- The derivative is paired only with a discontinuous field, as in (σ, τ) - (∇u, τ) + (σ, ∇v).
- A vector's only derivative is its divergence. That is never stabilised, or elasticity would lock.

A third kind takes more derivatives than its space is smooth enough for, and lacks the interior
penalty that would make up for it.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from vem_petsc.batches.sizes import CELL_SIZES
from vem_petsc.element.derivatives import DIVERGENCE, GRADIENT, Derivative, order_of
from vem_petsc.element.families.family import Family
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


class _Order(NamedTuple):
    """The most derivatives that the terms of one block take of each function."""

    test: int
    trial: int


_Orders = dict[tuple[int, int], _Order]
"""The orders of each block, by its test component and its trial component."""

_NO_DERIVATIVES = _Order(0, 0)


def check_stability(operators: Sequence[Form]) -> None:
    """Raise `FormError` if a problem's bilinear forms are of an unstable kind. Collective."""
    first = operators[0]
    space = first.function_spaces[0]
    integrals = [integral for form in operators for integral in form.integrals]
    if any(integral.stabilization == 0 for integral in _of_measure(integrals, "dx")):
        return  # A user who turns the stabilisation off is responsible for stability.

    in_cells = _integrands(integrals, "dx")
    fields = [field for field in space.fields for _ in range(field.size)]  # By component.
    _check_smoothness(in_cells, _integrands(integrals, "dS"), fields)
    if len(fields) == 1:
        return

    orders = _orders(in_cells)
    stabilized = _stabilized_orders(in_cells, space)
    for component, partner in _unstabilized_pairs(orders, stabilized, space):
        # The divergence of a velocity that meets a pressure is projected in finite elements too.
        is_velocity = bool(fields[component].shape) and space.families[component].is_continuous
        is_stokes_pair = is_velocity and not fields[partner].shape
        if not is_stokes_pair and _has_polygons(first):
            raise _meets_discontinuous(fields[component], fields[partner])

    if not any(integrand.is_elastic for integrand in in_cells):
        return
    for vector in space.vectors(first.mesh.geometry.dim):
        is_uncoupled = all((test in vector) == (trial in vector) for test, trial in orders)
        has_derivatives = all(orders.get((c, c)) == _Order(1, 1) for c in vector)
        is_stabilized = any(stabilized[c] for c in vector)
        if is_uncoupled and has_derivatives and not is_stabilized:
            field = fields[vector[0]]
            if field.family.degree > 1 or _has_polygons(first):
                raise _has_only_divergence(field)


def _of_measure(integrals: Sequence[Integral], measure: str) -> list[Integral]:
    return [integral for integral in integrals if integral.region.measure == measure]


def _integrands(integrals: Sequence[Integral], measure: str) -> list[Integrand]:
    """The integrands, in all charts, of the integrals with one measure."""
    chosen = _of_measure(integrals, measure)
    return [integrand for integral in chosen for integrand in integral.integrands.values()]


def _check_smoothness(
    in_cells: Sequence[Integrand], on_edges: Sequence[Integrand], fields: Sequence[Field]
) -> None:
    """Refuse a product of two Hessians, or of two gradients of a flux, without an interior penalty.

    Products of still higher derivatives are always refused. A term that multiplies the n-th
    derivatives of two fluxes is recognised by its stabilisation, which has a weight with the key
    `gap_key(n)`.
    """
    penalized = {test.component for integrand in on_edges for test, _ in integrand.blocks}
    for integrand in in_cells:
        for (test, trial), weights in integrand.weights.items():
            if test != trial or _may_be_squared_residual(integrand, test, fields):
                continue
            field = fields[test.component]
            if gap_key(2) in weights:
                raise _lacks_smoothness(field, 2, "Write the equation as a system of lower order.")
            if gap_key(1) in weights and field.family.degree == 1:
                raise _lacks_smoothness(field, 1, "It needs an order of 2 or more.")
            if gap_key(1) in weights and test.component not in penalized:
                raise _lacks_smoothness(field, 1, "Add the terms of an interior penalty, in dS.")


def _may_be_squared_residual(integrand: Integrand, slot: Slot, fields: Sequence[Field]) -> bool:
    """Whether a diagonal block's highest derivatives may come from Galerkin least squares.

    Such a term needs no penalty. It has one of three signs: the block also has advection; the
    coefficient contains the cell size or a piecewise constant; or the second derivative multiplies
    the gradient of a pressure.
    """
    weights = integrand.weights[slot, slot]
    if any(is_advection(key) for key in weights):
        return True

    for symbol in symbols_in(node for key, node in weights.items() if is_gap_key(key)):
        family = family_of(symbol)
        is_piecewise_constant = family is not None and family.degree == 0
        if symbol.source in CELL_SIZES or is_piecewise_constant:
            return True

    field = fields[slot.component]
    if not field.family.is_continuous:
        return False
    for (test, trial), terms in integrand.blocks.items():
        is_other_field = test == slot and fields[trial.component] is not field
        if is_other_field and any(order_of(v) == 2 and order_of(u) == 1 for v, u in terms):
            return True
    return False


def _orders(integrands: Sequence[Integrand]) -> _Orders:
    """The orders of all the blocks of some integrands."""
    orders: _Orders = {}
    for integrand in integrands:
        for (test, trial), terms in integrand.blocks.items():
            block = test.component, trial.component
            for of_test, of_trial in terms:
                known = orders.get(block, _NO_DERIVATIVES)
                orders[block] = _Order(
                    test=max(known.test, _projected_order(of_test)),
                    trial=max(known.trial, _projected_order(of_trial)),
                )
    return orders


def _projected_order(derivative: Derivative) -> int:
    """The order of a derivative, but 0 for a flux's divergence, which needs no projection."""
    return 0 if derivative == DIVERGENCE else order_of(derivative)


def _stabilized_orders(integrands: Sequence[Integrand], space: Space) -> list[float]:
    """For each component, the highest order of derivative that a stabilisation controls.

    The order is infinite for a family of polynomials, which needs no stabilisation.
    """
    stabilized = [0.0 if _is_virtual(family) else math.inf for family in space.families]
    for integrand in integrands:
        for slots, weights in integrand.weights.items():
            for key, residue in zip(weights, residues(list(weights.values())), strict=True):
                vanishes = residue == 0
                if vanishes or is_advection(key):
                    continue
                for slot in slots:
                    order = _order_of_weight(key, space.families[slot.component])
                    stabilized[slot.component] = max(stabilized[slot.component], order)
    return stabilized


def _order_of_weight(key: tuple[Derivative, ...], family: Family) -> int:
    """The order of the derivatives that the stabilisation with some key controls."""
    derivative = key[0]
    if is_gap_key(key):
        return _derivatives_of_field(family, flux_derivatives=derivative[0])
    return 1 if derivative in GRADIENT else 0


def _derivatives_of_field(family: Family, flux_derivatives: int) -> int:
    """Convert the order of a derivative of the flux to the order of a derivative of the field.

    The flux of a continuous scalar is its gradient, and so is one derivative already.
    """
    return flux_derivatives + 1 if family.is_continuous else flux_derivatives


def _unstabilized_pairs(
    orders: _Orders, stabilized: list[float], space: Space
) -> Iterator[tuple[int, int]]:
    """Yield (component, discontinuous partner) if an unstabilised derivative couples the two.

    The derivative must occur in both blocks between the two. A partner without a diagonal block is
    a multiplier, which is left to `inf_sup`.
    """
    for (component, partner), order in orders.items():
        if not _is_virtual(space.families[partner]) and (partner, partner) in orders:
            mirrored = orders.get((partner, component), _NO_DERIVATIVES)
            if min(order.test, mirrored.trial) > stabilized[component]:
                yield component, partner


def _is_virtual(family: Family) -> bool:
    return family.flux_symbols is not None


def _has_polygons(form: Form) -> bool:
    """Whether any cell has more than three sides. In a triangle, the projections miss nothing."""
    sizes = form.mesh.geometry.cells.polygons.sizes
    return bool(reduce(form.mesh.comm, bool((sizes > 3).any()), MPI.LOR))


def _lacks_smoothness(field: Field, flux_derivatives: int, cure: str) -> FormError:
    order = _derivatives_of_field(field.family, flux_derivatives)
    term = {1: "gradients", 2: "second derivatives", 3: "third derivatives"}[order]
    return FormError(
        f"a term pairs the {term} of the test and the trial function in {spelled(field)}, which "
        f"is not smooth enough for that, so the solution would be wrong. {cure}"
    )


def _meets_discontinuous(field: Field, discontinuous: Field) -> FormError:
    return FormError(
        f"a derivative of the field in {spelled(field)} meets only the field in "
        f"{spelled(discontinuous)}, which on polygons does not see all of it, so the problem is "
        'unstable. Eliminate the second field, or take it from ("VEM-N", k), which holds the '
        'gradients of ("VEM", k); or move the derivative to a flux in ("VEM-RT", k).'
    )


def _has_only_divergence(field: Field) -> FormError:
    return FormError(
        f"the term div(u) * div(v) is the only one with derivatives of the field in "
        f"{spelled(field)}, so the solution would lose an order, and at k = 1 not converge. "
        f'Take the field from ("VEM-RT", {field.family.degree}), which is made for H(div).'
    )
