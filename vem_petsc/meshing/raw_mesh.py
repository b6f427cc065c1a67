"""The record in which every mesh arrives: from a user's arrays, from DOLFINx, or from a file."""

from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.surface.lattice import Lattice
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of, ranges

_STRAIGHT = 1e-11  # A side that bends by less than this fraction of its length is straight.


class Curves(NamedTuple):
    """The shapes of curved faces.

    Attributes:
        bends: (sides, order - 1, 2 or 3), the displacement of each side from its chord, at evenly
            spaced points between its ends.
        bubbles: (faces, n, 2 or 3), the displacement of each evenly spaced interior node from the
            blend of the sides; see `surface.lattice`. A face that has fewer than n leaves the rest
            0.
        num_inner_nodes: How many of the points are nodes of curved faces, but not corners.
    """

    bends: Array
    bubbles: Array
    num_inner_nodes: int = 0


class Corners(NamedTuple):
    """The corners of the faces of a `RawMesh`.

    Attributes:
        offsets: Face f has the corners offsets[f] to offsets[f + 1].
        vertices: (corners,), the index of each corner's point.
        positions: (corners,), where each corner stands in `RawMesh.nodes`.
    """

    offsets: Array
    vertices: Array
    positions: Array


@dataclass(frozen=True)
class RawMesh:
    """One rank's share of a mesh as it is given, before any check or repair.

    An *element* is a point, a line or a face. Only the faces become cells; the other elements
    carry a file's tags. An element lists its corners, then the nodes along each side in turn, and
    then its interior nodes in the order of `surface.lattice`.

    Attributes:
        points: (n, 2 or 3). The indices of the points count through the ranks in order.
        offsets: Element e has the nodes offsets[e] to offsets[e + 1].
        nodes: The index of each node's point, which may be on any rank.
        shapes: (elements, 3), the dimension, the number of corners and the order of each element.
        curves: The shapes of curved faces, if they are given directly. Otherwise they follow from
            the nodes, and the rank that has a curved face must have all the points.
    """

    points: Array
    offsets: Array
    nodes: Array
    shapes: Array
    curves: Curves | None = field(default=None, kw_only=True)

    @classmethod
    def polygons(cls, points: Array, offsets: Array, nodes: Array) -> Self:
        """A mesh of faces alone, which list only their corners."""
        sizes = np.diff(offsets)
        if len(sizes) and (sizes == sizes[0]).all():  # Equal rows need no memory.
            shapes = np.broadcast_to([2, sizes[0], 1], (len(sizes), 3))
        else:
            shapes = np.stack([np.full_like(sizes, 2), sizes, np.ones_like(sizes)], axis=1)
        return cls(points, offsets, nodes, shapes)

    @classmethod
    def empty(cls) -> Self:
        """The share of a rank that gives nothing."""
        return cls.polygons(np.zeros((0, 2)), np.zeros(1, np.int64), np.zeros(0, np.int64))

    @property
    def num_faces(self) -> int:
        """The number of elements of dimension 2."""
        return int(np.count_nonzero(self.shapes[:, 0] == 2))

    def of_dimension(self, dim: int) -> Array:
        """The elements that are points (0), lines (1) or faces (2)."""
        return np.flatnonzero(self.shapes[:, 0] == dim)

    def corners(self) -> Corners:
        """The corners of the faces. If the mesh has no other nodes, its arrays are not copied."""
        is_face = self.shapes[:, 0] == 2
        sizes = self.shapes[:, 1][is_face]
        offsets = offsets_of(sizes)
        if offsets[-1] == len(self.nodes) and np.array_equal(offsets, self.offsets):
            offsets = np.ascontiguousarray(self.offsets, np.int64)
            return Corners(offsets, np.ascontiguousarray(self.nodes), np.arange(len(self.nodes)))

        positions = ranges(self.offsets[:-1][is_face], sizes)
        return Corners(offsets, self.nodes[positions], positions)

    def face_curves(self, corners: Corners) -> Curves | None:
        """The shapes of the faces, which have these `corners`; or None if all are of order 1."""
        if self.curves is not None:
            return self.curves
        has_high_order = self.shapes[:, 2] > 1
        if not (has_high_order & (self.shapes[:, 0] == 2)).any():
            return None

        faces = self.of_dimension(2)
        points = in_dimension(self.points, 3)
        bends = self._bends(points, faces, corners)
        bubbles = self._bubbles(points, faces, corners, bends)

        is_inner = np.zeros(len(points), bool)
        is_inner[self.nodes[entries_of(self.offsets, faces)]] = True
        is_inner[corners.vertices] = False
        return Curves(bends, bubbles, int(is_inner.sum()))

    def _bends(self, points: Array, faces: Array, corners: Corners) -> Array:
        """`Curves.bends`, from the nodes along the sides of the faces."""
        _, sizes, orders = self.shapes[faces].T
        order = orders.max()
        is_curved = orders > 1
        if (orders[is_curved] != order).any():
            raise MeshError(f"cells of order {order} are mixed with curved cells of a lower order.")

        offsets, vertices, _ = corners
        following = np.arange(1, len(vertices) + 1)
        following[offsets[1:][sizes > 0] - 1] = offsets[:-1][sizes > 0]
        sides = entries_of(offsets, np.flatnonzero(is_curved))
        starts = points[vertices[sides], None]
        ends = points[vertices[following[sides]], None]

        after_corners = self.offsets[faces] + sizes
        side_nodes = self.nodes[ranges(after_corners[is_curved], (order - 1) * sizes[is_curved])]
        places = points[side_nodes].reshape(len(sides), order - 1, 3)

        # This form is symmetric, so both faces of an edge get the same bends to the last digit.
        t = np.arange(1, order)[:, None] / order
        displacements = (places - starts) * t[::-1] + (places - ends) * t

        noise = _STRAIGHT * np.abs(ends - starts)
        noise += 4 * np.finfo(float).eps * np.abs(starts / 2 + ends / 2)
        is_bent = np.abs(displacements).max(axis=(1, 2)) > noise.max(axis=(1, 2))

        bends = np.zeros((len(vertices), order - 1, 3))
        bends[sides] = displacements * is_bent[:, None, None]
        return bends

    def _bubbles(self, points: Array, faces: Array, corners: Corners, bends: Array) -> Array:
        """`Curves.bubbles`, from the interior nodes of the faces that have them."""
        order = bends.shape[1] + 1
        bubbles = np.zeros((len(faces), (order - 1) ** 2, 3))
        for lattice in Lattice(3, order), Lattice(4, order):
            is_complete = np.diff(self.offsets)[faces] == len(lattice.nodes)
            is_complete &= (self.shapes[faces, 1:] == (lattice.num_corners, order)).all(axis=1)
            chosen = np.flatnonzero(is_complete)

            nodes = points[self.nodes[entries_of(self.offsets, faces[chosen])]]
            nodes = nodes.reshape(len(chosen), len(lattice.nodes), 3)
            sides = corners.offsets[chosen, None] + np.arange(lattice.num_corners)
            bubbles[chosen, : len(lattice.interior)] = lattice.bubbles(nodes, bends[sides])
        return bubbles


def in_dimension(points: Array, dim: int) -> Array:
    """Points or vectors (..., 2 or 3), padded with zeros to `dim` coordinates."""
    num_missing = dim - points.shape[-1]
    if num_missing == 0:
        return points
    return np.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, num_missing)])
