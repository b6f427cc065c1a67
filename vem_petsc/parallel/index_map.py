"""Items that are spread over ranks, each with one owner."""

import functools
from collections.abc import Callable

import numpy as np
import numpy.typing as npt

from vem_petsc.parallel.exchange import Exchange, rank_offsets
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, unique_rows


class IndexMap:
    """A rank's owned items, then its ghosts: copies of items that other ranks own.

    Attributes:
        size_local: The number of owned items.
        size_global: The number of items on all ranks.
        local_range: The global indices of the owned items.
        ghosts: The global index of each ghost.
        owners: The rank that owns each ghost.
    """

    def __init__(self, comm: MPI.Comm, size_local: int, ghosts: Array | None = None) -> None:
        offsets = rank_offsets(comm, size_local)
        self.comm = comm
        self.size_local = int(size_local)
        self.size_global = int(offsets[-1])
        self.local_range = int(offsets[comm.rank]), int(offsets[comm.rank + 1])
        self.ghosts = np.zeros(0, np.int64) if ghosts is None else ghosts
        self.num_ghosts = len(self.ghosts)
        self.owners = np.searchsorted(offsets, self.ghosts, side="right") - 1

    def __len__(self) -> int:
        return self.size_local + self.num_ghosts

    def local_to_global(self, local: Array) -> Array:
        """The global indices of local ones."""
        return self._global_indices[local]

    def global_to_local(self, indices: npt.ArrayLike) -> Array:
        """The local indices of global ones, or -1 for those that this rank lacks."""
        known = np.append(self.local_to_global(np.arange(len(self))), -1)
        wanted = np.asarray(indices)
        order = np.argsort(known)
        rows = order[np.searchsorted(known, wanted, sorter=order).clip(max=len(self))]
        return np.where((known[rows] == wanted) & (wanted >= 0), rows, -1).astype(np.int32)

    @functools.cached_property
    def _global_indices(self) -> Array:
        return np.concatenate([np.arange(*self.local_range), self.ghosts])

    @functools.cached_property
    def _route(self) -> tuple[Exchange, Array]:
        exchange = Exchange(self.comm, self.owners)
        return exchange, exchange.send(self.ghosts) - self.local_range[0]


def with_ghosts(index_map: IndexMap, rows: Array) -> Array:
    """The owned rows of an array, followed by their owners' rows for the ghosts."""
    exchange, wanted = index_map._route
    return np.concatenate([rows[: index_map.size_local], exchange.reply(rows[wanted])])


def from_owners(index_map: IndexMap, rows_of: Callable[[Array], Array]) -> Array:
    """A row for each ghost, which its owner computes from the local indices that are asked for."""
    exchange, wanted = index_map._route
    return exchange.reply(rows_of(wanted))


def combine(index_map: IndexMap, rows: Array, operation: np.ufunc) -> Array:
    """Combine all ranks' rows for each item, and give the result to all of them."""
    exchange, wanted = index_map._route
    owned = rows[: index_map.size_local].copy()
    operation.at(owned, wanted, exchange.send(rows[index_map.size_local :]))
    return with_ghosts(index_map, owned)


def marked_anywhere(index_map: IndexMap, items: Array) -> Array:
    """For each local item, whether any rank lists it."""
    is_marked = np.zeros(len(index_map), bool)
    is_marked[items] = True
    return combine(index_map, is_marked, np.logical_or)


def number_keys(comm: MPI.Comm, keys: Array) -> tuple[IndexMap, Array]:
    """Make an item of each distinct row of integers (n, m), owned by the lowest rank that has it.

    Returns:
        The map, in which owned items keep their order of appearance, and each row's item.
    """
    first, items = unique_rows(keys)
    if comm.size == 1:
        return IndexMap(comm, len(first)), items

    # Equal keys meet on a rank that their first column chooses; the lowest rank's comes first.
    exchange = Exchange(comm, keys[first, 0] % comm.size)
    earliest, groups = unique_rows(exchange.send(keys[first]))
    is_owned = exchange.reply(exchange.sources[earliest[groups]]) == comm.rank
    size = int(is_owned.sum())
    local = np.where(is_owned, np.cumsum(is_owned), size + np.cumsum(~is_owned)) - 1
    proposed = exchange.send(local + rank_offsets(comm, size)[comm.rank])
    numbers = exchange.reply(proposed[earliest[groups]])
    return IndexMap(comm, size, numbers[~is_owned]), local[items]
