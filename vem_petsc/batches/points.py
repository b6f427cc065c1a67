"""Points in the cells of a batch, at which functions and geometry give their values."""

from collections.abc import Mapping
from typing import Any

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
    """Points inside cells, where projections stand for a function and its derivatives.

    Args:
        batch: The cells.
        relative: The points, in each cell's frame.
        gradient_degrees: ℓ for some orders k; other orders get their space's own.
    """

    def __init__(
        self, batch: Batch, relative: Array, gradient_degrees: Mapping[int, int] | None = None
    ) -> None:
        self.batch = batch
        self.relative = relative
        self._gradient_degrees = gradient_degrees or {}
        self.metric = batch.metric
        self.shapes = batch.shapes
        super().__init__(batch.frames.to_chart(relative) + batch.origins, batch.parameters)
        self._tables: dict[tuple[Element, int], Array] = {}
        self._tabulations: dict[tuple[Family, bool, Derivative], Tabulation] = {}

    def element(self, projection: Projection) -> Element:
        """The polynomials and the projectors on these cells."""
        k = projection.order
        least = projection.least_gradient_degree
        return self.batch.element(k, self._gradient_degrees.get(k, least))

    def table(self, element: Element, rows: int) -> Array:
        """The first `rows` polynomials of an element at the points."""
        if (element, 0) not in self._tables:
            self._tables[element, 0] = element.tabulate(self.relative)
        return self._tables.setdefault((element, rows), self._tables[element, 0][:, :rows])

    def basis(self, family: Family, in_matrix: bool = False) -> Tabulator:
        """What stands for the derivatives of a family's functions here."""

        def tabulate(derivative: Derivative) -> Tabulation:
            key = family, in_matrix and family.is_lowered, derivative
            if key not in self._tabulations:
                self._tabulations[key] = self._tabulate(family, derivative, in_matrix)
            return self._tabulations[key]

        return tabulate

    def require_finite(self, values: Array, what: str) -> None:
        """Raise an error that gives the place, if the chart or the values are not finite."""
        if not np.isfinite(values).all():
            self.metric.check(self)
            where = ~np.isfinite(np.broadcast_to(values, self.coordinates.shape[1:]))
            place = self.metric.locate(self)[: self.metric.dim, where][:, 0]
            raise FormError(f"{what} is NaN or infinite at x = {format_point(place)}.")

    def _tabulate(self, family: Family, derivative: Derivative, in_matrix: bool) -> Tabulation:
        return family.inside(self, derivative, in_matrix)


class ProjectionPoints(CellPoints):
    """Points at which a function is the polynomial Π⁰v, in its derivatives too."""

    def _tabulate(self, family: Family, derivative: Derivative, in_matrix: bool) -> Tabulation:
        return family.of_polynomial(self, derivative)


class SidePoints(CellPoints):
    """Points at the parameters `t` of the batch's chosen sides, or of all, where v is known.

    Attributes:
        tangents: The derivative of the chart coordinates by the parameter.
    """

    def __init__(
        self, batch: Batch, t: Array, gradient_degrees: Mapping[int, int] | None = None
    ) -> None:
        controls = batch.shapes.sides
        count = batch.shapes.num_sides
        every = np.broadcast_to(np.arange(count), (len(batch.cells), count))
        self._t = t
        self._sides = linalg.to_lanes(every if batch.sides is None else batch.sides)
        if batch.sides is not None:
            chosen = np.take_along_axis(controls, self._sides[:, None, :, None], axis=2)
            controls = np.ascontiguousarray(chosen)
        self._chosen = Shapes(controls, batch.shapes.patches)
        super().__init__(batch, self._chosen.on_sides(t), gradient_degrees)

    @property
    def tangents(self) -> Array:
        return self.batch.frames.to_chart(self._chosen.on_sides(self._t, derivative=1))

    def _tabulate(self, family: Family, derivative: Derivative, in_matrix: bool) -> Any:
        return family.on_sides(self, derivative, self._sides, self._t)


class TracePoints(CellPoints):
    """One point in each cell, on its chosen side at a parameter `t` (1) of its own."""

    def __init__(
        self, batch: Batch, relative: Array, t: Array, gradient_degrees: Mapping[int, int]
    ) -> None:
        assert batch.sides is not None
        self._sides = linalg.to_lanes(batch.sides)
        self._t = t
        super().__init__(batch, relative, gradient_degrees)

    def _tabulate(self, family: Family, derivative: Derivative, in_matrix: bool) -> Any:
        return family.on_sides(self, derivative, self._sides, self._t)
