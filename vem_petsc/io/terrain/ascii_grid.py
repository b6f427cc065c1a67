"""ESRI's ASCII grid: a header of keys and values, and then the rows of pixels from north to south.

    ncols 3
    nrows 2
    xllcorner 1000.0        The lower left corner. Or xllcenter, for the centre of that pixel.
    yllcorner 5000.0
    cellsize 30.0           Or dx and dy.
    NODATA_value -9999
    12.5 13.0 -9999
    12.0 12.8 13.1

Two files may lie beside grid.asc: grid.prj with the coordinate system, and grid.asc.aux.xml with
the scale and the unit of the values. GDAL is not used for the grid, since it takes a mistyped
number for 0, and rounds to single precision.
"""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.text import read_text
from vem_petsc.io.terrain.rasters import Raster, import_rasterio, sidecars
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from rasterio.crs import CRS

_HEADER_KEY = re.compile("ncols|nrows|[xy]ll(corner|center)|cellsize|d[xy]|nodata_value")
_DEFAULT_NODATA = -9999.0
# A value within this relative distance of the no-data marker counts as missing. Some programs print
# the marker with different precision in the header and in the grid.
_NODATA_TOLERANCE = 1e-7

_Header = dict[str, float]


class _Line(NamedTuple):
    number: int
    text: str


class _Projection(NamedTuple):
    """What a .prj file says. The fields are those of `Raster`."""

    crs: CRS | None = None
    units: str | None = None
    height_units: str | None = None


class _Scaling(NamedTuple):
    """A stored value v means the height `scale * v + offset`, in the named unit."""

    scale: float = 1.0
    offset: float = 0.0
    unit: str | None = None


def read(path: Path, band: int | None, nodata: float | None) -> Raster:
    """The grid in a file. Pixels with the value `nodata` also count as missing."""
    if band not in (None, 1):
        raise MeshError(f"an ASCII grid has one band, so band={band!r} is not there.")
    numbered = enumerate(_read_string(path).splitlines(), 1)
    lines = [_Line(number, text) for number, text in numbered if text.strip()]
    header = _parse_header(lines)
    values_by_line = [_parse_numbers(line) for line in lines[len(header) :]]

    num_rows = _header_value(header, "nrows")
    num_columns = _header_value(header, "ncols")
    dx = _header_value(header, "cellsize", "dx")
    dy = _header_value(header, "cellsize", "dy")
    if min(num_rows, num_columns, dx, dy) <= 0 or num_rows % 1 or num_columns % 1:
        raise MeshError("nrows and ncols must be positive integers, and cellsize positive.")

    values = _as_grid(values_by_line, int(num_rows), int(num_columns))
    for marker in (header.get("nodata_value", _DEFAULT_NODATA), nodata):
        if marker is not None:
            values[np.isclose(values, marker, rtol=_NODATA_TOLERANCE, atol=0)] = np.nan

    left = _lower_left(header, "x", dx)
    top = _lower_left(header, "y", dy) + num_rows * dy
    projection = _read_projection(path)
    scaling = _read_scaling(path)
    return Raster(
        values=values * scaling.scale + scaling.offset,
        origin=np.array([left, top]),
        steps=np.diag([dx, -dy]),
        crs=projection.crs,
        units=projection.units,
        height_units=scaling.unit or projection.height_units,
    )


def _read_string(path: Path) -> str:
    return read_text(path).decode()


def _parse_header(lines: list[_Line]) -> _Header:
    """The header's values by key. The header ends at the first line without a known key."""
    header: _Header = {}
    for number, text in lines:
        key, *words = text.lower().replace("centre", "center").split()
        if key == "nodata":
            key = "nodata_value"
        if not _HEADER_KEY.fullmatch(key):
            break
        if len(words) != 1 or key in header:
            raise MeshError(f"line {number}: {key} must appear once, with one number.")
        (header[key],) = _parse_numbers(_Line(number, words[0]))

    if not header:
        raise MeshError(
            "this is neither a GeoTIFF nor an ESRI ASCII grid, which starts with ncols; unpack "
            "it, or convert it with gdal_translate."
        )
    return header


def _header_value(header: _Header, *keys: str) -> float:
    """The value of whichever of `keys` is in the header. Exactly one of them must be."""
    values = [header[key] for key in keys if key in header]
    if len(values) != 1 or not np.isfinite(values[0]):
        raise MeshError(f"the header needs one finite value of {' or '.join(keys)}.")
    return values[0]


def _lower_left(header: _Header, axis: str, pixel_size: float) -> float:
    """The coordinate "x" or "y" of the grid's lower left corner."""
    value = _header_value(header, f"{axis}llcorner", f"{axis}llcenter")
    return value - pixel_size / 2 if f"{axis}llcenter" in header else value


def _parse_numbers(line: _Line) -> Array:
    """The numbers on a line. Their decimal mark may be a comma, as ArcGIS writes it in Europe."""
    words = line.text.replace(",", ".").split()
    try:
        return np.array(words, float)
    except ValueError as error:
        _, _, quoted_word = str(error).partition(": ")  # NumPy's message ends with the bad word.
        raise MeshError(
            f"line {line.number}: {quoted_word[:40]} is neither a number nor a key of the header; "
            "part numbers by spaces, and mark gaps with the NODATA_value."
        ) from None


def _as_grid(values_by_line: list[Array], num_rows: int, num_columns: int) -> Array:
    """The values as an array (rows, columns). A row may wrap over several lines."""
    values = np.concatenate([np.zeros(0), *values_by_line])
    if len(values) != num_rows * num_columns:
        raise MeshError(
            f"the header promises {num_rows} rows of {num_columns} values, but there are "
            f"{len(values)} values; the file is cut short, or nrows or ncols is wrong."
        )

    could_be_swapped = num_rows != num_columns and min(num_rows, num_columns) > 1
    if could_be_swapped and all(len(line) == num_rows for line in values_by_line):
        raise MeshError(f"every line has {num_rows} values; nrows and ncols seem to be swapped.")
    return values.reshape(num_rows, num_columns)


def _read_scaling(path: Path) -> _Scaling:
    """The scaling in the .aux.xml file that GDAL keeps beside a grid, if there is one."""
    files = sidecars(path, f"{path.name}.aux", "xml")
    if not files:
        return _Scaling()
    file = files[0]

    try:
        root = ElementTree.fromstring(_read_string(file).strip() or "<PAMDataset/>")
        settings = root.iterfind("PAMRasterBand[@band='1']/*")
        stated = {setting.tag.lower(): (setting.text or "").strip() for setting in settings}
        scale = float(stated.get("scale") or 1)
        offset = float(stated.get("offset") or 0)
    except (ElementTree.ParseError, ValueError) as error:
        raise MeshError(
            f"{file.name}, which may scale the heights, is damaged ({error}); correct or remove it."
        ) from None
    return _Scaling(scale, offset, stated.get("unittype"))


def _read_projection(path: Path) -> _Projection:
    """The contents of the .prj file beside a grid, if there is one that is not empty."""
    for file in sidecars(path, path.stem, "prj"):
        text = _read_string(file).strip()
        if text.lower().startswith("projection"):
            return _parse_arcinfo(text)
        if text:
            return _Projection(crs=_parse_wkt(text, file))
    return _Projection()


def _parse_arcinfo(text: str) -> _Projection:
    """The units in ArcInfo's format for a projection, which has a key and a value on each line."""
    settings = dict(re.findall(r"^\s*(\w+)[ \t]+(\S+)", text.lower(), re.MULTILINE))
    default_units = "degree" if settings.get("projection") == "geographic" else None
    height_units = settings.get("zunits", "no")
    return _Projection(
        units=settings.get("units", default_units),
        height_units=None if height_units == "no" else height_units,
    )


def _parse_wkt(text: str, file: Path) -> CRS:
    rasterio = import_rasterio()
    try:
        with rasterio.Env():
            return rasterio.crs.CRS.from_wkt(text)
    except rasterio.errors.CRSError as error:
        raise MeshError(
            f"{file.name} holds no coordinate system in WKT; correct it, or remove it and "
            "give units=."
        ) from error
