"""The nodes of a curved triangle or quadrilateral, and how its shape follows from its sides.

A curved face is described by its corners, its *bends* and its *bubbles*:

- A bend is the displacement of a node on a side from the side's chord.
- The bends are *blended* into the face, by transfinite interpolation.
- A bubble is the further displacement of an interior node from that blend.

So a face whose interior is unknown has bubbles of zero, and a side can be straightened by itself.

Points of the reference cell have the coordinates (u, v), in the unit triangle or the unit square.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from vem_petsc.element.cell.interval import lagrange, lobatto
from vem_petsc.surface.polynomial import exponents, monomials
from vem_petsc.utilities.arrays import Array

_CORNERS = {
    3: np.array([[0, 0], [1, 0], [0, 1]]),
    4: np.array([[0, 0], [1, 0], [1, 1], [0, 1]]),
}


@dataclass(frozen=True)
class Lattice:
    """The nodes of one degree on the reference triangle or square.

    The nodes are listed as in Gmsh: the corners, the nodes along each side in turn, and then the
    interior nodes, which are listed like a smaller cell.

    Attributes:
        num_corners: 3 or 4.
        degree: The number of steps along a side.
        is_even: Whether the steps are equal. If not, the sides have Gauss-Lobatto nodes, which are
            better for interpolation. A triangle then has the nodes of Blyth and Pozrikidis (2006).
    """

    num_corners: int
    degree: int
    is_even: bool = True

    @functools.cached_property
    def steps(self) -> Array:
        """The parameters of the nodes along a side, with both ends."""
        return np.linspace(0, 1, self.degree + 1) if self.is_even else lobatto(self.degree)

    @functools.cached_property
    def nodes(self) -> Array:
        """The coordinates (nodes, 2) of all nodes."""
        indices = _indices(self.num_corners, self.degree)
        u, v = self.steps[indices].T
        if self.num_corners == 4:
            return np.column_stack([u, v])
        w = self.steps[self.degree - indices.sum(axis=1)]
        shift = (1 - u - v - w) / 3
        return np.column_stack([u + shift, v + shift])

    @property
    def interior(self) -> Array:
        """The coordinates of the interior nodes."""
        return self.nodes[self.num_corners * self.degree :]

    @property
    def powers(self) -> Array:
        """The exponents of the monomials that the nodes determine."""
        return exponents(self.degree, self.num_corners == 4)

    def weights(self, points: Array) -> Array:
        """The barycentric or bilinear weights (points, corners) of the corners."""
        u, v = points.T
        if self.num_corners == 3:
            return np.column_stack([1 - u - v, u, v])
        return np.column_stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v])

    def blended(self, corners: Array, bends: Array, points: Array) -> Array:
        """The positions (faces, points, 3) that faces without bubbles give to reference points.

        Args:
            corners: (faces, corners, 3).
            bends: (faces, corners, degree - 1, 3), at the inner `steps` of each side.
            points: (points, 2).
        """
        positions = self.weights(points) @ corners
        if self.degree > 1:
            blend = self._blend(points)
            positions += blend @ bends.reshape(len(bends), blend.shape[1], bends.shape[-1])
        return positions

    def positions(self, corners: Array, bends: Array, bubbles: Array) -> Array:
        """The positions (faces, nodes, 3) of all nodes. Any surplus of `bubbles` is ignored."""
        positions = self.blended(corners, bends, self.nodes)
        inside = positions[:, self.num_corners * self.degree :]
        inside += bubbles[:, : inside.shape[1]]
        return positions

    def bubbles(self, positions: Array, bends: Array) -> Array:
        """The bubbles of faces with some bends, from all their nodes (faces, nodes, 3)."""
        relative = positions - positions[:, :1]
        blend = self.blended(relative[:, : self.num_corners], bends, self.interior)
        return relative[:, self.num_corners * self.degree :] - blend

    def coefficients(self, values: Array) -> Array:
        """The polynomials (faces, size, terms) that have some values (faces, nodes, size).

        Their variables are ξ = 2u - 1 and η = 2v - 1.
        """
        num_faces, num_nodes, size = values.shape
        columns = values.swapaxes(0, 1).reshape(num_nodes, -1)
        solved = np.linalg.solve(self._monomials(self.nodes), columns)
        return solved.T.reshape(num_faces, size, num_nodes)

    def interpolation(self, points: Array, derivative: tuple[int, int] = (0, 0)) -> Array:
        """The matrix (points, nodes) from values at the nodes to a derivative by ξ and η."""
        at_points = self._monomials(points, derivative)
        return np.linalg.solve(self._monomials(self.nodes).T, at_points.T).T

    def is_regular(self, positions: Array, margin: float) -> Array:
        """Whether each face's Jacobian is proved to exceed `margin` times that of the flat face.

        The difference of the two is a polynomial, which is positive if all its Bernstein
        coefficients are. `positions` (faces, nodes, 2) are the nodes, projected on the flat face.
        """
        slopes, to_bernstein = _jacobian_tables(self)
        flat = self.weights(self.nodes) @ positions[:, : self.num_corners]
        excess = _jacobians(positions, slopes) - margin * _jacobians(flat, slopes)
        return (excess @ to_bernstein.T > 0).all(axis=1)

    def _monomials(self, points: Array, derivative: tuple[int, int] = (0, 0)) -> Array:
        return monomials(2 * points - 1, self.powers, derivative)

    def _blend(self, points: Array) -> Array:
        """The matrix (points, bends) that extends the bends of all sides into the face.

        A square gets a Coons patch. On a triangle, the bend t (1 - t) q(t) of a side becomes
        b₀ b₁ q((1 + b₁ - b₀) / 2), where b₀ and b₁ are the barycentric weights of the side's ends.
        """
        inner = self.steps[1:-1]
        if self.num_corners == 3:
            at_start = self.weights(points)
            at_end = np.roll(at_start, -1, axis=1)
            t = (1 + at_end - at_start) / 2
            fading = at_start * at_end
        else:
            u, v = points.T
            t = np.column_stack([u, v, 1 - u, 1 - v])
            fading = t * (1 - t) * np.roll(t, 1, axis=1)
        blend = fading[..., None] * lagrange(inner, t) / (inner * (1 - inner))
        return blend.reshape(len(points), self.num_corners * len(inner))


def _indices(num_corners: int, degree: int) -> Array:
    """The integer coordinates (nodes, 2) of a lattice's nodes, in Gmsh's order."""
    if degree <= 0:
        return np.zeros((int(degree == 0), 2), np.int64)
    corners = _CORNERS[num_corners]
    directions = np.roll(corners, -1, axis=0) - corners
    on_sides = degree * corners[:, None] + np.arange(1, degree)[:, None] * directions[:, None]
    inner_degree = degree - 3 if num_corners == 3 else degree - 2
    inside = 1 + _indices(num_corners, inner_degree)
    return np.concatenate([degree * corners, on_sides.reshape(-1, 2), inside])


def _jacobians(positions: Array, slopes: Array) -> Array:
    """The Jacobians (faces, points) of plane faces, given their nodes (faces, nodes, 2)."""
    x, y = np.moveaxis(positions, 2, 0).copy()
    by_xi, by_eta = slopes
    return (x @ by_xi.T) * (y @ by_eta.T) - (x @ by_eta.T) * (y @ by_xi.T)


@functools.cache
def _jacobian_tables(lattice: Lattice) -> tuple[Array, Array]:
    """What `is_regular` needs, at enough points to determine the Jacobian as a polynomial.

    Returns:
        The two matrices (2, points, nodes) that differentiate, and the matrix that takes values at
        the points to Bernstein coefficients.
    """
    n = 2 * lattice.degree - 1
    samples = Lattice(lattice.num_corners, n, is_even=False)
    slopes = [lattice.interpolation(samples.nodes, derivative) for derivative in [(1, 0), (0, 1)]]

    u, v = samples.nodes.T[:, :, None]
    i, j = samples.powers.T
    binomial = np.vectorize(math.comb, otypes=[float])
    if lattice.num_corners == 3:
        rest = binomial(n - i, j) * (1 - u - v) ** (n - i - j)
    else:
        rest = binomial(n, j) * (1 - u) ** (n - i) * (1 - v) ** (n - j)
    bernstein = binomial(n, i) * u**i * v**j * rest
    return np.array(slopes), np.linalg.inv(bernstein)
