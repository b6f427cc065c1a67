"""Make cells of polygons in space, each with a chart of its own.

The chart of a flat face is its plane. For a second-order face, and for most non-planar
quadrilaterals, the chart adds a quadratic displacement to the plane. For any other non-planar face
it adds a `Warp`. The charts themselves are in `surface.faces`.
"""

import dataclasses

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.faces.lifting import LevelSetFunction, lift_faces
from vem_petsc.meshing.faces.orientation import FaceEdges
from vem_petsc.meshing.faces.planes import Planes, face_sums
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface import faces as charts
from vem_petsc.surface.metric import Metric
from vem_petsc.utilities.arrays import Array, cross

_ROUNDING = 16 * np.finfo(float).eps  # The relative error of coordinates.
# If the sine of the turn at a corner is smaller than this, a bilinear surface would be nearly
# perpendicular to the face's plane there.
_MIN_SINE = 0.1
_NO_AREA = (
    "cell {index} near {place} crosses itself or has no area; list its vertices in order around "
    "the cell."
)

# This matrix takes a quadratic's values at 0, 1/2 and 1 to its coefficients of 1, t and t².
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
    level_set: LevelSetFunction | None = None,
) -> tuple[list[Metric], Cells]:
    """The arguments of `build_mesh` for faces in space. Any rank may give any share of them.

    The cells keep the order of the faces and of their corners.

    Args:
        comm: The communicator.
        offsets: Face f has the corners offsets[f] to offsets[f + 1], in either direction.
        vertices: (corners,), the global id of the vertex at each corner.
        corners: (corners, 3), the points in space.
        indices: (faces,), each face's position in the input.
        midpoints: (corners, 3), for second-order faces: the middle of the side from each corner.
        centers: (faces, 3), the middle node of nine-node quadrilaterals, and NaN for other faces.
        level_set: A UFL function of the point, onto whose zeros the faces are lifted.
    """
    corners = np.asarray(corners, float).reshape(-1, 3)
    rings = Polygons.straight(offsets, np.zeros((len(corners), 2)))
    cells = dataclasses.replace(Cells.plain(rings, vertices), indices=np.asarray(indices, np.int64))
    edges = FaceEdges(comm, cells)
    sags = _sags(rings, corners, midpoints)

    if level_set is None:
        planes = Planes.fit(comm, cells, corners, _NO_AREA)
        metric, cells = _through_nodes(comm, cells, planes, sags, centers)
    else:
        metric, cells, planes = lift_faces(comm, cells, edges, corners, sags, level_set)

    signs = edges.orient(cells.signs, planes.centers, planes.areas)
    return [metric], dataclasses.replace(cells, signs=signs)


def _sags(rings: Polygons, corners: Array, midpoints: Array | None) -> Array:
    """(sides, 3), the vector from the middle of each side's chord to the side's midpoint.

    A vector that is no larger than the rounding errors is set to 0.
    """
    if midpoints is None:
        return np.zeros_like(corners)
    ends = corners[rings.following]
    sags = np.reshape(midpoints, (-1, 3)) - (corners + ends) / 2
    noise = _ROUNDING * (np.abs(corners) + np.abs(ends)).max(axis=1)
    is_curved = np.abs(sags).max(axis=1) > noise
    return np.where(is_curved[:, None], sags, 0.0)


def _through_nodes(
    comm: MPI.Comm, cells: Cells, planes: Planes, sags: Array, centers: Array | None
) -> tuple[Metric, Cells]:
    """Make each face's chart pass through its nodes. Terms that no face needs are left out."""
    polygons = planes.polygons
    centers = np.full((len(cells), 3), np.nan) if centers is None else np.reshape(centers, (-1, 3))
    with collective(comm):
        is_quadratic, is_warped = _classify(cells, planes, sags, centers)
    local_needs = [is_quadratic.any(), polygons.sizes[is_warped].max(initial=0)]
    has_quadratic, most_warped_corners = reduce(comm, local_needs, MPI.MAX)

    position = charts.IN_PLANE
    table = planes.parameters
    if has_quadratic:
        position = position + charts.quadratic_displacement(table.shape[1])
        table = np.hstack([table, _quadratic_parameters(planes, is_quadratic, sags, centers)])
    if most_warped_corners:
        position = position + charts.Warp(table.shape[1]).displacement
        table = np.hstack([table, _warp_parameters(planes, is_warped, most_warped_corners)])
    metric = charts.polyhedral_metric(position)
    return metric, dataclasses.replace(cells, polygons=polygons, parameters=table)


def _classify(cells: Cells, planes: Planes, sags: Array, centers: Array) -> tuple[Array, Array]:
    """Whether each face needs a quadratic displacement, and whether it needs a `Warp`."""
    polygons = planes.polygons
    is_quadrilateral = polygons.sizes == 4
    noise = _ROUNDING * (np.abs(planes.origins).max(axis=1) + planes.sizes)
    total_heights = face_sums(polygons, np.abs(planes.local[:, 2]))
    is_nonplanar = (total_heights > noise * polygons.sizes) & (polygons.sizes > 3)
    has_curved_side = face_sums(polygons, np.abs(sags)).any(axis=1)
    is_off_center = np.abs(centers - planes.centers).max(axis=1) > noise
    is_second_order = has_curved_side | (is_off_center & is_quadrilateral)

    chords = polygons.chords
    lengths = np.linalg.norm(chords, axis=1)
    turns = cross(chords, chords[polygons.following])
    is_blunt_corner = turns <= _MIN_SINE * lengths * lengths[polygons.following]
    has_blunt_corner = face_sums(polygons, is_blunt_corner) > 0
    is_concave = face_sums(polygons, turns <= 0) > 0

    unsupported = np.flatnonzero(is_second_order & ((polygons.sizes > 4) | is_concave))
    if len(unsupported):
        face = unsupported[0]
        raise MeshError(
            f"cell {cells.indices[face]} near {format_point(planes.origins[face])} is of "
            "second order, but no triangle or convex quadrilateral; split it."
        )

    is_bilinear = is_nonplanar & is_quadrilateral & ~has_blunt_corner
    is_quadratic = is_second_order | is_bilinear
    return is_quadratic, is_nonplanar & ~is_quadratic


def _quadratic_parameters(planes: Planes, is_chosen: Array, sags: Array, centers: Array) -> Array:
    """The parameters of `quadratic_displacement`. Faces that are not chosen get no displacement.

    A face's row starts with three vectors in its plane, which define its map from the reference
    cell. Then come the coefficients, as vectors in space, of all monomials ξⁱηʲ but the constant.
    """
    polygons = planes.polygons
    maps = np.tile(np.eye(3, 2), (len(polygons), 1, 1))
    coefficients = np.zeros((len(polygons), 3, 3, 3))

    # On a triangle, each side's sag multiplies the quadratic bubble of that side.
    triangles = np.flatnonzero(is_chosen & (polygons.sizes == 3))
    sides = polygons.offsets[triangles, None] + np.arange(3)
    maps[triangles, :2] = planes.local[sides[:, 1:], :2]
    first, second, third = 4 * sags[sides.T]
    coefficients[triangles, 1, 0] = first
    coefficients[triangles, 2, 0] = -first
    coefficients[triangles, 0, 1] = third
    coefficients[triangles, 0, 2] = -third
    coefficients[triangles, 1, 1] = second - first - third

    # On a quadrilateral, the displacement interpolates its values at nine nodes.
    quadrilaterals = np.flatnonzero(is_chosen & (polygons.sizes == 4))
    sides = polygons.offsets[quadrilaterals, None] + np.arange(4)
    _, a, opposite, b = planes.local[sides.T]
    maps[quadrilaterals] = np.stack([a, b, opposite - a - b], axis=1)[..., :2]
    at_corners = planes.local[sides, 2:] * planes.axes[quadrilaterals, None, 2]
    center_sags = (centers - planes.centers)[quadrilaterals]
    at_nodes = _at_nine_nodes(at_corners, sags[sides], center_sags)
    coefficients[quadrilaterals] = np.einsum(
        "ia,jb,fabx->fijx", _MONOMIALS, _MONOMIALS, at_nodes, optimize=True
    )
    return np.hstack([maps.reshape(-1, 6), coefficients.reshape(-1, 27)[:, 3:]])


def _at_nine_nodes(at_corners: Array, sags: Array, center_sags: Array) -> Array:
    """(faces, 3, 3, 3), the displacements of quadrilaterals at ξ and η = 0, 1/2 and 1.

    Args:
        at_corners: (faces, 4, 3), the displacements at the corners.
        sags: (faces, 4, 3), the sags of the sides.
        center_sags: (faces, 3), from the mean of the corners to the middle node. Where this is NaN,
            the middle node is that of the eight-node serendipity element.
    """
    at_nodes = np.zeros((len(at_corners), 3, 3, 3))
    at_nodes[:, [0, 2, 2, 0], [0, 0, 2, 2]] = at_corners
    at_nodes[:, [1, 2, 1, 0], [0, 1, 2, 1]] = (at_corners + np.roll(at_corners, -1, 1)) / 2 + sags
    center_sags = np.where(np.isnan(center_sags), sags.sum(axis=1) / 2, center_sags)
    at_nodes[:, 1, 1] = at_corners.mean(axis=1) + center_sags
    return at_nodes


def _warp_parameters(planes: Planes, is_chosen: Array, most_corners: int) -> Array:
    """The parameters of `Warp`: the number of corners, and their coordinates along the face's axes.

    The number is 0 for a face that is not chosen.
    """
    offsets = planes.polygons.offsets[:, None]
    corners = np.minimum(offsets[:-1] + np.arange(most_corners), offsets[1:] - 1)
    counts = np.where(is_chosen, planes.polygons.sizes, 0)
    return np.column_stack([counts, planes.local[corners].reshape(-1, 3 * most_corners)])
