"""Tear a space apart along the boundaries of its subdomains.

In the *broken* space every subdomain has its own copy of the interface dofs, and its rows lie
on its own group of ranks. A form assembled in it is block diagonal, with a block a subdomain.
"""

import numpy as np

from vem_petsc.arrays import Array, rows_of
from vem_petsc.element.interval import gauss, lagrange, lobatto
from vem_petsc.errors import MeshError
from vem_petsc.fem.dofmap import DofMap
from vem_petsc.fem.space import FunctionSpace
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.exchange import Exchange, fetch, rank_groups, rank_offsets
from vem_petsc.parallel.index_map import IndexMap, combine, number_keys, with_ghosts
from vem_petsc.parallel.runtime import PETSc


def cell_subdomains(msh: Mesh, tags: MeshTags | None) -> tuple[int, Array]:
    """The number of subdomains, and that of each cell: its chart, or the rank of its tag."""
    if tags is None:
        return len(msh.geometry.metrics), msh.geometry.cells.charts
    with collective(msh.comm):
        if not isinstance(tags, MeshTags) or tags.topology is not msh.topology or tags.dim != 2:
            raise MeshError("subdomains must be cell tags of the problem's mesh.")
        counts = np.bincount(tags.indices, minlength=len(msh.geometry.cells))
        for cell in np.flatnonzero(counts != 1)[:1]:
            index = msh.topology.original_cell_index[cell]
            raise MeshError(f"cell {index} has {counts[cell]} subdomain tags, and must have one.")
    values = np.unique(np.concatenate(msh.comm.allgather(np.unique(tags.values))))
    return len(values), np.searchsorted(values, tags.values)


class Decomposition:
    """The broken space of some subdomains.

    Attributes:
        dofmap: Each cell's broken dofs.
        comm: The ranks that share this rank's subdomains.
        blocks: For each of those subdomains, this rank's rows of it.
        copies: (broken dofs, dofs), 1 where the row is a copy of the column.
        is_shared: Whether each local dof of the whole space is on the interface.
    """

    def __init__(self, V: FunctionSpace, count: int, subdomains: Array) -> None:
        self._V, self._count, self._subdomains = V, count, subdomains
        comm, whole = V.mesh.comm, V.dofmap
        self._cells = rows_of(whole.offsets)
        keys = np.stack([whole.index_map.local_to_global(whole.array), subdomains[self._cells]], 1)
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
        start, size = rank_offsets(comm, len(order))[comm.rank], len(order)
        numbers = with_ghosts(found, exchange.reply(start + np.argsort(order)))
        is_ghost = (numbers < start) | (numbers >= start + size)
        local = np.where(is_ghost, size + np.cumsum(is_ghost) - 1, numbers - start)
        index_map = IndexMap(comm, size, numbers[is_ghost])
        self.dofmap = DofMap(index_map, whole.offsets, local[items].astype(np.int32), whole.degree)

        self._originals, members = arrived[order].T
        mine = np.flatnonzero((firsts <= comm.rank) & (comm.rank < firsts + sizes))
        bounds = np.searchsorted(members, [mine, mine + 1]).T.tolist()
        self.blocks = {int(i): slice(*rows) for i, rows in zip(mine, bounds, strict=True)}
        group = comm.Split(int(mine[0]))
        self.comm = PETSc.Comm(group).duplicate()  # PETSc's copy lives as long as its objects.
        group.Free()
        self.copies = selection(index_map, whole.index_map, self._originals)
        self.is_shared = self._is_between(whole.index_map, whole.array, self._cells)

    def copy_to_rows(self, values: Array) -> Array:
        """The value of each owned broken dof, given those of the whole space's."""
        size = self._V.dofmap.index_map.size_local
        return fetch(self._V.mesh.comm, values[:size], self._originals)

    def copy_to_cells(self, values: Array) -> Array:
        """The same for the broken dofs of this rank's cells, without communication."""
        copies = np.zeros(len(self.dofmap.index_map), values.dtype)
        copies[self.dofmap.array] = values[self._V.dofmap.array]
        return copies

    def largest_nearby(self, cell_values: Array) -> Array:
        """For each owned broken dof, the largest value among its cells."""
        return self._combine(self.dofmap.array, cell_values[self._cells], np.maximum)

    def interface_mass(self) -> Array:
        """The diagonal Gauss-Lobatto mass matrix of the interface, over each subdomain's size.

        The size is the radius of a hemisphere of the same area. Chords give it well enough.
        """
        msh, k = self._V.mesh, self._V.scheme.degree
        topology, polygons = msh.topology, msh.geometry.cells.polygons
        x = msh.geometry.x[topology.side_vertices]
        chords = x[polygons.following] - x
        fans = np.zeros((len(polygons), 3))
        np.add.at(fans, polygons.owners, np.cross(x - x[polygons.offsets[polygons.owners]], chords))
        areas = np.bincount(self._subdomains, np.linalg.norm(fans, axis=1) / 2, self._count)
        radii = np.sqrt(reduce(msh.comm, areas + 0.0) / (2 * np.pi))

        is_between = self._is_between(topology.index_map(1), topology.side_edges, polygons.owners)
        sides = np.flatnonzero(is_between[topology.side_edges])
        cells = polygons.owners[sides]
        nodes = (k * (sides - polygons.offsets[cells])[:, None] + np.arange(k + 1)) % (
            k * polygons.sizes[cells, None]
        )
        t, weights = gauss(k)
        lengths = np.linalg.norm(chords[sides], axis=1) / radii[self._subdomains[cells]]
        masses = np.outer(lengths, weights @ lagrange(lobatto(k), t))
        return self._combine(
            self.dofmap.array[self.dofmap.offsets[cells, None] + nodes], masses, np.add
        )

    def _is_between(self, index_map: IndexMap, items: Array, cells: Array) -> Array:
        """Whether each item has cells in several subdomains, given pairs of an item and a cell."""
        extremes = np.full((2, len(index_map)), self._count)
        np.minimum.at(extremes[0], items, self._subdomains[cells])
        np.minimum.at(extremes[1], items, -self._subdomains[cells])
        return combine(index_map, extremes.T.copy(), np.minimum).sum(axis=1) < 0

    def _combine(self, dofs: Array, values: Array, operation: np.ufunc) -> Array:
        index_map = self.dofmap.index_map
        result = np.zeros(len(index_map))
        operation.at(result, dofs.ravel(), values.ravel())
        return combine(index_map, result, operation)[: index_map.size_local]


def selection(rows: IndexMap, columns: IndexMap, chosen: Array) -> PETSc.Mat:
    """The matrix with a 1 in each row's `chosen` global column, unless that is negative."""
    indptr = np.concatenate([[0], np.cumsum(chosen >= 0)]).astype(PETSc.IntType)
    csr = indptr, chosen[chosen >= 0].astype(PETSc.IntType), np.ones(indptr[-1])
    sizes = [(each.size_local, each.size_global) for each in (rows, columns)]
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=rows.comm)
