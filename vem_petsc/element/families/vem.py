"""Conforming virtual elements: values at Gauss-Lobatto nodes, and moments up to degree k - 2."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from vem_petsc.element import stabilization
from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.cell.interval import lobatto
from vem_petsc.element.derivatives import (
    ALONG_SIDE,
    EXCESS,
    GRADIENT,
    VALUE,
    Derivative,
    order_of,
    quantity_of,
)
from vem_petsc.element.families.family import Family, Points, Projection
from vem_petsc.element.families.scalar import ScalarFamily
from vem_petsc.element.gaps import Flux, FluxSymbols
from vem_petsc.element.local import Tabulation, Terms
from vem_petsc.element.projectors import Element
from vem_petsc.element.traces import Trace
from vem_petsc.kernels import linalg
from vem_petsc.utilities.arrays import Array

# The factor on the stabilisation of the mass in eigenvalue problems. With 1, spurious modes of
# single cells would lie among the true modes; with 0, the mass matrix could be singular.
_EIGENVALUE_SHARE = 1e-7


@dataclasses.dataclass(frozen=True)
class VEM(ScalarFamily):
    """The element of order k = `degree`. The first three attributes are options of `functionspace`.

    Attributes:
        stabilization: The rule by which diffusion sets the weights: one of `STABILIZATIONS`.
        gradient_degree: The degree ℓ of the projected gradient, or None if each form chooses it.
        value_degree: The degree of the projected value in bilinear forms.
        reaction_share: The factor on the reaction's part of the stabilisation, in matrices.
    """

    name: ClassVar[str] = "VEM"
    flux_symbols: ClassVar[FluxSymbols] = FluxSymbols(
        components=((1, GRADIENT[1]), (-1, GRADIENT[0])), outflow=ALONG_SIDE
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
        gradient_degree = None if self.gradient_degree is None else self.gradient_degree + 1
        return VEM(self.degree + 1, self.stabilization, gradient_degree, self.value_degree + 1)

    def moment_scale(self, is_thin: bool) -> int:
        """The factor c in the stored moments m₀ + c mᵢ; see `scalar`.

        It makes the matrix entries of the higher moments as small as those of the nodes. Every
        stored moment includes the mean m₀, so rounding in large entries would spoil m₀.
        """
        return 4 * self.degree if self.degree > 6 or is_thin else 1

    @property
    def projection(self) -> Projection:
        return Projection(self.degree, self.gradient_degree)

    def inside(self, points: Points, derivative: Derivative, in_matrix: bool) -> Tabulation:
        """Π⁰v for the value, Π⁰∇v for the gradient, and `Flux.gradient` for higher derivatives."""
        element = points.element(self.projection)
        if derivative in EXCESS:
            return self._excess(points, EXCESS.index(derivative))

        if derivative == VALUE:
            degree = self.value_degree if in_matrix else self.degree
            projector = element.value_projector[:, : dimension(degree)]
        elif derivative in GRADIENT:
            projector = element.gradient_projector[GRADIENT.index(derivative)]
        else:
            degree = self.projection.least_gradient_degree
            projector = element.kept(_higher_derivative, degree, derivative)
        table = points.table(element, projector.shape[1])
        return Tabulation(table, projector, points.orthonormal_under(element))

    def _excess(self, points: Points, axis: int) -> Tabulation:
        """The part of degree k in the projection of ∂v, which Π⁰∂v omits if its degree ℓ is k - 1.

        The coefficient of a basis polynomial q of degree k is ∮ q (v - Π⁰v) n / |E|.
        """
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
        """On a side the value is a known polynomial, and needs no projection."""
        if derivative != VALUE and quantity_of(derivative) != ALONG_SIDE:
            return self.inside(points, derivative, False)
        return self.trace(points.shapes.num_sides, sides, t, order_of(derivative))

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
        stabilization.add_stabilized(
            matrix,
            element,
            terms,
            stabilized,
            basis,
            self.stabilization,
            symmetric,
            self.reaction_share,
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
        unknown_basis = points.basis(unknown)
        stabilization.add_weight_derivative(
            matrix, element, stabilized, slopes, basis, unknown_basis, self.stabilization, dofs
        )


def _rotated_gradient(element: Element, degree: int) -> Flux:
    """The flux (∂₂v, -∂₁v), projected to `degree`."""
    by_xi, by_eta = (projector[:, : dimension(degree)] for projector in element.gradient_in_frame)
    outflow = functools.partial(_traces, element.degree, element.shapes.num_sides, derivative=1)
    return Flux(element, element.degree, [by_eta, -by_xi], outflow)


def _value_gap(element: Element, degree: int) -> Array:
    """The difference v - Π⁰v (dofs, points) on the sides, at the points of the flux's rule.

    `degree` is the degree of that flux.
    """
    flux = element.kept(_rotated_gradient, degree)
    traces = _traces(element.degree, element.shapes.num_sides, flux.rule, derivative=0)
    gap = traces.table(len(element.area))

    table = flux.table[:, : dimension(element.degree)]
    linalg.subtract_product(gap, linalg.transpose(element.value_projector), table)
    return gap


def _hessian(element: Element, degree: int) -> dict[Derivative, Array]:
    """The projectors of the second derivatives, from the gradient projected to `degree`."""
    flux = element.kept(_rotated_gradient, degree)
    (yx, yy), (minus_xx, minus_xy) = flux.gradient(degree - 1)
    return {(2, 0): -minus_xx, (1, 1): (yx - minus_xy) / 2, (0, 2): yy}


def _higher_derivative(element: Element, degree: int, derivative: Derivative) -> Array:
    """The projector of a second or higher derivative, from the gradient projected to `degree`.

    A mixed derivative can be reached by differentiating last along either axis. The result is the
    mean of those two.
    """
    if order_of(derivative) == 2:
        return element.kept(_hessian, degree)[derivative]

    x, y = derivative
    candidates = []
    for axis, (dx, dy) in enumerate(GRADIENT):
        if derivative[axis] > 0:
            lower = element.kept(_higher_derivative, degree, (x - dx, y - dy))
            candidates.append(element.differentiate(lower, axis))
    return (candidates[0] + candidates[-1]) / 2


def _traces(order: int, num_sides: int, t: Array, derivative: int) -> Trace:
    """The value, or its t-derivative, on all sides at the parameters `t` of each."""
    num_nodes = order * num_sides
    num_dofs = num_nodes + dimension(order - 2)
    sides = np.arange(num_sides, dtype=float)[:, None]
    dofs = (order * sides + np.arange(order + 1)) % num_nodes
    return Trace(num_dofs, linalg.shared(dofs), lobatto(order), t, derivative)
