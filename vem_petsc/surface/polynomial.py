"""A polynomial that differs from cell to cell, as a source for expressions.

Every shape that has no formula is such a polynomial: a curved cell of a file, a cell of a smoothed
mesh or of a CAD face, and the position of a cell that a function moves.

The polynomial is written in the monomials ξⁱηʲ of the cell's *reference coordinates*, which span
about [-1, 1] over the cell. The chart coordinates follow from them by s = o + ξa + ηb + ξηc.
"""

import functools
import math

import numpy as np
from numba import float64, int64

from vem_petsc.kernels.compilation import inline, kernel
from vem_petsc.surface.points import ChartPoints, parameters
from vem_petsc.symbolic.calculus import CHART_COORDINATES, along_axis
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, apply, leaf
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array, offsets_of

MAP_WIDTH = 8
"""The number of parameters that hold the plane vectors o, a, b and c."""

_CELLS_AT_ONCE = 128  # Their coefficients stay in the cache while all their points are evaluated.


@functools.cache
def exponents(degree: int, is_tensor: bool) -> Array:
    """The exponents (terms, 2) of the monomials, sorted by that of ξ and then by that of η.

    With `is_tensor`, each exponent goes up to the degree. Otherwise their sum does.
    """
    pairs = np.indices((degree + 1, degree + 1)).reshape(2, -1).T
    return pairs if is_tensor else pairs[pairs.sum(axis=1) <= degree]


def monomials(points: Array, powers: Array, derivative: tuple[int, int] = (0, 0)) -> Array:
    """A derivative (..., terms) of the monomials with some exponents, at points (..., 2)."""
    by_axis = []
    for axis, order in enumerate(derivative):
        x = np.ascontiguousarray(points[..., axis])
        plain = [np.ones_like(x)]
        for _ in range(powers[:, axis].max()):
            plain.append(plain[-1] * x)
        by_axis.append([math.perm(n, order) * plain[n - order] for n in range(len(plain))])

    table = np.empty((len(powers), *points.shape[:-1]))
    for row, (i, j) in zip(table, powers, strict=True):
        np.multiply(by_axis[0][i], by_axis[1][j], out=row)
    return np.moveaxis(table, 0, -1)


def principal_map(points: Array) -> tuple[Array, Array]:
    """Reference coordinates along the principal axes of each cell's points (cells, n, 2).

    Returns:
        The vectors o, a, b and c (cells, 4, 2), and the points' reference coordinates.
    """
    centers = points.mean(axis=1, keepdims=True)
    spokes = points - centers
    _, _, axes = np.linalg.svd(spokes, full_matrices=False)
    along_axes = spokes @ axes.swapaxes(1, 2)
    extents = np.abs(along_axes).max(axis=1, keepdims=True)
    maps = np.concatenate([centers, extents.swapaxes(1, 2) * axes, 0 * centers], axis=1)
    return maps, along_axes / extents


class Polynomial:
    """A polynomial with some components, whose coefficients are parameters of the cells.

    The parameters start with o, a, b and c. Then come the coefficients of each component in turn.
    The derivatives in this source's symbols are those by ξ and η.

    Attributes:
        first: The index of the first parameter.
        degree: The degree.
        size: The number of components.
        is_tensor: Whether ξ and η each go up to the degree, as on a quadrilateral. If not, c is 0.
        width: The number of parameters.
    """

    def __init__(self, first: int, degree: int, size: int, is_tensor: bool) -> None:
        self.first = first
        self.degree = degree
        self.size = size
        self.is_tensor = is_tensor
        powers = exponents(degree, is_tensor)
        self.width = MAP_WIDTH + size * len(powers)
        self._row_offsets = offsets_of(np.bincount(powers[:, 0]))

        origin, a, b, c = parameters(first, 4, 2)
        s = np.array(CHART_COORDINATES, object) - origin
        if is_tensor:
            reference = [_bilinear_inverse(s, a, b, c), _bilinear_inverse(s, b, a, c)]
        else:
            reference = [_cross(s, b) / _cross(a, b), _cross(a, s) / _cross(a, b)]
        self._reference_program = Program(reference)
        self._reference_slopes = [list(map(along_axis(axis), reference)) for axis in (0, 1)]

    @property
    def components(self) -> Array:
        """The node of each component."""
        return np.array([leaf(Symbol(self, i)) for i in range(self.size)], object)

    def slope(self, symbol: Symbol, axis: int) -> Node:
        """The derivative of a symbol along a chart coordinate, by the chain rule."""
        assert symbol.derivative is not None
        i, j = symbol.derivative
        by_xi = self._derivative(symbol.component, i + 1, j)
        by_eta = self._derivative(symbol.component, i, j + 1)
        xi_slope, eta_slope = self._reference_slopes[axis]
        return by_xi * xi_slope + by_eta * eta_slope

    def sample(self, points: ChartPoints, symbols: list[Symbol]) -> list[Array]:
        """Some derivatives of some components at the points."""
        xi, eta = np.broadcast_arrays(*self._reference_program(points))
        coefficients = points.parameters[self.first + MAP_WIDTH : self.first + self.width]

        # The axes along which the parameters vary go last, and are joined into one over the cells.
        cell_shape = (1,) * (xi.ndim + 1 - coefficients.ndim) + coefficients.shape[1:]
        axes = sorted(range(xi.ndim), key=lambda axis: cell_shape[axis] != 1)
        reference = np.ascontiguousarray([xi.transpose(axes), eta.transpose(axes)])
        num_cells = math.prod(cell_shape)
        by_cell = xi.size // max(num_cells, 1), num_cells

        wanted = np.array([(symbol.component, *(symbol.derivative or ())) for symbol in symbols])
        values = np.empty((len(symbols), *reference.shape[1:]))
        _horner(
            np.array(coefficients, order="C").reshape(self.size, self._row_offsets[-1], num_cells),
            self._row_offsets,
            wanted,
            reference.reshape(2, *by_cell),
            np.empty(_CELLS_AT_ONCE),
            values.reshape(len(symbols), *by_cell),
        )
        return [value.transpose(np.argsort(axes)) for value in values]

    def _derivative(self, component: int, i: int, j: int) -> Node:
        """The node of a component's derivative, i times by ξ and j times by η."""
        order = max(i, j) if self.is_tensor else i + j
        if order > self.degree:
            return ZERO
        return leaf(Symbol(self, component, (i, j)))


def _bilinear_inverse(s: Array, a: Array, b: Array, c: Array) -> Node:
    """Invert the bilinear map s = ξa + ηb + ξηc for ξ.

    ξ solves the quadratic equation (s - ξa) × (b + ξc) = 0. Of the two roots, this is the one at
    which the map keeps its orientation.
    """
    area = _cross(a, b)
    linear = 1 - _cross(s, c) / area
    constant = _cross(s, b) / area
    discriminant = linear * linear + 4 * constant * (_cross(a, c) / area)
    return 2 * constant / (linear + apply("sqrt", discriminant))


def _cross(a: Array, b: Array) -> Node:
    """The cross product of two plane vectors of expressions."""
    return a[0] * b[1] - a[1] * b[0]


_TABLE = float64[:, :, ::1]


@kernel(_TABLE, int64[::1], int64[:, ::1], _TABLE, float64[::1], _TABLE)
def _horner(
    coefficients: Array, row_offsets: Array, wanted: Array, points: Array, row: Array, out: Array
) -> None:
    """Evaluate derivatives of polynomials by Horner's rule, first in η and then in ξ.

    Args:
        coefficients: (components, terms, cells).
        row_offsets: The terms with the power i of ξ are row_offsets[i] to row_offsets[i + 1].
        wanted: (outputs, 3), the component and the two orders of derivative of each output.
        points: (2, points, cells), the reference coordinates.
        row: Room for the factor of one power of ξ, in as many cells as are taken at once.
        out: (outputs, points, cells), the results.
    """
    for start in range(0, out.shape[2], len(row)):
        cells = slice(start, start + len(row))
        for point in range(out.shape[1]):
            xi = points[0, point, cells]
            eta = points[1, point, cells]
            for output in range(len(out)):
                component = wanted[output, 0]
                xi_order = wanted[output, 1]
                eta_order = wanted[output, 2]
                total = out[output, point, cells]
                total[:] = 0.0

                for i in range(len(row_offsets) - 2, xi_order - 1, -1):
                    row[:] = 0.0
                    for j in range(row_offsets[i + 1] - row_offsets[i] - 1, eta_order - 1, -1):
                        factor = _falling(i, xi_order) * _falling(j, eta_order)
                        term = coefficients[component, row_offsets[i] + j, cells]
                        for cell in range(len(total)):
                            row[cell] = row[cell] * eta[cell] + factor * term[cell]
                    for cell in range(len(total)):
                        total[cell] = total[cell] * xi[cell] + row[cell]


@inline
def _falling(n: int, count: int) -> float:
    """The product n (n - 1) … of `count` factors."""
    product = 1.0
    for step in range(count):
        product *= n - step
    return product
