"""Several scalars that react and diffuse."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from problems import STEADY_KINDS, solved
from support import boundary_condition, integral, interpolated, needs_dirk, one_rank_only, orders
from systems import on_one_rank_too, polygons
from ufl import dot, dx, grad, inner

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem, NonlinearProblem, TransientProblem

pytestmark = pytest.mark.parallel(2)

DIFFUSION = np.array([[0.2, 0.05, 0], [0, 0.1, 0], [0.02, 0, 0.05]])
RATES = np.array([[-1.0, 2, 0], [-2, 0.5, 1], [0.3, 0, -0.5]])


def reacting(V, diffusion, rates, **options):
    u, u_t = fem.Function(V), fem.Function(V)
    v = ufl.TestFunction(V)
    D = fem.Constant(V.mesh, diffusion)
    R = fem.Constant(V.mesh, rates)
    F = (dot(u_t - R * u, v) + inner(D * grad(u), grad(v))) * dx
    return TransientProblem(F, u, u_t, petsc_options=options)


@needs_dirk
@pytest.mark.parametrize(
    "k", [1, pytest.param(2, marks=one_rank_only), pytest.param(3, marks=one_rank_only)]
)
def test_three_species_follow_their_matrix_exponential(comm, k):
    """Each species is a multiple of the spherical harmonic xz, whose eigenvalue is 6."""
    start = np.array([1.0, -0.5, 2.0])
    end = scipy.linalg.expm(0.5 * (RATES - 6 * DIFFUSION)) @ start

    def measure_errors(comm):
        errors = []
        for cells in (40, 160):
            sphere = mesh.create_sphere(comm, cells)
            V = fem.functionspace(sphere, ("VEM", k, (3,)))
            x = ufl.SpatialCoordinate(sphere)
            problem = reacting(V, DIFFUSION, RATES, ts_type="dirk", ts_dirk_type="es324sal")
            problem.u.interpolate(ufl.as_vector(start) * x[0] * x[2])
            uh = problem.solve(0.5, 0.025)
            errors.append(fem.errornorm(uh, ufl.as_vector(end) * x[0] * x[2]))
        return errors

    assert orders(on_one_rank_too(comm, measure_errors))[0] > k + 0.75


def test_the_fastest_turing_mode_grows_at_its_rate(comm):
    """The model is that of Barrio et al. (1999). The mode is a spherical harmonic of degree 19."""
    alpha = 0.899
    beta = -0.91
    diffusion = 1e-3 * np.diag([0.516, 1])
    rates = np.array([[alpha, 1], [-alpha, beta]])
    values, vectors = np.linalg.eig(rates - 19 * 20 * diffusion)
    mode = vectors[:, values.argmax()].real

    sphere = mesh.create_sphere(comm, 400)
    problem = reacting(fem.functionspace(sphere, ("VEM", 4, (2,))), diffusion, rates)
    u = problem.u
    u.interpolate(lambda x: np.outer(mode, ((x[0] + 1j * x[1]) ** 19).real))
    before = integral(dot(u, u) * dx)
    problem.solve(20, 2)
    growth_rate = np.log(integral(dot(u, u) * dx) / before) / (2 * 20)
    assert growth_rate == pytest.approx(0.012944, rel=0.02)  # This is the largest of `values`.


@pytest.mark.parametrize("options", [{}, {"ts_type": "beuler"}, {"ts_adapt_type": "basic"}])
@pytest.mark.parametrize("element", [[("VEM", 2)] * 2, ("VEM", 1, (2,))])
def test_cahn_hilliard_keeps_its_mass_and_loses_energy(comm, element, options):
    sphere = mesh.create_sphere(comm, 30)
    W = fem.functionspace(sphere, element)
    x = ufl.SpatialCoordinate(sphere)
    w, w_t = fem.Function(W), fem.Function(W)
    q, v = ufl.TestFunctions(W)
    c, mu = ufl.split(w)
    c_t = w_t[0]
    w.sub(0).interpolate(0.2 + 0.3 * x[0] * x[1] + 0.2 * x[2])
    F = c_t * q + inner(grad(mu), grad(q)) + (mu - c**3 + c) * v - 0.1 * inner(grad(c), grad(v))
    energy = (0.05 * inner(grad(c), grad(c)) + (1 - c**2) ** 2 / 4) * dx

    first_mass = integral(c * dx)
    first_energy = integral(energy)
    TransientProblem(F * dx, w, w_t, petsc_options=options).solve(1.0, 0.1)
    assert integral(c * dx) == pytest.approx(first_mass, abs=1e-10)
    assert integral(energy) < 0.9 * first_energy


@pytest.mark.parametrize("method", ["rk", "cn", "rosw"])
def test_a_field_without_a_time_derivative_limits_the_steppers(comm, method):
    V = fem.functionspace(polygons(comm, 4), ("VEM", 1, (2,)))
    u, u_t = fem.Function(V), fem.Function(V)
    v = ufl.TestFunction(V)
    F = ((u_t[0] + u[1]) * v[0] + (u[1] - u[0]) * v[1]) * dx
    with pytest.raises(ValueError, match="component 1 has none"):
        TransientProblem(F, u, u_t, petsc_options={"ts_type": method}).solve(1, 0.1)


@pytest.mark.parametrize("kind", STEADY_KINDS)
@pytest.mark.parametrize("cells", [20, 400])
def test_two_species_that_only_exchange_have_one_free_level(comm, kind, cells):
    V = fem.functionspace(polygons(comm, cells), ("VEM", 3, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    shape = 2 * x[0] ** 3 - 3 * x[0] ** 2 + 0.5
    exact = ufl.as_vector([shape + 1, -1])
    a = (inner(grad(u), grad(v)) + (u[0] - u[1]) * (v[0] - v[1])) * dx
    L = ((6 - 12 * x[0]) * v[0] + (shape + 2) * (v[0] - v[1])) * dx
    assert fem.errornorm(solved(kind, a, L), exact) < 1e-9


@pytest.mark.parametrize("kind", STEADY_KINDS)
def test_one_field_may_float_while_another_is_held(comm, kind):
    W = fem.functionspace(polygons(comm), [("VEM", 2), ("VEM", 3)])
    (c, d), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(W.mesh)
    exact = ufl.as_vector([x[0] * x[1], 2 * x[0] ** 3 - 3 * x[0] ** 2 + 0.5])
    a = (inner(grad(c), grad(q)) + inner(grad(d), grad(v))) * dx
    bcs = [boundary_condition(W.sub(0), exact[0])]
    assert fem.errornorm(solved(kind, a, (6 - 12 * x[0]) * v * dx, bcs), exact) < 1e-10


@pytest.mark.parametrize("element", [("VEM", 2, (2,)), [("VEM", 1), ("VEM", 3)]])
@pytest.mark.parametrize("size", [1.0, 1e-14])
def test_a_tiny_species_has_a_small_relative_error_too(comm, element, size):
    V = fem.functionspace(polygons(comm, 700), element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    exact = ufl.as_vector([1 + x[0], size * x[0] * x[1]])
    a = (inner(grad(u), grad(v)) + dot(u, v) + size * u[0] * v[1]) * dx
    L = (dot(exact, v) + size * exact[0] * v[1]) * dx
    problem = LinearProblem(a, L, bcs=[boundary_condition(V, exact)])
    assert fem.errornorm(problem.solve().sub(1), exact[1]) < 1e-8 * size
    if size == 1:  # With a tiny species, LU may have to finish the solve.
        assert problem.solver.pc.getType() == "python"
    assert problem.solver.getIterationNumber() <= 40


def test_newton_does_not_stop_before_a_small_species_is_right(comm):
    V = fem.functionspace(polygons(comm), ("VEM", 1, (2,)))
    u = interpolated(V, ufl.as_vector([0.0, 1e-13]))
    v = ufl.TestFunction(V)
    F = inner(grad(u), grad(v)) + (u[0] - 1) * v[0] + (1e26 * u[1] ** 3 - 64e-13) * v[1]
    NonlinearProblem(F * dx, u).solve()
    assert u.x.array[1::2] * 1e13 == pytest.approx(4, rel=1e-8)  # The cubic's root is 4e-13.
