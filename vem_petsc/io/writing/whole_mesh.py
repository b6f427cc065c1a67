"""Gather a mesh, and values and tags on it, on rank 0 in the order of the input."""

import numpy as np

from vem_petsc.io.formats.vtk.grids import Grid, open_seams, polygon_corners, polygon_grid
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags, find_values
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of


class WholeMesh:
    """A mesh on rank 0. All calls are collective, and give empty arrays on the other ranks.

    Attributes:
        mesh: The distributed mesh.
        moves: How often the mesh had moved.
        grid: The cells, with periodic seams opened.
    """

    def __init__(self, msh: Mesh) -> None:
        self.mesh = msh
        geometry = msh.geometry
        self.moves = geometry.follow_motion()
        self._num_owned_vertices = msh.topology.index_map(0).size_local

        # The connectivity of this rank's grid holds the indices of the points in the input.
        local = polygon_grid(geometry, geometry.x, geometry.cells.vertices)
        point_indices = self._gather(geometry.input_global_indices[: self._num_owned_vertices])
        cell_indices = self._gather(geometry.cells.indices)
        sizes = self._gather(np.diff(local.offsets))

        # The permutations from the order of arrival to the order of the input.
        self._point_order = np.argsort(point_indices)
        self._cell_order = np.argsort(cell_indices, kind="stable")
        corner_order = entries_of(offsets_of(sizes), self._cell_order)
        self._cell_indices = cell_indices[self._cell_order]

        points = self.on_points(geometry.x)
        connectivity = self._gather(local.connectivity)[corner_order]
        connectivity = np.searchsorted(point_indices[self._point_order], connectivity)
        offsets = offsets_of(sizes[self._cell_order])
        self.grid = Grid(points, offsets, connectivity, self.in_cells(local.types))

        if msh.is_periodic:
            corners = self._gather(polygon_corners(msh))[corner_order]
            self.grid, originals = open_seams(self.grid, corners)
            self._point_order = self._point_order[originals]

    def on_points(self, rows: Array) -> Array:
        """A row for each point of the grid, from a row for each local vertex."""
        return self._gather(rows[: self._num_owned_vertices])[self._point_order]

    def in_cells(self, rows: Array) -> Array:
        """A row for each cell of the grid, from a row for each local cell."""
        return self._gather(rows)[self._cell_order]

    def tagged(self, tags: MeshTags) -> tuple[Grid, Array]:
        """The tagged entities, as cells on the points of the grid, and the value of each."""
        topology = self.mesh.topology
        grid = self.grid

        # Send each tag to the entity's owner, since a rank may have tagged only a ghost of it.
        index_map = topology.index_map(tags.dim)
        owned = np.arange(*index_map.local_range)[:, None]
        tagged = index_map.local_to_global(tags.indices)
        entities, values = find_values(topology.comm, tagged, tags.values, owned)

        # An entity is found through a cell, because a vertex on a periodic seam has several points.
        cells, corners = self._cells_and_corners(tags.dim, entities)
        cell_indices = self._gather(topology.original_cell_index[cells])
        cells = np.searchsorted(self._cell_indices, cell_indices)
        corners = self._gather(corners)
        values = self._gather(values)

        if tags.dim == 2:
            sizes = np.diff(grid.offsets)[cells]
            entries = entries_of(grid.offsets, cells)
        else:
            sizes = np.full(len(cells), tags.dim + 1)
            entries = grid.offsets[cells, None] + corners
        connectivity = grid.connectivity[entries.ravel()]
        return Grid(grid.points, offsets_of(sizes), connectivity, grid.types[cells]), values

    def _cells_and_corners(self, dim: int, entities: Array) -> tuple[Array, Array]:
        """A local cell of each entity, and where the entity's vertices are in the grid's cell.

        Returns:
            The cells (n,), and positions (n, dim + 1) among their corners. For entities that are
            cells themselves, the positions are a column of zeros.
        """
        if dim == 2:
            return entities, np.zeros((len(entities), 1), np.int64)
        topology = self.mesh.topology
        geometry = self.mesh.geometry
        polygons = topology.polygons

        # Choose a side that starts at each vertex, or that lies on each edge.
        side_entities = topology.side_vertices if dim == 0 else topology.side_edges
        all_sides = np.arange(len(side_entities))
        entity_sides = np.empty(len(topology.index_map(dim)), np.int64)
        entity_sides[side_entities] = all_sides
        sides = entity_sides[entities]
        corners = np.stack([sides, polygons.following[sides]], axis=1)[:, : dim + 1]

        # This connectivity maps each position in the grid to a corner of the mesh. It either keeps
        # or reverses a cell's corners, so it is its own inverse, and maps corners to positions too.
        positions = polygon_grid(geometry, geometry.x, all_sides).connectivity
        cells = polygons.owners[sides]
        return cells, positions[corners] - polygons.offsets[cells, None]

    def _gather(self, rows: Array) -> Array:
        """All ranks' rows end to end, on rank 0."""
        return Exchange(self.mesh.comm, np.zeros(len(rows), np.int64)).send(rows)
