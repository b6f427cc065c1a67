"""Trials of the problems that do not depend on time. Each kind of case has a method."""

import numpy as np
import ufl

from generated import oracle
from generated.trial import EPSILON, Disagreement, NothingToCompare, Trial, scaled_form
from vem_petsc import ConvergenceError, fem, mesh
from vem_petsc.fem import petsc


class SteadyTrial(Trial):
    def __init__(self, case, comm):
        super().__init__(case, comm)
        self.load_scale = fem.Constant(self.model.mesh, 1.0)  # The gradient is taken by it.
        self.scaled_load = scaled_form(self.load_scale, self.L) if case.has_gradient else self.L

    def linear(self):
        options = self.options()
        if self.case.flaw == "unstated" and self.null_space:
            options["null_space"] = []
            self.T = self.T[:, :0]
        system = self.factorize(self.A)
        problem = petsc.LinearProblem(self.a, self.scaled_load, **options)
        if self.case.method == "seen":
            assert problem.solver.getOperators()[0].size == problem.A.size == self.A.shape

        self._check_solution(problem, system)
        if not self.null_space and not self.is_singular:
            self._check_transposed_solve(problem, system.condition)
        self._check_gradient(problem, self.A, system)

    def jacobi(self):
        msh = self.model.mesh
        centres = fem.functionspace(msh, ("DG", 0)).tabulate_dof_coordinates()
        is_right = (centres[:, 0] - self.model.origin[0]) / self.case.size > 0.4
        halves = mesh.meshtags(msh, 2, np.arange(len(centres)), is_right.astype(np.int32))

        system = self.factorize(self.A)
        problem = petsc.JacobiProblem(self.a, self.scaled_load, subdomains=halves, **self.options())
        self._check_solution(problem, system)
        self._check_gradient(problem, self.A, system)

    def nonlinear(self):
        """A dense Newton step from the library's solution must be negligible."""
        u = fem.Function(self.V)
        cubic = self.model.cubic(u)
        # Away from the first guess, the cubic term removes every null vector but the pressure's.
        self.set_null_space(self.model.free_pressure())
        F = self.model.stiffness(u) + cubic - self.scaled_load
        problem = petsc.NonlinearProblem(F, u, **self.options())
        solution = oracle.dofs_of(problem.solve())

        jacobian = self.A + oracle.matrix(ufl.derivative(cubic, u))
        system = self.factorize(jacobian)
        residual = self.A @ solution + oracle.vector(cubic) - self.b
        expected = np.where(self.is_fixed, self.values, solution)
        expected[self.free] -= system.solve(residual[self.free])
        self.compare(solution, expected, system.condition)
        self._check_gradient(problem, jacobian, system)

    def bounded(self):
        """With the library's contact set, the dense solution must meet all the inequalities."""
        unit = self.case.units[0]
        obstacle = fem.Function(self.V)
        obstacle.interpolate((-0.02 - (self.model.x[0] - 0.5) ** 2 / 5) / unit)
        lower = oracle.dofs_of(obstacle)
        upper = 3 / unit

        u = fem.Function(self.V)
        push = 3 * self.case.factors[0] * ufl.TestFunction(self.V) * self.model.dx
        F = self.model.stiffness(u) + push - self.L
        self.set_null_space([])
        petsc.NonlinearProblem(F, u, bounds=(obstacle, upper), **self.options()).solve()
        solution = oracle.dofs_of(u)

        # The oracle fixes the dofs that are in contact, and solves for the others.
        force_signs = (solution == lower).astype(float) - (solution == upper)
        is_in_contact = (force_signs != 0) & ~self.is_fixed
        self.free = np.flatnonzero(~self.is_fixed & ~is_in_contact)
        self.T = np.zeros((len(self.free), 0))
        system = self.factorize(self.A)
        b = self.b - oracle.vector(push)
        expected = np.where(is_in_contact, solution, self.values)
        expected[self.free] = system.solve((b - self.A @ expected)[self.free])
        self.compare(solution, expected, system.condition)

        forces = (self.A @ expected - b) / (np.abs(self.A) @ np.abs(expected) + np.abs(b))
        has_wrong_force = ((force_signs * forces)[is_in_contact] < -1e-8).any()
        is_thin = self.case.stretch > 10  # The higher moments of thin cells have no bounds.
        is_outside = (solution < lower) | (solution > upper)
        breaks_bounds = not is_thin and is_outside[self.free].any()
        if has_wrong_force or breaks_bounds:
            raise Disagreement("the contact set is wrong")

    def eigen(self):
        case = self.case
        model = self.model
        count = min(1 + case.seed % 6, len(self.free) // 8)
        if count == 0:
            raise NothingToCompare

        # EigenProblem hardly stabilises a mass term, unless it is that of a tangent field.
        stabilization = 1 if case.equation == "maxwell" else 1e-7
        metadata = {"stabilization": stabilization, "quadrature_degree": 2 * case.order + 2}
        mass_dx = model.dx(metadata=metadata)
        u = ufl.TrialFunction(self.V)
        a = model.stiffness(u, mass_dx)
        A = self.on_free_dofs(oracle.matrix(a))
        M = self.on_free_dofs(oracle.matrix(model.mass(u, mass_dx)))
        self.set_null_space(model.free_pressure())
        expected = oracle.lowest_eigenvalues(A, M, self.T, self.sizes[self.free], -1.0, count)

        options = self.options()
        if case.method in ("lu", "bcgs"):
            # Any option makes the library use SLEPc, so a small problem gets none.
            options["petsc_options"] = {"eps_tol": 1e-10} if len(self.free) > 120 else {}
        eigenvalues, modes = petsc.EigenProblem(a, model.mass(u), **options).solve(count)

        vectors = np.array([oracle.dofs_of(mode)[self.free] for mode in modes])
        if not np.allclose(vectors @ M @ vectors.T, np.eye(count), atol=1e-6):
            raise Disagreement("the eigenfunctions are not orthonormal")
        condition = self.factorize(self.A + oracle.matrix(model.mass(u))).condition
        rounding = 10 * EPSILON * condition
        if not np.allclose(eigenvalues, expected, rtol=1e-5 + rounding, atol=1e-7 + rounding):
            raise Disagreement(f"the eigenvalues are {eigenvalues}, not {expected}")

    def _check_solution(self, problem, system):
        expected = self.values.copy()
        expected[self.free] = system.solve((self.b - self.A @ self.values)[self.free])
        self.compare(oracle.dofs_of(problem.solve()), expected, system.condition)

    def _check_transposed_solve(self, problem, condition):
        load = np.sin(np.arange(len(self.b))) / self.sizes * ~self.is_fixed
        x = problem.b.duplicate()
        b = problem.b.duplicate()
        b.array[:] = load[slice(*b.owner_range)]
        problem.solver.solveTranspose(b, x)
        if problem.solver.reason <= 0:
            raise ConvergenceError("the transposed solve has failed")

        # In the transposed system, the equations' factors take the place of the fields' units.
        scales = np.divide(self.case.factors, self.case.units)[self.field_of_dof]
        sizes = (self.sizes / scales)[self.free]
        system = oracle.Bordered(self.on_free_dofs(self.A.T), self.T, sizes)
        expected = np.zeros(len(load))
        expected[self.free] = system.solve(load[self.free])
        self.compare(oracle.whole(self.comm, x.array_r) * scales, expected * scales, condition)

    def _check_gradient(self, problem, jacobian, system):
        """The adjoint derivatives of ∫ |u|² must equal those from the dense sensitivities of u.

        One derivative scales the load, and the other scales the Dirichlet values.
        """
        if not self.case.has_gradient or self.fair_complaint or not len(self.free):
            return
        fields = self.model.fields(problem.u, self.case.units)
        J = sum(ufl.inner(field, field) for field in fields) * self.model.dx
        if self.bcs:
            by_load, by_values = problem.gradient(J, [self.load_scale, self.g])
            gradients = [by_load, oracle.dofs_of(by_values) @ self.values]
        else:
            (by_load,) = problem.gradient(J, [self.load_scale])
            gradients = [by_load, 0.0]

        sensitivities = np.array([0 * self.values, self.values])
        sensitivities[0, self.free] = system.solve(self.b[self.free])
        sensitivities[1, self.free] = system.solve(-(jacobian @ self.values)[self.free])
        dJ_du = oracle.vector(ufl.derivative(J, problem.u))
        expected = sensitivities @ dJ_du

        magnitude = np.abs(dJ_du * self.sizes).sum() * np.abs(sensitivities / self.sizes).max()
        if not np.abs(gradients - expected).max() <= self.tolerance(system.condition) * magnitude:
            raise Disagreement(f"the gradients are {gradients}, not {expected}")
