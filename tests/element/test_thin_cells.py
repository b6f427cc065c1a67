"""A cell of relative height ε costs a factor 1 / ε of rounding, as it does in finite elements."""

import json

import numpy as np
import pytest
import ufl
from flawed_meshes import repaired
from mesh_files import stl_corners
from mpi4py import MPI
from pytest import approx
from scipy.spatial.transform import Rotation
from support import area, integral, interpolated, mass, mesh_from_root, solve_dirichlet, stiffness
from thin_meshes import SHAPES, grid_with_cap, ring_with_layer, with_thin_cells

from vem_petsc import fem, surface
from vem_petsc.fem.petsc import LinearProblem, NonlinearProblem
from vem_petsc.meshing.from_raw import mesh_from_raw

TURN = Rotation.from_rotvec([0.4, -0.7, 0.2]).as_matrix()
ROLL = surface.Chart(lambda s: (ufl.sin(s[0]), s[1], ufl.cos(s[0])))


def placed(comm, where, cells, points):
    """A mesh that is isometric to the plane, and the plane's Cartesian coordinates on it."""
    if where == "faces":
        msh = mesh_from_root(comm, cells, points @ TURN[:2])
        return msh, ufl.dot(ufl.as_matrix(TURN[:2]), ufl.SpatialCoordinate(msh))
    if where == "chart":
        msh = mesh_from_root(comm, cells, points, chart=ROLL)
        return msh, surface.chart_coordinate(msh)
    msh = mesh_from_root(comm, cells, points)
    return msh, ufl.SpatialCoordinate(msh)


def polynomial(s, k):
    return (0.5 + 0.3 * s[0] - 0.2 * s[1]) ** k + 0.3 * s[0] * s[1] ** (k - 1)


def patch_error(msh, s, k, **options):
    p = polynomial(s, k)
    load = fem.Constant(msh, 0.0) - ufl.div(ufl.grad(p))
    V = fem.functionspace(msh, ("VEM", k), **options)
    return fem.errornorm(solve_dirichlet(V, p, load), p)


@pytest.mark.parallel
def test_a_cap_in_a_grid(comm):
    msh, x = placed(comm, "plane", *grid_with_cap(16, 5e-7))
    p = 1 + x[0] ** 2 + x[0] * x[1]
    assert fem.errornorm(solve_dirichlet(fem.functionspace(msh, ("VEM", 3)), p), p) < 5e-9


@pytest.mark.parametrize(
    "where", [pytest.param("plane", marks=pytest.mark.parallel), "faces", "chart"]
)
@pytest.mark.parametrize("shape", SHAPES)
def test_patch_test_with_thin_cells_of_random_shape(comm, shape, where):
    orders = (1, 2, 3, 4) if comm.size == 1 else (3,)
    for seed, height in enumerate([1e-3, 1e-6, 1e-9]):
        cells, points = with_thin_cells(shape, height, seed)
        msh, s = placed(comm, where, cells, points)
        assert msh.topology.index_map(2).size_global == len(cells)
        for k in orders:
            assert patch_error(msh, s, k) < 1e-11 + 1e-15 / height, (height, k)


@pytest.mark.parametrize("shape", SHAPES)
def test_patch_test_at_high_order_and_with_other_schemes(comm, shape):
    msh, s = placed(comm, "plane", *with_thin_cells(shape, 1e-8, 3))
    assert patch_error(msh, s, 8) < 1e-6
    assert patch_error(msh, s, 3, stabilization="dofi-dofi") < 1e-6
    assert patch_error(msh, s, 2, gradient_degree=4) < 1e-6


@pytest.mark.parametrize("shape", SHAPES)
def test_thinness_does_not_spoil_a_smooth_solution(comm, shape):
    errors = []
    for height in (1e-2, 1e-9):
        chart = surface.monge(lambda s: 0.3 * s[0] ** 2 - 0.2 * s[0] * s[1])
        msh = mesh_from_root(comm, *with_thin_cells(shape, height, 4), chart=chart)
        x = ufl.SpatialCoordinate(msh)
        exact = ufl.sin(x[0] + 2 * x[1])
        u = solve_dirichlet(fem.functionspace(msh, ("VEM", 3)), exact)
        gradient_error = integral(ufl.grad(u - exact) ** 2 * ufl.dx) ** 0.5
        errors.append([fem.errornorm(u, exact), gradient_error])
    assert (np.divide(errors[1], errors[0]) < 1.5).all()


@pytest.mark.parametrize("needles", [False, True])
def test_a_thin_layer_of_curved_cells(needles):
    errors = []
    for height in (1e-2, 1e-9):
        msh = mesh_from_raw(MPI.COMM_SELF, ring_with_layer(height, needles)).mesh
        x = ufl.SpatialCoordinate(msh)
        exact = ufl.sin(x[0] + x[1])
        spaces = [fem.functionspace(msh, ("VEM", k)) for k in (1, 2, 3)]
        errors.append([fem.errornorm(solve_dirichlet(V, exact), exact) for V in spaces])
    assert errors[1] == approx(errors[0], rel=0.1)

    # The thinner mesh needs few patches in each cell, and obeys the divergence theorem.
    assert np.diff(msh.geometry.patch_offsets).max() <= 4
    assert area(msh) == approx(integral(ufl.dot(x, ufl.FacetNormal(msh)) / 2 * ufl.ds), rel=1e-13)

    # `evaluate` must locate the inner point of each cell in that cell.
    inner = msh.geometry.inner_points()
    labels = fem.Function(fem.functionspace(msh, ("DG", 0)))
    labels.x.array[:] = np.arange(len(inner))
    assert fem.evaluate(labels, inner) == approx(labels.x.array)


@pytest.mark.parametrize("shape", ["needle", "layer"])
def test_thin_cells_on_a_level_set(comm, shape):
    cells, points = with_thin_cells(shape, 1e-9, 0)
    rays = np.c_[points - points.mean(axis=0), np.ones(len(points))] @ TURN
    points = rays / np.linalg.norm(rays, axis=1, keepdims=True)
    msh = mesh_from_root(comm, cells, points, level_set=lambda x: ufl.dot(x, x) - 1)

    V = fem.functionspace(msh, ("VEM", 1))
    u = LinearProblem(stiffness(V) + mass(V), ufl.TestFunction(V) * ufl.dx).solve()
    assert fem.errornorm(u, 1.0) < 2e-6

    V = fem.functionspace(msh, ("VEM", 3))
    x = ufl.SpatialCoordinate(msh)
    harmonic = x[0] * x[1]  # This spherical harmonic has the eigenvalue 6.
    assert fem.errornorm(solve_dirichlet(V, harmonic, 6 * harmonic), harmonic) < 3e-4


@pytest.mark.parallel
@pytest.mark.parametrize("shape", SHAPES)
def test_values_and_integrals_in_thin_cells(comm, shape):
    cells, points = with_thin_cells(shape, 1e-9, 5)
    msh, x = placed(comm, "plane", cells, points)
    p = polynomial(x, 3)
    u = interpolated(fem.functionspace(msh, ("VEM", 3)), p)

    middles = np.array([points[cell].mean(axis=0) for cell in cells])
    assert fem.evaluate(u, middles) == approx(polynomial(middles.T, 3), abs=1e-12)
    assert fem.errornorm(u, p) < 1e-13
    assert integral(ufl.grad(u - p) ** 2 * ufl.dx) < 1e-18

    assert integral(u**2 * ufl.ds) == approx(integral(p**2 * ufl.ds), rel=1e-12)
    flux = integral(ufl.dot(ufl.grad(u), ufl.FacetNormal(msh)) * ufl.ds)
    assert flux == approx(integral(ufl.div(ufl.grad(p)) * ufl.dx), abs=1e-11)


@pytest.mark.parametrize("shape", ["cap", "jagged", "bent", "layer"])
def test_newton_converges_with_thin_cells(comm, shape):
    msh, x = placed(comm, "plane", *with_thin_cells(shape, 1e-7, 6))
    V = fem.functionspace(msh, ("VEM", 3))
    p = polynomial(x, 1)
    n = ufl.FacetNormal(msh)
    u = interpolated(V, p + 0.2 * x[0] ** 2)
    v = ufl.TestFunction(V)
    flux = (1 + p**2) * ufl.grad(p)
    F = (ufl.inner((1 + u**2) * ufl.grad(u), ufl.grad(v)) + ufl.div(flux) * v) * ufl.dx
    F += (u - p - ufl.dot(flux, n)) * v * ufl.ds

    problem = NonlinearProblem(F, u, petsc_options={"snes_atol": 1e-6})
    assert fem.errornorm(problem.solve(), p) < 1e-6
    assert problem.solver.getIterationNumber() <= 5


def test_a_constant_solution_is_reproduced_on_public_stl_files(comm, public_data):
    expected = json.loads((public_data / "wild" / "expected.json").read_text())
    names = [name for name in expected if name.lower().endswith(".stl")]
    assert names
    for name in names:
        points = stl_corners(public_data / "wild" / name)
        msh, _ = repaired(comm, np.arange(len(points)).reshape(-1, 3), points)
        for k in (1, 2, 3, 4):
            V = fem.functionspace(msh, ("VEM", k))
            a = stiffness(V, area(msh)) + mass(V)
            L = ufl.TestFunction(V) * ufl.dx
            assert LinearProblem(a, L).solve().x.array == approx(1, abs=1e-6), (name, k)
