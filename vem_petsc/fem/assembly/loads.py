"""A linear form that is assembled again and again, as in a time loop.

Each call notes which of its functions and constants have changed. The integrals that are linear in
those become a vector and some matrices, which serve for as long as nothing else changes. Each rank
keeps the matrices of its own cells, so a product needs no message.
"""

import dataclasses
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from vem_petsc.fem.assembly.diagonal import Diagonal
from vem_petsc.fem.assembly.operators import vector_sink
from vem_petsc.fem.assembly.snapshot import Snapshot
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.fem.assembly.sparse.sparsity import allocate, coupled_lists
from vem_petsc.fem.spaces.numbering import Numbering
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.forms.fields import DiscreteFunction
from vem_petsc.forms.form import Form, Integral
from vem_petsc.forms.integrands.blocks import depends_on
from vem_petsc.forms.jacobian import at_zero, derivative, is_affine
from vem_petsc.integration.loop import assemble, cache_budget
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.index_map import IndexMap
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

_ENTRY = 12  # The bytes of a matrix entry with its column index.
_WORTHWHILE = 4  # The uses after which matrices have paid for themselves.


def add_load(form: Form, array: Array) -> None:
    """Add a linear form's vector to a local array. Collective."""
    if isinstance(form, Diagonal):
        form.add_to(array)
        return
    if form not in _histories:
        _histories[form] = _History()
    products = _histories[form].products(form)
    if products is not None:
        products.add_to(array)
    rest = form if products is None else products.rest
    if rest.integrals:
        assemble([(rest, vector_sink(array, form.function_spaces[0]))])


class _Products:
    """A form as a vector, a matrix for each of some functions, and a `rest`."""

    def __init__(self, form: Form, operands: Sequence[Any], linear: Sequence[Integral]) -> None:
        self.operands = operands
        self.uses = 0
        V = form.function_spaces[0]
        self.rest = form.of([i for i in form.integrals if not any(i is each for each in linear)])
        own = form.of(linear)
        self._vector = np.zeros(len(V.layout))
        self.fixed = [each for each in own.inputs if not any(each is f for f in operands)]
        self._matrices = []
        sinks = []
        jobs: list[Any] = [(at_zero(own, operands), vector_sink(self._vector, V))]
        for function in operands:
            slope = derivative(own, function, function.space)
            sides = (V, function.space)
            rows, columns = numberings = [_on_this_rank(each) for each in sides]
            lists = coupled_lists(V.mesh, rows, columns, Couplings.of([slope]))
            self._matrices.append(A := allocate(rows, columns, lists))
            sinks.append(MatrixSink(A, numberings, [np.zeros(len(W.layout), bool) for W in sides]))
            jobs.append((slope, sinks[-1]))
        assemble(jobs)
        for sink in sinks:
            sink.finish(None)

    def add_to(self, array: Array) -> None:
        """Add the vector and the matrices' products to a local array. `rest` is not included."""
        self.uses += 1
        array += self._vector
        for A, function in zip(self._matrices, self.operands, strict=True):
            x, y = (PETSc.Vec().createWithArray(v, comm=A.comm) for v in (function.dofs, array))
            A.multAdd(x, y, y)
            x.destroy(), y.destroy()


class _History:
    """A form's inputs at its last assembly, and the matrices that were made for it."""

    def __init__(self) -> None:
        self._snapshot: Snapshot | None = None
        self._products: _Products | None = None
        self._wait = 0
        self._patience = 1

    def products(self, form: Form) -> _Products | None:
        """The products that are valid for the present inputs, or None to assemble as usual."""
        inputs = form.inputs
        degrees = [r() for i in form.integrals for r in i.rules.values()]
        last = self._snapshot
        self._snapshot = Snapshot(form.mesh.comm, inputs, *degrees)
        if last is None:
            return None
        is_changed, is_finite = self._snapshot.changes_since(last)
        changed = [each for each, is_new in zip(inputs, is_changed, strict=False) if is_new]
        old = self._products
        is_usable = is_finite and not is_changed[len(inputs) :].any()
        if old is not None:
            if is_usable and not any(each is fixed for each in changed for fixed in old.fixed):
                return old
            if old.operands and old.uses < _WORTHWHILE:
                # These matrices did not pay off, so wait twice as long before making new ones.
                self._wait = self._patience = 2 * self._patience
        self._products, self._wait = None, self._wait - 1
        if is_usable and self._wait < 0:
            operands, linear = _linear_part(form, changed)
            self._products = _Products(form, operands, linear) if linear else None
        return self._products


_histories: "weakref.WeakKeyDictionary[Form, _History]" = weakref.WeakKeyDictionary()


def _linear_part(form: Form, changed: Sequence[Any]) -> tuple[list[Any], list[Integral]]:
    """The changed functions that get a matrix, and the integrals that are affine in them.

    An integral over edges or points is not worth a matrix of its own.
    """
    operands: dict[int, Any] = {}
    linear = []
    for integral in sorted(form.integrals, key=lambda each: each.region.measure != "dx"):
        own = form.of([integral])
        measure = integral.region.measure
        read = {id(each): each for each in own.inputs if any(each is other for other in changed)}
        is_allowed = measure == "dx" or (measure != "dS" and read.keys() <= operands.keys())
        if is_allowed and _is_linear(own, list(read.values())):
            linear.append(integral)
            operands |= read
    if sum(_bytes(form.function_spaces[0], f.space) for f in operands.values()) > cache_budget():
        return _linear_part(form.of([i for i in linear if not form.of([i]).inputs]), changed)
    return list(operands.values()), linear


def _is_linear(form: Form, sources: Sequence[Any]) -> bool:
    """Whether the vector, with its stabilisation, is an affine function of these sources."""
    if not all(isinstance(each, DiscreteFunction) for each in sources):
        return False
    families = [
        f for each in (*form.function_spaces, *(s.space for s in sources)) for f in each.families
    ]
    corrections = [each for integrand in form.integrands for each in integrand.corrections]
    weights = [node for each in corrections for node in (each.weights or {}).values()]
    is_weighted = any(depends_on(weights, each) for each in sources)
    is_lowered = bool(sources) and any(family.is_lowered for family in families)
    return is_affine(form, sources) and not (is_weighted or is_lowered)


def _bytes(V: FunctionSpace, W: FunctionSpace) -> float:
    """A bound on the memory of a matrix between two spaces, on the rank that needs most."""
    rows, columns = (sum(np.diff(each.offsets) for each in space.maps) for space in (V, W))
    return float(reduce(V.mesh.comm, _ENTRY * float(np.dot(rows, columns)), MPI.MAX))


def _on_this_rank(V: FunctionSpace) -> Numbering:
    """The local dofs of a space, as if this rank were alone and owned them all."""
    layout = IndexMap(MPI.COMM_SELF, len(V.layout))
    return Numbering([dataclasses.replace(each, index_map=layout) for each in V.maps])
