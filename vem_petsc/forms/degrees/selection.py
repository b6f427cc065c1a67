"""Choose the degrees of the projections and of the quadrature, cell by cell.

Here k is the order of the element, and ℓ is the degree of its projected gradient. docs/method.md
states the rules, under "The default scheme".

The degrees follow from the operator's coefficients and from the chart, never from a function's
values. So a bilinear form gets the same degrees as its action, and a residual the same as its
derivative.
"""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.batches.sizes import CELL_SIZES
from vem_petsc.element.derivatives import VALUE, order_of
from vem_petsc.element.families.family import Family, Projection
from vem_petsc.forms.degrees.resolution import ChebyshevDecay
from vem_petsc.forms.fields import DiscreteFunction, family_of
from vem_petsc.forms.integrands.blocks import Blocks, Slot, depends_on, slopes_of
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.symbolic.calculus import COORDINATE, polynomial_degree
from vem_petsc.symbolic.graph import Node, Symbol, in_order, symbols_in
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import cached

# If the integrand is not a polynomial, the quadrature's degree exceeds 2k by this much.
_EXTRA_DEGREES = 2
# On a mesh with no more cells than this, those extra degrees cost too little to be worth saving.
_FEW_CELLS = 1000
# To integrate a polynomial exactly, the quadrature's degree is raised by at most this much.
_MAX_EXTRA_DEGREES = 12

_DIFFUSION_ORDERS = (1, 1)  # The orders of the derivatives of the test and the trial function.


@dataclass(frozen=True)
class Degrees:
    """The degrees that were chosen for an integrand on some cells.

    Attributes:
        gradients: ℓ for each order k that occurs.
        quadrature: The degree of the quadrature.
        side_points: The number of Gauss points on every side, or None if `quadrature` decides it.
    """

    gradients: Mapping[int, int]
    quadrature: int
    side_points: int | None = None


class DegreeSelector:
    """Chooses the degrees for an integrand, in each cell of one chart.

    All functions of the same order have the same ℓ. Only the ℓ of the *leading* order is raised to
    resolve the coefficients. The leading order is that of the test function, if there is one.

    Args:
        integrand: The integrand.
        geometry: The cells.
        chart: The index of the chart.
        measure: "dx", "ds", "dS" or "dP". The last two get the same degrees in all cells.
        degree: The degree of the quadrature, if the user has given one.
    """

    def __init__(
        self, integrand: Integrand, geometry: Geometry, chart: int, measure: str, degree: int | None
    ) -> None:
        self._user_degree = degree
        self._num_cells = len(geometry.cells)

        symbols = [symbol for symbol in symbols_in([integrand.node]) if family_of(symbol)]
        families = _families_by_priority(integrand, symbols)
        highest_degree = max([1, *(family.polynomial_degree for family in families)])

        self._projections: dict[int, Projection] = {}
        for family in families:
            if family.projection is not None:
                self._projections.setdefault(family.projection.order, family.projection)

        self._leading_order = next(iter(self._projections), None)
        if self._leading_order is None:
            self._leading = Projection(highest_degree, highest_degree - 1)
        else:
            self._leading = self._projections[self._leading_order]
        # With a higher ℓ, an elastic body would lock, and the gradient of a scalar would no longer
        # be projected like a flux.
        if integrand.is_elastic or integrand.has_gradient_as_flux:
            self._leading = Projection(self._leading.order, self._leading.least_gradient_degree)

        # Integrals over sides keep the least ℓ. With that ℓ, the second derivatives in the cell
        # obey Green's formula.
        has_derivatives = any(symbol.derivative not in (None, VALUE) for symbol in symbols)
        self._uses_selected_ell = measure == "dx" and has_derivatives and bool(self._projections)

        least_ells = [projection.least_gradient_degree for projection in self._projections.values()]
        least = 2 * max([highest_degree, *least_ells])
        exact = self._total_degree(integrand.node, of_coordinates=1, of_other_data=math.inf)
        if exact < math.inf:
            self._base_quadrature = min(max(least, int(exact)), least + _MAX_EXTRA_DEGREES)
        elif measure == "dx" and self._needs_no_extra_degrees(integrand, geometry, chart, least):
            self._base_quadrature = least
        else:
            self._base_quadrature = least + _EXTRA_DEGREES
        # A lower degree would lose the accuracy of curved cells, as in the area of a CAD part.
        shape_degree = geometry.metrics[chart % len(geometry.metrics)].shape_degree
        self._base_quadrature = max(self._base_quadrature, shape_degree)
        if measure == "dx":  # With an even degree, all shapes of cells get equally exact rules.
            self._base_quadrature += self._base_quadrature % 2

        self._decays: list[ChebyshevDecay] = []
        has_choice = degree is None or bool(self._projections)
        if measure in ("dx", "ds") and has_choice:
            chooses_quadrature = degree is None and exact == math.inf
            self._decays = self._decays_of(integrand, geometry, chart, chooses_quadrature)

        # `following` and `with_side_points` change these attributes in the copies they return.
        self._followed: Sequence[tuple[Array, DegreeSelector]] = ()
        self._is_quadrature_fixed = False
        self._side_points: int | None = None

    @property
    def may_change(self) -> bool:
        """Whether the degrees depend on a constant."""
        if any(decay.may_change for decay in self._decays):
            return True
        return any(selector.may_change for _, selector in self._followed)

    def __call__(self) -> Array:
        """ℓ and the quadrature's degree, as (2, cells), or as (2, 1) if all cells have the same."""
        if not self._followed:
            return self._select()

        shape = 2, self._num_cells
        ell, quadrature = np.broadcast_to(self._select(), shape)

        # The highest degrees of the operator's integrals, or -1 in cells without such integrals.
        of_operator = np.full(shape, -1)
        for cells, selector in self._followed:
            selected = np.broadcast_to(selector(), shape)
            of_operator[:, cells] = np.maximum(of_operator[:, cells], selected[:, cells])
        operator_ell, operator_quadrature = of_operator

        ell = np.where(operator_ell < 0, ell, operator_ell)
        if not self._is_quadrature_fixed:
            quadrature = np.maximum(quadrature, operator_quadrature)
        return np.stack([ell, quadrature])

    def record(self, gradient_degree: int, quadrature: int) -> Degrees:
        """The `Degrees` for one column of the selector's result.

        All orders but the leading one keep their least ℓ.
        """
        gradients = {
            order: projection.least_gradient_degree
            for order, projection in self._projections.items()
        }
        if self._uses_selected_ell:
            gradients[self._leading.order] = gradient_degree
        return Degrees(gradients, quadrature, self._side_points)

    def following(
        self, operator: Sequence[tuple[Array, "DegreeSelector"]], is_quadrature_fixed: bool
    ) -> "DegreeSelector":
        """The selector for a load with ∇v, which takes its ℓ from the operator of its equation.

        ℓ is chosen from the diffusion coefficient, and a load has no diffusion. If the load had its
        own ℓ, the two sides of an equation would be tested with different projections of ∇v. This
        matters for SUPG, whose load contains ∇v.

        Args:
            operator: The cells and the selector of each of the operator's integrals.
            is_quadrature_fixed: Whether the user has chosen the load's quadrature.
        """
        follower = copy.copy(self)
        # Follow only the selectors with the same leading order, since an ℓ applies to one order.
        # The orders may differ when the load of a flux contains a function of another order.
        follower._followed = [
            (cells, selector)
            for cells, selector in operator
            if selector._leading_order == self._leading_order
        ]
        follower._is_quadrature_fixed = is_quadrature_fixed
        return follower

    def with_side_points(self, count: int | None) -> "DegreeSelector":
        """The same selector, but with `count` Gauss points on the sides of all cells alike."""
        selector = copy.copy(self)
        selector._side_points = count
        return selector

    def _select(self) -> Array:
        """ℓ and the quadrature's degree, from the integrand's own coefficients."""
        k = self._leading.order
        if self._decays:
            measured = np.broadcast_arrays(*(decay() for decay in self._decays))
            diffusion_degree, data_degree = np.max(measured, axis=0)
        else:
            diffusion_degree, data_degree = np.array([[k - 1], [k]])

        if self._leading.gradient_degree is None:
            ell = diffusion_degree.clip(k - 1, self._highest_ell())
        else:
            ell = np.full_like(diffusion_degree, self._leading.gradient_degree)

        if self._user_degree is not None:
            return np.stack([ell, np.full_like(ell, self._user_degree)])

        for_diffusion = ell + np.maximum(ell, diffusion_degree)
        needed = np.maximum(for_diffusion, k + data_degree)
        next_even = needed + needed % 2
        return np.stack([ell, np.maximum(self._base_quadrature, next_even)])

    def _highest_ell(self) -> int:
        k = self._leading.order
        highest = min(3 * k - 2, k + 6)  # A higher ℓ costs much and gains little.
        if self._user_degree is not None:
            # The user's quadrature must integrate the product of two gradients.
            highest = min(highest, self._user_degree // 2)
        return max(k - 1, highest)

    def _decays_of(
        self, integrand: Integrand, geometry: Geometry, chart: int, chooses_quadrature: bool
    ) -> list[ChebyshevDecay]:
        """The measurements of the coefficients' smoothness, from which the degrees are chosen."""
        k = self._leading.order
        # Every integral must resolve the chart. On a rough chart, all integrals then use the same
        # quadrature points.
        decays = [_chart_decay(geometry, chart, k)]

        chooses_ell = self._leading.gradient_degree is None
        if chooses_ell or chooses_quadrature:
            for diffusion, *others in _coefficient_groups(integrand):
                groups = [diffusion, *others] if chooses_quadrature else [diffusion]
                decays.append(ChebyshevDecay(geometry, chart, k, groups))
        return decays

    def _needs_no_extra_degrees(
        self, integrand: Integrand, geometry: Geometry, chart: int, least: int
    ) -> bool:
        """Whether the quadrature degree `least` is enough for a cell integral with smooth data."""
        if geometry.summary.num_cells <= _FEW_CELLS:
            return False
        if self._total_degree(integrand.node, of_coordinates=0, of_other_data=0) > least:
            return False  # The integrand is nonlinear.

        is_load = len(integrand.spaces) == 1 and not integrand.functions
        if is_load and any(family.is_tangent for family in integrand.families):
            # Only the mass term would balance the load's quadrature error, and would not damp it.
            return False
        if integrand.spaces or integrand.actions:
            return True

        # The functional ∫u must agree with the mass matrix. A functional with further data, such
        # as the norm of an error, needs the extra degrees.
        density = geometry.metrics[chart].density
        return bool(integrand.functions) and not _has_varying_data(integrand.node, density)

    def _total_degree(self, node: Node, of_coordinates: float, of_other_data: float) -> float:
        """An integrand's polynomial degree with the least ℓ; infinite if it is not a polynomial.

        Args:
            node: The integrand.
            of_coordinates: The degree to assume for a chart coordinate.
            of_other_data: The degree to assume for any other data that varies within a cell.
        """

        def degree_of(symbol: Symbol) -> float:
            if symbol.derivative is None:
                return 0
            family = family_of(symbol)
            if family is None:
                return of_coordinates if symbol.source is COORDINATE else of_other_data
            if family.is_tangent:  # The gradient of such a field has the degree of its values.
                return family.polynomial_degree
            if symbol.derivative == VALUE or family.projection is None:
                return max(family.degree - order_of(symbol.derivative), 0)
            ell = self._projections[family.projection.order].least_gradient_degree
            return ell + 1 - order_of(symbol.derivative)

        return polynomial_degree(node, degree_of)


def _families_by_priority(integrand: Integrand, symbols: Sequence[Symbol]) -> list[Family]:
    """The arguments' families, and then the symbols' families in order of decreasing degree."""
    of_symbols = {family for family in map(family_of, symbols) if family is not None}
    # The `repr` breaks ties in the same way on all ranks.
    ordered = sorted(of_symbols, key=lambda family: (-family.degree, repr(family)))
    return [*integrand.families, *ordered]


def _has_varying_data(integrand: Node, density: Node) -> bool:
    """Whether anything but functions and the area element varies within a cell."""
    nodes = in_order([integrand], [density])
    symbols = [node.value for node in nodes if node.operation == "symbol"]
    return any(
        symbol.derivative is not None and not isinstance(symbol.source, DiscreteFunction)
        for symbol in symbols
    )


def _coefficient_groups(integrand: Integrand) -> Iterator[list[list[Node]]]:
    """For each operator of each equation, its coefficients grouped by the derivatives' orders.

    The group of the diffusion comes first, even if it is empty.
    """
    equations = dict.fromkeys(slots[:1] for slots in integrand.blocks)
    for equation in equations:
        for operator in _operators(integrand, equation):
            groups: dict[tuple[int, ...], list[Node]] = {_DIFFUSION_ORDERS: []}
            for terms in operator.values():
                for key, coefficient in terms.items():
                    orders = tuple(map(order_of, key))
                    groups.setdefault(orders, []).append(coefficient)

            # Streamline diffusion must not raise ℓ. The load contains ∇v too, and its ℓ would not
            # rise to match.
            if any(depends_on(groups[_DIFFUSION_ORDERS], size) for size in CELL_SIZES):
                groups[_DIFFUSION_ORDERS] = []
            yield list(groups.values())


def _operators(integrand: Integrand, equation: tuple[Slot, ...]) -> list[Blocks]:
    """The bilinear forms whose coefficients decide the degrees of one equation.

    These are the forms that act on the equation's known functions of highest priority; see
    `forms.integrands.actions`. If there are no such forms, the result is the equation's own blocks.
    `equation` holds the slot of the test function, and is empty for a functional.
    """

    def in_equation(blocks: Blocks) -> Blocks:
        count = len(equation)
        return {slots: terms for slots, terms in blocks.items() if slots[:count] == equation}

    blocks = in_equation(integrand.blocks)
    operators = [in_equation(action.blocks) for action in integrand.actions if action.is_leading]
    if len(integrand.spaces) == 1 and not any(operators):
        # The linear form may be the action of a bilinear form between two different spaces.
        operators = [slopes_of(blocks, function) for function in integrand.functions]

    operators = [operator for operator in operators if operator]
    return operators or [blocks]


@cached
def _chart_decay(geometry: Geometry, chart: int, k: int) -> ChebyshevDecay:
    """The measurement of the Laplace-Beltrami operator's coefficients and of the area element."""
    metric = geometry.metrics[chart]
    return ChebyshevDecay(geometry, chart, k, [metric.conductivity, [metric.density]])
