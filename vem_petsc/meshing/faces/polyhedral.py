"""Polygons in space, each with a chart of its own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.faces import lifting
from vem_petsc.meshing.faces.orientation import Seams
from vem_petsc.meshing.faces.planes import Planes, face_sums
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface import faces as charts
from vem_petsc.surface.level_set import FOLDED, LevelSet, Lift
from vem_petsc.surface.metric import Metric
from vem_petsc.utilities.arrays import Array, cross

_ROUNDING = 16 * np.finfo(float).eps
_MIN_SINE = 0.1  # At a straighter corner, a bilinear patch would stand nearly upright.
_NO_AREA = (
    "cell {index} near {place} crosses itself or has no area; list its vertices in order around "
    "the cell."
)

# The coefficients of 1, t and t² in the polynomial with given values at 0, 1/2 and 1.
_MONOMIALS = np.array([[1.0, 0, 0], [-3, 4, -1], [2, -4, 2]])


def surface_cells(
    comm: MPI.Comm,
    offsets: Array,
    vertices: Array,
    corners: Array,
    indices: Array,
    *,
    midpoints: Array | None = None,
    centers: Array | None = None,
    level_set: Callable[[Any], Any] | None = None,
) -> tuple[list[Metric], Cells]:
    """The arguments of `build_mesh` for faces in space, of which any rank has any share.

    The cells keep the order of the faces and of their corners.

    Args:
        comm: The communicator.
        offsets: Face f has the corners offsets[f] to offsets[f + 1], in either direction.
        vertices: (corners,), their global ids.
        corners: (corners, 3).
        indices: (faces,), each face's position in the input.
        midpoints: (corners, 3), for second-order faces: the middle of the side from each corner.
        centers: (faces, 3), the middle node of nine-node quadrilaterals, and NaN for other faces.
        level_set: A UFL function of the point, onto whose zeros the faces are lifted.
    """
    corners = np.asarray(corners, float).reshape(-1, 3)
    rings = Polygons.straight(offsets, np.zeros((len(corners), 2)))
    cells = dataclasses.replace(Cells.plain(rings, vertices), indices=np.asarray(indices, np.int64))
    seams = Seams(comm, cells)
    sags = _sags(rings, corners, midpoints)
    if level_set is None:
        planes = Planes.fit(comm, cells, corners, _NO_AREA)
        metric, cells = _as_given(comm, cells, planes, sags, centers)
    else:
        metric, cells, planes = _lifted(comm, cells, seams, corners, sags, level_set)
    return [metric], dataclasses.replace(
        cells, signs=seams.orient(cells.signs, planes.centers, planes.areas)
    )


def _sags(rings: Polygons, corners: Array, midpoints: Array | None) -> Array:
    """From the middle of each side's chord to its midpoint; zero if that is absent or rounding."""
    if midpoints is None:
        return np.zeros_like(corners)
    ends = corners[rings.following]
    sags = np.reshape(midpoints, (-1, 3)) - (corners + ends) / 2
    noise = _ROUNDING * (np.abs(corners) + np.abs(ends)).max(axis=1)
    return np.where((np.abs(sags).max(axis=1) > noise)[:, None], sags, 0.0)


def _as_given(
    comm: MPI.Comm, cells: Cells, planes: Planes, sags: Array, centers: Array | None
) -> tuple[Metric, Cells]:
    """Faces through their nodes. The metric has only the terms that some face needs."""
    polygons = planes.polygons
    noise = _ROUNDING * (np.abs(planes.origins).max(axis=1) + planes.sizes)
    is_warped = face_sums(polygons, np.abs(planes.local[:, 2])) > noise * polygons.sizes
    is_warped &= polygons.sizes > 3
    centers = np.full((len(cells), 3), np.nan) if centers is None else np.reshape(centers, (-1, 3))
    is_curved = face_sums(polygons, np.abs(sags)).any(axis=1)
    is_curved |= (np.abs(centers - planes.centers).max(axis=1) > noise) & (polygons.sizes == 4)

    chords = polygons.corners[polygons.following] - polygons.corners
    lengths = np.linalg.norm(chords, axis=1)
    turns = cross(chords, chords[polygons.following])
    is_blunt = face_sums(polygons, turns <= _MIN_SINE * lengths * lengths[polygons.following]) > 0
    is_concave = face_sums(polygons, turns <= 0) > 0
    with collective(comm):
        for face in np.flatnonzero(is_curved & ((polygons.sizes > 4) | is_concave))[:1]:
            raise MeshError(
                f"cell {cells.indices[face]} near {format_point(planes.origins[face])} is of "
                "second order, but no triangle or convex quadrilateral; split it."
            )
    is_quadratic = is_curved | (is_warped & (polygons.sizes == 4) & ~is_blunt)
    is_warped &= ~is_quadratic
    needs = [is_quadratic.any(), polygons.sizes[is_warped].max(initial=0)]
    has_quadratic, most_corners = reduce(comm, needs, MPI.MAX)

    position = charts.IN_PLANE
    table = planes.parameters
    if has_quadratic:
        position = position + charts.quadratic_displacement(table.shape[1])
        table = np.hstack([table, _quadratic_parameters(planes, is_quadratic, sags, centers)])
    if most_corners:
        position = position + charts.Warp(table.shape[1]).displacement
        table = np.hstack([table, _warp_parameters(planes, is_warped, most_corners)])
    metric = charts.polyhedral_metric(position)
    return metric, dataclasses.replace(cells, polygons=polygons, parameters=table)


def _quadratic_parameters(planes: Planes, is_chosen: Array, sags: Array, centers: Array) -> Array:
    """What `quadratic_displacement` reads. Other faces get the identity and no displacement."""
    polygons = planes.polygons
    maps = np.tile(np.eye(3, 2), (len(polygons), 1, 1))
    terms = np.zeros((len(polygons), 3, 3, 3))

    faces = np.flatnonzero(is_chosen & (polygons.sizes == 3))
    sides = polygons.offsets[faces, None] + np.arange(3)
    maps[faces, :2] = planes.local[sides[:, 1:], :2]
    first, second, third = 4 * sags[sides.T]
    terms[faces, 1, 0] = first
    terms[faces, 2, 0] = -first
    terms[faces, 0, 1] = third
    terms[faces, 0, 2] = -third
    terms[faces, 1, 1] = second - first - third

    faces = np.flatnonzero(is_chosen & (polygons.sizes == 4))
    sides = polygons.offsets[faces, None] + np.arange(4)
    _, a, opposite, b = planes.local[sides.T]
    maps[faces] = np.stack([a, b, opposite - a - b], axis=1)[..., :2]
    heights = planes.local[sides, 2:] * planes.axes[faces, None, 2]
    nodes = np.zeros((len(faces), 3, 3, 3))
    nodes[:, [0, 2, 2, 0], [0, 0, 2, 2]] = heights
    nodes[:, [1, 2, 1, 0], [0, 1, 2, 1]] = (heights + np.roll(heights, -1, 1)) / 2 + sags[sides]
    middles = (centers - planes.centers)[faces]
    eight_nodes = sags[sides].sum(axis=1) / 2
    nodes[:, 1, 1] = heights.mean(axis=1) + np.where(np.isnan(middles), eight_nodes, middles)
    terms[faces] = np.einsum("ia,jb,fabx->fijx", _MONOMIALS, _MONOMIALS, nodes, optimize=True)
    return np.hstack([maps.reshape(-1, 6), terms.reshape(-1, 27)[:, 3:]])


def _warp_parameters(planes: Planes, is_chosen: Array, most_corners: int) -> Array:
    """What `Warp` reads."""
    offsets = planes.polygons.offsets[:, None]
    corners = np.minimum(offsets[:-1] + np.arange(most_corners), offsets[1:] - 1)
    counts = planes.polygons.sizes * is_chosen
    return np.column_stack([counts, planes.local[corners].reshape(-1, 3 * most_corners)])


def _lifted(
    comm: MPI.Comm,
    cells: Cells,
    seams: Seams,
    corners: Array,
    sags: Array,
    function: Callable[[Any], Any],
) -> tuple[Metric, Cells, Planes]:
    """Faces on a level set, turned towards its gradient. Midpoints matter on the boundary alone."""
    with collective(comm):
        surface = LevelSet.of(function)
    rings = cells.polygons
    size = lifting.longest_side(comm, rings, corners)
    rim = np.flatnonzero((seams.counts == 1) & sags.any(axis=1))
    middles = (corners[rim] + corners[rings.following[rim]]) / 2 + sags[rim]
    middles = lifting.lift_points(comm, surface, middles, size)[0]
    _, first, copies = np.unique(cells.vertices, return_index=True, return_inverse=True)
    corners, normals = (x[copies] for x in lifting.lift_points(comm, surface, corners[first], size))

    # The lift supplies the sag along the normal; only the rest shapes the boundary.
    sags = np.zeros_like(sags)
    ends = rings.following[rim]
    offsets = middles - (corners[rim] + corners[ends]) / 2
    rays = normals[rim] + normals[ends]
    sags[rim] = offsets - rays * ((offsets * rays).sum(1) / (rays * rays).sum(1))[:, None]

    planes = Planes.fit(comm, cells, corners, FOLDED)
    leanings = (normals * planes.axes[rings.owners, 2]).sum(axis=1)
    signs = np.where(face_sums(rings, leanings) < 0, -1.0, 1.0)
    is_folded = leanings * signs[rings.owners] <= 0
    is_folded[seams.clashes(signs)] = True
    metric = Lift(surface).metric
    with collective(comm):
        lifting.refuse(is_folded, corners, FOLDED)
        directions = lifting.fit_directions(planes, normals)
        cells = dataclasses.replace(
            cells,
            polygons=lifting.lifted_polygons(surface, planes, directions, normals, sags),
            parameters=np.column_stack([planes.parameters, directions.reshape(-1, 9), signs]),
            signs=signs,
        )
    return metric, cells, planes
