"""What scalar elements share: values at nodes, and moments against the orthonormal polynomials.

The moments m₀, m₁, ... of v are the cell means of v q₀, v q₁, and so on. A global vector holds the
*stored moments* m₀, m₀ + c m₁, m₀ + c m₂, and so on, in their place. The function 1 then has all
its entries equal to 1, as with Lagrange elements. So `u.x.array[:] = 1`, constant boundary values
and PETSc's multigrid can all take a constant vector to be a constant function.

The factor c is `moment_scale`. It is 1, except at high order and in thin cells.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.element.cell.basis import dimension, orthonormal_basis
from vem_petsc.element.cell.quadrature import Shapes
from vem_petsc.element.families.family import Family, Points
from vem_petsc.element.traces import Trace
from vem_petsc.kernels import linalg
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True)
class ScalarFamily(Family):
    """A scalar element whose space contains the polynomials up to its `degree`."""

    @property
    @abc.abstractmethod
    def moment_degree(self) -> int:
        """The degree up to which a cell has moments, or -1 if it has none."""

    @property
    def dof_counts(self) -> tuple[int, int, int]:
        num_nodes = len(self.nodes)
        on_vertex = min(num_nodes, 1)
        on_edge = max(num_nodes - 2, 0)
        return on_vertex, on_edge, dimension(self.moment_degree)

    def from_stored(self, dofs: Array, shapes: Shapes) -> None:
        _, _, num_moments = self.dof_counts
        if num_moments <= 1:
            return

        mean = dofs[:, -num_moments, None]
        higher_moments = dofs[:, 1 - num_moments :]
        higher_moments -= mean
        higher_moments /= self.moment_scale(shapes.is_thin)

    def to_stored(self, tensors: Array, shapes: Shapes, axis: int) -> None:
        """Apply the transpose of `from_stored` along the axis."""
        _, _, num_moments = self.dof_counts
        if num_moments <= 1:
            return

        rows = tensors.swapaxes(1, axis)
        if rows.ndim == 3:  # A vector becomes a matrix of one column.
            rows = rows[:, :, None]
        mean_row = rows[:, -num_moments, None]
        higher_rows = rows[:, 1 - num_moments :]

        scale = self.moment_scale(shapes.is_thin)
        if scale > 1:
            higher_rows *= 1 / scale
        ones = linalg.shared(np.ones((1, num_moments - 1)))
        linalg.subtract_product(mean_row, ones, higher_rows)

    def trace(self, num_sides: int, sides: Array, t: Array, derivative: int) -> Trace:
        """The polynomial through the nodes of some sides, or a derivative of it."""
        on_vertex, on_edge, _ = self.dof_counts
        per_side = on_vertex + on_edge
        dofs = per_side * sides[:, :, None] + np.arange(len(self.nodes))[:, None]
        dofs = np.where(dofs < per_side * num_sides, dofs, 0.0)  # The last side ends at vertex 0.
        return Trace(self.num_dofs(num_sides), dofs, self.nodes, t, derivative)

    def sampling(self, shapes: Shapes) -> tuple[Array, int]:
        return self.nodes[:-1], 2 * max(self.degree, 1)

    def interpolant(
        self, points: Sequence[Points], samples: Sequence[Array], weights: Array
    ) -> Array:
        if self.moment_degree < 0:
            return samples[0]

        inside = points[-1]
        *at_nodes, values = samples
        shapes = inside.shapes
        mean_weights = weights / weights.sum(axis=1, keepdims=True)
        _, table = orthonormal_basis(
            inside.relative, mean_weights, self.moment_degree, shapes.is_slim
        )

        # One value is subtracted before integrating, so that the moments of a constant are exact.
        offset = values[:, :1]
        moments = linalg.apply(table, mean_weights * (values - offset))
        moments[:, 1:] = moments[:, :1] + self.moment_scale(shapes.is_thin) * moments[:, 1:]
        return np.concatenate([*at_nodes, moments + offset], axis=1)
