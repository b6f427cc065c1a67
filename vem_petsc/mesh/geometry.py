"""Where a rank's cells and vertices are, in their charts and in space."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import numpy as np

from vem_petsc.element.cell import coons
from vem_petsc.element.cell.frames import FramedCells
from vem_petsc.element.families.mappings import Transformation
from vem_petsc.errors import MeshError, format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.mesh.checks.folds import FoldFinder
from vem_petsc.mesh.checks.regularity import check_chart
from vem_petsc.mesh.embedding import Embedding, Motion
from vem_petsc.mesh.links import SideLinks
from vem_petsc.mesh.summary import MeshSummary
from vem_petsc.mesh.topology import ROW_BY_ROW, Topology
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.index_map import with_ghosts
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.porting.advice import NO_REFERENCE_CELL, Unavailable
from vem_petsc.surface.deformed import DeformedMetric
from vem_petsc.surface.metric import PLANE, Metric
from vem_petsc.surface.points import ChartPoints
from vem_petsc.symbolic.calculus import CHART_COORDINATES
from vem_petsc.utilities.arrays import Array, entries_of, group_rows, rows_of
from vem_petsc.utilities.cache import Cache, cached

_PARAMETERS_AT_ONCE = 2**21  # Each point gets a copy of its cell's parameters.
_CELLS_AT_ONCE = 2**15  # A chart's formula may have many intermediate values at each point.


class CellGeometry:
    """Some cells, with the charts that map them into space.

    Attributes:
        metrics: The metric of each of the mesh's charts.
        cells: The cells.
        dim: 2 for a plane mesh, 3 for a surface.
        embedding: The cells' present position, with the results that depend on it.
        cache: Results that depend only on these cells and their charts, wherever they have moved.
    """

    def __init__(
        self,
        metrics: Sequence[Metric],
        cells: Cells,
        embedding: Embedding,
        outflows: Callable[[], SideLinks],
    ) -> None:
        """`outflows` returns the map from the independent fluxes to the sides; see `mesh.links`.

        It is a function because those fluxes may not have been numbered yet.
        """
        self.metrics = metrics
        self.cells = cells
        self.dim = metrics[0].dim
        self.embedding = embedding
        self._outflows = outflows
        self.cache: Cache[object] = Cache()

    @property
    def is_intrinsic(self) -> bool:
        """Whether the surface has only a metric, and no embedding in space."""
        return self.metrics[0].is_intrinsic

    @property
    def is_in_chart(self) -> bool:
        """Whether each point is its own chart coordinate, as on an undeformed plane mesh."""
        return all(metric.position == list(CHART_COORDINATES) for metric in self.metrics)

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
        self.embedding.refresh()
        positions = np.empty((*coordinates.shape[:-1], 3))
        for chart, rows, points in self.by_chart(cells, coordinates):
            positions[rows] = self.metrics[chart].locate(points).T
        return positions

    def outlines(self, cells: Array, coordinates: Array) -> Array:
        """Like `locate` for points (n, m, 2), but only their distances within a cell are right.

        A surface that has only a metric is mapped by its Jacobian at the mean of each cell's
        points.
        """
        if not self.is_intrinsic:
            return self.locate(cells, coordinates)
        centers = coordinates.mean(axis=1)
        _, jacobians, _ = self.metrics[0].tangents(ChartPoints(centers.T, np.zeros(0)))
        return (coordinates - centers[:, None]) @ jacobians.T

    def first_corners(self, cells: Array) -> Array:
        """The first corners (n, dim) of some cells. Error messages locate the cells by them."""
        return self.locate(cells, self.cells.polygons.origins[cells])[:, : self.dim]

    def by_chart(
        self, cells: Array, coordinates: Array
    ) -> Iterator[tuple[int, Array | slice, ChartPoints]]:
        """Groups of `cells` that lie in one chart: its index, their rows, and their points."""
        if len(cells) == 0:
            return
        charts = self.cells.charts[cells]
        groups: list[Array] | list[slice]
        step = min(_PARAMETERS_AT_ONCE // max(self.cells.parameters.shape[1], 1), _CELLS_AT_ONCE)
        if len(self.metrics) > 1:
            groups = group_rows(charts[:, None])
        else:
            groups = [slice(start, start + step) for start in range(0, len(cells), step)]
        for rows in groups:
            points = ChartPoints(coordinates[rows].T, self.cells.parameters[cells[rows]].T)
            yield int(charts[rows][0]), rows, points


class Geometry(CellGeometry):
    """Where a rank's own cells and vertices are.

    Attributes:
        dim: 2 for a plane mesh, 3 for a surface.
        is_intrinsic: Whether the surface has only a metric, and no place in space.
        input_global_indices: Each vertex's position in the input.
        patches: The cells, cut into quadrilaterals for quadrature, in their charts.
        summary: Facts about the whole mesh, from which forms choose their quadrature.
        vertex_corners: Any one corner at each vertex.
    """

    cmap = Unavailable(f"{NO_REFERENCE_CELL}; use surface.chart_coordinate in a form")
    cmaps = Unavailable(f"{NO_REFERENCE_CELL}; use surface.chart_coordinate in a form")
    index_map = Unavailable("use topology.index_map(0)")

    def __init__(
        self,
        metrics: Sequence[Metric],
        cells: Cells,
        topology: Topology,
        is_regular: bool,
        motion: Motion,
    ) -> None:
        super().__init__(metrics, cells, Embedding(cells, motion), lambda: topology.links.sides)
        self.topology = topology
        self.vertex_corners = np.empty(len(topology.index_map(0)), np.int64)
        self.vertex_corners[topology.side_vertices] = np.arange(len(cells.vertices))
        self.input_global_indices = cells.vertices[self.vertex_corners]
        self._place(is_regular)

    def deformed(self, metrics: Sequence[Metric], parameters: Array, motion: Motion) -> "Geometry":
        """The same cells and patches in other charts. Collective.

        :meta private:
        """
        cells = dataclasses.replace(self.cells, parameters=parameters)
        geometry = copy.copy(self)
        CellGeometry.__init__(geometry, metrics, cells, Embedding(cells, motion), self._outflows)
        geometry._place(is_regular=False)
        return geometry

    def _place(self, is_regular: bool) -> None:
        """Check the charts and the cells, and find the vertices in space."""
        topology = self.topology
        polygons = self.cells.polygons
        with collective(topology.comm):
            for chart, _, points in self.by_chart(polygons.owners, polygons.corners):
                if self.metrics[chart] is not PLANE:
                    self.metrics[chart].check(points)
            x = self.corner_points(self.vertex_corners)
            self.patches = self.framed.patches_in_chart()
            self._check_patches()
            if not is_regular:
                self.check_charts(np.arange(len(polygons)))

        self.summary = MeshSummary(topology.comm, self.cells, self.patches, self.patch_offsets)
        self._x = _read_only(with_ghosts(topology.index_map(0), x))

        self._moves = 0
        self._checked_version = self.embedding.version
        self._fold_finder = None
        if isinstance(self.metrics[0], DeformedMetric):
            self._fold_finder = FoldFinder(self)
            self._fold_finder.check(self)

    @property
    def is_moving(self) -> bool:
        """Whether the surface follows a constant or a function."""
        return self.embedding.is_moving

    def follow_motion(self) -> int:
        """Catch up with a moving surface on all ranks, and refuse a fold. Collective if it moves.

        Returns:
            The number of positions that the surface has had since its first, on all ranks alike.

        :meta private:
        """
        embedding = self.embedding
        if self._fold_finder is None or not embedding.is_moving:
            return 0
        embedding.refresh()
        if anywhere(self.topology.comm, embedding.version != self._checked_version):
            embedding.version += 1  # The halo may have moved, even if this rank's cells have not.
            self._fold_finder.check(self)
            self._checked_version = embedding.version
            self._moves += 1
        return self._moves

    def corner_points(self, corners: Array | slice = slice(None)) -> Array:
        """The points (n, 3) of some corners. At a periodic seam they may differ from `x`.

        :meta private:
        """
        self.embedding.refresh()
        polygons = self.cells.polygons
        cells = polygons.owners[corners]
        values = [state.at_corners[corners] for state in self.embedding.states]
        if not values:
            return self.locate(cells, polygons.corners[corners])

        positions = np.empty((len(cells), 3))
        for chart, rows, points in self.by_chart(cells, polygons.corners[corners]):
            metric = self.metrics[chart]
            assert isinstance(metric, DeformedMetric)
            positions[rows] = metric.at_vertices(points, [columns[rows] for columns in values]).T
        return positions

    def gap(self) -> float:
        """How far this rank's cells are from their vertices, if a function has moved them.

        :meta private:
        """
        if not self.embedding.motion.fields:
            return 0.0
        polygons = self.cells.polygons
        misses = self.corner_points() - self.locate(polygons.owners, polygons.corners)
        return float(np.linalg.norm(misses, axis=1).max(initial=0))

    @property
    def x(self) -> Array:
        """(vertices, 3), the points in space at present. They cannot be set."""
        if not self.embedding.is_moving:
            return self._x
        points = self.embedding.cache.get("x", lambda: self.corner_points(self.vertex_corners))
        return _read_only(cast(Array, points))

    @x.setter
    def x(self, points: Array) -> None:
        raise AttributeError(
            "geometry.x cannot be changed, since each cell holds its own corners. Use "
            "mesh.deform, or give the moved points to mesh.create_mesh."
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

    def check_charts(self, cells: Array) -> None:
        """Raise `MeshError` if a chart is singular somewhere between the vertices of some cells.

        :meta private:
        """
        if all(metric is PLANE for metric in self.metrics):
            return
        num_cells = self.topology.index_map(2).size_global
        patches = entries_of(self.patch_offsets, cells)
        owners = rows_of(self.patch_offsets)[patches]
        for chart, rows, origins in self.by_chart(owners, self.cells.polygons.origins[owners]):
            check_chart(self.metrics[chart], self.patches, patches[rows], origins, num_cells)

    def _check_patches(self) -> None:
        """Raise `MeshError` if a cell could not be cut into patches."""
        faulty = np.flatnonzero(np.diff(self.patch_offsets) == 0)
        if len(faulty):
            place = self.first_corners(faulty[:1])[0]
            raise MeshError(
                f"cell {self.cells.indices[faulty[0]]} near {format_point(place)} crosses itself "
                "or has no area; list its vertices in order around the cell."
            )


def _read_only(points: Array) -> Array:
    """Lock an array of points. Cells hold their own corners, so a write would be lost."""
    points.flags.writeable = False
    return points
