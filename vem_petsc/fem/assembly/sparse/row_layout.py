"""What the rows of a matrix stand for: their components, and their nodes or moments.

Preconditioners need this to tell fields apart, to eliminate the moments, and to build the coarse
space of multigrid. A *node* is a vertex, or a point inside an edge at which a dof is a value.
"""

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
    """The node or the moment of each row that a rank owns.

    Attributes:
        components: (rows,), the component of each row.
        places: (rows,), 0 for a vertex, j for the j-th node inside an edge, and -1 for a moment.
        parents: (rows, 2), global rows. A node inside an edge has the rows of the edge's ends, and
            a vertex has its own row in both columns. For a moment, the first column holds a number
            that identifies its cell.
        points: (rows, 3), the position of each vertex if rigid motions are needed; else (rows, 0).
    """

    components: Array
    places: Array
    parents: Array
    points: Array

    def take(self, rows: Array | slice) -> "Rows":
        """Some of the rows. Their `parents` are not renumbered."""
        return Rows(self.components[rows], self.places[rows], self.parents[rows], self.points[rows])


@dataclass(frozen=True, eq=False)
class RowLayout:
    """What the rows of a square matrix stand for.

    Attributes:
        space: The fields.
        dim: The dimension of the mesh's points.
        couplings: How the matrix's forms couple the components.
        components: The component of each owned row.
        vertices: An estimate of the number of vertices that the owned rows belong to.
        find_rows: Computes `rows` when they are first needed.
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
        """The layout of a space's dofs, as some dof maps number them. Collective."""
        index_map = maps[0].index_map
        components = np.zeros(len(index_map), np.int16)
        if len(maps) > 1:
            for component, dofmap in enumerate(maps[1:], start=1):
                components[dofmap.array] = component
            components = combine(index_map, components, np.maximum)
        components = components[: index_map.size_local]

        corners = msh.geometry.x[msh.topology.side_vertices] if couplings.is_elastic else None
        return RowLayout(
            space=Space(space.fields),
            dim=msh.geometry.dim,
            couplings=couplings,
            components=components,
            vertices=msh.topology.index_map(0).size_local,
            find_rows=functools.partial(_find_rows, maps, components, corners),
        )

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

        In a system, a component must also have a diffusion term if and only if it is continuous.
        All components must live on the same cells.
        """
        if self.couplings.across or not self.nodal or self.space.has_tangent_fields:
            return False
        if self.border or len(set(self.space.supports)) > 1:
            return False
        return not self.is_system or self.couplings.diffusing == set(self.nodal)

    @property
    def border(self) -> list[int]:
        """The components that are real numbers, or if there are none, those that live on curves."""
        families = list(enumerate(self.space.families))
        reals = [c for c, family in families if family.is_global]
        return reals or [c for c, family in families if family.is_on_curve]

    def core(self, comm: MPI.Comm) -> "RowLayout":
        """The layout of the submatrix without the `border`. Some component must remain."""
        space = self.space
        border = self.border
        kept = [c for c in range(len(space.families)) if c not in border]
        fields = [f for f, span in zip(space.fields, space.spans, strict=True) if span[0] in kept]
        rows = np.flatnonzero(~np.isin(self.components, border))
        components = np.searchsorted(kept, self.components[rows]).astype(np.int16)

        def find_rows() -> Rows:
            return dataclasses.replace(self.restricted(rows, comm).rows, components=components)

        couplings = self.couplings.among(kept)
        return RowLayout(Space(fields), self.dim, couplings, components, self.vertices, find_rows)

    def block(self, rows: slice, start: int) -> "RowLayout":
        """The layout of the diagonal block of some rows, which begins at global row `start`."""
        block = self.rows.take(rows)
        return self._of_rows(dataclasses.replace(block, parents=block.parents - start))

    def restricted(self, rows: Array, comm: MPI.Comm) -> "RowLayout":
        """The layout of a submatrix, whose `rows` must make up whole components. Collective."""
        new_indices = np.full(len(self.components), -1)
        new_indices[rows] = _first_index(comm, len(rows)) + np.arange(len(rows))

        kept = self.rows.take(rows)
        is_node = kept.places >= 0
        parents = fetch(comm, new_indices, kept.parents[is_node].ravel())
        kept.parents[is_node] = parents.reshape(-1, 2)
        return self._of_rows(kept)

    def _of_rows(self, rows: Rows) -> "RowLayout":
        vertices = int(np.count_nonzero(rows.places == 0))
        return RowLayout(
            self.space, self.dim, self.couplings, rows.components, vertices, lambda: rows
        )

    def from_vertices(self, A: PETSc.Mat, is_free: Array) -> tuple[PETSc.Mat, Array]:
        """The coarse space of the functions that are linear along each edge. Collective.

        Returns:
            The matrix that interpolates from the vertices to all nodes, and an array (vertices,
            components) that gives the row of A for each of its columns. Vertices without a free
            component are left out.
        """
        comm = A.comm.tompi4py()
        places = self.rows.places
        is_vertex = places == 0
        vertex_rows = np.flatnonzero(is_vertex)
        by_component = [vertex_rows[self.components[vertex_rows] == c] for c in self.nodal]
        coarse_rows = np.stack(by_component, axis=1)
        coarse_rows = coarse_rows[is_free[coarse_rows].any(axis=1)]

        count = coarse_rows.size
        columns = np.full(len(is_free), -1, PETSc.IntType)
        columns[coarse_rows.ravel()] = _first_index(comm, count) + np.arange(count)
        to_vertices = selection(comm, columns, count)

        # If a vertex has a free component, its fixed components stay in the coarse space too. They
        # are coupled to nothing.
        nodes = np.flatnonzero(places >= 0)
        is_filled = (is_free | is_vertex)[nodes]
        along_edges = self._edge_interpolation(A, nodes, is_filled)

        interpolation = along_edges.matMult(to_vertices)
        to_vertices.destroy()
        along_edges.destroy()
        return interpolation, coarse_rows

    def _edge_interpolation(self, A: PETSc.Mat, rows: Array, is_filled: Array) -> PETSc.Mat:
        """The matrix that interpolates the nodes of some rows linearly from their edges' ends.

        A node that is not `is_filled` gets zero.
        """
        nodes = self.rows.take(rows)
        t = np.zeros(len(rows))  # The parameter of each node along its edge.
        for component in self.nodal:
            is_of_component = nodes.components == component
            family = self.space.families[component]
            t[is_of_component] = family.nodes[nodes.places[is_of_component]]

        # A vertex needs only its first parent.
        is_used = np.stack([nodes.places >= 0, nodes.places > 0], axis=1)
        weights = is_filled[:, None] * np.stack([1 - t, t], axis=1)
        csr = _petsc_csr(is_used.sum(axis=1), nodes.parents[is_used], weights[is_used])
        return PETSc.Mat().createAIJ(((len(rows), None), A.sizes[1]), csr=csr, comm=A.comm)


@dataclass(frozen=True, eq=False)
class EdgeLayout(RowLayout):
    """The layout of a scalar with nodes only inside edges, such as a hybridisation's multiplier.

    Vertices have no rows here, so the `parents` of the rows are local indices of vertices.

    Attributes:
        vertex_map: How the vertices are spread over the ranks.
    """

    vertex_map: IndexMap

    @staticmethod
    def on(msh: Mesh, dofmap: ComponentMap, couplings: Couplings) -> "EdgeLayout":
        """The layout of a dof map whose dofs are all inside edges."""
        topology = msh.topology
        _, nodes_per_edge, _ = dofmap.family.dof_counts
        ends = topology.edge_vertices[: topology.index_map(1).size_local]
        components = np.zeros(nodes_per_edge * len(ends), np.int16)

        def find_rows() -> Rows:
            places = np.tile(1 + np.arange(nodes_per_edge), len(ends))
            parents = ends.repeat(nodes_per_edge, axis=0)
            return Rows(components, places, parents, points=np.zeros((len(places), 0)))

        vertex_map = topology.index_map(0)
        return EdgeLayout(
            space=Space([Field(dofmap.family)]),
            dim=msh.geometry.dim,
            couplings=couplings,
            components=components,
            vertices=vertex_map.size_local,
            find_rows=find_rows,
            vertex_map=vertex_map,
        )

    @property
    def nodal(self) -> list[int]:
        return [0]

    def from_vertices(self, A: PETSc.Mat, is_free: Array) -> tuple[PETSc.Mat, Array]:
        """As in `RowLayout`, but the columns stand for the owned vertices of the free edges."""
        comm = A.comm.tompi4py()
        vertex_map = self.vertex_map
        nodes = self.rows.take(is_free)
        is_used = marked_anywhere(vertex_map, nodes.parents.ravel())[: vertex_map.size_local]
        count = int(is_used.sum())
        columns = with_ghosts(vertex_map, _first_index(comm, count) + offsets_of(is_used))

        t = self.space.families[0].nodes[nodes.places - 1]
        weights = np.stack([1 - t, t], axis=1)
        csr = _petsc_csr(2 * is_free, columns[nodes.parents].ravel(), weights.ravel())
        interpolation = PETSc.Mat().createAIJ((A.sizes[0], (count, None)), csr=csr, comm=comm)
        return interpolation, np.flatnonzero(is_used)[:, None]


def _first_index(comm: MPI.Comm, count: int) -> int:
    """The global index of the first of this rank's `count` items. Collective."""
    return rank_offsets(comm, count)[comm.rank]


def _petsc_csr(row_lengths: Array, columns: Array, values: Array) -> tuple[Array, Array, Array]:
    return offsets_of(row_lengths).astype(PETSc.IntType), columns.astype(PETSc.IntType), values


def _find_rows(maps: Sequence[ComponentMap], components: Array, corners: Array | None) -> Rows:
    """Read the node or moment of each owned row off the dof maps. Collective.

    Args:
        maps: The dof map of each component.
        components: The component of each owned row.
        corners: (sides, 3), where each side of each cell starts, if the rows need their points.
    """
    index_map = maps[0].index_map
    comm = index_map.comm
    num_cells = len(maps[0].offsets) - 1
    cell_numbers = np.arange(num_cells) * comm.size + comm.rank  # Unique over all ranks.

    # The table has the two parents and the place of each local dof. A dof that is in none of this
    # rank's cells keeps the initial values. The maximum over the ranks then replaces them.
    table = np.full((len(index_map), 3), -1)
    points = np.full((len(index_map), 0 if corners is None else 3), -np.inf)
    for whole_map in maps:
        if whole_map.family.is_global or whole_map.family.is_on_curve:
            continue
        support = whole_map.support
        cells = slice(None) if support is None else support.has_cell
        offsets = np.append(whole_map.offsets[:-1][cells], whole_map.offsets[-1])
        dofmap = dataclasses.replace(whole_map, offsets=offsets)

        _, _, num_moments = dofmap.family.dof_counts
        moments = dofmap.offsets[1:, None] - 1 - np.arange(num_moments)
        table[dofmap.array[moments], 0] = cell_numbers[cells, None]
        if dofmap.family.is_continuous:
            vertices = _enter_nodes(table, dofmap, moments)
            if corners is not None:
                points[vertices] = corners if support is None else corners[support.has_side]

    size = index_map.size_local
    table = combine(index_map, table, np.maximum)[:size]
    if corners is not None:
        points = combine(index_map, points, np.maximum)
    return Rows(components, places=table[:, 2], parents=table[:, :2], points=points[:size])


def _enter_nodes(table: Array, dofmap: ComponentMap, moments: Array) -> Array:
    """Enter the parents and the places of a continuous component's nodes into a table.

    Args:
        table: (local dofs, 3), as in `_find_rows`.
        dofmap: The component.
        moments: (cells, n), the positions in `dofmap.array` that hold no nodes.

    Returns:
        The local dof of the vertex at which each side starts.
    """
    _, on_edge, num_moments = dofmap.family.dof_counts
    nodes_per_side = 1 + on_edge
    is_node = np.ones(len(dofmap.array), bool)
    is_node[moments] = False
    nodes = dofmap.array[is_node].reshape(-1, nodes_per_side)
    vertices = nodes[:, 0]

    # Each side ends where the next one starts, and a cell's last side where its first one starts.
    side_offsets = offsets_of((np.diff(dofmap.offsets) - num_moments) // nodes_per_side)
    starts = dofmap.index_map.local_to_global(vertices)
    ends = np.roll(starts, -1)
    ends[side_offsets[1:] - 1] = starts[side_offsets[:-1]]
    table[vertices] = np.stack([starts, starts, np.zeros_like(starts)], axis=1)

    # The places count from the end with the lower index, so that all cells of an edge agree.
    for j in range(1, nodes_per_side):
        places = np.where(starts < ends, j, nodes_per_side - j)
        parents = np.minimum(starts, ends), np.maximum(starts, ends)
        table[nodes[:, j]] = np.stack([*parents, places], axis=1)
    return vertices
