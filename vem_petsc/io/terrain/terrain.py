"""An elevation model in metres, as a chart and a region that are ready to be meshed."""

import functools
import itertools

import numpy as np
import numpy.typing as npt
import shapely
from ufl.core.expr import Expr

from vem_petsc.element.derivatives import VALUE
from vem_petsc.io.terrain.elevation import elevation
from vem_petsc.io.terrain.rasters import Raster, as_wkt
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.meshing.regions import Polygon, region_from_shapely
from vem_petsc.surface.chart import Chart
from vem_petsc.surface.spline import Georeference, Spline, SplineChart
from vem_petsc.utilities.arrays import Array

_EDGE_TOLERANCE = 1e-6  # A point within this many pixels of the region counts as inside it.


class Terrain:
    """A landscape in metres. Make one with `read_terrain`.

    Attributes:
        chart: The Monge chart (x, y, height) of a smooth spline through the pixels' centres.
        scale: x and y are the map's coordinates times these two numbers.
        bounds: The least x and y of the grid, and then the greatest x and y.
        crs: The file's coordinate system, as rasterio gives it, or None.
    """

    def __init__(self, raster: Raster, scale: Array, smoothing: float, simplify: float) -> None:
        self.scale = (float(scale[0]), float(scale[1]))
        self.crs = raster.crs
        self._frame = raster.frame
        self._origin = raster.origin * scale[:2]
        self._steps = raster.steps * scale[:2]
        self._has_data = ~np.isnan(raster.values)
        self._simplify = simplify

        heights = raster.values * scale[2]
        self._spline = Spline.through(heights, self._origin, self._steps, smoothing)
        self._spline.georeference = Georeference(as_wkt(raster.crs), self.scale)
        self.chart: Chart = SplineChart(self._spline)

        num_rows, num_columns = raster.values.shape
        frame = shapely.box(0, 0, num_columns, num_rows)
        self.bounds: tuple[float, ...] = self._in_metres(frame).bounds

    @functools.cached_property
    def region(self) -> Polygon:
        """The pixels that have data, with holes and islands, as a region for the meshers."""
        return region_from_shapely(self.outline)

    def height(self, x: npt.ArrayLike, y: npt.ArrayLike) -> Array | float:
        """The height at numbers or arrays x and y, all in metres.

        The height is NaN outside `region`, where there is no data. Where a simplified region cuts
        across a gap in the data, the height is that of `chart`.
        """
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        with np.errstate(invalid="ignore"):
            column, row = self._spline.pixels(x, y)
            heights = self._spline.evaluate(x, y, [VALUE])[0]

        # A point on the edge between pixels is inside if any of those pixels has data.
        is_inside = np.zeros(x.shape, bool)
        for down, right in itertools.product([-_EDGE_TOLERANCE, _EDGE_TOLERANCE], repeat=2):
            is_inside |= self._has_data_at(row + down, column + right)

        if self._simplify:
            is_in_gap = ~is_inside & np.isfinite(heights)
            points = shapely.points(x[is_in_gap], y[is_in_gap])
            distance = _EDGE_TOLERANCE * np.abs(self._steps).max()
            is_inside[is_in_gap] = shapely.dwithin(self.outline, points, distance)
        return np.where(is_inside, heights, np.nan)[()]  # For numbers x and y, this is a number.

    def elevation(self, msh: Mesh) -> Expr:
        """The height as a UFL expression on a plane mesh, such as the bed of a flood. Collective.

        It is the spline of `chart`, with its derivatives, at the mesh's x and y in metres. Like the
        chart, it bridges any gaps in the data.
        """
        return elevation(self._spline, msh)

    @functools.cached_property
    def outline(self) -> shapely.Geometry:
        """`region` as a geometry of shapely, with which catchments and rivers can be clipped."""
        # Find the runs of pixels with data in each row. `_has_data` changes at both ends of a run.
        changes = np.diff(self._has_data, axis=1, prepend=False, append=False)
        rows, columns = np.nonzero(changes)
        run_rows = rows[::2]
        runs = shapely.box(columns[::2], run_rows, columns[1::2], run_rows + 1)

        # Remove needless corners in the pixels' coordinates, where they are exactly collinear.
        in_pixels = shapely.simplify(shapely.union_all(runs), 0)
        outline = self._in_metres(in_pixels)
        if self._simplify:
            simplified = shapely.simplify(outline, self._simplify)
            outline = shapely.make_valid(simplified, method="structure", keep_collapsed=False)
        shapely.prepare(outline)
        return outline

    def _has_data_at(self, row: Array, column: Array) -> Array:
        """Whether some points, in fractional rows and columns, are on pixels that have data."""
        num_rows, num_columns = self._has_data.shape
        is_on_grid = (row >= 0) & (row < num_rows) & (column >= 0) & (column < num_columns)
        pixel_row = np.where(is_on_grid, row, 0).astype(np.int64)
        pixel_column = np.where(is_on_grid, column, 0).astype(np.int64)
        return is_on_grid & self._has_data[pixel_row, pixel_column]

    def _in_metres(self, geometry: shapely.Geometry) -> shapely.Geometry:
        """Transform a geometry from columns and rows to x and y."""
        return shapely.transform(geometry, lambda pixels: self._origin + pixels @ self._steps)
