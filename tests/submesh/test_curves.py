"""Fields on a submesh of edges, by themselves: against closed forms on circles, stars and lines."""

import numpy as np
import pytest
import ufl
from pytest import approx
from submeshes import boundary_curve, cap, edges_where, star
from support import integral, interpolated, orders
from ufl import avg, div, dot, dP, dS, ds, dx, grad, jump

from vem_petsc import FormError, MeshError, fem, mesh
from vem_petsc.fem.petsc import EigenProblem, LinearProblem, NonlinearProblem, TransientProblem

pytestmark = pytest.mark.parallel(3)


def circle(comm, num_cells=30, radius=1.0):
    return boundary_curve(mesh.create_voronoi(comm, mesh.Disk(radius), num_cells))


def equator(comm):
    """The seam between the sphere's two charts."""
    return edges_where(mesh.create_sphere(comm, 20), lambda x: abs(x[2]) < 1e-9)


def periodic_line(comm):
    """A closed curve of length 2π that crosses a periodic seam."""
    msh = mesh.create_rectangle(comm, [[0, 0], [2 * np.pi, 1]], (12, 2))
    return edges_where(mesh.make_periodic(msh, [2 * np.pi, 0]), lambda x: np.isclose(x[1], 0.5))


@pytest.mark.parametrize("make", [circle, equator, periodic_line])
def test_the_spectrum_of_a_closed_curve(comm, make):
    pytest.importorskip("slepc4py")
    curve = make(comm)
    V = fem.functionspace(curve, ("VEM", 6))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    assert V.dofmap.index_map.size_global == 6 * curve.topology.index_map(1).size_global
    values, modes = EigenProblem(dot(grad(u), grad(v)) * dx, u * v * dx).solve(5)
    assert values == approx([0, 1, 1, 4, 4], abs=1e-8)
    assert modes[0].function_space.mesh is curve
    assert integral(modes[3] ** 2 * dx) == approx(1)


def test_derivatives_are_along_the_curve(comm):
    rim = boundary_curve(cap(comm, 12))
    radius = np.sin(1.0)
    for x in ufl.SpatialCoordinate(rim), ufl.SpatialCoordinate(rim.root):
        zeros = [
            div(grad(x[0])) + x[0] / radius**2,
            dot(grad(x[0]), grad(x[0])) - (x[1] / radius) ** 2,
            div(x) - 1,
        ]
        for zero in zeros:
            assert integral(zero**2 * dx(rim)) < 1e-18
            assert integral(ufl.algorithms.expand_derivatives(zero**2 * dx(rim))) < 1e-18
    assert integral(1 * dx(rim)) == approx(2 * np.pi * radius, rel=1e-12)

    # In the parent's measure, only what belongs to the curve is differentiated along the curve.
    # So the curve's coordinate x has the divergence 1, and the surface's coordinate y has 2.
    x = ufl.SpatialCoordinate(rim)
    y = ufl.SpatialCoordinate(rim.root)
    s = interpolated(fem.functionspace(rim, ("VEM", 8)), x[0])
    assert integral((div(grad(s)) + s / radius**2) ** 2 * ds(rim.root)) < 1e-9
    assert integral((div(x) + 10 * div(y)) * ds(rim.root)) == approx(21 * 2 * np.pi * radius)


@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_the_order_on_a_circle_without_a_condition(comm, k):
    errors = []
    for num_cells in 20, 80:
        curve = circle(comm, num_cells, radius=2.0)
        x, y = ufl.SpatialCoordinate(curve)
        V = fem.functionspace(curve, ("VEM", k))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        F = (dot(grad(u), grad(v)) - x * y * v) * dx
        uh = LinearProblem(ufl.lhs(F), ufl.rhs(F)).solve()
        errors.append([fem.errornorm(uh, x * y), fem.errornorm(uh, x * y, "H1")])
    assert (orders(errors)[0] > [k + 0.6, k - 0.3]).all()


@pytest.mark.parallel(3, 8)
def test_the_balance_at_a_junction(comm):
    """Three arms have the lengths 1, 1/2 and √2, and are held at 1, 2 and 4 at their ends."""
    arms = star(comm)
    V = fem.functionspace(arms, ("VEM", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ends = mesh.exterior_facet_indices(arms.topology)
    held = interpolated(V, lambda x: 1 + (x[1] < -0.1) + 3 * (x[0] < -0.1))
    bc = fem.dirichletbc(held, fem.locate_dofs_topological(V, 0, ends))
    junction = mesh.locate_entities(arms, 0, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    at_junction = dP(arms, subdomain_data=mesh.meshtags(arms, 0, junction, 1))(1)

    # Kirchhoff's law gives the value at the junction, where the source is 5.
    conductances = 1 / np.array([1, 0.5, np.sqrt(2)])
    expected = (5 + conductances @ [1, 2, 4]) / conductances.sum()
    for source in at_junction, fem.point_measure(arms, [[0, 0]]):
        uh = LinearProblem(dot(grad(u), grad(v)) * dx, 5 * v * source, bcs=[bc]).solve()
        values = fem.evaluate(uh, [[0, 0], [0.3, 0], [0.3, 0.1]])
        assert values[:2] == approx([expected, expected + 0.3 * (1 - expected)])
        assert np.isnan(values[2])
        assert integral(dot(grad(uh), ufl.FacetNormal(arms)) * ds) == approx(-5)
    assert integral(1 * ds(arms)) == approx(3)


@pytest.mark.parametrize("k", [0, 1, 2, 3])
def test_upwinding_round_a_circle(comm, k):
    errors = []
    for num_cells in 20, 80:
        curve = circle(comm, num_cells)
        x, y = ufl.SpatialCoordinate(curve)
        V = fem.functionspace(curve, ("DG", k))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        w = ufl.as_vector([-y, x])
        n = ufl.FacetNormal(curve)
        outflow = ufl.max_value(dot(w, n), 0)
        a = (u * v - u * dot(w, grad(v))) * dx + jump(v) * jump(outflow * u) * dS
        errors.append(fem.errornorm(LinearProblem(a, (x - y) * v * dx).solve(), x))
    assert orders(errors)[0] > k + 0.6


def test_the_interior_penalty_on_a_seam(comm):
    curve = equator(comm)
    x = ufl.SpatialCoordinate(curve)
    V = fem.functionspace(curve, ("DG", 5))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n = ufl.FacetNormal(curve)
    penalty = 100 / avg(ufl.CellDiameter(curve)) * jump(u) * jump(v)
    fluxes = dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n))
    a = (dot(grad(u), grad(v)) + u * v) * dx + (penalty - fluxes) * dS
    assert fem.errornorm(LinearProblem(a, 2 * x[0] * v * dx).solve(), x[0]) < 1e-6


@pytest.mark.parametrize("nx", [2, 9])
def test_an_interval(comm, nx):
    line = mesh.create_interval(comm, nx, [1, 3])
    x = ufl.SpatialCoordinate(line)[0]
    V = fem.functionspace(line, ("Lagrange", 2))
    u = interpolated(V, 1.0)
    v = ufl.TestFunction(V)
    bc = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1 + 1e-9), V)
    right = mesh.locate_entities_boundary(line, 0, lambda x: x[0] > 2)
    at_right = ds(line, subdomain_data=mesh.meshtags(line, 0, right, 7))(7)
    # The solution x² has (u u')' = 6x², and the flux u u' = 54 at x = 3.
    F = (u * u.dx(0) * v.dx(0) + 6 * x**2 * v) * dx - 54 * v * at_right
    NonlinearProblem(F, u, bcs=[bc]).solve()
    assert fem.errornorm(u, x**2) < 1e-9
    assert u.x.array == approx(V.tabulate_dof_coordinates()[:, 0] ** 2)


@pytest.mark.parametrize("stepper", ["bdf", "rk"])
def test_heat_on_a_circle(comm, stepper):
    curve = circle(comm, 12)
    x = ufl.SpatialCoordinate(curve)
    V = fem.functionspace(curve, ("VEM", 3))
    u = interpolated(V, x[0])
    u_t = fem.Function(V)
    v = ufl.TestFunction(V)
    F = (u_t * v + dot(grad(u), grad(v))) * dx
    TransientProblem(F, u, u_t, petsc_options={"ts_type": stepper}).solve(0.05, 1e-3)
    assert fem.errornorm(u, np.exp(-0.05) * x[0]) < 2e-4


def test_interpolation_onto_the_curve_of_a_refined_mesh(comm):
    disk = mesh.create_voronoi(comm, mesh.Disk(), 12)
    tags = mesh.meshtags(disk, 1, mesh.exterior_facet_indices(disk.topology), 3)
    fine, fine_tags = mesh.refine(disk, tags)
    coarse = mesh.create_submesh(disk, 1, tags.find(3))[0]
    curve = mesh.create_submesh(fine, 1, fine_tags.find(3))[0]
    u = interpolated(fem.functionspace(coarse, ("VEM", 3, (2,))), ufl.SpatialCoordinate(coarse))
    w = interpolated(fem.functionspace(curve, ("VEM", 3, (2,))), u)
    assert integral(dot(w, w) * dx) == approx(integral(dot(u, u) * dx), rel=1e-12)


def test_what_a_curve_refuses(comm):
    arms = star(comm)
    V = fem.functionspace(arms, ("DG", 1))
    u = fem.Function(V)
    with pytest.raises(FormError, match=r"branches at \(0, 0\)"):
        fem.form(jump(u) * dS)
    with pytest.raises(FormError, match="only in its ds or dS"):
        fem.form(ufl.FacetNormal(arms)[0] * dx)
    with pytest.raises(FormError, match="no normal across"):
        fem.form(ufl.FacetNormal(arms.root)[0] * dx(arms))
    with pytest.raises(FormError, match="not on the mesh"):
        fem.point_measure(arms, [[0.5, 0.5]])
    with pytest.raises(ValueError, match="submesh of edges"):
        fem.functionspace(arms, ("VEM-RT", 1))
    with pytest.raises(MeshError, match="needs a mesh of polygons"):
        mesh.refine(arms)
    for dim, entities, message in (0, [], "dim must be"), (1, [], "no rank"), (1, [10**6], "has"):
        with pytest.raises(MeshError, match=message):
            mesh.create_submesh(arms.root, dim, entities)
