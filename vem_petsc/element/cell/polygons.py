"""Polygons of the plane, with any number of straight or curved sides."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.element.cell.interval import BULGE_NODES, bulge_basis, gauss
from vem_petsc.utilities.arrays import Array, Rings, cross, entries_of, offsets_of

FLAT = 1e-14
"""The sine below which a corner counts as flat, and a curve as straight."""


@dataclass(frozen=True)
class Polygons(Rings):
    """A set of polygons, each with its own copy of its corners.

    Sides and corners are numbered alike, through all the polygons. Side i runs from corner i to the
    next corner of the same polygon.

    Attributes:
        offsets: Polygon p has the corners and sides offsets[p] to offsets[p + 1].
        corners: The coordinates (sides, 2).
        curves: Each side's row of `bulges`, or -1 if the side is straight.
        bulges: The displacements (curved sides, nodes, 2) of curves from chords; see `interval`.
    """

    offsets: Array
    corners: Array
    curves: Array
    bulges: Array

    @staticmethod
    def straight(offsets: Array, corners: Array) -> "Polygons":
        """Polygons without curved sides."""
        return Polygons(
            np.asarray(offsets, np.int64),
            np.ascontiguousarray(corners, float),
            np.broadcast_to(-1, len(corners)),  # This view takes no memory.
            np.zeros((0, len(BULGE_NODES), 2)),
        )

    @staticmethod
    def concatenate(parts: Sequence["Polygons"]) -> "Polygons":
        """The polygons of several sets, one set after another."""
        joined = Polygons.straight(
            offsets_of(np.concatenate([part.sizes for part in parts])),
            np.concatenate([part.corners for part in parts]),
        )
        curved = np.flatnonzero(np.concatenate([part.curves for part in parts]) >= 0)
        bulges = np.concatenate([part.side_bulges(part.curved) for part in parts])
        return joined.bend(curved, bulges)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @functools.cached_property
    def following(self) -> Array:
        """For each side, the next side of the same polygon."""
        following = np.arange(1, len(self.corners) + 1)
        following[self.offsets[1:] - 1] = self.offsets[:-1]
        return following

    @functools.cached_property
    def preceding(self) -> Array:
        """For each side, the previous side of the same polygon."""
        preceding = np.empty_like(self.following)
        preceding[self.following] = np.arange(len(preceding))
        return preceding

    @functools.cached_property
    def curved(self) -> Array:
        """The sides that have a bulge, ascending."""
        return np.flatnonzero(self.curves >= 0)

    @functools.cached_property
    def off_chord(self) -> Array:
        """The curved sides that deviate from their chords.

        The other sides with a bulge are straight, but are parametrised at an uneven speed.
        """
        sides = self.curved
        chords = (self.corners[self.following[sides]] - self.corners[sides])[:, None]
        # Both sides of the comparison carry a factor of the chord's length.
        heights = np.abs(cross(chords, self.side_bulges(sides)))
        is_off_chord = heights > FLAT * (chords**2).sum(axis=-1)
        return sides[is_off_chord.any(axis=1)]

    @property
    def chords(self) -> Array:
        """The vector (sides, 2) from the start of each side to its end."""
        return self.corners[self.following] - self.corners

    @property
    def positions(self) -> Array:
        """Each side's position within its polygon, from 0."""
        return np.arange(len(self.corners)) - self.offsets[self.owners]

    @property
    def origins(self) -> Array:
        """Each polygon's first corner. Measuring from there keeps the digits of far-off cells."""
        return self.corners[self.offsets[:-1]]

    def sides(self, polygons: Array) -> Array:
        """The sides of the given polygons, polygon after polygon."""
        return entries_of(self.offsets, polygons)

    def side_bulges(self, sides: Array) -> Array:
        """The bulges (*sides.shape, nodes, 2) of the given sides, zero where straight."""
        rows = self.curves[sides]
        bulges = np.zeros((*rows.shape, len(BULGE_NODES), 2))
        bulges[rows >= 0] = self.bulges[rows[rows >= 0]]
        return bulges

    def bend(self, sides: Array, bulges: Array) -> "Polygons":
        """A copy in which the given sides have the given bulges."""
        if len(sides) == 0:
            return self
        curves = self.curves.copy()
        curves[sides] = len(self.bulges) + np.arange(len(sides))
        return Polygons(self.offsets, self.corners, curves, np.concatenate([self.bulges, bulges]))

    def centered(self) -> "Polygons":
        """A copy in which each polygon is moved so that its first corner is the origin."""
        corners = self.corners - np.repeat(self.origins, self.sizes, axis=0)
        return Polygons(self.offsets, corners, self.curves, self.bulges)

    def take(self, polygons: Array) -> "Polygons":
        """The given polygons, in the given order."""
        sides = self.sides(polygons)
        taken = Polygons.straight(offsets_of(self.sizes[polygons]), self.corners[sides])
        curved = np.flatnonzero(self.curves[sides] >= 0)
        return taken.bend(curved, self.side_bulges(sides[curved]))

    def pieces(self, offsets: Array, corners: Array) -> tuple["Polygons", Array]:
        """Make new polygons from existing corners, whose indices are the ragged array `corners`.

        Returns:
            The new polygons, and whether each of their sides is an old side. Old sides keep their
            curves, and the other sides are straight.
        """
        pieces = Polygons.straight(offsets, self.corners[corners])
        is_old = corners[pieces.following] == self.following[corners]
        curved = np.flatnonzero(is_old & (self.curves[corners] >= 0))
        return pieces.bend(curved, self.side_bulges(corners[curved])), is_old

    def trace(self, sides: Array, t: Array) -> tuple[Array, Array]:
        """The points and the tangents (n, m, 2) on sides (n,), at parameters t (m,) or (n, m)."""
        start = self.corners[sides][:, None]
        chord = self.corners[self.following[sides]][:, None] - start
        points = start + t[..., None] * chord
        tangents = np.broadcast_to(chord, points.shape).copy()

        curved = np.flatnonzero(self.curves[sides] >= 0)
        if len(curved):
            bulges = self.side_bulges(sides[curved])
            t = t if t.ndim == 1 else t[curved]
            points[curved] += bulge_basis(t) @ bulges
            tangents[curved] += bulge_basis(t, 1) @ bulges
        return points, tangents

    def areas(self) -> Array:
        """The signed areas ½ ∮ x × dx, which are positive for counter-clockwise polygons."""
        centered = self.centered()
        side_integrals = cross(centered.corners, centered.corners[self.following])

        t, weights = gauss(len(BULGE_NODES) + 1)
        points, tangents = centered.trace(self.curved, t)
        side_integrals[self.curved] = cross(points, tangents) @ weights
        return np.bincount(self.owners, side_integrals, len(self)) / 2

    def split(self, sides: Array, t: Array) -> tuple["Polygons", Array]:
        """Add a corner on each of `sides`, at the parameter 0 < t < 1. Sides may be repeated.

        Returns:
            The new polygons, and the `order` of their corners. If `old` and `added` hold data of
            the old and the added corners, then `concatenate([old, added])[order]` is the new data.
        """
        # Each new side is the part of an old side, its parent, between two parameters.
        count = len(self.corners)
        parents = np.concatenate([np.arange(count), sides])
        starts = np.concatenate([np.zeros(count), t])
        order = np.lexsort([starts, parents])
        parents = parents[order]
        starts = starts[order]
        ends = np.roll(starts, -1)
        ends[ends == 0] = 1.0

        added, _ = self.trace(sides, t[:, None])
        corners = np.concatenate([self.corners, added[:, 0]])[order]
        polygons = Polygons.straight(np.searchsorted(parents, self.offsets), corners)

        # A new bulge is the parent's bulge, less the linear function that matches it at both ends.
        curved = np.flatnonzero(self.curves[parents] >= 0)
        nodes = np.concatenate([[0.0], BULGE_NODES, [1.0]])
        along_parent = starts[curved, None] + (ends - starts)[curved, None] * nodes
        of_parent = bulge_basis(along_parent) @ self.side_bulges(parents[curved])
        linear = of_parent[:, :1] + nodes[:, None] * (of_parent[:, -1:] - of_parent[:, :1])
        return polygons.bend(curved, (of_parent - linear)[:, 1:-1]), order
