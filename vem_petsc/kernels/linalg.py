"""Dense linear algebra on many small matrices at once, one cell to a vector lane.

A matrix for each cell is an array (groups, rows, columns, WIDTH), and a vector for each cell
is (groups, rows, WIDTH). Docstrings in this package leave out the first and the last axis.

These functions may be recorded on a `tape`. The exception is the large matrices of `cell_matrices`:
they are stored cell by cell for BLAS, and cannot be recorded. `add_product` and `apply` accept
both layouts.
"""

import functools
import math
from typing import Any

import numpy as np

from vem_petsc.kernels import products
from vem_petsc.kernels.machine import recording
from vem_petsc.kernels.products import ADD, LOWER_FACTOR, NEGATE, UPPER
from vem_petsc.kernels.simd import BYTES, WIDTH
from vem_petsc.kernels.traced import Traced
from vem_petsc.utilities.arrays import Array

_LARGE = 256**2  # The entries of a matrix, above which a group of them outgrows the cache.


def empty(*shape: int) -> Array:
    """An uninitialised array (*shape, WIDTH); while a tape is recorded, a traced one."""
    return _aligned(shape) if recording.get() is None else Traced.new((*shape, WIDTH))


def _aligned(shape: tuple[int, ...]) -> Array:
    """An array whose vectors do not straddle cache lines."""
    memory = np.empty((math.prod(shape) + 1) * WIDTH)
    return np.ndarray((*shape, WIDTH), float, memory, -memory.ctypes.data % BYTES)


def zeros(*shape: int) -> Array:
    """Like `empty`, filled with zeros."""
    array = empty(*shape)
    array.fill(0.0)
    return array


def is_large(rows: int, columns: int) -> bool:
    """Whether such matrices are stored one after another for BLAS, and not in lanes."""
    return rows * columns > _LARGE


def cell_matrices(count: int, rows: int, columns: int) -> Array:
    """A matrix of zeros for each of `count` cells.

    If the matrices are large and `count` is below WIDTH, the last axis has only `count` entries.
    """
    groups = -(-count // WIDTH)
    if recording.get() is not None or not is_large(rows, columns):
        return zeros(groups, rows, columns)
    return np.moveaxis(np.zeros((groups, min(count, WIDTH), rows, columns)), 1, -1)


def _is_in_lanes(array: Array) -> bool:
    return isinstance(array, Traced) or (array.shape[-1] == WIDTH and array.strides[-1] == 8)


def in_lanes(matrices: Array) -> Array:
    """A copy of `cell_matrices` in lanes. Missing lanes are filled with the last cell's matrix."""
    out = empty(*matrices.shape[:-1])
    count = matrices.shape[-1]
    out[..., :count] = matrices
    if count < WIDTH:
        out[..., count:] = matrices[..., -1:]
    return out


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
    out = _aligned((1, *matrix.shape))
    out[...] = matrix[..., None]
    return out


def transpose(matrix: Array) -> Array:
    """A view of the transposed matrices."""
    return matrix.swapaxes(1, 2)


def diagonal(matrix: Any) -> Array:
    """A view of the diagonal."""
    if isinstance(matrix, Traced):
        return matrix.viewed(diagonal(matrix.view))  # type: ignore[return-value]
    return np.einsum("giil->gil", matrix)


def product(left: Array, right: Array) -> Array:
    """The matrix product left @ right."""
    out = empty(max(len(left), len(right)), left.shape[1], right.shape[2])
    products.multiply(0, out, left, right)
    return out


def add_product(
    out: Array, left: Array, right: Array, upper: bool = False, weights: Array | None = None
) -> None:
    """Add left @ diag(weights) @ right; if `upper`, perhaps only to the upper triangle."""
    _accumulate(UPPER * upper, out, left, right, weights)


def subtract_product(out: Array, left: Array, right: Array, upper: bool = False) -> None:
    """Subtract left @ right; if `upper`, perhaps only from the upper triangle."""
    _accumulate(UPPER * upper | NEGATE, out, left, right, None)


def add_lower_product(out: Array, lower: Array, right: Array, upper: bool = False) -> None:
    """`add_product` for a left factor that is zero above its diagonal."""
    _accumulate(UPPER * upper | LOWER_FACTOR, out, lower, right, None)


def _accumulate(option: int, out: Array, left: Array, right: Array, weights: Array | None) -> None:
    if _is_in_lanes(out) and _is_in_lanes(left):
        scaling = () if weights is None else (weights[:, None],)
        products.multiply(option | ADD, out, left, right, *scaling)
        return

    from scipy.linalg.blas import dgemm

    for g, lane in np.ndindex(len(out), min(out.shape[-1], left.shape[-1])):
        a, b = (np.ascontiguousarray(x[min(g, len(x) - 1), ..., lane]) for x in (left, right))
        b = b if weights is None else b * weights[g, :, lane, None]
        # BLAS works on the transposes, and in place if the cell's matrix is contiguous.
        total = out[g, ..., lane].T
        sign = -1.0 if option & NEGATE else 1.0
        total[...] = dgemm(sign, b.T, a.T, 1.0, total, overwrite_c=True)


def mirror(matrix: Array) -> None:
    """Complete a symmetric matrix of which only the upper triangle was added up."""
    if _is_in_lanes(matrix):
        products.mirror(0, matrix)


def total(array: Array) -> Array:
    """The sum of the entries of a vector or a matrix, as a vector of one."""
    if array.ndim == 4:
        ones = np.broadcast_to(_ones(array.shape[2])[:, 0], (len(array), *array.shape[2:-1], WIDTH))
        array = apply(array, ones)
    return apply(_ones(array.shape[1]), array)


@functools.lru_cache(maxsize=64)
def _ones(size: int) -> Array:
    return shared(np.ones((1, size)))


def summarize(matrix: Array) -> Array:
    """(rows, 3): the sum, the least and the greatest of each row."""
    out = empty(len(matrix), matrix.shape[1], 3)
    products.summarize(0, out, matrix)
    return out


def apply(matrix: Array, vector: Array) -> Array:
    """Matrix @ vector."""
    if not _is_in_lanes(matrix):
        out = zeros(len(vector), matrix.shape[1])
        add_product(out[:, :, None], matrix, vector[:, :, None])
        return out
    out = empty(len(vector), matrix.shape[1])
    products.multiply(0, out[:, :, None], matrix, vector[:, :, None])
    return out


def gram(left: Array, weights: Array, right: Array | None = None) -> Array:
    """Left @ diag(weights) @ rightᵀ, where `right` is `left` if not given."""
    other = left if right is None else right
    out = empty(len(weights), left.shape[1], other.shape[1])
    products.multiply(UPPER * (right is None), out, left, transpose(other), weights[:, None])
    if right is None and left.shape[1] > 1:
        mirror(out)
    return out


def column_products(left: Array, right: Array) -> Array:
    """The diagonal of leftᵀ @ right."""
    out = zeros(len(right), right.shape[2])
    products.add_column_products(0, out[:, None], left, right)
    return out


def cholesky(matrix: Array) -> Array:
    """Overwrite a definite matrix, given by its upper triangle, with L for `divide`."""
    products.cholesky(0, matrix)
    return matrix


def divide(right_side: Array, lower: Array) -> None:
    """Overwrite `right_side` with L⁻¹ @ right_side."""
    products.substitute(False, right_side, lower)


def solve(matrix: Array, *right_sides: Array, is_definite: bool = False) -> None:
    """Overwrite each right side with matrix⁻¹ @ right side, and the matrix with its factors.

    There is no pivoting, and afterwards the diagonal holds the inverses of the pivots. A matrix
    that `is_definite` is given by its upper triangle and factored by Cholesky's method, so its
    diagonal then holds the square roots of those inverses.
    """
    (products.cholesky if is_definite else products.eliminate)(0, matrix)
    upper = transpose(matrix) if is_definite else matrix
    for each in right_sides:
        divide(each, matrix)
        products.substitute(not is_definite, each[:, ::-1], upper[:, ::-1, ::-1])
