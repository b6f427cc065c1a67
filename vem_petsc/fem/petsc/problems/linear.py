"""A linear problem, solved as one system."""

import functools
import weakref
from collections.abc import Iterable, Sequence
from typing import Any

from vem_petsc.errors import ConvergenceError, MethodError
from vem_petsc.fem.assembly.petsc import add_constrained, create_matrix, is_nested
from vem_petsc.fem.assembly.properties import may_be_symmetric
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.petsc.backward_error import RowSizes, times
from vem_petsc.fem.petsc.callbacks import owning, weakly
from vem_petsc.fem.petsc.checks.conditioning import check_singularity
from vem_petsc.fem.petsc.checks.inf_sup import check_pair
from vem_petsc.fem.petsc.condensation.reduction import Reduction, with_shift
from vem_petsc.fem.petsc.linear.ksp import KSP, Owner
from vem_petsc.fem.petsc.linear.solver import LinearSolver
from vem_petsc.fem.petsc.linear.transposed import solve_transposed
from vem_petsc.fem.petsc.options import Options, ProblemOptions
from vem_petsc.fem.petsc.preconditioners.splits import define_splits, field_splits
from vem_petsc.fem.petsc.problems.base import Problem
from vem_petsc.fem.petsc.system import Reduced, System
from vem_petsc.forms.fields import DiscreteFunction, Parameter
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.porting.keywords import check_ignorable
from vem_petsc.utilities.arrays import Array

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
        null_space: Functions or expressions that span the null space, or `[]` if there is none.
            By default it is found.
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
        null_space: Sequence[Any] | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
        entity_maps: Sequence[object] | None = None,
    ) -> None:
        check_ignorable("form_compiler_options", form_compiler_options)
        check_ignorable("entity_maps", entity_maps)
        self._settings = settings = ProblemOptions(petsc_options, petsc_options_prefix)
        may_reduce = P is None and not settings.chosen(*_ON_THE_WHOLE_MATRIX)
        super().__init__(a, L, bcs, u, null_space, kind, may_reduce)
        self.preconditioner = self._statement.preconditioner(P, self._V)
        self._P = None if P is None else create_matrix(self.preconditioner)
        couplings = Couplings.of(filter(None, [self.a, self.preconditioner]))
        self._layout = RowLayout.of(self._V, self._V.mesh, self._V.maps, couplings)
        self._reduced_layout = self._reduction.layout(couplings) if self._is_reduced else None
        self._S = self._reduction.zero_matrix(Couplings.of([self.a]))
        # Under a reduction, the user's matrix is made from S once they ask for it.
        self._A = None if self._is_reduced else self._S
        self._seen: tuple[int, int] | None = None  # Its state and its null space, when last used.
        self._properties.is_symmetric = may_be_symmetric(self.a)

        fields = field_splits(self._V, self._statement.names)
        self._solver = LinearSolver(self._system(self._S), settings, fields=fields)
        if self._statement.names and is_nested(kind) and not settings.chosen(*_OWN_SPLITS):
            define_splits(self._solver.ksp.pc, fields)
        self._handle: weakref.ref[KSP] | None = None

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP, for vectors of all the dofs."""
        handle = self._handle and self._handle()
        if handle is None:
            handle = owning(self._solver.ksp, Owner(self._set_up, self._run, self._operators))
            self._handle = weakref.ref(handle)  # The handle keeps the problem alive.
        return handle

    @property
    def A(self) -> PETSc.Mat:
        """The matrix, as of the last solve."""
        return self._statement.shown(self._whole_matrix())

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of the form P, if there is one."""
        return self._P and self._statement.shown(self._P)

    @property
    def _is_reduced(self) -> bool:
        return type(self._reduction) is not Reduction

    def _whole_matrix(self) -> PETSc.Mat:
        if self._A is None:
            self._A = self._reduction.whole_matrix(self._S)
            self._seen = self._marks()
        return self._A

    def _marks(self) -> tuple[int, int] | None:
        return self._A and (self._A.stateGet(), self._A.getNullSpace().handle)

    def _inputs(self) -> list[DiscreteFunction | Parameter]:
        return self.a.inputs + (self.preconditioner.inputs if self.preconditioner else [])

    def _drop_reduction(self) -> None:
        self._reduction = Reduction(self._V)
        self._A = self._S = self._A or self._reduction.zero_matrix(Couplings.of([self.a]))

    def _matrix_sink(self, is_fixed: Array) -> MatrixSink:
        self._S.zeroEntries()
        return MatrixSink(self._S, [self._reduction.numbering] * 2, [is_fixed] * 2)

    def _fill(self, load: Array) -> None:
        self._solver.update()
        if self._is_reduced and not self._solver.method.is_reduced:
            self._drop_reduction()
        super()._fill(load)
        if self._is_reduced and self._A is not None and self._reduction.is_sound():
            whole = self._reduction.whole_matrix(self._S)
            whole.copy(self._A, PETSc.Mat.Structure.SAME)
            whole.destroy()
        if self._P is not None and self.preconditioner is not None:
            self._P.zeroEntries()
            add_constrained(self._P, self.preconditioner, self.bcs)

    def _follow_user(self) -> None:
        if self._state is None or self._seen == self._marks():
            self._solver.update()
            return
        assert self._A is not None and self._seen is not None
        if self._A.stateGet() != self._seen[0]:  # The entries are no longer those of the form.
            self._drop_reduction()
            self._properties.is_symmetric = self._is_regular = False
        self._prepare()

    def _prepare(self) -> None:
        reduction = self._reduction
        S = self._S
        P = self._P
        self._null_space = null_space = self._null_source(
            [self._properties], self._is_fixed, self._A
        )
        rows = reduction.pinned_rows(S)
        if self._layout.is_system:
            check_pair(rows, self._layout, self._is_free, null_space)
        if null_space is not None:
            S = reduction.shifted(S, null_space.pin_matrix(rows))
            P = P and with_shift(P, null_space.pin_preconditioner(P))
        self._solver.update(self._system(S, P))
        self._seen = self._marks()

    def _system(self, S: PETSc.Mat, P: PETSc.Mat | None = None) -> System:
        """The system whose assembled and pinned matrix is S."""
        reduction = self._reduction
        is_symmetric = self._properties.is_symmetric
        system = functools.partial(System, is_advective=self._properties.is_advective)
        if not self._is_reduced:
            S.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
            return system(
                S, self._layout, self._is_free, is_symmetric, preconditioning=P or self._P
            )
        assert self._reduced_layout is not None
        is_free = ~reduction.kept(self._is_fixed)[: reduction.size]
        inner = system(S, self._reduced_layout, is_free, reduction.is_symmetric(is_symmetric))
        S.setOption(PETSc.Mat.Option.SYMMETRIC, inner.is_symmetric)
        reduced = Reduced(reduction, inner, weakly(self._whole_system))
        return system(
            reduction.operator(S), self._layout, self._is_free, is_symmetric, reduced=reduced
        )

    def _whole_system(self) -> System:
        A = self._whole_matrix()
        properties = self._properties
        if self._null_space is not None:
            A = with_shift(A, self._null_space.shift)
        return System(A, self._layout, self._is_free, properties.is_symmetric)

    def _set_up(self) -> None:
        self._follow_user()
        with self._solver.settings.active():
            self._solver.ksp.setUp()

    def _run(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        self._follow_user()
        self._solver.run(b, x, transposed)

    def _operators(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        operators = self._solver.ksp.getOperators()
        system = self._solver.system
        if system.reduced is None or operators[0] != system.matrix:
            return operators
        return (system.assembled().matrix,) * 2

    def _takes_guess(self) -> bool:
        return not self._solver.is_factored

    def _tolerance(self) -> float:
        return self._solver.tolerance

    def _row_sizes(self) -> RowSizes:
        return self._solver.present_system().rows

    def _residual(self, u: Array, b: Array) -> Array:
        return b - times(self._solver.present_system().matrix, u)

    def _solve_pinned(self, b: Array, guess: Array | None) -> Array:
        if guess is not None and self._is_reduced:
            guess = self._reduction.solution(guess[: self._reduction.size], b)
        try:
            return self._solver.solve(b, guess, self.x.array_r * self._is_free)
        except MethodError:
            raise
        except ConvergenceError:
            if self._solver.is_factored:
                check_singularity(self._V, self._solver.system)
            raise

    def _solve_transposed(self, b: Array) -> Array:
        self._follow_user()
        return solve_transposed(self._solver, self._null_space, b)

    def _apply_inverse(self, b: Array, rtol: float | None = None) -> Array:
        return self._solver.apply(b, rtol)
