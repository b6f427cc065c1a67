"""The polynomial displacement from a face's plane to its curved shape.

A triangle or a convex quadrilateral is *mapped*: its displacement interpolates its nodes, and its
sides stay straight in the chart. Mapped faces meet exactly.

Any other polygon is a *graph* over its plane. Its sides are curved in the chart, and its height is
a least-squares fit to its nodes. The fit may leave a gap at a side, of the order of its own error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vem_petsc.element.cell.interval import BULGE_NODES, lagrange
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.meshing.faces.planes import Planes, face_sums
from vem_petsc.surface.lattice import Lattice
from vem_petsc.surface.polynomial import MAP_WIDTH, exponents, monomials, principal_map
from vem_petsc.utilities.arrays import Array, chunks, cross, group_rows

# If the sine of the turn at a corner is smaller than this, a bilinear surface would be nearly
# perpendicular to the face's plane there.
_MIN_SINE = 0.1
# The fit of a graph damps each coefficient by this weight, in case the nodes leave some free.
_DAMPING = 1e-9
# A second fit, in which the corners have this weight, removes the misfit at the corners. With many
# corners it may swing widely. So it is dropped if it exceeds the misfit by the factor below, and
# the slower `Warp` does its job.
_CORNER_WEIGHT = 1e7
_MAX_AMPLIFICATION = 20
_FACES_AT_ONCE = 1024


@dataclass(frozen=True)
class FaceShapes:
    """The curved shapes of some faces in space, in the terms of `lattice`.

    Attributes:
        bends: (sides, degree - 1, 3), at evenly spaced points of each side.
        bubbles: (faces, n, 3), of which a mapped face uses as many as it has interior nodes. For a
            graph, these are any n points inside the face, measured from its first corner.
        is_graph: (faces,), whether each face is a graph. A face that is neither a graph nor
            curved must have bubbles of zero.
    """

    bends: Array
    bubbles: Array
    is_graph: Array

    @property
    def degree(self) -> int:
        """The degree of the sides."""
        return self.bends.shape[1] + 1


class Displacements(NamedTuple):
    """The result of `displacements`.

    Attributes:
        parameters: (faces, n), the parameters of a `Polynomial` with three components.
        corner_heights: (corners,), the heights that the polynomial leaves to a `Warp`.
    """

    parameters: Array
    corner_heights: Array


def is_convex(polygons: Polygons, min_sine: float = _MIN_SINE) -> Array:
    """Whether each polygon turns left at every corner, by an angle with more than this sine."""
    chords = polygons.chords
    lengths = np.linalg.norm(chords, axis=1)
    turns = cross(chords, chords[polygons.following])
    is_blunt = turns <= min_sine * lengths * lengths[polygons.following]
    return face_sums(polygons, is_blunt) == 0


def chart_polygons(planes: Planes, bends: Array, is_graph: Array) -> Polygons:
    """The faces in their charts. The sides of a graph are its curves, projected on its plane."""
    polygons = planes.polygons
    sides = np.flatnonzero(is_graph[polygons.owners] & bends.any(axis=(1, 2)))
    tangents = planes.axes[polygons.owners[sides], :2]
    return bent(polygons, sides, bends[sides] @ tangents.swapaxes(1, 2))


def bent(polygons: Polygons, sides: Array, bends: Array) -> Polygons:
    """Polygons in which some sides have the plane bends (sides, degree - 1, 2)."""
    even_nodes = np.linspace(0, 1, bends.shape[1] + 2)
    return polygons.bend(sides, lagrange(even_nodes, BULGE_NODES)[:, 1:-1] @ bends)


def displacements(
    planes: Planes, shapes: FaceShapes, is_mapped: Array, is_tensor: bool
) -> Displacements:
    """The displacements of all faces. A face that is neither mapped nor a graph gets none."""
    polygons = planes.polygons
    powers = exponents(shapes.degree, is_tensor)
    table = np.zeros((len(polygons), MAP_WIDTH + 3 * len(powers)))
    maps = table[:, :MAP_WIDTH].reshape(-1, 4, 2)
    coefficients = table[:, MAP_WIDTH:].reshape(-1, 3, len(powers))
    maps[:, 1:3] = planes.sizes[:, None, None] * np.eye(2)
    corner_heights = planes.local[:, 2].copy()

    curved = np.flatnonzero(is_mapped | shapes.is_graph)
    for rows in group_rows(np.column_stack([polygons.sizes, is_mapped])[curved]):
        for faces in chunks(curved[rows], _FACES_AT_ONCE):
            sides = polygons.offsets[faces, None] + np.arange(polygons.sizes[faces[0]])
            fit = _interpolated if is_mapped[faces[0]] else _fitted
            part = fit(planes, shapes, faces, sides)

            is_used = (powers[:, None] == part.powers).all(axis=2).any(axis=1)
            coefficients[np.ix_(faces, range(3), is_used)] = part.coefficients
            maps[faces] = part.maps
            corner_heights[sides] = part.corner_heights

    maps[:, 0] += polygons.origins
    return Displacements(table, corner_heights)


class _Part(NamedTuple):
    """The displacements of some faces of one kind, with equally many corners.

    Attributes:
        maps: (faces, 4, 2), the vectors o, a, b and c, with o measured from the first corner.
        powers: The exponents of the monomials.
        coefficients: (faces, 3, monomials).
        corner_heights: (faces, corners), what the polynomials miss at the corners.
    """

    maps: Array
    powers: Array
    coefficients: Array
    corner_heights: Array


def _interpolated(planes: Planes, shapes: FaceShapes, faces: Array, sides: Array) -> _Part:
    """The displacements of mapped faces, whose sides are `sides` (faces, corners)."""
    lattice = Lattice(sides.shape[1], shapes.degree)
    at_corners = planes.local[sides, 2:] * planes.axes[faces, None, 2]
    at_nodes = lattice.positions(at_corners, shapes.bends[sides], shapes.bubbles[faces])

    # The map from (ξ, η) to the plane is bilinear, so its values on the square's corners give it.
    square = Lattice(4, 1).nodes
    on_square = lattice.weights(square) @ planes.local[sides, :2]
    xi, eta = 2 * square.T - 1
    maps = np.array([np.ones(4), xi, eta, xi * eta]) / 4 @ on_square
    if lattice.num_corners == 3:
        maps[:, 3] = 0
    return _Part(maps, lattice.powers, lattice.coefficients(at_nodes), np.zeros(sides.shape))


def _fitted(planes: Planes, shapes: FaceShapes, faces: Array, sides: Array) -> _Part:
    """The displacements of graphs, whose sides are `sides` (faces, corners)."""
    into_plane = planes.axes[faces].swapaxes(1, 2)
    corners = planes.local[sides]
    t = np.arange(1, shapes.degree)[:, None] / shapes.degree
    on_chords = (1 - t) * corners[:, :, None] + t * np.roll(corners, -1, axis=1)[:, :, None]
    on_sides = on_chords + shapes.bends[sides] @ into_plane[:, None]
    inside = shapes.bubbles[faces] @ into_plane
    nodes = np.concatenate([corners, on_sides.reshape(len(faces), -1, 3), inside], axis=1)

    maps, reference = principal_map(nodes[..., :2])
    powers = exponents(shapes.degree, is_tensor=False)
    table = monomials(reference, powers)
    heights = _heights_through_corners(table, nodes[..., 2], sides.shape[1])
    at_corners = np.einsum("fct,ft->fc", table[:, : sides.shape[1]], heights)
    coefficients = planes.axes[faces, 2, :, None] * heights[:, None]
    return _Part(maps, powers, coefficients, corners[..., 2] - at_corners)


def _heights_through_corners(table: Array, heights: Array, num_corners: int) -> Array:
    """Fit polynomials to the heights (faces, nodes), exactly at the corners where that is harmless.

    `table` (faces, nodes, terms) has the monomials. The corners are the first nodes.
    """
    damping = np.full(table.shape[2], _DAMPING)
    plain = damped_least_squares(table, heights, damping)
    misfits = heights - np.einsum("fnt,ft->fn", table, plain)

    is_corner = np.arange(table.shape[1]) < num_corners
    weights = np.where(is_corner, _CORNER_WEIGHT, 1.0)
    weighted = weights[:, None] * table
    corrections = damped_least_squares(weighted, weights * is_corner * misfits, damping)
    changes = np.abs(np.einsum("fnt,ft->fn", table, corrections)).max(axis=1)
    is_harmless = changes <= _MAX_AMPLIFICATION * np.abs(misfits).max(axis=1)
    return plain + is_harmless[:, None] * corrections


def damped_least_squares(A: Array, b: Array, damping: Array) -> Array:
    """For each of many matrices A, the x that minimises |Ax - b|² + |damping x|², by QR.

    The shapes are (count, m, n) for A, (count, m) for b, and (n,) or (count, n) for `damping`.
    """
    count, m, n = A.shape
    augmented = np.zeros((count, m + n, n + 1))
    augmented[:, :m, :n] = A
    augmented[:, :m, n] = b
    augmented[:, m + np.arange(n), np.arange(n)] = damping
    R = np.linalg.qr(augmented, mode="r")
    return np.linalg.solve(R[:, :n, :n], R[:, :n, n:])[..., 0]
