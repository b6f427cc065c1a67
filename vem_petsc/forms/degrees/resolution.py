"""Measure the polynomial degree that resolves a coefficient in each cell.

The coefficient is expanded in Chebyshev series along the diagonals of the cell's patches, which are
the quadrilaterals and triangles that make up the cell. The coefficient is *resolved by degree p* if
no term beyond p, relative to the coefficient's size, exceeds

    2 (πh / 2L)ᵏ / k!,

where h is the diagonal's length, L is the size of the mesh, and k is the order of the element. This
bound is the Chebyshev term of degree k of a sine wave with wavelength L. That wave stands for the
unknown solution. An element of order k leaves an error of that size in the gradient anyway.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from vem_petsc.forms.fields import Parameter
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.mesh.summary import Transects
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, number, substitute_all, symbols_in
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array

_ROUNDING = 1e-12  # A relative term below this is always negligible.
# This value replaces every `Function`. If the degrees depended on a function's values, they would
# change between Newton steps.
_TYPICAL_VALUE = number(0.618)
_PATCHES_AT_ONCE = 256

_Substitution = Callable[[Symbol], Node | None]


class ChebyshevDecay:
    """Finds the degrees that resolve some groups of coefficients in one chart.

    Each coefficient is measured relative to the largest in its group.

    Args:
        geometry: The cells.
        chart: The index of the chart.
        order: The order k.
        groups: The coefficients. The first group is the diffusion tensor, and may be empty.
    """

    def __init__(
        self, geometry: Geometry, chart: int, order: int, groups: Sequence[Sequence[Node]]
    ) -> None:
        self._summary = geometry.summary
        self._order = order
        self._chart = chart
        self._cell_charts = geometry.cells.charts

        stand_in = _stand_ins(geometry, chart)
        self._groups = [_measurable(group, stand_in) for group in groups]
        self._program = Program(node for group in self._groups for node in group)
        inputs = self._program.inputs
        self._constants = [source for source in inputs if isinstance(source, Parameter)]

        # The last result, and the values that the constants had then.
        self._degrees: Array | None = None
        self._constant_values: list[bytes] = []

    @property
    def may_change(self) -> bool:
        """Whether the degrees depend on a constant."""
        return bool(self._constants)

    def __call__(self) -> Array:
        """The degrees (2, cells), or (2, 1) if one pair serves all cells.

        The first row resolves the diffusion, and is at least k - 1. The second row resolves all
        the other groups, and is at least k. The cells are measured again if a constant has changed.
        """
        constant_values = [constant.value.tobytes() for constant in self._constants]
        if self._degrees is None or constant_values != self._constant_values:
            self._degrees = self._measure()
            self._constant_values = constant_values
        return self._degrees

    def _measure(self) -> Array:
        """Measure a sample of the cells, and then all cells if the sample needs high degrees."""
        k = self._order
        least = np.array([[k - 1], [k]], np.int8)
        if not self._program.outputs:
            return least

        sample = self._summary.sample
        sample = sample.take(sample.charts == self._chart)
        scales = np.zeros((len(self._groups), 1))
        if len(sample):
            series = self._series(sample)
            # Diffusion is measured against its size in each cell. The other groups are measured
            # against their size on the whole sample. Otherwise a load would get high degrees in
            # cells where it is tiny.
            scales[1:, 0] = series[1:].max(axis=(1, 2), initial=0) / 2
            needed = self._resolving_degrees(series, scales, sample)
            highest = np.maximum(least, needed.max(axis=1, keepdims=True))

            for_diffusion, for_others = highest[:, 0]
            # On a small mesh, one quadrature for all cells costs less than a batch for each degree.
            is_cheap = for_others <= k + max(2, k // 2) or self._summary.is_sample_complete
            if for_diffusion == k - 1 and is_cheap:
                return highest
        return self._measure_every_cell(least, scales)

    def _measure_every_cell(self, least: Array, scales: Array) -> Array:
        """The degrees (2, cells). A cell gets the highest degree that any of its patches needs."""
        summary = self._summary
        degrees = np.repeat(least, len(self._cell_charts), axis=1)
        in_chart = np.flatnonzero(self._cell_charts[summary.owners] == self._chart)
        for start in range(0, len(in_chart), _PATCHES_AT_ONCE):
            patches = in_chart[start : start + _PATCHES_AT_ONCE]
            transects = summary.transects(patches)
            needed = self._resolving_degrees(self._series(transects), scales, transects)
            for by_cell, by_patch in zip(degrees, needed, strict=True):
                np.maximum.at(by_cell, summary.owners[patches], by_patch)
        return degrees

    def _series(self, transects: Transects) -> Array:
        """The magnitudes (groups, degrees, patches) of the terms of the Chebyshev series.

        Each is the largest among the group's coefficients and the patch's two diagonals.
        """
        k = self._order
        num_terms = k + min(4 * k, 16) + 5
        t, transform = _chebyshev_transform(num_terms)
        outputs = iter(self._program(transects.points(t)))

        series = np.zeros((len(self._groups), num_terms, len(transects)))
        with np.errstate(all="ignore"):
            for largest, group in zip(series, self._groups, strict=True):
                for _ in group:
                    values = np.broadcast_to(next(outputs), (num_terms, 2, len(transects)))
                    terms = np.abs(np.tensordot(transform, values, 1)).max(axis=1)
                    # A value that is not finite is ignored here, and reported by the assembly.
                    np.maximum(largest, np.where(np.isfinite(terms), terms, 0), out=largest)
        return series

    def _resolving_degrees(self, series: Array, scales: Array, transects: Transects) -> Array:
        """The degrees (2, patches) beyond which the series are negligible.

        `scales` (groups, 1) gives the least size against which each group is measured.
        """
        k = self._order
        wave = 2 * (np.pi / 2 * transects.lengths / self._summary.size) ** k / math.factorial(k)
        sizes = np.maximum(series.max(axis=1), scales)
        thresholds = np.maximum(wave, _ROUNDING) * sizes

        is_significant = series > thresholds[:, None]
        term_degrees = np.arange(series.shape[1], dtype=np.int8)[:, None]
        by_group = (is_significant * term_degrees).max(axis=1)
        return np.stack([by_group[0], by_group[1:].max(axis=0, initial=0)])


def _measurable(group: Sequence[Node], stand_in: _Substitution) -> list[Node]:
    """A group's distinct coefficients after `stand_in`, or [] if none of them varies in a cell."""
    symbols = symbols_in(group)
    kept = [symbol for symbol in symbols if stand_in(symbol) is None]
    if not any(symbol.derivative for symbol in kept):
        return []
    if len(kept) < len(symbols):
        group = substitute_all(group, stand_in)
    return list(dict.fromkeys(group))


def _stand_ins(geometry: Geometry, chart: int) -> _Substitution:
    """A substitution that replaces every symbol by a number, except the chart and the constants.

    A function that moves the surface counts as a function, and not as part of the chart.
    """
    moving = {field.polynomial for field in geometry.embedding.motion.fields}
    chart_sources = set(geometry.metrics[chart].sources) - moving

    def stand_in(symbol: Symbol) -> Node | None:
        if symbol.source in chart_sources or isinstance(symbol.source, Parameter):
            return None
        is_derivative = symbol.derivative is not None and any(symbol.derivative)
        return ZERO if is_derivative else _TYPICAL_VALUE

    return stand_in


@functools.cache
def _chebyshev_transform(count: int) -> tuple[Array, Array]:
    """Chebyshev points of [0, 1], and the matrix that takes values there to a Chebyshev series."""
    nodes = chebyshev.chebpts1(count)
    return (1 + nodes) / 2, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
