"""Assemble a linear form, and do so faster when it is assembled again and again, as in a time loop.

Each assembly notes which of the form's functions and constants have changed since the last one. The
integrals that are affine in the changed functions wᵢ can be written as b₀ + Σ Aᵢ wᵢ. The vector b₀
and the matrices Aᵢ are assembled once, and serve for as long as nothing but the wᵢ changes. Each
rank keeps the matrices of its own cells, so the products need no communication.
"""

import dataclasses
import weakref
from collections.abc import Sequence

import numpy as np

from vem_petsc.fem.assembly.changes import ChangeTracker
from vem_petsc.fem.assembly.diagonal import Diagonal
from vem_petsc.fem.assembly.operators import vector_sink
from vem_petsc.fem.assembly.repeated import add_vector
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.fem.assembly.sparse.sparsity import allocate, coupled_lists
from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.numbering import Numbering
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.form import Form, Integral
from vem_petsc.forms.integrands.blocks import depends_on
from vem_petsc.forms.jacobian import at_zero, derivative, is_affine
from vem_petsc.integration.loop import Sink, assemble, cache_budget
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.identity import is_among

_ENTRY_BYTES = 12  # The size of a matrix entry with its column index.
_BREAK_EVEN_USES = 4  # After so many uses, the matrices have paid for their own assembly.


def add_load(form: Form, array: Array) -> None:
    """Add a linear form's vector to a local array. Collective."""
    if isinstance(form, Diagonal):
        form.add_to(array)
        return

    if form not in _histories:
        _histories[form] = _History(form.mesh.comm)
    affine_part = _histories[form].affine_part(form)

    rest = form
    if affine_part is not None:
        affine_part.add_to(array)
        rest = affine_part.rest
    if rest.integrals:
        add_vector(rest, array)


class _AffinePart:
    """Some integrals of a linear form, assembled as b₀ + Σ Aᵢ wᵢ.

    Attributes:
        operands: The functions wᵢ.
        fixed_inputs: The other functions and constants in those integrals, which b₀ and the Aᵢ
            depend on.
        rest: The form of the remaining integrals.
        uses: The number of calls of `add_to`.
    """

    def __init__(
        self, form: Form, operands: Sequence[Function], integrals: Sequence[Integral]
    ) -> None:
        V = form.function_spaces[0]
        affine = form.of(integrals)
        self.operands = operands
        self.fixed_inputs = [source for source in affine.inputs if not is_among(source, operands)]
        self.rest = form.of([part for part in form.integrals if not is_among(part, integrals)])
        self.uses = 0

        self._vector = np.zeros(len(V.layout))
        self._matrices: list[PETSc.Mat] = []
        jobs: list[tuple[Form, Sink]] = [(at_zero(affine, operands), vector_sink(self._vector, V))]
        matrix_sinks = []
        for function in operands:
            bilinear = derivative(affine, function, function.space)
            A, sink = _serial_matrix(bilinear)
            self._matrices.append(A)
            matrix_sinks.append(sink)
            jobs.append((bilinear, sink))

        assemble(jobs)
        for sink in matrix_sinks:
            sink.finish(None)

    def add_to(self, array: Array) -> None:
        """Add b₀ + Σ Aᵢ wᵢ to a local array."""
        self.uses += 1
        array += self._vector
        for A, function in zip(self._matrices, self.operands, strict=True):
            x = PETSc.Vec().createWithArray(function.dofs, comm=A.comm)
            y = PETSc.Vec().createWithArray(array, comm=A.comm)
            A.multAdd(x, y, y)
            x.destroy()
            y.destroy()


class _History:
    """Follows the changes of one form's inputs, and decides when to make matrices for the form."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._tracker = ChangeTracker(comm)
        self._affine_part: _AffinePart | None = None
        self._without_affine_part: set[frozenset[int]] = set()  # Sets of the ids of sources.
        # Exponential backoff: if matrices go stale before they pay off, the wait for new ones
        # doubles.
        self._backoff = 1
        self._calls_to_wait = 0

    def affine_part(self, form: Form) -> _AffinePart | None:
        """The affine part that is valid for the present inputs, or None to assemble as usual."""
        degrees = [selector() for selector in form.changeable_selectors]
        changes = self._tracker.record_changes(form.inputs, *degrees)
        if changes is None:
            return None

        # Only the usual assembly can report where a NaN is. New degrees change the matrices.
        may_use_matrices = changes.is_finite and not changes.in_settings
        previous = self._affine_part
        if previous is not None:
            is_stale = any(is_among(source, previous.fixed_inputs) for source in changes.sources)
            if may_use_matrices and not is_stale:
                return previous
            if previous.operands and previous.uses < _BREAK_EVEN_USES:
                self._backoff *= 2
                self._calls_to_wait = self._backoff

        self._affine_part = None
        self._calls_to_wait -= 1
        if may_use_matrices and self._calls_to_wait < 0:
            self._affine_part = self._new_affine_part(form, changes.sources)
        return self._affine_part

    def _new_affine_part(self, form: Form, changed: Sequence[object]) -> _AffinePart | None:
        """The integrals that are affine in some sources. A search in vain is not repeated."""
        key = frozenset(map(id, changed))
        if key in self._without_affine_part:
            return None
        operands, integrals = _affine_integrals(form, changed)
        if not integrals:
            self._without_affine_part.add(key)
            return None
        return _AffinePart(form, operands, integrals)


_histories: weakref.WeakKeyDictionary[Form, _History] = weakref.WeakKeyDictionary()


def _affine_integrals(
    form: Form, changed: Sequence[object]
) -> tuple[list[Function], list[Integral]]:
    """The changed functions that get a matrix, and the integrals that are affine in them."""
    operands: list[Function] = []
    integrals = []
    cells_first = sorted(form.integrals, key=lambda integral: integral.region.measure != "dx")
    for integral in cells_first:
        part = form.of([integral])
        measure = integral.region.measure
        sources = [source for source in part.inputs if is_among(source, changed)]
        functions = [source for source in sources if isinstance(source, Function)]
        new_operands = [function for function in functions if not is_among(function, operands)]

        has_changed_constant = len(functions) < len(sources)
        if has_changed_constant or measure == "dS":
            continue
        if measure != "dx" and new_operands:
            continue  # An integral over edges or points is not worth a matrix of its own.
        if _is_affine_in(part, functions):
            integrals.append(integral)
            operands += new_operands

    V = form.function_spaces[0]
    memory = sum(_matrix_bytes(V, function.function_space) for function in operands)
    if memory > cache_budget():
        without_inputs = [integral for integral in integrals if not form.of([integral]).inputs]
        return _affine_integrals(form.of(without_inputs), changed)
    return operands, integrals


def _is_affine_in(form: Form, functions: Sequence[Function]) -> bool:
    """Whether a form's vector, with its stabilisation, is affine in some functions."""
    weights = [
        weight
        for integrand in form.integrands
        for correction in integrand.corrections
        for weight in (correction.weights or {}).values()
    ]
    if any(depends_on(weights, function) for function in functions):
        return False

    # With a lower `value_degree`, a matrix and a linear form would project a function differently.
    spaces = [*form.function_spaces, *(function.space for function in functions)]
    if functions and any(family.is_lowered for V in spaces for family in V.families):
        return False
    return is_affine(form, functions)


def _matrix_bytes(test: FunctionSpace, trial: FunctionSpace) -> float:
    """A bound on the memory of a matrix between two spaces, on the rank that needs most."""
    rows_per_cell = sum(np.diff(dofmap.offsets) for dofmap in test.maps)
    columns_per_cell = sum(np.diff(dofmap.offsets) for dofmap in trial.maps)
    entries = float(np.dot(rows_per_cell, columns_per_cell))
    return float(reduce(test.mesh.comm, _ENTRY_BYTES * entries, MPI.MAX))


def _serial_matrix(bilinear: Form) -> tuple[PETSc.Mat, MatrixSink]:
    """A serial matrix of zeros for a form's local dofs, and a sink that fills the matrix."""
    test, trial = bilinear.function_spaces
    rows = _serial_numbering(test)
    columns = _serial_numbering(trial)
    lists = coupled_lists(bilinear.mesh, rows, columns, Couplings.of([bilinear]))
    A = allocate(rows, columns, lists)
    none_fixed = [np.zeros(len(V.layout), bool) for V in (test, trial)]
    return A, MatrixSink(A, [rows, columns], none_fixed)


def _serial_numbering(V: FunctionSpace) -> Numbering:
    """The local dofs of a space, as if this rank were alone and owned them all."""
    layout = IndexMap(MPI.COMM_SELF, len(V.layout))
    return Numbering([dataclasses.replace(dofmap, index_map=layout) for dofmap in V.maps])
