"""Periodic meshes, and charts whose boundary meets itself."""

import numpy as np
import pytest
import ufl
from flawed_meshes import euler, grid, halved, with_warnings
from mesh_files import measures, read
from mpi4py import MPI
from pytest import approx
from support import integral, interpolated, mass, mesh_from_root, orders, stiffness

from vem_petsc import MeshError, fem, io, mesh, plot, surface
from vem_petsc.fem.petsc import LinearProblem

pytestmark = pytest.mark.timeout(120)

TAU = 2 * np.pi
SQUARE = mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])
BOTH = [(1, 0), (0, 1)]


def wave(x):
    """A periodic function that has a flux through every side of the unit square."""
    return ufl.sin(TAU * x[0] + 1) * ufl.cos(TAU * x[1] + 2)


def error(msh, order, solution=wave):
    """The L² error in −Δu + u = f, without boundary conditions."""
    V = fem.functionspace(msh, ("VEM", order))
    exact = solution(ufl.SpatialCoordinate(msh))
    load = (exact - ufl.div(ufl.grad(exact))) * ufl.TestFunction(V) * ufl.dx
    return fem.errornorm(LinearProblem(stiffness(V) + mass(V), load).solve(), exact, "L2")


@pytest.mark.parallel
@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_doubly_periodic_voronoi_mesh_converges(comm, order):
    meshes = [mesh.make_periodic(mesh.create_voronoi(comm, SQUARE, n), BOTH) for n in (150, 600)]
    assert measures(meshes[0]) == approx((150, 1, 0))
    assert euler(meshes[0]) == 0
    assert orders([error(msh, order) for msh in meshes]) > order + 0.8


@pytest.mark.parallel(2, 3, 8)
@pytest.mark.parametrize("kind", list(mesh.CellType))
def test_two_cells_across_and_refinement(comm, kind):
    def refined(comm):
        msh = mesh.make_periodic(mesh.create_unit_square(comm, 2, 2, kind), BOTH)
        assert euler(msh) == 0
        assert msh.topology.index_map(0).size_global == 4
        return mesh.refine(mesh.refine(msh))

    direct = mesh.make_periodic(mesh.create_unit_square(MPI.COMM_SELF, 8, 8, kind), BOTH)
    assert error(refined(comm), 3) == approx(error(direct, 3))
    assert error(direct, 3) < 2e-3


@pytest.mark.parallel
def test_a_hexagon_has_three_shifts(comm):
    corners = np.c_[np.cos(TAU * np.arange(6) / 6), np.sin(TAU * np.arange(6) / 6)]
    shifts = corners[:3] + corners[1:4]
    msh = mesh.make_periodic(mesh.create_voronoi(comm, mesh.Polygon(corners), 30), shifts)
    assert measures(msh)[2] == 0
    assert euler(msh) == 0


@pytest.mark.parallel
def test_one_direction_at_a_time_with_tags(comm):
    msh = mesh.create_voronoi(comm, SQUARE, 40)
    markers = {1: lambda x: x[0] < 1e-9, 2: lambda x: x[0] > 1 - 1e-9, 3: lambda x: x[1] < 1e-9}
    edges_by_tag = {value: mesh.locate_entities_boundary(msh, 1, m) for value, m in markers.items()}

    values = np.repeat(list(edges_by_tag), [len(edges) for edges in edges_by_tag.values()])
    facets = mesh.meshtags(msh, 1, np.concatenate(list(edges_by_tag.values())), values)
    cells = mesh.meshtags(msh, 2, mesh.locate_entities(msh, 2, lambda x: x[0] < 0.5), 7)
    corner = mesh.meshtags(msh, 0, mesh.locate_entities(msh, 0, lambda x: x[0] + x[1] > 1.999), 5)
    area = integral(1 * ufl.dx(7, domain=msh, subdomain_data=cells))

    channel, facets, cells, corner = mesh.make_periodic(msh, [(1, 0)], facets, cells, corner)
    assert measures(channel) == approx((40, 1, 2))
    assert measures(msh)[2] == approx(4)
    assert integral(1 * ufl.ds(3, domain=channel, subdomain_data=facets)) == approx(1)
    assert integral(1 * ufl.dx(7, domain=channel, subdomain_data=cells)) == approx(area)
    assert list(facets.find(1)) == list(facets.find(2))
    assert comm.allreduce(len(facets.find(1))) > 6
    assert comm.allreduce(len(corner.indices)) > 0
    assert all(channel.geometry.x[corner.indices, 1] == 1)

    torus = mesh.make_periodic(channel, (0, 1))
    assert error(torus, 2) == approx(error(mesh.make_periodic(msh, BOTH), 2))


@pytest.mark.parallel(3, 8)
def test_markers_find_glued_entities_from_either_side(comm):
    msh = mesh.make_periodic(mesh.create_unit_square(comm, 4, 3), BOTH)

    def count(dim, marker):
        entities = mesh.locate_entities(msh, dim, marker)
        return comm.allreduce(int((entities < msh.topology.index_map(dim).size_local).sum()))

    for side in (lambda x: x[0] < 0.3, lambda x: x[0] > 0.7):
        assert [count(dim, side) for dim in range(3)] == [6, 12, 6]


def signed_areas(rows, _, points):
    """The areas of the cells of `plot.vtk_mesh`, whose rows are a size and then the points."""
    areas = []
    start = 0
    while start < len(rows):
        x, y, _ = points[rows[start + 1 : start + 1 + rows[start]]].T
        areas.append((x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2)
        start += 1 + rows[start]
    return np.array(areas)


@pytest.mark.parallel(3, 8)
@pytest.mark.parametrize("count", [6, 40])
def test_output_leaves_every_cell_in_its_place(comm, folder, count):
    msh = mesh.make_periodic(mesh.create_voronoi(comm, SQUARE, count), BOTH)
    u = interpolated(fem.functionspace(msh, ("VEM", 2)), wave(ufl.SpatialCoordinate(msh)))
    io.write_mesh(folder / "a.off", msh)
    with io.VTKFile(comm, folder / "a.pvd") as file:
        file.write_mesh(msh, data=[u])
    for name in ("a.off", "a_000000.pvtu"):
        assert measures(read(comm, folder / name).mesh) == approx((count, 1, 4))

    areas = signed_areas(*plot.vtk_mesh(msh))
    assert (areas > 0).all()
    assert comm.allreduce(areas.sum()) == approx(1)
    rows, _, points = plot.vtk_mesh(msh, 1)
    lengths = np.linalg.norm(points[rows[1::3]] - points[rows[2::3]], axis=1)
    assert (lengths < 2 / np.sqrt(count)).all()

    with pytest.raises(MeshError, match="periodic seam.*VTKFile"):
        plot.vtk_mesh(u.function_space)
    values = fem.evaluate(u, [(0, 0.3), (1, 0.3), (0.6, 0), (0.6, 1)])
    assert values[::2] == approx(values[1::2])


@pytest.mark.parallel
def test_periodic_surfaces(comm):
    hills = surface.monge(lambda s: 0.1 * ufl.sin(TAU * s[0]) * ufl.cos(TAU * s[1]))
    meshes = [mesh.create_voronoi(comm, SQUARE, n, chart=hills) for n in (100, 400)]
    assert orders([error(mesh.make_periodic(msh, BOTH), 2) for msh in meshes]) > 2.7

    cells, points = grid(5)
    points = np.c_[points + np.array([0.1, 0.3]), np.sin(TAU * points).prod(axis=1) / 10]
    faces = mesh.make_periodic(mesh_from_root(comm, halved(cells), np.float32(points)), BOTH)
    assert measures(faces)[2] == 0
    assert faces.topology.index_map(0).size_global == 25


@pytest.mark.parallel
@pytest.mark.parametrize(
    "n, shifts, message",
    [
        (1, BOTH, "spans a whole period; refine"),
        (4, [(2, 0)], r"shift \(2, 0, 0\) carries no part"),
        (4, [(0.5, 0)], "carries no part"),
        (4, [(1, 0), (0, 1.001)], "within 0.001 of another part"),
        (4, [(1, np.nan)], "shifts must be"),
        (4, [], "shifts must be"),
    ],
)
def test_refusals(comm, n, shifts, message):
    with pytest.raises(MeshError, match=message):
        mesh.make_periodic(mesh.create_unit_square(comm, n, 4), shifts)


def revolved(radius, height):
    """The chart in which s[0] goes once round the z axis."""
    return surface.Chart(
        lambda s: (radius(s) * ufl.cos(TAU * s[0]), radius(s) * ufl.sin(TAU * s[0]), height(s))
    )


# Each chart, with the length of its boundary once it is glued.
CLOSING = {
    "cylinder": (revolved(lambda s: 1, lambda s: s[1]), 2 * TAU),
    "cone": (revolved(lambda s: 1 + s[1], lambda s: s[1]), 3 * TAU),
    "torus": (revolved(lambda s: 2 + ufl.cos(TAU * s[1]), lambda s: ufl.sin(TAU * s[1])), 0),
    "Möbius strip": (
        revolved(
            lambda s: 1 + (s[1] - 0.5) / 10 * ufl.cos(np.pi * s[0]),
            lambda s: (s[1] - 0.5) / 10 * ufl.sin(np.pi * s[0]),
        ),
        2 * TAU,
    ),
}
GENERATORS = {
    "square": lambda comm, chart: mesh.create_unit_square(comm, 6, 5, chart=chart),
    "voronoi": lambda comm, chart: mesh.create_voronoi(comm, SQUARE, 30, chart=chart),
    "arrays": lambda comm, chart: mesh_from_root(comm, *grid(5), chart=chart),
}


@pytest.mark.parallel
@pytest.mark.parametrize("generator", GENERATORS)
@pytest.mark.parametrize("name", CLOSING)
def test_a_chart_that_meets_itself_warns_and_can_be_glued(comm, name, generator):
    chart, boundary = CLOSING[name]
    with pytest.warns(UserWarning, match="meets itself.*create_atlas.*make_periodic") as caught:
        msh = GENERATORS[generator](comm, chart)
    assert len(caught) == 1
    glued = mesh.make_periodic(msh, [(0, 0, 0)])
    assert measures(glued)[2] == approx(boundary, rel=1e-2)
    assert euler(glued) == 0


@pytest.mark.parallel
def test_charts_that_stay_open_and_slits_get_no_warning(comm):
    trough = surface.Chart(lambda s: (ufl.cos(6 * s[0]), ufl.sin(6 * s[0]), s[1] / 1000))
    assert euler(mesh.create_unit_square(comm, 6, 2, chart=trough)) == 1
    slit = mesh.create_voronoi(comm, mesh.Sector(TAU), 20, chart=surface.stereographic("north"))
    assert measures(slit)[2] == approx(TAU + np.pi)
    assert with_warnings(comm, *grid(4), chart=CLOSING["cone"][0], keep_slits=True)[1] == []
