"""Orient the faces of a surface alike, wherever they are among the ranks."""

import numpy as np

from vem_petsc.mesh.cells import Cells
from vem_petsc.parallel.exchange import Exchange, fetch, rank_offsets
from vem_petsc.parallel.index_map import combine, number_keys
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.graphs import components

_NO_VOLUME = 1e-9  # A volume below this fraction of the sum of its terms' sizes has no sign.


class Seams:
    """How faces meet. Only an edge of exactly two faces passes an orientation on.

    Attributes:
        counts: (sides,), the number of faces on each side's edge.
    """

    def __init__(self, comm: MPI.Comm, cells: Cells) -> None:
        self._comm = comm
        self._cells = cells
        self._owners = cells.polygons.owners
        self._map, self._edges = number_keys(comm, cells.edge_keys())
        self._is_reversed = cells.vertices > cells.vertices[cells.polygons.following]
        self.counts = self._sum(np.ones(len(self._edges)))

    def clashes(self, signs: Array) -> Array:
        """The sides at which two faces with these signs face opposite ways."""
        directions = np.where(self._is_reversed, -1, 1) * signs[self._owners]
        return np.flatnonzero((self._sum(directions) != 0) & (self.counts == 2))

    def orient(self, preferred: Array, centers: Array, areas: Array) -> Array:
        """A sign for each face, such that neighbours face the same way.

        A closed piece faces outward, and an open one as most of its faces prefer. The faces of a
        one-sided piece keep their preferred signs.

        Args:
            preferred: (faces,), 1 or -1.
            centers: (faces, 3).
            areas: (faces, 3), the vector areas.
        """
        front, back = self._sheets()
        signs = np.where(front < back, 1.0, -1.0)
        piece_map, pieces = number_keys(self._comm, np.minimum(front, back)[:, None])

        def total(*columns: Array) -> Array:
            sums = [np.bincount(pieces, column, len(piece_map)) for column in columns]
            return combine(piece_map, np.array(sums, float).T, np.add)[pieces].T

        rims = np.bincount(self._owners, self.counts != 2, len(signs))
        count, rims, votes, *moments = total(np.abs(signs), rims, signs * preferred, *centers.T)
        cones = signs * ((centers - (np.array(moments) / count).T) * areas).sum(axis=1)
        volume, scale = total(cones, np.abs(cones))

        # The first face of the input breaks a tie, so that the number of ranks has no say.
        first = np.full(len(piece_map), np.iinfo(np.int64).max)
        np.minimum.at(first, pieces, 2 * self._cells.indices + (signs != preferred))
        votes += 0.5 - combine(piece_map, first, np.minimum)[pieces] % 2
        is_closed = (rims == 0) & (np.abs(volume) > _NO_VOLUME * scale)
        signs *= np.sign(np.where(is_closed, volume, votes))
        return np.where(front == back, preferred, signs)

    def _sum(self, values: Array) -> Array:
        sums = np.bincount(self._edges, values, len(self._map)).astype(np.int64)
        return combine(self._map, sums, np.add)[self._edges]

    def _sheets(self) -> Array:
        """(2, faces), names for the fronts and the backs, equal where one can walk between them."""
        first = rank_offsets(self._comm, len(self._edges))[self._comm.rank]
        ids = first + np.arange(len(self._edges))
        is_second = 2 * ids > self._sum(ids)
        sides = np.flatnonzero(self.counts == 2)
        count = len(self._cells)

        # The graph has two nodes for each face, and two for each edge.
        faces = 2 * self._owners[sides, None] + [0, 1]
        edges = 2 * (count + self._edges[sides, None]) + (
            (self._is_reversed ^ is_second)[sides, None] ^ np.array([0, 1])
        )
        number, parts = components(2 * (count + len(self._map)), faces.ravel(), edges.ravel())
        names = self._join(number, parts[2 * count :].reshape(-1, 2))
        return names[parts[: 2 * count]].reshape(-1, 2).T

    def _join(self, count: int, edge_parts: Array) -> Array:
        """Name this rank's parts of a graph by the lowest part of any rank that they reach.

        A part tells the part that it is named after of any lower name, and then takes that part's
        name. So the rounds are few even if the faces are scattered over the ranks.
        """
        comm = self._comm
        offsets = rank_offsets(comm, count)
        names = offsets[comm.rank] + np.arange(count)
        while True:
            lower = names.copy()
            np.minimum.at(lower, edge_parts, combine(self._map, names[edge_parts], np.minimum))
            if not anywhere(comm, (lower < names).any()):
                return names
            exchange = Exchange(comm, np.searchsorted(offsets, names, side="right") - 1)
            np.minimum.at(lower, exchange.send(names) - offsets[comm.rank], exchange.send(lower))
            names = fetch(comm, lower, lower)
