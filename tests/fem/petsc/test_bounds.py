"""Obstacle problems, against exact solutions."""

import numpy as np
import pytest
import ufl
from support import boundary_condition, integral, interpolated
from ufl import dot, dx, grad

from vem_petsc import ConvergenceError, FormError, fem, mesh
from vem_petsc.fem.petsc import NonlinearProblem, TransientProblem

REDUCED_SPACE = {"snes_type": "vinewtonrsls"}  # PETSc's own method for variational inequalities.


def strip(comm, k, count=16):
    msh = mesh.create_rectangle(comm, [(0, 0), (1, 0.2)], (count, 2), mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("VEM", k))
    return V, fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(msh)[0]


@pytest.mark.parametrize(
    ("k", "unit", "factor", "options"),
    [
        (1, 1, 1, {}),
        pytest.param(2, 1e-9, 1e-12, {}, marks=pytest.mark.parallel),
        (3, 1e9, 1e6, {}),
        (2, 1, 1, REDUCED_SPACE | {"snes_linesearch_type": "basic"}),
    ],
)
def test_a_string_that_sags_onto_a_floor(comm, k, unit, factor, options):
    """One problem is solved for several weights. The string meets the floor at x = `contact`."""
    V, u, v, x = strip(comm, k)
    weight = fem.Constant(V.mesh, 1.0)
    end = fem.locate_dofs_geometrical(V, lambda y: y[0] < 1e-9)
    F = factor * (dot(grad(u), grad(v)) / unit + weight * v) * dx
    bcs = [fem.dirichletbc(float(unit), end, V)]
    problem = NonlinearProblem(F, u, bcs=bcs, bounds=(0.0, None), petsc_options=options)
    for contact in 0.5, 0.25, 0.75:
        weight.value = 2 / contact**2
        exact = unit * ufl.max_value(1 - x / contact, 0) ** 2
        assert fem.errornorm(problem.solve(), exact) < (1e-2 if k == 1 else 1e-8) * unit


@pytest.mark.parallel
@pytest.mark.parametrize("how", ["argument", "petsc"])
@pytest.mark.parametrize("start", [-3.0, 0.0, 40.0])
def test_the_obstacle_alone_holds_a_free_string(comm, how, start):
    """The contact carries the whole weight, between x = 0 and x = 1/4."""
    V, u, v, x = strip(comm, 1, 32)
    u.x.array[:] = start
    lower = interpolated(V, -1.5 * x**2)
    upper = interpolated(V, 1e9)
    F = (dot(grad(u), grad(v)) + v) * dx
    if how == "argument":
        problem = NonlinearProblem(F, u, bounds=(lower, None))
    else:
        problem = NonlinearProblem(F, u, petsc_options=REDUCED_SPACE)
        problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
    exact = ufl.conditional(x < 0.25, -1.5 * x**2, (x - 1) ** 2 / 2 - 0.375)
    assert fem.errornorm(problem.solve(), exact) < 5e-4


@pytest.mark.parallel
@pytest.mark.parametrize("how", ["argument", "option", "petsc"])
def test_a_bound_in_time(comm, how):
    """The solution of u' = cos t stops at 1/2, and leaves that bound when cos t turns negative."""
    V, u, v, _ = strip(comm, 2, 2)
    u_t = fem.Function(V)
    t = fem.Constant(V.mesh, 0.0)
    F = ((u_t - ufl.cos(t)) * v + dot(grad(u), grad(v))) * dx
    bounds = None if how == "petsc" else (None, 0.5)
    options = {} if how == "argument" else REDUCED_SPACE
    problem = TransientProblem(F, u, u_t, time=t, bounds=bounds, petsc_options=options)
    if how == "petsc":
        lower = interpolated(V, -1e9)
        upper = interpolated(V, 0.5)
        problem.solver.getSNES().setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)

    problem.solve(1.0, 0.05)
    assert fem.errornorm(u, 0.5) < 1e-12
    problem.solve(2.5, 0.05)
    assert fem.errornorm(u, np.sin(2.5) - 0.5) < 1e-3

    with pytest.raises(ConvergenceError, match="-ts_type cn cannot keep to bounds"):
        TransientProblem(F, u, u_t, bounds=(0, 1), petsc_options={"ts_type": "cn"}).solve(1, 0.5)


def test_each_field_has_its_own_bounds(comm):
    W = fem.functionspace(mesh.create_unit_square(comm, 2, 2), [("VEM", 2), ("DG", 0)])
    w = fem.Function(W)
    v, q = ufl.TestFunctions(W)
    a, b = ufl.split(w)
    F = (dot(grad(a), grad(v)) + (a - 3) * v + (b - 2 * a) * q) * dx
    NonlinearProblem(F, w, bounds=([None, 0.0], [1.0, None])).solve()
    # The upper bound keeps a at 1 instead of 3, and b = 2a is free to pass that bound.
    assert [integral(a * dx), integral(b * dx)] == pytest.approx([1, 2], abs=1e-10)


@pytest.mark.parallel
def test_bad_bounds(comm):
    V, u, v, x = strip(comm, 1, 4)
    F = (dot(grad(u), grad(v)) + v) * dx
    bcs = [boundary_condition(V, 0.0)]
    with pytest.raises(FormError, match="the bounds leave no value in the field"):
        NonlinearProblem(F, u, bcs=bcs, bounds=(interpolated(V, x), 0.5)).solve()
    _, of_another_space, _, _ = strip(comm, 2)
    with pytest.raises(FormError, match="unknown's space"):
        NonlinearProblem(F, u, bounds=(of_another_space, None)).solve()
    with pytest.raises(ConvergenceError, match="-snes_type qn cannot keep to bounds"):
        NonlinearProblem(F, u, bounds=(0, 1), petsc_options={"snes_type": "qn"}).solve()
