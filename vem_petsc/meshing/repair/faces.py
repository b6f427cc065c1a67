"""The polygons of a mesh under repair, in the plane or in space, and their measures.

A *face* is a polygon of the input that has not yet become a cell. A *side* belongs to one face, so
an interior edge of the mesh is two sides.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError, format_point
from vem_petsc.utilities.arrays import Array, Rings, entries_of, offsets_of

_SIDE_COLUMNS = ("vertices", "corners", "bends", "sources")
_FACE_COLUMNS = ("indices", "replaced_by")
_BLOCK = 8192  # Faces are measured this many at a time, so that their arrays stay in the cache.


class _Measures(NamedTuple):
    """The properties of `Faces` that are computed in one pass."""

    lengths: Array
    normals: Array
    is_star: Array


@dataclass(frozen=True)
class Faces(Rings):
    """One rank's share of the faces. Side i runs from corner i to the next corner of its face.

    The last three attributes say where each side and each face comes from, so that tags can be
    carried through the repairs.

    Attributes:
        offsets: Face f has the corners and sides offsets[f] to offsets[f + 1].
        vertices: (sides,), the global index of each corner's point.
        corners: (sides, 2 or 3), the coordinates of each corner.
        bends: (sides, order - 1, 2 or 3), the displacement of a curved side from its chord, at
            evenly spaced points between its ends.
        sources: (sides,), the side of the input that each side is, or is a part of. A side of the
            input is named by the position of its first corner in this rank's `RawMesh.nodes`.
        indices: (faces,), each face's position among the faces of all ranks' input.
        replaced_by: (faces,), for a face that was dropped as a duplicate, the index of the face
            that it repeats; for any other dropped face, -1; and otherwise the face's own index.
    """

    offsets: Array
    vertices: Array
    corners: Array
    bends: Array
    sources: Array
    indices: Array
    replaced_by: Array

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.corners.shape[1]

    def ahead(self, rows: Array) -> Array:
        """Shift an array over the sides, so that each side gets the next side's row in its face."""
        rolled = np.roll(rows, -1, axis=0)
        rolled[self.offsets[1:] - 1] = rows.take(self.offsets[:-1], axis=0)
        return rolled

    def behind(self, rows: Array) -> Array:
        """The inverse of `ahead`: each side gets the row of the previous side in its face."""
        rolled = np.roll(rows, 1, axis=0)
        rolled[self.offsets[:-1]] = rows.take(self.offsets[1:] - 1, axis=0)
        return rolled

    def reduce(self, rows: Array, operation: np.ufunc = np.add) -> Array:
        """Sum, or otherwise reduce, an array with a row for each side over each face."""
        return operation.reduceat(rows, self.offsets[:-1], axis=0)

    @functools.cached_property
    def end_vertices(self) -> Array:
        """The vertex at which each side ends."""
        return self.ahead(self.vertices)

    def ends(self, sides: Array) -> Array:
        """The two vertices (n, 2) of some sides."""
        return np.stack([self.vertices[sides], self.end_vertices[sides]], axis=1)

    def segments(self, sides: Array) -> Array:
        """The two end points (n, 2, dim) of some sides."""
        owners = self.owners[sides]
        is_last = sides + 1 == self.offsets[owners + 1]
        following = np.where(is_last, self.offsets[owners], sides + 1)
        return self.corners.take(np.stack([sides, following], axis=1), axis=0)

    @property
    def lengths(self) -> Array:
        """The length of each side's chord."""
        return self._measures.lengths

    @property
    def normals(self) -> Array:
        """Each face's signed area (faces, 1) in the plane, or its vector area (faces, 3)."""
        return self._measures.normals

    @property
    def is_star(self) -> Array:
        """Whether each face is star-shaped about the mean of its corners, and so is simple."""
        return self._measures.is_star

    @functools.cached_property
    def _measures(self) -> _Measures:
        parts = []
        for start in range(0, max(len(self), 1), _BLOCK):
            end = min(start + _BLOCK, len(self))
            parts.append(self._block(start, end)._measure())
        return _Measures(*map(np.concatenate, zip(*parts, strict=True)))

    def _block(self, start: int, end: int) -> "Faces":
        """A view of the faces from `start` up to `end`."""
        offsets = self.offsets[start : end + 1]
        sides = slice(offsets[0], offsets[-1])
        columns = {name: getattr(self, name)[sides] for name in _SIDE_COLUMNS}
        columns |= {name: getattr(self, name)[start:end] for name in _FACE_COLUMNS}
        return Faces(offsets - offsets[0], **columns)

    def _measure(self) -> _Measures:
        """Measure each face by the fan of triangles from the mean of its corners to its sides."""
        starts = self.spokes()
        ends = np.stack([self.ahead(coordinate) for coordinate in starts])
        if self.dim == 2:
            doubled_areas = (starts[0] * ends[1] - starts[1] * ends[0])[None]
        else:
            doubled_areas = np.cross(starts, ends, axis=0)
        normals = self.reduce(doubled_areas.T) / 2

        # A face is star-shaped if two conditions hold. Its boundary goes round the mean once, and
        # so crosses an axis twice. And every triangle of the fan has the orientation of the face.
        is_below_axis = self.projected(starts, normals)[1] < 0
        crosses_axis = is_below_axis != self.ahead(is_below_axis)
        is_star = self.reduce(crosses_axis.astype(np.int32)) == 2
        components = zip(doubled_areas, normals.T, strict=True)
        alignments = sum(area * normal[self.owners] for area, normal in components)
        is_star[self.owners[~(alignments > 0)]] = False

        return _Measures(norms((ends - starts).T), normals, is_star)

    def spokes(self) -> Array:
        """The vectors (dim, sides) from the mean of a face's corners to each corner."""
        means = self.reduce(self.corners).T / self.sizes
        coordinates = zip(self.corners.T, means, strict=True)
        return np.stack([x - mean[self.owners] for x, mean in coordinates])

    def projected(self, spokes: Array, normals: Array) -> Array:
        """The components (2, sides) of spokes in the plane orthogonal to each face's normal."""
        if self.dim == 2:
            return spokes
        normals = np.where(norms(normals)[:, None] > 0, normals, 1.0)
        least_parallel_axes = np.eye(3)[np.abs(normals).argmin(axis=1)]
        first = np.cross(normals, least_parallel_axes)
        first /= norms(first)[:, None]
        second = np.cross(normals / norms(normals)[:, None], first)
        axes = np.stack([first, second])
        return np.einsum("asi,is->as", axes[:, self.owners], spokes)

    @functools.cached_property
    def perimeters(self) -> Array:
        """The total length of each face's chords."""
        return self.reduce(self.lengths)

    @functools.cached_property
    def widths(self) -> Array:
        """Twice the area over the perimeter: the inradius of a triangle, the width of a strip."""
        return 2 * norms(self.normals) / self.perimeters

    @functools.cached_property
    def roundoffs(self) -> Array:
        """The rounding error of double precision in each face's corners.

        It matters far from the origin, as with the coordinates of a geographic map.
        """
        first_corners = self.corners.take(self.offsets[:-1], axis=0)
        return 4 * np.finfo(float).eps * norms(first_corners)

    def with_sides(self, sides: Array) -> "Faces":
        """Faces made of the given sides, which are listed face by face. Empty faces are removed."""
        sizes = np.bincount(self.owners[sides], minlength=len(self))
        has_sides = sizes > 0
        columns = {name: getattr(self, name).take(sides, axis=0) for name in _SIDE_COLUMNS}
        columns |= {name: getattr(self, name)[has_sides] for name in _FACE_COLUMNS}
        return Faces(offsets_of(sizes[has_sides]), **columns)

    def take(self, faces: Array) -> "Faces":
        """A copy of the given faces, whose positions must ascend."""
        return self.with_sides(entries_of(self.offsets, faces))

    def followed_by(self, others: "Faces") -> "Faces":
        """These faces and then some others."""
        columns = {
            name: np.concatenate([getattr(self, name), getattr(others, name)])
            for name in _SIDE_COLUMNS + _FACE_COLUMNS
        }
        sizes = np.concatenate([self.sizes, others.sizes])
        return Faces(offsets_of(sizes), **columns)

    def reversed(self, is_chosen: Array) -> "Faces":
        """A copy in which the chosen faces run the other way."""
        sides = np.arange(len(self.vertices))
        is_reversed = is_chosen[self.owners]
        mirrored = (self.offsets[:-1] + self.offsets[1:] - 1)[self.owners] - sides
        corners = np.where(is_reversed, mirrored, sides)

        # In a reversed face, the side that starts at a corner is the side that used to end there.
        sides = np.where(is_reversed, self.behind(sides)[mirrored], sides)
        bends = self.bends[sides]
        return dataclasses.replace(
            self,
            vertices=self.vertices[corners],
            corners=self.corners.take(corners, axis=0),
            bends=np.where(is_reversed[:, None, None], bends[:, ::-1], bends),
            sources=self.sources[sides],
        )

    def error(self, face: int | np.integer, fault: str, cure: str) -> MeshError:
        """The error for a faulty face, which is located by the mean of its corners."""
        corners = self.corners[self.offsets[face] : self.offsets[face + 1]]
        place = format_point(corners.mean(axis=0))
        return MeshError(f"cell {self.indices[face]} {fault} near {place}; {cure}.")


def dots(a: Array, b: Array) -> Array:
    """The scalar product along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def norms(vectors: Array) -> Array:
    """The length along the last axis."""
    return np.sqrt(dots(vectors, vectors))
