"""Transport on surfaces that move, in the conservative form; and flow by mean curvature."""

import numpy as np
import pytest
import ufl
from pytest import approx
from support import boundary_condition, integral, interpolated, one_rank_only, orders
from ufl import dot, dx, grad, inner

from vem_petsc import ConvergenceError, FormError, MeshError, fem, mesh
from vem_petsc.fem.petsc import LinearProblem, TransientProblem

pytestmark = pytest.mark.parallel


class Ellipsoid:
    """Dziuk and Elliott's surface x² / a + y² + z² = 1, with a = 1 + sin(t) / 4."""

    def __init__(self, comm, num_cells, k, driver="constant", start=0.0):
        sphere = mesh.create_sphere(comm, num_cells)
        self.t = fem.Constant(sphere, start)
        self.a = 1 + ufl.sin(self.t) / 4
        x = ufl.SpatialCoordinate(sphere)
        position = ufl.as_vector([ufl.sqrt(self.a) * x[0], x[1], x[2]])
        X = interpolated(fem.functionspace(sphere, ("VEM", k, (3,))), position)
        self.update = None if driver == "constant" else lambda t: X.interpolate(position)
        self.mesh = mesh.deform(sphere, position if driver == "constant" else X)

        self.x = ufl.SpatialCoordinate(self.mesh)
        V = fem.functionspace(self.mesh, ("VEM", k))
        self.u = fem.Function(V)
        self.u_t = fem.Function(V)
        self.v = ufl.TestFunction(V)
        self.heat = (self.u_t * self.v + dot(grad(self.u), grad(self.v))) * dx

    def problem(self, F, **keywords):
        keywords = {"conservative": True, "update": self.update} | keywords
        return TransientProblem(F, self.u, self.u_t, time=self.t, **keywords)

    def load_factor(self):
        """f / u for the solution u = exp(-6t) xy, in closed form."""
        a = self.a
        gradient = ufl.as_vector([self.x[0] / a, self.x[1], self.x[2]])
        N = ufl.sqrt(dot(gradient, gradient))
        nu = gradient / N
        H = (1 / a + 2 - nu[0] ** 2 / a - nu[1] ** 2 - nu[2] ** 2) / N
        return -6 + ufl.cos(self.t) / (8 * a) * (2 - nu[0] ** 2) + (2 / N + (1 + a) * H) / (a * N)


def dziuk_elliott_error(comm, num_cells, k, steps, driver="constant", end=0.05):
    case = Ellipsoid(comm, num_cells, k, driver)
    exact = ufl.exp(-6 * case.t) * case.x[0] * case.x[1]
    case.u.interpolate(exact)
    case.problem(case.heat - case.load_factor() * exact * case.v * dx).solve(end, end / steps)
    return fem.errornorm(case.u, exact)


@one_rank_only
@pytest.mark.parametrize("driver", ["constant", "function"])
@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_order_in_space(comm, k, driver):
    errors = [dziuk_elliott_error(comm, n, k, 4 * k * k, driver) for n in (30, 120)]
    assert orders(errors)[0] > k + 0.7


def test_the_order_in_time(comm):
    errors = [dziuk_elliott_error(comm, 30, 5, steps, end=0.25) for steps in (8, 16)]
    assert orders(errors)[0] == approx(2, abs=0.25)


OPTIONS = {
    "default": {},
    "backward Euler": {"ts_bdf_order": 1},
    "adaptive": {"ts_adapt_type": "basic", "ts_bdf_order": 3, "ts_rtol": 1e-3},
}


@pytest.mark.parametrize("start", [0.0, -7.0])
@pytest.mark.parametrize("driver", ["constant", "function"])
@pytest.mark.parametrize("name", OPTIONS)
def test_the_mass_is_kept(comm, name, driver, start):
    case = Ellipsoid(comm, 20, 2, driver, start)
    case.u.interpolate(2 + case.x[0] + case.x[1] * case.x[2])
    masses = [integral(case.u * dx)]
    problem = case.problem(case.heat, petsc_options=OPTIONS[name])
    for end in 1, 2:
        problem.solve(start + end, 0.5, lambda t: masses.append(integral(case.u * dx)))
    assert masses == approx([masses[0]] * len(masses), rel=1e-12)
    if name == "adaptive":
        assert problem.solver.getStepRejections() > 0


def growing_sphere(comm):
    sphere = mesh.create_sphere(comm, 12)
    radius = fem.Constant(sphere, 1.0)
    msh = mesh.deform(sphere, radius * ufl.SpatialCoordinate(sphere))
    V = fem.functionspace(msh, ("VEM", 2))
    u, u_t, v = interpolated(V, 1.0), fem.Function(V), ufl.TestFunction(V)
    return radius, u, u_t, v, (u_t * v + dot(grad(u), grad(v))) * dx


def test_a_surface_that_the_callback_moves_dilutes_what_is_on_it(comm):
    radius, u, u_t, _, F = growing_sphere(comm)

    def grow(t):
        radius.value = min(1 + 2 * t, 2)

    problem = TransientProblem(F, u, u_t, conservative=True)
    problem.solve(1, 0.25, grow)
    assert u.x.array == approx(1 / 4)
    radius.value = 4
    assert problem.solve(2, 1).x.array == approx(1 / 16)

    # New initial values start afresh.
    u.interpolate(5.0)
    radius.value = 3
    assert problem.solve(3, 1).x.array == approx(5)


@pytest.mark.parametrize("is_conservative", [False, True])
def test_a_reaction_on_a_growing_sphere(comm, is_conservative):
    """With R = t, u' = -u² gives 1 / t, and (R² u)' = -R² u² gives 1 / (2t² - t)."""
    t, u, u_t, v, F = growing_sphere(comm)
    F += u * u * v * dx
    TransientProblem(F, u, u_t, time=t, conservative=is_conservative).solve(1.5, 0.02)
    assert u.x.array == approx(1 / 3 if is_conservative else 2 / 3, rel=2e-3)


def test_dirichlet_data_on_a_growing_square(comm):
    """On the square of side t, u = x is a solution, with the load ∂•u + u div w = 3x / t."""
    square = mesh.create_unit_square(comm, 3, 3)
    t = fem.Constant(square, 1.0)
    msh = mesh.deform(square, t * ufl.SpatialCoordinate(square))
    V = fem.functionspace(msh, ("VEM", 2))
    x = ufl.SpatialCoordinate(msh)[0]
    u, u_t, v = interpolated(V, x), fem.Function(V), ufl.TestFunction(V)
    F = (u_t * v + dot(grad(u), grad(v)) - 3 * x / t * v) * dx
    bc = boundary_condition(V, x)

    def update(_):
        bc.g.interpolate(x)

    TransientProblem(F, u, u_t, time=t, bcs=[bc], update=update, conservative=True).solve(2, 0.05)
    assert fem.errornorm(u, x) < 1e-3


def test_a_fold_ends_the_steps(comm):
    t, u, u_t, _, F = growing_sphere(comm)
    t.value = -1
    with pytest.raises(MeshError, match="collapses"):
        TransientProblem(F, u, u_t, time=t, conservative=True).solve(1, 0.25)
    assert float(t) == -0.25


def test_what_the_conservative_form_refuses(comm):
    t, u, u_t, v, F = growing_sphere(comm)
    with pytest.raises(FormError, match="must not read u"):
        TransientProblem(F + u * u_t * v * dx, u, u_t, conservative=True)
    with pytest.raises(FormError, match="SUPG"):
        TransientProblem(F + u_t * v.dx(0) * dx, u, u_t, conservative=True)
    for stepper in "beuler", "rk", "theta":
        with pytest.raises(ConvergenceError, match="conservative form"):
            options = {"ts_type": stepper}
            TransientProblem(F, u, u_t, conservative=True, petsc_options=options).solve(1, 1)


def flow_error(comm, num_cells, k, steps=96, end=1 / 8):
    """How far the flow takes a twisted sphere from where the same steps take an exact sphere."""
    sphere = mesh.create_sphere(comm, num_cells)
    x = ufl.SpatialCoordinate(sphere)
    cosine, sine = ufl.cos(0.7 * x[2]), ufl.sin(0.7 * x[2])
    twisted = ufl.as_vector([cosine * x[0] - sine * x[1], sine * x[0] + cosine * x[1], x[2]])
    X = interpolated(fem.functionspace(sphere, ("VEM", k, (3,))), twisted)
    msh = mesh.deform(sphere, X)

    V = fem.functionspace(msh, ("VEM", k, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    history = fem.Function(V)
    dt = end / steps
    stiffness = inner(grad(u), grad(v)) * dx(metadata={"stabilization": 5})
    problem = LinearProblem(1.5 * dot(u, v) * dx + dt * stiffness, dot(history, v) * dx)

    # BDF2 starts from the exact sphere at the time -dt. The surface is extrapolated.
    old_radius, radius = np.sqrt(1 + 4 * dt), 1.0
    old, now = old_radius * X.x.array, X.x.array.copy()
    for _ in range(steps):
        X.x.array[:] = 2 * now - old
        history.x.array[:] = 2 * now - old / 2
        old, now = now, problem.solve().x.array.copy()
        decay = 1.5 + 2 * dt / (2 * radius - old_radius) ** 2
        old_radius, radius = radius, (2 * radius - old_radius / 2) / decay

    X.x.array[:] = now
    return np.sqrt(integral((ufl.sqrt(dot(X, X)) - radius) ** 2 * dx(sphere)) / (4 * np.pi))


@one_rank_only
@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_order_of_mean_curvature_flow(comm, k):
    assert orders([flow_error(comm, n, k) for n in (30, 120)])[0] > k + 0.6
