"""GeoTIFF, which GDAL reads for us.

A file has one or more *bands*, each a grid of values with a scale, an offset and a unit. Its
*geotransform* is the affine map from the column and the row of a pixel to coordinates on the map.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing import limits
from vem_petsc.io.terrain.rasters import Frame, Raster, import_rasterio, sidecars
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

# The first bytes of TIFF and of BigTIFF, each in both byte orders.
_MAGIC_NUMBERS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_tiff(path: Path) -> bool:
    """Whether a file is a TIFF file, whatever its suffix."""
    with path.open("rb") as file:
        return file.read(4) in _MAGIC_NUMBERS


@dataclass(frozen=True)
class Window:
    """Some rows and columns of a band, in the type that the file stores them in.

    Attributes:
        stored: The stored values v, which mean `scale * v + offset`.
        scale: The band's scale.
        offset: The band's offset.
        unit: The name of the band's unit, or None.
    """

    stored: np.ma.MaskedArray
    scale: float = 1.0
    offset: float = 0.0
    unit: str | None = None

    def values(self, nodata: float | None, pixels: tuple[Array, ...] = ()) -> Array:
        """The values of some pixels or of all, with NaN for gaps and for the value `nodata`."""
        values = _with_gaps(self.stored[pixels], nodata)
        values *= self.scale
        values += self.offset
        return values


def read(path: Path, band: int | None, nodata: float | None) -> Raster:
    """One band of a file, counted from 1. Pixels with the value `nodata` also count as missing."""
    with _opened(path) as file:
        band = _choose_band(file, band)
        _check_size(path, file, band, math.prod(file.shape))
        window = _read_window(file, band, None)
        frame = _frame(file)
    return Raster(window.values(nodata), frame.origin, frame.steps, frame.crs, None, window.unit)


def read_frame(path: Path) -> Frame:
    """Where the pixels of a file are."""
    with _opened(path) as file:
        return _frame(file)


def read_window(path: Path, band: int | None, rows: slice, columns: slice) -> Window:
    """A part of one band. The rest of the file is not read."""
    with _opened(path) as file:
        band = _choose_band(file, band)
        num_pixels = (rows.stop - rows.start) * (columns.stop - columns.start)
        _check_size(path, file, band, num_pixels, np.dtype(file.dtypes[band - 1]).itemsize)
        return _read_window(file, band, ((rows.start, rows.stop), (columns.start, columns.stop)))


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[DatasetReader]:
    rasterio = import_rasterio()
    # GDAL would open a mask in any format, and some formats only point to data elsewhere.
    for mask in sidecars(path, path.name, "msk"):
        if not is_tiff(mask):
            raise MeshError(f"its mask {mask.name} is no TIFF file; remove or convert that.")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path, driver="GTiff") as file:
                yield file
    except rasterio.errors.RasterioError as error:
        raise MeshError(f"GDAL cannot read the TIFF file: {error.__cause__ or error}") from error


def _frame(file: DatasetReader) -> Frame:
    transform = file.transform
    if transform.is_identity:  # This is GDAL's default for a file without a geotransform.
        raise MeshError(
            "the TIFF file does not say where its pixels are; put its world file beside it, or "
            "export it as a GeoTIFF."
        )
    origin = np.array([transform.c, transform.f])
    steps = np.array([[transform.a, transform.d], [transform.b, transform.e]])
    return Frame(file.shape, origin, steps, file.crs or None)


def _read_window(
    file: DatasetReader, band: int, ranges: tuple[tuple[int, int], ...] | None
) -> Window:
    stored = file.read(band, window=ranges, masked=True)
    index = band - 1
    return Window(stored, file.scales[index], file.offsets[index], file.units[index] or None)


def _choose_band(file: DatasetReader, band: int | None) -> int:
    """The band that the user has named, or else the only one that is not an alpha channel."""
    bands = [number for number, color in enumerate(file.colorinterp, 1) if color.name != "alpha"]
    if band is None and len(bands) == 1:
        return bands[0]
    if band is None or band not in bands:
        raise MeshError(f"the file has the bands {bands}; choose one with band=.")
    return band


def _check_size(
    path: Path, file: DatasetReader, band: int, num_pixels: int, pixel_bytes: int = 8
) -> None:
    """Refuse to read too many pixels. The limit on expansion counts numbers of 8 bytes."""
    if num_pixels > limits.MAX_PIXELS:
        raise limits.LimitError(
            f"it has {num_pixels:,} pixels, and the limit is {limits.MAX_PIXELS:,}; crop or "
            "coarsen it with gdal_translate."
        )

    # GDAL unpacks a whole block of all bands, however few of its pixels are used.
    block_size = file.count * math.prod(file.block_shapes[band - 1])
    with limits.limited():
        limits.add_to_budget(path)
        num_numbers = max(num_pixels, block_size) * pixel_bytes // 8
        limits.spend(limits.NUMBERS, num_numbers, f"its {num_pixels:,} pixels")


def _with_gaps(stored: np.ma.MaskedArray, nodata: float | None) -> Array:
    """The stored values as floats, with NaN where they are masked or equal to `nodata`."""
    if stored.dtype.kind == "c":
        raise MeshError("the band holds complex numbers, not heights or other real values.")
    values = np.ma.filled(stored.astype(float), np.nan)
    if nodata is not None:
        with np.errstate(over="ignore"):
            # The user's number must be rounded as the file's was.
            marker = np.float32(nodata) if stored.dtype == np.float32 else nodata
            values[values == marker] = np.nan
    return values
