"""GeoTIFF, which GDAL reads for us.

A file has one or more *bands*, each a grid of values with a scale, an offset and a unit. Its
*geotransform* is the affine map from the column and the row of a pixel to coordinates on the map.
"""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing import limits
from vem_petsc.io.terrain.rasters import Raster, import_rasterio, sidecars
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

# The first bytes of TIFF and of BigTIFF, each in both byte orders.
_MAGIC_NUMBERS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_tiff(path: Path) -> bool:
    """Whether a file is a TIFF file, whatever its suffix."""
    with path.open("rb") as file:
        return file.read(4) in _MAGIC_NUMBERS


def read(path: Path, band: int | None, nodata: float | None) -> Raster:
    """One band of a file, counted from 1. Pixels with the value `nodata` also count as missing."""
    rasterio = import_rasterio()
    # GDAL would open a mask in any format, and some formats only point to data elsewhere.
    for mask in sidecars(path, path.name, "msk"):
        if not is_tiff(mask):
            raise MeshError(f"its mask {mask.name} is no TIFF file; remove or convert that.")

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path, driver="GTiff") as file:
                band = _choose_band(file, band)
                _check_size(path, file, band)
                stored = file.read(band, masked=True)
                transform = file.transform
                crs = file.crs
                scale = file.scales[band - 1]
                offset = file.offsets[band - 1]
                unit = file.units[band - 1]
    except rasterio.errors.RasterioError as error:
        raise MeshError(f"GDAL cannot read the TIFF file: {error.__cause__ or error}") from error

    if transform.is_identity:  # This is GDAL's default for a file without a geotransform.
        raise MeshError(
            "the TIFF file does not say where its pixels are; put its world file beside it, or "
            "export it as a GeoTIFF."
        )
    return Raster(
        values=_with_gaps(stored, nodata) * scale + offset,
        origin=np.array([transform.c, transform.f]),
        steps=np.array([[transform.a, transform.d], [transform.b, transform.e]]),
        crs=crs or None,
        height_units=unit or None,
    )


def _choose_band(file: DatasetReader, band: int | None) -> int:
    """The band that the user has named, or else the only one that is not an alpha channel."""
    bands = [number for number, color in enumerate(file.colorinterp, 1) if color.name != "alpha"]
    if band is None and len(bands) == 1:
        return bands[0]
    if band is None or band not in bands:
        raise MeshError(f"the file has the bands {bands}; choose the heights with band=.")
    return band


def _check_size(path: Path, file: DatasetReader, band: int) -> None:
    """Refuse a file with too many pixels."""
    num_pixels = math.prod(file.shape)
    if num_pixels > limits.MAX_PIXELS:
        raise limits.LimitError(
            f"it has {num_pixels:,} pixels, and the limit is {limits.MAX_PIXELS:,}; crop or "
            "coarsen it with gdal_translate."
        )

    # GDAL unpacks a whole block of all bands, however few of its pixels are used.
    block_size = file.count * math.prod(file.block_shapes[band - 1])
    with limits.limited():
        limits.add_to_budget(path)
        limits.spend(limits.NUMBERS, max(num_pixels, block_size), f"its {num_pixels:,} pixels")


def _with_gaps(stored: np.ma.MaskedArray, nodata: float | None) -> Array:
    """The stored values as floats, with NaN where they are masked or equal to `nodata`."""
    if stored.dtype.kind == "c":
        raise MeshError("the band holds complex numbers, not heights.")
    values = np.ma.filled(stored.astype(float), np.nan)
    if nodata is not None:
        with np.errstate(over="ignore"):
            # The user's number must be rounded as the file's was.
            marker = np.float32(nodata) if stored.dtype == np.float32 else nodata
            values[values == marker] = np.nan
    return values
