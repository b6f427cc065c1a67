"""Functions as a GeoTIFF.

Each rank evaluates the functions at the centres of the pixels in its own cells. Rank 0 collects a
strip of rows at a time, and compresses it into a file in memory, which is then saved.
"""

from __future__ import annotations

import contextlib
import math
import numbers
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import ufl
from ufl.core.expr import Expr

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError
from vem_petsc.fem.points.expressions import Evaluator
from vem_petsc.fem.points.tessellation import bounds
from vem_petsc.io.gis.bands import Fields, bands_of, mesh_of
from vem_petsc.io.gis.footprint import ROUNDING, Grid, on_grid_map, straightened
from vem_petsc.io.gis.maps import Conversion, CRSLike, check_on_map, map_of, parsed
from vem_petsc.io.gis.overlaps import centres_inside
from vem_petsc.io.parsing.limits import MAX_PIXELS
from vem_petsc.io.reading.read_mesh import named
from vem_petsc.io.storage.files import replacing
from vem_petsc.io.terrain import ascii_grid, geotiff
from vem_petsc.io.terrain.rasters import Frame, as_wkt, import_rasterio, local_file, sidecars
from vem_petsc.io.terrain.terrain import Terrain
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective, reduce, warn
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.surface.spline import Georeference
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from rasterio.io import DatasetWriter, MemoryFile

_NUMBERS_AT_ONCE = 2**20
_PIXELS_PER_CELL = 4  # By default.
_SIDECARS = ("aux.xml", "ovr", "msk")  # GDAL would apply an old file's to the new file.


def write_raster(
    path: str | os.PathLike[str],
    fields: Fields,
    *,
    resolution: float | None = None,
    like: Terrain | str | os.PathLike[str] | None = None,
    crs: CRSLike | None = None,
    where: Expr | None = None,
) -> None:
    """Write a GeoTIFF of the values at the pixels' centres, with no data outside the mesh.

    Args:
        path: The file, which ends in .tif or .tiff.
        fields: A function or a UFL expression, a list of them, or a dictionary that names them.
            Each scalar becomes a band, and so does each entry of a vector. They belong to one
            plane mesh, or to one on a terrain's chart.
        resolution: The size of a pixel in metres. By default a cell has four pixels on average.
        like: In place of `resolution`, a terrain or a raster's file, whose very pixels are taken.
        crs: The map of a plane mesh: a `Terrain`, or a coordinate system such as "EPSG:32632". By
            default it is that of `like`.
        where: A UFL condition, such as `ufl.gt(depth, 0.01)`. Where it fails there is no data.
    """
    bands = bands_of(fields)
    is_wanted = ufl.as_ufl(1.0) if where is None else ufl.conditional(where, 1.0, 0.0)
    expressions = [is_wanted, *(band.expression for band in bands)]
    msh = mesh_of(expressions)
    check_on_map(msh)
    comm = msh.comm
    file = comm.bcast(Path(path).absolute())
    with collective(comm):
        _check_arguments(file, resolution, like)
        evaluator = Evaluator(msh, expressions)
    msh.geometry.follow_motion()
    pixels = _Pixels(msh, resolution, like, crs)

    num_rows, num_columns = pixels.frame.shape
    strip_height = max(_NUMBERS_AT_ONCE // (num_columns * len(bands)), 1)
    num_inside = num_not_finite = 0
    with contextlib.ExitStack() as stack:
        with collective(comm):
            if comm.rank == 0:
                memory = stack.enter_context(import_rasterio().MemoryFile())
                tiff = stack.enter_context(_created(memory, pixels.frame, len(bands), strip_height))
                tiff.descriptions = [band.name for band in bands]

        for first in range(0, num_rows, strip_height):
            rows = range(first, min(first + strip_height, num_rows))
            with collective(comm):
                places, cells, relative = pixels.in_cells(rows)
                table = evaluator(cells, relative)
            is_kept = table[:, 0] == 1
            values = table[is_kept, 1:]
            num_inside += len(places)
            num_not_finite += int((~np.isfinite(values)).sum())

            to_root = Exchange(comm, np.zeros(len(values), np.int64))
            places = to_root.send(places[is_kept])
            values = to_root.send(values)
            with collective(comm):
                if comm.rank == 0:
                    _write_strip(tiff, rows, places, values)

        num_inside, num_not_finite = reduce(comm, [num_inside, num_not_finite])
        if num_inside == 0:
            raise MeshError(
                f"{path}: no pixel has its centre in the mesh; give a finer resolution=, or check "
                "like= and crs=."
            )
        with collective(comm):
            if comm.rank == 0:
                tiff.close()
                _save(memory, file)

    if num_not_finite:
        warn(comm, f"{path}: {num_not_finite:,} values are NaN or infinite, and became no data.")


def _check_arguments(path: Path, resolution: float | None, like: object) -> None:
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise ValueError(f"{path}: the name of a GeoTIFF must end in .tif or .tiff.")
    if resolution is None:
        return
    if like is not None:
        raise TypeError("give resolution= or like=, not both.")
    if not (isinstance(resolution, numbers.Real) and 0 < resolution < math.inf):
        raise ValueError(f"the resolution must be a positive length, not {resolution!r}.")


class _Pixels:
    """The pixels of the new file, and this rank's cells among them. Making them is collective.

    Attributes:
        frame: Where the pixels are.
    """

    def __init__(
        self,
        msh: Mesh,
        resolution: float | None,
        like: Terrain | str | os.PathLike[str] | None,
        crs: CRSLike | None,
    ) -> None:
        comm = msh.comm
        polygons = straightened(msh.geometry.cells.polygons)
        self._origins = polygons.origins
        extent = np.array(bounds(comm, polygons.corners))
        area = float(reduce(comm, polygons.areas().sum()))
        if resolution is None:
            num_cells = msh.topology.index_map(2).size_global
            resolution = float(f"{math.sqrt(area / num_cells / _PIXELS_PER_CELL):.2g}")

        with collective(comm):
            mesh_map = map_of(msh, crs)
            if mesh_map is None and isinstance(like, Terrain):
                mesh_map = map_of(msh, like)
            if like is None:
                mesh_map = mesh_map or Georeference("", (1.0, 1.0))
                frame = _frame_around(extent, resolution, mesh_map)
            else:
                frame = _frame_of(like)
            _check_size(frame.shape)

            name = "the terrain" if isinstance(like, Terrain) else str(like)
            stated = as_wkt(frame.crs) or (mesh_map.wkt if mesh_map else "")
            self._conversion = Conversion.between(comm, name, mesh_map, stated)
            wkt = self._conversion.file_wkt
            self.frame = Frame(frame.shape, frame.origin, frame.steps, parsed(wkt) if wkt else None)
            points = on_grid_map(self._conversion, Grid.of(frame), polygons, extent.mean(axis=0))

        # On a grid of longitudes, `points` may have been moved by whole turns.
        self._shift = np.zeros(2)
        if self._conversion.is_scaling and len(points):
            self._shift = points[0] - self._conversion.to_file(polygons.corners[0])
        in_pixels = (points - frame.origin) @ np.linalg.inv(frame.steps)
        self._outlines = Polygons.straight(polygons.offsets, in_pixels)
        self._tops = np.minimum.reduceat(in_pixels[:, 1], polygons.offsets[:-1])
        self._bottoms = np.maximum.reduceat(in_pixels[:, 1], polygons.offsets[:-1])

    def in_cells(self, rows: range) -> tuple[Array, Array, Array]:
        """Those pixels of some rows whose centres are in this rank's cells.

        Returns:
            Each pixel's flat index within the rows, its cell, and its centre (pixels, 2) relative
            to that cell's first corner.
        """
        _, num_columns = self.frame.shape
        near = np.flatnonzero((self._tops <= rows.stop) & (self._bottoms >= rows.start))
        runs = centres_inside(self._outlines.take(near), rows, num_columns)
        owners, pixel_rows, columns = runs.pixels()
        cells = near[owners]

        centres = np.column_stack([columns, pixel_rows]) + 0.5
        on_map = self.frame.origin - self._shift + centres @ self.frame.steps
        relative = self._conversion.from_file(on_map) - self._origins[cells]
        return (pixel_rows - rows.start) * num_columns + columns, cells, relative


def _frame_around(extent: Array, resolution: float, mesh_map: Georeference) -> Frame:
    """Square pixels over the box `extent` (2, 2). Their edges are multiples of their size."""
    west, south = np.floor(extent[0] / resolution + ROUNDING)
    east, north = np.ceil(extent[1] / resolution - ROUNDING)
    shape = max(int(north - south), 1), max(int(east - west), 1)
    size = resolution / np.array(mesh_map.scale)
    crs = parsed(mesh_map.wkt) if mesh_map.wkt else None
    return Frame(shape, size * [west, north], np.diag(size * [1, -1]), crs)


def _frame_of(like: Terrain | str | os.PathLike[str]) -> Frame:
    if isinstance(like, Terrain):
        return like._frame
    file = local_file(like, "write_raster")
    with named(os.fspath(like)):
        if geotiff.is_tiff(file):
            return geotiff.read_frame(file)
        return ascii_grid.read(file, None, None).frame


def _check_size(shape: tuple[int, int]) -> None:
    if math.prod(shape) > MAX_PIXELS:
        raise ValueError(
            f"the raster would have {shape[0]:,} × {shape[1]:,} pixels, and the limit is "
            f"{MAX_PIXELS:,}; give a coarser resolution=, in metres."
        )


def _created(memory: MemoryFile, frame: Frame, num_bands: int, strip_height: int) -> DatasetWriter:
    (a, d), (b, e) = frame.steps
    c, f = frame.origin
    num_rows, num_columns = frame.shape
    return memory.open(
        driver="GTiff",
        width=num_columns,
        height=num_rows,
        count=num_bands,
        dtype="float64",
        nodata=np.nan,
        crs=frame.crs,
        transform=import_rasterio().Affine(a, b, c, d, e, f),
        blockysize=min(strip_height, num_rows),
        compress="deflate",
        zlevel=1,
        bigtiff="if_safer",
    )


def _write_strip(tiff: DatasetWriter, rows: range, places: Array, values: Array) -> None:
    """Write some rows, given the values (pixels, bands) at flat `places` within them."""
    strip = np.full((tiff.count, len(rows) * tiff.width), np.nan)
    strip[:, places] = np.where(np.isfinite(values), values, np.nan).T
    window = (rows.start, rows.stop), (0, tiff.width)
    tiff.write(strip.reshape(tiff.count, len(rows), tiff.width), window=window)


def _save(memory: MemoryFile, path: Path) -> None:
    with replacing(path) as draft:
        draft.write_bytes(memory.getbuffer())
    for suffix in _SIDECARS:
        for sidecar in sidecars(path, path.name, suffix):
            sidecar.unlink(missing_ok=True)
