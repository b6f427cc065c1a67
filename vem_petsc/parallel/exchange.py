"""Send the rows of arrays to other ranks, and bring answers back."""

import math

import numpy as np

from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array


class Exchange:
    """A plan that sends row i of an array to rank `destinations[i]`. Collective.

    Rows arrive sorted by their rank of origin. Rows from the same rank keep their order.
    """

    def __init__(self, comm: MPI.Comm, destinations: Array) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._send_counts = np.bincount(destinations, minlength=comm.size)
        self._receive_counts = np.empty_like(self._send_counts)
        comm.Alltoall(self._send_counts, self._receive_counts)

    @property
    def sources(self) -> Array:
        """The rank that each arriving row comes from."""
        return np.repeat(np.arange(self._comm.size), self._receive_counts)

    def send(self, rows: Array) -> Array:
        """Send the rows, and return those that arrive.

        All ranks must give the same dtype and the same trailing shape.
        """
        ordered = rows.take(self._order, axis=0)
        return self._transfer(ordered, self._send_counts, self._receive_counts)

    def reply(self, rows: Array) -> Array:
        """Send `rows` back, as one answer to each row that arrived.

        Returns:
            The answers to the rows that this rank sent, in the order of those rows.
        """
        rows = np.ascontiguousarray(rows)
        ordered = self._transfer(rows, self._receive_counts, self._send_counts)
        answers = np.empty_like(ordered)
        answers[self._order] = ordered
        return answers

    def _transfer(self, rows: Array, send_counts: Array, receive_counts: Array) -> Array:
        if self._comm.size == 1:
            return rows
        native_type = rows.dtype.type  # mpi4py 3 refuses a dtype that spells out its byte order.
        rows = rows.astype(native_type, copy=False).view(native_type)

        arrived = np.empty((receive_counts.sum(), *rows.shape[1:]), rows.dtype)
        width = math.prod(rows.shape[1:])
        self._comm.Alltoallv([rows, send_counts * width], [arrived, receive_counts * width])
        return arrived


def rank_offsets(comm: MPI.Comm, count: int) -> Array:
    """The offsets (ranks + 1,) of the ranks' items. `count` is the number of this rank's items."""
    counts = np.zeros(comm.size + 1, np.int64)
    comm.Allgather(np.array([count], np.int64), counts[1:])
    return np.cumsum(counts)


def holding_ranks(offsets: Array, indices: Array) -> Array:
    """The rank that holds each global index, given the result of `rank_offsets`."""
    return np.searchsorted(offsets, indices, side="right") - 1


def fetch(comm: MPI.Comm, rows: Array, indices: Array) -> Array:
    """Fetch rows by their global `indices`, which count through all ranks' `rows` in rank order."""
    offsets = rank_offsets(comm, len(rows))
    exchange = Exchange(comm, holding_ranks(offsets, indices))
    requested = exchange.send(indices) - offsets[comm.rank]
    return exchange.reply(rows.take(requested, axis=0))


def rank_groups(size: int, count: int) -> tuple[Array, Array]:
    """Divide `size` ranks among `count` jobs. If there are too few ranks, jobs share them.

    Returns:
        The first rank of each job, and its number of ranks.
    """
    bounds = np.arange(count + 1) * size // max(count, 1)
    return bounds[:-1], np.maximum(np.diff(bounds), 1)
