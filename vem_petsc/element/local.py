"""Element matrices and vectors, from coefficients at quadrature points.

Coefficients arrive multiplied by the quadrature weights, and keyed by the derivatives of the
test function, and of the trial function, that they multiply.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element import linalg
from vem_petsc.element.linalg import add_product, apply, gram, transpose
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
    """Matrix += Σ ∫ c Π∂v Π∂u, where `symmetric` promises that the sum is."""
    grams: dict[tuple[int, int, int], Array] = {}
    for alpha in dict.fromkeys(alpha for alpha, _ in terms):
        v = test(alpha)
        weighted = linalg.zeros(len(matrix), v.table.shape[1], matrix.shape[2])
        for beta, coefficient in ((b, c) for (a, b), c in terms.items() if a == alpha):
            u = trial(beta)
            key = id(coefficient), id(v.table), id(u.table)
            if key not in grams:
                grams[key] = gram(v.table, coefficient, None if u.table is v.table else u.table)
            add_product(weighted, grams[key], u.projector)
        add_product(matrix, transpose(v.projector), weighted, symmetric)


def split_diffusion(terms: Terms) -> tuple[Terms, Terms]:
    """The terms that pair two first derivatives, and the others."""
    diffusion = {(a, b): c for (a, b), c in terms.items() if a in GRADIENT and b in GRADIENT}
    return diffusion, {key: c for key, c in terms.items() if key not in diffusion}


def stabilization_weights(element: Element, terms: Terms, diffusion: Array | None) -> Array:
    """The s_i (dofs) of the stabilisation Σ s_i dof_i(u - Π∇u) dof_i(v - Π∇v).

    Diffusion gives the cell mean of ½ trace K (dofi-dofi), or the diagonal of its consistency
    matrix `diffusion` where that is given and larger (d-recipe). Reaction adds ∫γ, shared among
    the dofs. Both keep their sign, so that a term may move to the other side of an equation.
    """
    weights = linalg.zeros(len(element.area), element.num_dofs)
    for axis in GRADIENT:
        if (axis, axis) in terms:
            weights += terms[axis, axis].sum(axis=1, keepdims=True) / (2 * element.area)
    if diffusion is not None:
        diagonal = np.einsum("giil->gil", diffusion)
        np.copyto(weights, diagonal, where=np.abs(diagonal) > np.abs(weights))
    if (VALUE, VALUE) in terms:
        weights += terms[VALUE, VALUE].sum(axis=1, keepdims=True) / element.num_dofs
    return weights


def stabilized_matrix(
    element: Element, terms: Terms, basis: Tabulator, stabilization: str, symmetric: bool
) -> Array:
    """The matrix (dofs, dofs) of a cell integral whose test and trial spaces are the same."""
    matrix = linalg.zeros(len(element.area), element.num_dofs, element.num_dofs)
    diffusion, others = split_diffusion(terms)
    add_consistency(matrix, diffusion, basis, basis, symmetric)
    weights = stabilization_weights(element, terms, matrix if stabilization == "d-recipe" else None)
    add_consistency(matrix, others, basis, basis, symmetric)
    columns = transpose(element.remainder)
    add_product(matrix, linalg.scale_columns(columns, weights), element.remainder, symmetric)
    return matrix


def stabilization_action(
    element: Element, terms: Terms, basis: Tabulator, stabilization: str, dofs: Array
) -> Array:
    """The stabilisation that `stabilized_matrix` would add, applied to a function's dofs."""
    diffusion, matrix = split_diffusion(terms)[0], None
    if diffusion and stabilization == "d-recipe":
        matrix = linalg.zeros(len(element.area), element.num_dofs, element.num_dofs)
        add_consistency(
            matrix, diffusion, basis, basis, symmetric=True
        )  # Only its diagonal counts.
    weights = stabilization_weights(element, terms, matrix)
    return apply(transpose(element.remainder), weights * apply(element.remainder, dofs))
