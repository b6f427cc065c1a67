"""A nonlinear problem, solved by PETSc's SNES."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl

from vem_petsc.arrays import Array
from vem_petsc.element.projectors import VALUE
from vem_petsc.errors import FormError
from vem_petsc.fem.assemble import of_rank
from vem_petsc.fem.bcs import DirichletBC
from vem_petsc.fem.function import Function
from vem_petsc.fem.petsc.assembly.assemble import set_bc
from vem_petsc.fem.petsc.assembly.residual import Operator, Residual
from vem_petsc.fem.petsc.solvers.linear import Options
from vem_petsc.fem.petsc.solvers.newton import Newton
from vem_petsc.fem.petsc.solvers.null_space import FloatingPieces
from vem_petsc.fem.space import same_dofs
from vem_petsc.forms.form import Form
from vem_petsc.forms.integrand import depends_on
from vem_petsc.parallel.runtime import PETSc, stage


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

    Attributes:
        solver: The SNES.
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

        self.solver = PETSc.SNES().create(residual.comm)
        self.solver.setOptionsPrefix(petsc_options_prefix or None)
        self.solver.setFunction(self._function, self.b)
        self.solver.setJacobian(self._jacobian, self.A)
        self._newton = Newton(self.solver, self.A, petsc_options, petsc_options_prefix)
        with self._newton.options(snes_rtol=1e-10):
            self.solver.setFromOptions()
        self.solver.setErrorIfNotConverged(False)  # We raise the error, and on every rank.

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
            residual.assign(self.x)
            residual.evaluate(self.x, self.b)  # A fault in the data shows here, as itself.
            self._iterate()
            if newton.should_retry():
                self._iterate()
        residual.assign(self.x)
        newton.check(None if self.solver.reason > 0 else "Newton's method did not converge")
        newton.finish(self._operator.properties)
        if self._floating.count:
            self._operator.assemble().mult(self.x, work := self.x.duplicate())
            self._floating.warn_of_means(-self._means, np.hypot(work.array_r, self._removed()))
        return self.u

    def _iterate(self) -> None:
        with self._newton.options():
            self.solver.solve(None, self.x)

    def _function(self, snes: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
        with self._newton.guard(out):
            self._residual.assign(x)
            self._residual.evaluate(x, out)
            if self._floating.count:
                self._means = self._floating.means(out.array_r)
                out.array[:] -= self._removed()

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
        self._residual.assign(x)
        self._newton.guard_jacobian(self._assemble)
        if J != P:  # Under -snes_mf_operator.
            J.assemble()

    def _assemble(self) -> None:
        A = self._residual.combine((1.0, self._operator))
        if self._floating.count:
            diagonal = A.getDiagonal()
            self._pin = diagonal.array[:] = self._floating.point_pin(diagonal.array_r)
            A.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)

    def _extend_boundary_values(self) -> None:
        """Spread a change of the boundary values inwards: a jump there would mislead Newton."""
        change, load = self.A.createVecs()
        set_bc(change, self.bcs, self.x)
        if change.norm() > 0:
            self._operator.assemble().mult(change, load)
            load.array[self._residual.fixed] = 0
            self._assemble()
            with self._newton.options():
                self.solver.ksp.solve(load, change)
            if self.solver.ksp.reason > 0 and np.isfinite(change.norm()):
                self.x.axpy(-1.0, change)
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
            with self._newton.options():
                self.solver.setLineSearchPreCheck(self._keep_means)

    def _removed(self) -> Array:
        """What is taken from the residual so that it has zero mean on each floating piece."""
        return self._means[self._floating.labels] * self._floating.integrals

    def _keep_means(self, x: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Replace the step that the pinned Jacobian gave by Newton's step of zero mean."""

        def solve_pinned(b: Array) -> Array:
            solution, load = self.A.createVecs()
            load.array[:] = b
            self.solver.ksp.solve(load, solution)
            return solution.array_r.copy()

        if self._floating.count:
            with self._newton.guard(step), np.errstate(all="ignore"):
                b = self.b.array_r.copy()
                step.array[:] = self._floating.solve_with_means(b, self._pin, solve_pinned)[0]
        return True


def _is_derivative(J: Any, F: Form, u: Function) -> bool:
    """Whether J is UFL's derivative of F, which the exact one then replaces."""
    given = J.ufl_form if isinstance(J, Form) else J
    return isinstance(given, ufl.Form) and given.equals(ufl.derivative(F.ufl_form, u))
