"""The polynomial degree that resolves a coefficient in each cell.

A solution of unknown shape is taken to be as hard to approximate as a wave whose length is the
size of the mesh. A coefficient is resolved by degree p where its Chebyshev series beyond p is
no larger than that wave's beyond k - 1, which is what order k leaves of a gradient anyway.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from vem_petsc.forms.fields import Parameter
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.mesh.summary import Transects
from vem_petsc.symbolic.graph import ONE, ZERO, Node, Symbol, number, substitute_all, symbols_in
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array

_ROUNDING = 1e-12
_CANCELLED = 1e-8
# It replaces every `Function`, since degrees that followed its values would change between Newton
# steps.
_TYPICAL = number(0.618)
_PATCHES_AT_ONCE = 256


class ChebyshevDecay:
    """Finds the degrees that resolve coefficients in one chart, relative to their group's size.

    Args:
        geometry: The cells.
        chart: The chart's position in the mesh.
        order: The order k.
        groups: The coefficients. The first group is the diffusion tensor, and may be empty.
    """

    def __init__(
        self, geometry: Geometry, chart: int, order: int, groups: Sequence[Sequence[Node]]
    ) -> None:
        self._summary = geometry.summary
        self._order = order
        self._chart = chart
        self._charts = geometry.cells.charts
        stand_in = _stand_ins(geometry, chart, _TYPICAL)

        def prepared(group: Sequence[Node]) -> list[Node]:
            symbols = symbols_in(group)
            known = [symbol for symbol in symbols if stand_in(symbol) is None]
            if not any(symbol.derivative for symbol in known):
                return []
            if len(known) < len(symbols):
                group = substitute_all(group, stand_in)
            return list(dict.fromkeys(group))

        self._groups = [prepared(group) for group in groups]
        self._program = Program(node for group in self._groups for node in group)
        self._constants = [s for s in self._program.inputs if isinstance(s, Parameter)]
        self._last: tuple[list[bytes], Array] | None = None

    def __call__(self) -> Array:
        """The degrees (2, cells) for the diffusion, at least k - 1, and for the rest, at least k.

        Where one pair serves all the cells, the shape is (2, 1).
        """
        state = [constant.value.tobytes() for constant in self._constants]
        if self._last is None or self._last[0] != state:
            self._last = state, self._measure()
        return self._last[1]

    def _measure(self) -> Array:
        k = self._order
        summary = self._summary
        least = np.array([[k - 1], [k]], np.int8)
        if not self._program.outputs:
            return least
        sample = summary.sample.take(summary.sample.charts == self._chart)
        scales = np.zeros((len(self._groups), 1))
        if len(sample):
            series = self._series(sample)
            # Diffusion is measured against its size in each cell. The others are measured against
            # their size on the whole sample, or a load would ask for high degrees where it is tiny.
            scales[1:, 0] = series[1:].max(axis=(1, 2), initial=0) / 2
            worst = np.maximum(least, self._degrees(series, scales, sample).max(1, keepdims=True))
            if worst[0] == k - 1 and worst[1] <= k + max(2, k // 2):
                return worst  # Smooth data is not worth a look at every cell.

        degrees = np.repeat(least, len(self._charts), axis=1)
        own = np.flatnonzero(self._charts[summary.owners] == self._chart)
        for start in range(0, len(own), _PATCHES_AT_ONCE):
            patches = own[start : start + _PATCHES_AT_ONCE]
            transects = summary.transects(patches)
            found = self._degrees(self._series(transects), scales, transects)
            for row, values in zip(degrees, found, strict=True):
                np.maximum.at(row, summary.owners[patches], values)
        return degrees

    def _series(self, transects: Transects) -> Array:
        """The sizes (groups, degrees, patches) of the Chebyshev coefficients."""
        t, transform = _chebyshev_transform(self._order + min(4 * self._order, 16) + 5)
        outputs = iter(self._program(transects.points(t)))
        series = np.zeros((len(self._groups), len(t), len(transects)))
        with np.errstate(all="ignore"):
            for sizes, group in zip(series, self._groups, strict=True):
                for _ in group:
                    values = np.broadcast_to(next(outputs), (len(t), 2, len(transects)))
                    terms = np.abs(np.tensordot(transform, values, 1)).max(axis=1)
                    # Assembly reports a value that is not finite, if it meets one.
                    np.maximum(sizes, np.where(np.isfinite(terms), terms, 0), out=sizes)
        return series

    def _degrees(self, series: Array, scales: Array, transects: Transects) -> Array:
        """The degrees (2, patches) beyond which the series are negligible."""
        k = self._order
        wave = 2 * (np.pi / 2 * transects.lengths / self._summary.size) ** k / math.factorial(k)
        limits = np.maximum(wave, _ROUNDING) * np.maximum(series.max(axis=1), scales)
        powers = np.arange(series.shape[1], dtype=np.int8)[:, None]
        degrees = ((series > limits[:, None]) * powers).max(axis=1)
        return np.stack([degrees[0], degrees[1:].max(axis=0, initial=0)])


def vanishes(geometry: Geometry, chart: int, terms: Sequence[Node]) -> bool:
    """Whether some terms add up to zero at sample points of a chart, where functions are 1."""
    sample = geometry.summary.sample.take(geometry.summary.sample.charts == chart)
    program = Program(substitute_all(terms, _stand_ins(geometry, chart, ONE)))
    values = np.broadcast_arrays(*program(sample.points(np.array([0.3])))) if len(sample) else [0]
    total = np.abs(np.sum(values, axis=0))
    size = np.abs(values).max(initial=0)
    return not (total > _CANCELLED * size).any()


def _stand_ins(geometry: Geometry, chart: int, value: Node) -> Callable[[Symbol], Node | None]:
    """A rule for `substitute` that makes all but the chart and the constants equal to `value`."""
    of_chart = {symbol.source for symbol in symbols_in(geometry.metrics[chart].position)}

    def stand_in(symbol: Symbol) -> Node | None:
        if symbol.source in of_chart or isinstance(symbol.source, Parameter):
            return None
        return ZERO if symbol.derivative and any(symbol.derivative) else value

    return stand_in


@functools.cache
def _chebyshev_transform(count: int) -> tuple[Array, Array]:
    """Points of [0, 1], and the matrix that takes values there to a Chebyshev series."""
    nodes = chebyshev.chebpts1(count)
    return (1 + nodes) / 2, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
