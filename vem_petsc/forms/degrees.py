"""The one place that chooses the degrees of projections and of quadrature.

They follow from the operator's coefficients and from the chart, never from a function's values.
So a bilinear form and its action, or a residual and its derivative, get the same.
"""

import copy
import math
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.families.family import Projection
from vem_petsc.element.projectors import GRADIENT, VALUE
from vem_petsc.forms.expression import CELL_SIZES
from vem_petsc.forms.fields import Field, family_of
from vem_petsc.forms.integrand import Coefficients, Integrand, depends_on, slopes_of
from vem_petsc.forms.resolution import Probe
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.symbolic.calculus import COORDINATE, polynomial_degree
from vem_petsc.symbolic.graph import Node, Symbol, in_order, symbols_in

_EXTRA_DEGREES = 2  # For an integrand that is no polynomial, unless it is known to be resolved.
_MAX_EXTRA_DEGREES = 12
_FEW_CELLS = 1000  # Up to so many, the extra degrees cost too little to be worth saving.


@dataclass(frozen=True)
class Degrees:
    """What was decided for an integrand on some cells.

    Attributes:
        gradients: ℓ for each order k that occurs.
        quadrature: The degree of the quadrature.
    """

    gradients: Mapping[int, int]
    quadrature: int


class Rule:
    """Chooses the degrees for an integrand, in each cell of one chart.

    Args:
        integrand: The integrand.
        geometry: The cells.
        chart: The chart's position in the mesh.
        on_sides: Whether the integral is over sides.
        degree: The user's degree of the quadrature, if any.
    """

    def __init__(
        self,
        integrand: Integrand,
        geometry: Geometry,
        chart: int,
        on_sides: bool,
        degree: int | None,
    ) -> None:
        symbols = [s for s in symbols_in([integrand.node]) if family_of(s.source)]
        others = sorted(
            filter(None, (family_of(s.source) for s in symbols)), key=lambda f: -f.degree
        )
        families = [*integrand.families, *others]

        # Functions of one order share their ℓ. The first order, the test function's, may raise it.
        self._projections: dict[int, Projection] = {}
        for projection in filter(None, (family.projection for family in families)):
            self._projections.setdefault(projection.order, projection)
        highest = max([1, *(family.degree for family in families)])
        self._first = next(iter(self._projections.values()), Projection(highest, highest - 1))
        derivatives = {symbol.derivative for symbol in symbols} - {None, VALUE}
        self._has_gradient = bool(derivatives and self._projections)
        self._degree, k = degree, self._first.order

        least = 2 * max([highest, *(p.least_gradient_degree for p in self._projections.values())])
        exact = self._total_degree(integrand.node, 1, math.inf)
        if exact < math.inf:
            self._least = min(max(least, int(exact)), least + _MAX_EXTRA_DEGREES)
        else:
            is_lean = not on_sides and _may_be_lean(integrand, geometry, chart)
            is_lean &= self._total_degree(integrand.node, 0, 0) <= least
            self._least = least + (0 if is_lean else _EXTRA_DEGREES)

        # The chart counts in every integral, so that on a rough one all share their points.
        self._probes = [_chart_probe(geometry, chart, k)]
        groups: dict[tuple[int, ...], list[Node]] = {(1, 1): []}
        for key, coefficient in _terms_to_resolve(integrand).items():
            groups.setdefault(tuple(map(sum, key)), []).append(coefficient)
        diffusion, *rest = groups.values()
        needs_quadrature = degree is None and exact == math.inf
        if self._first.gradient_degree is None or needs_quadrature:
            self._probes.append(Probe(geometry, chart, k, [diffusion, *rest * needs_quadrature]))
        self._leaders: Sequence[tuple[Array, Rule]] = ()
        self._is_fixed, self._num_cells = False, len(geometry.cells)

    def following(self, leaders: Sequence[tuple[Array, "Rule"]], is_fixed: bool) -> "Rule":
        """The rule of a load with ∇v, which takes ℓ from the rules of its operator in their cells.

        ℓ follows an operator's diffusion, which a load does not have. Another ℓ would test the two
        sides of the equation with different functions, as under SUPG.

        Args:
            leaders: The cells and the rule of each of the operator's integrals.
            is_fixed: Whether the user has chosen the load's quadrature.
        """
        rule = copy.copy(self)
        rule._leaders, rule._is_fixed = leaders, is_fixed
        return rule

    def __call__(self) -> Array:
        """ℓ and the quadrature's degree (2, cells), or (2, 1) if all cells have the same."""
        if not self._leaders:
            return self._own()
        shape = 2, self._num_cells
        own, led = np.broadcast_to(self._own(), shape), np.full(shape, -1)
        for cells, leader in self._leaders:
            led[:, cells] = np.maximum(led[:, cells], np.broadcast_to(leader(), shape)[:, cells])
        quadrature = own[1] if self._is_fixed else np.maximum(own[1], led[1])
        return np.stack([np.where(led[0] < 0, own[0], led[0]), quadrature])

    def record(self, gradient_degree: int, quadrature: int) -> Degrees:
        """One column of the choice, with the ℓ of the other orders."""
        gradients = {k: each.least_gradient_degree for k, each in self._projections.items()}
        if self._has_gradient:
            gradients[self._first.order] = gradient_degree
        return Degrees(gradients, quadrature)

    def _own(self) -> Array:
        k, ell = self._first.order, self._first.gradient_degree
        flux, data = np.max(np.broadcast_arrays(*(probe() for probe in self._probes)), axis=0)
        highest = min(3 * k - 2, k + 6)  # More costs much and gains little.
        if self._degree is not None:  # Its points must tell the projected gradients apart.
            highest = min(highest, self._degree // 2)
        chosen = flux.clip(k - 1, max(k - 1, highest)) if ell is None else np.full_like(flux, ell)
        if self._degree is not None:
            return np.stack([chosen, np.full_like(chosen, self._degree)])
        needed = np.maximum(chosen + np.maximum(chosen, flux), k + data)
        return np.stack([chosen, np.maximum(self._least, needed + needed % 2)])

    def _total_degree(self, node: Node, of_coordinates: float, of_other_data: float) -> float:
        """An integrand's degree as a polynomial, with the least ℓ; infinite if it is none."""

        def of_symbol(symbol: Symbol) -> float:
            family = family_of(symbol.source)
            if family is None or symbol.derivative is None:
                return of_coordinates if symbol.source is COORDINATE else of_other_data
            if symbol.derivative == VALUE or family.projection is None:
                return max(family.degree - sum(symbol.derivative), 0)
            least = self._projections[family.projection.order].least_gradient_degree
            return least + 1 - sum(symbol.derivative)

        return polynomial_degree(node, of_symbol)


def _terms_to_resolve(integrand: Integrand) -> Coefficients:
    """The coefficients of an integrand's operator, or else its own."""
    terms, fields = (
        next(iter(integrand.operators.values()), integrand.coefficients),
        integrand.fields,
    )
    if len(integrand.families) == 1 and fields and not integrand.operators:
        # It is the action of a form between two spaces.
        terms = slopes_of(terms, max(fields, key=lambda each: each.count())) or terms
    # Streamline diffusion must not raise ℓ: the load, which has ∇v too, could not follow.
    diffusion: Coefficients = {
        k: n for k, n in terms.items() if len(k) == 2 and {*k} <= {*GRADIENT}
    }
    if any(depends_on(diffusion, source) for source in CELL_SIZES):
        return {key: node for key, node in terms.items() if key not in diffusion}
    return terms


def _may_be_lean(integrand: Integrand, geometry: Geometry, chart: int) -> bool:
    """Whether the element's own quadrature may serve a cell integral whose data is resolved."""
    if geometry.summary.num_cells <= _FEW_CELLS:
        return False
    if integrand.families:
        return True
    # ∫u must agree with the mass matrix. A functional with other data, as an error is, needs more.
    nodes = in_order([integrand.node], [geometry.metrics[chart].density])
    symbols = [each.value for each in nodes if each.operation == "symbol"]
    return bool(integrand.fields) and all(
        symbol.derivative is None or isinstance(symbol.source, Field) for symbol in symbols
    )


_chart_probes: "weakref.WeakKeyDictionary[Geometry, dict[tuple[int, int], Probe]]"
_chart_probes = weakref.WeakKeyDictionary()


def _chart_probe(geometry: Geometry, chart: int, k: int) -> Probe:
    """The probe of the Laplace-Beltrami operator and of the area element."""
    probes = _chart_probes.setdefault(geometry, {})
    if (chart, k) not in probes:
        metric = geometry.metrics[chart]
        probes[chart, k] = Probe(geometry, chart, k, [metric.conductivity, [metric.density]])
    return probes[chart, k]
