"""The variables of a netCDF file that hold data on its points or on its cells.

A variable's other dimensions, such as time and level, become the shape of its value at a point or
in a cell. A variable with time steps also becomes a series, whose steps are read on demand. A
variable that is too large to be read at once becomes only a series.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from vem_petsc.io.file_mesh import Arrays, FileMesh, Steps, attempt
from vem_petsc.io.parsing import limits, netcdf
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from netCDF4 import Dataset, Dimension, Variable

_TIME_NAMES = ("time", "t", "step", "day", "month", "year")
# Variables with several steps are also read whole, until they total this many numbers.
_MAX_PRELOADED = 16_000_000


def with_variables(
    mesh: FileMesh, file: Dataset, names: Iterable[str], point_dimension: str, cell_dimension: str
) -> FileMesh:
    """Add the variables in `names` that have an axis along the points or along the cells."""
    entity_dims = {point_dimension: 0, cell_dimension: 2}
    arrays = {0: Arrays(), 2: Arrays()}
    series = {}
    notes = []
    num_preloaded = 0
    path = Path(file.filepath())
    times_along = functools.cache(functools.partial(_times, file))

    for name in names:
        variable = file.variables[name]
        mesh_axes = [
            i for i, dimension in enumerate(variable.dimensions) if dimension in entity_dims
        ]
        size = math.prod(variable.shape)
        if len(mesh_axes) != 1 or not netcdf.is_numeric(variable) or size == 0:
            continue
        (mesh_axis,) = mesh_axes
        dim = entity_dims[variable.dimensions[mesh_axis]]

        is_read_now = _is_within_limits(variable, mesh_axis)
        step_axis = _step_axis(file, variable, mesh_axis, is_too_large=not is_read_now)
        if step_axis is not None:
            times = times_along(variable.dimensions[step_axis])
            read_step = functools.partial(_read_step, path, name, mesh_axis, step_axis)
            series[name] = Steps(dim, times, read_step)
            if is_read_now and variable.shape[step_axis] > 1:
                is_read_now = num_preloaded + size <= _MAX_PRELOADED
                if is_read_now:
                    num_preloaded += size

        if is_read_now:
            values = attempt(netcdf.read_floats, variable)
            arrays[dim][name] = None if values is None else np.moveaxis(values, mesh_axis, 0)
        elif step_axis is None:
            notes.append(f"left out the array {name!r}, which is beyond the limit on expansion")

    mesh = mesh.with_notes(notes)
    return dataclasses.replace(mesh, point_data=arrays[0], cell_data=arrays[2], series=series)


def _is_within_limits(variable: Variable, mesh_axis: int) -> bool:
    """Whether the limits allow a variable to be read whole."""
    size = math.prod(variable.shape)
    num_components = size // variable.shape[mesh_axis]
    return size <= limits.remaining(limits.NUMBERS) and num_components <= limits.MAX_COMPONENTS


def _step_axis(file: Dataset, variable: Variable, mesh_axis: int, is_too_large: bool) -> int | None:
    """The axis along which a variable is a series, if any.

    That is the axis of time. A variable that is too large to be read whole, and has no such axis,
    is split along its first axis other than the mesh's.
    """
    other_axes = [axis for axis in range(variable.ndim) if axis != mesh_axis]
    for axis in other_axes:
        if _is_time(file, variable.get_dims()[axis]):
            return axis
    return other_axes[0] if is_too_large and other_axes else None


def _is_time(file: Dataset, dimension: Dimension) -> bool:
    name = dimension.name.lower()
    if dimension.isunlimited() or "time" in name or name.removesuffix("s") in _TIME_NAMES:
        return True

    coordinate = file.variables.get(dimension.name)
    if coordinate is None:
        return False
    has_time_units = " since " in str(netcdf.attribute(coordinate, "units"))  # "days since 1850".
    return has_time_units or netcdf.attribute(coordinate, "axis") == "T"


def _times(file: Dataset, dimension: str) -> Array:
    """The values of a dimension's coordinate variable, or 0, 1, 2, ... if it has none."""
    coordinate = file.variables.get(dimension)
    if coordinate is not None and coordinate.ndim == 1 and netcdf.is_numeric(coordinate):
        return netcdf.read_floats(coordinate)
    count = len(file.dimensions[dimension])
    limits.spend(limits.NUMBERS, count, f"the {count:,} steps of {dimension!r}")
    return np.arange(count, dtype=float)


def _read_step(path: Path, name: str, mesh_axis: int, step_axis: int, step: int) -> Array:
    """One step of a variable, with the points or the cells along the first axis."""
    whole_axes = [slice(None)] * step_axis
    with netcdf.opened(path) as file:
        values = netcdf.read_floats(file[name], (*whole_axes, step))
    if step_axis < mesh_axis:  # Indexing has removed the axis of the steps.
        mesh_axis -= 1
    return np.moveaxis(values, mesh_axis, 0)
