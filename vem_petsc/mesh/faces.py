"""Polygons as a user gives them, in the plane or in space, before they are `Cells`."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from vem_petsc.arrays import Array, offsets_of, rows_of
from vem_petsc.errors import MeshError, format_point

_SIDE_FIELDS = ("vertices", "corners", "bends", "sources")


@dataclass(frozen=True)
class Faces:
    """One rank's share of the faces. Side i runs from corner i to the next of its face.

    Attributes:
        offsets: Face f has the corners and sides offsets[f] to offsets[f + 1].
        vertices: (sides,), the global index of each corner's point.
        corners: (sides, 2 or 3).
        bends: (sides, order - 1, 2 or 3), from the chord to the side at even steps along it.
        sources: (sides,), the side of this rank's input that each is, or is a part of.
        indices: (faces,), each face's position in the input.
    """

    offsets: Array
    vertices: Array
    corners: Array
    bends: Array
    sources: Array
    indices: Array

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.corners.shape[1]

    @functools.cached_property
    def sizes(self) -> Array:
        """The number of sides of each face."""
        return np.diff(self.offsets)

    @functools.cached_property
    def owners(self) -> Array:
        """The face of each side."""
        return rows_of(self.offsets)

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

    @functools.cached_property
    def spokes(self) -> Array:
        """(dim, sides), from the mean of a face's corners to each of them."""
        means = self.totals(self.corners).T / self.sizes
        return np.stack([x - m[self.owners] for x, m in zip(self.corners.T, means, strict=True)])

    @functools.cached_property
    def end_spokes(self) -> Array:
        """(dim, sides), the spoke at which each side ends."""
        return np.stack([self.ahead(x) for x in self.spokes])

    @functools.cached_property
    def lengths(self) -> Array:
        """The length of each side's chord."""
        chords = self.end_spokes - self.spokes
        return np.sqrt(np.einsum("is,is->s", chords, chords))

    @functools.cached_property
    def perimeters(self) -> Array:
        """The sum of each face's chords."""
        return self.totals(self.lengths)

    @functools.cached_property
    def fans(self) -> Array:
        """Twice the area that each side's spoke sweeps: (1, sides) in the plane, or a vector."""
        a, b = self.spokes, self.end_spokes
        return (a[0] * b[1] - a[1] * b[0])[None] if self.dim == 2 else np.cross(a, b, axis=0)

    @functools.cached_property
    def normals(self) -> Array:
        """Each face's signed area (faces, 1) in the plane, or its vector area (faces, 3)."""
        return self.totals(self.fans.T) / 2

    @functools.cached_property
    def widths(self) -> Array:
        """Twice the area over the perimeter: the inradius of a triangle, the width of a strip."""
        return 2 * norms(self.normals) / self.perimeters

    @functools.cached_property
    def roundings(self) -> Array:
        """The distance that rounding blurs in each face. It matters in map coordinates."""
        return 4 * np.finfo(float).eps * norms(self.corners.take(self.offsets[:-1], axis=0))

    def with_sides(self, sides: Array) -> "Faces":
        """Faces made of the given sides, which are listed face by face. Empty ones go."""
        sizes = np.bincount(self.owners[sides], minlength=len(self))
        fields = {name: getattr(self, name).take(sides, axis=0) for name in _SIDE_FIELDS}
        return Faces(offsets_of(sizes[sizes > 0]), indices=self.indices[sizes > 0], **fields)

    def reversed(self, is_chosen: Array) -> "Faces":
        """A copy in which the chosen faces run the other way."""
        sides, is_turned = np.arange(len(self.vertices)), is_chosen[self.owners]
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


def norms(vectors: Array) -> Array:
    """The length of each row."""
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
