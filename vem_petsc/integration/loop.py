"""The assembly loop. It takes several forms at once, so that they share the projectors."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, Protocol

from vem_petsc.batches.batch import BatchCache
from vem_petsc.batches.points import CellPoints
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.forms.form import Form, pending_loads
from vem_petsc.forms.integrals import DegreeGroup, Integral, common_degree_groups
from vem_petsc.integration.integrator import KernelSpec
from vem_petsc.integration.pipeline import Outlook
from vem_petsc.integration.tensors import Tensors, integrate
from vem_petsc.mesh.geometry import CellGeometry
from vem_petsc.mesh.neighbours import neighbours
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.options import real_option
from vem_petsc.parallel.runtime import stage
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import cached

_DEFAULT_CACHE_MEGABYTES = 512.0
# With fewer cells, a tape that hands on its projectors takes longer to record than it saves.
_MIN_CELLS_TO_SHARE = 1000


def cache_budget() -> float:
    """The bytes on each rank that a mesh's cached batches may take.

    The same limit applies separately to the stored matrices of each linear form. Half of it
    applies to the kept geometry of all linear forms on a mesh.
    """
    return 2**20 * real_option("vem_cache_megabytes", _DEFAULT_CACHE_MEGABYTES)


class Sink(Protocol):
    """The receiver of element tensors, which adds them to a number, a vector or a matrix."""

    def __call__(self, tensors: Tensors, /) -> None:
        """Take the tensors of one block. A sink may overwrite them, and must not communicate."""


class _Contribution(NamedTuple):
    """One integral of a form, and the sink of that form."""

    form: Form
    integral: Integral
    sink: Sink


@stage("Assembly")
def assemble(
    jobs: Sequence[tuple[Form, Sink]],
    only: Array | None = None,
    inside: type[CellPoints] = CellPoints,
    outlook: Outlook | None = None,
) -> None:
    """Give each form's element tensors to its sink. An error is raised on every rank.

    Args:
        jobs: Forms on one mesh, each with its sink.
        only: A mask of the cells to integrate over; all by default. If a form needs the halo (the
            neighbouring cells of other ranks), the mask must cover those cells too.
        inside: The class of the quadrature points inside cells.
        outlook: What will follow, if the caller knows.
    """
    forms = [form for form, _ in jobs]
    update_halos(source for form in forms if form.needs_halo for source in form.inputs)
    msh = forms[0].mesh
    msh.geometry.follow_motion()
    if any(form.needs_halo for form in forms):
        neighbours(msh).follow_motion(msh.geometry)
    pending_loads(msh.geometry).difference_update(form.origin for form in forms)
    outlook = outlook or _outlook(forms)

    with collective(msh.comm):
        by_region: dict[Hashable, list[_Contribution]] = {}
        for form, sink in jobs:
            if only is None:
                form.passes += 1
            for integral in form.integrals:
                contribution = _Contribution(form, integral, sink)
                by_region.setdefault(integral.region.key, []).append(contribution)

        for contributions in by_region.values():
            integrals = [contribution.integral for contribution in contributions]
            region_jobs = [(contribution.form, contribution.sink) for contribution in contributions]
            region = integrals[0].region
            if only is not None:
                region = region.touching(only)
            for groups in common_degree_groups(integrals, region):
                _assemble_groups(region_jobs, groups, inside, outlook)


def _outlook(forms: Sequence[Form]) -> Outlook:
    """A guess at what will be assembled after some forms. Ranks need not guess alike."""
    geometry = forms[0].mesh.geometry
    if any(form.passes for form in forms):
        return Outlook.REPETITION
    if pending_loads(geometry) and len(geometry.cells) >= _MIN_CELLS_TO_SHARE:
        return Outlook.LOAD
    return Outlook.NOTHING


def update_halos(sources: Iterable[object]) -> None:
    """Fetch the dofs that some functions have in the neighbouring cells of other ranks. Collective.

    Sources that are not functions are skipped.
    """
    functions = {source for source in sources if isinstance(source, DiscreteFunction)}
    # All ranks must exchange the functions in the same order.
    for function in sorted(functions, key=lambda function: function.count()):
        function.update_halo()


def assemble_group(form: Form, group: DegreeGroup, sink: Sink) -> None:
    """Give a sink the tensors of one part of a form. Errors are raised on this rank alone."""
    _assemble_groups([(form, sink)], [group], CellPoints, Outlook.NOTHING)


def _assemble_groups(
    jobs: Sequence[tuple[Form, Sink]],
    groups: Sequence[DegreeGroup],
    inside: type[CellPoints],
    outlook: Outlook,
) -> None:
    """Integrate each job's form over its `DegreeGroup`. All the groups have the same region."""
    region = groups[0].region
    degree = max(group.polynomial_degree for group in groups)
    cache = _batch_cache(region.geometry)
    budget = cache_budget()

    for entities in region.entity_batches(cache, degree, inside):
        chart = entities.chart
        specs = [
            KernelSpec(group.integrands[chart], form.families, group.degrees[chart])
            for (form, _), group in zip(jobs, groups, strict=True)
        ]
        results = integrate(specs, entities, region.measure, outlook)
        for (_, sink), blocks in zip(jobs, results, strict=True):
            for tensors in blocks:
                sink(tensors)

        for batch in entities.batches:
            cache.store(batch, outlook is Outlook.REPETITION or bool(batch.handed_on), budget)


@cached
def _batch_cache(geometry: CellGeometry) -> BatchCache:
    """The batches that all forms on these cells share."""
    return BatchCache(geometry)
