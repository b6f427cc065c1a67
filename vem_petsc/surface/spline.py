"""A smooth surface through heights on a grid, some of which may be missing."""

import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
from numpy.polynomial import polynomial

from vem_petsc.element.derivatives import VALUE, Derivative
from vem_petsc.surface.chart import Chart
from vem_petsc.surface.metric import Metric
from vem_petsc.surface.points import ChartPoints
from vem_petsc.symbolic.calculus import CHART_COORDINATES
from vem_petsc.symbolic.graph import Node, Symbol, leaf
from vem_petsc.utilities.arrays import Array

# The pixels by which the data is extrapolated. Over that distance, the influence of a pixel on the
# spline falls to 4e-4.
_MARGIN = 6
# It pulls the extrapolation towards the nearest height. Without it the system would be singular
# where the data is too narrow to give a slope.
_REGULARIZATION = 1e-9

# The four cubic B-splines over a pixel (columns), in powers of the local coordinate.
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Spline:
    """The source of a bicubic spline with two continuous derivatives, exact for planes.

    Its symbols count derivatives along the grid's columns and rows, which may be turned.

    Attributes:
        coefficients: (rows, columns), of the B-splines about the pixels, with a margin all round.
        origin: The outer corner of the first pixel.
        to_pixels: (2, 2), by which a row vector is multiplied to give columns and rows.
    """

    def __init__(self, coefficients: Array, origin: Array, to_pixels: Array) -> None:
        self.coefficients = coefficients
        self.origin = origin
        self.to_pixels = to_pixels

    @staticmethod
    def through(heights: Array, origin: Array, steps: Array, smoothing: float) -> "Spline":
        """The spline of a grid.

        Args:
            heights: (rows, columns), at the pixels' centres; NaN where missing.
            origin: The outer corner of the first pixel.
            steps: (2, 2), the vector to the next column, and to the next row.
            smoothing: The standard deviation of a Gaussian filter, as a length.
        """
        padded = np.pad(heights, _MARGIN, constant_values=np.nan)
        plane = _trend(padded)
        padded -= plane
        relief = _extrapolated(padded)
        if smoothing:
            widths = smoothing / np.linalg.norm(steps, axis=1)[::-1]
            widths = np.minimum(widths, relief.shape)
            relief = scipy.ndimage.gaussian_filter(relief, widths, mode="nearest")
        scipy.ndimage.spline_filter(relief, 3, output=relief, mode="mirror")
        return Spline(np.add(relief, plane, out=relief), np.asarray(origin), np.linalg.inv(steps))

    def pixels(self, x: Array, y: Array) -> list[Array]:
        """The column and the row of points, as real numbers that are whole at pixels' corners."""
        x = x - self.origin[0]
        y = y - self.origin[1]
        return [a * x + b * y for a, b in self.to_pixels.T]

    def evaluate(self, x: Array, y: Array, orders: list[Derivative]) -> list[Array]:
        """Derivatives by column and row at points. They are NaN beyond the grid's margin."""
        height, width = self.coefficients.shape
        starts = []
        places = []
        for pixel, count in zip(self.pixels(x, y), (width, height), strict=True):
            shifted = pixel.ravel() + (_MARGIN - 1.5)
            is_inside = (shifted >= 0) & (shifted < count - 3)
            starts.append(np.where(is_inside, shifted, 0).astype(np.int64))
            places.append(np.where(is_inside, shifted - starts[-1], np.nan))
        block = np.arange(4)[:, None, None] + width * np.arange(4)[:, None]
        near = self.coefficients.take(starts[0] + width * starts[1] + block)

        def weights(axis: int, order: int) -> Array:
            return polynomial.polyval(places[axis], polynomial.polyder(_CUBICS, order))

        rows = {i: np.einsum("crp,cp->rp", near, weights(0, i)) for i in {i for i, _ in orders}}
        return [np.einsum("rp,rp->p", rows[i], weights(1, j)).reshape(x.shape) for i, j in orders]

    def sample(self, points: ChartPoints, symbols: list[Symbol]) -> list[Array]:
        """The height or its derivatives."""
        x, y = points.coordinates
        return self.evaluate(x, y, [symbol.derivative or VALUE for symbol in symbols])

    def slope(self, symbol: Symbol, axis: int) -> Node:
        """The derivative of a symbol along a chart coordinate."""
        i, j = symbol.derivative or VALUE
        by_column, by_row = (leaf(Symbol(self, 0, order)) for order in ((i + 1, j), (i, j + 1)))
        return by_column * self.to_pixels[axis, 0] + by_row * self.to_pixels[axis, 1]


class SplineChart(Chart):
    """The graph of a spline."""

    def __init__(self, spline: Spline) -> None:
        self._metric = Metric([*CHART_COORDINATES, leaf(Symbol(spline))])


def _trend(heights: Array) -> Array:
    """The plane of least squares through the known heights, on the whole grid."""
    is_known = ~np.isnan(heights)
    counts = is_known.sum(axis=1), is_known.sum(axis=0)
    rows, columns = (np.arange(len(n)) - np.arange(len(n)) @ n / n.sum() for n in counts)
    mean = heights.mean(where=is_known)
    mixed = np.einsum("i,ij,j", rows, is_known, columns)
    rest = np.where(is_known, heights - mean, 0)
    gram = [[rows**2 @ counts[0], mixed], [mixed, columns**2 @ counts[1]]]
    moments = [rows @ rest.sum(axis=1), columns @ rest.sum(axis=0)]
    down, across = np.linalg.lstsq(gram, moments, rcond=1e-12)[0]
    return mean + down * rows[:, None] + across * columns


def _extrapolated(heights: Array) -> Array:
    """Fill the gaps: with a thin plate near the data, and with the nearest value further out."""
    is_missing = np.isnan(heights)
    is_near = scipy.ndimage.maximum_filter(~is_missing, 2 * _MARGIN + 1, mode="constant")
    is_free = is_near & is_missing
    filled = _nearest(heights, is_missing)
    bending = _second_differences(is_near, is_free)
    free = np.flatnonzero(is_free)
    part = bending.tocsc()[:, free]
    matrix = (part.T @ part + _REGULARIZATION * scipy.sparse.identity(len(free))).tocsc()
    factors = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    filled.flat[free] -= factors.solve(part.T @ (bending @ filled.ravel()))
    return filled if is_near.all() else _nearest(filled, ~is_near)


def _nearest(values: Array, is_missing: Array) -> Array:
    """Each missing value replaced by the nearest other."""
    sources = scipy.ndimage.distance_transform_edt(
        is_missing, return_distances=False, return_indices=True
    )
    return values[tuple(sources)]


def _second_differences(is_allowed: Array, is_free: Array) -> scipy.sparse.csr_array:
    """The matrix of the second differences whose pixels are all allowed, and not all fixed."""
    line = np.array([[1.0, -2, 1]])
    width = is_free.shape[1]
    blocks = []
    for stencil in (line, line.T, np.sqrt(2) * np.array([[1, -1], [-1, 1]])):
        rows, columns = np.subtract(is_free.shape, stencil.shape) + 1
        windows = [np.s_[i : i + rows, j : j + columns] for i, j in np.ndindex(stencil.shape)]
        is_used = np.all([is_allowed[window] for window in windows], axis=0)
        is_used &= np.any([is_free[window] for window in windows], axis=0)
        shifts = [i * width + j for i, j in np.ndindex(stencil.shape)]
        pixels = (np.argwhere(is_used) @ [width, 1])[:, None] + shifts
        entries = np.tile(stencil.ravel(), len(pixels)), pixels.ravel()
        offsets = stencil.size * np.arange(len(pixels) + 1)
        blocks.append(scipy.sparse.csr_array((*entries, offsets), (len(pixels), is_free.size)))
    return scipy.sparse.vstack(blocks, format="csr")
