"""Polynomials that are orthonormal on each cell: the cell mean of q_i q_j is δ_ij.

They are ordered by degree, and q_0 = 1. The two of degree one are coordinates in which the
cell's inertia is the identity, however thin or sheared it is. Each later one is an earlier one
times such a coordinate, orthogonalised (Arnoldi's method). No monomial is ever formed, so no
digits are lost to an ill-conditioned Gram matrix.
"""

from typing import NamedTuple

import numpy as np

from vem_petsc.kernels import linalg
from vem_petsc.utilities.arrays import Array

_SHORT_DEGREE = 12  # Above it, the rounding that a short recurrence lets through would add up.


class Step(NamedTuple):
    """Makes some polynomials orthonormal: q[new] = factor⁻¹ (q[new] - overlaps q[old])."""

    new: slice
    old: slice
    overlaps: Array
    factor: Array


Recurrence = list[list[Step]]
"""The steps for each degree from one on."""


def dimension(degree: int) -> int:
    """The number of polynomials of at most this degree, which may be -1."""
    return (degree + 1) * (degree + 2) // 2


def orthonormal_basis(
    points: Array, mean_weights: Array, degree: int, is_slim: bool
) -> tuple[Recurrence, Array]:
    """Build the basis from a quadrature rule of degree 2 `degree` whose weights sum to one.

    The polynomials of one degree are orthogonalised as a block. But in a cell that `is_slim`, such
    as a thin arc, they may be nearly dependent, so each is orthogonalised alone, and twice.

    Returns:
        The recurrence that defines it, and its values (polynomials, points).
    """
    table = _constant(points, degree)
    recurrence = []
    for d in range(1, degree + 1):
        rows = _start(table, points, d)
        steps = []
        for new in [slice(i, i + 1) for i in range(rows.start, rows.stop)] if is_slim else [rows]:
            # Such a product is orthogonal already to all that are three or more degrees lower.
            old = slice(dimension(d - 3) if d <= _SHORT_DEGREE else 0, new.start)
            for _ in range(1 + is_slim):
                overlaps = linalg.gram(table[:, new], mean_weights, table[:, old])
                linalg.subtract_product(table[:, new], overlaps, table[:, old])
                factor = linalg.cholesky(linalg.gram(table[:, new], mean_weights))
                linalg.divide(table[:, new], factor)
                steps.append(Step(new, old, overlaps, factor))
        recurrence.append(steps)
    return recurrence, table


def tabulate(recurrence: Recurrence, points: Array, degree: int) -> Array:
    """The values (polynomials, points) of the basis up to `degree` at any points."""
    table = _constant(points, degree)
    for d, steps in enumerate(recurrence[:degree], 1):
        _start(table, points, d)
        for new, old, overlaps, factor in steps:
            linalg.subtract_product(table[:, new], overlaps, table[:, old])
            linalg.divide(table[:, new], factor)
    return table


def _constant(points: Array, degree: int) -> Array:
    """A table in which only the first row, q_0 = 1, is filled in."""
    table = linalg.empty(points.shape[1], dimension(degree), points.shape[2])
    table[:, 0] = 1.0
    return table


def _start(table: Array, points: Array, degree: int) -> slice:
    """Set the rows of a degree to a coordinate times those of the degree before, and give them."""
    first = dimension(degree - 1)
    stop = dimension(degree)
    if degree == 1:
        table[:, 1:3] = points.swapaxes(0, 1)
    else:
        np.multiply(table[:, 1, None], table[:, first - degree : first], table[:, first : stop - 1])
        np.multiply(table[:, 2], table[:, first - 1], table[:, stop - 1])
    return slice(first, stop)
