"""A nonlinear problem, solved by PETSc's SNES."""

import contextlib
import functools
from collections.abc import Iterable, Sequence

import ufl

from vem_petsc.errors import ConvergenceError
from vem_petsc.fem.assembly.arguments import BilinearForms, Kind, LinearForms
from vem_petsc.fem.assembly.matrices import form_matrix, refill_constrained
from vem_petsc.fem.assembly.petsc import set_bc
from vem_petsc.fem.assembly.residual import Term
from vem_petsc.fem.bcs.dirichlet import DirichletBC
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.backward_error import RowSizes, times
from vem_petsc.fem.petsc.callbacks import SNES, explained, owning, weakly
from vem_petsc.fem.petsc.checks.conditioning import Conditioning
from vem_petsc.fem.petsc.linear.transposed import solve_afresh
from vem_petsc.fem.petsc.options import Options, ProblemOptions
from vem_petsc.fem.petsc.problems.adjoint import Adjoint, Differentiable, SignedForm, SolveRecord
from vem_petsc.fem.petsc.problems.block_system import BlockSystem, NullVector, Unknowns
from vem_petsc.fem.petsc.snes.bounds import StatedBounds, bounds_reader, is_variational_inequality
from vem_petsc.fem.petsc.snes.convergence import ACCEPTABLE_ERROR
from vem_petsc.fem.petsc.snes.equation import Equation
from vem_petsc.fem.petsc.snes.newton import Newton
from vem_petsc.forms.form import Form
from vem_petsc.parallel.runtime import PETSc, stage
from vem_petsc.porting.keywords import check_ignorable
from vem_petsc.utilities.arrays import Array

_RTOL = 1e-10  # The default of -snes_rtol.

# With one of these options, the user replaces or skips our convergence test.
_TEST_OPTIONS = "snes_convergence_test", "snes_norm_schedule"
# These converged reasons mean that the residual was tested, and is small.
_RESIDUAL_REASONS = (
    PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS,
    PETSc.SNES.ConvergedReason.CONVERGED_FNORM_RELATIVE,
)


class NonlinearProblem(Differentiable):
    """A nonlinear variational problem: find u with F(u; v) = 0 for all v.

    Newton's method starts from the present values of u. If u is determined only up to constants or
    rigid motions, it keeps the means of that first guess.

    Args:
        F: The residual, which is a linear form in v; or a list with a form for each unknown.
        u: The unknown, or a list of unknowns.
        bcs: The Dirichlet conditions.
        J: The Jacobian's form. By default it is the exact derivative of the discrete residual.
        P: A form like J, from whose matrix the preconditioner is made.
        kind: With "nest" and lists of forms, `A` and `P_mat` are nests of copies of the blocks.
        null_space: Functions or expressions that span the null space, or `[]` if there is none.
            By default the null space is detected.
        bounds: The pair (lower, upper) of numbers, functions or None, between which u must stay.
            For a mixed space or a list of unknowns, each of the two may be a list.
        petsc_options: PETSc's options for this problem alone, without the prefix. The command line
            overrides them.
        petsc_options_prefix: The prefix of this problem's options on the command line.
        form_compiler_options: Without effect, for DOLFINx's scripts.
        jit_options: Without effect, for DOLFINx's scripts.
        entity_maps: Without effect, since a submesh knows its parent.

    Attributes:
        b: The vector of the last residual.
        x: The SNES's vector for the solution.
    """

    def __init__(
        self,
        F: LinearForms,
        u: Unknowns,
        *,
        bcs: Iterable[DirichletBC] | None = (),
        J: BilinearForms | None = None,
        P: BilinearForms | None = None,
        kind: Kind = None,
        null_space: Sequence[NullVector] | None = None,
        bounds: StatedBounds | None = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
        entity_maps: Sequence[object] | None = None,
    ) -> None:
        check_ignorable("form_compiler_options", form_compiler_options)
        check_ignorable("entity_maps", entity_maps)
        self._block_system = blocks = BlockSystem([F, J, P], u, kind)
        self.u = u
        self._u = blocks.residual_unknown(u)

        # Our exact derivative replaces UFL's, which does not differentiate the stabilisation's
        # weights.
        jacobian = None if J is None or _is_ufl_derivative(J, F, u) else blocks.form(J)
        conditions = blocks.conditions(bcs)
        stated_null_space = blocks.null_space(null_space)
        equation = Equation(blocks.form(F), [self._u], conditions, stated_null_space, jacobian)
        self._equation = equation
        self.F = equation.form
        self.J = equation.tangent.form
        self.bcs = equation.bcs
        blocks.label(self.F, self.J)

        self.preconditioner = blocks.preconditioner(P, equation.V)
        self._P = None if self.preconditioner is None else form_matrix(self.preconditioner)
        self.x, self.b = equation.jacobian.createVecs()
        self._bounds = bounds
        self._has_jacobian = False  # Whether the present iteration has assembled a Jacobian.
        self._has_checked_pair = False
        self._is_solved = False

        self._options = options = ProblemOptions(petsc_options, petsc_options_prefix)
        self._snes = snes = SNES().create(equation.comm)
        snes.setOptionsPrefix(petsc_options_prefix or None)
        snes.setFunction(weakly(self._function), self.b)
        snes.setJacobian(weakly(self._jacobian), equation.jacobian, self._P)
        read_bounds = bounds_reader(bounds, equation.V, equation.is_free)
        self._newton = Newton(
            snes, equation, options, _RTOL, self._measure, blocks.field_names, self._P, read_bounds
        )
        with options.active(), explained(options.methods):
            snes.setFromOptions()
        snes.setErrorIfNotConverged(False)  # We raise the error ourselves, and on every rank.

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES."""
        return owning(self._snes, self)

    @property
    def A(self) -> PETSc.Mat:
        """The matrix of the last Jacobian."""
        return self._block_system.user_matrix(self._equation.jacobian)

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The last matrix of the form P, if there is one."""
        return None if self._P is None else self._block_system.user_matrix(self._P)

    def solve(self) -> Unknowns:
        """Solve with the present values of the coefficients, and return `u`.

        Raises:
            ConvergenceError: If the iteration fails. `u` then holds its last iterate.
        """
        equation = self._equation
        self._last_solve = None
        equation.check_boundary_values()
        self._block_system.collect()
        self._u.x.scatter_forward()
        self._u.x.petsc_vec.copy(self.x)

        self._newton.begin(self.x)
        self._newton.connect()
        if not self._has_checked_pair:  # Check only once, since it may cost a factorisation.
            equation.check_inf_sup()
            self._has_checked_pair = True
        try:
            with stage("Solve"):
                self._iterate()
        finally:
            self._block_system.distribute()

        self._u.x.petsc_vec.copy(self.x)
        equation.warn_of_means()
        self._is_solved = True
        self._last_solve = SolveRecord(self.u, [self.F], self.bcs, self._bounds)
        return self.u

    def _adjoint(self, solve: SolveRecord) -> Adjoint:
        equation = self._equation
        equation.evaluate(self.x, self.b.duplicate())  # This finds the active set.
        is_free = equation.is_free & ~equation.is_active
        solve_transposed = functools.partial(
            solve_afresh,
            equation.operators[0],
            equation.layout,
            is_free,
            equation.null_space,
            self._options.inner("adjoint_"),
        )
        return Adjoint(
            blocks=self._block_system,
            u=self._u,
            residual=[SignedForm(1.0, self.F)],
            is_free=is_free,
            solve_transposed=solve_transposed,
            null_space=equation.null_source.stated or (),
        )

    def _start_from(self, u: Function) -> None:
        """Let the next solve start from a solution on another mesh."""
        self._u.interpolate(u)
        self._block_system.distribute()

    def _iterate(self) -> None:
        equation = self._equation
        newton = self._newton
        snes = self._snes
        self._has_jacobian = False
        self._extend_boundary_values()
        equation.assign(self.x)
        equation.evaluate(self.x, self.b)  # Bad data raises its own error here, outside the SNES.

        try:
            with newton.running(self._describe_methods):
                snes.solve(None, self.x)
        finally:
            equation.assign(self.x)
        newton.finish(self._failure())

        is_newton = newton.is_iterated and snes.getType() == "newtonls"
        if is_newton and newton.linear.is_tight and newton.test.has_default_tolerances(snes):
            self._check_conditioning()

    def _extend_boundary_values(self) -> None:
        """If x misses the Dirichlet values, spread the difference inwards by one linear solve.

        A jump at the boundary would mislead Newton's method.
        """
        equation = self._equation
        change = self.x.duplicate()
        change.zeroEntries()
        set_bc(change, self.bcs, self.x)
        if change.norm() == 0:
            return

        load = times(equation.tangent.assemble(), change.array_r) * equation.is_free
        self._linearize()
        with contextlib.suppress(ConvergenceError):  # The first Jacobian may be singular.
            self.x.array[:] -= self._newton.linear.apply(load)
        set_bc(self.x, self.bcs)
        if equation.bounds is not None:
            self.x.array[:] = equation.bounds.clip(self.x.array_r)
        self._has_jacobian = False

    def _failure(self) -> str | None:
        """Say what went wrong in the last iteration, or return None if its result stands.

        Some methods take a fixed number of steps, or stall, and report that as convergence.
        """
        snes = self._snes
        if snes.reason <= 0:
            return "Newton's method did not converge"
        if self._newton.guard.error is not None or not self._promises_small_residual():
            return None
        is_tested = snes.reason in _RESIDUAL_REASONS and not self._newton.test.was_overruled(snes)
        if is_tested and not snes.hasNPC():
            return None

        self._function(snes, self.x, self.b)
        error = self._newton.test.backward_error(snes)
        if error > ACCEPTABLE_ERROR:
            return f"{self._describe_methods()} stopped with a true residual of {error:.2g}"
        return None

    def _promises_small_residual(self) -> bool:
        """Whether the user has kept the default convergence test, and that test is applicable."""
        snes = self._snes
        test = self._newton.test
        if not test.has_default_tolerances(snes):
            return False
        if snes.getType() == "ksponly" or self._options.chosen(*_TEST_OPTIONS):
            return False
        return not is_variational_inequality(snes) or test.can_measure(snes)

    def _describe_methods(self) -> str:
        """The methods in use, spelled as options."""
        # The user's own option is preferred, since a method such as `aspin` changes the type.
        snes_type = self._options.spelled("snes_type")
        if not snes_type:
            snes_type = f"-{self._options.prefix}snes_type {self._snes.getType()}"
        return f"{snes_type} {self._newton.linear.describe()}"

    def _check_conditioning(self) -> None:
        """Take further steps if the Jacobian is ill-conditioned, which no residual reveals."""
        equation = self._equation
        newton = self._newton
        linear = newton.linear
        is_exact_jacobian = equation.tangent is equation.operators[0]
        if not is_exact_jacobian or not self._has_jacobian:
            return
        system = linear.system

        def correction(values: Array) -> Array:
            self.x.array[:] = values
            self._function(self._snes, self.x, self.b)
            newton.guard.raise_error()
            return -newton.step(self.b.array_r * system.is_free)

        x = self._u.x.petsc_vec.array_r.copy()
        is_regular = equation.tangent.properties.is_definite and equation.null_source.stated is None
        conditioning = Conditioning(
            equation.V, system.rows, system.is_free, linear.apply, is_regular, equation.null_space
        )
        # The last steps of an inexact Newton method shared one multigrid. Reuse it here.
        linear.ksp.pc.setReusePreconditioner(linear.is_multigrid)
        try:
            conditioning.improve(x, times(equation.jacobian, x * system.is_free), correction)
        finally:
            linear.ksp.pc.setReusePreconditioner(False)
            self.x.array[:] = x
            equation.assign(self.x)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """The SNES's callback for the residual."""
        with self._newton.guard.callback(out):
            self._equation.assign(x)
            self._equation.evaluate(x, out)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        """The SNES's callback for the Jacobian."""
        self._equation.assign(x)
        self._newton.run_jacobian_callback(self._linearize)
        if J.getType() == "mffd":  # The Jacobian is matrix-free, under -snes_mf_operator.
            J.assemble()

    def _linearize(self) -> None:
        """Assemble the Jacobian and P at the present u, and give them to the linear solver."""
        if self.preconditioner is not None:
            refill_constrained(self._P, self.preconditioner, self.bcs)
        self._newton.linearize(Term(1.0, self._equation.tangent), is_first=not self._has_jacobian)
        self._has_jacobian = True

    def _measure(self) -> tuple[RowSizes, Array]:
        """The row sizes of the Jacobian and the owned dofs of u, for the convergence test."""
        if not self._has_jacobian:  # Some methods never ask for a Jacobian.
            self._linearize()
        equation = self._equation
        x = self._u.x.array[: self.x.local_size]
        if equation.is_projected:  # The solver's matrix has lost the rows of the last active set.
            return equation.row_sizes(equation.tangent), x
        return self._newton.linear.system.rows, x


def _is_ufl_derivative(J: BilinearForms, F: LinearForms, u: Unknowns) -> bool:
    """Whether J equals `ufl.derivative(F, u)`."""
    jacobian = J.ufl_form if isinstance(J, Form) else J
    residual = F.ufl_form if isinstance(F, Form) else F
    if not isinstance(jacobian, ufl.Form) or not isinstance(residual, ufl.Form):
        return False
    return isinstance(u, ufl.Coefficient) and jacobian.equals(ufl.derivative(residual, u))
