"""Mixed virtual elements for H(div), which are to polygons what Raviart-Thomas is to triangles.

A function is a plane field û in the chart. On the surface it is the tangent vector J û / ρ, by the
contravariant Piola map. At order k, the flow of û out of each side, per unit of the side's
parameter, is a polynomial of degree k - 1, and so is div û. With the cell's orthonormal polynomials
q, the dofs are

- that flow at the k Gauss points of each side;
- ∫ q div û, for the q of degrees 1 to k - 1;
- ∫ q û·r, for the q up to degree k - 2.

Here r = q₁∇q₂ - q₂∇q₁ is the *rotation field*, which circles the cell's centroid. Every dof has the
units of a flow, and no dof changes under an affine map of the cell.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.cell.quadrature import Shapes
from vem_petsc.element.derivatives import (
    DIVERGENCE,
    FLUX,
    GRADIENT,
    OUTFLOW,
    Derivative,
    quantity_of,
)
from vem_petsc.element.families.family import Family, Points, Projection
from vem_petsc.element.families.mappings import CONTRAVARIANT, PullBack, Transformation
from vem_petsc.element.gaps import Flux, FluxSymbols, node_weights, normals, side_moments
from vem_petsc.element.local import Tabulation
from vem_petsc.element.projectors import Element
from vem_petsc.element.traces import Trace
from vem_petsc.kernels import linalg
from vem_petsc.kernels.linalg import apply, gram, product, transpose
from vem_petsc.kernels.machine import python_call
from vem_petsc.utilities.arrays import Array

# Interpolation commutes with the divergence only as far as its quadrature is exact, so that
# quadrature gets this many degrees beyond 2k.
_EXTRA_SAMPLING_DEGREES = 10


@dataclass(frozen=True)
class VEMRT(Family):
    """The element of order k = `degree`, which contains the polynomial fields of degree k - 1."""

    name: ClassVar[str] = "VEM-RT"
    pull_back: ClassVar[PullBack] = CONTRAVARIANT
    transformation: ClassVar[Transformation] = Transformation.OUTFLOWS
    flux_symbols: ClassVar[FluxSymbols] = FluxSymbols(((1, FLUX[0]), (1, FLUX[1])), OUTFLOW)

    @property
    def nodes(self) -> Array:
        t, _ = gauss(self.degree)
        return t

    @property
    def dof_counts(self) -> tuple[int, int, int]:
        return 0, self.degree, self.degree**2 - 1

    def sampling(self, shapes: Shapes) -> tuple[Array, int]:
        degree = 2 * self.degree + _EXTRA_SAMPLING_DEGREES
        t, _ = gauss(shapes.gauss_count(degree))
        return t, degree

    def interpolant(
        self, points: Sequence[Points], samples: Sequence[Array], weights: Array
    ) -> Array:
        """∫ q div û is integrated by parts, so that the interpolant has the right divergence."""
        k = self.degree
        side_points = points[0]
        element = self._element(side_points)
        shapes = element.shapes

        # The dofs on the sides come from the L² projection of the flow.
        t, side_weights = gauss(side_points.relative.shape[2] // shapes.num_sides)
        on_sides = element.frames.to_frame(samples[0])
        outflow = (on_sides * normals(shapes, t)).sum(axis=0)
        side_dofs = side_moments(outflow[:, None], k, len(t))[:, 0] / node_weights(k, shapes)
        if k == 1:
            return side_dofs

        # ∫ q div û = ∮ q û·n - ∫ ∇q·û.
        count = dimension(k - 1)
        outflow *= np.tile(side_weights, shapes.num_sides)[:, None]
        divergence_moments = apply(side_points.table(element, count), outflow)

        inner_points = points[1]
        table = inner_points.table(element, count)
        weighted_field = element.frames.to_frame(samples[1]) * weights
        along_rotation = np.zeros(())
        for axis, component in enumerate(weighted_field):
            slopes = element.derivatives[axis][:, :count, :count]
            divergence_moments -= apply(slopes, apply(table, component))
            along_rotation = along_rotation + component * _rotation_field(element, table, axis)

        rotation_moments = apply(table[:, : dimension(k - 2)], along_rotation)
        return np.concatenate([side_dofs, divergence_moments[:, 1:], rotation_moments], axis=1)

    @property
    def polynomial_degree(self) -> int:
        return self.degree - 1

    def inside(self, points: Points, derivative: Derivative, in_matrix: bool) -> Tabulation:
        """Projections of degree k - 1 for û and its gradient. The divergence is known exactly."""
        element = self._element(points)
        projector = element.kept(_Projectors).projector(derivative)
        return Tabulation(points.table(element, projector.shape[1]), projector)

    def on_sides(
        self, points: Points, derivative: Derivative, sides: Array, t: Array
    ) -> Tabulation | Trace:
        """The flow through a side is a known polynomial, and needs no projection."""
        if derivative != OUTFLOW:
            return self.inside(points, derivative, False)
        dofs = self.degree * sides[:, :, None] + np.arange(self.degree)[:, None]
        return Trace(self.num_dofs(points.shapes.num_sides), dofs, self.nodes, t)

    def flux(self, points: Points) -> Flux:
        return self._element(points).kept(_Projectors).flux

    def _element(self, points: Points) -> Element:
        """The scalar element of the same order, whose polynomial basis this family uses."""
        return points.element(Projection(self.degree, None))


class _Projectors:
    """The projectors of the mixed element, in the polynomial basis of a scalar `Element`."""

    def __init__(self, element: Element) -> None:
        k = element.degree
        shapes = element.shapes
        self._element = element
        self._num_polynomials = dimension(k - 1)
        self._num_side_dofs = k * shapes.num_sides
        self._num_dofs = self._num_side_dofs + k**2 - 1
        self._side_rule, _ = gauss(shapes.gauss_count(2 * k - 1))
        self._node_weights = node_weights(k, shapes)

    def projector(self, derivative: Derivative) -> Array:
        """The projector of a component of û or of div û, or of any derivative of those."""
        element = self._element
        quantity = quantity_of(derivative)
        if quantity == DIVERGENCE:
            return element.derivative_of(self._divergence, derivative)

        component = FLUX.index(quantity)
        if derivative == quantity:
            return self.flux.components[component]

        # A mixed derivative can start from either first derivative. The result is then the mean.
        x, y = derivative[:2]
        candidates = []
        for first_derivative, (dx, dy) in zip(self._gradient[component], GRADIENT, strict=True):
            if x >= dx and y >= dy:
                candidates.append(element.derivative_of(first_derivative, (x - dx, y - dy)))
        if len(candidates) == 1:
            return candidates[0]
        return (candidates[0] + candidates[1]) / 2

    @functools.cached_property
    def flux(self) -> Flux:
        """The family's flux, which is the field û itself."""
        element = self._element
        count = self._num_polynomials
        components = self._in_frame[:, :count], self._in_frame[:, count:]
        outflow = functools.partial(_outflows, element.degree, element.shapes.num_sides)
        return Flux(element, element.degree, components, outflow)

    @functools.cached_property
    def _gradient(self) -> list[list[Array]]:
        """The projectors of ∂û_a/∂s_b, indexed as [a][b].

        By Green's formula, the trace of this gradient is the divergence. The diagonal is rebuilt
        from the divergence, so that this identity holds to the last digit.
        """
        (xx, xy), (yx, yy) = self.flux.gradient(self._element.degree - 1)
        deviator = (xx - yy) / 2
        return [[self._divergence / 2 + deviator, xy], [yx, self._divergence / 2 - deviator]]

    @functools.cached_property
    def _side_table(self) -> Array:
        """The polynomials up to degree k at the sides' quadrature points."""
        element = self._element
        table = element.tabulate(element.shapes.on_sides(self._side_rule))
        return table[:, : dimension(element.degree)]

    @functools.cached_property
    def _divergence(self) -> Array:
        """The projector of div û. Its mean is the total outflow, and its other moments are dofs."""
        moments = np.eye(self._num_polynomials, self._num_dofs, self._num_side_dofs - 1)
        moments[0] = np.append(self._node_weights, np.zeros(self._num_dofs - self._num_side_dofs))
        return linalg.shared(moments) * (1 / self._element.area[:, None])

    @functools.cached_property
    def _in_frame(self) -> Array:
        """The L² projector Πû in the frame, with the rows of its two components stacked.

        The fields of degree k - 1 are spanned by these test fields: the gradients of the
        polynomials up to degree k, and the rotation field times the polynomials up to degree k - 2.
        Πû has the same moments as û against all of them. The moments against the second kind are
        dofs, and those against gradients are ∫ û·∇q = ∮ q û·n - ∫ q div û.
        """
        element = self._element
        k = element.degree
        groups = len(element.area)
        count = self._num_polynomials
        num_gradients = dimension(k) - 1
        num_rotations = dimension(k - 2)

        # Each row holds the coefficients of both components of one test field.
        test_fields = linalg.empty(groups, 2 * count, 2 * count)
        for axis, slopes in enumerate(element.derivatives):
            component = test_fields[:, :, axis * count : (axis + 1) * count]
            component[:, :num_gradients] = slopes[:, 1 : num_gradients + 1, :count]
            if num_rotations:
                table = element.table
                weights = element.mean_weights * _rotation_field(element, table, axis)
                rotations = gram(table[:, :num_rotations], weights, table[:, :count])
                component[:, num_gradients:] = rotations

        moments = linalg.empty(groups, 2 * count, self._num_dofs)
        moments[...] = _inner_moments(k, self._num_side_dofs)
        boundary_integrals = side_moments(self._side_table[:, 1:], k, len(self._side_rule))
        moments[:, :num_gradients, : self._num_side_dofs] = boundary_integrals
        return _solve(test_fields * element.area[:, None], moments, element.shapes.is_bent)


def _solve(matrices: Array, right_sides: Array, is_bent: bool) -> Array:
    """Solve square systems A x = b that may need pivoting. The right sides may be overwritten.

    The kernels do not pivot, so they solve A Aᵀ y = b, whose matrix is definite, and take x = Aᵀ y.
    In a bent cell the condition number of A Aᵀ would leave no correct digits. There the rows are
    scaled to unit length, and the pseudoinverse is used.
    """
    if not is_bent:
        linalg.solve(product(matrices, transpose(matrices)), right_sides, is_definite=True)
        return product(transpose(matrices), right_sides)

    _solve_by_pseudoinverse(right_sides, matrices)
    return right_sides


@python_call
def _solve_by_pseudoinverse(right_sides: Array, matrices: Array) -> None:
    row_norms = np.linalg.norm(matrices, axis=2, keepdims=True)
    left = np.nan_to_num(linalg.from_lanes(matrices / row_norms))
    right = np.nan_to_num(linalg.from_lanes(right_sides / row_norms))
    right_sides[...] = linalg.to_lanes(np.linalg.pinv(left) @ right)


def _outflows(order: int, num_sides: int, t: Array) -> Trace:
    """The flow out through all sides, at the parameters `t` of each."""
    nodes, _ = gauss(order)
    dofs = np.arange(num_sides * order, dtype=float).reshape(num_sides, order)
    num_inner_dofs = order**2 - 1
    return Trace(dofs.size + num_inner_dofs, linalg.shared(dofs), nodes, t)


def _rotation_field(element: Element, table: Array, axis: int) -> Array:
    """A component of q₁∇q₂ - q₂∇q₁ at the points of a table."""
    slopes = element.derivatives[axis]
    return table[:, 1] * slopes[:, 2, :1] - table[:, 2] * slopes[:, 1, :1]


@functools.lru_cache(maxsize=64)
def _inner_moments(order: int, num_side_dofs: int) -> Array:
    """The part (test fields, dofs) of the moments in `_in_frame` that the inner dofs give."""
    num_fields = 2 * dimension(order - 1)
    num_divergences = dimension(order - 1) - 1
    num_rotations = dimension(order - 2)
    first_rotation_dof = num_side_dofs + num_divergences

    moments = np.zeros((num_fields, first_rotation_dof + num_rotations))
    moments[:num_divergences, num_side_dofs:first_rotation_dof] = -np.eye(num_divergences)
    moments[num_fields - num_rotations :, first_rotation_dof:] = np.eye(num_rotations)
    return linalg.shared(moments)
