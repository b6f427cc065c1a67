"""Integrals round a cell, where a virtual function is a known polynomial on each side."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Legendre

from vem_petsc.element.cell.interval import gauss, lagrange, lobatto
from vem_petsc.element.cell.quadrature import Shapes
from vem_petsc.kernels import linalg
from vem_petsc.kernels.machine import Instruction, operands
from vem_petsc.kernels.simd import WIDTH, keep_rolled, registers, splat
from vem_petsc.utilities.arrays import Array


class Perimeter:
    """A quadrature on the sides: Gauss-Lobatto's at the nodes if that is exact, or else Gauss's.

    Args:
        shapes: The cells.
        order: The order k.
        exactness: The degree of the polynomials to be integrated.
        basis: Gives the values of the cells' polynomials at any points.
        area: The area |E| of each cell.

    Attributes:
        table: The cells' polynomials at the quadrature points.
        normals: For each axis, the weights of n dℓ / |E|.
    """

    def __init__(
        self,
        shapes: Shapes,
        order: int,
        exactness: int,
        basis: Callable[[Array], Array],
        area: Array,
    ) -> None:
        self._shapes = shapes
        self._order = order
        self._basis = basis
        self._is_nodal = exactness < 2 * order and not shapes.is_curved
        if self._is_nodal:
            t = lobatto(order)
            weights = _lobatto_weights(order)
        else:
            t, weights = gauss(shapes.gauss_count(exactness))
        self.table = basis(shapes.on_sides(t[:-1] if self._is_nodal else t))
        self._tangents = shapes.on_sides(t, derivative=1)
        self._tangents *= np.tile(weights, shapes.num_sides)[:, None] * (1 / area)
        self.normals = [self._at_points(self._tangents[1]), self._at_points(-self._tangents[0])]

    @functools.cached_property
    def mean_weights(self) -> Array:
        """The weights of the mean over the boundary."""
        x, y = self._tangents
        lengths = self._at_points(np.sqrt(x * x + y * y))
        return lengths * (1 / linalg.total(lengths))

    def at_nodes(self) -> Array:
        """The polynomials at the nodes."""
        if self._is_nodal:
            return self.table
        return self._basis(self._shapes.on_sides(lobatto(self._order)[:-1]))

    def integrate(self, table: Array, weights: Array, out: Array) -> None:
        """Write ∮ q v into the nodes' columns of `out`, for each q of a table and each node's v."""
        sides = self._shapes.num_sides
        integrals = out[:, :, : sides * self._order]
        if self._is_nodal:
            np.multiply(table, weights[:, None], integrals)
        else:
            integrals.fill(0.0)
            trace = _trace(self._order, weights.shape[1] // sides)
            _integrate_traces(0, integrals, table, weights[:, None], trace)

    def _at_points(self, weights: Array) -> Array:
        """Merge the weights of the nodal rule at each vertex, which belongs to two sides."""
        if not self._is_nodal:
            return weights
        by_side = weights.reshape(len(weights), -1, self._order + 1, WIDTH)
        merged = by_side[:, :, :-1].copy()
        merged[:, 1:, 0] += by_side[:, :-1, -1]
        merged[:, 0, 0] += by_side[:, -1, -1]
        return merged.reshape(len(weights), -1, WIDTH)


@functools.cache
def _lobatto_weights(order: int) -> Array:
    return 1 / (order * (order + 1) * Legendre.basis(order, [0, 1])(lobatto(order)) ** 2)


@functools.cache
def _trace(degree: int, count: int) -> Array:
    """The values (points, nodes) at a side's Gauss points of its nodal functions."""
    return linalg.shared(lagrange(lobatto(degree), gauss(count)[0]))


@Instruction
def _integrate_traces(call: int, groups: int) -> None:
    """Add Σ weights q v over each side's Gauss points, for each q and each node's function v."""
    for g in range(groups):
        _, out, q, weights, trace = operands(call, g)
        count = trace.rows
        degree = trace.columns - 1
        sides = weights.columns // count
        sums = registers(4)
        for side in range(sides):
            for node in range(degree + 1):
                dof = side * degree + node if side < sides - 1 or node < degree else 0
                for i in range(0, q.rows, 4):  # Four sums hide the latency of the additions.
                    for row in range(4):
                        sums[row] = splat(0.0)
                    for p in range(count):
                        keep_rolled(p)
                        weighted = weights[0, side * count + p] * trace[p, node]
                        for row in range(4):
                            sums[row] += q[min(i + row, q.rows - 1), side * count + p] * weighted
                    for row in range(4):
                        if i + row < q.rows:
                            out[i + row, dof] += sums[row]
