"""The sizes of cells and edges, measured on the surface.

The constants at the end of this file are the sources through which expressions read those sizes.
"""

import operator

import numpy as np

from vem_petsc.batches.batch import Batch
from vem_petsc.batches.points import CellPoints, SidePoints
from vem_petsc.element.cell.interval import gauss
from vem_petsc.kernels import linalg
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.surface.metric import PLANE, Metric, norm
from vem_petsc.surface.points import Attribute
from vem_petsc.symbolic.graph import Node
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import cached

_QUADRATURE_DEGREE = 12  # For areas and lengths on a curved surface.


@cached
def cell_metric(batch: Batch) -> Array:
    """The metric H (2, 2, groups, lanes), in which a chart vector b is √(bᵀHb) cell widths long.

    H is the inverse of 12 times the cell's covariance matrix. On a square of side h it is I / h².
    """
    points, weights = batch.shapes.quadrature(2)
    weights = weights / weights.sum(axis=1, keepdims=True)
    centroids = (points * weights).sum(axis=2, keepdims=True)
    centered = points - centroids

    def covariance(x: Array, y: Array) -> list[Array]:
        return [12 * (product * weights).sum(axis=1) for product in (x * x, x * y, y * y)]

    # The map into a cell's frame preserves areas, and so the determinant. It is computed in the
    # frame, because in the chart it would be lost to cancellation for a thin cell.
    xx, xy, yy = covariance(*centered)
    determinant = xx * yy - xy**2
    if not batch.frames.is_identity:
        xx, xy, yy = covariance(*batch.frames.to_chart(centered))
    return np.array([[yy, -xy], [-xy, xx]]) / determinant


def length_element(metric: Metric) -> Node:
    """The length of a side on the surface, per unit of the side's parameter."""
    return norm(metric.jacobian @ [TANGENT[0], TANGENT[1]])


def _outline(batch: Batch, t: Array) -> Array:
    """The points in space (cells, points, 3) at the parameters `t` of every side."""
    in_chart = batch.frames.to_chart(batch.shapes.on_sides(t)) + batch.origins
    by_cell = in_chart.transpose(1, 3, 2, 0).reshape(len(batch.cells), -1, 2)
    return batch.geometry.outlines(batch.cells, by_cell)


@cached
def _diameters(batch: Batch) -> Array:
    """The greatest distance in space between any two of a cell's corners and side midpoints."""
    x = _outline(batch, np.array([0.0, 0.5]))
    longest_squared = np.zeros(len(x))
    for shift in range(1, x.shape[1] // 2 + 1):
        squared_distances = ((x - np.roll(x, shift, axis=1)) ** 2).sum(axis=2)
        longest_squared = np.maximum(longest_squared, squared_distances.max(axis=1))
    return batch.spread(np.sqrt(longest_squared)[:, None])


@cached
def _circumradii(batch: Batch) -> Array:
    """A triangle's circumradius; for other cells, the corners' largest distance from their mean."""
    corners = _outline(batch, np.zeros(1))
    centers = corners.mean(axis=1, keepdims=True)
    radii = np.linalg.norm(corners - centers, axis=2).max(axis=1)

    if corners.shape[1] == 3:
        chords = corners - np.roll(corners, 1, axis=1)
        areas = np.linalg.norm(np.cross(chords[:, 0], chords[:, 1]), axis=1) / 2
        length_products = np.linalg.norm(chords, axis=2).prod(axis=1)
        np.divide(length_products, 4 * areas, out=radii, where=areas > 0)
    return batch.spread(radii[:, None])


@cached
def _areas(batch: Batch) -> Array:
    """The area of each cell on the surface."""
    is_plane = batch.geometry.metrics[batch.chart] is PLANE
    relative, weights = batch.shapes.quadrature(0 if is_plane else _QUADRATURE_DEGREE)
    points = CellPoints(batch, relative)
    (density,) = Program([points.metric.density])(points)
    return linalg.total(density * weights)[None]


def _side_lengths(points: SidePoints) -> Array:
    """For each point, the length of the side that it lies on."""
    batch = points.batch
    t, weights = gauss(batch.shapes.gauss_count(_QUADRATURE_DEGREE))
    (speeds,) = Program([length_element(points.metric)])(SidePoints(batch, t))
    lengths = weights @ speeds.reshape(len(speeds), -1, len(t), WIDTH)

    points_per_side = points.relative.shape[2] // lengths.shape[1]
    return lengths.repeat(points_per_side, axis=1)[None]


TANGENT = Attribute(lambda points: points.tangents)
SIDE_DERIVATIVES = TANGENT, *(Attribute(operator.methodcaller("derivatives", n)) for n in (2, 3, 4))
OUTWARD = Attribute(lambda points: (2 * points.t - 1).reshape(1, 1, -1, 1))  # At an end of a side.
LENGTH = Attribute(_side_lengths)

DIAMETER = Attribute(lambda points: _diameters(points.batch))
CIRCUMRADIUS = Attribute(lambda points: _circumradii(points.batch))
AREA = Attribute(lambda points: _areas(points.batch))
CELL_METRIC = Attribute(lambda points: cell_metric(points.batch).reshape(4, -1, 1, WIDTH))
CELL_SIZES = DIAMETER, CIRCUMRADIUS, AREA, CELL_METRIC
