"""Polynomials that are orthonormal on each cell: the cell mean of q_i q_j is δ_ij.

They are ordered by degree, and q_0 = 1. The two of degree one are coordinates in which the
cell's inertia is the identity, however thin or sheared it is. Each later one is an earlier one
times such a coordinate, orthogonalised (Arnoldi's method). No monomial is ever formed, so no
digits are lost to an ill-conditioned Gram matrix.
"""

from numba import int64

from vem_petsc.arrays import Array
from vem_petsc.compilation import inline, kernel
from vem_petsc.element.kernels.linalg import empty, zeros
from vem_petsc.element.kernels.simd import lanes, reads, splat, sqrt, writes

_SINGLE_PASS_DEGREE = 4  # Above it, one Gram-Schmidt pass leaves more than rounding error.


def dimension(degree: int) -> int:
    """The number of polynomials of at most this degree, which may be -1."""
    return (degree + 1) * (degree + 2) // 2


def orthonormal_basis(points: Array, mean_weights: Array, degree: int) -> tuple[Array, Array]:
    """Build the basis from a quadrature rule of degree 2 `degree` whose weights sum to one.

    Returns:
        The recurrence (n, n) that defines it, and its values (n, points).
    """
    groups, count = mean_weights.shape[:2]
    recurrence = zeros(groups, dimension(degree), dimension(degree))
    table = empty(groups, dimension(degree), count)
    _orthonormalize(points, mean_weights, degree, recurrence, table)
    return recurrence, table


def tabulate(recurrence: Array, points: Array, degree: int) -> Array:
    """The values (n, points) of the basis up to `degree` at any points."""
    table = empty(len(recurrence), dimension(degree), points.shape[2])
    _recur(recurrence, points, degree, table)
    return table


@inline
def _start(q: Array, s: Array, g: int, degree: int, position: int) -> int:
    """Set a polynomial to a coordinate times one of the degree before, and return its index."""
    i = degree * (degree + 1) // 2 + position
    axis = 1 if position == degree else 0
    for p in range(q.shape[2]):
        q[g, i, p] = (
            s[axis, g, p] if degree == 1 else q[g, 1 + axis, p] * q[g, i - degree - axis, p]
        )
    return i


@inline
def _first_neighbour(degree: int) -> int:
    """Such a product is orthogonal already to all that are three or more degrees lower."""
    return (degree - 2) * (degree - 1) // 2


@inline
def _mean_product(q: Array, w: Array, g: int, i: int, j: int) -> float:
    even = odd = splat(0.0)  # Two sums hide the latency of the additions.
    count = q.shape[2]
    for p in range(count // 2):
        even += w[g, 2 * p] * q[g, i, 2 * p] * q[g, j, 2 * p]
        odd += w[g, 2 * p + 1] * q[g, i, 2 * p + 1] * q[g, j, 2 * p + 1]
    if count % 2:
        even += w[g, count - 1] * q[g, i, count - 1] * q[g, j, count - 1]
    return even + odd


@kernel(reads(3), reads(2), int64, writes(3), writes(3))
def _orthonormalize(
    points: Array, weights: Array, max_degree: int, recurrence: Array, table: Array
) -> None:
    s, w, h, q = lanes(points), lanes(weights), lanes(recurrence), lanes(table)
    groups, _, count = q.shape
    for g in range(groups):
        for p in range(count):
            q[g, 0, p] = splat(1.0)
        for degree in range(1, max_degree + 1):
            for position in range(degree + 1):
                i = _start(q, s, g, degree, position)
                for _ in range(1 if degree <= _SINGLE_PASS_DEGREE else 2):
                    for j in range(_first_neighbour(degree), i):
                        overlap = _mean_product(q, w, g, i, j)
                        h[g, i, j] += overlap
                        for p in range(count):
                            q[g, i, p] -= overlap * q[g, j, p]
                scale = splat(1.0) / sqrt(_mean_product(q, w, g, i, i))
                h[g, i, i] = scale
                for p in range(count):
                    q[g, i, p] *= scale


@kernel(reads(3), reads(3), int64, writes(3))
def _recur(recurrence: Array, points: Array, max_degree: int, table: Array) -> None:
    s, h, q = lanes(points), lanes(recurrence), lanes(table)
    groups, _, count = q.shape
    for g in range(groups):
        for p in range(count):
            q[g, 0, p] = splat(1.0)
        for degree in range(1, max_degree + 1):
            for position in range(degree + 1):
                i = _start(q, s, g, degree, position)
                for p in range(count):
                    rest = q[g, i, p]
                    for j in range(_first_neighbour(degree), i):
                        rest -= h[g, i, j] * q[g, j, p]
                    q[g, i, p] = rest * h[g, i, i]
