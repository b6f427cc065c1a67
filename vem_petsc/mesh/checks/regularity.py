"""Look between the vertices for places where a chart folds, degenerates or is undefined.

At such a place the normal ∂φ/∂s₁ × ∂φ/∂s₂ differs between neighbouring points, however close they
are. The *jump* between two normals a and b is |a - b| / (|a| + |b|), which lies between 0 and 1.

Each cell is cut into quadrilateral *patches*. A grid over each patch finds the patches with large
jumps, and ever finer grids then close in on the largest jump in each of those.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.surface.metric import DEGENERATE, UNBOUNDED, Metric
from vem_petsc.surface.points import ChartPoints
from vem_petsc.utilities.arrays import Array

_FIRST_POINTS = 20_000  # About the number of points in all first grids. Each has at least 3 x 3.
_POINTS_AT_ONCE = 8192
_SUSPECT_JUMP = 0.2  # A patch with a larger jump is searched further.
_MAX_SUSPECTS = 64  # The most patches that are searched further.
_FINEST = 1e-9  # The search ends when its grid spans this fraction of a patch's width.
# The points along each axis of a finer grid. That grid spans three steps of the previous one, and
# is centred on the step with the largest jump.
_ZOOM_GRID = 7
_EXTREME = 100.0  # A place is singular if the area element grows or shrinks by this factor near it.


class _Grids(NamedTuple):
    """A chart on a square grid of n x n points in each of some patches.

    Attributes:
        coordinates: (2, n, n, patches), in the chart.
        densities: (n, n, patches), the area element, which is the length of the normal.
        jumps: (2, n, n, patches), from each point to the next along each axis of the grid.
    """

    coordinates: Array
    densities: Array
    jumps: Array


@dataclass(frozen=True)
class _ChartPatches:
    """The patches that lie in one chart. The attributes are the arguments of `check_chart`."""

    metric: Metric
    patches: Polygons
    rows: Array
    origins: ChartPoints

    def grids(self, chosen: Array, starts: Array, width: float, n: int) -> _Grids:
        """A grid on a square in each chosen patch. `starts` (2, chosen) has the lower left corners.

        The squares are given in the parameters of the patches, which run from 0 to 1.
        """
        u, v = starts[:, :, None] + np.linspace(0, width, n)
        origins = self.origins.coordinates[:, None, None, chosen]
        coordinates = _grid_points(self.patches, self.rows[chosen], u, v) + origins
        points = ChartPoints(coordinates, self.origins.parameters[:, chosen])
        if width == 1:
            normals = self.metric.check(points)
        else:
            # Close to a pole the tangents look linearly dependent. That is allowed here, so that
            # `_zoom_in` can name the fault at the end of its search.
            normals = self.metric.check(points, tolerance=0.0)

        densities = np.sqrt((normals**2).sum(axis=0))
        return _Grids(coordinates, densities, _jumps(normals, densities))


def check_chart(
    metric: Metric, patches: Polygons, rows: Array, origins: ChartPoints, num_cells: int
) -> None:
    """Raise `MeshError` if a chart is not regular on some patches.

    Args:
        metric: The metric of the chart.
        patches: This rank's patches.
        rows: The patches that lie in the chart.
        origins: For each of `rows`, the point that the patch's corners are measured from.
        num_cells: The number of cells of the whole mesh.
    """
    chart_patches = _ChartPatches(metric, patches, rows, origins)
    n = int(np.clip(math.sqrt(_FIRST_POINTS / num_cells / 2), 3, 33))
    largest_jumps = np.empty(len(rows))
    middle_densities = np.empty(len(rows))
    step = _POINTS_AT_ONCE // n**2
    for start in range(0, len(rows), step):
        chunk = np.arange(start, min(start + step, len(rows)))
        grids = chart_patches.grids(chunk, np.zeros((2, len(chunk))), 1.0, n)
        largest_jumps[chunk] = grids.jumps.max(axis=(0, 1, 2))
        middle_densities[chunk] = grids.densities[n // 2, n // 2]

    suspects = np.flatnonzero(largest_jumps > _SUSPECT_JUMP)
    suspects = suspects[np.argsort(-largest_jumps[suspects])[:_MAX_SUSPECTS]]
    _zoom_in(chart_patches, suspects, middle_densities, max(n, _ZOOM_GRID))


def _zoom_in(
    chart_patches: _ChartPatches, suspects: Array, middle_densities: Array, n: int
) -> None:
    """Follow the largest jump of each suspect patch, and raise `MeshError` if it is singular.

    The first grid has n x n points.
    """
    starts = np.zeros((2, len(suspects)))
    width = 1.0
    while width > _FINEST:
        if len(suspects) == 0:
            return
        grids = chart_patches.grids(suspects, starts, width, n)
        jumps = grids.jumps.reshape(-1, len(suspects))
        largest_jumps = jumps.max(axis=0)
        axis, i, j = np.unravel_index(jumps.argmax(axis=0), grids.jumps.shape[:3])
        remaining = np.flatnonzero(largest_jumps > _SUSPECT_JUMP)

        # The next grid is centred on the middle of the step with the largest jump.
        grid_positions = np.array([i + (axis == 0) / 2, j + (axis == 1) / 2])
        centers = starts + grid_positions * width / (n - 1)
        width = width * 3 / (n - 1)
        n = _ZOOM_GRID
        suspects = suspects[remaining]
        starts = np.clip(centers - width / 2, 0, 1 - width)[:, remaining]

    # A jump that remains is either a singularity, or a harmless crease or tip of a cone.
    i = i[remaining]
    j = j[remaining]
    places = ChartPoints(
        grids.coordinates[:, i, j, remaining], chart_patches.origins.parameters[:, suspects]
    )
    growth = grids.densities[i, j, remaining] / middle_densities[suspects]
    faults = {
        UNBOUNDED: growth > _EXTREME,
        DEGENERATE: growth < 1 / _EXTREME,
        "folds back on itself": largest_jumps[remaining] > 1 - 1e-12,
    }
    for fault, is_faulty in faults.items():
        if is_faulty.any():
            raise chart_patches.metric.error(fault, places.first(is_faulty))


def _grid_points(patches: Polygons, rows: Array, u: Array, v: Array) -> Array:
    """Points (2, u, v, rows) at the parameters u along and v across patches, both (rows, n)."""
    bottom, _ = patches.trace(4 * rows, u)
    top, _ = patches.trace(4 * rows + 2, 1 - u)
    return bottom.T[:, :, None] + v.T * (top - bottom).T[:, :, None]


def normal_jumps(a: Array, b: Array) -> Array:
    """The jumps between two arrays (3, ...) of normals."""
    return np.linalg.norm(a - b, axis=0) / (np.linalg.norm(a, axis=0) + np.linalg.norm(b, axis=0))


def _jumps(normals: Array, lengths: Array) -> Array:
    """The `jumps` of `_Grids`, from the normals (3, n, n, patches) and their lengths."""
    jumps = np.zeros((2, *lengths.shape))
    for axis in (0, 1):
        vectors = normals.swapaxes(1, 1 + axis)
        sizes = lengths.swapaxes(0, axis)
        differences = np.sqrt(((vectors[:, 1:] - vectors[:, :-1]) ** 2).sum(axis=0))
        jumps[axis].swapaxes(0, axis)[:-1] = differences / (sizes[1:] + sizes[:-1])
    return jumps
