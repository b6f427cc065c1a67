"""Grids of heights as their files state them: GeoTIFF, and ESRI's ASCII grid."""

import math
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing import limits
from vem_petsc.io.parsing.text import read_text
from vem_petsc.utilities.arrays import Array

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_KEY = re.compile("ncols|nrows|[xy]ll(corner|center)|cellsize|d[xy]|nodata_value")
_ESRI_NODATA = -9999.0  # The format's default.


@dataclass(frozen=True)
class Raster:
    """A grid in the units of its file.

    Attributes:
        values: (rows, columns), NaN where the file marks no data.
        origin: The outer corner of the first pixel.
        steps: (2, 2), the vector to the next column, and to the next row.
        crs: rasterio's coordinate system, or None.
        units: The name of the map's unit, where the file gives that in place of a `crs`.
        height_units: The name of the values' unit, or None.
    """

    values: Array
    origin: Array
    steps: Array
    crs: Any = None
    units: str | None = None
    height_units: str | None = None


def read_raster(path: Path, band: int | None, nodata: float | None) -> Raster:
    """Read a local file of either format, whatever its suffix. `nodata` marks further gaps."""
    if _is_tiff(path):
        with limits.limited():
            return _read_tiff(path, band, nodata)
    if band not in (None, 1):
        raise MeshError(f"an ASCII grid has one band, so band={band!r} is not there.")
    return _read_ascii(path, nodata)


def _is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _TIFF_MARKS


def _rasterio() -> Any:
    try:
        import rasterio
    except ImportError as error:
        raise ImportError("this needs rasterio: pip install 'vem-petsc[terrain]'.") from error
    return rasterio


def _sidecars(path: Path, name: str) -> list[Path]:
    """The files of this name beside `path`, with the last suffix in either case."""
    stem, suffix = name.rsplit(".", 1)
    candidates = [path.with_name(f"{stem}.{each}") for each in (suffix, suffix.upper())]
    return [candidate for candidate in candidates if candidate.is_file()]


def _read_tiff(path: Path, band: int | None, nodata: float | None) -> Raster:
    rasterio = _rasterio()
    # GDAL opens a mask in any format, and some formats only point to data elsewhere.
    for mask in _sidecars(path, f"{path.name}.msk"):
        if not _is_tiff(mask):
            raise MeshError(f"its mask {mask.name} is no TIFF file; remove or convert that.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path, driver="GTiff") as file:
                index = _chosen_band(file, band)
                _check_size(path, file.shape, (file.count, *file.block_shapes[index]))
                stored = file.read(index + 1, masked=True)
                t = file.transform
                crs = file.crs
                scale = file.scales[index]
                offset = file.offsets[index]
                unit = file.units[index]
    except rasterio.errors.RasterioError as error:
        raise MeshError(f"GDAL cannot read the TIFF file: {error.__cause__ or error}") from error
    if t.is_identity:
        raise MeshError(
            "the TIFF file does not say where its pixels are; put its world file beside it, or "
            "export it as a GeoTIFF."
        )
    if stored.dtype.kind == "c":
        raise MeshError("the band holds complex numbers, not heights.")
    values = stored.astype(float).filled(np.nan)
    if nodata is not None:
        with np.errstate(over="ignore"):
            values[values == (np.float32(nodata) if stored.dtype == "f4" else nodata)] = np.nan
    origin = np.array([t.c, t.f])
    steps = np.array([[t.a, t.d], [t.b, t.e]])
    return Raster(values * scale + offset, origin, steps, crs or None, None, unit or None)


def _check_size(path: Path, shape: tuple[int, ...], block: tuple[int, ...]) -> None:
    """Refuse too many pixels. GDAL unpacks whole blocks, however few of their pixels are used."""
    pixels = math.prod(shape)
    if pixels > limits.MAX_PIXELS:
        raise limits.LimitError(
            f"it has {pixels:,} pixels, and the limit is {limits.MAX_PIXELS:,}; crop or coarsen "
            "it with gdal_translate."
        )
    limits.admit(path)
    limits.spend(limits.NUMBERS, max(pixels, math.prod(block)), f"its {pixels:,} pixels")


def _chosen_band(file: Any, band: int | None) -> int:
    """The position of the band of heights, from 0."""
    bands = [i for i, color in enumerate(file.colorinterp, 1) if color.name != "alpha"]
    if band not in bands and (band is not None or len(bands) != 1):
        raise MeshError(f"the file has the bands {bands}; choose the heights with band=.")
    return (band or bands[0]) - 1


def _text(path: Path) -> str:
    return read_text(path).decode()


def _read_ascii(path: Path, nodata: float | None) -> Raster:
    """Not through GDAL, which takes a mistyped number for 0 and rounds to single precision."""
    lines = [(n, line) for n, line in enumerate(_text(path).splitlines(), 1) if line.strip()]
    header: dict[str, float] = {}
    for number, line in lines:
        key, *words = line.lower().replace("centre", "center").split()
        key = "nodata_value" if key == "nodata" else key
        if not _KEY.fullmatch(key):
            break
        if len(words) != 1 or key in header:
            raise MeshError(f"line {number}: {key} must appear once, with one number.")
        header[key] = _numbers(number, words[0])[0]
    if not header:
        raise MeshError(
            "this is neither a GeoTIFF nor an ESRI ASCII grid, which starts with ncols; unpack "
            "it, or convert it with gdal_translate."
        )
    parts = [_numbers(number, line) for number, line in lines[len(header) :]]

    def entry(*keys: str) -> float:
        found = [header[key] for key in keys if key in header]
        if len(found) != 1 or not np.isfinite(found[0]):
            raise MeshError(f"the header needs one finite value of {' or '.join(keys)}.")
        return found[0]

    rows = entry("nrows")
    columns = entry("ncols")
    dx = entry("cellsize", "dx")
    dy = entry("cellsize", "dy")
    if min(rows, columns, dx, dy) <= 0 or rows % 1 or columns % 1:
        raise MeshError("nrows and ncols must be positive integers, and cellsize positive.")
    values = np.concatenate([np.zeros(0), *parts])
    if len(values) != rows * columns:
        raise MeshError(
            f"the header promises {rows:.0f} rows of {columns:.0f} values, but there are "
            f"{len(values)} values; the file is cut short, or nrows or ncols is wrong."
        )
    if rows != columns and {len(part) for part in parts} == {rows} and min(rows, columns) > 1:
        raise MeshError(f"every line has {rows:.0f} values; nrows and ncols seem to be swapped.")
    # Writers print the mark with other digits in the header than in the grid.
    for mark in (header.get("nodata_value", _ESRI_NODATA), nodata):
        if mark is not None:
            values[np.isclose(values, mark, rtol=1e-7, atol=0)] = np.nan

    left = entry("xllcorner", "xllcenter") - dx / 2 * ("xllcenter" in header)
    top = entry("yllcorner", "yllcenter") - dy / 2 * ("yllcenter" in header) + rows * dy
    crs, units, height_units = _projection(path)
    scale, offset, unit = _auxiliary(path)
    grid = values.reshape(int(rows), int(columns)) * scale + offset
    return Raster(grid, np.array([left, top]), np.diag([dx, -dy]), crs, units, unit or height_units)


def _auxiliary(path: Path) -> tuple[float, float, str | None]:
    """The scale, offset and unit of the values, which GDAL keeps in a file beside the grid."""
    for file in _sidecars(path, f"{path.name}.aux.xml")[:1]:
        try:
            root = ElementTree.fromstring(_text(file).strip() or "<PAMDataset/>")
            band = root.iterfind("PAMRasterBand[@band='1']/*")
            stated = {each.tag.lower(): (each.text or "").strip() for each in band}
            scale = float(stated.get("scale") or 1)
            offset = float(stated.get("offset") or 0)
        except (ElementTree.ParseError, ValueError) as error:
            raise MeshError(
                f"{file.name}, which may scale the heights, is damaged ({error}); correct or "
                "remove it."
            ) from None
        return scale, offset, stated.get("unittype")
    return 1.0, 0.0, None


def _numbers(number: int, line: str) -> Array:
    """The numbers on a line, whose decimal mark may be a comma, as ArcGIS writes in Europe."""
    words = line.replace(",", ".").split()
    try:
        return np.array(words, float)
    except ValueError as error:
        word = str(error).partition(": ")[2][:40]
        raise MeshError(
            f"line {number}: {word} is neither a number nor a key of the header; part numbers "
            "by spaces, and mark gaps with the NODATA_value."
        ) from None


def _projection(path: Path) -> tuple[Any, str | None, str | None]:
    """The `crs`, `units` and `height_units` in the .prj file beside a grid."""
    for file in _sidecars(path, f"{path.stem}.prj"):
        text = _text(file).strip()
        if text.lower().startswith("projection"):  # ArcInfo's format, a word and a value a line.
            words = dict(re.findall(r"^\s*(\w+)[ \t]+(\S+)", text.lower(), re.MULTILINE))
            units = "degree" if words.get("projection") == "geographic" else None
            units = words.get("units", units)
            height_units = words.get("zunits", "no")
            return None, units, None if height_units == "no" else height_units
        if text:
            rasterio = _rasterio()
            try:
                with rasterio.Env():
                    return rasterio.crs.CRS.from_wkt(text), None, None
            except rasterio.errors.CRSError as error:
                raise MeshError(
                    f"{file.name} holds no coordinate system in WKT; correct it, or remove it and "
                    "give units=."
                ) from error
    return None, None, None
