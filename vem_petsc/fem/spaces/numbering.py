"""The dofs that assembly may touch: a rank's own dofs, its ghosts, and the dofs of its halo.

The halo consists of the cells of other ranks that share an edge with this rank's cells. Only
integrals over interior edges need it.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from vem_petsc.fem.spaces.dofmap import ComponentMap, joined
from vem_petsc.mesh.neighbours import Neighbours
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.utilities.arrays import Array, offsets_of, ranges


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


class HaloNumbering(Numbering):
    """A numbering that also covers the halo. Making one is collective.

    Each cell of the halo gets new dofs, which follow the ghosts and are shared with no other cell.
    """

    def __init__(self, maps: Sequence[ComponentMap], neighbours: Neighbours) -> None:
        super().__init__(maps)
        self._size = len(self.layout)
        self._shipments: list[tuple[Exchange, Array]] = []
        for cells, ranks in neighbours.shipments:
            self._receive(maps, cells, ranks)

    def _receive(self, maps: Sequence[ComponentMap], cells: Array, ranks: Array) -> None:
        """Number the dofs of one shipment of cells, with all their components, as they arrive."""
        comm = self.layout.comm
        sent_counts = np.stack([np.diff(item.offsets)[cells] for item in maps], axis=1)
        _, sent_dofs = joined(maps, cells)
        self._shipments.append((Exchange(comm, ranks.repeat(sent_counts.sum(axis=1))), sent_dofs))

        counts = Exchange(comm, ranks).send(sent_counts)  # (arriving cells, components)
        firsts = self._size + offsets_of(counts.ravel())[:-1].reshape(counts.shape)
        self._size += counts.sum()
        for component, dofmap in enumerate(self.maps):
            halo_offsets = offsets_of(counts[:, component])
            halo_dofs = ranges(firsts[:, component], counts[:, component]).astype(np.int32)
            self.maps[component] = dataclasses.replace(
                dofmap,
                offsets=np.append(dofmap.offsets, dofmap.offsets[-1] + halo_offsets[1:]),
                array=np.append(dofmap.array, halo_dofs),
            )

    def extend(self, values: Array) -> Array:
        arrived = [exchange.send(values[dofs]) for exchange, dofs in self._shipments]
        return np.concatenate([values, *arrived])
