"""A grid of values as its file states it, and what the readers of both formats share."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from rasterio.crs import CRS


MAX_VALUE = 1e30
"""A larger magnitude counts as missing data, which files often mark by the limits of float32."""

COMMON_MARKERS = (-999, -9999, -32767, -32768, -99999, -999999, 9999, 32767, 65535)
"""Values that often mark missing data."""

# Such a value is refused if it is the least or the greatest, and this far from all the others.
_MARKER_DISTANCE = 500


@dataclass(frozen=True)
class Frame:
    """Where the pixels of a grid are. `shape` is (rows, columns); the rest is as in `Raster`."""

    shape: tuple[int, int]
    origin: Array
    steps: Array
    crs: CRS | None

    def __post_init__(self) -> None:
        _check_geotransform(self.origin, self.steps)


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

    def __post_init__(self) -> None:
        _check_geotransform(self.origin, self.steps)

    @property
    def frame(self) -> Frame:
        """Where the pixels are."""
        num_rows, num_columns = self.values.shape
        return Frame((num_rows, num_columns), self.origin, self.steps, self.crs)


def _check_geotransform(origin: Array, steps: Array) -> None:
    is_finite = np.isfinite(origin).all() and np.isfinite(steps).all()
    if not is_finite or np.linalg.det(steps) == 0:
        raise MeshError("the pixels have no size or no place; correct the file's geotransform.")


def local_file(path: str | os.PathLike[str], reader: str) -> Path:
    """An absolute path, which GDAL cannot mistake for a URL. `reader` is the user's function."""
    name = os.fspath(path)
    file = Path(name).absolute()
    if re.match(r"[A-Za-z][\w+.-]+:/", name) and not file.exists():
        kind = "a URL"
    elif str(file).startswith("/vsi"):
        kind = "one of GDAL's virtual paths"
    else:
        return file
    raise MeshError(f"{name} is {kind}; {reader} reads local files only, so save it first.")


def check_markers(values: Array) -> None:
    """Refuse a marker of gaps that the file does not declare. No value may be NaN."""
    for extreme in (values.min(), values.max()):
        if extreme not in COMMON_MARKERS:
            continue
        distances = np.abs(values[values != extreme] - extreme)
        if len(distances) and distances.min() > _MARKER_DISTANCE:
            raise MeshError(
                f"the value {extreme:g} looks like a mark for no data, but the file does not "
                f'declare it; give nodata={extreme:g}, or nodata=float("nan") if it is data.'
            )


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
