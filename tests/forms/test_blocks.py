"""The stabilisation of systems, block by block."""

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from support import integral, interpolated, mass, stiffness
from systems import dense, distance, hooke, polygons, product, random_function, vector
from ufl import div, dot, dx, grad, inner

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import assemble_matrix
from vem_petsc.forms.jacobian import derivative

ALONE = MPI.COMM_SELF


def sphere(comm, cells=10):
    return mesh.create_sphere(comm, cells)


def close(A, B):
    return np.abs(A - B).max() <= 1e-12 * np.abs(B).max()


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("make", [polygons, sphere])
def test_uncoupled_components_give_the_scalar_matrices(make, k):
    msh = make(ALONE)
    x = ufl.SpatialCoordinate(msh)
    terms = [
        lambda u, v: inner(grad(u), grad(v)) * dx + u * v * ufl.ds,
        lambda u, v: (ufl.exp(4 * ufl.sin(5 * x[0])) * inner(grad(u), grad(v)) - 3 * u * v) * dx,
        lambda u, v: (1e-9 * u * v + u.dx(0) * v) * dx,
    ]
    dim = msh.geometry.dim
    terms = terms[:dim]
    V = fem.functionspace(msh, ("VEM", k, (dim,)))
    Q = fem.functionspace(msh, ("VEM", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = sum(term(u[i], v[i]) for i, term in enumerate(terms))

    A = dense(a)
    for i, term in enumerate(terms):
        assert close(A[i::dim, i::dim], dense(term(ufl.TrialFunction(Q), ufl.TestFunction(Q))))

    # No entry is stored for the blocks off the diagonal.
    stored = assemble_matrix(a).getInfo()["nz_allocated"]
    assert stored == dim * assemble_matrix(mass(Q)).getInfo()["nz_allocated"]


@pytest.mark.parametrize("make", [polygons, sphere])
def test_blocks_off_the_diagonal_keep_their_own_stabilisation_and_sign(make):
    msh = make(ALONE)
    dim = msh.geometry.dim
    Q = fem.functionspace(msh, ("VEM", 2))
    V = fem.functionspace(msh, ("VEM", 2, (dim,)))
    D, R = np.random.default_rng(0).uniform(-1, 1, (2, dim, dim))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    K = dense(stiffness(Q))
    M = dense(mass(Q))
    assert close(dense(inner(fem.Constant(msh, D) * grad(u), grad(v)) * dx), np.kron(K, D))
    assert close(dense(dot(fem.Constant(msh, R) * u, v) * dx), np.kron(M, R))


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("element", ["vector", "scalars"])
def test_elasticity_is_stabilised_by_the_shear_stiffness_alone(k, element):
    msh = polygons(ALONE)
    V = fem.functionspace(msh, ("VEM", k, (2,)) if element == "vector" else [("VEM", k)] * 2)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def stabilisation(integrand):
        return dense(integrand * dx) - dense(integrand * dx(metadata={"stabilization": 0}))

    mu = 3.0
    law = 2 * mu * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + 40 * div(u) * div(v)
    of_laplacian = stabilisation(inner(grad(u), grad(v)))
    assert stabilisation(law) == pytest.approx(mu * of_laplacian, abs=1e-9)


def test_the_metadata_scales_the_stabilisation():
    V = fem.functionspace(polygons(ALONE), ("VEM", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    integrand = inner(grad(u), grad(v)) + u * v
    none = dense(integrand * dx(metadata={"stabilization": 0}))
    usual = dense(integrand * dx(metadata={"stabilization": 1}))
    more = dense(integrand * dx(metadata={"stabilization": 2.5}))
    assert close(usual, dense(integrand * dx))
    assert close(more - none, 2.5 * (usual - none))
    assert np.linalg.matrix_rank(none) < len(none)

    for bad in (-1, np.nan, "much"):
        with pytest.raises(FormError, match="stabilization must be"):
            fem.form(integrand * dx(metadata={"stabilization": bad}))


@pytest.mark.parallel
@pytest.mark.parametrize("make", [polygons, sphere])
def test_a_stabilised_functional_is_the_energy_of_the_matrix(comm, make):
    msh = make(comm)
    V = fem.functionspace(msh, ("VEM", 2, (msh.geometry.dim,)))
    gamma = interpolated(fem.functionspace(msh, ("VEM", 2)), 2 + ufl.SpatialCoordinate(msh)[0])
    u = random_function(V)
    w = random_function(V, seed=1)

    def integrand(a, b):
        (elastic,) = hooke(a, b).integrals()
        return elastic.integrand() + gamma * dot(a, b)

    A = assemble_matrix(integrand(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx)
    for other in (u, w):
        expected = product(A, u).dot(other.x.petsc_vec)
        stabilised = integral(integrand(u, other) * dx(metadata={"stabilization": 1}))
        assert stabilised == pytest.approx(expected, rel=1e-11)
        assert integral(integrand(u, other) * dx) != pytest.approx(expected, rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("value_degree", [None, 1])
@pytest.mark.parametrize("make", [polygons, sphere])
def test_the_action_of_a_system_is_its_matrix_times_a_vector(comm, make, value_degree):
    msh = make(comm)
    elements = [("VEM", 2, (msh.geometry.dim,)), ("DG", 1), ("VEM", 1)]
    W = fem.functionspace(msh, elements, value_degree=value_degree)
    (u, p, c), (v, q, d) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = hooke(u, v) + (p * div(v) + q * u[0] + inner(grad(c), grad(d)) + c * v[1] + c * d) * dx
    a += ufl.jump(p) * ufl.avg(div(v)) * ufl.dS + u[1] * d * ufl.ds
    w = random_function(W)
    assert distance(vector(ufl.action(a, w)), product(assemble_matrix(a), w)) < 1e-12


def hyperelastic(w, test):
    F = ufl.Identity(2) + grad(ufl.as_vector([w[0], w[1]]))
    energy = (inner(F, F) - 2) / 2 - ufl.ln(ufl.det(F)) + w[2] * (ufl.det(F) - 1)
    return ufl.derivative(energy * dx, w, test)


def reacting(w, test):
    u, c = ufl.split(w)
    v, d = ufl.split(test)
    F = (ufl.exp(c) + dot(u, u)) * inner(grad(u), grad(v)) + u[0] * u[1] ** 2 * v[0] + c * u[0] * d
    return F * dx + ufl.jump(c**2) * ufl.avg(d + v[0]) * ufl.dS + c * u[1] ** 2 * v[1] * ufl.dP


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [0, 1])
@pytest.mark.parametrize("residual", [hyperelastic, reacting])
def test_the_jacobian_of_a_system_is_exact(comm, residual, degree):
    W = fem.functionspace(polygons(comm, 12), [("VEM", 2, (2,)), ("DG", degree)])
    w = random_function(W, size=0.003)
    step = random_function(W, seed=1)
    F = fem.Form(residual(w, ufl.TestFunction(W)), [w])
    expected = product(assemble_matrix(derivative(F, w)), step)

    start = w.x.array.copy()
    residuals = []
    for sign in (1, -1):
        w.x.array[:] = start + sign * 1e-7 * step.x.array
        residuals.append(vector(F))
    assert distance((residuals[0] - residuals[1]) / 2e-7, expected) < 1e-7
