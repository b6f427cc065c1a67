"""Where a rank's cells and vertices are, in their charts and in space."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from vem_petsc.element.cell import coons
from vem_petsc.element.cell.frames import FramedCells
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.links import SideLinks
from vem_petsc.mesh.regularity import check_chart
from vem_petsc.mesh.summary import MeshSummary
from vem_petsc.mesh.topology import ROW_BY_ROW, Topology
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.index_map import with_ghosts
from vem_petsc.porting.advice import NO_REFERENCE_CELL, Unavailable
from vem_petsc.surface.metric import PLANE, Metric
from vem_petsc.surface.points import ChartPoints
from vem_petsc.utilities.arrays import Array, group_rows, rows_of
from vem_petsc.utilities.cache import Cache, cached

_PARAMETERS_AT_ONCE = 2**21  # Each point gets a copy of its cell's parameters.


class CellGeometry:
    """Some cells, with the charts that map them into space.

    Attributes:
        metrics: The metric of each of the mesh's charts.
        cells: The cells.
        dim: 2 for a plane mesh, 3 for a surface.
        cache: Results that depend only on these cells.
    """

    def __init__(
        self, metrics: Sequence[Metric], cells: Cells, outflows: Callable[[], SideLinks]
    ) -> None:
        """`outflows` returns the map from the independent fluxes to the sides; see `mesh.links`.

        It is a function because those fluxes may not have been numbered yet.
        """
        self.metrics = metrics
        self.cells = cells
        self.dim = metrics[0].dim
        self._outflows = outflows
        self.cache: Cache[object] = Cache()

    def side_links(self, transformation: Transformation) -> SideLinks:
        """The map from the links, which are the independent dofs on edges, to each side's dofs.

        A space must have numbered the links first.
        """
        if transformation is Transformation.OUTFLOWS:
            return self._outflows()
        return self._circulations()

    @cached
    def _circulations(self) -> SideLinks:
        return SideLinks.of_circulations(self.cells.polygons, self.cells.is_reversed)

    @functools.cached_property
    def framed(self) -> FramedCells:
        """The cells, each in coordinates in which it is not thin.

        For quadrature they are cut into quadrilaterals, which are called *patches*.
        """
        return FramedCells(self.cells.polygons)

    @property
    def patch_offsets(self) -> Array:
        """Cell c has the patches patch_offsets[c] to patch_offsets[c + 1]."""
        return self.framed.patch_offsets

    def locate(self, cells: Array, coordinates: Array) -> Array:
        """The points in space (n, ..., 3) at chart coordinates (n, ..., 2) of cells (n,)."""
        positions = np.empty((*coordinates.shape[:-1], 3))
        for metric, rows, points in self._by_chart(cells, coordinates):
            positions[rows] = metric.locate(points).T
        return positions

    def first_corners(self, cells: Array) -> Array:
        """The first corners (n, dim) of some cells. Error messages locate the cells by them."""
        return self.locate(cells, self.cells.polygons.origins[cells])[:, : self.dim]

    def _by_chart(
        self, cells: Array, coordinates: Array
    ) -> Iterator[tuple[Metric, Array | slice, ChartPoints]]:
        """Groups of `cells` that lie in one chart: its metric, their rows, and their points."""
        if len(cells) == 0:
            return
        charts = self.cells.charts[cells]
        groups: list[Array] | list[slice]
        step = _PARAMETERS_AT_ONCE // max(self.cells.parameters.shape[1], 1)
        if len(self.metrics) > 1:
            groups = group_rows(charts[:, None])
        else:
            groups = [slice(start, start + step) for start in range(0, len(cells), step)]
        for rows in groups:
            points = ChartPoints(coordinates[rows].T, self.cells.parameters[cells[rows]].T)
            yield self.metrics[charts[rows][0]], rows, points


class Geometry(CellGeometry):
    """Where a rank's own cells and vertices are.

    Attributes:
        dim: 2 for a plane mesh, 3 for a surface.
        input_global_indices: Each vertex's position in the input.
        patches: The cells, cut into quadrilaterals for quadrature, in their charts.
        summary: Facts about the whole mesh, from which forms choose their quadrature.
    """

    cmap = Unavailable(f"{NO_REFERENCE_CELL}; use surface.chart_coordinate in a form")
    cmaps = Unavailable(f"{NO_REFERENCE_CELL}; use surface.chart_coordinate in a form")
    index_map = Unavailable("use topology.index_map(0)")

    def __init__(
        self, metrics: Sequence[Metric], cells: Cells, topology: Topology, is_regular: bool
    ) -> None:
        super().__init__(metrics, cells, lambda: topology.links.sides)
        self.topology = topology
        polygons = cells.polygons
        vertex_map = topology.index_map(0)
        vertex_corners = np.empty(len(vertex_map), np.int64)  # Any one corner at each vertex.
        vertex_corners[topology.side_vertices] = np.arange(len(cells.vertices))
        self.input_global_indices = cells.vertices[vertex_corners]

        with collective(topology.comm):
            for metric, _, points in self._by_chart(polygons.owners, polygons.corners):
                if metric is not PLANE:
                    metric.check(points)
            x = self.locate(polygons.owners[vertex_corners], polygons.corners[vertex_corners])
            self.patches = self.framed.patches_in_chart()
            self._check_patches()
            if not is_regular:
                self._check_charts(topology.index_map(2).size_global)

        self.summary = MeshSummary(topology.comm, cells, self.patches, self.patch_offsets)
        self._x = with_ghosts(vertex_map, x)
        self._x.flags.writeable = False  # Cells hold their own corners, so a write would be lost.

    @property
    def x(self) -> Array:
        """(vertices, 3), the points in space. They cannot be changed."""
        return self._x

    @x.setter
    def x(self, points: Array) -> None:
        raise AttributeError(
            "geometry.x cannot be changed, since each cell holds its own corners. Give the moved "
            "points to mesh.create_mesh, or give the mesh a chart."
        )

    def inner_points(self) -> Array:
        """A point (cells, 2) inside each cell, in its chart. For a triangle it is the centroid."""
        first_patches = self.patch_offsets[:-1]
        corners = self.patches.corners.reshape(-1, 4, 2)[first_patches]
        is_triangle = (corners[:, 2] == corners[:, 3]).all(axis=1, keepdims=True)
        is_triangle &= ~coons.is_curved_elsewhere(self.patches, first_patches)[:, None]
        middles = np.where(is_triangle, corners[:, :3].mean(axis=1), corners.mean(axis=1))

        half = np.array([0.5])
        displacements = coons.displacements(self.patches, first_patches, half, half)[:, 0]
        return self.cells.polygons.origins + middles + displacements

    @property
    def dofmap(self) -> Array:
        """The rows of `x` of each triangle or quadrilateral, in DOLFINx's order."""
        fewest, most = self.topology.sides
        if fewest < most:
            raise MeshError("the cells differ in size; use topology.connectivity(2, 0).")
        table = self.topology.side_vertices.reshape(-1, most).astype(np.int32)
        return table[:, ROW_BY_ROW] if most == 4 else table

    @property
    def dofmaps(self) -> list[Array]:
        """A list whose only entry is `dofmap`."""
        return [self.dofmap]

    def _check_charts(self, num_cells: int) -> None:
        """Raise `MeshError` if a chart is singular somewhere between the vertices."""
        if all(metric is PLANE for metric in self.metrics):
            return
        owners = rows_of(self.patch_offsets)
        for metric, rows, origins in self._by_chart(owners, self.cells.polygons.origins[owners]):
            check_chart(metric, self.patches, np.arange(len(owners))[rows], origins, num_cells)

    def _check_patches(self) -> None:
        """Raise `MeshError` if a cell could not be cut into patches."""
        faulty = np.flatnonzero(np.diff(self.patch_offsets) == 0)
        if len(faulty):
            place = self.first_corners(faulty[:1])[0]
            raise MeshError(
                f"cell {self.cells.indices[faulty[0]]} near {format_point(place)} crosses itself "
                "or has no area; list its vertices in order around the cell."
            )
