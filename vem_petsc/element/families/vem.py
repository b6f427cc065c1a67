"""Conforming virtual elements: values at Gauss-Lobatto nodes, and moments up to degree k - 2."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element import stabilization
from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.cell.interval import lobatto
from vem_petsc.element.derivatives import ALONG_SIDE, VALUE, Derivative, order_of
from vem_petsc.element.families.family import Family, Points, Projection
from vem_petsc.element.families.scalar import ScalarFamily
from vem_petsc.element.local import Tabulation, Terms
from vem_petsc.element.traces import Trace

# The factor on the stabilisation of the mass in eigenvalue problems. With 1, spurious modes of
# single cells would lie among the true ones; with 0, the mass matrix could be singular.
_EIGENVALUE_SHARE = 1e-7


@dataclasses.dataclass(frozen=True)
class VEM(ScalarFamily):
    """The element of order `degree`. The first three attributes are options of `functionspace`.

    Attributes:
        stabilization: How diffusion sets the weights.
        gradient_degree: ℓ, or None if each form chooses it.
        value_degree: The degree of the projected value in bilinear forms.
        reaction_share: The factor on the reaction's part of the stabilisation, in matrices.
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

    def enriched(self) -> Family:
        ell = None if self.gradient_degree is None else self.gradient_degree + 1
        return VEM(self.degree + 1, self.stabilization, ell, self.value_degree + 1)

    def moment_scale(self, is_thin: bool) -> int:
        """The scale that brings the matrix entries of the moments down to those of the nodes.

        Every stored moment includes the mean m₀, so the rounding of large entries would spoil it.
        """
        return 4 * self.degree if self.degree > 6 or is_thin else 1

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
        if derivative not in (VALUE, ALONG_SIDE):
            return self.inside(points, derivative, False)
        k, count = self.degree, points.shapes.num_sides
        dofs = (k * sides[:, :, None] + np.arange(k + 1)[:, None]) % (k * count)
        return Trace(self.num_dofs(count), dofs, self.nodes, t, order_of(derivative))

    def of_polynomial(self, points: Points, derivative: Derivative) -> Tabulation:
        element = points.element(self.projection)
        projector = element.derivative_of(element.value_projector, derivative)
        return Tabulation(points.table(element, projector.shape[1]), projector)

    def stabilizes(self, other: Family) -> bool:
        return self.has_dofs_of(other)

    def for_eigenvalues(self) -> Family:
        return dataclasses.replace(self, reaction_share=_EIGENVALUE_SHARE)

    @property
    def is_lowered(self) -> bool:
        return self.value_degree < self.degree

    def add_matrix(
        self,
        matrix: Array,
        points: Points,
        terms: Terms,
        stabilized: Terms,
        trial: Family,
        symmetric: bool,
    ) -> None:
        if not stabilized:
            super().add_matrix(matrix, points, terms, stabilized, trial, symmetric)
            return
        element, basis = points.element(self.projection), points.basis(self, in_matrix=True)
        recipe, share = self.stabilization, self.reaction_share
        stabilization.add_stabilized(
            matrix, element, terms, stabilized, basis, recipe, symmetric, share
        )

    def add_stabilization(
        self, vector: Array, points: Points, stabilized: Terms, dofs: Array
    ) -> None:
        element, basis = points.element(self.projection), points.basis(self)
        vector += stabilization.action(element, stabilized, basis, self.stabilization, dofs)

    def add_weight_derivative(
        self,
        matrix: Array,
        points: Points,
        stabilized: Terms,
        slopes: Mapping[Derivative, Terms],
        unknown: Family,
        dofs: Array,
    ) -> None:
        element = points.element(self.projection)
        basis, of_unknown = points.basis(self), points.basis(unknown)
        stabilization.add_weight_derivative(
            matrix, element, stabilized, slopes, basis, of_unknown, self.stabilization, dofs
        )
