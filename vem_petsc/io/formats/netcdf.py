"""netCDF, which holds the grids of UGRID and MPAS, and Exodus."""

import contextlib
import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import MeshError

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
        raise MeshError(
            f"the file is damaged, cut off or no netCDF file ({error.strerror})."
        ) from error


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


def reals(variable: Any) -> Array:
    """A variable's values in their units, with NaN where they are missing."""
    return np.ma.filled(np.ma.asarray(variable[...], float), np.nan)
