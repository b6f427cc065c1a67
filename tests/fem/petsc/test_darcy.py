"""Problems for a flux: their accuracy, their balance, their conditions and their solver."""

import json

import flux_problems
import numpy as np
import pytest
import ufl
from flux_problems import SQUARE, darcy, darcy_form, imbalance, mixed_space, normal_jump, on_edges
from mesh_files import read
from mpi4py import MPI
from pytest import approx
from support import (
    difference,
    integral,
    interpolated,
    mesh_from_root,
    method_of,
    needs_mumps,
    orders,
)
from ufl import div, dot, ds, dx, grad, inner, pi, sin

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import EigenProblem, LinearProblem, NonlinearProblem, TransientProblem

# The L² errors of the flux and the pressure in an independent implementation, for k = 1 to 4.
# The keys are the numbers of cells in a hemisphere.
REFERENCE = {
    100: [(3.78, 0.910), (0.861, 0.192), (0.169, 3.19e-2), (2.74e-2, 4.59e-3)],
    400: [(1.82, 0.422), (0.213, 4.29e-2), (2.12e-2, 3.44e-3), (1.70e-3, 2.52e-4)],
}


def errors(w, pressure):
    """The errors of the flux and the pressure. On a closed surface the pressure's level is free."""
    u, p = w.split()
    msh = w.function_space.mesh
    is_closed = integral(1 * ds(msh)) == 0
    level = integral((pressure - p) * dx) / integral(1 * dx(msh)) if is_closed else 0
    return fem.errornorm(u, -grad(pressure)), fem.errornorm(p, pressure - level)


def smooth(x):
    return sin(2 * x[0]) * ufl.exp(x[2]) + x[1] ** 3


def kinked(x):
    """Water passes from the plane y = 0 into the plane z = 0."""
    return smooth(x) + (abs(x[1]) - abs(x[2])) * sin(2 * x[0])


def exact_pressure(name, msh):
    x = ufl.SpatialCoordinate(msh)
    return kinked(x) if name == "crossing" else smooth(x)


def errors_for_each_order(msh, pressure):
    """The errors of the flux and the pressure, for k = 1 to 4."""
    return [errors(darcy(mixed_space(msh, k), pressure).solve(), pressure) for k in (1, 2, 3, 4)]


def assert_order_k(coarse_errors, fine_errors, slack):
    observed = orders([coarse_errors, fine_errors])[0]
    for k, orders_of_both_fields in enumerate(observed, start=1):
        assert (orders_of_both_fields > k - slack).all(), k


def test_the_sphere_against_the_reference(comm):
    measured = []
    for cells, table in REFERENCE.items():
        msh = mesh.create_sphere(comm, cells)
        x = ufl.SpatialCoordinate(msh)
        p = sin(pi * x[0]) * sin(pi * x[1]) * ufl.exp(x[2]) + x[2]
        measured.append(errors_for_each_order(msh, p))
        assert (np.divide(measured[-1], table) < 1.3).all()
    assert_order_k(*measured, slack=0.15)


def test_a_closed_form_load_on_the_sphere(comm):
    msh = mesh.create_sphere(comm, 40)
    x = ufl.SpatialCoordinate(msh)
    u, p = darcy(mixed_space(msh, 6), x[0] * x[1], source=6 * x[0] * x[1]).solve().split()
    assert fem.errornorm(p, x[0] * x[1]) < 1e-5
    assert fem.errornorm(u, 2 * x[0] * x[1] * x - ufl.as_vector([x[1], x[0], 0])) < 5e-5


@pytest.mark.parametrize("name", ["torus", "ellipsoid", "moebius", "level_set", "crossing"])
def test_order_k_on_every_kind_of_surface(comm, name):
    measured = []
    for level in (0, 1):
        msh = getattr(flux_problems, name)(comm, level)
        measured.append(errors_for_each_order(msh, exact_pressure(name, msh)))
    assert_order_k(*measured, slack=0.25)


@needs_mumps
@pytest.mark.parallel(3, 8)
@pytest.mark.parametrize("name", ["ellipsoid", "moebius", "crossing"])
def test_the_same_answer_on_any_ranks_and_by_any_solver(comm, name):
    measured = []
    for ranks, options in (comm, {}), (MPI.COMM_SELF, {"pc_type": "lu"}):
        msh = getattr(flux_problems, name)(ranks, 0)
        p = exact_pressure(name, msh)
        w = darcy(mixed_space(msh, 2), p, petsc_options=options).solve()
        measured.append(errors(w, p))
    assert measured[0] == approx(measured[1], rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 3])
def test_multigrid_keeps_the_balance_on_a_locally_refined_sphere(comm, k):
    msh = mesh.create_sphere(comm, 400)
    msh = mesh.refine(msh, cells=mesh.locate_entities(msh, 2, lambda x: x[0] > 0.7))
    W = mixed_space(msh, k)
    z = ufl.SpatialCoordinate(msh)[2]
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    # The last term has the sign that makes the matrix unsymmetric.
    a = (inner(u, v) / (2 + z) - p * div(v) + q * div(u)) * dx
    problem = LinearProblem(a, z * q * dx(degree=14))
    uh, ph = problem.solve().split()
    assert method_of(problem) == ("AlgebraicMultigrid" if k == 1 else "Multigrid")
    assert 5 < problem.solver.its < 25
    assert imbalance(uh, z) < 1e-9
    assert normal_jump(uh) < 1e-9
    assert abs(integral(ph * dx)) < 1e-9


def test_a_constant_flux_on_public_meshes(comm, public_data):
    for name, facts in json.loads((public_data / "expected.json").read_text()).items():
        if facts["kind"] == "plane" and not facts["second_order"]:
            msh = read(comm, public_data / name).mesh
            x = ufl.SpatialCoordinate(msh)
            pressure = 2 * x[1] - x[0]
            for k in (1, 2):
                w = darcy(mixed_space(msh, k), pressure, source=0).solve()
                flux_error, _ = errors(w, pressure)
                assert flux_error < 1e-9 * facts["area"] ** 0.5, (name, k)


@pytest.mark.parallel
@pytest.mark.parametrize(("k", "unit"), [(1, 1.0), (2, 1e-20)])
def test_layers_in_series(comm, k, unit):
    msh = mesh.create_unit_square(comm, 36, 36, mesh.CellType.quadrilateral)
    W = mixed_space(msh, k)
    x = ufl.SpatialCoordinate(msh)
    conductivity = unit * ufl.conditional(sin(4 * pi * x[0]) > 0, 1e8, 1)
    walls = on_edges(W.sub(0), lambda x: x[1] % 1 == 0)
    bcs = [fem.dirichletbc(0.0, walls, W.sub(0))]
    u = darcy(W, 1 - x[0], source=0, conductivity=conductivity, bcs=bcs).solve().sub(0)
    flux = unit / (0.5 + 0.5e-8)  # The harmonic mean of the conductivity.
    assert fem.errornorm(u, ufl.as_vector([flux, 0])) < 1e-6 * flux
    assert imbalance(u, 0) < 1e-9


@pytest.mark.parallel(3, 8)
def test_prescribed_fluxes(comm):
    msh = mesh.create_unit_square(comm, 2, 1, mesh.CellType.quadrilateral)
    W = mixed_space(msh, 2)
    x = ufl.SpatialCoordinate(msh)
    n = ufl.FacetNormal(msh)
    V = W.sub(0)
    flux = fem.Constant(msh, (1.0, 2.0))
    pressure = 1.5 - x[0] - 2 * x[1]
    rim = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    left = on_edges(V, lambda x: x[0] == 0)
    inflow = interpolated(V.collapse()[0], -n)

    def problem_with_flux(value, dofs):
        return darcy(W, pressure, source=0, bcs=[fem.dirichletbc(value, dofs, V)])

    for value, dofs in (flux, rim), (-1.0, left), (inflow, left):
        assert max(errors(problem_with_flux(value, dofs).solve(), pressure)) < 1e-12

    problem = problem_with_flux(flux, rim)
    flux.value = 2, 4
    assert max(errors(problem.solve(), 2 * pressure)) < 1e-12

    with pytest.raises(FormError, match=r"tangential to all its edges.*For a wall, give 0"):
        problem_with_flux((0.0, 1.0), left)
    with pytest.raises(FormError, match="no direction inside"):
        problem_with_flux(1.0, on_edges(V, lambda x: x[0] == 0.5))


@pytest.mark.parallel
def test_a_barrier_makes_two_closed_vessels(comm):
    msh = mesh.create_unit_square(comm, 8, 4, mesh.CellType.quadrilateral)
    W = mixed_space(msh, 3)
    x = ufl.SpatialCoordinate(msh)
    sides_and_barrier = on_edges(W.sub(0), lambda x: x[0] % 0.5 == 0)
    top_and_bottom = on_edges(W.sub(0), lambda x: x[1] % 1 == 0)
    walls = np.union1d(sides_and_barrier, top_and_bottom)
    pressure = ufl.cos(2 * pi * x[0])
    w = darcy(W, pressure, bcs=[fem.dirichletbc(0.0, walls, W.sub(0))]).solve()
    _, pressure_error = errors(w, pressure)
    assert pressure_error < 1e-2


@pytest.mark.parallel
def test_robin_conditions_subdomains_and_the_whole_matrix(comm):
    msh = mesh.create_voronoi(comm, SQUARE, 12)
    W = mixed_space(msh, 2)
    x = ufl.SpatialCoordinate(msh)
    n = ufl.FacetNormal(msh)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    exact = x[0] - 3 * x[1]
    tags = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] < 0.7), 1)
    dx_tagged = ufl.Measure("dx", domain=msh, subdomain_data=tags)(1)
    a = darcy_form(W) + dot(u, n) * dot(v, n) * ds - p * q * dx_tagged
    L = -(exact + dot(grad(exact), n)) * dot(v, n) * ds - exact * q * dx_tagged

    problem = LinearProblem(a, L)
    first = problem.solve().copy()
    assert max(errors(first, exact)) < 1e-12
    assert (problem.A * problem.x - problem.b).norm() < 1e-12
    assert difference(first, problem.solve()) < 1e-12


@pytest.mark.parallel
@pytest.mark.parametrize("pressure", [("DG", 0), ("DG", 2), ("VEM", 1)])
def test_a_pressure_that_does_not_match_the_flux_is_refused(comm, pressure):
    W = fem.functionspace(mesh.create_unit_square(comm, 2, 2), [("VEM-RT", 2), pressure])
    w = fem.Function(W)
    with pytest.raises(FormError, match=r'does not match.*Use \("DG", 1\)'):
        darcy(W, ufl.SpatialCoordinate(W.mesh)[0])
    with pytest.raises(FormError, match="does not match"):
        NonlinearProblem(ufl.action(darcy_form(W), w) - ufl.TestFunction(W)[2] * dx, w).solve()


def test_lists_periodic_meshes_and_a_continuous_field_beside_the_flux(comm):
    square = mesh.create_unit_square(comm, 14, 14, mesh.CellType.quadrilateral)
    msh = mesh.make_periodic(square, [(1, 0), (0, 1)])
    x = ufl.SpatialCoordinate(msh)
    spaces = [fem.functionspace(msh, element) for element in (("DG", 2), ("RT", 3), ("VEM", 3))]
    p, u, c = map(ufl.TrialFunction, spaces)
    q, v, d = map(ufl.TestFunction, spaces)
    exact = sin(2 * pi * x[0]) * sin(2 * pi * x[1])
    a = [
        [p * q * dx, q * div(u) * dx, None],
        [-p * div(v) * dx, inner(u, v) * dx, None],
        [None, inner(u, grad(d)) * dx, (inner(grad(c), grad(d)) + c * d) * dx],
    ]
    L = [(1 + 8 * pi**2) * exact * q * dx, ufl.ZeroBaseForm((v,)), exact * d * dx]
    ph, _, ch = LinearProblem(a, L).solve()
    assert max(fem.errornorm(ph, exact), fem.errornorm(ch, exact)) < 2e-3


@pytest.mark.parametrize("height", [1e-2, 1e-7])
def test_thin_and_bent_cells(comm, height):
    points = [(0, 0), (1, 0), (1, 0.5), (0, 0.3), (1, 0.5 + height), (1, 1), (0, 1)]
    with_needle = mesh_from_root(comm, [[0, 1, 2, 3], [3, 2, 4], [3, 4, 5, 6]], points)
    points = [(0, 0), (1, 0), (1, 0.002), (0.002, 0.002), (0.002, 1), (0, 1), (1, 1)]
    with_thin_l = mesh_from_root(comm, [range(6), [3, 2, 6, 4]], points)
    for msh in with_needle, with_thin_l:
        x = ufl.SpatialCoordinate(msh)
        pressure = (x[0] + x[1] / 2) ** 4
        flux_error, _ = errors(darcy(mixed_space(msh, 4), pressure).solve(), pressure)
        assert flux_error < 1e-8


def test_newton_converges_fast_for_forchheimer_flow(comm):
    msh = mesh.create_sphere(comm, 120)
    x = ufl.SpatialCoordinate(msh)
    W = mixed_space(msh, 3)
    w = fem.Function(W)
    (u, p) = ufl.split(w)
    (v, q) = ufl.TestFunctions(W)
    exact = -grad(x[2])
    drag = (1 + 5 * inner(u, u)) * u - 5 * inner(exact, exact) * exact
    F = (inner(drag, v) - p * div(v) - q * (div(u) - 2 * x[2])) * dx
    problem = NonlinearProblem(F, w)
    assert max(errors(problem.solve(), x[2])) < 2e-3
    assert problem.solver.getIterationNumber() <= 5


def test_the_frequencies_of_shallow_water(comm):
    pytest.importorskip("slepc4py")
    W = mixed_space(mesh.create_sphere(comm, 60), 4)
    mass = ufl.TrialFunctions(W)[1] * ufl.TestFunctions(W)[1] * dx
    squares, _ = EigenProblem(-darcy_form(W), mass).solve(25)
    # There are 2l + 1 spherical harmonics of degree l, with the frequency √(l (l + 1)).
    degrees = np.repeat(np.arange(5), 2 * np.arange(5) + 1)
    assert abs(squares[0]) < 1e-9
    assert np.sqrt(squares[1:]) == approx(np.sqrt(degrees * (degrees + 1))[1:], rel=1e-3)


@pytest.mark.parallel
def test_the_midpoint_rule_keeps_mass_energy_and_a_steady_state(comm):
    msh = mesh.create_sphere(comm, 40)
    x = ufl.SpatialCoordinate(msh)
    W = mixed_space(msh, 3)
    w, w_t = fem.Function(W), fem.Function(W)
    u, h = ufl.split(w)
    u_t, h_t = ufl.split(w_t)
    v, q = ufl.TestFunctions(W)
    coriolis = 4 * x[2] * ufl.cross(x, u)
    F = (inner(u_t + coriolis, v) - h * div(v) + (h_t + div(u)) * q) * dx
    steady = ufl.as_vector([-x[1], x[0], 0, -2 * x[2] ** 2])  # A rotation in geostrophic balance.
    w.interpolate(steady)

    invariants = h * dx, (inner(u, u) + h * h) * dx(metadata={"stabilization": 1})
    before = [integral(form) for form in invariants]
    TransientProblem(F, w, w_t, petsc_options={"ts_type": "theta"}).solve(2.0, 0.1)
    assert [integral(form) for form in invariants] == approx(before, rel=1e-11)
    assert fem.errornorm(w, steady) < 2e-2
