"""A KSP with our defaults, and the loop that tries one method after another."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from types import SimpleNamespace

import numpy as np

from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.petsc.backward_error import norms, times
from vem_petsc.fem.petsc.callbacks import explained, reason_name, weakly
from vem_petsc.fem.petsc.condensation.moments import Condensation
from vem_petsc.fem.petsc.linear import ksp as krylov
from vem_petsc.fem.petsc.linear.iterative_refinement import refine
from vem_petsc.fem.petsc.linear.methods import FACTORED, Choices, Method, OperatorInfo, choose
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.fem.petsc.system import System, Use
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array

_TUNING = "pc_", "mat_", "mg_", "nodes_"
_Reason = PETSc.KSP.ConvergedReason


class LinearSolver:
    """Solves with a system. A method that fails gives way to the next, and is not tried again.

    Args:
        system: The system. Its matrix need not be filled yet.
        settings: The user's options.
        ksp: The KSP to use, if a SNES has made one.
        fields: The DM that `-pc_type fieldsplit` asks for the fields, if there are several.

    Attributes:
        ksp: The PETSc solver, of the whole system's size.
        system: As of the last `update`.
        method: The method in use.
    """

    system: System

    def __init__(
        self,
        system: System,
        settings: ProblemOptions,
        ksp: PETSc.KSP | None = None,
        fields: PETSc.DM | None = None,
    ) -> None:
        self.settings = settings
        self.ksp = ksp or krylov.KSP().create(system.matrix.comm)
        self._comm = system.matrix.comm.tompi4py()
        self._fields = fields
        self._choices = Choices(
            settings.value("ksp_type", "") or None,
            settings.value("pc_type", "") or None,
            settings.is_chosen("pc_factor_mat_solver_type"),
            bool(settings.chosen(*_TUNING)),
        )
        self._failed: list[Method] = []
        self._error = 0.0
        self._is_checked = True
        self._max_it = self._usual_max_it = self.ksp.max_it
        self._installed: tuple[str, str, object] | None = None
        self._quiet: PETSc.KSP | None = None  # For the solves that are not the user's own.
        self._on_edges: LinearSolver | None = None  # For the multipliers of a hybridisation.
        self.method = Method("", None)
        krylov.set_defaults(self.ksp, settings)
        self._limits = self.ksp.getTolerances()
        self.update(system)

    @property
    def tolerance(self) -> float:
        """The backward error that a solution may have. It is infinite if the user wants no test."""
        if self._on_edges is not None:
            return self._on_edges.tolerance
        return krylov.tolerance(self.ksp, self.settings, self.is_factored)

    @property
    def is_tight(self) -> bool:
        """Whether the user has left the solver as accurate as we make it."""
        return self.tolerance <= krylov.TIGHT

    @property
    def is_factored(self) -> bool:
        """Whether the preconditioner is an exact solver."""
        ours = self.method.preconditioner
        return self.ksp.pc.getType() in FACTORED if ours is None else ours.is_exact

    @property
    def is_multigrid(self) -> bool:
        """Whether multigrid is in use by our choice."""
        return self.method.max_it is not None

    def update(self, system: System | None = None) -> None:
        """Take a new system, and note what the user has set by calls since the last time."""
        if system is not None and (self._installed is None or system is not self.system):
            self.system = system
            self._info = OperatorInfo.of(system)
        if self._installed is not None:
            ksp_type, pc_type, context = self._state()
            if ksp_type != self._installed[0]:
                self._choices = dataclasses.replace(self._choices, ksp_type=ksp_type)
            if (pc_type, context) != self._installed[1:]:
                self._choices = dataclasses.replace(self._choices, pc_type=pc_type)
        method = self._methods()[0]
        if system is not None or method != self.method:
            self._install(method)
        self.note_state()
        if self._on_edges is not None and self.ksp.getTolerances() != self._limits:
            self._on_edges.ksp.setTolerances(*self.ksp.getTolerances())

    def note_state(self) -> None:
        """Take the KSP's present methods as ours, so that later changes count as the user's."""
        self._installed = self._state()

    def run(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> bool:
        """Solve by the user's KSP, and say whether the solution was accepted."""
        self._iterate(self.ksp, b, x, transposed)
        return self.accept(self.ksp, b, x, transposed)

    def solve(self, b: Array, guess: Array | None = None, last: Array | None = None) -> Array:
        """Solve by the user's KSP, or raise `ConvergenceError`. Arrays hold owned entries.

        Args:
            b: The right-hand side.
            guess: Where to start, unless the user has chosen the Krylov method.
            last: Where to start under -ksp_initial_guess_nonzero.
        """
        usual = self.ksp.getInitialGuessNonzero()
        may_guess = guess is not None and self._choices.ksp_type is None and not self.is_factored
        self.ksp.setInitialGuessNonzero(usual or may_guess)
        try:
            return self._solution(self.ksp, b, guess if may_guess else last)
        finally:
            self.ksp.setInitialGuessNonzero(usual)

    def apply(self, b: Array, rtol: float | None = None) -> Array:
        """Like `solve`, but unseen by the KSP's monitors and counts, and perhaps less accurate."""
        if self._on_edges is not None:
            rtol = None
        with krylov.loosened(quiet := self._quiet_ksp(), rtol):
            return self._solution(quiet, b)

    def estimate(self, b: Array, rtol: float) -> Array:
        """Like `solve`, up to a share of the plain residual. The caller checks what comes of it."""
        ksp = self.ksp
        kinds = PETSc.KSP.NormType
        if ksp.getType() == "cg":
            ksp.setNormType(kinds.UNPRECONDITIONED)
        self._is_checked = False
        try:
            with krylov.loosened(ksp, rtol):
                return self._solution(ksp, b)
        finally:
            self._is_checked = True
            ksp.setNormType(kinds.PRECONDITIONED)

    def accept(
        self,
        ksp: PETSc.KSP,
        b: PETSc.Vec,
        x: PETSc.Vec,
        transposed: bool = False,
        is_rough: bool = False,
    ) -> bool:
        """Check the solution that a KSP has just found, and try further methods until one holds.

        If it `is_rough`, an outer iteration makes up for what the last method leaves.
        """
        while not self._is_solved(ksp, b, x, transposed):
            methods = self._methods()
            if not np.isfinite(b.norm()) or len(methods) < 2 or self._is_final_failure(ksp):
                if is_rough and 0 < self._error < np.inf:
                    return True
                if ksp.reason > 0:
                    ksp.setConvergedReason(_Reason.DIVERGED_BREAKDOWN)
                return False
            self._failed.append(self.method)
            self._install(methods[1])
            if ksp != self.ksp:
                ksp.setType(self.ksp.getType())
            x.zeroEntries()
            ksp.setConvergedReason(_Reason.CONVERGED_ITERATING)  # Or PETSc 3.18 fills x with Inf.
            self._iterate(ksp, b, x, transposed)
        return True

    def describe(self) -> str:
        """The methods in use, as options."""
        if self._on_edges is not None:
            return self._on_edges.describe()
        prefix = self.settings.prefix
        return f"-{prefix}ksp_type {self.ksp.getType()} -{prefix}pc_type {self.ksp.pc.getType()}"

    def failure(self, ksp: PETSc.KSP | None = None) -> str:
        """What went wrong in the last solve."""
        if self._on_edges is not None:
            return self._on_edges.failure()
        ksp = ksp or self.ksp
        what = f"failed with {reason_name(ksp)} after {ksp.its} iterations"
        if self._error:
            what = f"stopped after {ksp.its} iterations with a true residual of {self._error:.2g}"
        return f"the linear solver ({ksp.getType()} with {ksp.pc.getType()}) {what}"

    def present_system(self) -> System:
        """The system in the shape that the present method needs."""
        return self.system if self.method.is_reduced else self.system.assembled()

    def _methods(self) -> list[Method]:
        *others, last = choose(self._info, self._choices)
        return [each for each in others if each != last and each not in self._failed] + [last]

    def _state(self) -> tuple[str, str, object]:
        pc = self.ksp.pc
        context = pc.getPythonContext() if pc.getType() == "python" else None
        return self.ksp.getType(), pc.getType(), id(context)

    def _install(self, method: Method) -> None:
        ksp = self.ksp
        last = self.method
        self.method = method
        system = self.present_system()
        if system.use is not Use.IN_PARTS:
            ksp.setOperators(system.matrix, system.preconditioning or system.matrix)
        if self._fields is not None:  # SNES and TS put a DM of their own in its place.
            ksp.pc.setDM(self._fields)
        if method.is_hybridized:
            self._hybridize(system)
        elif method != last:
            self._on_edges = None
            ours = method.preconditioner
            self.settings.of_method = {**method.options, **(ours.options if ours else {})}
            if ksp.max_it == self._max_it:  # A limit of the user's stays.
                self._max_it = method.max_it or self._usual_max_it
                ksp.setTolerances(max_it=self._max_it)
            with explained(self.settings.methods), self.settings.active():
                if ours is not None and ours != last.preconditioner:
                    ours.install(ksp.pc, self.settings, weakly(self.present_system))
                ksp.setType(method.krylov)
                ksp.setFromOptions()
                ksp.setType(method.krylov)  # It may stand in for the one that an option names.
            ksp.setErrorIfNotConverged(False)  # We raise the error, and on every rank.
        self.note_state()

    def _hybridize(self, system: System) -> None:
        """Let the KSP make one pass. The options are those of the multipliers' own solver."""
        assert system.reduced is not None
        if self._on_edges is None:
            self._on_edges = LinearSolver(system.reduced.system, self.settings.inner(""))
            one_pass = weakly(self._one_pass)
            transposed = functools.partial(one_pass, transposed=True)
            self.ksp.setType("preonly")
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(SimpleNamespace(apply=one_pass, applyTranspose=transposed))
        self._on_edges.update(system.reduced.system)

    def _one_pass(self, pc: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        reduced = self.system.reduced
        inner = self._on_edges
        assert reduced is not None and inner is not None
        multipliers, load = reduced.system.matrix.createVecs()
        load.array[:] = reduced.reduction.load(b.array_r, transposed)
        x.array[:] = np.nan
        if inner.run(load, multipliers, transposed):
            x.array[:] = reduced.reduction.solution(multipliers.array_r, b.array_r, transposed)

    def _quiet_ksp(self) -> PETSc.KSP:
        self._quiet = krylov.twin(self.ksp, self._quiet)
        return self._quiet

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        with self.settings.active(), explained(self.describe):
            yield

    def _iterate(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        reduced = self.system.reduced
        is_ours = self.method.is_reduced and ksp.getOperators()[0] == self.system.matrix
        # The user's own monitor or test may look at the iterates, which must then be whole.
        may_skip = is_ours and not ksp.getMonitor() and not ksp.getConvergenceTest()
        with self._running(), contextlib.ExitStack() as stack:
            if may_skip and reduced and isinstance(reduced.reduction, Condensation):
                b = stack.enter_context(reduced.reduction.on_nodes(b, x, transposed))
            (ksp.solveTranspose if transposed else ksp.solve)(b, x)
        if self._on_edges is not None:
            ksp.its = self._on_edges.ksp.its

    def _solution(self, ksp: PETSc.KSP, b: Array, start: Array | None = None) -> Array:
        x, load = self.system.matrix.createVecs()
        load.array[:] = b
        x.array[:] = 0 if start is None else start
        self._iterate(ksp, load, x, False)
        if not self.accept(ksp, load, x):
            prefix = self.settings.prefix
            raise ConvergenceError(
                f"{self.failure(ksp)}. Check the problem for a missing condition or coefficient, "
                f"or try another method; see -{prefix}ksp_view and -{prefix}ksp_monitor."
            )
        return x.array_r.copy()

    def _is_solved(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> bool:
        """Whether the true residual is small, if need be after iterative refinement."""
        # The failure of a factorisation may be known only to the rank that holds it.
        ksp.reason = self._comm.allreduce(ksp.reason, MPI.MIN)
        self._error = 0.0
        if ksp.reason <= 0:
            return False
        system = self.present_system()
        tolerance = self.tolerance
        if ksp != self.ksp:
            tolerance = max(tolerance, krylov.MARGIN * ksp.rtol)
        is_ours = self._is_checked and ksp.getOperators()[0] == system.matrix
        if tolerance == np.inf or not is_ours or krylov.is_rough(ksp):
            return bool(np.isfinite(x.norm(PETSc.NormType.N1)))
        rows = system.columns if transposed else system.rows
        load = b.array_r.copy()

        def measure(values: Array) -> tuple[Array, float]:
            residual = load - times(system.matrix, values, transposed)
            # A flux is a difference of multipliers, and loses digits where those hardly differ.
            if system.is_hybridized:
                return residual, rows.worst_error(residual, values)
            error = rows.backward_error(residual, values, load)
            if tolerance > krylov.TIGHT:  # The user's tolerance may be meant for the plain norm.
                plain, size = norms(self._comm, residual, load)
                error = min(error, plain / (size or 1))
            return residual, error

        values = x.array_r.copy()
        error = refine(values, measure, self._correction(transposed), tolerance)
        x.array[:] = values
        self._error = 0.0 if error <= tolerance else error
        return error <= tolerance

    def _correction(self, transposed: bool) -> Callable[[Array], Array]:
        def solve(residual: Array) -> Array:
            # The KSP whose solution is being refined must keep its counts.
            ksp = krylov.twin(self.ksp, None)
            x, b = self.system.matrix.createVecs()
            b.array[:] = residual
            self._iterate(ksp, b, x, transposed)
            ksp.destroy()
            return x.array_r.copy()

        return solve

    def _is_final_failure(self, ksp: PETSc.KSP) -> bool:
        """Whether the user's limit on the iterations was reached, which holds for any method."""
        if self._on_edges is not None:
            return self._on_edges._is_final_failure(self._on_edges.ksp)
        return ksp.its >= ksp.max_it != self._max_it
