"""HDF5, which holds checkpoints, and the numbers of XDMF files and of MATLAB's version 7.3."""

from pathlib import Path
from typing import Any

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.errors import MeshError
from vem_petsc.io.text import cut_off

_BEST_COMPRESSION = 1100  # zlib cannot shrink data by a larger factor.


def library() -> Any:
    """The module h5py."""
    try:
        import h5py
    except ImportError:
        raise ImportError("this file needs h5py; install it.") from None
    except ValueError as error:
        raise ImportError(
            f"h5py clashes with another library's HDF5 ({error}); import h5py before dolfinx."
        ) from None
    return h5py


def opened(path: Path) -> Any:
    """An `h5py.File` for reading."""
    h5py = library()
    if not path.is_file():
        raise MeshError(f"its numbers are in {path}, which is missing; copy that too.")
    return h5py.File(path, "r")


def stored(dataset: Any) -> Array:
    """A dataset's values, unless its shape claims more than the file can hold."""
    room = _BEST_COMPRESSION * dataset.id.get_storage_size() // dataset.dtype.itemsize
    if dataset.size > room:
        raise cut_off(f"numbers for {dataset.name}", dataset.size, room // _BEST_COMPRESSION)
    return np.asarray(dataset)
