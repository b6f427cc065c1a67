"""Systems of equations with known answers, for several tests."""

import numpy as np
import ufl
from mpi4py import MPI
from support import boundary_condition, mesh_from_root
from ufl import div, dot, dx, grad, inner, sym

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import assemble_matrix, assemble_vector
from vem_petsc.parallel.runtime import PETSc

SQUARE = mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])
COOK = np.array([(0, 0), (48, 44), (48, 60), (0, 44)], float)  # The corners of Cook's membrane.


def polygons(comm, cells=30):
    return mesh.create_voronoi(comm, SQUARE, cells)


def hooke(u, v, young=1.0, poisson=0.3):
    """The bilinear form of plane strain."""
    mu = young / (2 + 2 * poisson)
    lame = young * poisson / ((1 + poisson) * (1 - 2 * poisson))
    return (2 * mu * inner(sym(grad(u)), sym(grad(v))) + lame * div(u) * div(v)) * dx


def edges(msh, marker):
    """The marked edges of the boundary."""
    return mesh.locate_entities_boundary(msh, 1, marker)


def clamp(V, marker, value=None):
    """A Dirichlet condition on the marked edges of the boundary. Its default value is zero."""
    dofs = fem.locate_dofs_topological(V, 1, edges(V.mesh, marker))
    if value is None:
        value = np.zeros(V.value_shape)
    return fem.dirichletbc(value, dofs, V)


def everywhere(x):
    """A marker that holds at every point."""
    return np.full(x.shape[1], True)


def plane_flow(msh):
    """A velocity without divergence, and a pressure of zero mean on the unit square."""
    x, y = ufl.SpatialCoordinate(msh)
    u = ufl.as_vector([ufl.sin(2 * x) * ufl.cos(2 * y), -ufl.cos(2 * x) * ufl.sin(2 * y)])
    return u, ufl.cos(np.pi * x) * ufl.exp(y)


def plane_stokes(msh, k=2, viscosity=1.0, pressure=None):
    """The forms and the conditions for `plane_flow`, with its pressure times the viscosity.

    `pressure` is the element of the pressure.
    """
    W = fem.functionspace(msh, [("VEM", k, (2,)), pressure or ("DG", k - 1)])
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    U, P = plane_flow(msh)
    a = (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    L = viscosity * dot(grad(P) - div(grad(U)), v) * dx
    return a, L, [boundary_condition(W.sub(0), U)]


def surface_stokes(msh, k, U, pressure):
    """The forms of -2P div E(u) + u + ∇p = f and div u = 0, and the tangential projection P.

    The exact velocity U must be tangential, and have no divergence.
    """
    W = fem.functionspace(msh, [("VEM", k, (3,)), ("DG", k - 1)])
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    n = ufl.CellNormal(msh)
    P = ufl.Identity(3) - ufl.outer(n, n)

    def strain(w):
        return P * sym(grad(P * w)) * P

    a = 2 * inner(strain(u), strain(v)) + dot(P * u, P * v) - p * div(P * v) - q * div(P * u)
    a += dot(u, n) * dot(v, n) / ufl.CellVolume(msh)  # This penalty keeps u tangential.
    f = -2 * P * div(strain(U)) + U + grad(pressure)
    return a * dx, dot(f, P * v) * dx, P


def folded_strip(comm, n=4):
    """Two unit squares at a right angle, which meet along the y axis."""
    s, y = np.meshgrid(np.linspace(-1, 1, 2 * n + 1), np.linspace(0, 1, n + 1), indexing="ij")
    points = np.column_stack([np.maximum(s, 0).ravel(), y.ravel(), np.maximum(-s, 0).ravel()])
    first = np.arange(s.size).reshape(s.shape)[:-1, :-1].reshape(-1, 1)
    return mesh_from_root(comm, first + [0, n + 1, n + 2, 1], points)


def dense(a):
    """The matrix of a form on one rank."""
    return assemble_matrix(a).convert("dense").getDenseArray().copy()


def vector(L):
    """The vector of a form, with the contributions of all ranks."""
    b = assemble_vector(L)
    b.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
    return b


def product(A, w):
    """A matrix times the dofs of a function."""
    image = A.createVecLeft()
    A.mult(w.x.petsc_vec, image)
    return image


def distance(x, y):
    """The distance between two vectors, relative to the norm of the second."""
    return (x - y).norm() / y.norm()


def random_function(V, seed=0, size=1.0):
    w = fem.Function(V)
    w.x.array[:] = size * np.random.default_rng(seed).uniform(-1, 1, len(w.x.array))
    w.x.scatter_forward()
    return w


def on_one_rank_too(comm, solve):
    """Return `solve(comm)`, and check that a single rank gets the same result."""
    result = solve(comm)
    if comm.size > 1:
        alone = comm.bcast(solve(MPI.COMM_SELF) if comm.rank == 0 else None)
        assert np.abs(np.subtract(result, alone)).max() <= 1e-12 + 1e-8 * np.abs(alone).max()
    return result
