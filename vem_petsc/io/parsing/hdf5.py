"""Arrays from HDF5, which holds checkpoints and the numbers of XDMF, MED and MATLAB 7.3."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.limits import NUMBERS, add_to_budget, spend
from vem_petsc.io.parsing.text import cut_off
from vem_petsc.io.storage import journal
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    import h5py

CHECKPOINT_FORMAT = "vem-petsc checkpoint"
"""The words by which the attribute "format" of a file marks it as a checkpoint."""

_BEST_COMPRESSION = 1100  # zlib cannot shrink data by a larger factor.


def opened(path: Path) -> AbstractContextManager[h5py.File]:
    """An HDF5 file for reading, to be used in a `with` block."""
    library = journal.library()
    if not path.is_file():
        raise MeshError(f"its numbers are in {path}, which is missing; copy that too.")
    add_to_budget(path)

    # HDF5 follows external links only if it is given a path, and `journal.reading` gives it a file
    # object. So use that function only if a killed writer has left a journal in the file.
    if journal.is_pending(path):
        return journal.reading(path)
    return library.File(path, "r")


def read_array(dataset: h5py.Dataset, part: tuple[slice, ...] = ()) -> Array:
    """The values of a dataset, or only a `part`, which has a slice for each of the first axes."""
    check_size(dataset, part)
    return np.asarray(dataset[part])


def check_size(dataset: h5py.Dataset, part: tuple[slice, ...] = ()) -> None:
    """Count a part of a dataset against the limits, and refuse a dataset that was never written."""
    sliced_shape = [len(range(size)[cut]) for size, cut in zip(dataset.shape, part, strict=False)]
    count = math.prod([*sliced_shape, *dataset.shape[len(part) :], *dataset.dtype.shape])

    # HDF5 unpacks a whole chunk, however little of it is wanted.
    chunk_size = math.prod(dataset.chunks or ())
    spend(NUMBERS, chunk_size, f"a chunk of {dataset.name!r}", is_kept=False)
    spend(NUMBERS, count, f"the {count:,} numbers of {dataset.name!r}")

    # The most numbers that the dataset's bytes on disk could unpack to.
    capacity = _BEST_COMPRESSION * dataset.id.get_storage_size() // dataset.dtype.itemsize
    if dataset.size > capacity and not dataset.is_virtual:
        raise cut_off(f"numbers for {dataset.name}", dataset.size, capacity // _BEST_COMPRESSION)


def is_checkpoint(file: h5py.File) -> bool:
    """Whether an HDF5 file is a checkpoint, of any version."""
    return CHECKPOINT_FORMAT in str(file.attrs.get("format"))
