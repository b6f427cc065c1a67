"""Explicit steps. A block-diagonal mass matrix is inverted once, and any other needs a solver."""

import numpy as np
import pytest
import sample_meshes
import ufl
from petsc_log import logged
from support import boundary_condition, difference, integral, interpolated

from vem_petsc import ConvergenceError, fem, mesh
from vem_petsc.fem.petsc import TransientProblem

pytestmark = pytest.mark.parallel(3)

RK4 = {"ts_type": "rk", "ts_rk_type": "4"}
WITH_LU = RK4 | {"pc_type": "lu"}
MESHES = {
    "triangles": lambda comm: mesh.create_unit_square(comm, 3, 3),
    "squares": lambda comm: mesh.create_unit_square(comm, 3, 3, mesh.CellType.quadrilateral),
    "polygons": lambda comm: mesh.create_voronoi(comm, mesh.Disk(), 12),
    "one cell": sample_meshes.single_cell,
}


def unknowns(msh, element):
    V = fem.functionspace(msh, element)
    return fem.Function(V), fem.Function(V), ufl.TestFunction(V)


def upwind(u, v, velocity, boundary_value):
    n = ufl.FacetNormal(u.function_space.mesh)
    outflow = ufl.max_value(ufl.dot(velocity, n), 0)
    inflow = ufl.min_value(ufl.dot(velocity, n), 0)
    F = -u * ufl.dot(velocity, ufl.grad(v)) * ufl.dx
    F += ufl.jump(outflow * u) * ufl.jump(v) * ufl.dS
    return F + (outflow * u + inflow * boundary_value) * v * ufl.ds


@pytest.mark.parametrize("cells", MESHES)
@pytest.mark.parametrize("k, start", [(1, 0.0), (2, -7.0), (4, 100.0)])
def test_a_polynomial_is_carried_along_exactly(comm, cells, k, start):
    msh = MESHES[cells](comm)
    u, u_t, v = unknowns(msh, ("DG", k))
    t = fem.Constant(msh, start)
    x = ufl.SpatialCoordinate(msh)
    exact = (x[0] - (t - start) + 0.3 * x[1]) ** k
    u.interpolate(exact)
    F = u_t * v * ufl.dx + upwind(u, v, ufl.as_vector([1.0, 0.0]), exact)
    with logged() as log:
        TransientProblem(F, u, u_t, time=t, petsc_options=RK4).solve(start + 0.01, 5e-4)
    assert fem.errornorm(u, exact) < 1e-7
    assert log.calls["KSPSolve"] == 0


@pytest.mark.parametrize("k", [0, 2])
def test_a_rotation_of_the_sphere_keeps_the_mass_and_agrees_with_lu(comm, k):
    sphere = mesh.create_sphere(comm, 20)
    x = ufl.SpatialCoordinate(sphere)
    results = []
    for options in RK4, WITH_LU:
        u, u_t, v = unknowns(sphere, ("DG", k))
        u.interpolate(ufl.exp(x[0]))
        total = integral(u * ufl.dx)
        F = u_t * v * ufl.dx + upwind(u, v, ufl.as_vector([-x[1], x[0], 0]), 0)
        with logged() as log:
            TransientProblem(F, u, u_t, petsc_options=options).solve(0.1, 0.02)
        assert (log.calls["KSPSolve"] > 0) == (options is WITH_LU)
        assert integral(u * ufl.dx) == pytest.approx(total, rel=1e-12)
        results.append(u.x.array)
    assert np.allclose(*results, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_mass_that_couples_components_in_any_units(comm, unit):
    u, u_t, v = unknowns(MESHES["polygons"](comm), ("DG", 1, (2,)))
    F = (unit * (u_t[0] + 2 * u_t[1] - 5) * v[0] + (3 * u_t[0] - u_t[1] - 1) * v[1]) * ufl.dx
    TransientProblem(F, u, u_t, petsc_options={"ts_type": "euler"}).solve(1, 0.5)
    assert fem.errornorm(u, ufl.as_vector([1.0, 2.0])) < 1e-12


def test_a_mass_that_depends_on_the_solution_and_the_time(comm):
    u, u_t, v = unknowns(MESHES["polygons"](comm), ("DG", 1))
    t = fem.Constant(u.function_space.mesh, 0.0)
    u.interpolate(lambda x: 1 + 0 * x[0])
    F = ((1 + t) * u * u_t - 1) * v * ufl.dx
    TransientProblem(F, u, u_t, time=t, petsc_options=RK4).solve(1, 0.05)
    assert fem.errornorm(u, np.sqrt(1 + 2 * np.log(2))) < 1e-6  # u² = 1 + 2 ln(1 + t).


@pytest.mark.parametrize("cells", [2, 9])
def test_moving_dirichlet_values_with_a_small_or_a_large_mass_matrix(comm, cells):
    """The small mass matrix is inverted as one block. The large one is left to a solver."""
    msh = mesh.create_unit_square(comm, cells, cells)
    u, u_t, v = unknowns(msh, ("VEM", 2))
    t = fem.Constant(msh, 0.0)
    x = ufl.SpatialCoordinate(msh)
    exact = x[0] ** 2 + 2 * t
    u.interpolate(exact)
    bc = boundary_condition(u.function_space, exact)
    F = (u_t * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    problem = TransientProblem(
        F, u, u_t, time=t, bcs=[bc], update=lambda _: bc.g.interpolate(exact), petsc_options=RK4
    )
    problem.solve(2e-4, 2e-5)
    assert difference(u, interpolated(u.function_space, exact)) < 1e-11


@pytest.mark.parametrize("options", [RK4, WITH_LU])
def test_a_callback_may_change_the_state_the_slope_and_the_data(comm, options):
    u, u_t, v = unknowns(MESHES["triangles"](comm), ("DG", 0))
    density = fem.Constant(u.function_space.mesh, 1.0)

    def change(t):
        u.x.array[:] *= 2
        u_t.x.array[:] = 99
        density.value = 2 * density.value

    F = (density * u_t - 1) * v * ufl.dx
    TransientProblem(F, u, u_t, petsc_options=options).solve(3, 1, change)
    # The steps add 1, 1/2 and 1/4, and after each of them the callback doubles u.
    assert np.allclose(u.x.array, 2 * (2 * (2 * 1 + 1 / 2) + 1 / 4))


def test_a_nan_stops_the_steps_and_names_its_place(comm):
    u, u_t, v = unknowns(MESHES["triangles"](comm), ("DG", 0))
    u.x.array[:] = 1
    problem = TransientProblem((u_t + 1 + ufl.sqrt(u)) * v * ufl.dx, u, u_t, petsc_options=RK4)
    with pytest.raises(ConvergenceError, match="NaN or infinite at x = "):
        problem.solve(2, 0.05)
    assert 0.5 < float(problem.time) < 0.7  # The solution reaches zero at t = 2 - 2 ln 2.
    assert np.isfinite(u.x.array).all()
