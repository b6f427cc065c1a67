"""The consistency part of element matrices and vectors, from coefficients at quadrature points.

Coefficients arrive multiplied by the quadrature weights, and keyed by the derivatives of the
test function, and of the trial function, that they multiply.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from vem_petsc.element.derivatives import Derivative
from vem_petsc.kernels.linalg import add_product, apply, gram, product, transpose
from vem_petsc.utilities.arrays import Array

Terms = Mapping[tuple[Derivative, ...], Array]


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
    """Add Σ ∫ c Π∂v Π∂u, perhaps only to the upper triangle if the sum is `symmetric`."""
    for projector, weighted in consistency_factors(terms, test, trial):
        add_product(matrix, transpose(projector), weighted, symmetric)


def consistency_factors(
    terms: Terms, test: Tabulator, trial: Tabulator
) -> Iterator[tuple[Array, Array]]:
    """Pairs A, B (polynomials, dofs), one for each derivative of v, with Σ AᵀB = Σ ∫ c Π∂v Π∂u."""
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
        yield v.projector, weighted
