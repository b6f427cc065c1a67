"""The order of the cells in a file, which is that of the input whatever the ranks."""

import numpy as np

from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.exchange import Exchange, rank_offsets
from vem_petsc.parallel.rendezvous import sorting_ranks
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of


class Route:
    """Moves the rows of a rank's cells, or of their sides, to a share of the file's, and back.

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
        arrived = np.empty_like(rows)
        arrived[self._order] = rows
        return self._exchange.reply(arrived)

    def numbers(self) -> Array:
        """The row in the file of each local cell or side."""
        first = rank_offsets(self._comm, self.count)[self._comm.rank]
        return self.from_file(first + np.arange(self.count))


class FileOrder:
    """Where the cells of a mesh, and their sides, go in a file. Collective.

    Attributes:
        ranks: The rank in whose share each local cell is.
        arrivals: The order that sorts the cells which arrive at this one.
        cells: The route of the cells.
        sides: The route of their sides.
    """

    def __init__(self, msh: Mesh) -> None:
        comm = msh.comm
        indices = msh.geometry.cells.indices
        polygons = msh.topology.polygons
        self.ranks = sorting_ranks(comm, indices)
        by_cell = Exchange(comm, self.ranks)
        by_side = Exchange(comm, self.ranks[polygons.owners])
        self.arrivals = np.argsort(by_cell.send(indices), kind="stable")
        sides = entries_of(offsets_of(by_cell.send(polygons.sizes)), self.arrivals)
        self.cells = Route(comm, by_cell, self.arrivals)
        self.sides = Route(comm, by_side, sides)

    @staticmethod
    def of(msh: Mesh) -> "FileOrder":
        """The order of a mesh, which is found once. Collective at first use."""
        return msh.geometry.kept(FileOrder, lambda: FileOrder(msh))
