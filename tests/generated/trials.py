"""Solve a case by the library and by the oracle, and compare."""

import contextlib
import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
import ufl

from generated import oracle
from generated.cases import Case, Model
from vem_petsc import ConvergenceError, FormError, fem, mesh
from vem_petsc.fem import petsc
from vem_petsc.fem.petsc.preconditioners import direct

EPSILON = np.finfo(float).eps
SINGULAR = 1e13  # The condition number from which a problem counts as ill-posed.
ORDERS = {"beuler": 1, "arkimex": 3, "rosw": 3, "rk": 3}
# These steppers do not damp stiff modes, or lose order on them, so they get only short steps.
NOT_STIFF = "cn", "theta", "alpha", "rk", "ssp", "rosw", "arkimex"


@dataclass(frozen=True)
class Outcome:
    """The verdict is "agrees", "refuses" a well-posed problem, "refuses rightly" or "DISAGREES"."""

    verdict: str
    detail: str = ""


class Disagreement(Exception):
    pass


def try_seed(seed, comm):
    case = Case.draw(seed)
    trial = Trial(case, comm)
    small = mock.patch.multiple(direct, SMALL=0, _CHEAP=(0, 0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        complaint = disagreement = None
        try:
            with small if case.method == "multigrid" else contextlib.nullcontext():
                getattr(trial, case.kind)()
        except (ConvergenceError, FormError) as error:
            complaint = str(error)
        except Disagreement as error:
            disagreement = str(error)
    for warning in caught:
        if not issubclass(warning.category, UserWarning):
            continue
        message = str(warning.message)
        is_expected = "Péclet" in message or ("load has mean" in message and trial.T.size)
        if not is_expected and not complaint:
            complaint = message
    if complaint:
        return Outcome("refuses rightly" if trial.reason in complaint else "refuses", complaint)
    if trial.reason == "singular" or disagreement:
        return Outcome("DISAGREES", disagreement or "a singular system was solved in silence")
    return Outcome("agrees")


class Trial:
    """One case. Its `reason` is a word of the complaint that the library may rightly make."""

    def __init__(self, case, comm):
        self.case = case
        self.comm = comm
        self.reason = "\0"
        self.model = model = Model(case, comm)
        self.V = V = model.V
        self.g = model.boundary_values()
        self.bcs = model.conditions(self.g)
        self.a = model.stiffness(ufl.TrialFunction(V))
        self.L = model.load()
        is_fixed = np.zeros(len(V.layout), bool)
        fields = np.zeros(len(V.layout), int)
        for bc in self.bcs:
            is_fixed[bc.dof_indices()[0]] = True
        for number, part in enumerate(model.parts):
            fields[part.dofs] = number
        self.is_fixed = oracle.whole(comm, is_fixed[: V.layout.size_local])
        self.fields = oracle.whole(comm, fields[: V.layout.size_local])
        self.free = np.flatnonzero(~self.is_fixed)
        # A flux has the dofs of a velocity times a length.
        lengths = [case.size if case.equation in ("darcy", "maxwell") else 1.0, 1.0]
        self.sizes = np.divide(lengths, case.units)[self.fields]
        self.A = oracle.matrix(self.a)
        self.b = oracle.vector(self.L)
        self.values = oracle.dofs_of(self.g) * self.is_fixed
        self.scale = fem.Constant(model.mesh, 1.0)
        self._scaled_load = _times(self.scale, self.L) if case.has_gradient else self.L
        self.null_space = model.null_space(bool(self.bcs))
        self.T = self._integrals(self.null_space)

    def linear(self, kind=petsc.LinearProblem, **more):
        options = self._options()
        if self.case.flaw == "unstated" and self.null_space:
            options["null_space"] = []
            self.T = self.T[:, :0]
        system = self._bordered(self.A)
        problem = kind(self.a, self._scaled_load, **options, **more)
        if self.case.method == "seen" and not more:
            assert problem.solver.getOperators()[0].size == problem.A.size == self.A.shape
        expected = self.values.copy()
        expected[self.free] = system.solve((self.b - self.A @ self.values)[self.free])
        self._compare(oracle.dofs_of(problem.solve()), expected, system.condition)
        if not more and not self.null_space and self.reason != "singular":
            self._transposed(problem, system.condition)
        self._gradient(problem, self.A, system)

    def jacobi(self):
        msh = self.model.mesh
        model = self.model
        centres = fem.functionspace(msh, ("DG", 0)).tabulate_dof_coordinates()
        halves = ((centres[:, 0] - model.origin[0]) / self.case.size > 0.4).astype(np.int32)
        self.linear(
            petsc.JacobiProblem, subdomains=mesh.meshtags(msh, 2, np.arange(len(halves)), halves)
        )

    def nonlinear(self):
        """A dense Newton step from the library's solution must be negligible."""
        u = fem.Function(self.V)
        cubic = self.model.cubic(u)
        # Away from the first guess, the cubic term removes every null vector but the pressure's.
        is_flow = self.case.equation == "stokes" and (
            self.case.held == "all" or self.case.surface == "sphere"
        )
        self.null_space = self.null_space[-1:] if is_flow else []
        self.T = self._integrals(self.null_space)
        F = self.model.stiffness(u) + cubic - self._scaled_load
        problem = petsc.NonlinearProblem(F, u, **self._options())
        solution = oracle.dofs_of(problem.solve())
        jacobian = self.A + oracle.matrix(ufl.derivative(cubic, u))
        system = self._bordered(jacobian)
        residual = self.A @ solution + oracle.vector(cubic) - self.b
        expected = np.where(self.is_fixed, self.values, solution)
        expected[self.free] -= system.solve(residual[self.free])
        self._compare(solution, expected, system.condition)
        self._gradient(problem, jacobian, system)

    def bounded(self):
        """With the library's contact set, the dense solution must meet all the inequalities."""
        u = fem.Function(self.V)
        unit = self.case.units[0]
        x = self.model.x
        obstacle = fem.Function(self.V)
        obstacle.interpolate((-0.02 - (x[0] - 0.5) ** 2 / 5) / unit)
        push = 3 * self.case.factors[0] * ufl.TestFunction(self.V) * self.model.dx
        F = self.model.stiffness(u) + push - self.L
        b = self.b - oracle.vector(push)
        self.null_space = []
        self.T = self.T[:, :0]
        petsc.NonlinearProblem(F, u, bounds=(obstacle, 3 / unit), **self._options()).solve()
        solution = oracle.dofs_of(u)
        lower = oracle.dofs_of(obstacle)
        signs = (solution == lower) * 1.0 - (solution == 3 / unit)  # The contact forces' signs.
        touches = (signs != 0) & ~self.is_fixed
        self.free = np.flatnonzero(~self.is_fixed & ~touches)
        self.T = self.T[: len(self.free)]
        expected = np.where(touches, solution, self.values)
        system = self._bordered(self.A)
        expected[self.free] = system.solve((b - self.A @ expected)[self.free])
        self._compare(solution, expected, system.condition)
        forces = (self.A @ expected - b) / (np.abs(self.A) @ np.abs(expected) + np.abs(b))
        is_thin = self.case.stretch > 10  # The higher moments of thin cells have no bounds.
        is_outside = (solution < lower) | (solution > 3 / unit)
        has_wrong_force = ((signs * forces)[touches] < -1e-8).any()
        breaks_bounds = not is_thin and is_outside[self.free].any()
        if has_wrong_force or breaks_bounds:
            raise Disagreement("the contact set is wrong")

    def eigen(self):
        model = self.model
        trial = ufl.TrialFunction(self.V)
        share = 1 if self.case.equation == "maxwell" else 1e-7  # A tangent field's mass is whole.
        faint = {"stabilization": share, "quadrature_degree": 2 * self.case.order + 2}
        M = oracle.matrix(model.mass(trial, model.dx(metadata=faint)))[np.ix_(self.free, self.free)]
        has_pressure = self.case.equation == "stokes" and self.case.held == "all"
        self.null_space = self.null_space[-1:] if has_pressure else []
        self.T = self._integrals(self.null_space)
        a = model.stiffness(trial, model.dx(metadata=faint))
        A = oracle.matrix(a)
        A = A[np.ix_(self.free, self.free)]
        sizes = self.sizes[self.free]
        count = min(1 + self.case.seed % 6, len(self.free) // 8)
        if count == 0:
            return
        expected = oracle.lowest_eigenvalues(A, M, self.T, sizes, -1.0, count)
        options = self._options()
        if self.case.method in ("lu", "bcgs"):  # Any such option calls for SLEPc, at any size.
            options["petsc_options"] = {"eps_tol": 1e-10} if len(self.free) > 120 else {}
        eigenvalues, modes = petsc.EigenProblem(a, model.mass(trial), **options).solve(count)
        vectors = np.array([oracle.dofs_of(mode)[self.free] for mode in modes])
        if not np.allclose(vectors @ M @ vectors.T, np.eye(count), atol=1e-6):
            raise Disagreement("the eigenfunctions are not orthonormal")
        condition = self._bordered(self.A + oracle.matrix(model.mass(trial))).condition
        rounding = 10 * EPSILON * condition
        if not np.allclose(eigenvalues, expected, rtol=1e-5 + rounding, atol=1e-7 + rounding):
            raise Disagreement(f"the eigenvalues are {eigenvalues}, not {expected}")

    def transient(self):
        """The error against the exact semi-discrete solution must fall at its order."""
        case = self.case
        self.M = oracle.matrix(self.model.mass(ufl.TrialFunction(self.V)))
        has_pressure = case.equation == "stokes" and case.held == "all"
        self.null_space = self.null_space[-1:] if has_pressure else []
        M = self.M[np.ix_(self.free, self.free)]
        A = self.A[np.ix_(self.free, self.free)]
        is_singular = not M.any(axis=1).all()
        if is_singular and not self.null_space:  # A field without mass may still float.
            self.null_space = [] if M.any() else self.model.null_space(bool(self.bcs))
        self.T = self._integrals(self.null_space)
        if not len(self.free):
            return
        span = 0.2 / case.contrast**0.5
        if case.stepper in NOT_STIFF and is_singular:
            self.reason = "time derivative"
        elif case.stepper in NOT_STIFF:
            scales = 1 / np.sqrt(np.abs(M.diagonal()))[:, None]
            rates = np.linalg.solve(scales * M * scales.T, scales * A * scales.T)
            span = 4 / np.abs(np.linalg.eigvals(rates)).max()
        condition = self._bordered(self.A + self.M / span).condition
        expected = self._exact(span)
        order = ORDERS.get(case.stepper, 2)
        floor = 1e-8 + 1e3 * EPSILON * (condition + abs(case.start) / span * 100)
        if case.stepper == "adaptive":
            error = self._error(self._march(span, 8), expected)
            if error > 2e-2:
                raise Disagreement(f"adaptive steps leave an error of {error:.2g}")
            return
        errors = []
        for steps in 4, 16, 64, 256:
            errors.append(self._error(self._march(span, steps), expected))
            is_falling = len(errors) > 1 and errors[-1] < errors[-2] / 4 ** (order - 0.35)
            if errors[-1] < floor or (is_falling and errors[-1] < 0.1):
                return
        raise Disagreement(f"the errors {errors} are not of order {order}")

    def _march(self, span, steps):
        """The load goes as sin θ and the data as cos θ, where θ runs from 0 to 1."""
        case = self.case
        model = self.model
        u, u_t = fem.Function(self.V), fem.Function(self.V)
        t = fem.Constant(model.mesh, case.start)
        shape = model.boundary_values().x.array
        if case.history != "rest":
            u.x.array[:] = shape

        def update(time):
            angle = (time - case.start) / span
            factor = 1 - np.cos(angle) if case.history == "rest" else np.cos(angle)
            self.g.x.array[:] = shape * (factor + (case.history == "jump") * (angle > self._jump))

        F = model.mass(u_t) + model.stiffness(u) - _times(ufl.sin((t - case.start) / span), self.L)
        options = self._options()
        choices = {"default": {}, "adaptive": {"ts_adapt_type": "basic"}}
        options["petsc_options"] |= choices.get(case.stepper, {"ts_type": case.stepper})
        for end in [0.5, 1.0] if case.history == "restart" else [1.0]:
            problem = petsc.TransientProblem(F, u, u_t, time=t, update=update, **options)
            problem.solve(case.start + end * span, span / steps)
        self.g.x.array[:] = shape
        return oracle.dofs_of(u)

    @property
    def _jump(self):
        return [0.5, 0.0, 0.37][self.case.seed % 3]

    def _exact(self, span):
        case = self.case
        free = self.free
        w = 1 / span
        is_resting = case.history == "rest"
        momentum = self.M @ (0 * self.values if is_resting else oracle.dofs_of(self.g))

        def response(z, load, data):
            B = z * self.M + self.A
            return self._bordered(B).solve((load - data * (B @ self.values))[free])

        def smooth(z):
            cosine = z / (z**2 + w**2)
            return response(
                z, momentum + self.b * w / (z**2 + w**2), 1 / z - cosine if is_resting else cosine
            )

        expected = self.values * (1 - np.cos(1) if is_resting else np.cos(1))
        expected[free] = oracle.inverse_laplace(smooth, span)
        if case.history == "jump" and self.bcs:
            expected += self.values
            expected[free] += oracle.inverse_laplace(
                lambda z: response(z, 0, 1 / z), span * (1 - self._jump)
            )
        return expected

    def _transposed(self, problem, condition):
        factors = np.array(self.case.factors)[self.fields]
        system = oracle.Bordered(
            self.A.T[np.ix_(self.free, self.free)],
            self.T,
            self.sizes[self.free]
            * np.array(self.case.units)[self.fields][self.free]
            / factors[self.free],
        )
        load = np.sin(np.arange(len(self.b))) / self.sizes * ~self.is_fixed
        x, b = problem.b.duplicate(), problem.b.duplicate()
        b.array[:] = load[slice(*b.owner_range)]
        problem.solver.solveTranspose(b, x)
        if problem.solver.reason <= 0:
            raise ConvergenceError("the transposed solve has failed")
        expected = np.zeros(len(load))
        expected[self.free] = system.solve(load[self.free])
        scales = factors / np.array(self.case.units)[self.fields]
        self._compare(oracle.whole(self.comm, x.array_r) * scales, expected * scales, condition)

    def _gradient(self, problem, jacobian, system):
        """The gradients by the load's scale and by g must agree with the dense changes of u."""
        if not self.case.has_gradient or self.reason != "\0" or not len(self.free):
            return
        fields = self.model.fields(problem.u, self.case.units)
        J = sum(ufl.inner(field, field) for field in fields) * self.model.dx
        slope = oracle.vector(ufl.derivative(J, problem.u))
        controls = [self.scale, self.g] if self.bcs else [self.scale]
        by_scale, *by_values = problem.gradient(J, controls)
        along_values = sum(oracle.dofs_of(gradient) @ self.values for gradient in by_values)
        gradients = [by_scale, along_values]
        changes = np.array([0 * self.values, self.values])
        changes[0, self.free] = system.solve(self.b[self.free])
        changes[1, self.free] = system.solve(-(jacobian @ self.values)[self.free])
        size = np.abs(slope * self.sizes).sum() * np.abs(changes / self.sizes).max()
        error = np.abs(gradients - changes @ slope).max()
        if not error <= self._tolerance(system.condition) * size:
            raise Disagreement(f"the gradients are {gradients}, not {changes @ slope}")

    def _options(self):
        chosen = {"lu": {"pc_type": "lu"}, "bcgs": {"ksp_type": "bcgs"}}.get(self.case.method, {})
        options = {"bcs": self.bcs, "petsc_options": {} if self.case.kind == "jacobi" else chosen}
        if self.case.method == "stated":
            options["null_space"] = self.null_space
        return options

    def _integrals(self, expressions):
        columns = [np.zeros((len(self.free), 0))]
        for expression in expressions:
            load = ufl.inner(expression, ufl.TestFunction(self.V)) * ufl.dx
            columns.append(oracle.vector(load)[self.free, None])
        return np.hstack(columns)

    def _bordered(self, A):
        with np.errstate(all="ignore"):
            system = oracle.Bordered(A[np.ix_(self.free, self.free)], self.T, self.sizes[self.free])
        if np.isrealobj(A) and len(self.free) and not system.condition < SINGULAR:
            self.reason = "singular" if system.condition > 100 * SINGULAR else "singular to"
        return system

    def _error(self, actual, expected):
        """The largest relative error of any field. Dividing by `sizes` makes them comparable."""
        actual, expected = actual / self.sizes, expected / self.sizes
        least = 1e-3 * np.abs(expected).max()
        fields = [self.fields == number for number in np.unique(self.fields)]
        return max(
            np.abs(actual - expected)[f].max() / max(np.abs(expected[f]).max(), least, 1e-300)
            for f in fields
        )

    def _tolerance(self, condition):
        # A stated rotation is interpolated, which curved cells do not do exactly.
        is_curved = self.case.cells == "disk" or self.case.surface != "plane"
        is_inexact = is_curved and self.case.method == "stated" and self.null_space
        return (1e-2 if is_inexact else 1e-7) + 1e3 * EPSILON * condition

    def _compare(self, actual, expected, condition):
        error = self._error(actual, expected)
        if not error <= self._tolerance(condition):
            raise Disagreement(f"the error is {error:.2g}, with a condition of {condition:.2g}")


def _times(factor, form):
    scaled = [term.reconstruct(integrand=factor * term.integrand()) for term in form.integrals()]
    return ufl.Form(scaled)
