"""The demos of shallow flows, on cases whose answers are known."""

import json

import numpy as np
import pytest
import shapely
from PIL import Image
from scipy.integrate import dblquad, solve_ivp
from support import assert_written, run_demo

WEST = 500_000
SOUTH = 5_100_000


def write_grid(path, formula, columns, rows):
    """Write an ASCII grid of 10 m pixels. The formula takes the distance from the west edge."""
    values = np.tile(formula(10 * np.arange(columns) + 5.0), (rows, 1))
    header = f"ncols {columns}\nnrows {rows}\nxllcorner {WEST}\nyllcorner {SOUTH}\ncellsize 10"
    np.savetxt(path, values, header=header, comments="")


def write_geojson(path, geometry):
    """Write a geometry that is measured from the south-west corner, in UTM zone 32."""
    on_map = shapely.transform(geometry, lambda points: points + (WEST, SOUTH))
    feature = {"type": "Feature", "properties": {}, "geometry": on_map.__geo_interface__}
    crs = {"type": "name", "properties": {"name": "EPSG:32632"}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": [feature]}))


def assert_animated(folder, name, num_frames):
    assert_written(folder, name)
    with Image.open(folder / "output" / f"{name}.gif") as movie:
        assert movie.n_frames == num_frames


def test_a_storm_on_a_plane_reaches_the_kinematic_waves_steady_state(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    netCDF4 = pytest.importorskip("netCDF4")
    pytest.importorskip("pyogrio")
    slope = 0.05
    n = 0.1
    rate = 180 / 3.6e6
    write_grid(tmp_path / "plane.asc", lambda x: 100 - slope * x, 12, 10)
    write_grid(tmp_path / "n.asc", lambda x: np.full_like(x, n), 12, 10)
    for name in "plane.prj", "n.prj":
        (tmp_path / name).write_text(rasterio.CRS.from_epsg(32632).to_wkt())
    write_geojson(tmp_path / "outline.geojson", shapely.box(10, 10, 110, 90))
    write_geojson(tmp_path / "river.geojson", shapely.LineString([(40, 50), (200, 50)]))
    (tmp_path / "gauge.csv").write_text("time (min),rain (mm/h)\n0,90\n10,180\n20,180\n")

    flags = "plane.asc", "--outline", "outline.geojson", "--rivers", "river.geojson"
    flags += "--rain", "gauge.csv", "--stamps", "start", "--manning", "n.asc"
    flags += "--cells", 120, "--t-end", 1500, "--frames", 2
    (run,), _ = run_demo("demo_storm.py", tmp_path, *flags, ranks=3)
    area = 100 * 80
    assert run["rain"] == pytest.approx((600 * rate / 2 + 900 * rate) * area, rel=1e-10)
    assert run["outflow"] + run["stored"] == pytest.approx(run["rain"], rel=1e-12)
    assert run["peak"] == pytest.approx(rate * area, rel=0.01)
    assert_animated(tmp_path, "storm", 3)

    hydrograph = np.loadtxt(tmp_path / "output/storm.csv", delimiter=",", skiprows=1)
    last_row = [1500, *(run[name] for name in ("peak", "rain", "outflow", "stored"))]
    assert hydrograph[-1] == pytest.approx(last_row, rel=1e-3)

    # The rain on the 65 m above this pixel passes it at the depth of Manning's formula.
    with rasterio.open(tmp_path / "output/storm.tif") as raster:
        assert raster.crs.to_epsg() == 32632
        greatest = raster.read(1)
    assert np.isfinite(greatest).sum() == area / 100
    assert greatest[4, 7] == pytest.approx((rate * 65 * n / slope**0.5) ** 0.6, rel=0.15)
    with netCDF4.Dataset(tmp_path / "output/storm.nc") as series:
        assert series["depth"].shape == (3, run["cells"])
        assert series["depth"][-1].max() == pytest.approx(run["deepest"], rel=0.01)


def test_an_avalanche_in_a_valley_stops_where_a_point_mass_does(tmp_path):
    mu = 0.35
    write_grid(tmp_path / "valley.asc", lambda x: (x - 200) ** 2 / 500, 30, 12)
    flags = "valley.asc", "--release", WEST + 40, SOUTH + 60, "--radius", 25, "--depth", 1
    flags += "--mu", mu, "--xi", "inf", "--cells", 1200, "--frames", 1
    (run,), _ = run_demo("demo_avalanche.py", tmp_path, *flags)

    def sliding(t, state):
        x, speed = state
        cosine = 1 / np.hypot(1, x / 250)
        load = 9.81 * cosine + cosine**3 / 250 * speed**2
        return speed * cosine, -9.81 * x / 250 * cosine - mu * load

    path = solve_ivp(sliding, (0, 30), (-160, 0), t_eval=np.linspace(0, 30, 301), rtol=1e-8)
    stop = path.y[0].argmax()
    assert run["travel"] == pytest.approx(160 + path.y[0, stop], rel=0.04)
    assert run["stopped"] == pytest.approx(path.t[stop], abs=3)
    assert run["travel"] + 15 < run["runout"] < run["travel"] + 50
    assert run["resting"] > 0.9

    # Seen from above, the slab is a truncated cone.
    cone = np.pi / 3 * (25**2 + 25 * 18.75 + 18.75**2)
    assert run["released"] == pytest.approx(cone * np.hypot(1, 160 / 250), rel=0.01)
    assert run["lost"] < 1e-12
    assert_animated(tmp_path, "avalanche", 2)


def test_williamsons_flow_keeps_its_mass_and_its_balance(tmp_path):
    flags = "--cells", 200, "--t-end", 0.5, "--frames", 2
    (run,), _ = run_demo("demo_williamson.py", tmp_path, *flags)
    assert abs(run["mass"]) < 1e-13
    assert -1e-3 < run["energy"] < 0

    def cone(r, angle):
        return 2000 * (1 - 9 * r / np.pi) * r * np.cos(np.pi / 6 + r * np.sin(angle))

    radius = 6.37122e6
    dip = 967.94  # From the equator to a pole, in geostrophic balance.
    mountain, _ = dblquad(cone, 0, 2 * np.pi, 0, np.pi / 9)
    volume = radius**2 * (4 * np.pi * (5960 - dip / 3) - mountain)
    assert run["volume"] == pytest.approx(volume, rel=1e-5)
    # These are means over cells that are 15° wide.
    assert [run["lowest"], run["highest"]] == pytest.approx([5960 - dip, 5960], abs=dip / 10)
    assert_animated(tmp_path, "williamson", 3)
