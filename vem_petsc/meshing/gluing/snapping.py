"""Slide vertices along a seam onto close vertices across it, so that gluing makes no tiny edges.

A vertex of the rim is known here by the index of the curve that starts at it. A *slide* is a signed
length along the rim, in the chart.
"""

import dataclasses

import numpy as np

from vem_petsc.element.cell.interval import BULGE_NODES
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.gluing.rim import Contacts, Rim, length, unit
from vem_petsc.utilities.arrays import Array

_LONGEST_SLIDE = 0.2  # As a fraction of the distance from a vertex to the other sides of its cells.
_NODES = np.concatenate([[0.0], BULGE_NODES, [1.0]])


class _Chain:
    """How the curves of a rim follow each other, in their charts.

    Attributes:
        before: The curve that ends where each curve starts.
        after: The curve that starts where each curve ends.
        lengths: The length of each curve in its chart.
        is_smooth: Whether the rim passes just once through each vertex, and has no corner there.
    """

    def __init__(self, cells: Cells, rim: Rim) -> None:
        starts, ends = rim.ends.T
        starting_at, ending_at = np.zeros((2, cells.vertices.max() + 1), np.int64)
        starting_at[starts] = rim.curves
        ending_at[ends] = rim.curves
        self.before = ending_at[starts]
        self.after = starting_at[ends]

        _, tangents = cells.polygons.trace(rim.sides, np.array([0.0, 1.0]))
        self.lengths = length(tangents[:, 0])
        turns = length(unit(tangents[:, 0]) - unit(tangents[self.before, 1]))
        self.is_smooth = (turns < 1e-11) & (np.bincount(starts)[starts] == 1)


def snap(cells: Cells, rim: Rim, contacts: Contacts, tolerance: float) -> Cells:
    """Move vertices of the rim onto close vertices across a seam. The corners of a region stay.

    Args:
        cells: Cells whose sides are parametrised at constant speed in their charts.
        rim: Their rim.
        contacts: Where the start of a curve lies on another curve.
        tolerance: The distance within which two points count as one point.
    """
    chain = _Chain(cells, rim)
    slides = _choose_slides(cells, rim, chain, contacts, tolerance)
    changed = np.flatnonzero((slides != 0) | (slides[chain.after] != 0))
    if len(changed) == 0:
        return cells
    points = _slid_curves(rim, chain, changed, slides)
    return dataclasses.replace(cells, polygons=_redrawn(cells, rim.sides[changed], points))


def _choose_slides(
    cells: Cells, rim: Rim, chain: _Chain, contacts: Contacts, tolerance: float
) -> Array:
    """The slide of each vertex of the rim, which is 0 for most."""
    # Where a vertex lies on a curve, the nearer end of that curve is a candidate to move onto it.
    is_nearer_end = contacts.t > 0.5
    movers = np.where(is_nearer_end, chain.after[contacts.curves], contacts.curves)
    targets = contacts.sources
    proposals = (contacts.t - is_nearer_end) * chain.lengths[contacts.curves]
    distances = length(rim.starts[movers] - rim.starts[targets])

    may_move = chain.is_smooth.copy()
    may_move[movers[distances <= 2 * tolerance]] = False  # These have a partner already.
    is_short = np.abs(proposals) < _LONGEST_SLIDE * _clearances(cells, rim.ends[:, 0])[movers]
    candidates = np.flatnonzero(is_short & may_move[movers])

    # The shortest moves go first. A vertex stays put once it has moved, or has been a target.
    slides = np.zeros(len(rim.curves))
    for i in candidates[np.argsort(distances[candidates], kind="stable")]:
        if may_move[movers[i]] and slides[targets[i]] == 0:
            slides[movers[i]] = proposals[i]
            may_move[[movers[i], targets[i]]] = False
    return slides


def _clearances(cells: Cells, vertices: Array) -> Array:
    """The chart distance from each vertex to its cells' sides, except those that end at it."""
    polygons = cells.polygons
    corners = np.flatnonzero(np.isin(cells.vertices, vertices))
    sides = polygons.sides(polygons.owners[corners])
    corners = np.repeat(corners, polygons.sizes[polygons.owners[corners]])
    is_apart = (sides != corners) & (polygons.following[sides] != corners)
    corners = corners[is_apart]
    sides = sides[is_apart]

    # As complex numbers, in units of a side's chord, the side runs from 0 to 1.
    z = polygons.corners @ [1, 1j]
    chords = z[polygons.following[sides]] - z[sides]
    relative = (z[corners] - z[sides]) / chords
    distances = np.abs((relative - relative.real.clip(0, 1)) * chords)

    clearances = np.full(cells.vertices.max() + 1, np.inf)
    np.minimum.at(clearances, cells.vertices[corners], distances)
    return clearances[vertices]


def _slid_curves(rim: Rim, chain: _Chain, curves: Array, slides: Array) -> Array:
    """(curves, nodes, 2), the chart points at `_NODES` of some curves whose ends have slid."""
    starts = slides[curves, None]
    ends = (chain.lengths + slides[chain.after])[curves, None]
    along = starts + (ends - starts) * _NODES

    # A node that has slid past an end of its old curve lies on the curve before or after that.
    old_curves = np.repeat(curves[:, None], len(_NODES), axis=1)
    is_before = along < 0
    is_after = along > chain.lengths[old_curves]
    old_curves[is_before] = chain.before[old_curves[is_before]]
    along[is_before] += chain.lengths[old_curves[is_before]]
    along[is_after] -= chain.lengths[old_curves[is_after]]
    old_curves[is_after] = chain.after[old_curves[is_after]]

    t = along / chain.lengths[old_curves]
    points, _ = rim.polygons.trace(rim.sides[old_curves.ravel()], t.reshape(-1, 1))
    return points.reshape(*along.shape, 2)


def _redrawn(cells: Cells, sides: Array, points: Array) -> Polygons:
    """The cells' polygons, with some sides redrawn through `points` at the parameters `_NODES`."""
    old = cells.polygons
    vertex_points = np.zeros((cells.vertices.max() + 1, 2))
    vertex_points[cells.vertices] = old.corners
    vertex_points[cells.vertices[sides]] = points[:, 0]
    moved = dataclasses.replace(old, corners=vertex_points[cells.vertices])

    on_chords = points[:, :1] + _NODES[:, None] * (points[:, -1:] - points[:, :1])
    is_curved = old.curves[sides] >= 0
    return moved.bend(sides[is_curved], (points - on_chords)[is_curved, 1:-1])
