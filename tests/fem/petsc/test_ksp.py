"""A problem's KSP is a real one of full size, and looking at it changes nothing."""

import numpy as np
import pytest
import ufl
from support import boundary_condition, difference, method_of
from ufl import div, dot, dx, grad, inner, sym

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem, NonlinearProblem

KINDS = "order 1", "order 3", "elasticity", "stokes", "darcy"


def unsymmetric(comm, kind):
    msh = mesh.create_voronoi(comm, mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)]), 60)
    vector = "VEM", 2, (2,)
    elements = ("VEM", 1), ("VEM", 3), vector, [vector, ("DG", 1)], [("VEM-RT", 2), ("DG", 1)]
    V = fem.functionspace(msh, elements[KINDS.index(kind)])
    is_mixed = kind in ("stokes", "darcy")
    u, p = ufl.TrialFunctions(V) if is_mixed else (ufl.TrialFunction(V), None)
    v, q = ufl.TestFunctions(V) if is_mixed else (ufl.TestFunction(V), None)
    if kind == "darcy":
        return LinearProblem((dot(u, v) - p * div(v) + q * div(u) + p * v[0]) * dx, q * dx)
    strain = sym(grad(u)) if kind == "elasticity" else grad(u)
    a = inner(strain, grad(v)) + inner(u.dx(0), v)
    if is_mixed:
        a -= p * div(v) + 2 * q * div(u)
    W = V.sub(0) if is_mixed else V
    dofs = fem.locate_dofs_topological(
        W, 1, mesh.locate_entities_boundary(msh, 1, lambda x: x[0] < 0.99)
    )
    bcs = [fem.dirichletbc(np.zeros(W.value_shape), dofs, W)]
    return LinearProblem(a * dx, (v[1] if v.ufl_shape else v) * dx, bcs=bcs)


@pytest.mark.parallel
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_both_solves_and_a_look_leave_the_method_alone(comm, kind, is_large, request):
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
    for more in {}, {"snes_ksp_ew": None}:
        u = fem.Function(V)
        F = ((1 + u**2) * dot(grad(u), grad(v)) - 20 * v) * dx
        options = {"pc_type": "jacobi"} | more
        problem = NonlinearProblem(F, u, bcs=[boundary_condition(V, 0.0)], petsc_options=options)
        solutions.append(problem.solve())
        counts.append(problem.solver.getLinearSolveIterations())
    assert counts[1] < 0.6 * counts[0]
    assert difference(*solutions) < 1e-8


@pytest.mark.parallel
def test_a_monitor_sees_whole_iterates(comm, always_multigrid):
    problem = unsymmetric(comm, "order 3")
    iterates = []
    expected = problem.solve().copy()
    problem.solver.setMonitor(lambda ksp, *_: iterates.append(ksp.buildSolution().copy()))
    assert difference(problem.solve(), expected) < 1e-10
    assert (iterates[-1] - expected.x.petsc_vec).norm() < 1e-9
