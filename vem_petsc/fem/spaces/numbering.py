"""The dofs that assembly may touch: a rank's own, its ghosts, and those of its halo."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from vem_petsc.fem.spaces.dofmap import ComponentMap, joined
from vem_petsc.mesh.neighbours import Neighbours
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.utilities.arrays import Array, offsets_of


class Numbering:
    """The dofs of some components in a rank's cells.

    Attributes:
        maps: The dof map of each component.
        layout: How all the dofs of their space are spread over the ranks.
    """

    def __init__(self, maps: Sequence[ComponentMap]) -> None:
        self.maps = list(maps)
        self.layout = maps[0].index_map

    def extend(self, values: Array) -> Array:
        """The value of each dof in `maps`, given those of the local dofs. Collective."""
        return values


class HaloNumbering(Numbering):
    """A numbering that also covers the halo, whose cells each get new dofs after the ghosts."""

    def __init__(self, maps: Sequence[ComponentMap], around: Neighbours) -> None:
        super().__init__(maps)
        comm = self.layout.comm
        count = len(self.layout)
        self._routes: list[tuple[Exchange, Array]] = []
        by_cell = Exchange(comm, around.destinations)
        for i, own in enumerate(maps):
            offsets, dofs = joined([own], around.sent)
            self._routes.append(
                (Exchange(comm, around.destinations.repeat(np.diff(offsets))), dofs)
            )
            added = offsets_of(by_cell.send(np.diff(offsets)))
            self.maps[i] = dataclasses.replace(
                own,
                offsets=np.append(own.offsets, own.offsets[-1] + added[1:]),
                array=np.append(own.array, np.arange(count, count + added[-1], dtype=np.int32)),
            )
            count += added[-1]

    def extend(self, values: Array) -> Array:
        return np.concatenate([values, *(route.send(values[dofs]) for route, dofs in self._routes)])
