"""The plane of each face of a surface mesh, and the face as a polygon in it."""

from dataclasses import dataclass

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

NO_AREA = (
    "cell {index} near {place} crosses itself or has no area; list its vertices in order around "
    "the cell."
)
_LEAST_AREA = 1e-14  # An area counts as zero below this fraction of the square of the face's size.


@dataclass(frozen=True)
class Planes:
    """Planes through the faces' first corners, normal to their vector areas.

    Attributes:
        polygons: The faces in their charts, counter-clockwise.
        origins: (faces, 3), the first corners.
        axes: (faces, 3, 3), whose rows are two unit tangents and the unit normal.
        sizes: (faces,), half the perimeters.
        areas: (faces, 3), the vector areas.
        local: (corners, 3), the coordinates of the corners along the axes, from the origin.
    """

    polygons: Polygons
    origins: Array
    axes: Array
    sizes: Array
    areas: Array
    local: Array

    @staticmethod
    def fit(comm: MPI.Comm, cells: Cells, corners: Array, fault: str) -> "Planes":
        """The planes of faces whose corners in space are `corners` (corners, 3). Collective.

        `fault` is the message for a face without area, with an `{index}` and a `{place}`.
        """
        rings = cells.polygons
        owners = rings.owners
        origins = corners[rings.offsets[:-1]]
        spokes = corners - origins[owners]
        sizes = face_sums(rings, np.linalg.norm(spokes[rings.following] - spokes, axis=1)) / 2
        areas = _vector_areas(rings, spokes)
        scalar_areas = np.linalg.norm(areas, axis=1)
        with collective(comm):
            has_area = scalar_areas > _LEAST_AREA * sizes**2
            if not has_area.all():
                face = np.argmin(has_area)
                place = format_point(origins[face])
                raise MeshError(fault.format(index=cells.indices[face], place=place))

        axes = orthonormal_axes(areas / scalar_areas[:, None])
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
    """For each polygon, the sum of `rows` over its corners."""
    return np.add.reduceat(rows, polygons.offsets[:-1], axis=0)


def orthonormal_axes(normals: Array) -> Array:
    """(faces, 3, 3), right-handed orthonormal frames whose last rows are the unit normals."""
    least_aligned = np.eye(3)[np.abs(normals).argmin(axis=1)]
    tangents = np.cross(least_aligned, normals)
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    return np.stack([tangents, np.cross(normals, tangents), normals], axis=1)


def _vector_areas(rings: Polygons, spokes: Array) -> Array:
    """½ Σ p × q over each face's sides p q. `spokes` lead from its first corner to each corner.

    On a thin face these products cancel. Their rounding errors would tilt the normal along the
    face, and so lift the corners off the plane. So each spoke is first split into its parts along
    and across the longest spoke.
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
    """(faces, 2), the chart coordinates that each face's first corner is to have.

    They are the corner's projection along the shortest axis of the mesh's bounding box. Neighbours
    in space are then close in the chart plane too, and the ranks order their cells by that plane.
    """
    local_bounds = np.concatenate([origins, -origins], axis=1).max(axis=0, initial=-np.inf)
    high, minus_low = reduce(comm, local_bounds, MPI.MAX).reshape(2, 3)
    low = -minus_low
    nearest_to_zero = np.clip(0, low, high)
    return np.delete(origins - nearest_to_zero, np.argmin(high - low), axis=1)
