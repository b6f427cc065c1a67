"""Elevation models from ASCII grids and GeoTIFF files."""

import json
import math

import numpy as np
import pytest
import scipy.integrate
import ufl
from support import boundary_condition, integral, stiffness

from vem_petsc import MeshError, fem, io, mesh
from vem_petsc.fem.petsc import LinearProblem

WEST = 612_000.0
SOUTH = 5_140_000.0
DEGREES = (
    'GEOGCS["GCS_WGS_1984",DATUM["D_WGS_1984",SPHEROID["WGS_1984",6378137.0,298.257223563]],'
    'PRIMEM["Greenwich",0.0],UNIT["Degree",0.0174532925199433]]'
)
SMALL = "ncols 3\nnrows 2\nxllcorner 1000\nyllcorner 2000\ncellsize 10\nNODATA_value -9999\n"
SMALL += "1.5 2.5 -9999\n4.5 5.5 6.5\n"


def centers(rows, columns, pixel):
    """The x and y of the pixels' centres, from the lower left corner. The top row comes first."""
    return np.meshgrid(pixel * (np.arange(columns) + 0.5), pixel * (np.arange(rows)[::-1] + 0.5))


def write_ascii(path, z, pixel=10.0, corner=(WEST, SOUTH), nodata=-9999, at="corner"):
    west, south = np.add(corner, pixel / 2 if at == "center" else 0.0)
    header = f"ncols {z.shape[1]}\nnrows {len(z)}\nxll{at} {west}\nyll{at} {south}\n"
    header += f"cellsize {pixel}\nNODATA_value {nodata}"
    np.savetxt(path, np.where(np.isnan(z), nodata, z), header=header, comments="")
    return path


def write_tiff(path, z, transform=(10, 0, WEST, 0, -10, SOUTH), attributes=None, **profile):
    rasterio = pytest.importorskip("rasterio")
    z = z.reshape(-1, *z.shape[-2:])
    profile = {"crs": "EPSG:32632", "transform": rasterio.Affine(*transform)} | profile
    with rasterio.open(path, "w", "GTiff", *z.shape[::-1], dtype=z.dtype, **profile) as file:
        file.write(z)
        for name, value in (attributes or {}).items():
            setattr(file, name, value)
    return path


def surface_area(comm, terrain, cells=30):
    msh = mesh.create_voronoi(comm, terrain.region, cells, chart=terrain.chart)
    return integral(1 * ufl.dx(msh, degree=14))


@pytest.mark.parallel
@pytest.mark.parametrize("nodata, at, smoothing", [(0, "center", 0), (np.nan, "corner", 25)])
def test_a_tilted_plane_with_holes_and_islands(comm, tmp_path, nodata, at, smoothing):
    x, y = centers(12, 16, 10.0)
    z = 500 + 0.3 * x - 0.4 * y
    z[3:9, 3:9] = np.nan  # A hole.
    z[5, 5] = 500 + 0.3 * x[5, 5] - 0.4 * y[5, 5]  # An island in it.
    z[9, 9] = np.nan  # A second hole, which touches the first at a corner.
    z[:, 12] = np.nan  # A gap from top to bottom.
    z[0, 0] = np.nan
    path = write_ascii(tmp_path / "plane.asc", z, nodata=nodata, at=at)
    terrain = io.read_terrain(path, smoothing=smoothing)

    flat_area = 100 * np.isfinite(z).sum()
    stretch = math.sqrt(1 + 0.3**2 + 0.4**2)
    assert terrain.bounds == (WEST, SOUTH, WEST + 160, SOUTH + 120)
    assert terrain.region.area == pytest.approx(flat_area, rel=1e-12)
    assert surface_area(comm, terrain) == pytest.approx(flat_area * stretch, rel=1e-9)
    np.testing.assert_allclose(terrain.height(WEST + x, SOUTH + y), z, rtol=1e-12)
    assert terrain.height(WEST + 160, SOUTH) == pytest.approx(500 + 0.3 * 160, rel=1e-12)
    assert np.isnan(terrain.height([WEST - 1, np.nan, np.inf], SOUTH)).all()


def test_a_gaussian_hill_has_its_area(comm, tmp_path):
    x, y = np.subtract(centers(101, 101, 10.0), 505)
    path = write_ascii(tmp_path / "hill.asc", 150 * np.exp(-(x**2 + y**2) / 140**2))

    def excess(r):
        """The surface area per unit of radius, less that of the plane."""
        return 2 * np.pi * r * (np.hypot(1, 300 * r / 140**2 * np.exp(-(r**2) / 140**2)) - 1)

    exact = 1010**2 + scipy.integrate.quad(excess, 0, 505)[0]
    assert surface_area(comm, io.read_terrain(path), 200) == pytest.approx(exact, rel=1e-7)

    # A Gaussian filter adds its variance to the hill's, and keeps the volume.
    top = io.read_terrain(path, smoothing=40).height(WEST + 505, SOUTH + 505)
    assert top == pytest.approx(150 * 140**2 / (140**2 + 2 * 40**2), rel=1e-3)


def test_a_simplified_outline_has_no_steps(comm, tmp_path):
    z = np.where(np.tri(40, dtype=bool), 7.0, np.nan)
    terrain = io.read_terrain(write_ascii(tmp_path / "a.asc", z), simplify=15)
    msh = mesh.create_voronoi(comm, terrain.region, 1, chart=terrain.chart)
    assert msh.topology.index_map(0).size_global <= 5
    assert integral(1 * ufl.dx(msh)) == pytest.approx(100 * np.isfinite(z).sum(), rel=0.03)


def test_the_height_is_known_in_all_of_a_simplified_region(comm, tmp_path):
    column, row = np.meshgrid(np.arange(40), np.arange(40))
    z = np.where(np.hypot(column - 20, row - 20) < 18, 7.0, np.nan)
    z[17:23, 17:23] = np.nan
    terrain = io.read_terrain(write_ascii(tmp_path / "a.asc", z), simplify=15)
    msh = mesh.create_voronoi(comm, terrain.region, 300)
    assert terrain.height(*msh.geometry.x[:, :2].T) == pytest.approx(7)
    left, bottom = terrain.bounds[:2]
    assert np.isnan(terrain.height([left + 5, left + 200], [bottom + 5, bottom + 200])).all()
    assert np.isnan(terrain.height(left + 5, bottom + 5))


def test_derivatives_on_a_turned_grid(comm, tmp_path):
    def bowl(x, y):
        return (x * x + 0.5 * x * y - 0.3 * y * y) / 400

    column, row = np.meshgrid(np.arange(60) - 29.5, np.arange(60) - 29.5)
    z = bowl(8 * column + 3 * row, 6 * column - 4 * row)
    terrain = io.read_terrain(write_tiff(tmp_path / "a.tif", z, (8, 3, -330, 6, -4, -60)))
    msh = mesh.create_voronoi(comm, mesh.Disk(50), 12, chart=terrain.chart)
    x = ufl.SpatialCoordinate(msh)
    for operator in (lambda f: f, ufl.grad, lambda f: ufl.div(ufl.grad(f))):
        spline = operator(x[2])
        exact = operator(bowl(x[0], x[1]))
        assert integral((spline - exact) ** 2 * ufl.dx) < 1e-18 * integral(exact**2 * ufl.dx)


def test_degrees_become_metres(tmp_path):
    pytest.importorskip("rasterio")
    path = write_ascii(tmp_path / "a.asc", np.ones((10, 10)), 0.001, (10, 44.995))
    with pytest.raises(MeshError, match=r'looks like degrees.*units="degree"'):
        io.read_terrain(path)
    assert io.read_terrain(path, units="metre").region.area == pytest.approx(1e-4)

    from_keyword = io.read_terrain(path, units="degrees")
    path.with_suffix(".prj").write_text("Projection GEOGRAPHIC\nZunits NO\nUnits DD\n")
    from_old_prj = io.read_terrain(path)
    path.with_suffix(".prj").write_text(DEGREES)
    from_wkt = io.read_terrain(path)
    for terrain in (from_keyword, from_old_prj, from_wkt):
        assert terrain.scale == pytest.approx((78847, 111132), abs=1)  # A degree at 45° north.
        assert terrain.region.area == pytest.approx(788.47 * 1111.32, rel=1e-5)
        assert terrain.height(*np.multiply((10.005, 45), terrain.scale)) == pytest.approx(1)


def test_feet_become_metres(tmp_path):
    z = np.full((4, 4), 100.0)
    foot = 1200 / 3937
    path = write_tiff(tmp_path / "a.tif", z, crs="EPSG:2263", transform=(10, 0, 1e6, 0, -10, 2e5))
    with pytest.raises(MeshError, match="height_units="):
        io.read_terrain(path)
    stated = write_tiff(tmp_path / "b.tif", z, (10, 0, 1e6, 0, -10, 2e5), crs="EPSG:2263+6360")
    for terrain in (io.read_terrain(path, height_units="US survey foot"), io.read_terrain(stated)):
        assert terrain.region.area == pytest.approx((40 * foot) ** 2)
        assert terrain.height(1e6 * foot, 2e5 * foot) == pytest.approx(100 * foot, rel=1e-9)


def test_degrees_in_a_geotiff(tmp_path):
    z = np.ones((2, 2))
    place = (0.01, 0, 20, 0, -0.01, 0.01)
    earth = io.read_terrain(write_tiff(tmp_path / "a.tif", z, place, crs="EPSG:4326"))
    moon = write_tiff(tmp_path / "b.tif", z, place, crs="+proj=longlat +R=1737400")
    assert earth.scale == pytest.approx((111319, 110574), abs=1)  # A degree at the equator.
    assert io.read_terrain(moon).scale == pytest.approx([1737400 * np.pi / 180] * 2)
    with pytest.raises(MeshError, match="looks like degrees"):
        io.read_terrain(write_tiff(tmp_path / "c.tif", z, place, crs=None))


def test_a_distorted_map_warns(tmp_path):
    path = write_tiff(tmp_path / "a.tif", np.ones((3, 3)), crs="EPSG:3857")
    with pytest.warns(UserWarning, match="differ from those on the ground by up to 26%"):
        io.read_terrain(path)


@pytest.mark.parametrize(
    "dtype, mark, declared",
    [("i2", -32768, True), ("u2", 0, True), ("f4", -3.4e38, False), ("f4", np.nan, False)],
)
def test_geotiff_gaps_scale_and_offset(tmp_path, dtype, mark, declared):
    z = np.array([[10, 20, 30], [40, mark, 60]]).astype(dtype)
    attributes = {"scales": [0.5], "offsets": [100], "nodata": mark if declared else None}
    terrain = io.read_terrain(write_tiff(tmp_path / "a?b#c!.tif", z, attributes=attributes))
    x, y = centers(2, 3, 10.0)
    expected = [[105, 110, 115], [120, np.nan, 130]]
    np.testing.assert_allclose(terrain.height(WEST + x, SOUTH - 20 + y), expected)


def test_ambiguous_and_damaged_geotiffs_are_refused(tmp_path):
    path = write_tiff(tmp_path / "a.tif", np.array([[10, -32768], [30, 40]], "i2"))
    with pytest.raises(MeshError, match="give nodata=-32768"):
        io.read_terrain(path)
    assert io.read_terrain(path, nodata=-32768).region.area == 300
    assert io.read_terrain(path, nodata=np.nan).region.area == 400

    path = write_tiff(tmp_path / "b.tif", np.arange(2.0).reshape(2, 1, 1))
    with pytest.raises(MeshError, match=r"bands \[1, 2\]"):
        io.read_terrain(path)
    assert io.read_terrain(path, band=2).height(WEST, SOUTH) == pytest.approx(1)

    path.with_suffix(".tif.msk").write_text("<VRTDataset/>")
    with pytest.raises(MeshError, match="mask b.tif.msk is no TIFF"):
        io.read_terrain(path, band=2)
    (tmp_path / "c.tif").write_bytes(path.read_bytes()[:100])
    with pytest.raises(MeshError, match="c.tif: GDAL cannot read the TIFF file"):
        io.read_terrain(tmp_path / "c.tif")


@pytest.mark.parametrize(
    "data",
    [
        SMALL.encode("utf-8-sig"),
        SMALL.replace("\n", "\r\n").encode("utf-16"),
        SMALL.upper().replace(" ", "\t").replace("\n", " \r\r").encode(),
        SMALL.replace(".", ",").encode(),
        SMALL.replace("NODATA_value -9999\n", "").encode(),
        SMALL.replace("cellsize 10", "dx 10\ndy 1e1").replace("2.5 ", "2.5\n").encode(),
        SMALL.replace("xllcorner 1000", "xllcenter 1005").encode(),
        SMALL.replace("value -9999", "value -99.9").replace("-9999", "-99.9000015").encode(),
    ],
)
def test_spellings_of_an_ascii_grid(tmp_path, data):
    (tmp_path / "a.txt").write_bytes(data)
    x, y = centers(2, 3, 10.0)
    heights = io.read_terrain(tmp_path / "a.txt").height(1000 + x, 2000 + y)
    np.testing.assert_allclose(heights, [[1.5, 2.5, np.nan], [4.5, 5.5, 6.5]])


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("5.5 6.5", "", "promises 2 rows of 3 values, but there are 4"),
        ("5.5", "5.S", "line 8: '5.S' is neither a number"),
        ("ncols 3\nnrows 2", "ncols 2\nnrows 3", "swapped"),
        ("cellsize 10\n", "", "needs one finite value of cellsize"),
        ("cellsize 10", "cellsize -10", "cellsize positive"),
        ("nrows 2", "nrows 2\nnrows 2", "line 3: nrows must appear once"),
        ("1.5 2.5 -9999\n4.5 5.5 6.5", "-9999 " * 6, "every pixel"),
        (SMALL, "", "neither a GeoTIFF nor"),
    ],
)
def test_faults_of_an_ascii_grid(tmp_path, old, new, message):
    (tmp_path / "a.asc").write_text(SMALL.replace(old, new))
    with pytest.raises(MeshError, match=f"a.asc: .*{message}"):
        io.read_terrain(tmp_path / "a.asc")


def test_only_local_files_are_read(tmp_path):
    path = write_ascii(tmp_path / "a.asc", np.ones((2, 2)))
    for name, kind in ((path.as_uri(), "a URL"), (f"/vsisubfile/0,{path}", "virtual paths")):
        with pytest.raises(MeshError, match=f"{kind}; read_terrain reads local files only"):
            io.read_terrain(name)
    with pytest.raises(FileNotFoundError, match="b.asc"):
        io.read_terrain(tmp_path / "b.asc")


def test_public_terrains(comm, public_data):
    rasterio = pytest.importorskip("rasterio")
    expected = json.loads((public_data / "expected.json").read_text())
    for name, facts in expected.items():
        if facts["kind"] != "terrain":
            continue
        terrain = io.read_terrain(public_data / name)
        rows, columns = facts["shape"]
        pixel = np.multiply(facts["cell_size"], terrain.scale)
        corner = np.multiply(facts["lower_left_corner"], terrain.scale)
        x, y = centers(rows, columns, 1.0)
        z = terrain.height(corner[0] + pixel[0] * x, corner[1] + pixel[1] * y)
        with rasterio.open(public_data / name) as file:
            np.testing.assert_allclose(z, file.read(1, masked=True).astype(float).filled(np.nan))
        statistics = [np.isnan(z).sum(), np.nanmin(z), np.nanmax(z), np.nanmean(z)]
        assert statistics == pytest.approx(
            [facts[key] for key in ("nodata_count", "min", "max", "mean")]
        )

        msh = mesh.create_voronoi(comm, terrain.region, 200, chart=terrain.chart)
        flat_area = (rows * columns - facts["nodata_count"]) * pixel.prod()
        assert integral(ufl.CellNormal(msh)[2] * ufl.dx) == pytest.approx(flat_area, rel=1e-9)

        point = ufl.SpatialCoordinate(msh)
        exact = ufl.sin((point[0] - corner[0]) / (pixel[0] * columns))
        V = fem.functionspace(msh, ("VEM", 2))
        load = ufl.inner(ufl.grad(exact), ufl.grad(ufl.TestFunction(V))) * ufl.dx
        uh = LinearProblem(stiffness(V), load, bcs=[boundary_condition(V, exact)]).solve()
        assert fem.errornorm(uh, exact) < 1e-4 * math.sqrt(flat_area)


@pytest.mark.parametrize("unit, metres", [("ft", 0.3048), ("", 1)])
def test_an_ascii_grid_with_gdals_scale_offset_and_unit(tmp_path, unit, metres):
    rasterio = pytest.importorskip("rasterio")
    path = tmp_path / "a.asc"
    stored = np.array([[[10, 25, -9999], [40, 55, 70]]], np.int16)
    profile = {"transform": rasterio.Affine(10, 0, WEST, 0, -10, SOUTH + 20), "nodata": -9999}
    with rasterio.open(path, "w", "AAIGrid", 3, 2, 1, dtype="int16", **profile) as file:
        file.write(stored)
        file.scales = [0.1]
        file.offsets = [200]
        file.units = [unit]

    with rasterio.open(path) as file:
        heights = file.read(1, masked=True).astype(float) * file.scales[0] + file.offsets[0]
    x, y = centers(2, 3, 10.0)
    actual = io.read_terrain(path).height(WEST + x, SOUTH + y)
    np.testing.assert_allclose(actual, metres * heights.filled(np.nan))
    assert actual[0, 0] == pytest.approx(201 * metres)

    (tmp_path / "a.asc.aux.xml").write_text("<PAMDataset><PAMRasterBand")
    with pytest.raises(MeshError, match=r"a\.asc\.aux\.xml.* is damaged"):
        io.read_terrain(path)


@pytest.mark.parametrize("driver", ["GTiff", "AAIGrid"])
@pytest.mark.parametrize(
    "crs, metres",
    [("32632+5715", -1), ("32632+6358", -1200 / 3937), ("4326+5715", -1), ("32632+5714", 1)],
)
def test_depths_lie_below_the_datum(tmp_path, driver, crs, metres):
    """EPSG 5715 gives depths in metres, 6358 depths in US survey feet, and 5714 heights."""
    rasterio = pytest.importorskip("rasterio")
    pixel, west, north = (1e-4, 9, 46) if crs.startswith("4326") else (10, WEST, SOUTH)
    profile = {"transform": rasterio.Affine(pixel, 0, west, 0, -pixel, north), "crs": f"EPSG:{crs}"}
    path = tmp_path / "a.dem"
    with rasterio.open(path, "w", driver, 3, 2, 1, dtype=np.float32, **profile) as file:
        file.write(np.full((1, 2, 3), 30, "f4"))
    terrain = io.read_terrain(path)
    middle = np.reshape(terrain.bounds, (2, 2)).mean(axis=0)
    assert terrain.height(*middle) == pytest.approx(30 * metres)
