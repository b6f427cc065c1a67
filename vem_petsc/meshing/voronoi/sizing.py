"""The metric in which the cells of a mesh are to be round and of one size.

It is the chart's first fundamental form, over the square of the wanted width.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely

from vem_petsc.errors import MeshError, format_point
from vem_petsc.meshing.voronoi.scattering import even_points
from vem_petsc.surface.metric import Metric
from vem_petsc.surface.points import ChartPoints
from vem_petsc.utilities.arrays import Array, along_curve

Size = Literal["even"] | Callable[[Array], Any] | None

_SAMPLES = 6  # The least number of points that a cloud has for each cell.
_MAX_HALVINGS = 14
_QUARTERS = np.array([(-1, -1), (1, -1), (-1, 1), (1, 1)]) / 4


def check_size(size: object) -> None:
    """Refuse a user's `size` that is of the wrong kind."""
    if not (size is None or callable(size) or (isinstance(size, str) and size == "even")):
        raise MeshError(f'size must be "even", a function of points (3, n) or None, not {size!r}.')


class Samples(NamedTuple):
    """The surface at some of a mesher's points.

    Attributes:
        positions: (n, 3), in space.
        jacobians: (n, 3, 2), their derivatives.
        widths: (n,), proportional to the widths that the cells should have there.
        densities: (n,), proportional to the number of such cells on a unit of the mesher's area.
    """

    positions: Array
    jacobians: Array
    widths: Array
    densities: Array

    @property
    def shapes(self) -> Array:
        """(n, 3), the entries 11, 12 and 22 of the metric, scaled to the determinant 1."""
        form = np.einsum("nia,nib->nab", self.jacobians, self.jacobians).reshape(-1, 4)
        return form.take([0, 1, 3], axis=1) / (self.densities * self.widths**2)[:, None]


@dataclass(frozen=True)
class Sizing:
    """The metric for the cells of a mesh, in a mesher's coordinates (s - origin) / scale."""

    metric: Metric
    size: Size
    origin: Array | float = 0.0
    scale: float = 1.0

    @staticmethod
    def of(metric: Metric, size: Size) -> "Sizing | None":
        """The sizing for a user's `size`, or None if the cells are to be even in the chart."""
        return (
            None if size is None or (metric.dim == 2 and size == "even") else Sizing(metric, size)
        )

    def moved(self, origin: Array, scale: float) -> "Sizing":
        """The same metric in the coordinates (s - origin) / scale."""
        return dataclasses.replace(self, origin=origin, scale=scale)

    def __call__(self, points: Array) -> Samples:
        """The metric at points (n, 2) of the region."""
        in_chart = ChartPoints((self.origin + self.scale * points).T, np.zeros(0))
        positions, jacobians, densities = self.metric.tangents(in_chart)
        widths = self._widths(positions)
        jacobians = self.scale * np.moveaxis(jacobians, 2, 0)
        return Samples(positions.T, jacobians, widths, densities * (self.scale / widths) ** 2)

    def masses(self, tiles: Array) -> Array:
        """The areas of some shapely polygons in the metric, roughly."""
        inner = shapely.get_coordinates(shapely.point_on_surface(tiles))
        return shapely.area(tiles) * self(inner).densities

    def cloud(
        self, shape: shapely.Polygon, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Points of a shape, several for each of `count` cells, and the mass that each stands for.

        They come in Morton's order, so that consecutive points are close to each other.
        """
        points = even_points(shape, max(_SAMPLES * count, 500), rng)
        areas = np.full(len(points), shape.area / len(points))
        densities = self(points).densities
        for _ in range(_MAX_HALVINGS):
            is_heavy = areas * densities > 3 * (areas @ densities) / (_SAMPLES * count)
            if not is_heavy.any():
                break
            parents = points[is_heavy].repeat(4, axis=0)
            shares = areas[is_heavy].repeat(4)
            children = parents + np.sqrt(shares)[:, None] * np.tile(_QUARTERS, (is_heavy.sum(), 1))
            is_inside = shapely.contains_xy(shape, *children.T)
            children[::4][~is_inside[::4]] = parents[::4][~is_inside[::4]]
            is_inside[::4] = True
            children = children[is_inside]
            shares = shares[is_inside]
            points = np.vstack([points[~is_heavy], children])
            areas = np.r_[areas[~is_heavy], shares / 4]
            densities = np.r_[densities[~is_heavy], self(children).densities]
        order = np.argsort(along_curve(points), kind="stable")
        return points[order], (areas * densities)[order]

    def _widths(self, positions: Array) -> Array:
        if not callable(self.size):
            return np.ones(positions.shape[1])
        count = positions.shape[1]
        widths = np.asarray(self.size(positions.copy()))
        if widths.dtype.kind not in "iuf" or widths.shape not in ((), (count,), (1, count)):
            raise MeshError(
                f"size got points of shape {positions.shape} and must return a real number for "
                f"each, not {widths.dtype} of shape {widths.shape}."
            )
        widths = widths.ravel() + np.zeros(count)
        for i in np.flatnonzero(~((widths > 0) & (widths < math.inf)))[:1]:
            place = format_point(positions[: self.metric.dim, i])
            raise MeshError(f"size must be positive and finite, but is {widths[i]} at x = {place}.")
        return widths
