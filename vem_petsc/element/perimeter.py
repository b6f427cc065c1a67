"""Integrals over a cell's boundary, where a virtual function is a known polynomial on each side."""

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
    """A quadrature rule on all sides of the cells.

    If the Gauss-Lobatto rule at the element's own nodes is exact, that rule is used. It is called
    *nodal*, and needs no interpolation of the functions. Otherwise a Gauss rule is used.

    Args:
        shapes: The cells.
        order: The order k.
        exactness: The degree of the polynomials to be integrated.
        basis: Gives the values of the cells' polynomials at any points.
        area: The area |E| of each cell.

    Attributes:
        table: The values (polynomials, points) of the cells' polynomials.
        normals: For each axis of the frame (see `cell.frames`), the weights (points) of n dℓ / |E|.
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
            distinct_t = t[:-1]  # The end of a side is the start of the next side.
        else:
            t, weights = gauss(shapes.gauss_count(exactness))
            distinct_t = t
        self.table = basis(shapes.on_sides(distinct_t))

        self._weighted_tangents = shapes.on_sides(t, derivative=1)
        self._weighted_tangents *= np.tile(weights, shapes.num_sides)[:, None] * (1 / area)
        x, y = self._weighted_tangents
        self.normals = [self._merge_at_vertices(y), self._merge_at_vertices(-x)]

    @functools.cached_property
    def mean_weights(self) -> Array:
        """The weights (points) of the mean over the boundary."""
        x, y = self._weighted_tangents
        lengths = self._merge_at_vertices(np.sqrt(x * x + y * y))
        return lengths * (1 / linalg.total(lengths))

    def at_nodes(self) -> Array:
        """The values (polynomials, nodes) of the cells' polynomials at the element's nodes."""
        if self._is_nodal:
            return self.table
        return self._basis(self._shapes.on_sides(lobatto(self._order)[:-1]))

    def integrate(self, table: Array, weights: Array, out: Array) -> None:
        """Compute Σ weights q v, for each polynomial q of a table and each node's basis function v.

        The sums are written to the columns of `out` (polynomials, dofs) that belong to the nodes.
        """
        num_sides = self._shapes.num_sides
        integrals = out[:, :, : num_sides * self._order]
        if self._is_nodal:
            np.multiply(table, weights[:, None], out=integrals)
        else:
            integrals.fill(0.0)
            points_per_side = weights.shape[1] // num_sides
            traces = _nodal_traces(self._order, points_per_side)
            _integrate_traces(0, integrals, table, weights[:, None], traces)

    def _merge_at_vertices(self, weights: Array) -> Array:
        """In a nodal rule, add up the two weights that each vertex gets from its two sides."""
        if not self._is_nodal:
            return weights

        by_side = weights.reshape(len(weights), -1, self._order + 1, WIDTH)
        merged = by_side[:, :, :-1].copy()
        merged[:, 1:, 0] += by_side[:, :-1, -1]
        merged[:, 0, 0] += by_side[:, -1, -1]
        return merged.reshape(len(weights), -1, WIDTH)


@functools.cache
def _lobatto_weights(order: int) -> Array:
    """The weights of the Gauss-Lobatto rule with `order` + 1 nodes on [0, 1]."""
    legendre = Legendre.basis(order, domain=[0, 1])
    return 1 / (order * (order + 1) * legendre(lobatto(order)) ** 2)


@functools.cache
def _nodal_traces(order: int, count: int) -> Array:
    """The values (points, nodes) of a side's nodal basis functions at `count` Gauss points."""
    t, _ = gauss(count)
    return linalg.shared(lagrange(lobatto(order), t))


@Instruction
def _integrate_traces(call: int, groups: int) -> None:
    """Add Σ weights q v to out (polynomials, nodes), for each row q and each node's function v.

    The points are the Gauss points of all sides, and `traces` comes from `_nodal_traces`.
    """
    for g in range(groups):
        _, out, q, weights, traces = operands(call, g)
        count = traces.rows
        order = traces.columns - 1
        num_sides = weights.columns // count

        # Four polynomials at a time give independent sums, which hide the latency of an addition.
        sums = registers(4)
        for side in range(num_sides):
            for node in range(order + 1):
                dof = side * order + node
                if dof == num_sides * order:  # The last side ends at the first vertex.
                    dof = 0

                for i in range(0, q.rows, 4):
                    for row in range(4):
                        sums[row] = splat(0.0)
                    for p in range(count):
                        keep_rolled(p)
                        point = side * count + p
                        weighted = weights[0, point] * traces[p, node]
                        for row in range(4):
                            sums[row] += q[min(i + row, q.rows - 1), point] * weighted
                    for row in range(4):
                        if i + row < q.rows:
                            out[i + row, dof] += sums[row]
