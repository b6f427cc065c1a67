"""MATLAB's format 7.3, which is HDF5.

A matrix is a dataset with its axes reversed, and a struct is a group. A cell array is a dataset of
references to its entries. MATLAB's own groups have names that start with "#".
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from vem_petsc.io.formats.mat.variables import ENTRY_COST, Scope, Variable
from vem_petsc.io.parsing import hdf5
from vem_petsc.io.parsing.limits import NUMBERS, spend
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    import h5py


def variables(file: h5py.File) -> Iterator[Variable]:
    """The fields of the structs at the top level, and the other variables there."""
    for name in file:
        is_group = hasattr(file[name], "keys")
        if is_group and not name.startswith("#"):
            yield from _arrays_in(file, file[name], (name,))
    yield from _arrays_in(file, file, ())


def _arrays_in(file: h5py.File, group: h5py.Group, scope: Scope) -> Iterator[Variable]:
    for name in group:
        is_dataset = hasattr(group[name], "shape")
        if is_dataset:
            yield Variable(scope, name, functools.partial(_read_array, file, group[name]))


def _read_array(file: h5py.File, dataset: h5py.Dataset) -> Array:
    array = hdf5.read_array(dataset).T
    if array.dtype == object:
        spend(NUMBERS, ENTRY_COST * array.size, f"a cell array of {array.size:,} entries")
        for index in np.ndindex(array.shape):
            reference = array[index]
            array[index] = hdf5.read_array(file[reference])
    return array
