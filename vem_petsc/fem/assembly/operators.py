"""Assemble one compiled form into a matrix or an array.

Both the problem classes and the public assembly functions are built on these steps. A *local array*
holds a rank's owned dofs, followed by its ghosts.
"""

from collections.abc import Sequence

import numpy as np

from vem_petsc.fem.assembly.changes import ChangeTracker
from vem_petsc.fem.assembly.properties import OperatorProperties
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
        form: The bilinear form.
        couplings: The couplings to allocate, if the matrix must share its sparsity with the
            matrices of other forms.

    Attributes:
        matrix: The matrix, as of the last call of `assemble`.
        properties: The symmetry, signs and Péclet numbers observed during the last assembly.
        version: The number of completed assemblies, by which a `ChangeTracker` sees a change.
    """

    def __init__(self, form: Form, couplings: Couplings | None = None) -> None:
        self.form = form
        self.version = 0
        self.properties = OperatorProperties(form)
        self.matrix = zero_matrix(form.function_spaces, couplings or Couplings.of([form]))
        self._tracker = ChangeTracker(form.mesh.comm)

    def assemble(self) -> PETSc.Mat:
        """Return the matrix, after assembling it again if a coefficient has changed."""
        if not self._tracker.is_current():
            with self._tracker.updating(self.form.inputs):
                self._fill()
            self.version += 1
        return self.matrix

    def _fill(self) -> None:
        self.matrix.zeroEntries()
        sink = matrix_sink(self.matrix, self.form)
        self.properties = OperatorProperties(self.form)
        try:
            assemble([(self.form, self.properties.observing(sink))])
        finally:
            sink.finish(None)
        self.properties.agree()


@stage("Assembly")
def zero_matrix(spaces: Sequence[FunctionSpace], couplings: Couplings) -> PETSc.Mat:
    """A matrix of zeros with room for some couplings and, if it is square, its diagonal blocks.

    If the test or the trial space is a subspace, the matrix has the size of the whole space.
    """
    test, trial = (V.whole for V in spaces)
    couplings = couplings_in_whole(couplings, spaces)
    if same_dofs(test, trial):
        couplings.add_diagonal(len(test.maps))

    needs_halo = bool(couplings.across) and test.mesh.comm.size > 1
    rows = test.numbering(needs_halo)
    columns = trial.numbering(needs_halo)
    A = _allocated(test.mesh, rows, columns, couplings, (test.block_size, trial.block_size))
    A.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    A.setLGMap(local_to_global(test), local_to_global(trial))
    return A


def couplings_in_whole(couplings: Couplings, spaces: Sequence[FunctionSpace]) -> Couplings:
    """Renumber the couplings of a test and a trial subspace by the whole spaces' components."""
    test, trial = spaces
    return couplings.shifted(test.indices[0], trial.indices[0])


def local_to_global(V: FunctionSpace, order: Array | slice = slice(None)) -> PETSc.LGMap:
    """PETSc's local-to-global map of a whole space's blocks. `order` permutes the local blocks."""
    indices = global_indices(V.block_index_map)[order]
    return PETSc.LGMap().create(indices, V.block_size, V.mesh.comm)


@stage("Assembly")
def renumbered_matrix(V: FunctionSpace, numbering: Numbering, couplings: Couplings) -> PETSc.Mat:
    """A square matrix of zeros in the given numbering. No entries are allocated for dS terms.

    The diagonal blocks are added to `couplings`, in place.
    """
    couplings.add_diagonal(len(V.maps))
    return _allocated(V.mesh, numbering, numbering, couplings)


def _allocated(
    msh: Mesh,
    rows: Numbering,
    columns: Numbering,
    couplings: Couplings,
    block_sizes: tuple[int, int] | None = None,
) -> PETSc.Mat:
    A = allocate(rows, columns, coupled_lists(msh, rows, columns, couplings), block_sizes)
    # Record which entries are allocated, since a user may later add another form to the matrix.
    A.setAttr("couplings", couplings)
    return A


def matrix_sink(
    A: PETSc.Mat,
    form: Form,
    fixed: Sequence[Array] = (),
    spaces: Sequence[FunctionSpace] = (),
) -> MatrixSink:
    """A sink that adds a form's element matrices to A.

    Args:
        A: The matrix.
        form: The bilinear form.
        fixed: Masks of the local rows and of the local columns to leave out; by default none.
        spaces: The spaces that number the rows and the columns; by default those of the form.
    """
    spaces = spaces or form.function_spaces
    fixed = fixed or [np.zeros(len(V.layout), bool) for V in spaces]
    return MatrixSink(A, [V.numbering(form.needs_halo) for V in spaces], fixed)


def vector_sink(array: Array, V: FunctionSpace) -> Sink:
    """A sink that adds element vectors to a local array of a space."""

    def add(tensors: Tensors) -> None:
        (component,) = tensors.components
        V.maps[component].scatter(array, tensors.batch, tensors.values)

    return add


def checked_vector(b: Array, form: Form) -> Array:
    """Return a user's local array, after checking that it fits a form's test space. Collective.

    The kernels check no bounds, and would write beyond the end of a shorter array.
    """
    size = len(form.function_spaces[0].layout)
    with collective(form.mesh.comm):
        if not isinstance(b, np.ndarray) or b.shape != (size,) or b.dtype != np.float64:
            raise ValueError(f"b must be an array of {size} real numbers, ghosts included.")
    return b


def lift(b: Array, a: Form, bcs: Sequence[DirichletBC], x0: Array | None, alpha: float) -> None:
    """Subtract alpha A (g - x0) from a local array, where g are the Dirichlet values."""
    add_product(b, a, dirichlet_values(a.function_spaces[1], bcs, x0, -alpha))


def add_product(b: Array, a: Form, x: Array) -> None:
    """Add A x to b, without assembling the matrix A of the form. Both arrays are local.

    Only the cells in which x is not zero are visited.
    """
    test_space, trial_space = a.function_spaces
    trial = trial_space.numbering(a.needs_halo)
    x = trial.extend(x)

    def add(tensors: Tensors) -> None:
        row, column = tensors.components
        test_batch, trial_batch = tensors.batches
        cell_values = trial.maps[column].stored(x, trial_batch)
        test_space.maps[row].scatter(b, test_batch, linalg.apply(tensors.values, cell_values))

    num_cells = len(trial.maps[0].offsets) - 1  # With the halo.
    is_visited = np.zeros(num_cells, bool)
    for dofmap in trial.maps:
        is_visited[dofmap.cells_with(x != 0)] = True
    assemble([(a, add)], only=is_visited)
