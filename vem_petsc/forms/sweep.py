"""One pass over the cells for several forms, which then share the projectors."""

import functools
from collections.abc import Hashable, Sequence
from typing import Protocol

from vem_petsc.arrays import Array
from vem_petsc.forms.batches import BatchCache
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.forms.form import Form, Piece
from vem_petsc.forms.points import CellPoints
from vem_petsc.forms.tensors import Tensors, integrate
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import PETSc, stage

_DEFAULT_BUDGET = 256.0  # Megabytes on each rank, for each mesh.


class Sink(Protocol):
    """Where element tensors go: a sum, a vector or a matrix."""

    def __call__(self, tensors: Tensors, /) -> None:
        """Take one block's, which it may overwrite. It must not communicate."""


@stage("Assembly")
def sweep(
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
    regions: dict[Hashable, list[tuple[Form, Piece, Sink]]] = {}
    with collective(jobs[0][0].mesh.comm):
        for form, sink in jobs:
            form.passes += only is None
            for piece in form.pieces():
                regions.setdefault(piece.region.key, []).append((form, piece, sink))
        for tasks in regions.values():
            _visit(tasks, only, inside, is_repeated)


def _visit(
    tasks: list[tuple[Form, Piece, Sink]], only: Array | None, inside: type[CellPoints], keep: bool
) -> None:
    """Integrate some pieces over their common region, batch by batch."""
    region = tasks[0][1].region if only is None else tasks[0][1].region.touching(only)
    orders = [each.gradients.items() for _, piece, _ in tasks for each in piece.degrees.values()]
    degree = max((max(pair) for pairs in orders for pair in pairs), default=1)
    cache = region.geometry.kept(BatchCache, functools.partial(BatchCache, region.geometry))
    budget = 2**20 * PETSc.Options().getReal("vem_cache_megabytes", _DEFAULT_BUDGET)
    for visit in region.visits(cache, degree, inside):
        for form, piece, sink in tasks:
            integrand, degrees = piece.integrands[visit.chart], piece.degrees[visit.chart]
            for tensors in integrate(integrand, form.families, degrees, visit, region.measure):
                sink(tensors)
        for batch in visit.batches:
            cache.store(batch, keep, budget)
