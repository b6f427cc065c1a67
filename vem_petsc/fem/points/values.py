"""Scattered points in known cells, and the values of functions there."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.batches.batch import Batch, batches
from vem_petsc.batches.points import CellPoints
from vem_petsc.element.cell.interval import lagrange
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.element.families.family import Family
from vem_petsc.fem.points.nearest import nearest_on_boundary
from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.kernels.linalg import from_lanes, to_lanes
from vem_petsc.mesh.geometry import CellGeometry
from vem_petsc.utilities.arrays import Array, group_rows, offsets_of

_POINTS_AT_ONCE = 1024  # In each cell of a batch.
# A point counts as on a side if its distance is at most _ON_SIDE times the cell's size, plus
# _ROUNDING times the magnitude of the cell's coordinates.
_ON_SIDE = 1e-12
_ROUNDING = 1e-15


@dataclass(frozen=True)
class LocatedPoints:
    """Points in this rank's cells.

    Attributes:
        cells: The cell of each point.
        relative: (points, 2), in the cell's chart, measured from the cell's first corner.
        sides: The side that each point lies on, among the sides of all cells, or -1.
        t: The point's parameter on that side.
    """

    cells: Array
    relative: Array
    sides: Array
    t: Array


def located(
    polygons: Polygons, cells: Array, relative: Array, may_be_on_side: Array | bool = True
) -> LocatedPoints:
    """Find the sides that some points of cells lie on. Only `may_be_on_side` points are tested."""
    centered = polygons.centered()
    by_corner = _ON_SIDE * np.abs(centered.corners) + _ROUNDING * np.abs(polygons.corners)
    tolerances = np.zeros(len(polygons))
    np.maximum.at(tolerances, polygons.owners, by_corner[:, 0] + by_corner[:, 1])

    rows = np.flatnonzero(np.broadcast_to(may_be_on_side, len(cells)))
    nearest = nearest_on_boundary(centered, cells[rows], relative[rows])
    differences = np.abs(nearest.points - relative[rows])
    is_on_side = differences[:, 0] + differences[:, 1] <= tolerances[cells[rows]]

    sides = np.full(len(cells), -1)
    sides[rows] = np.where(is_on_side, nearest.sides, -1)
    t = np.zeros(len(cells))
    t[rows] = nearest.t
    return LocatedPoints(cells, relative, sides, t)


def values_at(V: FunctionSpace, u: Array, places: LocatedPoints) -> Array:
    """The values (points, *shape) of the function with dofs u: its trace on sides, Π⁰u in cells."""
    geometry = V.mesh.geometry
    values = np.empty((len(places.cells), len(V.entries)))
    for family in dict.fromkeys(V.families):
        entries = [entry for entry, c in enumerate(V.entries) if V.families[c] == family]
        first_entries = entries[:: _entries_per_component(geometry, family)]
        maps = [V.maps[V.entries[entry]] for entry in first_entries]
        values[:, entries] = _family_values(geometry, u, maps, places)
    return values.reshape(len(values), *V.value_shape)


def extrapolated(V: FunctionSpace, u: Array, places: LocatedPoints) -> Array:
    """Like `values_at`, but extrapolated to points that lie beyond their side.

    Such a point gets the value on the side, plus the change of Π⁰u from there to the point. So the
    result is continuous, and exact for polynomials.
    """
    values = values_at(V, u, places)
    rows = np.flatnonzero(places.sides >= 0)
    if len(rows) == 0 or not any(family.is_continuous for family in V.families):
        return values

    cells = places.cells[rows]
    t = places.t[rows]
    on_sides, _ = V.mesh.geometry.cells.polygons.centered().trace(places.sides[rows], t[:, None])

    def projection_at(relative: Array) -> Array:
        no_sides = np.full(len(rows), -1)
        return values_at(V, u, LocatedPoints(cells, relative, no_sides, t))

    change = projection_at(places.relative[rows]) - projection_at(on_sides[:, 0])
    # The entries of discontinuous families are projections already, and need no correction.
    is_trace = [V.families[component].is_continuous for component in V.entries]
    values[rows] += change * np.reshape(is_trace, V.value_shape)
    return values


def _entries_per_component(geometry: CellGeometry, family: Family) -> int:
    return geometry.dim if family.is_tangent else 1


def _family_values(
    geometry: CellGeometry, u: Array, maps: Sequence[ComponentMap], places: LocatedPoints
) -> Array:
    """The values (points, entries) of some components, which all have one family."""
    family = maps[0].family
    if family.degree == 0:
        return np.stack([u[dofmap.array[places.cells]] for dofmap in maps], axis=1)
    if not family.is_continuous:
        return _projections(geometry, u, maps, places.cells, places.relative)

    values = np.empty((len(places.cells), len(maps)))
    on_side = places.sides >= 0
    if on_side.any():
        polygons = geometry.cells.polygons
        values[on_side] = _traces(polygons, u, maps, places.sides[on_side], places.t[on_side])
    inside = ~on_side
    values[inside] = _projections(geometry, u, maps, places.cells[inside], places.relative[inside])
    return values


def _traces(
    polygons: Polygons, u: Array, maps: Sequence[ComponentMap], sides: Array, t: Array
) -> Array:
    """The values (points, components) on sides, interpolated between each side's k + 1 nodes."""
    family = maps[0].family
    k = len(family.nodes) - 1
    cells = polygons.owners[sides, None]
    side_positions = sides[:, None] - polygons.offsets[cells]

    # The last side ends at the cell's first node.
    nodes = (k * side_positions + np.arange(k + 1)) % (k * polygons.sizes[cells])
    positions_in_map = maps[0].offsets[cells] + nodes
    nodal_values = [u[dofmap.array[positions_in_map]] for dofmap in maps]
    return np.einsum("pi,cpi->pc", lagrange(family.nodes, t), nodal_values)


def _projections(
    geometry: CellGeometry, u: Array, maps: Sequence[ComponentMap], cells: Array, relative: Array
) -> Array:
    """The values (points, entries) of the projections of some components of one family."""
    family = maps[0].family
    values = np.empty((len(cells), len(maps) * _entries_per_component(geometry, family)))
    for batch, point_sets in in_batches(geometry, cells, relative, family.degree):
        dofs = [dofmap.gather(u, batch) for dofmap in maps]
        for cell_dofs in dofs:
            family.from_stored(cell_dofs, batch.shapes)
        for rows, points in point_sets:
            values[rows] = _batch_values(points, family, dofs)
    return values


def in_batches(
    geometry: CellGeometry, cells: Array, relative: Array, degree: int
) -> Iterator[tuple[Batch, Iterator[tuple[Array, CellPoints]]]]:
    """Sort scattered points into batches of cells, for functions up to the order `degree`.

    Yields:
        Each batch, with its sets of points. Each set comes with the rows (cells, points) that its
        points have in the arguments.
    """
    # The points of each cell, in CSR form.
    points_by_cell = np.argsort(cells, kind="stable")
    counts = np.bincount(cells)
    offsets = offsets_of(counts)

    def point_sets(batch: Batch) -> Iterator[tuple[Array, CellPoints]]:
        batch_counts = counts[batch.cells, None]
        most = int(batch_counts.max())
        for start in range(0, most, _POINTS_AT_ONCE):
            columns = np.arange(start, min(start + _POINTS_AT_ONCE, most))
            positions = offsets[batch.cells, None] + np.minimum(columns, batch_counts - 1)
            rows = points_by_cell[positions]
            in_chart = np.stack([to_lanes(coordinate[rows]) for coordinate in relative.T])
            yield rows, CellPoints(batch, batch.frames.to_frame(in_chart))

    # Cells share a batch if their numbers of points agree within a factor of 4. A cell with fewer
    # points than others repeats its last point.
    occupied = np.flatnonzero(counts)
    _, exponents = np.frexp(counts[occupied])
    for group in group_rows(exponents[:, None] // 2):
        for batch in batches(geometry, occupied[group], degree):
            yield batch, point_sets(batch)


def _batch_values(points: CellPoints, family: Family, dofs_by_component: Sequence[Array]) -> Array:
    """The values (cells, points, entries) of the projections of some components."""
    basis = points.basis(family)
    entries = []
    for dofs in dofs_by_component:
        in_chart = np.stack([basis(part).evaluate(dofs) for part in family.pull_back.parts])
        in_space = points.metric.mapped(points, family.pull_back.to_space, in_chart)
        entries += [from_lanes(entry) for entry in in_space]
    return np.stack(entries, axis=2)
