"""Connected components of a graph that is spread over the ranks.

The graph is bipartite. Its *nodes*, such as cells, each lie on one rank. They are joined to the
*items* of an `IndexMap`, such as vertices, which several ranks may share.

Each rank first finds the components of its own share of the graph, which are called *fragments*.
Fragments that share an item then agree on a label by hooking and pointer jumping, as in the
algorithm of Shiloach and Vishkin. So the rounds are few even if the nodes are scattered.
"""

from typing import NamedTuple

import numpy as np

from vem_petsc.parallel.exchange import Exchange, fetch, holding_ranks, rank_offsets
from vem_petsc.parallel.index_map import IndexMap, combine
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.graphs import components


class Components(NamedTuple):
    """Connected components, numbered from 0 across all ranks.

    Attributes:
        total: The number of components on all ranks together.
        of_nodes: (nodes,), the component of each of this rank's nodes.
    """

    total: int
    of_nodes: Array


def component_labels(item_map: IndexMap, num_nodes: int, nodes: Array, items: Array) -> Array:
    """A label for each of this rank's nodes, equal for nodes that are connected. Collective.

    The labels are not consecutive. They ascend with the first node of each component, if the nodes
    of all ranks are laid end to end.

    Args:
        item_map: How the items are spread over the ranks.
        num_nodes: The number of nodes on this rank.
        nodes: (n,), the node at one end of each of this rank's edges of the graph.
        items: (n,), the local item at the other end.
    """
    comm = item_map.comm
    _, fragments = components(num_nodes + len(item_map), nodes, num_nodes + items)
    node_fragments = fragments[:num_nodes]

    # Fragments are numbered by their first members, so items joined to no node come last.
    num_fragments = int(node_fragments.max(initial=-1)) + 1
    joined_items = np.flatnonzero(fragments[num_nodes:] < num_fragments)
    item_fragments = fragments[num_nodes + joined_items]

    # Each fragment's label is the global number of some fragment in the same component. At first,
    # each fragment is labelled with its own number.
    offsets = rank_offsets(comm, num_fragments)
    labels = offsets[comm.rank] + np.arange(num_fragments)
    while True:
        item_labels = np.full(len(item_map), offsets[-1])
        item_labels[joined_items] = labels[item_fragments]
        item_labels = combine(item_map, item_labels, np.minimum)
        lowest = labels.copy()
        np.minimum.at(lowest, item_fragments, item_labels[joined_items])
        if not anywhere(comm, (lowest < labels).any()):
            return labels[node_fragments]

        # Hooking: each fragment passes its lowest label to the fragment that its old label names.
        exchange = Exchange(comm, holding_ranks(offsets, labels))
        named_fragments = exchange.send(labels) - offsets[comm.rank]
        np.minimum.at(lowest, named_fragments, exchange.send(lowest))

        # Pointer jumping: each fragment takes the label of the fragment that its new label names.
        labels = fetch(comm, lowest, lowest)


def number_components(comm: MPI.Comm, labels: Array) -> Components:
    """Renumber the result of `component_labels` from 0. Every rank receives all distinct labels."""
    distinct = np.unique(np.concatenate(comm.allgather(np.unique(labels))))
    return Components(len(distinct), np.searchsorted(distinct, labels))
