"""Glue the patches of an atlas wherever their boundaries meet in space; see `matching`.

The *rim* consists of the sides on the boundaries of the patches, seen as curves in space. While
gluing goes on, those sides have the label `_RIM`.
"""

import dataclasses

import numpy as np

from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.gluing.matching import (
    Landings,
    first_connected,
    match_speeds,
    relabelled,
    share_vertices,
    with_same_ends,
)
from vem_petsc.meshing.gluing.rim import Charts, Contacts, Rim, dot, length
from vem_petsc.meshing.gluing.snapping import snap
from vem_petsc.utilities.arrays import Array, unique_rows

_TOLERANCE = 1e-10  # Points within this fraction of the smallest patch's size count as one point.
_ROUNDING = 100 * np.finfo(float).eps  # Relative error of coordinates, in space and in the charts.
_STRAIGHT = 0.75  # The least ratio of an edge's chord to its length. An arc of 145° has this ratio.
_MAX_HALVINGS = 20
_PROBE = 0.382  # A parameter off centre, where two different curves are unlikely to cross.
_RIM = -1


@dataclasses.dataclass(frozen=True)
class Glued:
    """The result of `glue`.

    Attributes:
        cells: The cells, all with the sign 1.
        seams: (2, n), the pairs of sides that have become one edge.
        boundary: The sides that have no neighbour.
    """

    cells: Cells
    seams: Array
    boundary: Rim


def glue(charts: Charts, cells: Cells) -> Glued:
    """Glue patches that have no vertex in common, each to the others and to itself."""
    cells = _halve_loops(charts, _labelled(cells))
    rim = _rim(charts, cells)
    tolerance = _tolerance(rim)
    cells = snap(cells, rim, _vertex_contacts(rim, tolerance), tolerance)

    # Where one curve cannot be made to follow the other closely, both are halved and tried again.
    for _ in range(_MAX_HALVINGS):
        cells = _with_shared_vertices(cells, _rim(charts, cells), tolerance)
        rim = _rim(charts, cells)
        leaders = _leaders(rim, tolerance)
        followers = np.flatnonzero(leaders != rim.curves)
        matched, errors = match_speeds(cells, rim, leaders[followers], followers, tolerance)

        poorly_matched = np.unique(leaders[followers[errors > 10 * tolerance]])
        if len(poorly_matched) == 0:
            first_label = cells.labels.max(initial=0) + 1
            matched = relabelled(matched, rim.sides, first_label + leaders)
            seams = rim.sides[np.stack([leaders[followers], followers])]
            unmatched = rim.sides[np.bincount(leaders)[leaders] == 1]
            return Glued(matched, seams, Rim(charts, matched, unmatched))
        cells = _halve(cells, rim.sides[poorly_matched], np.arange(len(poorly_matched)))

    raise MeshError(
        f"two boundaries meet near {format_point(rim.starts[poorly_matched[0]])} but then part by "
        f"{errors.max():.3g}; their charts must be smooth along the seam."
    )


def _rim(charts: Charts, cells: Cells) -> Rim:
    return Rim(charts, cells, np.flatnonzero(cells.labels == _RIM))


def _tolerance(rim: Rim) -> float:
    """The distance in space within which two points of the rim count as one point."""
    coordinates = rim.polygons.corners[rim.sides]
    points, jacobians = rim.mapped(rim.curves, coordinates)
    # A point is rounded itself, and inherits the rounding of its chart coordinates.
    magnitudes = np.abs(points) + dot(np.abs(jacobians), np.abs(coordinates)[:, None])
    return _TOLERANCE * rim.patch_sizes().min() + _ROUNDING * magnitudes.max()


def _labelled(cells: Cells) -> Cells:
    """Label the sides on the rim with `_RIM`, and number the inner edges that end on the rim.

    The numbers keep two such edges apart if gluing gives them the same two vertices.
    """
    _, edges = unique_rows(cells.edge_keys())
    is_rim = np.bincount(edges)[edges] == 1
    starts_on_rim = np.bincount(cells.vertices, is_rim)[cells.vertices] > 0
    touches_rim = starts_on_rim | starts_on_rim[cells.polygons.following]
    inner_sides = np.flatnonzero(touches_rim & ~is_rim)
    _, edge_numbers = np.unique(edges[inner_sides], return_inverse=True)

    labels = np.where(is_rim, _RIM, 0)
    labels[inner_sides] = 1 + edge_numbers
    return dataclasses.replace(cells, labels=labels)


def _halve(cells: Cells, sides: Array, edges: Array) -> Cells:
    """Insert new vertices into the middles of sides. Sides with equal `edges` share a vertex."""
    midpoints = cells.vertices.max() + 1 + edges
    return cells.split(sides, np.full(len(sides), 0.5), midpoints)


def _halve_loops(charts: Charts, cells: Cells) -> Cells:
    """Halve the labelled edges that curve strongly in space, so gluing cannot merge their ends."""
    for _ in range(_MAX_HALVINGS):
        labelled = Rim(charts, cells, np.flatnonzero(cells.labels))
        undefined = np.flatnonzero(~np.isfinite(labelled.lengths))
        if len(undefined):
            curve = undefined[0]
            place = format_point(cells.polygons.corners[labelled.sides[curve]])
            raise MeshError(
                f"the chart of patch {labelled.patches[curve]} is undefined or has no finite "
                f"derivative near s = {place}; mesh a region on which it is smooth."
            )

        chord_lengths = length(labelled.samples[:, -1] - labelled.starts)
        is_loop = chord_lengths < _STRAIGHT * labelled.lengths
        if not is_loop.any():
            break
        _, edges = unique_rows(cells.edge_keys()[labelled.sides])
        is_loop = np.isin(edges, edges[is_loop])  # Both sides of an edge must be halved.
        cells = _halve(cells, labelled.sides[is_loop], edges[is_loop])
    return cells


def _vertex_contacts(rim: Rim, tolerance: float) -> Contacts:
    """Find the vertices of the rim that lie on a curve without being one of its two vertices."""
    contacts = rim.contacts(rim.starts, tolerance)
    is_foreign = (rim.ends[contacts.sources, :1] != rim.ends[contacts.curves]).all(axis=1)
    return contacts[is_foreign]


def _with_shared_vertices(cells: Cells, rim: Rim, tolerance: float) -> Cells:
    """Give the curves that lie on each other the same vertices."""
    contacts = _vertex_contacts(rim, tolerance)
    curve_ends = rim.samples[contacts.curves[:, None], [0, -1]]
    is_at_end = length(curve_ends - rim.starts[contacts.sources, None]) <= 2 * tolerance
    landings = Landings(rim.ends[contacts.sources, 0], contacts.curves, contacts.t, is_at_end)
    shared, vertex_map = share_vertices(cells, rim, landings)

    new_ends = vertex_map(rim.ends)
    collapsed = np.flatnonzero(new_ends[:, 0] == new_ends[:, 1])
    if len(collapsed):
        curve = collapsed[0]
        raise MeshError(
            f"patch {rim.patches[curve]} has a boundary edge without length at "
            f"{format_point(rim.starts[curve])}; use a chart that is regular on its region."
        )

    # Close the holes that merging has left in the numbering of the vertices.
    remaining_ids = np.unique(vertex_map(np.arange(cells.vertices.max() + 1)))
    return dataclasses.replace(shared, vertices=np.searchsorted(remaining_ids, shared.vertices))


def _leaders(rim: Rim, tolerance: float) -> Array:
    """For each curve, its *leader*: the first curve that coincides with it, perhaps itself."""
    probes = rim.points(rim.curves, np.array([_PROBE]))[:, 0]
    pairs = with_same_ends(rim, rim.contacts(probes, tolerance))
    pairs = pairs[pairs.curves != pairs.sources]
    _refuse_overlaps(rim, pairs)
    return first_connected(len(rim.curves), pairs.sources, pairs.curves)


def _refuse_overlaps(rim: Rim, pairs: Contacts) -> None:
    """Raise `MeshError` if the two cells at a seam lie on the same side of it."""
    conormals = rim.frames(pairs.sources, np.full(len(pairs), _PROBE)).conormals
    other_conormals = rim.frames(pairs.curves, pairs.t).conormals
    overlaps = pairs[dot(conormals, other_conormals) > 1 - 1e-10]
    if len(overlaps):
        curve = overlaps.sources[0]
        raise MeshError(
            f"{rim.describe(curve, 'overlaps', overlaps.curves[0])} near "
            f"{format_point(rim.starts[curve])}, for a length of {rim.lengths[curve]:.3g} or "
            "more; make the boundaries meet to ten digits, with neither overlap nor gap."
        )
