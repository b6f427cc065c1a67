"""GeoTIFF and UGRID files, as rasterio and xugrid read them."""

import errno

import numpy as np
import pytest
import shapely
import ufl
from support import integral, interpolated

from vem_petsc import MeshError, fem, io, mesh
from vem_petsc.parallel.collective import on_root

pytestmark = pytest.mark.parallel
rasterio = pytest.importorskip("rasterio")
pytest.importorskip("pyproj")


def read_bands(path):
    """The file, its masked bands, and the x and y of its pixels' centres."""
    with rasterio.open(path) as file:
        rows, columns = np.indices(file.shape) + 0.5
        a, b, c, d, e, f = file.transform[:6]
        x, y = a * columns + b * rows + c, d * columns + e * rows + f
        return file.profile | {"names": file.descriptions}, file.read(masked=True), x, y


def function(msh, element, expression, name):
    u = interpolated(fem.functionspace(msh, element), expression)
    u.name = name
    return u


def open_ugrid(path):
    return pytest.importorskip("xugrid").load_dataset(path)


def test_a_raster_has_the_values_the_names_and_the_system(comm, folder, hills, monkeypatch):
    monkeypatch.setattr("vem_petsc.io.gis.write_raster._NUMBERS_AT_ONCE", 2000)
    region = shapely.box(*hills.bounds) - shapely.box(600_200, 5_199_700, 600_300, 5_199_900)
    msh = mesh.create_voronoi(comm, region, 30, chart=hills.chart)
    X = ufl.SpatialCoordinate(msh)
    east, north = X[0] - 600_000, X[1] - 5_199_600
    u = function(msh, ("VEM", 2), east * north, "depth")
    w = function(msh, ("DG", 1, (2,)), (east, north), "flow <m/s>")
    io.write_raster(folder / "new" / "out.tif", [u, w, X[2] + u], resolution=10)

    profile, bands, x, y = read_bands(folder / "new" / "out.tif")
    assert profile["crs"].to_epsg() == 32632
    assert profile["names"] == ("depth", "flow <m/s>_x", "flow <m/s>_y", "band 3")
    assert bands.shape == (4, 40, 60)
    is_inside = shapely.contains_xy(region, x, y)
    assert (bands.mask == ~is_inside).all()
    x, y = x[is_inside], y[is_inside]
    product = (x - 600_000) * (y - 5_199_600)
    expected = [product, x - 600_000, y - 5_199_600, hills.height(x, y) + product]
    assert bands.data[:, is_inside] == pytest.approx(np.array(expected), abs=1e-5)


def test_centres_on_the_sides_of_cells_leave_no_holes(comm, folder):
    msh = mesh.create_rectangle(comm, [(0, 0), (0.6, 0.6)], (6, 6))
    x = ufl.SpatialCoordinate(msh)
    io.write_raster(folder / "out.tif", {"x": x[0]}, resolution=0.2, where=ufl.lt(x[1], 0.4))
    profile, bands, *_ = read_bands(folder / "out.tif")
    assert profile["crs"] is None
    assert bands[0].mask.tolist() == [[True] * 3, [False] * 3, [False] * 3]
    assert bands[0, 2].data == pytest.approx([0.1, 0.3, 0.5])


def test_a_raster_like_a_terrain_in_degrees_has_its_pixels(comm, folder, hills_in_degrees):
    terrain = hills_in_degrees
    msh = mesh.create_voronoi(comm, terrain.region, 20)
    io.write_raster(folder / "out.tif", terrain.elevation(msh), like=terrain)
    profile, bands, *_ = read_bands(folder / "out.tif")
    original, heights, *_ = read_bands(folder / "degrees.tif")
    assert (profile["crs"], profile["transform"]) == (original["crs"], original["transform"])
    assert bands.filled() == pytest.approx(heights.data, rel=1e-10)

    io.write_raster(folder / "default.tif", ufl.SpatialCoordinate(msh), crs=terrain)
    profile, bands, x, y = read_bands(folder / "default.tif")
    assert profile["crs"].to_epsg() == 4326
    assert bands.count() == pytest.approx(2 * 4 * 20, rel=0.3)
    assert np.abs(bands - [x * terrain.scale[0], y * terrain.scale[1]]).max() < 1e-6


def test_a_raster_like_one_in_another_system_is_converted(comm, folder, geotiff, hills):
    from rasterio.warp import transform

    like = geotiff(np.zeros((12, 14)), (0.002, 0, 10.30, 0, -0.001, 46.95), "EPSG:4326")
    msh = mesh.create_voronoi(comm, hills.region, 20, chart=hills.chart)
    io.write_raster(folder / "out.tif", ufl.SpatialCoordinate(msh)[0], like=like)
    _, bands, longitude, latitude = read_bands(folder / "out.tif")
    x, y = np.array(transform("EPSG:4326", hills.crs, longitude.ravel(), latitude.ravel()))
    is_inside = shapely.contains_xy(shapely.box(*hills.bounds), x, y)
    assert (bands.mask.ravel() == ~is_inside).all()
    assert bands.compressed() == pytest.approx(x[is_inside], abs=1e-6)


def test_a_refused_raster_leaves_the_old_file(comm, folder, text_file):
    path = text_file("out.tif", "old")
    stale = text_file("out.tif.aux.xml", "<PAMDataset/>")
    x = ufl.SpatialCoordinate(mesh.create_unit_square(comm, 1, 1))
    with pytest.raises(ValueError, match="the limit is"):
        io.write_raster(path, x[0], resolution=1e-9)
    with pytest.raises(MeshError, match="no pixel has its centre in the mesh"):
        io.write_raster(path, x[0], resolution=100)
    with pytest.raises(ValueError, match="one mesh"):
        io.write_raster(path, [x[0], ufl.SpatialCoordinate(mesh.create_unit_square(comm, 1, 1))])
    assert path.read_text() == "old"

    with pytest.warns(UserWarning, match="2 values are NaN or infinite"):
        io.write_raster(path, ufl.sqrt(x[0] - 0.5), resolution=0.5)
    assert not stale.exists()


def test_xugrid_reads_a_series_on_a_terrain(comm, folder, hills):
    msh = mesh.create_voronoi(comm, hills.region, 20, chart=hills.chart)
    X = ufl.SpatialCoordinate(msh)
    level = function(msh, ("VEM", 2), X[0], "water level")
    flow = function(msh, ("DG", 1, (2,)), (X[1], 1), "flow")
    with io.UGRIDFile(comm, folder / "out.nc", start="2024-06-01 14:00+02:00") as file:
        for t in 0, 60, 120:
            file.write_function([level, flow], t)
            level.x.array[:] += 1

    data = open_ugrid(folder / "out.nc")
    grid = data.ugrid.grid
    assert grid.crs.to_epsg() == 32632
    assert data["time"].values[-1] == np.datetime64("2024-06-01T12:02")
    assert grid.area.sum() == pytest.approx(600 * 400)
    assert data["mesh2d_node_z"].values == pytest.approx(hills.height(grid.node_x, grid.node_y))
    assert data["water_level"].values == pytest.approx(grid.node_x + [[0], [1], [2]], abs=1e-6)
    assert data["flow_x"].values[2] == pytest.approx(grid.centroids[:, 1], abs=1e-2)
    assert data["flow_y"].values == pytest.approx(1)

    again = io.read_mesh(folder / "out.nc", comm)
    assert integral(1 * ufl.dx(again.mesh)) == pytest.approx(600 * 400)


def test_a_terrain_in_degrees_is_written_in_degrees(comm, folder, hills_in_degrees):
    msh = mesh.create_voronoi(comm, hills_in_degrees.region, 9)
    with io.UGRIDFile(comm, folder / "out.nc", crs=hills_in_degrees) as file:
        file.write_function(function(msh, ("DG", 0), 1.0, "one"))
    grid = open_ugrid(folder / "out.nc").ugrid.grid
    assert grid.crs.to_epsg() == 4326
    assert grid.bounds == pytest.approx((-0.01, 51.48, 0.02, 51.5))


def test_a_sphere_gets_longitudes_and_eastward_components(comm, folder):
    msh = mesh.create_sphere(comm, 40, radius=2.0)
    X = ufl.SpatialCoordinate(msh)
    wind = function(msh, ("VEM", 1, (3,)), (-X[1], X[0], 0), "wind")
    with io.UGRIDFile(comm, folder / "out.nc") as file:
        file.write_function(wind)

    data = open_ugrid(folder / "out.nc")
    grid = data.ugrid.grid
    assert grid.crs.is_geographic
    assert data["wind_east"].values[0] == pytest.approx(2 * np.cos(np.radians(grid.node_y)))
    assert data["wind_north"].values == pytest.approx(0, abs=1e-12)
    again = io.read_mesh(folder / "out.nc", comm).mesh
    assert integral(1 * ufl.dx(again, degree=12)) == pytest.approx(16 * np.pi)


def test_a_series_takes_new_fields_and_goes_on_after_a_restart(comm, folder):
    msh = mesh.create_unit_square(comm, 1, 1)
    path = folder / "out.nc"

    def write(file, name, value, t):
        file.write_function(function(msh, ("DG", 0), value, name), t)

    with io.UGRIDFile(comm, path) as file:
        write(file, "a", 1.0, 0)
        for t in 1, 2, 3:
            write(file, "a", 1.0 + t, t)
            write(file, "b", 10.0 * t, t)
        with pytest.raises(ValueError, match="must rise"):
            write(file, "a", 0.0, 2)
        with pytest.raises(ValueError, match="a name of its own"):
            file.write_function(function(msh, ("VEM", 1), 0.0, "a"), 4)
    with io.UGRIDFile(comm, path, "a") as file:
        write(file, "a", 7.0, 2)
        write(file, "b", 8.0, 2.5)

    data = open_ugrid(path)
    assert data["time"].values.tolist() == [0, 1, 2, 2.5]
    assert data["a"].values[:, 1] == pytest.approx([1, 2, 7, np.nan], nan_ok=True)
    assert data["b"].values[:, 1] == pytest.approx([np.nan, 10, 20, 8], nan_ok=True)

    other = fem.Function(fem.functionspace(mesh.create_unit_square(comm, 2, 1), ("DG", 0)))
    with pytest.raises(ValueError, match="no series on this mesh"):
        io.UGRIDFile(comm, path, "a").write_function(other, 9)


def test_a_step_that_does_not_fit_the_disk_leaves_the_series_whole(comm, folder):
    resource = pytest.importorskip("resource")
    u = function(mesh.create_unit_square(comm, 4, 4), ("DG", 0), 1.0, "u")
    path = folder / "out.nc"
    with io.UGRIDFile(comm, path) as file:
        file.write_function(u, 0)
        before = path.read_bytes()
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 100, limits[1]))
        try:
            with pytest.raises(OSError, match="cannot write the file") as caught:
                file.write_function(u, 1)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert caught.value.errno == errno.EFBIG
        assert on_root(comm, path.read_bytes, before) == before
        file.write_function(u, 1)
    assert open_ugrid(path)["u"].values == pytest.approx(np.ones((2, 32)))
