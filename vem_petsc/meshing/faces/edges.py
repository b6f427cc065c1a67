"""The edges of faces that are all on one rank."""

from dataclasses import dataclass

import numpy as np

from vem_petsc.utilities.arrays import Array, unique_rows


@dataclass(frozen=True)
class Edges:
    """The edges of a whole mesh.

    Attributes:
        ends: (edges, 2), the two vertices, the lower first.
        of_sides: (sides,), the edge on which each side lies.
        is_reversed: (sides,), whether each side starts at the higher vertex.
        paired: (n,), the edges that have exactly two faces.
        pairs: (n, 2), the two sides on each of those edges.
    """

    ends: Array
    of_sides: Array
    is_reversed: Array
    paired: Array
    pairs: Array

    @staticmethod
    def of(vertices: Array, following: Array) -> "Edges":
        """The edges of sides that run from `vertices` to `vertices[following]`."""
        keys = np.sort(np.column_stack([vertices, vertices[following]]), axis=1)
        first_sides, of_sides = unique_rows(keys)
        sides = np.flatnonzero(np.bincount(of_sides)[of_sides] == 2)
        pairs = sides[np.argsort(of_sides[sides], kind="stable")].reshape(-1, 2)
        is_reversed = vertices > vertices[following]
        return Edges(keys[first_sides], of_sides, is_reversed, of_sides[pairs[:, 0]], pairs)

    @property
    def is_opposed(self) -> Array:
        """Whether the two sides of each pair run in opposite directions, as if oriented alike."""
        return self.is_reversed[self.pairs[:, 0]] != self.is_reversed[self.pairs[:, 1]]

    def on_sides(self, bends: Array) -> Array:
        """Each side's bends (sides, nodes, 3) in its own direction, from those of the edges."""
        bends = bends[self.of_sides]
        bends[self.is_reversed] = bends[self.is_reversed, ::-1]
        return bends
