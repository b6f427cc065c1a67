"""The grids of a submesh of edges, whose cells are lines."""

from collections.abc import Sequence

import numpy as np

from vem_petsc.fem.function import Function
from vem_petsc.fem.points.on_curves import Polyline
from vem_petsc.fem.points.tessellation import smooth_subdivisions
from vem_petsc.io.formats.vtk.cell_types import LINE
from vem_petsc.io.formats.vtk.grids import Grid
from vem_petsc.io.writing.results import (
    as_paraview_rows,
    cell_values,
    entity_values,
    is_continuous,
    split_mixed,
)
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.mesh.tags import MeshTags, find_values
from vem_petsc.parallel.collective import reduce
from vem_petsc.parallel.exchange import Exchange
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array


def polyline_grid(
    curve: Mesh, functions: Sequence[Function], subdivisions: int | None, degree: int
) -> Grid:
    """A curve's subdivided edges, with some functions of at most an order as point data."""
    if subdivisions is None:
        smooth = np.max(smooth_subdivisions(curve.root), initial=1)
        subdivisions = max(int(reduce(curve.comm, smooth, MPI.MAX)), degree)
    polyline = Polyline.of(curve, subdivisions)

    grid = _lines(polyline.points.reshape(-1, 3), polyline.segments)
    for u in functions:
        grid.point_data.append(
            (u.name, as_paraview_rows(polyline.values(u.function_space, u.dofs)))
        )
    return grid


def owned_edges_grid(curve: Mesh, fields: Sequence[Function | MeshTags]) -> Grid:
    """This rank's own edges, with values at the vertices or in the middles of the edges."""
    owned = slice(curve.topology.index_map(1).size_local)
    grid = _lines(curve.geometry.x.copy(), curve.topology.edge_vertices[owned])
    for field in fields:
        for part in [field] if isinstance(field, MeshTags) else split_mixed(field):
            if isinstance(part, Function) and is_continuous(part):
                grid.point_data.append((part.name, entity_values(part, 0)))
            else:
                grid.cell_data.append((part.name, cell_values(part)[owned]))
    grid.cell_data.append(("rank", np.full(len(grid.types), curve.comm.rank, np.int32)))
    return grid


class WholeCurve:
    """Like `WholeMesh`, for a curve. The vertices and the edges are in the order of the ranks."""

    def __init__(self, curve: Mesh) -> None:
        self.mesh = curve
        self.moves = curve.geometry.follow_motion()
        ends = curve.topology.index_map(0).local_to_global(curve.topology.edge_vertices)
        self.grid = _lines(self.on_points(curve.geometry.x), self.in_cells(ends))

    def on_points(self, rows: Array) -> Array:
        """A row for each point of the grid, from a row for each local vertex."""
        return self._gather(rows[: self.mesh.topology.index_map(0).size_local])

    def in_cells(self, rows: Array) -> Array:
        """A row for each cell of the grid, from a row for each local edge."""
        return self._gather(rows[: self.mesh.topology.index_map(1).size_local])

    def tagged(self, tags: MeshTags) -> tuple[Grid, Array]:
        """The tagged entities, as cells on the points of the grid, and the value of each."""
        comm = self.mesh.comm
        index_map = self.mesh.topology.index_map(tags.dim)
        wanted = np.arange(index_map.size_global if comm.rank == 0 else 0)[:, None]
        tagged = index_map.local_to_global(tags.indices)
        entities, values = find_values(comm, tagged, tags.values, wanted)
        points = self.grid.connectivity.reshape(-1, 2) if tags.dim else wanted
        return _lines(self.grid.points, points[entities]), values

    def _gather(self, rows: Array) -> Array:
        return Exchange(self.mesh.comm, np.zeros(len(rows), np.int64)).send(rows)


def _lines(points: Array, cells: Array) -> Grid:
    """The grid of some cells (n, points per cell)."""
    offsets = cells.shape[1] * np.arange(len(cells) + 1)
    return Grid(points, offsets, cells.ravel(), np.full(len(cells), LINE))
