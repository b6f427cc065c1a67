"""The element tensors of some integrands on a batch of cells."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.batches.batch import Batch
from vem_petsc.element.local import Terms
from vem_petsc.errors import FormError, format_point
from vem_petsc.forms.regions import EntityBatch
from vem_petsc.integration import links, pipeline
from vem_petsc.integration.integrator import ASYMMETRY, CHECKSUM, SUMMARY, Integrator, KernelSpec
from vem_petsc.kernels import linalg
from vem_petsc.utilities.arrays import Array

TOTAL, LEAST, GREATEST = range(3)


@dataclass(frozen=True)
class Tensors:
    """A number, a vector or a matrix for each cell of a batch.

    Attributes:
        components: The block's component of the test function, and of the trial function.
        batches: The cells of each of those, which differ only across interior edges.
        measure: "dx", "ds", "dS" or "dP".
        values: The tensors, in lanes. They act on the dofs as a vector stores them.
        terms: For a matrix, the `TOTAL`, the `LEAST` and the `GREATEST` over each cell's points of
            the coefficients that gave it, times the quadrature weights.
        is_symmetric: Whether they are blocks of symmetric matrices.
        shear: For an elastic vector, the same as `terms` for the weights, which follow its shear.
    """

    components: tuple[int, ...]
    batches: Sequence[Batch]
    measure: str
    values: Array
    terms: Terms
    is_symmetric: bool
    shear: Terms

    @property
    def batch(self) -> Batch:
        """The cells of the test function, or those of a functional."""
        return self.batches[0]


def integrate(
    tasks: Sequence[KernelSpec], visit: EntityBatch, measure: str
) -> Iterator[list[Tensors]]:
    """For each task, the blocks whose rows are this rank's."""
    taped = pipeline.run(tasks, visit) if measure == "dx" else None
    for number, task in enumerate(tasks):
        with np.errstate(all="ignore"):
            is_done = taped is not None and _is_finite(taped[number])
            results = taped[number] if taped and is_done else _step_by_step(task, visit, measure)
        yield list(_blocks(task, visit, measure, results))


def _is_finite(results: Mapping[Hashable, Array]) -> bool:
    return bool(np.isfinite(results[CHECKSUM]).all())


def _step_by_step(task: KernelSpec, visit: EntityBatch, measure: str) -> Mapping[Hashable, Array]:
    """The results without a tape. It keeps the coefficients, so it can say where a NaN arose."""
    points, weights = visit.quadrature(task.degrees)
    outputs = task.integrand.program(*points)
    coefficients = linalg.empty(len(weights), len(outputs), weights.shape[1])
    for row, values in enumerate(outputs):
        np.multiply(values, weights, out=coefficients[:, row])
    results = Integrator(task, measure, points, coefficients)(visit.is_own)
    if not _is_finite(results):
        for coefficient in coefficients.swapaxes(0, 1):
            points[0].require_finite(coefficient, "a coefficient of the form")
        place = format_point(points[0].metric.locate(points[0])[:, 0, 0, 0])
        raise FormError(f"an integral overflows, or a cell is too thin, near x = {place}.")
    return results


def _blocks(
    task: KernelSpec, visit: EntityBatch, measure: str, results: Mapping[Hashable, Array]
) -> Iterator[Tensors]:
    integrand = task.integrand
    is_symmetric = task.may_be_symmetric and not np.any(results.get(ASYMMETRY, 0) > 0)
    for slots in filter(results.__contains__, integrand.slots):
        coefficients = integrand.blocks.get(slots, {}) if SUMMARY in results else {}
        terms = {key: results[SUMMARY][:, integrand.rows[c]] for key, c in coefficients.items()}
        weights = integrand.weights.get(slots, {}) if integrand.is_elastic else {}
        shear = {key: results[SUMMARY][:, integrand.rows[c]] for key, c in weights.items()}
        batches = [visit.batches[slot.side] for slot in slots] or visit.batches[:1]
        components = tuple(slot.component for slot in slots)
        values = results[slots]
        for axis, (component, families) in enumerate(zip(components, task.families, strict=True)):
            values = links.to_links(values, batches[axis], families[component], axis + 1)
        yield Tensors(components, batches, measure, values, terms, is_symmetric, shear)
