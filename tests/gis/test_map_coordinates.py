"""Areas, points and heights on the map of a terrain."""

import numpy as np
import pytest
import shapely
import ufl
from support import integral, interpolated

from vem_petsc import FormError, MeshError, fem, mesh, surface

pytestmark = pytest.mark.parallel

POINTS = np.array([[600_123.0, 5_199_789.0], [600_555.5, 5_199_650.0], [600_000.0, 5_200_000.0]])


def test_the_map_area_of_a_terrain_is_that_of_its_region(comm, hills):
    msh = mesh.create_voronoi(comm, hills.region, 30, chart=hills.chart)
    assert integral(1 * fem.map_area(msh)) == pytest.approx(600 * 400, rel=1e-12)
    assert integral(1 * ufl.dx(msh)) > 1.05 * 600 * 400


def test_the_map_area_takes_tags_and_metadata(comm):
    chart = surface.monge(lambda s: s[0] ** 2 + 2 * s[1])
    msh = mesh.create_rectangle(comm, [(0, 0), (3, 1)], (3, 2), chart=chart)
    cells = np.arange(msh.topology.index_map(2).size_local)
    columns = mesh.compute_midpoints(msh, 2, cells)[:, 0].astype(np.int32)
    dA = fem.map_area(msh)(subdomain_data=mesh.meshtags(msh, 2, cells, columns))
    x = ufl.SpatialCoordinate(msh)[0]

    assert integral(x * dA(1)) == pytest.approx(1.5)
    assert integral(x * dA((0, 2))) == pytest.approx(3)
    assert integral(x * (dA(0) + dA(1))) == pytest.approx(2)
    assert integral(x**6 * dA(0, degree=8)) == pytest.approx(1 / 7, rel=1e-12)
    assert integral(x**6 * dA(0, degree=0)) != pytest.approx(1 / 7, rel=1e-3)


def test_on_a_plane_mesh_the_map_area_is_dx(comm):
    msh = mesh.create_voronoi(comm, shapely.box(0, 0, 2, 1), 5)
    assert fem.map_area(msh) == ufl.dx(msh)


def test_two_coordinates_find_a_point_of_a_terrain(comm, hills):
    msh = mesh.create_voronoi(comm, hills.region, 30, chart=hills.chart)
    x = ufl.SpatialCoordinate(msh)
    u = interpolated(fem.functionspace(msh, ("VEM", 1)), x[0] - 2 * x[1])
    expected = POINTS @ [1, -2]

    assert fem.evaluate(u, POINTS) == pytest.approx(expected, abs=1e-6)
    assert np.isnan(fem.evaluate(u, [0.0, 0.0]))
    own = POINTS if comm.rank == 0 else []
    assert fem.evaluate(u, own) == pytest.approx(expected[: len(own)], abs=1e-6)
    heights = hills.height(*POINTS.T)
    assert integral(x[2] * fem.point_measure(msh, POINTS)) == pytest.approx(heights.sum())
    with pytest.raises(FormError, match=r"the point \(1, 2\) is not on the mesh"):
        fem.point_measure(msh, [(1, 2)])

    cells = np.arange(2)
    middles = mesh.compute_midpoints(msh, 2, cells)[:, :2]
    assert u.eval(middles, cells)[:, 0] == pytest.approx(middles @ [1, -2], abs=1e-6)


def test_two_coordinates_find_a_point_of_a_river(comm, hills):
    course = [(600_100, 5_199_700), (600_500, 5_199_900)]
    msh = mesh.create_voronoi(comm, hills.region, 30, chart=hills.chart, lines=course)
    river, *_ = mesh.create_submesh(msh, 1, mesh.locate_edges_along(msh, course))
    x = ufl.SpatialCoordinate(river)
    u = interpolated(fem.functionspace(river, ("VEM", 1)), x[0])
    gauge = (600_200, 5_199_750)

    assert fem.evaluate(u, [gauge]) == pytest.approx([600_200], abs=1e-6)
    assert integral(x[2] * fem.point_measure(river, [gauge])) == pytest.approx(hills.height(*gauge))


def test_two_coordinates_are_not_enough_on_another_chart(comm):
    msh = mesh.create_voronoi(comm, mesh.Disk(), 10, chart=surface.stereographic("north"))
    with pytest.raises(ValueError, match="Monge"):
        fem.evaluate(fem.Function(fem.functionspace(msh, ("DG", 0))), [(0.1, 0.1)])


def test_the_elevation_is_the_spline_with_its_derivatives(comm, hills):
    msh = mesh.create_voronoi(comm, hills.region, 60)
    z = hills.elevation(msh)
    vertices = msh.geometry.x[:, :2]
    bed = interpolated(fem.functionspace(msh, ("VEM", 1)), z)
    assert fem.evaluate(bed, vertices) == pytest.approx(hills.height(*vertices.T), rel=1e-12)

    slopes = mesh.create_voronoi(comm, hills.region, 60, chart=hills.chart)
    stretch = ufl.sqrt(1 + ufl.dot(ufl.grad(z), ufl.grad(z)))
    area = integral(1 * ufl.dx(slopes, degree=8))
    assert integral(stretch * ufl.dx(degree=8)) == pytest.approx(area, rel=1e-10)

    on_edges = integral(z("+") * ufl.dS)
    assert integral(z("-") * ufl.dS) == pytest.approx(on_edges, rel=1e-12)
    assert integral(z * ufl.dS) == pytest.approx(on_edges, rel=1e-12)

    rim, *_ = mesh.create_submesh(msh, 1, mesh.exterior_facet_indices(msh.topology))
    along_rim = integral(hills.elevation(rim) * ufl.dx(rim, degree=8))
    assert along_rim == pytest.approx(integral(z * ufl.ds(degree=8)), rel=1e-12)


def test_the_elevation_refuses_a_mesh_beyond_the_terrain(comm, hills):
    with pytest.raises(MeshError, match="beyond the terrain"):
        hills.elevation(mesh.create_unit_square(comm, 1, 1))
