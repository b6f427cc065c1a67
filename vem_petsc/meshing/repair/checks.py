"""The faults of a user's mesh that no repair can mend."""

import numpy as np
import shapely

from vem_petsc.errors import MeshError, format_point
from vem_petsc.meshing.repair.faces import Faces, norms
from vem_petsc.utilities.arrays import Array, rows_of

MAX_VERTICES = 512
"""The limit for one cell. Its matrix is dense, so memory grows with the square of their number."""

_MAX_COORDINATE = 1e60  # Areas are squared, which could overflow with much larger coordinates.
_FLAT = 1e-14  # The width, over the perimeter, of a cell with no area.


def check_points(points: Array, first: int = 0) -> None:
    """Refuse points that are not finite. They are numbered from `first`."""
    if not np.abs(points).max(initial=0) < _MAX_COORDINATE:
        point = np.argmin((np.abs(points) < _MAX_COORDINATE).all(axis=1))
        what = "too large" if np.isfinite(points[point]).all() else "not finite"
        raise MeshError(
            f"point {first + point} is {what}: {format_point(points[point])}; correct its "
            "coordinates."
        )


def check_lists(offsets: Array, vertices: Array, num_points: int, first: int = 0) -> None:
    """Refuse cells that are too short or name no point. They are numbered from `first`."""
    for cell in np.flatnonzero(np.diff(offsets) < 3)[:1]:
        raise MeshError(f"cell {first + cell} has fewer than three vertices; remove it.")
    for side in np.flatnonzero((vertices < 0) | (vertices >= num_points))[:1]:
        raise MeshError(
            f"cell {first + rows_of(offsets)[side]} names point {vertices[side]}, which is out "
            f"of range: there are {num_points} points, counted from 0."
        )


def check_sizes(faces: Faces, is_flat: Array | bool = False) -> None:
    """Refuse faces with too many vertices. A flat face passes each of its own twice."""
    for face in np.flatnonzero(faces.sizes > MAX_VERTICES * (1 + is_flat))[:1]:
        what = f"has {faces.sizes[face]} vertices"
        raise faces.fault(face, what, f"the limit is {MAX_VERTICES}, so split the cell")


def check_shapes(faces: Faces) -> None:
    """Refuse faces that cross themselves or have no area. A face may touch itself."""
    is_flat = ~(faces.widths > _FLAT * faces.perimeters + faces.roundings / 2)
    doubtful = np.flatnonzero(is_flat | (~faces.is_star & (faces.sizes > 3)))
    if len(doubtful) == 0:
        return

    faces = faces.take(doubtful)
    is_flat = is_flat[doubtful]
    rings = outlines(faces)
    for face in np.flatnonzero(is_flat | ~shapely.is_simple(rings)).tolist():
        # The two areas differ where the ring winds backwards, or twice.
        outline = shapely.polygons(rings[face])
        excess = abs(shapely.make_valid(outline).area - outline.area)
        if excess > _FLAT + faces.roundings[face] / faces.perimeters[face]:
            raise faces.fault(face, "crosses itself", "list its vertices in order around the cell")
        if is_flat[face]:
            raise faces.fault(face, "has no area", "remove it, or correct its vertices")


def outlines(faces: Faces) -> Array:
    """Each face as a ring of shapely's, seen along its normal and scaled to a perimeter of 1."""
    scaled = faces.flattened(faces.spokes(), _view_normals(faces)) / faces.perimeters[faces.owners]
    return shapely.linearrings(scaled.T, indices=faces.owners)


def _view_normals(faces: Faces) -> Array:
    """Each face's normal. A bow tie in space may have none, and borrows one from a triangle."""
    normals = faces.normals.copy()
    if faces.dim == 3:
        spokes = faces.spokes().T
        fans = np.cross(spokes, faces.ahead(spokes))
        sizes = norms(fans)
        is_lost = norms(normals) <= 1e-9 * faces.totals(sizes)
        largest = np.where(is_lost, faces.totals(sizes, np.maximum), -1)[faces.owners]
        normals[faces.owners[sizes == largest]] = fans[sizes == largest]
    return normals
