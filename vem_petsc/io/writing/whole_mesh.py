"""A mesh and what lives on it, gathered on rank 0 in the order of the input."""

import numpy as np

from vem_petsc.io.formats.vtk.grids import Grid, polygon_grid, ring_points, unglued
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags, find_values
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.utilities.arrays import Array, entries_of, offsets_of


class WholeMesh:
    """A mesh on rank 0. All calls are collective, and give empty arrays on the other ranks.

    Attributes:
        grid: The cells, with periodic seams opened.
    """

    def __init__(self, msh: Mesh) -> None:
        self._mesh = msh
        geometry = msh.geometry
        self._owned = msh.topology.index_map(0).size_local
        own = polygon_grid(geometry, geometry.x, geometry.cells.vertices)
        ids = self._gathered(geometry.input_global_indices[: self._owned])
        indices, sizes = map(self._gathered, (geometry.cells.indices, np.diff(own.offsets)))
        self._vertices = np.argsort(ids)
        self._cells = np.argsort(indices, kind="stable")
        self._indices, entries = indices[self._cells], entries_of(offsets_of(sizes), self._cells)
        self.grid = Grid(
            self.on_points(geometry.x),
            offsets_of(sizes[self._cells]),
            np.searchsorted(ids[self._vertices], self._gathered(own.connectivity)[entries]),
            self.in_cells(own.types),
        )
        if msh.is_periodic:
            self.grid, originals = unglued(self.grid, self._gathered(ring_points(msh))[entries])
            self._vertices = self._vertices[originals]

    def on_points(self, rows: Array) -> Array:
        """A row for each point of the grid, from one for each local vertex."""
        return self._gathered(rows[: self._owned])[self._vertices]

    def in_cells(self, rows: Array) -> Array:
        """A row for each cell of the grid, from one for each local cell."""
        return self._gathered(rows)[self._cells]

    def tagged(self, tags: MeshTags) -> tuple[Grid, Array]:
        """The tagged entities on the grid's points, and the value of each."""
        topology = self._mesh.topology
        grid = self.grid
        index_map = topology.index_map(tags.dim)  # One rank may have tagged its ghost alone.
        owned = np.arange(*index_map.local_range)[:, None]
        keys = index_map.local_to_global(tags.indices)
        entities, values = find_values(topology.comm, keys, tags.values, owned)
        cells, corners = self._corners(tags.dim, entities)
        cells = np.searchsorted(self._indices, self._gathered(topology.original_cell_index[cells]))
        corners = self._gathered(corners)
        values = self._gathered(values)
        if tags.dim == 2:
            sizes = np.diff(grid.offsets)[cells]
            entries = entries_of(grid.offsets, cells)
        else:
            sizes = np.full(len(cells), tags.dim + 1)
            entries = grid.offsets[cells, None] + corners
        points = grid.connectivity[entries.ravel()]
        return Grid(grid.points, offsets_of(sizes), points, grid.types[cells]), values

    def _corners(self, dim: int, entities: Array) -> tuple[Array, Array]:
        """A cell of each entity, and the places of a vertex or of an edge's ends in its ring."""
        topology = self._mesh.topology
        geometry = self._mesh.geometry
        if dim == 2:
            return entities, np.zeros((len(entities), 1), np.int64)
        polygons = topology.polygons
        every = np.arange(len(topology.side_edges))
        sides = np.empty(len(topology.index_map(dim)), np.int64)
        sides[(topology.side_vertices, topology.side_edges)[dim]] = every
        sides = sides[entities]
        ends = np.stack([sides, polygons.following[sides]], axis=1)[:, : dim + 1]
        # This gives the side at each place in a ring. A ring is at most reversed, and a reversal is
        # its own inverse, so it also gives the place of each side.
        places = polygon_grid(geometry, geometry.x, every).connectivity
        cells = polygons.owners[sides]
        return cells, places[ends] - polygons.offsets[cells, None]

    def _gathered(self, rows: Array) -> Array:
        return Exchange(self._mesh.comm, np.zeros(len(rows), np.int64)).send(rows)
