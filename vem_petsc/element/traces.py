"""A function on the sides of its cell, where it is a known polynomial and needs no projection.

A side sees only its own k + 1 dofs, so they are picked by their indices. A matrix that picked them
would make the cost of a boundary integral cubic in a cell's number of sides.
"""

import functools
from collections.abc import Callable

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.cell.interval import lagrange, lobatto
from vem_petsc.element.kernels import linalg
from vem_petsc.element.kernels.linalg import add_product, gram, product, transpose
from vem_petsc.element.kernels.simd import WIDTH
from vem_petsc.element.local import Tabulation, Terms
from vem_petsc.element.projectors import Derivative, Element


class Trace:
    """The values of v, or of its `derivative` along them, on some `sides` (sides) of each cell.

    The parameters `t` are a plain array for all the cells, or (1) in lanes for one point in each.

    Attributes:
        nodes: The dofs (sides, k + 1) on each side.
        shapes: The values (k + 1, points) of their functions.
    """

    def __init__(self, element: Element, sides: Array, t: Array, derivative: int = 0) -> None:
        k, self._num_dofs = element.degree, element.num_dofs
        self.nodes = (k * sides[:, :, None] + np.arange(k + 1)[:, None]) % element.num_nodes
        if t.ndim == 1:
            self.shapes = _shapes(k, tuple(t), derivative)
        else:
            values = lagrange(lobatto(k), t, derivative)
            self.shapes = np.ascontiguousarray(np.moveaxis(values, -1, 1))

    def evaluate(self, dofs: Array) -> Array:
        """The values at the points of the function with these dofs."""
        nodal = np.take_along_axis(dofs[:, :, None], self.nodes, axis=1)
        return product(np.ascontiguousarray(nodal), self.shapes).reshape(len(dofs), -1, WIDTH)

    def integrate(self, weights: Array) -> Array:
        """Σ weights v over the points, for the function v of each dof."""
        vector = linalg.zeros(len(weights), self._num_dofs)
        by_side = weights.reshape(*self.nodes.shape[:2], -1, WIDTH)
        groups, lanes = np.arange(len(weights)).reshape(-1, 1, 1, 1), np.arange(WIDTH)
        np.add.at(vector, (groups, self.nodes, lanes), product(by_side, transpose(self.shapes)))
        return vector


SideTabulator = Callable[[Derivative], Tabulation | Trace]


def add_boundary_terms(
    matrix: Array, terms: Terms, test: SideTabulator, trial: SideTabulator
) -> None:
    """Add Σ ∮ c ∂v ∂u, in which values are traces and derivatives are projections."""
    for (alpha, beta), coefficient in terms.items():
        v, u = test(alpha), trial(beta)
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
    blocks = blocks.reshape(*v.nodes.shape[:2], *blocks.shape[1:])[..., :count]
    groups, lanes = np.arange(len(blocks)).reshape(-1, 1, 1, 1, 1), np.arange(count)
    rows, columns = v.nodes[:, :, :, None, :count], u.nodes[:, :, None, :, :count]
    np.add.at(matrix, (groups, rows, columns, lanes), blocks)


@functools.lru_cache(maxsize=128)
def _shapes(degree: int, parameters: tuple[float, ...], derivative: int) -> Array:
    return linalg.shared(lagrange(lobatto(degree), np.array(parameters), derivative).T)
