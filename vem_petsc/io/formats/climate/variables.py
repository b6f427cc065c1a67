"""The variables of a netCDF file that lie on its points or on its cells."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from vem_petsc.io.parsing import limits, netcdf
from vem_petsc.io.raw_mesh import Arrays, RawMesh, Steps, attempt
from vem_petsc.utilities.arrays import Array

_TIME_NAMES = "time", "t", "step", "day", "month", "year"
_MOST_AT_ONCE = 16_000_000  # Numbers, of all the variables that have several steps.


def with_arrays(
    elements: RawMesh, file: Any, names: Iterable[str], of_points: str, of_cells: str
) -> RawMesh:
    """Add the named variables that run over the dimension of the points or that of the cells.

    A variable's other dimensions, such as time and level, become the shape of its values. One
    with time steps is also a series, and a series alone if it is too large to be read at once.
    """
    dims = {of_points: 0, of_cells: 2}
    arrays = {0: Arrays(), 2: Arrays()}
    series = {}
    notes = []
    room = _MOST_AT_ONCE
    path = Path(file.filepath())
    times = functools.cache(functools.partial(_times, file))
    for name in names:
        variable = file.variables[name]
        places = [axis for axis, each in enumerate(variable.dimensions) if each in dims]
        size = math.prod(variable.shape)
        if len(places) != 1 or np.dtype(variable.dtype).kind not in "fiu" or size == 0:
            continue
        axis = places[0]
        dim = dims[variable.dimensions[places[0]]]
        fits = size <= min(
            limits.room(limits.NUMBERS), limits.MAX_COMPONENTS * variable.shape[axis]
        )
        time_axis = _time_axis(file, variable, axis, is_needed=not fits)
        if time_axis is not None:
            read = functools.partial(_step, path, name, axis, time_axis)
            series[name] = Steps(dim, times(variable.dimensions[time_axis]), read)
            if variable.shape[time_axis] > 1:
                fits = fits and size <= room
                room -= size * fits
        if fits:
            values = attempt(netcdf.reals, variable)
            arrays[dim][name] = None if values is None else np.moveaxis(values, axis, 0)
        elif time_axis is None:
            notes.append(f"left out the array {name!r}, which is beyond the limit on expansion")
    elements = elements.with_notes(notes)
    return dataclasses.replace(elements, point_data=arrays[0], cell_data=arrays[2], series=series)


def _time_axis(file: Any, variable: Any, axis: int, is_needed: bool) -> int | None:
    """The axis of a variable's steps: that of time, or if one is needed the first that it has."""
    others = [other for other in range(variable.ndim) if other != axis]
    of_time = [other for other in others if _is_time(file, variable.get_dims()[other])]
    return next(iter(of_time or (others if is_needed else [])), None)


def _is_time(file: Any, dimension: Any) -> bool:
    name = dimension.name.lower()
    if dimension.isunlimited() or "time" in name or name.removesuffix("s") in _TIME_NAMES:
        return True
    axis = file.variables.get(dimension.name)
    if axis is None:
        return False
    return (
        " since " in str(netcdf.attribute(axis, "units")) or netcdf.attribute(axis, "axis") == "T"
    )


def _times(file: Any, dimension: str) -> Array:
    """The values of a dimension's coordinate variable, or else 0, 1, ..."""
    axis = file.variables.get(dimension)
    if axis is not None and axis.ndim == 1 and np.dtype(axis.dtype).kind in "fiu":
        return netcdf.reals(axis)
    count = len(file.dimensions[dimension])
    limits.spend(limits.NUMBERS, count, f"the {count:,} steps of {dimension!r}")
    return np.arange(count, dtype=float)


def _step(path: Path, name: str, axis: int, time_axis: int, step: int) -> Array:
    with netcdf.opened(path) as file:
        values = netcdf.reals(file[name], (*[slice(None)] * time_axis, step))
    return np.moveaxis(values, axis - (time_axis < axis), 0)
