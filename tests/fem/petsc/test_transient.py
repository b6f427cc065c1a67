"""TransientProblem: its orders in space and time, its callbacks and its failures."""

import math

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from petsc_log import logged
from support import boundary_condition, difference, integral, interpolated, needs_dirk, orders
from ufl import dx, grad, inner

from vem_petsc import ConvergenceError, FormError, fem, mesh
from vem_petsc.fem.petsc import LinearProblem, TransientProblem
from vem_petsc.parallel.options import option_names, temporary_options


def setting(msh, k):
    V = fem.functionspace(msh, ("VEM", k))
    return V, fem.Function(V), fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)


def heat(sphere, k, **options):
    """The heat equation for a spherical harmonic, and its exact solution."""
    _, u, u_t, v, x = setting(sphere, k)
    u.interpolate(1 + x[0] * x[1] * x[2])
    problem = TransientProblem((u_t * v + inner(grad(u), grad(v))) * dx, u, u_t, **options)
    return problem, 1 + x[0] * x[1] * x[2] * ufl.exp(-12 * problem.time)


def driven(comm, nonlinear=0, **options):
    """A problem whose load and boundary values vary, and its exact solution.

    The solution is quadratic in space, so that the time steps cause all the error. The factor
    `nonlinear` scales a reaction u², and the growth of the diffusivity in time.
    """
    V, u, u_t, v, x = setting(mesh.create_unit_square(comm, 2, 2, mesh.CellType.quadrilateral), 2)
    t = fem.Constant(V.mesh, 0.0)
    shape = 1 + x[0] ** 2 + x[0] * x[1]
    exact = shape * ufl.cos(2 * t)
    u.interpolate(exact)
    bc = boundary_condition(V, exact)
    kappa = 0.02 * (1 + nonlinear * t)
    f = -2 * shape * ufl.sin(2 * t) - 2 * kappa * ufl.cos(2 * t) + nonlinear * exact**2
    F = ((u_t + nonlinear * u**2 - f) * v + kappa * inner(grad(u), grad(v))) * dx
    problem = TransientProblem(
        F, u, u_t, time=t, bcs=[bc], update=lambda _: bc.g.interpolate(exact), **options
    )
    return problem, exact


@needs_dirk
def test_heat_has_order_two_in_time(comm):
    sphere = mesh.create_sphere(comm, 60)
    errors = []
    for dt in (0.04, 0.02, 0.01):
        problem, exact = heat(sphere, 4)
        errors.append(fem.errornorm(problem.solve(0.2, dt), exact))
    assert orders(errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_heat_has_full_order_in_space_and_keeps_the_integral(comm, k):
    errors = []
    for cells in (60, 240):
        problem, exact = heat(mesh.create_sphere(comm, cells), k)
        before = integral(problem.u * dx)
        errors.append(fem.errornorm(problem.solve(0.02, 0.001), exact))
        assert integral(problem.u * dx) == pytest.approx(before, abs=1e-10)
    assert orders(errors)[0] > k + 0.8


@pytest.mark.parallel(2, 3)
def test_same_answer_on_any_ranks(comm):
    errors = []
    for ranks in (comm, MPI.COMM_SELF):
        problem, exact = driven(ranks, nonlinear=1)
        errors.append(fem.errornorm(problem.solve(0.2, 0.1), exact))
    assert errors[0] == pytest.approx(errors[1], rel=1e-7)


@pytest.mark.parametrize(
    ("kind", "order", "nonlinear"),
    [
        (None, 2, 0),
        pytest.param(None, 2, 1, marks=needs_dirk),
        ("beuler", 1, 0),
        ("cn", 2, 0),
        pytest.param("arkimex", 3, 0, marks=needs_dirk),
        ("rk", 3, 1),
    ],
)
def test_order_with_loads_and_boundary_values_that_vary(comm, kind, order, nonlinear):
    errors = []
    for dt in (0.1, 0.05):
        problem, exact = driven(comm, nonlinear, petsc_options={"ts_type": kind} if kind else {})
        errors.append(fem.errornorm(problem.solve(0.4, dt), exact))
    assert orders(errors)[0] == pytest.approx(order, abs=0.25)


def test_constant_operators_are_assembled_and_factorised_once(comm):
    problem, _ = driven(comm)
    states = []
    matrix = problem.solver.snes.ksp.getOperators()[0]
    problem.solve(0.5, 0.1, lambda t: states.append(matrix.stateGet()))
    # PETSc raises the state of a matrix at every change.
    assert len(states) == 5
    assert len(set(states)) == 1
    assert [operator.version for operator in problem._equation.operators] == [1, 1]


@pytest.mark.parametrize("kind", ["beuler", "bdf"])
def test_a_linear_step_is_one_product_and_one_solve(comm, kind):
    """The solver's check of its own residual is a `MatMult`, and is not counted here."""
    problem, _ = heat(mesh.create_sphere(comm, 20), 1, petsc_options={"ts_type": kind})
    problem.solve(0.05, 0.01)
    counts = []
    for num_steps in 4, 14:
        with logged() as activity:
            problem.solve(float(problem.time) + 0.01 * num_steps, 0.01)
        counts.append(activity.calls)
    of_ten_steps = counts[1] - counts[0]
    assert of_ten_steps["MatMultAdd"] == of_ten_steps["MatSolve"] == 10


@pytest.mark.parametrize(("steps", "kind"), [(1, "python"), (4, "cholesky")])
@needs_dirk
def test_large_problems_take_multigrid_unless_a_factorisation_pays(comm, steps, kind):
    problem, exact = heat(mesh.create_sphere(comm, 200), 4)
    assert fem.errornorm(problem.solve(0.005 * steps, 0.005), exact) < 1e-5
    assert problem.solver.snes.ksp.pc.getType() == kind


def test_adaptive_steps_grow_and_follow_the_tolerance(comm):
    sphere = mesh.create_sphere(comm, 30)
    errors = []
    for tolerance in (1e-3, 1e-5):
        options = {"ts_adapt_type": "basic", "ts_rtol": tolerance, "ts_atol": tolerance}
        problem, exact = heat(sphere, 4, petsc_options=options)
        errors.append(fem.errornorm(problem.solve(0.3, 1e-4), exact))
        assert problem.solver.getStepNumber() < 40
    assert errors[1] < errors[0] / 5


@pytest.mark.parametrize("kind", [{}, {"ts_type": "bdf"}])
def test_solving_in_parts_is_solving_at_once(comm, kind):
    sphere = mesh.create_sphere(comm, 12)
    times = []
    whole, parts = (heat(sphere, 2, petsc_options=kind)[0] for _ in range(2))
    whole.solve(0.04, 0.01, times.append)
    for t in times:
        parts.solve(t, 0.01)
    assert times == pytest.approx([0.01, 0.02, 0.03, 0.04])
    assert difference(whole.u, parts.u) < 1e-13

    whole.solve(0.065, 0.01)
    assert float(whole.time) == pytest.approx(0.065)


def test_changes_between_steps_count(comm):
    V, u, u_t, v, _ = setting(mesh.create_unit_square(comm, 1, 1), 1)
    rate = fem.Constant(V.mesh, 1.0)
    problem = TransientProblem((u_t - rate) * v * dx + inner(grad(u), grad(v)) * dx, u, u_t)

    def change(t):
        rate.value += 1
        u.x.array[:] += 10

    # The steps add 1, 2 and 3, and the callback adds 10 after each. The rate ends at 4.
    assert np.allclose(problem.solve(3, 1, change).x.array, 36)
    problem.time.value = 0
    u.x.array[:] = 0
    assert np.allclose(problem.solve(1, 0.5).x.array, 4)


def test_hand_written_theta_scheme(comm):
    V, u, _, v, x = setting(mesh.create_sphere(comm, 60), 4)
    w = ufl.TrialFunction(V)
    mode = x[0] * x[1] * x[2]
    errors = []
    for steps in (5, 10):
        old = interpolated(V, mode)
        dt = 0.2 / steps
        F = ((w - old) / dt * v + inner(grad(w + old) / 2, grad(v))) * dx
        problem = LinearProblem(ufl.lhs(F), ufl.rhs(F), u=u)
        for _ in range(steps):
            old.x.array[:] = problem.solve().x.array
        errors.append(fem.errornorm(u, mode * math.exp(-2.4)))
    assert orders(errors)[0] == pytest.approx(2, abs=0.1)


@needs_dirk
def test_allen_cahn_loses_energy_until_it_rests(comm):
    _, u, u_t, v, x = setting(mesh.create_sphere(comm, 8), 2)
    u.interpolate(0.3 + 0.5 * ufl.sin(4 * x[0]) * ufl.cos(3 * x[1] + x[2]))
    energy = fem.form((0.1 * inner(grad(u), grad(u)) + (1 - u**2) ** 2 / 4) * dx)
    problem = TransientProblem(u_t * v * dx + ufl.derivative(energy.ufl_form, u, v), u, u_t)
    energies = [integral(energy)]
    problem.solve(20, 1, lambda t: energies.append(integral(energy)))
    assert np.diff(energies).max() < 1e-14

    # A new solve must cope with a state at rest, whose residual is only rounding.
    assert np.allclose(problem.solve(21, 0.5).x.array, 1)


def test_mass_that_depends_on_the_solution(comm):
    _, u, u_t, v, _ = setting(mesh.create_unit_square(comm, 2, 2), 2)
    u.x.array[:] = 1
    TransientProblem(((u * u_t - 1) * v + inner(grad(u), grad(v))) * dx, u, u_t).solve(1.5, 0.05)
    assert np.allclose(u.x.array, 2, atol=2e-4)  # u² = 1 + 2t.


@pytest.mark.parallel
@pytest.mark.parametrize("kind", [{}, {"ts_type": "rk"}])
@needs_dirk
def test_a_failed_step_leaves_the_state_of_the_step_before(comm, kind):
    _, u, u_t, v, _ = setting(mesh.create_unit_square(comm, 1, 1), 1)
    u.x.array[:] = 1
    problem = TransientProblem((u_t - u**2) * v * dx, u, u_t, petsc_options=kind)
    with pytest.raises(ConvergenceError, match="t = "):
        problem.solve(5, 0.25)  # The solution 1 / (1 - t) blows up.
    assert 0.5 <= float(problem.time) < 2.5
    assert np.isfinite(u.x.array).all()


@pytest.mark.parallel
@pytest.mark.parametrize("hook", ["update", "callback"])
@needs_dirk
def test_an_error_in_the_users_code_on_one_rank_reaches_all(comm, hook):
    is_broken = True

    def fail(t):
        if is_broken and t > 0.025 and comm.rank == comm.size - 1:
            raise ZeroDivisionError("mine")

    sphere = mesh.create_sphere(comm, 12)
    problem, _ = heat(sphere, 1, update=fail if hook == "update" else None)
    with pytest.raises(ZeroDivisionError, match="mine"):
        problem.solve(0.05, 0.01, fail if hook == "callback" else None)
    assert float(problem.time) == pytest.approx(0.02 if hook == "update" else 0.03)

    is_broken = False
    undisturbed, _ = heat(sphere, 1)
    assert difference(problem.solve(0.05, 0.01), undisturbed.solve(0.05, 0.01)) < 1e-12


def test_wrong_arguments(comm):
    V, u, u_t, v, x = setting(mesh.create_unit_square(comm, 1, 1), 1)
    F = (u_t + u) * v * dx
    with pytest.raises(FormError, match="does not depend on u_t"):
        TransientProblem(u * v * dx, u, u_t)
    with pytest.raises(TypeError, match="time must be"):
        TransientProblem(F, u, u_t, time=0.0)
    for t_end, dt in [(1, 0), (1, math.nan), (-1, 0.1), (math.inf, 0.1)]:
        with pytest.raises(ValueError, match="must be"):
            TransientProblem(F, u, u_t).solve(t_end, dt)
    with pytest.raises(FormError, match="NaN or infinite at x"):
        TransientProblem(F + ufl.ln(x[0] - 0.5) * v * dx, u, u_t).solve(1, 0.5)
    with pytest.raises(ConvergenceError, match="CONVERGED_ITS"):
        TransientProblem(F, u, u_t, petsc_options={"ts_max_steps": 1}).solve(1, 0.25)
    assert np.allclose(TransientProblem((u_t - 1) * v * dx, u, u_t).solve(2, 1).x.array, 2)


@needs_dirk
def test_options_and_progress(comm, capsys):
    before = option_names()
    options = {"ts_type": "beuler", "pc_type": "jacobi"}
    with temporary_options({"heat_ts_type": "bdf", "heat_ts_time_step": 0.05, "ts_max_steps": 1}):
        problem, _ = heat(
            mesh.create_sphere(comm, 12),
            1,
            progress=True,
            petsc_options=options,
            petsc_options_prefix="heat_",
        )
        problem.solve(0.1, 0.01)

    # Outside options with the prefix beat both the dictionary and the argument dt.
    ts = problem.solver
    assert ts.getType() == "bdf"
    assert ts.getStepNumber() == 2
    assert ts.snes.ksp.pc.getType() == "jacobi"
    assert option_names() == before
    assert "%|" in capsys.readouterr().err
