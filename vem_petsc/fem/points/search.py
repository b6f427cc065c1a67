"""Find the cell and the chart coordinates of points in space."""

import functools
import weakref

import numpy as np
from scipy.spatial import KDTree

from vem_petsc.fem.points.tessellation import resolving_subdivisions, tessellate
from vem_petsc.fem.points.values import LocatedPoints, nearest_on_boundary
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.surface.points import ChartPoints
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array, entries_of, group_rows, offsets_of

TOLERANCE = 1e-8  # How far a point may be from the mesh, relative to the mesh's size.
# The `margin` of the first search, and of a second one for the points that it misses on a surface:
# a rough surface may have hills between a facet's corners.
MARGINS = 0.2, 1.0
_TURN = 0.4  # Radians. Over a facet that bends no more, a chart is easily inverted.
_POINTS = 2**12  # The points that are searched for at a time.
_MAX_STEPS = 60
_STALL = 1e-3  # A step that changes the distance by a smaller share will never reach the point.


class PointSearch:
    """Trees of the facets of one rank's cells. Nothing here communicates.

    Args:
        geometry: The cells.
        margin: How far to look beyond a bent facet, as a share of its size.

    Attributes:
        box: The lowest and the highest corner of a box round the cells.
    """

    def __init__(self, geometry: Geometry, margin: float) -> None:
        self._geometry = geometry
        self._polygons = geometry.cells.polygons.centered()
        self._origins = geometry.cells.polygons.origins
        self._programs = [Program([*m.position, *m.inverse.flat]) for m in geometry.metrics]
        shown = tessellate(geometry, resolving_subdivisions(geometry, _TURN))
        self._cells = shown.cells[shown.facets[:, 0]]
        is_curved = np.isin(self._cells, self._polygons.owners[self._polygons.curved])
        in_chart = shown.relative[shown.facets.T]
        is_bent = is_curved | (geometry.dim == 3)
        self._starts = in_chart.mean(axis=0)
        self._chart_boxes = _boxes(in_chart, margin * is_bent)
        self._boxes = _boxes(shown.points[shown.facets.T], margin * is_bent)

        # A tree for each size of facet keeps the search short on a graded mesh.
        low, high = self._boxes
        self.box = low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)
        centers = (low + high) / 2
        radii = np.linalg.norm(high - low, axis=1) / 2
        self._trees = [
            (facets, KDTree(centers[facets], balanced_tree=False), radii[facets].max())
            for facets in group_rows(np.frexp(radii)[1][:, None])
        ]

    def find(
        self, x: Array, tolerance: float, rounding: float
    ) -> tuple[Array, Array, LocatedPoints]:
        """The points within `tolerance` of a cell, their distances, and their places.

        Distances up to `rounding` count as zero.
        """
        reach = tolerance + rounding
        near = inside(self.box, x, reach)
        chunks = np.split(near, range(_POINTS, len(near), _POINTS))
        parts = [self._find(x[rows], rows, reach, rounding) for rows in chunks]
        found, gaps, *places = map(np.concatenate, zip(*parts, strict=True))
        return found, gaps, LocatedPoints(*places)

    def near(self, x: Array, reach: float) -> Array:
        """(2, pairs), in order: each point with each cell that may be within `reach` of it."""
        finite = np.flatnonzero(np.isfinite(x).all(axis=1))
        rows, facets = self._candidates(x[finite], reach)
        return np.unique([finite[rows], self._cells[facets]], axis=1)

    def project(self, x: Array, cells: Array, rounding: float) -> tuple[Array, LocatedPoints]:
        """The distance from each point to a cell of its own, and the nearest place there."""
        offsets, facets = self._facets_by_cell
        rows = np.repeat(np.arange(len(cells)), offsets[cells + 1] - offsets[cells])
        chosen = facets[entries_of(offsets, cells)]
        _, gaps, *places = self._nearest(x, rows, chosen, np.inf, rounding)
        return gaps, LocatedPoints(*places)

    @functools.cached_property
    def _facets_by_cell(self) -> tuple[Array, Array]:
        counts = np.bincount(self._cells, minlength=len(self._polygons))
        return offsets_of(counts), np.argsort(self._cells, kind="stable")

    def _find(self, x: Array, numbers: Array, reach: float, rounding: float) -> list[Array]:
        rows, facets = self._candidates(x, reach)
        rows, *rest = self._nearest(x, rows, facets, reach, rounding)
        return [numbers[rows], *rest]

    def _nearest(
        self, x: Array, rows: Array, facets: Array, reach: float, rounding: float
    ) -> list[Array]:
        """Of some pairs of a point and a facet, the nearest for each point, if it is in reach."""
        relative, gaps = self._invert(facets, x[rows], reach, rounding)
        rows, facets, relative = (each[gaps <= 2 * reach] for each in (rows, facets, relative))
        cells = self._cells[facets]
        targets = x[rows]
        sides, t, feet, is_inside = nearest_on_boundary(self._polygons, cells, relative)
        on_boundary = self._geometry.locate(cells, self._origins[cells] + feet)
        nearest = on_boundary.copy()
        holders = cells[is_inside]
        in_chart = self._origins[holders] + relative[is_inside]
        nearest[is_inside] = self._geometry.locate(holders, in_chart)
        sides[np.linalg.norm(nearest - on_boundary, axis=1) > rounding] = -1
        gaps = np.linalg.norm(nearest - targets, axis=1)
        gaps[gaps <= rounding] = 0

        order = np.lexsort([self._geometry.cells.indices[cells], gaps, rows])
        best = order[(np.diff(rows[order], prepend=-1) > 0) & (gaps[order] <= reach)]
        return [each[best] for each in (rows, gaps, cells, relative, sides, t)]

    def _candidates(self, x: Array, reach: float) -> Array:
        """(2, pairs), each point with each facet whose box it is in or near."""
        points = KDTree(x)
        pairs = [np.zeros((2, 0), np.int64)]
        for facets, tree, radius in self._trees:
            close = points.sparse_distance_matrix(tree, radius + reach, output_type="ndarray")
            rows = close["i"]
            columns = facets[close["j"]]
            low, high = self._boxes[:, columns]
            is_near = ((x[rows] >= low - reach) & (x[rows] <= high + reach)).all(axis=1)
            pairs.append(np.stack([rows, columns])[:, is_near])
        return np.hstack(pairs)

    def _invert(
        self, facets: Array, x: Array, reach: float, rounding: float
    ) -> tuple[Array, Array]:
        """The chart coordinates, in each facet's box, whose images are nearest to x, and how near.

        This is the Gauss-Newton method. It halves a step that leads further away, or off the
        region where the chart is defined.
        """
        cells = self._cells[facets]
        if self._geometry.dim == 2:
            return x[:, :2] - self._origins[cells], np.abs(x[:, 2])
        best = self._starts[facets]
        (low, high) = self._chart_boxes[:, facets]
        trial = best.copy()
        gaps = np.full(len(x), np.inf)
        active = np.arange(len(x))
        for _ in range(_MAX_STEPS):
            position, inverse = self._linearize(cells[active], trial[active])
            misses = x[active] - position
            with np.errstate(all="ignore"):
                steps = np.einsum("pij,pj->pi", inverse, misses)
                distances = np.linalg.norm(misses, axis=1)
                is_better = (distances <= gaps[active] + rounding) & np.isfinite(steps).all(axis=1)
                least_gain = np.where(distances > 2 * reach, _STALL * distances, rounding / 16)
                is_done = np.abs(gaps[active] - distances) < least_gain
            better = active[is_better]
            worse = active[~is_better]
            best[better] = trial[better]
            gaps[better] = distances[is_better]
            trial[better] = np.clip(best[better] + steps[is_better], low[better], high[better])
            trial[worse] = (best[worse] + trial[worse]) / 2
            active = active[~is_done]
            if len(active) == 0:
                break
        return best, gaps

    def _linearize(self, cells: Array, relative: Array) -> tuple[Array, Array]:
        """The points in space (n, 3), and the matrices (n, 2, 3) that take steps to the chart."""
        every = self._geometry.cells
        table = np.empty((9, len(cells)))
        for rows in group_rows(every.charts[cells, None]):
            own = cells[rows]
            points = ChartPoints((self._origins[own] + relative[rows]).T, every.parameters[own].T)
            for row, values in zip(
                table, self._programs[every.charts[own[0]]](points), strict=True
            ):
                row[rows] = values
        return table[:3].T, table[3:].T.reshape(-1, 2, 3)


def search_of(geometry: Geometry, margin: float) -> PointSearch:
    """The mesh's `PointSearch` for a margin. It is made once, and lives as long as the mesh."""
    return geometry.kept(
        (PointSearch, margin), lambda: PointSearch(weakref.proxy(geometry), margin)
    )


def rounding_of(size: float, reach: float) -> float:
    """The rounding error of a distance, given a mesh's size and its largest coordinate, `reach`."""
    return 1e-13 * size + 2e-15 * reach


def inside(box: tuple[Array, Array], x: Array, reach: float) -> Array:
    """The rows of the points (n, 3) that are in a box, or within `reach` of it."""
    return np.flatnonzero(((x >= box[0] - reach) & (x <= box[1] + reach)).all(axis=1))


def _boxes(corners: Array, shares: Array) -> Array:
    """The lowest and highest points (2, facets, n) of facets with corners (4, facets, n)."""
    low = corners.min(axis=0)
    high = corners.max(axis=0)
    margins = (shares * np.linalg.norm(high - low, axis=1))[:, None]
    return np.stack([low - margins, high + margins])
