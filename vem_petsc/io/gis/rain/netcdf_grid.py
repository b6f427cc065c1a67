"""Rain on a grid, in a netCDF file that follows the CF conventions.

The variable has a dimension of time and two of space, in any order. Each has a *coordinate*
variable of its own name, which may name a variable with the *bounds* of its intervals. A *grid
mapping* variable states the coordinate system, which longitude and latitude do not need.
"""

from __future__ import annotations

import datetime
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.gis.footprint import Grid
from vem_petsc.io.gis.maps import CRSLike, file_system, import_pyproj, is_geographic, parsed
from vem_petsc.io.gis.rain.records import Record
from vem_petsc.io.gis.rain.units import seconds_in
from vem_petsc.io.parsing import limits, netcdf
from vem_petsc.io.parsing.netcdf import attribute, read_floats
from vem_petsc.io.terrain.map_units import metres_in
from vem_petsc.io.terrain.rasters import import_rasterio
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable
    from rasterio.crs import CRS

# Patterns for the standard name, the units or the name of a coordinate.
_LONGITUDE = r"longitude|degrees?_?e(ast)?|lon"
_AXES = {
    "T": r"time|valid_time|.* since .*|t",
    "Y": r"(grid_)?latitude|projection_y_coordinate|degrees?_?n(orth)?|r?lat|northing|y",
    "X": rf"{_LONGITUDE}|grid_longitude|projection_x_coordinate|rlon|easting|x",
}
_TIME_DIGITS = 3  # Times in days are not exact, so they are rounded to milliseconds.


@dataclass(frozen=True)
class RainGrid:
    """A variable of rain, whose values are read on demand.

    Attributes:
        path: The file.
        name: The variable's name.
        axes: The positions of time, y and x among the variable's dimensions.
        grid: The pixels.
        wkt: The coordinate system of the grid.
        record: The times and the meaning of the values.
    """

    path: Path
    name: str
    axes: tuple[int, ...]
    grid: Grid
    wkt: str
    record: Record

    def read(self, times: slice, rows: slice, columns: slice) -> Array:
        """The values (times, rows, columns), unpacked, with NaN where they are missing."""
        with netcdf.opened(self.path) as file:
            variable = file[self.name]
            slices = dict(zip(self.axes, (times, rows, columns), strict=True))
            try:
                stored = variable[tuple(slices.get(axis, 0) for axis in range(variable.ndim))]
            except RuntimeError as error:
                raise MeshError(f"netCDF cannot read {self.name!r} ({error}).") from error
        values = np.ma.filled(stored.astype(float), np.nan)
        return values.transpose([sorted(self.axes).index(axis) for axis in self.axes])


def read(
    path: Path, name: str | None, time_units: str | None, file_crs: CRSLike | None
) -> RainGrid:
    """Read all but the values of a variable. By default it is the file's only grid of rain."""
    with limits.limited(), netcdf.opened(path) as file:
        limits.add_to_budget(path)
        variable = _choose_variable(file, name)
        chunk_shape = variable.chunking()
        if isinstance(chunk_shape, list):
            what = f"a chunk of the variable {variable.name!r}"
            limits.spend(limits.NUMBERS, math.prod(chunk_shape), what, is_kept=False)

        axes = _axes(file, variable)
        time, y, x = (file[variable.dimensions[axis]] for axis in axes)
        stated = _stated_system(file, variable, x) if file_crs is None else None
        wkt = file_system(stated, file_crs)
        u_edges, x_step = _edges(file, x, wkt)
        v_edges, y_step = _edges(file, y, wkt)
        grid = Grid(np.zeros(2), np.diag([x_step, y_step]), u_edges, v_edges)
        record = _record(file, variable, time, time_units)
        return RainGrid(path, variable.name, axes, grid, wkt, record)


def _choose_variable(file: Dataset, name: str | None) -> Variable:
    """The grid that the user names, or the only one, or the only one that CF calls rain."""
    grids = [v for v in file.variables.values() if v.ndim >= 3 and netcdf.is_numeric(v)]
    if not grids:
        raise MeshError("it has no variable with dimensions of time, y and x.")
    if name is not None:
        chosen = [variable for variable in grids if variable.name == name]
    elif len(grids) == 1:
        chosen = grids
    else:
        chosen = [v for v in grids if re.search("precip|rainfall", _text(v, "standard_name"))]
    if len(chosen) != 1:
        names = [variable.name for variable in grids]
        raise MeshError(f"it has the grids {names}; choose the rain with variable=.")
    return chosen[0]


def _text(variable: Variable, name: str) -> str:
    return str(attribute(variable, name)).strip()


def _is_like(coordinate: Variable, pattern: str) -> bool:
    clues = [_text(coordinate, key) for key in ("axis", "standard_name", "units")]
    return any(re.fullmatch(pattern, clue, re.IGNORECASE) for clue in [*clues, coordinate.name])


def _axes(file: Dataset, variable: Variable) -> tuple[int, ...]:
    """The positions of time, y and x among the dimensions. Any other must have the length 1."""
    coordinates = {
        axis: file[name]
        for axis, name in enumerate(variable.dimensions)
        if name in file.variables and file[name].dimensions == (name,)
    }
    axes = []
    for label, pattern in _AXES.items():
        found = [axis for axis, c in coordinates.items() if _is_like(c, pattern)]
        if len(found) != 1 or found[0] in axes:
            raise MeshError(
                f"of the dimensions {variable.dimensions} of {variable.name!r}, exactly one must "
                f"have a coordinate variable for the axis {label}; convert a curvilinear grid to a "
                "regular one first."
            )
        axes += found

    for axis, (name, size) in enumerate(zip(variable.dimensions, variable.shape, strict=True)):
        if axis not in axes and size != 1:
            raise MeshError(f"{variable.name!r} has {size} entries along {name!r}; extract one.")
    return tuple(axes)


def _stated_system(file: Dataset, variable: Variable, x: Variable) -> CRS | None:
    """The system of the grid mapping. Without one, longitude and latitude are those of WGS 84."""
    name, _, _ = _text(variable, "grid_mapping").partition(":")
    if not name:
        return parsed("EPSG:4326") if _is_like(x, _LONGITUDE) else None
    if name not in file.variables:
        raise MeshError(f"its grid mapping {name!r} is missing; give file_crs=.")

    mapping = {key: file[name].getncattr(key) for key in file[name].ncattrs()}
    wkt = mapping.get("crs_wkt") or mapping.get("spatial_ref")
    if not wkt and _is_like(x, _LONGITUDE):
        return parsed("EPSG:4326")
    rasterio = import_rasterio()
    try:
        if not wkt:
            # CF has the false origin in the unit of the coordinates, and PROJ has it in metres.
            for key in mapping.keys() & {"false_easting", "false_northing"}:
                mapping[key] = mapping[key] * (metres_in(_text(x, "units")) or 1)
            wkt = import_pyproj().CRS.from_cf(mapping).to_wkt()
        with rasterio.Env():
            return rasterio.crs.CRS.from_wkt(wkt)
    except (RuntimeError, ValueError, KeyError, TypeError) as error:
        raise MeshError(
            f"its grid mapping {name!r} is no coordinate system ({error}); give file_crs=."
        ) from error


def _bounds(file: Dataset, coordinate: Variable) -> Array | None:
    """The bounds (n, 2) of a coordinate's intervals, if the file has them."""
    name = _text(coordinate, "bounds")
    if name not in file.variables:
        return None
    if file[name].shape != (len(coordinate), 2):
        raise MeshError(f"the bounds {name!r} must have two entries for each {coordinate.name!r}.")
    return read_floats(file[name])


def _edges(file: Dataset, coordinate: Variable, wkt: str) -> tuple[Array, float]:
    """The rising edges of the pixels along an axis, and the factor that takes them to the map.

    The factor is negative if the file's coordinate falls.
    """
    centres = read_floats(coordinate)
    bounds = _bounds(file, coordinate)
    unit_size = 1.0
    if is_geographic(wkt):
        centres = np.unwrap(centres, period=360)  # Longitudes may jump from 359 to 0.
        if bounds is not None:
            bounds += 360 * np.round((centres[:, None] - bounds) / 360)
    elif units := _text(coordinate, "units"):
        metres = metres_in(units)
        if metres is None:
            raise MeshError(f"{coordinate.name!r} is in {units!r}, which is no unit of length.")
        unit_size = metres / (parsed(wkt).units_factor[1] if wkt else 1)

    sign = -1.0 if len(centres) > 1 and centres[0] > centres[-1] else 1.0
    centres = sign * centres
    if bounds is not None and len(centres):
        starts, ends = np.sort(sign * bounds, axis=1).T
        edges = np.append(starts, ends[-1])
    elif len(centres) > 1:
        middles = (centres[:-1] + centres[1:]) / 2
        edges = np.hstack([2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]])
    else:
        raise MeshError(f"{coordinate.name!r} has one value and no bounds, so pixels have no size.")

    if not ((np.diff(centres) > 0).all() and (np.diff(edges) > 0).all()):
        raise MeshError(f"the values of {coordinate.name!r} must all rise, or all fall.")
    return edges, sign * unit_size


def _record(file: Dataset, variable: Variable, time: Variable, time_units: str | None) -> Record:
    units = time_units or _text(time, "units")
    step, has_dates, _ = units.partition(" since ")
    seconds = seconds_in(step)
    if seconds is None:
        raise MeshError(f'{units!r} is no unit of time; give time_units="s", "min", "h" or "d".')
    calendar = _text(time, "calendar").lower() or "standard"

    def seconds_at(date: datetime.datetime) -> float:
        try:
            count = netcdf.library().date2num(date, units, calendar)
        except ValueError as error:
            raise MeshError(f"start has no place among times in {units!r}: {error}.") from error
        return round(seconds * float(count), _TIME_DIGITS)

    bounds = _bounds(file, time)
    times = read_floats(time) if bounds is None else bounds
    is_summed = re.search(rf"(time|{re.escape(time.name)}): *sum", _text(variable, "cell_methods"))
    is_packed = np.dtype(variable.dtype).kind in "iu" and "add_offset" in variable.ncattrs()
    return Record(
        times=np.round(seconds * times, _TIME_DIGITS),
        units=_text(variable, "units"),
        seconds_at=seconds_at if has_dates else None,
        has_interval_amounts=bounds is not None or bool(is_summed),
        precision=abs(float(attribute(variable, "scale_factor", 0))) if is_packed else 0.0,
    )
