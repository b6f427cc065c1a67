"""The order of the cells in a checkpoint. It is the order of the input, on any number of ranks."""

import numpy as np

from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.exchange import Exchange, rank_offsets
from vem_petsc.parallel.rendezvous import sorting_ranks
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of
from vem_petsc.utilities.cache import cached


class Route:
    """Moves rows between a rank's cells or sides and that rank's share of a dataset. Collective.

    Args:
        comm: The communicator.
        exchange: Sends each local row to the rank that holds that part of the dataset.
        order: The permutation that sorts the rows which arrive at this rank.

    Attributes:
        count: The number of rows in this rank's share.
    """

    def __init__(self, comm: MPI.Comm, exchange: Exchange, order: Array) -> None:
        self._comm = comm
        self._exchange = exchange
        self._order = order
        self.count = len(order)

    def to_file(self, rows: Array) -> Array:
        """This rank's share of the file's rows, from a row for each local cell or side."""
        return self._exchange.send(rows).take(self._order, axis=0)

    def from_file(self, rows: Array) -> Array:
        """A row for each local cell or side, from this rank's share of the file's rows."""
        unsorted = np.empty_like(rows)
        unsorted[self._order] = rows
        return self._exchange.reply(unsorted)

    def file_rows(self) -> Array:
        """The index in the dataset of each local cell or side."""
        first = rank_offsets(self._comm, self.count)[self._comm.rank]
        return self.from_file(first + np.arange(self.count))


class FileOrder:
    """Where the cells of a mesh, and their sides, go in a file.

    Attributes:
        ranks: For each local cell, the rank that holds its row of the file.
        permutation: Sorts the cells that arrive at this rank.
        cells: The route of the cells.
        sides: The route of the sides.
    """

    def __init__(self, msh: Mesh) -> None:
        comm = msh.comm
        indices = msh.geometry.cells.indices
        polygons = msh.topology.polygons

        self.ranks = sorting_ranks(comm, indices)
        cell_exchange = Exchange(comm, self.ranks)
        side_exchange = Exchange(comm, self.ranks[polygons.owners])

        self.permutation = np.argsort(cell_exchange.send(indices), kind="stable")
        arriving_offsets = offsets_of(cell_exchange.send(polygons.sizes))
        self.cells = Route(comm, cell_exchange, self.permutation)
        self.sides = Route(comm, side_exchange, entries_of(arriving_offsets, self.permutation))


@cached
def file_order(msh: Mesh) -> FileOrder:
    """The order of a mesh in a checkpoint. The first call for a mesh is collective."""
    return FileOrder(msh)
