"""Decide which way each face of a surface mesh faces, on any number of ranks."""

import numpy as np

from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.faces.double_cover import Orientation, orient_alike
from vem_petsc.parallel.exchange import rank_offsets
from vem_petsc.parallel.index_map import IndexMap, combine, number_keys
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array

_NO_VOLUME = 1e-9  # A volume is a sum, and counts as zero below this fraction of its terms' size.


class FaceEdges:
    """How faces meet at their edges. Only an edge of exactly two faces relates their orientations.

    The constructor and all methods are collective.

    Attributes:
        counts: (sides,), the number of faces on each side's edge.
    """

    def __init__(self, comm: MPI.Comm, cells: Cells) -> None:
        self._comm = comm
        self._cells = cells
        self._owners = cells.polygons.owners
        self._edge_map, self._side_edges = number_keys(comm, cells.edge_keys())
        self._is_reversed = cells.is_reversed
        self.counts = self._sum_on_edges(np.ones(len(self._side_edges)))

    def clashes(self, signs: Array) -> Array:
        """The sides at which two neighbours have opposite orientations, given each face's sign."""
        directions = np.where(self._is_reversed, -1, 1) * signs[self._owners]
        return np.flatnonzero((self._sum_on_edges(directions) != 0) & (self.counts == 2))

    def orient(self, preferred: Array, centers: Array, areas: Array) -> Array:
        """A sign for each face, such that neighbours face the same way.

        A closed surface is oriented outwards. An open one takes the orientation that agrees with
        most of the `preferred` signs. The faces of a one-sided surface keep their preferred signs.

        Args:
            preferred: (faces,), 1 or -1.
            centers: (faces, 3).
            areas: (faces, 3), the vector areas.
        """
        signs, labels, is_one_sided = self._orient_alike()
        surface_map, surfaces = number_keys(self._comm, labels[:, None])

        def totals(*columns: Array) -> Array:
            """(columns, faces), the sum of each column over the whole surface of each face."""
            sums = [np.bincount(surfaces, column, len(surface_map)) for column in columns]
            return combine(surface_map, np.array(sums, float).T, np.add)[surfaces].T

        open_sides = np.bincount(self._owners, self.counts != 2, len(signs))
        num_faces, num_open_sides, votes, *center_sums = totals(
            np.ones(len(signs)), open_sides, signs * preferred, *centers.T
        )
        votes += self._casting_votes(surface_map, surfaces, signs != preferred)

        # The volume is summed over cones from the middle of the surface to its faces.
        apexes = (np.array(center_sums) / num_faces).T
        cones = signs * ((centers - apexes) * areas).sum(axis=1)
        volumes, unsigned_volumes = totals(cones, np.abs(cones))
        is_closed = (num_open_sides == 0) & (np.abs(volumes) > _NO_VOLUME * unsigned_volumes)

        signs *= np.sign(np.where(is_closed, volumes, votes))
        return np.where(is_one_sided, preferred, signs)

    def _orient_alike(self) -> Orientation:
        """Signs under which neighbours agree, up to a common sign for each connected surface."""
        num_sides = len(self._side_edges)
        global_sides = rank_offsets(self._comm, num_sides)[self._comm.rank] + np.arange(num_sides)
        is_second_on_edge = 2 * global_sides > self._sum_on_edges(global_sides)

        # Two faces agree if they run along their edge in opposite directions. `orient_alike` takes
        # equal flags to mean agreement, so the flag of the second side on each edge is inverted.
        is_flipped = self._is_reversed ^ is_second_on_edge
        sides = np.flatnonzero(self.counts == 2)
        return orient_alike(
            self._edge_map,
            len(self._cells),
            parts=self._owners[sides],
            joints=self._side_edges[sides],
            is_flipped=is_flipped[sides],
        )

    def _casting_votes(self, surface_map: IndexMap, surfaces: Array, is_against: Array) -> Array:
        """For each face, an extra half vote, cast by its surface's first face in the input.

        This breaks a tie in a way that does not depend on the number of ranks.
        """
        # The vote travels in the lowest bit of the face's index.
        firsts = np.full(len(surface_map), np.iinfo(np.int64).max)
        np.minimum.at(firsts, surfaces, 2 * self._cells.indices + is_against)
        first_is_against = combine(surface_map, firsts, np.minimum)[surfaces] % 2
        return 0.5 - first_is_against

    def _sum_on_edges(self, values: Array) -> Array:
        """For each side, the sum of the whole numbers `values` over all sides on its edge."""
        sums = np.bincount(self._side_edges, values, len(self._edge_map)).astype(np.int64)
        return combine(self._edge_map, sums, np.add)[self._side_edges]
