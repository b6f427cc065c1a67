"""A nonlinear problem, solved by PETSc's SNES."""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl

from vem_petsc.arrays import Array
from vem_petsc.element.projectors import VALUE
from vem_petsc.errors import ConvergenceError, FormError
from vem_petsc.fem.assemble import of_rank
from vem_petsc.fem.bcs import DirichletBC
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.assembly.assemble import set_bc
from vem_petsc.fem.petsc.assembly.residual import Operator, Residual
from vem_petsc.fem.petsc.solvers import rounding
from vem_petsc.fem.petsc.solvers.callbacks import SNES, explained, owning, weakly
from vem_petsc.fem.petsc.solvers.newton import Newton
from vem_petsc.fem.petsc.solvers.null_space import FloatingPieces
from vem_petsc.fem.petsc.solvers.options import Options, Settings
from vem_petsc.fem.petsc.solvers.residuals import largest, row_sizes
from vem_petsc.fem.space import same_dofs
from vem_petsc.forms.form import Form
from vem_petsc.forms.integrand import depends_on
from vem_petsc.parallel.runtime import PETSc, stage

_STALLED = 1e-8  # A backward error that no method may end with, unless it is asked to.
_WITHOUT_TEST = "snes_convergence_test", "snes_norm_schedule"
_TESTED = (
    PETSc.SNES.ConvergedReason.CONVERGED_FNORM_ABS,
    PETSc.SNES.ConvergedReason.CONVERGED_FNORM_RELATIVE,
)


class NonlinearProblem:
    """Find u with F(u; v) = 0 for all v, by Newton's method from the present values of u.

    Where there is neither a Dirichlet condition nor reaction, u keeps the mean that it had.

    Args:
        F: The residual, a linear form.
        u: The unknown.
        bcs: The Dirichlet conditions.
        J: The Jacobian; by default the exact derivative of the discrete residual.
        petsc_options: Options for this problem alone, without the prefix. The command line
            overrides them.
        petsc_options_prefix: What this problem's options start with on the command line.
        form_compiler_options: Without effect, for DOLFINx's scripts.
        jit_options: Likewise.

    Attributes:
        A: The last Jacobian.
        b: The last residual.
        x: The SNES's vector for the solution.
    """

    def __init__(
        self,
        F: Any,
        u: Function,
        *,
        bcs: Iterable[DirichletBC] | None = (),
        J: Any = None,
        petsc_options: Options | None = None,
        petsc_options_prefix: str = "",
        form_compiler_options: Options | None = None,
        jit_options: Options | None = None,
    ) -> None:
        self._residual = residual = Residual(F, [u], bcs)
        self._operator = residual.operators[0]
        if J is not None and not _is_derivative(J, residual.form, u):
            self._operator = Operator(of_rank(J, 2))
            if not all(same_dofs(V, u.function_space) for V in self._operator.form.function_spaces):
                raise FormError("J's test and trial functions must be of the space of u.")
        self.F, self.J, self.u, self.bcs = residual.form, self._operator.form, u, residual.bcs
        self.A = residual.jacobian
        self.x, self.b = self.A.createVecs()

        self._settings = settings = Settings(petsc_options, petsc_options_prefix)
        self._snes = snes = SNES().create(residual.comm)
        snes.setOptionsPrefix(petsc_options_prefix or None)
        snes.setFunction(weakly(self._function), self.b)
        snes.setJacobian(weakly(self._jacobian), self.A)
        self._newton = Newton(snes, residual, settings, 1e-10, self._measure)
        self._newton.linear.then = weakly(self._unpin)
        with settings.active(), explained(settings.methods):
            snes.setFromOptions()
        snes.setErrorIfNotConverged(False)  # We raise the error, and on every rank.
        self._is_pinned = False  # Whether the KSP's solutions are those of the pinned Jacobian.

    @property
    def solver(self) -> PETSc.SNES:
        """The SNES."""
        return owning(self._snes, self)

    def solve(self) -> Function:
        """Solve with the coefficients' present values, and return `u`.

        Raises:
            ConvergenceError: If the iteration fails. `u` is then its last iterate.
        """
        residual, newton = self._residual, self._newton
        residual.check_boundary_values()
        self.u.x.scatter_forward()
        self.u.x.petsc_vec.copy(self.x)
        self._find_floating_pieces()
        newton.prepare(self._operator.properties)
        with stage("Solve"):
            self._extend_boundary_values()
            self._assign(self.x)
            residual.evaluate(self.x, self.b)  # A fault in the data shows here, as itself.
            try:
                with newton.running(self._methods):
                    self._snes.solve(None, self.x)
            finally:
                self._assign(self.x)
            newton.check(self._failure())
            if newton.linear.is_inner and newton.linear.is_tight and self._is_newtons():
                self._refine()
        self.u.x.petsc_vec.copy(self.x)
        newton.finish(self._operator.properties)
        if self._floating.count:
            self._operator.assemble().mult(self.x, work := self.x.duplicate())
            removed = self._floating.load(self._means)
            self._floating.warn_of_means(-self._means, np.hypot(work.array_r, removed))
        return self.u

    def _methods(self) -> str:
        # The option comes first, since a method such as `aspin` may change the type.
        snes = self._settings.spelled("snes_type")
        snes = snes or f"-{self._settings.prefix}snes_type {self._snes.getType()}"
        return f"{snes} {self._newton.linear.methods()}"

    def _failure(self) -> str | None:
        """Some methods take a fixed number of steps, or stall, and call that convergence."""
        snes = self._snes
        if snes.reason <= 0:
            return "Newton's method did not converge"
        if self._newton.has_error or not self._newton.test.is_strict(snes):
            return None
        if snes.getType() == "ksponly" or self._settings.chosen(*_WITHOUT_TEST):
            return None
        if snes.hasNPC() or snes.reason not in _TESTED:
            self._function(snes, self.x, self.b)
            if (error := self._newton.test.errors(snes)[1]) > _STALLED:
                return f"{self._methods()} stopped with a true residual of {error:.2g}"
        return None

    def _is_newtons(self) -> bool:
        snes = self._snes
        is_exact = self._operator is self._residual.operators[0]
        return is_exact and snes.getType() == "newtonls" and self._newton.test.is_strict(snes)

    def _refine(self) -> None:
        """Take further steps if the Jacobian is ill-conditioned, which no residual reveals."""
        newton, ksp = self._newton, self._newton.linear.ksp
        is_free = self._residual.is_free

        def correction(values: Array) -> Array:
            self.x.array[:] = values
            self._function(self._snes, self.x, self.b)
            newton.check(None)
            return -newton.solve(self.b.array_r)

        if self._snes.its or ksp.reason > 0:  # Otherwise there is no Jacobian, nor any residual.
            x, (free, load) = self.x.array_r.copy(), self.A.createVecs()
            free.array[:] = x * is_free
            self.A.mult(free, load)
            system = load.array_r, row_sizes(self.A), is_free, self._solve_pinned
            with newton.linear.keeping_counts():
                rounding.refine(self._residual.comm, x, *system, correction)
            self.x.array[:] = x
            self._assign(self.x)

    def _assign(self, x: PETSc.Vec) -> None:
        """Give u the values x, but with its own means: so no method can make those drift."""
        if self._floating.count:
            values, x = x.array_r, x.copy()
            x.array[:] += self._levels - self._floating.levels(values, self._floating.integrals)
        self._residual.assign(x)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        with self._newton.guard(out):
            self._assign(x)
            self._residual.evaluate(x, out)
            if self._floating.count:
                self._means = self._floating.means(out.array_r)
                out.array[:] -= self._floating.load(self._means)

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        self._assign(x)
        self._newton.guard_jacobian(self._assemble)
        if J != P:  # Under -snes_mf_operator.
            J.assemble()

    def _assemble(self) -> None:
        A = self._residual.combine((1.0, self._operator))
        if self._floating.count:
            diagonal = A.getDiagonal()
            self._pin = diagonal.array[:] = self._floating.point_pin(diagonal.array_r)
            A.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)

    def _measure(self) -> tuple[Array, float]:
        return row_sizes(self._operator.matrix), largest(self._residual.comm, self.u.x.array)

    def _extend_boundary_values(self) -> None:
        """Spread a change of the boundary values inwards: a jump there would mislead Newton."""
        change, load = self.A.createVecs()
        set_bc(change, self.bcs, self.x)
        if change.norm() > 0:
            self._operator.assemble().mult(change, load)
            load.array[self._residual.fixed] = 0
            self._assemble()
            with contextlib.suppress(ConvergenceError):  # The Jacobian may be singular at first.
                self.x.array[:] -= self._solve_pinned(load.array_r)
            set_bc(self.x, self.bcs)

    def _find_floating_pieces(self) -> None:
        """A term that depends on u counts wherever it is, though it may vanish for now."""
        self._operator.assemble()
        sees_constants = self._operator.properties.sees_constants.copy()
        owners = self.F.mesh.geometry.cells.polygons.owners
        for integral in self.J.integrals:
            cells = owners[integral.entities] if integral.on_sides else integral.entities
            for integrand in integral.integrands:
                for key, node in integrand.coefficients.items():
                    if depends_on({key: node}, self.u):
                        sees_constants[np.ix_([d == VALUE for d in key], cells)] = True
        V = self.u.function_space
        self._floating = FloatingPieces(V, self._residual.is_fixed, sees_constants)
        if self._floating.count:
            self._levels = self._floating.levels(self.x.array_r, self._floating.integrals)

    def _solve_pinned(self, b: Array) -> Array:
        self._is_pinned = True
        try:
            return self._newton.solve(b)
        finally:
            self._is_pinned = False

    def _unpin(self, step: PETSc.Vec) -> None:
        """Replace the step that the pinned Jacobian gave by Newton's step."""
        floating, linear = self._floating, self._newton.linear
        if self._is_pinned or not floating.count or linear.ksp.getOperators()[0] != self.A:
            return
        with self._newton.guard(step), linear.keeping_counts(), np.errstate(all="ignore"):
            values = floating.unpinning(self._pin, self._solve_pinned)(step.array_r.copy())[0]
            # Its means are free. With none at the pin, a line search sees the right slope.
            step.array[:] = values - floating.levels(values, self._pin)


def _is_derivative(J: Any, F: Form, u: Function) -> bool:
    """Whether J is UFL's derivative of F, which the exact one then replaces."""
    given = J.ufl_form if isinstance(J, Form) else J
    return isinstance(given, ufl.Form) and given.equals(ufl.derivative(F.ufl_form, u))
