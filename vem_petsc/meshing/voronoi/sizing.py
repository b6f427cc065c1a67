"""The metric in which the cells of a mesh are to be round and of one size.

This metric is the chart's first fundamental form, divided by the square of the wanted width of the
cells. An area in this metric is called a *mass*.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import numpy.typing as npt
import shapely

from vem_petsc.errors import MeshError, format_point
from vem_petsc.meshing.voronoi.scattering import even_points
from vem_petsc.surface.metric import PLANE, Metric
from vem_petsc.surface.points import ChartPoints
from vem_petsc.utilities.arrays import Array, morton_codes

Size = Literal["even"] | Callable[[Array], npt.ArrayLike] | None

_SAMPLES = 6  # The least number of points that a cloud has for each cell.
_MAX_HALVINGS = 14
# The centres of the quarters of a unit square about the origin.
_QUARTERS = np.array([(-1, -1), (1, -1), (-1, 1), (1, 1)]) / 4


def check_size(size: object) -> None:
    """Refuse a user's `size` that is of the wrong kind."""
    if not (size is None or callable(size) or (isinstance(size, str) and size == "even")):
        raise MeshError(f'size must be "even", a function of points (3, n) or None, not {size!r}.')


class Samples(NamedTuple):
    """The surface at some of a mesher's points.

    Attributes:
        positions: (n, 3), in space.
        jacobians: (n, 3, 2), the derivatives of the positions.
        widths: (n,), proportional to the widths that the cells should have there.
        densities: (n,), proportional to the mass on a unit of area in the mesher's coordinates.
    """

    positions: Array
    jacobians: Array
    widths: Array
    densities: Array

    @property
    def unit_metrics(self) -> Array:
        """(n, 3), the entries 11, 12 and 22 of the metric, scaled to the determinant 1."""
        form = np.einsum("nia,nib->nab", self.jacobians, self.jacobians).reshape(-1, 4)
        return form.take([0, 1, 3], axis=1) / (self.densities * self.widths**2)[:, None]


class Cloud(NamedTuple):
    """Points that fill a shape, in the order of the Morton curve, so that neighbours are close.

    Attributes:
        points: (n, 2).
        masses: (n,), the mass of the part of the shape around each point.
    """

    points: Array
    masses: Array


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
        if size is None:
            return None
        if metric is PLANE and size == "even":
            return None
        return Sizing(metric, size)

    def moved(self, origin: Array, scale: float) -> "Sizing":
        """The same metric in the coordinates (s - origin) / scale."""
        return dataclasses.replace(self, origin=origin, scale=scale)

    def __call__(self, points: Array) -> Samples:
        """The metric at points (n, 2) of the region."""
        in_chart = ChartPoints((self.origin + self.scale * points).T, np.zeros(0))
        positions, jacobians, area_elements = self.metric.tangents(in_chart)
        widths = self._widths(positions)
        jacobians = self.scale * np.moveaxis(jacobians, 2, 0)
        densities = area_elements * (self.scale / widths) ** 2
        return Samples(positions.T, jacobians, widths, densities)

    def masses(self, tiles: Array) -> Array:
        """The masses of some shapely polygons, from the density at one point of each."""
        inner_points = shapely.get_coordinates(shapely.point_on_surface(tiles))
        return shapely.area(tiles) * self(inner_points).densities

    def cloud(self, shape: shapely.Polygon, count: int, rng: np.random.Generator) -> Cloud:
        """A cloud in a shape, with several points for each of `count` cells of equal mass."""
        points = even_points(shape, max(_SAMPLES * count, 500), rng)
        areas = np.full(len(points), shape.area / len(points))
        densities = self(points).densities

        # A point with more than three times the intended mass is replaced by four.
        for _ in range(_MAX_HALVINGS):
            is_heavy = areas * densities > 3 * (areas @ densities) / (_SAMPLES * count)
            if not is_heavy.any():
                break
            new_points, new_areas = _quartered(shape, points[is_heavy], areas[is_heavy])
            points = np.concatenate([points[~is_heavy], new_points])
            areas = np.concatenate([areas[~is_heavy], new_areas])
            densities = np.concatenate([densities[~is_heavy], self(new_points).densities])

        order = np.argsort(morton_codes(points), kind="stable")
        return Cloud(points[order], (areas * densities)[order])

    def _widths(self, positions: Array) -> Array:
        """The wanted relative widths of the cells at points (3, n) in space."""
        count = positions.shape[1]
        if not callable(self.size):
            return np.ones(count)
        widths = np.asarray(self.size(positions.copy()))
        if widths.dtype.kind not in "iuf" or widths.shape not in ((), (count,), (1, count)):
            raise MeshError(
                f"size got points of shape {positions.shape} and must return a real number for "
                f"each, not {widths.dtype} of shape {widths.shape}."
            )

        widths = widths.ravel() + np.zeros(count)
        is_valid = (widths > 0) & (widths < math.inf)
        if not is_valid.all():
            i = np.argmin(is_valid)
            place = format_point(positions[: self.metric.dim, i])
            raise MeshError(f"size must be positive and finite, but is {widths[i]} at x = {place}.")
        return widths


def _quartered(shape: shapely.Polygon, points: Array, areas: Array) -> tuple[Array, Array]:
    """Quarter a square about each point. Return the centres and areas of quarters in the shape."""
    parents = points.repeat(4, axis=0)
    parent_areas = areas.repeat(4)
    children = parents + np.sqrt(parent_areas)[:, None] * np.tile(_QUARTERS, (len(points), 1))
    is_kept = shapely.contains_xy(shape, *children.T)

    # The first quarter is always kept, if need be at its parent's place.
    stray_firsts = 4 * np.flatnonzero(~is_kept[::4])
    children[stray_firsts] = parents[stray_firsts]
    is_kept[stray_firsts] = True
    return children[is_kept], parent_areas[is_kept] / 4
