"""Shallow flows against exact solutions and published figures."""

import floods
import numpy as np
import pytest
import ufl
from floods import DOWN, SHAPES, G, box, largest, relative_imbalance
from support import integral, one_rank_only
from ufl import conditional, dot, dx, max_value

from vem_petsc import fem, io, mesh, surface
from vem_petsc.models import Discharge, Level, Manning, Outflow, ShallowWater, Voellmy

pytestmark = pytest.mark.parallel


@one_rank_only
@pytest.mark.parametrize("shape", SHAPES)
def test_ritters_dam_break_onto_a_dry_bed(comm, shape):
    assert floods.ritter(comm, shape) < 2e-3


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_bore_has_stokers_height_and_no_wiggles(comm, order):
    """From the depths 1 and 0.1, the bore has the depth 0.39617 and the speed 3.1051."""
    msh = box(comm, (-5, 0), (7, 1), (96, 1))
    flow = ShallowWater(msh, order)
    flow.set_state(depth=conditional(ufl.SpatialCoordinate(msh)[0] < 0, 1.0, 0.1))
    flow.solve(1.5)

    x = np.linspace(2, 7, 201)
    depths = fem.evaluate(flow.depth, np.column_stack([x, 0 * x + 0.5])).ravel()
    assert depths.max() == pytest.approx(0.39617, abs=0.004)
    assert depths.min() > 0.097
    assert x[np.argmax(depths < 0.25)] == pytest.approx(1.5 * 3.1051, abs=0.1)


@one_rank_only
def test_thackers_bowl_has_the_error_of_anuga_on_a_quarter_of_its_cells(comm):
    """ANUGA has 3.3e-2 on 10,000 triangles."""
    assert floods.thacker(comm, 40) < 3.3e-2


def hills(s):
    return 500 + 0.3 * ufl.sin(5 * s[0]) * ufl.cos(4 * s[1]) + 0.2 * s[0]


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("is_tilted", [False, True])
def test_a_lake_with_islands_stays_at_rest(comm, order, shape, is_tilted):
    if is_tilted:
        chart = surface.Chart(lambda s: ufl.as_vector([s[0], s[1], hills(s)]))
        flow = ShallowWater(box(comm, (0, 0), (2, 1), (8, 4), shape, chart), order, gravity=DOWN)
    else:
        msh = box(comm, (0, 0), (2, 1), (8, 4), shape)
        flow = ShallowWater(msh, order, bed=hills(ufl.SpatialCoordinate(msh)))
    flow.set_state(level=500.25)
    start = flow.depth.x.array.copy()
    flow.solve(0.2)

    assert largest(flow.velocity) < 1e-12
    assert flow.depth.x.array == pytest.approx(start, abs=1e-12)
    is_dry = np.concatenate(comm.allgather(flow.max_depth.x.array == 0))
    assert 0.2 < is_dry.mean() < 0.6


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_lake_on_the_kootenai_river_stays_at_rest(comm, public_data, order):
    terrain = io.read_terrain(public_data / "landlab" / "DEM-kootenai_37x50_1x1.asc")
    msh = mesh.create_voronoi(comm, terrain.region, 300)
    flow = ShallowWater(msh, order, bed=terrain.elevation(msh), friction=Manning(0.03))
    flow.set_state(level=540)
    flow.solve(2)
    assert largest(flow.velocity) < 1e-12
    assert flow.budget.volume > 100


@one_rank_only
@pytest.mark.parametrize(("order", "rows"), [(0, 50), (1, 10)])
def test_the_v_catchment_peaks_at_the_rate_of_its_rain(comm, order, rows):
    discharges, flow = floods.catchment(comm, order, rows)
    assert max(discharges) == pytest.approx(4.86, rel=0.005)
    of_diffusive_wave = [1.68, 4.04, 4.81, 4.86, 1.92, 0.27]
    assert discharges == pytest.approx(of_diffusive_wave, abs=0.6)
    assert flow.budget.source == pytest.approx(4.86 * 5400, rel=1e-12)
    assert relative_imbalance(flow) < 1e-12


@one_rank_only
@pytest.mark.parametrize("order", [0, 1])
def test_a_pile_on_a_chute_follows_a_point_mass(comm, order):
    assert abs(floods.chute(comm, order)) < 0.01


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_pile_below_the_friction_angle_stays_put(comm, order, shape):
    """The slope is 15°, the pile's flank adds up to 11°, and the friction angle is 30°."""
    chart = surface.Chart(lambda s: ufl.as_vector([s[0], s[1], -np.tan(np.radians(15)) * s[0]]))
    msh = box(comm, (-4, -4), (4, 4), (10, 10), shape, chart)
    x = ufl.SpatialCoordinate(msh)
    flow = ShallowWater(msh, order, gravity=DOWN, friction=Voellmy(np.tan(np.radians(30))))
    flow.set_state(depth=0.3 * max_value(1 - (x[0] ** 2 + x[1] ** 2) / 9, 0))
    start = flow.depth.copy()
    flow.solve(0.5)
    assert largest(flow.velocity) == 0
    assert integral(abs(flow.depth - start) * dx) < 1e-3 * flow.budget.volume


@one_rank_only
@pytest.mark.parametrize("order", [0, 1])
def test_a_tower_of_sand_falls_to_a_pile_and_stops(comm, order):
    msh = box(comm, (-3.1, 0), (3.1, 1), (31, 1))
    x = ufl.SpatialCoordinate(msh)
    flow = ShallowWater(msh, order, friction=Voellmy(0.5))
    flow.set_state(depth=conditional(abs(x[0]) < 0.1, 2.0, 0.0))
    flow.solve(4)
    assert largest(flow.velocity) == 0
    # A triangle of the same area at the friction angle has the height 0.447.
    assert 0.1 < fem.evaluate(flow.depth, [(0, 0.5)]).item() < 0.6


@pytest.mark.parametrize("order", [0, 1, 2])
def test_williamsons_second_test_has_full_order_about_a_tilted_axis(comm, order):
    coarse, fine = (floods.williamson(comm, order, cells, 0.1) for cells in (150, 600))
    assert np.log2(coarse / fine).min() > order + 0.8


@one_rank_only
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize(
    ("friction", "speed"),
    [
        (Manning(0.05), np.sqrt(0.6) * 0.1 ** (2 / 3) / 0.05 / np.sqrt(0.8)),
        (Voellmy(0.5, 500), np.sqrt(500 * 0.1 * (0.6 - 0.5 * 0.8))),
    ],
)
def test_a_layer_on_a_slope_reaches_the_speed_of_its_friction(comm, order, friction, speed):
    """The slope's sine is 0.6, and the depth is 0.1. The tilted gravity acts on a plane mesh."""
    msh = box(comm, (0, 0), (3000, 100), (30, 1))
    ends = mesh.locate_entities_boundary(msh, 1, lambda x: x[0] > 2999)
    flow = ShallowWater(
        msh,
        order,
        gravity=(0.6 * G, 0, -0.8 * G),
        friction=friction,
        boundaries={1: Outflow()},
        facet_tags=mesh.meshtags(msh, 1, ends, 1),
    )
    flow.set_state(depth=0.1)
    flow.solve(60)
    assert fem.evaluate(flow.velocity, [(2050, 50)])[0] == pytest.approx([speed, 0], abs=1e-3)


@one_rank_only
@pytest.mark.parametrize("order", [0, 1])
def test_a_river_between_a_discharge_and_a_level_takes_its_normal_depth(comm, order):
    """By Manning's formula, 8 m³/s in a channel of 10 m with the slope 0.002 are this deep."""
    depth = (0.8 * 0.03 / np.sqrt(0.002)) ** 0.6
    msh = box(comm, (0, 0), (400, 10), (20, 1))
    ends = [mesh.locate_entities_boundary(msh, 1, lambda x, a=a: x[0] == a) for a in (0, 400)]
    tags = mesh.meshtags(msh, 1, np.concatenate(ends), np.repeat([1, 2], list(map(len, ends))))
    flow = ShallowWater(
        msh,
        order,
        bed=0.002 * (400 - ufl.SpatialCoordinate(msh)[0]),
        friction=Manning(0.03),
        boundaries={1: Discharge(8), 2: Level(depth)},
        facet_tags=tags,
    )
    flow.solve(1200)
    assert fem.evaluate(flow.depth, [(150, 5)]).item() == pytest.approx(depth, rel=0.01)
    assert [flow.discharge(1), flow.discharge(2)] == pytest.approx([-8, 8], rel=0.01)
    assert relative_imbalance(flow) < 1e-12


@one_rank_only
@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("length", [14, 20, 28])
def test_a_river_falls_steadily_over_a_brink(comm, order, length):
    # With these lengths, the water in the last cell just covers that cell's bed.
    msh = box(comm, (0, 0), (20, 8 * length), (1, 8))
    ends = mesh.locate_entities_boundary(msh, 1, lambda x: abs(x[1] - 4 * length) > 3.9 * length)
    is_upper = mesh.compute_midpoints(msh, 1, ends)[:, 1] > length
    flow = ShallowWater(
        msh,
        order,
        bed=0.02 * ufl.SpatialCoordinate(msh)[1],
        friction=Manning(0.15),
        boundaries={0: Outflow(), 1: Discharge(4.86)},
        facet_tags=mesh.meshtags(msh, 1, ends, is_upper.astype(np.int32)),
    )
    flow.solve(100 * length)
    discharges = []
    flow.solve(102 * length, callback=lambda t: discharges.append(flow.discharge(0)))
    # The last step is shorter than the others, which may change what the limiter does at the brink.
    assert np.array(discharges[:-1]) == pytest.approx(4.86, rel=0.005)


def test_a_current_on_a_rotating_plane_turns_in_an_inertial_circle(comm):
    msh = mesh.make_periodic(box(comm, (0, 0), (1, 1), (3, 3)), [(1, 0), (0, 1)])
    flow = ShallowWater(msh, 0, rotation=(0, 0, 0.5))
    flow.set_state(depth=1, velocity=(0.1, 0))
    flow.solve(np.pi / 2)
    assert fem.errornorm(flow.velocity, ufl.as_vector([0, -0.1])) < 1e-4


def test_water_crosses_a_crease_as_if_the_surface_were_unfolded(comm):
    """A strip is folded by a right angle, and gravity pulls against each face's own normal."""

    def depth_after_dam_break(is_folded):
        arcs = np.linspace(-2, 2, 21)
        x = np.where(is_folded & (arcs > 0), 0, arcs)
        z = np.where(is_folded & (arcs > 0), -arcs, 0)
        points = np.array([(a, y, b) for a, b in zip(x, z, strict=True) for y in (0, 1)])
        cells = [[2 * i, 2 * i + 2, 2 * i + 3, 2 * i + 1] for i in range(20)]
        arrays = (cells, points) if comm.rank == 0 else ([], np.zeros((0, 3)))
        msh = mesh.create_mesh(comm, *arrays)
        flow = ShallowWater(msh, 0)
        flow.set_state(depth=conditional(ufl.SpatialCoordinate(msh)[0] < -0.4, 1.0, 0.0))
        flow.solve(0.3)
        speed = ufl.sqrt(dot(flow.velocity, flow.velocity))
        return integral(flow.depth**2 * dx), integral(flow.depth * speed * dx)

    assert depth_after_dam_break(True) == pytest.approx(depth_after_dam_break(False), rel=1e-12)


@one_rank_only
@pytest.mark.parametrize("is_tilted", [False, True])
@pytest.mark.parametrize("pattern", ["terra/*.tif", "*/DEM*.asc", "*/hugo*.asc", "*/west*.asc"])
def test_an_hour_of_storm_runs_on_a_public_terrain(comm, public_data, pattern, is_tilted):
    terrain = io.read_terrain(next(public_data.glob(pattern)), simplify=20 * ("hugo" in pattern))
    msh = mesh.create_voronoi(comm, terrain.region, 40, chart=terrain.chart if is_tilted else None)
    ground = {"gravity": DOWN} if is_tilted else {"bed": terrain.elevation(msh)}
    flow = ShallowWater(
        msh, 0, friction=Manning(0.03), source=0.05 / 3600, boundaries=Outflow(), **ground
    )
    flow.solve(3600)
    assert flow.budget.source == pytest.approx(0.05 * integral(1 * fem.map_area(msh)), rel=1e-12)
    assert flow.budget.outflow > 0
    assert relative_imbalance(flow) < 1e-12
