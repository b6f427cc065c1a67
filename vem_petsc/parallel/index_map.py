"""Number items that are spread over the ranks, and move data between owners and ghosts."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from vem_petsc.parallel.exchange import Exchange, holding_ranks, rank_offsets
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, unique_rows


class _GhostRoute(NamedTuple):
    """The way from ghosts to their owners.

    Attributes:
        exchange: Sends a row for each ghost to the ghost's owner.
        targets: The local index of the owned item that each arriving row belongs to.
    """

    exchange: Exchange
    targets: Array


class IndexMap:
    """A numbering of items, such as vertices or dofs, each of which has one rank as its owner.

    Local indices count a rank's owned items first, and then its ghosts, which are copies of items
    that other ranks own.

    Attributes:
        size_local: The number of owned items.
        size_global: The number of items on all ranks.
        local_range: The start and the end of the global indices of the owned items.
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
        self.owners = holding_ranks(offsets, self.ghosts)

    def __len__(self) -> int:
        return self.size_local + self.num_ghosts

    def local_to_global(self, local: Array) -> Array:
        """Convert local indices to global indices."""
        return self._global_indices[local]

    def global_to_local(self, indices: npt.ArrayLike) -> Array:
        """Convert global indices to local indices. An item that this rank lacks gets -1."""
        wanted = np.asarray(indices)
        # The last entry gives the search something to find on a rank without items.
        known = np.append(self.local_to_global(np.arange(len(self))), -1)
        order = np.argsort(known)
        positions = np.searchsorted(known, wanted, sorter=order).clip(max=len(self))
        candidates = order[positions]
        is_present = (known[candidates] == wanted) & (wanted >= 0)
        return np.where(is_present, candidates, -1).astype(np.int32)

    @functools.cached_property
    def _global_indices(self) -> Array:
        return np.concatenate([np.arange(*self.local_range), self.ghosts])

    @functools.cached_property
    def _route(self) -> _GhostRoute:
        """The way from the ghosts to their owners. Collective at first use."""
        exchange = Exchange(self.comm, self.owners)
        return _GhostRoute(exchange, exchange.send(self.ghosts) - self.local_range[0])


def with_ghosts(index_map: IndexMap, rows: Array) -> Array:
    """The owned rows of an array, followed by the owner's row for each ghost. Collective."""
    exchange, targets = index_map._route
    return np.concatenate([rows[: index_map.size_local], exchange.reply(rows[targets])])


def from_owners(index_map: IndexMap, rows_of: Callable[[Array], Array]) -> Array:
    """A row for each ghost, which the ghost's owner computes. Collective.

    `rows_of` takes the local indices of some owned items, and returns a row for each.
    """
    exchange, targets = index_map._route
    return exchange.reply(rows_of(targets))


def combine(index_map: IndexMap, rows: Array, operation: np.ufunc) -> Array:
    """Reduce all ranks' rows for each item, and return the result for each local item."""
    exchange, targets = index_map._route
    owned = rows[: index_map.size_local].copy()
    operation.at(owned, targets, exchange.send(rows[index_map.size_local :]))
    return with_ghosts(index_map, owned)


def marked_anywhere(index_map: IndexMap, items: Array) -> Array:
    """For each local item, whether any rank lists it in `items`. Collective."""
    is_marked = np.zeros(len(index_map), bool)
    is_marked[items] = True
    return combine(index_map, is_marked, np.logical_or)


def number_keys(comm: MPI.Comm, keys: Array) -> tuple[IndexMap, Array]:
    """Number the distinct rows of the integers `keys` (n, m) across all ranks.

    Each distinct row becomes an item, which is owned by the lowest rank that has that row.

    Returns:
        The index map, in which owned items keep their order of appearance, and the local index of
        each row's item.
    """
    first_rows, key_of_row = unique_rows(keys)
    if comm.size == 1:
        return IndexMap(comm, len(first_rows)), key_of_row

    # Each key is sent to a rank that depends only on its first column, so equal keys meet there.
    # The owner's copy arrives first.
    exchange = Exchange(comm, keys[first_rows, 0] % comm.size)
    first_arrivals, key_of_arrival = unique_rows(exchange.send(keys[first_rows]))
    owners_copies = first_arrivals[key_of_arrival]
    is_owned = exchange.reply(exchange.sources[owners_copies]) == comm.rank

    size_local = int(is_owned.sum())
    local_indices = np.where(is_owned, np.cumsum(is_owned), size_local + np.cumsum(~is_owned)) - 1

    # Every rank proposes a global index for each of its keys, and the owner's proposal holds.
    proposals = exchange.send(local_indices + rank_offsets(comm, size_local)[comm.rank])
    global_indices = exchange.reply(proposals[owners_copies])
    return IndexMap(comm, size_local, global_indices[~is_owned]), local_indices[key_of_row]
