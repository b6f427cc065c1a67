"""One pass over the cells for several forms, which then share the projectors."""

import functools
from collections.abc import Hashable, Sequence
from typing import Protocol

from vem_petsc.batches.batch import BatchCache
from vem_petsc.batches.points import CellPoints
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.forms.form import DegreeGroup, Form, Integral, common_pieces
from vem_petsc.integration.integrator import KernelSpec
from vem_petsc.integration.tensors import Tensors, integrate
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import PETSc, stage
from vem_petsc.utilities.arrays import Array

_DEFAULT_BUDGET = 512.0  # Megabytes.


def cache_budget() -> float:
    """The bytes on each rank that a mesh may keep of its batches, and a form of its matrices."""
    return 2**20 * PETSc.Options().getReal("vem_cache_megabytes", _DEFAULT_BUDGET)


class Sink(Protocol):
    """Where element tensors go: a sum, a vector or a matrix."""

    def __call__(self, tensors: Tensors, /) -> None:
        """Take the tensors of one block. A sink may overwrite them, and must not communicate."""


@stage("Assembly")
def assemble(
    jobs: Sequence[tuple[Form, Sink]],
    only: Array | None = None,
    inside: type[CellPoints] = CellPoints,
) -> None:
    """Give each form's element tensors to its sink. An error is raised on every rank.

    Args:
        jobs: Forms on one mesh, and their sinks.
        only: If given, whether to visit each cell, with the halo if a form needs it.
        inside: The kind of points inside cells.
    """
    sources = {source for form, _ in jobs if form.needs_halo for source in form.inputs}
    for function in sorted(
        (s for s in sources if isinstance(s, DiscreteFunction)), key=lambda each: each.count()
    ):
        function.update_halo()

    is_repeated = any(form.passes for form, _ in jobs)
    regions: dict[Hashable, list[tuple[Form, Integral, Sink]]] = {}
    with collective(jobs[0][0].mesh.comm):
        for form, sink in jobs:
            form.passes += only is None
            for integral in form.integrals:
                regions.setdefault(integral.region.key, []).append((form, integral, sink))
        for forms, integrals, sinks in (zip(*each, strict=True) for each in regions.values()):
            region = integrals[0].region if only is None else integrals[0].region.touching(only)
            for pieces in common_pieces(integrals, region):
                _visit(forms, pieces, sinks, inside, is_repeated)


def _visit(
    forms: Sequence[Form],
    pieces: Sequence[DegreeGroup],
    sinks: Sequence[Sink],
    inside: type[CellPoints],
    keep: bool,
) -> None:
    """Integrate a piece of each form over their common region, batch by batch."""
    region = pieces[0].region
    pairs = list(zip(forms, pieces, strict=True))
    orders = [each.gradients.items() for piece in pieces for each in piece.degrees.values()]
    degree = max((max(k, ell) for each in orders for k, ell in each), default=1)
    cache = region.geometry.kept(BatchCache, functools.partial(BatchCache, region.geometry))
    budget = cache_budget()
    for visit in region.visits(cache, degree, inside):
        chart = visit.chart
        tasks = [
            KernelSpec(p.integrands[chart], form.families, p.degrees[chart]) for form, p in pairs
        ]
        for sink, blocks in zip(sinks, integrate(tasks, visit, region.measure), strict=True):
            for tensors in blocks:
                sink(tensors)
        for batch in visit.batches:
            cache.store(batch, keep, budget)
