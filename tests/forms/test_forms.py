"""The geometry and the operators of UFL on surfaces, and the constructs that are refused."""

import numpy as np
import pytest
import ufl
from support import area, integral, interpolated, orders, stiffness

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import LinearProblem

pytestmark = pytest.mark.parallel


@pytest.mark.parallel(2, 3, 8)
@pytest.mark.parametrize("cells", [1, (40, 25)])
def test_the_spheres_area(comm, cells):
    sphere = mesh.create_sphere(comm, cells, radius=3.0)
    assert integral(1 * ufl.dx(sphere, degree=40)) == pytest.approx(36 * np.pi, rel=1e-11)


def test_a_quadrature_degree_may_be_a_whole_float(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 2, 2), ("VEM", 2))
    gradient = ufl.grad(interpolated(V, lambda x: x[0] ** 2))
    assert integral(gradient**2 * ufl.dx(degree=4.0)) == pytest.approx(4 / 3)


def test_operators_are_tangential_also_after_ufl_has_expanded_them(comm):
    sphere = mesh.create_sphere(comm, 30, radius=2.0)
    x = ufl.SpatialCoordinate(sphere)
    n = ufl.CellNormal(sphere)
    p = x[0] * x[1] * x[2]
    zeros = [
        n - x / 2,
        ufl.div(n) - 1,
        ufl.grad(x) - (ufl.Identity(3) - ufl.outer(n, n)),
        ufl.div(ufl.grad(p)) + 3 * p,
    ]
    for zero in zeros:
        functional = ufl.inner(zero, zero) * ufl.dx
        assert integral(functional) < 1e-24
        assert integral(ufl.algorithms.expand_derivatives(functional)) < 1e-24


def test_cell_diameter_is_measured_on_the_surface(comm):
    small = mesh.create_sphere(comm, 20, radius=1.0)
    large = mesh.create_sphere(comm, 20, radius=5.0)
    means = [integral(ufl.CellDiameter(m) * ufl.dx) / area(m) for m in (small, large)]
    assert means[1] == pytest.approx(5 * means[0], rel=1e-4)

    # Each triangle has the legs 1/4 and 1/3.
    square = mesh.create_unit_square(comm, 4, 3)
    assert integral(ufl.CellDiameter(square) * ufl.dx) == pytest.approx(5 / 12)


def test_tensor_diffusion_advection_and_reaction_with_a_closed_form_load(comm):
    """On the sphere 3 I + 5 nnᵀ acts as 3, and the rotation (-y, x, 0) takes xy to x² - y²."""
    errors = []
    for cells in (30, 120):
        sphere = mesh.create_sphere(comm, cells)
        V = fem.functionspace(sphere, ("VEM", 2))
        x = ufl.SpatialCoordinate(sphere)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        gamma = interpolated(V, 2 + x[2])
        kappa = 3 * ufl.Identity(3) + 5 * ufl.outer(x, x)
        flow = ufl.as_vector([-x[1], x[0], 0])
        a = stiffness(V, kappa) + (ufl.dot(flow, ufl.grad(u)) + gamma * u) * v * ufl.dx
        f = (20 + x[2]) * x[0] * x[1] + x[0] ** 2 - x[1] ** 2
        errors.append(fem.errornorm(LinearProblem(a, f * v * ufl.dx).solve(), x[0] * x[1]))
    assert errors[1] < 2e-3
    assert orders(errors)[0] > 2.7


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda u, v, m: u * v * ufl.dc, "dc"),
        (lambda u, v, m: u("+") * v * ufl.dx, "restrictions"),
        (lambda u, v, m: ufl.cell_avg(u) * v * ufl.dx, "CellAvg"),
        (lambda u, v, m: ufl.JacobianDeterminant(m) * v * ufl.dx, "JacobianDeterminant"),
        (lambda u, v, m: ufl.sin(u) * v * ufl.dx, "not linear in its trial"),
        (lambda u, v, m: (u * v + v) * ufl.dx, "ufl.lhs"),
        (lambda u, v, m: 1j * v * ufl.dx, "ComplexValue"),
        (lambda u, v, m: ufl.FacetNormal(m)[0] * v * ufl.dx, "FacetNormal"),
        (lambda u, v, m: ufl.Coefficient(v.ufl_function_space()) * v * ufl.dx, "Coefficient"),
        (lambda u, v, m: v * ufl.dx(degree=-2), "quadrature_degree"),
    ],
)
def test_an_unsupported_construct_is_named(comm, make, name):
    square = mesh.create_unit_square(comm, 1, 1)
    V = fem.functionspace(square, ("VEM", 1))
    with pytest.raises(FormError, match=name):
        fem.form(make(ufl.TrialFunction(V), ufl.TestFunction(V), square))
