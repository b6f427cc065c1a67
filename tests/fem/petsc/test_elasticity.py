"""Plane elasticity: locking, rigid motions, and multigrid."""

import numpy as np
import pytest
import ufl
from problems import KINDS, STEADY_KINDS, solved
from support import boundary_condition, integral, interpolated, mesh_from_root
from systems import COOK, clamp, edges, hooke, on_one_rank_too, polygons
from ufl import div, dot, ds, dx, grad, inner, sym

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import EigenProblem, JacobiProblem, LinearProblem, NonlinearProblem

pytestmark = pytest.mark.parallel


def vectors(msh, k=2):
    V = fem.functionspace(msh, ("VEM", k, (2,)))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def stress(u, young=1.0, poisson=0.3):
    mu = young / (2 + 2 * poisson)
    lame = young * poisson / ((1 + poisson) * (1 - 2 * poisson))
    return 2 * mu * sym(grad(u)) + lame * div(u) * ufl.Identity(2)


def quadratic(msh):
    """A displacement, and a function that gives its tractions and body forces as a linear form."""
    x, y = ufl.SpatialCoordinate(msh)
    u = ufl.as_vector([x * y + y**2, x**2 - 2 * y])

    def load(v):
        return dot(stress(u) * ufl.FacetNormal(msh), v) * ds - dot(div(stress(u)), v) * dx

    return u, load


def strain_error(u, exact):
    error = sym(grad(u - exact))
    return integral(inner(error, error) * dx) ** 0.5


@pytest.mark.parametrize(("k", "tolerance"), [(1, 0.015), (2, 0.005)])
@pytest.mark.parametrize("angle", [0, pytest.param(0.7, marks=pytest.mark.parallel(3, 8)), 2.0])
def test_cooks_membrane_however_it_is_turned(comm, k, tolerance, angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    right, up = turn.T

    def tip_deflection(comm):
        msh = mesh.create_voronoi(comm, mesh.Polygon(COOK @ turn.T), 400)
        V, u, v = vectors(msh, k)
        tags = mesh.meshtags(msh, 1, edges(msh, lambda x: right @ x[:2] > 48 - 1e-9), 1)
        L = 6.25 * dot(ufl.as_vector(up), v) * ds(1, subdomain_data=tags)
        bc = clamp(V, lambda x: right @ x[:2] < 1e-9)
        uh = LinearProblem(hooke(u, v, young=250, poisson=0.4999), L, bcs=[bc]).solve()
        return fem.evaluate(uh, [turn @ COOK[2]])[0] @ up

    # The reference value was computed with DOLFINx.
    assert on_one_rank_too(comm, tip_deflection) == pytest.approx(7.771, rel=tolerance)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("cells", [20, 400])
def test_every_problem_class_is_exact_for_a_quadratic(comm, kind, cells):
    V, u, v = vectors(polygons(comm, cells))
    exact, load = quadratic(V.mesh)
    bc = clamp(V, lambda x: x[0] < 1e-9, interpolated(V, exact))
    assert fem.errornorm(solved(kind, hooke(u, v), load(v), [bc]), exact, "H1") < 1e-8


@pytest.mark.parametrize("kind", STEADY_KINDS)
@pytest.mark.parametrize("cells", [20, 400])
def test_a_free_body_neither_moves_nor_turns(comm, kind, cells):
    V, u, v = vectors(polygons(comm, cells))
    exact, load = quadratic(V.mesh)
    uh = solved(kind, hooke(u, v), load(v))
    x = ufl.SpatialCoordinate(V.mesh)
    assert strain_error(uh, exact) < 1e-8
    for rigid_part in uh[0], uh[1], dot(uh, ufl.perp(x)):
        assert abs(integral(rigid_part * dx)) < 1e-10


@pytest.mark.parametrize("kind", STEADY_KINDS)
@pytest.mark.parametrize("support", ["rollers", "hinge"])
def test_supports_that_leave_a_motion_free(comm, kind, support):
    V, u, v = vectors(polygons(comm))
    exact, load = quadratic(V.mesh)
    if support == "rollers":
        left = fem.locate_dofs_topological(V.sub(0), 1, edges(V.mesh, lambda x: x[0] < 1e-9))
        bc = fem.dirichletbc(interpolated(V, exact).sub(0), left)
    else:
        corner = fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9)
        bc = fem.dirichletbc(np.zeros(2), corner, V)
    uh = solved(kind, hooke(u, v), load(v), [bc])
    assert strain_error(uh, exact) < 1e-8
    assert abs(fem.evaluate(uh, [(0, 0)])[0, 0]) < 1e-12


def test_a_load_out_of_balance_gets_a_warning(comm):
    V, u, v = vectors(polygons(comm))
    from_centre = ufl.SpatialCoordinate(V.mesh) - ufl.as_vector([0.5, 0.5])
    moment = dot(ufl.perp(from_centre), v) * dx
    with pytest.warns(UserWarning, match="force and moment"):
        uh = LinearProblem(hooke(u, v), moment).solve()
    assert fem.errornorm(uh, ufl.zero(2)) < 1e-10


def test_each_piece_of_a_mesh_has_its_own_motions(comm):
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    points = np.vstack([square + [2 * i, 0] for i in range(3)])
    three_squares = mesh_from_root(comm, np.arange(12).reshape(3, 4), points)
    V, u, v = vectors(mesh.refine(three_squares))
    exact, load = quadratic(V.mesh)
    bc = clamp(V, lambda x: x[0] < 1e-9, interpolated(V, exact))
    assert strain_error(LinearProblem(hooke(u, v), load(v), bcs=[bc]).solve(), exact) < 1e-10


@pytest.mark.parametrize(("k", "young"), [(1, 1.0), (2, 2e11), (3, 1e-15)])
def test_the_multigrid_takes_few_iterations(comm, k, young):
    V, u, v = vectors(polygons(comm, 1200), k)
    exact = ufl.as_tensor([[1, 2], [3, -1]]) * ufl.SpatialCoordinate(V.mesh)
    L = dot(stress(exact, young) * ufl.FacetNormal(V.mesh), v) * ds
    bc = clamp(V, lambda x: x[0] < 1e-9, interpolated(V, exact))
    problem = LinearProblem(hooke(u, v, young), L, bcs=[bc])
    assert fem.errornorm(problem.solve(), exact) < 1e-9
    assert (problem.solver.getType(), problem.solver.pc.getType()) == ("cg", "python")
    assert problem.solver.getIterationNumber() <= 25


def test_a_nearly_incompressible_body_is_solved_all_the_same(comm):
    V, u, v = vectors(polygons(comm, 500))
    x, y = ufl.SpatialCoordinate(V.mesh)
    exact = ufl.as_vector([x**2 - y**2, -2 * x * y])  # It is harmonic, and has no divergence.
    L = ufl.ZeroBaseForm((v,))
    bcs = [boundary_condition(V, exact)]
    uh = LinearProblem(hooke(u, v, poisson=0.499999), L, bcs=bcs).solve()
    assert fem.errornorm(uh, exact) < 1e-7


def test_a_rubber_block_is_stretched_evenly(comm):
    V, _, v = vectors(polygons(comm))
    u = fem.Function(V)
    F = ufl.Identity(2) + grad(u)
    energy = (inner(F, F) / 2 - ufl.ln(ufl.det(F)) + ufl.ln(ufl.det(F)) ** 2) * dx
    bcs = []
    for side in (0.0, 1.0):
        ends = edges(V.mesh, lambda x, side=side: np.isclose(x[0], side))
        dofs = fem.locate_dofs_topological(V.sub(0), 1, ends)
        bcs.append(fem.dirichletbc(0.5 * side, dofs, V.sub(0)))
    NonlinearProblem(ufl.derivative(energy, u, v), u, bcs=bcs).solve()

    # The block is stretched by 1.5 along x. Its stretch along y must leave no stress that way.
    stretch = 1 + integral(u[1].dx(1) * dx)
    assert stretch**2 - 1 + 2 * np.log(1.5 * stretch) == pytest.approx(0, abs=1e-9)
    x, y = ufl.SpatialCoordinate(V.mesh)
    assert fem.errornorm(u, ufl.as_vector([0.5 * x, (stretch - 1) * (y - 0.5)])) < 1e-9


@pytest.mark.parallel(2)
@pytest.mark.parametrize("cells", [12, 60])
def test_the_modes_of_a_square_on_rollers_and_of_a_free_one(comm, cells):
    pytest.importorskip("slepc4py")
    V, u, v = vectors(polygons(comm, cells), 4)
    bcs = []
    for i in (0, 1):
        sides = edges(V.mesh, lambda x, i=i: abs(x[i] - 0.5) > 0.5 - 1e-9)
        bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(i), 1, sides), V.sub(i)))
    a = hooke(u, v, young=2.5, poisson=0.25)  # λ = μ = 1.
    m = dot(u, v) * dx

    # Over π², shear waves have the eigenvalues i² + j², and pressure waves three times those.
    values, modes = EigenProblem(a, m, bcs=bcs).solve(6)
    assert values / np.pi**2 == pytest.approx([2, 3, 3, 5, 5, 6], rel=1e-3)
    assert integral(dot(modes[0], modes[0]) * dx) == pytest.approx(1, rel=1e-4)

    # The free square has three rigid motions.
    values, _ = EigenProblem(a, m).solve(4)
    assert np.abs(values[:3]).max() < 1e-8
    assert values[3] > 1


def test_a_vector_on_the_two_hemispheres(comm):
    sphere = mesh.create_sphere(comm, 40)
    V = fem.functionspace(sphere, ("VEM", 3, (3,)))
    x = ufl.SpatialCoordinate(sphere)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    coupling = ufl.as_vector([0, 0, 1])
    a = (inner(grad(u), grad(v)) + dot(u + ufl.cross(coupling, u), v)) * dx
    problem = JacobiProblem(a, dot(3 * x + ufl.cross(coupling, x), v) * dx)
    assert fem.errornorm(problem.solve(), x) < 1e-3
    assert problem.sweeps < 15


def test_shapes_that_do_not_match_are_named(comm):
    V, u, v = vectors(polygons(comm, 4))
    Q = fem.functionspace(V.mesh, ("VEM", 2))
    with pytest.raises(FormError, match="share one space"):
        LinearProblem(hooke(u, v), ufl.TestFunction(Q) * dx)
    with pytest.raises(FormError, match="another space"):
        LinearProblem(hooke(u, v), v[0] * dx, bcs=[boundary_condition(Q, 0.0)])
    with pytest.raises(FormError, match="component 1 of the space lacks an equation"):
        LinearProblem(u[0] * v[0] * dx, v[0] * dx).solve()
