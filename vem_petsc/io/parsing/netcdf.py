"""netCDF, which holds the grids of climate models, and Exodus."""

import contextlib
import math
import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.utilities.arrays import Array

MARKS = b"CDF", b"\x89HDF"


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Any]:
    """A `netCDF4.Dataset` for reading."""
    try:
        import netCDF4
    except ImportError:
        raise ImportError("this file needs netCDF4: pip install 'vem-petsc[netcdf]'.") from None
    try:
        with netCDF4.Dataset(path.absolute()) as file:
            if file.data_model.startswith("NETCDF3"):
                _check_length(netCDF4, path)
            yield file
    except OSError as error:
        raise MeshError(f"the file is cut off or no netCDF file ({error.strerror}).") from error


def _check_length(library: Any, path: Path) -> None:
    """Refuse a file of the classic format that is cut off.

    On disk, netCDF silently reads zeros beyond its end. For a file in memory it raises an error.
    """
    with (
        path.open("rb") as raw,
        mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ) as memory,
        library.Dataset("mapped", memory=memory) as file,
    ):
        for name, variable in file.variables.items():
            try:
                if variable.size:
                    variable[(-1,) * variable.ndim]
            except (RuntimeError, OSError):
                raise MeshError(f"the file is cut off within {name}.") from None


def attribute(owner: Any, name: str, default: Any = "") -> Any:
    """An attribute of a file or of a variable, or the default if it has none."""
    return owner.getncattr(name) if name in owner.ncattrs() else default


def stored(variable: Any, part: tuple[int | slice, ...] = ()) -> Array:
    """A variable's values, or those at some indices along its first axes, within the limits."""
    fixed = [axis for axis, index in enumerate(part) if not isinstance(index, slice)]
    count = math.prod(size for axis, size in enumerate(variable.shape) if axis not in fixed)
    # netCDF unpacks a whole chunk, however little of it is wanted.
    chunk = variable.chunking()
    unpacked = math.prod(chunk) if isinstance(chunk, list) else 0
    if unpacked > count:
        spend(NUMBERS, unpacked, f"a chunk of the variable {variable.name!r}", is_kept=False)
    spend(NUMBERS, count, f"the {count:,} numbers of {variable.name!r}")
    try:
        return np.ma.asarray(variable[(*part, ...)])
    except RuntimeError as error:
        raise MeshError(f"netCDF cannot read the variable {variable.name!r} ({error}).") from error


def reals(variable: Any, part: tuple[int | slice, ...] = ()) -> Array:
    """Like `stored`, in the variable's units and with NaN where values are missing."""
    return np.ma.filled(stored(variable, part).astype(float, copy=False), np.nan)
