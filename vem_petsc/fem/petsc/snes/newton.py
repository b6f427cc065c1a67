"""What the problems on SNES and TS share: Newton's method with our linear solver and our tests."""

import contextlib
import ctypes
import weakref
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.assembly.operators import Operator
from vem_petsc.fem.assembly.residual import constrain
from vem_petsc.fem.petsc.callbacks import (
    after_each_solve,
    call_petsc,
    explained,
    reason_name,
    replace_line_search,
    weakly,
)
from vem_petsc.fem.petsc.checks.conditioning import check_singularity
from vem_petsc.fem.petsc.condensation.reduction import with_shift
from vem_petsc.fem.petsc.linear.ksp import RTOL
from vem_petsc.fem.petsc.linear.solver import LinearSolver
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.petsc.options import ProblemOptions, refuse
from vem_petsc.fem.petsc.preconditioners.splits import field_splits
from vem_petsc.fem.petsc.snes.bounds import Bounds
from vem_petsc.fem.petsc.snes.convergence import ConvergenceTest, Measure
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.fem.petsc.snes.guard import Guard
from vem_petsc.fem.petsc.snes.line_search import search_line
from vem_petsc.fem.petsc.system import System, Use
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

_TINY = 1e-300  # PETSc's absolute tolerances would depend on the units.
_MAX_IT_WITH_BOUNDS = 500  # The rim of the contact region moves by a cell or so in each step.
_ROUGHEST = 1e-3  # The loosest tolerance of the linear solve for a step.
_MARGIN = 0.01  # A step's error, as a share of the error that Newton's method itself leaves.
# A step from a residual below this share of the first one hardly changes the Jacobian, so the
# preconditioner is kept.
_SMALL = 0.2
_METHODS = "snes_type", "snes_lag", "snes_mf", "snes_fd", "snes_linesearch_type"


class Newton:
    """Gives a SNES our linear solver, our line search and our test.

    Args:
        snes: The SNES.
        equation: Its equation.
        settings: The options of the SNES and of all around and inside it.
        rtol: The default tolerance.
        measure: A method, as `ConvergenceTest` takes it.
        names: The names of the fields, for `-pc_type fieldsplit`.
        P: The matrix that the preconditioner is made from, if it is not the Jacobian.
        read_bounds: Gives the present values of the argument `bounds`, if there is one.

    Attributes:
        linear: The linear solver.
        test: The convergence test.
        guard: Keeps the errors of the callbacks.
        use: How the Jacobians will be used.
        is_iterated: Whether later steps make up for the error of a linear solve.
    """

    def __init__(
        self,
        snes: PETSc.SNES,
        equation: Equation,
        settings: ProblemOptions,
        rtol: float,
        measure: Measure,
        names: Sequence[str] = (),
        P: PETSc.Mat | None = None,
        read_bounds: Callable[[], Bounds] | None = None,
    ) -> None:
        self.snes = snes
        self.guard = Guard(equation.comm)
        self.use = Use.ONCE if equation.is_affine else Use.CHANGING
        self.is_iterated = True
        self._equation = equation
        self._settings = settings
        self._P = P
        self._read_bounds = read_bounds
        self._pins: NullSpace | None = None
        self._first_norm = self._last_norm = 0.0
        self._is_hooked = self._is_rough = self._searches = self._has_warned = False
        system = System(
            equation.matrix, equation.layout, equation.is_free, use=self.use, preconditioning=P
        )
        self.linear = LinearSolver(system, settings, snes.getKSP(), field_splits(equation.V, names))

        settings.defaults["snes_vi_zero_tolerance"] = _TINY
        if PETSc.Sys.getVersion() < (3, 24):  # These limit the length of a step.
            settings.defaults["snes_linesearch_maxstep"] = 1 / _TINY
        snes.setTolerances(rtol, _TINY, 1e-8, _MAX_IT_WITH_BOUNDS if read_bounds else None)
        self.test = ConvergenceTest(snes, weakref.proxy(equation), weakly(measure))
        snes.setConvergenceTest(self.test)

    @property
    def has_bounds(self) -> bool:
        """Whether there are bounds, as an argument or in one of PETSc's methods."""
        return self._read_bounds is not None or self._is_vi

    @contextlib.contextmanager
    def running(self, methods: Callable[[], str]) -> Iterator[None]:
        """Let PETSc run in a block, with the problem's options, which name these methods."""
        try:
            with self.guard.running(), self._settings.active(), explained(methods):
                yield
        finally:
            self._tighten()

    def begin(self, x: PETSc.Vec) -> None:
        """Get ready to solve from x, which is moved into the bounds."""
        free_garbage(self._equation.comm)
        self._check_method()
        self.guard.error = self.guard.fault = None
        self._equation.begin(x, self._bounds(), is_projected=not self._is_vi)

    def connect(self, is_iterated: bool = True) -> None:
        """Give the SNES its matrix and our hooks, once it has its callbacks and its type."""
        snes = self.snes
        equation = self._equation
        self.is_iterated = is_iterated and snes.getType() != "ksponly"
        if equation.matrix is not equation.jacobian:
            is_shell = snes.getJacobian()[0].getType() == "mffd"
            snes.setJacobian(
                None, None if is_shell else equation.matrix, self._P or equation.matrix
            )
        if self._is_vi and not self._settings.is_chosen("snes_convergence_test"):
            # PETSc's methods for bounds have put their own test in the place of the last one set.
            snes.setConvergenceTest(*snes.getConvergenceTest())
        # PETSc's own inexact Newton method needs this hook, and sets its own tolerances.
        if not self._is_hooked and not snes.getUseEW():
            after_each_solve(self.linear.ksp, self._after_solve)
            self._is_hooked = True
        self._take_line_search()

    def iterate(self) -> None:
        """Change from a single step to Newton's method, unless the single step was asked for."""
        if self.snes.getType() == "ksponly" and not self._settings.is_chosen("snes_type"):
            self._settings.defaults["snes_type"] = "newtonls"
            with self._settings.active():
                self.snes.setFromOptions()
            self.connect()

    def follow_bounds(self, x: PETSc.Vec) -> None:
        """Read the bounds again, which may have changed with the time, and move x into them."""
        if self._read_bounds is not None:
            self._equation.bounds = bounds = self._read_bounds()
            x.array[:] = bounds.clip(x.array_r)

    def _take_line_search(self) -> None:
        """Put our line search in the place of PETSc's default, which then only takes the step."""
        snes = self.snes
        if snes.getType() != "newtonls" or self._searches:
            return
        if not self._settings.chosen("snes_linesearch_type"):
            self._searches = replace_line_search(snes, b"bt", b"basic")
        if self._searches or self._equation.is_projected:
            snes.setLineSearchPreCheck(weakly(self._before_step))

    def linearize(self, *parts: tuple[float, Operator], is_first: bool = True) -> None:
        """Give the linear solver a sum of operators, pinned and with the Dirichlet conditions."""
        equation = self._equation
        P = self._P
        changed = equation.linearize(parts, is_first)
        use = Use.IN_PARTS if self._is_vi else self.use
        if changed is None and use is self.linear.system.use:
            self.linear.update(self.linear.system)
            return
        is_free, self._pins = changed or (self.linear.system.is_free, self._pins)
        if P is not None and equation.is_projected:
            constrain(P, is_free)
        if P is not None and self._pins is not None:
            with_shift(P, self._pins.pin_preconditioner(P), P)
        is_advective = any(operator.properties.is_advective for _, operator in parts)
        self.linear.update(
            System(equation.matrix, equation.layout, is_free, False, is_advective, use, P)
        )

    def jacobian(self, assemble: Callable[[], object]) -> None:
        """Run the body of a Jacobian's callback. If it fails, the iteration cannot go on."""
        with self.guard.callback():
            assemble()
            self._loosen()
            return
        self.guard.error = self.guard.error or self._failure("the Jacobian could not be assembled")

    def step(self, residual: Array, is_seen: bool = False) -> Array:
        """Newton's step with the last Jacobian, by the user's KSP if it `is_seen`."""
        with self.guard.marked(False):
            step = (self.linear.solve if is_seen else self.linear.apply)(residual)
        return self._unpinned(step)

    def finish(self, failure: str | None) -> None:
        """Raise what a callback has raised, or `ConvergenceError` if there is a failure."""
        self.guard.raise_error()
        if failure is not None:
            has_no_step = self.snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE
            if has_no_step and self.linear.is_factored:
                check_singularity(self._equation.V, self.linear.system)
            raise self._failure(failure) from self.guard.fault
        properties = self._equation.tangent.properties
        self._has_warned = self._has_warned or properties.warn_of_oscillations(self._equation.comm)

    @property
    def _is_vi(self) -> bool:
        return self.snes.getType().startswith("vi")

    def _check_method(self) -> None:
        """Raise `MethodError` for a method whose result would be wrong and go untested."""
        kind = self.snes.getType()
        option = f"-{self._settings.prefix}snes_type {kind}"
        if kind == "ksptransposeonly":
            refuse(option, "solves with the transposed Jacobian", "ksponly")
        if kind == "python" and self.snes.getPythonContext() is None:
            refuse(option, "has been given no method", "newtonls")
        if self._read_bounds is not None and kind != "newtonls" and not self._is_vi:
            refuse(option, "cannot keep to bounds", "newtonls or vinewtonrsls")

    def _bounds(self) -> Bounds | None:
        if self._read_bounds is None:
            return Bounds.of_petsc(self.snes) if self._is_vi else None
        bounds = self._read_bounds()
        if self._is_vi:
            lower, upper = self._equation.jacobian.createVecs()
            lower.array[:] = bounds.lower.clip(PETSc.NINFINITY)
            upper.array[:] = bounds.upper.clip(None, PETSc.INFINITY)
            self.snes.setVariableBounds(lower, upper)
        return bounds

    def _before_step(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """PETSc calls this with each step, which it then subtracts from x."""
        bounds = self._equation.bounds if self._equation.is_projected else None
        with self.guard.callback():
            if self._searches and self.guard.error is None:
                step.array[:] = search_line(
                    self.snes, x.array_r, step.array_r, self.test, self._equation
                )
            elif bounds is not None:
                step.array[:] = bounds.shortened(x.array_r, step.array_r)
        return True

    def _after_solve(self) -> None:
        """Check the step that the SNES has solved for, and undo the pins in it."""
        if not self.guard.is_running:
            return
        ksp = self.linear.ksp
        step = ksp.getSolution()
        with self.guard.marked(False), self.guard.callback(step):
            is_accepted = self.linear.accept(ksp, ksp.getRhs(), step, is_rough=self.is_iterated)
            self._tighten()
            if (
                is_accepted
                and self._pins is not None
                and step.size == self._equation.matrix.size[0]
            ):
                step.array[:] = self._unpinned(step.array_r.copy())

    def _unpinned(self, step: Array) -> Array:
        """Newton's step, given that of the pinned Jacobian."""
        null_space = self._pins
        if null_space is None or null_space is not self._equation.null_space:
            return step
        with np.errstate(all="ignore"):
            step = null_space.unpin(step, self.linear.apply)[0]
            # The step is defined up to a null vector. Take the one that is zero at the pins, where
            # the pinned Jacobian equals the true one, so that a line search sees the right slope.
            return step - null_space.levels(step, at_pins=True)

    def _loosen(self) -> None:
        """Inexact Newton: solve no more accurately than keeps the convergence quadratic.

        Systems are always solved tightly: a loose solve would neglect their small components.
        """
        snes = self.snes
        equation = self._equation
        ksp = self.linear.ksp
        is_plain = snes.getType() == "newtonls" and not self._settings.chosen("ksp_", *_METHODS)
        is_step = self.guard.is_running and self._is_hooked and ksp.rtol == RTOL
        may_be_rough = self.linear.is_multigrid and not equation.layout.is_system
        is_regular = self._pins is None and not equation.is_affine and equation.bounds is None
        if not (is_plain and is_step and may_be_rough and is_regular):
            return
        norm = snes.getFunction()[0].norm()
        last = self._last_norm
        self._last_norm = norm
        if snes.its == 0:
            self._first_norm = norm
        rtol = _ROUGHEST
        if 0 < norm <= self._first_norm:
            left = norm / self._first_norm
            rtol = min(_MARGIN * max(left, snes.rtol / left), _ROUGHEST)
            self._keep_preconditioner(snes.its > 0 and last < _SMALL * self._first_norm)
        ksp.setTolerances(rtol=max(rtol, RTOL))
        self._is_rough = True

    def _tighten(self) -> None:
        if self._is_rough:
            self.linear.ksp.setTolerances(rtol=RTOL)
            self._keep_preconditioner(False)
            self._is_rough = False

    def _keep_preconditioner(self, is_kept: bool) -> None:
        # After each Jacobian, the SNES passes its own lag on to the PC.
        call_petsc("SNESSetLagPreconditioner", self.snes, ctypes.c_long(-1 if is_kept else 1))
        self.linear.ksp.pc.setReusePreconditioner(is_kept)

    def _failure(self, what: str) -> ConvergenceError:
        snes = self.snes
        prefix = self._settings.prefix
        causes = [what]
        if snes.reason < 0:
            causes.append(
                f"SNES stopped with {reason_name(snes)} after {snes.its} iterations of "
                f"{snes.getType()}"
            )
        if snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
            causes.append(self.linear.failure())
        if self.guard.fault is not None:
            causes.append(f"on the way, {str(self.guard.fault).rstrip('.')}")
        if chosen := self._settings.spelled(*_METHODS):
            causes.append(f"the default method may do better than {chosen}")
        return ConvergenceError(
            f"{'; '.join(causes)}. See -{prefix}snes_monitor and -{prefix}ksp_converged_reason."
        )
