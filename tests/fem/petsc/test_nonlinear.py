"""Newton's method: its accuracy, its Jacobian, its line search and its failures."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from petsc4py import PETSc
from support import boundary_condition, difference, integral, interpolated, orders
from ufl import div, dx, grad, inner

from vem_petsc import ConvergenceError, FormError, fem, mesh
from vem_petsc.fem.petsc import LinearProblem, NonlinearProblem
from vem_petsc.parallel.options import option_names, temporary_options


def setting(msh, k, **options):
    V = fem.functionspace(msh, ("VEM", k), **options)
    return V, fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)


def quasilinear(msh, k, reaction=1.0, **options):
    _, u, v, x = setting(msh, k)
    exact = ufl.sin(2 * x[0]) * x[1] + x[2]
    f = -div((1 + exact**2) * grad(exact)) + reaction * exact
    F = ((1 + u**2) * inner(grad(u), grad(v)) + (reaction * u - f) * v) * dx
    return NonlinearProblem(F, u, **options), exact


@pytest.mark.parametrize("k", [1, 2, 3])
def test_order_and_newton_steps_on_the_sphere(comm, k):
    errors = []
    for cells in (100, 400):
        problem, exact = quasilinear(mesh.create_sphere(comm, cells), k)
        errors.append(fem.errornorm(problem.solve(), exact))
        assert problem.solver.getIterationNumber() <= 8
    assert orders(errors)[0] > k + 0.8
    assert errors[1] < 0.5 * 20.0**-k


@pytest.mark.parallel(2, 3, 8)
def test_same_answer_on_any_ranks(comm):
    errors = []
    for ranks in (comm, MPI.COMM_SELF):
        problem, exact = quasilinear(mesh.create_sphere(ranks, 12), 2)
        errors.append(fem.errornorm(problem.solve(), exact))
    assert errors[0] == pytest.approx(errors[1], rel=1e-8)


@pytest.mark.parametrize("stabilization", ["d-recipe", "dofi-dofi"])
@pytest.mark.parametrize("k", [1, 3])
def test_jacobian_is_the_derivative_of_the_residual(comm, k, stabilization):
    cap = mesh.create_voronoi(comm, mesh.Disk(), 9)
    V, u, v, x = setting(cap, k, stabilization=stabilization)
    kappa = ufl.as_matrix([[2 + u**2, u], [0.1, 3]]) * ufl.sqrt(1 + inner(grad(u), grad(u)))
    F = (inner(kappa * grad(u), grad(v)) + (u**3 + u * u.dx(0) - x[0]) * v) * dx + u**4 * v * ufl.ds
    rim = fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.9)
    options = {"snes_max_it": 0}
    problem = NonlinearProblem(F, u, bcs=[fem.dirichletbc(0.0, rim, V)], petsc_options=options)
    with pytest.raises(ConvergenceError):
        problem.solve()  # This only sets the SNES up.

    snes = problem.solver
    state, change = problem.A.createVecs()
    random = np.random.default_rng(0)
    state.array[:], change.array[:] = random.uniform(-1, 1, (2, state.local_size))
    above, below = state.duplicate(), state.duplicate()
    snes.computeFunction(state + 1e-6 * change, above)
    snes.computeFunction(state - 1e-6 * change, below)
    snes.computeJacobian(state, problem.A)
    exact = problem.A * change
    assert ((above - below) / 2e-6 - exact).norm() < 1e-8 * exact.norm()


@pytest.mark.parallel
def test_linear_residual_gives_the_linear_solution_in_one_step(comm):
    V, u, v, x = setting(mesh.create_unit_square(comm, 3, 3, mesh.CellType.quadrilateral), 3)
    w = ufl.TrialFunction(V)
    bcs = [boundary_condition(V, ufl.exp(x[0]))]
    a = (inner(grad(w), grad(v)) + w * v) * dx
    L = interpolated(V, ufl.sin(5 * x[1])) * v * dx
    problem = NonlinearProblem(ufl.action(a, u) - L, u, bcs=bcs)
    assert difference(problem.solve(), LinearProblem(a, L, bcs=bcs).solve()) < 1e-11
    assert problem.solver.getIterationNumber() == 1

    # Newton now starts at the solution, where the residual is only rounding.
    first = u.copy()
    assert difference(problem.solve(), first) < 1e-11


def test_minimal_surface_from_zero(comm):
    V, u, v, x = setting(mesh.create_unit_square(comm, 6, 6), 3)
    scherk = ufl.ln(ufl.cos(x[0]) / ufl.cos(x[1])) + 3
    F = inner(grad(u), grad(v)) / ufl.sqrt(1 + inner(grad(u), grad(u))) * dx
    problem = NonlinearProblem(F, u, bcs=[boundary_condition(V, scherk)], J=ufl.derivative(F, u))
    assert fem.errornorm(problem.solve(), scherk) < 1e-5
    assert problem.solver.getIterationNumber() <= 6


def test_a_given_jacobian_is_used(comm):
    V, u, v, x = setting(mesh.create_sphere(comm, 12), 2)
    w = ufl.TrialFunction(V)
    picard = ((1 + u**2) * inner(grad(w), grad(v)) + w * v) * dx
    F = ((1 + u**2) * inner(grad(u), grad(v)) + (u - 2 * x[2]) * v) * dx
    slow = NonlinearProblem(F, u, J=picard)
    fast = NonlinearProblem(F, u)
    first = slow.solve().copy()
    u.x.array[:] = 0
    assert difference(first, fast.solve()) < 1e-7
    assert slow.solver.getIterationNumber() > fast.solver.getIterationNumber()


@pytest.mark.parametrize(
    "options", [pytest.param({}, marks=pytest.mark.parallel), {"ksp_type": "preonly"}]
)
def test_closed_surface_without_reaction_keeps_the_mean(comm, options):
    problem, exact = quasilinear(mesh.create_sphere(comm, 30), 3, 0.0, petsc_options=options)
    assert fem.errornorm(problem.solve(), exact) < 3e-3
    assert abs(integral(problem.u * dx)) < 1e-12
    assert problem.solver.getIterationNumber() <= 8


def test_load_with_a_mean_on_a_closed_surface(comm):
    _, u, v, x = setting(mesh.create_sphere(comm, 12), 2)
    u.x.array[:] = 2
    with pytest.warns(UserWarning, match="load has mean 3"):
        NonlinearProblem((u * inner(grad(u), grad(v)) - (3 + x[2]) * v) * dx, u).solve()
    assert integral(u * dx) == pytest.approx(8 * np.pi, rel=1e-4)  # The mean is still 2.


def test_line_search_backs_off_from_nan(comm):
    _, u, v, _ = setting(mesh.create_unit_square(comm, 2, 2), 1)
    u.x.array[:] = 10  # The full step from here is negative.
    NonlinearProblem((inner(grad(u), grad(v)) + ufl.ln(u) * v) * dx, u).solve()
    assert np.allclose(u.x.array, 1)


def test_indefinite_jacobian_beyond_the_size_for_lu(comm):
    _, u, v, x = setting(mesh.create_sphere(comm, 110), 4)
    exact = x[0] * x[1] * x[2]
    F = (inner(grad(u), grad(v)) + (0.01 * (u**3 - exact**3) - 400 * u + 388 * exact) * v) * dx
    assert fem.errornorm(NonlinearProblem(F, u).solve(), exact) < 1e-3


@pytest.mark.parallel
def test_failures_reach_every_rank(comm):
    V, u, v, x = setting(mesh.create_unit_square(comm, 4, 4), 1)
    laplace = inner(grad(u), grad(v)) * dx
    bcs = [boundary_condition(V, 0.0)]
    strength = fem.Constant(V.mesh, 50.0)  # Bratu's problem has no solution above 6.81.
    bratu = NonlinearProblem(laplace - strength * ufl.exp(u) * v * dx, u, bcs=bcs)
    with pytest.raises(ConvergenceError, match="SNES stopped with DIVERGED"):
        bratu.solve()
    strength.value = 1.0
    u.x.array[:] = 0
    # The solution is slightly larger than that of -Δu = 1, whose integral is 0.035.
    assert integral(bratu.solve() * dx) == pytest.approx(0.037, rel=0.2)

    with pytest.raises(FormError, match="NaN or infinite at x"):
        NonlinearProblem(laplace + (u**3 + ufl.sqrt(0.9 - x[0])) * v * dx, u, bcs=bcs).solve()
    weak = {"pc_type": "none", "ksp_max_it": 1}
    with pytest.raises(ConvergenceError, match="DIVERGED_LINEAR_SOLVE"):
        NonlinearProblem(laplace + (u**3 - x[0]) * v * dx, u, bcs=bcs, petsc_options=weak).solve()


def test_wrong_arguments(comm):
    V, u, v, _ = setting(mesh.create_unit_square(comm, 1, 1), 1)
    other = fem.Function(fem.functionspace(V.mesh, ("VEM", 2)))
    for F, unknown, message in [
        (u * v * dx, ufl.TrialFunction(V), "must be a fem.Function"),
        (ufl.TrialFunction(V) * v * dx, u, "expected a linear form"),
        (u * v * dx, fem.Function(V), "does not depend on u"),
        (other * v * dx, other, "share one space"),
    ]:
        with pytest.raises(FormError, match=message):
            NonlinearProblem(F, unknown)


def test_outside_options_beat_the_dictionary_and_none_is_left_behind(comm):
    before = option_names()
    options = {
        "snes_type": "newtontr",
        "ksp_type": "bcgs",
        "pc_type": "bjacobi",
        "sub_pc_type": "lu",
    }
    with temporary_options({"one_snes_type": "newtonls", "snes_max_it": 0}):
        problem, _ = quasilinear(
            mesh.create_sphere(comm, 12), 2, petsc_options=options, petsc_options_prefix="one_"
        )
        problem.solve()
    ksp = problem.solver.getKSP()
    assert (problem.solver.getType(), ksp.getType()) == ("newtonls", "bcgs")
    # One iteration shows that the block solver, which is set up last, has read its option for LU.
    assert ksp.getIterationNumber() == 1
    assert option_names() == before
    assert isinstance(problem.solver, PETSc.SNES)


def test_the_line_search_does_not_depend_on_a_fields_unit(comm):
    """The first whole step overshoots the solution, a = 2 and b = 2."""
    W = fem.functionspace(mesh.create_unit_square(comm, 3, 3), [("VEM", 2), ("VEM", 2)])
    w = fem.Function(W)
    test = ufl.TestFunction(W)
    unit = fem.Constant(W.mesh, 1.0)
    a = w[0]
    b = w[1] / unit
    counts = set()
    reactions = (a + a**3 - 10) * test[0] + unit * (b + 30 * b**3 - 121 * a) * test[1]
    problem = NonlinearProblem((inner(grad(w), grad(test)) + reactions) * dx, w)

    for value in 1.0, 1e-9, 1e3, 1e12:
        unit.value = value
        w.x.array[:] = 0
        problem.solve()
        assert [integral(a * dx), integral(b * dx)] == pytest.approx([2, 2], rel=1e-10)
        counts.add(problem.solver.getIterationNumber())
    assert len(counts) == 1
