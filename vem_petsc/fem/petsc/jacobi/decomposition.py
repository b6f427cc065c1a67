"""Tear a space apart along the boundaries of its subdomains.

In the *broken* space every subdomain has its own copy of the interface dofs, and its rows lie
on its own group of ranks. A form assembled in it is block diagonal, one block per subdomain.
"""

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.fem.assembly.sparse.sparsity import selection
from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.fem.spaces.numbering import Numbering
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.exchange import Exchange, fetch, rank_groups, rank_offsets
from vem_petsc.parallel.index_map import IndexMap, combine, number_keys, with_ghosts
from vem_petsc.parallel.lifetimes import derived_comm, free_garbage
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, offsets_of, rows_of
from vem_petsc.utilities.graphs import components


def all_values(comm: MPI.Comm, values: Array) -> Array:
    """The distinct values of all ranks, ascending."""
    return np.unique(np.concatenate(comm.allgather(np.unique(values))))


def cell_subdomains(msh: Mesh, tags: MeshTags | None) -> tuple[int, Array]:
    """The number of subdomains, and that of each cell: its chart, or its tag's place in order."""
    if tags is None:
        return len(msh.geometry.metrics), msh.geometry.cells.charts
    with collective(msh.comm):
        if not isinstance(tags, MeshTags) or tags.topology is not msh.topology or tags.dim != 2:
            raise MeshError("subdomains must be cell tags of the problem's mesh.")
        counts = np.bincount(tags.indices, minlength=len(msh.geometry.cells))
        for cell in np.flatnonzero(counts != 1)[:1]:
            index = msh.topology.original_cell_index[cell]
            raise MeshError(f"cell {index} has {counts[cell]} subdomain tags, and must have one.")
    values = all_values(msh.comm, tags.values)
    return len(values), np.searchsorted(values, tags.values)


class Decomposition:
    """The broken space of some subdomains.

    Attributes:
        numbering: Each cell's broken dofs.
        layout: How those are spread over the ranks.
        comm: The ranks that share this rank's subdomains.
        blocks: For each of those subdomains, this rank's rows of it.
        copies: (broken dofs, dofs), 1 where the row is a copy of the column.
        num_pieces: How many connected pieces the subdomains have in all.
        pieces: The piece of each owned broken dof.
    """

    def __init__(self, V: Numbering, count: int, subdomains: Array) -> None:
        self._V = V
        comm = V.layout.comm
        self._whole = np.concatenate([each.array for each in V.maps])
        lengths = [len(each.array) for each in V.maps]
        self._cells = np.concatenate([rows_of(each.offsets) for each in V.maps])
        self._components = np.repeat(np.arange(len(lengths), dtype=np.int16), lengths)
        keys = np.stack([V.layout.local_to_global(self._whole), subdomains[self._cells]], 1)
        bounds = offsets_of(lengths)[1:-1]
        found, items = number_keys(comm, keys)
        owned = np.empty((len(found), 2), np.int64)
        owned[items] = keys
        owned = owned[: found.size_local]

        # A copy moves to its subdomain's group, unless it is there already.
        firsts, sizes = rank_groups(comm.size, count)
        ranks = firsts[owned[:, 1]] + (comm.rank - firsts[owned[:, 1]]) % sizes[owned[:, 1]]
        exchange = Exchange(comm, ranks)
        arrived = exchange.send(owned)
        order = np.lexsort(arrived.T)
        start = rank_offsets(comm, len(order))[comm.rank]
        size = len(order)
        numbers = with_ghosts(found, exchange.reply(start + np.argsort(order)))
        is_ghost = (numbers < start) | (numbers >= start + size)
        local = np.where(is_ghost, size + np.cumsum(is_ghost) - 1, numbers - start)
        self.layout = IndexMap(comm, size, numbers[is_ghost])
        self._broken = local[items].astype(np.int32)
        arrays = zip(V.maps, np.split(self._broken, bounds), strict=True)
        self.numbering = Numbering(
            [ComponentMap(self.layout, m.offsets, a, m.family) for m, a in arrays]
        )

        self._originals, members = arrived[order].T
        mine = np.flatnonzero((firsts <= comm.rank) & (comm.rank < firsts + sizes))
        ends = np.searchsorted(members, [mine, mine + 1]).T.tolist()
        self.blocks = {int(i): slice(*rows) for i, rows in zip(mine, ends, strict=True)}
        # The groups depend only on how many subdomains there are, up to one for each rank.
        purpose = "subdomains", min(count, comm.size)
        self.comm = derived_comm(comm, purpose, lambda: comm.Split(int(mine[0])))
        free_garbage(self.comm)
        self.copies = selection(comm, self._originals, V.layout.size_local)
        self.num_pieces, self.pieces = self.connected(np.zeros((1, len(subdomains)), np.int64))

    def copy_to_rows(self, values: Array) -> Array:
        """The value of each owned broken dof, given those of the whole space's."""
        size = self._V.layout.size_local
        return fetch(self.layout.comm, values[:size], self._originals)

    def copy_to_cells(self, values: Array) -> Array:
        """The value of each broken dof of this rank's cells, from local ones. Not collective."""
        copies = np.zeros(len(self.layout), values.dtype)
        copies[self._broken] = values[self._whole]
        return copies

    def largest_nearby(self, values: Array) -> Array:
        """For each owned broken dof, the largest of its cells' `values` (components, cells)."""
        return self._largest(values[self._components, self._cells])[: self.layout.size_local]

    def connected(self, levels: Array) -> tuple[int, Array]:
        """Split the subdomains into connected sets of cells of one level, which is at least 0.

        Args:
            levels: (1, cells); or (components, cells) to give each component sets of its own.

        Returns:
            The number of sets, and for each owned broken dof that of its highest cell.
        """
        index_map = self.layout
        comm = self.layout.comm
        num_cells = levels.size
        cells = self._cells + levels.shape[1] * (self._components.astype(np.int64) % len(levels))
        is_highest = levels.take(cells) == self._largest(levels.take(cells))[self._broken]
        cells = cells[is_highest]
        dofs = self._broken[is_highest]
        sets = components(num_cells + len(index_map), cells, num_cells + dofs)[1]
        found, sets = np.unique(sets[:num_cells], return_inverse=True)

        # The sets of different ranks are one if they share a dof.
        offsets = rank_offsets(comm, len(found))
        own = np.full(len(index_map), -1)
        own[dofs] = offsets[comm.rank] + sets[cells]
        agreed = combine(index_map, own, np.maximum)
        links = np.unique(np.stack([own, agreed])[:, (own >= 0) & (own != agreed)], axis=1)
        count, joined = components(offsets[-1], *np.hstack(comm.allgather(links)))
        return count, joined[agreed[: index_map.size_local]]

    def _largest(self, values: Array) -> Array:
        """For each local broken dof, the largest of the values that its cells give it."""
        largest = np.zeros(len(self.layout), values.dtype)
        np.maximum.at(largest, self._broken, values)
        return combine(self.layout, largest, np.maximum)
