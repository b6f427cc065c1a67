"""Check, repair and distribute a mesh that a user gives.

The input is a `RawMesh`. Its faces are repaired as `Faces`, and then become the `Cells` of a mesh.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from ufl.core.expr import Expr

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError
from vem_petsc.mesh.arguments import check_same, checked_tolerance, presence
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.mesh import Mesh, build_mesh, shared_metric
from vem_petsc.meshing.faces.curved import FaceShapes, bent
from vem_petsc.meshing.faces.polyhedral import surface_cells, without_rounding
from vem_petsc.meshing.faces.smoothing.smooth import Smoothing, smooth_faces
from vem_petsc.meshing.gluing.boundary import warn_of_open_seam
from vem_petsc.meshing.raw_mesh import Corners, Curves, RawMesh, in_dimension
from vem_petsc.meshing.repair.checks import check_connectivity, check_points
from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.meshing.repair.repair import repair_faces
from vem_petsc.parallel.collective import collective, reduce, warn
from vem_petsc.parallel.exchange import fetch, rank_offsets
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.chart import Chart
from vem_petsc.utilities.arrays import Array

LevelSetFunction: TypeAlias = Callable[[Expr], Expr]

# A mesh is plane if its thickness is below this fraction of its width. Rounding to single
# precision leaves about that much.
_FLAT = 1e-6


@dataclass(frozen=True)
class MeshOptions:
    """How the input is to be understood. All ranks must give the same options.

    Attributes:
        chart: Maps a plane mesh onto a surface.
        level_set: A UFL function of the point, onto whose zeros the cells are lifted.
        keep_slits: Whether separate points at the same place stay separate.
        tolerance: The distance within which boundaries are joined, or None to allow for rounding.
        gdim: 2 for a plane mesh, 3 for a surface, or None for whichever the points make.
        smoothing: Whether and how to make a smooth surface through the vertices.
    """

    chart: Chart | None = None
    level_set: LevelSetFunction | None = None
    keep_slits: bool = False
    tolerance: float | None = None
    gdim: int | None = None
    smoothing: Smoothing = Smoothing()

    @property
    def demands_surface(self) -> bool:
        """Whether the faces count as faces in space even if they lie in a plane."""
        return self.level_set is not None or (self.gdim == 3 and self.chart is None)


class RepairedMesh(NamedTuple):
    """A mesh, and what became of its input.

    Attributes:
        mesh: The mesh.
        faces: This rank's share of the input after repair, followed by the faces that were dropped
            as duplicates or for having no height. Their attributes tell where each side and face
            came from, so that tags can be carried through the repairs.
        repairs: A phrase for each kind of change.
    """

    mesh: Mesh
    faces: Faces
    repairs: list[str]


def mesh_from_raw(comm: MPI.Comm, raw: RawMesh, options: MeshOptions | None = None) -> RepairedMesh:
    """Make a mesh from every rank's share of the input. Collective.

    This function warns of boundaries that are left open. The caller warns of the repairs.
    """
    options = options or MeshOptions()
    first_cell = rank_offsets(comm, raw.num_faces)[comm.rank]
    point_offsets = rank_offsets(comm, len(raw.points))
    metric = shared_metric(comm, options.chart)
    with collective(comm):
        corners = raw.corners()
        curves = raw.face_curves(corners)
        options = _checked(options)
        check_points(raw.points, point_offsets[comm.rank])
        check_connectivity(corners.offsets, corners.vertices, point_offsets[-1], first_cell)
    check_same(
        comm,
        level_set=presence(options.level_set),
        gdim=options.gdim,
        keep_slits=options.keep_slits,
        tolerance=options.tolerance,
        smooth=options.smoothing.is_wanted,
        crease_angle=options.smoothing.crease_angle,
        noise=options.smoothing.noise,
    )

    faces, points = _input_faces(comm, raw.points, corners, curves, first_cell, options)
    notes: list[str] = []
    if faces.dim == 3 and not options.demands_surface:
        faces, points, notes = _flattened_if_plane(comm, faces, points, options)

    num_inner_nodes = 0 if curves is None else curves.num_inner_nodes
    num_points = int(point_offsets[-1] - reduce(comm, num_inner_nodes))
    faces, dropped, repairs, gap_warning = repair_faces(
        comm, faces, points, num_points, options.keep_slits, options.tolerance
    )

    # Curved cells of the input say more about the surface than its vertices do.
    is_smoothed = options.smoothing.is_wanted and faces.bends.shape[1] == 0
    if is_smoothed:
        moved, shapes, smoothing_notes = smooth_faces(comm, faces, options.smoothing)
        faces = dataclasses.replace(faces, corners=moved[:, : faces.dim])
        repairs += smoothing_notes
    else:
        shapes = _given_shapes(comm, faces, curves, corners, first_cell)

    if faces.dim == 2:
        msh = build_mesh(comm, [metric], _plane_cells(faces, without_rounding(faces, shapes.bends)))
    else:
        metrics, cells = surface_cells(comm, faces, shapes, options.level_set)
        msh = build_mesh(comm, metrics, cells, is_regular=is_smoothed)

    if gap_warning:
        warn(comm, gap_warning)
    elif options.chart is not None and not options.keep_slits:
        warn_of_open_seam(msh)

    if len(dropped):
        faces = faces.followed_by(dropped)
    return RepairedMesh(msh, faces, notes + repairs)


def _checked(options: MeshOptions) -> MeshOptions:
    """Refuse contradictory options. Make `keep_slits` a bool, and `tolerance` a float or None."""
    if options.chart is not None and options.level_set is not None:
        raise MeshError("give a chart or a level set, not both.")
    options.smoothing.check()
    if options.smoothing.is_wanted and options.level_set is not None:
        raise MeshError("give smooth=True or a level set, not both.")
    keep_slits = bool(options.keep_slits)
    tolerance = checked_tolerance(options.tolerance, keep_slits)
    return dataclasses.replace(options, keep_slits=keep_slits, tolerance=tolerance)


def _input_faces(
    comm: MPI.Comm,
    points: Array,
    corners: Corners,
    curves: Curves | None,
    first_cell: int,
    options: MeshOptions,
) -> tuple[Faces, Array]:
    """This rank's faces and points, padded to the highest dimension and order on any rank."""
    dim = 3 if options.demands_surface else points.shape[1]
    num_bends = 0
    if curves is not None:
        dim = max(dim, curves.bends.shape[2])
        num_bends = curves.bends.shape[1]
    dim, num_bends = reduce(comm, [dim, num_bends], MPI.MAX)

    points = in_dimension(points, dim)
    vertices = corners.vertices
    coordinates = fetch(comm, points, vertices) if comm.size > 1 else points.take(vertices, axis=0)
    if curves is None:
        bends = np.zeros((len(vertices), num_bends, dim))
    else:
        bends = in_dimension(curves.bends, dim)

    indices = first_cell + np.arange(len(corners.offsets) - 1)
    faces = Faces(
        offsets=corners.offsets,
        vertices=vertices,
        corners=coordinates,
        bends=bends,
        sources=corners.positions,
        indices=indices,
        replaced_by=indices,
    )
    return faces, points


def _flattened_if_plane(
    comm: MPI.Comm, faces: Faces, points: Array, options: MeshOptions
) -> tuple[Faces, Array, list[str]]:
    """Drop a coordinate that is the same for all faces in space. Collective.

    Returns:
        The faces, the points, and the phrases that `_spanned_axes` gives for the list of repairs.
    """
    axes, notes = _spanned_axes(comm, faces)
    if len(axes) == 2:
        corners = faces.corners.take(axes, axis=-1)
        bends = faces.bends.take(axes, axis=-1)
        faces = dataclasses.replace(faces, corners=corners, bends=bends)
        return faces, points.take(axes, axis=-1), notes

    if options.chart is not None or options.gdim == 2:
        option = "gdim=2" if options.chart is None else "a chart"
        raise MeshError(
            f"{option} needs a plane mesh, but the points vary in x, y and z; leave it out to get "
            "a surface."
        )
    return faces, points, notes


def _spanned_axes(comm: MPI.Comm, faces: Faces) -> tuple[list[int], list[str]]:
    """Find whether some faces in space lie in a plane x, y or z = constant. Collective.

    Returns:
        The two axes of that plane, or all three axes if there is no such plane. The second result
        has a phrase for the list of repairs if there is a plane other than z = 0.
    """
    bounds = [
        [x.max(initial=-np.inf), -x.min(initial=np.inf), np.abs(bends).max(initial=0)]
        for x, bends in zip(faces.corners.T, faces.bends.T, strict=True)
    ]
    highs, negated_lows, largest_bends = reduce(comm, bounds, MPI.MAX).T
    extents = np.maximum(highs + negated_lows, largest_bends)

    normal = 2 - int(np.argmin(extents[::-1]))  # The last axis wins a tie.
    negligible = _FLAT * np.median(extents)
    if extents[normal] > negligible:
        return [0, 1, 2], []

    axes = [axis for axis in range(3) if axis != normal]
    is_off_origin = highs[normal] > negligible or negated_lows[normal] > negligible
    if normal == 2 and not is_off_origin:
        return axes, []
    first, second, third = ("xyz"[axis] for axis in (*axes, normal))
    return axes, [f"took {first} and {second} in the plane {third} = {highs[normal] + 0.0:.9g}"]


def _given_shapes(
    comm: MPI.Comm, faces: Faces, curves: Curves | None, corners: Corners, first_cell: int
) -> FaceShapes:
    """The shapes that the input gives to the repaired faces. Collective."""
    width = reduce(comm, 0 if curves is None else curves.bubbles.shape[1], MPI.MAX)
    bubbles = np.zeros((len(faces), width, 3))
    if curves is not None:
        # The interior nodes mean nothing to a face that has gained or lost a corner.
        rows = faces.indices - first_cell
        is_intact = faces.sizes == np.diff(corners.offsets)[rows]
        bubbles[is_intact] = in_dimension(curves.bubbles[rows[is_intact]], 3)
    return FaceShapes(in_dimension(faces.bends, 3), bubbles, np.zeros(len(faces), bool))


def _plane_cells(faces: Faces, bends: Array) -> Cells:
    polygons = Polygons.straight(faces.offsets, faces.corners)
    if bends.size:
        curved = np.flatnonzero(bends.any(axis=(1, 2)))
        polygons = bent(polygons, curved, bends[curved, :, :2])

    cells = Cells.plain(polygons, faces.vertices)
    cells.indices[:] = faces.indices
    return cells
