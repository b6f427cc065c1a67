"""Real unknowns, as multipliers and as quantities of their own."""

import numpy as np
import pytest
import ufl
from pytest import approx
from submeshes import boundary_curve
from support import boundary_condition, integral, interpolated
from ufl import div, dot, ds, dx, grad, inner

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import EigenProblem, LinearProblem, NonlinearProblem, TransientProblem

pytestmark = pytest.mark.parallel(3)


@pytest.mark.parametrize("n, k", [(1, 3), (50, 2), (30, 4), (250, 1)])
@pytest.mark.parametrize("is_listed", [False, True])
def test_a_multiplier_fixes_the_mean(comm, is_listed, n, k):
    msh = mesh.create_unit_square(comm, n, n)
    elements = [("VEM", k), ("Real", 0)]
    if is_listed:
        W = ufl.MixedFunctionSpace(*(fem.functionspace(msh, element) for element in elements))
    else:
        W = fem.functionspace(msh, elements)
    (u, c), (v, d) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(msh)[0]
    problem = LinearProblem((dot(grad(u), grad(v)) + c * v + u * d) * dx, (12 * x * v + 3 * d) * dx)
    solution = problem.solve()
    uh, ch = solution if is_listed else [part.collapse() for part in solution.split()]

    # The multiplier takes the mean of the load 12x.
    assert ch.x.array == approx([6])
    assert integral(uh * dx) == approx(3, rel=1e-9)
    assert fem.errornorm(uh, 2.5 + 3 * x**2 - 2 * x**3) < (2e-5 if k < 3 else 1e-9)
    assert problem.solver.getIterationNumber() < 20


@pytest.mark.parallel(3, 8)
def test_a_vector_of_multipliers_on_a_boundary(comm):
    msh = mesh.create_unit_square(comm, 3, 3)
    rim = boundary_curve(msh)
    V = fem.functionspace(msh, ("VEM", 2, (2,)))
    R = fem.functionspace(rim, ("Real", 0, (2,)))
    W = ufl.MixedFunctionSpace(V, R)
    (u, c), (v, d) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = inner(grad(u), grad(v)) * dx(msh) + (dot(c, v) + dot(u, d)) * ds(msh)
    uh, ch = LinearProblem(a, 8 * v[1] * dx(msh) + 5 * d[0] * ds(msh)).solve()
    # The multiplier spreads the load of 8 over a boundary of length 4.
    assert ch.x.array == approx([0, 2], abs=1e-11)
    assert fem.errornorm(uh.sub(0), 5) < 1e-11


@pytest.mark.parametrize("n", [3, 40])
def test_stokes_flow_with_a_given_mean_pressure(comm, n):
    msh = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
    W = fem.functionspace(msh, [("VEM", 2, (2,)), ("DG", 1), ("Real", 0)])
    (u, p, c), (v, q, d) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) + c * q + p * d) * dx
    bc = boundary_condition(W.sub(0), np.zeros(2))
    _, ph, _ = LinearProblem(a, (v[0] + 7 * d) * dx, bcs=[bc]).solve().split()
    assert fem.errornorm(ph, 6.5 + ufl.SpatialCoordinate(msh)[0]) < 1e-8


def test_a_nonlinear_eigenvalue(comm):
    sphere = mesh.create_sphere(comm, 20)
    V = fem.functionspace(sphere, ("VEM", 4))
    R = fem.functionspace(sphere, ("Real", 0))
    z = ufl.SpatialCoordinate(sphere)[2]
    u = interpolated(V, 1 + z / 4)
    value = interpolated(R, 2.0)
    v, d = ufl.TestFunctions(ufl.MixedFunctionSpace(V, R))
    F = (dot(grad(u), grad(v)) + (u**2 - value) * u * v + (u**2 - 4) * d) * dx
    NonlinearProblem(F, [u, value]).solve()
    # The solution is the constant u = 2, whose eigenvalue is u².
    assert value.x.array == approx([4])
    assert fem.evaluate(value, [[0, 0, 1]]) == approx([4])


def test_a_reservoir_that_exchanges_with_the_whole_surface(comm):
    msh = mesh.create_unit_square(comm, 2, 2)
    W = fem.functionspace(msh, [("VEM", 1), ("Real", 0)])
    w = interpolated(W, [3.0, 1.0])
    w_t = fem.Function(W)
    z = ufl.TestFunction(W)

    def operator(w):
        return (dot(grad(w[0]), grad(z[0])) + (w[0] - w[1]) * (z[0] - z[1])) * dx

    TransientProblem(dot(w_t, z) * dx + operator(w), w, w_t).solve(0.5, 0.005)
    # The mean of the two stays 2, and their difference decays as exp(-2t).
    assert w.sub(1).collapse().x.array == approx([2 - np.exp(-1)], rel=1e-4)

    pytest.importorskip("slepc4py")
    trial = ufl.TrialFunction(W)
    values, _ = EigenProblem(operator(trial), dot(trial, z) * dx).solve(2)
    assert values == approx([0, 2], abs=1e-9)
