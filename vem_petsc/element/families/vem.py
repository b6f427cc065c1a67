"""Conforming virtual elements: values at Gauss-Lobatto nodes, and moments up to degree k - 2."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

from vem_petsc.arrays import Array
from vem_petsc.element import stabilization
from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.cell.interval import lobatto
from vem_petsc.element.cell.quadrature import Shapes
from vem_petsc.element.families.family import Family, Points, Projection
from vem_petsc.element.local import Tabulation, Terms
from vem_petsc.element.projectors import VALUE, Derivative
from vem_petsc.element.traces import Trace

_SPECTRAL_SHARE = 1e-7  # It keeps the mass definite, and puts each cell's own modes above the rest.


@dataclasses.dataclass(frozen=True)
class VEM(Family):
    """The element of order `degree`. The next three attributes are those of `functionspace`.

    Attributes:
        stabilization: How diffusion sets the weights.
        gradient_degree: ℓ, or None if each form chooses it.
        value_degree: The degree of the projected value in bilinear forms.
        reaction_share: How much of the stabilisation of reaction its matrices get.
    """

    name: ClassVar[str] = "VEM"
    stabilization: str
    gradient_degree: int | None
    value_degree: int
    reaction_share: float = 1.0

    @property
    def nodes(self) -> Array:
        return lobatto(self.degree)

    @property
    def moment_degree(self) -> int:
        return self.degree - 2

    def _moment_scale(self, shapes: Shapes) -> int:
        """Brings the moments' matrix entries down to the nodes'. Their rounding acts on m₀."""
        return 4 * self.degree if self.degree > 6 or shapes.is_thin else 1

    @property
    def projection(self) -> Projection:
        return Projection(self.degree, self.gradient_degree)

    def inside(self, points: Points, derivative: Derivative, in_matrix: bool) -> Tabulation:
        """Π⁰v for the value, and Π⁰∇v for the gradient."""
        element = points.element(self.projection)
        projector = element.projector(derivative)
        if derivative == VALUE and in_matrix:
            projector = projector[:, : dimension(self.value_degree)]
        return Tabulation(points.table(element, projector.shape[1]), projector)

    def on_sides(
        self, points: Points, derivative: Derivative, sides: Array, t: Array
    ) -> Tabulation | Trace:
        """The value is known there, and needs no projection."""
        if derivative == VALUE:
            return Trace(points.element(self.projection), sides, t)
        return self.inside(points, derivative, False)

    def of_polynomial(self, points: Points, derivative: Derivative) -> Tabulation:
        element = points.element(self.projection)
        projector = element.derivative_of(element.value_projector, derivative)
        return Tabulation(points.table(element, projector.shape[1]), projector)

    def stabilizes(self, other: Family) -> bool:
        return self.has_dofs_of(other)

    def for_eigenvalues(self) -> Family:
        return dataclasses.replace(self, reaction_share=_SPECTRAL_SHARE)

    def add_matrix(
        self, matrix: Array, points: Points, terms: Terms, trial: Family, symmetric: bool
    ) -> None:
        if not self.stabilizes(trial):
            super().add_matrix(matrix, points, terms, trial, symmetric)
            return
        element, basis = points.element(self.projection), points.basis(self, in_matrix=True)
        stabilization.add_stabilized(
            matrix, element, terms, basis, self.stabilization, symmetric, self.reaction_share
        )

    def add_action(self, vector: Array, points: Points, terms: Terms, dofs: Array) -> None:
        element, basis = points.element(self.projection), points.basis(self)
        vector += stabilization.action(element, terms, basis, self.stabilization, dofs)
        if self.value_degree < self.degree:
            lowered = points.basis(self, in_matrix=True)
            for (alpha, beta), coefficient in terms.items():
                vector += lowered(alpha).integrate(coefficient * lowered(beta).evaluate(dofs))
                vector -= basis(alpha).integrate(coefficient * basis(beta).evaluate(dofs))

    def add_weight_derivative(
        self,
        matrix: Array,
        points: Points,
        terms: Terms,
        slopes: Mapping[Derivative, Terms],
        dofs: Array,
    ) -> None:
        element, basis = points.element(self.projection), points.basis(self)
        stabilization.add_weight_derivative(
            matrix, element, terms, slopes, basis, self.stabilization, dofs
        )
