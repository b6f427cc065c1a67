"""Find the cell and the chart coordinates of points in space.

The cells are cut into nearly flat facets, whose bounding boxes go into k-d trees. For each box that
holds a point, the Gauss-Newton method inverts the chart. The nearest result wins.
"""

from __future__ import annotations

import functools
import weakref
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from vem_petsc.fem.points.nearest import nearest_on_boundary
from vem_petsc.fem.points.tessellation import resolving_subdivisions, tessellate
from vem_petsc.fem.points.values import LocatedPoints
from vem_petsc.mesh.embedding import Embedding
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.surface.metric import Metric
from vem_petsc.surface.points import ChartPoints
from vem_petsc.symbolic.graph import ZERO
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array, entries_of, group_rows, offsets_of
from vem_petsc.utilities.cache import cached

TOLERANCE = 1e-8  # How far a point may be from the mesh, relative to the mesh's size.

_MAX_TURN = 0.4  # Radians. Over a facet that bends no more than this, a chart is easily inverted.
_POINTS_AT_ONCE = 2**12
_MAX_STEPS = 60
# An iteration has stalled if a step changes the distance by less than this fraction. Such an
# iteration will never reach the point.
_STALL = 1e-3


class Matches(NamedTuple):
    """The points that a search has found.

    Attributes:
        rows: The positions of these points among those that were searched for.
        distances: The distance of each point from its cell.
        places: The cell and the chart coordinates of each point.
    """

    rows: Array
    distances: Array
    places: LocatedPoints


class _Tree(NamedTuple):
    """A k-d tree of the centres of some facets, whose boxes are no larger than `radius`."""

    facets: Array
    centers: scipy.spatial.KDTree
    radius: float


class PointSearch:
    """Finds points in one rank's cells. Nothing here communicates.

    Args:
        geometry: The cells.
        margin: How far to look beyond a bent facet, as a fraction of the facet's size.

    Attributes:
        box: The lowest and the highest corner of the cells' bounding box.
    """

    def __init__(self, geometry: Geometry, margin: float) -> None:
        self._geometry = geometry
        self._polygons = geometry.cells.polygons.centered()
        self._origins = geometry.cells.polygons.origins
        self._chart_programs = [_chart_program(metric) for metric in geometry.metrics]

        tessellation = tessellate(geometry, resolving_subdivisions(geometry, _MAX_TURN))
        corners = tessellation.facets.T
        self._facet_cells = tessellation.cells[corners[0]]
        has_curved_side = np.isin(self._facet_cells, self._polygons.owners[self._polygons.curved])
        is_bent = has_curved_side | (not geometry.is_in_chart)

        corners_in_chart = tessellation.relative[corners]
        self._chart_centers = corners_in_chart.mean(axis=0)
        self._chart_boxes = _boxes(corners_in_chart, margin * is_bent)
        self._boxes = _boxes(tessellation.points[corners], margin * is_bent)

        low, high = self._boxes
        self.box = low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)
        self._trees = _trees(low, high)

    def find(self, x: Array, tolerance: float, rounding: float) -> Matches:
        """Find those of the points (n, 3) that are within `tolerance` of a cell.

        Distances up to `rounding` count as zero.
        """
        reach = tolerance + rounding
        in_box = rows_in_box(self.box, x, reach)
        parts = []
        for chunk in np.split(in_box, range(_POINTS_AT_ONCE, len(in_box), _POINTS_AT_ONCE)):
            points = x[chunk]
            rows, facets = self._candidates(points, reach)
            matches = self._nearest(points, rows, facets, reach, rounding)
            parts.append(matches._replace(rows=chunk[matches.rows]))
        return _concatenated(parts)

    def near(self, x: Array, reach: float) -> Array:
        """The sorted pairs (2, pairs) of a point's row and a cell that may be within `reach`."""
        finite = np.flatnonzero(np.isfinite(x).all(axis=1))
        rows, facets = self._candidates(x[finite], reach)
        return np.unique([finite[rows], self._facet_cells[facets]], axis=1)

    def project(self, x: Array, cells: Array, rounding: float) -> tuple[Array, LocatedPoints]:
        """The distance of each point from a given cell, and the point's place in that cell."""
        offsets, sorted_facets = self._facets_by_cell
        rows = np.repeat(np.arange(len(cells)), offsets[cells + 1] - offsets[cells])
        facets = sorted_facets[entries_of(offsets, cells)]
        matches = self._nearest(x, rows, facets, np.inf, rounding)
        return matches.distances, matches.places

    @functools.cached_property
    def _facets_by_cell(self) -> tuple[Array, Array]:
        """The facets of each cell in CSR form: the offsets, and the facets."""
        counts = np.bincount(self._facet_cells, minlength=len(self._polygons))
        return offsets_of(counts), np.argsort(self._facet_cells, kind="stable")

    def _candidates(self, x: Array, reach: float) -> Array:
        """The pairs (2, pairs) of a point's row and a facet whose box is within `reach`."""
        points = scipy.spatial.KDTree(x)
        pairs = [np.zeros((2, 0), np.int64)]
        for tree in self._trees:
            radius = tree.radius + reach
            close = points.sparse_distance_matrix(tree.centers, radius, output_type="ndarray")
            rows = close["i"]
            facets = tree.facets[close["j"]]

            low, high = self._boxes[:, facets]
            is_near = ((x[rows] >= low - reach) & (x[rows] <= high + reach)).all(axis=1)
            pairs.append(np.stack([rows, facets])[:, is_near])
        return np.hstack(pairs)

    def _nearest(
        self, x: Array, rows: Array, facets: Array, reach: float, rounding: float
    ) -> Matches:
        """Match each point to the nearest of its candidate facets, if that is within `reach`."""
        relative, distances = self._invert(facets, x[rows], reach, rounding)
        is_close = distances <= 2 * reach
        rows = rows[is_close]
        relative = relative[is_close]
        cells = self._facet_cells[facets[is_close]]

        # The inversion may end outside the cell. Then the cell's nearest point is on its boundary.
        boundary = nearest_on_boundary(self._polygons, cells, relative)
        on_boundary = self._geometry.locate(cells, self._origins[cells] + boundary.points)
        nearest = on_boundary.copy()
        holding_cells = cells[boundary.is_inside]
        in_chart = self._origins[holding_cells] + relative[boundary.is_inside]
        nearest[boundary.is_inside] = self._geometry.locate(holding_cells, in_chart)

        is_off_boundary = np.linalg.norm(nearest - on_boundary, axis=1) > rounding
        sides = np.where(is_off_boundary, -1, boundary.sides)
        distances = np.linalg.norm(nearest - x[rows], axis=1)
        distances[distances <= rounding] = 0

        # Sort the pairs by point, distance and the cell's input index.
        order = np.lexsort([self._geometry.cells.indices[cells], distances, rows])
        is_first_of_point = np.diff(rows[order], prepend=-1) > 0
        best = order[is_first_of_point & (distances[order] <= reach)]
        places = LocatedPoints(cells[best], relative[best], sides[best], boundary.t[best])
        return Matches(rows[best], distances[best], places)

    def _invert(
        self, facets: Array, x: Array, reach: float, rounding: float
    ) -> tuple[Array, Array]:
        """Minimise the distance from x in each facet's box. Return chart coordinates and distances.

        This is the Gauss-Newton method. A step is halved if it leads further away, or out of the
        region where the chart is defined.
        """
        cells = self._facet_cells[facets]
        if self._geometry.is_in_chart:
            return x[:, :2] - self._origins[cells], np.abs(x[:, 2])

        low, high = self._chart_boxes[:, facets]
        best = self._chart_centers[facets]
        best_distances = np.full(len(x), np.inf)
        trial = best.copy()
        active = np.arange(len(x))
        for _ in range(_MAX_STEPS):
            positions, pseudoinverses = self._linearize(cells[active], trial[active])
            residuals = x[active] - positions
            with np.errstate(all="ignore"):
                steps = np.einsum("pij,pj->pi", pseudoinverses, residuals)
                distances = np.linalg.norm(residuals, axis=1)
                is_nearer = distances <= best_distances[active] + rounding
                is_accepted = is_nearer & np.isfinite(steps).all(axis=1)
                least_change = np.where(distances > 2 * reach, _STALL * distances, rounding / 16)
                is_done = np.abs(best_distances[active] - distances) < least_change

            accepted = active[is_accepted]
            best[accepted] = trial[accepted]
            best_distances[accepted] = distances[is_accepted]
            stepped = best[accepted] + steps[is_accepted]
            trial[accepted] = np.clip(stepped, low[accepted], high[accepted])

            rejected = active[~is_accepted]
            trial[rejected] = (best[rejected] + trial[rejected]) / 2

            active = active[~is_done]
            if len(active) == 0:
                break
        return best, best_distances

    def _linearize(self, cells: Array, relative: Array) -> tuple[Array, Array]:
        """The points in space (n, 3), and the pseudoinverses (n, 2, 3) of the chart's Jacobian."""
        charts = self._geometry.cells.charts
        parameters = self._geometry.cells.parameters
        table = np.empty((3 + 6, len(cells)))
        for rows in group_rows(charts[cells, None]):
            in_chart = cells[rows]
            coordinates = self._origins[in_chart] + relative[rows]
            program = self._chart_programs[charts[in_chart[0]]]
            outputs = program(ChartPoints(coordinates.T, parameters[in_chart].T))
            for table_row, values in zip(table, outputs, strict=True):
                table_row[rows] = values
        return table[:3].T, table[3:].T.reshape(-1, 2, 3)


def _chart_program(metric: Metric) -> Program:
    """The program for a chart's position (3) and its pseudoinverse (2, 3). A plane has z = 0."""
    rows = np.full((3, 3), ZERO)
    rows[:, : metric.dim] = [metric.position, *metric.inverse]
    return Program(rows.flat)


def search_of(geometry: Geometry, margin: float) -> PointSearch:
    """The `PointSearch` for a margin, on the surface as it is now."""
    return _search_of(geometry.embedding, margin, weakref.ref(geometry))


@cached
def _search_of(embedding: Embedding, margin: float, geometry: weakref.ref[Geometry]) -> PointSearch:
    return PointSearch(weakref.proxy(geometry()), margin)  # The geometry owns the search.


def margins(geometry: Geometry) -> list[float]:
    """The margin of each search that is to be tried in turn.

    A rough surface may have hills between a facet's corners. So on a surface, a second search with
    a wider margin looks for the points that the first has missed.
    """
    return [0.2] if geometry.is_in_chart else [0.2, 1.0]


def rounding_of(size: float, largest_coordinate: float) -> float:
    """The rounding error of a distance on a mesh of this size."""
    return 1e-13 * size + 2e-15 * largest_coordinate


def rows_in_box(box: tuple[Array, Array], x: Array, reach: float) -> Array:
    """The rows of the points (n, 3) that are in a box, or within `reach` of it."""
    low, high = box
    return np.flatnonzero(((x >= low - reach) & (x <= high + reach)).all(axis=1))


def _boxes(corners: Array, fractions: Array) -> Array:
    """The bounding boxes (2, facets, n), as low and high points, of corners (4, facets, n).

    Each box is widened on all sides by a fraction of its diagonal.
    """
    low = corners.min(axis=0)
    high = corners.max(axis=0)
    widening = (fractions * np.linalg.norm(high - low, axis=1))[:, None]
    return np.stack([low - widening, high + widening])


def _trees(low: Array, high: Array) -> list[_Tree]:
    """A tree for each binary order of magnitude of the boxes' sizes.

    With a single tree, the largest box of a graded mesh would set the radius of every search.
    """
    centers = (low + high) / 2
    radii = np.linalg.norm(high - low, axis=1) / 2
    _, exponents = np.frexp(radii)
    tree_of = functools.partial(scipy.spatial.KDTree, balanced_tree=False)
    return [
        _Tree(facets, tree_of(centers[facets]), radii[facets].max())
        for facets in group_rows(exponents[:, None])
    ]


def _concatenated(parts: Sequence[Matches]) -> Matches:
    places = LocatedPoints(
        cells=np.concatenate([part.places.cells for part in parts]),
        relative=np.concatenate([part.places.relative for part in parts]),
        sides=np.concatenate([part.places.sides for part in parts]),
        t=np.concatenate([part.places.t for part in parts]),
    )
    rows = np.concatenate([part.rows for part in parts])
    distances = np.concatenate([part.distances for part in parts])
    return Matches(rows, distances, places)
