"""Polygons as a user gives them, in the plane or in space, before they are `Cells`."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from vem_petsc.errors import MeshError, format_point
from vem_petsc.utilities.arrays import Array, Rings, entries_of, offsets_of

_SIDE_FIELDS = ("vertices", "corners", "bends", "sources")
_FACE_FIELDS = ("indices", "heirs")
_BLOCK = 8192  # Faces that are measured at a time, so that their arrays stay in the cache.


@dataclass(frozen=True)
class Faces(Rings):
    """One rank's share of the faces. Side i runs from corner i to the next of its face.

    Attributes:
        offsets: Face f has the corners and sides offsets[f] to offsets[f + 1].
        vertices: (sides,), the global index of each corner's point.
        corners: (sides, 2 or 3).
        bends: (sides, order - 1, 2 or 3), from the chord to the side at even steps along it.
        sources: (sides,), the side of this rank's input that each is, or is a part of.
        indices: (faces,), each face's position in the input.
        heirs: (faces,), the same; but for a dropped face that of the cell that it repeats, or -1.
    """

    offsets: Array
    vertices: Array
    corners: Array
    bends: Array
    sources: Array
    indices: Array
    heirs: Array

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.corners.shape[1]

    def ahead(self, rows: Array) -> Array:
        """For each side, the row of the next side of its face."""
        rolled = np.roll(rows, -1, axis=0)
        rolled[self.offsets[1:] - 1] = rows.take(self.offsets[:-1], axis=0)
        return rolled

    def behind(self, rows: Array) -> Array:
        """For each side, the row of the side before it."""
        rolled = np.roll(rows, 1, axis=0)
        rolled[self.offsets[:-1]] = rows.take(self.offsets[1:] - 1, axis=0)
        return rolled

    def totals(self, rows: Array, operation: np.ufunc = np.add) -> Array:
        """For each face, the combined rows of its sides."""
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
        following = np.where(sides + 1 == self.offsets[owners + 1], self.offsets[owners], sides + 1)
        return self.corners.take(np.stack([sides, following], axis=1), axis=0)

    @property
    def lengths(self) -> Array:
        """The length of each side's chord."""
        return self._measures[0]

    @property
    def normals(self) -> Array:
        """Each face's signed area (faces, 1) in the plane, or its vector area (faces, 3)."""
        return self._measures[1]

    @property
    def is_star(self) -> Array:
        """Whether each face is star-shaped about the mean of its corners, and so is simple."""
        return self._measures[2]

    @functools.cached_property
    def _measures(self) -> list[Array]:
        starts = range(0, max(len(self), 1), _BLOCK)
        parts = [self._block(start, min(start + _BLOCK, len(self)))._measure() for start in starts]
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]

    def _block(self, start: int, end: int) -> "Faces":
        offsets = self.offsets[start : end + 1]
        fields = {name: getattr(self, name)[offsets[0] : offsets[-1]] for name in _SIDE_FIELDS}
        fields |= {name: getattr(self, name)[start:end] for name in _FACE_FIELDS}
        return Faces(offsets - offsets[0], **fields)

    def _measure(self) -> tuple[Array, Array, Array]:
        a = self.spokes()
        b = np.stack([self.ahead(x) for x in a])
        fans = (a[0] * b[1] - a[1] * b[0])[None] if self.dim == 2 else np.cross(a, b, axis=0)
        normals = self.totals(fans.T) / 2
        sweeps = sum(fan * n[self.owners] for fan, n in zip(fans, normals.T, strict=True))
        is_below = self.flattened(a, normals)[1] < 0
        is_star = self.totals((is_below != self.ahead(is_below)).astype(np.int32)) == 2
        is_star[self.owners[~(sweeps > 0)]] = False
        return norms((b - a).T), normals, is_star

    def spokes(self) -> Array:
        """(dim, sides), from the mean of a face's corners to each of them."""
        means = self.totals(self.corners).T / self.sizes
        return np.stack([x - m[self.owners] for x, m in zip(self.corners.T, means, strict=True)])

    def flattened(self, spokes: Array, normals: Array) -> Array:
        """Spokes as (2, sides), each face seen along a normal of its own."""
        if self.dim == 2:
            return spokes
        normals = np.where(norms(normals)[:, None] > 0, normals, 1.0)
        first = np.cross(normals, np.eye(3)[np.abs(normals).argmin(axis=1)])
        first /= norms(first)[:, None]
        axes = np.stack([first, np.cross(normals / norms(normals)[:, None], first)])
        return np.einsum("asi,is->as", axes[:, self.owners], spokes)

    @functools.cached_property
    def perimeters(self) -> Array:
        """The sum of each face's chords."""
        return self.totals(self.lengths)

    @functools.cached_property
    def widths(self) -> Array:
        """Twice the area over the perimeter: the inradius of a triangle, the width of a strip."""
        return 2 * norms(self.normals) / self.perimeters

    @functools.cached_property
    def roundings(self) -> Array:
        """The rounding error of each face's corners. It matters in map coordinates."""
        return 4 * np.finfo(float).eps * norms(self.corners.take(self.offsets[:-1], axis=0))

    def with_sides(self, sides: Array) -> "Faces":
        """Faces made of the given sides, which are listed face by face. Empty ones go."""
        sizes = np.bincount(self.owners[sides], minlength=len(self))
        fields = {name: getattr(self, name).take(sides, axis=0) for name in _SIDE_FIELDS}
        fields |= {name: getattr(self, name)[sizes > 0] for name in _FACE_FIELDS}
        return Faces(offsets_of(sizes[sizes > 0]), **fields)

    def take(self, faces: Array) -> "Faces":
        """The given faces, which ascend."""
        return self.with_sides(entries_of(self.offsets, faces))

    def followed_by(self, other: "Faces") -> "Faces":
        """These faces and then some others."""
        fields = {
            name: np.concatenate([getattr(self, name), getattr(other, name)])
            for name in _SIDE_FIELDS + _FACE_FIELDS
        }
        return Faces(offsets_of(np.concatenate([self.sizes, other.sizes])), **fields)

    def reversed(self, is_chosen: Array) -> "Faces":
        """A copy in which the chosen faces run the other way."""
        sides = np.arange(len(self.vertices))
        is_turned = is_chosen[self.owners]
        mirrored = (self.offsets[:-1] + self.offsets[1:] - 1)[self.owners] - sides
        starts = np.where(is_turned, mirrored, sides)
        sides = np.where(is_turned, self.behind(sides)[mirrored], sides)
        bends = self.bends[sides]
        return dataclasses.replace(
            self,
            vertices=self.vertices[starts],
            corners=self.corners.take(starts, axis=0),
            bends=np.where(is_turned[:, None, None], bends[:, ::-1], bends),
            sources=self.sources[sides],
        )

    def fault(self, face: int, what: str, cure: str, place: Array | None = None) -> MeshError:
        """The error for a face, which is at `place` or else at the mean of its corners."""
        if place is None:
            place = self.corners[self.offsets[face] : self.offsets[face + 1]].mean(axis=0)
        return MeshError(f"cell {self.indices[face]} {what} near {format_point(place)}; {cure}.")


def dots(a: Array, b: Array) -> Array:
    """The scalar product along the last axis."""
    return np.einsum("...i,...i->...", a, b)


def norms(vectors: Array) -> Array:
    """The length along the last axis."""
    return np.sqrt(dots(vectors, vectors))
