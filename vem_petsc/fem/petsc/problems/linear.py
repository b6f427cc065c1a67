"""A linear problem, solved as one system by a KSP."""

import weakref
from collections.abc import Iterable, Sequence

import numpy as np

from vem_petsc.errors import ConvergenceError, MethodError
from vem_petsc.fem.assembly.arguments import BilinearForms, Kind, LinearForms, is_nested
from vem_petsc.fem.assembly.changes import ChangeTracker, Source
from vem_petsc.fem.assembly.matrices import form_matrix, refill_constrained
from vem_petsc.fem.assembly.properties import may_be_symmetric
from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.insertion import MatrixSink
from vem_petsc.fem.assembly.sparse.row_layout import RowLayout
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.petsc.backward_error import RowSizes, times
from vem_petsc.fem.petsc.callbacks import owning, weakly
from vem_petsc.fem.petsc.checks.conditioning import check_singularity
from vem_petsc.fem.petsc.checks.inf_sup import check_inf_sup
from vem_petsc.fem.petsc.condensation.moments import Condensation
from vem_petsc.fem.petsc.condensation.reduction import Reduction, with_shift
from vem_petsc.fem.petsc.linear.ksp import KSP, ProblemMethods
from vem_petsc.fem.petsc.linear.regime import defeats_multigrid
from vem_petsc.fem.petsc.linear.solver import LinearSolver
from vem_petsc.fem.petsc.linear.transposed import solve_transposed
from vem_petsc.fem.petsc.options import Options, ProblemOptions
from vem_petsc.fem.petsc.preconditioners.splits import define_splits, field_splits
from vem_petsc.fem.petsc.problems.base import Problem
from vem_petsc.fem.petsc.problems.block_system import NullVector, Unknowns
from vem_petsc.fem.petsc.system import Reduced, System
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.porting.keywords import check_ignorable
from vem_petsc.utilities.arrays import Array

# Options with these prefixes may need the matrix of all the dofs, so they turn off static
# condensation and hybridisation.
_WHOLE_MATRIX_OPTIONS = "pc_", "mat_", "ksp_view_", "ksp_diagonal_scale"
# With one of these options, the user defines the splits of `-pc_type fieldsplit`.
_SPLIT_OPTIONS = "pc_fieldsplit_0_fields", "pc_fieldsplit_detect", "pc_fieldsplit_block_size"


class LinearProblem(Problem):
    """A linear variational problem: find u with a(u, v) = L(v) for all v.

    The default solver suits the form, and its result is checked by the true residual. If u is
    determined only up to constants or rigid motions, the solution with zero means is returned.

    Args:
        a: The bilinear form; or a list of rows of forms, with None for a block that is zero.
        L: The linear form, or a list with a form for each row.
        bcs: The Dirichlet conditions.
        u: The function that takes the solution, or a list of functions. By default it is created.
        P: A form like `a`, from whose matrix the preconditioner is made.
        kind: If this is "nest" and the forms are lists, `A` and `P_mat` are nested matrices, which
            hold copies of the blocks.
        null_space: Functions or expressions that span the null space, or `[]` if there is none.
            By default the null space is detected.
        petsc_options: PETSc's options for this problem alone, without the prefix. The command line
            overrides them.
        petsc_options_prefix: The prefix of this problem's options on the command line.
        form_compiler_options: Without effect, for DOLFINx's scripts.
        jit_options: Without effect, for DOLFINx's scripts.
        entity_maps: Without effect, since a submesh knows its parent.

    Attributes:
        preconditioner: The compiled form P, if any.
    """

    def __init__(
        self,
        a: BilinearForms,
        L: LinearForms,
        *,
        bcs: Iterable[DirichletBC] | None = (),
        u: Unknowns | None = None,
        P: BilinearForms | None = None,
        kind: Kind = None,
        null_space: Sequence[NullVector] | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
        entity_maps: Sequence[object] | None = None,
    ) -> None:
        check_ignorable("form_compiler_options", form_compiler_options)
        check_ignorable("entity_maps", entity_maps)
        self._options = options = ProblemOptions(petsc_options, petsc_options_prefix)
        may_reduce = P is None and not options.chosen(*_WHOLE_MATRIX_OPTIONS)
        super().__init__(a, L, bcs, u, null_space, kind, may_reduce, P)
        V = self._V

        self.preconditioner = self._block_system.preconditioner(P, V)
        self._P: PETSc.Mat | None = None
        forms = [self.a]
        if self.preconditioner is not None:
            self._P = form_matrix(self.preconditioner)
            forms.append(self.preconditioner)
        couplings = Couplings.of(forms)
        self._layout = RowLayout.of(V, V.mesh, V.maps, couplings)
        self._reduced_layout = self._reduction.layout(couplings) if self._is_reduced else None

        # S is the matrix that is assembled, and A is the matrix of all the dofs that the user sees.
        # Under static condensation or hybridisation, A is built from S only on demand.
        self._S = self._reduction.zero_matrix(Couplings.of([self.a]))
        self._A = None if self._is_reduced else self._S
        self._properties.is_symmetric = may_be_symmetric(self.a)

        # The user may change the entries of A, or set a null space on it.
        self._entries_tracker = ChangeTracker()
        self._null_space_tracker = ChangeTracker()

        field_names = self._block_system.field_names
        fields = field_splits(V, field_names)
        self._solver = LinearSolver(self._system(self._S), options, fields=fields)
        if field_names and is_nested(kind) and not options.chosen(*_SPLIT_OPTIONS):
            define_splits(self._solver.ksp.pc, fields)
        self._user_ksp: weakref.ref[KSP] | None = None

    @property
    def solver(self) -> PETSc.KSP:
        """The KSP. Its vectors hold all the dofs, even under static condensation."""
        ksp = None if self._user_ksp is None else self._user_ksp()
        if ksp is None:
            owner = ProblemMethods(
                self._set_up_for_user, self._solve_for_user, self._operators_for_user
            )
            ksp = owning(self._solver.ksp, owner)
            self._user_ksp = weakref.ref(ksp)  # The reference is weak, since ksp holds the problem.
        return ksp

    @property
    def A(self) -> PETSc.Mat:
        """The matrix, as of the last solve."""
        return self._block_system.user_matrix(self._whole_matrix())

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of the form P, if there is one."""
        return None if self._P is None else self._block_system.user_matrix(self._P)

    @property
    def _is_reduced(self) -> bool:
        return type(self._reduction) is not Reduction

    def _whole_matrix(self) -> PETSc.Mat:
        if self._A is None:
            self._A = self._reduction.whole_matrix(self._S)
            self._record_user_matrix()
        return self._A

    def _record_user_matrix(self) -> None:
        """Note the state of A, so that any later change counts as the user's."""
        if self._A is not None:
            self._entries_tracker.record([self._A])
            self._null_space_tracker.record([], self._A.getNullSpace().handle)

    def _adopt_user_changes(self) -> None:
        if self._A is None or not self._matrix_tracker.has_record:
            self._solver.update()
        elif not self._entries_tracker.is_current():
            # The entries are no longer those of the form, so nothing is known about them.
            self._drop_reduction()
            self._properties.is_symmetric = False
            self._is_regular = False
            self._update_solver()
        elif not self._null_space_tracker.is_current(self._A.getNullSpace().handle):
            self._update_solver()
        else:
            self._solver.update()

    def _matrix_inputs(self) -> Sequence[Source]:
        inputs = self.a.inputs
        return inputs if self.preconditioner is None else inputs + self.preconditioner.inputs

    def _drop_reduction(self) -> None:
        self._reduction = Reduction(self._V)
        if not self._A:
            self._A = self._reduction.zero_matrix(Couplings.of([self.a]))
        self._S = self._A

    def _matrix_sink(self, is_fixed: Array) -> MatrixSink:
        self._S.zeroEntries()
        return MatrixSink(self._S, [self._reduction.numbering] * 2, [is_fixed] * 2)

    def _fill(self, load: Array) -> None:
        self._solver.update()
        if self._is_reduced and not self._solver.method.is_reduced:
            self._drop_reduction()
        super()._fill(load)

        if self._is_reduced and self._A is not None and self._reduction.is_sound():
            # The user may hold A, so it gets its new entries in place.
            whole = self._reduction.whole_matrix(self._S)
            whole.copy(self._A, PETSc.Mat.Structure.SAME)
            whole.destroy()
        if self.preconditioner is not None:
            refill_constrained(self._P, self.preconditioner, self.bcs)

    def _update_solver(self) -> None:
        null_space = self._null_source([self._properties], self._is_fixed, self._A)
        self._null_space = null_space
        if null_space is not None and not self._reduction.can_pin:
            self._drop_reduction()
            self._fill(np.zeros(len(self._V.layout)))
        S = self._S
        P = self._P
        unpinned = self._reduction.matrix_to_pin(S)
        # A field that has been condensed is no multiplier, since its moments' block is invertible.
        if self._layout.is_system and not isinstance(self._reduction, Condensation):
            check_inf_sup(unpinned, self._layout, self._is_free, null_space)

        if null_space is not None:
            S = self._reduction.shifted(S, null_space.pin_matrix(unpinned))
            if P is not None:
                P = with_shift(P, null_space.pin_preconditioner(P))
        self._solver.update(self._system(S, P))
        self._record_user_matrix()

    def _system(self, S: PETSc.Mat, P: PETSc.Mat | None = None) -> System:
        """The system for the solver. In the matrices S and P, any null space is already pinned."""
        is_symmetric = self._properties.is_symmetric
        is_hard = defeats_multigrid(self._V.mesh, self._layout, [(1.0, self._properties)])
        if not self._is_reduced:
            S.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
            P = self._P if P is None else P
            return System(S, self._layout, self._is_free, is_symmetric, is_hard, preconditioning=P)

        assert self._reduced_layout is not None
        reduction = self._reduction
        is_free = ~reduction.kept(self._is_fixed)[: reduction.size]
        is_reduced_symmetric = reduction.is_symmetric(is_symmetric)
        S.setOption(PETSc.Mat.Option.SYMMETRIC, is_reduced_symmetric)
        inner = System(S, self._reduced_layout, is_free, is_reduced_symmetric, is_hard)
        reduced = Reduced(reduction, inner, weakly(self._whole_system))
        A = reduction.operator(S)
        return System(A, self._layout, self._is_free, is_symmetric, is_hard, reduced=reduced)

    def _whole_system(self) -> System:
        """The system with an assembled and pinned matrix of all the dofs."""
        A = self._whole_matrix()
        if self._null_space is not None:
            A = with_shift(A, self._null_space.shift)
        return System(A, self._layout, self._is_free, self._properties.is_symmetric)

    def _set_up_for_user(self) -> None:
        """Serve `solver.setUp()`."""
        self._adopt_user_changes()
        with self._options.active():
            self._solver.ksp.setUp()

    def _solve_for_user(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        """Serve `solver.solve()` and `solver.solveTranspose()`."""
        self._adopt_user_changes()
        self._solver.run(b, x, transposed)

    def _operators_for_user(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """Serve `solver.getOperators()`, with an assembled matrix in place of a shell."""
        A, P = self._solver.ksp.getOperators()
        system = self._solver.system
        if system.reduced is None or system.matrix != A:
            return A, P
        assembled = system.assembled().matrix
        return assembled, assembled

    def _takes_guess(self) -> bool:
        return not self._solver.is_factored

    def _tolerance(self) -> float:
        return self._solver.tolerance

    def _row_sizes(self) -> RowSizes:
        return self._solver.present_system().rows

    def _pinned_residual(self, u: Array, b: Array) -> Array:
        return b - times(self._solver.present_system().matrix, u)

    def _solve_pinned(self, b: Array, guess: Array | None) -> Array:
        if guess is not None and self._is_reduced:
            guess = self._reduction.solution(guess[: self._reduction.size], b)
        last_solution = self.x.array_r * self._is_free
        try:
            return self._solver.solve(b, guess, last_solution)
        except MethodError:
            raise
        except ConvergenceError:
            if self._solver.is_factored:  # A singular matrix gets an error that says where.
                check_singularity(self._V, self._solver.system)
            raise

    def _solve_transposed(self, b: Array) -> Array:
        self._adopt_user_changes()
        return solve_transposed(self._solver, self._null_space, b)

    def _apply_inverse(self, b: Array, rtol: float | None = None) -> Array:
        return self._solver.apply(b, rtol)
