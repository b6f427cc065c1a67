"""Connected components of graphs that are given as lists of edges."""

import numpy as np
import scipy

from vem_petsc.utilities.arrays import Array


def components(size: int, starts: Array, ends: Array) -> tuple[int, Array]:
    """The connected components of an undirected graph with `size` nodes.

    Edge i joins the nodes `starts[i]` and `ends[i]`.

    Returns:
        The number of components, and the component of each node. The components are numbered in
        the order of their first nodes.
    """
    entries = np.ones(len(starts), bool)
    graph = scipy.sparse.coo_array((entries, (starts, ends)), shape=(size, size))
    count, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
    return count, labels.astype(np.int64)
