"""The trial of a time stepper, against the exact solution of the semi-discrete equations.

An angle θ runs from 0 to 1 over the span of time. The load is proportional to sin θ. The Dirichlet
data are proportional to cos θ, or to 1 − cos θ if the case starts from rest.
"""

import numpy as np
import ufl

from generated import oracle
from generated.trial import EPSILON, Disagreement, NothingToCompare, Trial, scaled_form
from vem_petsc import fem
from vem_petsc.fem import petsc

ORDERS = {"beuler": 1, "arkimex": 3, "rosw": 3, "rk": 3}  # All others have the order 2.
# These steppers do not damp stiff modes, or lose order on them, so they get only short steps.
NOT_STIFF = "cn", "theta", "alpha", "rk", "ssp", "rosw", "arkimex"


class TransientTrial(Trial):
    def __init__(self, case, comm):
        super().__init__(case, comm)
        self.M = oracle.matrix(self.model.mass(ufl.TrialFunction(self.V)))
        self.jump_angle = [0.5, 0.0, 0.37][case.seed % 3]

    def transient(self):
        """The error must fall at the stepper's order."""
        case = self.case
        if not len(self.free):
            raise NothingToCompare

        # A time derivative removes every null vector but the pressure's.
        M = self.on_free_dofs(self.M)
        if M.any():
            self.set_null_space(self.model.free_pressure())

        span = 0.2 / case.contrast**0.5
        has_singular_mass = not M.any(axis=1).all()
        if case.stepper in NOT_STIFF and has_singular_mass:
            self.fair_complaint = "time derivative"
        elif case.stepper in NOT_STIFF:
            span = 4 / self._fastest_rate()
        condition = self.factorize(self.A + self.M / span).condition
        expected = self._exact_solution(span)

        if case.stepper == "adaptive":
            error = self.error(self._solve(span, 8), expected)
            if not error <= 2e-2:
                raise Disagreement(f"adaptive steps leave an error of {error:.2g}")
            return

        order = ORDERS.get(case.stepper, 2)
        rounding = 1e-8 + 1e3 * EPSILON * (condition + abs(case.start) / span * 100)
        errors = []
        for steps in 4, 16, 64, 256:
            errors.append(self.error(self._solve(span, steps), expected))
            has_order = len(errors) > 1 and errors[-1] < errors[-2] / 4 ** (order - 0.35)
            if errors[-1] < rounding or (has_order and errors[-1] < 0.1):
                return
        raise Disagreement(f"the errors {errors} are not of order {order}")

    def _fastest_rate(self):
        """The spectral radius of M⁻¹A."""
        M = self.on_free_dofs(self.M)
        A = self.on_free_dofs(self.A)
        scales = 1 / np.sqrt(np.abs(M.diagonal()))[:, None]
        rates = np.linalg.solve(scales * M * scales.T, scales * A * scales.T)
        return np.abs(np.linalg.eigvals(rates)).max()

    def _amplitude(self, angle):
        """The factor of the Dirichlet data."""
        if self.case.history == "rest":
            return 1 - np.cos(angle)
        if self.case.history == "jump" and angle > self.jump_angle:
            return 1 + np.cos(angle)
        return np.cos(angle)

    def _solve(self, span, steps):
        """The library's dofs at the end of the span."""
        case = self.case
        model = self.model
        profile = model.boundary_values().x.array
        u = fem.Function(self.V)
        u_t = fem.Function(self.V)
        t = fem.Constant(model.mesh, case.start)
        if case.history != "rest":
            u.x.array[:] = profile

        def update(time):
            self.g.x.array[:] = profile * self._amplitude((time - case.start) / span)

        load = scaled_form(ufl.sin((t - case.start) / span), self.L)
        F = model.mass(u_t) + model.stiffness(u) - load
        options = self.options()
        if case.stepper == "adaptive":
            options["petsc_options"]["ts_adapt_type"] = "basic"
        elif case.stepper != "default":
            options["petsc_options"]["ts_type"] = case.stepper

        end_angles = [0.5, 1.0] if case.history == "restart" else [1.0]
        for angle in end_angles:
            problem = petsc.TransientProblem(F, u, u_t, time=t, update=update, **options)
            problem.solve(case.start + angle * span, span / steps)
        self.g.x.array[:] = profile
        return oracle.dofs_of(u)

    def _exact_solution(self, span):
        """The oracle's dofs at the end of the span, from their Laplace transform."""
        frequency = 1 / span
        starts_from_rest = self.case.history == "rest"
        initial_dofs = 0 * self.values if starts_from_rest else oracle.dofs_of(self.g)

        def transformed_solution(z, load, amplitude):
            B = z * self.M + self.A
            return self.factorize(B).solve((load - amplitude * (B @ self.values))[self.free])

        def response_to_smooth_data(z):
            sine = frequency / (z**2 + frequency**2)
            cosine = z / (z**2 + frequency**2)
            amplitude = 1 / z - cosine if starts_from_rest else cosine
            return transformed_solution(z, self.M @ initial_dofs + sine * self.b, amplitude)

        def response_to_jump(z):
            return transformed_solution(z, 0, 1 / z)

        expected = self.values * self._amplitude(1.0)
        expected[self.free] = oracle.inverse_laplace(response_to_smooth_data, span)
        if self.case.history == "jump" and self.bcs:
            time_since_jump = span * (1 - self.jump_angle)
            expected[self.free] += oracle.inverse_laplace(response_to_jump, time_since_jump)
        return expected
