"""The one place that chooses the degrees of projections and of quadrature.

They follow from the operator's coefficients and from the chart, never from a function's values.
So a bilinear form and its action, or a residual and its derivative, get the same degrees. Here k is
the order of the element, and ℓ the degree of its projected gradient.
"""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.batches.sizes import CELL_SIZES
from vem_petsc.element.derivatives import VALUE, order_of
from vem_petsc.element.families.family import Projection
from vem_petsc.forms.degrees.resolution import ChebyshevDecay
from vem_petsc.forms.fields import DiscreteFunction, family_of
from vem_petsc.forms.integrands.blocks import Blocks, depends_on, slopes_of
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.symbolic.calculus import COORDINATE, polynomial_degree
from vem_petsc.symbolic.graph import Node, Symbol, in_order, symbols_in
from vem_petsc.utilities.arrays import Array

_EXTRA_DEGREES = 2  # For an integrand that is no polynomial, unless it is known to be resolved.
_MAX_EXTRA_DEGREES = 12
_FEW_CELLS = 1000  # On smaller meshes the extra degrees cost too little to be worth saving.


@dataclass(frozen=True)
class Degrees:
    """The degrees that were chosen for an integrand on some cells.

    Attributes:
        gradients: ℓ for each order k that occurs.
        quadrature: The degree of the quadrature.
        side_points: The number of Gauss points on every side, if that degree does not decide it.
    """

    gradients: Mapping[int, int]
    quadrature: int
    side_points: int | None = None


class DegreeSelector:
    """Chooses the degrees for an integrand, in each cell of one chart.

    Args:
        integrand: The integrand.
        geometry: The cells.
        chart: The chart's position in the mesh.
        measure: "dx", "ds", "dS" or "dP". The last two have the same degrees everywhere.
        degree: The user's degree of the quadrature, if any.
    """

    def __init__(
        self, integrand: Integrand, geometry: Geometry, chart: int, measure: str, degree: int | None
    ) -> None:
        symbols = [symbol for symbol in symbols_in([integrand.node]) if family_of(symbol)]
        present = set(filter(None, map(family_of, symbols)))
        others = sorted(present, key=lambda family: (-family.degree, repr(family)))
        families = [*integrand.families, *others]

        # Functions of one order share their ℓ. Only the first order's ℓ, which is that of the test
        # function if there is one, is raised to resolve the coefficients.
        self._projections: dict[int, Projection] = {}
        for projection in filter(None, (family.projection for family in families)):
            self._projections.setdefault(projection.order, projection)
        highest = max([1, *(family.polynomial_degree for family in families)])
        self._first = next(iter(self._projections.values()), Projection(highest, highest - 1))
        self._order = next(iter(self._projections), None)
        # A divergence of higher degree would lock, and a gradient would no longer be a flux.
        if integrand.is_elastic or integrand.has_gradient_as_flux:
            self._first = Projection(self._first.order, self._first.least_gradient_degree)
        derivatives = {symbol.derivative for symbol in symbols} - {None, VALUE}
        # Sides keep the least ℓ, for which the second derivatives in the cell obey Green's formula.
        self._has_gradient = bool(derivatives and self._projections) and measure == "dx"
        self._degree, k = degree, self._first.order

        least = 2 * max([highest, *(p.least_gradient_degree for p in self._projections.values())])
        exact = self._total_degree(integrand.node, 1, math.inf)
        if exact < math.inf:
            self._least = min(max(least, int(exact)), least + _MAX_EXTRA_DEGREES)
        else:
            may_skip = measure == "dx" and _may_skip_extra_degrees(integrand, geometry, chart)
            may_skip &= self._total_degree(integrand.node, 0, 0) <= least
            self._least = least + (0 if may_skip else _EXTRA_DEGREES)

        self._probes: list[Callable[[], Array]] = [lambda: np.array([[k - 1], [k]])]
        if measure in ("dx", "ds"):
            # The chart counts in every integral, so that on a rough one all share their points.
            self._probes = [_chart_probe(geometry, chart, k)]
            needs_quadrature = degree is None and exact == math.inf
            if self._first.gradient_degree is None or needs_quadrature:
                for diffusion, *rest in _terms_to_resolve(integrand):
                    groups = [diffusion, *rest * needs_quadrature]
                    self._probes.append(ChebyshevDecay(geometry, chart, k, groups))
        self._operator_rules: Sequence[tuple[Array, DegreeSelector]] = ()
        self._side_points: int | None = None
        self._is_fixed = False
        self._num_cells = len(geometry.cells)

    def following(
        self, operator_rules: Sequence[tuple[Array, "DegreeSelector"]], is_fixed: bool
    ) -> "DegreeSelector":
        """The rule of a load with ∇v, which takes ℓ from the rules of its operator in their cells.

        ℓ follows an operator's diffusion, which a load does not have. Another ℓ would test the two
        sides of the equation with different functions, as under SUPG.

        Args:
            operator_rules: The cells and the rule of each of the operator's integrals.
            is_fixed: Whether the user has chosen the load's quadrature.
        """
        rule = copy.copy(self)
        # The ℓ of one order says nothing of another, such as that of a function in a flux's load.
        rule._operator_rules = [
            (cells, other) for cells, other in operator_rules if other._order == self._order
        ]
        rule._is_fixed = is_fixed
        return rule

    def with_side_points(self, count: int | None) -> "DegreeSelector":
        """The same rule, but with so many Gauss points on the sides of all cells alike."""
        rule = copy.copy(self)
        rule._side_points = count
        return rule

    def __call__(self) -> Array:
        """ℓ and the quadrature's degree (2, cells), or (2, 1) if all cells have the same."""
        if not self._operator_rules:
            return self._own()
        shape = 2, self._num_cells
        own = np.broadcast_to(self._own(), shape)
        taken = np.full(shape, -1)
        for cells, rule in self._operator_rules:
            taken[:, cells] = np.maximum(taken[:, cells], np.broadcast_to(rule(), shape)[:, cells])
        quadrature = own[1] if self._is_fixed else np.maximum(own[1], taken[1])
        return np.stack([np.where(taken[0] < 0, own[0], taken[0]), quadrature])

    def record(self, gradient_degree: int, quadrature: int) -> Degrees:
        """The `Degrees` for one column of this rule's result. Other orders keep their least ℓ."""
        gradients = {k: each.least_gradient_degree for k, each in self._projections.items()}
        if self._has_gradient:
            gradients[self._first.order] = gradient_degree
        return Degrees(gradients, quadrature, self._side_points)

    def _own(self) -> Array:
        k = self._first.order
        ell = self._first.gradient_degree
        flux, data = np.max(np.broadcast_arrays(*(probe() for probe in self._probes)), axis=0)
        highest = min(3 * k - 2, k + 6)  # More costs much and gains little.
        if self._degree is not None:  # The user's rule must integrate products of two gradients.
            highest = min(highest, self._degree // 2)
        chosen = flux.clip(k - 1, max(k - 1, highest)) if ell is None else np.full_like(flux, ell)
        if self._degree is not None:
            return np.stack([chosen, np.full_like(chosen, self._degree)])
        needed = np.maximum(chosen + np.maximum(chosen, flux), k + data)
        return np.stack([chosen, np.maximum(self._least, needed + needed % 2)])

    def _total_degree(self, node: Node, of_coordinates: float, of_other_data: float) -> float:
        """An integrand's degree as a polynomial, with the least ℓ; infinite if it is none."""

        def of_symbol(symbol: Symbol) -> float:
            if symbol.derivative is None:
                return 0
            if (family := family_of(symbol)) is None:
                return of_coordinates if symbol.source is COORDINATE else of_other_data
            if family.is_tangent:  # Its gradient has the degree of its values.
                return family.polynomial_degree
            if symbol.derivative == VALUE or family.projection is None:
                return max(family.degree - order_of(symbol.derivative), 0)
            least = self._projections[family.projection.order].least_gradient_degree
            return least + 1 - order_of(symbol.derivative)

        return polynomial_degree(node, of_symbol)


def _terms_to_resolve(integrand: Integrand) -> Iterator[list[list[Node]]]:
    """The coefficients of each equation, grouped by their orders. The diffusion comes first."""
    rows = dict.fromkeys(slots[:1] for slots in integrand.blocks)
    for operator in (each for row in rows for each in _operators(integrand, row)):
        groups: dict[tuple[int, ...], list[Node]] = {(1, 1): []}
        for terms in operator.values():
            for key, coefficient in terms.items():
                groups.setdefault(tuple(map(order_of, key)), []).append(coefficient)
        # Streamline diffusion must not raise ℓ: the load, which has ∇v too, could not follow.
        if any(depends_on(groups[1, 1], source) for source in CELL_SIZES):
            groups[1, 1] = []
        yield list(groups.values())


def _operators(integrand: Integrand, row: tuple) -> list[Blocks]:
    """The blocks of the leading operators in one equation, or else that equation's own."""
    leading = (action.blocks for action in integrand.actions if action.is_leading)
    *operators, own = (
        {slots: terms for slots, terms in each.items() if slots[: len(row)] == row}
        for each in (*leading, integrand.blocks)
    )
    if len(integrand.spaces) == 1 and not any(operators):
        # It is the action of a form between two spaces.
        operators = [slopes_of(own, function) for function in integrand.functions]
    return list(filter(None, operators)) or [own]


def _may_skip_extra_degrees(integrand: Integrand, geometry: Geometry, chart: int) -> bool:
    """Whether a cell integral with resolved data may do without `_EXTRA_DEGREES`."""
    if geometry.summary.num_cells <= _FEW_CELLS:
        return False
    is_load = len(integrand.spaces) == 1 and not integrand.functions
    if is_load and any(family.is_tangent for family in integrand.families):
        return False  # Only the mass term would meet the quadrature's error, and not damp it.
    if integrand.spaces or integrand.actions:
        return True
    # ∫u must agree with the mass matrix. A functional with other data, as an error is, needs more.
    nodes = in_order([integrand.node], [geometry.metrics[chart].density])
    symbols = [each.value for each in nodes if each.operation == "symbol"]
    return bool(integrand.functions) and all(
        each.derivative is None or isinstance(each.source, DiscreteFunction) for each in symbols
    )


def _chart_probe(geometry: Geometry, chart: int, k: int) -> ChebyshevDecay:
    """The probe of the Laplace-Beltrami operator and of the area element."""
    metric = geometry.metrics[chart]
    groups = [metric.conductivity, [metric.density]]
    return geometry.kept(
        (ChebyshevDecay, chart, k), lambda: ChebyshevDecay(geometry, chart, k, groups)
    )
