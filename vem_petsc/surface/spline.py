"""A smooth surface through heights on a grid of pixels, some of which may be missing.

The surface is a bicubic B-spline. Missing heights, and a margin around the grid, are first filled
in by a discrete thin plate, so that the edge of the data does not bend the surface.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial import polynomial

from vem_petsc.element.derivatives import VALUE, Derivative
from vem_petsc.surface.chart import Chart
from vem_petsc.surface.metric import Metric
from vem_petsc.surface.points import ChartPoints
from vem_petsc.symbolic.calculus import CHART_COORDINATES
from vem_petsc.symbolic.graph import Node, Symbol, leaf
from vem_petsc.utilities.arrays import Array

# The number of pixels by which the data is extrapolated. Over that distance, the influence of a
# pixel on the spline falls to 4e-4 of its peak.
_MARGIN = 6

# The weight of a term that pulls the extrapolation towards the nearest known height. Without that
# term, the system would be singular where the data is too narrow to give a slope.
_REGULARIZATION = 1e-9

# The four cubic B-splines that overlap a pixel. Each column holds one spline's coefficients of
# 1, t, t² and t³, where t runs from the centre of one pixel to that of the next.
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Georeference(NamedTuple):
    """Where on the Earth the coordinates x and y of a mesh are.

    Attributes:
        wkt: The map's coordinate system in well-known text, or "" if that is not known.
        scale: x and y are the map's coordinates times these two numbers.
    """

    wkt: str
    scale: tuple[float, float]


class Spline:
    """A bicubic spline, as a `Source`. It has two continuous derivatives and reproduces planes.

    The `derivative` of one of its symbols counts derivatives by the grid's column and row. The grid
    may be rotated against the chart coordinates.

    Attributes:
        coefficients: The coefficients (rows, columns) of the B-splines that are centred on the
            pixels, including the margin on all four sides.
        origin: The outer corner of the first pixel.
        to_pixels: The matrix (2, 2) with (column, row) = (s - origin) @ to_pixels.
        georeference: The map that the grid is from, if that is known.
    """

    def __init__(self, coefficients: Array, origin: Array, to_pixels: Array) -> None:
        self.coefficients = coefficients
        self.origin = origin
        self.to_pixels = to_pixels
        self.georeference: Georeference | None = None

    @staticmethod
    def through(heights: Array, origin: Array, steps: Array, smoothing: float) -> Spline:
        """The spline that interpolates a grid of heights, after any smoothing.

        Args:
            heights: The heights (rows, columns) at the pixels' centres, NaN where missing.
            origin: The outer corner of the first pixel.
            steps: The vectors (2, 2) to the next column, and to the next row.
            smoothing: The standard deviation of a Gaussian filter, as a length.
        """
        # The filters would bend a plane at the border. So the best-fitting plane is subtracted, and
        # the filters act only on the remaining relief.
        padded = np.pad(heights, _MARGIN, constant_values=np.nan)
        plane = _least_squares_plane(padded)
        padded -= plane
        relief = _extrapolated(padded)

        if smoothing:
            column_spacing, row_spacing = np.linalg.norm(steps, axis=1)
            widths = smoothing / np.array([row_spacing, column_spacing])
            widths = np.minimum(widths, relief.shape)
            relief = scipy.ndimage.gaussian_filter(relief, widths, mode="nearest")

        # A grid may be huge, so its values become B-spline coefficients in place. The coefficients
        # of a plane are its values.
        scipy.ndimage.spline_filter(relief, 3, output=relief, mode="mirror")
        coefficients = np.add(relief, plane, out=relief)
        return Spline(coefficients, np.asarray(origin), np.linalg.inv(steps))

    def pixels(self, x: Array, y: Array) -> list[Array]:
        """The column and the row of points, as real numbers that are whole at pixels' corners."""
        x = x - self.origin[0]
        y = y - self.origin[1]
        return [a * x + b * y for a, b in self.to_pixels.T]

    def evaluate(self, x: Array, y: Array, orders: list[Derivative]) -> list[Array]:
        """Some derivatives by column and row at points. They are NaN beyond the grid's margin."""
        num_rows, num_columns = self.coefficients.shape
        column, row = self.pixels(x, y)
        first_column, t_column = _knot_interval(column.ravel(), num_columns)
        first_row, t_row = _knot_interval(row.ravel(), num_rows)

        # The coefficients (4 columns, 4 rows, points) of the B-splines that overlap each point.
        block = np.arange(4)[:, None, None] + num_columns * np.arange(4)[:, None]
        nearby = self.coefficients.take(first_column + num_columns * first_row + block)

        # Sum over the columns first, once for each order of derivative by column.
        row_sums = {
            by_column: np.einsum("crp,cp->rp", nearby, _b_splines(t_column, by_column))
            for by_column in {order[0] for order in orders}
        }
        return [
            np.einsum("rp,rp->p", row_sums[by_column], _b_splines(t_row, by_row)).reshape(x.shape)
            for by_column, by_row in orders
        ]

    def sample(self, points: ChartPoints, symbols: list[Symbol]) -> list[Array]:
        """The height or its derivatives at the points."""
        x, y = points.coordinates
        return self.evaluate(x, y, [symbol.derivative or VALUE for symbol in symbols])

    def slope(self, symbol: Symbol, axis: int) -> Node:
        """The derivative of a symbol along a chart coordinate, by the chain rule."""
        i, j = symbol.derivative or VALUE
        by_column = leaf(Symbol(self, 0, (i + 1, j)))
        by_row = leaf(Symbol(self, 0, (i, j + 1)))
        return by_column * self.to_pixels[axis, 0] + by_row * self.to_pixels[axis, 1]


class SplineChart(Chart):
    """The chart (s₁, s₂, spline(s))."""

    def __init__(self, spline: Spline) -> None:
        self._metric = Metric([*CHART_COORDINATES, leaf(Symbol(spline))])


def _knot_interval(pixel: Array, count: int) -> tuple[Array, Array]:
    """Locate points along one axis of the grid, on which there are `count` coefficients.

    Returns:
        The index of the first of the four B-splines that overlap each point, and the point's local
        coordinate t. Beyond the margin, the index is 0 and t is NaN.
    """
    # The knots lie at the centres of the pixels, and the first B-spline is one knot further back.
    shifted = pixel + (_MARGIN - 1.5)
    is_inside = (shifted >= 0) & (shifted < count - 3)
    first = np.where(is_inside, shifted, 0).astype(np.int64)
    return first, np.where(is_inside, shifted - first, np.nan)


def _b_splines(t: Array, order: int) -> Array:
    """A derivative (4, points) of the four B-splines at the local coordinates t."""
    return polynomial.polyval(t, polynomial.polyder(_CUBICS, order))


def _least_squares_plane(heights: Array) -> Array:
    """The plane that best fits the known heights, evaluated on the whole grid."""
    is_known = ~np.isnan(heights)
    row_counts = is_known.sum(axis=1)
    column_counts = is_known.sum(axis=0)
    rows = _centered_indices(row_counts)
    columns = _centered_indices(column_counts)

    mean = heights.mean(where=is_known)
    deviations = np.where(is_known, heights - mean, 0)

    # The normal equations for the two slopes.
    mixed = np.einsum("i,ij,j", rows, is_known, columns)
    gram = [[rows**2 @ row_counts, mixed], [mixed, columns**2 @ column_counts]]
    moments = [rows @ deviations.sum(axis=1), columns @ deviations.sum(axis=0)]
    by_row, by_column = np.linalg.lstsq(gram, moments, rcond=1e-12)[0]
    return mean + by_row * rows[:, None] + by_column * columns


def _centered_indices(counts: Array) -> Array:
    """The indices 0, 1, ... minus their weighted mean. Index i has the weight `counts[i]`."""
    indices = np.arange(len(counts))
    return indices - indices @ counts / counts.sum()


def _extrapolated(heights: Array) -> Array:
    """Fill in missing heights: by a thin plate near the data, and by the nearest value beyond."""
    is_missing = np.isnan(heights)
    is_near = scipy.ndimage.maximum_filter(~is_missing, 2 * _MARGIN + 1, mode="constant")
    is_free = is_near & is_missing
    free = np.flatnonzero(is_free)
    filled = _fill_with_nearest(heights, is_missing)

    # Correct the free pixels so as to minimise the bending energy |bending @ heights|².
    bending = _second_differences(is_near, is_free)
    free_columns = bending.tocsc()[:, free]
    regularization = _REGULARIZATION * scipy.sparse.identity(len(free))
    matrix = (free_columns.T @ free_columns + regularization).tocsc()
    factors = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    filled.flat[free] -= factors.solve(free_columns.T @ (bending @ filled.ravel()))

    if is_near.all():
        return filled
    return _fill_with_nearest(filled, ~is_near)


def _fill_with_nearest(values: Array, is_missing: Array) -> Array:
    """A copy in which each missing value is replaced by the nearest value that is not missing."""
    nearest = scipy.ndimage.distance_transform_edt(
        is_missing, return_distances=False, return_indices=True
    )
    return values[tuple(nearest)]


def _second_differences(is_allowed: Array, is_free: Array) -> scipy.sparse.csr_array:
    """The matrix B for which |B h|² is the thin plate's energy Σ h_xx² + h_yy² + 2 h_xy²."""
    along_row = np.array([[1.0, -2, 1]])
    mixed = np.sqrt(2) * np.array([[1, -1], [-1, 1]])
    stencils = along_row, along_row.T, mixed
    blocks = [_stencil_matrix(stencil, is_allowed, is_free) for stencil in stencils]
    return scipy.sparse.vstack(blocks, format="csr")


def _stencil_matrix(stencil: Array, is_allowed: Array, is_free: Array) -> scipy.sparse.csr_array:
    """The matrix (placements, pixels) that applies a stencil to a flattened grid.

    The stencil is placed wherever all its pixels are allowed, and at least one of them is free.
    """
    rows, columns = np.subtract(is_free.shape, stencil.shape) + 1
    windows = [np.s_[i : i + rows, j : j + columns] for i, j in np.ndindex(stencil.shape)]
    is_placed = np.all([is_allowed[window] for window in windows], axis=0)
    is_placed &= np.any([is_free[window] for window in windows], axis=0)

    width = is_free.shape[1]
    top_left = np.argwhere(is_placed) @ [width, 1]
    shifts = [i * width + j for i, j in np.ndindex(stencil.shape)]
    pixels = top_left[:, None] + shifts

    values = np.tile(stencil.ravel(), len(pixels))
    offsets = stencil.size * np.arange(len(pixels) + 1)
    return scipy.sparse.csr_array((values, pixels.ravel(), offsets), (len(pixels), is_free.size))
