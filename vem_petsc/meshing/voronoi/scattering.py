"""Points that are scattered over a shape, from which Lloyd's method starts."""

import math

import numpy as np
import shapely

from vem_petsc.meshing.outline import as_complex, as_points, polygons_of
from vem_petsc.utilities.arrays import Array, ranges


def even_points(shape: shapely.Polygon, count: int, rng: np.random.Generator) -> Array:
    """Random points of even density, which Lloyd's method alone would take long to reach.

    They are dealt out along parallel rows, at a slant that no thin part of the shape follows.
    """
    size = math.sqrt(shape.area / count)
    rings = polygons_of(shapely.get_rings(shape))
    z = as_complex(rings.corners)
    sides = z[rings.following] - z
    slants = np.exp(1j * np.pi * (rng.random() + np.arange(5)) / 5)
    along = np.abs((sides / slants[:, None]).imag) < 0.15 * np.abs(sides)
    # On a disk the slants tie, and rounding, which depends on the processor, must not choose.
    slant = slants[np.argmin(np.round(along @ np.abs(sides) / shape.length, 9))]

    z = z / slant
    low = z.imag.min()
    height = np.ptp(z.imag)
    spacing = height / min(math.ceil(height / size), 16 * count)
    levels = (z.imag - low) / spacing - 0.5
    first, last = np.sort(np.ceil([levels, levels[rings.following]]).astype(np.int64), axis=0)
    rows = ranges(first, last - first)
    start = np.repeat(np.arange(len(z)), last - first)
    end = rings.following[start]
    x = z.real[start] + (z[end] - z[start]).real * (rows - levels[start]) / (
        levels[end] - levels[start]
    )
    order = np.lexsort([x, rows])
    (entries, exits) = x[order].reshape(-1, 2).T
    rows = rows[order][::2]

    ends = np.cumsum(exits - entries)
    places = (np.arange(count) + rng.uniform(0.05, 0.95, count)) * ends[-1] / count
    spans = np.searchsorted(ends, places)
    on_rows = exits[spans] - (ends[spans] - places) + 1j * (low + (rows[spans] + 0.5) * spacing)
    shaken = as_points(slant * (on_rows + 1j * spacing * rng.uniform(-0.45, 0.45, count)))
    shapely.prepare(shape)
    is_inside = shapely.contains_xy(shape, *shaken.T)
    return np.where(is_inside[:, None], shaken, as_points(slant * on_rows))


def dealt_points(cloud: Array, masses: Array, count: int, rng: np.random.Generator) -> Array:
    """A stratified sample of a cloud: one point out of each of `count` runs of equal mass."""
    ends = np.cumsum(masses)
    return cloud[
        np.searchsorted(ends, (np.arange(count) + rng.uniform(0.3, 0.7, count)) * ends[-1] / count)
    ]
