"""Connected components of graphs that are given as lists of edges."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from vem_petsc.utilities.arrays import Array


def components(size: int, starts: Array, ends: Array) -> tuple[int, Array]:
    """The number of connected components of a graph, and the component of each node."""
    graph = scipy.sparse.coo_array((np.ones(len(starts), bool), (starts, ends)), (size, size))
    count, labels = connected_components(graph, directed=False)
    return count, labels.astype(np.int64)
