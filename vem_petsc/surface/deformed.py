"""The metric of a chart that has been deformed."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.element.derivatives import VALUE
from vem_petsc.errors import MeshError, format_point
from vem_petsc.surface.metric import DEGENERATE, Metric
from vem_petsc.surface.points import Attribute, ChartPoints
from vem_petsc.surface.polynomial import Polynomial
from vem_petsc.symbolic.graph import Node, Source, Symbol, in_order, substitute_all
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array, offsets_of

TORN = "tears"
"""The fault of a position that is not continuous."""


class DeformedMetric(Metric):
    """The metric of a position that is an expression on another surface.

    Attributes:
        original: The metric before all deformations, in the same chart coordinates.
        polynomials: The polynomials that stand for the functions in the position.
    """

    def __init__(
        self, position: Sequence[Node], reference: Metric, polynomials: Sequence[Polynomial]
    ) -> None:
        super().__init__(position)
        self.original = original_of(reference)
        self.polynomials = list(polynomials)

    @property
    def is_faceted(self) -> bool:
        """Whether the position reads flat faces, or a function that is linear in each cell."""
        if any(polynomial.degree < 2 for polynomial in self.polynomials):
            return True
        in_position = set(in_order(self.position))
        return self.original.is_faceted and not in_position.isdisjoint(self.original.position)

    def error(self, fault: str, point: ChartPoints) -> MeshError:
        before = format_point(self.original.locate(point)[: self.original.dim, 0])
        now = self.locate(point)[: self.dim, 0]
        place = f"near {format_point(now)}, which was {before} before the deformation"
        if not np.isfinite(now).all():
            return MeshError(f"the position is NaN or infinite at {before} of the original mesh.")
        if fault == TORN:
            return MeshError(
                f"the deformed surface tears {place}. If the position reads CellNormal, "
                "interpolate "
                'it into a ("VEM", k) space first.'
            )
        if fault == DEGENERATE:
            fault = "folds or collapses"
        return MeshError(
            f"the deformed surface {fault} {place}; deform it less, or give it a finer mesh there."
        )

    def at_vertices(self, corners: ChartPoints, values: Sequence[Array]) -> Array:
        """The positions (3, n) of corners, with the functions' own values in place of polynomials.

        `values` has an array (n, components) for each polynomial.
        """
        positions = np.zeros((3, corners.coordinates.shape[1]))
        rows = [row for columns in values for row in columns.T]
        points = _Corners(corners.coordinates, corners.parameters, rows)
        for axis, output in enumerate(self._vertex_program(points)):
            positions[axis] = output
        return positions

    @functools.cached_property
    def _vertex_program(self) -> Program:
        sizes = offsets_of([polynomial.size for polynomial in self.polynomials])
        first_rows: dict[Source, int] = dict(zip(self.polynomials, sizes.tolist(), strict=False))

        def own_value(symbol: Symbol) -> Node | None:
            if symbol.source in first_rows and symbol.derivative == VALUE:
                return _OWN_VALUES[first_rows[symbol.source] + symbol.component]
            return None

        return Program(substitute_all(self.position, own_value))


def original_of(metric: Metric) -> Metric:
    """A metric as it was before any deformations."""
    return metric.original if isinstance(metric, DeformedMetric) else metric


@dataclass
class _Corners(ChartPoints):
    """Corners of cells, with the values (components, n) of all the functions there."""

    values: Sequence[Array]


_OWN_VALUES = Attribute(lambda corners: corners.values)
