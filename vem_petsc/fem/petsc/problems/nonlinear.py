"""A nonlinear problem, solved by PETSc's SNES."""

import contextlib
import functools
from collections.abc import Iterable, Sequence
from typing import Any

import ufl

from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.assembly.petsc import add_constrained, create_matrix, set_bc
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.backward_error import RowSizes, times
from vem_petsc.fem.petsc.callbacks import SNES, explained, owning, weakly
from vem_petsc.fem.petsc.checks.conditioning import Conditioning
from vem_petsc.fem.petsc.linear.transposed import solve_afresh
from vem_petsc.fem.petsc.options import Options, ProblemOptions
from vem_petsc.fem.petsc.problems.adjoint import Adjoint, Control, Solved
from vem_petsc.fem.petsc.problems.block_system import BlockSystem
from vem_petsc.fem.petsc.snes.convergence import NEAR
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.fem.petsc.snes.newton import Newton
from vem_petsc.forms.form import Form
from vem_petsc.parallel.runtime import PETSc, stage
from vem_petsc.porting.keywords import check_ignorable
from vem_petsc.utilities.arrays import Array

_WITHOUT_TEST = "snes_convergence_test", "snes_norm_schedule"
_TESTED = (
    PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS,
    PETSc.SNES.ConvergedReason.CONVERGED_FNORM_RELATIVE,
)


class NonlinearProblem:
    """Find u with F(u; v) = 0 for all v, by Newton's method from the present values of u.

    Where constants or rigid motions change nothing, u keeps the means that it had.

    Args:
        F: The residual, a linear form; or a list of them.
        u: The unknown, or a list of them.
        bcs: The Dirichlet conditions.
        J: The Jacobian; by default the exact derivative of the discrete residual.
        P: Like J, a form from which the preconditioner is made.
        kind: With "nest" and lists of forms, `A` and `P_mat` are nests of copies of the blocks.
        null_space: Functions or expressions that span the null space, or `[]` if there is none.
            By default it is found.
        bounds: The pair (lower, upper) of numbers, functions or None, between which u must stay.
            For a mixed space or a list of unknowns, each may be a list.
        petsc_options: Options for this problem alone, without the prefix. The command line
            overrides them.
        petsc_options_prefix: What this problem's options start with on the command line.
        form_compiler_options: Without effect, for DOLFINx's scripts.
        jit_options: Likewise.

    Attributes:
        b: The last residual.
        x: The SNES's vector for the solution.
    """

    _is_solved = _has_jacobian = False

    def __init__(
        self,
        F: Any,
        u: Any,
        *,
        bcs: Iterable[DirichletBC] | None = (),
        J: Any = None,
        P: Any = None,
        kind: Any = None,
        null_space: Sequence[Any] | None = None,
        bounds: Sequence[Any] | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
        entity_maps: Sequence[object] | None = None,
    ) -> None:
        check_ignorable("form_compiler_options", form_compiler_options)
        check_ignorable("entity_maps", entity_maps)
        self._statement = statement = BlockSystem(F, u, kind)
        self.u, self._u = statement.unknown(u, is_read=True)
        J = None if J is None or _is_derivative(J, F, u) else statement.form(J)
        conditions = statement.conditions(bcs)
        stated = statement.spanning(null_space)
        self._residual = residual = Equation(statement.form(F), [self._u], conditions, stated, J)
        self._operator = residual.tangent
        self.F, self.J, self.bcs = residual.form, self._operator.form, residual.bcs
        statement.label(self.F, self.J)
        self.preconditioner = statement.preconditioner(P, residual.V)
        self._A = residual.jacobian
        self._P = None if P is None else create_matrix(self.preconditioner)
        self.x, self.b = self._A.createVecs()
        self._is_checked = False
        self._solved: Solved | None = None
        self._bounds = [] if bounds is None else bounds

        self._settings = settings = ProblemOptions(petsc_options, petsc_options_prefix)
        self._snes = snes = SNES().create(residual.comm)
        snes.setOptionsPrefix(petsc_options_prefix or None)
        snes.setFunction(weakly(self._function), self.b)
        snes.setJacobian(weakly(self._jacobian), self._A, self._P)
        read_bounds = statement.bounds(bounds, residual.V, residual.is_free)
        self._newton = Newton(
            snes, residual, settings, 1e-10, self._measure, statement.names, self._P, read_bounds
        )
        with settings.active(), explained(settings.methods):
            snes.setFromOptions()
        snes.setErrorIfNotConverged(False)  # We raise the error, and on every rank.

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES."""
        return owning(self._snes, self)

    @property
    def A(self) -> PETSc.Mat:
        """The last Jacobian."""
        return self._statement.shown(self._A)

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The last matrix of P, if any."""
        return self._P and self._statement.shown(self._P)

    def solve(self) -> Any:
        """Solve with the coefficients' present values, and return `u`.

        Raises:
            ConvergenceError: If the iteration fails. `u` is then its last iterate.
        """
        residual = self._residual
        newton = self._newton
        self._solved = None
        residual.check_boundary_values()
        self._statement.collect()
        self._u.x.scatter_forward()
        self._u.x.petsc_vec.copy(self.x)
        newton.begin(self.x)
        newton.connect()
        if not self._is_checked:  # It may cost a factorisation, and the spaces do not change.
            residual.check_pair()
            self._is_checked = True
        try:
            with stage("Solve"):
                self._iterate()
        finally:
            self._statement.distribute()
        self._u.x.petsc_vec.copy(self.x)
        residual.warn_of_means()
        self._is_solved = True
        self._solved = Solved(self.u, [self.F], self.bcs, self._bounds)
        return self.u

    def gradient(self, J: ufl.Form | Form, m: Control | Sequence[Control]) -> Any:
        """As `LinearProblem.gradient`.

        The exact Jacobian is assembled at the solution. It gets a solver of its own, whose options
        have the further prefix ``adjoint_``. A dof that rests on a bound is taken to stay there.
        """
        solved = Solved.checked(self._solved)
        residual = self._residual
        residual.evaluate(self.x, self.b.duplicate())
        is_free = residual.is_free & ~residual.is_active
        solve = functools.partial(
            solve_afresh,
            residual.operators[0],
            residual.layout,
            is_free,
            residual.null_space,
            self._settings.inner("adjoint_"),
        )
        adjoint = Adjoint(self._statement, self._u, [(1.0, self.F)], is_free, solve)
        return adjoint.gradient(J, m, solved, residual.null_source.stated or ())

    def _start_from(self, u: Function) -> None:
        """Let the next solve start from a solution on another mesh."""
        self._u.interpolate(u)
        self._statement.distribute()

    def _iterate(self) -> None:
        residual = self._residual
        newton = self._newton
        self._has_jacobian = False
        self._extend_boundary_values()
        residual.assign(self.x)
        residual.evaluate(self.x, self.b)  # Bad data raises its own error here, outside SNES.
        try:
            with newton.running(self._methods):
                self._snes.solve(None, self.x)
        finally:
            residual.assign(self.x)
        newton.finish(self._failure())
        is_newton = newton.is_iterated and self._snes.getType() == "newtonls"
        if is_newton and newton.linear.is_tight and newton.test.is_strict(self._snes):
            self._check_conditioning()

    def _methods(self) -> str:
        # The option comes first, since a method such as `aspin` may change the type.
        snes = self._settings.spelled("snes_type")
        snes = snes or f"-{self._settings.prefix}snes_type {self._snes.getType()}"
        return f"{snes} {self._newton.linear.describe()}"

    def _failure(self) -> str | None:
        """Some methods take a fixed number of steps, or stall, and call that convergence."""
        snes = self._snes
        if snes.reason <= 0:
            return "Newton's method did not converge"
        test = self._newton.test
        if self._newton.guard.error is not None or not test.is_strict(snes):
            return None
        if snes.getType() == "ksponly" or self._settings.chosen(*_WITHOUT_TEST):
            return None
        if snes.getType().startswith("vi") and not test.measures(snes):
            return None
        if snes.hasNPC() or snes.reason not in _TESTED:
            self._function(snes, self.x, self.b)
            if (error := test.error(snes)) > NEAR:
                return f"{self._methods()} stopped with a true residual of {error:.2g}"
        return None

    def _check_conditioning(self) -> None:
        """Take further steps if the Jacobian is ill-conditioned, which no residual reveals."""
        residual = self._residual
        newton = self._newton
        linear = self._newton.linear
        if self._operator is not residual.operators[0] or not self._has_jacobian:
            return

        def correction(values: Array) -> Array:
            self.x.array[:] = values
            self._function(self._snes, self.x, self.b)
            newton.guard.raise_error()
            return -newton.step(self.b.array_r * system.is_free)

        system = linear.system
        x = self._u.x.petsc_vec.array_r.copy()
        is_regular = self._operator.properties.is_definite and residual.null_source.stated is None
        conditioning = Conditioning(
            residual.V, system.rows, system.is_free, linear.apply, is_regular, residual.null_space
        )
        # The last steps of an inexact Newton method have shared one multigrid, which serves here.
        linear.ksp.pc.setReusePreconditioner(linear.is_multigrid)
        try:
            conditioning.improve(x, times(self._A, x * system.is_free), correction)
        finally:
            linear.ksp.pc.setReusePreconditioner(False)
            self.x.array[:] = x
            residual.assign(self.x)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        with self._newton.guard.callback(out):
            self._residual.assign(x)
            self._residual.evaluate(x, out)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        self._residual.assign(x)
        self._newton.jacobian(self._linearize)
        if J.getType() == "mffd":  # Under -snes_mf_operator.
            J.assemble()

    def _linearize(self) -> None:
        if self._P is not None and self.preconditioner is not None:
            self._P.zeroEntries()
            add_constrained(self._P, self.preconditioner, self.bcs)
        self._newton.linearize((1.0, self._operator), is_first=not self._has_jacobian)
        self._has_jacobian = True

    def _measure(self) -> tuple[RowSizes, Array]:
        if not self._has_jacobian:  # Some methods never ask for it.
            self._linearize()
        residual = self._residual
        x = self._u.x.array[: self.x.local_size]
        if residual.is_projected:  # The solver's matrix has lost the rows of the last contacts.
            return residual.row_sizes(self._operator), x
        return self._newton.linear.system.rows, x

    def _extend_boundary_values(self) -> None:
        """Spread a change of the boundary values inwards: a jump there would mislead Newton."""
        residual = self._residual
        change = self.x.duplicate()
        change.zeroEntries()
        set_bc(change, self.bcs, self.x)
        if change.norm() == 0:
            return
        load = times(self._operator.assemble(), change.array_r) * residual.is_free
        self._linearize()
        with contextlib.suppress(ConvergenceError):  # The Jacobian may be singular at first.
            self.x.array[:] -= self._newton.linear.apply(load)
        set_bc(self.x, self.bcs)
        if residual.bounds is not None:
            self.x.array[:] = residual.bounds.clip(self.x.array_r)
        self._has_jacobian = False


def _is_derivative(J: Any, F: Any, u: Any) -> bool:
    """Whether J is UFL's derivative of F, which the exact one then replaces."""
    given, residual = (each.ufl_form if isinstance(each, Form) else each for each in (J, F))
    if not all(isinstance(each, ufl.Form) for each in (given, residual)):
        return False
    return isinstance(u, ufl.Coefficient) and given.equals(ufl.derivative(residual, u))
