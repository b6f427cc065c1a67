"""The terms that a cell's form gains on its sides, from the gaps of two virtual functions.

Each is linear in the cell mean of a coefficient, and vanishes if both functions are polynomials.

- The *stabilisation* is s Σ ∫ gap(v) gap(u) dt, for the gaps of the fluxes.
- An *advection* v b·∇u gains ½ ∮ b·n gap(v) gap(u), which it lacks for Green's formula. Without it
  its energy would have a term of either sign, and waves on the scale of a cell could grow.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from vem_petsc.element.derivatives import GRADIENT, OUTFLOW, Derivative, order_of
from vem_petsc.element.families.family import Family, Points
from vem_petsc.element.gaps import node_weights
from vem_petsc.element.local import Tabulator, Terms
from vem_petsc.kernels import linalg
from vem_petsc.kernels.linalg import add_product, apply, transpose
from vem_petsc.utilities.arrays import Array

Key = tuple[Derivative, ...]

# Each pair of derivatives of a flux multiplies the weight by this, over the cell's area.
_PER_DERIVATIVE = 2.0


def gap_key(derivatives: int) -> Key:
    """The key of the weight for terms that pair so many derivatives of two fluxes."""
    derivative = derivatives, *OUTFLOW[1:]
    return derivative, derivative


def is_advection(key: Key) -> bool:
    """Whether a term pairs a value with a first derivative along an axis."""
    return sorted(map(order_of, key)) == [0, 1] and any(each[:2] in GRADIENT for each in key)


def is_gap_key(key: Key) -> bool:
    """Whether a weight is one of `GapTerms`."""
    return key == gap_key(key[0][0]) or is_advection(key)


class _Product(NamedTuple):
    """The matrix test @ diag(weights) @ trialᵀ, whose factors are (dofs, points on the sides)."""

    test: Array
    weights: Array
    trial: Array

    def times(self, dofs: Array) -> Array:
        return apply(self.test, self.weights * apply(transpose(self.trial), dofs))


class GapTerms:
    """Those terms for the families of a test and a trial function, in a batch of cells."""

    def __init__(self, points: Points, test: Family, trial: Family) -> None:
        self._points = points
        self._families = (test, trial)
        self._element = test.flux(points).element

    def add_form(self, matrix: Array, terms: Terms, symmetric: bool) -> None:
        """Add them to a matrix, perhaps only to the upper triangle."""
        for test, weights, trial in self._products(terms):
            add_product(matrix, test, transpose(trial), symmetric, weights)

    def action(self, terms: Terms, dofs: Array) -> Array:
        """Their matrix times a function's dofs."""
        first, *others = (product.times(dofs) for product in self._products(terms))
        return sum(others, first)

    def add_weight_derivative(
        self, matrix: Array, slopes: Mapping[Derivative, Terms], unknown: Tabulator, dofs: Array
    ) -> None:
        """Add the derivative of `action`, given those of the terms by each ∂^γ of an unknown."""
        for gamma, terms in slopes.items():
            for key, slope in terms.items():
                forces = self._product(key).times(dofs)
                change = unknown(gamma).integrate(slope)
                add_product(matrix, forces[:, :, None], change[:, None])

    def _products(self, terms: Terms) -> Iterator[_Product]:
        """The terms, of which those with the same factors are added up."""
        sums: dict[tuple[int, int], _Product] = {}
        for key, coefficient in terms.items():
            test, weights, trial = self._product(key)
            integral = linalg.total(coefficient)
            if is_advection(key):  # In a residual it is the slope of a flux, which may be infinite.
                integral = np.where(np.abs(integral) < np.inf, integral, 0.0)
            weights = weights * integral
            if (same := sums.get((id(test), id(trial)))) is not None:
                weights = weights + same.weights
            sums[id(test), id(trial)] = _Product(test, weights, trial)
        return iter(sums.values())

    def _product(self, key: Key) -> _Product:
        """The term for a coefficient whose integral over the cell is 1."""
        return self._advection(key) if is_advection(key) else self._stabilization(key[0][0])

    def _stabilization(self, derivatives: int) -> _Product:
        order = max(family.degree for family in self._families)
        area = self._element.area
        factor = 1 / area
        for _ in range(derivatives):
            factor = factor * _PER_DERIVATIVE / area
        test, trial = (family.flux(self._points).gaps(order) for family in self._families)
        return _Product(test, node_weights(order, self._element.shapes) * factor, trial)

    def _advection(self, key: Key) -> _Product:
        test, trial = (
            family.value_gap(self._points, (0, 0, *derivative[2:]))
            for family, derivative in zip(self._families, key, strict=True)
        )
        axis = GRADIENT.index(max(key, key=order_of)[:2])
        normal = self._families[0].flux(self._points).weighted_normals[axis]
        return _Product(test, normal / (2 * self._element.area), trial)
