"""Polynomials that are orthonormal on each cell: the cell mean of q_i q_j is δ_ij.

The polynomials are ordered by degree, and q_0 = 1. The two of degree one are coordinates in which
the cell's inertia tensor is the identity, however thin or sheared the cell is. Each later
polynomial is an earlier one times such a coordinate, orthogonalised by Gram-Schmidt (Arnoldi's
method). No monomial is ever formed, so no digits are lost to an ill-conditioned Gram matrix.

A *table* is a matrix (polynomials, points) that holds the values of the basis at some points.
"""

from typing import NamedTuple

import numpy as np

from vem_petsc.kernels import linalg
from vem_petsc.utilities.arrays import Array

# A coordinate times a basis polynomial of degree d - 1 is orthogonal to all polynomials of degree
# d - 3 and lower, so a three-term recurrence suffices. Above this degree, the rounding errors of
# that recurrence would add up, and polynomials are orthogonalised against all earlier ones.
_MAX_THREE_TERM_DEGREE = 12


class Step(NamedTuple):
    """One step of block Gram-Schmidt: q[new] = factor⁻¹ (q[new] - overlaps q[old]).

    Attributes:
        new: The polynomials that the step makes orthonormal.
        old: The earlier polynomials, against which it orthogonalises the new ones.
        overlaps: The inner products (new, old).
        factor: The Cholesky factor of the Gram matrix of q[new] - overlaps q[old].
    """

    new: slice
    old: slice
    overlaps: Array
    factor: Array


Recurrence = list[list[Step]]
"""The steps for each degree, from degree one on."""


def dimension(degree: int) -> int:
    """The dimension of the polynomials of at most this degree. It is 0 for degree -1 or -2."""
    return (degree + 1) * (degree + 2) // 2


def orthonormal_basis(
    points: Array, mean_weights: Array, degree: int, is_slim: bool
) -> tuple[Recurrence, Array]:
    """Build the basis from a quadrature rule of degree 2 `degree` whose weights sum to one.

    The polynomials of one degree are orthogonalised as a block. But in a cell that `is_slim`, such
    as a thin arc, they may be nearly dependent. There each is orthogonalised alone, and twice.

    Returns:
        The recurrence that defines the basis, and the table of the basis at the rule's points.
    """
    table = _new_table(points, degree)
    recurrence = []
    for d in range(1, degree + 1):
        rows = _raise_degree(table, points, d)
        first_old = dimension(d - 3) if d <= _MAX_THREE_TERM_DEGREE else 0
        blocks = [slice(i, i + 1) for i in range(rows.start, rows.stop)] if is_slim else [rows]
        passes = 2 if is_slim else 1

        steps = []
        for new in blocks:
            old = slice(first_old, new.start)
            for _ in range(passes):
                steps.append(_orthonormalize(table, mean_weights, new, old))
        recurrence.append(steps)
    return recurrence, table


def tabulate(recurrence: Recurrence, points: Array, degree: int) -> Array:
    """The table of the basis up to `degree` at any points."""
    table = _new_table(points, degree)
    for d, steps in enumerate(recurrence[:degree], 1):
        _raise_degree(table, points, d)
        for new, old, overlaps, factor in steps:
            linalg.subtract_product(table[:, new], overlaps, table[:, old])
            linalg.divide(table[:, new], factor)
    return table


def _new_table(points: Array, degree: int) -> Array:
    """A table in which only the first row, q_0 = 1, is filled in."""
    _, groups, num_points, _ = points.shape
    table = linalg.empty(groups, dimension(degree), num_points)
    table[:, 0] = 1.0
    return table


def _raise_degree(table: Array, points: Array, degree: int) -> slice:
    """Fill the table's rows of one degree with polynomials that are not yet orthogonal.

    At degree one these are the coordinates. At a higher degree they are q_1 times each polynomial
    of the degree before, followed by q_2 times the last of those.

    Returns:
        The rows that were filled.
    """
    first = dimension(degree - 1)
    stop = dimension(degree)
    if degree == 1:
        table[:, 1:3] = points.swapaxes(0, 1)
    else:
        previous = table[:, first - degree : first]
        np.multiply(table[:, 1, None], previous, out=table[:, first : stop - 1])
        np.multiply(table[:, 2], previous[:, -1], out=table[:, stop - 1])
    return slice(first, stop)


def _orthonormalize(table: Array, mean_weights: Array, new: slice, old: slice) -> Step:
    """Make the `new` rows of a table orthonormal, and orthogonal to the `old` rows."""
    overlaps = linalg.gram(table[:, new], mean_weights, table[:, old])
    linalg.subtract_product(table[:, new], overlaps, table[:, old])

    factor = linalg.cholesky(linalg.gram(table[:, new], mean_weights))
    linalg.divide(table[:, new], factor)
    return Step(new, old, overlaps, factor)
