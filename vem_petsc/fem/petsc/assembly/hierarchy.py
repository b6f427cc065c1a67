"""Which rows of a matrix are vertex values, edge values and moments, for the multigrid."""

import functools
from collections.abc import Callable

import numpy as np

from vem_petsc.arrays import Array, offsets_of
from vem_petsc.element.families.family import Family
from vem_petsc.fem.dofmap import DofMap
from vem_petsc.parallel.index_map import combine
from vem_petsc.parallel.runtime import PETSc


class Hierarchy:
    """The kinds of a rank's rows. A matrix carries one as its attribute "dofmap".

    Args:
        family: The element.
        find_parents: Gives `parents` when it is first needed.
    """

    def __init__(self, family: Family, find_parents: Callable[[], Array]) -> None:
        self.family, self._find_parents = family, find_parents

    @staticmethod
    def of(dofmap: DofMap) -> "Hierarchy | None":
        """The hierarchy of a space, whole or broken; None if it has no vertex values."""
        if not dofmap.family.is_continuous:
            return None
        return Hierarchy(dofmap.family, functools.partial(_parents, dofmap))

    @functools.cached_property
    def parents(self) -> Array:
        """(rows, 3): the global rows of the ends of a node's edge, and its place on it.

        The place is 0 for a vertex and -1 for a moment. Collective at first use.
        """
        return self._find_parents()

    def block(self, rows: slice, start: int) -> "Hierarchy":
        """The hierarchy of some rows, in a diagonal block that begins at the global `start`."""
        parents = self.parents[rows] - [start, start, 0]
        return Hierarchy(self.family, lambda: parents)

    def interpolation(self, A: PETSc.Mat) -> PETSc.Mat:
        """The matrix, shaped like A, that fills each edge linearly from its two vertices."""
        places = self.parents[:, 2]
        t = self.family.nodes[places]
        is_used = np.stack([places >= 0, places > 0], axis=1)
        indices = offsets_of(is_used.sum(axis=1)), self.parents[:, :2][is_used]
        weights = np.stack([1 - t, t], axis=1)[is_used]
        csr = *(each.astype(PETSc.IntType) for each in indices), weights
        return PETSc.Mat().createAIJ(A.sizes, csr=csr, comm=A.comm)


def _parents(dofmap: DofMap) -> Array:
    (_, on_edge, num_moments), index_map = dofmap.family.dof_counts, dofmap.index_map
    k = 1 + on_edge
    is_node = np.ones(len(dofmap.array), bool)
    is_node[dofmap.offsets[1:, None] - 1 - np.arange(num_moments)] = False
    nodes = dofmap.array[is_node].reshape(-1, k)
    offsets = offsets_of((np.diff(dofmap.offsets) - num_moments) // k)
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
