"""From an integrand's coefficients at quadrature points to its element tensors, block by block.

All of this code may be recorded on a tape, so it never branches on the values in an array.
"""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vem_petsc.batches.points import CellPoints
from vem_petsc.element import traces
from vem_petsc.element.derivatives import Derivative, order_of
from vem_petsc.element.families.family import Family
from vem_petsc.element.gap_terms import GapTerms, is_gap_key
from vem_petsc.element.local import Terms
from vem_petsc.forms.degrees.selection import Degrees
from vem_petsc.forms.integrands.blocks import Blocks, Coefficients, Slot
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.integration.correction_tensors import add_correction
from vem_petsc.kernels import linalg
from vem_petsc.utilities.arrays import Array

_SYMMETRY_TOLERANCE = 1e-13  # The relative difference of two coefficients that count as equal.

# The keys of the results that are not element tensors. `Integrator.__call__` describes them.
CHECKSUM = "checksum"
SUMMARY = "summary"
ASYMMETRY = "asymmetry"


@dataclass(frozen=True)
class KernelSpec:
    """What is to be integrated over a batch, and how.

    Attributes:
        integrand: The integrand in the batch's chart.
        families: For each argument, the family of each of its components.
        degrees: The degrees of the projections and of the quadrature.
    """

    integrand: Integrand
    families: Sequence[Sequence[Family]]
    degrees: Degrees

    @property
    def may_be_symmetric(self) -> bool:
        """Whether symmetric coefficients would give symmetric matrices."""
        is_square = len(self.families) == 2 and self.families[0] == self.families[1]
        return is_square and not self.integrand.corrections


class Integrator:
    """Computes the element tensors of one integrand on a batch of cells, edges or points.

    Args:
        spec: What to integrate.
        measure: "dx", "ds", "dS" or "dP".
        points: The quadrature points. Interior edges have two sets, one for the cell on each side.
        coefficients: (groups, outputs, points, lanes), the outputs of the integrand's program
            times the quadrature weights.
    """

    def __init__(
        self, spec: KernelSpec, measure: str, points: Sequence[CellPoints], coefficients: Array
    ) -> None:
        self._spec = spec
        self._integrand = spec.integrand
        self._families = spec.families
        self._measure = measure
        self._points = points
        self._coefficients = coefficients
        self._num_groups = len(coefficients)

        nodes = spec.integrand.program.outputs
        self._values = dict(zip(nodes, coefficients.swapaxes(0, 1), strict=True))
        points[0].constant_terms = [self._values[node] for node in spec.integrand.constants]

    def __call__(self, is_own: Sequence[bool] = (True,)) -> dict[Hashable, Array]:
        """The element tensors of the blocks. A block's key has a `Slot` for each argument.

        `is_own` says for each side of an edge whether its cells belong to this rank. A block is
        computed only if its test function is on such a side. The tensors act on the stored moments;
        see `element.families.scalar`. There are up to three more keys:

        - `CHECKSUM`: the sum of all entries, which reveals any NaN.
        - `SUMMARY`, for a bilinear form: the sum, the minimum and the maximum of each coefficient.
        - `ASYMMETRY`: a number that is positive in the cells where the form is not symmetric. It is
          present only if the symmetry cannot be decided without the coefficients' values.
        """
        integrand = self._integrand
        results: dict[Hashable, Array] = {}
        for slots in integrand.slots:
            test_side = slots[0].side if slots else 0
            if is_own[test_side]:
                results[slots] = self._tensor(slots)

        sums = [linalg.total(tensor) for tensor in results.values()]
        results[CHECKSUM] = functools.reduce(np.add, sums, linalg.zeros(self._num_groups, 1))

        if len(self._families) == 2:
            results[SUMMARY] = linalg.summarize(self._coefficients)

        if self._spec.may_be_symmetric and not _is_symbolically_symmetric(integrand.blocks):
            blocks = {slots: self._terms(terms) for slots, terms in integrand.blocks.items()}
            summary = linalg.summarize(_asymmetry(blocks)[:, None])
            results[ASYMMETRY] = summary[:, 0, 2:]  # The maximum over each cell's points.
        return results

    def _terms(self, coefficients: Coefficients) -> Terms:
        """Replace each symbolic coefficient by its weighted values at the points."""
        return {key: self._values[node] for key, node in coefficients.items()}

    def _tensor(self, slots: tuple[Slot, ...]) -> Array:
        """The element tensors of one block, with its corrections."""
        terms = self._terms(self._integrand.blocks.get(slots, {}))
        if len(slots) == 2:
            tensor = self._matrix(slots[0], slots[1], terms)
        elif len(slots) == 1:
            tensor = self._vector(slots[0], terms)
        elif terms:
            tensor = linalg.total(terms[()])
        else:
            tensor = linalg.zeros(self._num_groups, 1)

        for correction in self._integrand.corrections:
            if correction.slots == slots:
                add_correction(tensor, correction, self._points[0], self._values)

        for number, slot in enumerate(slots):
            family = self._families[number][slot.component]
            shapes = self._points[slot.side].batch.shapes
            family.to_stored(tensor, shapes, number + 1)
        return tensor

    def _vector(self, test: Slot, terms: Terms) -> Array:
        points = self._points[test.side]
        family = self._families[0][test.component]
        if self._measure == "dx" and not self._integrand.operands:
            points, terms = self._on_points_of_basis(family, terms)
        basis = points.basis(family)

        num_dofs = family.num_dofs(points.batch.shapes.num_sides)
        vector = linalg.zeros(points.relative.shape[1], num_dofs)
        for (derivative,), coefficient in terms.items():
            vector += basis(derivative).integrate(coefficient)
        return vector

    def _on_points_of_basis(self, family: Family, terms: Terms) -> tuple[CellPoints, Terms]:
        """Move a load's terms to the points at which the cells' basis is tabulated already.

        A load often has a finer rule than its matrix. In straight cells the move is exact, and
        costs far less than another table.
        """
        (points,) = self._points
        batch = points.batch
        degrees = self._spec.degrees
        degree = max([family.polynomial_degree, *degrees.gradients, *degrees.gradients.values()])
        exactness = batch.exactness_for_basis(degree)
        if batch.shapes.is_curved or exactness >= batch.shapes.exactness(degrees.quadrature):
            return points, terms

        moved = {
            key: batch.shapes.transfer(coefficient, degrees.quadrature, exactness)
            for key, coefficient in terms.items()
        }
        return type(points)(batch, batch.quadrature(exactness).points, degrees.gradients), moved

    def _matrix(self, test: Slot, trial: Slot, terms: Terms) -> Array:
        test_points = self._points[test.side]
        trial_points = self._points[trial.side]
        test_family = self._families[0][test.component]
        trial_family = self._families[1][trial.component]

        num_rows = test_family.num_dofs(test_points.batch.shapes.num_sides)
        num_columns = trial_family.num_dofs(trial_points.batch.shapes.num_sides)
        matrix = linalg.cell_matrices(test_points.batch.count, num_rows, num_columns)
        if self._measure != "dx":
            test_basis = test_points.basis(test_family)
            trial_basis = trial_points.basis(trial_family)
            traces.add_boundary_terms(matrix, terms, test_basis, trial_basis)
            return matrix

        # Each weight belongs either to the family's own stabilisation or to `GapTerms`.
        weights = self._terms(self._integrand.weights.get((test, trial), {}))
        gap_weights = {key: c for key, c in weights.items() if is_gap_key(key)}
        family_weights = {key: c for key, c in weights.items() if key not in gap_weights}

        block: Blocks = {(test, trial): self._integrand.blocks.get((test, trial), {})}
        is_diagonal = test == trial and test_family == trial_family
        is_symmetric = is_diagonal and _is_symbolically_symmetric(block)

        test_family.add_matrix(
            matrix, test_points, terms, family_weights, trial_family, is_symmetric
        )
        if gap_weights:
            gaps = GapTerms(test_points, test_family, trial_family)
            gaps.add_form(matrix, gap_weights, is_symmetric)
        if is_symmetric:
            linalg.mirror(matrix)
        return matrix


def _is_symbolically_symmetric(blocks: Blocks) -> bool:
    """Whether each term and its transpose have the very same node as their coefficient."""
    for slots, terms in blocks.items():
        transposed = blocks.get(slots[::-1], {})
        if any(transposed.get(key[::-1]) is not node for key, node in terms.items()):
            return False
    return True


class _Partial(NamedTuple):
    """A derivative of one component of the test function or of the trial function."""

    slot: Slot
    derivative: Derivative


def _asymmetry(blocks: Mapping[tuple[Slot, ...], Terms]) -> Array:
    """The largest difference between a term and its transpose at each point, less a tolerance.

    The tolerance is relative to the size of the terms with derivatives of the same orders.
    """
    terms: dict[tuple[_Partial, _Partial], Array] = {}
    for (v, u), block in blocks.items():
        for (alpha, beta), value in block.items():
            terms[_Partial(v, alpha), _Partial(u, beta)] = value

    @functools.cache
    def size(test_order: int, trial_order: int) -> Array:
        """The sum of the magnitudes of all terms with derivatives of these orders."""
        total = np.zeros(())
        for (test, trial), value in terms.items():
            if (order_of(test.derivative), order_of(trial.derivative)) == (test_order, trial_order):
                total = total + np.abs(value)
        return total

    excesses = []
    for (test, trial), value in terms.items():
        transposed = terms.get((trial, test), 0.0)
        is_first_of_pair = test < trial or (trial, test) not in terms
        if transposed is not value and is_first_of_pair:
            m = order_of(test.derivative)
            n = order_of(trial.derivative)
            scale = size(m, n) + np.sqrt(size(m, m) * size(n, n))
            excesses.append(np.abs(value - transposed) - _SYMMETRY_TOLERANCE * scale)
    return functools.reduce(np.maximum, excesses)
