"""HDF5, which holds checkpoints, and the numbers of XDMF files and of MATLAB's version 7.3."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.limits import NUMBERS, admit, spend
from vem_petsc.io.parsing.text import cut_off
from vem_petsc.io.storage import journal
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    import h5py

_BEST_COMPRESSION = 1100  # zlib cannot shrink data by a larger factor.


CHECKPOINT_FORMAT = "vem-petsc checkpoint"


def opened(path: Path) -> Any:
    """An `h5py.File` for reading, to be used in a `with` block."""
    h5py = journal.library()
    if not path.is_file():
        raise MeshError(f"its numbers are in {path}, which is missing; copy that too.")
    admit(path)
    # HDF5 follows links to other files only if it opens the file itself.
    return journal.reading(path) if journal.is_pending(path) else h5py.File(path, "r")


def stored(dataset: Any, part: tuple[slice, ...] = ()) -> Array:
    """A dataset's values, or a part of them."""
    check_size(dataset, part)
    return np.asarray(dataset[part])


def check_size(dataset: Any, part: tuple[slice, ...] = ()) -> None:
    """Count a part of a dataset against the limits, and refuse one that was never written."""
    sizes = [len(range(size)[cut]) for size, cut in zip(dataset.shape, part, strict=False)]
    count = math.prod([*sizes, *dataset.shape[len(part) :], *dataset.dtype.shape])
    # HDF5 unpacks a whole chunk, however little of it is wanted.
    spend(NUMBERS, math.prod(dataset.chunks or ()), f"a chunk of {dataset.name!r}", is_kept=False)
    spend(NUMBERS, count, f"the {count:,} numbers of {dataset.name!r}")
    room = _BEST_COMPRESSION * dataset.id.get_storage_size() // dataset.dtype.itemsize
    if dataset.size > room and not dataset.is_virtual:
        raise cut_off(f"numbers for {dataset.name}", dataset.size, room // _BEST_COMPRESSION)


def is_checkpoint(file: "h5py.File") -> bool:
    """Whether an HDF5 file is a checkpoint, of any version."""
    return CHECKPOINT_FORMAT in str(file.attrs.get("format"))
