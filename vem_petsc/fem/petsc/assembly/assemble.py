"""Assemble forms into PETSc's matrices and ghosted vectors, as DOLFINx does."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.element.kernels import linalg
from vem_petsc.errors import FormError
from vem_petsc.fem.assemble import of_rank
from vem_petsc.fem.bcs import DirichletBC, applicable, constrained
from vem_petsc.fem.petsc.assembly.insertion import MatrixSink
from vem_petsc.fem.petsc.assembly.sparsity import allocate
from vem_petsc.fem.space import FunctionSpace, same_dofs
from vem_petsc.fem.vector import Vector
from vem_petsc.forms.form import Form
from vem_petsc.forms.sweep import Sink, sweep
from vem_petsc.forms.tensors import Tensors
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import PETSc, stage


def vector_sink(array: Array, V: FunctionSpace) -> Sink:
    """Adds element vectors to a local array."""
    return lambda tensors: V.dofmap.scatter(array, tensors.batch, tensors.values)


@stage("Assembly")
def create_matrix(a: Any) -> PETSc.Mat:
    """A matrix of zeros with exactly the sparsity of a bilinear form."""
    test, trial = of_rank(a, 2).function_spaces
    return allocate(test.dofmap, trial.dofmap)


def create_vector(V: FunctionSpace | Any) -> PETSc.Vec:
    """A ghosted vector of zeros for a space, or for the space of a linear form."""
    V = V[0] if isinstance(V, list | tuple) and len(V) == 1 else V
    space = V if isinstance(V, FunctionSpace) else of_rank(V, 1).function_spaces[0]
    free_garbage(space.mesh.comm)
    return Vector(space.dofmap.index_map).petsc_vec


def assemble_matrix(
    a: Any, *arguments: Any, bcs: Iterable[DirichletBC] | None = None, diag: float = 1.0
) -> PETSc.Mat:
    """`assemble_matrix(a, bcs, diag)` makes a matrix; `assemble_matrix(A, a, ...)` adds to one.

    The rows and columns that `bcs` fix stay zero, but for `diag` on the diagonal.
    """
    rest = list(arguments)
    form = of_rank(rest.pop(0) if isinstance(a, PETSc.Mat) else a, 2)
    A = a if isinstance(a, PETSc.Mat) else create_matrix(form)
    conditions = list((rest.pop(0) if rest else bcs) or ())
    spaces = form.function_spaces
    sink = MatrixSink(A, [V.dofmap for V in spaces], [constrained(V, conditions) for V in spaces])
    try:
        sweep([(form, sink)])
    finally:  # A matrix that is left half assembled cannot even be zeroed.
        sink.finish((rest[0] if rest else diag) if conditions and same_dofs(*spaces) else None)
    return A


def assemble_vector(L: Any, *arguments: Any) -> PETSc.Vec:
    """`assemble_vector(L)` makes a ghosted vector; `assemble_vector(b, L)` adds to one.

    The ghosts' shares reach their owners through `b.ghostUpdate(ADD_VALUES, REVERSE)`.
    """
    form = of_rank(arguments[0] if isinstance(L, PETSc.Vec) else L, 1)
    b = L if isinstance(L, PETSc.Vec) else create_vector(form)
    with b.localForm() as local:
        sweep([(form, vector_sink(local.array_w, form.function_spaces[0]))])
    return b


def apply_lifting(
    b: PETSc.Vec,
    a: Sequence[Any],
    bcs: Sequence[Iterable[DirichletBC]],
    x0: Sequence[PETSc.Vec] | None = None,
    alpha: float = 1.0,
) -> None:
    """Subtract alpha A (g - x0) from `b`, for each bilinear form in `a` and its list in `bcs`."""
    for j, (form, conditions) in enumerate(zip(a, bcs, strict=True)):
        start = None
        if x0:
            with x0[j].localForm() as local:
                start = local.array_r.copy()
        if form is not None:
            with b.localForm() as local:
                lift(local.array_w, of_rank(form, 2), list(conditions), start, alpha)


def lift(b: Array, a: Form, bcs: list[DirichletBC], x0: Array | None, alpha: float) -> None:
    """`apply_lifting` on local arrays. Only the cells with a nonzero value are visited."""
    test, trial = (V.dofmap for V in a.function_spaces)
    g = np.zeros(len(trial.index_map))
    with collective(a.mesh.comm):
        for bc in applicable(a.function_spaces[1], bcs):
            bc.set(g, x0, -alpha)
        if not np.isfinite(g).all():
            raise FormError("a Dirichlet value is NaN or infinite.")

    def add(tensors: Tensors) -> None:
        test.scatter(b, tensors.batch, linalg.apply(tensors.values, trial.gather(g, tensors.batch)))

    is_visited = np.zeros(len(trial.offsets) - 1, bool)
    is_visited[
        np.searchsorted(trial.offsets, np.flatnonzero((g != 0)[trial.array]), "right") - 1
    ] = True
    sweep([(a, add)], only=is_visited)


def set_bc(
    b: PETSc.Vec, bcs: Iterable[DirichletBC], x0: PETSc.Vec | None = None, alpha: float = 1.0
) -> None:
    """Set the owned entries of `b` that the conditions fix to alpha (g - x0)."""
    start = None if x0 is None else x0.array_r
    with b as array:
        for bc in bcs:
            bc.set(array, start, alpha)
