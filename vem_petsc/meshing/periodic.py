"""Periodic meshes. The topology closes up, and every cell stays where it is.

Rank 0 glues the cells at the boundary as an atlas does, after moving them by a shift. Each edge
is labelled with its number beforehand, which keeps apart edges whose vertices merge, and lets the
parts of an edge find its tags.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, overload

import numpy as np
import numpy.typing as npt

from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.arguments import check_same
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh, build_mesh
from vem_petsc.mesh.tags import MeshTags, check_tags, find_values
from vem_petsc.meshing.gluing.boundary import boundary_cells
from vem_petsc.meshing.gluing.glue import match_speeds
from vem_petsc.meshing.gluing.rim import Charts, Contacts, Rim, length
from vem_petsc.parallel.collective import collective
from vem_petsc.utilities.arrays import Array, unique_rows
from vem_petsc.utilities.graphs import components

_TOLERANCE = 1e-6  # As a fraction of the mesh's size. It allows for single precision.
_NEAR_MISS = 0.1  # A gap below this fraction of a side's length is taken for a mistake.


@overload
def make_periodic(msh: Mesh, shifts: npt.ArrayLike) -> Mesh: ...
@overload
def make_periodic(
    msh: Mesh, shifts: npt.ArrayLike, tag: MeshTags, /, *tags: MeshTags
) -> tuple[Any, ...]: ...
def make_periodic(msh: Mesh, shifts: npt.ArrayLike, *tags: MeshTags) -> Mesh | tuple[Any, ...]:
    """Glue the boundaries that some translations carry onto each other.

    Their vertices need not match, for each side gains those of the other.

    Args:
        msh: The mesh, which stays as it is.
        shifts: Vectors in space, in rows of two or three numbers. A row of zeros glues a boundary
            that meets itself, as that of a cylinder's chart does.
        *tags: Tags of its cells, edges or vertices. What is glued takes the values of both sides.

    Returns:
        The periodic mesh; or, given tags, a tuple of that mesh and the tags on it.
    """
    check_tags(msh, tags, "make_periodic takes all shifts in one list")
    comm = msh.comm
    topology = msh.topology
    cells = msh.geometry.cells
    with collective(comm):
        shifts = _checked(shifts)
    check_same(comm, shifts=shifts.tolist())

    edge_map = topology.index_map(1)
    edges = edge_map.local_to_global(np.arange(len(edge_map)))
    cells = dataclasses.replace(cells, labels=edges[topology.side_edges])
    outer, sides, has_gone = boundary_cells(msh, cells)
    seams = None
    with collective(comm):
        if comm.rank == 0:
            rim = Rim(Charts(msh.geometry.metrics), outer, sides)
            outer, seams = _glue(outer, rim, shifts, edge_map.size_global)
    seams = comm.bcast(seams)

    parts = [part for part in (cells.take(np.flatnonzero(~has_gone)), outer) if len(part)]
    cells = Cells.concatenate(parts or [outer])
    cells = dataclasses.replace(cells, vertices=_renamed(cells.vertices, seams.vertices))
    periodic = build_mesh(comm, msh.geometry.metrics, cells)
    periodic.name = msh.name
    periodic.is_periodic = msh.is_periodic or bool(shifts.any())

    def carry(tag: MeshTags) -> MeshTags:
        new = periodic.geometry
        keys = msh.geometry.cells.indices
        wanted = new.cells.indices[:, None]
        if tag.dim == 0:
            keys = _renamed(msh.geometry.input_global_indices, seams.vertices)
            wanted = new.input_global_indices[:, None]
        elif tag.dim == 1:
            keys = edges
            labels = new.cells.labels[periodic.topology.edge_sides]
            wanted = np.stack([labels, labels], axis=1)
            is_seam = labels >= edge_map.size_global
            wanted[is_seam] = seams.edges[labels[is_seam] - edge_map.size_global]
        entities, values = find_values(comm, keys[tag.indices], tag.values, wanted)
        return MeshTags(periodic.topology, tag.dim, entities, values, tag.name)

    return (periodic, *map(carry, tags)) if tags else periodic


@dataclass(frozen=True)
class _Seams:
    """What all ranks need to know of the gluing.

    Attributes:
        vertices: (2, n), old vertices in ascending order, and those that they have become.
        edges: (m, 2), for each glued edge, the two old edges that it is a part of.
    """

    vertices: Array
    edges: Array


def _renamed(vertices: Array, table: Array) -> Array:
    old, new = table
    rows = np.searchsorted(old, vertices).clip(max=len(old) - 1)
    return np.where(old[rows] == vertices, new[rows], vertices)


def _checked(shifts: npt.ArrayLike) -> Array:
    try:
        array = np.atleast_2d(np.asarray(shifts).astype(float, casting="same_kind"))
    except (TypeError, ValueError):
        array = np.zeros(0)
    if array.shape[1:] not in ((2,), (3,)) or array.size == 0 or not np.isfinite(array).all():
        raise MeshError(f"shifts must be rows of two or of three finite numbers, not {shifts!r}.")
    return np.pad(array, ((0, 0), (0, 3 - array.shape[1])))


def _glue(cells: Cells, rim: Rim, shifts: Array, first_label: int) -> tuple[Cells, _Seams]:
    """Glue the cells along their rim. Glued edges get labels from `first_label` on."""
    if len(rim.sides) == 0:
        raise MeshError("the mesh has no boundary to make periodic.")
    size = length(np.ptp(rim.samples, axis=(0, 1)))
    tolerance = _TOLERANCE * size + 1e-14 * np.abs(rim.samples).max()
    outer = cells.labels[rim.sides]
    cells, vertices = _share_vertices(cells, rim, shifts, tolerance)
    rim = Rim(rim.charts, cells, np.flatnonzero(np.isin(cells.labels, outer)))

    ends = np.sort(rim.ends, axis=1)
    pairs = []
    is_open = np.ones(len(rim.sides), bool)
    for shift in shifts:
        found = rim.facing(np.arange(len(ends)), 0.5, shift, tolerance + rim.lengths / 1e3)
        found = found[(ends[found.points] == ends[found.curves]).all(axis=1)]
        if len(found.t) == 0:
            _refuse_near_misses(rim, shift, is_open)
            raise MeshError(
                f"the shift {format_point(shift)} carries no part of the boundary onto another; "
                "give the vector in space from one side to the opposite one, to seven digits."
            )
        found = found[is_open[found.points] & is_open[found.curves]]
        found = found[(found.points < found.curves) | shift.any()]
        is_open[found.points] = is_open[found.curves] = False
        pair = found.points, found.curves
        pairs.append(np.stack(pair, axis=1))
        if len(found.t):
            cells, errors = match_speeds(cells, rim, *pair, tolerance / 1e4, shift)
            for curve in found.points[errors > 10 * tolerance][:1]:
                raise _miss(shift, errors.max(), rim.middles[curve])
    for shift in shifts:
        _refuse_near_misses(rim, shift, is_open)

    sides = rim.sides[np.concatenate(pairs)]
    labels = cells.labels.copy()
    labels[sides] = first_label + np.arange(len(sides))[:, None]
    return dataclasses.replace(cells, labels=labels), _Seams(vertices, cells.labels[sides])


def _share_vertices(cells: Cells, rim: Rim, shifts: Array, tolerance: float) -> tuple[Cells, Array]:
    """Merge the vertices that shifts carry onto each other, and add the others to the sides.

    Returns:
        The cells, and the `vertices` of `_Seams`.
    """
    old, ends = np.unique(rim.ends, return_inverse=True)
    ends = ends.reshape(-1, 2)
    curves = np.arange(len(rim.sides))
    reaches = np.full(len(old), tolerance)  # Both ends of a short edge must not merge with one.
    np.minimum.at(reaches, ends, rim.lengths[:, None] / 4)

    twins = []
    guests = []
    landings = []
    for shift in np.concatenate([shifts, -shifts]):
        for end in (0, 1):
            found = rim.facing(curves, end, shift, tolerance)
            guest = ends[found.points, end]
            hosts = ends[found.curves]
            distances = np.abs(found.t[:, None] - [0, 1]) * rim.lengths[found.curves, None]
            distances += np.isin(found.t, (0, 1))[:, None] * found.gaps[:, None]
            i, j = np.nonzero(distances <= np.minimum(reaches[guest, None], reaches[hosts]))
            twins.append(np.stack([guest[i], hosts[i, j]]))
            guests.append(guest)
            landings.append(found)
    groups = components(len(old), *np.hstack(twins))[1]
    new = old[np.unique(groups, return_index=True)[1][groups]]
    vertices = np.stack([old, new])
    cells = dataclasses.replace(cells, vertices=_renamed(cells.vertices, vertices))
    polygons = cells.polygons
    for side in np.flatnonzero(cells.vertices == cells.vertices[polygons.following])[:1]:
        raise MeshError(
            f"cell {cells.indices[polygons.owners[side]]} has an edge that spans a whole period; "
            "refine the mesh before making it periodic."
        )

    found = Contacts.concatenate(landings)
    names = new[np.concatenate(guests)]
    is_inside = (names[:, None] != new[ends[found.curves]]).all(axis=1) & (found.t % 1 > 0)
    inner = np.flatnonzero(is_inside)
    inner = inner[unique_rows(np.stack([found.curves, names], axis=1)[inner])[0]]
    if len(inner):
        cells = cells.split(rim.sides[found.curves[inner]], found.t[inner], names[inner])
    return cells, vertices


def _refuse_near_misses(rim: Rim, shift: Array, is_open: Array) -> None:
    for each in (shift, -shift):
        near = rim.facing(np.flatnonzero(is_open), 0.5, each, _NEAR_MISS * rim.lengths)
        near = near[is_open[near.curves] & (near.t % 1 > 0)]
        if len(near.t) and shift.any():
            raise _miss(each, near.gaps.max(), rim.middles[near.points[near.gaps.argmax()]])


def _miss(shift: Array, gap: float, place: Array) -> MeshError:
    return MeshError(
        f"the shift {format_point(shift)} carries the boundary near {format_point(place)} to "
        f"within {gap:.3g} of another part, but not onto it; make the two the same curve, and "
        "give the shift to seven digits."
    )
