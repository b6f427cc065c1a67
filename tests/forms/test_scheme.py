"""The automatic choice of the gradient's degree and of the quadrature, cell by cell."""

import pytest
import ufl
from mpi4py import MPI
from support import boundary_condition, integral, interpolated, mass, stiffness
from systems import vector

from vem_petsc import fem, mesh, surface
from vem_petsc.fem import petsc

RIPPLES = surface.monge(lambda s: 0.3 * ufl.cos(9 * ufl.dot(s, s)))


def square(comm, n, chart=None):
    return mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral, chart=chart)


def degrees(form):
    """The gradient degree ℓ and the quadrature degree of each local cell, by its input index."""
    form = fem.form(form)
    by_cell = {}
    cells = form.mesh.geometry.cells
    for piece in form.pieces():
        for cell in piece.region.cells:
            chosen = piece.degrees[cells.charts[cell]]
            by_cell.setdefault(cells.indices[cell], (*chosen.gradients.values(), chosen.quadrature))
    return by_cell


def bump(msh, sharpness=300):
    x = ufl.SpatialCoordinate(msh)
    return 1 + 20 * ufl.exp(-sharpness * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2))


@pytest.mark.parametrize("k", [1, 2, 4])
def test_smooth_coefficients_keep_the_lowest_degrees(comm, k):
    plane = square(comm, 64)
    V = fem.functionspace(plane, ("VEM", k))
    x, y = ufl.SpatialCoordinate(plane)
    tensor = fem.Constant(plane, [[100, 3], [3, 0.1]])
    load = ufl.sin(2 * ufl.pi * x) * ufl.sin(2 * ufl.pi * y) * ufl.TestFunction(V) * ufl.dx
    W = fem.functionspace(square(comm, 64, surface.stereographic("north")), ("VEM", k))
    forms = stiffness(V, tensor), stiffness(V, 1 + x * y) + mass(V), load, stiffness(W) + mass(W)
    for form in forms:
        assert set(degrees(form).values()) == {(k - 1, 2 * k)}


@pytest.mark.parallel
def test_only_rough_cells_get_higher_degrees_and_the_ranks_change_none(comm):
    def degrees_on(ranks):
        V = fem.functionspace(square(ranks, 20), ("VEM", 3))
        return degrees(stiffness(V, bump(V.mesh)))

    serial = degrees_on(MPI.COMM_SELF)
    assert degrees_on(comm).items() <= serial.items()

    at_the_bump = 8 * 20 + 6
    far_corner = 399
    gradient_degree, _ = serial[at_the_bump]
    assert gradient_degree > 3
    assert serial[far_corner] == (2, 8)


@pytest.mark.parallel
def test_a_small_mesh_has_one_quadrature_for_a_rough_load(comm):
    V = fem.functionspace(square(comm, 8), ("VEM", 3))
    choices = set(degrees(bump(V.mesh) * ufl.TestFunction(V) * ufl.dx).values())
    assert len(choices) == 1
    _, quadrature = choices.pop()
    assert quadrature > 8


@pytest.mark.parametrize("value_degree", [1, 3, 4, 5])
def test_the_matrix_of_a_reaction_at_high_order_agrees_with_its_action(comm, value_degree):
    msh = square(comm, 3)
    V = fem.functionspace(msh, ("VEM", 5), value_degree=value_degree)
    w = interpolated(V, lambda x: x[0] ** 7 - x[1] ** 6)
    a = (1 + ufl.SpatialCoordinate(msh)[0]) * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    A = petsc.assemble_matrix(a)
    A.assemble()
    action = vector(ufl.action(a, w))
    assert (A * w.x.petsc_vec - action).norm() < 1e-12 * action.norm()


@pytest.mark.parallel
def test_ranks_without_cells_take_part(comm):
    V = fem.functionspace(square(comm, 1, RIPPLES), ("VEM", 2))
    b = vector(ufl.TestFunction(V) * ufl.dx)
    W = fem.functionspace(square(MPI.COMM_SELF, 1, RIPPLES), ("VEM", 2))
    assert b.norm() > 0
    assert b.norm() == pytest.approx(vector(ufl.TestFunction(W) * ufl.dx).norm(), rel=1e-12)


def test_explicit_degrees_are_obeyed(comm):
    msh = square(comm, 6, RIPPLES)
    V = fem.functionspace(msh, ("VEM", 3), gradient_degree=2)
    W = fem.functionspace(msh, ("VEM", 3), gradient_degree=None)
    assert {ell for ell, _ in degrees(stiffness(V, bump(msh))).values()} == {2}

    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    by_cell = degrees(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=7))
    assert {degree for _, degree in by_cell.values()} == {7}
    assert max(ell for ell, _ in by_cell.values()) == 3


def test_the_choice_follows_a_constant(comm):
    msh = square(comm, 10)
    V = fem.functionspace(msh, ("VEM", 2))
    sharpness = fem.Constant(msh, 0.0)
    form = fem.form(stiffness(V, bump(msh, sharpness)))
    assert set(degrees(form).values()) == {(1, 6)}
    sharpness.value = 300
    assert degrees(form) == degrees(stiffness(V, bump(msh, 300)))


@pytest.mark.parallel
@pytest.mark.parametrize(("chart", "n"), [(None, 8), (RIPPLES, 8), (RIPPLES, 33)])
def test_a_residual_is_the_matrix_times_the_function_less_the_load(comm, chart, n):
    msh = square(comm, n, chart)
    V = fem.functionspace(msh, ("VEM", 2))
    x = ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    w = interpolated(V, ufl.sin(9 * x[0] * x[1]))
    a = stiffness(V, bump(msh)) + (x[1] * u.dx(0) + ufl.exp(x[0]) * u) * v * ufl.dx
    a += bump(msh) * u * v * ufl.ds
    L = ufl.sin(70 * x[0]) * v * ufl.dx
    expected = petsc.assemble_matrix(a) * w.x.petsc_vec - vector(L)
    assert (vector(ufl.action(a, w) - L) - expected).norm() < 2e-13 * expected.norm()


@pytest.mark.parametrize("chart", [None, RIPPLES])
def test_a_nonlinear_residual_and_its_derivative_have_the_same_degrees(comm, chart):
    msh = square(comm, 8, chart)
    V = fem.functionspace(msh, ("VEM", 3))
    x = ufl.SpatialCoordinate(msh)
    u = interpolated(V, x[0])
    v = ufl.TestFunction(V)
    flux = (bump(msh) + u**2) * ufl.sqrt(1 + ufl.grad(u) ** 2) * ufl.grad(u)
    F = (ufl.inner(flux, ufl.grad(v)) + (ufl.exp(u) - ufl.sin(70 * x[0])) * v) * ufl.dx
    assert degrees(F) == degrees(ufl.derivative(F, u))
    assert len(set(degrees(F).values())) > 1


@pytest.mark.parametrize("chart", [surface.stereographic("north"), RIPPLES])
def test_the_integral_of_a_function_agrees_with_the_mass_matrix(comm, chart):
    V = fem.functionspace(square(comm, 33, chart), ("VEM", 1))
    u = interpolated(V, bump(V.mesh))
    total = (petsc.assemble_matrix(mass(V)) * u.x.petsc_vec).sum()
    assert integral(u * ufl.dx) == pytest.approx(total, rel=1e-13)


def test_the_automatic_degree_beats_the_lowest_one_for_a_rough_coefficient(comm):
    msh = mesh.create_voronoi(comm, mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)]), 200)
    errors = []
    x, y = ufl.SpatialCoordinate(msh)
    exact = ufl.sin(3 * x) * ufl.exp(y)
    kappa = 2 + ufl.sin(25 * x * y)
    for ell in (None, 2):
        V = fem.functionspace(msh, ("VEM", 3), gradient_degree=ell)
        load = -ufl.div(kappa * ufl.grad(exact)) * ufl.TestFunction(V) * ufl.dx
        bcs = [boundary_condition(V, exact)]
        uh = petsc.LinearProblem(stiffness(V, kappa), load, bcs=bcs).solve()
        errors.append(fem.errornorm(uh, exact))
    automatic, lowest = errors
    assert automatic < lowest / 10
