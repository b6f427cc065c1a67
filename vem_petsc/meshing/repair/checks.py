"""Refuse the faults of a user's mesh that no repair can mend."""

import numpy as np
import shapely

from vem_petsc.errors import MeshError, format_point
from vem_petsc.meshing.repair.faces import Faces, norms
from vem_petsc.utilities.arrays import Array, rows_of

MAX_VERTICES = 512
"""The most vertices of one cell. The size of its dense element matrix grows with their square."""

_MAX_COORDINATE = 1e60  # Areas are squared, which could overflow with much larger coordinates.
_FLAT = 1e-14  # A face has no area if its width is below this fraction of its perimeter.
_CANCELLED = 1e-9  # A vector area below this fraction of the unsigned area has no direction.


def check_points(points: Array, first: int = 0) -> None:
    """Refuse points that are too large or not finite. Messages number the points from `first`."""
    if np.abs(points).max(initial=0) < _MAX_COORDINATE:
        return
    is_valid = (np.abs(points) < _MAX_COORDINATE).all(axis=1)
    point = np.argmin(is_valid)
    fault = "too large" if np.isfinite(points[point]).all() else "not finite"
    raise MeshError(
        f"point {first + point} is {fault}: {format_point(points[point])}; correct its coordinates."
    )


def check_connectivity(offsets: Array, vertices: Array, num_points: int, first: int) -> None:
    """Refuse cells with too few or unknown vertices. Messages number the cells from `first`."""
    is_short = np.diff(offsets) < 3
    if is_short.any():
        cell = first + is_short.argmax()
        raise MeshError(f"cell {cell} has fewer than three vertices; remove it.")

    is_out_of_range = (vertices < 0) | (vertices >= num_points)
    if is_out_of_range.any():
        corner = is_out_of_range.argmax()
        cell = first + rows_of(offsets)[corner]
        raise MeshError(
            f"cell {cell} names point {vertices[corner]}, which is out of range: "
            f"there are {num_points} points, counted from 0."
        )


def check_sizes(faces: Faces, is_flat: Array | bool = False) -> None:
    """Refuse faces with too many vertices.

    A flat face may list twice as many, because its boundary passes each vertex twice.
    """
    limits = np.where(is_flat, 2 * MAX_VERTICES, MAX_VERTICES)
    is_too_large = faces.sizes > limits
    if is_too_large.any():
        face = is_too_large.argmax()
        fault = f"has {faces.sizes[face]} vertices"
        raise faces.error(face, fault, f"the limit is {MAX_VERTICES}, so split the cell")


def check_shapes(faces: Faces) -> None:
    """Refuse faces that cross themselves or have no area. A face may touch itself."""
    is_flat = ~(faces.widths > _FLAT * faces.perimeters + faces.roundoffs / 2)
    may_cross = ~faces.is_star & (faces.sizes > 3)
    suspects = np.flatnonzero(is_flat | may_cross)
    if len(suspects) == 0:
        return

    faces = faces.take(suspects)
    is_flat = is_flat[suspects]
    rings = shapely_rings(faces)
    for face in np.flatnonzero(is_flat | ~shapely.is_simple(rings)).tolist():
        # The enclosed area differs from the signed area where a ring winds backwards, or twice.
        polygon = shapely.polygons(rings[face])
        excess = abs(shapely.make_valid(polygon).area - polygon.area)
        if excess > _FLAT + faces.roundoffs[face] / faces.perimeters[face]:
            raise faces.error(face, "crosses itself", "list its vertices in order around the cell")
        if is_flat[face]:
            raise faces.error(face, "has no area", "remove it, or correct its vertices")


def shapely_rings(faces: Faces) -> Array:
    """Each face as a `LinearRing`, projected along its normal and scaled to a perimeter of 1."""
    corners = faces.projected(faces.spokes(), _projection_normals(faces))
    scaled = corners / faces.perimeters[faces.owners]
    return shapely.linearrings(scaled.T, indices=faces.owners)


def _projection_normals(faces: Faces) -> Array:
    """The direction along which to project each face.

    The vector area of a bow tie in space may cancel. Such a face takes the normal of the largest
    triangle between the mean of its corners and one of its sides.
    """
    normals = faces.normals.copy()
    if faces.dim == 2:
        return normals

    spokes = faces.spokes().T
    triangle_normals = np.cross(spokes, faces.ahead(spokes))
    sizes = norms(triangle_normals)
    is_cancelled = norms(normals) <= _CANCELLED * faces.reduce(sizes)
    is_largest = sizes == faces.reduce(sizes, np.maximum)[faces.owners]
    is_chosen = is_largest & is_cancelled[faces.owners]
    normals[faces.owners[is_chosen]] = triangle_normals[is_chosen]
    return normals
