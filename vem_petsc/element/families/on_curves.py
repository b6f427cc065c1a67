"""Lagrange elements on the edges of a curve, continuous or discontinuous.

A form sees such a function through the cells beside the curve. A cell has a place for the nodes of
each of its sides, as in the virtual element, but only the places on the curve are ever read.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from vem_petsc.element.cell.interval import lobatto
from vem_petsc.element.derivatives import Derivative, order_of
from vem_petsc.element.families.family import Points
from vem_petsc.element.families.scalar import ScalarFamily
from vem_petsc.element.local import Tabulation
from vem_petsc.element.traces import Trace
from vem_petsc.errors import FormError
from vem_petsc.utilities.arrays import Array


@dataclass(frozen=True)
class CurveLagrange(ScalarFamily):
    """The continuous polynomials in an edge's parameter, by their values at Gauss-Lobatto nodes."""

    name: ClassVar[str] = "P"
    is_on_curve: ClassVar[bool] = True

    @property
    def nodes(self) -> Array:
        return lobatto(self.degree) if self.degree else np.array([0.5])

    @property
    def moment_degree(self) -> int:
        return -1

    def inside(self, points: Points, derivative: Derivative, in_matrix: bool) -> Tabulation:
        raise FormError("a function on a submesh of edges has no values inside the cells.")

    def on_sides(self, points: Points, derivative: Derivative, sides: Array, t: Array) -> Trace:
        return self.trace(points.shapes.num_sides, sides, t, order_of(derivative))


@dataclass(frozen=True)
class CurveDG(CurveLagrange):
    """The same polynomials without continuity. Each edge has its own values at its ends."""

    name: ClassVar[str] = "DP"

    @property
    def dof_counts(self) -> tuple[int, int, int]:
        return 0, self.degree + 1, 0
