"""Series of rain from numbers, gauges and netCDF grids."""

import numpy as np
import pytest
import shapely
import ufl
from support import integral

from vem_petsc import MeshError, fem, io, mesh
from vem_petsc.fem.petsc import TransientProblem
from vem_petsc.parallel.collective import on_root

MM_PER_HOUR = 1 / 3.6e6


@pytest.fixture
def square(comm):
    return mesh.create_unit_square(comm, 1, 1)


def mean_rates(rain):
    """The mean rate over the mesh in each interval, in mm/h."""
    dA = fem.map_area(rain.rate.function_space.mesh)
    totals = []
    for t in rain.times[:-1]:
        rain.update(t)
        totals.append(integral(rain.rate * dA))
    return np.array(totals) / integral(1 * dA) / MM_PER_HOUR


@pytest.mark.parallel
def test_the_rate_follows_the_intervals(square):
    rain = io.Rain(square, [0, 10, 30], [2, 5])
    for t, rate in [(0, 2), (10, 5), (30, 0), (9.99, 2), (-1, 0), (29, 5)]:
        rain.update(t)
        assert integral(rain.rate * ufl.dx) == pytest.approx(rate)
    rain.rate.x.array[:] = 7
    rain.update(15)
    assert (rain.rate.x.array == 7).all()

    for times, rates in [([0, 1], [1, 2]), ([0, 1, 1], [1, 2]), ([0, 1], [-1]), ([0, 1], [np.nan])]:
        with pytest.raises(ValueError, match="n \\+ 1 times|must rise|not negative"):
            io.Rain(square, times, rates)


SAME_STORM = [
    ("time (min),rain (mm/h)\n0,6\n10,15\n20,3\n", dict(stamps="start")),
    ("Gauge 12\n\nt [s];rain [mm];\n600;1\n1200;2,5\n1800;0,5\n;;\n", dict(stamps="end")),
    ("# time_min rain_mm_per_h\n5   6\n15  15\n25  3\n", dict(stamps="middle")),
    ("time\train\nmin\tmm/10min\n0\t1\n10\t2.5\n20\t0.5\n", dict(stamps="start")),
    ("0,6\n600,15\n1200,3\n", dict(stamps="start", units="mm h-1", time_units="s")),
    ("time (min),mm\n0,40\n10,41\n20,43.5\n30,44\n", dict(cumulative=True)),
    (
        "start,end,rain (l/m²)\n2024-06-01T23:30Z,2024-06-01T23:40Z,1\n"
        "2024-06-01T23:40Z,2024-06-01T23:50Z,2.5\n2024-06-01T23:50Z,2024-06-02T02:00+02:00,.5\n",
        {},
    ),
    (
        "Station,Date,Time,Wind (m/s),Precip (mm)\n7,13/06/2024,24:00,2,0.5\n"
        "7,13/06/2024,23:50,4,2.5\n7,13/06/2024,23:40,3,1\n",
        dict(stamps="end"),
    ),
]


@pytest.mark.parametrize("text, options", SAME_STORM)
def test_tables_of_one_storm_agree(square, text_file, text, options):
    rain = io.read_rain(text_file("gauge.csv", text, "utf-16"), square, **options)
    assert rain.times.tolist() == [0, 600, 1200, 1800]
    assert mean_rates(rain) == pytest.approx([6, 15, 3], rel=1e-14)


def test_a_table_may_be_uneven_have_gaps_and_start_elsewhere(square, text_file):
    text = "at,date,rain (mm/h)\nA,1 Jun 2024 12:00,NA\nA,1 Jun 2024 12:05,4\nA,1 Jun 2024 13:00,0"
    options = dict(stamps="start", start="2024-06-01 11:00", fill=MM_PER_HOUR)
    rain = io.read_rain(text_file("gauge.csv", text), square, **options)
    assert rain.times.tolist() == [3600, 3900, 7200]
    assert mean_rates(rain) == pytest.approx([1, 4])


@pytest.mark.parallel
@pytest.mark.parametrize(
    "text, options, message",
    [
        ("time (h),rain\n0,1\n1,2\n", {}, "give one such as units=.*give stamps="),
        ("time,mm/h\n0,1\n1,2\n", {}, "give time_units="),
        ("t (h),mm\n0,1\n1,2\n", dict(stamps="end"), "give cumulative="),
        ("t (h),mm\n0,3\n1,2\n", dict(cumulative=True), "the total falls by 1"),
        ("date,mm/h\n01/02/2024,1\n01/03/2024,2\n", {}, "line 2: .*give date_format="),
        ("date,mm/h\n2024-01-30,1\n2024-01-32,2\n", {}, "line 3: '2024-01-32' is no date"),
        ("t (h),a,b\n0,1,2\n", {}, r"\['a', 'b'\].*variable="),
        ("t (h),mm/h\n0,1\n1,2\n1,3\n", {}, "line 4: the time '1' is"),
        ("t (h),mm/h\n0,1\n1,2,5\n", {}, "line 3 has 3 entries"),
        ("t (h);mm/h\n0;1,250\n1;2\n", {}, "decimals or thousands"),
        ("t (h),mm/h\n0,1\n1,wet\n", {}, "line 3: 'wet' is not a number"),
        ("t (h),mm/h\n0,1\n1,\n", dict(stamps="start"), "gap .* between 3600 s and 7200 s.*fill="),
        ("t (h),mm/h\n0,1\n1,-999\n", dict(stamps="start"), "negative rain of 999"),
        ("t (h),mm/h\n0,1\n1,2\n5,1\n", dict(stamps="start"), "no one step"),
        ("t (h),mm/h\n0,1\n1,2\n", dict(stamps="end", start="2024-01-01"), "number of seconds"),
        ("", {}, "neither netCDF, nor a table"),
    ],
)
def test_a_doubtful_table_is_refused(square, text_file, text, options, message):
    with pytest.raises(MeshError, match=f"gauge.csv: .*{message}"):
        io.read_rain(text_file("gauge.csv", text), square, **options)


@pytest.fixture
def netcdf_file(comm, folder):
    """A function that writes variables, each as (dimensions, values, attributes)."""
    netCDF4 = pytest.importorskip("netCDF4")

    def write(variables):
        with netCDF4.Dataset(folder / "rain.nc", "w") as file:
            for name, (dimensions, values, attributes) in variables.items():
                for dimension, size in zip(dimensions.split(), np.shape(values), strict=True):
                    if dimension not in file.dimensions:
                        file.createDimension(dimension, size)
                kind = "i2" if "scale_factor" in attributes else "f8"
                variable = file.createVariable(name, kind, dimensions.split())
                variable.setncatts(attributes)
                variable[...] = values

    def netcdf_file(**variables):
        on_root(comm, lambda: write(variables), None)
        return folder / "rain.nc"

    return netcdf_file


HOURS = "time", [1, 2, 3], dict(units="hours since 2024-06-01", calendar="noleap")


@pytest.mark.parallel
def test_a_global_packed_grid_is_read_across_its_seam(
    comm, netcdf_file, hills_in_degrees, monkeypatch
):
    """A third of the terrain is west of Greenwich, and a quarter is north of 51.495°."""
    monkeypatch.setattr("vem_petsc.io.gis.rain.read_rain._NUMBERS_AT_ONCE", 1500)
    depths = np.zeros((3, 2, 360))
    depths[0, :, -1] = 0.003
    depths[1, 0, :] = 0.008
    depths[2, 1, 0] = 0.006
    path = netcdf_file(
        time=HOURS,
        latitude=("latitude", [51.995, 50.995], dict(units="degrees_north")),
        longitude=("longitude", np.arange(360) + 0.5, dict(units="degrees_east")),
        tp=("time latitude longitude", depths, dict(units="m", scale_factor=1e-6, add_offset=4e-3)),
    )
    terrain = hills_in_degrees
    msh = mesh.create_voronoi(comm, terrain.region, 20, chart=terrain.chart)
    with pytest.raises(MeshError, match="give cumulative=.*give stamps="):
        io.read_rain(path, msh)
    rain = io.read_rain(path, msh, stamps="end", cumulative=False, start="2024-06-01 00:30")
    assert rain.times.tolist() == [-1800, 1800, 5400, 9000]
    assert mean_rates(rain) == pytest.approx([1, 2, 3], rel=1e-10)


@pytest.mark.parallel
def test_a_projected_grid_in_kilometres_with_bounds_and_gaps(comm, netcdf_file, hills):
    pytest.importorskip("pyproj")
    fluxes = np.ma.masked_invalid([[[1, 2], [3, 4], [np.nan, 9]], [[0, 0], [8, 0], [9, 9]]]) / 3600
    mercator = dict(
        grid_mapping_name="transverse_mercator",
        longitude_of_central_meridian=9.0,
        latitude_of_projection_origin=0.0,
        scale_factor_at_central_meridian=0.9996,
        false_easting=400.0,  # UTM has 500 km.
    )
    about_rain = dict(units="kg m-2 s-1", standard_name="precipitation_flux", grid_mapping="crs")
    path = netcdf_file(
        time=("time", [5, 25], dict(units="minutes since 2024-06-01", bounds="spans")),
        spans=("time two", [[0, 10], [20, 30]], {}),
        x=("x", [500.15, 500.45, 500.75], dict(units="km")),
        y=("y", [5199.7, 5199.9], dict(units="km")),
        crs=("", 0, mercator),
        pr=("time x y", fluxes, about_rain),
        quality=("time x y", np.ones((2, 3, 2)), {}),
    )
    msh = mesh.create_voronoi(comm, hills.region, 20)
    with pytest.raises(MeshError, match="gap with no data between 600 s and 1200 s"):
        io.read_rain(path, msh, crs=hills)
    rain = io.read_rain(path, msh, crs=hills, fill=0)
    assert mean_rates(rain) == pytest.approx([2.5, 0, 2], rel=1e-9)

    wider = mesh.create_voronoi(comm, shapely.box(599_400, 5_199_600, 600_600, 5_200_000), 9)
    with pytest.raises(MeshError, match="does not cover the mesh"):
        io.read_rain(path, wider, crs=hills)
    assert mean_rates(io.read_rain(path, wider, crs=hills, fill=0)) == pytest.approx([1.25, 0, 1])


def test_a_running_total_on_a_rotated_pole(comm, netcdf_file, hills):
    """The terrain is at 46.94° north and 10.32° east, which is 3.06° south of the grid's origin."""
    pytest.importorskip("pyproj")
    pole = dict(
        grid_mapping_name="rotated_latitude_longitude",
        grid_north_pole_latitude=40.0,
        grid_north_pole_longitude=-170.0,
    )
    totals = np.zeros((2, 3, 2))
    totals[:, 1, 1] = 2, 7
    path = netcdf_file(
        time=("time", [1, 2], dict(units="hours since 2024-06-01", bounds="spans")),
        spans=("time two", [[0, 1], [0, 2]], {}),
        rlat=("rlat", [-3.2, -3.05, -2.9], dict(units="degrees")),
        rlon=("rlon", [0.1, 0.22], dict(units="degrees")),
        pole=("", 0, pole),
        total=("time rlat rlon", totals, dict(units="kg m-2", grid_mapping="pole")),
    )
    msh = mesh.create_voronoi(comm, hills.region, 5)
    with pytest.raises(MeshError, match="overlap; give cumulative=True"):
        io.read_rain(path, msh, crs=hills)
    assert mean_rates(io.read_rain(path, msh, crs=hills, cumulative=True)) == pytest.approx([2, 5])


def test_rain_drives_a_transient_problem(square):
    rain = io.Rain(square, [0.0, 1.0, 2.0], [3.0, 1.0])
    V = fem.functionspace(square, ("DG", 0))
    h, h_t, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = h_t * v * ufl.dx - rain.rate * v * fem.map_area(square)
    options = {"ts_type": "euler"}
    TransientProblem(F, h, h_t, update=rain.update, petsc_options=options).solve(3.0, 0.25)
    assert h.x.array == pytest.approx(4)
