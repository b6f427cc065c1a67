"""The faults of a user's mesh that no repair can mend."""

import numpy as np

from vem_petsc.arrays import Array, entries_of, rows_of
from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.faces import Faces, norms
from vem_petsc.mesh.meeting import Meeting, scramble
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import MPI

MAX_VERTICES = 512
"""Of one cell. Its matrix is dense, so memory grows with the square."""

_MAX_COORDINATE = 1e60  # Areas are squared.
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


def check_sizes(faces: Faces) -> None:
    """Refuse faces with too many vertices."""
    for face in np.flatnonzero(faces.sizes > MAX_VERTICES)[:1]:
        what = f"has {faces.sizes[face]} vertices"
        raise faces.fault(face, what, f"the limit is {MAX_VERTICES}, so split the cell")


def check_shapes(faces: Faces) -> None:
    """Refuse faces that cross themselves or have no area. A face may touch itself."""
    is_flat = ~(faces.widths > _FLAT * faces.perimeters + faces.roundings / 2)
    if not is_flat.any() and faces.sizes.max(initial=0) <= 3:
        return

    # Most faces are simple because their spokes turn one way, and once around.
    x, y = _in_own_planes(faces)
    sweeps = sum(fan * n[faces.owners] for fan, n in zip(faces.fans, faces.normals.T, strict=True))
    is_doubtful = faces.totals(((y < 0) != faces.ahead(y < 0)).astype(np.int32)) != 2
    is_doubtful[faces.owners[~(sweeps > 0)]] = True
    doubtful = np.flatnonzero(is_doubtful | is_flat)
    if len(doubtful) == 0:
        return

    import shapely

    sides, sizes = entries_of(faces.offsets, doubtful), faces.sizes[doubtful]
    scaled = np.stack([x[sides], y[sides]], axis=1) / faces.perimeters[faces.owners[sides], None]
    rings = shapely.linearrings(scaled, indices=np.repeat(np.arange(len(doubtful)), sizes))
    is_bad = is_flat[doubtful] | ~shapely.is_simple(rings)
    for face, outline in zip(doubtful[is_bad], shapely.polygons(rings[is_bad]), strict=True):
        # The two areas differ where the ring winds backwards, or twice.
        covered = shapely.make_valid(outline).area
        if abs(covered - outline.area) > _FLAT + faces.roundings[face] / faces.perimeters[face]:
            raise faces.fault(face, "crosses itself", "list its vertices in order around the cell")
        if is_flat[face]:
            raise faces.fault(face, "has no area", "remove it, or correct its vertices")


def _in_own_planes(faces: Faces) -> Array:
    """The spokes (2, sides), each face seen along its normal."""
    if faces.dim == 2:
        return faces.spokes
    # A bow tie may have no normal, so it borrows that of its largest triangle.
    normals, sizes = faces.normals.copy(), norms(faces.fans.T)
    is_lost = norms(normals) <= 1e-9 * faces.totals(sizes)
    largest = np.flatnonzero(sizes == faces.totals(sizes, np.maximum)[faces.owners])
    largest = largest[is_lost[faces.owners[largest]]]
    normals[faces.owners[largest]] = faces.fans.T[largest]
    normals[norms(normals) == 0] = 1
    first = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
    first /= norms(first)[:, None]
    axes = np.stack([first, np.cross(normals / norms(normals)[:, None], first)])
    return np.einsum("asi,is->as", axes[:, faces.owners], faces.spokes)


def check_duplicates(comm: MPI.Comm, faces: Faces) -> None:
    """Refuse two faces that have their corners at the same places, whatever their indices."""
    hashes = faces.totals(scramble(*(x + 0.0 for x in faces.corners.T)))
    if comm.size == 1 and np.diff(np.sort(hashes)).all():
        return
    rightmost = faces.totals(faces.corners[:, 0], np.maximum) + 0.0
    meeting = Meeting(comm, np.stack([hashes, rightmost.view(np.int64)], axis=1))
    twins = meeting.reply(meeting.combine(meeting.send(faces.indices), np.minimum)[meeting.groups])
    with collective(comm):
        for face in np.flatnonzero(twins != faces.indices)[:1]:
            raise faces.fault(face, f"is a duplicate of cell {twins[face]}", "remove one of them")
