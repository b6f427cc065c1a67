"""Rid a fresh mesh of the vertices that it does not need, and of its short edges."""

import math

import numpy as np
import shapely

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.outline import (
    ScaledRegion,
    as_complex,
    as_points,
    boundary_sides,
    shapes_of,
)
from vem_petsc.utilities.arrays import Array, offsets_of, ranges

_MAX_ARC = math.radians(75)
# An edge is short below this fraction of the square root of the mean area of the cells at its ends.
SHORT_EDGE = 0.1
_MAX_DOUBLINGS = 8
_INNER, _ON_BOUNDARY, _CORNER = range(3)  # The higher its rank, the less a vertex may move.


def tidy(cells: Cells, outline: ScaledRegion) -> Cells:
    """A mesh of the same outline with as many cells, and one side for each stretch of arc."""
    is_corner = outline.is_corner(cells.polygons.corners)
    is_outer = boundary_sides(cells)
    is_arc = outline.arcs(cells)
    uses = np.bincount(cells.vertices)[cells.vertices]
    is_needed = is_corner | (uses > 1)
    is_needed[0] |= not is_needed.any()
    cells = _keep(cells, is_needed)
    if is_arc.any():
        cells = _divide_arcs(cells, is_arc[is_needed])
        is_outer = boundary_sides(cells)
    else:
        is_outer = is_outer[is_needed]
    return _collapse_short_edges(cells, is_outer, outline)


def _keep(cells: Cells, is_kept: Array) -> Cells:
    old = cells.polygons
    offsets = offsets_of(np.bincount(old.owners[is_kept], minlength=len(old)))
    return Cells.plain(Polygons.straight(offsets, old.corners[is_kept]), cells.vertices[is_kept])


def is_sound(polygons: Polygons) -> Array:
    """Whether each polygon is simple and counter-clockwise."""
    are_sound = (polygons.sizes >= 3) & (polygons.areas() > 0)
    are_sound[are_sound] = shapely.is_valid(shapes_of(polygons.take(np.flatnonzero(are_sound))))
    return are_sound


def _divide_arcs(cells: Cells, is_arc: Array) -> Cells:
    """Divide the arcs evenly, so finely that their chords too bound proper cells."""
    old = cells.polygons
    z = as_complex(old.corners).copy()
    on_rim = np.isin(cells.vertices, cells.vertices[is_arc]) & (np.abs(np.abs(z) - 1) > 1e-15)
    z[on_rim] /= np.abs(z[on_rim])
    backwards = (np.angle(z) - np.angle(z[old.following])) % (2 * np.pi)
    angles = np.where(is_arc, 2 * np.pi - backwards, 0)
    pieces = np.maximum(np.ceil(angles / _MAX_ARC).astype(np.int64), 1)
    at_rim = np.unique(old.owners[is_arc])
    for _ in range(_MAX_DOUBLINGS):
        steps = ranges(np.zeros_like(pieces), pieces)
        offsets = offsets_of(pieces)[old.offsets]
        points = np.repeat(z, pieces) * np.exp(1j * steps * np.repeat(angles / pieces, pieces))
        polygons = Polygons.straight(offsets, as_points(points))
        vertices = np.repeat(cells.vertices, pieces)
        faulty = at_rim[~is_sound(polygons.take(at_rim))]
        if len(faulty) == 0:
            break
        pieces[is_arc & np.isin(old.owners, faulty)] *= 2
    vertices[steps > 0] = vertices.max() + 1 + np.arange(np.count_nonzero(steps))
    return Cells.plain(polygons, vertices)


def _collapse_short_edges(cells: Cells, is_outer: Array, outline: ScaledRegion) -> Cells:
    """Shrink short edges to points, wherever that keeps the boundary and leaves sound cells."""
    count = cells.vertices.max() + 1
    points = np.zeros((count, 2))
    ranks = np.full(count, _INNER)
    points[cells.vertices] = cells.polygons.corners
    ranks[cells.vertices[is_outer]] = _ON_BOUNDARY
    ranks[outline.is_corner(points)] = _CORNER
    areas = np.bincount(cells.vertices, cells.polygons.areas()[cells.polygons.owners], count)
    limits = SHORT_EDGE * np.sqrt(areas / np.bincount(cells.vertices).clip(1))
    refused = np.zeros(0, np.int64)

    while True:
        old = cells.polygons
        a = cells.vertices
        b = a[old.following]
        lengths = np.abs(as_complex(old.corners[old.following] - old.corners))
        sides = np.flatnonzero(lengths < np.maximum(limits[a], limits[b]))
        a = a[sides]
        b = b[sides]
        may_go = np.minimum(ranks[a], ranks[b]) <= np.where(is_outer[sides], _ON_BOUNDARY, _INNER)
        may_go &= (is_outer[sides] | (a < b)) & ~np.isin(a * count + b, refused)
        order = np.flatnonzero(may_go)[np.argsort(lengths[sides[may_go]], kind="stable")]
        if len(order) == 0:
            return cells
        a, b = _apart(cells, a[order], b[order])

        keeper = np.where(ranks[a] >= ranks[b], a, b)
        targets = np.where(
            (ranks[a] == ranks[b])[:, None], (points[a] + points[b]) / 2, points[keeper]
        )
        are_sound = _may_collapse(cells, a, b, targets)
        refused = np.append(refused, (a * count + b)[~are_sound])
        names = np.arange(count)
        names[a[are_sound]] = names[b[are_sound]] = keeper[are_sound]
        points[keeper[are_sound]] = targets[are_sound]
        vertices = names[cells.vertices]
        is_kept = vertices != vertices[old.following]
        moved = Cells.plain(Polygons.straight(old.offsets, points[vertices]), vertices)
        cells = _keep(moved, is_kept)
        is_outer = is_outer[is_kept]


def _first_edges(cells: Cells, a: Array, b: Array) -> Array:
    """For each cell, the first of the edges a-b that touches it, or their number if none does."""
    firsts = np.full(cells.vertices.max() + 1, len(a))
    for ends in (a, b):
        np.minimum.at(firsts, ends, np.arange(len(a)))
    return np.minimum.reduceat(firsts[cells.vertices], cells.polygons.offsets[:-1])


def _apart(cells: Cells, a: Array, b: Array) -> tuple[Array, Array]:
    """Those of the edges a-b that touch no cell that an earlier one touches."""
    firsts = np.full(cells.vertices.max() + 1, len(a))
    np.minimum.at(firsts, cells.vertices, _first_edges(cells, a, b)[cells.polygons.owners])
    is_first = np.minimum(firsts[a], firsts[b]) == np.arange(len(a))
    return a[is_first], b[is_first]


def _may_collapse(cells: Cells, a: Array, b: Array, targets: Array) -> Array:
    """Whether the cells around each edge a-b stay sound when it shrinks to its target."""
    edges = _first_edges(cells, a, b)
    around = cells.take(np.flatnonzero(edges < len(a)))
    edges = edges[edges < len(a)]
    old = around.polygons
    own = edges[old.owners]
    moves = (around.vertices == a[own]) | (around.vertices == b[own])
    moved = Polygons.straight(old.offsets, np.where(moves[:, None], targets[own], old.corners))
    new = _keep(Cells.plain(moved, around.vertices), ~(moves & moves[old.following])).polygons
    are_sound = is_sound(new) & (new.areas() > old.areas() / 2)
    return np.bincount(edges, ~are_sound, len(a)) == 0
