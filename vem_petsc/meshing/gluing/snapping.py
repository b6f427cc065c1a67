"""Slide vertices along a seam onto close ones across it. Gluing would otherwise make tiny edges."""

import dataclasses

import numpy as np

from vem_petsc.element.cell.interval import BULGE_NODES
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.gluing.rim import Contacts, Rim, length, unit
from vem_petsc.utilities.arrays import Array

_SLIDE = 0.2  # The longest move, over the distance to the nearest other corner of a cell.
_NODES = np.concatenate([[0.0], BULGE_NODES, [1.0]])


def snap(cells: Cells, rim: Rim, contacts: Contacts, tolerance: float) -> Cells:
    """Move vertices of the rim to those that lie on it close by. Corners of a region stay.

    Args:
        cells: Meshes whose sides are parametrised at constant speed in their charts.
        rim: Their boundaries.
        contacts: Where the start of a curve lies on another.
        tolerance: The distance within which points are one.
    """
    curves = np.arange(len(rim.sides))
    count = cells.vertices.max() + 1
    starting, ending = np.zeros((2, count), np.int64)
    starting[rim.ends[:, 0]] = ending[rim.ends[:, 1]] = curves
    before = ending[rim.ends[:, 0]]
    after = starting[rim.ends[:, 1]]
    tangents = cells.polygons.trace(rim.sides, np.array([0.0, 1.0]))[1]
    speeds = length(tangents[:, 0])

    # From here on, a vertex is known by the curve that starts at it.
    may_move = length(unit(tangents[:, 0]) - unit(tangents[before, 1])) < 1e-11
    may_move &= np.bincount(rim.ends[:, 0])[rim.ends[:, 0]] == 1
    is_late = contacts.t > 0.5
    targets = contacts.points
    movers = np.where(is_late, after[contacts.curves], contacts.curves)
    moves = (contacts.t - is_late) * speeds[contacts.curves]
    distances = length(rim.samples[movers, 0] - rim.samples[targets, 0])
    may_move[movers[distances <= 2 * tolerance]] = False
    is_near = np.abs(moves) < _SLIDE * _room(cells, rim.ends[:, 0])[movers]
    chosen = np.flatnonzero(is_near & may_move[movers])

    # The shortest moves go first, and no vertex moves twice or leaves one that came to it.
    shifts = np.zeros(len(curves))
    for i in chosen[np.argsort(distances[chosen], kind="stable")]:
        if may_move[movers[i]] and not shifts[targets[i]]:
            shifts[movers[i]] = moves[i]
            may_move[[movers[i], targets[i]]] = False
    changed = np.flatnonzero((shifts != 0) | (shifts[after] != 0))
    if len(changed) == 0:
        return cells

    # A moved curve runs on into the one before or after it.
    low = shifts[changed, None]
    high = (speeds + shifts[after])[changed, None]
    along = low + (high - low) * _NODES
    own = changed[:, None]
    sources = np.where(along < 0, before[own], np.where(along > speeds[own], after[own], own))
    along += np.where(along < 0, speeds[before[own]], -speeds[own] * (along > speeds[own]))
    t = (along / speeds[sources]).reshape(-1, 1)
    points = cells.polygons.trace(rim.sides[sources.ravel()], t)[0].reshape(*along.shape, 2)
    return dataclasses.replace(cells, polygons=_redrawn(cells, rim.sides[changed], points))


def _room(cells: Cells, vertices: Array) -> Array:
    """The least distance in the chart from each vertex to a side of its cells that lacks it."""
    polygons = cells.polygons
    corners = np.flatnonzero(np.isin(cells.vertices, vertices))
    sides = polygons.sides(polygons.owners[corners])
    corners = np.repeat(corners, polygons.sizes[polygons.owners[corners]])
    is_apart = (sides != corners) & (polygons.following[sides] != corners)
    corners = corners[is_apart]
    sides = sides[is_apart]
    z = polygons.corners @ [1, 1j]
    chords = z[polygons.following[sides]] - z[sides]
    relative = (z[corners] - z[sides]) / chords
    room = np.full(cells.vertices.max() + 1, np.inf)
    np.minimum.at(
        room, cells.vertices[corners], np.abs((relative - relative.real.clip(0, 1)) * chords)
    )
    return room[vertices]


def _redrawn(cells: Cells, sides: Array, points: Array) -> Polygons:
    """The polygons in which some sides run through the given points, at `_NODES`."""
    old = cells.polygons
    places = np.zeros((cells.vertices.max() + 1, 2))
    places[cells.vertices] = old.corners
    places[cells.vertices[sides]] = points[:, 0]
    chords = points[:, :1] + _NODES[:, None] * (points[:, -1:] - points[:, :1])
    is_curved = old.curves[sides] >= 0
    moved = dataclasses.replace(old, corners=places[cells.vertices])
    return moved.bend(sides[is_curved], (points - chords)[is_curved, 1:-1])
