"""From an integrand's coefficients at quadrature points to its element tensors, block by block.

All of this may be recorded on a tape, so nothing here depends on the values in an array.
"""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.batches.points import CellPoints
from vem_petsc.element import traces
from vem_petsc.element.derivatives import order_of
from vem_petsc.element.families.family import Family
from vem_petsc.element.gap_terms import GapTerms, is_gap_key
from vem_petsc.element.local import Terms
from vem_petsc.forms.degrees.selection import Degrees
from vem_petsc.forms.integrands.blocks import Blocks, Coefficients, Slot
from vem_petsc.forms.integrands.integrand import Integrand
from vem_petsc.integration.correction_tensors import add_correction
from vem_petsc.kernels import linalg
from vem_petsc.utilities.arrays import Array

_SYMMETRY_TOLERANCE = 1e-13

CHECKSUM = "checksum"
SUMMARY = "summary"
ASYMMETRY = "asymmetry"


@dataclass(frozen=True)
class KernelSpec:
    """An integrand, the family of each component of its arguments, and its degrees."""

    integrand: Integrand
    families: Sequence[Sequence[Family]]
    degrees: Degrees

    @property
    def may_be_symmetric(self) -> bool:
        """Whether symmetric coefficients would give symmetric matrices."""
        families = self.families
        is_square = len(families) == 2 and families[0] == families[1]
        return is_square and not self.integrand.corrections


class Integrator:
    """Integrates over some entities.

    Args:
        task: What to integrate.
        measure: "dx", "ds", "dS" or "dP".
        points: The quadrature points; on interior edges, as each side sees them.
        coefficients: (outputs, points), those of the integrand's program times the weights.
    """

    def __init__(
        self, task: KernelSpec, measure: str, points: Sequence[CellPoints], coefficients: Array
    ) -> None:
        self._task = task
        self._integrand = task.integrand
        self._families = task.families
        self._measure = measure
        self._points = points
        self._coefficients = coefficients
        outputs = task.integrand.program.outputs
        self._weighted = dict(zip(outputs, coefficients.swapaxes(0, 1), strict=True))

    def __call__(self, is_own: Sequence[bool] = (True,)) -> dict[Hashable, Array]:
        """The tensor of each block whose test function is on a side that `is_own` marks.

        The tensors act on the moments as a vector stores them. The result has up to three more
        entries. `CHECKSUM` is the sum of all entries, and shows a NaN. For a bilinear form,
        `SUMMARY` has the sum, minimum and maximum of each coefficient. If only the coefficients'
        values can tell whether it is symmetric, `ASYMMETRY` is positive in cells where it is not.
        """
        integrand = self._integrand
        results = dict[Hashable, Array]()
        for slots in integrand.slots:
            if is_own[slots[0].side if slots else 0]:
                results[slots] = self._tensor(slots, self._terms(integrand.blocks.get(slots, {})))
        sums = [linalg.total(each) for each in results.values()]
        results[CHECKSUM] = functools.reduce(np.add, sums, linalg.zeros(len(self._coefficients), 1))
        if len(self._families) == 2:
            results[SUMMARY] = linalg.summarize(self._coefficients)
        if self._task.may_be_symmetric and not _is_mirrored(integrand.blocks):
            blocks = {slots: self._terms(terms) for slots, terms in integrand.blocks.items()}
            results[ASYMMETRY] = linalg.summarize(_asymmetry(blocks)[:, None])[:, 0, 2:]
        return results

    def _terms(self, coefficients: Coefficients) -> Terms:
        return {key: self._weighted[node] for key, node in coefficients.items()}

    def _tensor(self, slots: tuple[Slot, ...], terms: Terms) -> Array:
        if len(slots) == 2:
            values = self._matrix(slots[0], slots[1], terms)
        elif slots:
            values = self._vector(slots[0], terms)
        else:
            values = linalg.total(terms[()]) if terms else linalg.zeros(len(self._coefficients), 1)
        for correction in self._integrand.corrections:
            if correction.slots == slots:
                add_correction(values, correction, self._points[0], self._weighted)
        for axis, (slot, families) in enumerate(zip(slots, self._families, strict=True), 1):
            families[slot.component].to_stored(values, self._points[slot.side].batch.shapes, axis)
        return values

    def _vector(self, test: Slot, terms: Terms) -> Array:
        points = self._points[test.side]
        family = self._families[0][test.component]
        size = family.num_dofs(points.batch.shapes.num_sides)
        basis = points.basis(family)
        vector = linalg.zeros(points.relative.shape[1], size)
        for (derivative,), coefficient in terms.items():
            vector += basis(derivative).integrate(coefficient)
        return vector

    def _matrix(self, test: Slot, trial: Slot, terms: Terms) -> Array:
        rows = self._points[test.side]
        columns = self._points[trial.side]
        v = self._families[0][test.component]
        u = self._families[1][trial.component]
        sizes = v.num_dofs(rows.batch.shapes.num_sides), u.num_dofs(columns.batch.shapes.num_sides)
        matrix = linalg.cell_matrices(rows.batch.count, *sizes)
        if self._measure != "dx":
            traces.add_boundary_terms(matrix, terms, rows.basis(v), columns.basis(u))
            return matrix
        stabilized = self._terms(self._integrand.weights.get((test, trial), {}))
        weights, of_gaps = _split_weights(stabilized)
        own: Blocks = {(test, trial): self._integrand.blocks.get((test, trial), {})}
        is_symmetric = test == trial and v == u and _is_mirrored(own)
        v.add_matrix(matrix, rows, terms, weights, u, is_symmetric)
        if of_gaps:
            GapTerms(rows, v, u).add_form(matrix, of_gaps, is_symmetric)
        if is_symmetric:
            linalg.mirror(matrix)
        return matrix


def _split_weights(weights: Terms) -> tuple[Terms, Terms]:
    """The weights of a family's own stabilisation, and those of the gaps."""
    of_gaps = {key: c for key, c in weights.items() if is_gap_key(key)}
    return {key: c for key, c in weights.items() if key not in of_gaps}, of_gaps


def _is_mirrored(blocks: Blocks) -> bool:
    """Whether each term and its transpose have the very same node as their coefficient."""
    return all(
        blocks.get(slots[::-1], {}).get(key[::-1]) is node
        for slots, terms in blocks.items()
        for key, node in terms.items()
    )


def _asymmetry(blocks: Mapping[tuple[Slot, ...], Terms]) -> Array:
    """The largest difference between a term and its transpose at each point, less a tolerance.

    The tolerance is relative to the terms with derivatives of the same orders.
    """
    terms = {
        ((v, alpha), (u, beta)): value
        for (v, u), block in blocks.items()
        for (alpha, beta), value in block.items()
    }

    @functools.cache
    def size(*orders: int) -> Array:
        alike = (c for ((_, a), (_, b)), c in terms.items() if (order_of(a), order_of(b)) == orders)
        return sum(map(np.abs, alike), np.zeros(()))

    excesses = []
    for (row, column), value in terms.items():
        mirror = terms.get((column, row), 0.0)
        if mirror is not value and (row < column or (column, row) not in terms):
            a = order_of(row[1])
            b = order_of(column[1])
            scale = size(a, b) + np.sqrt(size(a, a) * size(b, b))
            excesses.append(np.abs(value - mirror) - _SYMMETRY_TOLERANCE * scale)
    return functools.reduce(np.maximum, excesses)
