"""Arrays from netCDF, which holds Exodus meshes and the grids of climate models."""

from __future__ import annotations

import contextlib
import math
import mmap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

MAGIC_NUMBERS = (b"CDF", b"\x89HDF")
"""The first bytes of a file in the classic format, and in netCDF-4, which is HDF5."""


def library() -> ModuleType:
    """The optional package netCDF4."""
    try:
        import netCDF4
    except ImportError:
        raise ImportError("this file needs netCDF4: pip install 'vem-petsc[netcdf]'.") from None
    return netCDF4


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Dataset]:
    """A netCDF file for reading."""
    netCDF4 = library()
    try:
        with netCDF4.Dataset(path.absolute()) as file:
            if file.data_model.startswith("NETCDF3"):
                _check_length(path)
            yield file
    except OSError as error:
        raise MeshError(f"the file is cut off or no netCDF file ({error.strerror}).") from error


def _check_length(path: Path) -> None:
    """Refuse a file of the classic format that is cut off.

    Beyond the end of a file on disk, netCDF silently reads zeros. For a file in memory it raises an
    error. So the file is mapped into memory, and the last value of each variable is read.
    """
    import netCDF4

    with (
        path.open("rb") as raw,
        mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ) as memory,
        netCDF4.Dataset("mapped", memory=memory) as file,
    ):
        for name, variable in file.variables.items():
            try:
                if variable.size:
                    variable[(-1,) * variable.ndim]
            except (RuntimeError, OSError):
                raise MeshError(f"the file is cut off within {name}.") from None


def attribute(owner: Dataset | Variable, name: str, default: object = "") -> Any:
    """An attribute of a file or of a variable, or the default if there is none.

    The file decides whether the result is a string, a number or an array.
    """
    return owner.getncattr(name) if name in owner.ncattrs() else default


def is_numeric(variable: Variable) -> bool:
    """Whether a variable holds floats or integers."""
    return np.dtype(variable.dtype).kind in "fiu"


def read_array(variable: Variable, part: tuple[int | slice, ...] = ()) -> Array:
    """The values of a variable, as a masked array in which missing values are masked.

    `part` may have an index, or `slice(None)`, for each of the first axes.
    """
    indexed_axes = [axis for axis, index in enumerate(part) if not isinstance(index, slice)]
    count = math.prod(size for axis, size in enumerate(variable.shape) if axis not in indexed_axes)

    # netCDF unpacks a whole chunk, however little of it is wanted.
    chunk_shape = variable.chunking()
    chunk_size = math.prod(chunk_shape) if isinstance(chunk_shape, list) else 0
    if chunk_size > count:
        spend(NUMBERS, chunk_size, f"a chunk of the variable {variable.name!r}", is_kept=False)
    spend(NUMBERS, count, f"the {count:,} numbers of {variable.name!r}")

    try:
        return np.ma.asarray(variable[(*part, ...)])
    except RuntimeError as error:
        raise MeshError(f"netCDF cannot read the variable {variable.name!r} ({error}).") from error


def read_floats(variable: Variable, part: tuple[int | slice, ...] = ()) -> Array:
    """Like `read_array`, but as floats, with NaN for the missing values."""
    values = read_array(variable, part).astype(float, copy=False)
    return np.ma.filled(values, np.nan)
