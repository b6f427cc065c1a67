"""Dense linear algebra on many small matrices at once, one cell to each SIMD lane.

A matrix for each cell is an array (groups, rows, columns, WIDTH), and a vector for each cell is an
array (groups, rows, WIDTH). Such an array is said to be *in lanes*. Docstrings throughout the
package leave out the first and the last axis when they give its shape.

These functions can be recorded on a `tape`, and then take and return traced arrays. The large
matrices of `cell_matrices` are not in lanes, but are stored cell by cell for BLAS. `add_product`,
`add_at` and `apply` accept both layouts.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from vem_petsc.kernels import products
from vem_petsc.kernels.machine import python_call, recording
from vem_petsc.kernels.products import ADD, LOWER_FACTOR, NEGATE, UPPER
from vem_petsc.kernels.simd import BYTES, WIDTH
from vem_petsc.kernels.traced import Traced, is_by_cell
from vem_petsc.utilities.arrays import Array

# With more entries than this, the matrices of one group outgrow the processor's cache.
_MAX_ENTRIES_IN_LANES = 256**2


# Arrays and their layout.


def empty(*shape: int) -> Array:
    """An uninitialised array (*shape, WIDTH). While a tape is recorded, the array is traced."""
    if recording.get() is None:
        return _aligned(shape)
    return cast(Array, Traced.new((*shape, WIDTH)))


def _aligned(shape: tuple[int, ...]) -> Array:
    """An uninitialised array (*shape, WIDTH) whose vectors do not straddle cache lines."""
    memory = np.empty((math.prod(shape) + 1) * WIDTH)
    offset = -memory.ctypes.data % BYTES
    return np.ndarray((*shape, WIDTH), float, memory, offset)


def zeros(*shape: int) -> Array:
    """Like `empty`, but filled with zeros."""
    array = empty(*shape)
    array.fill(0.0)
    return array


def is_large(rows: int, columns: int) -> bool:
    """Whether matrices of this size are stored cell by cell for BLAS, and not in lanes."""
    return rows * columns > _MAX_ENTRIES_IN_LANES


def cell_matrices(count: int, rows: int, columns: int) -> Array:
    """A matrix of zeros for each of `count` cells, as an array (groups, rows, columns, WIDTH).

    Large matrices have the same axes, but each cell's matrix is contiguous in memory. If the
    matrices are large and `count` < WIDTH, the last axis has only `count` entries.
    """
    groups = math.ceil(count / WIDTH)
    if not is_large(rows, columns):
        return zeros(groups, rows, columns)

    lanes = min(count, WIDTH)
    if recording.get() is None:
        return np.moveaxis(np.zeros((groups, lanes, rows, columns)), 1, -1)

    traced = Traced.new((groups, rows, columns, lanes), is_by_cell=True)
    traced.fill(0.0)
    return cast(Array, traced)


def _is_in_lanes(array: Array) -> bool:
    """Whether the last axis of an array is a whole vector, contiguous in memory."""
    if isinstance(array, Traced):
        return not is_by_cell(array)
    return array.shape[-1] == WIDTH and array.strides[-1] == 8


def in_lanes(matrices: Array) -> Array:
    """A copy in lanes of some `cell_matrices`. Missing lanes repeat the last cell's matrix."""
    out = empty(*matrices.shape[:-1])
    count = matrices.shape[-1]
    out[..., :count] = matrices
    if count < WIDTH:
        out[..., count:] = matrices[..., -1:]
    return out


def to_lanes(array: Array) -> Array:
    """Rearrange (cells, ...) as (groups, ..., WIDTH). The cells must fill whole groups."""
    grouped = array.reshape(len(array) // WIDTH, WIDTH, *array.shape[1:])
    lanes_last = grouped.transpose(0, *range(2, grouped.ndim), 1)
    return np.ascontiguousarray(lanes_last)


def from_lanes(array: Array) -> Array:
    """Rearrange (groups, ..., WIDTH) as (cells, ...)."""
    grouped = array.transpose(0, -1, *range(1, array.ndim - 1))
    return np.ascontiguousarray(grouped).reshape(len(array) * WIDTH, *array.shape[1:-1])


def contiguous(array: Array) -> Array:
    """An array of floats without gaps in memory. It is copied only if that is necessary."""
    return np.ascontiguousarray(array, float)


def split_rows(vector: Array, sizes: Sequence[int]) -> list[Array]:
    """Views of the consecutive parts of a vector that have the given sizes."""
    bounds = itertools.accumulate(sizes, initial=0)
    return [vector[:, start:stop] for start, stop in itertools.pairwise(bounds)]


def shared(matrix: Array) -> Array:
    """Repeat a 2D matrix in all lanes. The result (1, rows, columns, WIDTH) serves every cell."""
    out = _aligned((1, *matrix.shape))
    out[...] = matrix[..., None]
    return out


def transpose(matrix: Array) -> Array:
    """A view of the transposed matrices."""
    return matrix.swapaxes(1, 2)


def diagonal(matrix: Array | Traced) -> Array:
    """A writable view of the diagonal."""
    if isinstance(matrix, Traced):
        return cast(Array, matrix.viewed(diagonal(matrix.view)))
    return np.einsum("giil->gil", matrix)


# Products.


def product(left: Array, right: Array) -> Array:
    """The matrix product left @ right."""
    groups = max(len(left), len(right))
    out = empty(groups, left.shape[1], right.shape[2])
    products.multiply(0, out, left, right)
    return out


def add_product(
    out: Array, left: Array, right: Array, upper: bool = False, weights: Array | None = None
) -> None:
    """Add left @ diag(weights) @ right to `out`.

    If `upper`, only the upper triangle of `out` is sure to be complete; see `mirror`.
    """
    _accumulate(0, out, left, right, upper, weights)


def subtract_product(out: Array, left: Array, right: Array, upper: bool = False) -> None:
    """Like `add_product`, but subtract left @ right."""
    _accumulate(NEGATE, out, left, right, upper)


def add_lower_product(out: Array, lower: Array, right: Array, upper: bool = False) -> None:
    """Like `add_product`, for a left factor that is zero above its diagonal."""
    _accumulate(LOWER_FACTOR, out, lower, right, upper)


def _accumulate(
    option: int, out: Array, left: Array, right: Array, upper: bool, weights: Array | None = None
) -> None:
    """Add a product to `out`, in either layout. `option` holds bits of `products.multiply`."""
    if not (_is_in_lanes(out) and _is_in_lanes(left)):
        sign = -1.0 if option & NEGATE else 1.0
        _accumulate_by_blas(out, sign, left, right, weights)
        return

    option |= ADD
    if upper:
        option |= UPPER
    if weights is None:
        products.multiply(option, out, left, right)
    else:
        products.multiply(option, out, left, right, weights[:, None])


@python_call
def _accumulate_by_blas(
    out: Array, sign: float, left: Array, right: Array, weights: Array | None
) -> None:
    """Add sign * left @ diag(weights) @ right to `out`, one cell at a time."""
    from scipy.linalg.blas import dgemm

    def of_cell(matrices: Array, group: int, lane: int) -> Array:
        """One cell's matrix. An array that has a single group serves for all groups."""
        return np.ascontiguousarray(matrices[min(group, len(matrices) - 1), ..., lane])

    lanes = min(out.shape[-1], left.shape[-1])
    for group, lane in np.ndindex(len(out), lanes):
        a = of_cell(left, group, lane)
        b = of_cell(right, group, lane)
        if weights is not None:
            b = b * weights[group, :, lane, None]

        # BLAS takes column-major matrices, so it computes the transpose bᵀaᵀ. It works in place if
        # the cell's matrix is contiguous.
        transposed = out[group, ..., lane].T
        transposed[...] = dgemm(sign, b.T, a.T, 1.0, transposed, overwrite_c=True)


def mirror(matrix: Array) -> None:
    """Complete a symmetric matrix, by copying its upper triangle to the lower.

    A large matrix is complete already, because BLAS computes both triangles.
    """
    if _is_in_lanes(matrix):
        products.mirror(0, matrix)


def apply(matrix: Array, vector: Array) -> Array:
    """The product of a matrix and a vector."""
    if _is_in_lanes(matrix):
        out = empty(len(vector), matrix.shape[1])
        products.multiply(0, out[:, :, None], matrix, vector[:, :, None])
    else:
        out = zeros(len(vector), matrix.shape[1])
        add_product(out[:, :, None], matrix, vector[:, :, None])
    return out


def gram(left: Array, weights: Array, right: Array | None = None) -> Array:
    """The matrix left @ diag(weights) @ rightᵀ. By default, `right` is `left`."""
    is_symmetric = right is None
    if right is None:
        right = left

    out = empty(len(weights), left.shape[1], right.shape[1])
    option = UPPER if is_symmetric else 0
    products.multiply(option, out, left, transpose(right), weights[:, None])
    if is_symmetric and left.shape[1] > 1:
        mirror(out)
    return out


def column_products(left: Array, right: Array) -> Array:
    """The diagonal of leftᵀ @ right, which holds the dot products of corresponding columns."""
    out = zeros(len(right), right.shape[2])
    products.add_column_products(0, out[:, None], left, right)
    return out


# Indices that differ from cell to cell. They are vectors in lanes, of whole numbers as floats.


def take_rows(matrix: Array, rows: Array) -> Array:
    """The given rows of a matrix."""
    out = empty(len(rows), rows.shape[1], matrix.shape[2])
    products.take_rows(0, out, matrix, rows[:, :, None])
    return out


def add_at(out: Array, values: Array, rows: Array, columns: Array) -> None:
    """Add values[i, j] to out[rows[i], columns[j]]. Indices may be repeated."""
    if _is_in_lanes(out):
        products.add_at(0, out, values, rows[:, :, None], columns[:, :, None])
    else:
        _add_at_by_numpy(out, values, rows, columns)


@python_call
def _add_at_by_numpy(out: Array, values: Array, rows: Array, columns: Array) -> None:
    lanes = np.arange(out.shape[-1])
    groups = np.arange(len(out)).reshape(-1, 1, 1, 1)
    row_indices = rows[:, :, None, lanes].astype(int)
    column_indices = columns[:, None, :, lanes].astype(int)
    np.add.at(out, (groups, row_indices, column_indices, lanes), values[..., lanes])


@functools.lru_cache(maxsize=64)
def arange(size: int) -> Array:
    """The indices from 0 to size - 1, for every cell."""
    return shared(np.arange(size, dtype=float)[:, None])[:, :, 0]


# Sums.


def total(array: Array) -> Array:
    """The sum of the entries of a vector or of a matrix, as a vector with one entry."""
    if array.ndim == 4:
        groups, _, columns, _ = array.shape
        ones = np.broadcast_to(_row_of_ones(columns)[:, 0], (groups, columns, WIDTH))
        array = apply(array, ones)
    return apply(_row_of_ones(array.shape[1]), array)


@functools.lru_cache(maxsize=64)
def _row_of_ones(size: int) -> Array:
    return shared(np.ones((1, size)))


def summarize(matrix: Array) -> Array:
    """The sum, the minimum and the maximum of each row, as a matrix (rows, 3)."""
    out = empty(len(matrix), matrix.shape[1], 3)
    products.summarize(0, out, matrix)
    return out


# Linear systems.


def cholesky(matrix: Array) -> Array:
    """Factor a positive definite matrix as L Lᵀ in place, for `divide`, and return it.

    Only the upper triangle is read. L is stored in the lower triangle, with its diagonal inverted.
    """
    products.cholesky(0, matrix)
    return matrix


def divide(right_side: Array, lower: Array) -> None:
    """Overwrite `right_side` with L⁻¹ @ right_side, where `lower` is the L of `cholesky`."""
    products.substitute(False, right_side, lower)


def solve(matrix: Array, *right_sides: Array, is_definite: bool = False) -> None:
    """Overwrite each right side with matrix⁻¹ @ right side, and the matrix with its factors.

    By default this is LU without pivoting, and afterwards the diagonal holds the inverses of the
    pivots. A matrix that `is_definite` is given by its upper triangle and factored by Cholesky's
    method, and its diagonal then holds the inverse square roots of the pivots.
    """
    if is_definite:
        products.cholesky(0, matrix)
        upper = transpose(matrix)
    else:
        products.eliminate(0, matrix)
        upper = matrix
    has_unit_diagonal = not is_definite

    for right_side in right_sides:
        divide(right_side, matrix)
        # Back substitution is forward substitution with the rows and columns in reverse order.
        products.substitute(has_unit_diagonal, right_side[:, ::-1], upper[:, ::-1, ::-1])
