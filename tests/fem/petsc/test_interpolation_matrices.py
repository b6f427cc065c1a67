"""The discrete gradient, and the matrices of interpolation."""

import numpy as np
import pytest
import sample_meshes as samples
import ufl
from support import difference, integral, interpolated, mesh_from_root

from vem_petsc import FormError, fem, mesh
from vem_petsc.fem.petsc import discrete_gradient, interpolation_matrix

pytestmark = pytest.mark.parallel


def book(comm):
    """Three triangles on one edge."""
    points = [[0, 0, 0], [0, 0, 1], [1, 0, 0], [0, 1, 0], [-1, -1, 0.5]]
    return mesh_from_root(comm, [[0, 1, 2], [1, 0, 3], [0, 1, 4]], points)


MESHES = {"plane": samples.horseshoe, "sphere": lambda c: mesh.create_sphere(c, 12), "book": book}


def random_function(V):
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng(V.mesh.comm.rank).random(len(u.x.array))
    u.x.scatter_forward()
    return u


def product(A, u, W):
    w = fem.Function(W)
    A.mult(u.x.petsc_vec, w.x.petsc_vec)
    w.x.scatter_forward()
    return w


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize("k", [1, 3])
def test_the_discrete_gradient_is_the_gradient_and_has_no_curl(comm, name, k):
    msh = MESHES[name](comm)
    V = fem.functionspace(msh, ("VEM", k))
    W = fem.functionspace(msh, ("VEM-N", k))
    u = random_function(V)
    G = discrete_gradient(V, W)
    w = product(G, u, W)
    assert difference(w, interpolated(W, ufl.grad(u))) < 1e-11

    curl = ufl.curl(w) if name == "plane" else ufl.dot(ufl.curl(w), ufl.CellNormal(msh))
    assert integral(curl**2 * ufl.dx) < 1e-20 * integral(w**2 * ufl.dx)

    if k == 1:  # G is then the incidence matrix of edges and vertices.
        starts, _, values = G.getValuesCSR()
        assert set(np.diff(starts)) <= {2}
        assert np.abs(values) == pytest.approx(1)


@pytest.mark.parametrize(
    "source, target",
    [
        (("VEM", 2, (3,)), ("VEM-RT", 2)),
        (("VEM-RT", 2), ("VEM-N", 1)),
        ([("DG", 1), ("VEM", 1)], ("VEM", 2, (2,))),
    ],
)
def test_the_matrix_does_what_interpolate_does(comm, source, target):
    msh = book(comm)
    V = fem.functionspace(msh, source)
    W = fem.functionspace(msh, target)
    u = random_function(V)
    assert difference(product(interpolation_matrix(V, W), u, W), interpolated(W, u)) < 1e-13
    with pytest.raises(FormError, match="takes a scalar space"):
        discrete_gradient(V, W)
