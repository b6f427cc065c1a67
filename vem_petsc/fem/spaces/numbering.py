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
        comm = self.layout.comm
        cell_exchange = Exchange(comm, neighbours.destinations)

        # All components travel together. The dofs of the halo are numbered as they arrive.
        sent_counts = np.stack([np.diff(item.offsets)[neighbours.sent] for item in maps], axis=1)
        _, self._sent_dofs = joined(maps, neighbours.sent)
        self._exchange = Exchange(comm, neighbours.destinations.repeat(sent_counts.sum(axis=1)))

        counts = cell_exchange.send(sent_counts)  # (cells of the halo, components)
        firsts = len(self.layout) + offsets_of(counts.ravel())[:-1].reshape(counts.shape)
        for component, dofmap in enumerate(maps):
            halo_offsets = offsets_of(counts[:, component])
            halo_dofs = ranges(firsts[:, component], counts[:, component]).astype(np.int32)
            self.maps[component] = dataclasses.replace(
                dofmap,
                offsets=np.append(dofmap.offsets, dofmap.offsets[-1] + halo_offsets[1:]),
                array=np.append(dofmap.array, halo_dofs),
            )

    def extend(self, values: Array) -> Array:
        return np.concatenate([values, self._exchange.send(values[self._sent_dofs])])
