"""The smooth surface through a mesh's vertices, against known areas and spectra."""

import json
import warnings

import numpy as np
import pytest
import scipy.spatial
import ufl
from adaptive_problems import in_input_order
from mpi4py import MPI
from pytest import approx
from support import area, integral, mesh_from_root, spectrum
from surface_meshes import edge_mismatch, grid, irregular_sphere, sphere_polygons

from vem_petsc import MeshError, fem, io, mesh

pytestmark = pytest.mark.parallel

# The areas and the first eigenvalues, from the surfaces' level sets at k = 5.
ELLIPSOID = 7.978202374478, [2.5537306623, 3.2748765168, 3.7972593399]
DZIUK = 13.608349674410, [1.6746269538, 1.7032299366, 2.0859577452]
SEMIAXES = [1, 0.8, 0.6]


def smoothed(comm, cells, points, **options):
    return mesh_from_root(comm, cells, points, smooth=True, **options)


def cell_areas(msh):
    q = ufl.TestFunction(fem.functionspace(msh, ("DG", 0)))
    return in_input_order(msh, fem.assemble_vector(fem.form(q * ufl.dx)).array)


def circle(count, z=0.0):
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles), np.full(count, z)])


def can(count, rows, has_polygons=False):
    """A closed cylinder of radius 1 and height 2, whose lids are fans or single polygons."""
    points = np.vstack([circle(count, z) for z in np.linspace(-1, 1, rows + 1)])
    i, j = np.indices((count, rows)).reshape(2, -1)
    following = (i + 1) % count
    wall = np.column_stack([i, following, following + count, i + count]) + count * j[:, None]
    rims = np.arange(count), np.arange(count) + count * rows
    if has_polygons:
        return [*wall, *rims], points

    cells = [*wall[:, [0, 1, 2]], *wall[:, [0, 2, 3]]]
    for center, rim in enumerate(rims, len(points)):
        cells += [[a, b, center] for a, b in zip(rim, np.roll(rim, 1), strict=True)]
    return cells, np.vstack([points, [[0, 0, -1], [0, 0, 1]]])


@pytest.mark.parametrize("name", ["ellipsoid", "Dziuk"])
def test_a_scan_in_single_precision_gives_its_spectrum(comm, name):
    cells, points = irregular_sphere(5120)
    if name == "ellipsoid":
        points *= SEMIAXES
        exact_area, eigenvalues = ELLIPSOID
        tolerance = 3e-7
    else:
        points[:, 0] += points[:, 2] ** 2
        exact_area, eigenvalues = DZIUK
        tolerance = 3e-6

    msh = smoothed(comm, cells, points.astype(np.float32))
    assert area(msh) == approx(exact_area, rel=tolerance)
    assert spectrum(msh, 3, 3) == approx(eigenvalues, rel=tolerance)
    assert edge_mismatch(msh) < 1e-14


def test_polygons_pass_through_their_vertices_and_converge(comm):
    errors = []
    for count in 150, 600:
        cells, points = sphere_polygons(count)
        msh = smoothed(comm, cells, points * SEMIAXES, crease_angle=60)
        vertices = points[msh.geometry.input_global_indices] * SEMIAXES
        assert msh.geometry.x == approx(vertices, abs=1e-14)
        errors.append(np.abs(spectrum(msh, 3, 3) / ELLIPSOID[1] - 1).max())
    assert errors[1] < min(1e-6, errors[0] / 30)
    assert edge_mismatch(msh) < 1e-5


@pytest.mark.parametrize("has_polygons", [False, True])
def test_a_can_keeps_its_creases_and_flat_lids(comm, has_polygons):
    msh = smoothed(comm, *can(64, 3, has_polygons))
    z = ufl.SpatialCoordinate(msh)[2]
    on_lid = ufl.conditional(abs(ufl.CellNormal(msh)[2]) > 0.5, 1, 0)
    assert area(msh) == approx(6 * np.pi, rel=3e-7)
    assert integral(on_lid * ufl.dx) == approx(2 * np.pi, rel=3e-7)
    assert integral(on_lid * (z * z - 1) ** 2 * ufl.dx) < 1e-25
    assert edge_mismatch(msh) < 1e-13


def test_a_flat_face_does_not_bulge_beside_a_fillet(comm):
    """A profile of two lines and a quarter circle is extruded. No edge of it is a crease."""
    angles = np.linspace(0, np.pi / 2, 9)
    x = np.concatenate([[-3], np.sin(angles), [1]])
    z = np.concatenate([[1], np.cos(angles), [-3]])
    squares, points = grid(10, 1, lambda u, v: (x.repeat(2), 4 * v, z.repeat(2)))
    for cells in squares, np.vstack([squares[:, :3], squares[:, [0, 2, 3]]]):
        assert area(smoothed(comm, cells, points)) == approx(4 * (6 + np.pi / 2), rel=2e-5)


def test_a_cone_keeps_its_tip(comm):
    cells = [[i, (i + 1) % 48, 48] for i in range(48)]
    msh = smoothed(comm, cells, np.vstack([circle(48), [0, 0, 2]]))
    assert area(msh) == approx(np.pi * 5**0.5, rel=2e-5)


def test_a_rim_is_smooth_between_its_corners(comm):
    def half_ring(u, v):
        return (1 + v) * np.cos(np.pi * u), (1 + v) * np.sin(np.pi * u)

    msh = smoothed(comm, *grid(3, 40, lambda u, v: half_ring(v, u)))
    assert msh.geometry.dim == 2
    assert area(msh) == approx(1.5 * np.pi, rel=1e-7)
    assert integral(1 * ufl.ds(msh)) == approx(3 * np.pi + 2, rel=1e-7)


def test_a_one_sided_surface(comm):
    def strip(u, v):
        radius = 1 + (v - 0.5) * np.cos(np.pi * u)
        return (
            radius * np.cos(2 * np.pi * u),
            radius * np.sin(2 * np.pi * u),
            (v - 0.5) * np.sin(np.pi * u),
        )

    with pytest.warns(UserWarning, match="merged"):
        msh = smoothed(comm, *grid(60, 8, strip))

    # A Gauss rule integrates the exact strip's area element.
    t, weights = np.polynomial.legendre.leggauss(40)
    width = t[:, None] / 2
    densities = np.hypot(1 + width * np.cos(np.pi * (t + 1) / 2), width / 2)
    assert area(msh) == approx(np.pi / 2 * weights @ densities @ weights, rel=3e-6)


@pytest.mark.parallel(2, 3, 8)
@pytest.mark.parametrize("make", [irregular_sphere, sphere_polygons])
def test_the_surface_is_the_same_on_any_number_of_ranks(comm, make):
    cells, points = make(200)
    cell_share = np.array_split(np.arange(len(cells)), comm.size)[comm.rank]
    point_share = np.array_split(points, comm.size)[comm.rank]
    spread = mesh.create_mesh(comm, [cells[i] for i in cell_share], point_share, smooth=True)
    alone = smoothed(MPI.COMM_SELF, cells, points)
    assert cell_areas(spread) == approx(cell_areas(alone), rel=1e-12)


@pytest.mark.parametrize("scale, offset", [(1e-7, 0), (1e6, 0), (1, 1e5)])
def test_the_surface_is_the_same_in_any_unit_and_place(comm, scale, offset):
    cells, points = irregular_sphere(300)
    expected = cell_areas(smoothed(comm, cells, points * SEMIAXES))
    areas = cell_areas(smoothed(comm, cells, scale * points * SEMIAXES + offset))
    assert areas / scale**2 == approx(expected, rel=1e-7)


def test_the_vertices_move_by_at_most_the_stated_noise(comm):
    cells, points = irregular_sphere(5120)
    points = points * SEMIAXES + 1e-3 * np.random.default_rng(1).normal(size=points.shape)
    msh = smoothed(comm, cells, points, noise=2e-3)
    moves = np.linalg.norm(msh.geometry.x - points[msh.geometry.input_global_indices], axis=1)
    assert 1e-3 < max(comm.allgather(moves.max())) <= 2e-3 * (1 + 1e-9)
    assert area(msh) == approx(ELLIPSOID[0], rel=1e-4)
    assert area(smoothed(comm, cells, points)) != approx(ELLIPSOID[0], rel=5e-4)


def test_cells_that_would_fold_stay_flat_and_are_reported(comm):
    """Some triangles of a lid have two sides on its rim. On a smooth rim, they meet at 180°."""
    points = np.vstack([circle(24, -1), circle(24, 1)])
    message = r"left \d+ cells flat that would fold if curved, as at \("
    with pytest.warns(UserWarning, match=message):
        msh = smoothed(comm, scipy.spatial.ConvexHull(points).simplices, points)
    assert area(msh) == approx(6 * np.pi, rel=2e-3)
    assert edge_mismatch(msh) < 1e-14
    assert area(mesh.refine(mesh.refine(msh))) == approx(area(msh), rel=1e-9)


@pytest.mark.parallel(3, 8)
@pytest.mark.parametrize(
    "count, options, message",
    [
        (4, {}, "left all faces flat"),
        (60, {}, "may only be too coarse"),
        (12, {"crease_angle": 180}, "too coarse for"),
    ],
)
def test_a_mesh_that_is_too_coarse_is_reported(comm, count, options, message):
    with pytest.warns(UserWarning, match=message):
        msh = smoothed(comm, *irregular_sphere(count), **options)
    assert 0 < area(msh) < 20


@pytest.mark.parametrize(
    "options, message",
    [
        ({"smooth": "yes"}, "True or False"),
        ({"smooth": True, "crease_angle": 200}, "from 0 to 180"),
        ({"smooth": True, "noise": -1}, "finite distance"),
        ({"noise": 0.1}, "only with smooth=True"),
        ({"smooth": True, "level_set": lambda x: ufl.dot(x, x) - 1}, "not both"),
    ],
)
def test_bad_arguments(comm, options, message):
    with pytest.raises(MeshError, match=message):
        mesh_from_root(comm, *irregular_sphere(20), **options)


def test_public_surfaces_open_and_do_not_bulge(comm, public_data):
    expected = json.loads((public_data / "wild" / "expected.json").read_text())
    # Each entry is an area and its tolerance. Smoothing hardly changes most areas.
    areas = {name: (facts.get("area"), 3e-4) for name, facts in expected.items()}
    areas["trimesh/plate_holes.STL"] = 133419.578, 5e-5  # This follows from the plate's dimensions.
    areas["trimesh/7_8ths_cube.stl"] = expected["trimesh/7_8ths_cube.stl"]["area"], 1e-12
    for name, (exact_area, tolerance) in areas.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            msh = io.read_mesh(public_data / "wild" / name, comm, smooth=True).mesh
        assert area(msh) == approx(exact_area or 4 * np.pi, rel=tolerance), name
