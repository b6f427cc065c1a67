import pytest
import ufl
from mpi4py import MPI
from support import boundary_condition, integral, interpolated, mass, stiffness

from vem_petsc import fem, mesh, surface
from vem_petsc.fem import petsc
from vem_petsc.parallel.runtime import PETSc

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
            pair = *chosen.gradients.values(), chosen.quadrature
            by_cell.setdefault(cells.indices[cell], pair)
    return by_cell


def vector(L):
    b = petsc.assemble_vector(L)
    b.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
    return b


def bump(msh, sharpness=300):
    x = ufl.SpatialCoordinate(msh)
    return 1 + 20 * ufl.exp(-sharpness * ((x[0] - 0.3) ** 2 + (x[1] - 0.4) ** 2))


@pytest.mark.parametrize("k", [1, 2, 4])
def test_smooth_coefficients_pay_nothing(comm, k):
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
def test_only_rough_cells_pay_and_they_are_the_same_on_any_number_of_ranks(comm):
    spaces = [fem.functionspace(square(c, 20), ("VEM", 3)) for c in (comm, MPI.COMM_SELF)]
    local, serial = (degrees(stiffness(V, bump(V.mesh))) for V in spaces)
    assert local.items() <= serial.items()
    assert serial[8 * 20 + 6][0] > 3
    assert serial[399] == (2, 8)


@pytest.mark.parallel
def test_a_small_mesh_has_one_quadrature_for_a_rough_load(comm):
    V = fem.functionspace(square(comm, 8), ("VEM", 3))
    choices = set(degrees(bump(V.mesh) * ufl.TestFunction(V) * ufl.dx).values())
    assert len(choices) == 1
    _, quadrature = choices.pop()
    assert quadrature > 8


@pytest.mark.parametrize("value_degree", [1, 3, 4, 5])
def test_a_reaction_at_high_order_is_its_action(comm, value_degree):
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
    assert vector(ufl.TestFunction(V) * ufl.dx).norm() > 0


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
def test_a_nonlinear_residual_and_its_derivative_agree(comm, chart):
    msh = square(comm, 8, chart)
    V = fem.functionspace(msh, ("VEM", 3))
    x = ufl.SpatialCoordinate(msh)
    u, v = interpolated(V, x[0]), ufl.TestFunction(V)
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


def test_a_rough_coefficient_in_the_plane_is_solved_better_untuned(comm):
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
    assert errors[0] < errors[1] / 10
