"""The element tensors of an integrand on a batch of cells, block by block."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element import traces
from vem_petsc.element.families.family import Family
from vem_petsc.element.kernels import linalg
from vem_petsc.element.local import Terms
from vem_petsc.errors import FormError, format_point
from vem_petsc.forms.batches import Batch
from vem_petsc.forms.blocks import Coefficients, Slot
from vem_petsc.forms.degrees import Degrees
from vem_petsc.forms.integrand import Action, Integrand, WeightDerivative
from vem_petsc.forms.regions import Visit

_SYMMETRY_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Tensors:
    """A number, a vector or a matrix for each cell of a batch.

    Attributes:
        components: Those of the test and the trial function that the block is for.
        batches: The cells of each of those, which differ only across interior edges.
        measure: "dx", "ds", "dS" or "dP".
        values: The tensors, in lanes.
        terms: The coefficients that gave them, times the quadrature weights.
        is_symmetric: Whether they are blocks of symmetric matrices.
    """

    components: tuple[int, ...]
    batches: Sequence[Batch]
    measure: str
    values: Array
    terms: Terms
    is_symmetric: bool

    @property
    def batch(self) -> Batch:
        """The cells of the test function, or those of a functional."""
        return self.batches[0]


def integrate(
    integrand: Integrand,
    families: Sequence[Sequence[Family]],
    degrees: Degrees,
    visit: Visit,
    measure: str,
) -> list[Tensors]:
    """The blocks whose rows are this rank's, given the family of each argument's components."""
    with np.errstate(all="ignore"):
        return list(_Integrator(integrand, families, degrees, visit, measure))


class _Integrator:
    """An integrand's coefficients at the quadrature points of some entities."""

    def __init__(
        self,
        integrand: Integrand,
        families: Sequence[Sequence[Family]],
        degrees: Degrees,
        visit: Visit,
        measure: str,
    ) -> None:
        self._integrand, self._families = integrand, families
        self._visit, self._measure = visit, measure
        self._points, weights = visit.quadrature(degrees)
        outputs = zip(integrand.program.outputs, integrand.program(*self._points), strict=True)
        self._weighted = {
            n: np.multiply(v, weights, out=linalg.empty(*weights.shape[:2])) for n, v in outputs
        }

    def __iter__(self) -> Iterator[Tensors]:
        integrand, visit, families = self._integrand, self._visit, self._families
        others = *integrand.weights, *(change.slots for change in integrand.weight_derivatives)
        blocks: dict[tuple[Slot, ...], Terms] = {slots: {} for slots in others}
        blocks |= {slots: self._terms(terms) for slots, terms in integrand.blocks.items()}
        is_symmetric = len(families) == 2 and families[0] == families[1]
        is_symmetric = is_symmetric and not integrand.weight_derivatives and _is_symmetric(blocks)
        for slots, terms in blocks.items():
            sides = [slot.side for slot in slots] or [0]
            if not visit.is_own[sides[0]]:
                continue
            if len(slots) == 2:
                values = self._matrix(slots[0], slots[1], terms)
            else:
                values = self._vector(slots[0], terms) if slots else self._number(terms)
            self._require_finite(values)
            batches = [visit.batches[side] for side in sides]
            components = tuple(slot.component for slot in slots)
            yield Tensors(components, batches, self._measure, values, terms, is_symmetric)

    def _terms(self, coefficients: Coefficients) -> Terms:
        return {key: self._weighted[node] for key, node in coefficients.items()}

    def _number(self, terms: Terms) -> Array:
        values, batch = terms[()].sum(axis=1), self._visit.batches[0]
        for action in self._integrand.actions:
            assert action.tester is not None
            for test in dict.fromkeys(slots[0] for slots in action.weights):
                dofs = action.tester.gather(batch, test.component)
                forces, family = np.zeros_like(dofs), action.tester.space.families[test.component]
                self._add_stabilization(forces, family, test, action)
                values += (dofs * forces).sum(axis=1)
        return values

    def _vector(self, test: Slot, terms: Terms) -> Array:
        points, family = self._points[test.side], self._families[0][test.component]
        size, basis = family.num_dofs(points.batch.shapes.num_sides), points.basis(family)
        vector = linalg.zeros(points.relative.shape[1], size)
        for (derivative,), coefficient in terms.items():
            vector += basis(derivative).integrate(coefficient)
        for action in self._integrand.actions if self._measure == "dx" else ():
            self._add_stabilization(vector, family, test, action)
            if self._integrand.is_lowered:
                self._lower(vector, family, test, action)
        return vector

    def _add_stabilization(self, vector: Array, family: Family, test: Slot, action: Action) -> None:
        points = self._points[0]
        for (row, column), weights in action.weights.items():
            if row == test:
                dofs = action.operand.gather(points.batch, column.component)
                family.add_stabilization(vector, points, self._terms(weights), dofs)

    def _lower(self, vector: Array, family: Family, test: Slot, action: Action) -> None:
        """Replace the values in an action by what its matrix takes for them."""
        points, operand = self._points[0], action.operand
        for (row, column), coefficients in action.blocks.items():
            other = operand.space.families[column.component]
            other = family if family.has_dofs_of(other) else other
            dofs = operand.gather(points.batch, column.component)
            for (alpha, beta), c in self._terms(coefficients).items() if row == test else ():
                for sign, in_matrix in (1, True), (-1, False):
                    values = points.basis(other, in_matrix)(beta).evaluate(dofs)
                    vector += sign * points.basis(family, in_matrix)(alpha).integrate(c * values)

    def _matrix(self, test: Slot, trial: Slot, terms: Terms) -> Array:
        rows, columns = self._points[test.side], self._points[trial.side]
        v, u = self._families[0][test.component], self._families[1][trial.component]
        sizes = v.num_dofs(rows.batch.shapes.num_sides), u.num_dofs(columns.batch.shapes.num_sides)
        matrix = linalg.cell_matrices(rows.batch.count, *sizes)
        if self._measure != "dx":
            traces.add_boundary_terms(matrix, terms, rows.basis(v), columns.basis(u))
            return matrix
        weights = self._terms(self._integrand.weights.get((test, trial), {}))
        is_symmetric = test == trial and v == u and _is_symmetric({(test, trial): terms})
        v.add_matrix(matrix, rows, terms, weights, u, is_symmetric)
        for change in self._integrand.weight_derivatives:
            if change.slots == (test, trial):
                self._add_weight_derivative(matrix, v, u, change)
        return matrix

    def _add_weight_derivative(
        self, matrix: Array, test: Family, trial: Family, change: WeightDerivative
    ) -> None:
        """Add what a Jacobian gains because the weights depend on the unknown."""
        slopes = {  # These are second derivatives of the user's form, which need not have any.
            gamma: {
                key: np.nan_to_num(c, posinf=0, neginf=0) for key, c in self._terms(each).items()
            }
            for gamma, each in change.slopes.items()
        }
        points, terms = self._points[0], self._terms(change.terms)
        dofs = change.operand.gather(points.batch, change.component)
        test.add_weight_derivative(matrix, points, terms, slopes, trial, dofs)

    def _require_finite(self, values: Array) -> None:
        if not np.isfinite(values.sum()):
            points = self._points[0]
            for coefficient in self._weighted.values():
                points.require_finite(coefficient, "a coefficient of the form")
            place = format_point(points.metric.locate(points)[:, 0, 0, 0])
            raise FormError(f"an integral overflows, or a cell is too thin, near x = {place}.")


def _is_symmetric(blocks: Mapping[tuple[Slot, ...], Terms]) -> bool:
    """Whether each term has a mirror image, but for the rounding of the terms that are like it."""
    terms = {
        ((v, alpha), (u, beta)): value
        for (v, u), block in blocks.items()
        for (alpha, beta), value in block.items()
    }
    sizes: dict[tuple[int, ...], Array] = {}

    def size(*orders: int) -> Array:
        if orders not in sizes:
            alike = (c for ((_, a), (_, b)), c in terms.items() if (sum(a), sum(b)) == orders)
            sizes[orders] = sum(map(np.abs, alike), np.zeros(()))
        return sizes[orders]

    for (row, column), value in terms.items():
        mirror = terms.get((column, row), 0.0)
        if mirror is not value and (row < column or (column, row) not in terms):
            a, b = sum(row[1]), sum(column[1])
            scale = size(a, b) + np.sqrt(size(a, a) * size(b, b))
            if (np.abs(value - mirror) > _SYMMETRY_TOLERANCE * scale).any():
                return False
    return True
