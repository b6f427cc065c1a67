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
from vem_petsc.kernels.simd import WIDTH
from vem_petsc.utilities.arrays import Array


class Trace:
    """A polynomial on some sides of each cell, whose values at the `nodes` are dofs.

    It has the same methods as a `Tabulation`.

    Args:
        num_dofs: How many dofs a cell has.
        dofs: The indices (sides, nodes) of the dofs on each side, in lanes.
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
        self._num_dofs = num_dofs
        self.dofs = dofs
        if t.ndim == 1:
            self.shape_functions = _shared_shape_functions(tuple(nodes), tuple(t), derivative)
        else:
            nodes_last = lagrange(nodes, t, derivative)
            self.shape_functions = np.ascontiguousarray(np.moveaxis(nodes_last, -1, 1))

    def evaluate(self, dofs: Array) -> Array:
        """The values at the points, for the function that has these dofs."""
        at_nodes = np.take_along_axis(dofs[:, :, None], self.dofs, axis=1)
        by_side = product(np.ascontiguousarray(at_nodes), self.shape_functions)
        return by_side.reshape(len(dofs), -1, WIDTH)

    def integrate(self, weights: Array) -> Array:
        """The sum over the points of weights times v, for each basis function v."""
        num_groups, num_sides = self.dofs.shape[:2]
        by_side = weights.reshape(num_groups, num_sides, -1, WIDTH)
        integrals = product(by_side, transpose(self.shape_functions))

        vector = linalg.zeros(len(weights), self._num_dofs)
        groups = np.arange(len(weights)).reshape(-1, 1, 1, 1)
        lanes = np.arange(WIDTH)
        np.add.at(vector, (groups, self.dofs, lanes), integrals)
        return vector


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
    polynomials = projection.table.swapaxes(0, 1)
    return np.stack([trace.integrate(coefficient * q) for q in polynomials], axis=1)


def _add_side_blocks(matrix: Array, v: Trace, coefficient: Array, u: Trace) -> None:
    """Add ∮ c v u for two traces. Each side gives a small block that couples that side's dofs."""
    num_groups, num_sides = v.dofs.shape[:2]
    num_lanes = matrix.shape[-1]  # Large matrices may have fewer lanes than WIDTH.

    # Each side of each group counts as a group of its own in the product.
    by_side = coefficient.reshape(-1, v.shape_functions.shape[2], WIDTH)
    blocks = gram(v.shape_functions, by_side, u.shape_functions)
    blocks = blocks.reshape(num_groups, num_sides, *blocks.shape[1:])[..., :num_lanes]

    groups = np.arange(num_groups).reshape(-1, 1, 1, 1, 1)
    rows = v.dofs[:, :, :, None, :num_lanes]
    columns = u.dofs[:, :, None, :, :num_lanes]
    lanes = np.arange(num_lanes)
    np.add.at(matrix, (groups, rows, columns, lanes), blocks)


@functools.lru_cache(maxsize=128)
def _shared_shape_functions(
    nodes: tuple[float, ...], parameters: tuple[float, ...], derivative: int
) -> Array:
    return linalg.shared(lagrange(np.array(nodes), np.array(parameters), derivative).T)
