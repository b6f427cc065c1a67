"""Every solve is accepted by its true residual, or done again by a safer method."""

import warnings

import numpy as np
import pytest
import ufl
from problems import KINDS, posed, solved
from support import boundary_condition, difference, interpolated, mass, stiffness
from ufl import dx, grad, inner

from vem_petsc import ConvergenceError, fem, mesh
from vem_petsc.fem.petsc import LinearProblem, NonlinearProblem

# The error of `advection_error` for n = 6, if MUMPS solves the system.
ERROR_WITH_MUMPS = pytest.approx(3.7e-3, abs=5e-5)


def condition(V, value, where):
    return fem.dirichletbc(interpolated(V, value), fem.locate_dofs_geometrical(V, where))


def advection_error(comm, kind, n):
    """Pure advection has zeros on the diagonal, so that LU must pivot."""
    V = fem.functionspace(mesh.create_unit_square(comm, n, n), ("VEM", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    flow = ufl.as_vector([1, 0.3])
    exact = x[0] * x[1]
    inflow = condition(V, exact, lambda x: np.minimum(x[0], x[1]) < 1e-9)
    a = inner(flow, grad(u)) * v * dx
    L = inner(flow, grad(exact)) * v * dx
    with pytest.warns(UserWarning, match="Péclet"):
        uh = solved(kind, a, L, [inflow])
    return fem.errornorm(uh, exact)


@pytest.mark.parallel(2, 3)
@pytest.mark.parametrize("kind", KINDS)
def test_a_solver_that_pivots_takes_over(comm, kind):
    assert advection_error(comm, kind, 6) == ERROR_WITH_MUMPS
    for n in (5, 8, 13):
        assert advection_error(comm, kind, n) < 0.2 / n**2


@pytest.mark.parallel
def test_scipy_pivots_if_petsc_has_no_mumps(comm, monkeypatch):
    monkeypatch.setattr("vem_petsc.fem.petsc.preconditioners.direct.has_mumps", lambda: False)
    assert advection_error(comm, "linear", 6) == ERROR_WITH_MUMPS


@pytest.mark.parallel(2)
@pytest.mark.parametrize("kind", KINDS)
def test_multigrid_gives_way_on_an_indefinite_problem(comm, kind):
    msh = mesh.create_unit_square(comm, 48, 48, mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("VEM", 2))
    x = ufl.SpatialCoordinate(msh)
    exact = 1 + x[0] * x[1]
    a = stiffness(V) - 9000 * mass(V)
    L = -9000 * exact * ufl.TestFunction(V) * dx
    assert fem.errornorm(solved(kind, a, L, [boundary_condition(V, exact)]), exact) < 1e-7


def layers(comm, kind, tight):
    """The pressure at the centre of five layers, as a share of the whole drop. It should be 1/2.

    The second and the fourth layer have the permeability `tight`, and the others have 1e-10.
    """
    msh = mesh.create_unit_square(comm, 10, 4, mesh.CellType.quadrilateral)
    V = fem.functionspace(msh, ("VEM", 3))
    x = ufl.SpatialCoordinate(msh)
    from_centre = abs(x[0] - 0.5)
    permeability = ufl.conditional(abs(from_centre - 0.2) < 0.1, tight, 1e-10)
    ambient = 2e7
    drop = 1e5
    ends = condition(V, ambient + drop * x[0], lambda x: abs(x[0] - 0.5) > 0.499)
    L = fem.Constant(msh, 0.0) * ufl.TestFunction(V) * dx

    pressure = solved(kind, stiffness(V, permeability), L, [ends])
    at_centre = fem.evaluate(pressure, np.array([[0.5, 0.4]])).item()
    return (at_centre - ambient) / drop


@pytest.mark.parallel
@pytest.mark.parametrize("kind", KINDS)
def test_a_layer_between_two_tight_ones(comm, kind):
    assert layers(comm, kind, 1e-20) == pytest.approx(0.5, abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tight", [1e-22, 1e-24, 1e-26, 1e-30])
def test_digits_are_not_lost_in_silence(comm, kind, tight):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            error = abs(layers(comm, kind, tight) - 0.5)
        except ConvergenceError as failure:
            assert "residual" in str(failure) or "DIVERGED" in str(failure)
        else:
            assert error < 0.01 or "no digits" in str(caught[0].message)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_rtol": 1e-2, "pc_type": "jacobi"},
        {"ksp_atol": 1e-1, "pc_type": "none"},
        {"ksp_max_it": 2, "ksp_convergence_test": "skip", "pc_type": "jacobi"},
    ],
    ids=str,
)
def test_a_loose_solver_that_the_user_chose_is_not_replaced(comm, options):
    V = fem.functionspace(mesh.create_unit_square(comm, 12, 12), ("VEM", 1))
    a = stiffness(V)
    L = ufl.SpatialCoordinate(V.mesh)[0] * ufl.TestFunction(V) * dx
    bcs = [boundary_condition(V, 0.0)]
    problem, solve = posed("linear", a, L, bcs, options)
    assert 1e-7 < difference(solve(), solved("linear", a, L, bcs)) < 0.1
    assert problem.solver.pc.getType() == options["pc_type"]


@pytest.mark.parallel
def test_newton_starts_near_its_rounding_floor(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 8, 8), ("VEM", 2))
    u = interpolated(V, 1.0)
    v = ufl.TestFunction(V)
    reaction = (u - 1) / 1e5 + 1e-8 * u  # Its root is 1 / 1.001.
    NonlinearProblem((inner(grad(u), grad(v)) + reaction * v) * dx, u).solve()
    assert fem.errornorm(u, 1 / 1.001) < 1e-9


def test_a_wild_first_guess_does_not_end_newton_early(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 3, 3), ("VEM", 1))
    u = interpolated(V, 1e5)
    v = ufl.TestFunction(V)
    NonlinearProblem((inner(grad(u), grad(v)) + (u**3 - 8) * v) * dx, u).solve()
    assert fem.errornorm(u, 2.0) < 1e-8


def test_the_compiler_options_of_dolfinx_are_accepted(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("VEM", 1))
    options = {"jit_options": {"timeout": 10}, "form_compiler_options": {"optimize": True}}
    u = LinearProblem(mass(V), 3 * ufl.TestFunction(V) * dx, **options).solve()
    assert fem.errornorm(u, 3.0) < 1e-12
