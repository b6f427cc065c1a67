"""A linear problem, solved as one system."""

from collections.abc import Iterable
from typing import Any

from vem_petsc.arrays import Array
from vem_petsc.fem.bcs import DirichletBC
from vem_petsc.fem.petsc.assembly.assemble import assemble_matrix, create_matrix
from vem_petsc.fem.petsc.assembly.insertion import MatrixSink
from vem_petsc.fem.petsc.assembly.operators import matrix_sink
from vem_petsc.fem.petsc.assembly.properties import OperatorProperties, may_be_symmetric
from vem_petsc.fem.petsc.problems.base import Problem
from vem_petsc.fem.petsc.solvers.linear import Solver, default_options
from vem_petsc.fem.petsc.solvers.options import Options, Settings
from vem_petsc.fem.petsc.solvers.pairs import check_pair
from vem_petsc.fem.petsc.solvers.residuals import RowSizes
from vem_petsc.fem.petsc.solvers.splits import field_splits
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc


class LinearProblem(Problem):
    """Find u with a(u, v) = L(v) for all v.

    Where constants or rigid motions solve the homogeneous problem, u is the solution of zero means.

    Args:
        a: The bilinear form, or a list of rows of them, with None for a zero.
        L: The linear form, or a list of them.
        bcs: The Dirichlet conditions.
        u: The function that takes the solution, or a list of them; new ones by default.
        P: Like `a`, a form from which the preconditioner is made.
        kind: With "nest" and lists of forms, `A` and `P_mat` are nests of copies of the blocks.
        petsc_options: Options for this problem alone, without the prefix. The command line
            overrides them.
        petsc_options_prefix: What this problem's options start with on the command line.
        form_compiler_options: Without effect, for DOLFINx's scripts.
        jit_options: Likewise.

    Attributes:
        solver: The KSP.
        preconditioner: The form P, if any.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        bcs: Iterable[DirichletBC] | None = (),
        u: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
    ) -> None:
        super().__init__(a, L, bcs, u, kind)
        self._A = create_matrix(self.a)
        self.preconditioner = self._statement.preconditioner(P, self._V)
        self._P = None if P is None else create_matrix(self.preconditioner)
        defaults = default_options(self._P or self._A, P is None and may_be_symmetric(self.a))
        settings = Settings(petsc_options, petsc_options_prefix)
        fields = field_splits(self._V, self._statement.names)
        self._solver = Solver(self._A, defaults, settings, fields=fields)
        self.solver = self._solver.ksp
        self.solver.setOperators(self._A, self._P)

    @property
    def A(self) -> PETSc.Mat:
        """The matrix, as of the last solve."""
        return self._statement.shown(self._A)

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """That of P, if any."""
        return self._P and self._statement.shown(self._P)

    def _inputs(self) -> list[Any]:
        return self.a.inputs + (self.preconditioner.inputs if self.preconditioner else [])

    def _matrix(self) -> PETSc.Mat:
        return self._A

    def _matrix_sink(self, is_fixed: Array) -> MatrixSink:
        self._A.zeroEntries()
        return matrix_sink(self._A, self.a, [is_fixed] * 2)

    def _prepare(self, is_fixed: Array, properties: OperatorProperties) -> None:
        matrix, null_space = self._A, self._null_space
        check_pair(matrix, ~is_fixed[: matrix.local_size[0]], null_space)
        if self._P is not None:
            self._P.zeroEntries()
            assemble_matrix(self._P, self.preconditioner, self.bcs)
        if null_space is not None:
            matrix = self._A.copy()
            matrix.setAttr("hierarchy", self._A.getAttr("hierarchy"))
            null_space.pin_matrix(matrix)
            if self._P is not None:
                null_space.pin_preconditioner(self._P)
        self.solver.setOperators(matrix, self._P or matrix)
        if reduce(self._comm, properties.is_advective, MPI.LOR):
            self._solver.avoid_multigrid()

    def _row_sizes(self) -> RowSizes:
        return RowSizes.of(self.solver.getOperators()[0])

    def _solve(self, b: Array) -> Array:
        x, right_side = self._A.createVecs()
        x.array[:], right_side.array[:] = self.x.array_r, b  # For -ksp_initial_guess_nonzero.
        self._solver.solve(right_side, x, self._is_symmetric)
        return x.array_r.copy()
