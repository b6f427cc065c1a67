"""Scalar linear problems: their orders, their free constants and their failures."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import boundary_condition, integral, mass, mesh_from_root, orders, stiffness

from vem_petsc import ConvergenceError, FormError, fem, mesh
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem

pytestmark = pytest.mark.parallel

for_both_problem_classes = pytest.mark.parametrize("problem_class", [LinearProblem, JacobiProblem])


def on_sphere(comm, cells, k):
    sphere = mesh.create_sphere(comm, cells)
    V = fem.functionspace(sphere, ("VEM", k))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(sphere)


@pytest.mark.parametrize(("k", "bound"), [(1, 2e-3), (2, 2e-4), (3, 2e-5), (4, 1e-6)])
def test_orders_on_the_sphere_from_a_closed_form_load(comm, k, bound):
    errors = []
    for cells in (50, 200):
        V, _, v, x = on_sphere(comm, cells, k)
        p = x[0] * x[1] * x[2]  # This spherical harmonic has the eigenvalue 12.
        uh = LinearProblem(stiffness(V) + mass(V), p * v * ufl.dx).solve()
        errors.append([fem.errornorm(uh, p / 13, norm) for norm in ("L2", "H1")])
    assert errors[1][0] < bound
    assert orders(errors)[0] == pytest.approx([k + 1, k], abs=0.3)


@pytest.mark.parallel(2, 3, 8)
def test_four_cells_give_the_serial_solution(comm):
    results = []
    for ranks in (comm, MPI.COMM_SELF):
        square = mesh.create_unit_square(ranks, 2, 2, mesh.CellType.quadrilateral)
        V = fem.functionspace(square, ("VEM", 3))
        x = ufl.SpatialCoordinate(square)
        exact = ufl.exp(x[0]) * ufl.cos(x[1])
        L = fem.Constant(square, 0.0) * ufl.TestFunction(V) * ufl.dx
        uh = LinearProblem(stiffness(V), L, bcs=[boundary_condition(V, exact)]).solve()
        results.append(fem.errornorm(uh, exact))
    assert results[0] < 2e-4
    assert results[0] == pytest.approx(results[1], rel=1e-8)


@for_both_problem_classes
def test_the_mean_of_a_load_is_reported_and_removed(comm, problem_class):
    V, _, v, x = on_sphere(comm, 40, 3)
    with pytest.warns(UserWarning, match=r"mean 0\.(25|2499)"):
        uh = problem_class(stiffness(V), (2 * x[2] + 0.25) * v * ufl.dx).solve()
    assert fem.errornorm(uh, x[2]) < 5e-4
    assert abs(integral(uh * ufl.dx)) < 1e-10


@for_both_problem_classes
@pytest.mark.parametrize("is_conservative", [False, True])
def test_advection_on_a_closed_surface(comm, problem_class, is_conservative):
    """The flow ∇z has a divergence, so one null vector is not constant."""
    V, u, v, x = on_sphere(comm, 40, 3)
    flow = ufl.grad(x[2])
    exact = x[0] * x[1] + x[2]
    if is_conservative:
        term = -u * ufl.dot(flow, ufl.grad(v))
        f = ufl.div(flow * exact)
    else:
        term = ufl.dot(flow, ufl.grad(u)) * v
        f = ufl.dot(flow, ufl.grad(exact))
    L = (6 * x[0] * x[1] + 2 * x[2] + f) * v * ufl.dx
    assert fem.errornorm(problem_class(stiffness(V) + term * ufl.dx, L).solve(), exact) < 2e-3


def test_a_reaction_that_becomes_zero_or_tiny(comm):
    V, _, v, x = on_sphere(comm, 20, 3)
    gamma = fem.Constant(V.mesh, 1.0)
    L = ((2 + gamma) * x[2] + gamma) * v * ufl.dx
    problem = LinearProblem(stiffness(V) + gamma * mass(V), L)
    for value, mean in ((1.0, 1), (0.0, 0), (0.01, 1)):
        gamma.value = value
        assert fem.errornorm(problem.solve(), x[2] + mean) < 5e-3


@for_both_problem_classes
def test_each_loose_piece_gets_its_own_zero_mean(comm, problem_class):
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    points = np.vstack([corners + [0, 2 * i] for i in range(3)])
    msh = mesh_from_root(comm, np.arange(12).reshape(3, 4), points)
    V = fem.functionspace(msh, ("VEM", 3))
    x = ufl.SpatialCoordinate(msh)
    held = fem.locate_dofs_geometrical(V, lambda x: (x[0] < 1e-9) & (x[1] < 1.5))
    L = (12 * x[0] - 6) * ufl.TestFunction(V) * ufl.dx
    uh = problem_class(stiffness(V), L, bcs=[fem.dirichletbc(0.0, held, V)]).solve()
    # The lowest square is held. The two others lose the cubic's mean of 1/2.
    exact = 3 * x[0] ** 2 - 2 * x[0] ** 3 - ufl.conditional(x[1] > 1.5, 0.5, 0)
    assert fem.errornorm(uh, exact) < 1e-11


def test_a_failure_gives_the_reason_from_petsc(comm):
    V, _, v, x = on_sphere(comm, 20, 2)
    options = {"pc_type": "none", "ksp_max_it": 3}
    with pytest.raises(ConvergenceError, match="DIVERGED_(MAX_IT|ITS) after 3"):
        LinearProblem(stiffness(V) + mass(V), x[0] * v * ufl.dx, petsc_options=options).solve()


def test_a_singular_matrix_is_an_error(comm):
    V, u, v, x = on_sphere(comm, 8, 2)
    with pytest.raises(ConvergenceError):
        LinearProblem(ufl.conditional(x[2] > 0, u, 0) * v * ufl.dx, v * ufl.dx).solve()


def test_a_problem_recovers_from_a_bad_coefficient(comm):
    V, u, v, x = on_sphere(comm, 8, 1)
    shift = fem.Constant(V.mesh, 0.0)
    gamma = ufl.sqrt(shift + x[2])
    problem = LinearProblem(stiffness(V) + gamma * u * v * ufl.dx, gamma * v * ufl.dx)
    with pytest.raises(FormError, match="NaN or infinite at x = "):
        problem.solve()
    shift.value = 3.0
    assert fem.errornorm(problem.solve(), 1.0) < 1e-2
