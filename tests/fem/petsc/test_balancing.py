"""JacobiProblem with many subdomains, of awkward shapes, and with awkward coefficients."""

import numpy as np
import pytest
import ufl
from support import boundary_condition, difference, mass, stiffness

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem


def tagged(msh, rule):
    centres = fem.functionspace(msh, ("DG", 0)).tabulate_dof_coordinates()
    return mesh.meshtags(msh, 2, np.arange(len(centres)), np.asarray(rule(centres), int))


def nearest_of(count):
    """A rule that tags a cell by the nearest of some points, which lie on a Fibonacci spiral."""
    golden_angle = 2.39996
    z = 1 - (2 * np.arange(count) + 1) / count
    xy = np.sqrt(1 - z**2) * np.exp(1j * golden_angle * np.arange(count))
    sites = np.array([xy.real, xy.imag, z])
    return lambda x: (x @ sites).argmax(axis=1)


def boxes(x):
    """Tags that divide the unit square into 4 by 4 boxes."""
    return np.floor(4 * x[:, :2]) @ [1, 4]


def sweeps(a, L, tags, bcs=(), **options):
    """The sweeps that it takes to reach the monolithic solution."""
    problem = JacobiProblem(a, L, bcs=bcs, subdomains=tags, petsc_options=options)
    monolithic = LinearProblem(a, L, bcs=bcs).solve()
    zero = fem.Function(monolithic.function_space)
    assert difference(problem.solve(), monolithic) < 1e-8 * difference(monolithic, zero)
    return problem.sweeps


def square_problem(comm, n=16):
    square = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
    V = fem.functionspace(square, ("VEM", 2))
    x = ufl.SpatialCoordinate(square)
    L = ufl.exp(x[0]) * ufl.TestFunction(V) * ufl.dx
    bcs = [boundary_condition(V, x[1] / 100)]
    return V, x, L, bcs


@pytest.mark.parametrize(
    ("count", "kind"),
    [
        (6, "fgmres"),
        (24, "fgmres"),
        (24, "cg"),
        pytest.param(24, "richardson", marks=pytest.mark.parallel),
        (100, "fgmres"),
    ],
)
def test_sweeps_do_not_grow_with_the_subdomains(comm, count, kind):
    sphere = mesh.create_sphere(comm, 200)
    V = fem.functionspace(sphere, ("VEM", 2))
    x = ufl.SpatialCoordinate(sphere)
    L = -ufl.div(ufl.grad(ufl.exp(x[0] + x[2]))) * ufl.TestFunction(V) * ufl.dx
    assert sweeps(stiffness(V), L, tagged(sphere, nearest_of(count)), ksp_type=kind) <= 30


@pytest.mark.parallel
@pytest.mark.parametrize(
    "rule",
    [
        lambda x: np.floor(8 * x[:, 0]) % 2,
        lambda x: np.floor(4 * x[:, :2]).sum(axis=1) % 2,
        lambda x: (np.floor(5 * x[:, :2]) % 2).prod(axis=1),
    ],
    ids=["stripes", "chessboard", "inclusions"],
)
def test_disconnected_subdomains(comm, rule):
    V, _, L, bcs = square_problem(comm)
    assert sweeps(stiffness(V), L, tagged(V.mesh, rule), bcs) <= 30


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("wavenumber", "threshold", "contrast"),
    [(4 * np.pi, 0.0, 1e6), (16, 0.3, 1e4)],
    ids=["along", "across"],
)
def test_a_coefficient_that_jumps_along_the_interface_or_across_it(
    comm, wavenumber, threshold, contrast
):
    V, _, L, bcs = square_problem(comm, 24)
    kappa = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    centres = kappa.function_space.tabulate_dof_coordinates()
    pattern = np.sin(wavenumber * centres[:, :2]).prod(axis=1)
    kappa.x.array[:] = np.where(pattern > threshold, contrast, 1)
    assert sweeps(stiffness(V, kappa), L, tagged(V.mesh, boxes), bcs) <= 25


@pytest.mark.parametrize("name", ["advection", "conservative", "mass", "negative", "indefinite"])
def test_other_operators(comm, name):
    V, x, L, bcs = square_problem(comm)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flow = 60 * ufl.as_vector([0.8 - x[1], x[0] - 0.5])
    a = {
        "advection": stiffness(V) + ufl.dot(flow, ufl.grad(u)) * v * ufl.dx,
        "conservative": stiffness(V) - ufl.dot(flow, ufl.grad(v)) * u * ufl.dx,
        "mass": mass(V),
        "negative": -stiffness(V),
        "indefinite": stiffness(V) - 60 * mass(V),
    }[name]
    assert sweeps(a, L, tagged(V.mesh, boxes), bcs) <= 30


def test_dominant_advection(comm):
    V, _, L, bcs = square_problem(comm)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flow = ufl.as_vector([1, 0.3])
    supg_test = v + 0.015 * ufl.dot(flow, ufl.grad(v))
    a = stiffness(V, 1e-6) + ufl.dot(flow, ufl.grad(u)) * supg_test * ufl.dx
    assert sweeps(a, L, tagged(V.mesh, boxes), bcs) <= 40


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:the load has mean")
@pytest.mark.parametrize("is_conservative", [False, True])
def test_advection_on_a_closed_surface(comm, is_conservative):
    sphere = mesh.create_sphere(comm, 40)
    V = fem.functionspace(sphere, ("VEM", 2))
    x = ufl.SpatialCoordinate(sphere)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    flow = ufl.grad(x[0])
    advection = (
        ufl.dot(flow, ufl.grad(v)) * u if is_conservative else ufl.dot(flow, ufl.grad(u)) * v
    )
    a = stiffness(V) + advection * ufl.dx
    assert sweeps(a, x[1] * v * ufl.dx, tagged(sphere, nearest_of(7))) <= 25


@pytest.mark.parallel
def test_each_cell_may_be_a_subdomain(comm):
    V, _, L, bcs = square_problem(comm, 2)
    assert sweeps(stiffness(V), L, tagged(V.mesh, boxes), bcs) <= 10


def test_an_interface_whose_dofs_are_all_fixed_needs_no_sweep(comm):
    square = mesh.create_unit_square(comm, 1, 1)
    V = fem.functionspace(square, ("VEM", 1))
    x = ufl.SpatialCoordinate(square)
    tags = tagged(square, lambda x: x[:, 0] > x[:, 1])
    bcs = [boundary_condition(V, 1 + x[0])]
    assert sweeps(stiffness(V), ufl.TestFunction(V) * ufl.dx, tags, bcs) == 0


@pytest.mark.parallel
def test_solving_again_follows_the_coefficients(comm):
    V, _, L, _ = square_problem(comm, 8)
    reaction = fem.Constant(V.mesh, 1.0)
    load = fem.Constant(V.mesh, 1.0)
    a = stiffness(V) + reaction * mass(V)
    L = load * L
    options = {"ksp_type": "richardson"}
    problem = JacobiProblem(a, L, subdomains=tagged(V.mesh, boxes), petsc_options=options)
    for reaction_value, load_value in [(1, 1), (1, 3), (50, 3)]:
        reaction.value = reaction_value
        load.value = load_value
        assert difference(problem.solve(), LinearProblem(a, L).solve()) < 1e-8
        assert problem.sweeps <= 30
