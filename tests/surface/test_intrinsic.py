"""Surfaces that have a metric, but no embedding: two models of the hyperbolic plane."""

import numpy as np
import pytest
import ufl
from pytest import approx
from support import area, boundary_condition, integral, interpolated, orders, spectrum
from ufl import curl, div, dot, ds, dx, grad

from vem_petsc import FormError, MeshError, fem, mesh, surface
from vem_petsc.fem.petsc import LinearProblem

pytestmark = pytest.mark.parallel

# The first Dirichlet eigenvalue of the disc of radius 1 is 1/4 + κ². Here κ is the least number
# for which the Legendre function of degree -1/2 + iκ vanishes at cosh 1.
EIGENVALUE = 6.113081819712


def poincare(s):
    return 4 / (1 - dot(s, s)) ** 2 * ufl.Identity(2)


def klein(s):
    return ufl.Identity(2) / (1 - dot(s, s)) + ufl.outer(s, s) / (1 - dot(s, s)) ** 2


# For each model: the metric, the radius in the chart of the disc of radius 1, and cosh r.
MODELS = {
    "Poincaré": (poincare, np.tanh(0.5), lambda s: (1 + dot(s, s)) / (1 - dot(s, s))),
    "Klein": (klein, np.tanh(1.0), lambda s: 1 / ufl.sqrt(1 - dot(s, s))),
}


def disc(comm, name, num_cells):
    """The mesh of a disc of radius 1, and the function cosh r on it."""
    metric, radius, cosh_r = MODELS[name]
    chart = surface.Chart(metric=metric)
    msh = mesh.create_voronoi(comm, mesh.Disk(radius), num_cells, chart=chart)
    return msh, cosh_r(ufl.SpatialCoordinate(msh))


def test_the_first_eigenvalue(comm):
    msh, _ = disc(comm, "Poincaré", 100)
    assert spectrum(msh, 4, 1, is_clamped=True) == approx([EIGENVALUE], rel=1e-10)
    msh, _ = disc(comm, "Klein", 100)
    assert spectrum(msh, 5, 1, is_clamped=True) == approx([EIGENVALUE], rel=1e-8)


@pytest.mark.parametrize("name", MODELS)
def test_lengths_areas_derivatives_and_curvature(comm, name):
    msh, f = disc(comm, name, 30)
    assert area(msh) == approx(2 * np.pi * (np.cosh(1) - 1), rel=1e-9)
    assert integral(1 * ds(msh, degree=12)) == approx(2 * np.pi * np.sinh(1), rel=1e-12)
    zeros = [
        div(grad(f)) - 2 * f,
        ufl.nabla_div(grad(f)) - 2 * f,
        dot(grad(f), grad(f)) - (f * f - 1),
        curl(grad(f * ufl.SpatialCoordinate(msh)[0])),
        surface.gaussian_curvature(msh) + 1,
    ]
    for zero in zeros:
        assert integral(zero**2 * dx) < 1e-24
        assert integral(ufl.algorithms.expand_derivatives(zero**2 * dx)) < 1e-24


@pytest.mark.parametrize("name", MODELS)
def test_the_theorems_of_gauss_and_stokes(comm, name):
    msh, f = disc(comm, name, 30)
    x, y = ufl.SpatialCoordinate(msh)
    n = ufl.FacetNormal(msh)
    w = ufl.as_vector([x * f + y, ufl.sin(x - y)])
    for field in w, interpolated(fem.functionspace(msh, ("VEM-RT", 2)), w):
        outflow = integral(dot(field, n) * ds(degree=16))
        assert integral(div(field) * dx(degree=16)) == approx(outflow, rel=1e-9)
    for field in w, interpolated(fem.functionspace(msh, ("VEM-N", 2)), w):
        circulation = integral(dot(field, ufl.perp(n)) * ds(degree=16))
        assert integral(curl(field) * dx(degree=16)) == approx(circulation, abs=1e-9)


def test_a_vector_of_constants_has_a_divergence(comm):
    chart = surface.Chart(metric=lambda s: ufl.exp(2 * s[0]) * ufl.Identity(2))
    msh = mesh.create_unit_square(comm, 3, 3, chart=chart)
    for w in fem.Constant(msh, [1.0, 0.0]), ufl.as_vector([fem.Constant(msh, 1.0), 0]):
        assert integral(div(w) * dx(msh, degree=10)) == approx(np.e - 1)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_orders_of_the_primal_and_the_mixed_problem(comm, k):
    errors = []
    for num_cells in 120, 480:
        msh, f = disc(comm, "Klein", num_cells)
        V = fem.functionspace(msh, ("VEM", k))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        F = (dot(grad(u), grad(v)) + div(grad(f)) * v) * dx
        uh = LinearProblem(ufl.lhs(F), ufl.rhs(F), bcs=[boundary_condition(V, f)]).solve()

        W = fem.functionspace(msh, [("VEM-RT", k + 1), ("DG", k)])
        (w, p), (z, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        F = (dot(w, z) + p * div(z) + (div(w) - 2 * f) * q) * dx
        F -= f * dot(z, ufl.FacetNormal(msh)) * ds
        wh = LinearProblem(ufl.lhs(F), ufl.rhs(F)).solve().sub(0)
        errors.append([fem.errornorm(uh, f), fem.errornorm(wh, grad(f))])
    assert orders(errors).min() > k + 0.55


def test_sizes_are_measured_by_the_metric(comm):
    chart = surface.Chart(metric=lambda s: [[9, 0], [0, 16]])
    msh = mesh.create_rectangle(comm, [[0, 0], [2, 2]], (2, 2), chart=chart)
    cells = np.arange(msh.topology.index_map(2).size_local)
    # Each of the 8 triangles has the sides 3, 4 and 5, and the area 6.
    assert msh.h(2, cells) == approx(5)
    assert integral(ufl.CellDiameter(msh) * dx) == approx(5 * 48)
    assert integral(ufl.CellVolume(msh) * dx) == approx(6 * 48)


def test_what_has_no_meaning_is_refused(comm):
    msh, f = disc(comm, "Klein", 6)
    w = fem.Function(fem.functionspace(msh, ("VEM", 1, (2,))))
    for tensor in grad(grad(f)), grad(w), ufl.sym(grad(f * w)):
        form = ufl.inner(tensor, tensor) * dx
        for written in form, ufl.algorithms.expand_derivatives(form):
            with pytest.raises(FormError, match="vector has no gradient"):
                fem.form(written)

    with pytest.raises(FormError, match="only a metric"):
        fem.form(ufl.dot(div(ufl.outer(w, w)), w) * dx)
    with pytest.raises(FormError, match="only a metric"):
        surface.mean_curvature(msh)
    with pytest.raises(ValueError, match="normal|Normal"):
        fem.form(ufl.CellNormal(msh)[0] * dx)
    with pytest.raises(MeshError, match="only a metric"):
        mesh.deform(msh, 2 * ufl.SpatialCoordinate(msh))
    with pytest.raises(MeshError, match="only a metric"):
        mesh.create_atlas(comm, [(surface.Chart(metric=klein), mesh.Disk(0.5), 5)] * 2)


@pytest.mark.parametrize(
    "metric, message",
    [
        (lambda s: [[1, s[0]], [0, 1]], "symmetric"),
        (lambda s: [1, 1], "2 × 2"),
        (lambda s: [[1, 0], [0, s[0]]], "positive definite"),
        (lambda s: [[-1, 0], [0, -2]], "positive definite"),
        (poincare, "positive definite"),
    ],
)
def test_a_bad_metric(comm, metric, message):
    with pytest.raises(MeshError, match=message):
        mesh.create_voronoi(comm, mesh.Disk(1.1), 20, chart=surface.Chart(metric=metric))
