"""Points in the cells of a batch, at which functions and geometry give their values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.cell.quadrature import Shapes
from vem_petsc.element.kernels import linalg
from vem_petsc.element.local import Tabulation, Tabulator
from vem_petsc.element.projectors import VALUE, Derivative, Element
from vem_petsc.element.traces import Trace
from vem_petsc.errors import FormError, format_point
from vem_petsc.forms.batches import Batch
from vem_petsc.forms.scheme import Scheme
from vem_petsc.surface.points import ChartPoints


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
        self.batch, self.relative, self._gradient_degrees = batch, relative, gradient_degrees or {}
        self.metric = batch.geometry.metrics[batch.chart]
        super().__init__(
            batch.frames.to_chart(relative) + batch.origins,
            batch.spread(batch.geometry.cells.parameters[batch.cells]),
        )
        self._tables: dict[tuple[Element, int], Array] = {}

    def element(self, scheme: Scheme) -> Element:
        """The element of a space on these cells."""
        k = scheme.degree
        return self.batch.element(k, self._gradient_degrees.get(k, scheme.least_gradient_degree))

    def basis(self, scheme: Scheme, value_degree: int | None = None) -> Tabulator:
        """What stands for the derivatives of a space's functions here."""
        if scheme.degree == 0:
            table, projector = np.ones((1, self.relative.shape[2])), np.ones((1, 1))
            return lambda _: Tabulation(linalg.shared(table), linalg.shared(projector))
        rows = dimension(scheme.degree if value_degree is None else value_degree)
        element, known = self.element(scheme), dict[Derivative, Tabulation]()

        def tabulate(derivative: Derivative) -> Tabulation:
            if derivative not in known:
                known[derivative] = self._tabulate(element, rows, derivative)
            return known[derivative]

        return tabulate

    def require_finite(self, values: Array, what: str) -> None:
        """Raise an error that gives the place, if the chart or the values are not finite."""
        if not np.isfinite(values).all():
            self.metric.check(self)
            where = ~np.isfinite(np.broadcast_to(values, self.coordinates.shape[1:]))
            place = self.metric.locate(self)[: self.metric.dim, where][:, 0]
            raise FormError(f"{what} is NaN or infinite at x = {format_point(place)}.")

    def _tabulate(self, element: Element, value_rows: int, derivative: Derivative) -> Tabulation:
        projector = self._projector(element, derivative)
        rows = value_rows if derivative == VALUE else projector.shape[1]
        if (element, 0) not in self._tables:
            self._tables[element, 0] = element.tabulate(self.relative)
        table = self._tables.setdefault((element, rows), self._tables[element, 0][:, :rows])
        return Tabulation(table, projector[:, :rows])

    def _projector(self, element: Element, derivative: Derivative) -> Array:
        return element.projector(derivative)


class ProjectionPoints(CellPoints):
    """Points at which a function is the polynomial Π⁰v, in its derivatives too."""

    def _projector(self, element: Element, derivative: Derivative) -> Array:
        projector = element.value_projector
        for axis in [0] * derivative[0] + [1] * derivative[1]:
            projector = element.differentiate(projector, axis)
        return projector


class SidePoints(CellPoints):
    """Points at the parameters `t` of the batch's chosen sides, or of all, where v is known.

    Attributes:
        tangents: The derivative of the chart coordinates by the parameter.
    """

    def __init__(
        self, batch: Batch, t: Array, gradient_degrees: Mapping[int, int] | None = None
    ) -> None:
        controls, count = batch.shapes.sides, batch.shapes.num_sides
        every = np.broadcast_to(np.arange(count), (len(batch.cells), count))
        self._t = t
        self._sides = linalg.to_lanes(every if batch.sides is None else batch.sides)
        if batch.sides is not None:
            chosen = np.take_along_axis(controls, self._sides[None, :, :, None], axis=2)
            controls = np.ascontiguousarray(chosen)
        self._shapes = Shapes(controls, batch.shapes.patches)
        super().__init__(batch, self._shapes.on_sides(t), gradient_degrees)

    @property
    def tangents(self) -> Array:
        return self.batch.frames.to_chart(self._shapes.on_sides(self._t, derivative=1))

    def _tabulate(self, element: Element, value_rows: int, derivative: Derivative) -> Any:
        if derivative == VALUE:
            return Trace(element, self._sides, self._t)
        return super()._tabulate(element, value_rows, derivative)
