"""Glue separate meshes wherever their boundaries meet in space.

Each side of a seam gains the other's vertices, so that their edges pair up. One edge of a pair
then takes on the other's speed, as a curved side, so that equal parameters mean equal points.
While this goes on, the sides on the boundary of a patch, its *rim*, have a negative label.
"""

import dataclasses

import numpy as np

from vem_petsc.element.cell.interval import BULGE_NODES, bulge_basis
from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.gluing.rim import Charts, Contacts, Rim, dot, length
from vem_petsc.meshing.gluing.snapping import snap
from vem_petsc.utilities.arrays import Array, unique_rows
from vem_petsc.utilities.graphs import components

_TOLERANCE = 1e-10  # Points within this fraction of the smallest patch's size are one.
_ROUNDING = 100 * np.finfo(float).eps  # Relative error of coordinates, in space and in the charts.
_STRAIGHT = 0.75  # The least chord over length of an edge; an arc of 145° has that.
_MAX_HALVINGS = 20
_PROBE = np.array([0.382])  # Off centre, where two different curves are unlikely to cross.
_CHECKS = np.linspace(0.01, 0.99, 14)
_RIM = -1


@dataclasses.dataclass(frozen=True)
class Glued:
    """The result of `glue`.

    Attributes:
        cells: The cells, all with sign 1.
        seams: (2, n), pairs of sides that are one edge.
        boundary: The sides that have no neighbour.
    """

    cells: Cells
    seams: Array
    boundary: Rim


def glue(charts: Charts, cells: Cells) -> Glued:
    """Join meshes that have no vertex in common, each to the others and to itself."""
    cells = _halve_loops(charts, _labelled(cells))
    rim = _rim(charts, cells)
    tolerance = _tolerance(rim)
    cells = snap(cells, rim, _vertex_contacts(rim, tolerance), tolerance)
    for _ in range(_MAX_HALVINGS):
        cells = _share_vertices(cells, _rim(charts, cells), tolerance)
        rim = _rim(charts, cells)
        leaders = _leaders(rim, tolerance)
        followers = np.flatnonzero(leaders != np.arange(len(leaders)))
        matched, errors = match_speeds(cells, rim, leaders[followers], followers, tolerance)
        poor = np.unique(leaders[followers[errors > 10 * tolerance]])
        if len(poor) == 0:
            labels = cells.labels.copy()
            labels[rim.sides] = labels.max(initial=0) + 1 + leaders
            matched = dataclasses.replace(matched, labels=labels)
            alone = rim.sides[np.bincount(leaders)[leaders] == 1]
            seams = rim.sides[np.stack([leaders[followers], followers])]
            return Glued(matched, seams, Rim(charts, matched, alone))
        cells = _halve(cells, rim.sides[poor], np.arange(len(poor)))
    raise MeshError(
        f"two boundaries meet near {format_point(rim.samples[poor[0], 0])} but then part by "
        f"{errors.max():.3g}; their charts must be smooth along the seam."
    )


def _rim(charts: Charts, cells: Cells) -> Rim:
    return Rim(charts, cells, np.flatnonzero(cells.labels == _RIM))


def _tolerance(rim: Rim) -> float:
    coordinates = rim.polygons.corners[rim.sides]
    points, jacobians = rim.mapped(np.arange(len(rim.sides)), coordinates)
    digits = np.abs(points) + dot(np.abs(jacobians), np.abs(coordinates)[:, None])
    return _TOLERANCE * rim.patch_sizes().min() + _ROUNDING * digits.max()


def _labelled(cells: Cells) -> Cells:
    """Mark the rim, and name the inner edges between its vertices, which may merge."""
    edges = unique_rows(cells.edge_keys())[1]
    is_rim = np.bincount(edges)[edges] == 1
    on_rim = np.bincount(cells.vertices, is_rim)[cells.vertices] > 0
    labels = np.where(is_rim, _RIM, 0)
    inner = np.flatnonzero((on_rim | on_rim[cells.polygons.following]) & ~is_rim)
    labels[inner] = 1 + np.unique(edges[inner], return_inverse=True)[1]
    return dataclasses.replace(cells, labels=labels)


def _halve(cells: Cells, sides: Array, edges: Array) -> Cells:
    return cells.split(sides, np.full(len(sides), 0.5), cells.vertices.max() + 1 + edges)


def _halve_loops(charts: Charts, cells: Cells) -> Cells:
    """Halve the edges that turn far in space, lest gluing join a vertex to itself."""
    for _ in range(_MAX_HALVINGS):
        curves = Rim(charts, cells, np.flatnonzero(cells.labels))
        if not np.isfinite(curves.lengths).all():
            curve = np.flatnonzero(~np.isfinite(curves.lengths))[0]
            raise MeshError(
                f"the chart of patch {curves.patches[curve]} is undefined or has no finite "
                f"derivative near s = {format_point(cells.polygons.corners[curves.sides[curve]])}; "
                "mesh a region on which it is smooth."
            )
        is_loop = length(curves.samples[:, -1] - curves.samples[:, 0]) < _STRAIGHT * curves.lengths
        if not is_loop.any():
            break
        edges = unique_rows(cells.edge_keys()[curves.sides])[1]
        is_loop = np.isin(edges, edges[is_loop])
        cells = _halve(cells, curves.sides[is_loop], edges[is_loop])
    return cells


def _vertex_contacts(rim: Rim, tolerance: float) -> Contacts:
    """Where the start of a curve lies on a curve that does not have that vertex."""
    found = rim.contacts(rim.samples[:, 0], tolerance)
    return found[(rim.ends[found.points, :1] != rim.ends[found.curves]).all(axis=1)]


def _share_vertices(cells: Cells, rim: Rim, tolerance: float) -> Cells:
    """Merge the vertices at one place, and add the others to the curves on which they lie."""
    found = _vertex_contacts(rim, tolerance)
    vertices = rim.ends[found.points, 0]
    ends = rim.ends[found.curves]
    distances = length(rim.samples[found.curves[:, None], [0, -1]] - rim.samples[found.points, :1])
    i, j = np.nonzero(distances <= 2 * tolerance)
    names = components(cells.vertices.max() + 1, vertices[i], ends[i, j])[1]
    for curve in np.flatnonzero(np.equal(*names[rim.ends].T))[:1]:
        raise MeshError(
            f"patch {rim.patches[curve]} has a boundary edge without length at "
            f"{format_point(rim.samples[curve, 0])}; use a chart that is regular on its region."
        )
    inner = np.flatnonzero((names[vertices, None] != names[ends]).all(axis=1))
    inner = inner[unique_rows(np.stack([found.curves, names[vertices]], axis=1)[inner])[0]]
    cells = dataclasses.replace(cells, vertices=names[cells.vertices])
    sides = rim.sides[found.curves[inner]]
    return cells.split(sides, found.t[inner], names[vertices[inner]]) if len(sides) else cells


def _leaders(rim: Rim, tolerance: float) -> Array:
    """For each curve, its *leader*: the first curve that is the same in space."""
    leaders = np.arange(len(rim.sides))
    found = rim.contacts(rim.at(leaders, _PROBE)[0][:, 0], tolerance)
    ends = np.sort(rim.ends, axis=1)
    found = found[(ends[found.points] == ends[found.curves]).all(axis=1)]
    found = found[found.curves != found.points]
    _refuse_overlaps(rim, found)
    groups = components(len(leaders), found.points, found.curves)[1]
    return np.unique(groups, return_index=True)[1][groups]


def _refuse_overlaps(rim: Rim, same: Contacts) -> None:
    """Raise `MeshError` if the cells at a seam lie on the same side of it."""
    conormals = rim.frames(same.points, np.full(len(same.t), _PROBE[0]))[2]
    for i in np.flatnonzero(dot(conormals, rim.frames(same.curves, same.t)[2]) > 1 - 1e-10)[:1]:
        curve = same.points[i]
        raise MeshError(
            f"{rim.name(curve, 'overlaps', same.curves[i])} near "
            f"{format_point(rim.samples[curve, 0])}, for a length of {rim.lengths[curve]:.3g} or "
            "more; make the boundaries meet to ten digits, with neither overlap nor gap."
        )


def match_speeds(
    cells: Cells,
    rim: Rim,
    leaders: Array,
    followers: Array,
    tolerance: float,
    shift: Array | float = 0,
) -> tuple[Cells, Array]:
    """Reparametrise each follower, so that it has its leader's points at equal parameters.

    The leaders are moved by `shift` first.

    Returns:
        The new cells, and the largest distance that remains within each pair.
    """
    is_opposite = (rim.ends[leaders, 0] != rim.ends[followers, 0])[:, None]

    def wanted(t: Array) -> Array:
        return rim.at(leaders, np.where(is_opposite, 1 - t, t))[0] + shift

    t = rim.project(followers, wanted(BULGE_NODES))[0]
    is_uneven = np.abs(t - BULGE_NODES).max(axis=1) * rim.lengths[followers] > tolerance / 10
    polygons = cells.polygons
    sides = rim.sides[followers[is_uneven]]
    t = t[is_uneven]
    chords = polygons.corners[polygons.following[sides]] - polygons.corners[sides]
    along_chords = (t - BULGE_NODES)[..., None] * chords[:, None]
    bulges = along_chords + bulge_basis(t) @ polygons.side_bulges(sides)
    cells = dataclasses.replace(cells, polygons=polygons.bend(sides, bulges))
    reached = Rim(rim.charts, cells, rim.sides).at(followers, _CHECKS)[0]
    return cells, length(reached - wanted(_CHECKS)).max(axis=1)
