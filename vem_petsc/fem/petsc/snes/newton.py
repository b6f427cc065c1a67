"""Newton's method on a SNES, with our linear solver, our line search and our convergence test.

Nonlinear problems use it directly, and transient problems for the stages of their steps.
"""

import contextlib
import weakref
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.assembly.residual import Term, constrain
from vem_petsc.fem.petsc.callbacks import (
    after_each_solve,
    explained,
    reason_name,
    replace_line_search,
    weakly,
)
from vem_petsc.fem.petsc.checks.conditioning import check_singularity
from vem_petsc.fem.petsc.condensation.reduction import with_shift
from vem_petsc.fem.petsc.linear.ksp import RTOL
from vem_petsc.fem.petsc.linear.regime import defeats_multigrid, stiffness_ratio
from vem_petsc.fem.petsc.linear.solver import LinearSolver
from vem_petsc.fem.petsc.null_space.deflation import NullSpace
from vem_petsc.fem.petsc.options import ProblemOptions, refuse
from vem_petsc.fem.petsc.preconditioners.splits import field_splits
from vem_petsc.fem.petsc.snes.bounds import Bounds, BoundsReader, is_variational_inequality
from vem_petsc.fem.petsc.snes.convergence import ACCEPTABLE_ERROR, ConvergenceTest, Measure
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.fem.petsc.snes.forcing_term import ForcingTerm
from vem_petsc.fem.petsc.snes.guard import Guard
from vem_petsc.fem.petsc.snes.line_search import search_line
from vem_petsc.fem.petsc.system import System, Use
from vem_petsc.parallel.lifetimes import free_garbage
from vem_petsc.parallel.runtime import PETSc
from vem_petsc.utilities.arrays import Array

_TINY = 1e-300  # This turns off PETSc's absolute tolerances, which would depend on the units.
_STEP_TOLERANCE = 1e-8  # The default of -snes_stol.
_MAX_IT_WITH_BOUNDS = 500  # The rim of the contact region moves by about one cell in each step.

# The options that start with one of these words replace our default method.
_METHOD_OPTIONS = "snes_type", "snes_lag", "snes_mf", "snes_fd", "snes_linesearch_type"


class Newton:
    """Sets a SNES up for an equation, and serves its steps.

    A solve calls `begin`, `connect`, then PETSc inside `running`, and at last `finish`.

    Args:
        snes: The SNES.
        equation: The equation that it solves.
        options: The problem's options.
        rtol: The default of -snes_rtol.
        measure: A bound method that gives the convergence test its scales. It is held weakly.
        field_names: The names of the fields, for `-pc_type fieldsplit`.
        P: The matrix that the preconditioner is made from, if that is not the Jacobian.
        read_bounds: Gives the present bounds, if the problem has the argument `bounds`.

    Attributes:
        linear: The linear solver.
        test: The convergence test.
        guard: Keeps the errors that the callbacks raise.
        use: How the Jacobians will be used, which guides the choice of the linear solver.
        is_iterated: Whether later Newton steps make up for the error of a linear solve.
    """

    def __init__(
        self,
        snes: PETSc.SNES,
        equation: Equation,
        options: ProblemOptions,
        rtol: float,
        measure: Measure,
        field_names: Sequence[str] = (),
        P: PETSc.Mat | None = None,
        read_bounds: BoundsReader | None = None,
    ) -> None:
        self.snes = snes
        self.guard = Guard(equation.comm)
        self.use = Use.ONCE if equation.is_affine else Use.CHANGING
        self.is_iterated = True
        self._equation = equation
        self._options = options
        self._P = P
        self._read_bounds = read_bounds
        self._pinned: NullSpace | None = None  # The null space whose pins the last Jacobian has.
        self._checks_steps = False  # Whether the KSP calls `_after_solve`.
        self._has_our_line_search = False
        self._has_warned = False

        system = System(
            equation.matrix, equation.layout, equation.is_free, use=self.use, preconditioning=P
        )
        ksp = snes.getKSP()
        self.linear = LinearSolver(system, options, ksp, field_splits(equation.V, field_names))
        self._forcing_term = ForcingTerm(snes, ksp)

        options.defaults["snes_vi_zero_tolerance"] = _TINY
        options.defaults["snes_linesearch_atol"] = _TINY
        if PETSc.Sys.getVersion() < (3, 24):  # These versions limit the length of a step.
            options.defaults["snes_linesearch_maxstep"] = 1 / _TINY
        max_it = None if read_bounds is None else _MAX_IT_WITH_BOUNDS
        snes.setTolerances(rtol, _TINY, _STEP_TOLERANCE, max_it)
        self.test = ConvergenceTest(snes, weakref.proxy(equation), weakly(measure))
        snes.setConvergenceTest(self.test)

    @property
    def has_bounds(self) -> bool:
        """Whether there are bounds, from the argument `bounds` or in one of PETSc's methods."""
        return self._read_bounds is not None or is_variational_inequality(self.snes)

    def begin(self, x: PETSc.Vec) -> None:
        """Prepare to solve from a first guess x, which is moved into the bounds."""
        free_garbage(self._equation.comm)
        self._check_method()
        self.guard.clear()
        self.test.forget()
        is_projected = not is_variational_inequality(self.snes)
        self._equation.begin(x, self._present_bounds(), is_projected)

    def connect(self, is_iterated: bool = True) -> None:
        """Give the SNES its matrix and our hooks. It must have its callbacks and its type."""
        snes = self.snes
        equation = self._equation
        self.is_iterated = is_iterated and snes.getType() != "ksponly"

        if equation.matrix is not equation.jacobian:
            is_matrix_free = snes.getJacobian()[0].getType() == "mffd"
            J = None if is_matrix_free else equation.matrix
            P = equation.matrix if self._P is None else self._P
            snes.setJacobian(None, J, P)
        if is_variational_inequality(snes) and not self._options.is_chosen("snes_convergence_test"):
            # PETSc's methods for bounds have replaced our test by their own.
            snes.setConvergenceTest(*snes.getConvergenceTest())
        # PETSc's Eisenstat-Walker method needs this hook for itself, and sets its own tolerances.
        if not self._checks_steps and not snes.getUseEW():
            after_each_solve(self.linear.ksp, self._after_solve)
            self._checks_steps = True
        self._install_line_search()

    @contextlib.contextmanager
    def running(self, describe_methods: Callable[[], str]) -> Iterator[None]:
        """Let PETSc run in a block, with the problem's options. Its errors name the methods."""
        try:
            with self.guard.running(), self._options.active(), explained(describe_methods):
                yield
        finally:
            self._forcing_term.tighten()

    def finish(self, failure: str | None) -> None:
        """Raise what a callback has raised, or else `ConvergenceError` if there is a failure."""
        self.guard.raise_error()
        if failure is not None:
            if self._has_linear_solve_failed and self.linear.is_factored:
                check_singularity(self._equation.V, self.linear.system)
            raise self._convergence_error(failure) from self.guard.fault
        if not self._has_warned:
            properties = self._equation.tangent.properties
            self._has_warned = properties.warn_of_oscillations(self._equation.comm)

    def check_last_stage(self) -> None:
        """End a run of time steps if PETSc has stopped the last stage without a small residual."""
        snes = self.snes
        test = self.test
        is_doubtful = self.is_iterated and test.was_overruled(snes) and test.can_measure(snes)
        if is_doubtful and test.has_default_tolerances(snes) and self.guard.error is None:
            error = test.backward_error(snes)
            if error > ACCEPTABLE_ERROR:
                failure = f"a stage stopped with a true residual of {error:.2g}"
                self.guard.error = self._convergence_error(failure)
        test.forget()

    def switch_to_iteration(self) -> None:
        """Change from `ksponly` to Newton's method, unless the user has chosen the type."""
        if self.snes.getType() == "ksponly" and not self._options.is_chosen("snes_type"):
            self._options.defaults["snes_type"] = "newtonls"
            with self._options.active():
                self.snes.setFromOptions()
            self.connect()

    def update_bounds(self, x: PETSc.Vec) -> None:
        """Read the bounds again, since they may depend on the time, and move x into them."""
        if self._read_bounds is not None:
            bounds = self._read_bounds()
            self._equation.bounds = bounds
            x.array[:] = bounds.clip(x.array_r)

    def linearize(self, *terms: Term, is_first: bool = True) -> None:
        """Give the linear solver a sum of operators, with the Dirichlet conditions and the pins."""
        equation = self._equation
        last_system = self.linear.system
        use = Use.IN_PARTS if is_variational_inequality(self.snes) else self.use
        linearization = equation.linearize(terms, is_first)
        if linearization is not None:
            is_free, self._pinned = linearization
        elif use is not last_system.use:
            is_free = last_system.is_free
        else:
            self.linear.update(last_system)
            return

        P = self._P
        if P is not None and equation.is_projected:
            constrain(P, is_free)
        if P is not None and self._pinned is not None:
            with_shift(P, self._pinned.pin_preconditioner(P), P)
        properties = [(factor, operator.properties) for factor, operator in terms]
        is_symmetric = all(term.operator.properties.is_symmetric for term in terms)
        system = System(
            equation.matrix,
            equation.layout,
            is_free,
            # Finite differences of the residual are not symmetric.
            is_symmetric=is_symmetric and not self._options.chosen("snes_mf", "snes_fd"),
            defeats_multigrid=defeats_multigrid(equation.V.mesh, equation.layout, properties),
            use=use,
            preconditioning=P,
            stiffness_ratio=self._stiffness_ratio(terms),
        )
        self.linear.update(system)

    def run_jacobian_callback(self, assemble: Callable[[], object]) -> None:
        """Assemble a Jacobian for PETSc. Any failure here, even a `FormError`, ends the solve."""
        with self.guard.callback():
            assemble()
            if self._may_solve_inexactly():
                self._forcing_term.loosen()
            return

        # The guard has caught an exception.
        if self.guard.error is None:
            self.guard.error = self._convergence_error("the Jacobian could not be assembled")

    def step(self, residual: Array, is_monitored: bool = False) -> Array:
        """Solve with the last Jacobian. The user's KSP sees the solve only if it `is_monitored`."""
        solve = self.linear.solve if is_monitored else self.linear.apply
        with self.guard.outside_petsc():
            step = solve(residual)
        return self._unpinned(step)

    @property
    def _has_linear_solve_failed(self) -> bool:
        return self.snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE

    def _stiffness_ratio(self, terms: Sequence[Term]) -> float:
        """The size of a time step's first term, the stiffness, relative to its second, the mass."""
        if len(terms) != 2 or terms[1].factor == 0:
            return np.inf
        stiffness, mass = terms
        sizes = [self._equation.row_sizes(term.operator) for term in terms]
        return abs(stiffness.factor / mass.factor) * stiffness_ratio(*sizes)

    def _check_method(self) -> None:
        """Raise `MethodError` for a method whose result would be wrong, and would not be tested."""
        kind = self.snes.getType()
        option = f"-{self._options.prefix}snes_type {kind}"
        if kind == "ksptransposeonly":
            refuse(option, "solves with the transposed Jacobian", "ksponly")
        if kind == "python" and self.snes.getPythonContext() is None:
            refuse(option, "has been given no method", "newtonls")
        takes_bounds = kind == "newtonls" or is_variational_inequality(self.snes)
        if self._read_bounds is not None and not takes_bounds:
            refuse(option, "cannot keep to bounds", "newtonls or vinewtonrsls")

    def _present_bounds(self) -> Bounds | None:
        """The problem's bounds, or else those that the user has set on the SNES.

        If the SNES uses one of PETSc's methods for bounds, it is also given the problem's bounds.
        """
        is_petsc_method = is_variational_inequality(self.snes)
        if self._read_bounds is None:
            return Bounds.of_petsc(self.snes) if is_petsc_method else None

        bounds = self._read_bounds()
        if is_petsc_method:
            lower, upper = self._equation.jacobian.createVecs()
            lower.array[:] = bounds.lower.clip(min=PETSc.NINFINITY)
            upper.array[:] = bounds.upper.clip(max=PETSc.INFINITY)
            self.snes.setVariableBounds(lower, upper)
        return bounds

    def _install_line_search(self) -> None:
        """Replace PETSc's default line search by full steps, which `_before_step` shortens."""
        snes = self.snes
        if snes.getType() != "newtonls" or self._has_our_line_search:
            return
        if not self._options.chosen("snes_linesearch_type"):
            self._has_our_line_search = replace_line_search(snes, b"bt", b"basic")
        if self._has_our_line_search or self._equation.is_projected:
            snes.setLineSearchPreCheck(weakly(self._before_step))

    def _before_step(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Shorten a step before PETSc subtracts it from x. True tells PETSc that it changed."""
        equation = self._equation
        bounds = equation.bounds if equation.is_projected else None
        with self.guard.callback():
            if self._has_our_line_search and self.guard.error is None:
                step.array[:] = search_line(self.snes, x.array_r, step.array_r, self.test, equation)
            elif bounds is not None:
                step.array[:] = bounds.shortened(x.array_r, step.array_r)
        return True

    def _after_solve(self) -> None:
        """Check the step that the SNES has solved for, and undo the effect of the pins on it."""
        if not self.guard.is_running:
            return
        ksp = self.linear.ksp
        step = ksp.getSolution()
        with self.guard.outside_petsc(), self.guard.callback(step):
            is_accepted = self.linear.accept(ksp, ksp.getRhs(), step, is_rough=self.is_iterated)
            self._forcing_term.tighten()
            # PETSc's methods for bounds may solve with a submatrix.
            is_whole = step.size == self._equation.matrix.size[0]
            if is_accepted and is_whole and self._pinned is not None:
                step.array[:] = self._unpinned(step.array_r.copy())

    def _unpinned(self, step: Array) -> Array:
        """Newton's step, given the solution with the pinned Jacobian."""
        null_space = self._pinned
        if null_space is None or null_space is not self._equation.null_space:
            return step
        with np.errstate(all="ignore"):
            step, _ = null_space.unpin(step, self.linear.apply)
            # The step is defined up to a null vector. Take the one that is zero at the pins, where
            # the pinned Jacobian equals the true one, so that a line search sees the right slope.
            return step - null_space.levels(step, at_pins=True)

    def _may_solve_inexactly(self) -> bool:
        """Whether the next step belongs to our default method, and may be solved for inexactly."""
        equation = self._equation
        if self.snes.getType() != "newtonls" or self._options.chosen("ksp_", *_METHOD_OPTIONS):
            return False
        if not self.guard.is_running or not self._checks_steps or self.linear.ksp.rtol != RTOL:
            return False
        # In a system, a loose solve would neglect the small components.
        if not self.linear.is_multigrid or equation.layout.is_system:
            return False
        return self._pinned is None and equation.bounds is None and not equation.is_affine

    def _convergence_error(self, failure: str) -> ConvergenceError:
        snes = self.snes
        causes = [failure]
        if snes.reason < 0:
            causes.append(
                f"SNES stopped with {reason_name(snes)} after {snes.its} iterations of "
                f"{snes.getType()}"
            )
        if self._has_linear_solve_failed:
            causes.append(self.linear.failure())
        if self.guard.fault is not None:
            causes.append(f"on the way, {str(self.guard.fault).rstrip('.')}")
        chosen_methods = self._options.spelled(*_METHOD_OPTIONS)
        if chosen_methods:
            causes.append(f"the default method may do better than {chosen_methods}")

        prefix = self._options.prefix
        return ConvergenceError(
            f"{'; '.join(causes)}. See -{prefix}snes_monitor and -{prefix}ksp_converged_reason."
        )
