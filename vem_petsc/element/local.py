"""The consistency part of element matrices and vectors, from coefficients at quadrature points.

In this part of a form, each derivative ∂v of a virtual function is replaced by a polynomial
projection Π∂v.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from vem_petsc.element.derivatives import Derivative
from vem_petsc.kernels.linalg import add_product, apply, gram, product, total, transpose
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.identity import is_among

Terms = Mapping[tuple[Derivative, ...], Array]
"""The coefficients (points) of an integrand, already multiplied by the quadrature weights.

The key of a coefficient lists the derivatives that it multiplies: that of the test function, and
then in a bilinear form that of the trial function.
"""


@dataclass(frozen=True)
class Tabulation:
    """A projection Π∂v at some points, in factors: its values are tableᵀ @ projector @ dofs.

    Attributes:
        table: The values (polynomials, points) of the basis polynomials.
        projector: The matrix (polynomials, dofs) that gives the coefficients of Π∂v.
        orthonormal_under: Coefficients in `Terms` under which the table's Gram matrix is known to
            be the identity times the coefficient's sum.
    """

    table: Array
    projector: Array
    orthonormal_under: Sequence[Array] = ()

    def evaluate(self, dofs: Array) -> Array:
        """The values of Π∂v at the points, for the function v that has these dofs."""
        return apply(transpose(self.table), apply(self.projector, dofs))

    def integrate(self, weights: Array) -> Array:
        """The sum over the points of weights times Π∂v, for each basis function v."""
        return apply(transpose(self.projector), apply(self.table, weights))


Tabulator = Callable[[Derivative], Tabulation]
"""Gives the tabulation of any derivative, for one family at one set of points."""


def add_consistency(
    matrix: Array, terms: Terms, test: Tabulator, trial: Tabulator, symmetric: bool
) -> None:
    """Add Σ ∫ c Π∂v Π∂u to a matrix. If `symmetric`, only the upper triangle need be complete."""
    for projector, weighted in consistency_factors(terms, test, trial):
        add_product(matrix, transpose(projector), weighted, symmetric)


def consistency_factors(
    terms: Terms, test: Tabulator, trial: Tabulator
) -> Iterator[tuple[Array, Array]]:
    """Factors A and B (polynomials, dofs) for which Σ AᵀB is the matrix of Σ ∫ c Π∂v Π∂u.

    There is one pair for each derivative of the test function v, and A is its projector.
    """
    # Terms with the same coefficient and tables share a Gram matrix, as the two terms of ∇v·∇u do.
    grams: dict[tuple[int, int, int], Array] = {}

    def weighted_gram(v: Tabulation, coefficient: Array, u: Tabulation) -> Array:
        key = id(coefficient), id(v.table), id(u.table)
        if key not in grams:
            is_symmetric = u.table is v.table
            grams[key] = gram(v.table, coefficient, None if is_symmetric else u.table)
        return grams[key]

    rows: dict[Derivative, dict[Derivative, Array]] = {}
    for (alpha, beta), coefficient in terms.items():
        rows.setdefault(alpha, {})[beta] = coefficient

    for alpha, row in rows.items():
        v = test(alpha)
        weighted = None
        for beta, coefficient in row.items():
            u = trial(beta)
            if u.table is v.table and is_among(coefficient, u.orthonormal_under):
                scaled = total(coefficient)[:, None] * u.projector
                weighted = scaled if weighted is None else weighted + scaled
            elif weighted is None:
                weighted = product(weighted_gram(v, coefficient, u), u.projector)
            else:
                add_product(weighted, weighted_gram(v, coefficient, u), u.projector)
        assert weighted is not None
        yield v.projector, weighted
