"""Element matrices and vectors, from coefficients at quadrature points.

Coefficients arrive multiplied by the quadrature weights, and keyed by the derivatives of the
test function, and of the trial function, that they multiply.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.kernels import linalg
from vem_petsc.element.kernels.linalg import add_product, apply, gram, product, transpose
from vem_petsc.element.projectors import GRADIENT, VALUE, Derivative, Element

STABILIZATIONS = ("d-recipe", "dofi-dofi")

Terms = Mapping[tuple[Derivative, Derivative], Array]


@dataclass(frozen=True)
class Tabulation:
    """What stands for a derivative of v at some points: tableᵀ @ projector @ dofs.

    Attributes:
        table: Polynomials at the points (polynomials, points).
        projector: (polynomials, dofs).
    """

    table: Array
    projector: Array

    def evaluate(self, dofs: Array) -> Array:
        """The values at the points of the function with these dofs."""
        return apply(transpose(self.table), apply(self.projector, dofs))

    def integrate(self, weights: Array) -> Array:
        """Σ weights v over the points, for the function v of each dof."""
        return apply(transpose(self.projector), apply(self.table, weights))


Tabulator = Callable[[Derivative], Tabulation]


def add_consistency(
    matrix: Array, terms: Terms, test: Tabulator, trial: Tabulator, symmetric: bool
) -> None:
    """Add Σ ∫ c Π∂v Π∂u, where `symmetric` promises that the sum is."""
    grams: dict[tuple[int, int, int], Array] = {}
    for alpha in dict.fromkeys(alpha for alpha, _ in terms):
        v = test(alpha)
        weighted = None
        for beta, coefficient in ((b, c) for (a, b), c in terms.items() if a == alpha):
            u = trial(beta)
            key = id(coefficient), id(v.table), id(u.table)
            if key not in grams:
                grams[key] = gram(v.table, coefficient, None if u.table is v.table else u.table)
            if weighted is None:
                weighted = product(grams[key], u.projector)
            else:
                add_product(weighted, grams[key], u.projector)
        assert weighted is not None
        add_product(matrix, transpose(v.projector), weighted, symmetric)


def split_diffusion(terms: Terms) -> tuple[Terms, Terms]:
    """The terms that pair two first derivatives, and the others."""
    diffusion = {(a, b): c for (a, b), c in terms.items() if a in GRADIENT and b in GRADIENT}
    return diffusion, {key: c for key, c in terms.items() if key not in diffusion}


def is_stabilized(key: tuple[Derivative, Derivative]) -> bool:
    """Whether a term is one of diffusion or of reaction, and so enters the weights."""
    return key == (VALUE, VALUE) or {*key} <= {*GRADIENT}


def stabilization_weights(
    element: Element, terms: Terms, diagonal: Array | None, share: float = 1.0
) -> Array:
    """The s_i (dofs) of the stabilisation Σ s_i dof_i(u - Π∇u) dof_i(v - Π∇v).

    Diffusion gives the cell mean of ½ trace K (dofi-dofi), or the `diagonal` of its consistency
    matrix where that is given and larger (d-recipe). Reaction adds ∫γ, shared among
    the dofs. Both keep their sign, so that a term may move to the other side of an equation.
    """
    weights = linalg.zeros(len(element.area), element.num_dofs)
    for axis in GRADIENT:
        if (axis, axis) in terms:
            weights += linalg.total(terms[axis, axis]) / (2 * element.area)
    if diagonal is not None:
        np.copyto(weights, diagonal, where=np.abs(diagonal) > np.abs(weights))
    if (VALUE, VALUE) in terms:
        weights += linalg.total(terms[VALUE, VALUE]) * (share / element.num_dofs)
    return weights


def stabilized_matrix(
    element: Element,
    terms: Terms,
    basis: Tabulator,
    stabilization: str,
    symmetric: bool,
    share: float = 1.0,
) -> Array:
    """The matrix (dofs, dofs) of a cell integral whose test and trial spaces are the same.

    `share` scales the stabilisation of the reaction.
    """
    matrix = linalg.zeros(len(element.area), element.num_dofs, element.num_dofs)
    diffusion, others = split_diffusion(terms)
    add_consistency(matrix, diffusion, basis, basis, symmetric)
    diagonal = _diagonal(matrix) if stabilization == "d-recipe" else None
    weights = stabilization_weights(element, terms, diagonal, share)
    add_consistency(matrix, others, basis, basis, symmetric)
    add_product(matrix, transpose(element.remainder), element.remainder, symmetric, weights)
    return matrix


def stabilization_action(
    element: Element, terms: Terms, basis: Tabulator, stabilization: str, dofs: Array
) -> Array:
    """The stabilisation that `stabilized_matrix` would add, applied to a function's dofs."""
    weights = stabilization_weights(element, terms, _recipe(element, terms, basis, stabilization))
    return apply(transpose(element.remainder), weights * apply(element.remainder, dofs))


def stabilization_drift(
    element: Element,
    terms: Terms,
    slopes: Mapping[Derivative, Terms],
    basis: Tabulator,
    stabilization: str,
    dofs: Array,
) -> Array:
    """The derivative (dofs, dofs) of `stabilization_action` through its weights alone.

    `slopes[γ]` are the derivatives of the coefficients by ∂^γ u at each point.
    """
    diagonal, is_diagonal = _recipe(element, terms, basis, stabilization), None
    if diagonal is not None:
        floor = stabilization_weights(element, split_diffusion(terms)[0], None)
        is_diagonal = (np.abs(diagonal) > np.abs(floor))[:, :, None]

    @functools.cache
    def shapes(axis: Derivative) -> Array:
        return product(transpose(basis(axis).projector), basis(axis).table)

    changes = linalg.zeros(len(element.area), element.num_dofs, element.num_dofs)
    for gamma, slope in slopes.items():
        u, diffusion = basis(gamma), split_diffusion(slope)[0]
        densities = linalg.zeros(len(element.area), element.num_dofs, u.table.shape[2])
        for axis in GRADIENT:
            if (axis, axis) in diffusion:
                densities += (diffusion[axis, axis] / (2 * element.area))[:, None]
        if diffusion and is_diagonal is not None:
            own = sum(shapes(a) * shapes(b) * c[:, None] for (a, b), c in diffusion.items())
            np.copyto(densities, own, where=is_diagonal)
        if (VALUE, VALUE) in slope:
            densities += slope[VALUE, VALUE][:, None] / element.num_dofs
        add_product(changes, product(densities, transpose(u.table)), u.projector)
    return gram(transpose(element.remainder), apply(element.remainder, dofs), transpose(changes))


def _recipe(element: Element, terms: Terms, basis: Tabulator, stabilization: str) -> Array | None:
    """The diagonal of the diffusion's consistency matrix, if the stabilisation uses it."""
    diffusion = split_diffusion(terms)[0]
    if not diffusion or stabilization != "d-recipe":
        return None
    matrix = linalg.zeros(len(element.area), element.num_dofs, element.num_dofs)
    add_consistency(matrix, diffusion, basis, basis, symmetric=True)
    return _diagonal(matrix)


def _diagonal(matrix: Array) -> Array:
    return np.einsum("giil->gil", matrix)
