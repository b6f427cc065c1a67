"""The dofs that assembly may touch: a rank's own dofs, its ghosts, and the dofs of its halo.

The halo consists of the cells of other ranks that share an edge with this rank's cells. Only
integrals over interior edges need it.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vem_petsc.fem.spaces.dofmap import ComponentMap, joined
from vem_petsc.mesh.neighbours import Neighbours
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.utilities.arrays import Array, offsets_of


class Numbering:
    """The dofs of some components in a rank's cells.

    Attributes:
        maps: The dof map of each component.
        layout: How all the dofs of the components' space are spread over the ranks.
    """

    def __init__(self, maps: Sequence[ComponentMap]) -> None:
        self.maps = list(maps)
        self.layout = maps[0].index_map

    def extend(self, values: Array) -> Array:
        """The value of every dof in `maps`, given the values of the local dofs. Collective."""
        return values


class _Route(NamedTuple):
    """One component's local dofs that other ranks' halos need, and the exchange that sends them."""

    dofs: Array
    exchange: Exchange


class HaloNumbering(Numbering):
    """A numbering that also covers the halo. Making one is collective.

    Each cell of the halo gets new dofs, which follow the ghosts and are shared with no other cell.
    """

    def __init__(self, maps: Sequence[ComponentMap], neighbours: Neighbours) -> None:
        super().__init__(maps)
        comm = self.layout.comm
        cell_exchange = Exchange(comm, neighbours.destinations)

        self._routes: list[_Route] = []
        num_dofs = len(self.layout)
        for component, dofmap in enumerate(maps):
            sent_offsets, sent_dofs = joined([dofmap], neighbours.sent)
            sent_counts = np.diff(sent_offsets)
            dof_exchange = Exchange(comm, neighbours.destinations.repeat(sent_counts))
            self._routes.append(_Route(sent_dofs, dof_exchange))

            halo_offsets = offsets_of(cell_exchange.send(sent_counts))
            halo_dofs = np.arange(num_dofs, num_dofs + halo_offsets[-1], dtype=np.int32)
            self.maps[component] = dataclasses.replace(
                dofmap,
                offsets=np.append(dofmap.offsets, dofmap.offsets[-1] + halo_offsets[1:]),
                array=np.append(dofmap.array, halo_dofs),
            )
            num_dofs += len(halo_dofs)

    def extend(self, values: Array) -> Array:
        in_halo = [route.exchange.send(values[route.dofs]) for route in self._routes]
        return np.concatenate([values, *in_halo])
