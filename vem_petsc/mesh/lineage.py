"""Which cell of each coarser mesh holds a refined mesh's cells."""

import weakref

import numpy as np

from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array


class Lineage:
    """The meshes that a mesh was refined from. It does not keep them alive.

    Attributes:
        is_graded: Whether some round of refinement was local.
    """

    def __init__(self) -> None:
        self.is_graded = False
        self._ancestors: list[tuple[weakref.ref[Topology], Array]] = []

    def add(self, ancestor: Topology, cells: Array) -> None:
        """Note a coarser mesh, and the global number there of the cell that holds each of ours."""
        self._ancestors.append((weakref.ref(ancestor), cells))

    def cells_in(self, ancestor: Topology) -> Array | None:
        """The numbers that `add` was given for a mesh, or None if it is no ancestor."""
        return next((cells for each, cells in self._ancestors if each() is ancestor), None)

    def handed_down(self, own: Topology) -> list[tuple[Topology, Array]]:
        """The mesh itself and the ancestors that are still in use, with the numbers. Collective."""
        found = [(each(), cells) for each, cells in self._ancestors]
        found.append((own, np.arange(*own.index_map(2).local_range)))
        # The ranks free a dropped mesh at different times, but must all return the same list.
        is_alive = reduce(own.comm, [each is not None for each, _ in found], MPI.LAND)
        return [(each, cells) for i, (each, cells) in enumerate(found) if each and is_alive[i]]
