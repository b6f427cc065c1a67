"""A function on the sides of its cell, where it is a known polynomial and needs no projection.

A side sees only its own few dofs, so they are picked by their indices. A matrix that picked them
would make the cost of a boundary integral cubic in a cell's number of sides.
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
    """A polynomial on some sides of each cell, whose values at `nodes` are dofs.

    Args:
        num_dofs: How many dofs a cell has.
        dofs: The indices (sides, nodes) of the dofs on each side.
        nodes: The parameters of those dofs along a side.
        t: The points' parameters. A 1D array serves all the cells; an array (1) in lanes gives
            each cell one point of its own.
        derivative: How often the polynomial is differentiated along the side.

    Attributes:
        shapes: The values (nodes, points) of the shape functions.
    """

    def __init__(
        self, num_dofs: int, dofs: Array, nodes: Array, t: Array, derivative: int = 0
    ) -> None:
        self._num_dofs = num_dofs
        self.dofs = dofs
        if t.ndim == 1:
            self.shapes = _shapes(tuple(nodes), tuple(t), derivative)
        else:
            self.shapes = np.ascontiguousarray(np.moveaxis(lagrange(nodes, t, derivative), -1, 1))

    def evaluate(self, dofs: Array) -> Array:
        """The values at the points of the function with these dofs."""
        nodal = np.take_along_axis(dofs[:, :, None], self.dofs, axis=1)
        return product(np.ascontiguousarray(nodal), self.shapes).reshape(len(dofs), -1, WIDTH)

    def integrate(self, weights: Array) -> Array:
        """Σ weights v over the points, for the function v of each dof."""
        vector = linalg.zeros(len(weights), self._num_dofs)
        by_side = weights.reshape(*self.dofs.shape[:2], -1, WIDTH)
        groups = np.arange(len(weights)).reshape(-1, 1, 1, 1)
        lanes = np.arange(WIDTH)
        np.add.at(vector, (groups, self.dofs, lanes), product(by_side, transpose(self.shapes)))
        return vector


SideTabulator = Callable[[Derivative], Tabulation | Trace]


def add_boundary_terms(
    matrix: Array, terms: Terms, test: SideTabulator, trial: SideTabulator
) -> None:
    """Add Σ ∮ c ∂v ∂u, in which values are traces and derivatives are projections."""
    for (alpha, beta), coefficient in terms.items():
        v = test(alpha)
        u = trial(beta)
        if isinstance(v, Trace):
            if isinstance(u, Trace):
                _add_blocks(matrix, v, coefficient, u)
            else:
                add_product(matrix, transpose(_moments(v, coefficient, u)), u.projector)
        elif isinstance(u, Trace):
            add_product(matrix, transpose(v.projector), _moments(u, coefficient, v))
        else:
            weighted = product(gram(v.table, coefficient, u.table), u.projector)
            add_product(matrix, transpose(v.projector), weighted)


def _moments(trace: Trace, coefficient: Array, polynomials: Tabulation) -> Array:
    """∮ c q v (polynomials, dofs)."""
    rows = polynomials.table.swapaxes(0, 1)
    return np.stack([trace.integrate(coefficient * row) for row in rows], axis=1)


def _add_blocks(matrix: Array, v: Trace, coefficient: Array, u: Trace) -> None:
    """Add ∮ c v u, which couples only the dofs of one side."""
    count = matrix.shape[-1]
    by_side = coefficient.reshape(-1, v.shapes.shape[2], WIDTH)
    blocks = gram(v.shapes, by_side, u.shapes)
    blocks = blocks.reshape(*v.dofs.shape[:2], *blocks.shape[1:])[..., :count]
    groups = np.arange(len(blocks)).reshape(-1, 1, 1, 1, 1)
    lanes = np.arange(count)
    rows = v.dofs[:, :, :, None, :count]
    columns = u.dofs[:, :, None, :, :count]
    np.add.at(matrix, (groups, rows, columns, lanes), blocks)


@functools.lru_cache(maxsize=128)
def _shapes(nodes: tuple[float, ...], parameters: tuple[float, ...], derivative: int) -> Array:
    return linalg.shared(lagrange(np.array(nodes), np.array(parameters), derivative).T)
