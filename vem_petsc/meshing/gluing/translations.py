"""Glue the parts of a boundary that translations carry onto each other; see `matching`."""

from dataclasses import dataclass

import numpy as np

from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.gluing.matching import (
    Landings,
    VertexMap,
    match_speeds,
    relabelled,
    share_vertices,
    with_same_ends,
)
from vem_petsc.meshing.gluing.rim import Rim, length
from vem_petsc.utilities.arrays import Array

# Points within this fraction of the mesh's size count as one, which allows for single precision.
_TOLERANCE = 1e-6
_ROUNDING = 1e-14  # The relative error of coordinates in space.
_NEAR_MISS = 0.1  # A gap below this fraction of a side's length is taken for a mistake.


@dataclass(frozen=True)
class PeriodicSeams:
    """What gluing has done to the vertices and edges.

    Attributes:
        vertex_map: The new ids of the vertices.
        first_label: The label of the first glued edge. The others follow.
        old_labels: (glued edges, 2), the labels that the two sides of each glued edge had before.
    """

    vertex_map: VertexMap
    first_label: int
    old_labels: Array


def glue_periodically(
    cells: Cells, rim: Rim, shifts: Array, first_label: int
) -> tuple[Cells, PeriodicSeams]:
    """Glue the cells wherever one of the shifts (n, 3) carries their rim onto itself.

    Each edge must have a label of its own, below `first_label`.
    """
    if len(rim.sides) == 0:
        raise MeshError("the mesh has no boundary to make periodic.")
    mesh_size = length(np.ptp(rim.samples, axis=(0, 1)))
    tolerance = _TOLERANCE * mesh_size + _ROUNDING * np.abs(rim.samples).max()

    rim_labels = cells.labels[rim.sides]
    shared, vertex_map = share_vertices(cells, rim, _landings(rim, shifts, tolerance))
    _refuse_collapsed_sides(cells, vertex_map)
    rim = Rim(rim.charts, shared, np.flatnonzero(np.isin(shared.labels, rim_labels)))

    cells, pairs = _pair_curves(shared, rim, shifts, tolerance)
    sides = rim.sides[pairs]
    seams = PeriodicSeams(vertex_map, first_label, cells.labels[sides])
    return relabelled(cells, sides, first_label + np.arange(len(sides))[:, None]), seams


def _landings(rim: Rim, shifts: Array, tolerance: float) -> Landings:
    """Where the shifts, forwards and backwards, carry the vertices of the rim onto its curves."""
    # A vertex merges only with points within a quarter of the length of its curves. Otherwise both
    # ends of a short curve might merge.
    vertex_ids, ends = np.unique(rim.ends, return_inverse=True)
    ends = ends.reshape(-1, 2)
    vertex_reaches = np.full(len(vertex_ids), tolerance)
    np.minimum.at(vertex_reaches, ends, rim.lengths[:, None] / 4)
    reaches = vertex_reaches[ends]

    landings = []
    for shift in np.concatenate([shifts, -shifts]):
        for end in (0, 1):
            contacts = rim.facing(rim.curves, end, shift, tolerance)
            # The distances along the curve to its two ends. For a vertex that lies beyond an end,
            # its distance from the curve is added.
            distances = np.abs(contacts.t[:, None] - [0, 1]) * rim.lengths[contacts.curves, None]
            distances += np.where(contacts.is_inside, 0, contacts.gaps)[:, None]
            limits = np.minimum(reaches[contacts.sources, end, None], reaches[contacts.curves])

            vertices = rim.ends[contacts.sources, end]
            landings.append(Landings(vertices, contacts.curves, contacts.t, distances <= limits))
    return Landings.concatenate(landings)


def _refuse_collapsed_sides(cells: Cells, vertex_map: VertexMap) -> None:
    """Raise `MeshError` if the two ends of a side merge."""
    vertices = vertex_map(cells.vertices)
    collapsed = np.flatnonzero(vertices == vertices[cells.polygons.following])
    if len(collapsed):
        cell = cells.polygons.owners[collapsed[0]]
        raise MeshError(
            f"cell {cells.indices[cell]} has an edge that spans a whole period; refine the mesh "
            "before making it periodic."
        )


def _pair_curves(cells: Cells, rim: Rim, shifts: Array, tolerance: float) -> tuple[Cells, Array]:
    """Pair the curves that the shifts carry onto each other, and match their speeds.

    Returns:
        The new cells, and the pairs (n, 2) of curves.
    """
    all_pairs = []
    is_unpaired = np.ones(len(rim.curves), bool)
    for shift in shifts:
        contacts = rim.facing(rim.curves, 0.5, shift, tolerance + rim.lengths / 1e3)
        pairs = with_same_ends(rim, contacts)
        if len(pairs) == 0:
            _refuse_near_misses(rim, shift, is_unpaired)
            raise MeshError(
                f"the shift {format_point(shift)} carries no part of the boundary onto another; "
                "give the vector in space from one side to the opposite one, to seven digits."
            )

        pairs = pairs[is_unpaired[pairs.sources] & is_unpaired[pairs.curves]]
        if not shift.any():
            pairs = pairs[pairs.sources < pairs.curves]  # A zero shift finds each pair both ways.
        is_unpaired[pairs.sources] = False
        is_unpaired[pairs.curves] = False
        all_pairs.append(np.stack([pairs.sources, pairs.curves], axis=1))
        if len(pairs) == 0:
            continue

        cells, errors = match_speeds(
            cells, rim, pairs.sources, pairs.curves, tolerance / 1e4, shift
        )
        poorly_matched = pairs.sources[errors > 10 * tolerance]
        if len(poorly_matched):
            raise _near_miss_error(shift, errors.max(), rim.middles[poorly_matched[0]])

    for shift in shifts:
        _refuse_near_misses(rim, shift, is_unpaired)
    return cells, np.concatenate(all_pairs)


def _refuse_near_misses(rim: Rim, shift: Array, is_unpaired: Array) -> None:
    """Raise `MeshError` if a shift carries an unpaired curve close to another."""
    if not shift.any():
        return
    for vector in (shift, -shift):
        near = rim.facing(np.flatnonzero(is_unpaired), 0.5, vector, _NEAR_MISS * rim.lengths)
        near = near[is_unpaired[near.curves] & near.is_inside]
        if len(near):
            worst = near.gaps.argmax()
            raise _near_miss_error(vector, near.gaps[worst], rim.middles[near.sources[worst]])


def _near_miss_error(shift: Array, gap: float, place: Array) -> MeshError:
    return MeshError(
        f"the shift {format_point(shift)} carries the boundary near {format_point(place)} to "
        f"within {gap:.3g} of another part, but not onto it; make the two the same curve, and "
        "give the shift to seven digits."
    )
