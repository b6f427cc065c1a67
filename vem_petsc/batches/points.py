"""Points in the cells of a batch, at which functions and the geometry are evaluated.

A virtual function is not known inside a cell. So the class of the points also decides what is
evaluated in place of the function: its projections in a cell, or its trace on a side.
"""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from vem_petsc.batches.batch import Batch
from vem_petsc.element.cell.quadrature import Shapes
from vem_petsc.element.derivatives import Derivative
from vem_petsc.element.families.family import Family, Projection
from vem_petsc.element.local import Tabulation, Tabulator
from vem_petsc.element.projectors import Element
from vem_petsc.errors import FormError, format_point
from vem_petsc.kernels import linalg
from vem_petsc.surface.points import ChartPoints
from vem_petsc.utilities.arrays import Array


class CellPoints(ChartPoints):
    """Points inside cells, where a function and each derivative are replaced by projections.

    Args:
        batch: The cells.
        relative: (2, groups, points, lanes), the points in each cell's frame.
        gradient_degrees: The degree ℓ of the projected gradient for some orders k. Any other
            order gets the least ℓ of its space.

    Attributes:
        constant_terms: The coefficients in use that are the quadrature weights times a constant.
    """

    def __init__(
        self, batch: Batch, relative: Array, gradient_degrees: Mapping[int, int] | None = None
    ) -> None:
        super().__init__(batch.frames.to_chart(relative) + batch.origins, batch.parameters)
        self.batch = batch
        self.relative = relative
        self.metric = batch.metric
        self.shapes = batch.shapes
        self.constant_terms: Sequence[Array] = ()
        self._gradient_degrees = gradient_degrees or {}

        self._full_tables: dict[Element, Array] = {}
        self._tables: dict[tuple[Element, int], Array] = {}
        self._tabulations: dict[tuple[Family, bool, Derivative], Tabulation] = {}

    def element(self, projection: Projection) -> Element:
        """The polynomials and the projectors on these cells."""
        k = projection.order
        gradient_degree = self._gradient_degrees.get(k, projection.least_gradient_degree)
        return self.batch.element(k, gradient_degree)

    def table(self, element: Element, rows: int) -> Array:
        """The values of an element's first `rows` polynomials at the points.

        Equal arguments give the very same array.
        """
        if element not in self._full_tables:
            self._full_tables[element] = element.tabulate(self.relative)
        return self._tables.setdefault((element, rows), self._full_tables[element][:, :rows])

    def orthonormal_under(self, element: Element) -> Sequence[Array]:
        """The constant terms, if the element's basis was made orthonormal at these very points."""
        return self.constant_terms if self.relative is element.points else ()

    def basis(self, family: Family, in_matrix: bool = False) -> Tabulator:
        """A function that tabulates any derivative of a family's basis functions at the points.

        With `in_matrix`, values are projected as in a bilinear form. That differs only if the
        space has a lower `value_degree`.
        """

        def tabulate(derivative: Derivative) -> Tabulation:
            is_lowered = in_matrix and family.is_lowered
            key = family, is_lowered, derivative
            if key not in self._tabulations:
                self._tabulations[key] = self._tabulate(family, derivative, in_matrix)
            return self._tabulations[key]

        return tabulate

    def require_finite(self, values: Array, what: str) -> None:
        """Raise an error that names the place, unless all the values at the points are finite.

        If the chart itself is at fault, the error says so. Otherwise it blames `what`.
        """
        if np.isfinite(values).all():
            return
        self.metric.check(self)

        is_faulty = ~np.isfinite(np.broadcast_to(values, self.coordinates.shape[1:]))
        places = self.metric.locate(self)[: self.metric.dim, is_faulty]
        raise FormError(f"{what} is NaN or infinite at x = {format_point(places[:, 0])}.")

    def _tabulate(self, family: Family, derivative: Derivative, in_matrix: bool) -> Tabulation:
        return family.inside(self, derivative, in_matrix)


class ProjectionPoints(CellPoints):
    """Points at which a function v is the polynomial Π⁰v, and ∇v is that polynomial's gradient."""

    def _tabulate(self, family: Family, derivative: Derivative, in_matrix: bool) -> Tabulation:
        return family.of_polynomial(self, derivative)


class _PointsOnSides(CellPoints):
    """Points on the sides of cells, where the trace of a function is known."""

    _sides: Array  # (groups, n, lanes), the positions of the sides in their cells.
    _t: Array  # The parameters of the points on the sides.

    def _tabulate(self, family: Family, derivative: Derivative, in_matrix: bool) -> Tabulation:
        # A `Trace` evaluates and integrates as a `Tabulation` does.
        return cast(Tabulation, family.on_sides(self, derivative, self._sides, self._t))


class SidePoints(_PointsOnSides):
    """The points at the parameters `t` of each side that the batch has chosen, or of all sides."""

    def __init__(
        self, batch: Batch, t: Array, gradient_degrees: Mapping[int, int] | None = None
    ) -> None:
        self._t = t
        control_points = batch.shapes.sides
        if batch.side_positions is None:
            all_sides = linalg.arange(batch.shapes.num_sides)
            self._sides = all_sides.repeat(len(control_points), axis=0)
        else:
            self._sides = batch.side_positions
            control_points = _chosen_sides(control_points, self._sides)

        self._chosen = Shapes(control_points, batch.shapes.patches)
        super().__init__(batch, self._chosen.on_sides(t), gradient_degrees)

    @property
    def tangents(self) -> Array:
        """The derivative of the chart coordinates by the side's parameter."""
        return self.derivatives(1)

    @property
    def t(self) -> Array:
        """The parameters of the points on one side."""
        return self._t

    def derivatives(self, order: int) -> Array:
        """A derivative of any order of the chart coordinates by the side's parameter."""
        return self.batch.frames.to_chart(self._chosen.on_sides(self._t, derivative=order))


class TracePoints(_PointsOnSides):
    """One point in each cell, on the side that the batch has chosen for that cell.

    Each point has its own parameter on its side, so `t` has the shape (groups, 1, lanes).
    """

    def __init__(
        self, batch: Batch, relative: Array, t: Array, gradient_degrees: Mapping[int, int]
    ) -> None:
        assert batch.side_positions is not None
        self._sides = batch.side_positions
        self._t = t
        super().__init__(batch, relative, gradient_degrees)

    @property
    def tangents(self) -> Array:
        """The derivative of the chart coordinates by the side's parameter."""
        shapes = self.batch.shapes
        chosen = Shapes(_chosen_sides(shapes.sides, self._sides), shapes.patches)
        return self.batch.frames.to_chart(chosen.tangents_at(self._t))


def _chosen_sides(control_points: Array, positions: Array) -> Array:
    """The control points (2, n, controls) of the sides at n positions in each cell."""
    num_groups, num_chosen, _ = positions.shape
    chosen = linalg.empty(num_groups, 2, num_chosen, control_points.shape[3])
    for axis in (0, 1):
        chosen[:, axis] = linalg.take_rows(control_points[:, axis], positions)
    return chosen
