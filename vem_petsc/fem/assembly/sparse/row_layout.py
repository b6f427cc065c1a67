"""What the solvers need to know of a matrix's rows: their components, and their kinds of node."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vem_petsc.fem.assembly.sparse.couplings import Couplings
from vem_petsc.fem.assembly.sparse.sparsity import selection
from vem_petsc.fem.spaces.dofmap import ComponentMap
from vem_petsc.forms.fields import Field, Space
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.exchange import fetch, rank_offsets
from vem_petsc.parallel.index_map import IndexMap, combine, marked_anywhere, with_ghosts
from vem_petsc.parallel.runtime import MPI, PETSc
from vem_petsc.utilities.arrays import Array, offsets_of


@dataclass(frozen=True)
class Rows:
    """A rank's rows.

    Attributes:
        components: The component of each.
        places: Its node's place on its edge, which is 0 for a vertex; -1 for a moment.
        parents: (rows, 2), the global rows of that edge's ends. The moments of one cell share a
            number here that no others have.
        points: (rows, 3), where each vertex is, if rigid motions are wanted.
    """

    components: Array
    places: Array
    parents: Array
    points: Array

    def take(self, rows: Array | slice) -> "Rows":
        """Some of the rows. Their `parents` are not renumbered."""
        return Rows(*(each[rows] for each in vars(self).values()))


@dataclass(frozen=True, eq=False)
class RowLayout:
    """What the rows of a square matrix are.

    Attributes:
        space: The fields.
        dim: The dimension of the mesh's points.
        couplings: How the forms couple their components.
        components: The component of each of a rank's rows.
        vertices: About how many vertices those rows have.
        find_rows: Gives `rows` when they are first needed.
    """

    space: Space
    dim: int
    couplings: Couplings
    components: Array
    vertices: int
    find_rows: Callable[[], Rows]

    @staticmethod
    def of(
        space: Space, msh: Mesh, maps: Sequence[ComponentMap], couplings: Couplings
    ) -> "RowLayout":
        """The layout of a space, whole or broken. Collective."""
        layout = maps[0].index_map
        components = np.zeros(len(layout), np.int16)
        for component, each in enumerate(maps[1:], 1):
            components[each.array] = component
        if len(maps) > 1:
            components = combine(layout, components, np.maximum)
        components = components[: layout.size_local]
        corners = msh.geometry.x[msh.topology.side_vertices] if couplings.is_elastic else None
        find = functools.partial(_rows, maps, components, corners)
        vertices = msh.topology.index_map(0).size_local
        dim = msh.geometry.dim
        return RowLayout(Space(space.fields), dim, couplings, components, vertices, find)

    @functools.cached_property
    def rows(self) -> Rows:
        """The node or moment of each owned row. Collective at first use."""
        return self.find_rows()

    @property
    def is_system(self) -> bool:
        """Whether there are several components."""
        return len(self.space.families) > 1

    @property
    def nodal(self) -> list[int]:
        """The components that are continuous."""
        return [c for c, family in enumerate(self.space.families) if family.is_continuous]

    @property
    def suits_multigrid(self) -> bool:
        """Whether there are continuous components, no fluxes and no couplings across edges.

        In a system, the continuous components, and no others, must also have a diffusion.
        """
        if self.couplings.across or not self.nodal or self.space.has_tangent_fields:
            return False
        return not self.is_system or self.couplings.diffusing == set(self.nodal)

    def block(self, rows: slice, start: int) -> "RowLayout":
        """The layout of some rows, in a diagonal block that begins at the global `start`."""
        own = self.rows.take(rows)
        own = dataclasses.replace(own, parents=own.parents - start)
        return self._of_rows(own)

    def restricted(self, rows: Array, comm: MPI.Comm) -> "RowLayout":
        """The layout of the submatrix of some whole components."""
        own = self.rows.take(rows)
        numbers = np.full(len(self.components), -1)
        numbers[rows] = rank_offsets(comm, len(rows))[comm.rank] + np.arange(len(rows))
        is_node = own.places >= 0
        own.parents[is_node] = fetch(comm, numbers, own.parents[is_node].ravel()).reshape(-1, 2)
        return self._of_rows(own)

    def _of_rows(self, rows: Rows) -> "RowLayout":
        vertices = int(np.count_nonzero(rows.places == 0))
        return RowLayout(
            self.space, self.dim, self.couplings, rows.components, vertices, lambda: rows
        )

    def from_vertices(self, A: PETSc.Mat, is_free: Array) -> tuple[PETSc.Mat, Array]:
        """The functions that are linear along each edge. Collective.

        Returns:
            The matrix that gives their nodes' values, and the rows (vertices, components) that its
            columns stand for: those of the vertices at which any component is free.
        """
        comm = A.comm.tompi4py()
        places = self.rows.places
        vertices = np.flatnonzero(places == 0)
        vertices = np.stack([vertices[self.components[vertices] == c] for c in self.nodal], axis=1)
        vertices = vertices[is_free[vertices].any(axis=1)]
        columns = np.full(len(is_free), -1, PETSc.IntType)
        count = vertices.size
        columns[vertices.ravel()] = rank_offsets(comm, count)[comm.rank] + np.arange(count)
        to_rows = selection(comm, columns, count)
        # A fixed component of a vertex that has a free one stays, coupled to nothing.
        nodes = np.flatnonzero(places >= 0)
        edges = self._interpolation(A, nodes, (is_free | (places == 0))[nodes].astype(float))
        interpolation = edges.matMult(to_rows)
        to_rows.destroy(), edges.destroy()
        return interpolation, vertices

    def _interpolation(self, A: PETSc.Mat, rows: Array, factors: Array) -> PETSc.Mat:
        """The matrix that fills some rows linearly from their edges' ends, times their factors."""
        own = self.rows.take(rows)
        t = np.zeros(len(rows))
        for component in self.nodal:
            is_own = own.components == component
            t[is_own] = self.space.families[component].nodes[own.places[is_own]]
        is_used = np.stack([own.places >= 0, own.places > 0], axis=1)
        indices = offsets_of(is_used.sum(axis=1)), own.parents[is_used]
        weights = (factors[:, None] * np.stack([1 - t, t], axis=1))[is_used]
        csr = *(each.astype(PETSc.IntType) for each in indices), weights
        return PETSc.Mat().createAIJ(((len(rows), None), A.sizes[1]), csr=csr, comm=A.comm)


@dataclass(frozen=True, eq=False)
class EdgeLayout(RowLayout):
    """The layout of a scalar with nodes inside edges only. Its rows' `parents` are vertices.

    Attributes:
        vertex_map: How the vertices are spread over the ranks. The `parents` are local ones.
    """

    vertex_map: IndexMap

    @staticmethod
    def on(msh: Mesh, dofmap: ComponentMap, couplings: Couplings) -> "EdgeLayout":
        """The layout of a dof map whose dofs are all inside edges."""
        topology = msh.topology
        count = dofmap.family.dof_counts[1]
        ends = topology.edge_vertices[: topology.index_map(1).size_local]
        components = np.zeros(count * len(ends), np.int16)

        def find_rows() -> Rows:
            places = np.tile(1 + np.arange(count), len(ends))
            return Rows(components, places, ends.repeat(count, axis=0), np.zeros((len(places), 0)))

        space = Space([Field(dofmap.family)])
        vertex_map = topology.index_map(0)
        dim = msh.geometry.dim
        vertices = vertex_map.size_local
        return EdgeLayout(space, dim, couplings, components, vertices, find_rows, vertex_map)

    @property
    def nodal(self) -> list[int]:
        return [0]

    def from_vertices(self, A: PETSc.Mat, is_free: Array) -> tuple[PETSc.Mat, Array]:
        comm = A.comm.tompi4py()
        rows = self.rows.take(is_free)
        vertex_map = self.vertex_map
        is_used = marked_anywhere(vertex_map, rows.parents.ravel())[: vertex_map.size_local]
        count = int(is_used.sum())
        columns = with_ghosts(
            vertex_map, rank_offsets(comm, count)[comm.rank] + offsets_of(is_used)
        )
        t = self.space.families[0].nodes[rows.places - 1]
        indices = offsets_of(2 * is_free), columns[rows.parents].ravel()
        csr = *(each.astype(PETSc.IntType) for each in indices), np.stack([1 - t, t], 1).ravel()
        interpolation = PETSc.Mat().createAIJ((A.sizes[0], (count, None)), csr=csr, comm=comm)
        return interpolation, np.flatnonzero(is_used)[:, None]


def _rows(maps: Sequence[ComponentMap], components: Array, corners: Array | None) -> Rows:
    layout = maps[0].index_map
    num_cells = len(maps[0].offsets) - 1
    table = np.full((len(layout), 3), -1)
    points = np.full((len(layout), 0 if corners is None else 3), -np.inf)
    cells = np.arange(num_cells) * layout.comm.size + layout.comm.rank
    for each in maps:
        (_, on_edge, num_moments) = each.family.dof_counts
        is_node = np.ones(len(each.array), bool)
        is_node[moments := each.offsets[1:, None] - 1 - np.arange(num_moments)] = False
        table[each.array[moments], 0] = cells[:, None]
        if not each.family.is_continuous:
            continue
        k = 1 + on_edge
        nodes = each.array[is_node].reshape(-1, k)
        offsets = offsets_of((np.diff(each.offsets) - num_moments) // k)
        starts = layout.local_to_global(nodes[:, 0])
        ends = np.roll(starts, -1)
        ends[offsets[1:] - 1] = starts[offsets[:-1]]
        table[nodes[:, 0]] = np.stack([starts, starts, np.zeros_like(starts)], axis=1)
        for j in range(1, k):
            places = np.where(starts < ends, j, k - j)
            pair = np.minimum(starts, ends), np.maximum(starts, ends)
            table[nodes[:, j]] = np.stack([*pair, places], axis=1)
        if corners is not None:
            points[nodes[:, 0]] = corners
    table = combine(layout, table, np.maximum)[: layout.size_local]
    points = points if corners is None else combine(layout, points, np.maximum)
    return Rows(components, table[:, 2], table[:, :2], points[: layout.size_local])
