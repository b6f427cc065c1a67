"""The element tensors of some integrands on a batch, block by block."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from vem_petsc.batches.batch import Batch
from vem_petsc.element.local import Terms
from vem_petsc.errors import FormError, format_point
from vem_petsc.forms.integrands.blocks import Coefficients
from vem_petsc.forms.regions import EntityBatch
from vem_petsc.integration import links, pipeline
from vem_petsc.integration.integrator import ASYMMETRY, CHECKSUM, SUMMARY, KernelSpec
from vem_petsc.utilities.arrays import Array

# The positions in the summary of a coefficient.
TOTAL, LEAST, GREATEST = range(3)

_Results = Mapping[Hashable, Array]
"""What an `Integrator` returns."""


@dataclass(frozen=True)
class Tensors:
    """The element tensors of one block: a number, a vector or a matrix for each cell of a batch.

    Attributes:
        components: The block's component of the test function, and that of the trial function.
        batches: The cells of the test function, and those of the trial function. The two differ
            only across interior edges.
        measure: "dx", "ds", "dS" or "dP".
        values: The tensors, in lanes. They act on the dofs as the global vector stores them.
        terms: For a matrix, a summary (groups, 3, lanes) of each coefficient times the quadrature
            weights: its `TOTAL`, its `LEAST` and its `GREATEST` value over each cell's points.
        is_symmetric: Whether the tensors are blocks of symmetric matrices.
        shear: In elasticity, the same summary for the coefficients of the stabilisation, which are
            derived from the shear stiffness.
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
    specs: Sequence[KernelSpec], entities: EntityBatch, measure: str, outlook: pipeline.Outlook
) -> Iterator[list[Tensors]]:
    """For each spec, the tensors of the blocks whose rows belong to this rank's cells."""
    all_results = pipeline.run(specs, entities, measure, outlook)
    for spec, results in zip(specs, all_results, strict=True):
        if not np.isfinite(results[CHECKSUM]).all():
            _raise_for_nan(spec, entities)
        yield list(_block_tensors(spec, entities, measure, results))


def _raise_for_nan(spec: KernelSpec, entities: EntityBatch) -> NoReturn:
    """Say where a NaN has come from. A tape keeps no coefficients, so numpy computes them again."""
    with np.errstate(all="ignore"):
        points, weights = entities.rule(entities.batches, spec.degrees)
        for values in spec.integrand.program(*points):
            points[0].require_finite(values * weights, "a coefficient of the form")
        place = format_point(points[0].metric.locate(points[0])[:, 0, 0, 0])
    raise FormError(f"an integral overflows, or a cell is too thin, near x = {place}.")


def _block_tensors(
    spec: KernelSpec, entities: EntityBatch, measure: str, results: _Results
) -> Iterator[Tensors]:
    """Unpack an integrator's results block by block, in terms of the stored dofs; see `links`."""
    integrand = spec.integrand
    is_symmetric = spec.may_be_symmetric and not np.any(results.get(ASYMMETRY, 0) > 0)

    def summaries(coefficients: Coefficients) -> Terms:
        if SUMMARY not in results:
            return {}
        summary = results[SUMMARY]
        return {key: summary[:, integrand.rows[node]] for key, node in coefficients.items()}

    for slots in integrand.slots:
        if slots not in results:
            continue
        terms = summaries(integrand.blocks.get(slots, {}))
        shear = summaries(integrand.weights.get(slots, {})) if integrand.is_elastic else {}

        components = tuple(slot.component for slot in slots)
        if slots:
            batches = [entities.batches[slot.side] for slot in slots]
        else:
            batches = [entities.batches[0]]

        values = results[slots]
        for number, component in enumerate(components):
            family = spec.families[number][component]
            values = links.to_links(values, batches[number], family, axis=number + 1)
        yield Tensors(components, batches, measure, values, terms, is_symmetric, shear)
