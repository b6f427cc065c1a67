"""Meshes that are lifted onto the zeros of a function."""

import numpy as np
import pytest
import ufl
from support import area, integral, mass, orders, solve_dirichlet, stiffness
from surface_meshes import edge_mismatch, grid, sphere_polygons, sphere_triangles, surface_mesh

from vem_petsc import FormError, MeshError, fem, mesh
from vem_petsc.fem.petsc import LinearProblem


def sphere(x):
    return ufl.dot(x, x) - 1


def dziuk(x):
    return (x[0] - x[2] ** 2) ** 2 + x[1] ** 2 + x[2] ** 2 - 1


def sphere_solution(msh, k):
    """The solution of -Δu + u = 13xyz, and its L² distance from the exact one, xyz."""
    V = fem.functionspace(msh, ("VEM", k))
    x = ufl.SpatialCoordinate(msh)
    exact = x[0] * x[1] * x[2]
    uh = LinearProblem(stiffness(V) + mass(V), 13 * exact * ufl.TestFunction(V) * ufl.dx).solve()
    return uh, fem.errornorm(uh, exact)


@pytest.mark.parametrize(
    "level_set",
    [
        lambda x: 1 - ufl.sqrt(ufl.inner(x, x)),
        lambda x: 1e-30 * (ufl.exp(8 * ufl.dot(x, x)) - np.exp(8)),
        lambda x: ufl.tanh(10 * sphere(x)),
        lambda x: ufl.ln(sum(y**2 for y in x)) * (2 + x[0]),
        lambda x: ufl.dot(ufl.grad(sphere(x)), x) - 2,
    ],
)
@pytest.mark.parametrize("radius", [0.8, 1.3])
def test_any_function_lifts_a_rough_mesh_onto_its_zeros(comm, level_set, radius):
    faces, points = sphere_triangles(40)
    msh = surface_mesh(comm, faces, radius * points, level_set=level_set)
    x = ufl.SpatialCoordinate(msh)
    assert integral(sphere(x) ** 2 * ufl.dx) < 1e-29
    assert integral((ufl.CellNormal(msh) - x) ** 2 * ufl.dx) < 1e-27
    assert area(msh) == pytest.approx(4 * np.pi, rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize("make", [sphere_triangles, sphere_polygons])
def test_derivatives_are_exact_and_neighbours_agree(comm, make):
    faces, points = make(200)
    points[:, 0] += points[:, 2] ** 2
    msh = surface_mesh(comm, faces, points, level_set=dziuk)
    x = ufl.SpatialCoordinate(msh)
    y = ufl.variable(x)
    n = ufl.diff(dziuk(y), y)
    n /= ufl.sqrt(ufl.dot(n, n))
    assert edge_mismatch(msh) < 1e-13
    assert integral((ufl.CellNormal(msh) - n) ** 2 * ufl.dx) < 1e-27
    assert integral((ufl.grad(ufl.CellNormal(msh)) - ufl.grad(n)) ** 2 * ufl.dx) < 1e-25
    assert integral((ufl.div(ufl.grad(x)) + ufl.div(n) * n) ** 2 * ufl.dx) < 1e-25


def test_fourth_derivatives(comm):
    msh = surface_mesh(comm, *sphere_triangles(20), level_set=sphere)
    z = ufl.SpatialCoordinate(msh)[2]
    assert integral((ufl.div(ufl.grad(ufl.div(ufl.grad(z)))) - 4 * z) ** 2 * ufl.dx) < 1e-24


@pytest.mark.parametrize("radius, center", [(1e-6, (0, 0, 0)), (50.0, (6e5, 5e6, 2e3))])
def test_micrometres_and_map_coordinates(comm, radius, center):
    faces, points = sphere_polygons(30)
    msh = surface_mesh(
        comm,
        faces,
        0.9 * radius * points + center,
        level_set=lambda x: (x - ufl.as_vector(center)) ** 2 - radius**2,
    )
    assert area(msh) == pytest.approx(4 * np.pi * radius**2, rel=1e-9, abs=0)


def test_polygons_reach_full_order(comm):
    meshes = [surface_mesh(comm, *sphere_polygons(n), level_set=sphere) for n in (60, 240)]
    assert orders([sphere_solution(msh, 4)[1] for msh in meshes]) > 4.7


def test_uneven_quadrilaterals_reach_full_order(comm):
    errors = []
    for n in (6, 12):
        faces, points = grid(n, n, lambda u, v: (u - 0.5, v - 0.5, 0 * u + 0.8), jitter=0.25)
        msh = surface_mesh(comm, faces, points, level_set=sphere)
        x = ufl.SpatialCoordinate(msh)
        exact = x[0] * x[1] * x[2]
        uh = solve_dirichlet(fem.functionspace(msh, ("VEM", 4)), exact, 12 * exact)
        errors.append(fem.errornorm(uh, exact))
    assert orders(errors) > 4.7


@pytest.mark.parallel
def test_three_descriptions_of_the_sphere_agree(comm):
    probes = sphere_triangles(50)[1]
    for msh in (
        mesh.create_sphere(comm, 100),
        mesh.create_cubed_sphere(comm, 36),
        surface_mesh(comm, *sphere_triangles(300), level_set=sphere),
    ):
        uh, error = sphere_solution(msh, 4)
        assert error < 2e-5
        np.testing.assert_allclose(fem.evaluate(uh, probes).ravel(), probes.prod(axis=1), atol=2e-5)


@pytest.mark.parallel
def test_an_open_surface_faces_along_the_gradient_and_its_rim_follows_the_midpoints(comm):
    angles = np.pi / 8 * np.arange(16)
    ring = np.column_stack([0.6 * np.cos(angles), 0.6 * np.sin(angles), 0 * angles + 0.8])
    points = np.vstack([ring[::2], [0, 0, 1]])
    faces = [[i, (i + 1) % 8, 8] for i in range(8)]
    middles = [[ring[2 * i + 1], *(points[[j, i]] + points[8]) / 2] for i, j, _ in faces]
    cap_area = 2 * np.pi * 0.2  # The cap has the height 0.2.

    straight = surface_mesh(comm, faces, points, level_set=lambda x: -sphere(x))
    curved = surface_mesh(comm, faces, points, middles, level_set=sphere)
    assert integral(ufl.CellNormal(straight)[2] * ufl.dx) < -1
    assert area(straight) < 0.95 * cap_area
    assert area(curved) == pytest.approx(cap_area, rel=1e-3)
    assert edge_mismatch(curved) < 1e-14


@pytest.mark.parallel
def test_a_failed_lift_names_the_place(comm):
    faces, points = sphere_triangles(20)
    for level_set in (lambda x: ufl.dot(x, x) + 1, lambda x: ufl.sqrt(x[2]) - 1):
        with pytest.raises(MeshError, match=r"finds no zero of the level set near \(-?0\.\d+, "):
            surface_mesh(comm, faces, points, level_set=level_set)
    with pytest.raises(MeshError, match=r"folds a cell near \(-?\d"):
        surface_mesh(comm, faces, points + [1.2, 0, 0], level_set=sphere)
    with pytest.raises(MeshError, match=r"folds a cell near \(-?\d"):
        surface_mesh(comm, faces, points, level_set=lambda x: x[2])

    def torus(x):
        return (ufl.sqrt(x[0] ** 2 + x[1] ** 2) - 2) ** 2 + x[2] ** 2 - 0.25

    lid = [(2, 0, 0.5), (-1, 3**0.5, 0.5), (-1, -(3**0.5), 0.5)]
    with pytest.raises(MeshError, match=r"finds no zero of the level set near \(.*, 0.5\)"):
        surface_mesh(comm, [[0, 1, 2]], lid, level_set=torus)


@pytest.mark.parametrize(
    "level_set, error, message",
    [
        (0.0, TypeError, "must be a function"),
        (lambda x: np.sin(x[0]), FormError, "UFL's functions"),
        (lambda x, y, z: x, FormError, "fails on a UFL point"),
        (lambda x: x, FormError, "one number"),
        (lambda x: x[0] < 1, FormError, "one number"),
        (lambda x: 1.0, MeshError, "does not depend on the point"),
    ],
)
def test_a_wrong_level_set_is_explained(comm, level_set, error, message):
    with pytest.raises(error, match=message):
        surface_mesh(comm, *sphere_triangles(20), level_set=level_set)
