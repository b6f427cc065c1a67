"""Assemble a linear form many times, without computing its geometry again.

The first assemblies go through the usual loop. After those, each batch gets a *replay* of its tape;
see `kernels.replay`. The replay keeps the bases, the projectors, the weights, the normals and the
metric. An assembly then only gathers the dofs, runs the replay, and scatters the result.
"""

import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numba import float64, int32, int64, uint32

from vem_petsc.batches.batch import Batch, BatchCache
from vem_petsc.batches.points import CellPoints
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.fem.assembly.changes import ChangeTracker
from vem_petsc.fem.assembly.operators import vector_sink
from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.forms.form import Form
from vem_petsc.forms.integrals import DegreeGroup
from vem_petsc.forms.integrands.blocks import Slot
from vem_petsc.forms.integrands.integrand import Operand
from vem_petsc.forms.regions import EntityBatch
from vem_petsc.integration import pipeline
from vem_petsc.integration.integrator import KernelSpec
from vem_petsc.integration.links import has_further_links, signs_of
from vem_petsc.integration.loop import assemble, assemble_group, cache_budget, update_halos
from vem_petsc.integration.pipeline import Outlook
from vem_petsc.kernels import linalg
from vem_petsc.kernels.compilation import kernel
from vem_petsc.kernels.simd import BYTES, WIDTH, everywhere, load, splat
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import stage
from vem_petsc.symbolic.graph import Symbol
from vem_petsc.utilities.arrays import Array

_PLAIN_ASSEMBLIES = 2  # A form that is assembled no more often than this keeps nothing.
# The share of the cache's limit that all replays on a mesh may take. With more, a flood on a
# million cells would not fit into 2 GB.
_SHARE_OF_CACHE = 0.5
_MIN_SCRATCH = 2**15  # The least number of vectors in a scratch array.


def add_vector(form: Form, array: Array) -> None:
    """Add a linear form's vector to a local array. Collective."""
    count = _counts[form] = _counts.get(form, 0) + 1
    is_moving = form.mesh.geometry.is_moving
    if count <= _PLAIN_ASSEMBLIES or is_moving:
        # A replay will take over, so the batches of a second assembly are not worth keeping.
        outlook = Outlook.NOTHING if count > 1 and not is_moving else None
        assemble([(form, vector_sink(array, form.function_spaces[0]))], outlook=outlook)
        return

    if form not in _repeated:
        # The copy lets the form itself be freed, and its entry with it.
        _repeated[form] = _RepeatedForm(form.of(form.integrals))
    _repeated[form].add_to(array)


class _Scratch:
    """Memory that all batches of a form use in turn, so that it stays in the processor's cache."""

    def __init__(self) -> None:
        self._memory = linalg.empty(0)

    def vector(self, groups: int, size: int) -> Array:
        """A vector (groups, size, WIDTH). It may overlap any other that this method has given."""
        if len(self._memory) < groups * size:
            self._memory = linalg.empty(max(groups * size, _MIN_SCRATCH))
        return self._memory[: groups * size].reshape(groups, size, WIDTH)


class _CellDofs:
    """The dofs of several components in the cells of some batches, one after another.

    Attributes:
        parts: The dofs (groups, n, WIDTH) of each component, as views of one array.
        nbytes: The memory of their indices.
    """

    def __init__(self, sources: Sequence[tuple[ComponentMap, Batch]], scratch: _Scratch) -> None:
        indices = [linalg.to_lanes(dofmap.of(batch)) for dofmap, batch in sources]
        self._indices = np.concatenate(indices, axis=1)
        self.nbytes = self._indices.nbytes
        self._values = scratch.vector(*self._indices.shape[:2])
        self.parts = linalg.split_rows(self._values, [part.shape[1] for part in indices])

        # The dofs of a tangent field on a side have the sign of the side's link; see `mesh.links`.
        self._signed = []
        for part, (dofmap, batch) in zip(self.parts, sources, strict=True):
            self._count = batch.count
            if dofmap.family.transformation is not Transformation.VALUES:
                signs = signs_of(batch, dofmap.family)
                self._signed.append((part[:, : signs.shape[1]], signs))

    def gather(self, vector: Array) -> None:
        """Fill the parts from a vector."""
        _gather(vector, self._indices, self._values)
        self._apply_signs()

    def scatter(self, vector: Array) -> bool:
        """Add the parts to a vector if they are finite, and return whether they are."""
        self._apply_signs()
        return _scatter_if_finite(self._values, self._indices, self._count, vector)

    def _apply_signs(self) -> None:
        for on_sides, signs in self._signed:
            on_sides *= signs


class _Workspace:
    """What all the batches of a form share.

    Attributes:
        constants: The value in lanes of each entry of a constant.
        functions: The scratch memory for the dofs of each function.
        results: The scratch memory for the element vectors.
    """

    def __init__(self, form: Form) -> None:
        self.constants: dict[Symbol, Array] = {}
        for integrand in form.integrands:
            self.constants |= pipeline.constants_of(integrand)
        functions = [source for source in form.inputs if isinstance(source, Function)]
        self.functions = {function: _Scratch() for function in functions}
        self.results = _Scratch()


class _KeptBatch:
    """The replay of one integrand on one batch, between its gather and its scatter.

    Attributes:
        nbytes: The memory that the replay keeps.
    """

    def __init__(
        self, form: Form, spec: KernelSpec, entities: EntityBatch, measure: str, space: _Workspace
    ) -> None:
        batches = entities.batches
        self._inputs: dict[Function, _CellDofs] = {}
        dofs: dict[Operand, Array] = {}
        for function, scratch in space.functions.items():
            operands = [item for item in spec.integrand.operands if item.function is function]
            if operands:
                maps = function.function_space.numbering(form.needs_halo).maps
                sources = [(maps[item.component], batches[item.side]) for item in operands]
                self._inputs[function] = _CellDofs(sources, scratch)
                dofs.update(zip(operands, self._inputs[function].parts, strict=True))

        slots = _own_slots(spec, entities)
        maps = form.function_spaces[0].maps
        targets = [(maps[slot.component], batches[slot.side]) for slot in slots]
        self._output = _CellDofs(targets, space.results)
        vectors = dict(zip(slots, self._output.parts, strict=True))

        self._replay = pipeline.replay(spec, entities, measure, dofs, space.constants, vectors)
        cell_dofs = [*self._inputs.values(), self._output]
        self.nbytes = self._replay.nbytes + sum(dofs.nbytes for dofs in cell_dofs)

    def add_to(self, array: Array, dofs: Mapping[Function, Array]) -> bool:
        """Add the element vectors to an array if they are finite, and return whether they are."""
        for function, cell_dofs in self._inputs.items():
            cell_dofs.gather(dofs[function])
        self._replay()
        return self._output.scatter(array)


class _Part(NamedTuple):
    """Some `rows` of a group's region, and their kept batch; or None if nothing is kept."""

    group: DegreeGroup
    rows: Array
    kept: _KeptBatch | None


class _RepeatedForm:
    """A linear form with the kept batches of all its integrals."""

    def __init__(self, form: Form) -> None:
        self._form = form
        self._needs_halo = form.needs_halo
        self._selectors = form.changeable_selectors
        self._degrees_tracker = ChangeTracker()  # Each rank follows the degrees of its own cells.
        self._workspace = _Workspace(form)
        self._parts: list[_Part] = []
        if self._needs_halo:
            for function in sorted(self._workspace.functions, key=Function.count):
                function.function_space.numbering(with_halo=True)  # The first call is collective.

    @stage("Assembly")
    def add_to(self, array: Array) -> None:
        """Add the form's vector to a local array. Collective."""
        form = self._form
        functions = self._workspace.functions
        if self._needs_halo:
            update_halos(functions)
        dofs = {function: function.local_dofs(self._needs_halo) for function in functions}
        for symbol, lanes in self._workspace.constants.items():
            lanes.fill(pipeline.value_of(symbol))

        with collective(form.mesh.comm):
            degrees = [selector() for selector in self._selectors]
            if not self._degrees_tracker.is_current(*degrees):
                with self._degrees_tracker.updating([], *degrees):
                    self._parts.clear()
                    self._parts.extend(self._new_parts())

            for group, rows, kept in self._parts:
                # Only the usual loop can tell where a NaN has come from.
                if kept is None or not kept.add_to(array, dofs):
                    sink = vector_sink(array, form.function_spaces[0])
                    assemble_group(form, group.take(rows), sink)

    def _new_parts(self) -> Iterator[_Part]:
        """Divide the integrals into batches, and keep as many as the budget allows."""
        on_mesh = [other for other in _repeated.values() if other._form.mesh is self._form.mesh]
        kept_before = (part.kept for other in on_mesh for part in other._parts if part.kept)
        budget = _SHARE_OF_CACHE * cache_budget() - sum(kept.nbytes for kept in kept_before)
        for group in self._form.pieces():
            region = group.region
            cache = BatchCache(region.geometry)
            for entities in region.entity_batches(cache, group.polynomial_degree, CellPoints):
                chart = entities.chart
                spec = KernelSpec(
                    group.integrands[chart], self._form.families, group.degrees[chart]
                )
                if not _own_slots(spec, entities):
                    continue

                kept = None
                if budget > 0 and _may_keep(spec, entities):
                    kept = _KeptBatch(self._form, spec, entities, region.measure, self._workspace)
                    budget -= kept.nbytes
                yield _Part(group, entities.rows.astype(np.int32), kept if budget >= 0 else None)


_counts: weakref.WeakKeyDictionary[Form, int] = weakref.WeakKeyDictionary()
_repeated: weakref.WeakKeyDictionary[Form, _RepeatedForm] = weakref.WeakKeyDictionary()


def _own_slots(spec: KernelSpec, entities: EntityBatch) -> list[Slot]:
    """The components and sides of the test function whose rows belong to this rank."""
    return [slot for (slot,) in spec.integrand.slots if entities.is_own[slot.side]]


def _may_keep(spec: KernelSpec, entities: EntityBatch) -> bool:
    """Whether a batch's stored dofs differ from the element's only by signs."""
    families = list(spec.families[0])
    for operand in spec.integrand.operands:
        families += operand.function.families
    batch = entities.batches[0]
    return not any(has_further_links(batch, family) for family in families)


_INDICES = int32[:, :, ::1]
_VALUES = float64[:, :, ::1]


@kernel(float64[:], _INDICES, _VALUES)
def _gather(vector: Array, indices: Array, values: Array) -> None:
    for g in range(len(indices)):
        for i in range(indices.shape[1]):
            for lane in range(WIDTH):
                values[g, i, lane] = vector[uint32(indices[g, i, lane])]


@kernel(_VALUES, _INDICES, int64, float64[:])
def _scatter_if_finite(values: Array, indices: Array, count: int, vector: Array) -> bool:
    """Add the values of the first `count` cells to a vector, unless any value is not finite."""
    # Zero times a number is zero, but zero times infinity or NaN is NaN.
    probe = splat(0.0)
    for entry in range(values.size // WIDTH):
        probe += load(int64(values.ctypes.data) + BYTES * entry) * 0.0
    if not everywhere(probe == 0.0):
        return False

    for g in range(len(indices)):
        lanes = min(WIDTH, count - g * WIDTH)
        for i in range(indices.shape[1]):
            for lane in range(lanes):
                vector[uint32(indices[g, i, lane])] += values[g, i, lane]
    return True
