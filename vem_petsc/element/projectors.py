"""The enhanced virtual element of order k, and its projections onto polynomials.

A cell's degrees of freedom are the values around its boundary (each vertex, then the k - 1
inner Gauss-Lobatto nodes of the side that starts there), followed by the cell means of v q_i
for the basis polynomials q_i of degree up to k - 2. A projector is a matrix (polynomials, dofs)
that gives the coefficients in that basis.

The equations hold in each cell's *frame*: local coordinates in which the cell is not thin; see
`cell.frames`. Only the derivatives that are handed to forms are taken in the chart.
"""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

import numpy as np

from vem_petsc.element.cell.basis import dimension, orthonormal_basis, tabulate
from vem_petsc.element.cell.frames import Frames
from vem_petsc.element.cell.quadrature import Quadrature, Shapes
from vem_petsc.element.derivatives import GRADIENT, Derivative
from vem_petsc.element.perimeter import Perimeter
from vem_petsc.kernels import linalg
from vem_petsc.kernels.linalg import apply, gram, product, subtract_product, transpose
from vem_petsc.kernels.machine import python_call
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import Cache

T = TypeVar("T")


class Element:
    """The element on a batch of cells. Each projector is computed when it is first needed.

    Args:
        shapes: The cells, in their frames.
        frames: The maps from the chart into those frames.
        degree: The order k.
        gradient_degree: The degree ℓ of the projected gradient, at least k - 1.
        rule: A quadrature that is exact to twice the higher of those two degrees.

    Attributes:
        area: The area |E| (1) of each cell.
        points: The points of the rule.
        mean_weights: The weights of the rule, divided by the area.
        recurrence: The recurrence that defines the orthonormal basis.
        table: The values (polynomials, points) of that basis.
    """

    def __init__(
        self, shapes: Shapes, frames: Frames, degree: int, gradient_degree: int, rule: Quadrature
    ) -> None:
        self.shapes = shapes
        self.frames = frames
        self.degree = degree
        self.gradient_degree = gradient_degree
        self.max_degree = max(degree, gradient_degree)
        self.num_nodes = shapes.num_sides * degree
        self.num_moments = dimension(degree - 2)
        self.num_dofs = self.num_nodes + self.num_moments

        self.points, weights = rule
        self.area = linalg.total(weights)
        self.mean_weights = weights * (1 / self.area)
        self.recurrence, self.table = orthonormal_basis(
            self.points, self.mean_weights, self.max_degree, shapes.is_slim
        )
        self._cache: Cache[object] = Cache()

    def kept(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """`make(self, *arguments)`, computed once. Families cache their projectors this way."""
        # The result may refer to the element, so `make` gets a weak proxy. A reference cycle would
        # keep the arrays of both alive until the next garbage collection.
        result = self._cache.get((make, *arguments), lambda: make(weakref.proxy(self), *arguments))
        return cast(T, result)

    def tabulate(self, points: Array) -> Array:
        """The values (polynomials, points) of the basis at any points of the cells."""
        if points is self.points:
            return self.table
        return tabulate(self.recurrence, points, self.max_degree)

    def differentiate(self, polynomials: Array, axis: int) -> Array:
        """Differentiate along a chart axis. Each polynomial is a column of coefficients."""
        count = polynomials.shape[1]
        derivatives = self.frames.chain_rule(self.derivatives)[axis]
        return product(transpose(derivatives[:, :count, :count]), polynomials)

    def derivative_of(self, polynomials: Array, derivative: Derivative) -> Array:
        """Like `differentiate`, for a derivative of any order."""
        for axis in (0, 1):
            for _ in range(derivative[axis]):
                polynomials = self.differentiate(polynomials, axis)
        return polynomials

    @functools.cached_property
    def elliptic_projector(self) -> Array:
        """Π∇ (degree k): ∫∇Π∇v·∇q = ∫∇v·∇q for all q, and Π∇v has the boundary mean of v."""
        if self.shapes.is_bent:
            return self._least_squares_projector()

        # The gradients determine all coefficients but the first, which belongs to the constant.
        groups = len(self.area)
        count = dimension(self.degree)
        lower = dimension(self.degree - 1)
        stiffness = linalg.zeros(groups, count - 1, count - 1)
        projector = linalg.zeros(groups, count, self.num_dofs)
        for derivatives, gradient in zip(self.derivatives, self._known_gradient, strict=True):
            slopes = derivatives[:, 1:count, :lower]
            linalg.add_lower_product(stiffness, slopes, transpose(slopes), upper=True)
            linalg.add_lower_product(projector[:, 1:], slopes, gradient[:, :lower])
        linalg.solve(stiffness, projector[:, 1:], is_definite=True)

        # The boundary mean determines the constant.
        perimeter = self._perimeter
        perimeter.integrate(perimeter.table[:, :1], perimeter.mean_weights, projector[:, :1])
        means = apply(perimeter.table[:, 1:count], perimeter.mean_weights)
        subtract_product(projector[:, :1], means[:, None], projector[:, 1:])
        return projector

    @functools.cached_property
    def value_projector(self) -> Array:
        """Π⁰ (degree k): the moments up to degree k - 2 are dofs, and the rest come from Π∇v."""
        if self.num_moments == 0:
            return self.enhanced_moments

        projector = linalg.empty(len(self.area), dimension(self.degree), self.num_dofs)
        projector[:, : self.num_moments] = _unit_rows(self.num_moments, self.num_nodes)
        projector[:, self.num_moments :] = self.enhanced_moments
        return projector

    @functools.cached_property
    def enhanced_moments(self) -> Array:
        """The rows of Π∇ of degrees k - 1 and k. They are all that a load vector needs of Π∇."""
        return self.elliptic_projector[:, self.num_moments :]

    @property
    def has_elliptic_projector(self) -> bool:
        """Whether Π∇ has been computed."""
        return "elliptic_projector" in vars(self)

    @functools.cached_property
    def gradient_projector(self) -> list[Array]:
        """Π⁰∇ (degree ℓ), for each axis: ∫Π⁰∂v q = ∮v q n - ∫Π⁰v ∂q for all q."""
        return self.frames.chain_rule(self.gradient_in_frame)

    @functools.cached_property
    def gradient_in_frame(self) -> list[Array]:
        """Π⁰∇ for each axis of the frame."""
        if self.gradient_degree < self.degree:
            return self._known_gradient

        # Subtract the part of ∫Π⁰v ∂q that comes from the moments of degrees k - 1 and k.
        rows = slice(dimension(self.degree - 1), dimension(self.gradient_degree))
        enhanced = slice(self.num_moments, dimension(self.degree))
        projectors = [known.copy() for known in self._known_gradient]
        for projector, derivatives in zip(projectors, self.derivatives, strict=True):
            slopes = derivatives[:, rows, enhanced]
            subtract_product(projector[:, rows], slopes, self.value_projector[:, enhanced])
        return projectors

    @functools.cached_property
    def basis_dofs(self) -> Array:
        """D (dofs, polynomials): the dofs of each basis polynomial. D Π∇ gives the dofs of Π∇v."""
        dofs = linalg.zeros(len(self.area), dimension(self.degree), self.num_dofs)
        dofs[:, :, : self.num_nodes] = self._at_nodes()
        dofs[:, : self.num_moments, self.num_nodes :] = _unit_rows(self.num_moments, 0)
        return transpose(dofs)

    @functools.cached_property
    def remainder(self) -> Array:
        """R = I - D Π∇ (dofs, dofs), which gives the dofs of v - Π∇v.

        This dense matrix suits cells with few sides. For other cells, see the module `remainder`.
        """
        remainder = linalg.empty(len(self.area), self.num_dofs, self.num_dofs)
        remainder[...] = _unit_rows(self.num_dofs, 0)
        at_nodes = transpose(self._at_nodes())
        subtract_product(remainder[:, : self.num_nodes], at_nodes, self.elliptic_projector)
        remainder[:, self.num_nodes :] -= self.elliptic_projector[:, : self.num_moments]
        return remainder

    def _at_nodes(self) -> Array:
        """The values (polynomials, nodes) of the basis up to degree k at the nodes."""
        return self._perimeter.at_nodes()[:, : dimension(self.degree)]

    def _least_squares_projector(self) -> Array:
        """In a bent cell, Π∇v is replaced by the polynomial whose dofs are nearest to those of v.

        A bent cell is an L or an arc with thin arms. A slope across one arm would make the usual
        Π∇v huge at the far end of another.
        """
        # The normal equations would lose all digits on a thin arc, whose nodes lie near a conic.
        projector = linalg.empty(len(self.area), dimension(self.degree), self.num_dofs)
        _pseudoinverse(projector, self.basis_dofs)
        return projector

    @functools.cached_property
    def _perimeter(self) -> Perimeter:
        exactness = self.max_degree + max(self.degree - 1, self.gradient_degree)
        basis = functools.partial(tabulate, self.recurrence, degree=self.max_degree)
        return Perimeter(self.shapes, self.degree, exactness, basis, self.area)

    @functools.cached_property
    def derivatives(self) -> list[Array]:
        """For each axis of the frame, the differentiation matrix D with ∂q_i = Σ D_ij q_j.

        For q_j of lower degree than q_i, ∫q_i ∂q_j vanishes, which leaves |E| D_ij = ∮q_i q_j n.
        """
        matrices = [gram(self._perimeter.table, normal) for normal in self._perimeter.normals]
        for matrix in matrices:
            matrix *= _lower_degree(self.max_degree)
        return matrices

    @functools.cached_property
    def _known_gradient(self) -> list[Array]:
        """The part of Π⁰∇ that the dofs give directly. Up to degree k - 1, that is all of Π⁰∇."""
        perimeter = self._perimeter
        count = dimension(self.gradient_degree)
        normals = perimeter.normals
        parts = [linalg.empty(len(self.area), count, self.num_dofs) for _ in GRADIENT]
        for part, normal, derivatives in zip(parts, normals, self.derivatives, strict=True):
            perimeter.integrate(perimeter.table[:, :count], normal, part)
            of_moments = part[:, :, self.num_nodes :]
            np.negative(derivatives[:, :count, : self.num_moments], out=of_moments)
        return parts


@python_call
def _pseudoinverse(out: Array, matrices: Array) -> None:
    by_cell = np.nan_to_num(linalg.from_lanes(matrices))
    out[...] = linalg.to_lanes(np.linalg.pinv(by_cell))


@functools.lru_cache(maxsize=64)
def _unit_rows(count: int, start: int) -> Array:
    """The matrix [0 I] that picks the last `count` entries of a vector of `start + count`."""
    return linalg.shared(np.eye(count, start + count, start))


@functools.cache
def _lower_degree(max_degree: int) -> Array:
    """The matrix that is 1 where q_j has a lower degree than q_i, and 0 elsewhere."""
    degrees = np.repeat(np.arange(max_degree + 1), np.arange(1, max_degree + 2))
    return linalg.shared(degrees[:, None] > degrees)
