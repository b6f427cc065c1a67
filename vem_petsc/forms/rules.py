"""Quadrature rules for a batch of cells, of sides, or of single points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vem_petsc.batches.batch import Batch
from vem_petsc.batches.points import CellPoints, SidePoints, TracePoints
from vem_petsc.element.cell.interval import gauss
from vem_petsc.forms.degrees.selection import Degrees
from vem_petsc.kernels import linalg
from vem_petsc.utilities.arrays import Array


class WeightedPoints(NamedTuple):
    """The quadrature points in each batch of cells, and their weights (points) in lanes.

    Weights with a single group serve all groups.
    """

    points: Sequence[CellPoints]
    weights: Array


@dataclass(frozen=True)
class CellRule:
    """Points of the class `inside` within the cells."""

    inside: type[CellPoints]

    def __call__(self, batches: Sequence[Batch], degrees: Degrees) -> WeightedPoints:
        (batch,) = batches
        relative, weights = batch.quadrature(degrees.quadrature)
        return WeightedPoints([self.inside(batch, relative, degrees.gradients)], weights)


@dataclass(frozen=True)
class SideRule:
    """Gauss points on the chosen sides. A second batch gets the same points in the same order.

    Attributes:
        is_opposed: Whether the sides of the second batch run against those of the first.
    """

    is_opposed: bool = False

    def __call__(self, batches: Sequence[Batch], degrees: Degrees) -> WeightedPoints:
        needed = max(batch.shapes.gauss_count(degrees.quadrature) for batch in batches)
        t, weights = gauss(degrees.side_points or needed)

        points = [SidePoints(batches[0], t, degrees.gradients)]
        if len(batches) == 2:
            points.append(
                SidePoints(batches[1], t[::-1] if self.is_opposed else t, degrees.gradients)
            )

        num_sides = points[0].relative.shape[2] // len(t)
        return WeightedPoints(points, linalg.shared(np.tile(weights, (1, num_sides)))[:, 0])


@dataclass(frozen=True, eq=False)
class PointRule:
    """One given point in each cell, with the weight 1.

    Attributes:
        relative: (2) in lanes, in the cell's chart, measured from the cell's first corner.
        t: (1) in lanes. If the batch has chosen sides, the parameter of each point on its side.
        inside: The class of the points if they are not on sides.
    """

    relative: Array
    t: Array
    inside: type[CellPoints]

    def __call__(self, batches: Sequence[Batch], degrees: Degrees) -> WeightedPoints:
        (batch,) = batches
        in_frame = batch.frames.to_frame(self.relative.swapaxes(0, 1)[:, :, None])
        if batch.side_positions is None:
            points = self.inside(batch, in_frame, degrees.gradients)
        else:
            points = TracePoints(batch, in_frame, self.t, degrees.gradients)
        return WeightedPoints([points], linalg.shared(np.ones((1, 1)))[:, 0])


@dataclass(frozen=True)
class EndRule:
    """An end of the one chosen side of each cell, with the weight 1.

    Attributes:
        t: The parameter of that end, 0 or 1, for each batch.
    """

    t: tuple[int, ...]

    def __call__(self, batches: Sequence[Batch], degrees: Degrees) -> WeightedPoints:
        pairs = zip(batches, self.t, strict=True)
        points = [SidePoints(batch, np.array([t], float), degrees.gradients) for batch, t in pairs]
        return WeightedPoints(points, linalg.shared(np.ones((1, 1)))[:, 0])


Rule = CellRule | SideRule | PointRule | EndRule
