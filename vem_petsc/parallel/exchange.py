"""Send the rows of arrays to other ranks, and answers back."""

import math

import numpy as np

from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array


class Exchange:
    """A plan that sends row i to rank `destinations[i]`.

    Rows arrive ordered by their rank of origin, and then as they were there.
    """

    def __init__(self, comm: MPI.Comm, destinations: Array) -> None:
        self._comm = comm
        self._order = np.argsort(destinations, kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    @property
    def sources(self) -> Array:
        """The rank that each arriving row comes from."""
        return np.repeat(np.arange(self._comm.size), self._received)

    def send(self, rows: Array) -> Array:
        """Deliver the rows. All ranks give the same dtype and trailing shape."""
        return self._transfer(rows.take(self._order, axis=0), self._sent, self._received)

    def reply(self, rows: Array) -> Array:
        """Return one row for each that arrived, to the place it came from."""
        ordered = self._transfer(np.ascontiguousarray(rows), self._received, self._sent)
        answers = np.empty_like(ordered)
        answers[self._order] = ordered
        return answers

    def _transfer(self, rows: Array, sent: Array, received: Array) -> Array:
        if self._comm.size == 1:
            return rows
        kind = rows.dtype.type  # mpi4py 3 refuses a type that spells out its byte order.
        rows = rows.astype(kind, copy=False).view(kind)
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        width = math.prod(rows.shape[1:])
        self._comm.Alltoallv([rows, sent * width], [arrived, received * width])
        return arrived


def rank_offsets(comm: MPI.Comm, count: int) -> Array:
    """Where each rank's items start, and the total, if all are laid end to end."""
    offsets = np.zeros(comm.size + 1, np.int64)
    comm.Allgather(np.array([count], np.int64), offsets[1:])
    return np.cumsum(offsets)


def fetch(comm: MPI.Comm, rows: Array, indices: Array) -> Array:
    """The rows at any global `indices` of an array that is spread over the ranks in order."""
    offsets = rank_offsets(comm, len(rows))
    exchange = Exchange(comm, np.searchsorted(offsets, indices, side="right") - 1)
    return exchange.reply(rows.take(exchange.send(indices) - offsets[comm.rank], axis=0))


def rank_groups(size: int, count: int) -> tuple[Array, Array]:
    """The first rank, and the number of ranks, for each of `count` jobs that run side by side."""
    bounds = np.arange(count + 1) * size // max(count, 1)
    return bounds[:-1], np.maximum(np.diff(bounds), 1)
