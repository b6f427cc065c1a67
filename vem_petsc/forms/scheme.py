"""The choices that turn an integrand into a discrete one: projection and quadrature degrees.

They follow from the operator's coefficients and from the chart, never from a function's values.
So a bilinear form and its action, or a residual and its derivative, get the same.
"""

import math
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.projectors import VALUE
from vem_petsc.forms.resolution import Probe
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.symbolic.calculus import COORDINATE, polynomial_degree
from vem_petsc.symbolic.graph import Node, Symbol

_EXTRA_DEGREES = 2  # For an integrand that is no polynomial, unless it is known to be resolved.
_MAX_EXTRA_DEGREES = 12
_FEW_CELLS = 1000  # Up to so many, the extra degrees cost too little to be worth saving.


@dataclass(frozen=True)
class Scheme:
    """The arguments of `functionspace`. Degree 0 stands for one value in each cell."""

    degree: int
    stabilization: str
    gradient_degree: int | None
    value_degree: int

    @property
    def least_gradient_degree(self) -> int:
        """The degree ℓ of the projected gradient where the coefficients are smooth."""
        return self.degree - 1 if self.gradient_degree is None else self.gradient_degree


def _total_degree(
    node: Node, schemes: Mapping[int, Scheme], of_coordinates: float, of_other_data: float
) -> float:
    """An integrand's degree as a polynomial, with the least ℓ; infinite if it is none."""

    def of_symbol(symbol: Symbol) -> float:
        if not hasattr(symbol.source, "scheme") or symbol.derivative is None:
            return of_coordinates if symbol.source is COORDINATE else of_other_data
        scheme = schemes[symbol.source.scheme.degree]
        if symbol.derivative == VALUE:
            return scheme.degree
        return scheme.least_gradient_degree + 1 - sum(symbol.derivative)

    return polynomial_degree(node, of_symbol)


class Rule:
    """Chooses ℓ and the degree of the quadrature for an integrand, in each cell of one chart.

    Args:
        geometry: The cells.
        chart: The chart's position in the mesh.
        node: The integrand, with its measure.
        terms: The coefficients of its operator, or else its own, keyed by their derivatives.
        schemes: The scheme of each order in it, the test function's first.
        degree: The user's degree of the quadrature, if any.
        is_lean: Whether the quadrature may be the element's own where the data is resolved.
    """

    def __init__(
        self,
        geometry: Geometry,
        chart: int,
        node: Node,
        terms: Mapping[Any, Node],
        schemes: Mapping[int, Scheme],
        degree: int | None,
        is_lean: bool,
    ) -> None:
        self._scheme = next(iter(schemes.values()), Scheme(1, "", 0, 1))
        self._degree, k = degree, self._scheme.degree
        least = 2 * max([1, *schemes, *(s.least_gradient_degree for s in schemes.values())])

        exact = _total_degree(node, schemes, 1, math.inf)
        if exact < math.inf:
            self._least = min(max(least, int(exact)), least + _MAX_EXTRA_DEGREES)
        else:
            is_lean &= geometry.summary.num_cells > _FEW_CELLS
            is_lean &= _total_degree(node, schemes, 0, 0) <= least
            self._least = least + (0 if is_lean else _EXTRA_DEGREES)

        # The chart counts in every integral, so that on a rough one all share their points.
        self._probes = [_chart_probe(geometry, chart, k)]
        groups: dict[tuple[int, ...], list[Node]] = {(1, 1): []}
        for key, coefficient in terms.items():
            groups.setdefault(tuple(map(sum, key)), []).append(coefficient)
        diffusion, *others = groups.values()
        needs_quadrature = degree is None and exact == math.inf
        if self._scheme.gradient_degree is None or needs_quadrature:
            self._probes.append(Probe(geometry, chart, k, [diffusion, *others * needs_quadrature]))

    def __call__(self) -> Array:
        """ℓ and the quadrature's degree (2, cells), or (2, 1) if all cells have the same."""
        k, ell = self._scheme.degree, self._scheme.gradient_degree
        flux, data = np.max(np.broadcast_arrays(*(probe() for probe in self._probes)), axis=0)
        highest = min(3 * k - 2, k + 6)  # More costs much and gains little.
        if self._degree is not None:  # Its points must tell the projected gradients apart.
            highest = min(highest, self._degree // 2)
        chosen = flux.clip(k - 1, max(k - 1, highest)) if ell is None else np.full_like(flux, ell)
        if self._degree is not None:
            return np.stack([chosen, np.full_like(chosen, self._degree)])
        needed = np.maximum(chosen + np.maximum(chosen, flux), k + data)
        return np.stack([chosen, np.maximum(self._least, needed + needed % 2)])


_chart_probes: "weakref.WeakKeyDictionary[Geometry, dict[tuple[int, int], Probe]]"
_chart_probes = weakref.WeakKeyDictionary()


def _chart_probe(geometry: Geometry, chart: int, k: int) -> Probe:
    """The probe of the Laplace-Beltrami operator and of the area element."""
    probes = _chart_probes.setdefault(geometry, {})
    if (chart, k) not in probes:
        metric = geometry.metrics[chart]
        probes[chart, k] = Probe(geometry, chart, k, [metric.conductivity, [metric.density]])
    return probes[chart, k]
