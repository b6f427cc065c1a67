"""What the problems on SNES and TS share: their linear solver, and errors inside callbacks."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import ConvergenceError, FormError
from vem_petsc.fem.petsc.assembly.properties import OperatorProperties
from vem_petsc.fem.petsc.callbacks import SETS_UP_FIRST, explained, reason_name, weakly
from vem_petsc.fem.petsc.interrupts import Interrupts
from vem_petsc.fem.petsc.linear.methods import default_options
from vem_petsc.fem.petsc.linear.solver import Roughness, Solver
from vem_petsc.fem.petsc.options import Settings, hidden_options
from vem_petsc.fem.petsc.preconditioners.splits import field_splits
from vem_petsc.fem.petsc.snes.convergence import ConvergenceTest, Measure
from vem_petsc.fem.petsc.snes.equation import GaugedResidual
from vem_petsc.fem.petsc.ts.steppers import check_snes
from vem_petsc.parallel.collective import user_code
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import PETSc

_ATOL = 1e-300  # PETSc's own would depend on the units.
_ROUGHEST = 1e-3  # The loosest tolerance of the linear solve for a step.
_MARGIN = 0.01  # A step's error, as a share of the error that Newton's method itself leaves.
# A step from a residual below this share of the first one hardly changes the Jacobian, so the
# preconditioner is kept.
_SMALL = 0.2
_METHODS = "snes_type", "snes_lag", "snes_mf", "snes_fd", "snes_linesearch_type"


class Newton:
    """Gives a SNES our linear solver and our test, and watches over its callbacks.

    An exception that passed through PETSc would leave vectors locked. So a callback notes it and
    returns an infinite residual, on which the solver backs off or stops, and `check` raises it.

    Args:
        snes: The SNES.
        residual: Its equation.
        settings: The options of the SNES and of all around and inside it.
        rtol: The default tolerance.
        measure: A method, as `ConvergenceTest` takes it.
        names: The names of the fields, for `-pc_type fieldsplit`.
        P: The matrix that the preconditioner is made from, if it is not the Jacobian.

    Attributes:
        linear: The linear solver.
        test: The convergence test.
    """

    def __init__(
        self,
        snes: PETSc.SNES,
        residual: GaugedResidual,
        settings: Settings,
        rtol: float,
        measure: Measure,
        names: Sequence[str] = (),
        P: PETSc.Mat | None = None,
    ) -> None:
        self._A, self._P = A, P = residual.jacobian, P or residual.jacobian
        self.snes, self._comm, self._settings = snes, residual.comm, settings
        self._residual, fields = residual, field_splits(residual.unknowns[0].function_space, names)
        defaults = default_options(P, False, settings, not residual.is_affine)
        self.linear = Solver(A, defaults, settings, fields=fields)
        self.linear.roughness, self._first_norm, self._last_norm = weakly(self._roughness), 0.0, 0.0
        self.linear.then = weakly(self._unpin)
        self._is_pinned = False  # Whether the KSP's solutions are those of the pinned Jacobian.
        snes.setKSP(self.linear.ksp)
        for inner in (self.linear.ksp, self.linear.ksp.pc):
            inner.incrementTabLevel(1, snes)
        settings.defaults |= {"snes_rtol": rtol, "snes_atol": _ATOL, "snes_stol": 1e-8}
        if PETSc.Sys.getVersion() < (3, 24):  # These limit the length of a step.
            settings.defaults["snes_linesearch_maxstep"] = 1 / _ATOL
        snes.setTolerances(rtol, _ATOL, 1e-8)
        self.test = ConvergenceTest(snes, residual.is_free, weakly(measure))
        snes.setConvergenceTest(self.test)
        self._interrupts = Interrupts(self._comm)
        self._error: BaseException | None = None
        self._fault: FormError | None = None
        self._has_warned = False

    @property
    def has_error(self) -> bool:
        """Whether a callback has raised an error that must end the solve."""
        return self._error is not None

    @contextlib.contextmanager
    def running(self, methods: Callable[[], str]) -> Iterator[None]:
        """Let PETSc run in a block, with the problem's options, which name these methods."""
        with self._interrupts.held(), self._settings.active(), explained(methods):
            yield
        self._note(self._interrupts.deliver)

    def prepare(self, properties: OperatorProperties, is_iterated: bool = True) -> None:
        """Begin a solve. If it `is_iterated`, later steps make up for a linear solve's error."""
        free_garbage(self._comm)
        check_snes(self.snes, self._settings)
        self._error = self._fault = None
        self.test.reset()
        # A change of TS's type takes the matrices away.
        self.linear.ksp.setOperators(self._A, self._P)
        self.linear.is_inner = is_iterated and self.snes.getType() != "ksponly"
        if self._comm.allreduce(properties.is_advective):
            self.linear.avoid_multigrid()

    def iterate(self) -> None:
        """Change from a single step to Newton's method, unless the single step was asked for."""
        if self.snes.getType() == "ksponly" and not self._settings.is_chosen("snes_type"):
            self._settings.defaults["snes_type"], self.linear.is_inner = "newtonls", True
            with self._settings.active():
                self.snes.setFromOptions()

    def finish(self, properties: OperatorProperties) -> None:
        """End a solve that has converged."""
        self._has_warned = self._has_warned or properties.warn_of_oscillations(self._comm)

    def solve(self, b: Array) -> Array:
        """Apply the inverse of the last Jacobian. Both arrays hold owned dofs."""
        x, load = self._A.createVecs()
        load.array[:] = b
        self.linear.solve(load, x)
        return x.array_r.copy()

    def solve_pinned(self, b: Array) -> Array:
        """Like `solve`, but for the pinned Jacobian: the null space is not corrected for."""
        self._is_pinned = True
        try:
            return self.solve(b)
        finally:
            self._is_pinned = False

    @contextlib.contextmanager
    def guard(self, out: PETSc.Vec | None = None) -> Iterator[None]:
        """Run the body of a callback, whose result, if it is a vector, is `out`."""
        self._note(self._interrupts.deliver)
        try:
            yield
        except FormError as fault:  # At a trial point; a shorter step may yet succeed.
            self._fault = FormError(*fault.args)  # Its traceback would keep the problem alive.
        except BaseException as error:
            self._error = self._error or error
        else:
            if not self.has_error:
                return
        if out is not None:
            out.set(np.inf)

    def guard_jacobian(self, assemble: Callable[[], object]) -> None:
        """Run the body of a Jacobian's callback. If it fails, the iteration cannot go on."""
        with self.guard():
            assemble()
            if SETS_UP_FIRST:
                self.linear.settle_methods()
            return
        self._error = self._error or self._failure("the Jacobian could not be assembled")

    def call(self, function: Callable[..., object], *arguments: Any) -> None:
        """Call the user's code, and note any error at all as one that ends the solve."""

        def run() -> None:
            with hidden_options(), user_code(self._comm):
                function(*arguments)

        if not self.has_error:
            self._note(run)
            self._note(self._interrupts.deliver)

    def check(self, failure: str | None) -> None:
        """Raise what a callback has raised, or else `ConvergenceError` if there is a failure."""
        try:
            if self._error is not None:
                raise self._error
        finally:
            self._error = None
        if failure is not None:
            raise self._failure(failure) from self._fault

    def _roughness(self) -> Roughness | None:
        """How accurate a step must be to keep Newton's convergence.

        Systems are always solved tightly: a loose solve would neglect their small components.
        """
        snes, residual = self.snes, self._residual
        is_plain = snes.getType() == "newtonls" and not self._settings.chosen(*_METHODS)
        is_step = snes.reason == 0 and not self._is_pinned and residual.null_space is None
        may_be_rough = len(residual.form.families[0]) == 1 and self.linear.is_multigrid
        if residual.is_affine or not (may_be_rough and is_plain and is_step):
            return None
        norm, last = self.linear.ksp.getRhs().norm(), self._last_norm
        self._last_norm = norm
        if snes.its == 0:
            self._first_norm = norm
        if not 0 < norm <= self._first_norm:
            return Roughness(_ROUGHEST)
        left = norm / self._first_norm
        enough = _MARGIN * snes.rtol / left
        was_small = snes.its > 0 and last < _SMALL * self._first_norm
        return Roughness(min(max(_MARGIN * left, enough), _ROUGHEST), was_small)

    def _unpin(self, step: PETSc.Vec) -> None:
        """Replace the step that the pinned Jacobian gave by Newton's step."""
        null_space, linear = self._residual.null_space, self.linear
        if self._is_pinned or null_space is None or linear.ksp.getOperators()[0] != self._A:
            return
        with self.guard(step), linear.keeping_counts(), np.errstate(all="ignore"):
            values = step.array_r.copy()
            values = null_space.unpinning(self.solve_pinned)(values)[0]
            # Its means are free. With none at the pins, a line search sees the right slope.
            step.array[:] = values - null_space.levels(values, at_pins=True)

    def _note(self, function: Callable[[], None]) -> None:
        try:
            function()
        except BaseException as error:
            self._error = self._error or error

    def _failure(self, what: str) -> ConvergenceError:
        snes, prefix, causes = self.snes, self._settings.prefix, [what]
        if snes.reason < 0:
            causes.append(
                f"SNES stopped with {reason_name(snes)} after {snes.its} iterations of "
                f"{snes.getType()}"
            )
        if snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            causes.append(self.linear.failure())
        if self._fault is not None:
            causes.append(f"on the way, {str(self._fault).rstrip('.')}")
        if chosen := self._settings.spelled(*_METHODS):
            causes.append(f"the default method may do better than {chosen}")
        return ConvergenceError(
            f"{'; '.join(causes)}. See -{prefix}snes_monitor and -{prefix}ksp_converged_reason."
        )
