"""Boundaries that meet are joined, and for a near miss a warning names a tolerance."""

import re
from itertools import pairwise

import numpy as np
import pytest
import ufl
from flawed_meshes import (
    boxes,
    cubed_sphere,
    disk_in_square,
    euler,
    globe,
    grid,
    halved,
    repaired,
    soup,
    together,
    turned,
    with_warnings,
)
from mesh_files import measures, rings
from mpi4py import MPI
from pytest import approx
from scipy.spatial.transform import Rotation
from support import solve_dirichlet

from vem_petsc import MeshError, fem
from vem_petsc.fem.petsc import LinearProblem

pytestmark = pytest.mark.timeout(120)

GLOBE_VERTICES = 23 * 24 + 2  # A globe of 24 × 24 cells has 23 parallels and two poles.


def printed(points, digits):
    """The points after they have been printed with so many digits, and read again."""
    return np.char.mod(f"%.{digits}g", points).astype(float)


def single(points):
    """The points rounded to single precision, but held in double precision."""
    return np.float32(points).astype(float)


def jittered(points, amount):
    return points + np.random.default_rng(1).uniform(-amount, amount, points.shape)


# How the points of the unit sphere are rounded, and the radius that results.
ROUNDINGS = {
    "float32": (np.float32, 1),
    "held in float64": (single, 1),
    "scaled afterwards": (lambda x: 6.371e6 * single(x), 6.371e6),
    "moved afterwards": (lambda x: single(x) + np.array([5e5, 5e6, 0]), 1),
    "small": (lambda x: single(1e-9 * x), 1e-9),
    "far": (lambda x: single(jittered(x, 1e-4) + 3000), 1),
    "six digits": (lambda x: printed(jittered(1.3 * x, 1e-6), 6), 1.3),
    "seven digits, far": (lambda x: printed(jittered(x, 1e-4) + 3000, 7), 1),
    "eight digits": (lambda x: printed(single(x), 8), 1),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", ROUNDINGS)
def test_a_rounded_cubed_sphere_is_closed(comm, name):
    cells, points = cubed_sphere(12)
    rounded, radius = ROUNDINGS[name]
    msh, warning = repaired(comm, cells, rounded(points))
    assert "merged 148 duplicate points" in warning
    assert euler(msh) == 2
    assert measures(msh) == approx((864, 4 * np.pi * radius**2, 0), rel=1e-2, abs=0)


@pytest.mark.parallel
@pytest.mark.parametrize("radius, west", [(1, 0), (6.371e6, -180)])
@pytest.mark.parametrize("kind", ["quadrilaterals", "triangles", "soup"])
def test_a_single_precision_globe_is_closed(comm, kind, radius, west):
    cells, points = globe(24, radius, west)
    cells = cells if kind == "quadrilaterals" else halved(cells)
    if kind == "soup":
        cells, points = soup(cells, points)
    msh, _ = repaired(comm, cells, points)
    assert euler(msh) == 2
    assert msh.topology.index_map(0).size_global == GLOBE_VERTICES
    assert measures(msh)[1:] == approx((4 * np.pi * radius**2, 0), rel=1e-2)


@pytest.mark.parallel(3, 8)
@pytest.mark.parametrize("rounded", [np.float64, np.float32, lambda x: printed(x, 7)])
@pytest.mark.parametrize("split", [list, halved])
def test_poles_that_rounding_has_scattered(comm, split, rounded):
    cells, points = globe(24, 1)
    points = Rotation.from_rotvec([0.3, 0.5, 0.7]).apply(points.astype(float))
    msh, _ = repaired(comm, split(cells), rounded(jittered(points, 6e-8)))
    assert euler(msh) == 2
    assert msh.topology.index_map(0).size_global == GLOBE_VERTICES
    assert measures(msh)[2] == 0


def test_the_ends_of_a_thin_tube_are_no_poles(comm):
    cells, points = grid(6)
    angles = 2 * np.pi * (points[:, 0] % 1)
    points = np.c_[1e-7 * np.cos(angles), 1e-7 * np.sin(angles), points[:, 1]]
    msh, _ = repaired(comm, cells, np.c_[points[:, :2] + 1e-4 * points[:, 2:], points[:, 2]])
    assert measures(msh) == approx((36, 6e-7, 12e-7), rel=1e-3, abs=0)


def two_grids(gap, left=4, right=4):
    """Two unit squares side by side with a gap, in grids of the given sizes."""
    cells, points = grid(right)
    return together(grid(left), (cells, points + np.array([1 + gap, 0])))


@pytest.mark.parallel
def test_a_rounded_seam_whose_vertices_do_not_match(comm):
    cells, points = two_grids(0, 30, 41)
    msh, _ = repaired(comm, cells, np.float32(turned(points)))
    assert measures(msh)[1:] == approx((2, 6))


PRINTS = {
    "six decimals of a small part": lambda x: np.round(0.05 * x, 6),
    "singles with nine digits": lambda x: printed(single(1e3 * x + 5e5), 9),
    "singles with the fewest digits": lambda x: np.float32(1e3 * x + 5e5).astype(str).astype(float),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", PRINTS)
def test_a_printed_seam_whose_vertices_do_not_match(comm, name):
    cells, points = two_grids(0, 10, 23)
    assert euler(repaired(comm, cells, PRINTS[name](turned(points)))[0]) == 1


@pytest.mark.parallel
@pytest.mark.parametrize("size, origin", [(1e-3, 0), (10, 1000), (1000, 5e6)])
def test_round_numbers_are_not_taken_for_rounded_ones(comm, size, origin):
    cells, points = two_grids(1e-3, 10, 10)
    msh, messages = with_warnings(comm, cells, np.round(size * points + origin, 9))
    assert euler(msh) == 2
    assert f"gap of up to {size / 1000:g} " in messages[0]


def cured(comm, cells, points):
    """The open mesh, its warning, and the mesh with the tolerance that the warning names."""
    apart, messages = with_warnings(comm, cells, points)
    (warning,) = [message for message in messages if "nearly meet" in message]
    tolerance = float(re.search(r"tolerance=(\S+)", warning)[1])
    return apart, warning, repaired(comm, cells, points, tolerance=tolerance)[0]


def linear_error(msh):
    """The L2 error for the solution x + 2y, which is prescribed on the outer boundary alone."""
    V = fem.functionspace(msh, ("VEM", 2))
    x = ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = fem.Function(V)
    exact.interpolate(lambda p: p[0] + 2 * p[1])
    outer = fem.locate_dofs_geometrical(V, lambda p: np.abs(p[:2]).max(axis=0) > 1 - 1e-9)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    problem = LinearProblem(a, (x[0] + 2 * x[1]) * v * ufl.dx, bcs=[fem.dirichletbc(exact, outer)])
    return fem.errornorm(problem.solve(), x[0] + 2 * x[1], "L2")


@pytest.mark.parallel
@pytest.mark.parametrize(
    "sizes", [(0.07, 0.1, 0), (0.07, 0.1, 0.03), (0.0507, 0.1, 0), (0.25, 0.06, 1), (0.04, 0.25, 1)]
)
def test_a_disk_is_joined_to_the_square_around_it(comm, sizes):
    cells, points = disk_in_square(*sizes)
    apart, warning, joined = cured(comm, cells, points)
    gap, x, y = map(float, re.search(r"up to (\S+) near \((\S+), (\S+)\)", warning).groups())
    # A chord of length h lies up to h² / 8r inside its circle, and r is ½.
    assert gap == approx(max(sizes[:2]) ** 2 / 4, rel=0.3)
    assert np.hypot(x, y) == approx(0.5, 0.05)

    assert measures(joined) == approx((len(cells), 4, 8))
    assert euler(joined) == 1
    assert linear_error(joined) < 1e-9
    assert linear_error(apart) > 0.01
    assert rings(joined) == rings(cured(MPI.COMM_SELF, cells, points)[2])


@pytest.mark.parallel
@pytest.mark.parametrize("height", [lambda r: np.cos(r), lambda r: np.maximum(0.5 - r, 0) * 3])
def test_a_seam_in_space_is_joined(comm, height):
    cells, points = disk_in_square(0.07, 0.1, 0.03)
    joined = cured(comm, cells, np.c_[points, height(np.hypot(*points.T))])[2]
    assert euler(joined) == 1
    assert measures(joined)[2] == approx(8, rel=0.1)


@pytest.mark.parametrize("tolerance", [0.003, 0.01, 0.03, 0.1])
def test_any_sound_tolerance_joins(comm, tolerance):
    msh, _ = repaired(comm, *disk_in_square(0.07, 0.1, 0.03), tolerance=tolerance)
    assert measures(msh)[1:] == approx((4, 8))


@pytest.mark.parallel
@pytest.mark.parametrize("gap, right", [(1e-4, 4), (-1e-3, 4), (3e-3, 7), (-3e-3, 7)])
@pytest.mark.parametrize("origin", [0, 5e6])
def test_a_real_gap_stays_until_a_tolerance_closes_it(comm, gap, right, origin):
    cells, points = two_grids(gap, 4, right)
    apart, warning, joined = cured(comm, cells, points + origin)
    assert f"gap of up to {abs(gap):.3g} near" in warning
    assert measures(apart)[2] == approx(8)
    assert measures(joined)[1:] == approx((2 + gap, 6 + 2 * gap))
    assert with_warnings(comm, cells, points + origin, keep_slits=True)[1] == []


@pytest.mark.parallel
def test_a_tolerance_joins_a_noisy_soup(comm):
    cells, points = soup(halved(grid(5)[0]), grid(5)[1])
    joined = cured(comm, cells, jittered(points, 1e-3))[2]
    assert joined.topology.index_map(0).size_global == 36
    assert euler(joined) == 1


def test_a_tolerance_below_the_gap_joins_nothing(comm):
    msh, messages = with_warnings(comm, *two_grids(1e-7), tolerance=1e-9)
    assert measures(msh)[2] == approx(8)
    assert "nearly meet" in messages[0]


def fan(angle, n=8):
    """A sector of the unit disk, whose two straight sides have different vertices."""
    cells, points = grid(n)
    radii = points[:, 0] ** (1 + points[:, 1] / 3)
    angles = angle * points[:, 1]
    return cells, radii[:, None] * np.c_[np.cos(angles), np.sin(angles)]


def parted(upper, lower=0.0):
    """Two blocks of 10 × 10 cells, one on the other, whose facing sides are moved apart."""
    cells, points = grid(10)
    above = points * [1, 0.5]
    below = above - [0, 0.5]
    above[:11, 1] += upper
    below[-11:, 1] -= lower
    return together((cells, above), (cells, below))


def notched(width):
    """Two rows of cells with a gap of this width between them, which is closed at its right end."""
    steps = np.linspace(0, 1, 6)
    rows = [(a, b, c, d) for a, b in pairwise(steps) for c, d in ((-0.2, 0), (width, 0.2))]
    return boxes(*rows, (0.8, 1, 0, width))


def gear(sides):
    """A fan of triangles, whose outer corners lie on two circles in turn."""
    corners = np.exp(2j * np.pi * np.arange(sides) / sides) * (1 - 0.5 * (np.arange(sides) % 2))
    points = np.c_[np.r_[corners.real, 0], np.r_[corners.imag, 0]]
    return [[sides, i, (i + 1) % sides] for i in range(sides)], points


X = np.linspace(-1, 1, 11)
LENS = 2e-3 * np.sqrt((0.6 - X**2).clip(0))
STRIP = halved(grid(6)[0]), grid(6)[1] * [1, 1e-5]
ORDINARY = {
    "narrow strip": STRIP,
    "narrow strip in space": (STRIP[0], np.c_[STRIP[1], STRIP[1][:, 0] ** 2]),
    "single layer": boxes(*((i, i + 1, 0, 1e-9) for i in range(4))),
    "sharp tip": fan(0.01),
    "reentrant by 5°": fan(np.radians(355)),
    "reentrant by 0.2°": fan(np.radians(359.8)),
    "gear": gear(128),
    "star": ([range(512)], gear(512)[1][:-1]),
    "slot": two_grids(0.05),
    "notch": notched(1e-3),
    "notch with a tip": parted(1e-3 * (X < 0.5)),
    "slender hole": parted(LENS, LENS),
    "bodies that touch": parted(X**2 / 100, X**2 / 100),
    "small hole": boxes((0, 1, 0, 1), (1, 1.001, 0, 0.5), (1, 1.001, 0.501, 1), (1.001, 2, 0, 1)),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_boundaries_get_no_warning(comm, name):
    cells, points = ORDINARY[name]
    kept = with_warnings(comm, cells, points, keep_slits=True)[0]
    msh, _ = repaired(comm, cells, points)
    assert measures(msh)[:2] == approx(measures(kept)[:2], rel=1e-9, abs=0)
    assert euler(msh) == {"slot": 2, "small hole": 0, "slender hole": 0}.get(name, 1)


def arcs(inner, outer):
    """Two rows of cells on one arc, which share its ends."""

    def row(n, radii):
        angles = np.linspace(0, 1, n + 1)
        points = np.concatenate([r * np.c_[np.cos(angles), np.sin(angles)] for r in radii])
        return [[i, i + 1, i + n + 2, i + n + 1] for i in range(n)], points

    return together(row(inner, (1, 0.8)), row(outer, (1.2, 1)))


@pytest.mark.parallel
@pytest.mark.parametrize("counts", [(2, 8), (3, 6), (6, 3), (3, 7), (7, 3), (4, 25), (10, 11)])
def test_two_polygons_on_one_arc_are_no_slender_hole(comm, counts):
    assert euler(cured(comm, *arcs(*counts))[2]) == 1


def test_a_hairline_notch_is_reported_as_a_gap(comm):
    _, messages = with_warnings(comm, *notched(2e-5))
    assert "gap of up to 2e-05" in messages[0]


@pytest.mark.parallel
def test_a_tolerance_spares_thin_cells_and_short_edges(comm):
    layers = boxes((0, 1, 0, 1e-7), (0, 1, 1e-7, 2e-7), (0, 1, 2e-7, 1), (1.001, 2, 0.3, 0.7))
    msh, _ = repaired(comm, *layers, tolerance=0.01)
    assert measures(msh)[0] == 4
    assert msh.topology.pieces[0] == 1
    x = ufl.SpatialCoordinate(msh)
    uh = solve_dirichlet(fem.functionspace(msh, ("VEM", 2)), x[0] * x[1])
    assert fem.errornorm(uh, x[0] * x[1], "L2") < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("tolerance", [-1, np.nan, np.inf, "0.1", True, [0.1], 0.25, 1e3])
def test_a_bad_tolerance_is_refused(comm, tolerance):
    with pytest.raises(MeshError, match="tolerance"):
        repaired(comm, *two_grids(0.01), tolerance=tolerance)
