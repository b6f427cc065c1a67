"""Assemble one form on given spaces: the steps that problems and users' own assembly share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vem_petsc.fem.assembly.properties import OperatorProperties
from vem_petsc.fem.assembly.snapshot import Snapshot
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.fem.assembly.sparse.sparsity import allocate, coupled_lists, global_indices
from vem_petsc.fem.bcs.dirichlet import DirichletBC, dirichlet_values
from vem_petsc.fem.spaces.numbering import Numbering
from vem_petsc.fem.spaces.space import FunctionSpace, same_dofs
from vem_petsc.forms.form import Form
from vem_petsc.integration.loop import Sink, assemble
from vem_petsc.integration.tensors import Tensors
from vem_petsc.kernels import linalg
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.runtime import PETSc, stage
from vem_petsc.utilities.arrays import Array


class Operator:
    """The matrix of a bilinear form, without Dirichlet conditions.

    Args:
        form: The form.
        couplings: The couplings to allocate, if the matrix needs room for other forms too.

    Attributes:
        matrix: The last result of `assemble`.
        properties: What was noted during the last assembly.
        version: The number of assemblies.
    """

    def __init__(self, form: Form, couplings: Couplings | None = None) -> None:
        self.form = form
        self.version = 0
        self.properties = OperatorProperties(form)
        self.matrix = zero_matrix(form.function_spaces, couplings or Couplings.of([form]))
        self._state: Snapshot | None = None

    def assemble(self) -> PETSc.Mat:
        """The matrix for the coefficients' present values."""
        if not (self._state and self._state.is_current()):
            self._state = None
            self.matrix.zeroEntries()
            sink = matrix_sink(self.matrix, self.form)
            self.properties = OperatorProperties(self.form)

            def add(tensors: Tensors) -> None:
                self.properties(tensors)
                sink(tensors)

            try:
                assemble([(self.form, add)])
            finally:
                sink.finish(None)
            self.properties.agree()
            self._state = Snapshot(self.form.mesh.comm, self.form.inputs)
            self.version += 1
        return self.matrix


@stage("Assembly")
def zero_matrix(spaces: Sequence[FunctionSpace], couplings: Couplings) -> PETSc.Mat:
    """A matrix of zeros with room for some couplings and, if it is square, its diagonal blocks."""
    test, trial = (V.whole for V in spaces)
    shifted = couplings.moved(*(V.indices[0] for V in spaces))
    is_square = same_dofs(test, trial)
    if is_square:
        shifted.inside |= {(c, c) for c in range(len(test.maps))}
    rows, columns = (
        V.numbering(bool(shifted.across) and test.mesh.comm.size > 1) for V in (test, trial)
    )
    A = _allocated(test.mesh, rows, columns, shifted, (test.block_size, trial.block_size))
    A.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    A.setLGMap(local_to_global(test), local_to_global(trial))
    return A


def local_to_global(V: FunctionSpace, order: Array | slice = slice(None)) -> PETSc.LGMap:
    """PETSc's map from the local blocks of a whole space, taken in some order, to global ones."""
    indices = global_indices(V.block_index_map)[order]
    return PETSc.LGMap().create(indices, V.block_size, V.mesh.comm)


@stage("Assembly")
def renumbered_matrix(V: FunctionSpace, numbering: Numbering, couplings: Couplings) -> PETSc.Mat:
    """A square matrix of zeros in another numbering than the space's. It has no room for dS."""
    couplings.inside |= {(c, c) for c in range(len(V.maps))}
    return _allocated(V.mesh, numbering, numbering, couplings)


def _allocated(
    msh: Mesh, rows: Numbering, columns: Numbering, couplings: Couplings, block_sizes: Any = None
) -> PETSc.Mat:
    A = allocate(rows, columns, coupled_lists(msh, rows, columns, couplings), block_sizes)
    A.setAttr("couplings", couplings)
    return A


def matrix_sink(
    A: PETSc.Mat,
    form: Form,
    fixed: Sequence[Array] = (),
    spaces: Sequence[FunctionSpace] = (),
) -> MatrixSink:
    """A sink that adds a form's element matrices to A, except in `fixed` rows and columns.

    The dofs are those of the form's own spaces, unless other `spaces` are given.
    """
    spaces = spaces or form.function_spaces
    fixed = fixed or [np.zeros(len(V.layout), bool) for V in spaces]
    return MatrixSink(A, [V.numbering(form.needs_halo) for V in spaces], fixed)


def vector_sink(array: Array, V: FunctionSpace) -> Sink:
    """Adds element vectors to a local array."""
    return lambda each: V.maps[each.components[0]].scatter(array, each.batch, each.values)


def checked_vector(b: Array, form: Form) -> Array:
    """A user's local array, which must fit the form's test space. Collective.

    The kernels check no bounds, and would write beyond the end of a shorter array.
    """
    size = len(form.function_spaces[0].layout)
    with collective(form.mesh.comm):
        if not isinstance(b, np.ndarray) or (b.shape, b.dtype) != ((size,), np.float64):
            raise ValueError(f"b must be an array of {size} real numbers, ghosts included.")
    return b


def lift(b: Array, a: Form, bcs: Sequence[DirichletBC], x0: Array | None, alpha: float) -> None:
    """Subtract alpha A (g - x0) from a local array. Only cells with a nonzero value are visited."""
    add_product(b, a, dirichlet_values(a.function_spaces[1], bcs, x0, -alpha))


def add_product(b: Array, a: Form, local: Array) -> None:
    """Add a form's matrix times a local array to another one, without assembling the matrix."""
    test = a.function_spaces[0]
    trial = a.function_spaces[1].numbering(a.needs_halo)
    g = trial.extend(local)

    def add(tensors: Tensors) -> None:
        row, column = tensors.components
        values = trial.maps[column].stored(g, tensors.batches[1])
        test.maps[row].scatter(b, tensors.batch, linalg.apply(tensors.values, values))

    is_visited = np.zeros(len(trial.maps[0].offsets) - 1, bool)
    for each in trial.maps:
        is_visited[each.cells_with(g != 0)] = True
    assemble([(a, add)], only=is_visited)
