"""Outlines and rivers, from files that GDAL has written and from files as people write them."""

import json

import numpy as np
import pytest
import shapely
import ufl
from support import integral

from vem_petsc import MeshError, io, mesh

pyogrio = pytest.importorskip("pyogrio")
warp = pytest.importorskip("rasterio.warp")

UTM = "EPSG:32632"
LAKE = shapely.box(600_300, 5_199_850, 600_400, 5_199_900)
CATCHMENT = shapely.box(600_050, 5_199_650, 600_550, 5_199_950) - LAKE
RIVER = shapely.LineString([(600_100, 5_199_700), (600_300, 5_199_750), (600_500, 5_199_700)])


def converted(shape, crs):
    return shapely.transform(shape, lambda x, y: warp.transform(UTM, crs, x, y), interleaved=False)


def write(path, shapes, crs=UTM, **options):
    geometries = shapely.to_wkb([converted(shape, crs) for shape in shapes])
    numbers = [np.arange(len(shapes), dtype=np.int32)]
    kind = shapes[0].geom_type
    pyogrio.raw.write(path, geometries, numbers, ["n"], crs=crs, geometry_type=kind, **options)
    return path


@pytest.mark.parametrize("suffix", [".geojson", ".shp", ".gpkg"])
@pytest.mark.parametrize("crs", [UTM, "EPSG:4326"])
def test_files_give_a_mesh_in_the_terrains_metres(comm, tmp_path, hills, suffix, crs):
    outline = io.read_outline(write(tmp_path / f"a{suffix}", [CATCHMENT], crs), crs=hills)
    lines = io.read_lines(write(tmp_path / f"b{suffix}", [RIVER], crs), crs=UTM)
    assert (outline ^ CATCHMENT).area < 1e-3
    assert shapely.get_coordinates(lines) == pytest.approx(np.array(RIVER.coords), abs=1e-6)

    msh = mesh.create_voronoi(comm, outline, 20, lines=lines)
    river, *_ = mesh.create_submesh(msh, 1, mesh.locate_edges_along(msh, lines))
    assert integral(1 * ufl.dx(river)) == pytest.approx(RIVER.length)


def test_degrees_and_feet_become_metres(tmp_path, hills_in_degrees):
    path = tmp_path / "box.geojson"
    path.write_text(shapely.to_geojson(shapely.box(-0.01, 51.48, 0.02, 51.5)))
    outline = io.read_outline(path, crs=hills_in_degrees)
    assert outline.bounds == pytest.approx(hills_in_degrees.bounds)
    with pytest.raises(MeshError, match="longitudes and latitudes.*crs="):
        io.read_outline(path)
    with pytest.raises(MeshError, match="crs= is in degrees"):
        io.read_outline(path, crs="EPSG:4326")

    in_feet = write(
        tmp_path / "feet.gpkg", [CATCHMENT], "+proj=utm +zone=32 +datum=WGS84 +units=ft"
    )
    assert io.read_outline(in_feet).bounds == pytest.approx(CATCHMENT.bounds)


def test_layers_and_features_are_chosen(tmp_path):
    path = write(tmp_path / "map.gpkg", [CATCHMENT, LAKE], layer="land")
    write(path, [RIVER], layer="water")
    with pytest.raises(MeshError, match=r"\['land', 'water'\]; choose one with layer="):
        io.read_outline(path)
    with pytest.raises(MeshError, match="no polygons, but lines"):
        io.read_outline(path, layer="water")
    with pytest.raises(MeshError, match="map.gpkg: GDAL cannot read"):
        io.read_outline(path, layer="land", where="height > 2")
    assert io.read_outline(path, layer="land").area == 500 * 300
    assert io.read_outline(path, layer="land", where="n = 1").equals(LAKE)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_geojson_with_mixed_features_and_projected_coordinates(tmp_path, encoding):
    shapes = [shapely.force_3d(RIVER, 900), shapely.GeometryCollection([CATCHMENT, LAKE.centroid])]
    geometries = [*(shape.__geo_interface__ for shape in shapes), None]
    features = [dict(type="Feature", geometry=g, properties={"name": "Süd"}) for g in geometries]
    text = json.dumps(dict(type="FeatureCollection", features=features), ensure_ascii=False)
    path = tmp_path / "map.json"
    path.write_text(text, encoding)

    with pytest.raises(MeshError, match="too large.*file_crs="):
        io.read_outline(path, crs=UTM)
    assert io.read_outline(path, file_crs=UTM).equals(CATCHMENT)
    assert io.read_lines(path, file_crs=UTM, where="name = 'Süd'").equals(RIVER)


BOW_TIE = '{"type": "Polygon", "coordinates": [[[0, 0], [2, 2], [2, 0], [0, 2], [0, 0]]]}'


@pytest.mark.parametrize(
    "text, message",
    [
        (BOW_TIE, r"self-intersection near \(1, 1\)"),
        (BOW_TIE[:-5], "not valid JSON"),
        ('{"type": "FeatureCollection", "features": []}', "no polygons, but nothing"),
        (BOW_TIE.replace("[2, 2]", "[2, null]"), "not all finite numbers"),
        ('{"type": "Feature", "geometry": {"type": "Polygone"}}', "no type of geometry"),
        ('{"type": "Topology"}', "no type of GeoJSON"),
        ('{"type": "Point", "crs": {"type": "link", "properties": {"href": "a.prj"}}}', "a link"),
        ("<OGRVRTDataSource/>", "neither GeoJSON"),
    ],
)
def test_faulty_files_are_refused(tmp_path, text, message):
    path = tmp_path / "map.geojson"
    path.write_text(text)
    with pytest.raises(MeshError, match=message):
        io.read_outline(path, file_crs=UTM)
