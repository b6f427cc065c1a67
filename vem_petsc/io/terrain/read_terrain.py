"""From the file of an elevation model to a `Terrain`, with the checks of its values."""

import math
import os
import re
from pathlib import Path

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.reading.read_mesh import named
from vem_petsc.io.terrain import ascii_grid, geotiff
from vem_petsc.io.terrain.map_units import map_scale
from vem_petsc.io.terrain.rasters import Raster
from vem_petsc.io.terrain.terrain import Terrain
from vem_petsc.parallel.collective import warn
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

# A larger magnitude counts as missing data, which files often mark by the limits of float32.
_MAX_HEIGHT = 1e30
# Values that often mark missing data. Such a value is refused as a height if it is the least or
# the greatest in the grid, and is further than `_MARKER_DISTANCE` from all the others.
_COMMON_MARKERS = (-999, -9999, -32767, -32768, -99999, -999999, 9999, 32767, 65535)
_MARKER_DISTANCE = 500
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
    file = _local_file(name)
    with named(name):
        _check_length("smoothing", smoothing)
        _check_length("simplify", simplify)
        raster = _read_raster(file, band, nodata)
        _check_geotransform(raster)
        _check_values(raster.values, seeks_markers=nodata is None)
        scale = map_scale(raster, units, height_units)

    if scale.distortion > _MAX_DISTORTION:
        warn(
            MPI.COMM_WORLD,
            f"{name}: lengths on this map differ from those on the ground by up to "
            f"{scale.distortion:.0%}; reproject it to a local system, such as UTM, with gdalwarp.",
        )
    return Terrain(raster, scale.metres, smoothing, simplify)


def _local_file(name: str) -> Path:
    """The absolute path of a file, which GDAL cannot mistake for a URL or a virtual file."""
    file = Path(name).absolute()
    if re.match(r"[A-Za-z][\w+.-]+:/", name) and not file.exists():
        kind = "a URL"
    elif str(file).startswith("/vsi"):
        kind = "one of GDAL's virtual paths"
    else:
        return file
    raise MeshError(f"{name} is {kind}; read_terrain reads local files only, so save it first.")


def _read_raster(path: Path, band: int | None, nodata: float | None) -> Raster:
    """Read a file of either format, whatever its suffix."""
    if geotiff.is_tiff(path):
        raster = geotiff.read(path, band, nodata)
    elif band in (None, 1):
        raster = ascii_grid.read(path, nodata)
    else:
        raise MeshError(f"an ASCII grid has one band, so band={band!r} is not there.")
    raster.values[np.abs(raster.values) >= _MAX_HEIGHT] = np.nan
    return raster


def _check_length(name: str, length: float) -> None:
    if not 0 <= length < math.inf:
        raise MeshError(f"{name} must be a length of 0 or more metres, not {length}.")


def _check_geotransform(raster: Raster) -> None:
    is_finite = np.isfinite(raster.origin).all() and np.isfinite(raster.steps).all()
    if not is_finite or np.linalg.det(raster.steps) == 0:
        raise MeshError("the pixels have no size or no place; correct the file's geotransform.")


def _check_values(values: Array, seeks_markers: bool) -> None:
    """Refuse a grid without data. With `seeks_markers`, also refuse undeclared markers of gaps."""
    heights = values[~np.isnan(values)]
    if len(heights) == 0:
        raise MeshError("every pixel is marked as having no data; check the no-data value.")
    if not seeks_markers:
        return

    for extreme in (heights.min(), heights.max()):
        if extreme not in _COMMON_MARKERS:
            continue
        distances = np.abs(heights[heights != extreme] - extreme)
        if len(distances) and distances.min() > _MARKER_DISTANCE:
            raise MeshError(
                f"the value {extreme:g} looks like a mark for no data, but the file does not "
                f'declare it; give nodata={extreme:g}, or nodata=float("nan") if it is a height.'
            )
