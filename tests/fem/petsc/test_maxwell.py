"""The element for H(curl): Maxwell's equations, and the Hodge Laplacian of tangent fields."""

import numpy as np
import pytest
import ufl
from flux_problems import SQUARE, crossing, ellipsoid, moebius
from pytest import approx
from support import difference, integral, interpolated, orders
from ufl import cross, curl, dot, dS, dx, grad

from vem_petsc import FormError, fem, io, mesh
from vem_petsc.fem.petsc import EigenProblem, LinearProblem

L_SHAPE = mesh.Polygon([(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)])

# The L-shape's eigenvalues: M. Dauge's for Maxwell, and Fox, Henrici and Moler's for Dirichlet.
L_MAXWELL = [1.47562182, 3.53403137, np.pi**2, np.pi**2, 11.38947940]
L_DIRICHLET = [9.63972384]


def torus_eigenvalues(major, minor, count):
    """The lowest nonzero eigenvalues of the scalar Laplacian, by Fourier series on the tube."""
    angles = np.linspace(0, 2 * np.pi, 41, endpoint=False)
    wavenumbers = np.fft.fftfreq(len(angles), 1 / len(angles))
    fourier = np.fft.fft(np.eye(len(angles)), axis=0)
    derivative = np.fft.ifft(1j * wavenumbers[:, None] * fourier, axis=0).real

    # The variables separate. The distance from the axis is `radius`, and m counts waves round it.
    radius = major + minor * np.cos(angles)
    around_tube = (derivative.T * radius) @ derivative / minor**2 / radius[:, None]
    values = [np.linalg.eigvals(around_tube + np.diag(m**2 / radius**2)) for m in range(-6, 7)]
    return list(np.sort(np.real(values).ravel())[1 : count + 1])


def spectra(comm, shape, cells):
    """A mesh, the lowest eigenvalues of curl curl, and those that grad div adds among them."""
    if shape == "square":
        values = np.pi**2 * np.array([1, 1, 2, 4, 4])
        return mesh.create_voronoi(comm, SQUARE, cells), list(values), [2 * np.pi**2]
    if shape == "L":
        return mesh.create_voronoi(comm, L_SHAPE, 2 * cells), L_MAXWELL, L_DIRICHLET
    if shape == "sphere":
        scalar = [2] * 3 + [6] * 5
        return mesh.create_sphere(comm, cells), scalar, scalar
    # The torus also has two harmonic fields.
    scalar = torus_eigenvalues(1, 0.5, 4)
    return mesh.create_torus(comm, 1, 0.5, 3 * cells), [0, 0, *scalar], scalar


def on_boundary(V, value=0.0):
    edges = mesh.exterior_facet_indices(V.mesh.topology)
    return fem.dirichletbc(value, fem.locate_dofs_topological(V, 1, edges), V)


@pytest.mark.parametrize(
    ("k", "cells"), [(1, 150), pytest.param(2, 25, marks=pytest.mark.parallel), (3, 12), (4, 8)]
)
@pytest.mark.parametrize("shape", ["square", "L", "sphere", "torus"])
def test_no_eigenvalue_is_spurious(comm, shape, k, cells):
    pytest.importorskip("slepc4py")
    msh, solenoidal, irrotational = spectra(comm, shape, cells)
    W = fem.functionspace(msh, [("VEM-N", k), ("VEM", k)])
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    if msh.geometry.dim == 2:
        bcs = [on_boundary(W.sub(i)) for i in (0, 1)]
        stiffness = curl(u) * curl(v)
    else:
        normal = ufl.CellNormal(msh)
        bcs = []
        stiffness = dot(curl(u), normal) * dot(curl(v), normal)

    maxwell = (stiffness + dot(u, grad(q)) + dot(grad(p), v)) * dx
    hodge = maxwell - p * q * dx
    for a, exact in (maxwell, solenoidal), (hodge, sorted(solenoidal + irrotational)):
        values, _ = EigenProblem(a, dot(u, v) * dx, bcs=bcs).solve(len(exact))
        assert values == approx(exact, rel=0.06 if k == 1 else 0.03, abs=1e-8)


@pytest.mark.parametrize("k", [1, 3])
def test_the_kernel_of_the_curl_has_the_dimension_of_the_gradients(comm, k):
    msh = mesh.create_voronoi(comm, SQUARE, 7)
    V = fem.functionspace(msh, ("VEM-N", k))
    S = fem.functionspace(msh, ("VEM", k))
    Q = fem.functionspace(msh, ("DG", k - 1))
    a = curl(ufl.TrialFunction(V)) * ufl.TestFunction(Q) * dx
    matrix = fem.assemble_matrix(fem.form(a)).to_scipy().toarray()
    rank = np.linalg.matrix_rank(matrix)
    num_rows, num_columns = matrix.shape
    assert rank == num_rows
    assert num_columns - rank == S.dofmap.index_map.size_global - 1


@pytest.mark.parallel
@pytest.mark.parametrize(("create", "k"), [(ellipsoid, 1), (moebius, 2), (crossing, 3)])
def test_a_gradient_is_its_own_projection(comm, create, k):
    """The sequence is exact across seams, without an orientation, and where sheets cross."""
    msh = create(comm, 0)
    r = fem.Function(fem.functionspace(msh, ("VEM", k)))
    r.x.array[:] = np.random.default_rng(comm.rank).normal(size=len(r.x.array))
    r.x.scatter_forward()

    V = fem.functionspace(msh, ("VEM-N", k))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    projection = LinearProblem(dot(u, v) * dx(degree=8), dot(grad(r), v) * dx(degree=8)).solve()
    assert difference(projection, interpolated(V, grad(r))) < 1e-7
    assert integral(dot(curl(projection), ufl.CellNormal(msh)) ** 2 * dx) < 1e-12


@pytest.mark.parametrize("k", [pytest.param(1, marks=pytest.mark.parallel), 2, 3])
def test_curl_curl_on_the_sphere(comm, k):
    """The fields ∇Y and N × ∇Y of Y = xy have curl curl u = 0 and 6u."""
    errors = []
    for cells in 20, 80:
        msh = mesh.create_sphere(comm, cells)
        V = fem.functionspace(msh, ("N1curl", k))
        x = ufl.SpatialCoordinate(msh)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        slope = ufl.as_vector([x[1], x[0], 0]) - 2 * x[0] * x[1] * x
        a = (dot(u, v) + dot(curl(u), x) * dot(curl(v), x)) * dx
        uh = LinearProblem(a, dot(slope + 7 * cross(x, slope), v) * dx).solve()
        errors.append(fem.errornorm(uh, slope + cross(x, slope)))
    assert orders(errors)[0] > k - 0.2

    tangent = cross(x, ufl.FacetNormal(msh)("+"))
    assert integral(dot(ufl.jump(uh), tangent) ** 2 * dS) < 1e-24


def test_the_quadrature_of_a_load_loses_no_accuracy_on_a_large_mesh(comm):
    scaled_errors = []
    for n in 20, 24:  # The second has more than a thousand cells.
        msh = mesh.create_unit_square(comm, n, n)
        V = fem.functionspace(msh, ("VEM-N", 2))
        x = ufl.SpatialCoordinate(msh)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        exact = ufl.as_vector([ufl.sin(np.pi * x[1]), 0])
        a = (dot(u, v) + curl(u) * curl(v)) * dx
        L = (1 + np.pi**2) * dot(exact, v) * dx
        uh = LinearProblem(a, L, bcs=[on_boundary(V)]).solve()
        scaled_errors.append(n**2 * fem.errornorm(uh, exact))
    assert scaled_errors[1] == approx(scaled_errors[0], rel=0.02)


@pytest.mark.parallel
def test_a_field_survives_a_checkpoint(comm, folder):
    msh = moebius(comm, 0)
    x = ufl.SpatialCoordinate(msh)
    u = interpolated(fem.functionspace(msh, ("VEM-N", 2)), x[0] * grad(x[1] + x[2]))
    u.name = "field"
    with io.Checkpoint(comm, folder / "state.h5", "w") as file:
        file.write_function(u)
    with io.Checkpoint(comm, folder / "state.h5", "r") as file:
        read = fem.Function(fem.functionspace(file.read_mesh().mesh, ("VEM-N", 2)), name="field")
        file.read_function(read)

    y = ufl.SpatialCoordinate(read.function_space.mesh)
    error = fem.errornorm(u, x[0] * grad(x[1] + x[2]))
    assert fem.errornorm(read, y[0] * grad(y[1] + y[2])) == approx(error, rel=1e-10)


def test_a_condition_gives_the_tangential_component(comm):
    msh = mesh.create_voronoi(comm, SQUARE, 9)
    V = fem.functionspace(msh, ("VEM-N", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    value = np.array([2.0, -1.0])
    a = (dot(u, v) + curl(u) * curl(v)) * dx
    L = dot(ufl.as_vector(value), v) * dx
    uh = LinearProblem(a, L, bcs=[on_boundary(V, value)]).solve()
    assert fem.errornorm(uh, ufl.as_vector(value)) < 1e-10
    with pytest.raises(FormError, match="a number has no direction"):
        on_boundary(V, 1.0)
