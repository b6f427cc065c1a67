"""Remove the vertices that a fresh mesh does not need, and collapse its short edges."""

import math

import numpy as np
import shapely

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.lines.network import line_sides
from vem_petsc.meshing.scaled_region import (
    ScaledRegion,
    as_complex,
    as_points,
    boundary_sides,
    shapes_of,
)
from vem_petsc.utilities.arrays import Array, offsets_of, ranges

SHORT_EDGE = 0.1
"""An edge is short if its length is below this fraction of the cells' width at either end."""

_MAX_ARC = math.radians(75)  # A longer arc is divided into several sides.
_MAX_DOUBLINGS = 8

# The kinds of vertex. When an edge collapses, the end of the higher kind stays where it is. Lines
# count as boundary, and their nodes as corners.
_INNER, _ON_BOUNDARY, _CORNER = range(3)


def tidy(cells: Cells, region: ScaledRegion) -> Cells:
    """The same cells without short edges, and without the many short chords along an arc."""
    is_outer = boundary_sides(cells)
    is_arc = region.arcs(cells)
    # A vertex with only two edges has one cell on the boundary, and two cells on a line.
    is_junction = np.bincount(cells.vertices)[cells.vertices] > 1 + line_sides(cells, region)
    is_needed = is_junction | region.is_corner(cells.polygons.corners)
    if not is_needed.any():
        is_needed[0] = True  # A disk of one cell needs a vertex to start from.

    cells = _with_corners(cells, is_needed)
    if is_arc.any():
        cells = _divide_arcs(cells, is_arc[is_needed], line_sides(cells, region))
        is_outer = boundary_sides(cells)
    else:
        is_outer = is_outer[is_needed]
    return _collapse_short_edges(cells, is_outer | line_sides(cells, region), region)


def is_sound(polygons: Polygons) -> Array:
    """Whether each polygon is simple and counter-clockwise."""
    are_sound = (polygons.sizes >= 3) & (polygons.areas() > 0)
    candidates = np.flatnonzero(are_sound)
    are_sound[candidates] = shapely.is_valid(shapes_of(polygons.take(candidates)))
    return are_sound


def _with_corners(cells: Cells, is_kept: Array) -> Cells:
    """The cells with only some of their corners."""
    old = cells.polygons
    offsets = offsets_of(np.bincount(old.owners[is_kept], minlength=len(old)))
    return Cells.plain(Polygons.straight(offsets, old.corners[is_kept]), cells.vertices[is_kept])


def _divide_arcs(cells: Cells, is_arc: Array, is_on_line: Array) -> Cells:
    """Divide each arc evenly, so finely that the cells stay sound if chords replace the arcs."""
    old = cells.polygons
    z = as_complex(old.corners).copy()
    is_off_circle = np.isin(cells.vertices, cells.vertices[is_arc]) & (
        np.abs(np.abs(z) - 1) > 1e-15
    )
    z[is_off_circle] /= np.abs(z[is_off_circle])

    # The angle is found from its complement, so that an arc whose ends coincide is a full circle.
    complements = (np.angle(z) - np.angle(z[old.following])) % (2 * np.pi)
    angles = np.where(is_arc, 2 * np.pi - complements, 0)
    divisions = np.maximum(np.ceil(angles / _MAX_ARC).astype(np.int64), 1)
    divisions[is_arc & is_on_line & (divisions == 1)] = 2  # The chord itself is taken by a line.
    cells_on_arc = np.unique(old.owners[is_arc])

    for _ in range(_MAX_DOUBLINGS):
        steps = ranges(np.zeros_like(divisions), divisions)
        rotations = np.exp(1j * steps * np.repeat(angles / divisions, divisions))
        points = as_points(np.repeat(z, divisions) * rotations)
        polygons = Polygons.straight(offsets_of(divisions)[old.offsets], points)
        vertices = np.repeat(cells.vertices, divisions)

        unsound = cells_on_arc[~is_sound(polygons.take(cells_on_arc))]
        if len(unsound) == 0:
            break
        divisions[is_arc & np.isin(old.owners, unsound)] *= 2

    vertices[steps > 0] = vertices.max() + 1 + np.arange(np.count_nonzero(steps))
    return Cells.plain(polygons, vertices)


def _collapse_short_edges(cells: Cells, is_outer: Array, region: ScaledRegion) -> Cells:
    """Shrink short edges to points, wherever that keeps the boundary and leaves sound cells.

    Each round collapses edges that have no cell in common, and prefers the shortest.
    """
    num_vertices = cells.vertices.max() + 1
    points = np.zeros((num_vertices, 2))
    points[cells.vertices] = cells.polygons.corners
    kinds = np.full(num_vertices, _INNER)
    kinds[cells.vertices[is_outer]] = _ON_BOUNDARY
    kinds[region.is_corner(points)] = _CORNER

    area_sums = np.bincount(cells.vertices, cells.polygons.areas()[cells.polygons.owners])
    limits = SHORT_EDGE * np.sqrt(area_sums / np.bincount(cells.vertices).clip(1))
    refused = np.zeros(0, np.int64)  # The edges a-b that must stay, as a * num_vertices + b.

    while True:
        a, b = _short_edges(cells, is_outer, kinds, limits)
        is_untried = ~np.isin(a * num_vertices + b, refused)
        if not is_untried.any():
            return cells
        a, b = _independent_edges(cells, a[is_untried], b[is_untried])

        survivors = np.where(kinds[a] >= kinds[b], a, b)
        is_tie = kinds[a] == kinds[b]
        targets = np.where(is_tie[:, None], (points[a] + points[b]) / 2, points[survivors])
        is_allowed = _may_collapse(cells, a, b, targets)
        refused = np.append(refused, (a * num_vertices + b)[~is_allowed])

        survivors = survivors[is_allowed]
        points[survivors] = targets[is_allowed]
        replaced_by = np.arange(num_vertices)
        replaced_by[a[is_allowed]] = survivors
        replaced_by[b[is_allowed]] = survivors
        vertices = replaced_by[cells.vertices]

        is_kept = vertices != vertices[cells.polygons.following]
        moved = Polygons.straight(cells.polygons.offsets, points[vertices])
        cells = _with_corners(Cells.plain(moved, vertices), is_kept)
        is_outer = is_outer[is_kept]


def _short_edges(cells: Cells, is_outer: Array, kinds: Array, limits: Array) -> tuple[Array, Array]:
    """The ends of the short edges whose collapse leaves the boundary intact, shortest first."""
    polygons = cells.polygons
    starts = cells.vertices
    ends = cells.vertices[polygons.following]
    lengths = np.abs(as_complex(polygons.chords))
    sides = np.flatnonzero(lengths < np.maximum(limits[starts], limits[ends]))

    # One end must be free to move: inside the region, or along the boundary if the edge is on it.
    lower_kinds = np.minimum(kinds[starts[sides]], kinds[ends[sides]])
    has_free_end = lower_kinds <= np.where(is_outer[sides], _ON_BOUNDARY, _INNER)
    is_first_side = is_outer[sides] | (starts[sides] < ends[sides])
    sides = sides[has_free_end & is_first_side]

    sides = sides[np.argsort(lengths[sides], kind="stable")]
    return starts[sides], ends[sides]


def _first_edges(cells: Cells, a: Array, b: Array) -> Array:
    """For each cell, the first of the edges a-b that touches it, or `len(a)` if none does."""
    at_vertices = np.full(cells.vertices.max() + 1, len(a))
    for ends in (a, b):
        np.minimum.at(at_vertices, ends, np.arange(len(a)))
    return np.minimum.reduceat(at_vertices[cells.vertices], cells.polygons.offsets[:-1])


def _independent_edges(cells: Cells, a: Array, b: Array) -> tuple[Array, Array]:
    """Keep each of the edges a-b unless an earlier one touches one of the same cells."""
    first_nearby = np.full(cells.vertices.max() + 1, len(a))
    np.minimum.at(first_nearby, cells.vertices, _first_edges(cells, a, b)[cells.polygons.owners])
    is_first = np.minimum(first_nearby[a], first_nearby[b]) == np.arange(len(a))
    return a[is_first], b[is_first]


def _may_collapse(cells: Cells, a: Array, b: Array, targets: Array) -> Array:
    """Whether each of the independent edges a-b may shrink to its target.

    The cells around the edge must stay sound, and keep more than half their area.
    """
    cell_edges = _first_edges(cells, a, b)
    is_touched = cell_edges < len(a)
    touched = cells.take(np.flatnonzero(is_touched))
    cell_edges = cell_edges[is_touched]

    old = touched.polygons
    corner_edges = cell_edges[old.owners]
    is_moved = (touched.vertices == a[corner_edges]) | (touched.vertices == b[corner_edges])
    corners = np.where(is_moved[:, None], targets[corner_edges], old.corners)
    moved = Cells.plain(Polygons.straight(old.offsets, corners), touched.vertices)
    is_collapsed = is_moved & is_moved[old.following]
    new = _with_corners(moved, ~is_collapsed).polygons

    is_spoilt = ~(is_sound(new) & (new.areas() > old.areas() / 2))
    return np.bincount(cell_edges, is_spoilt, len(a)) == 0
