"""The adaptive loop: its rate of convergence, when it stops, and what it refuses."""

import sys
from collections.abc import Callable
from typing import NamedTuple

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
        problems.append(poisson(msh, k, solution(msh), is_harmonic=solution is corner, kind=kind))
        return problems[-1]

    result = adapt(setup, msh, **limits)
    dofs, estimates = np.transpose(result.history)
    solutions = [problem.u for problem in problems]
    errors = [fem.errornorm(uh, solution(uh.function_space.mesh), "H1") for uh in solutions]
    return result, dofs, estimates, np.array(errors)


def rate(dofs, errors):
    """The r for which the errors of the last three rounds fall as dofs^-r."""
    return -np.polyfit(np.log(dofs[-3:]), np.log(errors[-3:]), 1)[0]


def peak(center, sharpness):
    return lambda msh: spot(msh, center, sharpness)


class Case(NamedTuple):
    create_mesh: Callable
    solution: Callable
    k: int
    max_dofs: int
    # The C in error = C dofs^(-k/2) that an independent implementation reaches, if it is known.
    constant: float | None = None


CASES = {
    "corner 1": Case(l_shape, corner, k=1, max_dofs=5000, constant=0.77),
    "corner 2": Case(l_shape, corner, k=2, max_dofs=8000, constant=6.6),
    "corner 4": Case(l_shape, corner, k=4, max_dofs=20_000, constant=3100),
    "peak": Case(
        lambda comm: squares(comm, 8), peak((0.5, 0.5), 1000), k=2, max_dofs=12_000, constant=31
    ),
    "cap": Case(steep_cap, wave, k=4, max_dofs=16_000, constant=4600),
    "equator": Case(
        lambda comm: mesh.create_sphere(comm, 20), peak((1, 0, 0), 300), k=3, max_dofs=12_000
    ),
    "level set": Case(dziuk, peak((1, 0, 1), 100), k=2, max_dofs=8000),
}


@pytest.mark.parametrize("name", CASES)
def test_the_error_falls_at_the_best_rate(comm, name):
    case = CASES[name]
    msh = case.create_mesh(comm)
    result, dofs, estimates, errors = run(msh, case.k, case.solution, max_dofs=case.max_dofs)

    best_rate = case.k / 2
    assert 0.8 * case.max_dofs < dofs[-1] <= case.max_dofs
    assert rate(dofs, errors) > 0.9 * best_rate
    if case.constant is not None:
        assert errors[-1] * dofs[-1] ** best_rate < 1.5 * case.constant

    assert estimates[-3:] == pytest.approx(errors[-3:], rel=0.3)
    assert result.estimate == estimates[-1] == pytest.approx(total(result.indicators))
    assert result.u.function_space.mesh is result.mesh


@pytest.mark.parallel(3, 8)
def test_adapt_meets_the_tolerance_with_the_same_meshes_on_any_ranks(comm):
    results = []
    for ranks in comm, MPI.COMM_SELF:
        msh = single_cell(ranks) if comm.size == 8 else polygons(ranks, 9)
        result, dofs, estimates, errors = run(msh, 3, peak((0.3, 0.62), 60), tolerance=4e-3)
        assert 2e-3 < estimates[-1] <= 4e-3 < estimates[-2]
        assert errors[-1] < 4.4e-3
        areas = in_input_order(result.mesh, result.mesh.geometry.cells.polygons.areas())
        results.append(np.concatenate([dofs, errors, areas]))
    assert results[0] == pytest.approx(results[1], rel=1e-7)


def assert_balanced(msh):
    cells = msh.topology.index_map(2)
    assert cells.size_local < 1.3 * cells.size_global / msh.comm.size


@pytest.mark.parallel
def test_jacobi_on_a_sphere_that_is_refined_on_one_side(comm):
    sphere = mesh.create_sphere(comm, 15)
    solution = peak((0.6, 0, 0.8), 50)
    result, *_, errors = run(sphere, 2, solution, JacobiProblem, tolerance=0.1)
    *_, expected = run(sphere, 2, solution, LinearProblem, tolerance=0.1)
    assert errors == pytest.approx(expected, rel=1e-6)
    assert_balanced(result.mesh)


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
    assert_balanced(msh)


def near_the_corner(msh):
    """Whether each cell is within four widths of the smallest cell from the origin."""
    areas = msh.geometry.cells.polygons.areas()
    smallest_width = np.sqrt(min(msh.comm.allgather(areas.min())))
    return np.abs(msh.geometry.inner_points()).max(axis=1) < 4 * smallest_width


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
        bcs = [] if kind == "floating" else [boundary_condition(V, exact)]
        if kind == "nonlinear":
            u = fem.Function(V)
            f = -div((1 + 9 * exact**2) * grad(exact))
            F = ((1 + 9 * u**2) * inner(grad(u), grad(v)) - f * v) * dx
            problem = NonlinearProblem(F, u, bcs=bcs)
        else:
            L = inner(grad(exact), grad(v)) * dx
            problem, _ = posed(kind, stiffness(V), L, bcs)
        problems.append(problem)
        return problem

    result = adapt(setup, squares(comm, 8), max_dofs=4000)
    warm = problems[-1]
    cold = setup(result.mesh)
    assert cold.solve().x.array == pytest.approx(result.u.x.array, abs=1e-9)
    assert warm.solver.getIterationNumber() < 0.8 * cold.solver.getIterationNumber()


@pytest.mark.parallel
def test_tags_follow_the_mesh_and_the_unknowns_may_be_a_list(comm):
    msh = squares(comm, 4)
    cells = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] + x[1] < 0.51), 1)
    edges = mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, lambda x: x[0] == 1), 2)

    def setup(msh, cells, edges):
        V = fem.functionspace(msh, ("VEM", 2))
        W = fem.functionspace(msh, ("VEM", 2))
        u, p = fem.Function(V), fem.Function(W)
        v = ufl.TestFunction(V)
        q = ufl.TestFunction(W)
        F = (inner(grad(u), grad(v)) + u * v) * dx - v * dx(1, subdomain_data=cells)
        G = (inner(grad(p), grad(q)) + (p - u**2) * q) * dx - q * ufl.ds(2, subdomain_data=edges)
        return NonlinearProblem([F, G], [u, p])

    result = adapt(setup, msh, cells, edges, tolerance=3e-4)
    u, p = result.u
    cells, edges = result.tags
    assert len(result.history) > 2
    assert cells.topology is edges.topology is result.mesh.topology
    # These are the equations tested with 1. The tagged cell has the area 1/16.
    assert integral(u * dx) == pytest.approx(1 / 16)
    assert integral(p * dx) == pytest.approx(1 + integral(u**2 * dx))


@pytest.mark.parallel
def test_max_dofs_before_the_tolerance_warns(comm):
    with pytest.warns(UserWarning, match="above the tolerance of 1e-09.*max_dofs = 500"):
        result, dofs, *_ = run(l_shape(comm), 2, corner, tolerance=1e-9, max_dofs=500)
    assert 400 < dofs[-1] <= 500

    # A first mesh that is past the limit is solved once.
    _, dofs, *_ = run(result.mesh, 2, corner, max_dofs=10)
    assert len(dofs) == 1


@pytest.mark.parametrize(("k", "offset"), [(8, 0), (3, 1e9)])
def test_adapt_stops_at_the_level_of_rounding(comm, k, offset):
    def solution(msh):
        return offset + ufl.exp(ufl.SpatialCoordinate(msh)[0])

    with pytest.warns(UserWarning, match="above the tolerance of 1e-20: rounding"):
        _, dofs, _, errors = run(polygons(comm, 4), k, solution, tolerance=1e-20)
    assert dofs[-1] < 5000
    assert errors[-1] < 1e-11 + 1e-12 * offset


def test_adapt_stops_when_a_tiny_estimate_stays_level(comm, monkeypatch):
    def solution(msh):
        return ufl.SpatialCoordinate(msh)[0] ** 2

    monkeypatch.setattr(adaptive, "_NOISE", 0.0)  # No estimate is now rounding by its size alone.
    with pytest.warns(UserWarning, match="rounding"):
        _, dofs, *_ = run(polygons(comm, 4), 8, solution, tolerance=1e-20)
    assert 4 <= len(dofs) <= 6


@pytest.mark.parallel
def test_boundary_values_that_jump_have_no_finite_energy(comm):
    def setup(msh):
        V = fem.functionspace(msh, ("VEM", 1))
        bc = boundary_condition(V, lambda x: x[1] == 1)
        return LinearProblem(stiffness(V), ufl.TestFunction(V) * dx, bcs=[bc])

    with pytest.warns(UserWarning, match=r"no smaller cells near \(\S+, 1\)"):
        result = adapt(setup, squares(comm, 2), tolerance=1e-3)
    last_dofs, _ = result.history[-1]
    assert last_dofs < 10_000


def test_the_loop_by_hand(comm):
    msh = l_shape(comm)
    dofs = []
    errors = []
    for _ in range(9):
        problem = poisson(msh, 2, corner(msh), is_harmonic=True)
        errors.append(fem.errornorm(problem.solve(), corner(msh), "H1"))
        dofs.append(len(problem.u.x.array))
        msh = mesh.refine(msh, cells=fem.mark(estimate(problem)))
    assert rate(dofs, errors) > 0.9
    assert errors[-1] * dofs[-1] < 1.2 * CASES["corner 2"].constant
    assert len(cells_at(msh, (0, 0, 0))) == 3


def test_progress_is_shown_only_on_a_terminal(comm, capsys, monkeypatch):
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
    with pytest.raises(ZeroDivisionError):  # Only rank 0 divides by zero.
        adapt(lambda msh: 1 / comm.rank, msh, tolerance=1)
