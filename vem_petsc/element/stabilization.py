"""The stabilisation Σ s_i dof_i(u - Π∇u) dof_i(v - Π∇v) of a scalar's diffusion and reaction.

The weights s_i are computed from the coefficients in ∫ K∇u·∇v + γuv.

- With "dofi-dofi", the diffusion gives every dof the cell mean of ½ trace K.
- With "d-recipe", dof i gets the entry (i, i) of the diffusion's consistency matrix instead, if
  that entry is larger in magnitude.
- The reaction adds ∫γ, shared evenly among the dofs.

The weights keep the signs of K and γ, so that a term may move to the other side of an equation.
"""

import functools
import math
from collections.abc import Mapping

import numpy as np

from vem_petsc.element.derivatives import GRADIENT, VALUE, Derivative
from vem_petsc.element.local import (
    Tabulation,
    Tabulator,
    Terms,
    add_consistency,
    consistency_factors,
)
from vem_petsc.element.projectors import Element
from vem_petsc.element.remainder import Remainder
from vem_petsc.kernels import linalg
from vem_petsc.kernels.linalg import add_product, apply, transpose
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.utilities.arrays import Array

STABILIZATIONS = ("d-recipe", "dofi-dofi")

# Up to this many sides, forming R = I - DΠ∇ is faster and rounds less than applying its factors.
_FEW_SIDES = 12

# With fewer moments than this, a reaction gains nothing from the zeros of Π⁰.
_MANY_MOMENTS = 6

# All basis functions are evaluated at no more than this many points at a time, to bound the memory.
_POINTS_AT_ONCE = 256

_REACTION = (VALUE, VALUE)


def is_stabilized(key: tuple[Derivative, ...]) -> bool:
    """Whether a term adds to the weights, as diffusion and reaction do."""
    return key == _REACTION or _is_diffusion(key)


def add_stabilized(
    matrix: Array,
    element: Element,
    terms: Terms,
    stabilized: Terms,
    basis: Tabulator,
    stabilization: str,
    symmetric: bool,
    reaction_share: float = 1.0,
) -> None:
    """Add the consistency and the stabilisation of a form whose test and trial spaces are equal.

    Args:
        matrix: The element matrices. They must start as zeros, as the d-recipe reads the diagonal.
        element: The element.
        terms: The terms of the consistency part.
        stabilized: The terms from which the weights are computed.
        basis: The projections of the element's functions at the quadrature points.
        stabilization: One of `STABILIZATIONS`.
        symmetric: Whether only the upper triangle need be complete. The caller then mirrors it.
        reaction_share: A factor on the reaction's part of the weights.
    """
    diffusion = _diffusion(terms)
    add_consistency(matrix, diffusion, basis, basis, symmetric)

    diagonal: Array | None
    if stabilization == "d-recipe" and _are_identical(diffusion, _diffusion(stabilized)):
        # So far the matrix holds just that diffusion.
        diagonal = linalg.in_lanes(linalg.diagonal(matrix))
    else:
        diagonal = _diffusion_diagonal(stabilized, basis, stabilization)
    weights = _weights(element, stabilized, diagonal, reaction_share)

    other_terms = {key: coefficient for key, coefficient in terms.items() if key not in diffusion}
    is_reaction = list(other_terms) == [_REACTION]
    if is_reaction and _MANY_MOMENTS <= element.num_moments < basis(VALUE).table.shape[1]:
        _add_reaction(matrix, terms[_REACTION], basis(VALUE), element.num_moments, symmetric)
    else:
        add_consistency(matrix, other_terms, basis, basis, symmetric)

    if element.shapes.num_sides <= _FEW_SIDES:
        add_product(matrix, transpose(element.remainder), element.remainder, symmetric, weights)
    else:
        _remainder(element).add_form(matrix, weights, symmetric)


def action(
    element: Element, terms: Terms, basis: Tabulator, stabilization: str, dofs: Array
) -> Array:
    """The stabilisation that `add_stabilized` would add, applied to a function's dofs."""
    diagonal = _diffusion_diagonal(terms, basis, stabilization)
    weights = _weights(element, terms, diagonal)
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
    """Add to a matrix the part of the derivative of `action` that comes from the weights.

    The coefficients in `terms` depend on an unknown u, which may be of another family. `unknown`
    gives the projections of u. `slopes[α]` holds the derivatives of the coefficients by ∂^α u.
    """
    diagonal = _diffusion_diagonal(terms, basis, stabilization)
    takes_diagonal = None  # For the d-recipe, the dofs whose weight is their diagonal entry.
    if diagonal is not None:
        dofi_dofi = _weights(element, _diffusion(terms), None)
        takes_diagonal = (np.abs(diagonal) > np.abs(dofi_dofi))[:, :, None]

    for alpha, term_slopes in slopes.items():
        u = unknown(alpha)
        diffusion = _diffusion(term_slopes)

        # The derivatives (dofs, polynomials) of the weights by the coefficients of Π∂^α u.
        weight_slopes = linalg.zeros(len(element.area), element.num_dofs, u.table.shape[1])
        for coefficient in _trace_terms(diffusion):
            weight_slopes += apply(u.table, coefficient / (2 * element.area))[:, None]

        if diffusion and takes_diagonal is not None:
            num_cells = len(matrix) * matrix.shape[-1]
            of_diagonal = _diagonal_slopes(diffusion, basis, u.table, num_cells, element.num_dofs)
            weight_slopes = np.where(takes_diagonal, of_diagonal, weight_slopes)

        if _REACTION in term_slopes:
            weight_slopes += apply(u.table, term_slopes[_REACTION] / element.num_dofs)[:, None]
        _remainder(element).add_derivative(matrix, weight_slopes, dofs, u.projector)


def _add_reaction(
    matrix: Array, coefficient: Array, value: Tabulation, num_moments: int, symmetric: bool
) -> None:
    """Add ∫ γ Π⁰v Π⁰u, with no products by the first rows of Π⁰, which only pick the moments."""
    mass = linalg.gram(value.table, coefficient)
    enhanced = value.projector[:, num_moments:]
    weighted = linalg.product(mass[:, :, num_moments:], enhanced)
    weighted[:, :, -num_moments:] += mass[:, :, :num_moments]

    add_product(matrix, transpose(enhanced), weighted[:, num_moments:], symmetric)
    lanes = matrix.shape[-1]  # Large matrices may have fewer lanes.
    matrix[:, -num_moments:] += weighted[:, :num_moments, :, :lanes]


def _remainder(element: Element) -> Remainder:
    return Remainder(element.basis_dofs, element.elliptic_projector)


def _is_diffusion(key: tuple[Derivative, ...]) -> bool:
    return all(derivative in GRADIENT for derivative in key)


def _diffusion(terms: Terms) -> Terms:
    """The terms that pair two first derivatives. Their coefficients are the entries of K."""
    return {key: coefficient for key, coefficient in terms.items() if _is_diffusion(key)}


def _trace_terms(terms: Terms) -> list[Array]:
    """The coefficients on the diagonal of K, as far as they are present."""
    return [terms[axis, axis] for axis in GRADIENT if (axis, axis) in terms]


def _are_identical(terms: Terms, others: Terms) -> bool:
    """Whether two sets of terms have the very same arrays as coefficients."""
    return all(terms.get(key) is others.get(key) for key in (*terms, *others))


def _weights(
    element: Element, terms: Terms, diagonal: Array | None, reaction_share: float = 1.0
) -> Array:
    """The weights s_i (dofs): by the d-recipe if a `diagonal` is given, and else by dofi-dofi."""
    weights = linalg.empty(len(element.area), element.num_dofs)
    integrals = [linalg.total(coefficient) for coefficient in _trace_terms(terms)]
    if integrals:
        weights[...] = functools.reduce(np.add, integrals) / (2 * element.area)
    else:
        weights[...] = 0.0

    if diagonal is not None:
        weights = np.where(np.abs(diagonal) > np.abs(weights), diagonal, weights)

    if _REACTION in terms:
        weights += linalg.total(terms[_REACTION]) * (reaction_share / element.num_dofs)
    return weights


def _diffusion_diagonal(terms: Terms, basis: Tabulator, stabilization: str) -> Array | None:
    """The diagonal of the diffusion's consistency matrix, or None if the weights do not use it."""
    diffusion = _diffusion(terms)
    if not diffusion or stabilization != "d-recipe":
        return None

    factors = consistency_factors(diffusion, basis, basis)
    return functools.reduce(np.add, (linalg.column_products(a, b) for a, b in factors))


def _diagonal_slopes(
    terms: Terms, basis: Tabulator, table: Array, num_cells: int, num_dofs: int
) -> Array:
    """The matrix Σ ∫ c Π∂φ_i Π∂φ_i q_j (dofs, polynomials), summed over the terms c of a diffusion.

    The φ_i are the element's basis functions, and the q_j are the polynomials of the `table`.
    """
    _, num_polynomials, num_points, _ = table.shape
    slopes = linalg.zeros(math.ceil(num_cells / WIDTH), num_dofs, num_polynomials)
    for start in range(0, num_points, _POINTS_AT_ONCE):
        chunk = slice(start, start + _POINTS_AT_ONCE)

        values = {}  # Π∂φ_i (dofs, points), for each first derivative.
        for derivative in {derivative for key in terms for derivative in key}:
            tabulation = basis(derivative)
            polynomials = tabulation.table[:, :, chunk]
            values[derivative] = linalg.cell_matrices(num_cells, num_dofs, polynomials.shape[2])
            add_product(values[derivative], transpose(tabulation.projector), polynomials)

        for (alpha, beta), coefficient in terms.items():
            squares = values[alpha] * values[beta]
            weights = coefficient[:, chunk]
            add_product(slopes, squares, transpose(table[:, :, chunk]), weights=weights)
    return slopes
