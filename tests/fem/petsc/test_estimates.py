"""The estimate beside the true error, which is measured from an exact solution."""

import numpy as np
import pytest
import ufl
from adaptive_problems import (
    corner,
    in_input_order,
    l_shape,
    poisson,
    root,
    squares,
    total,
    wave,
)
from mpi4py import MPI
from problems import posed
from sample_meshes import single_cell
from support import boundary_condition, interpolated, mass, stiffness
from systems import clamp, edges, hooke, plane_stokes, polygons, vector
from ufl import div, dot, ds, dx, grad, inner, sym

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import EigenProblem, LinearProblem, NonlinearProblem, estimate

FINE = dx(degree=12)


def effectivity(problem, true_error):
    """The estimate over the true error, which is a function of the solution."""
    uh = problem.solve()
    return total(estimate(problem)) / true_error(uh)


def in_h1(exact):
    return lambda uh: fem.errornorm(uh, exact, "H1")


def smooth(msh):
    x = ufl.SpatialCoordinate(msh)
    return ufl.sin(4 * x[0] + 1) * ufl.exp(2 * x[1])


def space(msh, k, *shape):
    V = fem.functionspace(msh, ("VEM", k, shape))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def about(value, tolerance=0.15):
    return pytest.approx(value, abs=tolerance)


@pytest.mark.parametrize("k", [1, pytest.param(2, marks=pytest.mark.parallel), 4])
@pytest.mark.parametrize("kind", ["linear", "jacobi", "nonlinear"])
def test_each_cell_gets_its_own_error(comm, kind, k):
    msh = polygons(comm, 100)
    V, _, v = space(msh, k)
    exact = smooth(msh)
    L = -div(grad(exact)) * v * dx
    problem, solve = posed(kind, stiffness(V), L, [boundary_condition(V, exact)])
    uh = solve()
    before = uh.x.array.copy()
    indicators = estimate(problem)
    assert total(indicators) / fem.errornorm(uh, exact, "H1") == about(1, 0.05)
    assert (uh.x.array == before).all()

    # The polynomial that stands for the solution has its own derivatives in a DG space.
    error = grad(interpolated(fem.functionspace(msh, ("DG", k)), uh) - exact)
    squared = inner(error, error)
    by_cell = vector(squared * ufl.TestFunction(indicators.function_space) * FINE)
    ratios = indicators.x.array / np.sqrt(by_cell.array_r)
    assert ((ratios > 0.7) & (ratios < 1.4)).all()


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.filterwarnings("ignore:the load has mean")
def test_any_number_of_ranks_gives_the_same(comm, k):
    indicators = []
    for ranks in comm, MPI.COMM_SELF:
        for msh in single_cell(ranks), polygons(ranks, 40), mesh.create_sphere(ranks, 30):
            problem = poisson(msh, k, smooth(msh))
            problem.solve()
            indicators.append(in_input_order(msh, estimate(problem).x.array))
    assert np.concatenate(indicators[:3]) == pytest.approx(np.concatenate(indicators[3:]), rel=1e-7)


@pytest.mark.parametrize("k", [1, 2, 12])
def test_a_polynomial_has_no_error(comm, k):
    msh = polygons(comm, 6)
    x = ufl.SpatialCoordinate(msh)
    problem = poisson(msh, k, x[0] ** k + x[1], is_harmonic=k == 1)
    problem.solve()
    assert total(estimate(problem)) < 1e-10


@pytest.mark.parametrize("k", [1, 2, 4])
def test_a_corner(comm, k):
    msh = l_shape(comm)
    assert 0.6 < effectivity(poisson(msh, k, corner(msh), True), in_h1(corner(msh))) < 1


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("sign", [1, -1e-20])
def test_a_jump_of_a_million_in_any_units(comm, k, sign):
    msh = squares(comm, 12)
    left = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.51)
    kappa = interpolated(fem.functionspace(msh, ("DG", 0)), 1.0)
    kappa.interpolate(1e6, left)
    V, _, v = space(msh, k)
    x, y = ufl.SpatialCoordinate(msh)
    flux = ufl.sin(5 * (x - 0.5)) * ufl.cos(3 * y)
    exact = flux / ufl.conditional(x < 0.5, 1e6, 1)
    L = -sign * div(grad(flux)) * v * dx
    problem = LinearProblem(stiffness(V, sign * kappa), L, bcs=[boundary_condition(V, exact)])

    def true_error(uh):
        return root(abs(sign) * kappa * inner(grad(uh - exact), grad(uh - exact)) * FINE)

    assert effectivity(problem, true_error) == about(1, 0.25)


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize(
    ("anisotropy", "speed", "reaction"), [(1, 0, 1e5), (1e-3, 0, 0), (1, 40, 1), (1, 0, -45)]
)
def test_variable_coefficients(comm, k, anisotropy, speed, reaction):
    msh = polygons(comm, 200)
    V, u, v = space(msh, k)
    x, y = ufl.SpatialCoordinate(msh)
    exact = smooth(msh)
    K = (1 + x * y) * ufl.diag(ufl.as_vector([1, anisotropy]))
    velocity = ufl.as_vector([y, -x])

    def lower(u):
        return speed * dot(velocity, grad(u)) + reaction * u

    a = (inner(K * grad(u), grad(v)) + lower(u) * v) * dx
    L = (lower(exact) - div(K * grad(exact))) * v * dx

    def true_error(uh):
        e = interpolated(fem.functionspace(msh, ("DG", k)), uh) - exact
        return root((inner(K * grad(e), grad(e)) + abs(reaction) * e**2) * FINE)

    problem = LinearProblem(a, L, bcs=[boundary_condition(V, exact)])
    assert effectivity(problem, true_error) == about(1, 0.3)


@pytest.mark.parallel
def test_strong_advection_with_supg(comm):
    msh = polygons(comm, 200)
    kappa = 1e-5
    V, u, v = space(msh, 2)
    exact = smooth(msh)
    w = ufl.as_vector([1, 0.4])
    tau = fem.supg_parameter(V, w, kappa)
    f = dot(w, grad(exact)) - kappa * div(grad(exact))
    residual = dot(w, grad(u)) - kappa * div(grad(u)) - f
    F = stiffness(V, kappa) + ((dot(w, grad(u)) - f) * v + tau * residual * dot(w, grad(v))) * dx

    def true_error(uh):
        slope = grad(interpolated(fem.functionspace(msh, ("DG", 2)), uh) - exact)
        return root((kappa * inner(slope, slope) + tau * dot(w, slope) ** 2) * FINE)

    problem = LinearProblem(ufl.lhs(F), ufl.rhs(F), bcs=[boundary_condition(V, exact)])
    assert effectivity(problem, true_error) == about(1)


@pytest.mark.parametrize("k", [pytest.param(1, marks=pytest.mark.parallel), 2])
@pytest.mark.parametrize("kind", ["dirichlet", "callable", "neumann", "robin", "nitsche", "mixed"])
def test_errors_that_come_from_the_boundary(comm, kind, k):
    msh = squares(comm, 16)
    V, u, v = space(msh, k)
    x, y = ufl.SpatialCoordinate(msh)
    n = ufl.FacetNormal(msh)
    exact = ufl.cos(6 * np.pi * x) * ufl.exp(-6 * np.pi * y)
    a = stiffness(V)
    bcs = []
    L = dot(grad(exact), n) * v * ds(degree=12)
    if kind == "robin":
        a = a + 30 * u * v * ds
        L = L + 30 * exact * v * ds
    elif kind == "nitsche":
        tested = 40 * k**2 * v / ufl.CellDiameter(msh) - dot(grad(v), n)
        a = a + (u * tested - dot(grad(u), n) * v) * ds
        L = exact * tested * ds
    elif kind == "callable":
        bcs = [
            boundary_condition(V, lambda x: np.cos(6 * np.pi * x[0]) * np.exp(-6 * np.pi * x[1]))
        ]
    elif kind == "mixed":
        bottom = fem.locate_dofs_geometrical(V, lambda x: (x[1] == 0) & (x[0] < 0.51))
        bcs = [fem.dirichletbc(interpolated(V, exact), bottom)]
    elif kind == "dirichlet":
        bcs = [boundary_condition(V, exact)]
    assert 0.85 < effectivity(LinearProblem(a, L, bcs=bcs), in_h1(exact)) < 1.4


@pytest.mark.parallel
def test_dirichlet_data_that_the_mesh_misses_counts_while_its_formula_holds(comm):
    msh = squares(comm, 8)
    V, _, v = space(msh, 1)
    amplitude = fem.Constant(msh, 1.0)
    x, y = ufl.SpatialCoordinate(msh)
    exact = x + amplitude * ufl.sin(8 * np.pi * x) * ufl.exp(-8 * np.pi * y)
    bc = boundary_condition(V, exact)
    problem = LinearProblem(stiffness(V), fem.Constant(msh, 0.0) * v * dx, bcs=[bc])
    assert effectivity(problem, in_h1(exact)) == about(1, 0.3)

    bc.g.x.array[:] *= 2
    problem.solve()
    assert total(estimate(problem)) < 1e-10

    # This function acts as a table: it returns its first values whatever points it is given.
    table = []

    def first_values(x):
        table.append(x[0])
        return table[0]

    bc.g.interpolate(first_values)
    problem.solve()
    assert total(estimate(problem)) < 1e-10


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("held", ["line", "cells"])
def test_conditions_inside(comm, k, held):
    msh = squares(comm, 12)
    V, _, v = space(msh, k)
    x, y = ufl.SpatialCoordinate(msh)
    right = ufl.sin(5 * (x - 0.5)) * ufl.cos(3 * y)
    factor = ufl.conditional(x < 0.5, -3 if held == "line" else 0, 1)
    inside = fem.locate_dofs_geometrical(
        V, lambda x: (x[0] == 0.5) | (held == "cells") & (x[0] < 0.5)
    )
    bcs = [boundary_condition(V, factor * right), fem.dirichletbc(0.0, inside, V)]
    L = ufl.conditional(x < 0.5, -3 if held == "line" else 7, 1) * 34 * right * v * dx
    assert effectivity(LinearProblem(stiffness(V), L, bcs=bcs), in_h1(factor * right)) == about(1)


@pytest.mark.parallel
def test_a_fracture_that_carries_most_of_the_energy(comm):
    msh = squares(comm, 12)
    V, u, v = space(msh, 2)
    x, y = ufl.SpatialCoordinate(msh)
    line = mesh.meshtags(msh, 1, mesh.locate_entities(msh, 1, lambda x: x[0] == 0.5), 1)
    dS = ufl.Measure("dS", domain=msh, subdomain_data=line)(1)
    exact = ufl.sin(6 * y) * (1 + x)
    a = stiffness(V) + 100 * (u.dx(1) * v.dx(1))("+") * dS
    L = 36 * exact * v * dx + 3600 * (exact * v)("+") * dS

    def true_error(uh):
        along = root(100 * (uh - exact).dx(1)("+") ** 2 * dS(degree=10))
        return np.hypot(along, fem.errornorm(uh, exact, "H1"))

    problem = LinearProblem(a, L, bcs=[boundary_condition(V, exact)])
    assert effectivity(problem, true_error) == about(1)


@pytest.mark.parallel
@pytest.mark.parametrize(("k", "poisson_ratio"), [(1, 0.3), (2, 0.3), (3, 0.45), (2, 0.49999)])
def test_elasticity(comm, k, poisson_ratio):
    msh = polygons(comm, 100)
    V, u, v = space(msh, k, 2)
    n = ufl.FacetNormal(msh)
    exact = ufl.curl(wave(msh)) + (1 - 2 * poisson_ratio) * grad(smooth(msh))
    mu = 1 / (2 + 2 * poisson_ratio)
    stress = 2 * mu * sym(grad(exact))
    stress += 2 * mu * poisson_ratio / (1 - 2 * poisson_ratio) * div(exact) * ufl.Identity(2)
    L = -inner(div(stress), v) * dx + inner(stress * n, v) * ds
    g = interpolated(V.sub(1).collapse()[0], exact[1])
    bottom = fem.locate_dofs_topological(
        (V.sub(1), g.function_space), 1, edges(msh, lambda x: x[1] == 0)
    )
    bcs = [
        clamp(V, lambda x: x[0] == 0, interpolated(V, exact)),
        fem.dirichletbc(g, bottom, V.sub(1)),
    ]

    def true_error(uh):
        return root(hooke(uh - exact, uh - exact, poisson=poisson_ratio))

    problem = LinearProblem(hooke(u, v, poisson=poisson_ratio), L, bcs=bcs)
    assert effectivity(problem, true_error) == about(1)


@pytest.mark.parallel
@pytest.mark.parametrize("is_nonlinear", [False, True])
def test_two_species_of_two_orders_as_lists(comm, is_nonlinear):
    msh = polygons(comm, 100)
    V, u, v = space(msh, 2)
    W, p, q = space(msh, 3)
    U, P = smooth(msh) / 8, wave(msh)
    bcs = [boundary_condition(V, U), boundary_condition(W, P)]
    if is_nonlinear:
        u, p = fem.Function(V), fem.Function(W)
        rates = [u * p - U * P + div(grad(U)), U**2 - u**2 + 9 * div(grad(P))]
        F = [(inner(grad(u), grad(v)) + rates[0] * v) * dx]
        F.append(-(9 * inner(grad(p), grad(q)) + rates[1] * q) * dx)
        problem = NonlinearProblem(F, [u, p], bcs=bcs)
    else:
        a = [[stiffness(V) + mass(V), -p * v * dx], [-u * q * dx, stiffness(W, 9) + mass(W)]]
        L = [(U - P - div(grad(U))) * v * dx, (P - U - 9 * div(grad(P))) * q * dx]
        problem = LinearProblem(a, L, bcs=bcs)

    def true_error(parts):
        return np.hypot(in_h1(U)(parts[0]), 3 * in_h1(P)(parts[1]))

    assert effectivity(problem, true_error) == about(1)


def test_diffusion_off_the_diagonal(comm):
    msh = polygons(comm, 100)
    W = fem.functionspace(msh, [("VEM", 2)] * 2)
    x, y = ufl.SpatialCoordinate(msh)
    (c, mu), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    exact = ufl.cos(2 * np.pi * x) * ufl.cos(np.pi * y)
    a = (c * q + inner(grad(mu), grad(q)) + mu * v - inner(grad(c), grad(v))) * dx
    L = (1 + 25 * np.pi**4) * exact * q * dx
    both = ufl.as_vector([exact, 5 * np.pi**2 * exact])
    assert effectivity(LinearProblem(a, L), in_h1(both)) == about(1)


def test_settings_of_the_space_and_the_measure_go_along(comm):
    msh = polygons(comm, 100)
    V = fem.functionspace(
        msh, ("VEM", 2), stabilization="dofi-dofi", gradient_degree=1, value_degree=1
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = smooth(msh)
    measure = dx(metadata={"quadrature_degree": 2, "stabilization": 2.0})
    a = inner(grad(u), grad(v)) * measure
    L = -div(grad(exact)) * v * dx(degree=4)
    problem = LinearProblem(fem.form(a), fem.form(L), bcs=[boundary_condition(V, exact)])
    assert effectivity(problem, in_h1(exact)) == about(1)


@pytest.mark.parallel
def test_what_cannot_be_estimated_is_refused_by_name(comm):
    msh = squares(comm, 3)
    V, u, v = space(msh, 2)
    a, L = stiffness(V) + mass(V), v * dx
    with pytest.raises(FormError, match=r"call its solve\(\) first"):
        estimate(LinearProblem(a, L))
    with pytest.raises(FormError, match="point source"):
        estimate(LinearProblem(a, v * fem.point_measure(msh, [(0.5, 0.5)])))
    with pytest.raises(FormError, match="neither diffusion nor reaction"):
        estimate(LinearProblem(u.dx(0) * v * dx, L))
    with pytest.raises(FormError, match=r'field of \("DG", 1\)'):
        estimate(LinearProblem(*plane_stokes(msh)[:2]))
    with pytest.raises(FormError, match="component 2 of the unknown has neither"):
        estimate(LinearProblem(*plane_stokes(msh, pressure=("VEM", 1))[:2]))
    with pytest.raises(FormError, match="with bounds"):
        estimate(posed("nonlinear", a, L, options={"snes_type": "vinewtonrsls"})[0])
    with pytest.raises(TypeError, match="not for TransientProblem"):
        estimate(posed("transient", a, L)[0])
    pytest.importorskip("slepc4py")
    with pytest.raises(TypeError, match="not for EigenProblem"):
        estimate(EigenProblem(a, mass(V)))
