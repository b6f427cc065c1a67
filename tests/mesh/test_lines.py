"""Meshes whose edges follow lines, and shapely's polygons as regions."""

import numpy as np
import pytest
import shapely
import ufl
from meshing import SHAPES, SQUARE, check_mesh_of, check_round_mesh, points_of, roundness
from mpi4py import MPI
from support import area, boundary_condition, integral, orders, stiffness

from vem_petsc import fem, mesh, surface
from vem_petsc.errors import MeshError
from vem_petsc.fem.petsc import LinearProblem

BOX = shapely.Polygon(SQUARE)
DIAMOND = np.array([(1, 0), (0, 1), (-1, 0), (0, -1), (1, 0)])
X = np.linspace(0, 1, 30)
RIVER = np.c_[X, 0.5 + 0.2 * np.sin(7 * X)]

# Each case has its lines, and their length if shapely's union cannot tell it.
NETWORKS = {
    "river": ([RIVER, [(0.3, 1), RIVER[12]]], None),
    "star": ([[(0.1, 0.2), (0.7, 0.8)], [(0.1, 0.8), (0.7, 0.2)], [(0.4, 0), (0.4, 1)]], None),
    "junction": ([[(0, 0.1), (0.9, 0.4)], [(0.3, 0.2), (0.3, 0.9)]], 0.9**0.5 + 0.7),
    "overlaps": ([[(0, 0), (0.6, 0.8)], [(0.3, 0.4), (0.75, 1)], [(0.6, 0.8), (0, 0)]], 1.25),
    "loops": ([0.5 + 0.3 * DIAMOND, 0.5 + 0.02 * DIAMOND, [(0.52, 0.5), (0.54, 0.5)]], None),
    "dashes": ([[(x, 0.5), (x + 0.02, 0.5)] for x in (0.1, 0.14, 0.5, 0.8)], None),
    "boundary": ([[(0.2, 0), (0.7, 0), (0.7, 0.5), (1, 1)]], None),
}

for_both_generators = pytest.mark.parametrize(
    "create", [mesh.create_voronoi, mesh.create_triangulation]
)


def length_along(msh, lines):
    """The length in the chart of the edges that are located on the lines."""
    edges = mesh.locate_edges_along(msh, lines)
    assert edges.dtype == np.int32
    assert (np.diff(edges) > 0).all()
    owned = edges[edges < msh.topology.index_map(1).size_local]
    chords = msh.topology.polygons.chords[msh.topology.edge_sides[owned]]
    return msh.comm.allreduce(np.linalg.norm(chords, axis=1).sum())


def length_of(lines):
    return shapely.union_all([shapely.LineString(line) for line in lines]).length


@for_both_generators
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-6, 0), (1e3, (4e5, 5e6))])
@pytest.mark.parametrize("name", NETWORKS)
def test_edges_follow_the_lines(create, name, scale, shift):
    lines, length = NETWORKS[name]
    length = scale * (length or length_of(lines))
    lines = [scale * np.array(line) + shift for line in lines]
    region = shapely.Polygon(scale * SQUARE + shift)
    msh = create(MPI.COMM_SELF, region, 150, lines=lines)

    cells = msh.geometry.cells
    check_mesh_of(region, cells)
    assert len(cells) == pytest.approx(150, rel=0.1)
    assert roundness(cells.polygons).min() > 0.04
    assert length_along(msh, lines) == pytest.approx(length, rel=1e-10, abs=0)
    assert np.isin(np.concatenate(lines) @ [1, 1j], cells.polygons.corners @ [1, 1j]).all()


@for_both_generators
@pytest.mark.parametrize("count", [1, 80])
@pytest.mark.parametrize("region", [mesh.Disk(3), mesh.Sector(4, 3), mesh.Sector(2 * np.pi, 3)])
def test_lines_reach_an_arc(create, region, count):
    along_arc = points_of(3 * np.exp(1j * np.array([0.3, 0.5, 0.6, 1.5])))
    near_arc = points_of(np.array([1, 2.999 * np.exp(2j), 3 * np.exp(3.5j)]))
    msh = create(MPI.COMM_SELF, region, count, lines=[along_arc, near_arc])
    check_round_mesh(region, msh.geometry.cells)
    for line in (along_arc, near_arc):
        assert length_along(msh, line) == pytest.approx(length_of([line]), 1e-12)


@for_both_generators
def test_a_line_may_end_on_both_sides_of_a_slit(create):
    region = mesh.Sector(2 * np.pi)
    msh = create(MPI.COMM_SELF, region, 60, lines=0.5 * DIAMOND)
    check_round_mesh(region, msh.geometry.cells)
    assert length_along(msh, 0.5 * DIAMOND) == pytest.approx(8**0.5, 1e-12)


@for_both_generators
def test_shapely_gives_regions_and_lines(create):
    pieces = [SHAPES["ring"], shapely.box(2, 0, 3, 1), shapely.box(4, 0, 5, 1)]
    region = shapely.MultiPolygon(pieces)
    check_mesh_of(region, create(MPI.COMM_SELF, region, 40).geometry.cells)

    fault = region & shapely.LineString([(0, 0.3), (3, 0.6)])
    ring = shapely.LinearRing([2.5, 0.8] + 0.1 * DIAMOND)
    msh = create(MPI.COMM_SELF, region, 100, lines=[fault, ring])
    check_mesh_of(region, msh.geometry.cells)
    for line in (fault, ring):
        assert length_along(msh, line) == pytest.approx(line.length, 1e-12)


def test_a_patch_of_an_atlas_may_be_a_polygon_of_shapely():
    assert area(mesh.create_atlas(MPI.COMM_SELF, [(None, SHAPES["L"], 9)])) == pytest.approx(3)


@for_both_generators
def test_an_empty_list_of_lines_changes_nothing(create):
    plain, empty = (create(MPI.COMM_SELF, BOX, 30, lines=lines) for lines in (None, []))
    assert np.array_equal(plain.geometry.x, empty.geometry.x)


def test_a_narrow_gap_gets_short_cells():
    lines = [[(0, y), (1, y + 0.1)] for y in (0.5, 0.501)]
    msh = mesh.create_voronoi(MPI.COMM_SELF, BOX, 400, lines=lines)
    assert msh.h(2, np.arange(msh.topology.index_map(2).size_local)).max() < 0.15


def test_coarse_triangles_on_a_straight_line_are_not_flat():
    for a, b, c, d in np.random.default_rng(0).random((60, 4, 2)):
        line = a + np.array([0, 0.3, 0.4, 0.8, 1])[:, None] * (b - a)
        msh = mesh.create_triangulation(MPI.COMM_SELF, BOX, 5, lines=[line, [c, line[2], d]])
        check_mesh_of(BOX, msh.geometry.cells)
        assert roundness(msh.topology.polygons).min() > 1e-6


def test_cells_beside_a_line_have_the_size_that_is_asked_for():
    msh = mesh.create_voronoi(MPI.COMM_SELF, BOX, 300, size=lambda x: 0.3 + x[0], lines=RIVER)
    polygons = msh.topology.polygons
    middles = np.bincount(polygons.owners, polygons.corners[:, 0]) / polygons.sizes
    low, high = np.percentile(polygons.areas() / (0.3 + middles) ** 2, [5, 95])
    assert high / low < 1.6
    assert length_along(msh, RIVER) == pytest.approx(length_of([RIVER]), 1e-12)


def test_only_edges_that_are_covered_are_located():
    msh = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    assert length_along(msh, [(0, 0), (0.5, 0), (0.5, 0.5)]) == 1  # Not the diagonal.
    assert length_along(msh, [(0, 0), (0.1, 0), (0.2, 0), (0.9, 0)]) == 0.5
    assert length_along(msh, [[(0, 0), (0.2, 0)], [(0.3, 0), (0.5, 0)]] * 2) == 0
    assert length_along(msh, [(0, 0), (0.1, 0.05), (0.25, 0), (0.4, 0.05), (0.5, 0)]) == 0
    assert length_along(msh, []) == 0

    disk = mesh.create_triangulation(MPI.COMM_SELF, mesh.Disk(), 10)
    polygons = disk.topology.polygons
    arc = polygons.curved[0]
    assert length_along(disk, polygons.corners[[arc, polygons.following[arc]]]) == 0


@for_both_generators
def test_two_materials_converge_at_the_full_order(comm, create):
    errors = []
    for count in (100, 400):
        msh = create(comm, BOX, count, lines=[(0.3, 0), (0.7, 1)])
        x = ufl.SpatialCoordinate(msh)
        across = x[0] - 0.3 - 0.4 * x[1]
        kappa = ufl.conditional(across > 0, 10.0, 1.0)
        potential = ufl.sin(3 * across) * ufl.exp(x[1])
        exact = potential / kappa

        V = fem.functionspace(msh, ("VEM", 2))
        L = -ufl.div(ufl.grad(potential)) * ufl.TestFunction(V) * ufl.dx
        uh = LinearProblem(stiffness(V, kappa), L, bcs=[boundary_condition(V, exact)]).solve()
        errors.append(integral((uh - exact) ** 2 * ufl.dx) ** 0.5)
    assert orders(errors)[0] > 2.7


@pytest.mark.parallel(2, 3)
@for_both_generators
def test_any_number_of_ranks_gives_one_mesh(comm, create):
    lines, _ = NETWORKS["river"]
    chart = surface.monge(lambda s: s[0] * s[1])
    corners = []
    for communicator in (comm, MPI.COMM_SELF):
        msh = create(communicator, BOX, 80, chart=chart, lines=lines)
        local_corners = msh.topology.polygons.corners @ [1, 1j]
        corners.append(np.sort(np.concatenate(communicator.allgather(local_corners))))
        for level in (msh, mesh.refine(msh)):
            assert length_along(level, lines) == pytest.approx(length_of(lines), 1e-12)
    assert np.array_equal(*corners)


@pytest.mark.parallel
@for_both_generators
@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ([[(0, 0), (1, 0)], [(0, 0), (0, 2)]], r"line 1 leaves the region.* \(0, 0\) and \(0, 2\)"),
        ([(0, 0.5), (1, 0.5)], "line 0 leaves the region, or crosses a hole"),
        ([(0, 0), (np.nan, 0)], "point 1 of line 0 is not finite"),
        ([(0, 0), (0, 0)], r"two different points, but has only \(0, 0\)"),
        ([(0, 0), (1e-13, 0)], "too short"),
        ([[(0, 0, 0), (1, 0, 0)]], r"shape \(n, 2\), not \(2, 3\)"),
        ([[(0, 0), (1,)]], "pairs of real numbers"),
        (BOX, "not a Polygon"),
        (3, "lists of points"),
    ],
)
def test_bad_lines_are_refused_on_every_rank(comm, create, lines, message):
    with pytest.raises(MeshError, match=message):
        create(comm, SHAPES["ring"], 20, lines=lines)


@pytest.mark.parallel
def test_lines_are_not_located_in_several_charts(comm):
    with pytest.raises(MeshError, match="several charts"):
        mesh.locate_edges_along(mesh.create_sphere(comm, 20), RIVER)
