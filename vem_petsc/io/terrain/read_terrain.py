"""From the file of an elevation model to a `Terrain`, with the checks of its values."""

import math
import os
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.reading.read_mesh import named
from vem_petsc.io.terrain import ascii_grid, geotiff
from vem_petsc.io.terrain.map_units import map_scale
from vem_petsc.io.terrain.rasters import MAX_VALUE, Raster, check_markers, local_file
from vem_petsc.io.terrain.terrain import Terrain
from vem_petsc.parallel.collective import warn
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_MAX_DISTORTION = 0.02  # A larger relative error of the map's lengths gets a warning.


def read_terrain(
    path: str | os.PathLike[str],
    *,
    smoothing: float = 0.0,
    simplify: float = 0.0,
    units: str | None = None,
    height_units: str | None = None,
    nodata: float | None = None,
    band: int | None = None,
) -> Terrain:
    """Read an elevation model. Each rank reads the whole file, and none waits for another.

    Args:
        path: A local GeoTIFF, or an ESRI ASCII grid with or without its .prj file.
        smoothing: The standard deviation in metres of a Gaussian filter. With 0, the surface
            passes through the heights.
        simplify: A tolerance in metres for simplifying the outline of the pixels that have data.
        units: The unit of x and y, such as "metre", "foot" or "degree", in place of the file's.
        height_units: The unit of the heights, in place of the file's.
        nodata: A value that marks gaps, besides the one that the file declares. A file with an
            undeclared value such as -9999 is refused; give NaN if that value is a true height.
        band: The band of a GeoTIFF that has several, counted from 1.
    """
    name = os.fspath(path)
    file = local_file(name, "read_terrain")
    with named(name):
        _check_length("smoothing", smoothing)
        _check_length("simplify", simplify)
        raster = _read_raster(file, band, nodata)
        _check_values(raster.values, seeks_markers=nodata is None)
        scale = map_scale(raster, units, height_units)

    if scale.distortion > _MAX_DISTORTION:
        warn(
            MPI.COMM_WORLD,
            f"{name}: lengths on this map differ from those on the ground by up to "
            f"{scale.distortion:.0%}; reproject it to a local system, such as UTM, with gdalwarp.",
        )
    return Terrain(raster, scale.metres, smoothing, simplify)


def _read_raster(path: Path, band: int | None, nodata: float | None) -> Raster:
    """Read a file of either format, whatever its suffix."""
    reader = geotiff if geotiff.is_tiff(path) else ascii_grid
    raster: Raster = reader.read(path, band, nodata)
    raster.values[np.abs(raster.values) >= MAX_VALUE] = np.nan
    return raster


def _check_length(name: str, length: float) -> None:
    if not 0 <= length < math.inf:
        raise MeshError(f"{name} must be a length of 0 or more metres, not {length}.")


def _check_values(values: Array, seeks_markers: bool) -> None:
    """Refuse a grid without data. With `seeks_markers`, also refuse undeclared markers of gaps."""
    heights = values[~np.isnan(values)]
    if len(heights) == 0:
        raise MeshError("every pixel is marked as having no data; check the no-data value.")
    if seeks_markers:
        check_markers(heights)
