"""Integrals over interior edges, with dS."""

import numpy as np
import pytest
import ufl
from sample_meshes import single_cell
from support import import_dolfinx, integral, interpolated, mesh_from_root, orders
from systems import folded_strip, on_one_rank_too, polygons
from ufl import avg, dot, dS, ds, dx, grad, inner, jump

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import LinearProblem, assemble_matrix


def interior_penalty(V):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n = ufl.FacetNormal(V.mesh)
    penalty = 10 * V.ufl_element().degree ** 2 / avg(ufl.CellDiameter(V.mesh))

    def flux(w):  # Each side has its own conormal, so this holds across creases too.
        return jump(dot(grad(w), n)) / 2

    edges = penalty * jump(u) * jump(v) - flux(u) * jump(v) - flux(v) * jump(u)
    return inner(grad(u), grad(v)) * dx + edges * dS


def tagged(msh, marker):
    """The measure dS of the marked edges."""
    tags = mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, marker), 1)
    return ufl.Measure("dS", domain=msh, subdomain_data=tags)(1)


@pytest.mark.parallel(2, 3, 8)
def test_lengths_and_areas(comm):
    msh = mesh.create_unit_square(comm, 3, 3)
    assert integral(1 * dS(msh)) == pytest.approx(4 + 3 * np.sqrt(2))
    assert integral(1 / ufl.FacetArea(msh) * (dS + ds)) == pytest.approx(33)  # The number of edges.
    assert integral(ufl.Circumradius(msh) * dx) == pytest.approx(np.sqrt(2) / 6)
    assert integral(1 * dS(single_cell(comm))) == 0
    assert integral(ufl.Circumradius(single_cell(comm)) * dx) == pytest.approx(np.sqrt(0.5))

    sphere = mesh.create_sphere(comm, (20, 30))
    assert integral(1 * tagged(sphere, lambda x: abs(x[2]) < 1e-12)) == pytest.approx(2 * np.pi)
    assert integral(1 / ufl.CellVolume(sphere) * dx(degree=12)) == pytest.approx(20 + 30)
    count = sphere.topology.index_map(1).size_global
    assert integral(1 / ufl.FacetArea(sphere) * dS(degree=14)) == pytest.approx(count)


def periodic(comm):
    return mesh.make_periodic(polygons(comm, 20), [(1, 0), (0, 1)])


@pytest.mark.parallel(2, 3, 8)
@pytest.mark.parametrize(
    "make", [polygons, periodic, folded_strip, lambda comm: mesh.create_cubed_sphere(comm, 5)]
)
def test_the_divergence_theorem_holds_cell_by_cell(comm, make):
    msh = make(comm)
    p = fem.Function(fem.functionspace(msh, ("DG", 2)))
    x = ufl.SpatialCoordinate(msh)
    n = ufl.FacetNormal(msh)
    p.interpolate(ufl.sin(9 * x[0]) * ufl.cos(7 * x[1]))
    w = grad(x[0] * x[1] + x[msh.geometry.dim - 1] ** 2)
    outflow = p * dot(w, n)
    through_edges = (outflow("+") + outflow("-")) * dS(degree=20) + outflow * ds(degree=20)
    in_cells = ufl.div(p * w) * dx(degree=20)
    assert integral(through_edges) == pytest.approx(integral(in_cells), abs=1e-9)


@pytest.mark.parallel
def test_the_two_sides_of_a_seam_and_of_a_crease(comm):
    sphere = mesh.create_sphere(comm, (12, 20))
    x = ufl.SpatialCoordinate(sphere)
    n = ufl.FacetNormal(sphere)
    for gap in jump(x), n("+") + n("-"), jump(ufl.CellNormal(sphere)), grad(jump(x[0] * x[2])):
        assert integral(inner(gap, gap) * dS) < 1e-24

    strip = folded_strip(comm)
    n = ufl.FacetNormal(strip)
    crease = tagged(strip, lambda x: x[0] + x[2] < 1e-12)
    assert integral(dot(n("+"), n("-")) * crease) == pytest.approx(0, abs=1e-13)
    # The cell that comes first in the input is on the "+" side.
    assert integral(n("+")[2] * crease) == pytest.approx(-1)


@pytest.mark.parametrize("k", [1, pytest.param(2, marks=pytest.mark.parallel), 3])
def test_interior_penalty_has_full_order_across_the_equator(comm, k):
    def measure_errors(comm):
        errors = []
        for cells in (40, 160):
            sphere = mesh.create_sphere(comm, (cells, cells + cells // 4))
            V = fem.functionspace(sphere, ("DG", k))
            x = ufl.SpatialCoordinate(sphere)
            exact = x[0] * x[1] * x[2] + x[2]  # Harmonics of degree 3 and 1, and so of zero mean.
            L = (12 * x[0] * x[1] * x[2] + 2 * x[2]) * ufl.TestFunction(V) * dx
            errors.append(fem.errornorm(LinearProblem(interior_penalty(V), L).solve(), exact))
        return errors

    assert orders(on_one_rank_too(comm, measure_errors))[0] > k + 0.75


@pytest.mark.parallel
def test_interior_penalty_is_exact_across_a_crease(comm):
    strip = folded_strip(comm)
    V = fem.functionspace(strip, ("DG", 2))
    x = ufl.SpatialCoordinate(strip)
    s = x[0] - x[2]  # The arc length across the crease.
    v = ufl.TestFunction(V)
    n = ufl.FacetNormal(strip)
    exact = s**2 + s * x[1]
    a = interior_penalty(V) + ufl.TrialFunction(V) * v * dx
    L = (exact - 2) * v * dx + dot(grad(exact), n) * v * ds
    assert fem.errornorm(LinearProblem(a, L).solve(), exact) < 1e-11


@pytest.mark.parallel
def test_the_norm_and_the_trace_of_a_matrix_are_those_of_dolfinx(comm):
    import_dolfinx()
    import dolfinx.fem.petsc

    theirs = dolfinx.mesh.create_unit_square(comm, 4, 3)
    ours = mesh.from_dolfinx(theirs)
    summaries = []
    for msh, module, assemble in (
        (theirs, dolfinx.fem, dolfinx.fem.petsc.assemble_matrix),
        (ours, fem, assemble_matrix),
    ):
        V = module.functionspace(msh, ("Lagrange", 1, (2,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        n = ufl.FacetNormal(msh)
        size = avg(ufl.FacetArea(msh) * ufl.Circumradius(msh) / ufl.CellVolume(msh))
        a = size * inner(jump(grad(u), n), jump(grad(v), n)) * dS + dot(avg(u), avg(v)) * dS
        A = assemble(module.form(a + ufl.div(u) * ufl.div(v) * dx))
        A.assemble()
        summaries.append([A.norm(), A.getDiagonal().sum()])
        A.destroy()
    assert summaries[1] == pytest.approx(summaries[0], rel=1e-12)


@pytest.mark.parallel
def test_the_derivative_along_an_edge_is_that_of_the_trace(comm):
    msh = polygons(comm)
    u = fem.Function(fem.functionspace(msh, ("VEM", 2)))
    n = ufl.FacetNormal(msh)
    u.interpolate(lambda x: np.sin(9 * x[0]) * np.cos(7 * x[1]))
    t = ufl.perp(n("+"))
    assert integral(dot(jump(grad(u)), t) ** 2 * dS) < 1e-22
    assert integral(dot(jump(grad(u)), n("+")) ** 2 * dS) > 1
    assert integral((u - u("-")) ** 2 * dS) == 0


@pytest.mark.parallel
def test_a_matrix_grows_for_a_form_that_couples_more(comm):
    V = fem.functionspace(polygons(comm), ("DG", 1, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    first = dot(u, v) * dx
    second = u[0] * v[1] * dx + dot(jump(u), jump(v)) * dS
    A = assemble_matrix(first)
    A = assemble_matrix(A, second)
    expected = assemble_matrix(first + second)
    assert (A - expected).norm() < 1e-13 * expected.norm()


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda u, p, msh: p, "discontinuous value of the function 'p'"),
        (lambda u, p, msh: u.dx(0), "derivative of the function"),
        (lambda u, p, msh: ufl.TestFunction(p.function_space), "test function"),
        (lambda u, p, msh: ufl.FacetNormal(msh)[0], "FacetNormal"),
        (lambda u, p, msh: ufl.CellVolume(msh) * jump(p), "CellVolume"),
    ],
)
def test_a_missing_restriction_is_named(comm, make, words):
    msh = polygons(comm, 4)
    u = interpolated(fem.functionspace(msh, ("VEM", 1)), 1.0)
    p = fem.Function(fem.functionspace(msh, ("DG", 0)), name="p")
    with pytest.raises(FormError, match=f"{words}.*needs a restriction"):
        fem.form(make(u, p, msh) * dS)


@pytest.mark.parallel
def test_an_edge_of_three_cells_is_refused_unless_tags_leave_it_out(comm):
    points = [[0, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1], [-1, 0, 0], [1, 1, 0]]
    book = mesh_from_root(comm, [[0, 2, 1], [0, 3, 1], [0, 4, 1], [2, 5, 1]], points)
    with pytest.raises(FormError, match=r"3 cells share the edge at \(0, 0.5, 0\)"):
        fem.form(1 * dS(book))
    diagonal = tagged(book, lambda x: np.isclose(x[0] + x[1], 1))
    assert integral(1 * diagonal) == pytest.approx(np.sqrt(2))
    with pytest.warns(UserWarning, match="all exterior"):
        assert integral(1 * tagged(book, lambda x: x[0] == 1)) == 0
