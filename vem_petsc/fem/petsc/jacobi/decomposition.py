"""Tear a space apart along the boundaries of its subdomains.

In the *broken* space, every subdomain has its own copy of the dofs on the interface, and each
subdomain's dofs lie on its own group of ranks. A form that is assembled in the broken space gives a
block diagonal matrix, with one block for each subdomain.

A *piece* is a connected component of a subdomain.
"""

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.fem.assembly.sparse.sparsity import selection
from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.fem.spaces.numbering import Numbering
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.components import component_labels, number_components
from vem_petsc.parallel.exchange import Exchange, fetch, rank_groups, rank_offsets
from vem_petsc.parallel.index_map import IndexMap, combine, number_keys, with_ghosts
from vem_petsc.parallel.lifetimes import derived_comm, free_garbage
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, offsets_of, rows_of


def all_values(comm: MPI.Comm, values: Array) -> Array:
    """The distinct values of all ranks, in ascending order."""
    return np.unique(np.concatenate(comm.allgather(np.unique(values))))


def cell_subdomains(msh: Mesh, tags: MeshTags | None) -> tuple[int, Array]:
    """The number of subdomains, and the subdomain of each cell.

    There is one subdomain for each value of the tags, in ascending order. Without tags, there is
    one for each chart.
    """
    if tags is None:
        return len(msh.geometry.metrics), msh.geometry.cells.charts

    with collective(msh.comm):
        if not isinstance(tags, MeshTags) or tags.topology is not msh.topology or tags.dim != 2:
            raise MeshError("subdomains must be cell tags of the problem's mesh.")
        counts = np.bincount(tags.indices, minlength=len(msh.geometry.cells))
        is_wrong = counts != 1
        if is_wrong.any():
            cell = is_wrong.argmax()
            index = msh.topology.original_cell_index[cell]
            raise MeshError(f"cell {index} has {counts[cell]} subdomain tags, and must have one.")

    values = all_values(msh.comm, tags.values)
    return len(values), np.searchsorted(values, tags.values)


class Decomposition:
    """The broken space of some subdomains.

    Args:
        V: The numbering of the whole space.
        count: The number of subdomains.
        subdomains: The subdomain of each cell.

    Attributes:
        numbering: The broken dofs of each cell.
        layout: How the broken dofs are spread over the ranks.
        comm: The group of ranks that share this rank's subdomains.
        blocks: This rank's rows of each of those subdomains, by the subdomain's number.
        copies: The matrix (broken dofs, dofs) that has a 1 where the row is a copy of the column.
        num_pieces: The number of pieces in all the subdomains.
        pieces: The piece of each owned broken dof.
    """

    def __init__(self, V: Numbering, count: int, subdomains: Array) -> None:
        self._V = V
        comm = V.layout.comm

        # These arrays, and `_broken_dofs`, have an entry for each dof of each cell.
        lengths = [len(dofmap.array) for dofmap in V.maps]
        self._whole_dofs = np.concatenate([dofmap.array for dofmap in V.maps])
        self._cells = np.concatenate([rows_of(dofmap.offsets) for dofmap in V.maps])
        self._components = np.repeat(np.arange(len(lengths), dtype=np.int16), lengths)

        first_ranks, group_sizes = rank_groups(comm.size, count)
        subdomain_of_rows = self._number_copies(subdomains, first_ranks, group_sizes)
        arrays = np.split(self._broken_dofs, offsets_of(lengths)[1:-1])
        maps = [
            ComponentMap(self.layout, dofmap.offsets, array, dofmap.family)
            for dofmap, array in zip(V.maps, arrays, strict=True)
        ]
        self.numbering = Numbering(maps)

        is_in_group = (first_ranks <= comm.rank) & (comm.rank < first_ranks + group_sizes)
        local_subdomains = np.flatnonzero(is_in_group).tolist()
        self.blocks: dict[int, slice] = {}
        for subdomain in local_subdomains:
            start, stop = np.searchsorted(subdomain_of_rows, [subdomain, subdomain + 1]).tolist()
            self.blocks[subdomain] = slice(start, stop)

        # The groups depend only on the number of subdomains. With at least as many subdomains as
        # ranks, each rank is a group by itself.
        purpose = "subdomains", min(count, comm.size)
        self.comm = derived_comm(comm, purpose, lambda: comm.Split(local_subdomains[0]))
        free_garbage(self.comm)

        self.copies = selection(comm, self._originals, V.layout.size_local)
        self.num_pieces, self.pieces = self.connected(np.zeros((1, len(subdomains)), np.int64))

    def copy_to_rows(self, values: Array) -> Array:
        """The value of each owned broken dof, given values on the whole space. Collective."""
        size = self._V.layout.size_local
        return fetch(self.layout.comm, values[:size], self._originals)

    def copy_to_cells(self, values: Array) -> Array:
        """The value of each broken dof of this rank's cells, given values on the local dofs.

        Broken dofs of other ranks' cells get zero, since this method does not communicate.
        """
        copies = np.zeros(len(self.layout), values.dtype)
        copies[self._broken_dofs] = values[self._whole_dofs]
        return copies

    def largest_nearby(self, values: Array) -> Array:
        """For each owned broken dof, the largest of its cells' `values` (components, cells)."""
        return self._largest(values[self._components, self._cells])[: self.layout.size_local]

    def connected(self, levels: Array) -> tuple[int, Array]:
        """Split the subdomains into connected sets of cells that have the same level.

        Args:
            levels: The level of each cell, which is at least 0, with the shape (1, cells). With the
                shape (components, cells), each component gets sets of its own.

        Returns:
            The number of sets, and the set of each owned broken dof. A dof between cells of
            different levels belongs to the set of the highest.
        """
        layout = self.layout
        comm = layout.comm
        num_rows, num_cells = levels.shape

        # Make a graph with a node for each entry of `levels`. The graph connects each dof to those
        # of its cells that have the highest level.
        num_nodes = levels.size
        nodes = self._cells + num_cells * (self._components.astype(np.int64) % num_rows)
        is_highest = levels.take(nodes) == self._largest(levels.take(nodes))[self._broken_dofs]
        nodes = nodes[is_highest]
        dofs = self._broken_dofs[is_highest]
        labels = component_labels(layout, num_nodes, nodes, dofs)
        count, set_of_nodes = number_components(comm, labels)

        set_of_dofs = np.full(len(layout), -1)
        set_of_dofs[dofs] = set_of_nodes[nodes]
        return count, combine(layout, set_of_dofs, np.maximum)[: layout.size_local]

    def _number_copies(self, subdomains: Array, first_ranks: Array, group_sizes: Array) -> Array:
        """Number the broken dofs in the order of their subdomains, and return each one's subdomain.

        The result covers only the owned broken dofs.

        This method sets `layout`, `_broken_dofs` and `_originals`, which is the global dof that
        each owned broken dof is a copy of.

        Args:
            subdomains: The subdomain of each cell.
            first_ranks: The first rank of each subdomain's group.
            group_sizes: The number of ranks in each subdomain's group.
        """
        comm = self._V.layout.comm

        # A copy is a distinct pair (global dof, subdomain). Its first owner is one of the ranks
        # that have it.
        to_global = self._V.layout.local_to_global
        keys = np.stack([to_global(self._whole_dofs), subdomains[self._cells]], axis=1)
        copy_map, copy_of_entries = number_keys(comm, keys)
        pairs = np.empty((len(copy_map), 2), np.int64)
        pairs[copy_of_entries] = keys
        pairs = pairs[: copy_map.size_local]

        # Each copy moves to a rank of its subdomain's group, unless it is on one already.
        first = first_ranks[pairs[:, 1]]
        exchange = Exchange(comm, first + (comm.rank - first) % group_sizes[pairs[:, 1]])
        arrived = exchange.send(pairs)

        # The new owner numbers its copies by subdomain, and then by global dof.
        order = np.lexsort(arrived.T)
        size = len(order)
        start = rank_offsets(comm, size)[comm.rank]
        numbers = with_ghosts(copy_map, exchange.reply(start + np.argsort(order)))

        is_ghost = (numbers < start) | (numbers >= start + size)
        local_numbers = np.where(is_ghost, size + np.cumsum(is_ghost) - 1, numbers - start)
        self.layout = IndexMap(comm, size, numbers[is_ghost])
        self._broken_dofs = local_numbers[copy_of_entries].astype(np.int32)
        self._originals, subdomain_of_rows = arrived[order].T
        return subdomain_of_rows

    def _largest(self, values: Array) -> Array:
        """For each local broken dof, the largest of the values that its cells give it."""
        largest = np.zeros(len(self.layout), values.dtype)
        np.maximum.at(largest, self._broken_dofs, values)
        return combine(self.layout, largest, np.maximum)
