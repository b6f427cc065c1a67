"""A raster as a function with one value in each cell."""

import math
import numbers
import os
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.fem.function import Function
from vem_petsc.fem.spaces.space import functionspace
from vem_petsc.io.gis.footprint import ROUNDING, Footprint, Grid
from vem_petsc.io.gis.maps import Conversion, CRSLike, check_on_map, file_system, map_of
from vem_petsc.io.reading.read_mesh import named
from vem_petsc.io.terrain import ascii_grid, geotiff
from vem_petsc.io.terrain.rasters import COMMON_MARKERS, MAX_VALUE, Frame, check_markers, local_file
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective
from vem_petsc.utilities.arrays import Array

_TIE_DIGITS = 9  # Shares of a cell that agree to this many digits are equal.


def read_raster(
    path: str | os.PathLike[str],
    msh: Mesh,
    *,
    statistic: Literal["mean", "mode"] = "mean",
    fill: float | None = None,
    crs: "CRSLike | None" = None,
    file_crs: "CRSLike | None" = None,
    nodata: float | None = None,
    band: int | None = None,
) -> Function:
    """Read a raster as a ("DG", 0) function, from the exact overlaps of cells and pixels.

    Args:
        path: A local GeoTIFF, or an ESRI ASCII grid.
        msh: A plane mesh, or one on a terrain's chart.
        statistic: "mean" gives each cell its mean by map area, so that the integral with
            `fem.map_area` is the raster's total. "mode" gives it the value that covers most of it,
            for classes such as land use.
        fill: The value in gaps and beyond the raster. Without it, both are refused under the mesh.
        crs: The map of a plane mesh: a `Terrain`, or a coordinate system such as "EPSG:32632". By
            default the mesh is on its terrain's map, or else on the raster's.
        file_crs: The raster's coordinate system, in place of the one that the file states.
        nodata: A value that marks gaps, besides the one that the file declares.
        band: The band of a GeoTIFF that has several, counted from 1.
    """
    check_on_map(msh)
    comm = msh.comm
    name = os.fspath(path)
    with collective(comm):
        file = local_file(name, "read_raster")
        if statistic not in _STATISTICS:
            raise ValueError(f'the statistic must be "mean" or "mode", not {statistic!r}.')
        check_fill(fill)
        mesh_map = map_of(msh, crs)

    with named(name):
        with collective(comm):
            frame, read_window = _open(file, band)
            conversion = Conversion.between(comm, name, mesh_map, file_system(frame.crs, file_crs))
        footprint = Footprint(msh, Grid.of(frame), conversion)

        num_cells = len(msh.geometry.cells)
        tally = _STATISTICS[statistic](num_cells)
        on_grid = np.zeros(num_cells)
        with_data = np.zeros(num_cells)
        extremes = [np.zeros(0)]
        with collective(comm):
            window = read_window(footprint.rows, footprint.columns)
            for cells, rows, columns, shares in footprint.shares():
                values = window.values(nodata, (rows, columns))
                has_data = np.abs(values) < MAX_VALUE
                _add_at(on_grid, cells, shares)
                _add_at(with_data, cells, shares * has_data)
                tally.add(cells[has_data], values[has_data], shares[has_data])
                extremes.append(_extremes(values[has_data]))

        footprint.check_cover(on_grid, may_fill=fill is not None)
        all_extremes = np.concatenate(comm.allgather(np.concatenate(extremes)))
        has_gap = with_data < 1 - ROUNDING
        with collective(comm):
            if nodata is None and len(all_extremes):
                check_markers(all_extremes)
            if has_gap.any() and fill is None:
                raise MeshError(
                    f"the raster has a gap with no data under the mesh, near "
                    f"{footprint.place(has_gap)}; give a value for gaps by fill=."
                )

    gaps = np.flatnonzero(has_gap)
    tally.add(gaps, np.full(len(gaps), fill, float), 1 - with_data[gaps])
    function = Function(functionspace(msh, ("DG", 0)), name=file.stem)
    set_cell_values(function, tally.result())
    return function


def check_fill(fill: float | None) -> None:
    """Refuse a value for gaps that is no finite number."""
    if fill is not None and not (isinstance(fill, numbers.Real) and math.isfinite(fill)):
        raise ValueError(f"fill must be a finite number, not {fill!r}.")


def set_cell_values(function: Function, values: Array | float) -> None:
    """Set a ("DG", 0) function to a value for each of this rank's cells, or to one for all."""
    function.x.array[function.function_space.maps[0].array] = values
    function.x.forget_norms()


def _open(path: Path, band: int | None) -> tuple[Frame, Callable[[slice, slice], geotiff.Window]]:
    """Where the pixels of a file are, and a function that reads some of its rows and columns."""
    if geotiff.is_tiff(path):
        frame = geotiff.read_frame(path)
        return frame, lambda rows, columns: geotiff.read_window(path, band, rows, columns)
    raster = ascii_grid.read(path, band, None)
    values = np.ma.asarray(raster.values)
    return raster.frame, lambda rows, columns: geotiff.Window(values[rows, columns])


def _add_at(totals: Array, cells: Array, terms: Array) -> None:
    """Like `np.add.at`, but the terms are summed first, so that a huge cell rounds less."""
    first = int(cells.min(initial=len(totals)))
    sums = np.bincount(cells - first, terms)
    totals[first : first + len(sums)] += sums


def _extremes(values: Array) -> Array:
    """The few values by which `check_markers` can judge them all."""
    if len(values) == 0:
        return values
    extremes = np.array([values.min(), values.max()])
    if not np.isin(extremes, COMMON_MARKERS).any():
        return extremes
    inner = values[~np.isin(values, extremes)]
    return np.append(extremes, [inner.min(), inner.max()] if len(inner) else [])


class _Mean:
    """The mean of the values in each cell, weighted by their shares of the cell."""

    def __init__(self, num_cells: int) -> None:
        self._sums = np.zeros(num_cells)
        self._shares = np.zeros(num_cells)

    def add(self, cells: Array, values: Array, shares: Array) -> None:
        _add_at(self._sums, cells, shares * values)
        _add_at(self._shares, cells, shares)

    def result(self) -> Array:
        return self._sums / self._shares


class _Mode:
    """The value that has the greatest share of each cell. A tie goes to the least value."""

    def __init__(self, num_cells: int) -> None:
        self._num_cells = num_cells
        self._tables: list[tuple[Array, Array, Array]] = []

    def add(self, cells: Array, values: Array, shares: Array) -> None:
        self._tables.append(_summed(cells, values, shares))

    def result(self) -> Array:
        cells, values, shares = _summed(*map(np.concatenate, zip(*self._tables, strict=True)))
        order = np.lexsort([values, -shares.round(_TIE_DIGITS), cells])
        firsts = np.searchsorted(cells[order], np.arange(self._num_cells))
        return values[order[firsts]]


def _summed(cells: Array, values: Array, shares: Array) -> tuple[Array, Array, Array]:
    """Each distinct pair of a cell and a value, with the sum of its shares."""
    distinct_values, value_numbers = np.unique(values, return_inverse=True)
    count = max(len(distinct_values), 1)
    pairs, pair_numbers = np.unique(cells * count + value_numbers, return_inverse=True)
    return pairs // count, distinct_values[pairs % count], np.bincount(pair_numbers, shares)


_STATISTICS: dict[str, type[_Mean | _Mode]] = {"mean": _Mean, "mode": _Mode}
