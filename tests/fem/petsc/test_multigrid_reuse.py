"""Multigrid keeps its levels for a new matrix, unless that matrix is very different."""

import pytest
import ufl
from petsc_log import logged
from support import boundary_condition, difference, interpolated, stiffness

from vem_petsc import fem, mesh
from vem_petsc.fem import petsc
from vem_petsc.fem.petsc.preconditioners import direct

pytestmark = pytest.mark.parallel(2)


@pytest.mark.parametrize("k", [1, 3])
def test_newton_keeps_the_levels_and_converges_as_fast_as_with_lu(comm, k):
    square = mesh.create_unit_square(comm, 66 // k, 66 // k, mesh.CellType.quadrilateral)
    V = fem.functionspace(square, ("VEM", k))
    x = ufl.SpatialCoordinate(square)
    exact = ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    v = ufl.TestFunction(V)
    f = -ufl.div((1 + exact**2) * ufl.grad(exact))

    solutions = []
    counts = []
    for options in ({}, {"pc_type": "lu"}):
        u = fem.Function(V)
        F = (ufl.inner((1 + u**2) * ufl.grad(u), ufl.grad(v)) - f * v) * ufl.dx
        problem = petsc.NonlinearProblem(
            F, u, bcs=[boundary_condition(V, 0.0)], petsc_options=options
        )
        problem.solve()
        u.x.array[:] = 0
        with logged() as log:
            solutions.append(problem.solve())
        assert log.created["Preconditioner"] == 0  # Each new level would have its own.
        counts.append(problem.solver.getIterationNumber())
        assert problem.solver.ksp.rtol == 1e-12

    steps_with_multigrid, steps_with_lu = counts
    # With multigrid, the last residual may just miss the tolerance.
    assert steps_with_multigrid <= steps_with_lu + 1
    assert difference(*solutions) < 1e-10
    assert fem.errornorm(solutions[0], exact) < 1e-3


def test_only_a_great_change_of_a_coefficient_gets_new_levels(comm, monkeypatch):
    monkeypatch.setattr(direct, "_CHEAP", (0, 0))  # No factorisation counts as cheap.
    square = mesh.create_unit_square(comm, 30, 30, mesh.CellType.quadrilateral)
    V = fem.functionspace(square, ("VEM", 3))
    x = ufl.SpatialCoordinate(square)
    contrast = fem.Constant(square, 1.0)
    a = stiffness(V, ufl.conditional(x[0] < 0.5, contrast, 1))
    L = fem.Constant(square, 0.0) * ufl.TestFunction(V) * ufl.dx
    problem = petsc.LinearProblem(a, L, bcs=[boundary_condition(V, x[1])])
    for value, is_rebuilt in ((1.0, True), (3.0, False), (0.5, False), (1e4, True)):
        contrast.value = value
        with logged() as log:
            u = problem.solve()
        assert difference(u, interpolated(V, x[1])) < 1e-9
        # New levels have several smoothers. In parallel, the coarsest solver is always new.
        assert (log.created["Preconditioner"] > 1) == is_rebuilt
        assert problem.solver.getIterationNumber() < 20
