"""A linear problem, solved as one system."""

import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.fem.bcs import DirichletBC, constrained
from vem_petsc.fem.petsc.assembly.assemble import assemble_matrix, create_matrix, is_nested
from vem_petsc.fem.petsc.assembly.condensation import Reduction
from vem_petsc.fem.petsc.assembly.couplings import Couplings
from vem_petsc.fem.petsc.assembly.hybridization import Hybridization
from vem_petsc.fem.petsc.assembly.insertion import MatrixSink
from vem_petsc.fem.petsc.assembly.properties import OperatorProperties, may_be_symmetric
from vem_petsc.fem.petsc.callbacks import guarded
from vem_petsc.fem.petsc.linear.backward_error import RowSizes, times
from vem_petsc.fem.petsc.linear.inf_sup import check_pair
from vem_petsc.fem.petsc.linear.methods import default_options
from vem_petsc.fem.petsc.linear.solver import Solver
from vem_petsc.fem.petsc.options import Options, Settings
from vem_petsc.fem.petsc.preconditioners.splits import define_splits, field_splits
from vem_petsc.fem.petsc.problems.base import Problem
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI, PETSc

# With any of these options, the solver gets the rows of all the dofs, as the user may expect.
_ON_THE_WHOLE_MATRIX = "pc_", "mat_", "ksp_view_", "ksp_diagonal_scale"
_OWN_SPLITS = "pc_fieldsplit_0_fields", "pc_fieldsplit_detect", "pc_fieldsplit_block_size"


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
        settings = Settings(petsc_options, petsc_options_prefix)
        may_condense = P is None and not settings.chosen(*_ON_THE_WHOLE_MATRIX)
        super().__init__(a, L, bcs, u, kind, may_condense)
        self._A = self._unknowns.zero_matrix(Couplings.of([self.a]))
        self.preconditioner = self._statement.preconditioner(P, self._V)
        self._P = None if P is None else create_matrix(self.preconditioner)
        is_symmetric = P is None and may_be_symmetric(self.a)
        defaults = default_options(self._P or self._A, is_symmetric, settings)
        fields = field_splits(self._V, self._statement.names)
        self._solver = Solver(self._A, defaults, settings, fields=fields)
        self._solver.ksp.setOperators(self._A, self._P)
        if self._statement.names and is_nested(kind) and not settings.chosen(*_OWN_SPLITS):
            define_splits(self._solver.ksp.pc, fields)
        self._properties: OperatorProperties | None = None
        self._handle: weakref.ref[PETSc.KSP] | None = None

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP. Using more of it than its settings and counts has the effect of using `A`."""
        handle = self._handle and self._handle()
        if handle is None:
            handle = guarded(self._solver.ksp, self._solver.pc, self._expand)
            self._handle = weakref.ref(handle)  # The handle keeps the problem alive.
        return handle

    @property
    def A(self) -> PETSc.Mat:
        """The matrix, as of the last solve. From now on, the solver gets all of its rows."""
        self._expand()
        return self._statement.shown(self._A)

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of the form P, if there is one."""
        return self._P and self._statement.shown(self._P)

    def _inputs(self) -> list[Any]:
        return self.a.inputs + (self.preconditioner.inputs if self.preconditioner else [])

    def _expand(self) -> None:
        """Give the solver the matrix of all the dofs, for the user to see or to change."""
        if type(self._unknowns) is not Reduction:
            whole, self._unknowns = self._unknowns.whole_matrix(self._A), Reduction(self._V)
            with self._solver.keeping_counts():
                self._create_matrices(whole)
            if self._state is not None and self._properties is not None:
                is_symmetric = reduce(self._comm, self._properties.is_symmetric, MPI.LAND)
                self._is_symmetric = bool(is_symmetric)
                self._prepare(constrained(self._V, self.bcs), self._properties)

    def _matrix(self) -> PETSc.Mat:
        return self._unknowns.operator(self._A)

    def _create_matrices(self, A: PETSc.Mat | None = None) -> None:
        self._A = A or self._unknowns.zero_matrix(Couplings.of([self.a]))
        self._solver.resize(self._A)
        if self._V.has_fluxes:
            self._solver.expect_saddle_point()

    def _matrix_sink(self, is_fixed: Array) -> MatrixSink:
        self._A.zeroEntries()
        return MatrixSink(self._A, [self._unknowns.numbering] * 2, [is_fixed] * 2)

    def _prepare(self, is_fixed: Array, properties: OperatorProperties) -> None:
        matrix, null_space, self._properties = self._A, self._null_space, properties
        check_pair(matrix, ~is_fixed[: matrix.local_size[0]], null_space)
        if self._P is not None:
            self._P.zeroEntries()
            assemble_matrix(self._P, self.preconditioner, self.bcs)
        if null_space is not None:
            rows = self._unknowns.pinned_rows(matrix)
            shift = null_space.pin(rows.getDiagonal().array_r.copy(), rows)
            matrix = self._unknowns.shifted(matrix, shift)
            if self._P is not None:
                null_space.pin_preconditioner(self._P)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._is_symmetric)
        self._solver.ksp.setOperators(matrix, self._P or matrix)
        if reduce(self._comm, properties.is_advective, MPI.LOR):
            self._solver.avoid_multigrid()

    def _row_sizes(self) -> RowSizes:
        return RowSizes.of(self._unknowns.pinned_rows(self._solver.ksp.getOperators()[0]))

    def _solve(self, b: Array, guess: Array | None = None) -> Array:
        """A small residual on the edges may leave a large one in the cells, which is solved for.

        Fluxes are differences of the multipliers, and lose digits where those hardly differ.
        """
        u, last = super()._solve(b, guess), np.inf
        if not isinstance(self._unknowns, Hybridization):
            return u
        with self._solver.keeping_counts():
            while True:
                residual = b - times(self._matrix(), u)
                error = self._row_sizes().worst_error(residual, u)
                if error <= self._solver.tolerance:
                    return u
                if not error < last / 2:
                    break
                u, last = u + super()._solve(residual), error
        self._expand()
        return super()._solve(b)

    def _solve_for_unknowns(self, b: Array, guess: Array | None) -> Array:
        x, right_side = self._A.createVecs()
        # The last solution is there for -ksp_initial_guess_nonzero.
        if not isinstance(self._unknowns, Hybridization):
            x.array[:] = self.x.array_r[: len(b)] if guess is None else guess
        right_side.array[:] = b
        self._solver.solve(right_side, x, self._is_symmetric, has_guess=guess is not None)
        return x.array_r.copy()
