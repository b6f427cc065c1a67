"""The stabilisation Σ s_i dof_i(u - Π∇u) dof_i(v - Π∇v), whose weights follow the coefficients."""

import functools
from collections.abc import Mapping

import numpy as np

from vem_petsc.element.derivatives import GRADIENT, VALUE, Derivative
from vem_petsc.element.local import Tabulator, Terms, add_consistency, consistency_factors
from vem_petsc.element.projectors import Element
from vem_petsc.element.remainder import Remainder
from vem_petsc.kernels import linalg
from vem_petsc.kernels.linalg import add_product, apply, transpose
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.utilities.arrays import Array

STABILIZATIONS = ("d-recipe", "dofi-dofi")

# Up to this many sides, forming R = I - DΠ∇ is faster and rounds less than applying its factors.
_FEW_SIDES = 12
_POINTS_AT_ONCE = 256  # Bounds the memory that the values of all dofs' functions take.


def is_stabilized(key: tuple[Derivative, ...]) -> bool:
    """Whether a term adds to the weights, as diffusion and reaction do."""
    return key == (VALUE, VALUE) or {*key} <= {*GRADIENT}


def add_stabilized(
    matrix: Array,
    element: Element,
    terms: Terms,
    stabilized: Terms,
    basis: Tabulator,
    stabilization: str,
    symmetric: bool,
    share: float = 1.0,
) -> None:
    """Add the consistency and stabilisation terms, for equal test and trial spaces.

    The matrix must start as zeros, since the d-recipe reads its diagonal. The weights are computed
    from the terms `stabilized`, and `share` scales the reaction's part of them. If the matrix is
    `symmetric`, only its upper triangle is complete, and the caller must mirror it.
    """
    (diffusion, others) = _split_diffusion(terms)
    for_weights = _split_diffusion(stabilized)[0]
    add_consistency(matrix, diffusion, basis, basis, symmetric)
    is_own = all(diffusion.get(key) is for_weights.get(key) for key in (*diffusion, *for_weights))
    diagonal: Array | None
    if is_own and stabilization == "d-recipe":
        diagonal = linalg.diagonal(matrix)
    else:
        diagonal = _diffusion_diagonal(stabilized, basis, stabilization)
    weights = _weights(element, stabilized, diagonal, share)
    add_consistency(matrix, others, basis, basis, symmetric)

    if element.shapes.num_sides <= _FEW_SIDES:
        add_product(matrix, transpose(element.remainder), element.remainder, symmetric, weights)
    else:
        _remainder(element).add_form(matrix, weights, symmetric)


def action(
    element: Element, terms: Terms, basis: Tabulator, stabilization: str, dofs: Array
) -> Array:
    """The stabilisation that `add_stabilized` would add, applied to a function's dofs."""
    weights = _weights(element, terms, _diffusion_diagonal(terms, basis, stabilization))
    return _remainder(element).action(weights, dofs)


def add_weight_derivative(
    matrix: Array,
    element: Element,
    terms: Terms,
    slopes: Mapping[Derivative, Terms],
    basis: Tabulator,
    unknown: Tabulator,
    stabilization: str,
    dofs: Array,
) -> None:
    """Add the derivative of `action` through its weights alone.

    `slopes[γ]` are the derivatives of the coefficients by ∂^γ u at each point, where the
    `unknown` u may be of another family.
    """
    diagonal = _diffusion_diagonal(terms, basis, stabilization)
    is_diagonal = None
    if diagonal is not None:
        floor = _weights(element, _split_diffusion(terms)[0], None)
        is_diagonal = (np.abs(diagonal) > np.abs(floor))[:, :, None]

    for gamma, slope in slopes.items():
        # The derivatives (dofs, polynomials) of the weights by the coefficients of Π∂^γ u.
        u = unknown(gamma)
        diffusion = _split_diffusion(slope)[0]
        changes = linalg.zeros(len(element.area), element.num_dofs, u.table.shape[1])
        for axis in GRADIENT:
            if (axis, axis) in diffusion:
                changes += apply(u.table, diffusion[axis, axis] / (2 * element.area))[:, None]
        if diffusion and is_diagonal is not None:
            count = len(matrix) * matrix.shape[-1]
            own = _diagonal_slopes(diffusion, basis, u.table, count, element.num_dofs)
            changes = np.where(is_diagonal, own, changes)
        if (VALUE, VALUE) in slope:
            changes += apply(u.table, slope[VALUE, VALUE] / element.num_dofs)[:, None]
        _remainder(element).add_derivative(matrix, changes, dofs, u.projector)


def _remainder(element: Element) -> Remainder:
    return Remainder(element.basis_dofs, element.elliptic_projector)


def _split_diffusion(terms: Terms) -> tuple[Terms, Terms]:
    """The terms that pair two first derivatives, and the others."""
    diffusion = {key: c for key, c in terms.items() if {*key} <= {*GRADIENT}}
    return diffusion, {key: c for key, c in terms.items() if key not in diffusion}


def _weights(element: Element, terms: Terms, diagonal: Array | None, share: float = 1.0) -> Array:
    """The weights s_i (dofs).

    Diffusion gives the cell mean of ½ trace K (dofi-dofi), or the `diagonal` of its consistency
    matrix where that is given and larger (d-recipe). Reaction adds ∫γ, shared among
    the dofs. Both keep their sign, so that a term may move to the other side of an equation.
    """
    weights = linalg.empty(len(element.area), element.num_dofs)
    traces = [linalg.total(terms[axis, axis]) for axis in GRADIENT if (axis, axis) in terms]
    weights[...] = functools.reduce(np.add, traces) / (2 * element.area) if traces else 0.0
    if diagonal is not None:
        own = weights[..., : diagonal.shape[-1]]
        own[...] = np.where(np.abs(diagonal) > np.abs(own), diagonal, own)
    if (VALUE, VALUE) in terms:
        weights += linalg.total(terms[VALUE, VALUE]) * (share / element.num_dofs)
    return weights


def _diffusion_diagonal(terms: Terms, basis: Tabulator, stabilization: str) -> Array | None:
    """The diagonal of the diffusion's consistency matrix, if the stabilisation uses it."""
    diffusion = _split_diffusion(terms)[0]
    if not diffusion or stabilization != "d-recipe":
        return None
    factors = consistency_factors(diffusion, basis, basis)
    return functools.reduce(np.add, (linalg.column_products(a, b) for a, b in factors))


def _diagonal_slopes(terms: Terms, basis: Tabulator, table: Array, count: int, size: int) -> Array:
    """Σ ∫ c Π∂φ_i Π∂φ_i q_j (dofs, polynomials), for `count` cells with `size` dofs."""
    slopes = linalg.zeros(-(-count // WIDTH), size, table.shape[1])
    for start in range(0, table.shape[2], _POINTS_AT_ONCE):
        chunk = slice(start, start + _POINTS_AT_ONCE)
        values = {}
        for axis in {axis for key in terms for axis in key}:
            own = basis(axis).table[:, :, chunk]
            values[axis] = linalg.cell_matrices(count, size, own.shape[2])
            add_product(values[axis], transpose(basis(axis).projector), own)
        for (alpha, beta), coefficient in terms.items():
            squares = values[alpha] * values[beta]
            weights = coefficient[:, chunk]
            add_product(slopes, squares, transpose(table[:, :, chunk]), weights=weights)
    return slopes
