"""The values of a function on one rank."""

import functools

import numpy as np

from vem_petsc.arrays import Array
from vem_petsc.parallel.index_map import IndexMap, with_ghosts
from vem_petsc.parallel.runtime import PETSc


class Vector:
    """Owned values followed by ghosts.

    Attributes:
        index_map: How the values are spread over the ranks.
    """

    def __init__(self, index_map: IndexMap) -> None:
        self.index_map = index_map
        self._array = np.zeros(len(index_map))

    @property
    def array(self) -> Array:
        """The values. Write into it: `x.array[:] = ...`."""
        return self._array

    @array.setter
    def array(self, values: Array) -> None:
        self._array[:] = values

    @functools.cached_property
    def petsc_vec(self) -> PETSc.Vec:
        """A ghosted PETSc vector on the same memory. Collective at first use."""
        layout = self.index_map
        ghosts, size = layout.ghosts.astype(PETSc.IntType), (layout.size_local, layout.size_global)
        return PETSc.Vec().createGhostWithArray(ghosts, self._array, size, comm=layout.comm)

    def scatter_forward(self) -> None:
        """Copy the owners' values to their ghosts."""
        self._array[:] = with_ghosts(self.index_map, self._array)
