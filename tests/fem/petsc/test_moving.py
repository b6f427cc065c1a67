"""Transport on surfaces that move, in the conservative form."""

import pytest
import ufl
from pytest import approx
from support import boundary_condition, integral, interpolated, one_rank_only, orders
from ufl import dot, dx, grad

from vem_petsc import ConvergenceError, FormError, MeshError, fem, mesh
from vem_petsc.fem.petsc import TransientProblem

pytestmark = pytest.mark.parallel


class Ellipsoid:
    """Dziuk and Elliott's surface x² / a + y² + z² = 1, with a = 1 + sin(t) / 4.

    The `driver` of the motion is either the constant t, or a function that each step updates.
    """

    def __init__(self, comm, num_cells, k, driver="constant", start=0.0):
        sphere = mesh.create_sphere(comm, num_cells)
        self.t = fem.Constant(sphere, start)
        self.a = 1 + ufl.sin(self.t) / 4
        x = ufl.SpatialCoordinate(sphere)
        position = ufl.as_vector([ufl.sqrt(self.a) * x[0], x[1], x[2]])
        if driver == "constant":
            self.mesh = mesh.deform(sphere, position)
            self.update = None
        else:
            X = interpolated(fem.functionspace(sphere, ("VEM", k, (3,))), position)
            self.mesh = mesh.deform(sphere, X)
            self.update = lambda t: X.interpolate(position)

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
        """The ratio f / u for the solution u = exp(-6t) xy. H is the mean curvature."""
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
    F = case.heat - case.load_factor() * exact * case.v * dx
    case.problem(F).solve(end, end / steps)
    return fem.errornorm(case.u, exact)


@one_rank_only
@pytest.mark.parametrize("driver", ["constant", "function"])
@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_order_in_space(comm, k, driver):
    errors = [dziuk_elliott_error(comm, n, k, steps=4 * k * k, driver=driver) for n in (30, 120)]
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
    """The radius, which is a constant, and u = 1, u_t, v and the form of the heat equation."""
    sphere = mesh.create_sphere(comm, 12)
    radius = fem.Constant(sphere, 1.0)
    msh = mesh.deform(sphere, radius * ufl.SpatialCoordinate(sphere))
    V = fem.functionspace(msh, ("VEM", 2))
    u = interpolated(V, 1.0)
    u_t = fem.Function(V)
    v = ufl.TestFunction(V)
    F = (u_t * v + dot(grad(u), grad(v))) * dx
    return radius, u, u_t, v, F


def test_a_surface_that_the_callback_moves_dilutes_what_is_on_it(comm):
    radius, u, u_t, _, F = growing_sphere(comm)

    def grow(t):
        radius.value = min(1 + 2 * t, 2)

    # The mass is kept, so u is 1 / radius².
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
    u = interpolated(V, x)
    u_t = fem.Function(V)
    v = ufl.TestFunction(V)
    F = (u_t * v + dot(grad(u), grad(v)) - 3 * x / t * v) * dx
    bc = boundary_condition(V, x)

    def update(_):
        bc.g.interpolate(x)

    TransientProblem(F, u, u_t, time=t, bcs=[bc], update=update, conservative=True).solve(2, 0.05)
    assert fem.errornorm(u, x) < 1e-3


def test_a_surface_that_collapses_ends_the_steps(comm):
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
        options = {"ts_type": stepper}
        with pytest.raises(ConvergenceError, match="conservative form"):
            TransientProblem(F, u, u_t, conservative=True, petsc_options=options).solve(1, 1)
