"""Rasters as coefficients, against shapely's intersections."""

import numpy as np
import pytest
import shapely
import ufl
from support import integral, mesh_from_root

from vem_petsc import MeshError, fem, io, mesh, surface

pytestmark = pytest.mark.parallel
rasterio = pytest.importorskip("rasterio")

UTM = "EPSG:32632"
ON_HILLS = (20, 0, 600_000, 0, -20, 5_200_000)


def patchy(shape, seed=0):
    generator = np.random.default_rng(seed)
    return generator.random(shape) * (generator.random(shape) < 0.3)


def pixels(shape, transform):
    rows, columns = np.indices(shape).reshape(2, -1)
    a, b, c, d, e, f = transform
    squares = shapely.box(columns, rows, columns + 1, rows + 1)
    return shapely.transform(squares, lambda points: points @ [[a, d], [b, e]] + [c, f])


def shared_areas(msh, squares):
    """The area (cells, pixels) of each intersection."""
    polygons = msh.geometry.cells.polygons
    cells = shapely.polygons(shapely.linearrings(polygons.corners, indices=polygons.owners))
    return shapely.area(shapely.intersection(cells[:, None], squares))


def total(f):
    return integral(f * fem.map_area(f.function_space.mesh))


def comb(comm):
    """A cell with two deep notches, and the two cells in them. Some ranks have no cells."""
    points = [
        (0, 0),
        (5, 0),
        (5, 4),
        (4, 4),
        (4, 1),
        (3, 1),
        (3, 4),
        (2, 4),
        (1.5, 1),
        (1, 4),
        (0, 4),
    ]
    cells = [list(range(11)), [3, 6, 5, 4], [7, 9, 8]]
    return mesh_from_root(comm, cells, np.array(points, float))


@pytest.mark.parametrize(
    "shape, transform",
    [
        ((4, 5), (1, 0, 0, 0, -1, 4)),  # Sides lie on the pixels' edges.
        ((2, 2), (4, 0, -1.3, 0, -3.7, 5.1)),
        ((23, 19), (0.3, 0, -0.2, 0, 0.2, -0.1)),
        ((30, 30), (0.24, 0.18, -4, 0.18, -0.24, 3)),
    ],
)
@pytest.mark.parametrize("kind", ["comb", "voronoi"])
def test_means_and_modes_are_those_of_the_exact_overlaps(comm, geotiff, kind, shape, transform):
    msh = comb(comm) if kind == "comb" else mesh.create_voronoi(comm, shapely.box(0, 0, 5, 4), 25)
    areas = shared_areas(msh, pixels(shape, transform))
    values = patchy(shape)
    means = io.read_raster(geotiff(values, transform), msh)
    assert means.x.array == pytest.approx(areas @ values.ravel() / areas.sum(axis=1), abs=1e-13)

    classes = np.random.default_rng(1).integers(0, 4, shape, dtype=np.uint8)
    modes = io.read_raster(geotiff(classes, transform, name="use.tif"), msh, statistic="mode")
    by_class = areas @ (classes.reshape(-1, 1) == np.arange(4))
    assert modes.x.array.tolist() == by_class.round(9).argmax(axis=1).tolist()
    assert modes.name == "use"


@pytest.mark.parametrize("refinement", [1, 20])
def test_the_total_on_a_terrain_is_kept(comm, geotiff, hills, refinement):
    size = 20 / refinement
    values = patchy((20 * refinement, 30 * refinement))
    path = geotiff(values, (size, 0, 600_000, 0, -size, 5_200_000))
    msh = mesh.create_voronoi(comm, hills.region, 200, chart=hills.chart)
    rain = io.read_raster(path, msh)
    assert total(rain) == pytest.approx(values.sum() * size**2, rel=1e-10)
    assert (rain.x.array >= 0).all()


def test_curved_cells_keep_the_total(comm, geotiff):
    values = np.array([[1.0, 2], [3, 10]])
    disk = mesh.create_voronoi(comm, mesh.Disk(), 20)
    f = io.read_raster(geotiff(values, (1, 0, -1, 0, -1, 1)), disk)
    assert total(f) == pytest.approx(4 * np.pi, rel=1e-9)


def test_a_raster_in_degrees_is_converted_with_its_total(comm, geotiff, hills):
    from rasterio.warp import transform

    place = (0.002, 0, 10.30, 0, -0.001, 46.95)
    values = patchy((12, 14))
    outlines = shapely.segmentize(pixels(values.shape, place), 2e-5)
    in_utm = shapely.transform(
        outlines, lambda x, y: transform("EPSG:4326", UTM, x, y), interleaved=False
    )
    expected = shapely.area(shapely.intersection(in_utm, shapely.box(*hills.bounds))) @ values.flat

    path = geotiff(values, place, "EPSG:4326")
    plane = mesh.create_voronoi(comm, hills.region, 12)
    assert total(io.read_raster(path, plane, crs=UTM)) == pytest.approx(expected, rel=1e-8)
    with pytest.raises(MeshError, match="longitudes and latitudes.*crs="):
        io.read_raster(path, plane)


def test_a_terrain_in_degrees_keeps_its_map(comm, folder, geotiff, hills_in_degrees):
    """The raster spans the globe from 0° to 360°, and the mesh lies on its seam."""
    terrain = hills_in_degrees
    path = geotiff(np.array([[1.0, 0, 0, 4]]), (90, 0, 0, 0, -90, 90), "EPSG:4326")
    coarse = mesh.create_voronoi(comm, terrain.region, 12, chart=terrain.chart)
    fine = mesh.refine(coarse)
    with io.Checkpoint(comm, folder / "state.h5", "w") as file:
        file.write_mesh(fine)
    with io.Checkpoint(comm, folder / "state.h5", "r") as file:
        restored = file.read_mesh().mesh

    for msh in coarse, fine, restored:
        assert total(io.read_raster(path, msh)) == pytest.approx(2 * terrain.region.area, rel=1e-10)
    with pytest.raises(MeshError, match="differs from crs="):
        io.read_raster(path, coarse, crs=UTM)
    plane = mesh.create_voronoi(comm, terrain.region, 12)
    assert total(io.read_raster(path, plane, crs=terrain)) == pytest.approx(2 * terrain.region.area)
    with pytest.raises(MeshError, match="give the Terrain itself"):
        io.read_raster(path, plane, crs=terrain.crs)


def test_an_ascii_grid_that_states_no_system_gets_a_warning(comm, text_file, hills):
    header = "ncols 2\nnrows 2\nxllcorner 600000\nyllcorner 5199400\ncellsize 300\n"
    path = text_file("rain.asc", header + "1 2\n3 6\n")
    msh = mesh.create_voronoi(comm, hills.region, 12, chart=hills.chart)
    with pytest.warns(UserWarning, match="states no coordinate system"):
        io.read_raster(path, msh)
    expected = 300 * (3 * 300 + 9 * 100)
    assert total(io.read_raster(path, msh, file_crs=hills)) == pytest.approx(expected, rel=1e-10)


def test_gaps_and_missing_cover_are_refused_unless_filled(comm, geotiff):
    msh = mesh.create_voronoi(comm, shapely.box(0, 0, 4, 3), 9)
    values = np.ones((3, 4))
    values[1, 2] = -9999
    place = (1, 0, 0, 0, -1, 3)

    with_gap = geotiff(values, place, nodata=-9999)
    with pytest.raises(MeshError, match=r"grid.tif: .* gap with no data under the mesh, near \("):
        io.read_raster(with_gap, msh)
    assert total(io.read_raster(with_gap, msh, fill=5)) == pytest.approx(16, rel=1e-12)

    undeclared = geotiff(values, place, name="undeclared.tif")
    with pytest.raises(MeshError, match="give nodata=-9999"):
        io.read_raster(undeclared, msh)
    assert total(io.read_raster(undeclared, msh, nodata=-9999, fill=0)) == pytest.approx(11)

    narrow = geotiff(values[:, :2], place, name="narrow.tif")
    with pytest.raises(MeshError, match=r"does not cover the mesh.*\(0, 0\) to \(2, 3\)"):
        io.read_raster(narrow, msh)
    assert total(io.read_raster(narrow, msh, fill=3)) == pytest.approx(24, rel=1e-12)

    far = geotiff(values, (1e-3, 0, 5e6, 0, -1e-3, 5e6), name="far.tif")
    with pytest.raises(MeshError, match="does not cover any of the mesh"):
        io.read_raster(far, msh, fill=0)


def test_the_gaps_of_a_terrain_are_not_under_its_own_mesh(comm, geotiff):
    heights = 100 + patchy((9, 11))
    heights[3:5, 4:8] = heights[:2, :3] = np.nan
    path = geotiff(heights, (0.7, 0, 612_345.6, 0, -0.7, 5_123_456.7))
    terrain = io.read_terrain(path)
    msh = mesh.create_voronoi(comm, terrain.region, 40)
    assert total(io.read_raster(path, msh)) == pytest.approx(0.49 * np.nansum(heights), rel=1e-9)


def test_wrong_arguments_are_refused(comm, geotiff):
    path = geotiff(np.ones((2, 2)), (1, 0, -1, 0, -1, 1))
    msh = mesh.create_unit_square(comm, 1, 1)
    with pytest.raises(ValueError, match='"mean" or "mode"'):
        io.read_raster(path, msh, statistic="sum")
    with pytest.raises(ValueError, match="fill must be a finite number"):
        io.read_raster(path, msh, fill=np.nan)
    with pytest.raises(MeshError, match="'UTM 32' is no coordinate system"):
        io.read_raster(path, msh, crs="UTM 32")
    with pytest.raises(MeshError, match="local files only"):
        io.read_raster("/vsimem/grid.tif", msh)
    with pytest.raises(MeshError, match="lies on no map"):
        io.read_raster(
            path, mesh.create_voronoi(comm, mesh.Disk(), 9, chart=surface.stereographic("north"))
        )


@pytest.mark.parametrize("name", ["terra/elev_vinschgau.tif", "landlab/hugo_site.asc"])
def test_a_public_terrain_has_its_own_mean_height(comm, public_data, name):
    terrain = io.read_terrain(public_data / name)
    with rasterio.open(public_data / name) as file:
        mean = file.read(1, masked=True, out_dtype=float).mean()
    msh = mesh.create_voronoi(comm, terrain.region, 300)
    heights = io.read_raster(public_data / name, msh, crs=terrain)
    assert integral(heights * ufl.dx) / terrain.region.area == pytest.approx(mean, rel=1e-10)
