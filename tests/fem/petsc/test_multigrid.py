"""Multigrid as the default solver: when it is chosen, and how many iterations it takes."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from petsc4py import PETSc
from support import boundary_condition, difference, mass, method_of, needs_mumps, stiffness

from vem_petsc import ConvergenceError, fem, mesh
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem
from vem_petsc.fem.petsc.preconditioners import direct

pytestmark = pytest.mark.parallel

QUADRILATERAL = mesh.CellType.quadrilateral
ON_SQUARES = "ClassicalMultigrid" if PETSc.Sys.hasExternalPackage("hypre") else "AlgebraicMultigrid"


@pytest.fixture(autouse=True)
def no_factors_are_cheap(monkeypatch):
    """Count no factorisation as cheap, so that even small meshes get multigrid."""
    monkeypatch.setattr(direct, "_CHEAP", (0, 0))


def harmonic_problem(msh, k, kappa=1.0, scale=1.0, **options):
    V = fem.functionspace(msh, ("VEM", k))
    x = ufl.SpatialCoordinate(msh) / scale
    exact = 1 + x[0] - 2 * x[1]
    if k > 1:
        exact += x[0] ** 2 - x[1] ** 2
    L = fem.Constant(msh, 0.0) * ufl.TestFunction(V) * ufl.dx
    bcs = [boundary_condition(V, exact)]
    return LinearProblem(stiffness(V, kappa), L, bcs=bcs, petsc_options=options), exact


@pytest.mark.parametrize(("k", "n"), [(1, 70), (2, 36), (4, 25), (8, 17)])
def test_few_iterations_at_every_order(comm, k, n):
    problem, exact = harmonic_problem(mesh.create_unit_square(comm, n, n, QUADRILATERAL), k)
    assert fem.errornorm(problem.solve(), exact) < 1e-10
    assert problem.solver.getType() == "cg"
    assert method_of(problem) == ("Multigrid" if k > 1 else ON_SQUARES)
    assert problem.solver.getIterationNumber() <= 30


@pytest.mark.parametrize(("kappa", "scale"), [(1e-20, 1e-6), (-1e15, 1e5)])
@pytest.mark.parametrize("cells", ["squares", "tuned squares", "polygons"])
def test_the_algebraic_multigrid_suits_the_cells_in_any_units(comm, cells, kappa, scale):
    corners = scale * np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    if cells == "polygons":
        msh = mesh.create_voronoi(comm, mesh.Polygon(corners), 2100)
    else:
        msh = mesh.create_rectangle(comm, corners[::2], (66, 66), QUADRILATERAL)
    options = {"pc_gamg_threshold": 0.02} if cells == "tuned squares" else {}
    problem, exact = harmonic_problem(msh, 1, kappa, scale, **options)
    assert fem.errornorm(problem.solve(), exact) < 1e-10 * scale
    assert method_of(problem) == (ON_SQUARES if cells == "squares" else "AlgebraicMultigrid")


@pytest.mark.parametrize(("kappa", "scale"), [(1e-20, 1e-6), (-1e15, 1e5)])
def test_units_do_not_matter(comm, kappa, scale):
    msh = mesh.create_rectangle(comm, [[0, 0], [scale, scale]], (30, 30), QUADRILATERAL)
    problem, exact = harmonic_problem(msh, 3, kappa, scale)
    assert fem.errornorm(problem.solve(), exact) < 1e-10 * scale
    assert method_of(problem) == "Multigrid"
    assert problem.solver.getIterationNumber() <= 30


def test_a_strip_whose_vertices_are_all_fixed(comm):
    strip = mesh.create_rectangle(comm, [[0, 0], [1, 0.002]], (500, 1), QUADRILATERAL)
    problem, exact = harmonic_problem(strip, 3)
    assert fem.errornorm(problem.solve(), exact) < 1e-11


@pytest.mark.parametrize("options", [{"pc_type": "gamg"}, {"ksp_type": "preonly"}])
def test_the_users_options_override_multigrid(comm, options):
    problem, exact = harmonic_problem(mesh.create_unit_square(comm, 24, 24), 2, **options)
    assert fem.errornorm(problem.solve(), exact) < 1e-9
    if "pc_type" in options:
        assert problem.solver.pc.getType() == "gamg"
    else:
        assert problem.solver.its == 1


def test_a_limit_on_the_iterations_is_kept(comm):
    problem, _ = harmonic_problem(mesh.create_unit_square(comm, 36, 36), 2, ksp_max_it=2)
    with pytest.raises(ConvergenceError, match="after 2 iterations"):
        problem.solve()


def test_an_indefinite_problem_falls_back_to_lu(comm):
    square = mesh.create_unit_square(comm, 25, 25, QUADRILATERAL)
    V = fem.functionspace(square, ("VEM", 4))
    x = ufl.SpatialCoordinate(square)
    exact = x[0] ** 2 * x[1]
    L = (-2 * x[1] - 3000 * exact) * ufl.TestFunction(V) * ufl.dx
    problem = LinearProblem(stiffness(V) - 3000 * mass(V), L, bcs=[boundary_condition(V, exact)])
    assert fem.errornorm(problem.solve(), exact) < 1e-9
    assert problem.solver.getType() == "gmres"


def test_multigrid_follows_a_changed_coefficient(comm):
    square = mesh.create_unit_square(comm, 30, 30, QUADRILATERAL)
    V = fem.functionspace(square, ("VEM", 3))
    gamma = fem.Constant(square, 1.0)
    problem = LinearProblem(stiffness(V) + gamma * mass(V), ufl.TestFunction(V) * ufl.dx)
    for value in (1.0, 1e7):
        gamma.value = value
        assert np.allclose(problem.solve().x.array * gamma.value, 1, rtol=1e-8)
        assert problem.solver.getIterationNumber() <= 30


def test_multigrid_serves_subdomains_and_closed_surfaces(comm):
    sphere = mesh.create_sphere(comm, 260)
    V = fem.functionspace(sphere, ("VEM", 4))
    x = ufl.SpatialCoordinate(sphere)
    L = 12 * x[0] * x[1] * x[2] * ufl.TestFunction(V) * ufl.dx
    whole = LinearProblem(stiffness(V), L)
    parts = JacobiProblem(stiffness(V), L)
    assert fem.errornorm(whole.solve(), x[0] * x[1] * x[2]) < 1e-5
    assert method_of(whole) == "Multigrid"
    assert difference(whole.u, parts.solve()) < 1e-8


@needs_mumps
@pytest.mark.parametrize(
    ("k", "n", "kind"), [(1, 70, "cholesky"), (3, 20, "cholesky"), (3, 55, "Multigrid")]
)
def test_cheap_factors_serve_on_one_rank_while_the_form_is_symmetric(monkeypatch, k, n, kind):
    monkeypatch.undo()  # This reverts `no_factors_are_cheap`.
    square = mesh.create_unit_square(MPI.COMM_SELF, n, n, QUADRILATERAL)
    V = fem.functionspace(square, ("VEM", k))
    x = ufl.SpatialCoordinate(square)
    K = fem.Constant(square, [[1.0, 0.5], [0.5, 1.0]])
    exact = x[0] - 2 * x[1]
    L = -ufl.div((1 + x[0]) * K * ufl.grad(exact)) * ufl.TestFunction(V) * ufl.dx
    problem = LinearProblem(stiffness(V, (1 + x[0]) * K), L, bcs=[boundary_condition(V, exact)])

    unsymmetric_kind = "lu" if kind == "cholesky" else kind
    for entry, expected in (0.5, kind), (-0.5, unsymmetric_kind):
        K.value[0, 1] = entry
        assert fem.errornorm(problem.solve(), exact) < (1e-9 if k > 1 else 1e-4)
        assert method_of(problem) == expected
        assert problem.solver.getIterationNumber() <= (1 if kind == "cholesky" else 15)


@pytest.mark.parametrize(
    ("make", "cells", "k"), [(mesh.create_sphere, 500, 3), (mesh.create_cubed_sphere, 2100, 1)]
)
def test_inexact_solves_in_the_subdomains_add_at_most_one_sweep(comm, make, cells, k):
    V = fem.functionspace(make(comm, cells), ("VEM", k))
    x = ufl.SpatialCoordinate(V.mesh)
    a = stiffness(V) + mass(V)
    L = ufl.exp(x[0] + x[2]) * ufl.TestFunction(V) * ufl.dx
    inexact = JacobiProblem(a, L, petsc_options={})
    tight = JacobiProblem(a, L, petsc_options={"sub_ksp_rtol": 1e-12})
    assert difference(inexact.solve(), tight.solve()) < 1e-9
    assert inexact.sweeps <= tight.sweeps + 1


def test_a_singular_matrix_is_an_error(comm):
    square = mesh.create_unit_square(comm, 36, 36, QUADRILATERAL)
    V = fem.functionspace(square, ("VEM", 2))
    x = ufl.SpatialCoordinate(square)
    a = stiffness(V, ufl.conditional(x[0] > 0.1, 1, 0))
    with pytest.raises(ConvergenceError):
        LinearProblem(a, ufl.TestFunction(V) * ufl.dx, bcs=[boundary_condition(V, 0.0)]).solve()
