"""A KSP with the library's defaults, and the loop that tries one method after another.

`methods.choose` lists the methods for a system. After each solve, `LinearSolver.accept` measures
the backward error. If the error is too large, iterative refinement follows, and then the next
method of the list.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.petsc.backward_error import norms, times
from vem_petsc.fem.petsc.callbacks import explained, reason_name, weakly
from vem_petsc.fem.petsc.condensation.moments import Condensation
from vem_petsc.fem.petsc.linear import ksp as krylov
from vem_petsc.fem.petsc.linear.iterative_refinement import refine
from vem_petsc.fem.petsc.linear.methods import FACTORED, Choices, Method, OperatorInfo, choose
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.fem.petsc.preconditioners.direct import INCOMPLETE_LU
from vem_petsc.fem.petsc.system import System, Use
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

_TUNING = "pc_", "mat_", "mg_", "nodes_"  # The prefixes of the preconditioner's options.
_Reason = PETSc.KSP.ConvergedReason


class _State(NamedTuple):
    """A snapshot of a KSP's methods. If they differ later, the user has set them by a call."""

    ksp_type: str
    pc_type: str
    pc_context_id: int


class LinearSolver:
    """Solves a linear system. A method that fails gives way to the next, and is not tried again.

    All arrays hold the entries that this rank owns.

    Args:
        system: The system. Its matrix need not be filled yet.
        options: The problem's options.
        ksp: The KSP to use, if a SNES has made one.
        fields: The DM that `-pc_type fieldsplit` asks for the fields, if there are several.

    Attributes:
        ksp: The PETSc solver, which has the size of the whole system.
        system: The system of the last `update`.
        method: The method in use.
    """

    system: System

    def __init__(
        self,
        system: System,
        options: ProblemOptions,
        ksp: PETSc.KSP | None = None,
        fields: PETSc.DM | None = None,
    ) -> None:
        self.options = options
        self.ksp = ksp or krylov.KSP().create(system.matrix.comm)
        self.method = Method("", None)
        self._comm = system.matrix.comm.tompi4py()
        self._fields = fields
        self._choices = Choices(
            ksp_type=options.value("ksp_type", "") or None,
            pc_type=options.value("pc_type", "") or None,
            has_package=options.is_chosen("pc_factor_mat_solver_type"),
            is_tuned=bool(options.chosen(*_TUNING)),
        )
        self._failed_methods: list[Method] = []
        self._known_state: _State | None = None

        self._checks_residual = True
        self._rejected_error = 0.0  # The backward error of the last solve, if it was too large.
        self._petsc_max_it = self.ksp.max_it
        self._method_max_it = self.ksp.max_it  # If the KSP has another limit, the user has set it.

        self._quiet_ksp: PETSc.KSP | None = None  # For solves that the user did not ask for.
        self._on_edges: LinearSolver | None = None  # For the multipliers of a hybridisation.

        krylov.set_defaults(self.ksp, options)
        self._default_tolerances = self.ksp.getTolerances()
        self.update(system)

    @property
    def tolerance(self) -> float:
        """The backward error that a solution may have. It is infinite if the user wants no test."""
        if self._on_edges is not None:
            return self._on_edges.tolerance
        return krylov.tolerance(self.ksp, self.options, self.is_factored)

    @property
    def is_tight(self) -> bool:
        """Whether the solver is at least as accurate as it is by default."""
        return self.tolerance <= krylov.TIGHT

    @property
    def is_factored(self) -> bool:
        """Whether the preconditioner is a direct solver."""
        preconditioner = self.method.preconditioner
        if preconditioner is None:
            return self.ksp.pc.getType() in FACTORED
        return preconditioner.is_exact

    @property
    def is_multigrid(self) -> bool:
        """Whether the default multigrid is in use. Only it and ILU limit the iterations."""
        return self.method.max_it is not None and self.method.preconditioner != INCOMPLETE_LU

    def update(self, system: System | None = None) -> None:
        """Choose the method again, for a new system or after the user's calls on the KSP."""
        is_first = self._known_state is None
        if system is not None and (is_first or system is not self.system):
            self.system = system
            self._info = OperatorInfo.of(system)
        self._note_users_calls()

        method = self._remaining_methods()[0]
        if system is not None or method != self.method:
            self._install(method)
        self._known_state = self._state()

        if self._on_edges is not None and self.ksp.getTolerances() != self._default_tolerances:
            self._on_edges.ksp.setTolerances(*self.ksp.getTolerances())

    def run(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> bool:
        """Solve with the user's KSP, and return whether the solution was accepted."""
        self._iterate(self.ksp, b, x, transposed)
        return self.accept(self.ksp, b, x, transposed)

    def solve(self, b: Array, guess: Array | None = None, last: Array | None = None) -> Array:
        """Solve with the user's KSP, or raise `ConvergenceError`.

        Args:
            b: The right-hand side.
            guess: The initial guess of an iterative method, unless the user has chosen the method.
            last: The initial guess if `guess` is not used and -ksp_initial_guess_nonzero is set.
        """
        was_nonzero = self.ksp.getInitialGuessNonzero()
        uses_guess = guess is not None and self._choices.ksp_type is None and not self.is_factored
        self.ksp.setInitialGuessNonzero(was_nonzero or uses_guess)
        try:
            return self._solve_or_raise(self.ksp, b, guess if uses_guess else last)
        finally:
            self.ksp.setInitialGuessNonzero(was_nonzero)

    def apply(self, b: Array, rtol: float | None = None) -> Array:
        """Like `solve`, but unseen by the KSP's monitors and counts, and loosened to `rtol`."""
        if self._on_edges is not None:
            rtol = None
        self._quiet_ksp = krylov.quiet_copy(self.ksp, self._quiet_ksp)
        with krylov.loosened(self._quiet_ksp, rtol):
            return self._solve_or_raise(self._quiet_ksp, b)

    def solve_inexactly(self, b: Array, rtol: float) -> Array:
        """Like `solve`, but only to a loose tolerance, and without a test of the true residual.

        CG measures the tolerance in the unpreconditioned residual. The caller checks the outcome.
        """
        ksp = self.ksp
        if ksp.getType() == "cg":
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        self._checks_residual = False
        try:
            with krylov.loosened(ksp, rtol):
                return self._solve_or_raise(ksp, b)
        finally:
            self._checks_residual = True
            ksp.setNormType(PETSc.KSP.NormType.PRECONDITIONED)

    def accept(
        self,
        ksp: PETSc.KSP,
        b: PETSc.Vec,
        x: PETSc.Vec,
        transposed: bool = False,
        is_rough: bool = False,
    ) -> bool:
        """Check the solution that a KSP has just found, and try further methods until one passes.

        Returns whether x is accepted in the end. With `is_rough`, the last method's solution is
        accepted with any finite backward error, because an outer iteration will correct it.
        """
        while not self._check_and_refine(ksp, b, x, transposed):
            methods = self._remaining_methods()
            is_load_finite = np.isfinite(b.norm())
            if not is_load_finite or len(methods) < 2 or self._has_reached_users_limit(ksp):
                if is_rough and 0 < self._rejected_error < np.inf:
                    return True
                if ksp.reason > 0:
                    ksp.setConvergedReason(_Reason.DIVERGED_BREAKDOWN)
                return False

            self._failed_methods.append(self.method)
            self._install(methods[1])
            if ksp != self.ksp:
                ksp.setType(self.ksp.getType())

            x.zeroEntries()
            ksp.setConvergedReason(_Reason.CONVERGED_ITERATING)  # Or PETSc 3.18 fills x with Inf.
            self._iterate(ksp, b, x, transposed)
        return True

    def describe(self) -> str:
        """The methods in use, spelled as options."""
        if self._on_edges is not None:
            return self._on_edges.describe()
        prefix = self.options.prefix
        return f"-{prefix}ksp_type {self.ksp.getType()} -{prefix}pc_type {self.ksp.pc.getType()}"

    def failure(self, ksp: PETSc.KSP | None = None) -> str:
        """What went wrong in the last solve, as a clause for an error message."""
        if self._on_edges is not None:
            return self._on_edges.failure()
        ksp = ksp or self.ksp
        error = self._rejected_error
        if error:
            outcome = f"stopped after {ksp.its} iterations with a true residual of {error:.2g}"
        else:
            outcome = f"failed with {reason_name(ksp)} after {ksp.its} iterations"
        return f"the linear solver ({ksp.getType()} with {ksp.pc.getType()}) {outcome}"

    def present_system(self) -> System:
        """The system as the present method needs it: with its reduction, or assembled whole."""
        return self.system if self.method.is_reduced else self.system.assembled()

    def _remaining_methods(self) -> list[Method]:
        """The methods that have not failed yet, in order. The safest method is never dropped."""
        *faster, safest = choose(self._info, self._choices)
        untried = [method for method in faster if method not in (safest, *self._failed_methods)]
        return [*untried, safest]

    def _state(self) -> _State:
        pc = self.ksp.pc
        context = pc.getPythonContext() if pc.getType() == "python" else None
        return _State(self.ksp.getType(), pc.getType(), id(context))

    def _note_users_calls(self) -> None:
        """If the type of the KSP or PC has changed from outside, count it as the user's choice."""
        known = self._known_state
        if known is None:
            return
        state = self._state()
        if state.ksp_type != known.ksp_type:
            self._choices = dataclasses.replace(self._choices, ksp_type=state.ksp_type)
        if state.pc_type != known.pc_type or state.pc_context_id != known.pc_context_id:
            self._choices = dataclasses.replace(self._choices, pc_type=state.pc_type)

    def _install(self, method: Method) -> None:
        """Give the KSP a method, and the matrices that the method needs."""
        previous = self.method
        self.method = method
        system = self.present_system()
        if system.use is not Use.IN_PARTS:
            self.ksp.setOperators(system.matrix, system.preconditioning or system.matrix)
        if self._fields is not None:  # Set the DM each time, since SNES and TS replace it.
            self.ksp.pc.setDM(self._fields)

        if method.is_hybridized:
            self._install_hybridized(system)
        elif method != previous:
            self._on_edges = None
            self._change_method(method, previous)
        self._known_state = self._state()

    def _change_method(self, method: Method, previous: Method) -> None:
        """Set the KSP's type, preconditioner and limit, and then let it read the options."""
        ksp = self.ksp
        options = self.options
        preconditioner = method.preconditioner
        pc_options = preconditioner.options if preconditioner else {}
        options.of_method = {**method.options, **pc_options}

        if ksp.max_it == self._method_max_it:  # A limit that the user has set stays.
            self._method_max_it = method.max_it or self._petsc_max_it
            ksp.setTolerances(max_it=self._method_max_it)

        with explained(options.methods), options.active():
            if preconditioner is not None and preconditioner != previous.preconditioner:
                preconditioner.install(ksp.pc, options, weakly(self.present_system))
            ksp.setType(method.krylov)
            ksp.setFromOptions()
            ksp.setType(method.krylov)  # This may replace the type that the options name.
        ksp.setErrorIfNotConverged(False)  # We raise the error, and on every rank.

    def _install_hybridized(self, system: System) -> None:
        """Let the KSP apply `_solve_hybridized` once. The options go to the multipliers' solver."""
        assert system.reduced is not None
        if self._on_edges is None:
            self._on_edges = LinearSolver(system.reduced.system, self.options.inner(""))
            apply = weakly(self._solve_hybridized)
            apply_transpose = functools.partial(apply, transposed=True)
            context = SimpleNamespace(apply=apply, applyTranspose=apply_transpose)
            self.ksp.setType("preonly")
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(context)
        self._on_edges.update(system.reduced.system)

    def _solve_hybridized(
        self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False
    ) -> None:
        """Solve for the multipliers, and recover x cell by cell. A failure leaves NaN in x."""
        reduced = self.system.reduced
        assert reduced is not None and self._on_edges is not None
        multipliers, load = reduced.system.matrix.createVecs()
        load.array[:] = reduced.reduction.load(b.array_r, transposed)
        x.array[:] = np.nan
        if self._on_edges.run(load, multipliers, transposed):
            x.array[:] = reduced.reduction.solution(multipliers.array_r, b.array_r, transposed)

    def _iterate(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        """Run a KSP once, with the problem's options and without any check."""
        solve = ksp.solveTranspose if transposed else ksp.solve
        with (
            self.options.active(),
            explained(self.describe),
            self._on_nodes_if_possible(ksp, b, x, transposed) as load,
        ):
            solve(load, x)
        if self._on_edges is not None:
            ksp.its = self._on_edges.ksp.its

    @contextlib.contextmanager
    def _on_nodes_if_possible(
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool
    ) -> Iterator[PETSc.Vec]:
        """Yield the load to solve for. Under static condensation, iterate on the nodes alone."""
        reduced = self.system.reduced
        is_reduced = self.method.is_reduced and ksp.getOperators()[0] == self.system.matrix
        # The user's own monitor or test may look at the iterates, which must then be complete.
        may_skip_moments = is_reduced and not ksp.getMonitor() and not ksp.getConvergenceTest()
        if may_skip_moments and reduced and isinstance(reduced.reduction, Condensation):
            with reduced.reduction.on_nodes(b, x, transposed) as load:
                yield load
        else:
            yield b

    def _solve_or_raise(self, ksp: PETSc.KSP, b: Array, start: Array | None = None) -> Array:
        x, load = self.system.matrix.createVecs()
        load.array[:] = b
        x.array[:] = 0 if start is None else start
        self._iterate(ksp, load, x, transposed=False)
        if not self.accept(ksp, load, x):
            prefix = self.options.prefix
            raise ConvergenceError(
                f"{self.failure(ksp)}. Check the problem for a missing condition or coefficient, "
                f"or try another method; see -{prefix}ksp_view and -{prefix}ksp_monitor."
            )
        return x.array_r.copy()

    def _check_and_refine(
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool
    ) -> bool:
        """Whether the backward error of x is small, if need be after iterative refinement."""
        # The failure of a factorisation may be known only to the rank that holds the factors.
        ksp.reason = self._comm.allreduce(ksp.reason, MPI.MIN)
        self._rejected_error = 0.0
        if ksp.reason <= 0:
            return False

        system = self.present_system()
        tolerance = self.tolerance
        if ksp != self.ksp:  # A quiet copy may have been loosened.
            tolerance = max(tolerance, krylov.MARGIN * ksp.rtol)
        is_checkable = self._checks_residual and ksp.getOperators()[0] == system.matrix
        if tolerance == np.inf or not is_checkable or krylov.has_left_trust_region(ksp):
            return bool(np.isfinite(x.norm(PETSc.NormType.N1)))

        rows = system.columns if transposed else system.rows
        load = b.array_r.copy()

        def measure(values: Array) -> tuple[Array, float]:
            residual = load - times(system.matrix, values, transposed)
            # A flux is a difference of multipliers, and loses digits where they hardly differ.
            if system.is_hybridized:
                return residual, rows.worst_error(residual, values)
            error = rows.backward_error(residual, values, load)
            if tolerance > krylov.TIGHT:  # The user's tolerance may be meant for the unscaled norm.
                residual_norm, load_norm = norms(self._comm, residual, load)
                error = min(error, residual_norm / (load_norm or 1))
            return residual, error

        values = x.array_r.copy()
        correction = functools.partial(self._correction, transposed=transposed)
        error = refine(values, measure, correction, tolerance)
        x.array[:] = values
        self._rejected_error = 0.0 if error <= tolerance else error
        return error <= tolerance

    def _correction(self, residual: Array, transposed: bool) -> Array:
        """Solve for a residual with a new KSP, so that the first KSP keeps its iteration count."""
        ksp = krylov.quiet_copy(self.ksp)
        x, b = self.system.matrix.createVecs()
        b.array[:] = residual
        self._iterate(ksp, b, x, transposed)
        ksp.destroy()
        return x.array_r.copy()

    def _has_reached_users_limit(self, ksp: PETSc.KSP) -> bool:
        """Whether a solve has used up the user's `ksp_max_it`, which rules out further methods."""
        if self._on_edges is not None:
            return self._on_edges._has_reached_users_limit(self._on_edges.ksp)
        is_users_limit = ksp.max_it != self._method_max_it
        return is_users_limit and ksp.its >= ksp.max_it
