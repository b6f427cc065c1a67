"""The matrix S that is assembled for a linear problem, and how it stands for the whole one."""

from vem_petsc.fem.assembly.operators import zero_matrix
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import FunctionSpace
from vem_petsc.integration.loop import Sink
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array


class Reduction:
    """Here S is the matrix of all the dofs. Subclasses eliminate some, cell by cell.

    Vectors hold owned entries.

    Attributes:
        numbering: The unknowns of S in each cell.
        size: How many of them this rank owns.
    """

    def __init__(self, V: FunctionSpace, with_halo: bool = False) -> None:
        self._V = self._space = V
        self.size = V.layout.size_local
        self.numbering = V.numbering(with_halo)

    def zero_matrix(self, couplings: Couplings) -> PETSc.Mat:
        """A matrix of zeros with the sparsity of S."""
        return zero_matrix([self._V] * 2, couplings)

    def layout(self, couplings: Couplings) -> RowLayout:
        """What the rows of S are."""
        return RowLayout.of(self._V, self._V.mesh, self.numbering.maps, couplings)

    def kept(self, values: Array) -> Array:
        """The unknowns' entries of a local array over all the dofs, ghosts included."""
        return values

    def interpolated(self, u: Function) -> Array:
        """The values of the unknowns for a function on any mesh."""
        own = Function(self._space)
        own.interpolate(u)
        return own.x.array[: self.size]

    def sink(self, matrix: MatrixSink, is_fixed: Array) -> Sink:
        """A sink for the whole element matrices, which passes their share of S on to `matrix`."""
        return matrix

    def complete(self, matrix: MatrixSink) -> None:
        """Add the part of S that needs all the element matrices first. Collective."""

    def is_sound(self) -> bool:
        """Whether the elimination was valid and stable, so that S may be used. Collective."""
        return True

    def is_symmetric(self, is_whole_symmetric: bool) -> bool:
        """Whether S is symmetric. Collective."""
        return is_whole_symmetric

    def pinned_rows(self, S: PETSc.Mat) -> PETSc.Mat:
        """The matrix in which to pin a null space. Its rows are a rank's first dofs, or all."""
        return S

    def shifted(self, S: PETSc.Mat, shift: Array) -> PETSc.Mat:
        """S for the system that has `shift` added to the diagonal of `pinned_rows`."""
        return with_shift(S, shift)

    def load(self, b: Array, transposed: bool = False) -> Array:
        """The right-hand side for S, given that of all the dofs."""
        return b

    def solution(self, x: Array, b: Array, transposed: bool = False) -> Array:
        """All the dofs of the solution, given the unknowns x and the whole right-hand side b."""
        return x

    def whole_matrix(self, S: PETSc.Mat) -> PETSc.Mat:
        """The assembled matrix of all the dofs."""
        return S

    def operator(self, S: PETSc.Mat) -> PETSc.Mat:
        """The matrix of all the dofs, for products only: it need not be assembled."""
        return S

    def row_sizes(self, of_unknowns: Array) -> Array:
        """The sizes (components, rows) of all the rows, given those of S."""
        return of_unknowns


def with_shift(A: PETSc.Mat, shift: Array, out: PETSc.Mat | None = None) -> PETSc.Mat:
    """A copy of a matrix with more on its diagonal. `out` must have its sparsity, or be it."""
    matrix: PETSc.Mat = A if out is A else A.copy(out, PETSc.Mat.Structure.SAME)
    diagonal = A.createVecLeft()
    diagonal.array[:] = shift
    matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    return matrix


def shell_matrix(V: FunctionSpace, context: object) -> PETSc.Mat:
    """A Python Mat on all the dofs of a space."""
    sizes = V.layout.size_local, V.layout.size_global
    return PETSc.Mat().createPython((sizes, sizes), context, V.mesh.comm).setUp()
