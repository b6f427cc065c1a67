"""Scattered points of cells, and the values of functions there."""

from dataclasses import dataclass

import numpy as np

from vem_petsc.batches.batch import batches
from vem_petsc.batches.points import CellPoints
from vem_petsc.element.cell.interval import lagrange
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.element.families.family import Family
from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.kernels.linalg import from_lanes, to_lanes
from vem_petsc.mesh.geometry import CellGeometry
from vem_petsc.utilities.arrays import Array, cross, group_rows, offsets_of, rows_of

_PAIRS = 2**16  # The pairs of a point and a side that are handled at a time.
_POINTS_IN_CELL = 1024  # The points of one cell that are evaluated at a time.
_CURVE_SAMPLES = np.linspace(0, 1, 9)
_MAX_STEPS = 30
# How near a point must be to count as on a side, relative to the cell's size and coordinates.
_ON_SIDE = 1e-12
_ROUNDING = 1e-15


@dataclass(frozen=True)
class LocatedPoints:
    """Points of this rank's cells.

    Attributes:
        cells: The cell of each point.
        relative: (points, 2), in its chart, measured from its first corner.
        sides: The side that each point lies on, or -1.
        t: Its parameter on that side.
    """

    cells: Array
    relative: Array
    sides: Array
    t: Array


def located(
    polygons: Polygons, cells: Array, relative: Array, may_be_on_side: Array | bool = True
) -> LocatedPoints:
    """Points of cells, with the sides that they lie on."""
    local = polygons.centered()
    rows = np.flatnonzero(np.broadcast_to(may_be_on_side, len(cells)))
    reach = _ON_SIDE * np.abs(local.corners) + _ROUNDING * np.abs(polygons.corners)
    tolerances = np.zeros(len(polygons))
    np.maximum.at(tolerances, polygons.owners, reach[:, 0] + reach[:, 1])
    sides = np.full(len(cells), -1)
    t = np.zeros(len(cells))
    nearest, t[rows], feet, _ = nearest_on_boundary(local, cells[rows], relative[rows])
    gaps = np.abs(feet - relative[rows])
    sides[rows] = np.where(gaps[:, 0] + gaps[:, 1] <= tolerances[cells[rows]], nearest, -1)
    return LocatedPoints(cells, relative, sides, t)


def values_at(V: FunctionSpace, u: Array, places: LocatedPoints) -> Array:
    """The values (points, *shape) of the function with dofs u: its trace on sides, Π⁰u in cells."""
    values = np.empty((len(places.cells), len(V.entries)))
    for family in dict.fromkeys(V.families):
        entries = [entry for entry, c in enumerate(V.entries) if V.families[c] == family]
        entries_per_component = V.mesh.geometry.dim if family.is_tangent else 1
        components = np.array(V.entries)[entries][::entries_per_component]
        values[:, entries] = _values_of(V.mesh.geometry, u, [V.maps[c] for c in components], places)
    return values.reshape(len(values), *V.value_shape)


def extrapolated(V: FunctionSpace, u: Array, places: LocatedPoints) -> Array:
    """Like `values_at`, but a point that lies beyond its side does not get the value on that side.

    Π⁰u's change from there is added, so the result is continuous, and exact for polynomials.
    """
    values = values_at(V, u, places)
    rows = np.flatnonzero(places.sides >= 0)
    if len(rows) and any(family.is_continuous for family in V.families):
        cells = places.cells[rows]
        sides = places.sides[rows]
        t = places.t[rows]
        feet = V.mesh.geometry.cells.polygons.centered().trace(sides, t[:, None])[0][:, 0]
        inside = np.full(len(rows), -1)
        there = values_at(V, u, LocatedPoints(cells, places.relative[rows], inside, t))
        change = there - values_at(V, u, LocatedPoints(cells, feet, inside, t))
        is_trace = [V.families[c].is_continuous for c in V.entries]
        values[rows] += change * np.reshape(is_trace, V.value_shape)
    return values


def _values_of(
    geometry: CellGeometry, u: Array, maps: list[ComponentMap], places: LocatedPoints
) -> Array:
    """The values (points, entries) of some components of one family."""
    if maps[0].family.degree == 0:
        return np.stack([u[each.array[places.cells]] for each in maps], axis=1)
    if not maps[0].family.is_continuous:
        return _projections(geometry, u, maps, places.cells, places.relative)
    values = np.empty((len(places.cells), len(maps)))
    on_side = places.sides >= 0
    if on_side.any():
        values[on_side] = _traces(
            geometry.cells.polygons, u, maps, places.sides[on_side], places.t[on_side]
        )
    values[~on_side] = _projections(
        geometry, u, maps, places.cells[~on_side], places.relative[~on_side]
    )
    return values


def _traces(
    polygons: Polygons, u: Array, maps: list[ComponentMap], sides: Array, t: Array
) -> Array:
    family = maps[0].family
    k = len(family.nodes) - 1
    cells = polygons.owners[sides, None]
    nodes = k * (sides[:, None] - polygons.offsets[cells]) + np.arange(k + 1)
    entries = maps[0].offsets[cells] + nodes % (k * polygons.sizes[cells])
    nodal = [u[each.array[entries]] for each in maps]
    return np.einsum("pi,cpi->pc", lagrange(family.nodes, t), nodal)


def _projections(
    geometry: CellGeometry, u: Array, maps: list[ComponentMap], cells: Array, relative: Array
) -> Array:
    family = maps[0].family
    values = np.empty((len(cells), len(maps) * (geometry.dim if family.is_tangent else 1)))
    order = np.argsort(cells, kind="stable")
    counts = np.bincount(cells)
    offsets = offsets_of(counts)
    occupied = np.flatnonzero(counts)
    # Cells with about equally many points go together, each repeating its last to fill the row.
    for group in group_rows(np.frexp(counts[occupied])[1][:, None] // 2):
        for batch in batches(geometry, occupied[group], family.degree):
            own = counts[batch.cells, None]
            dofs = [each.gather(u, batch) for each in maps]
            most = int(own.max())
            for start in range(0, most, _POINTS_IN_CELL):
                columns = np.arange(start, min(start + _POINTS_IN_CELL, most))
                rows = order[offsets[batch.cells, None] + np.minimum(columns, own - 1)]
                in_chart = np.stack([to_lanes(s[rows]) for s in relative.T])
                points = CellPoints(batch, batch.frames.to_frame(in_chart))
                entries = [entry for each in dofs for entry in _entries(points, family, each)]
                values[rows] = np.stack([from_lanes(entry) for entry in entries], axis=2)
    return values


def _entries(points: CellPoints, family: Family, dofs: Array) -> Array:
    """The values of one component's projection: one entry for a scalar, several for a vector."""
    basis = points.basis(family)
    parts = np.stack([basis(part).evaluate(dofs) for part in family.pull_back.parts])
    return points.metric.mapped(points, family.pull_back.to_space, parts)


def nearest_on_boundary(
    polygons: Polygons, cells: Array, points: Array
) -> tuple[Array, Array, Array, Array]:
    """For each point (n, 2) and its cell, the nearest point of the cell's boundary.

    Returns:
        Its side, its parameter, the point itself, and whether the given point is inside.
    """
    pairs = np.cumsum(polygons.sizes[cells])
    chunks = np.split(np.arange(len(cells)), 1 + np.flatnonzero(np.diff(pairs // _PAIRS)))
    parts = [_nearest_on_boundary(polygons, cells[rows], points[rows]) for rows in chunks]
    sides, t, feet, is_inside = map(np.concatenate, zip(*parts, strict=True))
    return sides, t, feet, is_inside


def _nearest_on_boundary(polygons: Polygons, cells: Array, points: Array) -> list[Array]:
    offsets = offsets_of(polygons.sizes[cells])
    sides = polygons.sides(cells)
    rows = rows_of(offsets)
    x = points.take(rows, axis=0)
    start = polygons.corners.take(sides, axis=0) - x
    end = polygons.corners.take(polygons.following[sides], axis=0) - x
    chord = end - start
    t = np.clip(-_dot(start, chord) / np.maximum(_dot(chord, chord), 1e-300), 0, 1)
    foot = start + t[:, None] * chord
    curved = np.flatnonzero(polygons.curves[sides] >= 0)
    t[curved], foot[curved] = _nearest_on_curves(polygons, sides[curved], x[curved])

    # Two chords through its nearest point turn about x by the same angle as the curve does.
    angles = sum(np.arctan2(cross(a, b), _dot(a, b)) for a, b in ((start, foot), (foot, end)))
    squares = _dot(foot, foot)
    least = np.flatnonzero(squares <= np.minimum.reduceat(squares, offsets[:-1])[rows])
    best = least[np.diff(rows[least], prepend=-1) > 0]
    return [sides[best], t[best], points + foot[best], np.bincount(rows, angles) > np.pi]


def _nearest_on_curves(polygons: Polygons, sides: Array, x: Array) -> tuple[Array, Array]:
    """The parameter of each side's nearest point, and the vector from x to it."""
    samples = polygons.trace(sides, _CURVE_SAMPLES)[0] - x[:, None]
    t = _CURVE_SAMPLES[_dot(samples, samples).argmin(axis=1)]
    low = np.maximum(t - _CURVE_SAMPLES[1], 0)
    high = np.minimum(t + _CURVE_SAMPLES[1], 1)
    foot = np.empty_like(x)
    active = np.arange(len(t))
    for _ in range(_MAX_STEPS):
        point, tangent = (each[:, 0] for each in polygons.trace(sides[active], t[active, None]))
        foot[active] = point - x[active]
        step = _dot(foot[active], tangent) / np.maximum(_dot(tangent, tangent), 1e-300)
        moved = np.clip(t[active] - step, low[active], high[active])
        # Far from the curve the steps are slow to converge, and there the digits do not matter.
        enough = 1e-15 + 1e-6 * _dot(foot[active], foot[active]) / (_dot(tangent, tangent) + 1e-300)
        is_moving = np.abs(moved - t[active]) > enough
        t[active] = moved
        active = active[is_moving]
        if len(active) == 0:
            break
    return t, foot


def _dot(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1]
