"""The error estimate of one equation, against the true error from an exact solution."""

import numpy as np
import pytest
import ufl
from adaptive_problems import (
    about,
    corner,
    effectivity,
    in_h1,
    in_input_order,
    l_shape,
    poisson,
    root,
    smooth,
    space,
    squares,
    total,
)
from mpi4py import MPI
from problems import posed
from sample_meshes import single_cell
from support import boundary_condition, interpolated, mass, stiffness
from systems import plane_stokes, polygons, vector
from ufl import div, dot, ds, dx, grad, inner

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import EigenProblem, LinearProblem, estimate

FINE = dx(degree=12)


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

    # In a DG space, the gradient is that of the solution's projection onto polynomials.
    error = grad(interpolated(fem.functionspace(msh, ("DG", k)), uh) - exact)
    squared = inner(error, error)
    by_cell = vector(squared * ufl.TestFunction(indicators.function_space) * FINE)
    ratios = indicators.x.array / np.sqrt(by_cell.array_r)
    assert ((ratios > 0.7) & (ratios < 1.4)).all()


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.filterwarnings("ignore:the load has mean")
def test_the_indicators_are_the_same_on_any_ranks(comm, k):
    def indicators_on(ranks):
        indicators = []
        for msh in single_cell(ranks), polygons(ranks, 40), mesh.create_sphere(ranks, 30):
            problem = poisson(msh, k, smooth(msh))
            problem.solve()
            indicators.append(in_input_order(msh, estimate(problem).x.array))
        return np.concatenate(indicators)

    assert indicators_on(comm) == pytest.approx(indicators_on(MPI.COMM_SELF), rel=1e-7)


@pytest.mark.parametrize("k", [1, 2, 12])
def test_a_polynomial_has_no_error(comm, k):
    msh = polygons(comm, 6)
    x = ufl.SpatialCoordinate(msh)
    problem = poisson(msh, k, x[0] ** k + x[1], is_harmonic=k == 1)
    problem.solve()
    assert total(estimate(problem)) < 1e-10


@pytest.mark.parametrize("k", [1, 2, 4])
def test_a_singularity_at_a_corner(comm, k):
    msh = l_shape(comm)
    problem = poisson(msh, k, corner(msh), is_harmonic=True)
    assert 0.6 < effectivity(problem, in_h1(corner(msh))) < 1


@pytest.mark.parallel
@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("unit", [1, -1e-20])
def test_a_jump_of_a_million_in_any_units(comm, k, unit):
    msh = squares(comm, 12)
    left = mesh.locate_entities(msh, 2, lambda x: x[0] < 0.51)
    kappa = interpolated(fem.functionspace(msh, ("DG", 0)), 1.0)
    kappa.interpolate(1e6, left)
    V, _, v = space(msh, k)
    x, y = ufl.SpatialCoordinate(msh)
    flux = ufl.sin(5 * (x - 0.5)) * ufl.cos(3 * y)
    exact = flux / ufl.conditional(x < 0.5, 1e6, 1)
    L = -unit * div(grad(flux)) * v * dx
    problem = LinearProblem(stiffness(V, unit * kappa), L, bcs=[boundary_condition(V, exact)])

    def true_error(uh):
        return root(abs(unit) * kappa * inner(grad(uh - exact), grad(uh - exact)) * FINE)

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

    def lower_order_terms(u):
        return speed * dot(velocity, grad(u)) + reaction * u

    a = (inner(K * grad(u), grad(v)) + lower_order_terms(u) * v) * dx
    L = (lower_order_terms(exact) - div(K * grad(exact))) * v * dx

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
        nitsche_test = 40 * k**2 * v / ufl.CellDiameter(msh) - dot(grad(v), n)
        a = a + (u * nitsche_test - dot(grad(u), n) * v) * ds
        L = exact * nitsche_test * ds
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
def test_unresolved_dirichlet_data_counts_only_while_its_formula_is_known(comm):
    msh = squares(comm, 8)
    V, _, v = space(msh, 1)
    amplitude = fem.Constant(msh, 1.0)
    x, y = ufl.SpatialCoordinate(msh)
    exact = x + amplitude * ufl.sin(8 * np.pi * x) * ufl.exp(-8 * np.pi * y)
    bc = boundary_condition(V, exact)
    problem = LinearProblem(stiffness(V), fem.Constant(msh, 0.0) * v * dx, bcs=[bc])
    assert effectivity(problem, in_h1(exact)) == about(1, 0.3)

    # Once the dofs are overwritten, the data is just those dofs, which are those of 2x.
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
def test_dirichlet_conditions_inside_the_domain(comm, k, held):
    msh = squares(comm, 12)
    V, _, v = space(msh, k)
    x, y = ufl.SpatialCoordinate(msh)
    shape = ufl.sin(5 * (x - 0.5)) * ufl.cos(3 * y)  # -Δ multiplies it by 34.
    if held == "line":
        inside = fem.locate_dofs_geometrical(V, lambda x: x[0] == 0.5)
        left_solution = left_load = -3
    else:
        inside = fem.locate_dofs_geometrical(V, lambda x: x[0] <= 0.5)
        left_solution = 0
        left_load = 7  # A load on cells that are held must not count.

    exact = ufl.conditional(x < 0.5, left_solution, 1) * shape
    L = ufl.conditional(x < 0.5, left_load, 1) * 34 * shape * v * dx
    bcs = [boundary_condition(V, exact), fem.dirichletbc(0.0, inside, V)]
    assert effectivity(LinearProblem(stiffness(V), L, bcs=bcs), in_h1(exact)) == about(1)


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


def test_a_space_and_a_measure_with_settings_of_their_own(comm):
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
    a = stiffness(V) + mass(V)
    L = v * dx
    with pytest.raises(FormError, match=r"call its solve\(\) first"):
        estimate(LinearProblem(a, L))
    with pytest.raises(FormError, match="point source"):
        estimate(LinearProblem(a, v * fem.point_measure(msh, [(0.5, 0.5)])))
    with pytest.raises(FormError, match="neither diffusion nor reaction"):
        estimate(LinearProblem(u.dx(0) * v * dx, L))

    stokes, stokes_load, _ = plane_stokes(msh)
    with pytest.raises(FormError, match=r'field of \("DG", 1\)'):
        estimate(LinearProblem(stokes, stokes_load))
    stokes, stokes_load, _ = plane_stokes(msh, pressure=("VEM", 1))
    with pytest.raises(FormError, match="component 2 of the unknown has neither"):
        estimate(LinearProblem(stokes, stokes_load))

    bounded, _ = posed("nonlinear", a, L, options={"snes_type": "vinewtonrsls"})
    with pytest.raises(FormError, match="with bounds"):
        estimate(bounded)
    transient, _ = posed("transient", a, L)
    with pytest.raises(TypeError, match="not for TransientProblem"):
        estimate(transient)

    pytest.importorskip("slepc4py")
    with pytest.raises(TypeError, match="not for EigenProblem"):
        estimate(EigenProblem(a, mass(V)))
