"""A problem is refused if its form does not control the derivatives of its unknown."""

import pytest
import ufl
from flux_problems import SQUARE
from support import boundary_condition, interpolated, mesh_from_root
from ufl import div, dot, dx, grad, inner

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import EigenProblem, LinearProblem, TransientProblem

pytestmark = pytest.mark.parallel


def primal_mixed_error(msh, gradient_element):
    """The error for -Δu = -4 as a system of first order. The solution is x² + y²."""
    W = fem.functionspace(msh, [("VEM", 2), gradient_element])
    x = ufl.SpatialCoordinate(msh)
    (u, sigma), (v, tau) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (dot(sigma - grad(u), tau) - dot(sigma, grad(v))) * dx

    V = W.sub(0).collapse()[0]
    edges = mesh.exterior_facet_indices(msh.topology)
    dofs = fem.locate_dofs_topological((W.sub(0), V), 1, edges)
    bc = fem.dirichletbc(interpolated(V, dot(x, x)), dofs, W.sub(0))
    w = LinearProblem(a, 4 * v * dx, bcs=[bc]).solve()
    return fem.errornorm(w.sub(0), dot(x, x))


def test_a_gradient_in_dg_is_right_on_triangles_and_refused_on_polygons(comm):
    assert primal_mixed_error(mesh.create_unit_square(comm, 3, 3), ("DG", 1, (2,))) < 1e-10
    points = [(0, 0), (1, 0), (1, 1), (0, 1), (2, 0), (0, 2)]
    one_square = mesh_from_root(comm, [[0, 1, 2, 3], [1, 4, 2], [3, 2, 5]], points)
    with pytest.raises(FormError, match=r'\("VEM", 2\) meets only the field in \("DG", 1'):
        primal_mixed_error(one_square, ("DG", 1, (2,)))


def test_a_gradient_in_vem_n_is_right_on_polygons(comm):
    assert primal_mixed_error(mesh.create_voronoi(comm, SQUARE, 9), ("VEM-N", 2)) < 1e-10


def test_waves_with_a_discontinuous_velocity_are_refused(comm):
    W = fem.functionspace(mesh.create_voronoi(comm, SQUARE, 9), [("VEM", 1), ("DG", 0, (2,))])
    w, w_t = fem.Function(W), fem.Function(W)
    (p, u) = ufl.split(w)
    (q, v) = ufl.TestFunctions(W)
    F = (dot(w_t, ufl.TestFunction(W)) + dot(grad(p), v) - dot(u, grad(q))) * dx
    with pytest.raises(FormError, match="meets only"):
        TransientProblem(F, w, w_t)


@pytest.mark.parametrize("k", [1, 2])
def test_a_divergence_alone_is_refused(comm, k):
    pytest.importorskip("slepc4py")
    V = fem.functionspace(mesh.create_voronoi(comm, SQUARE, 9), ("VEM", k, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    with pytest.raises(FormError, match=r"div\(u\) \* div\(v\).*VEM-RT"):
        EigenProblem(0.1 * div(u) * div(v) * dx, dot(u, v) * dx)


@pytest.mark.parametrize(
    ("element", "derivatives", "message"),
    [
        (("VEM", 3), 2, "second derivatives.*interior penalty"),
        (("VEM", 1), 2, "second derivatives.*order of 2"),
        (("VEM", 4), 3, "third derivatives.*system"),
        (("VEM-RT", 2), 1, "gradients.*interior penalty"),
        (("VEM-N", 2), 1, "gradients.*interior penalty"),
    ],
)
def test_more_derivatives_than_the_space_has_are_refused(comm, element, derivatives, message):
    pytest.importorskip("slepc4py")
    V = fem.functionspace(mesh.create_voronoi(comm, SQUARE, 4), element)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mass = inner(u, v) * dx
    for _ in range(derivatives):
        u = grad(u)
        v = grad(v)
    with pytest.raises(FormError, match=message):
        EigenProblem(inner(u, v) * dx, mass)


def test_a_squared_residual_needs_no_penalty(comm):
    msh = mesh.create_voronoi(comm, SQUARE, 9)
    V = fem.functionspace(msh, ("VEM", 2))
    x = ufl.SpatialCoordinate(msh)
    h = ufl.CellDiameter(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    F = (dot(grad(u), grad(v)) + 4 * v + h**2 * (div(grad(u)) - 4) * div(grad(v))) * dx
    uh = LinearProblem(*ufl.system(F), bcs=[boundary_condition(V, dot(x, x))]).solve()
    assert fem.errornorm(uh, dot(x, x)) < 1e-10
