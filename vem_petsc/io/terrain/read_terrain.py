"""An elevation model as a chart and a region, ready to be meshed."""

import functools
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
import shapely

from vem_petsc.element.derivatives import VALUE
from vem_petsc.errors import MeshError
from vem_petsc.io.reading.read_mesh import named
from vem_petsc.io.terrain.map_units import metres_per_unit
from vem_petsc.io.terrain.rasters import Raster, read_raster
from vem_petsc.meshing.regions import Polygon, region_from_shapely
from vem_petsc.parallel.collective import warn
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.chart import Chart
from vem_petsc.surface.spline import Spline, SplineChart
from vem_petsc.utilities.arrays import Array

_HUGE = 1e30  # Larger values are gaps: the limits of single precision often mark no data.
_COMMON_MARKS = (-999, -9999, -32767, -32768, -99999, -999999, 9999, 32767, 65535)
_MARK_GAP = 500  # A common mark this far from all other values is no height.
_MAX_DISTORTION = 0.02
_ON_EDGE = 1e-6  # In pixels.


class Terrain:
    """A landscape in metres. Make one with `read_terrain`.

    Attributes:
        chart: The Monge chart (x, y, height) of a smooth spline through the pixels' centres.
        scale: x and y are the map's coordinates times these two numbers.
        bounds: The least x and y of the grid, and the greatest.
        crs: The file's coordinate system, as rasterio gives it, or None.
    """

    def __init__(self, raster: Raster, scale: Array, smoothing: float, simplify: float) -> None:
        self.scale = (float(scale[0]), float(scale[1]))
        self.crs = raster.crs
        self._origin = raster.origin * scale[:2]
        self._steps = raster.steps * scale[:2]
        self._has_data = ~np.isnan(raster.values)
        self._simplify = simplify
        self._spline = Spline.through(
            raster.values * scale[2], self._origin, self._steps, smoothing
        )
        self.chart: Chart = SplineChart(self._spline)
        frame = shapely.box(0, 0, *raster.values.shape[::-1])
        self.bounds: tuple[float, ...] = self._in_metres(frame).bounds

    @functools.cached_property
    def region(self) -> Polygon:
        """The pixels that have data, with holes and islands, as a region for the meshers."""
        return region_from_shapely(self._outline)

    @functools.cached_property
    def _outline(self) -> shapely.Geometry:
        jumps = np.diff(self._has_data, axis=1, prepend=False, append=False)
        rows, columns = np.nonzero(jumps)
        runs = shapely.box(columns[::2], rows[::2], columns[1::2], rows[::2] + 1)
        # Simplify in whole pixels, where corners on a straight line are exactly collinear.
        outline = self._in_metres(shapely.simplify(shapely.union_all(runs), 0))
        if self._simplify:
            outline = shapely.make_valid(
                shapely.simplify(outline, self._simplify), method="structure", keep_collapsed=False
            )
        shapely.prepare(outline)
        return outline

    def height(self, x: npt.ArrayLike, y: npt.ArrayLike) -> Any:
        """The height at numbers or arrays x and y, all in metres.

        It is NaN where there is no data, outside `region`. Where a simplified region cuts across
        a gap, the height is that of `chart`.
        """
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        with np.errstate(invalid="ignore"):
            column, row = self._spline.pixels(x, y)
            heights = self._spline.evaluate(x, y, [VALUE])[0]
        shifts = (-_ON_EDGE, _ON_EDGE)
        is_inside = np.any([self._is_data(row + a, column + b) for a in shifts for b in shifts], 0)
        is_inside = np.array(is_inside)
        if self._simplify:
            in_gap = ~is_inside & np.isfinite(heights)
            reach = _ON_EDGE * np.abs(self._steps).max()
            points = shapely.points(x[in_gap], y[in_gap])
            is_inside[in_gap] = shapely.dwithin(self._outline, points, reach)
        return np.where(is_inside, heights, np.nan)[()]

    def _is_data(self, row: Array, column: Array) -> Array:
        rows, columns = self._has_data.shape
        on_grid = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
        pixel = tuple(np.where(on_grid, each, 0).astype(np.int64) for each in (row, column))
        return on_grid & self._has_data[pixel]

    def _in_metres(self, geometry: Any) -> Any:
        return shapely.transform(geometry, lambda pixels: self._origin + pixels @ self._steps)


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
        simplify: How far in metres the region may leave the pixels' outline, to have fewer corners.
        units: Of x and y, such as "metre", "foot" or "degree", in place of what the file states.
        height_units: Of the heights, likewise.
        nodata: A value that marks gaps, besides the one that the file declares. With NaN, a
            value that only looks like such a mark is a height.
        band: The band of a GeoTIFF that has several, from 1.
    """
    file = _local_file(os.fspath(path))
    with named(os.fspath(path)):
        for name, length in (("smoothing", smoothing), ("simplify", simplify)):
            if not 0 <= length < math.inf:
                raise MeshError(f"{name} must be a length of 0 or more metres, not {length}.")
        raster = read_raster(file, band, nodata)
        raster.values[~(np.abs(raster.values) < _HUGE)] = np.nan
        _check(raster, trusts_marks=nodata is not None)
        scale, distortion = metres_per_unit(raster, units, height_units)
    if distortion > _MAX_DISTORTION:
        warn(
            MPI.COMM_WORLD,
            f"{os.fspath(path)}: lengths on this map differ from those on the ground by up to "
            f"{distortion:.0%}; reproject it to a local system, such as UTM, with gdalwarp.",
        )
    return Terrain(raster, scale, smoothing, simplify)


def _local_file(name: str) -> Path:
    """The absolute path of a file, which GDAL cannot mistake for a URL or a virtual file."""
    file = Path(name).absolute()
    is_url = re.match(r"[A-Za-z][\w+.-]+:/", name) and not file.exists()
    if is_url or str(file).startswith("/vsi"):
        kind = "a URL" if is_url else "one of GDAL's virtual paths"
        raise MeshError(f"{name} is {kind}; read_terrain reads local files only, so save it first.")
    return file


def _check(raster: Raster, trusts_marks: bool) -> None:
    is_finite = np.isfinite([*raster.origin, *raster.steps.flat]).all()
    if not is_finite or np.linalg.det(raster.steps) == 0:
        raise MeshError("the pixels have no size or no place; correct the file's geotransform.")
    known = raster.values[~np.isnan(raster.values)]
    if len(known) == 0:
        raise MeshError("every pixel is marked as having no data; check the no-data value.")
    for extreme in () if trusts_marks else (known.min(), known.max()):
        gaps = np.abs(known[known != extreme] - extreme) if extreme in _COMMON_MARKS else known[:0]
        if len(gaps) and gaps.min() > _MARK_GAP:
            raise MeshError(
                f"the value {extreme:g} looks like a mark for no data, but the file does not "
                f'declare it; give nodata={extreme:g}, or nodata=float("nan") if it is a height.'
            )
