"""Which rows of a matrix are vertex values, edge values and moments, for the multigrid."""

import functools
from collections.abc import Callable

import numpy as np

from vem_petsc.arrays import Array, offsets_of
from vem_petsc.element.cell.basis import dimension
from vem_petsc.element.cell.interval import lobatto
from vem_petsc.fem.dofmap import DofMap
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.runtime import PETSc


class Hierarchy:
    """The kinds of a rank's rows. A matrix carries one as its attribute "dofmap".

    Args:
        degree: The order of the space.
        find_parents: Gives `parents` when it is first needed.
    """

    def __init__(self, degree: int, find_parents: Callable[[], Array]) -> None:
        self.degree, self._find_parents = degree, find_parents
        self.num_moments = dimension(degree - 2)

    @staticmethod
    def of(dofmap: DofMap) -> "Hierarchy":
        """The hierarchy of a space, whole or broken."""
        return Hierarchy(dofmap.degree, functools.partial(_parents, dofmap))

    @functools.cached_property
    def parents(self) -> Array:
        """(rows, 3): the global rows of the ends of a node's edge, and its place on it.

        The place is 0 for a vertex and -1 for a moment. Collective at first use.
        """
        return self._find_parents()

    def block(self, rows: slice, start: int) -> "Hierarchy":
        """The hierarchy of some rows, in a diagonal block that begins at the global `start`."""
        parents = self.parents[rows] - [start, start, 0]
        return Hierarchy(self.degree, lambda: parents)

    def interpolation(self, A: PETSc.Mat) -> PETSc.Mat:
        """The matrix, shaped like A, that fills each edge linearly from its two vertices."""
        places = self.parents[:, 2]
        t = lobatto(self.degree)[places]
        is_used = np.stack([places >= 0, places > 0], axis=1)
        indices = offsets_of(is_used.sum(axis=1)), self.parents[:, :2][is_used]
        weights = np.stack([1 - t, t], axis=1)[is_used]
        csr = *(each.astype(PETSc.IntType) for each in indices), weights
        return PETSc.Mat().createAIJ(A.sizes, csr=csr, comm=A.comm)


def _parents(dofmap: DofMap) -> Array:
    k, index_map = dofmap.degree, dofmap.index_map
    is_node = np.ones(len(dofmap.array), bool)
    is_node[dofmap.offsets[1:, None] - 1 - np.arange(dofmap.num_moments)] = False
    nodes = dofmap.array[is_node].reshape(-1, k)
    offsets = offsets_of((np.diff(dofmap.offsets) - dofmap.num_moments) // k)
    starts = index_map.local_to_global(nodes[:, 0])
    ends = np.roll(starts, -1)
    ends[offsets[1:] - 1] = starts[offsets[:-1]]

    parents = np.full((len(index_map), 3), -1)
    parents[nodes[:, 0]] = np.stack([starts, starts, np.zeros_like(starts)], axis=1)
    for j in range(1, k):
        places = np.where(starts < ends, j, k - j)
        parents[nodes[:, j]] = np.stack(
            [np.minimum(starts, ends), np.maximum(starts, ends), places], 1
        )
    return combine(index_map, parents, np.maximum)[: index_map.size_local]
