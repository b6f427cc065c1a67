"""Static condensation of the moments, against the same problems without condensation."""

import numpy as np
import pytest
import ufl
from problems import halves
from support import boundary_condition, difference, interpolated, mass, stiffness
from systems import SQUARE, distance

from vem_petsc import fem, mesh
from vem_petsc.fem import petsc
from vem_petsc.fem.petsc.condensation import reduction

pytestmark = pytest.mark.parallel

WHOLE = {"pc_type": "lu"}  # A choice of the PC turns condensation off.


def rows_of(problem):
    """The number of rows of the matrix that the problem assembles."""
    return problem._S.size[0]


def cases(V):
    """For each case: a bilinear form, its conditions, and whether it should be condensed."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    dx = ufl.dx(subdomain_data=halves(V.mesh))
    bcs = [boundary_condition(V, x[0] ** 2)]
    grads = ufl.inner(ufl.grad(u), ufl.grad(v))
    return {
        "dirichlet": (stiffness(V, 1 + x[0]), bcs, True),
        "advection": (stiffness(V) + 3 * u.dx(0) * v * ufl.dx, bcs, True),
        "robin": (stiffness(V) + u * v * ufl.ds, [], True),
        "neumann": (stiffness(V), [], True),
        "drifting": (stiffness(V) + x[1] * u.dx(0) * v * ufl.dx, [], True),
        "negative": (-stiffness(V) - mass(V), [], True),
        "materials": (grads * dx(0) + 100 * grads * dx(1), bcs, True),
        "overlap": (stiffness(V) + u * v * dx(1), bcs, False),
        "flux": (stiffness(V) + mass(V) + 0.1 * u.dx(0) * v * ufl.ds, [], False),
    }


@pytest.mark.filterwarnings("ignore:the load has mean")
@pytest.mark.parametrize("k", [2, 4])
def test_the_solution_and_the_matrix_are_those_of_the_whole_system(comm, k):
    V = fem.functionspace(mesh.create_voronoi(comm, SQUARE, 14), ("VEM", k))
    L = ufl.sin(3 * ufl.SpatialCoordinate(V.mesh)[1]) * ufl.TestFunction(V) * ufl.dx
    for name, (a, bcs, is_condensed) in cases(V).items():
        problem = petsc.LinearProblem(a, L, bcs=bcs)
        whole = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=WHOLE).solve()
        assert difference(problem.solve(), whole) < 1e-10, name
        assert problem.solver.getIterationNumber() >= 1
        assert (rows_of(problem) < problem.b.size) == is_condensed, name

        # Asking for the whole matrix changes neither the condensation nor the next solution.
        assert distance(problem.A, petsc.assemble_matrix(a, bcs=bcs)) < 1e-14, name
        assert (rows_of(problem) < problem.b.size) == is_condensed, name
        assert difference(problem.solve(), whole) < 1e-10, name


@pytest.mark.filterwarnings("ignore:the load has mean")
@pytest.mark.parametrize(("k", "cells"), [(2, 14), (3, 14), (12, 3)])
def test_an_elastic_body_is_condensed_too(comm, k, cells):
    V = fem.functionspace(mesh.create_voronoi(comm, SQUARE, cells), ("VEM", k, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    stress = 2 * ufl.sym(ufl.grad(u)) + (1 + x[0]) * ufl.div(u) * ufl.Identity(2)
    elastic = ufl.inner(stress, ufl.grad(v)) * ufl.dx
    L = ufl.sin(3 * x[1]) * v[0] * ufl.dx
    held = [boundary_condition(V, x)]
    for a, bcs in (
        (elastic, held),
        (elastic, []),
        (elastic + ufl.inner(u, v) * ufl.ds, []),
        (elastic + u[1].dx(0) * v[0] * ufl.dx, held),
    ):
        problem = petsc.LinearProblem(a, L, bcs=bcs)
        whole = petsc.LinearProblem(a, L, bcs=bcs, petsc_options=WHOLE).solve()
        assert difference(problem.solve(), whole) < 1e-8
        assert rows_of(problem) < problem.b.size
        assert distance(problem.A, petsc.assemble_matrix(a, bcs=bcs)) < 1e-13


def test_the_matrix_is_that_of_the_last_solve_and_the_solver_takes_whole_vectors(comm):
    square = mesh.create_unit_square(comm, 3, 4)
    V = fem.functionspace(square, ("VEM", 3))
    gamma = fem.Constant(square, 2.0)
    problem = petsc.LinearProblem(stiffness(V) + gamma * mass(V), ufl.TestFunction(V) * ufl.dx)
    solver = problem.solver
    assert problem.solver is solver
    problem.solve()
    count = solver.getIterationNumber()

    # Until the next solve, the solver and the matrix keep γ = 2. The solution is 1 / γ.
    gamma.value = 4.0
    x = problem.b.duplicate()
    solver.getOperators()
    assert solver.getIterationNumber() == count
    solver.solve(problem.b, x)
    assert np.allclose(x.array, 0.5, rtol=1e-11)
    assert distance(problem.A, petsc.assemble_matrix(stiffness(V) + 2 * mass(V))) < 1e-14

    assert np.allclose(problem.solve().x.array, 0.25, rtol=1e-11)


@pytest.mark.parametrize("kind", [petsc.LinearProblem, petsc.JacobiProblem])
def test_a_cell_at_its_resonance_or_with_fixed_moments_is_not_condensed(comm, kind):
    square = mesh.create_unit_square(comm, 2, 3, mesh.CellType.quadrilateral)
    V = fem.functionspace(square, ("VEM", 2))
    x = ufl.SpatialCoordinate(square)
    exact = x[0] ** 2 + x[0] * x[1]
    gamma = fem.Constant(square, 1.0)

    # The cells are equal, and each has one moment. That moment's pivot is zero if γ = -K_ii / M_ii.
    # The last dof of a rank is a moment, unless the rank has no dofs.
    K_diagonal = petsc.assemble_matrix(stiffness(V)).getDiagonal().array
    M_diagonal = petsc.assemble_matrix(mass(V)).getDiagonal().array
    last_ratio = (K_diagonal / M_diagonal)[-1:].sum()
    resonance = max(comm.allgather(last_ratio))

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    reaction = ufl.conditional(ufl.And(x[0] < 0.5, x[1] < 1 / 3), gamma, 1)  # In one cell.
    a = stiffness(V) + reaction * u * v * ufl.dx
    L = (reaction * exact - 2) * v * ufl.dx
    keywords = {"subdomains": halves(square)} if kind is petsc.JacobiProblem else {}
    problem = kind(a, L, bcs=[boundary_condition(V, exact)], **keywords)
    for value in (1.0, -resonance * (1 + 1e-13), 2.0):
        gamma.value = value
        assert fem.errornorm(problem.solve(), exact) < 1e-9

    fixed = fem.locate_dofs_geometrical(V, lambda x: x[1] < 0.34)
    bcs = [boundary_condition(V, exact), fem.dirichletbc(interpolated(V, exact), fixed)]
    assert fem.errornorm(kind(a, L, bcs=bcs, **keywords).solve(), exact) < 1e-10


def test_no_row_of_a_moment_is_assembled_for_a_solve(comm, monkeypatch):
    monkeypatch.setattr(reduction, "zero_matrix", None)  # Making the whole matrix would now fail.
    sphere = mesh.create_sphere(comm, 20)
    V = fem.functionspace(sphere, ("VEM", 6))
    z = ufl.SpatialCoordinate(sphere)[2]
    for kind in (petsc.LinearProblem, petsc.JacobiProblem):
        uh = kind(stiffness(V), 2 * z * ufl.TestFunction(V) * ufl.dx).solve()
        assert fem.errornorm(uh, z) < 1e-4
