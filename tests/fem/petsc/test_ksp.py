"""A problem's `solver` is a KSP for the whole system, and using it changes no later solve."""

import numpy as np
import pytest
import ufl
from support import boundary_condition, difference, method_of
from systems import clamp, polygons
from ufl import div, dot, dx, grad, inner, sym

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem, NonlinearProblem

ELEMENTS = {
    "order 1": ("VEM", 1),
    "order 3": ("VEM", 3),
    "elasticity": ("VEM", 2, (2,)),
    "stokes": [("VEM", 2, (2,)), ("DG", 1)],
    "darcy": [("VEM-RT", 2), ("DG", 1)],
}


def all_but_the_right_side(x):
    return x[0] < 0.99


def unsymmetric(comm, kind):
    """A problem of this kind, with a term that makes its matrix unsymmetric."""
    V = fem.functionspace(polygons(comm, 60), ELEMENTS[kind])
    if kind == "darcy":
        (u, p), (v, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
        return LinearProblem((dot(u, v) - p * div(v) + q * div(u) + p * v[0]) * dx, q * dx)

    if kind == "stokes":
        (u, p), (v, q) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
        a = inner(grad(u), grad(v)) + inner(u.dx(0), v) - (p * div(v) + 2 * q * div(u))
        return LinearProblem(a * dx, v[1] * dx, bcs=[clamp(V.sub(0), all_but_the_right_side)])

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain = sym(grad(u)) if kind == "elasticity" else grad(u)
    load = v[1] if kind == "elasticity" else v
    a = inner(strain, grad(v)) + inner(u.dx(0), v)
    return LinearProblem(a * dx, load * dx, bcs=[clamp(V, all_but_the_right_side)])


@pytest.mark.parallel
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("kind", ELEMENTS)
def test_the_ksp_solves_with_the_matrix_and_its_transpose_and_keeps_the_method(
    comm, kind, is_large, request
):
    if is_large:
        request.getfixturevalue("always_multigrid")
    problem = unsymmetric(comm, kind)
    first = problem.solve().copy()
    method = method_of(problem)
    count = problem.solver.getIterationNumber()
    assert ("Multigrid" in method or method == "SaddlePoint") == is_large

    assert not hasattr(problem.solver, "x")
    A = problem.A
    ksp = problem.solver
    assert ksp.getOperators()[0].size == A.size == (problem.x.size,) * 2

    x, b = A.createVecs()
    b.array[:] = np.random.default_rng(comm.rank).standard_normal(b.local_size)
    for solve, product in (ksp.solveTranspose, A.multTranspose), (ksp.solve, A.mult):
        solve(b, x)
        image = b.duplicate()
        product(x, image)
        assert ksp.reason > 0
        assert (image - b).norm() < 1e-8 * b.norm()

    assert difference(problem.solve(), first) == 0
    assert method_of(problem) == method
    assert problem.solver.getIterationNumber() == count


def test_eisenstat_and_walker_loosen_the_first_steps(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 12, 12), ("VEM", 1))
    v = ufl.TestFunction(V)
    counts = []
    solutions = []
    for forcing in {}, {"snes_ksp_ew": None}:
        u = fem.Function(V)
        F = ((1 + u**2) * dot(grad(u), grad(v)) - 20 * v) * dx
        options = {"pc_type": "jacobi"} | forcing
        problem = NonlinearProblem(F, u, bcs=[boundary_condition(V, 0.0)], petsc_options=options)
        solutions.append(problem.solve())
        counts.append(problem.solver.getLinearSolveIterations())
    assert counts[1] < 0.6 * counts[0]
    assert difference(*solutions) < 1e-8


@pytest.mark.parallel
def test_a_monitor_sees_iterates_that_include_the_condensed_dofs(comm, always_multigrid):
    problem = unsymmetric(comm, "order 3")
    iterates = []
    expected = problem.solve().copy()
    problem.solver.setMonitor(lambda ksp, *_: iterates.append(ksp.buildSolution().copy()))
    assert difference(problem.solve(), expected) < 1e-10
    assert (iterates[-1] - expected.x.petsc_vec).norm() < 1e-9
