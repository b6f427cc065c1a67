"""Smooth a mesh. Rank 0 does the work, so the surface is the same on any number of ranks."""

import math
import numbers
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.meshing.faces.curved import FaceShapes
from vem_petsc.meshing.faces.edges import Edges
from vem_petsc.meshing.faces.planes import NO_AREA, Planes
from vem_petsc.meshing.faces.polyhedral import unplaced_cells
from vem_petsc.meshing.faces.smoothing import creases, report, shapes
from vem_petsc.meshing.faces.smoothing.creases import Sectors
from vem_petsc.meshing.faces.smoothing.curves import crease_bends
from vem_petsc.meshing.faces.smoothing.fits import Fits, fit_sectors
from vem_petsc.meshing.faces.unfolding import unfold
from vem_petsc.meshing.raw_mesh import in_dimension
from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.runtime import MPI, stage
from vem_petsc.utilities.arrays import Array, offsets_of

CREASE_ANGLE = 30.0
"""The default of `crease_angle`, in degrees."""

_LEAST_JACOBIAN = 0.1  # A face must keep this fraction of the flat face's Jacobian everywhere.


@dataclass(frozen=True)
class Smoothing:
    """A user's arguments about smoothing.

    Attributes:
        is_wanted: The argument `smooth`.
        crease_angle: In degrees. An edge or a corner that bends by more stays sharp.
        noise: The distance by which the vertices may be wrong, and so may move; or None.
    """

    is_wanted: bool = False
    crease_angle: float = CREASE_ANGLE
    noise: float | None = None

    def check(self) -> None:
        """Raise `MeshError` if the arguments make no sense."""
        angle = self.crease_angle
        if not isinstance(self.is_wanted, bool | np.bool_):
            raise MeshError(f"smooth must be True or False, not {self.is_wanted!r}.")
        if not (isinstance(angle, numbers.Real) and 0 <= angle <= 180):
            raise MeshError(f"crease_angle must be from 0 to 180 degrees, not {angle!r}.")
        noise = 0 if self.noise is None else self.noise
        if not (isinstance(noise, numbers.Real) and 0 <= noise < math.inf):
            raise MeshError(f"noise must be a finite distance, 0 or more, not {noise!r}.")
        if not self.is_wanted and (noise or angle != CREASE_ANGLE):
            raise MeshError("crease_angle and noise have an effect only with smooth=True.")


class Smoothed(NamedTuple):
    """The result of smoothing.

    Attributes:
        corners: (corners, 3), the points, which have moved only if there is noise.
        shapes: The curved faces.
        notes: A phrase for each way in which the surface is less smooth than was asked for.
    """

    corners: Array
    shapes: FaceShapes
    notes: list[str]


@stage("Mesh")
def smooth_faces(comm: MPI.Comm, faces: Faces, smoothing: Smoothing) -> Smoothed:
    """Smooth every rank's share of some straight faces, in the plane or in space. Collective."""
    by_face = Exchange(comm, np.zeros(len(faces), np.int64))
    by_side = Exchange(comm, np.zeros(len(faces.vertices), np.int64))
    indices = by_face.send(faces.indices)
    whole = Faces(
        offsets=offsets_of(by_face.send(faces.sizes)),
        vertices=by_side.send(faces.vertices),
        corners=in_dimension(by_side.send(faces.corners), 3),
        bends=by_side.send(faces.bends),
        sources=by_side.send(faces.sources),
        indices=indices,
        replaced_by=indices,
    )

    no_bends = np.zeros((0, len(shapes.STEPS), 3))
    result = Smoothed(whole.corners, FaceShapes(no_bends, no_bends, np.zeros(0, bool)), [])
    with collective(comm):
        if len(whole):
            result = _smooth(whole, smoothing, is_plane=faces.dim == 2)

    width, notes = comm.bcast((result.shapes.bubbles.shape[1], result.notes))
    own_shapes = FaceShapes(
        bends=by_side.reply(result.shapes.bends),
        bubbles=by_face.reply(result.shapes.bubbles.reshape(-1, width, 3)),
        is_graph=by_face.reply(result.shapes.is_graph),
    )
    return Smoothed(by_side.reply(result.corners), own_shapes, notes)


def _smooth(faces: Faces, smoothing: Smoothing, is_plane: bool) -> Smoothed:
    """Smooth all the faces of a mesh, on one rank."""
    # An angle that is meant to equal the crease angle must not be divided by its rounding errors.
    crease_angle = min(math.radians(smoothing.crease_angle) * (1 + 1e-4), math.pi)
    noise = smoothing.noise or 0.0
    cells = unplaced_cells(faces)
    _, first_corners, vertices = np.unique(faces.vertices, return_index=True, return_inverse=True)
    points = faces.corners[first_corners]

    planes = Planes.fit(MPI.COMM_SELF, cells, points[vertices], NO_AREA)
    polygons = planes.polygons
    edges = Edges.of(vertices, polygons.following)
    is_sharp = creases.sharp_edges(planes, points[vertices], edges, crease_angle, noise)
    sectors = creases.cut_open(planes, vertices, edges, is_sharp, crease_angle)
    if noise:
        fits = fit_sectors(polygons, sectors, points, noise, is_interpolating=False)
        points = points + _moves(fits, sectors, noise)
        planes = Planes.fit(MPI.COMM_SELF, cells, points[vertices], NO_AREA)
    fits = fit_sectors(polygons, sectors, points, noise, is_interpolating=True)

    bends = np.empty((len(edges.ends), len(shapes.STEPS), 3))
    bends[is_sharp] = crease_bends(points, edges.ends[is_sharp], shapes.STEPS, crease_angle)
    sides = edges.pairs[~is_sharp[edges.paired], 0]
    ends = np.column_stack([sides, polygons.following[sides]])
    ends = np.where(edges.is_reversed[sides, None], ends[:, ::-1], ends)
    smooth_bends = shapes.smooth_bends(fits, sectors.of_corners[ends], points[vertices[ends]])
    bends[edges.of_sides[sides]] = smooth_bends

    corners = points[vertices]
    curved = shapes.face_shapes(planes, corners, sectors.of_corners, fits, edges.on_sides(bends))
    is_flattened = unfold(planes, edges, curved, _LEAST_JACOBIAN)

    notes = report.of_flattened(planes.centers[is_flattened])
    if not is_plane:
        notes += report.of_coarseness(planes, points, edges, is_sharp, smoothing.crease_angle)
    return Smoothed(corners, curved, notes)


def _moves(fits: Fits, sectors: Sectors, noise: float) -> Array:
    """The move (vertices, 3) of each vertex towards its sectors' fits, no longer than `noise`."""
    lifts = fits.lifts(np.arange(len(fits.origins)), fits.origins[:, None])[:, 0]
    moves = np.column_stack([np.bincount(sectors.vertices, column) for column in lifts.T])
    return moves * noise / np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), noise)
