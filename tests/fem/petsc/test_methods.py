"""Every method that PETSc lists gives the right answer, or is refused by name."""

import pytest
import ufl
from petsc4py import PETSc
from problems import halves
from support import (
    boundary_condition,
    difference,
    integral,
    interpolated,
    mass,
    needs_dirk,
    one_rank_only,
    stiffness,
)
from ufl import dx, grad, inner

from vem_petsc import ConvergenceError, fem, mesh
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem, NonlinearProblem, TransientProblem
from vem_petsc.fem.petsc.preconditioners import direct


def types_of(solver):
    return sorted(value for name, value in vars(solver.Type).items() if name.isupper())


def outcome(name, solve, *arguments):
    """What `solve` returns, or None if it refuses the method of this name."""
    try:
        return solve(*arguments)
    except ConvergenceError as error:
        assert name in str(error)
        assert "http" not in str(error)
        return None


def square(comm, n, k):
    """A space, its test function, and a quadratic whose Laplacian is 2."""
    msh = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("VEM", k))
    x = ufl.SpatialCoordinate(msh)
    return V, ufl.TestFunction(V), 1 + x[0] ** 2 + x[0] * x[1]


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    ("size", "is_split"), [pytest.param(4, False, marks=one_rank_only), (34, False), (4, True)]
)
def test_krylov_methods(comm, size, is_split):
    V, v, exact = square(comm, size, 2)
    a = stiffness(V) + mass(V)
    L = (exact - 2) * v * dx
    bcs = [boundary_condition(V, exact)]
    a, L = fem.form([a, L])
    subdomains = halves(V.mesh)

    def solve(name):
        keywords = {"bcs": bcs, "petsc_options": {"ksp_type": name}}
        if is_split:
            return JacobiProblem(a, L, subdomains=subdomains, **keywords).solve()
        return LinearProblem(a, L, **keywords).solve()

    solved = set()
    for name in types_of(PETSc.KSP):
        u = outcome(name, solve, name)
        is_single_pass = is_split and name in ("preonly", "none")
        if u is not None and not is_single_pass:
            assert difference(u, interpolated(V, exact)) < 1e-7, name
            solved.add(name)
    assert solved >= {"gmres", "fgmres", "bcgs", "richardson", "gcr"}


@pytest.mark.parallel(2)
@pytest.mark.parametrize("pivots", [False, True])
def test_pipelcg_is_replaced_by_pipecg_under_a_factorisation(comm, pivots, monkeypatch):
    monkeypatch.setattr(direct, "has_mumps", lambda: False)
    if pivots:
        monkeypatch.setattr(direct, "fastest", lambda *_, **__: direct.pivoting())
    V, v, exact = square(comm, 4, 2)
    a = stiffness(V) + mass(V)
    L = (exact - 2) * v * dx
    bcs = [boundary_condition(V, exact)]
    problem = LinearProblem(a, L, bcs=bcs, petsc_options={"ksp_type": "pipelcg"})
    assert fem.errornorm(problem.solve(), exact) < 1e-9
    assert problem.solver.getType() == "pipecg"


@pytest.mark.parallel(2)
def test_nonlinear_methods(comm):
    V, v, exact = square(comm, 2, 2)
    u = fem.Function(V)
    bcs = [boundary_condition(V, exact)]
    F = (inner(grad(u), grad(v)) + (u**2 - exact**2 + 2) * v) * dx
    expected = NonlinearProblem(F, u, bcs=bcs).solve().copy()
    assert fem.errornorm(expected, exact) < 1e-9

    def solve(name):
        u.x.array[:] = 0
        options = {"snes_type": name, "snes_max_it": 40}
        return NonlinearProblem(F, u, bcs=bcs, petsc_options=options).solve()

    solved = set()
    for name in types_of(PETSc.SNES):
        if outcome(name, solve, name) is not None:
            assert difference(u, expected) < (0.1 if name == "ksponly" else 1e-6), name
            solved.add(name)
    assert solved >= {"newtonls", "newtontr", "qn", "ksponly", "vinewtonrsls"}


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", ["newtonls", "newtontr", "ksponly", "qn", "vinewtonrsls"])
def test_nonlinear_methods_keep_the_mean_on_a_closed_surface(comm, name):
    V = fem.functionspace(mesh.create_sphere(comm, 20), ("VEM", 2))
    u = interpolated(V, 3.0)
    v = ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    F = (inner(grad(u), grad(v)) - 2 * x[2] * v) * dx
    NonlinearProblem(F, u, petsc_options={"snes_type": name}).solve()
    assert integral(u * dx) / integral(1 * dx(V.mesh)) == pytest.approx(3, abs=1e-5)
    assert fem.errornorm(u, 3 + x[2]) < 0.03


def decay_error(comm, options, is_nonlinear=False, has_boundary=False):
    """The error of u_t = -u, or of u_t = -u², after 25 steps of which the last is shorter."""
    V, v, shape = square(comm, 1, 2)
    u, u_t = fem.Function(V), fem.Function(V)
    t = fem.Constant(V.mesh, 0.0)
    exact = 2 / (1 + 2 * t) if is_nonlinear else shape * ufl.exp(-t)
    u.interpolate(exact)
    bcs = [boundary_condition(V, exact)] if has_boundary else []

    def update(_):
        for bc in bcs:
            bc.g.interpolate(exact)

    decay = u**2 if is_nonlinear else u
    F = 7 * (u_t + decay) * v * dx  # The factor exposes a stepper that ignores the mass matrix.
    problem = TransientProblem(F, u, u_t, time=t, bcs=bcs, update=update, petsc_options=options)
    problem.solve(0.245, 0.01)
    assert float(t) == pytest.approx(0.245)
    return fem.errornorm(u, exact)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("has_boundary", [False, True])
def test_steppers(comm, has_boundary):
    def solve(name):
        return decay_error(comm, {"ts_type": name}, has_boundary=has_boundary)

    solved = set()
    for name in types_of(PETSc.TS):
        error = outcome(name, solve, name)
        if error is not None:
            assert error < (2e-3 if "euler" in name else 1e-4), name
            solved.add(name)
    assert solved >= {"beuler", "cn", "theta", "alpha", "bdf", "rosw", "euler", "rk", "ssp"}


@pytest.mark.parametrize(
    ("name", "bound"), [("theta1", 2e-3), ("2m", 2e-6), ("2p", 1e-4), ("ra34pw2", 2e-8)]
)
def test_rosenbrock_w_methods_are_accurate(comm, name, bound):
    assert decay_error(comm, {"ts_type": "rosw", "ts_rosw_type": name}) < bound


@pytest.mark.parametrize("name", ["ark3", "assp3p3s1c", "lassp3p4s2c", "llssp3p4s2c"])
def test_rosenbrock_methods_with_an_explicit_stage_are_refused(comm, name):
    with pytest.raises(ConvergenceError, match=f"{name} ignores the mass matrix"):
        decay_error(comm, {"ts_type": "rosw", "ts_rosw_type": name})


@pytest.mark.parametrize(
    "name", ["ra3pw", "rodas3", "sandu3", "theta2", "grk4t", "shamp4", "veldd4", "4l"]
)
def test_other_rosenbrock_methods_are_refused_if_data_may_depend_on_time(comm, name):
    with pytest.raises(ConvergenceError, match=f"{name} loses its order"):
        decay_error(comm, {"ts_type": "rosw", "ts_rosw_type": name})


@pytest.mark.parametrize("is_nonlinear", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"ts_exact_final_time": "interpolate"},
        pytest.param({"ts_type": "alpha", "ts_alpha_radius": 0.5}, marks=needs_dirk),
        {"ts_type": "bdf", "snes_mf_operator": None},
        {"snes_type": "qn"},
        {"snes_lag_jacobian": 3},
        {"snes_lag_jacobian": -2},
        {"snes_lag_preconditioner": -2},
        {"ts_type": "rosw", "snes_lag_jacobian": -2},
        {"ts_type": "cn", "snes_type": "ksponly", "snes_lag_jacobian": -2},
    ],
    ids=str,
)
def test_options_that_work_in_time(comm, options, is_nonlinear):
    assert decay_error(comm, options, is_nonlinear) < 4e-4


@pytest.mark.parallel(2)
@pytest.mark.parametrize("stepper", ["beuler", pytest.param("dirk", marks=needs_dirk), None])
def test_a_line_search_that_claims_convergence_is_not_believed(comm, stepper):
    options = {"snes_type": "qn", "snes_linesearch_type": "cp", "snes_linesearch_atol": 1e30}
    with pytest.raises(ConvergenceError, match="true residual"):
        if stepper:
            decay_error(comm, options | {"ts_type": stepper})
        else:
            V, v, shape = square(comm, 1, 2)
            u = fem.Function(V)
            NonlinearProblem((u + u**3 - shape) * v * dx, u, petsc_options=options).solve()


@pytest.mark.parametrize("is_nonlinear", [False, True])
@pytest.mark.parametrize(
    ("name", "value"),
    [pytest.param("snes_mf_operator", None, marks=needs_dirk), ("snes_lag_jacobian", -1)],
)
def test_options_that_cannot_work_in_time_are_refused(comm, name, value, is_nonlinear):
    with pytest.raises(ConvergenceError, match=name):
        decay_error(comm, {name: value}, is_nonlinear)
