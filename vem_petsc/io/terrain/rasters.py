"""A grid of heights as its file states it, and what the readers of both formats share."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from rasterio.crs import CRS


@dataclass(frozen=True)
class Raster:
    """A grid of pixels, in the units of its file.

    Attributes:
        values: (rows, columns), with NaN where the file marks no data.
        origin: (2,), the outer corner of the first pixel.
        steps: (2, 2), the vector from a pixel to the next column, and that to the next row.
        crs: The coordinate reference system, or None.
        units: The name of the unit of x and y, if the file gives that in place of a `crs`.
        height_units: The name of the unit of the values, or None.
    """

    values: Array
    origin: Array
    steps: Array
    crs: CRS | None = None
    units: str | None = None
    height_units: str | None = None


def import_rasterio() -> ModuleType:
    """The optional package rasterio, which wraps GDAL."""
    try:
        import rasterio
    except ImportError as error:
        raise ImportError("this needs rasterio: pip install 'vem-petsc[terrain]'.") from error
    return rasterio


def as_wkt(crs: CRS | None) -> str:
    """A coordinate system in the well-known text that loses nothing, or "" for None."""
    return "" if crs is None else crs.to_wkt(version="WKT2_2019")


def sidecars(path: Path, stem: str, suffix: str) -> list[Path]:
    """The files named `stem.suffix` beside `path`, with the suffix in lower or in upper case."""
    candidates = [path.with_name(f"{stem}.{suffix}"), path.with_name(f"{stem}.{suffix.upper()}")]
    return [candidate for candidate in candidates if candidate.is_file()]
