"""The gap between what a virtual function is on its sides, and what its projection is there.

Every virtual family has a *flux*: a plane field f whose flow through the sides is known, and whose
projection Πf is known in the cell. For a scalar v it is rot v = (∂₂v, -∂₁v), whose flow through a
side is the derivative of v along it. The *gap* is the known flow less that of Πf. It vanishes for
polynomials alone, so it completes the derivatives of Πf, and it stabilises.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.cell.interval import gauss, lagrange
from vem_petsc.element.cell.quadrature import Shapes
from vem_petsc.element.derivatives import OUTFLOW, Derivative
from vem_petsc.element.kernels import linalg
from vem_petsc.element.kernels.linalg import (
    add_product,
    apply,
    product,
    subtract_product,
    transpose,
)
from vem_petsc.element.kernels.simd import WIDTH
from vem_petsc.element.local import Tabulator, Terms
from vem_petsc.element.projectors import Element

# Each pair of derivatives of a flux multiplies the weight by this, over the cell's area.
_PER_DERIVATIVE = 5.0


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
        self.element, self.order = element, order
        self._in_frame, self._outflow = list(in_frame), outflow
        self._gaps: dict[int, Array] = {}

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
        count = element.shapes.gauss_count(2 * element.max_degree - 1)
        t, weights = gauss(count)
        tangent = [each[:, None] for each in element.shapes.on_sides(t, derivative=1)]
        x, y = (each[:, 0] for each in element.frames.components(tangent))
        normal = y, -x
        scale = np.tile(weights, element.shapes.num_sides)[:, None] / (x * x + y * y) / element.area
        table = element.tabulate(element.shapes.on_sides(t))[:, : dimension(degree)]
        gaps = transpose(self._at_gauss_points(count))
        for a, b in np.ndindex(2, 2):
            lowest = slopes[a][b][:, : dimension(degree)]
            add_product(lowest, table, gaps, weights=scale * normal[a] * normal[b])
        return slopes

    def gaps(self, order: int) -> Array:
        """The gap (dofs, points) at `order` Gauss points of each side.

        On a curved side it is first projected onto the polynomials of degree `order` - 1.
        """
        shapes = self.element.shapes
        count = shapes.gauss_count(2 * order - 1)
        gaps = self._at_gauss_points(count)
        if count == order:
            return gaps
        return side_moments(gaps, order, count) / node_weights(order, shapes)

    def _at_gauss_points(self, count: int) -> Array:
        if count not in self._gaps:
            element, t = self.element, gauss(count)[0]
            known = self._outflow(t)
            gaps = linalg.empty(len(element.area), *known.shape)
            gaps[...] = known[..., None]
            table = element.tabulate(element.shapes.on_sides(t))
            for f, normal in zip(self._in_frame, normals(element.shapes, t), strict=True):
                subtract_product(gaps, transpose(f), table[:, : f.shape[1]] * normal[:, None])
            self._gaps[count] = gaps
        return self._gaps[count]


def gap_key(derivatives: int) -> tuple[Derivative, Derivative]:
    """The key of the weight for terms that pair so many derivatives of two fluxes."""
    derivative = derivatives, *OUTFLOW[1:]
    return derivative, derivative


def is_gap_key(key: tuple[Derivative, ...]) -> bool:
    """Whether a weight is one of `GapStabilization`."""
    return key == gap_key(key[0][0])


class GapStabilization:
    """The term s Σ ∫ gap(v) gap(u) dt over the sides, for the fluxes of two families.

    The weight s follows from terms with a `gap_key`. Each adds the cell mean of its coefficient,
    times a power of the cell's area that gives it the right unit.
    """

    def __init__(self, test: Flux, trial: Flux) -> None:
        order, self._area = max(test.order, trial.order), test.element.area
        self._test, self._trial = test.gaps(order), trial.gaps(order)
        self._node_weights = node_weights(order, test.element.shapes)

    def add_form(self, matrix: Array, terms: Terms, symmetric: bool) -> None:
        """Add it to a matrix, perhaps only to the upper triangle."""
        weights = self._node_weights * linalg.total(self._density(terms))
        add_product(matrix, self._test, transpose(self._trial), symmetric, weights)

    def action(self, terms: Terms, dofs: Array) -> Array:
        """Its matrix times a function's dofs."""
        return self._unweighted(dofs) * linalg.total(self._density(terms))

    def add_weight_derivative(
        self, matrix: Array, slopes: Mapping[Derivative, Terms], unknown: Tabulator, dofs: Array
    ) -> None:
        """Add the derivative of `action`, given those of the terms by each ∂^γ of an unknown."""
        forces = self._unweighted(dofs)
        for gamma, slope in slopes.items():
            change = unknown(gamma).integrate(self._density(slope))
            add_product(matrix, forces[:, :, None], change[:, None])

    def _unweighted(self, dofs: Array) -> Array:
        return apply(self._test, self._node_weights * apply(transpose(self._trial), dofs))

    def _density(self, terms: Terms) -> Array:
        """Each point's part in the weight s."""
        parts = []
        for ((derivatives, *_), _), coefficient in terms.items():
            factor = 1 / self._area
            for _ in range(derivatives):
                factor = factor * _PER_DERIVATIVE / self._area
            parts.append(coefficient * factor)
        return functools.reduce(np.add, parts)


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
