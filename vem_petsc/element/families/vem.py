"""Conforming virtual elements: values at Gauss-Lobatto nodes, and moments up to degree k - 2."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from vem_petsc.element import stabilization
from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.cell.interval import lagrange, lobatto
from vem_petsc.element.derivatives import ALONG_SIDE, EXCESS, GRADIENT, VALUE, Derivative, order_of
from vem_petsc.element.families.family import Family, Points, Projection
from vem_petsc.element.families.scalar import ScalarFamily
from vem_petsc.element.gaps import Flux, FluxSymbols
from vem_petsc.element.local import Tabulation, Terms
from vem_petsc.element.projectors import Element
from vem_petsc.element.traces import Trace
from vem_petsc.kernels import linalg
from vem_petsc.utilities.arrays import Array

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
    flux_symbols: ClassVar[FluxSymbols] = FluxSymbols(
        ((1, GRADIENT[1]), (-1, GRADIENT[0])), ALONG_SIDE
    )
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
        """Π⁰v for the value, Π⁰∇v for the gradient, and the gradient of the flux beyond that."""
        element = points.element(self.projection)
        if derivative in EXCESS:
            return self._excess(points, EXCESS.index(derivative))
        if derivative == VALUE:
            degree = self.value_degree if in_matrix else self.degree
            projector = element.value_projector[:, : dimension(degree)]
        elif derivative in GRADIENT:
            projector = element.gradient_projector[GRADIENT.index(derivative)]
        else:
            projector = element.kept(_higher, self.projection.least_gradient_degree, derivative)
        return Tabulation(points.table(element, projector.shape[1]), projector)

    def _excess(self, points: Points, axis: int) -> Tabulation:
        """The coefficient of a polynomial q of degree k in Π⁰∂v is the mean ∮ q (v - Π⁰v) n."""
        element = points.element(self.projection)
        flux = self.flux(points)
        if element.gradient_degree >= self.degree:
            zeros = linalg.zeros(len(element.area), 1, element.num_dofs)
            return Tabulation(points.table(element, 1), zeros)
        first = dimension(self.degree - 1)
        count = dimension(self.degree)
        weights = flux.weighted_normals[axis] / element.area
        gap = self.value_gap(points, VALUE)
        projector = linalg.gram(flux.table[:, first:count], weights, gap)
        return Tabulation(points.table(element, count)[:, first:], projector)

    def on_sides(
        self, points: Points, derivative: Derivative, sides: Array, t: Array
    ) -> Tabulation | Trace:
        """The value is known there, and needs no projection."""
        if derivative not in (VALUE, ALONG_SIDE):
            return self.inside(points, derivative, False)
        k = self.degree
        count = points.shapes.num_sides
        dofs = (k * sides[:, :, None] + np.arange(k + 1)[:, None]) % (k * count)
        return Trace(self.num_dofs(count), dofs, self.nodes, t, order_of(derivative))

    def of_polynomial(self, points: Points, derivative: Derivative) -> Tabulation:
        element = points.element(self.projection)
        projector = element.derivative_of(element.value_projector, derivative)
        return Tabulation(points.table(element, projector.shape[1]), projector)

    def flux(self, points: Points) -> Flux:
        element = points.element(self.projection)
        return element.kept(_rotated_gradient, self.projection.least_gradient_degree)

    def value_gap(self, points: Points, part: Derivative) -> Array:
        element = points.element(self.projection)
        return element.kept(_value_gap, self.projection.least_gradient_degree)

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
        element = points.element(self.projection)
        basis = points.basis(self, in_matrix=True)
        recipe = self.stabilization
        share = self.reaction_share
        stabilization.add_stabilized(
            matrix, element, terms, stabilized, basis, recipe, symmetric, share
        )

    def add_stabilization(
        self, vector: Array, points: Points, stabilized: Terms, dofs: Array
    ) -> None:
        element = points.element(self.projection)
        basis = points.basis(self)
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
        basis = points.basis(self)
        of_unknown = points.basis(unknown)
        stabilization.add_weight_derivative(
            matrix, element, stabilized, slopes, basis, of_unknown, self.stabilization, dofs
        )


def _rotated_gradient(element: Element, degree: int) -> Flux:
    """The flux (∂₂v, -∂₁v), projected to a degree."""
    by_xi, by_eta = (each[:, : dimension(degree)] for each in element.gradient_in_frame)
    outflow = functools.partial(_on_sides, element.degree, element.shapes.num_sides, derivative=1)
    return Flux(element, element.degree, [by_eta, -by_xi], outflow)


def _value_gap(element: Element, degree: int) -> Array:
    """V - Π⁰v on the sides."""
    flux = element.kept(_rotated_gradient, degree)
    known = _on_sides(element.degree, element.shapes.num_sides, flux.rule, derivative=0)
    gap = linalg.empty(len(element.area), *known.shape)
    gap[...] = known[..., None]
    table = flux.table[:, : dimension(element.degree)]
    linalg.subtract_product(gap, linalg.transpose(element.value_projector), table)
    return gap


def _on_sides(order: int, num_sides: int, t: Array, derivative: int) -> Array:
    """The trace (dofs, sides × parameters) of each dof's function, or its derivative."""
    sides = np.arange(num_sides)[:, None]
    nodes = (order * sides + np.arange(order + 1)) % (order * num_sides)
    traces = np.zeros((order * num_sides + dimension(order - 2), num_sides, len(t)))
    traces[nodes, sides] = lagrange(lobatto(order), t, derivative).T
    return traces.reshape(len(traces), -1)


def _hessian(element: Element, degree: int) -> dict[Derivative, Array]:
    """The second derivatives, which have one degree less than the gradient."""
    (yx, yy), (minus_xx, minus_xy) = element.kept(_rotated_gradient, degree).gradient(degree - 1)
    return {(2, 0): -minus_xx, (1, 1): (yx - minus_xy) / 2, (0, 2): yy}


def _higher(element: Element, degree: int, derivative: Derivative) -> Array:
    """A second or higher derivative. A mixed one is the mean of the two ways to reach it."""
    if order_of(derivative) == 2:
        return element.kept(_hessian, degree)[derivative]
    x, y = derivative
    ways = [
        element.differentiate(element.kept(_higher, degree, (x - dx, y - dy)), axis)
        for axis, (dx, dy) in enumerate(GRADIENT)
        if derivative[axis] > 0
    ]
    return (ways[0] + ways[-1]) / 2
