"""Taylor's test of `gradient`: the remainder of the linear model must fall at the rate 2."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import boundary_condition, integral, interpolated
from systems import clamp, edges, everywhere, hooke, polygons, random_function
from ufl import div, dot, ds, dx, exp, grad, inner

from vem_petsc import ConvergenceError, FormError, fem, mesh
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem, NonlinearProblem

pytestmark = pytest.mark.filterwarnings("ignore:the load has mean")
TIGHT = {"snes_rtol": 1e-13, "snes_stol": 1e-14}


def rate(problem, J, m, size=5e-4):
    """The order of Taylor's remainder along a random direction."""
    J = fem.form(J)
    problem.solve()
    J_at_start = integral(J)
    gradient = problem.gradient(J, m)

    if isinstance(m, fem.Constant):
        values = m.value
        step = np.random.default_rng(3).uniform(0.5, 1, m.value.shape)
        assert gradient.shape == m.value.shape
        slope = np.sum(gradient * step)
    else:
        assert gradient.function_space is m.function_space
        direction = fem.Function(m.function_space)
        dofs = m.function_space.dofs
        direction.x.array[dofs] = random_function(m.function_space, seed=3).x.array[dofs] + 0.5
        values = m.x.array
        step = direction.x.array
        slope = gradient.x.petsc_vec.dot(direction.x.petsc_vec)

    start = values.copy()
    remainders = []
    for h in size, size / 2:
        values[...] = start + h * step
        problem.solve()
        remainders.append(abs(integral(J) - J_at_start - h * slope))
    values[...] = start
    return np.log2(remainders[0] / remainders[1])


def assert_exact(problem, J, *controls):
    for m in controls:
        assert rate(problem, J, m) == pytest.approx(2, abs=0.005)


def squares(comm, n=3):
    return mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)


def control(msh, element):
    return random_function(fem.functionspace(msh, element), seed=1, size=0.1)


def is_left(x):
    return x[0] < 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("is_linear", [True, False])
def test_controls_in_the_matrix_the_load_the_condition_and_the_functional(comm, k, is_linear):
    msh = polygons(comm, 5) if k == 1 else squares(comm)
    V = fem.functionspace(msh, ("VEM", k))
    x = ufl.SpatialCoordinate(msh)
    m = control(msh, ("DG", 1))
    g = control(msh, ("VEM", k))
    c = fem.Constant(msh, [0.3, 0.5])
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    w = ufl.TrialFunction(V) if is_linear else u
    kappa = exp(m + g + c[0]) * (1 if is_linear else 1 + u * u)
    a = (kappa * dot(grad(w), grad(v)) + dot(c, grad(w)) * v) * dx + exp(m) * w * v * ds
    L = (5 * x[0] + g + m * c[1]) * v * dx
    bcs = [fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, edges(msh, is_left)))]
    if is_linear:
        problem = LinearProblem(a, L, bcs=bcs, u=u)
    else:
        problem = NonlinearProblem(a - L, u, bcs=bcs, petsc_options=TIGHT)

    J = ((u - x[1]) ** 2 + dot(grad(u), grad(u)) + m * m + g * u * c[0]) * dx + u * u * ds
    assert_exact(problem, J, m, g, c)


@pytest.mark.parallel
def test_one_transposed_solve_serves_a_list_of_controls(comm):
    msh = mesh.create_unit_square(comm, 2, 1, mesh.CellType.quadrilateral)  # A rank gets no cell.
    V = fem.functionspace(msh, ("VEM", 2))
    m = control(msh, ("DG", 0))
    c = fem.Constant(msh, 1.0)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    # The later condition holds on the left.
    bcs = [clamp(V, everywhere, c), clamp(V, is_left)]
    problem = LinearProblem(exp(m) * dot(grad(w), grad(v)) * dx, v * dx, bcs=bcs)
    J = problem.u**2 * dx
    assert_exact(problem, J, m, c)

    problem.solve()
    iterations = []
    problem.solver.setMonitor(lambda ksp, iteration, norm: iterations.append(iteration))
    by_m, by_c = problem.gradient(J, [m, c])
    assert iterations.count(0) == 1  # Each solve starts with an iteration 0.
    assert by_c == pytest.approx(problem.gradient(J, c))
    assert by_m.x.array == pytest.approx(problem.gradient(J, m).x.array)


@pytest.mark.parallel
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_null_space_of_a_matrix_that_is_not_symmetric(comm, is_linear):
    msh = squares(comm)
    V = fem.functionspace(msh, ("VEM", 2))
    x = ufl.SpatialCoordinate(msh)
    m = control(msh, ("DG", 0))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    w = ufl.TrialFunction(V) if is_linear else u
    a = (exp(m) * dot(grad(w), grad(v)) + (2 + m) * w.dx(0) * v) * dx
    L = (9 * x[0] + m) * v * dx
    problem = LinearProblem(a, L, u=u) if is_linear else NonlinearProblem(a - L, u)
    assert_exact(problem, (u - x[1]) ** 2 * dx, m)


@pytest.mark.parametrize("is_linear", [True, False])
def test_a_body_that_turns_about_a_hinge_whose_place_is_the_control(is_linear):
    msh = squares(MPI.COMM_SELF)
    V = fem.functionspace(msh, ("VEM", 1, (2,)))
    x = ufl.SpatialCoordinate(msh)
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    c = fem.Constant(msh, [0.1, 0.2])
    bcs = [fem.dirichletbc(c, fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9), V)]
    a = hooke(ufl.TrialFunction(V) if is_linear else u, v)
    L = dot(x, v) * dx
    problem = (
        LinearProblem(a, L, bcs=bcs, u=u) if is_linear else NonlinearProblem(a - L, u, bcs=bcs)
    )
    assert_exact(problem, (u[0] - x[1]) ** 2 * dx, c)


@pytest.mark.parallel
@pytest.mark.parametrize("is_linear", [True, False])
def test_a_list_of_forms_for_a_flux_and_a_pressure(comm, is_linear):
    msh = squares(comm)
    spaces = [fem.functionspace(msh, element) for element in (("VEM-RT", 2), ("DG", 1))]
    u, p = map(fem.Function, spaces)
    v, q = map(ufl.TestFunction, spaces)
    m = control(msh, ("VEM", 1))
    c = fem.Constant(msh, [1.0, 0.5])
    w, r = map(ufl.TrialFunction, spaces) if is_linear else (u, p)
    bcs = [clamp(spaces[0], is_left, c)]
    a = [[exp(m) * dot(w, v) * dx, -r * div(v) * dx], [-q * div(w) * dx, None]]
    L = [m * v[0] * dx, -q * dx]
    if is_linear:
        problem = LinearProblem(a, L, bcs=bcs, u=[u, p])
    else:
        F = [a[0][0] + a[0][1] + dot(u, u) * dot(u, v) * dx - L[0], a[1][0] - L[1]]
        problem = NonlinearProblem(F, [u, p], bcs=bcs, petsc_options=TIGHT)
    assert_exact(problem, (p * p + inner(u, u)) * dx, m, c)


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["newtonls", "vinewtonrsls"])
def test_bounds_and_an_inexact_jacobian_from_the_user(comm, method):
    msh = squares(comm, 4)
    V = fem.functionspace(msh, ("VEM", 1))
    m = control(msh, ("DG", 0))
    u = fem.Function(V)
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    picard = exp(m + u / 9) * dot(grad(w), grad(v)) * dx
    F = ufl.action(picard, u) - 10 * v * dx
    lid = interpolated(V, 0.6)
    options = {"bounds": (None, lid), "petsc_options": TIGHT | {"snes_type": method}}
    problem = NonlinearProblem(F, u, bcs=[boundary_condition(V, 0.0)], J=picard, **options)
    assert_exact(problem, u * u * dx, m)
    _, highest = u.x.petsc_vec.max()
    assert highest == 0.6

    problem.solve()
    with pytest.raises(FormError, match="is a bound"):
        problem.gradient(u * dx, lid)


def test_a_part_of_a_function_a_lower_value_degree_and_subdomains():
    msh = squares(MPI.COMM_SELF)
    V = fem.functionspace(msh, ("VEM", 2), value_degree=1)
    m = control(msh, ("VEM", 2, (2,)))
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (exp(m[0]) * dot(grad(w), grad(v)) + exp(m[1]) * w * v) * dx
    bcs = [fem.dirichletbc(m.sub(1), fem.locate_dofs_geometrical(V, is_left), V)]
    halves = mesh.meshtags(msh, 2, np.arange(9), np.arange(9) // 5)
    L = m[0] * m[1] * v * dx + v * dx
    for problem in LinearProblem(a, L, bcs=bcs), JacobiProblem(a, L, bcs=bcs, subdomains=halves):
        assert_exact(problem, problem.u**2 * dx, m.sub(1))


@pytest.mark.parallel
def test_a_gradient_that_would_be_wrong_is_refused(comm):
    msh = squares(comm)
    V = fem.functionspace(msh, ("VEM", 1))
    m = control(msh, ("DG", 0))
    u = fem.Function(V, name="u")
    w, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (dot(grad(w), grad(v)) + exp(m) * w * v) * dx
    J = u * u * dx
    problem = LinearProblem(a, v * dx, u=u)
    with pytest.raises(FormError, match=r"call its solve\(\) first"):
        problem.gradient(J, m)

    problem.solve()
    with pytest.raises(FormError, match="u is the solution"):
        problem.gradient(J, u)
    with pytest.raises(FormError, match="expected a functional"):
        problem.gradient(u * v * dx, m)
    with pytest.raises(TypeError, match="the control must be"):
        problem.gradient(J, exp(m))
    with pytest.warns(UserWarning, match="the gradient is zero"):
        assert problem.gradient(J, fem.Constant(msh, 1.0)) == 0

    if comm.rank == 0:
        m.x.array[0] += 1
    with pytest.raises(FormError, match="have changed since"):
        problem.gradient(J, m)

    stepper = LinearProblem(a, u * v * dx, u=u)
    stepper.solve()
    with pytest.raises(FormError, match="reads u, whose values the solution has overwritten"):
        stepper.gradient(J, m)

    F = ufl.action(a, u) + (u**3 - 50) * v * dx
    failing = NonlinearProblem(F, u, petsc_options={"snes_max_it": 1})
    with pytest.raises(ConvergenceError):
        failing.solve()
    with pytest.raises(FormError, match=r"call its solve\(\) first"):
        failing.gradient(J, m)
