"""Outlines and rivers from GeoJSON, shapefiles and GeoPackages, which GDAL reads for us."""

import json
import os
import re
from pathlib import Path
from types import ModuleType

import numpy as np
import shapely

from vem_petsc.errors import MeshError
from vem_petsc.io.gis.maps import (
    Conversion,
    CRSLike,
    file_system,
    fits_the_globe,
    georeference,
    is_geographic,
    parsed,
)
from vem_petsc.io.parsing.text import read_text
from vem_petsc.io.reading.read_mesh import named
from vem_petsc.io.terrain.rasters import local_file
from vem_petsc.meshing.regions import region_from_shapely
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_SHAPEFILE_MAGIC = b"\0\0\x27\x0a"
_GEOPACKAGE_MAGIC = b"SQLite format 3\0"
_GEOPACKAGE_ID = slice(68, 70)  # These bytes of a SQLite file are "GP" in a GeoPackage.
_GEOJSON_TYPES = (
    *("Feature", "FeatureCollection", "GeometryCollection"),
    *("Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon"),
)
_COLLECTION = shapely.GeometryType.MULTIPOINT  # The types from this one on have parts.


def read_outline(
    path: str | os.PathLike[str],
    *,
    crs: "CRSLike | None" = None,
    file_crs: "CRSLike | None" = None,
    layer: str | None = None,
    where: str | None = None,
) -> shapely.Polygon | shapely.MultiPolygon:
    """The union of a file's polygons in metres, as a region for the meshers.

    Each rank reads the whole file, and none waits for another.

    Args:
        path: A local GeoJSON file, shapefile (.shp) or GeoPackage.
        crs: The map to convert to: a `Terrain`, or a projected system such as "EPSG:32632". By
            default it is the file's own, which must then be projected.
        file_crs: The file's coordinate system, in place of the one that it states.
        layer: The layer of a GeoPackage that has several.
        where: A condition in SQL that chooses features, such as "name = 'Adige'".
    """
    file = local_file(path, "read_outline")
    with named(os.fspath(path)):
        shapes = _read_shapes(file, crs, file_crs, layer, where)
        polygons = _of_dimension(shapes, 2)
        for polygon in polygons[~shapely.is_valid(polygons)]:
            region_from_shapely(polygon)  # Its error says what is wrong with the polygon.
        return shapely.union_all(polygons)


def read_lines(
    path: str | os.PathLike[str],
    *,
    crs: "CRSLike | None" = None,
    file_crs: "CRSLike | None" = None,
    layer: str | None = None,
    where: str | None = None,
) -> shapely.MultiLineString:
    """The lines of a file in metres, such as rivers, for the meshers' argument `lines`.

    The arguments are those of `read_outline`. The lines keep their order and their directions.
    """
    file = local_file(path, "read_lines")
    with named(os.fspath(path)):
        shapes = _read_shapes(file, crs, file_crs, layer, where)
        return shapely.multilinestrings(_of_dimension(shapes, 1))


def _read_shapes(
    path: Path,
    crs: "CRSLike | None",
    file_crs: "CRSLike | None",
    layer: str | None,
    where: str | None,
) -> Array:
    """The single points, lines and polygons of a file, in the mesh's coordinates."""
    target = None if crs is None else georeference(crs)
    if target is not None and target.scale == (1, 1) and is_geographic(target.wkt):
        raise MeshError("crs= is in degrees; give the Terrain itself, or a projected system.")

    shapes, stated = _read_layer(path, layer, where)
    while (shapely.get_type_id(shapes) >= _COLLECTION).any():
        shapes = shapely.get_parts(shapes)
    shapes = shapes[~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)]
    points = shapely.get_coordinates(shapes)
    if not np.isfinite(points).all():
        raise MeshError("some of its coordinates are not finite.")

    # GeoJSON is in degrees unless it says otherwise, but many programs write other coordinates.
    wkt = file_system(parsed(stated) if stated else None, file_crs)
    if is_geographic(wkt) and not fits_the_globe(points):
        raise MeshError(
            "its coordinates should be longitude and latitude, but are too large for that; give "
            "their system, or a Terrain that has it, as file_crs=."
        )
    conversion = Conversion.between(MPI.COMM_WORLD, path.name, target, wkt)
    return shapely.transform(shapes, conversion.from_file)


def _of_dimension(shapes: Array, dim: int) -> Array:
    """The lines (1) or the polygons (2) among some shapes. There must be one."""
    dims = shapely.get_dimensions(shapes)
    if dim not in dims:
        kinds = ["points", "lines", "polygons"]
        found = " and ".join(kinds[other] for other in np.unique(dims)) or "nothing"
        raise MeshError(f"it has no {kinds[dim]}, but {found}; check layer= and where=.")
    return shapes[dims == dim]


def _read_layer(path: Path, layer: str | None, where: str | None) -> tuple[Array, str | None]:
    """The geometry of each chosen feature, and the coordinate system that the file states."""
    pyogrio = _import_pyogrio()
    source = _checked_source(path)
    try:
        # A layer without a kind of geometry is a plain table.
        listed = pyogrio.list_layers(source)
        layers = {name: index for index, (name, kind) in enumerate(listed) if kind is not None}
        is_chosen = len(layers) == 1 if layer is None else layer in layers
        if not is_chosen:
            raise MeshError(f"the file has the layers {[*layers]}; choose one with layer=.")
        index = min(layers.values()) if layer is None else layers[layer]
        facts, _, geometries, _ = pyogrio.raw.read(source, layer=index, where=where, force_2d=True)
        return shapely.from_wkb(geometries, on_invalid="fix"), facts["crs"]
    except MeshError:
        raise
    except (RuntimeError, ValueError, shapely.errors.ShapelyError) as error:
        raise MeshError(f"GDAL cannot read the features: {error}") from error


def _checked_source(path: Path) -> Path | bytes:
    """What GDAL is to open. It gets no other format, since some only point to data elsewhere."""
    with path.open("rb") as file:
        header = file.read(100)
    is_geopackage = header.startswith(_GEOPACKAGE_MAGIC) and header[_GEOPACKAGE_ID] == b"GP"
    if is_geopackage or header.startswith(_SHAPEFILE_MAGIC):
        return path

    text = read_text(path)
    if not text.lstrip().startswith(b"{"):
        raise MeshError(
            "this is neither GeoJSON, nor a shapefile's .shp, nor a GeoPackage; unpack it, or "
            "convert it with ogr2ogr."
        )
    try:
        document = json.loads(text, object_hook=_checked_object)
    except (json.JSONDecodeError, RecursionError) as error:
        raise MeshError(f"this is not valid JSON: {error}.") from None
    if document.get("type") not in _GEOJSON_TYPES:
        raise MeshError(f"this is JSON, but {document.get('type')!r} is no type of GeoJSON.")
    return json.dumps(document, ensure_ascii=False).encode(errors="replace")


def _checked_object(members: dict[str, object]) -> dict[str, object]:
    """Refuse a geometry that GDAL would skip in silence, and a link that it would download."""
    geometry = members.get("geometry") if members.get("type") == "Feature" else None
    if isinstance(geometry, dict) and geometry.get("type") not in _GEOJSON_TYPES:
        raise MeshError(f"{geometry.get('type')!r} is no type of geometry in GeoJSON.")
    if "coordinates" in members and members.get("type") in _GEOJSON_TYPES:
        text = json.dumps(members["coordinates"])
        if not re.fullmatch(r"[\[\], \d.e+-]*", text):
            raise MeshError(f"the coordinates {text[:60]} are not all finite numbers.")

    for key, value in members.items():
        if key.lower() != "crs" or not isinstance(value, dict):
            continue
        kinds = [str(kind).lower() for name, kind in value.items() if name.lower() == "type"]
        if any(kind.startswith(("link", "url")) for kind in kinds):
            raise MeshError('its "crs" is a link; remove that member, and give file_crs=.')
    return members


def _import_pyogrio() -> ModuleType:
    try:
        import pyogrio
    except ImportError as error:
        raise ImportError("this needs pyogrio: pip install 'vem-petsc[gis]'.") from error
    return pyogrio
