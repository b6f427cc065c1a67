"""Bring together items from any ranks that have the same index, the same key or the same place.

No rank gets much more than its share, and no result depends on which rank had which item.
"""

import numpy as np
from scipy.spatial import KDTree

from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, offsets_of, ranges, unique_rows

_BLOCK = 32768  # Rows that are hashed at a time, so that they stay in the cache.
_SAMPLES = 64  # From each rank, to choose slabs with equal numbers of points.
# The normal of the slabs. It is shorter than 1, and along no line of a usual mesh.
_SLANT = np.array([0.8, 0.53, 0.27])


def anywhere(comm: MPI.Comm, condition: bool | np.bool_) -> bool:
    """Whether a condition holds on any rank."""
    return bool(reduce(comm, bool(condition), MPI.LOR))


def sorting_ranks(comm: MPI.Comm, keys: Array) -> Array:
    """A rank for each key, 0 or more, that never falls as the key grows. Collective.

    If each rank then sorts the keys that are sent to it, they are sorted across the ranks.
    """
    return keys * comm.size // (reduce(comm, keys.max(initial=0), MPI.MAX) + 1)


def scramble(*columns: Array) -> Array:
    """A 64-bit hash of each row, from columns of 64-bit integers or floats."""
    hashes = np.ones(len(columns[0]), np.uint64)
    for start in range(0, len(hashes), _BLOCK):
        block = hashes[start : start + _BLOCK]
        for column in columns:
            block += column[start : start + _BLOCK].view(np.uint64)
            for _ in range(2):
                block ^= block >> np.uint64(32)
                block *= np.uint64(0x9E3779B97F4A7C15)
        # Sums of hashes identify cells. Without SplitMix64's finish, the changes that a sign bit
        # makes to two hashes could cancel, and a cell would be taken for its mirror image.
        for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
            block ^= block >> np.uint64(shift)
            block *= np.uint64(factor)
        block ^= block >> np.uint64(31)
    return hashes.view(np.int64)


class Directory:
    """Combines values that belong to the same index, among indices from 0 to some total."""

    def __init__(self, comm: MPI.Comm, indices: Array) -> None:
        self._size = int(reduce(comm, indices.max(initial=0), MPI.MAX)) // comm.size + 1
        self._exchange = Exchange(comm, indices // self._size) if comm.size > 1 else None
        self._slots = self._exchange.send(indices) % self._size if self._exchange else indices

    def count(self) -> int:
        """This rank's part of the number of distinct indices."""
        is_used = np.zeros(self._size, bool)
        is_used[self._slots] = True
        return int(np.count_nonzero(is_used))

    def combine(self, values: Array, operation: np.ufunc, neutral: float = 0) -> Array:
        """For each of the indices, all ranks' values for it combined."""
        table = np.full(self._size, neutral, values.dtype)
        exchange = self._exchange
        operation.at(table, self._slots, exchange.send(values) if exchange else values)
        return exchange.reply(table[self._slots]) if exchange else table[self._slots]


class Rendezvous:
    """Sends equal rows of 64-bit keys (n, m) to the same rank.

    Attributes:
        send: Takes an array with a row for each key, and returns the rows that arrive.
        reply: Takes a row for each arrival, and returns it to the place of its key.
        firsts: The first arrival of each distinct key.
        groups: For each arrival, the number of its key.
    """

    def __init__(self, comm: MPI.Comm, keys: Array) -> None:
        hashes = scramble(*keys.T)
        self._exchange = exchange = Exchange(comm, (hashes >> 32) % comm.size)
        self.send = exchange.send
        self.reply = exchange.reply
        # Sorting by hash is quicker than by several columns, and nearly always enough.
        keys = self.send(keys).view(np.int64)
        self.firsts, self.groups = unique_rows(self.send(hashes >> 3)[:, None])
        if (keys != keys[self.firsts[self.groups]]).any():
            columns = [np.unique(column, return_inverse=True)[1] for column in keys.T]
            self.firsts, self.groups = unique_rows(np.stack(columns, axis=1))

    @property
    def sources(self) -> Array:
        """The rank that each arrival comes from."""
        return self._exchange.sources

    def combine(self, arrived: Array, operation: np.ufunc) -> Array:
        """For each distinct key, the values of its arrivals combined by minimum or maximum."""
        combined = arrived[self.firsts]
        operation.at(combined, self.groups, arrived)
        return combined


def look_up(comm: MPI.Comm, wanted: Array, keys: Array, values: Array) -> tuple[Array, Array]:
    """All the values that any rank has for this rank's wanted keys (n, m).

    Returns:
        A row of `wanted`, and a value, for each match.
    """
    rendezvous = Rendezvous(comm, np.concatenate([wanted, keys]))
    rows = rendezvous.send(np.concatenate([np.arange(len(wanted)), np.full(len(keys), -1)]))
    values = rendezvous.send(np.concatenate([np.zeros(len(wanted), values.dtype), values]))
    asks = np.flatnonzero(rows >= 0)
    offers = np.flatnonzero(rows < 0)
    offers = offers[np.argsort(rendezvous.groups[offers], kind="stable")]
    counts = np.bincount(rendezvous.groups[offers], minlength=len(rendezvous.firsts))
    groups = rendezvous.groups[asks]
    offers = offers[ranges(offsets_of(counts)[groups], counts[groups])]
    asks = np.repeat(asks, counts[groups])
    back = Exchange(comm, rendezvous.sources[asks])
    return back.send(rows[asks]), back.send(values[offers])


def within(
    comm: MPI.Comm, centers: Array, radii: Array, points: Array, *data: Array
) -> tuple[Array, ...]:
    """Find all ranks' points in this rank's balls. Each rank searches one slab of space.

    Returns:
        For each point in each ball: the ball, the point, and its row of each array of `data`.
    """
    slant = _SLANT[: points.shape[1]]
    heights = points @ slant
    levels = centers @ slant
    sample = np.sort(heights)[:: len(heights) // _SAMPLES + 1]
    sample = np.sort(np.concatenate([*comm.allgather(sample), [np.inf]]))
    walls = sample[np.arange(1, comm.size) * len(sample) // comm.size]
    stock = Exchange(comm, np.searchsorted(walls, heights))
    stocked = [stock.send(rows) for rows in (points, *data)]

    lowest, highest = (np.searchsorted(walls, levels + sign * 2 * radii) for sign in (-1, 1))
    balls = np.repeat(np.arange(len(centers)), highest - lowest + 1)
    asked = Exchange(comm, ranges(lowest, highest - lowest + 1))
    asks, found = _pairs(asked.send(centers[balls]), asked.send(radii[balls]), stocked[0])
    back = Exchange(comm, asked.sources[asks])
    return back.send(asked.send(balls)[asks]), *(back.send(rows[found]) for rows in stocked)


def _pairs(centers: Array, radii: Array, points: Array) -> tuple[Array, Array]:
    """Each ball and point in it, from ever more nearest neighbours until one is outside."""
    tree = KDTree(points, balanced_tree=False)
    pending = np.arange(len(centers))
    count = 2
    balls = [pending[:0]]
    found = [pending[:0]]
    while len(pending):
        distances, nearest = tree.query(centers[pending], count)
        is_inside = distances <= radii[pending, None]
        is_full = is_inside[:, -1]
        rows, columns = np.nonzero(is_inside & ~is_full[:, None])
        balls.append(pending[rows])
        found.append(nearest[rows, columns])
        pending = pending[is_full]
        count = 3 * count
    return np.concatenate(balls), np.concatenate(found)
