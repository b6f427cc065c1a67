"""The coarser meshes that a mesh was refined from, and which of their cells contain its cells."""

import weakref
from typing import NamedTuple

import numpy as np

from vem_petsc.mesh.topology import Topology
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array


class Ancestor(NamedTuple):
    """A mesh whose cells contain the cells of a finer mesh.

    Attributes:
        topology: The topology of the coarser mesh.
        cells: For each local cell of the finer mesh, the global index of the cell that contains it.
    """

    topology: Topology
    cells: Array


class Lineage:
    """The ancestors of a mesh. They are held weakly, so that a dropped mesh is freed.

    Attributes:
        is_graded: Whether some round of refinement was local.
    """

    def __init__(self) -> None:
        self.is_graded = False
        self._ancestors: list[tuple[weakref.ref[Topology], Array]] = []

    def add(self, ancestor: Topology, cells: Array) -> None:
        """Record an ancestor. The arguments are the attributes of an `Ancestor`."""
        self._ancestors.append((weakref.ref(ancestor), cells))

    def cells_in(self, ancestor: Topology) -> Array | None:
        """For each cell, the global index of the cell of `ancestor` that contains it.

        The result is None if this mesh was not refined from `ancestor`.
        """
        for reference, cells in self._ancestors:
            if reference() is ancestor:
                return cells
        return None

    def handed_down(self, topology: Topology) -> list[Ancestor]:
        """The ancestors that are still alive, followed by the mesh's own `topology`. Collective."""
        candidates = [(reference(), cells) for reference, cells in self._ancestors]
        candidates.append((topology, np.arange(*topology.index_map(2).local_range)))

        # The ranks free a dropped mesh at different times, but must all return the same list.
        is_alive_here = [candidate is not None for candidate, _ in candidates]
        is_alive_everywhere = reduce(topology.comm, is_alive_here, MPI.LAND)
        ancestors = []
        for (candidate, cells), is_alive in zip(candidates, is_alive_everywhere, strict=True):
            if is_alive and candidate is not None:
                ancestors.append(Ancestor(candidate, cells))
        return ancestors
