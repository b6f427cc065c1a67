"""Terms that are added to a form on each cell's sides. Each is the product of two gaps.

A *gap* is the difference on the sides between a virtual function and its projection; see `gaps`.

Each term is proportional to the cell mean of a coefficient, and vanishes if either function is a
polynomial. There are two kinds.

- The *stabilisation* is s Σ ∫ gap(v) gap(u) dt, summed over the sides, for the gaps of the fluxes.
- An *advection* v b·∇u gains ½ ∮ b·n gap(v) gap(u), for the gaps of the values. The projected form
  needs this term to obey Green's formula. Without it, the form would have a spurious energy of
  either sign, and waves on the scale of a cell could grow.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from vem_petsc.element.derivatives import GRADIENT, OUTFLOW, Derivative, order_of, quantity_of
from vem_petsc.element.families.family import Family, Points
from vem_petsc.element.gaps import node_weights
from vem_petsc.element.local import Tabulator, Terms
from vem_petsc.kernels import linalg
from vem_petsc.kernels.linalg import add_product, apply, transpose
from vem_petsc.utilities.arrays import Array

Key = tuple[Derivative, ...]
"""The key of a coefficient in `Terms`."""

# If a term differentiates both fluxes n times, its weight s is the cell mean of its coefficient
# times (_PER_DERIVATIVE / |E|)ⁿ, where |E| is the cell's area.
_PER_DERIVATIVE = 2.0


def gap_key(derivatives: int) -> Key:
    """The key for the stabilisation of terms that differentiate both fluxes `derivatives` times."""
    derivative = (derivatives, *OUTFLOW[1:])
    return derivative, derivative


def _num_derivatives(key: Key) -> int:
    """The inverse of `gap_key`."""
    of_test = key[0]
    return of_test[0]


def is_advection(key: Key) -> bool:
    """Whether a term pairs a value with a first derivative along a chart coordinate."""
    orders = sorted(order_of(derivative) for derivative in key)
    return orders == [0, 1] and any(derivative[:2] in GRADIENT for derivative in key)


def is_gap_key(key: Key) -> bool:
    """Whether a key belongs to one of the two kinds of `GapTerms`."""
    return key == gap_key(_num_derivatives(key)) or is_advection(key)


class _Product(NamedTuple):
    """The matrix test @ diag(weights) @ trialᵀ. `test` and `trial` are gaps (dofs, side points)."""

    test: Array
    weights: Array
    trial: Array

    def times(self, dofs: Array) -> Array:
        """The product of the matrix and a trial function's dofs."""
        trial_gap = apply(transpose(self.trial), dofs)
        return apply(self.test, self.weights * trial_gap)


class GapTerms:
    """The gap terms between the families of a test and a trial function, in a batch of cells."""

    def __init__(self, points: Points, test: Family, trial: Family) -> None:
        self._points = points
        self._test = test
        self._trial = trial
        self._element = test.flux(points).element

    def add_form(self, matrix: Array, terms: Terms, symmetric: bool) -> None:
        """Add the terms to a matrix. If `symmetric`, only the upper triangle need be complete."""
        for test, weights, trial in self._products(terms):
            add_product(matrix, test, transpose(trial), symmetric, weights)

    def action(self, terms: Terms, dofs: Array) -> Array:
        """The matrix of the terms times a trial function's dofs."""
        first, *others = (product.times(dofs) for product in self._products(terms))
        return sum(others, first)

    def add_weight_derivative(
        self, matrix: Array, slopes: Mapping[Derivative, Terms], unknown: Tabulator, dofs: Array
    ) -> None:
        """Add to a matrix the part of the derivative of `action` that comes from the coefficients.

        `slopes[α]` holds the derivatives of the coefficients by ∂^α u, where `unknown` gives the
        projections of u.
        """
        for alpha, term_slopes in slopes.items():
            for key, slope in term_slopes.items():
                unit_action = self._unit_product(key).times(dofs)
                integral_slopes = unknown(alpha).integrate(slope)
                add_product(matrix, unit_action[:, :, None], integral_slopes[:, None])

    def _products(self, terms: Terms) -> list[_Product]:
        """The matrices of the terms. Terms that have the same factors are merged into one."""
        products: dict[tuple[int, int], _Product] = {}
        for key, coefficient in terms.items():
            test, unit_weights, trial = self._unit_product(key)
            integral = linalg.total(coefficient)
            if is_advection(key):
                # In a residual, the velocity is the derivative of a flux, and may be infinite.
                integral = np.where(np.abs(integral) < np.inf, integral, 0.0)

            weights = unit_weights * integral
            factors = id(test), id(trial)
            if factors in products:
                weights = weights + products[factors].weights
            products[factors] = _Product(test, weights, trial)
        return list(products.values())

    def _unit_product(self, key: Key) -> _Product:
        """The matrix of a term, for a coefficient whose integral over the cell is 1."""
        if is_advection(key):
            return self._advection(key)
        return self._stabilization(_num_derivatives(key))

    def _stabilization(self, num_derivatives: int) -> _Product:
        area = self._element.area
        factor = 1 / area
        for _ in range(num_derivatives):
            factor = factor * _PER_DERIVATIVE / area

        order = max(self._test.degree, self._trial.degree)
        test_gaps = self._test.flux(self._points).gaps(order)
        trial_gaps = self._trial.flux(self._points).gaps(order)
        return _Product(test_gaps, node_weights(order, self._element.shapes) * factor, trial_gaps)

    def _advection(self, key: Key) -> _Product:
        of_test, of_trial = key
        test_gaps = self._test.value_gap(self._points, quantity_of(of_test))
        trial_gaps = self._trial.value_gap(self._points, quantity_of(of_trial))

        first_derivative = max(key, key=order_of)
        axis = GRADIENT.index(first_derivative[:2])
        normal = self._test.flux(self._points).weighted_normals[axis]
        return _Product(test_gaps, normal / (2 * self._element.area), trial_gaps)
