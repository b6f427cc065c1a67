"""Tell the user where the smooth surface is not what they may expect. Nothing here changes it."""

import math

import numpy as np

from vem_petsc.errors import format_point
from vem_petsc.meshing.faces.edges import Edges
from vem_petsc.meshing.faces.planes import Planes, face_sums
from vem_petsc.meshing.faces.smoothing.creases import COPLANAR, dihedral_angles, is_loose
from vem_petsc.meshing.repair.repair import counted
from vem_petsc.utilities.arrays import Array

_UNRESOLVED = 45  # Degrees. The fits mean little round a smooth edge that bends by more.


def of_flattened(centers: Array) -> list[str]:
    """A phrase about the faces that were flattened, given their centres, if there are any."""
    return _phrase("left {n} cell{s} flat that would fold if curved", centers)


def of_coarseness(
    planes: Planes, points: Array, edges: Edges, is_sharp: Array, crease_angle: float
) -> list[str]:
    """Phrases for the signs that a mesh is too coarse for its surface."""
    angles = np.zeros(len(edges.ends))
    angles[edges.paired] = dihedral_angles(planes, edges)
    is_bent = angles > COPLANAR
    is_crease = is_sharp & is_bent
    advice = f"; for a smooth surface, refine the mesh or raise crease_angle from {crease_angle:g}"
    if is_crease.any() and not (is_bent & ~is_sharp).any():
        return [f"left all faces flat, since every edge that bends is a crease{advice}"]

    # True creases seldom end in the middle of a surface, or enclose a single triangle.
    polygons = planes.polygons
    is_enclosed = (polygons.sizes == 3) & (face_sums(polygons, is_crease[edges.of_sides]) == 3)
    is_doubtful = is_loose(edges.ends, is_sharp)
    is_doubtful[edges.of_sides[is_enclosed[polygons.owners]]] = True
    is_unresolved = ~is_sharp & (angles > math.radians(_UNRESOLVED))

    middles = points[edges.ends].mean(axis=1)
    doubtful = "kept {n} edge{s} sharp where the mesh may only be too coarse"
    unresolved = f"smoothed {{n}} edge{{s}} that the mesh is too coarse for (over {_UNRESOLVED}°)"
    return [
        *(phrase + advice for phrase in _phrase(doubtful, middles[is_doubtful])),
        *_phrase(unresolved, middles[is_unresolved]),
    ]


def _phrase(template: str, places: Array) -> list[str]:
    """A phrase that counts some places and names the first, or none if there are no places."""
    if len(places) == 0:
        return []
    return [f"{counted(template, len(places))}, as at {format_point(places[0])}"]
