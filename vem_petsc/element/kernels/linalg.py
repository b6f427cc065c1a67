"""Dense linear algebra on many small matrices at once, one cell to a vector lane.

A matrix for each cell is an array (groups, rows, columns, WIDTH), and a vector for each cell
is (groups, rows, WIDTH). Docstrings in this package leave out the first and the last axis.

Only the large matrices of `cell_matrices` are stored otherwise; `add_product` and `apply` take
those too.
"""

import functools
import math

import numpy as np
from numba import boolean, float64

from vem_petsc.arrays import Array
from vem_petsc.compilation import inline, kernel
from vem_petsc.element.kernels.simd import WIDTH, lanes, reads, splat, sqrt, writes

_UNWEIGHTED = np.empty((0, 0, WIDTH))
_LARGE = 256**2  # The entries of a matrix, above which a group of them outgrows the cache.


def empty(*shape: int) -> Array:
    """An uninitialised array (*shape, WIDTH) whose vectors do not straddle cache lines."""
    size = math.prod(shape) * WIDTH
    memory = np.empty(size + WIDTH)
    start = _first_aligned(memory)
    return memory[start : start + size].reshape(*shape, WIDTH)


@kernel(float64[::1])
def _first_aligned(memory: Array) -> np.int64:
    return (WIDTH - np.int64(memory.ctypes.data) // 8) % WIDTH


def zeros(*shape: int) -> Array:
    """Like `empty`, filled with zeros."""
    array = empty(*shape)
    array.fill(0.0)
    return array


def cell_matrices(count: int, rows: int, columns: int) -> Array:
    """A matrix of zeros for each of `count` cells.

    Large ones are stored one after another for BLAS, and those of a single group have no padding.
    """
    groups = -(-count // WIDTH)
    if rows * columns <= _LARGE:
        return zeros(groups, rows, columns)
    return np.moveaxis(np.zeros((groups, min(count, WIDTH), rows, columns)), 1, -1)


def _is_in_lanes(array: Array) -> bool:
    return array.shape[-1] == WIDTH and array.strides[-1] == array.itemsize


def to_lanes(array: Array) -> Array:
    """Rearrange (cells, ...) as (groups, ..., WIDTH). The cells must fill whole groups."""
    grouped = array.reshape(len(array) // WIDTH, WIDTH, *array.shape[1:])
    return np.ascontiguousarray(grouped.transpose(0, *range(2, grouped.ndim), 1))


def from_lanes(array: Array) -> Array:
    """Rearrange (groups, ..., WIDTH) as (cells, ...)."""
    grouped = array.transpose(0, -1, *range(1, array.ndim - 1))
    return np.ascontiguousarray(grouped).reshape(len(array) * WIDTH, *array.shape[1:-1])


def shared(matrix: Array) -> Array:
    """A plain matrix in the form that `product` applies to every cell."""
    out = empty(1, *matrix.shape)
    out[...] = matrix[..., None]
    return out


def transpose(matrix: Array) -> Array:
    """A view of the transposed matrices."""
    return matrix.swapaxes(1, 2)


def product(left: Array, right: Array) -> Array:
    """The matrix product left @ right."""
    out = empty(max(len(left), len(right)), left.shape[1], right.shape[2])
    _multiply(left, right, out, _UNWEIGHTED, False, False)
    return out


def add_product(
    out: Array, left: Array, right: Array, symmetric: bool = False, weights: Array = _UNWEIGHTED
) -> None:
    """Add left @ diag(weights) @ right. If `symmetric`, the upper triangle may be mirrored."""
    if _is_in_lanes(out) and _is_in_lanes(left):
        _multiply(left, right, out, weights, True, symmetric)
        return

    from scipy.linalg.blas import dgemm

    for g, lane in np.ndindex(len(out), min(out.shape[-1], left.shape[-1])):
        a, b = (np.ascontiguousarray(x[min(g, len(x) - 1), ..., lane]) for x in (left, right))
        b = b * weights[g, :, lane, None] if len(weights) else b
        # BLAS works on the transposes, and in place if the cell's matrix is contiguous.
        total = out[g, ..., lane].T
        total[...] = dgemm(1.0, b.T, a.T, 1.0, total, overwrite_c=True)


def total(vector: Array) -> Array:
    """The sum of a vector's entries, as a vector of one. Much faster than numpy's."""
    return apply(_ones(vector.shape[1]), vector)


def scaled(vector: Array, factor: Array) -> Array:
    """A vector times a vector of one."""
    return apply(vector[:, :, None], factor)


@functools.lru_cache(maxsize=64)
def _ones(size: int) -> Array:
    return shared(np.ones((1, size)))


def apply(matrix: Array, vector: Array) -> Array:
    """Matrix @ vector."""
    if not _is_in_lanes(matrix):
        out = zeros(len(vector), matrix.shape[1])
        add_product(out[:, :, None], matrix, vector[:, :, None])
        return out
    out = empty(len(vector), matrix.shape[1])
    _apply(matrix, vector, out)
    return out


def gram(left: Array, weights: Array, right: Array | None = None) -> Array:
    """Left @ diag(weights) @ rightᵀ, where `right` is `left` if not given."""
    other = left if right is None else right
    out = empty(len(weights), left.shape[1], other.shape[1])
    _multiply(left, transpose(other), out, weights, False, right is None)
    return out


def column_products(left: Array, right: Array) -> Array:
    """The diagonal of leftᵀ @ right."""
    out = zeros(len(right), right.shape[2])
    _add_column_products(left, right, out)
    return out


@kernel(reads(3), reads(3), writes(2))
def _add_column_products(left: Array, right: Array, out: Array) -> None:
    a, b, c = lanes(left), lanes(right), lanes(out)
    for g in range(len(c)):
        for i in range(a.shape[1]):
            for j in range(a.shape[2]):
                c[g, j] += a[g, i, j] * b[g, i, j]


@inline
def _store(out: Array, g: int, i: int, j: int, row: tuple, add: bool) -> None:
    """Write up to three entries from (i, j) rightwards, as far as they are in the matrix."""
    if i < out.shape[1]:
        for step in range(3):
            if j + step < out.shape[2]:
                out[g, i, j + step] = out[g, i, j + step] + row[step] if add else row[step]


@kernel(reads(3), reads(3), writes(3), reads(2), boolean, boolean)
def _multiply(
    left: Array, right: Array, out: Array, weights: Array, add: bool, symmetric: bool
) -> None:
    """Tiles of 3 x 3 stay in registers, and divide most of the sizes that occur."""
    a, b, c, w = lanes(left), lanes(right), lanes(out), lanes(weights)
    groups, rows, columns = c.shape
    for g in range(groups):
        ga, gb = min(g, len(a) - 1), min(g, len(b) - 1)
        for i in range(0, rows, 3):
            i1, i2 = min(i + 1, rows - 1), min(i + 2, rows - 1)
            for j in range(i if symmetric else 0, columns, 3):
                j1, j2 = min(j + 1, columns - 1), min(j + 2, columns - 1)
                c00 = c01 = c02 = c10 = c11 = c12 = c20 = c21 = c22 = splat(0.0)
                for m in range(a.shape[2]):
                    a0, a1, a2 = a[ga, i, m], a[ga, i1, m], a[ga, i2, m]
                    if len(w):
                        a0, a1, a2 = a0 * w[g, m], a1 * w[g, m], a2 * w[g, m]
                    b0, b1, b2 = b[gb, m, j], b[gb, m, j1], b[gb, m, j2]
                    c00, c01, c02 = c00 + a0 * b0, c01 + a0 * b1, c02 + a0 * b2
                    c10, c11, c12 = c10 + a1 * b0, c11 + a1 * b1, c12 + a1 * b2
                    c20, c21, c22 = c20 + a2 * b0, c21 + a2 * b1, c22 + a2 * b2
                _store(c, g, i, j, (c00, c01, c02), add)
                _store(c, g, i + 1, j, (c10, c11, c12), add)
                _store(c, g, i + 2, j, (c20, c21, c22), add)
        if symmetric:
            for i in range(rows):
                for j in range(i):
                    c[g, i, j] = c[g, j, i]


@kernel(reads(3), reads(2), writes(2))
def _apply(matrix: Array, vector: Array, out: Array) -> None:
    a, x, y = lanes(matrix), lanes(vector), lanes(out)
    for g in range(len(y)):
        ga = min(g, len(a) - 1)
        for i in range(a.shape[1]):
            result = splat(0.0)
            for j in range(a.shape[2]):
                result += a[ga, i, j] * x[g, j]
            y[g, i] = result


@kernel(writes(3))
def factorize(matrix: Array) -> None:
    """Overwrite a definite matrix with its Cholesky factor, whose diagonal is kept inverted."""
    a = lanes(matrix)
    for g in range(len(a)):
        for i in range(a.shape[1]):
            for j in range(i + 1):
                rest = a[g, i, j]
                for m in range(j):
                    rest -= a[g, i, m] * a[g, j, m]
                a[g, i, j] = rest * a[g, j, j] if j < i else splat(1.0) / sqrt(rest)


@kernel(reads(3), writes(3))
def solve(factor: Array, right_side: Array) -> None:
    """Overwrite `right_side` with matrix⁻¹ @ right_side, given the result of `factorize`."""
    lower, x = lanes(factor), lanes(right_side)
    groups, size, columns = x.shape
    for g in range(groups):
        for i in range(size):
            for j in range(columns):
                rest = x[g, i, j]
                for m in range(i):
                    rest -= lower[g, i, m] * x[g, m, j]
                x[g, i, j] = rest * lower[g, i, i]
        for i in range(size - 1, -1, -1):
            for j in range(columns):
                rest = x[g, i, j]
                for m in range(i + 1, size):
                    rest -= lower[g, m, i] * x[g, m, j]
                x[g, i, j] = rest * lower[g, i, i]
