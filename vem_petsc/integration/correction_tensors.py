"""The element tensors of a `Correction`: a term that a form has beyond its integrand's quadrature.

A correction is a stabilisation, the effect of a lower `value_degree`, or a derivative of either;
see `forms.integrands.corrections`. All of this code may be recorded on a tape.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from vem_petsc.batches.points import CellPoints
from vem_petsc.element.derivatives import VALUE, Derivative
from vem_petsc.element.families.dg import DG
from vem_petsc.element.families.family import Family
from vem_petsc.element.gap_terms import GapTerms, is_gap_key
from vem_petsc.element.local import Tabulator, Terms, add_consistency
from vem_petsc.forms.integrands.corrections import Correction, Factor
from vem_petsc.kernels import linalg
from vem_petsc.symbolic.graph import Node
from vem_petsc.utilities.arrays import Array

_CONSTANTS = DG(0)


def add_correction(
    tensor: Array, correction: Correction, points: CellPoints, values: Mapping[Node, Array]
) -> None:
    """Add a correction to the element tensors of its block.

    `values` has each coefficient at the points, times the quadrature weights.
    """
    terms = {key: values[node] for key, node in correction.coefficients.items()}
    if correction.weights is None:
        _add_lowering(tensor, correction, points, terms)
        return

    if not correction.is_plain:
        # These coefficients are higher derivatives of the user's form, and may be infinite or NaN.
        terms = {key: np.where(np.abs(c) < np.inf, c, 0.0) for key, c in terms.items()}

    v, u, *inner_factors = correction.factors
    if u.is_argument and not v.is_argument:
        v, u = u, v
        terms = {(key[1], key[0], *key[2:]): c for key, c in terms.items()}

    weights = {key: values[node] for key, node in correction.weights.items()}
    stabilization = _Stabilization(points, v, u, weights, correction.is_plain)
    inner = [factor.family for factor in inner_factors]
    if correction.is_transposed:
        matrix = stabilization.tensor(terms, inner)
        tensor += linalg.transpose(matrix)[..., : tensor.shape[-1]]
    else:
        stabilization.add_to(tensor, terms, inner)


class _Stabilization:
    """The stabilisation S[W](v, u) for coefficients W in a batch of cells, or a derivative of it.

    Each of v and u is an argument of the form or a known function. If u is an argument, so is v.

    The methods take `terms`, the coefficients from which the weights are computed. In a derivative
    of S, those coefficients may hold further arguments, whose families are called `inner`. A tensor
    that the element cannot give at once is built column by column.
    """

    def __init__(
        self, points: CellPoints, v: Factor, u: Factor, weights: Terms, is_plain: bool
    ) -> None:
        self._points = points
        self._v = v
        self._u = u
        self._weights = weights
        self._is_plain = is_plain
        self._gaps: GapTerms | None = None
        if any(map(is_gap_key, weights)):
            self._gaps = GapTerms(points, v.family, u.family)

    def tensor(self, terms: Terms, inner: Sequence[Family]) -> Array:
        """The vector or the matrix, with an axis for each argument in the order of the factors."""
        outer = [factor.family for factor in (self._v, self._u) if factor.is_argument]
        tensor = self._zeros(*outer, *inner)
        self.add_to(tensor, terms, inner)
        return tensor

    def add_to(self, tensor: Array, terms: Terms, inner: Sequence[Family]) -> None:
        """Add the stabilisation to a number, a vector or a matrix."""
        if self._u.is_argument:
            self._add_matrix(tensor, terms)
        elif len(inner) == 2:
            self._add_second_derivative(tensor, terms, inner)
        elif self._v.is_argument and inner:
            self._add_weight_derivative(tensor, terms, inner[0], self._dofs(self._u))
        elif self._v.is_argument:
            tensor += self._action(terms, self._dofs(self._u))
        elif inner:
            matrix = self._zeros(self._v.family, inner[0])
            self._add_weight_derivative(matrix, terms, inner[0], self._dofs(self._u))
            tensor += linalg.apply(linalg.transpose(matrix), self._dofs(self._v))
        else:
            vector = self._action(terms, self._dofs(self._u))
            tensor += linalg.total(self._dofs(self._v) * vector)

    def _add_matrix(self, tensor: Array, terms: Terms) -> None:
        """Add the matrix for the case that both v and u are arguments."""
        test = self._v.family
        trial = self._u.family
        num_lanes = tensor.shape[-1]
        if self._gaps is not None:
            self._gaps.add_form(tensor, terms, False)
        elif self._is_plain:
            matrix = self._zeros(test, trial)
            test.add_matrix(matrix, self._points, {}, terms, trial, False)
            tensor += matrix[..., :num_lanes]
        else:
            for j, unit in enumerate(self._unit_vectors(trial)):
                tensor[:, :, j] += self._action(terms, unit)[..., :num_lanes]

    def _add_second_derivative(self, tensor: Array, terms: Terms, inner: Sequence[Family]) -> None:
        """Add the matrix for the case that both arguments are inside the coefficients."""
        test, trial = inner
        basis = self._points.basis(trial)
        num_lanes = tensor.shape[-1]
        for j, unit in enumerate(self._unit_vectors(trial)):
            column = self.tensor(_contracted(terms, -1, basis, unit), [test])
            tensor[:, :, j] += column[..., :num_lanes]

    def _action(self, terms: Terms, dofs: Array) -> Array:
        """The vector over the basis functions v, given the dofs of u."""
        family = self._v.family
        if self._gaps is not None:
            return self._gaps.action(terms, dofs)
        if self._is_plain:
            vector = self._zeros(family)
            family.add_stabilization(vector, self._points, terms, dofs)
            return vector

        # The weights have been differentiated, and the family gives that case only as a matrix. So
        # the function 1 is added as an argument, and the result is the matrix's only column.
        column = self._zeros(family, _CONSTANTS)
        times_one = {(*key, VALUE): c for key, c in terms.items()}
        self._add_weight_derivative(column, times_one, _CONSTANTS, dofs)
        return column[:, :, 0]

    def _add_weight_derivative(
        self, matrix: Array, terms: Terms, inner: Family, dofs: Array
    ) -> None:
        """Add the matrix that couples v to the argument inside the coefficients. u has `dofs`."""
        slopes: dict[Derivative, dict[tuple[Derivative, ...], Array]] = {}
        for key, coefficient in terms.items():
            slopes.setdefault(key[-1], {})[key[:-1]] = coefficient

        points = self._points
        if self._gaps is not None:
            self._gaps.add_weight_derivative(matrix, slopes, points.basis(inner), dofs)
        else:
            self._v.family.add_weight_derivative(matrix, points, self._weights, slopes, inner, dofs)

    def _dofs(self, factor: Factor) -> Array:
        return _dofs_of(factor, self._points)

    def _unit_vectors(self, family: Family) -> list[Array]:
        """The dofs of each basis function."""
        identity = self._zeros(family, family)
        linalg.diagonal(identity).fill(1.0)
        return [identity[:, i] for i in range(identity.shape[1])]

    def _zeros(self, *families: Family) -> Array:
        """Zero element tensors, with an axis for the dofs of each family."""
        num_groups = self._points.relative.shape[1]
        sizes = [family.num_dofs(self._points.shapes.num_sides) for family in families]
        return linalg.zeros(num_groups, *sizes)


def _add_lowering(tensor: Array, correction: Correction, points: CellPoints, terms: Terms) -> None:
    """Add the change in the terms when v and u are projected to `value_degree`, not to degree k."""
    for sign, in_matrix in [(1, True), (-1, False)]:
        remaining: Terms = {key: sign * c for key, c in terms.items()}

        # Known functions are multiplied into the coefficients, which leaves only the arguments.
        bases: list[Tabulator] = []
        for position, factor in enumerate(correction.factors):
            is_v_or_u = position < 2
            basis = points.basis(factor.family, in_matrix and is_v_or_u)
            if factor.is_argument:
                bases.append(basis)
            else:
                remaining = _contracted(remaining, len(bases), basis, _dofs_of(factor, points))

        if correction.is_transposed:
            remaining = {key[::-1]: c for key, c in remaining.items()}
            bases.reverse()
        _add_integral(tensor, remaining, bases)


def _add_integral(tensor: Array, terms: Terms, bases: Sequence[Tabulator]) -> None:
    """Add the quadrature of some terms, given the basis of each of their arguments."""
    if len(bases) == 2:
        add_consistency(tensor, terms, bases[0], bases[1], False)
    elif len(bases) == 1:
        for (derivative,), coefficient in terms.items():
            tensor += bases[0](derivative).integrate(coefficient)
    else:
        for coefficient in terms.values():
            tensor += linalg.total(coefficient)


def _contracted(terms: Terms, position: int, basis: Tabulator, dofs: Array) -> Terms:
    """Insert a known function at one position of the terms' keys, which removes that position."""
    sums: dict[tuple[Derivative, ...], Array] = {}
    for key, coefficient in terms.items():
        derivatives = list(key)
        derivative = derivatives.pop(position)
        shorter_key = tuple(derivatives)

        product = coefficient * basis(derivative).evaluate(dofs)
        if shorter_key in sums:
            sums[shorter_key] = sums[shorter_key] + product
        else:
            sums[shorter_key] = product
    return sums


def _dofs_of(factor: Factor, points: CellPoints) -> Array:
    """The dofs of a factor that is a known function."""
    assert not isinstance(factor.source, int)
    return points.batch.dofs(factor.source, factor.component)
