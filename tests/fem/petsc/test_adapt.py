"""Adaptive runs. The constants are those of an independent implementation."""

import sys

import numpy as np
import pytest
import ufl
from adaptive_problems import (
    cells_at,
    corner,
    dziuk,
    in_input_order,
    l_shape,
    poisson,
    spot,
    squares,
    steep_cap,
    total,
    wave,
)
from mpi4py import MPI
from problems import posed
from sample_meshes import single_cell
from support import boundary_condition, integral, stiffness
from systems import polygons
from ufl import div, dx, grad, inner

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem, NonlinearProblem, adapt, estimate
from vem_petsc.fem.petsc.adaptivity import loop as adaptive

pytestmark = pytest.mark.filterwarnings(
    "error:adapt stopped", "ignore:(repaired|the load has mean)"
)


def run(msh, k, solution, kind=LinearProblem, **limits):
    """The result, and the unknowns, the estimates and the true errors of all its rounds."""
    problems = []

    def setup(msh):
        problems.append(poisson(msh, k, solution(msh), solution is corner, kind))
        return problems[-1]

    result = adapt(setup, msh, **limits)
    errors = [fem.errornorm(p.u, solution(p.u.function_space.mesh), "H1") for p in problems]
    return result, *np.transpose(result.history), np.array(errors)


def slope(dofs, errors):
    return -np.polyfit(np.log(dofs[-3:]), np.log(errors[-3:]), 1)[0]


CASES = {
    "corner 1": (l_shape, corner, 1, 0.77, 5000),
    "corner 2": (l_shape, corner, 2, 6.6, 8000),
    "corner 4": (l_shape, corner, 4, 3100, 20_000),
    "peak": (lambda comm: squares(comm, 8), lambda m: spot(m, (0.5, 0.5), 1000), 2, 31, 12_000),
    "cap": (steep_cap, wave, 4, 4600, 16_000),
    "equator": (
        lambda c: mesh.create_sphere(c, 20),
        lambda m: spot(m, (1, 0, 0), 300),
        3,
        0,
        12_000,
    ),
    "level set": (dziuk, lambda m: spot(m, (1, 0, 1), 100), 2, 0, 8000),
}


@pytest.mark.parametrize("name", CASES)
def test_the_error_falls_at_the_best_rate(comm, name):
    create, solution, k, constant, limit = CASES[name]
    result, dofs, estimates, errors = run(create(comm), k, solution, max_dofs=limit)
    assert 0.8 * limit < dofs[-1] <= limit
    assert slope(dofs, errors) > 0.9 * k / 2
    if constant:
        assert errors[-1] * dofs[-1] ** (k / 2) < 1.5 * constant
    assert estimates[-3:] == pytest.approx(errors[-3:], rel=0.3)
    assert result.estimate == estimates[-1] == pytest.approx(total(result.indicators))
    assert result.u.function_space.mesh is result.mesh


@pytest.mark.parallel(3, 8)
def test_it_meets_the_tolerance_with_the_same_meshes_on_any_ranks(comm):
    results = []
    for ranks in comm, MPI.COMM_SELF:
        msh = single_cell(ranks) if comm.size == 8 else polygons(ranks, 9)
        result, dofs, estimates, errors = run(
            msh, 3, lambda m: spot(m, (0.3, 0.62), 60), tolerance=4e-3
        )
        assert 2e-3 < estimates[-1] <= 4e-3 < estimates[-2]
        assert errors[-1] < 4.4e-3
        areas = in_input_order(result.mesh, result.mesh.geometry.cells.polygons.areas())
        results.append(np.concatenate([dofs, errors, areas]))
    assert results[0] == pytest.approx(results[1], rel=1e-7)


@pytest.mark.parallel
def test_jacobi_on_a_sphere_that_is_refined_on_one_side(comm):
    def solution(msh):
        return spot(msh, (0.6, 0, 0.8), 50)

    result, *_, errors = run(
        mesh.create_sphere(comm, 15), 2, solution, JacobiProblem, tolerance=0.1
    )
    *_, expected = run(mesh.create_sphere(comm, 15), 2, solution, LinearProblem, tolerance=0.1)
    assert errors == pytest.approx(expected, rel=1e-6)
    cells = result.mesh.topology.index_map(2)
    assert cells.size_local < 1.3 * cells.size_global / comm.size


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 3])
def test_multigrid_after_25_rounds_at_a_corner(comm, k, always_multigrid):
    msh = mesh.refine(mesh.refine(l_shape(comm)))
    for _ in range(25):
        msh = mesh.refine(msh, cells=np.flatnonzero(near_the_corner(msh)))
    V = fem.functionspace(msh, ("VEM", k))
    bcs = [boundary_condition(V, corner(msh))]
    L = ufl.TestFunction(V) * dx
    problem = LinearProblem(stiffness(V), L, bcs=bcs)
    problem.solve()
    assert problem.solver.getIterationNumber() <= 20
    cells = msh.topology.index_map(2)
    assert cells.size_local < 1.3 * cells.size_global / comm.size


def near_the_corner(msh):
    polygons = msh.geometry.cells.polygons
    smallest = min(msh.comm.allgather(polygons.areas().min()))
    return np.abs(msh.geometry.inner_points()).max(axis=1) < 4 * np.sqrt(smallest)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["linear", "floating", "jacobi", "nonlinear"])
def test_each_solve_starts_from_the_last(comm, kind, request):
    if kind in ("linear", "floating"):
        request.getfixturevalue("always_multigrid")
    problems = []

    def setup(msh):
        V = fem.functionspace(msh, ("VEM", 3))
        exact = spot(msh, (0.5, 0.3), 3)
        v = ufl.TestFunction(V)
        bcs = [boundary_condition(V, exact)]
        if kind == "nonlinear":
            u = fem.Function(V)
            f = -div((1 + 9 * exact**2) * grad(exact))
            F = ((1 + 9 * u**2) * inner(grad(u), grad(v)) - f * v) * dx
            problems.append(NonlinearProblem(F, u, bcs=bcs))
        else:
            L = inner(grad(exact), grad(v)) * dx
            problems.append(posed(kind, stiffness(V), L, [] if kind == "floating" else bcs)[0])
        return problems[-1]

    result = adapt(setup, squares(comm, 8), max_dofs=4000)
    warm = problems[-1]
    cold = setup(result.mesh)
    assert cold.solve().x.array == pytest.approx(result.u.x.array, abs=1e-9)
    assert warm.solver.getIterationNumber() < 0.8 * cold.solver.getIterationNumber()


@pytest.mark.parallel
def test_tags_and_lists(comm):
    msh = squares(comm, 4)
    cells = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] + x[1] < 0.51), 1)
    edges = mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, lambda x: x[0] == 1), 2)

    def setup(msh, cells, edges):
        V, W = (fem.functionspace(msh, ("VEM", 2)) for _ in range(2))
        u, p = fem.Function(V), fem.Function(W)
        v, q = ufl.TestFunction(V), ufl.TestFunction(W)
        F = (inner(grad(u), grad(v)) + u * v) * dx - v * dx(1, subdomain_data=cells)
        G = (inner(grad(p), grad(q)) + (p - u**2) * q) * dx - q * ufl.ds(2, subdomain_data=edges)
        return NonlinearProblem([F, G], [u, p])

    result = adapt(setup, msh, cells, edges, tolerance=3e-4)
    u, p = result.u
    cells, edges = result.tags
    assert len(result.history) > 2
    assert cells.topology is edges.topology is result.mesh.topology
    assert integral(u * dx) == pytest.approx(1 / 16)
    assert integral(p * dx) == pytest.approx(1 + integral(u**2 * dx))


@pytest.mark.parallel
def test_max_dofs_before_the_tolerance_warns(comm):
    with pytest.warns(UserWarning, match="above the tolerance of 1e-09.*max_dofs = 500"):
        result, dofs, *_ = run(l_shape(comm), 2, corner, tolerance=1e-9, max_dofs=500)
    assert 400 < dofs[-1] <= 500
    assert len(run(result.mesh, 2, corner, max_dofs=10)[1]) == 1


@pytest.mark.parametrize(("k", "offset"), [(8, 0), (3, 1e9)])
def test_rounding_ends_the_gains(comm, k, offset):
    def solution(msh):
        return offset + ufl.exp(ufl.SpatialCoordinate(msh)[0])

    with pytest.warns(UserWarning, match="above the tolerance of 1e-20: rounding"):
        _, dofs, _, errors = run(polygons(comm, 4), k, solution, tolerance=1e-20)
    assert dofs[-1] < 5000
    assert errors[-1] < 1e-11 + 1e-12 * offset


def test_an_estimate_that_stays_level_ends_them_too(comm, monkeypatch):
    monkeypatch.setattr(adaptive, "_NOISE", 0.0)
    with pytest.warns(UserWarning, match="rounding"):
        _, dofs, *_ = run(
            polygons(comm, 4), 8, lambda m: ufl.SpatialCoordinate(m)[0] ** 2, tolerance=1e-20
        )
    assert 4 <= len(dofs) <= 6


@pytest.mark.parallel
def test_boundary_values_that_jump_have_no_finite_energy(comm):
    def setup(msh):
        V = fem.functionspace(msh, ("VEM", 1))
        bc = boundary_condition(V, lambda x: x[1] == 1)
        return LinearProblem(stiffness(V), ufl.TestFunction(V) * dx, bcs=[bc])

    with pytest.warns(UserWarning, match=r"no smaller cells near \(\S+, 1\)"):
        assert adapt(setup, squares(comm, 2), tolerance=1e-3).history[-1][0] < 10_000


def test_the_loop_by_hand(comm):
    msh = l_shape(comm)
    dofs = []
    errors = []
    for _ in range(9):
        problem = poisson(msh, 2, corner(msh), is_harmonic=True)
        errors.append(fem.errornorm(problem.solve(), corner(msh), "H1"))
        dofs.append(len(problem.u.x.array))
        msh = mesh.refine(msh, cells=fem.mark(estimate(problem)))
    assert slope(dofs, errors) > 0.9
    assert errors[-1] * dofs[-1] < 1.2 * 6.6
    assert len(cells_at(msh, (0, 0, 0))) == 3


def test_progress_shows_on_a_terminal_alone(comm, capsys, monkeypatch):
    run(l_shape(comm), 1, corner, tolerance=0.1)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    _, dofs, *_ = run(l_shape(comm), 1, corner, tolerance=0.1)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == len(dofs)
    assert f"{dofs[-1]:.0f} unknowns, estimate" in lines[-1]


@pytest.mark.parallel
def test_refusals(comm):
    msh = squares(comm, 2)

    def setup(msh):
        return poisson(msh, 1, wave(msh))

    with pytest.raises(ValueError, match="a tolerance, or max_dofs"):
        adapt(setup, msh)
    for wrong in 0, -1, np.nan, np.inf, "small":
        with pytest.raises(ValueError, match="tolerance must be a finite number"):
            adapt(setup, msh, tolerance=wrong)
    with pytest.raises(TypeError, match="as keywords"):
        adapt(setup, msh, 1e-3)
    with pytest.raises(TypeError, match="a function that poses"):
        adapt(msh, setup, tolerance=1)
    with pytest.raises(TypeError, match="not for Function"):
        adapt(lambda msh: setup(msh).solve(), msh, tolerance=1)
    with pytest.raises(FormError, match="on the mesh that it is given"):
        adapt(lambda other: setup(msh), msh, tolerance=1e-3)
    with pytest.raises(ZeroDivisionError):
        adapt(lambda msh: 1 / comm.rank, msh, tolerance=1)
