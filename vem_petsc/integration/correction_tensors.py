"""The element tensors of a `Correction`. All of this may be recorded on a tape."""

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
    """Add a correction to the tensors of its block, given its coefficients at the points."""
    terms = {key: values[node] for key, node in correction.coefficients.items()}
    if correction.weights is None:
        _add_lowering(tensor, correction, points, terms)
        return
    if not correction.is_plain:
        # These are higher derivatives of the user's form, and may be infinite or NaN.
        terms = {key: np.where(np.abs(c) < np.inf, c, 0.0) for key, c in terms.items()}
    v, u, *inner = correction.factors
    if not v.is_argument and u.is_argument:
        v, u = u, v
        terms = {(key[1], key[0], *key[2:]): c for key, c in terms.items()}
    weights = {key: values[node] for key, node in correction.weights.items()}
    term = _Stabilization(points, v, u, weights, correction.is_plain)
    families = [each.family for each in inner]
    if correction.numbers == [1, 0]:
        _add_transposed(tensor, term.tensor(terms, families))
    else:
        term.add_to(tensor, terms, families)


class _Stabilization:
    """S[W](v, u) in some cells, where v is an argument if u is one.

    Its methods take the coefficients that give the weights, and the families of the arguments in
    those. What the element cannot give at once is put together from one dof at a time.
    """

    def __init__(
        self, points: CellPoints, v: Factor, u: Factor, weights: Terms, is_plain: bool
    ) -> None:
        self._points = points
        self._v = v
        self._u = u
        self._weights = weights
        self._is_plain = is_plain
        self._gaps = None
        if any(map(is_gap_key, weights)):
            self._gaps = GapTerms(points, v.family, u.family)

    def tensor(self, terms: Terms, inner: Sequence[Family]) -> Array:
        """The vector or the matrix, with an axis for each argument in the order of the factors."""
        families = [each.family for each in (self._v, self._u) if each.is_argument]
        tensor = self._zeros(*families, *inner)
        self.add_to(tensor, terms, inner)
        return tensor

    def add_to(self, tensor: Array, terms: Terms, inner: Sequence[Family]) -> None:
        """Add it to a number, a vector or a matrix."""
        v = self._v
        u = self._u
        lanes = tensor.shape[-1]
        if u.is_argument and self._gaps is not None:
            self._gaps.add_form(tensor, terms, False)
        elif u.is_argument and self._is_plain:
            matrix = self._zeros(v.family, u.family)
            v.family.add_matrix(matrix, self._points, {}, terms, u.family, False)
            tensor += matrix[..., :lanes]
        elif u.is_argument:
            for j, unit in enumerate(self._units(u.family)):
                tensor[:, :, j] += self._forces(terms, unit)[..., :lanes]
        elif len(inner) == 2:
            basis = self._points.basis(inner[1])
            for j, unit in enumerate(self._units(inner[1])):
                column = self.tensor(_contracted(terms, -1, basis, unit), inner[:1])
                tensor[:, :, j] += column[..., :lanes]
        elif v.is_argument and inner:
            self._add_slopes(tensor, terms, inner[0], _dofs(self._points, u))
        elif v.is_argument:
            tensor += self._forces(terms, _dofs(self._points, u))
        elif inner:
            slopes = self._zeros(v.family, inner[0])
            self._add_slopes(slopes, terms, inner[0], _dofs(self._points, u))
            tensor += linalg.apply(linalg.transpose(slopes), _dofs(self._points, v))
        else:
            forces = self._forces(terms, _dofs(self._points, u))
            tensor += linalg.total(_dofs(self._points, v) * forces)

    def _forces(self, terms: Terms, dofs: Array) -> Array:
        """The vector for v, given the dofs of u."""
        family = self._v.family
        if self._gaps is not None:
            return self._gaps.action(terms, dofs)
        if self._is_plain:
            vector = self._zeros(family)
            family.add_stabilization(vector, self._points, terms, dofs)
            return vector
        column = self._zeros(family, _CONSTANTS)
        self._add_slopes(column, {(*key, VALUE): c for key, c in terms.items()}, _CONSTANTS, dofs)
        return column[:, :, 0]

    def _add_slopes(self, matrix: Array, terms: Terms, inner: Family, dofs: Array) -> None:
        """Add the matrix for v and for the argument in the coefficients, given the dofs of u."""
        points = self._points
        slopes: dict[Derivative, dict[tuple[Derivative, ...], Array]] = {}
        for key, coefficient in terms.items():
            slopes.setdefault(key[-1], {})[key[:-1]] = coefficient
        if self._gaps is not None:
            self._gaps.add_weight_derivative(matrix, slopes, points.basis(inner), dofs)
        else:
            self._v.family.add_weight_derivative(matrix, points, self._weights, slopes, inner, dofs)

    def _units(self, family: Family) -> list[Array]:
        """The dofs of each basis function."""
        identity = self._zeros(family, family)
        linalg.diagonal(identity).fill(1.0)
        return [identity[:, i] for i in range(identity.shape[1])]

    def _zeros(self, *families: Family) -> Array:
        sizes = (family.num_dofs(self._points.shapes.num_sides) for family in families)
        return linalg.zeros(self._points.relative.shape[1], *sizes)


def _add_lowering(tensor: Array, correction: Correction, points: CellPoints, terms: Terms) -> None:
    """Add the terms with v and u projected as in a matrix, and subtract them as in a vector."""
    for sign, in_matrix in (1, True), (-1, False):
        own: Terms = {key: sign * c for key, c in terms.items()}
        bases: list[Tabulator] = []
        for position, factor in enumerate(correction.factors):
            basis = points.basis(factor.family, in_matrix and position < 2)
            if factor.is_argument:
                bases.append(basis)
            else:
                own = _contracted(own, len(bases), basis, _dofs(points, factor))
        if correction.numbers == [1, 0]:
            own = {key[::-1]: c for key, c in own.items()}
            bases = bases[::-1]
        if len(bases) == 2:
            add_consistency(tensor, own, bases[0], bases[1], False)
            continue
        for key, c in own.items():
            tensor += bases[0](key[0]).integrate(c) if bases else linalg.total(c)


def _add_transposed(tensor: Array, matrix: Array) -> None:
    tensor += linalg.transpose(matrix)[..., : tensor.shape[-1]]


def _contracted(terms: Terms, position: int, basis: Tabulator, dofs: Array) -> Terms:
    """The coefficients, with a known function at one position of their keys."""
    sums: dict[tuple[Derivative, ...], Array] = {}
    for key, coefficient in terms.items():
        rest = list(key)
        product = coefficient * basis(rest.pop(position)).evaluate(dofs)
        sums[tuple(rest)] = sums[tuple(rest)] + product if tuple(rest) in sums else product
    return sums


def _dofs(points: CellPoints, factor: Factor) -> Array:
    return points.batch.dofs(factor.source, factor.component)
