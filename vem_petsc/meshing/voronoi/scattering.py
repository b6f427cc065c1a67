"""Scatter points over a shape, as the sites from which Lloyd's algorithm starts."""

import math

import numpy as np
import shapely

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.meshing.scaled_region import as_complex, as_points, polygons_of
from vem_petsc.utilities.arrays import Array, ranges

_SLANTS = 5  # The number of directions that are tried for the rows.
_PARALLEL = 0.15  # A side runs along the rows if the sine of its angle to them is below this.


def even_points(shape: shapely.Polygon, count: int, rng: np.random.Generator) -> Array:
    """Random points (count, 2) of even density. Lloyd's algorithm is slow to even out a density.

    Parallel rows cross the shape in *spans*. The points are a stratified sample of all spans, laid
    end to end, and are then shaken off their rows.
    """
    rings = polygons_of(shapely.get_rings(shape))
    slant = _slant(rings, shape.length, rng)

    # Rotate the shape so that the rows are horizontal, and about one cell apart.
    z = as_complex(rings.corners) / slant
    bottom = z.imag.min()
    height = np.ptp(z.imag)
    cell_width = math.sqrt(shape.area / count)
    spacing = height / min(math.ceil(height / cell_width), 16 * count)
    rows, entries, exits = _spans(z.real, (z.imag - bottom) / spacing - 0.5, rings.following)

    span_ends = np.cumsum(exits - entries)
    places = (np.arange(count) + rng.uniform(0.05, 0.95, count)) * span_ends[-1] / count
    spans = np.searchsorted(span_ends, places)
    x = exits[spans] - (span_ends[spans] - places)
    y = bottom + (rows[spans] + 0.5) * spacing
    on_rows = x + 1j * y

    shaken = as_points(slant * (on_rows + 1j * spacing * rng.uniform(-0.45, 0.45, count)))
    shapely.prepare(shape)
    is_inside = shapely.contains_xy(shape, *shaken.T)
    return np.where(is_inside[:, None], shaken, as_points(slant * on_rows))


def _slant(rings: Polygons, perimeter: float, rng: np.random.Generator) -> complex:
    """Choose a direction for the rows that few sides follow, or the rows could miss a thin part."""
    sides = as_complex(rings.chords)
    slants = np.exp(1j * np.pi * (rng.random() + np.arange(_SLANTS)) / _SLANTS)
    is_parallel = np.abs((sides / slants[:, None]).imag) < _PARALLEL * np.abs(sides)
    parallel_fractions = is_parallel @ np.abs(sides) / perimeter
    # On a disk all directions tie. Rounding errors, which vary by processor, must not decide.
    return slants[np.argmin(np.round(parallel_fractions, 9))]


def _spans(x: Array, y: Array, following: Array) -> tuple[Array, Array, Array]:
    """Where the rows y = 0, 1, 2, ... lie inside the rings with the corners (x, y).

    Returns:
        For each span: its row, the x at which it enters the shape, and the x at which it leaves.
    """
    first_rows, stop_rows = np.sort(np.ceil([y, y[following]]).astype(np.int64), axis=0)
    num_crossings = stop_rows - first_rows
    rows = ranges(first_rows, num_crossings)
    starts = np.repeat(np.arange(len(x)), num_crossings)
    ends = following[starts]
    crossings = x[starts] + (x[ends] - x[starts]) * (rows - y[starts]) / (y[ends] - y[starts])

    order = np.lexsort([crossings, rows])
    entries, exits = crossings[order].reshape(-1, 2).T
    return rows[order][::2], entries, exits


def stratified_sample(points: Array, masses: Array, count: int, rng: np.random.Generator) -> Array:
    """Divide the points into `count` consecutive runs of equal mass, and draw a point from each."""
    cumulative = np.cumsum(masses)
    draws = (np.arange(count) + rng.uniform(0.3, 0.7, count)) * cumulative[-1] / count
    return points[np.searchsorted(cumulative, draws)]
