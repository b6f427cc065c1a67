"""Values at points, by `fem.evaluate`. A point that is not on the mesh gives NaN."""

import numpy as np
import pytest
import sample_meshes as samples
import ufl
from support import ROOT, interpolated, mesh_from_root

from vem_petsc import fem, io, mesh, surface

pytestmark = pytest.mark.parallel


def interpolant(msh, k, function):
    return interpolated(fem.functionspace(msh, ("VEM", k)), function)


def cubic(x):
    return 1 + x[0] ** 3 - 2 * x[0] * x[1] + x[0] * x[1] ** 2


def points_on_the_unit_circle():
    angles = np.linspace(0, 7, 200)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def directions(count):
    x = np.random.default_rng(0).normal(size=(count, 3))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


@pytest.mark.parametrize(
    "scale, origin, error", [(1, (0, 0), 1e-12), (1e-6, (0, 0), 1e-12), (1, (5e5, 5e6), 1e-7)]
)
def test_polynomials_in_non_convex_cells_and_on_their_edges(comm, scale, origin, error):
    msh = samples.horseshoe(comm, scale, origin)
    u = interpolant(msh, 3, lambda x: cubic((x[:2].T - origin).T / scale))
    grid = np.mgrid[-2:15, -2:15].reshape(2, -1).T / 4
    s = np.vstack([grid, np.random.default_rng(0).uniform(-0.5, 3.5, (3000, 2))])
    is_inside = ((s >= 0) & (s <= 3)).all(axis=1)
    expected = np.where(is_inside, cubic(s.T), np.nan)
    np.testing.assert_allclose(fem.evaluate(u, scale * s + origin), expected, atol=error)


def test_nodes_give_the_dofs_of_a_rough_function(comm):
    """Each rank asks for its own nodes, so the points differ between the ranks."""
    for msh in (samples.horseshoe(comm), mesh.create_sphere(comm, 9), samples.hill(comm)):
        u = interpolant(msh, 3, lambda x: np.sin(9 * x[0]) * np.cos(7 * x[1]) + np.sin(5 * x[2]))
        vertex_dofs, edge_dofs, _ = u.function_space.maps[0].entity_dofs
        nodes = np.concatenate([vertex_dofs.ravel(), edge_dofs.ravel()])
        values = fem.evaluate(u, u.function_space.tabulate_dof_coordinates()[nodes])
        np.testing.assert_allclose(values, u.x.array[nodes], atol=1e-8)


def test_the_rim_of_a_disk_is_the_circle(comm):
    u = interpolant(mesh.create_voronoi(comm, mesh.Disk(), 6), 4, lambda x: x[0] - x[1])
    circle = points_on_the_unit_circle()
    for radius in (0.5, 0.97, 1 - 1e-7, 1):
        x = radius * circle
        np.testing.assert_allclose(fem.evaluate(u, x), x[:, 0] - x[:, 1], atol=1e-3)
    assert np.isnan(fem.evaluate(u, (1 + 1e-6) * circle)).all()


def test_two_charts_converge_at_full_order(comm):
    def exact(x):
        return np.sin(2 * x[0]) * x[1] + x[2]

    x = np.vstack([directions(500), np.eye(3), -np.eye(3), [[0.6, 0.8, 0]]])
    functions = [interpolant(mesh.create_sphere(comm, count), 3, exact) for count in (25, 100)]
    errors = [np.linalg.norm(fem.evaluate(u, x) - exact(x.T)) for u in functions]
    assert errors[1] < errors[0] / 2**3.5 < 1e-2

    # A point counts as on the surface within the rounding of its type, or a given tolerance.
    u = functions[1]
    assert np.isnan(fem.evaluate(u, np.vstack([x * (1 + 1e-6), x * 0.99, 0 * x]))).all()
    np.testing.assert_allclose(fem.evaluate(u, x.astype(np.float32)), exact(x.T), atol=1e-3)
    np.testing.assert_allclose(fem.evaluate(u, 1.01 * x, tolerance=0.02), exact(x.T), atol=1e-3)


def test_cells_that_bend_by_half_a_turn(comm):
    msh = samples.coarse_ring(comm)
    s = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 500))
    u = interpolant(msh, 3, cubic(surface.chart_coordinate(msh)))
    values = fem.evaluate(u, np.transpose(samples.ring_point(*s)))
    np.testing.assert_allclose(values, cubic(s), atol=1e-9)


def test_terrain_in_map_coordinates(comm):
    u = interpolant(samples.hill(comm), 2, lambda x: (x[0] - samples.EAST) * (x[1] - samples.NORTH))
    s = np.random.default_rng(0).uniform(0, 20, (2, 300))
    x, y = s + [[samples.EAST], [samples.NORTH]]
    points = np.column_stack([x, y, samples.hill_height(x, y)])
    np.testing.assert_allclose(fem.evaluate(u, points), s[0] * s[1], atol=1e-6)
    assert np.isnan(fem.evaluate(u, points + [0, 0, 1e-3])).all()


def test_a_chart_that_is_undefined_just_beyond_the_mesh(comm):
    chart = surface.monge(lambda s: ufl.sqrt(1.001 - ufl.dot(s, s)))
    u = interpolant(mesh.create_voronoi(comm, mesh.Disk(), 8, chart=chart), 1, 2.0)
    x = np.sqrt(1.001) * directions(2000)
    expected = np.where(x[:, 2] > np.sqrt(0.001), 2.0, np.nan)
    np.testing.assert_allclose(fem.evaluate(u, x), expected)


def test_a_point_between_cells_takes_the_dg_value_of_the_first_cell(comm):
    msh = samples.horseshoe(comm)
    u = fem.Function(fem.functionspace(msh, ("DG", 0)))
    u.x.array[:] = msh.topology.original_cell_index
    inside_cells = [[0.5, 2], [1.5, 1.1], [1.9, 1.5], [1.2, 2.5]]
    assert fem.evaluate(u, inside_cells).tolist() == [0, 1, 2, 3]
    between_cells = [[1, 2], [1.7, 1.5], [1.85, 2.25]]
    assert fem.evaluate(u, between_cells).tolist() == [0, 1, 2]


@pytest.mark.parallel(3, 8)
def test_shapes_and_empty_ranks(comm):
    u = interpolant(samples.single_cell(comm), 1, lambda x: x[0])
    assert fem.evaluate(u, [0.25, 0.5, 0]) == pytest.approx([0.25])
    assert fem.evaluate(u, []).shape == (0,)
    assert np.isnan(fem.evaluate(u, [[0.5, 0.5, 0.1], [np.nan, 0, 0], [np.inf, 0, 0]])).all()

    is_last = comm.rank == comm.size - 1
    assert fem.evaluate(u, [[1, 1]] if is_last else []) == pytest.approx([1] if is_last else [])
    with pytest.raises(ValueError, match=r"shape \(n, 3\)"):
        fem.evaluate(u, np.zeros((3, 5) if is_last else (5, 3)))


def test_a_chart_in_each_cell(comm):
    corners = np.array(list(np.ndindex(2, 2, 2))) * 2.0 - 1
    faces = [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]
    x = np.vstack([directions(300), corners, [[1, 1, 0.3]]])
    on_cube = x / np.abs(x).max(axis=1, keepdims=True)
    u = interpolant(mesh_from_root(comm, faces, corners), 3, cubic)
    np.testing.assert_allclose(fem.evaluate(u, on_cube), cubic(on_cube.T), atol=1e-12)
    assert np.isnan(fem.evaluate(u, 0.999 * on_cube)).all()

    on_sphere = x / np.linalg.norm(x, axis=1, keepdims=True)
    u = interpolant(
        mesh_from_root(comm, faces, corners, level_set=lambda x: ufl.dot(x, x) - 1), 6, cubic
    )
    np.testing.assert_allclose(fem.evaluate(u, on_sphere), cubic(on_sphere.T), atol=0.05)
    assert np.isnan(fem.evaluate(u, 0.999 * on_sphere)).all()


def test_a_hole_with_curved_edges(comm):
    """The hole has the radius 0.2 and the centre (1.5, 0.5)."""
    msh = io.read_mesh(ROOT / "meshes" / "plate.msh", comm).mesh
    circle = points_on_the_unit_circle()
    u = interpolant(msh, 3, lambda x: x[0])
    near = 0.2001 * circle + [1.5, 0.5]
    np.testing.assert_allclose(fem.evaluate(u, near), near[:, 0], atol=1e-12)
    assert np.isnan(fem.evaluate(u, 0.1995 * circle + [1.5, 0.5])).all()


def test_hills_that_are_smaller_than_a_cell(comm):
    def height(s, library):
        return 0.3 * library.sin(6 * np.pi * s[0]) * library.sin(6 * np.pi * s[1])

    chart = surface.monge(lambda s: height(s, ufl))
    u = interpolant(mesh.create_unit_square(comm, 1, 1, chart=chart), 1, lambda x: x[0])
    s = np.random.default_rng(0).uniform(0, 1, (2, 500))
    np.testing.assert_allclose(fem.evaluate(u, np.vstack([s, height(s, np)]).T), s[0], atol=1e-12)
