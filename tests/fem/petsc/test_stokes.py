"""Flow: a velocity and a pressure, in the plane and on surfaces."""

import numpy as np
import pytest
import ufl
from problems import solved
from support import boundary_condition, integral, interpolated, one_rank_only, orders
from systems import (
    clamp,
    edges,
    everywhere,
    on_one_rank_too,
    plane_flow,
    plane_stokes,
    polygons,
    surface_stokes,
    vector,
)
from ufl import div, dot, dx, grad, inner

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import (
    EigenProblem,
    JacobiProblem,
    LinearProblem,
    NonlinearProblem,
    TransientProblem,
)

pytestmark = pytest.mark.parallel(2)


def plane_errors(w, viscosity=1.0):
    """The errors of the velocity and of the pressure. The latter is divided by the viscosity."""
    u, p = w.split()
    U, P = plane_flow(w.function_space.mesh)
    return np.array([fem.errornorm(u, U), fem.errornorm(p, viscosity * P) / viscosity])


def surface_errors(msh, k, U, pressure):
    a, L, P = surface_stokes(msh, k, U, pressure)
    u, p = LinearProblem(a, L).solve().split()
    return [integral(inner(e, e) * dx) ** 0.5 for e in (P * u - U, p - pressure)]


@pytest.mark.parametrize("k", [2, 3])
def test_full_order_in_the_plane(comm, k):
    errors = []
    for cells in 30, 120:
        a, L, bcs = plane_stokes(polygons(comm, cells), k)
        errors.append(plane_errors(solved("linear", a, L, bcs)))
    assert (orders(errors)[0] > [k + 0.7, k - 0.3]).all()


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
@pytest.mark.parametrize("cells", [20, 300])
def test_the_viscosity_changes_no_relative_error(comm, kind, cells):
    msh = polygons(comm, cells)

    def errors(viscosity):
        a, L, bcs = plane_stokes(msh, viscosity=viscosity)
        return plane_errors(solved(kind, a, L, bcs), viscosity)

    expected = errors(1.0)
    assert (expected < [0.2 / cells**1.5, 1 / cells]).all()
    for viscosity in 1e21, 1e-12:
        assert errors(viscosity) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parallel(3, 8)
@pytest.mark.parametrize(("k", "viscosity"), [(2, 1.0), (3, 1e18)])
def test_the_block_preconditioner_takes_few_iterations(comm, k, viscosity):
    a, L, bcs = plane_stokes(polygons(comm, 600), k, viscosity)
    problem = LinearProblem(a, L, bcs=bcs)
    assert (plane_errors(problem.solve(), viscosity) < [1e-5, 1e-3]).all()
    assert problem.solver.pc.getType() == "python"
    assert 5 < problem.solver.getIterationNumber() < 70


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
@pytest.mark.parametrize("cells", [20, 300])
def test_a_fluid_at_rest(comm, kind, cells):
    a, L, _ = plane_stokes(polygons(comm, cells))
    W = L.arguments()[0].ufl_function_space()
    L = -9.81 * ufl.TestFunction(W)[1] * dx
    y = ufl.SpatialCoordinate(W.mesh)[1]
    u, p = solved(kind, a, L, [boundary_condition(W.sub(0), ufl.zero(2))]).split()
    assert fem.errornorm(u, ufl.zero(2)) < 1e-10
    assert fem.errornorm(p, 9.81 * (0.5 - y)) < 1e-8


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
def test_an_outflow_fixes_the_pressure(comm, kind):
    a, L, _ = plane_stokes(polygons(comm))
    W = L.arguments()[0].ufl_function_space()
    x, y = ufl.SpatialCoordinate(W.mesh)
    U = ufl.as_vector([y * (1 - y), 0])
    outlet = edges(W.mesh, lambda x: x[0] > 1 - 1e-9)
    walls = np.setdiff1d(edges(W.mesh, everywhere), outlet)
    V = W.sub(0).collapse()[0]
    dofs = fem.locate_dofs_topological((W.sub(0), V), 1, walls)
    bc = fem.dirichletbc(interpolated(V, U), dofs, W.sub(0))
    u, p = solved(kind, a, fem.Constant(W.mesh, 0.0) * L, [bc]).split()
    assert fem.errornorm(u, U) + fem.errornorm(p, 2 - 2 * x) < 1e-10


def test_a_flow_into_a_closed_vessel_gets_a_warning(comm):
    a, L, _ = plane_stokes(polygons(comm))
    V = L.arguments()[0].ufl_function_space().sub(0)
    with pytest.warns(UserWarning, match="closed vessel"):
        LinearProblem(a, L, bcs=[boundary_condition(V, ufl.SpatialCoordinate(V.mesh))]).solve()


@pytest.mark.parametrize(
    ("k", "reference"),
    [
        pytest.param(2, (5.7e-2, 1.2e-1), marks=pytest.mark.parallel(3)),
        pytest.param(3, (4.9e-3, 2.1e-2), marks=one_rank_only),
    ],
)
def test_the_sphere_has_the_errors_of_an_independent_code(comm, k, reference):
    """The flow is that of Brandner et al. (2022). The errors are of velocity and pressure."""

    def errors(comm):
        sphere = mesh.create_sphere(comm, 100)
        x, y, z = ufl.SpatialCoordinate(sphere)
        U = ufl.cross(ufl.CellNormal(sphere), grad(x**2 * y - 5 * z**3))
        return surface_errors(sphere, k, U, x**3 + x * y * z)

    assert (np.divide(on_one_rank_too(comm, errors), reference) < 1.2).all()


@one_rank_only
def test_full_order_on_the_torus(comm):
    errors = []
    for cells in (150, 600):
        torus = mesh.create_torus(comm, 1.0, 0.5, cells)
        x, y, z = ufl.SpatialCoordinate(torus)
        U = ufl.cross(ufl.CellNormal(torus), grad(x * z))
        errors.append(surface_errors(torus, 2, U, x * y))
    assert (orders(errors)[0] > [2.75, 1.75]).all()


@pytest.mark.parallel(3, 8)
def test_the_drag_on_schaefer_and_tureks_cylinder(comm):
    """The benchmark 2D-1, at Re = 20. The reference values are the published ones."""
    angles = np.linspace(0, 2 * np.pi, 96, endpoint=False)
    hole = 0.2 + 0.05 * np.column_stack([np.cos(angles), np.sin(angles)])
    channel = mesh.Polygon([(0, 0), (2.2, 0), (2.2, 0.41), (0, 0.41)], holes=[hole])
    msh = mesh.create_triangulation(comm, channel, 1000)

    W = fem.functionspace(msh, [("VEM", 3, (2,)), ("DG", 2)])
    w = fem.Function(W)
    v, q = ufl.TestFunctions(W)
    y = ufl.SpatialCoordinate(msh)[1]
    u, p = ufl.split(w)
    F = 1e-3 * inner(grad(u), grad(v)) + dot(grad(u) * u, v) - p * div(v) - q * div(u)
    # With this metadata, the functional for the force is stabilised as the residual is.
    F *= dx(metadata={"stabilization": 1})

    def on_inlet_or_wall(x):
        return (x[0] < 1e-9) | (abs(x[1] - 0.205) > 0.205 - 1e-9)

    def on_cylinder(x):
        return np.hypot(x[0] - 0.2, x[1] - 0.2) < 0.051

    inflow = interpolated(W.sub(0), ufl.as_vector([1.2 * y * (0.41 - y) / 0.41**2, 0]))
    bcs = [clamp(W.sub(0), on_inlet_or_wall, inflow), clamp(W.sub(0), on_cylinder)]
    NonlinearProblem(F, w, bcs=bcs).solve()

    # The force is the residual, tested with a velocity that is (1, 0) on the cylinder.
    lifting = fem.Function(W)
    clamp(W.sub(0), on_cylinder, np.array([1.0, 0.0])).set(lifting.x.array)
    force = -integral(ufl.action(F, lifting))
    assert force == pytest.approx(-vector(F).dot(lifting.x.petsc_vec), rel=1e-5)

    mean_speed = 0.2
    diameter = 0.1
    drag_coefficient = 2 * force / (mean_speed**2 * diameter)
    assert drag_coefficient == pytest.approx(5.5795, rel=0.005)
    front, back = fem.evaluate(w.sub(1), [(0.15, 0.2), (0.25, 0.2)])
    assert front - back == pytest.approx(0.11752, rel=0.01)


@pytest.mark.parametrize("is_nonlinear", [False, True])
@pytest.mark.parametrize("options", [{}, {"ts_adapt_type": "basic"}])
def test_a_flow_in_time_needs_no_initial_pressure(comm, is_nonlinear, options):
    msh = polygons(comm, 12)
    W = fem.functionspace(msh, [("VEM", 4, (2,)), ("DG", 3)])
    x, y = ufl.SpatialCoordinate(msh)
    t = fem.Constant(msh, 0.0)
    v, q = ufl.TestFunctions(W)
    shape = ufl.as_vector([y**2, x**2])
    U = ufl.exp(-t) * shape
    P = ufl.cos(t) * (x - 0.5)

    def convection(u):
        return grad(u) * u if is_nonlinear else ufl.zero(2)

    f = -U - div(grad(U)) + grad(P) + convection(U)
    errors = []
    for dt in (0.1, 0.05):
        w, w_t = fem.Function(W), fem.Function(W)
        t.value = 0.0
        u, p = ufl.split(w)
        u_t = ufl.split(w_t)[0]
        g = interpolated(W.sub(0), U)
        w.sub(0).interpolate(U)
        F = dot(u_t + convection(u) - f, v) + inner(grad(u), grad(v))
        TransientProblem(
            (F - p * div(v) - q * div(u)) * dx,
            w,
            w_t,
            time=t,
            bcs=[clamp(W.sub(0), everywhere, g)],
            update=lambda _, g=g: g.interpolate(U),
            petsc_options=options,
        ).solve(1.0, dt)
        errors.append([fem.errornorm(w.sub(0), U), fem.errornorm(w.sub(1), P)])

    assert (np.array(errors) < [1e-4, 3e-3]).all()
    if "ts_adapt_type" not in options:
        assert (orders(errors) > 1.7).all()


@pytest.mark.parametrize(("cells", "k"), [(20, 4), (150, 3)])
def test_the_first_eigenvalues_of_a_square(comm, cells, k):
    pytest.importorskip("slepc4py")
    a, _, bcs = plane_stokes(polygons(comm, cells), k)
    v, u = (ufl.split(argument)[0] for argument in a.arguments())
    values, modes = EigenProblem(a, dot(u, v) * dx, bcs=bcs).solve(3)
    assert values == pytest.approx([52.344691168, 92.124394, 92.124394], rel=2e-3)
    assert abs(integral(modes[0].sub(1) * dx)) < 1e-9


@pytest.mark.parametrize("kind", ["linear", "nonlinear"])
@pytest.mark.parametrize(
    ("k", "pressure", "cell"),
    [
        (2, ("DG", 2), "triangle"),
        (1, ("DG", 0), "triangle"),
        (1, ("DG", 0), "quadrilateral"),
        (1, ("VEM", 1), "triangle"),
    ],
)
def test_a_singular_pair_is_named(comm, kind, k, pressure, cell):
    square = mesh.create_unit_square(comm, 4, 4, mesh.CellType[cell])
    with pytest.raises(FormError, match=f'pair of spaces ."VEM", {k}, .2,.. and ."{pressure[0]}"'):
        solved(kind, *plane_stokes(square, k, pressure=pressure))


@pytest.mark.parametrize(("k", "pressure"), [(2, ("VEM", 1)), (2, ("DG", 0)), (1, ("DG", 0))])
def test_other_pairs_that_are_stable_on_polygons(comm, k, pressure):
    a, L, bcs = plane_stokes(polygons(comm, 300), k, pressure=pressure)
    errors = plane_errors(solved("linear", a, L, bcs))
    assert (errors < [3e-3, 0.2]).all()


@pytest.mark.parametrize(
    ("pressure", "words"), [(("DG", 1), "discontinuous field"), (("VEM", 1), "a multiplier")]
)
def test_the_jacobi_iteration_refuses_a_pressure(comm, pressure, words):
    with pytest.raises(FormError, match=words):
        solved("jacobi", *plane_stokes(polygons(comm), pressure=pressure))


def test_the_jacobi_iteration_refuses_interior_edges(comm):
    V = fem.functionspace(polygons(comm), ("VEM", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with pytest.raises(FormError, match="dS"):
        JacobiProblem(u * v * (dx + ufl.dS), v * dx)


def test_taylor_hood_on_triangles_finds_the_constant_pressure_of_a_closed_box(comm):
    """In a closed box, a continuous linear pressure acts only on the moments of the velocity."""
    msh = mesh.create_unit_square(comm, 4, 4)
    W = fem.functionspace(msh, [("VEM", 2, (2,)), ("VEM", 1)])
    x = ufl.SpatialCoordinate(msh)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    walls = fem.locate_dofs_topological(W.sub(0), 1, mesh.exterior_facet_indices(msh.topology))
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    w = LinearProblem(a, v[1] * dx, bcs=[fem.dirichletbc([0, 0], walls, W.sub(0))]).solve()
    assert fem.errornorm(w, ufl.as_vector([0, 0, x[1] - 0.5])) < 1e-10


def test_a_grad_div_term_does_not_hide_a_large_peclet_number(comm):
    msh = mesh.create_unit_square(comm, 4, 4)
    V = fem.functionspace(msh, ("VEM", 2, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    wind = ufl.as_vector([1.0, 0.5])
    viscous = 1e-4 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.div(u) * ufl.div(v)
    a = (ufl.dot(u + ufl.grad(u) * wind, v) + viscous) * ufl.dx
    with pytest.warns(UserWarning, match="Péclet"):
        LinearProblem(a, v[0] * ufl.dx).solve()
