"""From a file of rain to a `Rain` on a mesh."""

import datetime
import os
from collections.abc import Callable
from typing import Literal

import numpy as np
import scipy

from vem_petsc.io.gis.footprint import ROUNDING, Footprint
from vem_petsc.io.gis.maps import Conversion, CRSLike, check_on_map, map_of
from vem_petsc.io.gis.rain import gauge, netcdf_grid
from vem_petsc.io.gis.rain.records import STAMPS, Schedule, schedule_of
from vem_petsc.io.gis.rain.series import Rain
from vem_petsc.io.gis.read_raster import check_fill
from vem_petsc.io.parsing import netcdf
from vem_petsc.io.reading.read_mesh import named
from vem_petsc.io.terrain.rasters import local_file
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import Cache

_NUMBERS_AT_ONCE = 2**21  # A longer series is read in blocks of intervals, as the run needs them.


def read_rain(
    path: str | os.PathLike[str],
    msh: Mesh,
    *,
    start: datetime.datetime | str | float | None = None,
    variable: str | None = None,
    units: str | None = None,
    stamps: Literal["start", "middle", "end"] | None = None,
    cumulative: bool | None = None,
    time_units: str | None = None,
    date_format: str | None = None,
    fill: float | None = None,
    crs: "CRSLike | None" = None,
    file_crs: "CRSLike | None" = None,
) -> Rain:
    """Read a series of rain, and keep its total. All its values are checked now.

    If the file leaves its meaning open, the error names the keywords that settle it.

    Args:
        path: A local netCDF file with a grid of rain, or the CSV table of a gauge, whose rain falls
            on the whole mesh.
        msh: A plane mesh, or one on a terrain's chart. A gauge takes any mesh.
        start: The date that is to be the time 0, such as "2024-06-01 12:00"; or a number of seconds
            if the file has no dates. By default it is the start of the first interval.
        variable: The name of the variable or the column, if there are several.
        units: The unit of the values, in place of the file's: a rate such as "mm/h" or
            "kg m-2 s-1", or an amount such as "mm".
        stamps: Where in its interval each time is, unless the file states the intervals.
        cumulative: Whether amounts are a running total, and not those of each interval.
        time_units: The unit of times that are numbers, such as "min", in place of the file's.
        date_format: The format of a table's dates, as for `datetime.strptime`.
        fill: The rate in m/s in gaps and beyond the grid. Without it, both are refused.
        crs: The map of a plane mesh, as for `read_raster`.
        file_crs: The grid's coordinate system, in place of the one that the file states.
    """
    if not isinstance(msh, Mesh):
        raise TypeError(f"read_rain takes a path and then a Mesh, not {type(msh).__name__}.")
    comm = msh.comm
    name = os.fspath(path)
    with collective(comm):
        file = local_file(name, "read_rain")
        _check_arguments(stamps, fill)
        with file.open("rb") as stream:
            is_netcdf = stream.read(4).startswith(netcdf.MAGIC_NUMBERS)

    if not is_netcdf:
        with named(name), collective(comm):
            record, values = gauge.read(file, variable, time_units, date_format)
            schedule = schedule_of(record, units, stamps, cumulative, start)
            everything = slice(0, len(schedule.rows))
            rates = schedule.rates(everything, lambda rows: values[rows, None], fill)
        return Rain(msh, schedule.times, rates[:, 0])

    check_on_map(msh)
    with named(name):
        with collective(comm):
            source = netcdf_grid.read(file, variable, time_units, file_crs)
            schedule = schedule_of(source.record, units, stamps, cumulative, start)
            conversion = Conversion.between(comm, name, map_of(msh, crs), source.wkt)
        footprint = Footprint(msh, source.grid, conversion)
        rates_in = _cell_rates(msh, source, schedule, footprint, fill)
    return Rain.varying(msh, schedule.times, rates_in)


def _check_arguments(stamps: str | None, fill: float | None) -> None:
    if stamps not in (None, *STAMPS):
        raise ValueError(f'stamps must be "start", "middle" or "end", not {stamps!r}.')
    check_fill(fill)
    if fill is not None and fill < 0:
        raise ValueError(f"fill is a rate of rain, and cannot be {fill}.")


def _cell_rates(
    msh: Mesh,
    source: netcdf_grid.RainGrid,
    schedule: Schedule,
    footprint: Footprint,
    fill: float | None,
) -> Callable[[int], Array]:
    """A function that gives the mean rate in each cell during an interval. Collective."""
    rows = footprint.rows
    columns = footprint.columns
    window_shape = rows.stop - rows.start, columns.stop - columns.start
    with collective(msh.comm):
        shares, pixels = _matrix_of_shares(footprint, len(msh.geometry.cells), window_shape)
    on_grid = shares @ np.ones(len(pixels))
    footprint.check_cover(on_grid, may_fill=fill is not None)
    beyond = np.where(on_grid < 1 - ROUNDING, 1 - on_grid, 0)

    # A pixel that the cells touch only by rounding may be a gap, such as the sea beside a coast.
    is_grazed = np.ones(len(pixels), bool)
    is_grazed[shares.indices[shares.data > ROUNDING]] = False

    block_size = max(_NUMBERS_AT_ONCE // (window_shape[0] * window_shape[1]), 1)
    last_block: Cache[Array] = Cache(1)

    def read(times: slice) -> Array:
        window = source.read(times, rows, columns)
        values = window.reshape(len(window), -1)[:, pixels]
        values[np.isnan(values) & is_grazed] = 0
        return values

    def block(number: int) -> Array:
        intervals = slice(number * block_size, (number + 1) * block_size)
        return last_block.get(number, lambda: schedule.rates(intervals, read, fill))

    def rates_in(interval: int) -> Array:
        number, offset = divmod(interval, block_size)
        return (shares @ block(number)[offset] + beyond * (fill or 0)) / (on_grid + beyond)

    with collective(msh.comm):
        for first in range(0, len(schedule.rows), block_size):
            block(first // block_size)  # Any fault is to be found before the run starts.
    return rates_in


def _matrix_of_shares(
    footprint: Footprint, num_cells: int, window_shape: tuple[int, int]
) -> tuple["scipy.sparse.csr_array", Array]:
    """The share of each cell in each pixel under the cells, and those pixels' flat indices."""
    nothing = np.zeros(0, np.int64)
    portions = [(nothing, nothing, nothing, np.zeros(0)), *footprint.shares()]
    cells, rows, columns, shares = map(np.concatenate, zip(*portions, strict=True))
    flat = np.ravel_multi_index((rows, columns), window_shape)
    pixels, pixel_numbers = np.unique(flat, return_inverse=True)
    matrix = scipy.sparse.csr_array((shares, (cells, pixel_numbers)), (num_cells, len(pixels)))
    return matrix, pixels
