"""Discontinuous elements: on each cell, a polynomial in the chart, whose dofs are its moments."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.derivatives import Derivative
from vem_petsc.element.families.family import Points, Projection
from vem_petsc.element.families.scalar import ScalarFamily
from vem_petsc.element.local import Tabulation
from vem_petsc.kernels import linalg
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True)
class DG(ScalarFamily):
    """The polynomials up to `degree`. They are known in full, and need no stabilisation."""

    name: ClassVar[str] = "DG"

    @property
    def nodes(self) -> Array:
        return np.zeros(0)

    @property
    def moment_degree(self) -> int:
        return self.degree

    def inside(self, points: Points, derivative: Derivative, in_matrix: bool) -> Tabulation:
        """The basis is orthonormal, so the dofs are the polynomial's coefficients."""
        identity = linalg.shared(np.eye(dimension(self.degree)))
        if self.degree == 0:
            num_points = points.relative.shape[2]
            return Tabulation(linalg.shared(np.ones((1, num_points))), identity)

        element = points.element(Projection(self.degree, None))
        table = points.table(element, dimension(self.degree))
        return Tabulation(table, element.derivative_of(identity, derivative))


@dataclass(frozen=True)
class Real(DG):
    """One number for the whole mesh. It is a constant in each cell, and all cells share its dof."""

    name: ClassVar[str] = "Real"
    is_global: ClassVar[bool] = True
