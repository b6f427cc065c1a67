"""The plane of each face of a surface mesh, and the face as a polygon in it."""

from dataclasses import dataclass

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_NO_AREA = 1e-14  # Relative to the square of the face's size.


@dataclass(frozen=True)
class Planes:
    """Planes through the faces' first corners, normal to their vector areas.

    Attributes:
        polygons: The faces in their charts, counter-clockwise.
        origins: (faces, 3), the first corners.
        axes: (faces, 3, 3), two tangents and the normal.
        sizes: (faces,), half the perimeters.
        areas: (faces, 3), the vector areas.
        local: (corners, 3), along the axes from the origin.
    """

    polygons: Polygons
    origins: Array
    axes: Array
    sizes: Array
    areas: Array
    local: Array

    @staticmethod
    def fit(comm: MPI.Comm, cells: Cells, corners: Array, fault: str) -> "Planes":
        """The planes of faces whose `corners` (corners, 3) are grouped like the cells' own.

        `fault` is the message for a face without area, with an `{index}` and a `{place}`.
        """
        rings = cells.polygons
        owners = rings.owners
        origins = corners[rings.offsets[:-1]]
        spokes = corners - origins[owners]
        following = spokes[rings.following]
        areas = _vector_areas(rings, spokes)
        sizes = face_sums(rings, np.linalg.norm(following - spokes, axis=1)) / 2
        lengths = np.linalg.norm(areas, axis=1)
        with collective(comm):
            for face in np.flatnonzero(~(lengths > _NO_AREA * sizes**2))[:1]:
                place = format_point(origins[face])
                raise MeshError(fault.format(index=cells.indices[face], place=place))
        normals = areas / lengths[:, None]
        tangents = np.cross(np.eye(3)[np.abs(normals).argmin(axis=1)], normals)
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        axes = np.stack([tangents, np.cross(normals, tangents), normals], axis=1)
        local = np.einsum("cij,cj->ci", axes[owners], spokes)

        anchors = _anchors(comm, origins)[owners]
        polygons = Polygons.straight(rings.offsets, anchors + local[:, :2])
        local[:, :2] = polygons.corners - anchors  # Rounded as the charts will round them.
        return Planes(polygons, origins, axes, sizes, areas, local)

    @property
    def parameters(self) -> Array:
        """The parameters that every face's chart starts with; see `surface.faces`."""
        columns = self.origins, self.polygons.origins, self.axes.reshape(-1, 9), self.sizes
        return np.column_stack(columns)

    @property
    def centers(self) -> Array:
        """(faces, 3), the means of the corners."""
        means = face_sums(self.polygons, self.local) / self.polygons.sizes[:, None]
        return self.origins + np.einsum("fi,fij->fj", means, self.axes)


def face_sums(polygons: Polygons, rows: Array) -> Array:
    """Add up the rows of each polygon's corners."""
    return np.add.reduceat(rows, polygons.offsets[:-1], axis=0)


def _vector_areas(rings: Polygons, spokes: Array) -> Array:
    """½ Σ p × q over each face's sides, with the corners measured from the first.

    On a thin face these products cancel, and their rounding errors would tilt the normal along
    the face, so that its corners left its plane. So each corner is first split into its parts
    along and across the longest spoke.
    """
    lengths = np.linalg.norm(spokes, axis=1)
    is_longest = lengths == np.maximum.reduceat(lengths, rings.offsets[:-1])[rings.owners]
    longest = np.maximum.reduceat(np.arange(len(lengths)) * is_longest, rings.offsets[:-1])
    directions = (spokes[longest] / lengths[longest, None].clip(1e-300))[rings.owners]
    along = (spokes * directions).sum(axis=1, keepdims=True)
    across = spokes - along * directions
    next_along = along[rings.following]
    next_across = across[rings.following]
    swept = np.cross(directions, along * next_across - next_along * across)
    return face_sums(rings, swept + np.cross(across, next_across)) / 2


def _anchors(comm: MPI.Comm, origins: Array) -> Array:
    """Where each chart puts its face's first corner: at its shadow along the mesh's shortest axis.

    Neighbours in space are then neighbours in the chart plane, by which ranks order their cells.
    """
    bounds = np.concatenate([origins, -origins], axis=1).max(axis=0, initial=-np.inf)
    high, low = reduce(comm, bounds, MPI.MAX).reshape(2, 3) * [[1], [-1]]
    return np.delete(origins - np.clip(0, low, high), np.argmin(high - low), axis=1)
