"""Assemble a linear form, and do so faster when it is assembled again and again, as in a time loop.

Each assembly notes which of the form's functions and constants have changed since the last one. The
integrals that are affine in the changed functions wᵢ can be written as b₀ + Σ Aᵢ wᵢ. The vector b₀
and the matrices Aᵢ are assembled once, and serve for as long as nothing but the wᵢ changes. Each
rank keeps its own element matrices, so the products need no communication.
"""

import weakref
from collections.abc import Sequence

import numpy as np

from vem_petsc.fem.assembly.changes import ChangeTracker
from vem_petsc.fem.assembly.diagonal import Diagonal
from vem_petsc.fem.assembly.operators import vector_sink
from vem_petsc.fem.assembly.repeated import add_vector
from vem_petsc.fem.assembly.sparse.unassembled import UnassembledMatrix
from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.dofmap import dofs_per_cell
from vem_petsc.forms.form import Form, Integral
from vem_petsc.forms.integrands.blocks import depends_on
from vem_petsc.forms.jacobian import at_zero, derivative, is_affine
from vem_petsc.integration.loop import Sink, assemble, cache_budget
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.identity import is_among

_ENTRY_BYTES = 8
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
        self._matrices: list[UnassembledMatrix] = []
        jobs: list[tuple[Form, Sink]] = [(at_zero(affine, operands), vector_sink(self._vector, V))]
        for function in operands:
            bilinear = derivative(affine, function, function.space)
            A = UnassembledMatrix(bilinear.function_spaces)
            self._matrices.append(A)
            jobs.append((bilinear, A))
        assemble(jobs)

    def add_to(self, array: Array) -> None:
        """Add b₀ + Σ Aᵢ wᵢ to a local array."""
        self.uses += 1
        array += self._vector
        for A, function in zip(self._matrices, self.operands, strict=True):
            A.add_product(function.dofs, array)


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

    if _matrix_bytes(form.of(integrals), operands) > cache_budget():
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


def _matrix_bytes(form: Form, operands: Sequence[Function]) -> float:
    """A bound on the memory of a linear form's matrices, on the rank that needs most."""
    rows_per_cell = dofs_per_cell(form.function_spaces[0].maps)
    entries = 0.0
    for function in operands:
        entries_per_cell = rows_per_cell * dofs_per_cell(function.function_space.maps)
        for integral in form.integrals:
            if is_among(function, form.of([integral]).inputs):
                entries += entries_per_cell[integral.region.cells].sum()
    return float(reduce(form.mesh.comm, _ENTRY_BYTES * entries, MPI.MAX))
