"""The interface between a linear problem and the matrix S that is actually assembled for it.

A *reduction* eliminates some dofs cell by cell, so that S is smaller than the whole matrix. The
rows of S are called the *unknowns*. The problem assembles through `sink` and `complete`, solves
S x = `load`(b), and gets all the dofs from `solution`.
"""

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
    """The trivial reduction, in which S is the whole matrix. Subclasses eliminate some dofs.

    Vectors hold owned entries, unless a method says otherwise.

    Attributes:
        numbering: The unknowns of each cell.
        size: The number of unknowns that this rank owns.
        can_pin: Whether `matrix_to_pin` and `shifted` work, so that there may be a null space.
    """

    can_pin = True

    def __init__(self, V: FunctionSpace, with_halo: bool = False) -> None:
        self._V = V
        self._space_of_unknowns = V
        self.size = V.layout.size_local
        self.numbering = V.numbering(with_halo)

    def zero_matrix(self, couplings: Couplings) -> PETSc.Mat:
        """A matrix of zeros with the sparsity of S."""
        return zero_matrix([self._V] * 2, couplings)

    def layout(self, couplings: Couplings) -> RowLayout:
        """The component and the node of each row of S."""
        return RowLayout.of(self._V, self._V.mesh, self.numbering.maps, couplings)

    def kept(self, values: Array) -> Array:
        """Restrict an array over all the local dofs, ghosts included, to the local unknowns."""
        return values

    def interpolated(self, u: Function) -> Array:
        """The unknowns of the interpolant of a function, which may be on another mesh."""
        interpolant = Function(self._space_of_unknowns)
        interpolant.interpolate(u)
        return interpolant.x.array[: self.size]

    def sink(self, matrix: MatrixSink, is_fixed: Array) -> Sink:
        """Start an assembly. Return a sink for element matrices, which adds S to `matrix`.

        `is_fixed` says whether each local dof has a Dirichlet condition.
        """
        return matrix

    def complete(self, matrix: MatrixSink) -> None:
        """Do the work that had to wait for the last element matrix. Collective."""

    def is_sound(self) -> bool:
        """Whether the elimination was valid and stable, so that S may be used. Collective."""
        return True

    def is_symmetric(self, is_whole_symmetric: bool) -> bool:
        """Whether S is symmetric. Collective."""
        return is_whole_symmetric

    def matrix_to_pin(self, S: PETSc.Mat) -> PETSc.Mat:
        """The matrix in which to pin a null space; see `null_space.deflation`.

        On each rank, its rows belong to the first owned dofs.
        """
        return S

    def shifted(self, S: PETSc.Mat, shift: Array) -> PETSc.Mat:
        """S for the system that has `shift` added to the diagonal of `matrix_to_pin`."""
        return with_shift(S, shift)

    def load(self, b: Array, transposed: bool = False) -> Array:
        """The right-hand side for S, given the right-hand side of the whole system."""
        return b

    def solution(self, x: Array, b: Array, transposed: bool = False) -> Array:
        """All the dofs of the solution, given the unknowns x and the whole right-hand side b."""
        return x

    def whole_matrix(self, S: PETSc.Mat) -> PETSc.Mat:
        """The whole matrix, assembled."""
        return S

    def operator(self, S: PETSc.Mat) -> PETSc.Mat:
        """The whole matrix, for products only. It may be a shell matrix."""
        return S

    def row_sizes(self, of_unknowns: Array) -> Array:
        """The row sizes (components, rows) of the whole matrix, given those of S."""
        return of_unknowns


def with_shift(A: PETSc.Mat, shift: Array, out: PETSc.Mat | None = None) -> PETSc.Mat:
    """The matrix A + diag(shift). If `out` is given, it is A itself or has the sparsity of A."""
    matrix: PETSc.Mat = A if out is A else A.copy(out, PETSc.Mat.Structure.SAME)
    diagonal = A.createVecLeft()
    diagonal.array[:] = shift
    matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    return matrix


def shell_matrix(V: FunctionSpace, context: object) -> PETSc.Mat:
    """A shell matrix on all the dofs of a space, whose operations are the methods of `context`."""
    sizes = V.layout.size_local, V.layout.size_global
    return PETSc.Mat().createPython((sizes, sizes), context, V.mesh.comm).setUp()
