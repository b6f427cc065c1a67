"""Surfaces of several charts, which are glued along their seams."""

import math

import numpy as np
import pytest
import ufl
from flawed_meshes import euler
from mpi4py import MPI
from support import area, boundary_condition, difference, integral, mass, orders, stiffness

from vem_petsc import MeshError, fem, mesh
from vem_petsc.fem.petsc import JacobiProblem, LinearProblem
from vem_petsc.surface import Chart, stereographic

PI = math.pi
ELLIPSOID_VOLUME = 4 / 3 * PI * 1.2 * 0.8


def box(x0, x1, y0, y1):
    return mesh.Polygon([(x0, y0), (x1, y0), (x1, y1), (x0, y1)])


def half_ellipsoid(sign, turn=0.0, warp=0.0, scale=1.0, shift=0.0):
    """Half of the ellipsoid with the semi-axes 1.2, 1 and 0.8, in a stereographic chart.

    The disk is first warped by a Möbius map, which changes the speed on its rim, and then turned.
    """

    def position(s):
        denominator = 1 + 2 * warp * s[0] + warp**2 * ufl.dot(s, s)
        warped_x = ((1 + warp**2) * s[0] + warp * (1 + ufl.dot(s, s))) / denominator
        warped_y = (1 - warp**2) * s[1] / denominator
        a = math.cos(turn) * warped_x - math.sin(turn) * warped_y
        b = math.sin(turn) * warped_x + math.cos(turn) * warped_y
        point = ufl.as_vector([2.4 * a, 2 * b, 0.8 * sign * (1 - a * a - b * b)])
        return scale * point / (1 + a * a + b * b) + ufl.as_vector([shift] * 3)

    return Chart(position)


def ellipsoid(comm, n, **options):
    north = half_ellipsoid(1, **options)
    south = half_ellipsoid(-1, turn=0.4, warp=0.25, **options)
    return mesh.create_atlas(comm, [(south, mesh.Disk(), n), (north, mesh.Disk(), n // 2 + 1)])


def moebius(comm, n):
    def position(s):
        distance = 1 + s[1] * ufl.cos(s[0] / 2)
        return distance * ufl.cos(s[0]), distance * ufl.sin(s[0]), s[1] * ufl.sin(s[0] / 2)

    return mesh.create_atlas(comm, [(Chart(position), box(0, 2 * PI, -0.4, 0.4), n)])


def cylinder(end=2 * PI):
    return Chart(lambda s: (ufl.cos(s[0]), ufl.sin(s[0]), s[1])), box(0, end, 0, 1)


SURFACES = {  # With their Euler characteristics.
    "torus": (lambda comm, n: mesh.create_torus(comm, 1, 0.5, n), 0),
    "cubed sphere": (lambda comm, n: mesh.create_cubed_sphere(comm, math.ceil(n / 6)), 2),
    "ellipsoid": (ellipsoid, 2),
    "moebius": (moebius, 0),
}


def perimeter(msh):
    return integral(1 * ufl.ds(msh, degree=12))


def volume(msh, centre=0.0):
    """The enclosed volume, by the divergence theorem. It is negative if the cells face inward."""
    x = ufl.SpatialCoordinate(msh) - ufl.as_vector([centre] * 3)
    return integral(ufl.dot(x, ufl.CellNormal(msh)) / 3 * ufl.dx(degree=20))


def mismatch(msh):
    """The largest gap between the cells at an edge, at equal parameters. It needs one rank."""
    polygons = msh.geometry.cells.polygons
    topology = msh.topology
    t = np.where(topology.is_reversed[:, None], [0.9, 0.45, 0], [0.1, 0.55, 1])
    points = msh.geometry.locate(polygons.owners, polygons.trace(np.arange(len(t)), t)[0])
    return np.abs(points - points[topology.edge_sides[topology.side_edges]]).max()


def forms(msh, k):
    """The problem −Δu + u = f with a known solution: a, L, the conditions and that solution."""
    V = fem.functionspace(msh, ("VEM", k))
    x = ufl.SpatialCoordinate(msh)
    exact = ufl.sin(2 * x[0] + x[2]) * ufl.exp(x[1])
    L = (exact - ufl.div(ufl.grad(exact))) * ufl.TestFunction(V) * ufl.dx
    return stiffness(V) + mass(V), L, [boundary_condition(V, exact)], exact


@pytest.mark.parametrize("name", SURFACES)
def test_every_order_is_reached(name):
    meshes = [SURFACES[name][0](MPI.COMM_SELF, n) for n in (120, 480)]
    for k in (1, 2, 3, 4):
        errors = []
        for msh in meshes:
            a, L, bcs, exact = forms(msh, k)
            errors.append(fem.errornorm(LinearProblem(a, L, bcs=bcs).solve(), exact))
        assert orders(errors)[0] > k + 0.7
        assert errors[1] < 2 / 8**k


@pytest.mark.parametrize("name", SURFACES)
@pytest.mark.parametrize("n", [1, 2, 3, 5, 13, 50])
def test_seams_conform_on_any_mesh(name, n):
    create, characteristic = SURFACES[name]
    msh = create(MPI.COMM_SELF, n)
    assert euler(msh) == characteristic
    assert mismatch(msh) < 1e-9
    starts, ends = msh.topology.edge_vertices.T
    assert (starts != ends).all()
    assert msh.topology.is_exterior.any() == (name == "moebius")
    if name != "moebius":
        exact = {"torus": PI**2 / 2, "cubed sphere": 4 * PI / 3, "ellipsoid": ELLIPSOID_VOLUME}[
            name
        ]
        assert volume(msh) == pytest.approx(exact, rel=1e-3 if n < 13 else 1e-7)


@pytest.mark.parallel
def test_areas(comm):
    assert area(mesh.create_torus(comm, 3, 0.5, 40)) == pytest.approx(6 * PI**2, rel=1e-9)
    assert area(mesh.create_cubed_sphere(comm, 9, radius=2)) == pytest.approx(16 * PI, rel=1e-9)
    assert area(mesh.create_sphere(comm, (70, 45))) == pytest.approx(4 * PI, rel=1e-9)


@pytest.mark.parallel
def test_the_jacobi_iteration_gives_a_spherical_harmonic_on_the_cubed_sphere(comm):
    sphere = mesh.create_cubed_sphere(comm, 16)
    V = fem.functionspace(sphere, ("VEM", 3))
    x = ufl.SpatialCoordinate(sphere)
    a = stiffness(V) + mass(V)
    L = x[0] * x[1] * x[2] * ufl.TestFunction(V) * ufl.dx
    problem = JacobiProblem(a, L)
    assert fem.errornorm(problem.solve(), x[0] * x[1] * x[2] / 13) < 1e-4
    assert difference(problem.u, LinearProblem(a, L).solve()) < 1e-10
    assert problem.sweeps <= 30


@pytest.mark.parallel
def test_a_torus_of_one_cell_solves(comm):
    V = fem.functionspace(mesh.create_torus(comm, 2, 1, 1), ("VEM", 3))
    uh = JacobiProblem(stiffness(V) + mass(V), 2 * ufl.TestFunction(V) * ufl.dx).solve()
    assert np.abs(uh.x.array - 2).max(initial=0) < 1e-9


def test_equal_hemispheres_gain_no_vertices():
    sphere = mesh.create_sphere(MPI.COMM_SELF, 50)
    disk = mesh.create_voronoi(MPI.COMM_SELF, mesh.Disk(), 50)
    assert len(sphere.topology.side_edges) == 2 * len(disk.topology.side_edges)
    assert volume(sphere) == pytest.approx(4 * PI / 3)


def test_seams_have_no_tiny_edges():
    for msh in (
        mesh.create_sphere(MPI.COMM_SELF, (300, 301)),
        mesh.create_torus(MPI.COMM_SELF, 1, 0.4, 600),
    ):
        starts, ends = msh.geometry.x[msh.topology.edge_vertices.T]
        lengths = np.linalg.norm(ends - starts, axis=1)
        assert lengths.min() > 0.03 * lengths.mean()


@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0.0), (6e6, 0.0), (10.0, 4e6)])
def test_any_scale_and_place(scale, shift):
    msh = ellipsoid(MPI.COMM_SELF, 30, scale=scale, shift=shift)
    assert euler(msh) == 2
    assert volume(msh, shift) == pytest.approx(ELLIPSOID_VOLUME * scale**3, rel=1e-6)


@pytest.mark.parallel
def test_t_junctions_and_partial_overlaps_pass_the_patch_test(comm):
    flat = Chart(lambda s: (s[0], s[1], 0))
    mirrored = Chart(lambda s: (2 - 2 * s[0], s[1], 0))
    patches = [
        (flat, box(0, 1, 0, 1), 7),
        (mirrored, box(0, 0.5, -0.3, 0.4), 12),
        (flat, box(1, 1.5, 0.4, 0.8), 3),
    ]
    msh = mesh.create_atlas(comm, patches)
    assert euler(msh) == 1
    assert perimeter(msh) == pytest.approx(6.6)
    assert integral(ufl.CellNormal(msh)[2] * ufl.dx) == pytest.approx(1.9)

    V = fem.functionspace(msh, ("VEM", 2))
    x = ufl.SpatialCoordinate(msh)
    exact = x[0] ** 2 + x[0] * x[1]
    L = -2 * ufl.TestFunction(V) * ufl.dx
    uh = JacobiProblem(stiffness(V), L, bcs=[boundary_condition(V, exact)]).solve()
    assert fem.errornorm(uh, exact) < 1e-9


def test_a_can_joins_straight_sides_to_arcs_at_a_crease():
    bottom = Chart(lambda s: (s[0], s[1], 0)), mesh.Disk(), 5
    top = Chart(lambda s: (s[0], s[1], 1)), mesh.Disk(), 14
    can = mesh.create_atlas(MPI.COMM_SELF, [bottom, top, (*cylinder(), 20)])
    assert mismatch(can) < 1e-9
    assert (area(can), volume(can)) == pytest.approx((4 * PI, PI))


def test_very_different_speeds_on_a_single_edge():
    stretched = Chart(lambda s: (s[0], (ufl.exp(6 * s[1]) - 1) / math.expm1(6), 0))
    flat = Chart(lambda s: (s[0], s[1], 0))
    patches = [(flat, box(0, 1, 0, 1), 1), (stretched, box(1, 2, 0, 1), 1)]
    msh = mesh.create_atlas(MPI.COMM_SELF, patches)
    assert mismatch(msh) < 2e-9
    assert (area(msh), perimeter(msh)) == pytest.approx((2, 6), rel=1e-4)


def test_each_closed_surface_faces_outward():
    halves = [half_ellipsoid(sign, shift=c) for sign, c in ((1, 0), (-1, 5), (-1, 0), (1, 5))]
    msh = mesh.create_atlas(MPI.COMM_SELF, [(half, mesh.Disk(), 9) for half in halves])
    assert volume(msh) == pytest.approx(2 * ELLIPSOID_VOLUME, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("gap", [1e-2, 1e-7])
def test_a_near_miss_is_reported_with_its_gap(comm, gap):
    patches = [
        (stereographic("north"), mesh.Disk(), 20),
        (stereographic("south", 1 + gap), mesh.Disk(), 29),
    ]
    with pytest.raises(MeshError, match=f"patch 0 nearly meets patch 1.* gap of {gap} "):
        mesh.create_atlas(comm, patches)
    apart = mesh.create_atlas(comm, patches, allow_gaps=True)
    assert perimeter(apart) == pytest.approx(2 * PI * (2 + gap))


@pytest.mark.parametrize(
    ("end", "message"),
    [(6.28, "nearly meets itself.* 0.00319"), (6.2832, "overlaps itself.* 1.47e-05")],
)
def test_a_chart_that_nearly_meets_itself(end, message):
    with pytest.raises(MeshError, match=message):
        mesh.create_atlas(MPI.COMM_SELF, [(*cylinder(end), 30)])


def test_a_narrow_strip_is_no_near_miss():
    strip = mesh.create_atlas(MPI.COMM_SELF, [(cylinder()[0], box(0, 2 * PI, 0, 1e-3), 30)])
    assert perimeter(strip) == pytest.approx(4 * PI)


@pytest.mark.parametrize(
    ("patches", "message"),
    [
        ([], "at least one patch"),
        ([cylinder()], r"patch 0 must be \(chart, region, num_cells\)"),
        ([(*cylinder(), 0)], "cells of patch 0 must be a positive integer"),
        ([(*cylinder(), 3), (None, mesh.Disk(), 3)], "every patch has a chart"),
        ([(stereographic("north"), mesh.Disk(), n) for n in (3, 8)], "patch 0 overlaps patch 1"),
        ([(Chart(lambda s: (s[0], s[0] * s[1], 0)), box(0, 1, 0, 1), 4)], "patch 0.*degenerate"),
    ],
)
def test_bad_patches(comm, patches, message):
    with pytest.raises(MeshError, match=message):
        mesh.create_atlas(comm, patches)


def test_a_torus_needs_a_hole(comm):
    with pytest.raises(MeshError, match="minor_radius < major_radius"):
        mesh.create_torus(comm, 1, 2, 10)
