"""The sizes of cells and edges, measured on the surface. Each is a source for expressions."""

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

_DEGREE = 12  # Of the quadrature for areas and lengths on a curved surface.


def cell_metric(batch: Batch) -> Array:
    """H (2, 2, ...) in the chart, such that a vector b spans √(bᵀHb) widths of its cell.

    It is the inverse of 12 times the cell's covariance, and so I / h² on a square of side h.
    """
    points, weights = batch.shapes.quadrature(2)
    weights = weights / weights.sum(axis=1, keepdims=True)
    spokes = points - (points * weights).sum(axis=2, keepdims=True)

    def covariance(x: Array, y: Array) -> list[Array]:
        return [12 * (each * weights).sum(axis=1) for each in (x * x, x * y, y * y)]

    # The determinant is the same in the cell's frame, where a thin cell does not lose it.
    xx, xy, yy = covariance(*spokes)
    determinant = xx * yy - xy**2
    if not batch.frames.is_identity:
        xx, xy, yy = covariance(*batch.frames.to_chart(spokes))
    return np.array([[yy, -xy], [-xy, xx]]) / determinant


def length_element(metric: Metric) -> Node:
    """The length on the surface of a side's tangent."""
    return norm(metric.jacobian @ [TANGENT[0], TANGENT[1]])


def _outline(batch: Batch, t: Array) -> Array:
    """The points in space (cells, points, 3) at some parameters of every side."""
    outline = batch.frames.to_chart(batch.shapes.on_sides(t))
    coordinates = (outline + batch.origins).transpose(1, 3, 2, 0)
    return batch.geometry.locate(batch.cells, coordinates.reshape(len(batch.cells), -1, 2))


def _diameters(batch: Batch) -> Array:
    """The greatest distance in space between two corners or midpoints of sides."""
    x = _outline(batch, np.array([0.0, 0.5]))
    longest = np.zeros(len(x))
    for shift in range(1, x.shape[1] // 2 + 1):
        longest = np.maximum(longest, ((x - np.roll(x, shift, 1)) ** 2).sum(2).max(1))
    return batch.spread(np.sqrt(longest)[:, None])


def _circumradii(batch: Batch) -> Array:
    """A triangle's circumradius; for other cells, the corners' largest distance from their mean."""
    x = _outline(batch, np.zeros(1))
    radii = np.linalg.norm(x - x.mean(axis=1, keepdims=True), axis=2).max(axis=1)
    if x.shape[1] == 3:
        chords = x - np.roll(x, 1, axis=1)
        areas = np.linalg.norm(np.cross(chords[:, 0], chords[:, 1]), axis=1) / 2
        np.divide(np.linalg.norm(chords, axis=2).prod(axis=1), 4 * areas, radii, where=areas > 0)
    return batch.spread(radii[:, None])


def _areas(batch: Batch) -> Array:
    is_plane = batch.geometry.metrics[batch.chart] is PLANE
    relative, weights = batch.shapes.quadrature(0 if is_plane else _DEGREE)
    points = CellPoints(batch, relative)
    (density,) = Program([points.metric.density])(points)
    return linalg.total(density * weights)[None]


def _lengths(points: SidePoints) -> Array:
    """The length of the side that each point is on."""
    t, weights = gauss(points.batch.shapes.gauss_count(_DEGREE))
    (speeds,) = Program([length_element(points.metric)])(SidePoints(points.batch, t))
    lengths = weights @ speeds.reshape(len(speeds), -1, len(t), WIDTH)
    return lengths.repeat(points.relative.shape[2] // lengths.shape[1], axis=1)[None]


TANGENT = Attribute(lambda points: points.tangents)
DIAMETER = Attribute(lambda points: points.batch.kept(_diameters))
CIRCUMRADIUS = Attribute(lambda points: points.batch.kept(_circumradii))
AREA = Attribute(lambda points: points.batch.kept(_areas))
LENGTH = Attribute(_lengths)
CELL_METRIC = Attribute(lambda points: cell_metric(points.batch).reshape(4, -1, 1, WIDTH))
CELL_SIZES = DIAMETER, CIRCUMRADIUS, AREA, CELL_METRIC
