"""The first choice of solver suits the regime of the equation, so that no fallback is needed."""

import numpy as np
import pytest
import ufl
from support import boundary_condition, difference, interpolated, mass, stiffness
from ufl import div, dx, grad, inner, sym

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem, NonlinearProblem, TransientProblem
from vem_petsc.fem.petsc.linear.solver import LinearSolver
from vem_petsc.fem.petsc.preconditioners import direct

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.skipif(not direct.has_mumps(), reason="needs MUMPS"),
]


@pytest.fixture
def tried(monkeypatch):
    """The preconditioner of each checked solve, before any fallback. No system counts as small."""
    monkeypatch.setattr(direct, "SMALL", 0)
    monkeypatch.setattr(direct, "is_cheap", lambda *_, **__: False)
    names = set()
    check = LinearSolver._check_and_refine

    def record(solver, *arguments):
        preconditioner = solver.method.preconditioner
        innermost = preconditioner.inner or preconditioner
        names.add("multigrid" if solver.is_multigrid else innermost.type)
        return check(solver, *arguments)

    monkeypatch.setattr(LinearSolver, "_check_and_refine", record)
    return names


def space(comm, element, side=1.0):
    corners = [(0, 0), (side, side)]
    msh = mesh.create_rectangle(comm, corners, (10, 10), mesh.CellType.quadrilateral)
    return fem.functionspace(msh, element)


@pytest.mark.parametrize("side", [1.0, 1e-3])
@pytest.mark.parametrize(("reaction", "expected"), [(-10, "multigrid"), (-150, "cholesky")])
def test_an_indefinite_helmholtz_problem_is_factorised(comm, tried, side, reaction, expected):
    V = space(comm, ("VEM", 2), side)
    a = stiffness(V) + reaction / side**2 * mass(V)
    LinearProblem(a, ufl.TestFunction(V) * dx, bcs=[boundary_condition(V, 0.0)]).solve()
    assert tried == {expected}


@pytest.mark.parametrize(("lame", "expected"), [(10, "multigrid"), (500, "cholesky")])
def test_a_nearly_incompressible_body_is_factorised(comm, tried, lame, expected):
    V = space(comm, ("VEM", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (2 * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)) * dx
    LinearProblem(a, v[0] * dx, bcs=[boundary_condition(V, ufl.SpatialCoordinate(V.mesh))]).solve()
    assert tried == {expected}


@pytest.mark.parametrize(
    ("speed", "drag", "expected"), [(5, 100, "multigrid"), (50, 0, "lu"), (0, 1e4, "cholesky")]
)
def test_a_flow_with_inertia_is_factorised(comm, tried, speed, drag, expected):
    W = space(comm, [("VEM", 2, (2,)), ("DG", 1)])
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    stokes = inner(grad(u), grad(v)) - p * div(v) - q * div(u)
    a = (stokes + inner(speed * u.dx(0) + drag * u, v)) * dx
    dofs = fem.locate_dofs_topological(W.sub(0), 1, mesh.exterior_facet_indices(W.mesh.topology))
    L = ufl.SpatialCoordinate(W.mesh)[1] * v[0] * dx
    LinearProblem(a, L, bcs=[fem.dirichletbc(np.zeros(2), dofs, W.sub(0))]).solve()
    assert tried == {expected}


@pytest.mark.parametrize(("dt", "expected"), [(1e-5, "bjacobi"), (0.1, "cholesky")])
def test_short_steps_need_no_factorisation(comm, tried, dt, expected):
    V = space(comm, ("VEM", 2))
    x = ufl.SpatialCoordinate(V.mesh)
    v = ufl.TestFunction(V)
    u_t = fem.Function(V)

    def solution(options):
        u = interpolated(V, ufl.cos(3 * x[0]))
        F = (u_t * v + inner(grad(u), grad(v))) * dx
        TransientProblem(F, u, u_t, petsc_options=options).solve(5 * dt, dt)
        return u

    default = solution({})
    assert tried == {expected, "bjacobi"}  # The first slope needs only the mass matrix.
    assert difference(default, solution({"ksp_type": "preonly"})) < 1e-10


def test_newton_uses_symmetry_only_while_the_jacobian_has_it(comm, tried):
    V = space(comm, ("VEM", 2))
    u = fem.Function(V)
    v = ufl.TestFunction(V)
    F = ((1 + u**2) * inner(grad(u), grad(v)) - 5 * v) * dx
    options = {"ksp_type": "preonly"}
    NonlinearProblem(F, u, bcs=[boundary_condition(V, 0.0)], petsc_options=options).solve()
    assert "lu" in tried

    tried.clear()
    F = (inner(grad(u), grad(v)) + (u - 5) * v) * dx
    NonlinearProblem(F, u, bcs=[boundary_condition(V, 0.0)], petsc_options=options).solve()
    assert tried == {"cholesky"}
