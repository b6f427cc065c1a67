"""Advice on boundaries that a file declares periodic. The readers do not glue them."""

import numpy as np

from vem_petsc.io.file_mesh import FileMesh
from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.utilities.arrays import Array, unique_rows

_ALIKE = 1e-6  # Two translations are the same within this fraction of their length.
# A shift is printed with this many digits. Gmsh moves copied nodes onto their curve, which spoils
# the later digits.
_DIGITS = 11


def periodic_advice(contents: FileMesh, faces: Faces) -> str:
    """A warning if a periodic curve and its original are both on the boundary, or else ""."""
    if not contents.periodic:
        return ""
    boundary = _boundary_edges(faces)
    x = np.zeros((len(contents.points), faces.dim))  # The mesh's axes may not be the file's.
    x[faces.vertices] = faces.corners

    shifts: list[Array] = []
    has_other_maps = False
    for pairs in contents.periodic:
        displacements = _displacements(pairs, boundary, x)
        if not displacements.any():
            continue
        shift = np.median(displacements, axis=0)
        if not _are_alike(displacements, shift):
            has_other_maps = True
        elif not any(_are_alike(shift, known) or _are_alike(-shift, known) for known in shifts):
            shifts.append(shift)

    cures = []
    if shifts:
        listed = ", ".join(map(_formatted, shifts))
        cures.append(f"glue them with mesh.make_periodic(msh, [{listed}])")
    if has_other_maps:
        cures.append("those whose map is no translation are not glued, and cannot be")
    if not cures:
        return ""
    return f"its periodic boundaries are left open; {'; '.join(cures)}."


def _boundary_edges(faces: Faces) -> Array:
    """The sorted vertices (n, 2) of the edges that have only one face."""
    sides = np.sort(np.stack([faces.vertices, faces.end_vertices], axis=1), axis=1)
    _, edges = unique_rows(sides)
    return sides[np.bincount(edges)[edges] == 1]


def _displacements(pairs: Array, boundary: Array, x: Array) -> Array:
    """The vectors from the original points to their periodic copies.

    A point counts only if it lies on a boundary edge whose original is a boundary edge too.

    Args:
        pairs: (n, 2), the points of a periodic copy of a curve, and their originals.
        boundary: The result of `_boundary_edges`.
        x: The coordinates of all points.
    """
    originals = np.full(len(x), -1)
    originals[pairs[:, 0]] = pairs[:, 1]

    to_key = [len(x), 1]  # One integer identifies an edge.
    original_keys = np.sort(originals[boundary], axis=1) @ to_key
    copies = boundary[np.isin(original_keys, boundary @ to_key)].ravel()
    return x[copies] - x[originals[copies]]


def _are_alike(vectors: Array, shift: Array) -> bool:
    return bool(np.abs(vectors - shift).max() <= _ALIKE * np.abs(shift).max())


def _formatted(shift: Array) -> str:
    decimals = _DIGITS - int(np.log10(np.abs(shift).max()))
    components = ", ".join(f"{x + 0.0:.15g}" for x in np.round(shift, decimals))
    return f"({components})"
