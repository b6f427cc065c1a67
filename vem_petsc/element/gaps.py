"""The gap between what a virtual function is on its sides, and what its projection is there.

Every virtual family has a *flux*: a plane field f whose flow through the sides is known, and whose
projection Πf is known in the cell. For a scalar v it is rot v = (∂₂v, -∂₁v), whose flow through a
side is the derivative of v along it. The *gap* is the known flow less that of Πf. It vanishes for
polynomials alone, so it completes the derivatives of Πf, and it stabilises.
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
from vem_petsc.kernels import linalg
from vem_petsc.kernels.linalg import (
    add_product,
    product,
    subtract_product,
    transpose,
)
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.utilities.arrays import Array


class FluxSymbols(NamedTuple):
    """How a form reads a family's flux.

    Attributes:
        components: The sign and the derivative that give each component of Πf.
        outflow: The derivative that gives the flow of f through a side.
    """

    components: tuple[tuple[int, Derivative], tuple[int, Derivative]]
    outflow: Derivative


class Flux:
    """The flux of each dof's function, in a batch of cells.

    Args:
        element: The cells and their polynomials.
        order: The order k. The flow through a side, per unit of its parameter, has degree k - 1.
        in_frame: The two components of Πf (polynomials, dofs), in each cell's frame.
        outflow: Gives that flow (dofs, sides × parameters) at some parameters of the sides.
    """

    def __init__(
        self,
        element: Element,
        order: int,
        in_frame: Sequence[Array],
        outflow: Callable[[Array], Array],
    ) -> None:
        self.element = element
        self.order = order
        self._in_frame = list(in_frame)
        self._outflow = outflow
        self._gaps: dict[int, Array] = {}
        self._projected_gaps: dict[int, Array] = {}

    @functools.cached_property
    def components(self) -> list[Array]:
        """The components of Πf in the chart."""
        return self.element.frames.components(self._in_frame)

    def gradient(self, degree: int) -> list[list[Array]]:
        """What stands for ∂f_a/∂s_b, for each a and b.

        It obeys Green's formula against the polynomials q up to `degree`: ∫ q ∂_b f_a is
        -∫ ∂_b q Πf_a + ∮ q f_a n_b. On the sides, f is Πf plus the gap along the chart's normal n.
        """
        element = self.element
        slopes = [[element.differentiate(f, b) for b in (0, 1)] for f in self.components]
        if degree < 0:
            return slopes
        table = self.table[:, : dimension(degree)]
        gaps = transpose(self._at_gauss_points(len(self.rule)))
        for a, b in np.ndindex(2, 2):
            weights = self._inverse_normals[a] * self.weighted_normals[b] / element.area
            add_product(slopes[a][b][:, : dimension(degree)], table, gaps, weights=weights)
        return slopes

    @functools.cached_property
    def component_gaps(self) -> list[Array]:
        """Each component on the sides less its projection, (dofs, points of the `rule`)."""
        gaps = self._at_gauss_points(len(self.rule))
        return [gaps * each[:, None] for each in self._inverse_normals]

    @functools.cached_property
    def rule(self) -> Array:
        """The parameters of enough Gauss points on a side for a product of two projections."""
        return gauss(self.element.shapes.gauss_count(2 * self.element.max_degree))[0]

    @functools.cached_property
    def table(self) -> Array:
        """The element's polynomials at those points."""
        return self.element.tabulate(self.element.shapes.on_sides(self.rule))

    @functools.cached_property
    def weighted_normals(self) -> list[Array]:
        """The chart's outward normal at those points, times their share of the perimeter."""
        weights = node_weights(len(self.rule), self.element.shapes)
        return [each * weights for each in self._normals]

    @functools.cached_property
    def _normals(self) -> tuple[Array, Array]:
        """The chart's outward normal, as long as the side's tangent."""
        tangent = [each[:, None] for each in self.element.shapes.on_sides(self.rule, derivative=1)]
        x, y = (each[:, 0] for each in self.element.frames.components(tangent))
        return y, -x

    @functools.cached_property
    def _inverse_normals(self) -> list[Array]:
        """The vector along the normal whose flow through the side is 1."""
        x, y = self._normals
        return [each / (x * x + y * y) for each in (x, y)]

    def gaps(self, order: int) -> Array:
        """The gap (dofs, points) at `order` Gauss points of each side.

        On a curved side it is first projected onto the polynomials of degree `order` - 1.
        """
        shapes = self.element.shapes
        count = shapes.gauss_count(2 * order - 1)
        if count == order:
            return self._at_gauss_points(count)
        if order not in self._projected_gaps:
            moments = side_moments(self._at_gauss_points(count), order, count)
            self._projected_gaps[order] = moments / node_weights(order, shapes)
        return self._projected_gaps[order]

    def _at_gauss_points(self, count: int) -> Array:
        if count not in self._gaps:
            element = self.element
            t = gauss(count)[0]
            known = self._outflow(t)
            gaps = linalg.empty(len(element.area), *known.shape)
            gaps[...] = known[..., None]
            table = element.tabulate(element.shapes.on_sides(t))
            for f, normal in zip(self._in_frame, normals(element.shapes, t), strict=True):
                subtract_product(gaps, transpose(f), table[:, : f.shape[1]] * normal[:, None])
            self._gaps[count] = gaps
        return self._gaps[count]


def normals(shapes: Shapes, t: Array) -> tuple[Array, Array]:
    """The outward normal on each side, as long as its tangent."""
    x, y = shapes.on_sides(t, derivative=1)
    return y, -x


def node_weights(order: int, shapes: Shapes) -> Array:
    """The weights (points, 1) of `order` Gauss points on each side."""
    return np.tile(gauss(order)[1], shapes.num_sides)[:, None]


def side_moments(table: Array, order: int, count: int) -> Array:
    """Integrate each row, given at `count` Gauss points a side, with the shape functions of those.

    The shape functions are those of `order` Gauss points.
    """
    groups, rows = table.shape[:2]
    by_side = table.reshape(groups, -1, count, WIDTH)
    return product(by_side, _weighted_shapes(order, count)).reshape(groups, rows, -1, WIDTH)


@functools.lru_cache(maxsize=64)
def _weighted_shapes(order: int, count: int) -> Array:
    t, weights = gauss(count)
    return linalg.shared(weights[:, None] * lagrange(gauss(order)[0], t))
