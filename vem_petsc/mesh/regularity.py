"""Look between the vertices for places where a chart folds, degenerates or is undefined.

At such a place ∂φ/∂s₁ × ∂φ/∂s₂ differs between neighbouring points however close they are. So
a grid over each patch finds the suspects, and ever finer grids close in on the worst of them.
"""

import math

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.surface.metric import DEGENERATE, UNBOUNDED, Metric, chart_error
from vem_petsc.surface.points import ChartPoints
from vem_petsc.utilities.arrays import Array

_FIRST_POINTS = 20_000  # The first search has about so many in all, but at least 3 x 3 a patch.
_POINTS_AT_ONCE = 8192
_SUSPECT_JUMP = 0.2
_MAX_SUSPECTS = 64
_FINEST = 1e-9  # The search ends when its grid spans this fraction of a patch's width.
_ZOOM_GRID = 7  # The next grid spans three of its six steps: the worst, and one to each side.
_EXTREME = 100.0  # A place is singular if the area element grows or shrinks by this factor near it.


def check_chart(
    metric: Metric, patches: Polygons, rows: Array, origins: ChartPoints, num_cells: int
) -> None:
    """Raise `MeshError` if a chart is not regular on some patches.

    Args:
        metric: The chart.
        patches: This rank's patches.
        rows: Those that lie in the chart.
        origins: For each of those, the point that it is measured from.
        num_cells: The size of the whole mesh.
    """

    def look(chosen: Array, low: Array, width: float, count: int) -> tuple[Array, Array, Array]:
        u, v = low[:, :, None] + np.linspace(0, width, count)
        coordinates = (
            _on_grids(patches, rows[chosen], u, v) + origins.coordinates[:, None, None, chosen]
        )
        points = ChartPoints(coordinates, origins.parameters[:, chosen])
        # Close to a pole the tangents look dependent too; the end of the search tells which.
        normals = metric.check(points) if width == 1 else metric.check(points, tolerance=0.0)
        return coordinates, *_jumps(normals)

    count = int(np.clip(math.sqrt(_FIRST_POINTS / num_cells / 2), 3, 33))
    worst, typical = np.empty((2, len(rows)))
    for start in range(0, len(rows), step := _POINTS_AT_ONCE // count**2):
        chosen = np.arange(start, min(start + step, len(rows)))
        _, density, jumps = look(chosen, np.zeros((2, len(chosen))), 1.0, count)
        worst[chosen] = jumps.max(axis=(0, 1, 2))
        typical[chosen] = density[count // 2, count // 2]

    chosen = np.flatnonzero(worst > _SUSPECT_JUMP)
    chosen = chosen[np.argsort(-worst[chosen])[:_MAX_SUSPECTS]]
    low = np.zeros((2, len(chosen)))
    width = 1.0
    count = max(count, _ZOOM_GRID)
    while width > _FINEST:
        if len(chosen) == 0:
            return
        coordinates, density, jumps = look(chosen, low, width, count)
        flat = jumps.reshape(-1, len(chosen))
        axis, i, j = np.unravel_index(flat.argmax(axis=0), jumps.shape[:3])
        stays = np.flatnonzero(flat.max(axis=0) > _SUSPECT_JUMP)
        middles = low + np.array([i + (axis == 0) / 2, j + (axis == 1) / 2]) * width / (count - 1)
        width = width * 3 / (count - 1)
        count = _ZOOM_GRID
        chosen = chosen[stays]
        low = np.clip(middles - width / 2, 0, 1 - width)[:, stays]

    # What is left is singular, or else a crease or the tip of a cone, which do no harm.
    growth = density[i[stays], j[stays], stays] / typical[chosen]
    faults = {
        UNBOUNDED: growth > _EXTREME,
        DEGENERATE: growth < 1 / _EXTREME,
        "folds back on itself": flat.max(axis=0)[stays] > 1 - 1e-12,
    }
    for fault, is_faulty in faults.items():
        for row in stays[is_faulty][:1]:
            raise chart_error(fault, coordinates[:, i[row], j[row], row])


def _on_grids(patches: Polygons, rows: Array, u: Array, v: Array) -> Array:
    """Points (2, u, v, patches) at the parameters (patches, n) along and across the patches."""
    near = patches.trace(4 * rows, u)[0].T
    far = patches.trace(4 * rows + 2, 1 - u)[0].T
    return near[:, :, None] + v.T * (far - near)[:, :, None]


def _jumps(normals: Array) -> tuple[Array, Array]:
    """The lengths of normals on grids, and |a - b| / (|a| + |b|) for the next along each axis."""
    lengths = np.sqrt((normals**2).sum(axis=0))
    jumps = np.zeros((2, *lengths.shape))
    for axis in (0, 1):
        vectors = normals.swapaxes(1, 1 + axis)
        sizes = lengths.swapaxes(0, axis)
        steps = np.sqrt(((vectors[:, 1:] - vectors[:, :-1]) ** 2).sum(axis=0))
        jumps[axis].swapaxes(0, axis)[:-1] = steps / (sizes[1:] + sizes[:-1])
    return lengths, jumps
