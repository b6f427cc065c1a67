"""Mixed virtual elements, which are to polygons what Raviart and Thomas's are to triangles.

A function is a plane field û in the chart, and on the surface the tangent vector J û / ρ. At order
k, its flux out of each side, per unit of the side's parameter, is a polynomial of degree k - 1, and
so is div û. With the cell's orthonormal polynomials q, its dofs are

- that flux at the k Gauss points of each side;
- ∫ q div û, for the degrees 1 to k - 1;
- ∫ q û·(q₁∇q₂ - q₂∇q₁), up to degree k - 2. The bracket is a rotation about the centroid.

Each has the units of a flux, and none changes under an affine map of the cell.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.cell.interval import gauss, lagrange
from vem_petsc.element.cell.quadrature import Shapes
from vem_petsc.element.derivatives import DIVERGENCE, FLUX, GRADIENT, OUTFLOW, Derivative
from vem_petsc.element.families.family import Family, Points, Projection
from vem_petsc.element.families.mappings import CONTRAVARIANT, PullBack, Transformation
from vem_petsc.element.gaps import Flux, FluxSymbols, node_weights, normals, side_moments
from vem_petsc.element.local import Tabulation
from vem_petsc.element.projectors import Element
from vem_petsc.element.traces import Trace
from vem_petsc.kernels import linalg
from vem_petsc.kernels.linalg import apply, gram, product, transpose
from vem_petsc.utilities.arrays import Array

# Interpolation commutes with the divergence only as far as its quadrature is exact.
_EXTRA_SAMPLING_DEGREES = 10


@dataclass(frozen=True)
class VEMRT(Family):
    """The element of order `degree`, which holds the polynomial fields of one degree less."""

    name: ClassVar[str] = "VEM-RT"
    pull_back: ClassVar[PullBack] = CONTRAVARIANT
    transformation: ClassVar[Transformation] = Transformation.OUTFLOWS
    flux_symbols: ClassVar[FluxSymbols] = FluxSymbols(((1, FLUX[0]), (1, FLUX[1])), OUTFLOW)

    @property
    def nodes(self) -> Array:
        return gauss(self.degree)[0]

    @property
    def dof_counts(self) -> tuple[int, int, int]:
        return 0, self.degree, self.degree**2 - 1

    def sampling(self, shapes: Shapes) -> tuple[Array, int]:
        degree = 2 * self.degree + _EXTRA_SAMPLING_DEGREES
        return gauss(shapes.gauss_count(degree))[0], degree

    def interpolant(
        self, points: Sequence[Points], samples: Sequence[Array], weights: Array
    ) -> Array:
        """∫ q div û is taken by parts, so that the interpolant has the right divergence."""
        element = self._element(points[0])
        k = self.degree
        shapes = element.shapes
        count = dimension(k - 1)
        on_sides = element.frames.to_frame(samples[0])
        t, side_weights = gauss(points[0].relative.shape[2] // shapes.num_sides)
        outflow = (on_sides * normals(shapes, t)).sum(axis=0)
        on_edges = side_moments(outflow[:, None], k, len(t))[:, 0] / node_weights(k, shapes)
        if k == 1:
            return on_edges

        outflow *= np.tile(side_weights, shapes.num_sides)[:, None]
        divergence = apply(points[0].table(element, count), outflow)
        table = points[1].table(element, count)
        turning = np.zeros(())
        for axis, component in enumerate(element.frames.to_frame(samples[1]) * weights):
            slopes = element.derivatives[axis][:, :count, :count]
            divergence -= apply(slopes, apply(table, component))
            turning = turning + component * _rotation_field(element, table, axis)
        moments = divergence[:, 1:], apply(table[:, : dimension(k - 2)], turning)
        return np.concatenate([on_edges, *moments], axis=1)

    @property
    def polynomial_degree(self) -> int:
        return self.degree - 1

    def inside(self, points: Points, derivative: Derivative, in_matrix: bool) -> Tabulation:
        """The projection Πû and the gradient, both of degree k - 1, and the divergence itself."""
        element = self._element(points)
        projector = element.kept(_Projectors).projector(derivative)
        return Tabulation(points.table(element, projector.shape[1]), projector)

    def on_sides(
        self, points: Points, derivative: Derivative, sides: Array, t: Array
    ) -> Tabulation | Trace:
        """The flux through a side is known, and needs no projection."""
        if derivative != OUTFLOW:
            return self.inside(points, derivative, False)
        dofs = self.degree * sides[:, :, None] + np.arange(self.degree)[:, None]
        return Trace(self.num_dofs(points.shapes.num_sides), dofs, self.nodes, t)

    def flux(self, points: Points) -> Flux:
        return self._element(points).kept(_Projectors).flux

    def _element(self, points: Points) -> Element:
        return points.element(Projection(self.degree, None))


class _Projectors:
    """The projectors of the mixed element, in the polynomial basis of a scalar `Element`."""

    def __init__(self, element: Element) -> None:
        self._element = element
        k = element.degree
        shapes = element.shapes
        self._count = dimension(k - 1)
        self._num_fluxes = k * shapes.num_sides
        self._num_dofs = self._num_fluxes + k**2 - 1
        self._t = gauss(shapes.gauss_count(2 * k - 1))[0]
        self._node_weights = node_weights(k, shapes)

    def projector(self, derivative: Derivative) -> Array:
        """The polynomial that stands for a component or the divergence, or for a derivative."""
        x, y, *name = derivative
        element = self._element
        part = (0, 0, *name)
        if part == DIVERGENCE:
            return element.derivative_of(self._divergence, derivative)
        axis = FLUX.index(part)
        if part == derivative:
            return self.flux.components[axis]
        ways = [
            element.derivative_of(first, (x - dx, y - dy))
            for first, (dx, dy) in zip(self._gradient[axis], GRADIENT, strict=True)
            if x >= dx and y >= dy
        ]
        return ways[0] if len(ways) == 1 else (ways[0] + ways[1]) / 2

    @functools.cached_property
    def flux(self) -> Flux:
        """The field û itself."""
        element = self._element
        both = self._in_frame
        components = both[:, : self._count], both[:, self._count :]
        outflow = functools.partial(_outflows, element.degree, element.shapes.num_sides)
        return Flux(element, element.degree, components, outflow)

    @functools.cached_property
    def _gradient(self) -> list[list[Array]]:
        """By Green's formula its trace is the divergence, which here holds to the last digit."""
        (xx, xy), (yx, yy) = self.flux.gradient(self._element.degree - 1)
        stretch = (xx - yy) / 2
        return [[self._divergence / 2 + stretch, xy], [yx, self._divergence / 2 - stretch]]

    @functools.cached_property
    def _on_sides(self) -> Array:
        """The polynomials up to degree k at the sides' quadrature points."""
        element = self._element
        return element.tabulate(element.shapes.on_sides(self._t))[:, : dimension(element.degree)]

    @functools.cached_property
    def _divergence(self) -> Array:
        moments = np.eye(self._count, self._num_dofs, self._num_fluxes - 1)
        moments[0] = np.append(self._node_weights, np.zeros(self._num_dofs - self._num_fluxes))
        return linalg.shared(moments) * (1 / self._element.area[:, None])

    @functools.cached_property
    def _in_frame(self) -> Array:
        """Both components of Πû in the frame.

        Its space is spanned by the gradients of the polynomials up to degree k, and by multiples of
        the rotation field. The moments against gradients are ∫ û·∇q = ∮ q û·n - ∫ q div û.
        """
        element = self._element
        count = self._count
        k = self._element.degree
        groups = len(element.area)
        gradients = dimension(k) - 1
        lower = dimension(k - 2)
        tests = linalg.empty(groups, 2 * count, 2 * count)
        for axis, slopes in enumerate(element.derivatives):
            columns = tests[:, :, axis * count : (axis + 1) * count]
            columns[:, :gradients] = slopes[:, 1 : gradients + 1, :count]
            if lower:
                table = element.table
                weights = element.mean_weights * _rotation_field(element, table, axis)
                columns[:, gradients:] = gram(table[:, :lower], weights, table[:, :count])

        moments = linalg.empty(groups, 2 * count, self._num_dofs)
        moments[...] = _inner_moments(k, self._num_fluxes)
        around = side_moments(self._on_sides[:, 1:], k, len(self._t))
        moments[:, :gradients, : self._num_fluxes] = around
        return _solve(tests * element.area[:, None], moments, element.shapes.is_bent)


def _solve(matrices: Array, right_sides: Array, is_bent: bool) -> Array:
    """Solve square systems that may need pivoting. The right sides may be overwritten.

    The kernels do not pivot, so they solve with the definite matrix A Aᵀ. In a bent cell its
    condition number would leave no correct digits, so a pseudoinverse is used there.
    """
    if not is_bent:
        linalg.solve(product(matrices, transpose(matrices)), right_sides, is_definite=True)
        return product(transpose(matrices), right_sides)
    sizes = np.linalg.norm(matrices, axis=2, keepdims=True)
    left, right = (np.nan_to_num(linalg.from_lanes(a / sizes)) for a in (matrices, right_sides))
    return linalg.to_lanes(np.linalg.pinv(left) @ right)


def _outflows(order: int, num_sides: int, t: Array) -> Array:
    """The flux (dofs, sides × parameters) of each dof's function through the sides."""
    on_sides = np.kron(np.eye(num_sides), lagrange(gauss(order)[0], t).T)
    return np.pad(on_sides, [(0, order**2 - 1), (0, 0)])


def _rotation_field(element: Element, table: Array, axis: int) -> Array:
    """A component of q₁∇q₂ - q₂∇q₁ at the points of a table."""
    slopes = element.derivatives[axis]
    return table[:, 1] * slopes[:, 2, :1] - table[:, 2] * slopes[:, 1, :1]


@functools.lru_cache(maxsize=64)
def _inner_moments(degree: int, num_fluxes: int) -> Array:
    """What the cell's own dofs give to the moments against gradients and rotation fields."""
    count = dimension(degree - 1)
    lower = dimension(degree - 2)
    moments = np.zeros((2 * count, num_fluxes + count - 1 + lower))
    moments[: count - 1, num_fluxes : num_fluxes + count - 1] = -np.eye(count - 1)
    moments[2 * count - lower :, num_fluxes + count - 1 :] = np.eye(lower)
    return linalg.shared(moments)
