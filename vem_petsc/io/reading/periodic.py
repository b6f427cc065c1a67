"""Advice on boundaries that a file declares periodic. The readers do not glue them."""

import numpy as np

from vem_petsc.io.raw_mesh import RawMesh
from vem_petsc.meshing.repair.faces import Faces
from vem_petsc.utilities.arrays import Array, unique_rows

_ALIKE = 1e-6  # Two translations are the same within this fraction of their length.
_DIGITS = 11  # Of a printed shift. Gmsh moves copied nodes onto their curve, spoiling later digits.


def open_periodic_sides(elements: RawMesh, faces: Faces) -> str:
    """A warning if a periodic curve and its original are both on the boundary, or nothing."""
    if not elements.periodic:
        return ""
    sides = np.sort(np.stack([faces.vertices, faces.end_vertices], axis=1), axis=1)
    edges = unique_rows(sides)[1]
    boundary = sides[np.bincount(edges)[edges] == 1]
    count = len(elements.points)
    x = np.zeros((count, faces.dim))  # In the axes of the mesh, which may not be the file's.
    x[faces.vertices] = faces.corners

    shifts = list[Array]()
    is_otherwise = False
    for pairs in elements.periodic:
        originals = np.full(count, -1)
        originals[pairs[:, 0]] = pairs[:, 1]
        keys = np.sort(originals[boundary], axis=1) @ [count, 1]
        copies = boundary[np.isin(keys, boundary @ [count, 1])].ravel()
        steps = x[copies] - x[originals[copies]]
        if steps.any():
            shift = np.median(steps, axis=0)
            if not _are_alike(steps, shift):
                is_otherwise = True
            elif not any(_are_alike(sign * shift, old) for old in shifts for sign in (1, -1)):
                shifts.append(shift)

    cures = []
    if shifts:
        listed = ", ".join(map(_spelled, shifts))
        cures.append(f"glue them with mesh.make_periodic(msh, [{listed}])")
    if is_otherwise:
        cures.append("those whose map is no translation are not glued, and cannot be")
    return f"its periodic boundaries are left open; {'; '.join(cures)}." if cures else ""


def _are_alike(steps: Array, shift: Array) -> bool:
    return bool(np.abs(steps - shift).max() <= _ALIKE * np.abs(shift).max())


def _spelled(shift: Array) -> str:
    rounded = np.round(shift, _DIGITS - int(np.log10(np.abs(shift).max())))
    return "(" + ", ".join(f"{x + 0.0:.15g}" for x in rounded) + ")"
