"""Systems of a mesh with its curves and subdomains, against closed forms and DOLFINx."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import ufl
from mpi4py import MPI
from pytest import approx
from submeshes import boundary_curve, cap, cells_where, edges_where, halves
from support import import_dolfinx, integral, interpolated, one_rank_only, orders
from systems import everywhere
from ufl import div, dot, dS, ds, dx, grad

import vem_petsc
from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import (
    EigenProblem,
    JacobiProblem,
    LinearProblem,
    NonlinearProblem,
    TransientProblem,
)

pytestmark = pytest.mark.parallel(3)


def held(V, value, marker):
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, marker), V)


def disk_case(comm, num_cells):
    """A mesh, the exact (u, -Δu, ∂u/∂n) in the bulk, and the exact (s, -Δs) on the rim."""
    msh = mesh.create_voronoi(comm, mesh.Disk(), num_cells)
    x, y = ufl.SpatialCoordinate(msh)
    u = ufl.exp(x) * ufl.sin(2 * y)
    normal_slope = x * u + 2 * y * ufl.exp(x) * ufl.cos(2 * y)
    s = x * y
    return msh, (u, 3 * u, normal_slope), (s, 4 * s)


def cap_case(comm, num_cells):
    """The same as `disk_case`, on a spherical cap whose rim has the radius sin 1."""
    msh = cap(comm, num_cells)
    x, y, z = ufl.SpatialCoordinate(msh)
    u = x * y * z
    normal_slope = x * y * (2 * np.cos(1) ** 2 / np.sin(1) - np.sin(1))
    s = x * y
    return msh, (u, 12 * u, normal_slope), (s, 4 * s / np.sin(1) ** 2)


@pytest.mark.parametrize("case", [disk_case, cap_case])
@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_the_order_of_a_bulk_and_its_boundary(comm, case, k):
    errors = []
    for num_cells in 50, 200:
        msh, (u0, f, flux), (s0, g) = case(comm, num_cells)
        rim = boundary_curve(msh)
        W = ufl.MixedFunctionSpace(*(fem.functionspace(m, ("VEM", k)) for m in (msh, rim)))
        (u, s), (v, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        a = (dot(grad(u), grad(v)) + u * v) * dx(msh) + dot(grad(s), grad(r)) * dx(rim)
        a += (u - s) * (v - r) * ds(msh)
        L = (f + u0) * v * dx(msh) + g * r * dx(rim) + (flux * v + (u0 - s0) * (v - r)) * ds(msh)
        problem = LinearProblem(a, L)
        uh, sh = problem.solve()
        errors.append([fem.errornorm(uh, u0), fem.errornorm(sh, s0)])

    num_edges = rim.topology.index_map(1).size_global
    assert problem.x.size == uh.x.petsc_vec.size + k * num_edges
    assert orders(errors).min() > k + 0.65


def test_the_eigenvalues_of_a_disk_with_a_heavy_rim(comm):
    """The radial mode J₀(κr) has the flux κJ₁ = u - s into the rim, where κ²s = s - u."""
    pytest.importorskip("slepc4py")
    msh = mesh.create_voronoi(comm, mesh.Disk(), 40)
    rim = boundary_curve(msh)
    W = ufl.MixedFunctionSpace(*(fem.functionspace(m, ("VEM", 4)) for m in (msh, rim)))
    (u, s), (v, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = dot(grad(u), grad(v)) * dx(msh) + 9 * dot(grad(s), grad(r)) * dx(rim)
    a += (u - s) * (v - r) * ds(msh)
    values, _ = EigenProblem(a, u * v * dx(msh) + s * r * dx(rim)).solve(2)

    def residual(kappa):
        return scipy.special.j1(kappa) * (1 - kappa**2) + kappa * scipy.special.j0(kappa)

    assert values == approx([0, scipy.optimize.brentq(residual, 1, 2) ** 2], abs=1e-8)


@pytest.mark.parametrize("start", [0.0, -7.0])
@pytest.mark.parallel(3, 8)
def test_a_nonlinear_exchange_keeps_the_mass(comm, start):
    msh = mesh.create_voronoi(comm, mesh.Disk(), 20)
    rim = boundary_curve(msh)
    spaces = [fem.functionspace(m, ("VEM", 2)) for m in (msh, rim)]
    u, s = (interpolated(V, lambda x: 1 + x[0] / 2) for V in spaces)
    u_t, s_t = map(fem.Function, spaces)
    v, r = ufl.TestFunctions(ufl.MixedFunctionSpace(*spaces))
    F = (u_t * v + dot(grad(u), grad(v))) * dx(msh) + (s_t * r + dot(grad(s), grad(r))) * dx(rim)
    F += (u * (1 + s**2) - s) * (v - r) * ds(msh)

    masses = []

    def weigh(t):
        masses.append([integral(u * dx), integral(s * dx)])

    problem = TransientProblem(F, [u, s], [u_t, s_t], time=fem.Constant(msh, start))
    problem.solve(start + 1, 0.1, weigh)

    # The disk starts with the mass π, and the rim with 2π.
    in_disk, on_rim = np.transpose(masses)
    assert in_disk + on_rim == approx(3 * np.pi, rel=1e-7)
    assert np.ptp(in_disk + on_rim) < 1e-12 * 3 * np.pi
    assert in_disk[-1] < 2


@pytest.mark.parametrize("writing", ["restricted", "opposite", "plain", "Nitsche"])
def test_a_membrane_between_two_subdomains(comm, writing):
    """Resistances in series: 1/2 on the left, 1/4 in the membrane, and 1/6 on the right."""
    msh, left, right, membrane = halves(comm)
    V1 = fem.functionspace(left, ("VEM", 2))
    V2 = fem.functionspace(right, ("VEM", 1))
    W = ufl.MixedFunctionSpace(V1, V2)
    (u1, u2), (v1, v2) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = dot(grad(u1), grad(v1)) * dx(left) + 3 * dot(grad(u2), grad(v2)) * dx(right)
    n = ufl.FacetNormal(msh)
    flux = 1 / (1 / 2 + 1 / 4 + 1 / 6)
    if writing == "plain":
        a += 4 * (u1 - u2) * (v1 - v2) * membrane
    elif writing == "Nitsche":
        slope = dot(grad(u2), n)("+")
        a += (50 * (u2("+") - u1("-")) - 3 * slope) * (v2("+") - v1("-")) * membrane
        flux = 1 / (1 / 2 + 1 / 6)  # Nitsche's method joins the halves without any resistance.
    else:
        side1, side2 = "+-" if writing == "restricted" else "-+"
        a += 4 * (u1(side1) - u2(side2)) * (v1(side1) - v2(side2)) * membrane

    bcs = [held(V1, 1.0, lambda x: x[0] < 1e-9), held(V2, 0.0, lambda x: x[0] > 1 - 1e-9)]
    L = fem.Constant(msh, 0.0) * v1 * dx(left)
    uh1, uh2 = LinearProblem(a, L, bcs=bcs).solve()
    x = ufl.SpatialCoordinate(msh)[0]
    assert fem.errornorm(uh1, 1 - flux * x) < 1e-11
    assert fem.errornorm(uh2, flux * (1 - x) / 3) < 1e-11


@pytest.mark.parametrize("element", [("VEM", 2), ("DG", 0)])
@pytest.mark.parallel(3, 8)
def test_a_multiplier_for_a_dirichlet_condition(comm, element):
    msh = mesh.create_unit_square(comm, 3, 3)
    side = edges_where(msh, lambda x: x[0] < 1e-9)
    W = ufl.MixedFunctionSpace(fem.functionspace(msh, ("VEM", 2)), fem.functionspace(side, element))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = dot(grad(u), grad(v)) * dx(msh) + (p * v + u * q) * dx(side)
    uh, ph = LinearProblem(a, 2 * v * dx(msh) + 5 * q * dx(side)).solve()
    x = ufl.SpatialCoordinate(msh)[0]
    assert fem.errornorm(uh, 5 + 2 * x - x**2) < 1e-11
    assert ph.x.array == approx(2)


@pytest.mark.parametrize("measure", ["dx", "dS"])
def test_a_fracture_drains_the_rock(comm, measure):
    msh, _, _, middle = halves(comm, mesh.CellType.triangle)
    crack = edges_where(msh, lambda x: np.isclose(x[0], 0.5))
    V = fem.functionspace(msh, ("VEM", 2))
    S = fem.functionspace(crack, ("VEM", 2))
    u, s = fem.Function(V), fem.Function(S)
    v, r = ufl.TestFunctions(ufl.MixedFunctionSpace(V, S))
    along = dx(crack) if measure == "dx" else middle
    F = (dot(grad(u), grad(v)) - 8 * v) * dx(msh) + 2 * (u - s) * (v - r) * along
    F += (dot(grad(s), grad(r)) + s**3 * r) * along
    s.x.array[:] = 1
    NonlinearProblem(F, [u, s]).solve()

    # The whole source of 8 drains into the fracture. So s³ = 8, and 2 (u - s) = 8 there.
    d = abs(ufl.SpatialCoordinate(msh)[0] - 0.5)
    assert s.x.array == approx(2)
    assert fem.errornorm(u, 6 + 4 * d - 4 * d**2) < 1e-8


def test_a_flux_in_one_subdomain_and_a_potential_in_the_other(comm):
    msh, left, right, interface = halves(comm)
    V = fem.functionspace(left, ("VEM", 2))
    Q = fem.functionspace(right, ("VEM-RT", 2))
    P = fem.functionspace(right, ("DG", 1))
    W = ufl.MixedFunctionSpace(V, Q, P)
    (u, q, p), (v, r, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    n = ufl.FacetNormal(msh)
    a = dot(grad(u), grad(v)) * dx(left) + (dot(q, r) - p * div(r) - div(q) * w) * dx(right)
    a += (u * dot(r, n)("+") - dot(q, n)("+") * v) * interface

    x, y = ufl.SpatialCoordinate(msh)
    exact = 1 + x - 2 * y
    outer = ufl.conditional(x > 0.5 + 1e-9, 1, 0)
    L = -outer * exact * dot(r, n) * ds(right) + fem.Constant(msh, 0.0) * w * dx(right)
    edges = mesh.locate_entities_boundary(left, 1, lambda x: (x[0] < 0.5 - 1e-9) | (x[1] % 1 == 0))
    bc = fem.dirichletbc(interpolated(V, exact), fem.locate_dofs_topological(V, 1, edges))
    uh, qh, ph = LinearProblem(a, L, bcs=[bc]).solve()
    assert fem.errornorm(uh, exact) + fem.errornorm(ph, exact) < 1e-11
    assert fem.errornorm(qh, -grad(exact)) < 1e-11

    # The subdomain's flux space also interpolates an expression of the whole mesh.
    potential = interpolated(fem.functionspace(msh, ("VEM", 1)), exact)
    assert fem.errornorm(interpolated(Q, grad(potential)), -qh) < 1e-11


@pytest.mark.parametrize("problem", [LinearProblem, JacobiProblem])
def test_a_subdomain_by_itself(comm, problem):
    sphere = mesh.create_sphere(comm, 20)
    north = cells_where(sphere, lambda x: x[2] > -1e-9)
    V = fem.functionspace(north, ("VEM", 4))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    z = ufl.SpatialCoordinate(sphere)[2]
    bc = held(V, 0.0, lambda x: x[2] < 1e-9)
    uh = problem(dot(grad(u), grad(v)) * dx, 2 * z * v * dx(north), bcs=[bc]).solve()
    assert fem.errornorm(uh, z) < 1e-4
    assert integral(1 * ds(north)) == approx(2 * np.pi)


@pytest.mark.parallel(3, 8)
def test_a_subdomain_reads_a_coefficient_of_its_parent(comm):
    msh, left, _, _ = halves(comm)
    x = ufl.SpatialCoordinate(msh)
    f = interpolated(fem.functionspace(msh, ("VEM", 2)), x[0] * x[1])
    V = fem.functionspace(left, ("VEM", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = LinearProblem(fem.form(u * v * dx), f * v * dx(left))
    uh = problem.solve()
    assert uh.function_space is V
    assert fem.errornorm(uh, f) < 1e-13

    for scale in range(2, 7):  # A load that is repeated is assembled in other ways.
        f.interpolate(scale * x[0] * x[1])
        assert fem.errornorm(problem.solve(), f) < 1e-12

    of_parent = integral(ufl.avg(f) * dS(left) + f * ds(left) + f * ufl.dP(left))
    of_subdomain = integral(ufl.avg(uh) * dS + uh * ds + uh * ufl.dP)
    assert of_parent == approx(of_subdomain)


def test_the_gradient_by_a_function_on_a_curve(comm):
    msh = mesh.create_unit_square(comm, 3, 3)
    rim = boundary_curve(msh)
    V = fem.functionspace(msh, ("VEM", 2))
    S = fem.functionspace(rim, ("VEM", 1))
    m = interpolated(S, lambda x: 1 + x[0])
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    uh = fem.Function(V)
    problem = LinearProblem(dot(grad(u), grad(v)) * dx + m * u * v * ds(msh), v * dx, u=uh)
    J = uh**2 * dx + m**2 * dx(rim)
    problem.solve()
    gradient = problem.gradient(J, m)
    assert gradient.function_space is S

    start = m.x.array.copy()
    values = []
    for step in 1e-5, -1e-5:
        m.x.array[:] = start + step
        problem.solve()
        values.append(integral(J))
    assert gradient.x.petsc_vec.sum() == approx((values[0] - values[1]) / 2e-5, rel=1e-7)


def blocks_by(library):
    """The blocks that DOLFINx or this library assembles, with the dofs sorted by their points."""
    msh = library.mesh.create_unit_square(MPI.COMM_SELF, 4, 3)
    edges = library.mesh.locate_entities_boundary(msh, 1, everywhere)
    rim, rim_map, _, _ = library.mesh.create_submesh(msh, 1, edges)
    cells = library.mesh.locate_entities(msh, 2, lambda x: x[0] < 0.51)
    left, left_map, _, _ = library.mesh.create_submesh(msh, 2, cells)
    spaces = [library.fem.functionspace(m, ("Lagrange", 1)) for m in (msh, rim, left)]
    W = ufl.MixedFunctionSpace(*spaces)
    (u, s, p), (v, r, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)

    x = ufl.SpatialCoordinate(msh)
    dx_left = dx(1, domain=msh, subdomain_data=library.mesh.meshtags(msh, 2, cells, 1))
    a = dot(grad(u), grad(v)) * dx(msh) + (1 + x[0]) * (u - 2 * s) * (v - r) * ds(msh)
    a += (p.dx(0) * v + u * q + dot(grad(p), grad(q))) * dx_left
    # DOLFINx needs a form of its own for the integral over the rim's cells.
    rows = [*enumerate(ufl.extract_blocks(a)), (1, [None, dot(grad(s), grad(r)) * dx(rim), None])]

    sorted_dofs = [np.lexsort(V.tabulate_dof_coordinates().round(9).T) for V in spaces]
    for i, row in rows:
        for j, form in enumerate(row):
            if form is not None:
                compiled = library.fem.form(form, entity_maps=[rim_map, left_map])
                block = library.fem.assemble_matrix(compiled).to_dense()
                yield block[np.ix_(sorted_dofs[i], sorted_dofs[j])]


@one_rank_only
def test_the_blocks_are_those_of_dolfinx():
    pairs = list(zip(blocks_by(vem_petsc), blocks_by(import_dolfinx()), strict=True))
    assert len(pairs) == 8
    for ours, theirs in pairs:
        assert ours == approx(theirs, abs=1e-13)


@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_blocks_that_are_assembled_by_hand(comm, kind):
    msh, left, _, _ = halves(comm)
    outline = boundary_curve(left)
    spaces = [fem.functionspace(m, ("VEM", 2)) for m in (left, outline)]
    W = ufl.MixedFunctionSpace(*spaces)
    (u, s), (v, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = u * v * dx(left) + (2 * s * v + s * r) * dx(outline)
    forms = fem.form(ufl.extract_blocks(a))
    assert fem.extract_function_spaces(forms) == spaces

    # The sum of all entries is a(1, 1). A condition leaves a 1 for each of the outline's dofs.
    area = 0.5
    length = 3
    num_outline_dofs = 24
    bc = held(spaces[1], 0.0, everywhere)
    for bcs, expected in ([], area + 2 * length + length), ([bc], area + num_outline_dofs):
        A = fem.petsc.assemble_matrix(forms, bcs=bcs, kind=kind)
        A.assemble()
        ones, sums = A.createVecs()
        ones.set(1.0)
        A.mult(ones, sums)
        assert sums.dot(ones) == approx(expected)
