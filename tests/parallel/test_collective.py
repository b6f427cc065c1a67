"""Errors that reach all ranks, and the numbering of keys across ranks."""

import numpy as np
import pytest

from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.index_map import combine, number_keys

pytestmark = pytest.mark.parallel(2, 3, 8)


def test_an_error_on_one_rank_is_raised_on_all(comm):
    with pytest.raises(KeyError, match="last"), collective(comm):
        if comm.rank == comm.size - 1:
            raise KeyError("last")


def test_an_error_that_is_falsy_is_raised_too(comm):
    class Empty(Exception):
        def __len__(self):
            return 0

    with pytest.raises(Exception, match="nothing"), collective(comm):
        if comm.rank == 0:
            raise Empty("nothing")


def test_equal_keys_become_one_item(comm):
    num_keys = 0 if comm.rank == 1 else 20
    keys = np.random.default_rng(comm.rank).integers(0, 6, (num_keys, 2))
    all_keys = np.concatenate(comm.allgather(keys))
    index_map, items = number_keys(comm, keys)
    assert index_map.size_global == len(np.unique(all_keys, axis=0))

    counts = combine(index_map, np.bincount(items, minlength=len(index_map)), np.add)
    assert counts[items].tolist() == [(all_keys == key).all(axis=1).sum() for key in keys]
