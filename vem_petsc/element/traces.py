"""Traces: functions on the sides of their cell, where they are known and need no projection.

The trace on a side depends only on the few dofs of that side, so those are picked by their indices.
With a selection matrix instead, the cost of a boundary integral would be cubic in the number of
sides.
"""

import functools
from collections.abc import Callable

import numpy as np

from vem_petsc.element.cell.interval import lagrange
from vem_petsc.element.derivatives import Derivative
from vem_petsc.element.local import Tabulation, Terms
from vem_petsc.kernels import linalg
from vem_petsc.kernels.linalg import add_product, gram, product, transpose
from vem_petsc.kernels.machine import python_call
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.utilities.arrays import Array


class Trace:
    """A polynomial on some sides of each cell, whose values at the `nodes` are dofs.

    It has the same methods as a `Tabulation`.

    Args:
        num_dofs: How many dofs a cell has.
        dofs: The indices (sides, nodes) of the dofs on each side, as floats in lanes.
        nodes: The parameters of those dofs along a side.
        t: The parameters of the points. A 1D array serves all cells. An array (1) in lanes
            gives each cell a different point.
        derivative: How often the polynomial is differentiated along the side.

    Attributes:
        shape_functions: The values (nodes, points) of the Lagrange polynomials of the nodes.
    """

    def __init__(
        self, num_dofs: int, dofs: Array, nodes: Array, t: Array, derivative: int = 0
    ) -> None:
        self.num_dofs = num_dofs
        self.dofs = dofs
        if t.ndim == 1:
            self.shape_functions = _shared_shape_functions(tuple(nodes), tuple(t), derivative)
        else:
            self.shape_functions = linalg.empty(len(t), len(nodes), 1)
            _fill_shape_functions(self.shape_functions, nodes, t, derivative)

    @property
    def num_sides(self) -> int:
        """The number of sides in each cell on which the trace is taken."""
        return self.dofs.shape[1]

    def evaluate(self, dofs: Array) -> Array:
        """The values at the points, for the function that has these dofs."""
        at_nodes = linalg.take_rows(dofs[:, :, None], _flattened(self.dofs))
        by_side = product(at_nodes.reshape(*self.dofs.shape), self.shape_functions)
        return _flattened(by_side)

    def integrate(self, weights: Array) -> Array:
        """The sum over the points of weights times v, for each basis function v."""
        by_side = weights.reshape(len(weights), self.num_sides, -1, WIDTH)
        integrals = _flattened(product(by_side, transpose(self.shape_functions)))

        vector = linalg.zeros(len(weights), self.num_dofs)
        rows = _flattened(self.dofs)
        linalg.add_at(vector[:, :, None], integrals[:, :, None], rows, linalg.arange(1))
        return vector

    def table(self, groups: int) -> Array:
        """The values (dofs, points) of all the basis functions, in so many groups of cells."""
        count = self.shape_functions.shape[2]
        table = linalg.zeros(groups, self.num_dofs, self.num_sides * count)
        for side in range(self.num_sides):
            on_side = table[:, :, self.points_of(side)]
            linalg.add_at(on_side, self.shape_functions, self.dofs[:, side], linalg.arange(count))
        return table

    def points_of(self, side: int) -> slice:
        """The points that lie on one of the sides."""
        count = self.shape_functions.shape[2]
        return slice(side * count, (side + 1) * count)


SideTabulator = Callable[[Derivative], Tabulation | Trace]
"""Like a `Tabulator`, for points on sides. It gives a `Trace` for whatever is known exactly."""


def add_boundary_terms(
    matrix: Array, terms: Terms, test: SideTabulator, trial: SideTabulator
) -> None:
    """Add Σ ∮ c ∂v ∂u to a matrix. Each of the two factors is either a trace or a projection."""
    for (alpha, beta), coefficient in terms.items():
        v = test(alpha)
        u = trial(beta)
        if isinstance(v, Trace):
            if isinstance(u, Trace):
                _add_side_blocks(matrix, v, coefficient, u)
            else:
                add_product(matrix, transpose(_moments(v, coefficient, u)), u.projector)
        elif isinstance(u, Trace):
            add_product(matrix, transpose(v.projector), _moments(u, coefficient, v))
        else:
            weighted = product(gram(v.table, coefficient, u.table), u.projector)
            add_product(matrix, transpose(v.projector), weighted)


def _moments(trace: Trace, coefficient: Array, projection: Tabulation) -> Array:
    """∮ c q v (polynomials, dofs), for a projection's polynomials q and a trace's functions v."""
    count = projection.table.shape[1]
    moments = linalg.zeros(len(coefficient), count, trace.num_dofs)
    for side in range(trace.num_sides):
        points = trace.points_of(side)
        block = gram(projection.table[:, :, points], coefficient[:, points], trace.shape_functions)
        linalg.add_at(moments, block, linalg.arange(count), trace.dofs[:, side])
    return moments


def _add_side_blocks(matrix: Array, v: Trace, coefficient: Array, u: Trace) -> None:
    """Add ∮ c v u for two traces. Each side gives a small block that couples that side's dofs."""
    for side in range(v.num_sides):
        block = gram(v.shape_functions, coefficient[:, v.points_of(side)], u.shape_functions)
        linalg.add_at(matrix, block, v.dofs[:, side], u.dofs[:, side])


def _flattened(matrix: Array) -> Array:
    """The rows of a matrix, end to end."""
    return matrix.reshape(len(matrix), -1, WIDTH)


@python_call
def _fill_shape_functions(out: Array, nodes: Array, t: Array, derivative: int) -> None:
    out[...] = np.moveaxis(lagrange(nodes, t, derivative), -1, 1)


@functools.lru_cache(maxsize=128)
def _shared_shape_functions(
    nodes: tuple[float, ...], parameters: tuple[float, ...], derivative: int
) -> Array:
    return linalg.shared(lagrange(np.array(nodes), np.array(parameters), derivative).T)
