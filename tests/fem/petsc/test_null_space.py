"""A null space is removed only if it is proved or given. Any other singular system is reported."""

import re

import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from support import boundary_condition, integral, interpolated, mass, stiffness
from systems import clamp, everywhere
from ufl import cos, div, dot, ds, dx, grad, inner, pi, sym

from vem_petsc import ConvergenceError, FormError, fem, mesh, surface
from vem_petsc.fem.petsc import LinearProblem, NonlinearProblem

QUADRILATERAL = mesh.CellType.quadrilateral
SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])


def flow(msh, k):
    """A space for a velocity and a pressure, its trial and test functions, and the coordinates."""
    W = fem.functionspace(msh, [("VEM", k, (2,)), ("DG", k - 1)])
    return W, ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(msh)


def complaint(solve):
    """The message of the error or warning that `solve` raises. In tests, warnings are errors."""
    with pytest.raises((ConvergenceError, UserWarning)) as caught:
        solve()
    return str(caught.value)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("k", "length", "counts"), [(4, 2, (8, 4)), (2, 10, (8, 8)), (6, 300, (2, 2))]
)
def test_an_open_end_sets_the_pressure_of_poiseuille_flow(comm, k, length, counts):
    msh = mesh.create_rectangle(comm, [(0, 0), (length, 1)], counts, QUADRILATERAL)
    W, (u, p), (v, q), x = flow(msh, k)
    pressure = 100 + 8 * (length - x[0])
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    L = -pressure * dot(v, ufl.FacetNormal(msh)) * ds
    walls = clamp(W.sub(0), lambda y: np.isclose(y[1] * (1 - y[1]), 0))
    uh, ph = LinearProblem(a, L, bcs=[walls]).solve().split()
    assert integral(ph * dx) / length == pytest.approx(100 + 4 * length, rel=1e-8)
    assert fem.errornorm(uh, ufl.as_vector([4 * x[1] * (1 - x[1]), 0])) < 1e-6


@pytest.mark.parametrize("k", [2, 4])
def test_a_clamped_incompressible_body_keeps_its_area(comm, k):
    W, (u, p), (v, q), _ = flow(mesh.create_unit_square(comm, 4, 4, QUADRILATERAL), k)
    a = (2 * inner(sym(grad(u)), grad(v)) - p * div(v) - q * div(u)) * dx
    below_the_top = clamp(W.sub(0), lambda y: y[1] < 1 - 1e-9)
    uh, _ = LinearProblem(a, -v[1] * dx, bcs=[below_the_top]).solve().split()
    assert abs(integral(div(uh) * dx)) < 1e-12


@pytest.mark.parallel
def test_flow_that_slips_along_a_circle_does_not_spin(comm):
    msh = mesh.create_voronoi(comm, mesh.Disk(), 40)
    _, (u, p), (v, q), x = flow(msh, 3)
    n = ufl.FacetNormal(msh)
    h = ufl.CellDiameter(msh)
    exact = ufl.perp(grad(x[1] * (1 - dot(x, x)) * (3 - dot(x, x))))

    def stress(velocity, pressure):
        return 2 * sym(grad(velocity)) - pressure * ufl.Identity(2)

    # Nitsche's method imposes u·n = 0.
    a = (inner(stress(u, p), grad(v)) - q * div(u)) * dx + 400 / h * dot(u, n) * dot(v, n) * ds
    a -= (dot(stress(u, p) * n, n) * dot(v, n) + dot(stress(v, q) * n, n) * dot(u, n)) * ds
    uh, _ = LinearProblem(a, -dot(div(stress(exact, x[0])), v) * dx).solve().split()
    assert abs(integral(dot(uh, ufl.perp(x)) * dx)) < 1e-5
    assert fem.errornorm(uh, exact) < 0.03


@pytest.mark.parallel
@pytest.mark.parametrize("place", ["origin", "map", "space"])
def test_a_free_plate_does_not_turn_wherever_it_lies(comm, place):
    origin = np.array([5e5, 5e6]) if place == "map" else np.zeros(2)
    tilt = surface.Chart(lambda s: (s[0], 0.6 * s[1], 0.8 * s[1]))
    chart = tilt if place == "space" else None
    msh = mesh.create_voronoi(comm, mesh.Polygon(100 * SQUARE + origin), 12, chart=chart)
    V = fem.functionspace(msh, ("VEM", 3, (msh.geometry.dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    s = (ufl.SpatialCoordinate(msh)[0] - origin[0]) / 50 - 1
    a = inner(sym(grad(u)), sym(grad(v))) * dx
    if place == "space":
        n = ufl.CellNormal(msh)
        P = ufl.Identity(3) - ufl.outer(n, n)
        a = (inner(sym(P * grad(P * u)), sym(P * grad(P * v))) + dot(u, n) * dot(v, n)) * dx

    uh = LinearProblem(a, s / 50**2 * v[0] * dx).solve()
    exact = ufl.as_vector([s / 2 - s**3 / 6, 0, 0][: msh.geometry.dim])
    assert fem.errornorm(uh, exact) < 1e-5


@pytest.mark.parallel
def test_a_wall_of_zero_conductivity_leaves_the_far_side_free(comm):
    V = fem.functionspace(mesh.create_rectangle(comm, [(0, 0), (3, 1)], (3, 2)), ("VEM", 3))
    x = ufl.SpatialCoordinate(V.mesh)
    v = ufl.TestFunction(V)
    is_wall = ufl.And(x[0] > 1, x[0] < 2)
    is_far = ufl.conditional(x[0] > 2, 1, 0)
    left = clamp(V, lambda y: y[0] < 1e-9)

    # No integral sees the dofs inside the wall, so a condition fixes them.
    nodes = fem.locate_dofs_geometrical(V, lambda y: (y[0] > 1 + 1e-9) & (y[0] < 2 - 1e-9))
    wall_cells = mesh.locate_entities(V.mesh, 2, lambda y: abs(y[0] - 1.5) < 0.6)
    moments = V.maps[0].entity_dofs[2][wall_cells]
    in_wall = fem.dirichletbc(0.0, np.union1d(nodes, moments), V)

    s = 2 * x[0] - 5  # It runs from -1 to 1 on the far side.
    a = stiffness(V, ufl.conditional(is_wall, 0, 1))
    uh = LinearProblem(a, 4 * is_far * s * v * dx, bcs=[left, in_wall]).solve()
    assert integral(is_far * (uh - s / 2 + s**3 / 6) ** 2 * dx) < 1e-20
    assert "no integral sees" in complaint(LinearProblem(a, v * dx, bcs=[left]).solve)


# On so few cells, the mean of the discrete det F is not exactly 1.
@pytest.mark.filterwarnings("ignore:the load has mean")
def test_rubber_in_a_box_keeps_its_mean_pressure(comm):
    W, _, _, x = flow(mesh.create_unit_square(comm, 3, 3, QUADRILATERAL), 2)
    w = fem.Function(W)
    w.sub(1).interpolate(5.0)
    u, p = ufl.split(w)
    F = ufl.Identity(2) + grad(u)
    energy = (inner(F, F) / 2 + p * (ufl.det(F) - 1) + (x[0] - 0.5) * u[1]) * dx
    NonlinearProblem(ufl.derivative(energy, w), w, bcs=[clamp(W.sub(0), everywhere)]).solve()
    assert integral(p * dx) == pytest.approx(5, abs=1e-9)
    assert integral(dot(u, u) * dx) > 1e-7


@pytest.mark.parallel
@pytest.mark.parametrize("kind", [LinearProblem, NonlinearProblem])
def test_a_null_space_on_the_matrix_works_as_in_dolfinx(comm, kind):
    V = fem.functionspace(mesh.create_unit_square(comm, 20, 20), ("VEM", 1))
    u = fem.Function(V)
    wave = cos(pi * ufl.SpatialCoordinate(V.mesh)[0])
    a = stiffness(V)
    L = pi**2 * wave * ufl.TestFunction(V) * dx
    options = {"petsc_options": {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10}}
    forms = (a, L) if kind is LinearProblem else (ufl.action(a, u) - L, u)
    problem = kind(*forms, **options)
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=comm))
    assert fem.errornorm(problem.solve(), wave) < 3e-3


@pytest.mark.parallel
def test_a_null_space_that_only_the_user_knows(comm):
    """The form depends only on the gradient of u / (1 + x), so 1 + x is a null vector."""
    V = fem.functionspace(mesh.create_unit_square(comm, 4, 4), ("VEM", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(V.mesh)
    free = 1 + x[0]

    def strain(w):
        return free * grad(w) - w * grad(free)

    exact = x[1] - 0.5  # It is orthogonal to the free function.
    a = dot(strain(u), strain(v)) * dx
    L = dot(strain(exact), strain(v)) * dx
    assert fem.errornorm(LinearProblem(a, L, null_space=[free]).solve(), exact) < 1e-10
    assert "singular" in complaint(LinearProblem(a, L).solve)


@pytest.mark.parallel
def test_bad_null_spaces(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 3, 3), ("VEM", 2))
    a = stiffness(V)
    L = (ufl.SpatialCoordinate(V.mesh)[0] - 0.5) * ufl.TestFunction(V) * dx
    one = interpolated(V, 1.0)
    with pytest.raises(FormError, match="linearly independent"):
        LinearProblem(a, L, null_space=[one, 2 * one]).solve()
    with pytest.raises(FormError, match="Dirichlet"):
        LinearProblem(a, L, bcs=[boundary_condition(V, 0.0)], null_space=[one]).solve()
    assert "singular" in complaint(LinearProblem(a, L, null_space=[]).solve)


@pytest.mark.parallel
def test_dofs_that_no_integral_sees_are_named(comm):
    W = fem.functionspace(mesh.create_unit_square(comm, 4, 4), [("VEM", 1), ("VEM", 2)])
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(W.mesh)
    a = (u * v + ufl.conditional(x[0] < 0.5, 1, 0) * p * q) * dx
    message = complaint(LinearProblem(a, v * dx).solve)
    assert 'field 1, ("VEM", 2) near x = (' in message
    named_x = float(re.search(r"x = \((.*?),", message)[1])
    assert named_x > 0.5
    assert "Leave" not in message  # The message gives no advice to leave out an option.


@pytest.mark.parametrize("k", [0, 1])
def test_upwinding_without_an_inflow_condition_is_singular(comm, k):
    V = fem.functionspace(mesh.create_unit_square(comm, 5, 5), ("DG", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n = ufl.FacetNormal(V.mesh)
    wind = ufl.as_vector([1.0, 0.3])
    outflow = (dot(wind, n) + abs(dot(wind, n))) / 2
    a = -u * dot(wind, grad(v)) * dx + ufl.jump(outflow * u) * ufl.jump(v) * ufl.dS
    a += dot(wind, n) * u * v * ds
    message = complaint(LinearProblem(a, v * dx).solve)
    assert "singular" in message or "load has mean" in message


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 2, 4])
def test_helmholtz_at_a_resonance_and_away_from_it(comm, k):
    V = fem.functionspace(mesh.create_unit_square(comm, 24 // k, 24 // k), ("VEM", k))
    x = ufl.SpatialCoordinate(V.mesh)
    bcs = [boundary_condition(V, 0.0)]
    mode = ufl.sin(pi * x[0]) * ufl.sin(pi * x[1])
    omega_squared = fem.Constant(V.mesh, 3 * pi**2)
    a = stiffness(V) - omega_squared * ufl.TrialFunction(V) * ufl.TestFunction(V) * dx
    problem = LinearProblem(a, -(pi**2) * mode * ufl.TestFunction(V) * dx, bcs=bcs)
    assert fem.errornorm(problem.solve(), mode) < 0.01

    omega_squared.value = 2 * pi**2  # This is the eigenvalue of the mode.
    assert "resonance" in complaint(problem.solve)


def test_a_weak_reaction_is_no_null_space(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 3, 3), ("VEM", 2))
    uh = LinearProblem(stiffness(V) + 1e-9 * mass(V), 7e-9 * ufl.TestFunction(V) * dx).solve()
    assert fem.errornorm(uh, 7.0) < 1e-6
