"""One pass over the cells for several forms, which then share the projectors."""

import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from vem_petsc.arrays import Array
from vem_petsc.forms.batches import Batch, plan_batches
from vem_petsc.forms.form import Form, Piece
from vem_petsc.forms.points import CellPoints
from vem_petsc.forms.tensors import Tensors, integrate
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import PETSc, stage

_DEFAULT_BUDGET = 256.0  # Megabytes on each rank, for each mesh.


class Sink(Protocol):
    """Where element tensors go: a sum, a vector or a matrix."""

    def __call__(self, tensors: Tensors, /) -> None:
        """Take those of one batch, which it may overwrite. It must not communicate."""


@dataclass
class _Kept:
    """The batches, with their projectors, of the forms that are assembled again and again."""

    batches: dict[bytes, Batch] = field(default_factory=dict)
    sizes: dict[bytes, int] = field(default_factory=dict)
    total: int = 0


_kept: "weakref.WeakKeyDictionary[Geometry, _Kept]" = weakref.WeakKeyDictionary()


@stage("Assembly")
def sweep(
    jobs: Sequence[tuple[Form, Sink]],
    only: Array | None = None,
    inside: type[CellPoints] = CellPoints,
) -> None:
    """Give each form's element tensors to its sink. An error is raised on every rank.

    Args:
        jobs: Forms on one mesh, and their sinks.
        only: If given, whether to visit each cell.
        inside: The kind of points inside cells.
    """
    msh = jobs[0][0].mesh
    is_repeated = any(form.passes for form, _ in jobs)
    domains: dict[tuple[bool, bytes], list[tuple[Form, Piece, Sink]]] = {}
    with collective(msh.comm):
        for form, sink in jobs:
            form.passes += only is None
            for piece in form.pieces():
                key = piece.on_sides, piece.entities.tobytes()
                domains.setdefault(key, []).append((form, piece, sink))

        for tasks in domains.values():
            pieces = [piece for _, piece, _ in tasks]
            for batch in _batches(msh.geometry, pieces, only, is_repeated):
                for form, piece, sink in tasks:
                    integrand, degrees = piece.integrands[batch.chart], piece.degrees[batch.chart]
                    sink(integrate(integrand, form.families, degrees, batch, inside))


def _batches(
    geometry: Geometry, pieces: list[Piece], only: Array | None, keep: bool
) -> Iterator[Batch]:
    entities, on_sides = pieces[0].entities, pieces[0].on_sides
    if only is not None:
        entities = entities[
            only[geometry.cells.polygons.owners[entities] if on_sides else entities]
        ]
    orders = [each.gradients.items() for piece in pieces for each in piece.degrees]
    degree = max((max(pair) for pairs in orders for pair in pairs), default=1)
    kept = _kept.setdefault(geometry, _Kept())
    budget = 2**20 * PETSc.Options().getReal("vem_cache_megabytes", _DEFAULT_BUDGET)
    for cells, sides in plan_batches(geometry, entities, degree, on_sides):
        key = cells.tobytes() + (b"" if sides is None else b"|" + sides.tobytes())
        batch = kept.batches.get(key) or Batch(weakref.proxy(geometry), cells, sides)
        yield batch
        if keep or key in kept.batches:
            kept.total -= kept.sizes.pop(key, 0)
            kept.batches.pop(key, None)
            if kept.total + batch.nbytes <= budget:
                kept.batches[key], kept.sizes[key] = batch, batch.nbytes
                kept.total += kept.sizes[key]
