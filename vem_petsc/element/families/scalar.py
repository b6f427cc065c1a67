"""What scalar elements share: values at nodes, and moments against the orthonormal polynomials.

The moments are the cell means m₀, m₁, ... of v times those. A vector stores them as m₀, m₀ + m₁,
m₀ + m₂, .... The function 1 then has all its entries equal to 1, as with Lagrange elements, so that
`u.x.array[:] = c`, constant boundary values and PETSc's multigrid all mean what they should. At
high order, and in thin cells, m₁, m₂, ... are first multiplied by a scale.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.element.cell.basis import dimension, orthonormal_basis
from vem_petsc.element.cell.quadrature import Shapes
from vem_petsc.element.families.family import Family, Points
from vem_petsc.kernels import linalg
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True)
class ScalarFamily(Family):
    """An element that holds the polynomials up to its `degree`."""

    @property
    @abc.abstractmethod
    def moment_degree(self) -> int:
        """The degree up to which a cell has moments, or -1."""

    @property
    def dof_counts(self) -> tuple[int, int, int]:
        count = len(self.nodes)
        return min(count, 1), max(count - 2, 0), dimension(self.moment_degree)

    def from_stored(self, dofs: Array, shapes: Shapes) -> None:
        if (count := self.dof_counts[2]) > 1:
            dofs[:, 1 - count :] -= dofs[:, -count, None]
            dofs[:, 1 - count :] /= self.moment_scale(shapes.is_thin)

    def to_stored(self, tensors: Array, shapes: Shapes, axis: int) -> None:
        if (count := self.dof_counts[2]) > 1:
            view = tensors.swapaxes(1, axis)
            if (scale := self.moment_scale(shapes.is_thin)) > 1:
                view[:, 1 - count :] *= 1 / scale
            view = view[:, :, None] if view.ndim == 3 else view
            ones = linalg.shared(np.ones((1, count - 1)))
            linalg.subtract_product(view[:, -count, None], ones, view[:, 1 - count :])

    def sampling(self, shapes: Shapes) -> tuple[Array, int]:
        return self.nodes[:-1], 2 * max(self.degree, 1)

    def interpolant(
        self, points: Sequence[Points], samples: Sequence[Array], weights: Array
    ) -> Array:
        """One sample is subtracted before integrating, so the moments of a constant are exact."""
        if self.moment_degree < 0:
            return samples[0]
        shapes = points[-1].shapes
        values = samples[-1]
        weights = weights / weights.sum(axis=1, keepdims=True)
        _, table = orthonormal_basis(
            points[-1].relative, weights, self.moment_degree, shapes.is_slim
        )
        moments = linalg.apply(table, weights * (values - values[:, :1]))
        moments[:, 1:] = moments[:, :1] + self.moment_scale(shapes.is_thin) * moments[:, 1:]
        return np.concatenate([*samples[:-1], moments + values[:, :1]], axis=1)
