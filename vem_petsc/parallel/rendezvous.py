"""Bring together items from any ranks that have the same index, the same key or the same place.

Matching items are sent to a *rendezvous* rank, which follows from the index, the key or the place.
No rank gets much more than its share, and no result depends on which rank had which item.
"""

import numpy as np
import scipy

from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, offsets_of, ranges, unique_rows

_BLOCK = 32768  # Rows that are hashed at a time, so that they stay in the cache.
_SAMPLES = 64  # `within` samples up to this many points on each rank to balance its slabs.
# The normal of those slabs. It is shorter than 1, and parallel to no line of a usual mesh.
_SLANT = np.array([0.8, 0.53, 0.27])


def anywhere(comm: MPI.Comm, condition: bool | np.bool_) -> bool:
    """Whether a condition holds on any rank."""
    return bool(reduce(comm, bool(condition), MPI.LOR))


def sorting_ranks(comm: MPI.Comm, keys: Array) -> Array:
    """A rank for each non-negative key, such that larger keys never get lower ranks. Collective.

    If each rank then sorts the keys that are sent to it, the keys are sorted across the ranks.
    """
    largest = reduce(comm, keys.max(initial=0), MPI.MAX)
    return keys * comm.size // (largest + 1)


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

        # Sums of hashes identify cells. Without this finaliser of SplitMix64, the changes that a
        # sign bit makes to two hashes could cancel, and a cell would be taken for its mirror
        # image.
        for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
            block ^= block >> np.uint64(shift)
            block *= np.uint64(factor)
        block ^= block >> np.uint64(31)
    return hashes.view(np.int64)


class Directory:
    """Combines the values that any ranks have for the same non-negative index. Collective.

    Each rank keeps a table for an equal share of the range of the indices.
    """

    def __init__(self, comm: MPI.Comm, indices: Array) -> None:
        largest = int(reduce(comm, indices.max(initial=0), MPI.MAX))
        self._size = largest // comm.size + 1
        self._exchange: Exchange | None = None
        self._slots = indices
        if comm.size > 1:
            self._exchange = Exchange(comm, indices // self._size)
            self._slots = self._exchange.send(indices) % self._size

    def count(self) -> int:
        """The number of distinct indices in this rank's table. The ranks' counts add up."""
        is_used = np.zeros(self._size, bool)
        is_used[self._slots] = True
        return int(np.count_nonzero(is_used))

    def combine(self, values: Array, operation: np.ufunc, neutral: float = 0) -> Array:
        """For each of this rank's indices, the reduction of all ranks' values for that index."""
        table = np.full(self._size, neutral, values.dtype)
        if self._exchange is None:
            operation.at(table, self._slots, values)
            return table[self._slots]
        operation.at(table, self._slots, self._exchange.send(values))
        return self._exchange.reply(table[self._slots])


class Rendezvous:
    """Sends equal rows of 64-bit keys (n, m) to the same rank, chosen by their hash. Collective.

    Attributes:
        send: Takes an array with a row for each key, and returns the rows that arrive.
        reply: Takes a row for each arrival, and returns the answers to this rank's keys.
        firsts: The first arrival of each distinct key.
        groups: For each arrival, the position of its key in `firsts`.
    """

    def __init__(self, comm: MPI.Comm, keys: Array) -> None:
        hashes = scramble(*keys.T)
        self._exchange = Exchange(comm, (hashes >> 32) % comm.size)
        self.send = self._exchange.send
        self.reply = self._exchange.reply

        # Sorting by the hash is quicker than sorting by several columns, and nearly always enough.
        keys = self.send(keys).view(np.int64)
        self.firsts, self.groups = unique_rows(self.send(hashes >> 3)[:, None])
        has_collision = (keys != keys[self.firsts[self.groups]]).any()
        if has_collision:
            columns = [np.unique(column, return_inverse=True)[1] for column in keys.T]
            self.firsts, self.groups = unique_rows(np.stack(columns, axis=1))

    @property
    def sources(self) -> Array:
        """The rank that each arrival comes from."""
        return self._exchange.sources

    def combine(self, arrived: Array, operation: np.ufunc) -> Array:
        """For each distinct key, the minimum or the maximum of the values of its arrivals."""
        combined = arrived[self.firsts]
        operation.at(combined, self.groups, arrived)
        return combined


def look_up(comm: MPI.Comm, wanted: Array, keys: Array, values: Array) -> tuple[Array, Array]:
    """Join this rank's `wanted` keys (n, m) with all ranks' `keys` and `values`. Collective.

    Returns:
        For each match, the row of `wanted` and the value.
    """
    # A request carries its row of `wanted`. An offer carries its value, and the row -1.
    rendezvous = Rendezvous(comm, np.concatenate([wanted, keys]))
    rows = rendezvous.send(np.concatenate([np.arange(len(wanted)), np.full(len(keys), -1)]))
    values = rendezvous.send(np.concatenate([np.zeros(len(wanted), values.dtype), values]))
    requests = np.flatnonzero(rows >= 0)
    offers = np.flatnonzero(rows < 0)

    # Pair each request with every offer of the same key.
    offers = offers[np.argsort(rendezvous.groups[offers], kind="stable")]
    offers_per_key = np.bincount(rendezvous.groups[offers], minlength=len(rendezvous.firsts))
    requested_keys = rendezvous.groups[requests]
    num_matches = offers_per_key[requested_keys]
    offers = offers[ranges(offsets_of(offers_per_key)[requested_keys], num_matches)]
    requests = np.repeat(requests, num_matches)

    answers = Exchange(comm, rendezvous.sources[requests])
    return answers.send(rows[requests]), answers.send(values[offers])


def within(
    comm: MPI.Comm, centers: Array, radii: Array, points: Array, *data: Array
) -> tuple[Array, ...]:
    """Find all ranks' points in this rank's balls. Each rank searches one slab of space.

    Returns:
        For each pair of a ball and a point in it: the index of the ball, the point's coordinates,
        and the point's row of each array of `data`.
    """
    slant = _SLANT[: points.shape[1]]
    point_heights = points @ slant
    walls = _slab_walls(comm, point_heights)
    point_exchange = Exchange(comm, np.searchsorted(walls, point_heights))
    slab_points = point_exchange.send(points)
    slab_data = [point_exchange.send(rows) for rows in data]

    # A copy of each ball goes to every slab that the ball may reach.
    center_heights = centers @ slant
    first_slabs = np.searchsorted(walls, center_heights - 2 * radii)
    num_slabs = np.searchsorted(walls, center_heights + 2 * radii) - first_slabs + 1
    balls = np.repeat(np.arange(len(centers)), num_slabs)
    ball_exchange = Exchange(comm, ranges(first_slabs, num_slabs))
    hit_balls, hit_points = _points_in_balls(
        ball_exchange.send(centers[balls]), ball_exchange.send(radii[balls]), slab_points
    )

    answers = Exchange(comm, ball_exchange.sources[hit_balls])
    ball_indices = answers.send(ball_exchange.send(balls)[hit_balls])
    point_rows = [answers.send(rows[hit_points]) for rows in (slab_points, *slab_data)]
    return ball_indices, *point_rows


def _slab_walls(comm: MPI.Comm, heights: Array) -> Array:
    """The quantiles that divide all ranks' `heights` into about equal shares, one for each rank."""
    stride = len(heights) // _SAMPLES + 1
    samples = comm.allgather(np.sort(heights)[::stride])
    merged = np.sort(np.concatenate([*samples, [np.inf]]))
    return merged[np.arange(1, comm.size) * len(merged) // comm.size]


def _points_in_balls(centers: Array, radii: Array, points: Array) -> tuple[Array, Array]:
    """The indices of the ball and of the point, for each point in each ball.

    Ever more nearest neighbours of each centre are queried, until the farthest is outside the ball.
    """
    tree = scipy.spatial.KDTree(points, balanced_tree=False)
    pending = np.arange(len(centers))
    num_neighbours = 2
    hit_balls = [np.zeros(0, np.int64)]
    hit_points = [np.zeros(0, np.int64)]
    while len(pending):
        distances, nearest = tree.query(centers[pending], num_neighbours)
        is_inside = distances <= radii[pending, None]
        may_have_more = is_inside[:, -1]
        rows, columns = np.nonzero(is_inside & ~may_have_more[:, None])
        hit_balls.append(pending[rows])
        hit_points.append(nearest[rows, columns])
        pending = pending[may_have_more]
        num_neighbours *= 3
    return np.concatenate(hit_balls), np.concatenate(hit_points)
