"""The conforming element on single polygons of random shape."""

import numpy as np
import pytest
import shapely
import ufl
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from support import integral, interpolated, mass, solve_dirichlet, stiffness
from systems import dense

from vem_petsc import fem, mesh

seeds = st.integers(0, 10**6)


def random_polygon(seed, convex):
    """A sheared star-shaped polygon, or a U, whose centroid lies outside it."""
    rng = np.random.default_rng(seed)
    count = rng.integers(3, 13)
    angles = 2 * np.pi * (np.arange(count) + 0.45 * rng.random(count)) / count
    radii = 1.0 if convex else rng.uniform(0.2, 1, count)
    points = (radii * np.array([np.cos(angles), np.sin(angles)])).T
    if not convex and seed % 3 == 0:
        points = np.array([[0, 0], [9, 0], [9, 9], [8, 9], [8, 1], [1, 1], [1, 9], [0, 9]]) / 9
    return points @ [[1, rng.uniform(-1, 1)], [0, rng.uniform(0.2, 1)]]


def single_cell(points):
    return mesh.create_mesh(MPI.COMM_SELF, [range(len(points))], points)


def random_polynomial(msh, degree, seed):
    x = ufl.SpatialCoordinate(msh)
    rng = np.random.default_rng(seed)
    powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    return sum(float(rng.uniform(-1, 1)) * x[0] ** i * x[1] ** j for i, j in powers)


@given(seeds, st.booleans(), st.integers(1, 6), st.integers(-1, 3))
def test_projections_reproduce_polynomials(seed, convex, k, extra):
    cell = single_cell(random_polygon(seed, convex))
    p = random_polynomial(cell, k, seed)
    uh = interpolated(fem.functionspace(cell, ("VEM", k), gradient_degree=k + extra), p)
    assert fem.errornorm(uh, p) < 1e-10
    assert integral(ufl.grad(uh - p) ** 2 * ufl.dx) < 1e-20


@given(seeds, st.booleans(), st.integers(1, 5), st.sampled_from(["d-recipe", "dofi-dofi"]))
def test_patch_test_on_a_polygon_and_its_surroundings(seed, convex, k, stabilization):
    polygon = random_polygon(seed, convex)
    around = shapely.box(-3, -3, 3, 3).difference(shapely.Polygon(polygon))
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(around))
    triangle_corners = [shapely.get_coordinates(triangle)[:3] for triangle in triangles]
    corners = np.vstack([polygon, *triangle_corners]) + 0.0  # The sum turns -0.0 into 0.0.
    points, indices = np.unique(corners, axis=0, return_inverse=True)
    cells = [indices[: len(polygon)], *indices[len(polygon) :].reshape(-1, 3)]
    cells = [cell if shapely.LinearRing(points[cell]).is_ccw else cell[::-1] for cell in cells]
    msh = mesh.create_mesh(MPI.COMM_SELF, cells, points / 3)

    p = random_polynomial(msh, k, seed)
    V = fem.functionspace(msh, ("VEM", k), stabilization=stabilization)
    load = -ufl.div(ufl.grad(p)) + fem.Constant(msh, 0.0)
    assert fem.errornorm(solve_dirichlet(V, p, load), p) < 1e-10


@given(seeds, st.booleans(), st.integers(1, 4))
def test_the_stiffness_vanishes_only_on_constants_and_the_mass_is_definite(seed, convex, k):
    V = fem.functionspace(single_cell(random_polygon(seed, convex)), ("VEM", k))
    K = dense(stiffness(V))
    M = dense(mass(V))
    assert np.allclose(K, K.T, atol=1e-12 * np.abs(K).max())
    assert np.allclose(K.sum(axis=1), 0, atol=1e-11 * np.abs(K).max())
    assert np.linalg.eigvalsh(K)[1] > 1e-4
    assert np.linalg.eigvalsh(M)[0] > 0


@given(seeds, st.booleans())
def test_quadrature_stays_inside_the_cell(seed, convex):
    points = random_polygon(seed, convex)
    cell = single_cell(points)
    outline = shapely.Polygon(points)
    Q = fem.functionspace(cell, ("DG", 0))
    share_inside = interpolated(Q, lambda x: shapely.contains_xy(outline, x[0], x[1]))
    assert share_inside.x.array == [1]

    moment = integral(ufl.SpatialCoordinate(cell)[0] * ufl.dx)
    assert moment == pytest.approx(outline.area * outline.centroid.x, abs=1e-13)
