"""Gaps: the difference on a cell's sides between a virtual function and its projection.

Every virtual family has a *flux*. That is a plane field f whose flow through the sides is known
exactly, and whose projection Πf is known in the cell. The flux of a scalar v is its rotated
gradient (∂₂v, -∂₁v), whose flow through a side is the derivative of v along that side.

The *gap* is the known flow minus that of Πf. It vanishes only for polynomials, so it measures
what the projection misses. It has two uses: it corrects the derivatives of Πf, and it stabilises
forms; see `gap_terms`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.cell.interval import gauss, lagrange
from vem_petsc.element.cell.quadrature import Shapes
from vem_petsc.element.derivatives import Derivative
from vem_petsc.element.projectors import Element
from vem_petsc.element.traces import Trace
from vem_petsc.kernels import linalg
from vem_petsc.kernels.linalg import add_product, product, subtract_product, transpose
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import Cache


class FluxSymbols(NamedTuple):
    """The names by which a form reads a family's flux.

    Attributes:
        components: Each component of Πf as a pair (sign, derivative), which means their product.
        outflow: The derivative that gives the flow of f through a side.
    """

    components: tuple[tuple[int, Derivative], tuple[int, Derivative]]
    outflow: Derivative


class Flux:
    """The flux of each of a family's basis functions, in a batch of cells.

    Args:
        element: The cells and their polynomials.
        order: The order k. The flow through a side, per unit of its parameter, has degree k - 1.
        in_frame: The projectors (polynomials, dofs) for the components of Πf in the cells' frames.
        outflow: Gives the known flow through all sides, at some parameters of each.
    """

    def __init__(
        self,
        element: Element,
        order: int,
        in_frame: Sequence[Array],
        outflow: Callable[[Array], Trace],
    ) -> None:
        self.element = element
        self.order = order
        self._in_frame = list(in_frame)
        self._outflow = outflow
        self._gaps_by_count: Cache[Array] = Cache()
        self._gaps_by_order: Cache[Array] = Cache()

    @functools.cached_property
    def components(self) -> list[Array]:
        """The projectors for the two components of Πf in the chart."""
        return self.element.frames.components(self._in_frame)

    def gradient(self, degree: int) -> list[list[Array]]:
        """The projectors for the derivatives ∂f_a/∂s_b, indexed as [a][b].

        They obey Green's formula ∫ q ∂_b f_a = ∮ q f_a n_b - ∫ ∂_b q Πf_a for the polynomials q up
        to `degree`. On the sides, f is taken to be Πf plus the gap along the chart's normal n.
        """
        element = self.element
        slopes = [[element.differentiate(f, b) for b in (0, 1)] for f in self.components]
        if degree < 0:
            return slopes

        # The derivatives of Πf lack only the gap's part of the boundary integral.
        count = dimension(degree)
        table = self.table[:, :count]
        gaps = transpose(self._at_gauss_points(len(self.rule)))
        for a, b in np.ndindex(2, 2):
            weights = self._unit_flow[a] * self.weighted_normals[b] / element.area
            add_product(slopes[a][b][:, :count], table, gaps, weights=weights)
        return slopes

    @functools.cached_property
    def component_gaps(self) -> list[Array]:
        """Each component of f - Πf (dofs, points) at the points of the `rule` on the sides."""
        gaps = self._at_gauss_points(len(self.rule))
        return [gaps * component[:, None] for component in self._unit_flow]

    @functools.cached_property
    def rule(self) -> Array:
        """The Gauss points t on a side. They suffice to integrate a product of two projections."""
        count = self.element.shapes.gauss_count(2 * self.element.max_degree)
        t, _ = gauss(count)
        return t

    @functools.cached_property
    def table(self) -> Array:
        """The element's polynomials at the points of the `rule`."""
        return self.element.tabulate(self.element.shapes.on_sides(self.rule))

    @functools.cached_property
    def weighted_normals(self) -> list[Array]:
        """For each axis of the chart, the weights of n dℓ at the points of the `rule`."""
        weights = node_weights(len(self.rule), self.element.shapes)
        return [component * weights for component in self._normals]

    @functools.cached_property
    def _normals(self) -> tuple[Array, Array]:
        """The outward normal in the chart at the `rule`'s points. It has the tangent's length."""
        in_frame = self.element.shapes.on_sides(self.rule, derivative=1)
        as_matrices = [component[:, None] for component in in_frame]
        x, y = (matrix[:, 0] for matrix in self.element.frames.components(as_matrices))
        return y, -x

    @functools.cached_property
    def _unit_flow(self) -> list[Array]:
        """The vector along the normal whose flow through the side is 1, per unit of parameter."""
        x, y = self._normals
        return [component / (x * x + y * y) for component in (x, y)]

    def gaps(self, order: int) -> Array:
        """The gap (dofs, points) at `order` Gauss points of each side.

        On a curved side, the gap is first projected onto the polynomials of degree `order` - 1.
        """
        shapes = self.element.shapes
        count = shapes.gauss_count(2 * order - 1)
        if count == order:
            return self._at_gauss_points(count)

        def project() -> Array:
            moments = side_moments(self._at_gauss_points(count), order, count)
            return moments / node_weights(order, shapes)

        return self._gaps_by_order.get(order, project)

    def _at_gauss_points(self, count: int) -> Array:
        """The gap (dofs, points) at `count` Gauss points of each side, without any projection."""
        return self._gaps_by_count.get(count, lambda: self._compute_gaps(count))

    def _compute_gaps(self, count: int) -> Array:
        element = self.element
        t, _ = gauss(count)
        gaps = self._outflow(t).table(len(element.area))

        table = element.tabulate(element.shapes.on_sides(t))
        for projector, normal in zip(self._in_frame, normals(element.shapes, t), strict=True):
            polynomials = table[:, : projector.shape[1]]
            subtract_product(gaps, transpose(projector), polynomials * normal[:, None])
        return gaps


def normals(shapes: Shapes, t: Array) -> tuple[Array, Array]:
    """The outward normal in the frame at parameters `t` of each side, with the tangent's length."""
    x, y = shapes.on_sides(t, derivative=1)
    return y, -x


def node_weights(order: int, shapes: Shapes) -> Array:
    """The weights (points, 1) of `order` Gauss points on each side."""
    _, weights = gauss(order)
    return np.tile(weights, shapes.num_sides)[:, None]


def side_moments(table: Array, order: int, count: int) -> Array:
    """The moments of functions on each side against the Lagrange basis of `order` Gauss points.

    Args:
        table: The values (functions, sides × count) at `count` Gauss points of each side.
        order: The number of moments on each side.
        count: The number of quadrature points on each side.

    Returns:
        The integrals (functions, sides × order) over the sides' parameter.
    """
    groups, rows = table.shape[:2]
    by_side = table.reshape(groups, -1, count, WIDTH)
    return product(by_side, _weighted_lagrange(order, count)).reshape(groups, rows, -1, WIDTH)


@functools.lru_cache(maxsize=64)
def _weighted_lagrange(order: int, count: int) -> Array:
    """The matrix (count, order) that takes the values on one side to the `side_moments`."""
    nodes, _ = gauss(order)
    t, weights = gauss(count)
    return linalg.shared(weights[:, None] * lagrange(nodes, t))
