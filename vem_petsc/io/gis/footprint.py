"""The cells of a mesh, laid on the pixels of a file."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import MeshError, format_point
from vem_petsc.fem.points.tessellation import MAX_SUBDIVISIONS, bounds, tessellate
from vem_petsc.io.gis.maps import Conversion, is_geographic, parsed
from vem_petsc.io.gis.overlaps import overlaps
from vem_petsc.io.terrain.rasters import Frame
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective
from vem_petsc.parallel.rendezvous import anywhere
from vem_petsc.utilities.arrays import Array, offsets_of

ROUNDING = 1e-6
"""Shares of a cell below this are ignored, since rounding may push a cell over a pixel's edge."""

_SEGMENTS_PER_CURVE = 256
# Between two coordinate systems, cells are cut into parts of about this fraction of the mesh's
# size. Over such a part the conversion is nearly affine.
_PART_SIZE = 1 / 256


@dataclass(frozen=True)
class Grid:
    """Rows and columns of pixels, which may differ in size.

    Attributes:
        origin: The point of the file's map at which u and v are 0.
        steps: (2, 2), the vectors on that map of a unit of u, and of a unit of v.
        u_edges: The rising u of the edges of the columns.
        v_edges: The rising v of the edges of the rows.
    """

    origin: Array
    steps: Array
    u_edges: Array
    v_edges: Array

    @staticmethod
    def of(frame: Frame) -> "Grid":
        """The grid of a raster."""
        num_rows, num_columns = frame.shape
        u_edges = np.arange(num_columns + 1.0)
        v_edges = np.arange(num_rows + 1.0)
        return Grid(frame.origin, frame.steps, u_edges, v_edges)

    def bounds(self) -> Array:
        """The lowest and the highest corner (2, 2) of the grid on its map."""
        corners = [(u, v) for u in self.u_edges[[0, -1]] for v in self.v_edges[[0, -1]]]
        points = self.origin + np.array(corners) @ self.steps
        return np.array([points.min(axis=0), points.max(axis=0)])


class Shares(NamedTuple):
    """Pairs of a cell and a pixel, with the share of the cell's map area that is in the pixel.

    Rows and columns count from the start of the footprint's window. A pair may occur repeatedly.
    """

    cells: Array
    rows: Array
    columns: Array
    shares: Array


class Footprint:
    """This rank's cells on a grid. Making a footprint is collective, and so is `check_cover`.

    Attributes:
        rows: The rows of a window of the grid that holds the cells. It has at least one pixel.
        columns: The columns of that window.
    """

    def __init__(self, msh: Mesh, grid: Grid, conversion: Conversion) -> None:
        self._mesh = msh
        self._grid = grid
        self._conversion = conversion
        self._bounds = bounds(msh.comm, msh.geometry.cells.polygons.corners)
        parts, self._part_cells = self._parts()

        with collective(msh.comm):
            points = on_grid_map(conversion, grid, parts, np.mean(self._bounds, axis=0))
            in_grid = (points - grid.origin) @ np.linalg.inv(grid.steps)
            self._outlines = Polygons.straight(parts.offsets, in_grid)
            self._u_edges, self._columns = _repeated_round_the_globe(grid, conversion.file_wkt)

        map_areas = np.abs(parts.areas())
        part_shares = map_areas / np.bincount(self._part_cells, map_areas)[self._part_cells]
        self._shares_per_area = part_shares / np.abs(self._outlines.areas())

        self.rows = _window(grid.v_edges, in_grid[:, 1])
        columns = self._columns[_window(self._u_edges, in_grid[:, 0])]
        self.columns = slice(int(columns.min()), int(columns.max()) + 1)

    def shares(self) -> Iterator[Shares]:
        """All overlaps of cells and pixels, in portions."""
        for portion in overlaps(self._outlines, self._u_edges, self._grid.v_edges):
            yield Shares(
                cells=self._part_cells[portion.polygons],
                rows=portion.rows - self.rows.start,
                columns=self._columns[portion.columns] - self.columns.start,
                shares=portion.areas * self._shares_per_area[portion.polygons],
            )

    def check_cover(self, on_grid: Array, may_fill: bool) -> None:
        """Refuse a grid that misses the mesh, given the share of each cell that is on the grid.

        With `may_fill`, it is enough that the grid covers some of the mesh.
        """
        comm = self._mesh.comm
        is_touched = anywhere(comm, bool((on_grid > ROUNDING).any()))
        is_beyond = on_grid < 1 - ROUNDING
        with collective(comm):
            if not is_touched:
                raise MeshError(
                    f"the grid does not cover any of the mesh. {self._extents()}; check crs= and "
                    "file_crs=."
                )
            if is_beyond.any() and not may_fill:
                raise MeshError(
                    f"the grid does not cover the mesh near {self.place(is_beyond)}. "
                    f"{self._extents()}; use a larger grid, or give a value for the rest by fill=."
                )

    def place(self, is_chosen: Array) -> str:
        """Where the first of some cells is, for a message."""
        return format_point(self._mesh.geometry.cells.polygons.origins[is_chosen.argmax()])

    def _extents(self) -> str:
        grid_low, grid_high = map(format_point, self._grid.bounds())
        low, high = map(format_point, self._conversion.to_file(np.array(self._bounds)))
        return (
            f"In the file's coordinates, the grid reaches from {grid_low} to {grid_high}, and the "
            f"mesh from {low} to {high}"
        )

    def _parts(self) -> tuple[Polygons, Array]:
        """Straight polygons that make up the cells, and the cell of each. Collective."""
        geometry = self._mesh.geometry
        polygons = geometry.cells.polygons
        if not self._conversion.is_scaling:
            low, high = self._bounds
            part_size = _PART_SIZE * (high - low).max()
            longest_sides = np.zeros(len(polygons))
            np.maximum.at(longest_sides, polygons.owners, np.linalg.norm(polygons.chords, axis=1))
            counts = np.ceil(longest_sides / part_size).clip(1, MAX_SUBDIVISIONS).astype(np.int64)
            if anywhere(self._mesh.comm, bool((counts > 1).any())):
                tessellation = tessellate(geometry, counts)
                facets = tessellation.facets
                offsets = 4 * np.arange(len(facets) + 1)
                parts = Polygons.straight(offsets, tessellation.points[facets.ravel(), :2])
                return parts, tessellation.cells[facets[:, 0]]
        return straightened(polygons), np.arange(len(polygons))


def straightened(polygons: Polygons) -> Polygons:
    """The polygons, with each curved side replaced by a polyline that encloses the same area."""
    curved = polygons.off_chord
    points, _ = polygons.trace(curved, np.linspace(0, 1, _SEGMENTS_PER_CURVE + 1))
    # A parabola's segment has 4/3 of the area of the triangle in it, so every other point moves.
    chord_middles = (points[:, :-1:2] + points[:, 2::2]) / 2
    points[:, 1::2] += (points[:, 1::2] - chord_middles) / 3

    counts = np.ones(len(polygons.corners), np.int64)
    counts[curved] = _SEGMENTS_PER_CURVE
    offsets = offsets_of(counts)
    corners = polygons.corners.repeat(counts, axis=0)
    corners[offsets[curved, None] + np.arange(_SEGMENTS_PER_CURVE)] = points[:, :-1]
    return Polygons.straight(offsets[polygons.offsets], corners)


def on_grid_map(conversion: Conversion, grid: Grid, polygons: Polygons, middle: Array) -> Array:
    """The corners of polygons on a grid's map. `middle` is the middle of the whole mesh.

    Longitudes are moved by whole turns, so that the mesh is in one piece and nearest to the grid.
    """
    points = conversion.to_file(polygons.corners)
    if not is_geographic(conversion.file_wkt):
        return points

    turn = _full_turn(conversion.file_wkt)
    longitudes = points[:, 0]
    central = conversion.to_file(middle[None])[0, 0]
    if not conversion.is_scaling:
        longitudes -= turn * np.round((longitudes - central) / turn)
        if (np.abs(longitudes[polygons.following] - longitudes) > turn / 2).any():
            raise MeshError(
                "the mesh surrounds a pole of the grid; convert the grid to the mesh's coordinate "
                "system with gdalwarp."
            )
    longitudes += turn * np.round((grid.bounds()[:, 0].mean() - central) / turn)
    return points


def _full_turn(wkt: str) -> float:
    """360 degrees, in the unit of a geographic coordinate system."""
    _, radians = parsed(wkt).units_factor
    return round(2 * np.pi / radians, 9)


def _repeated_round_the_globe(grid: Grid, wkt: str) -> tuple[Array, Array]:
    """The edges of the columns, and the grid's column between each two edges.

    A grid that spans all longitudes is repeated on both sides, since a mesh may lie on its seam.
    """
    edges = grid.u_edges
    columns = np.arange(len(edges) - 1)
    is_rotated = grid.steps[0, 1] != 0 or grid.steps[1, 0] != 0
    if is_rotated or not is_geographic(wkt):
        return edges, columns

    period = _full_turn(wkt) / abs(grid.steps[0, 0])
    seam = edges[0] + period - np.diff(edges).min() / 2
    if edges[-1] < seam:
        return edges, columns
    starts = edges[edges < seam]  # Some files repeat their first column at the end.
    repeated = np.concatenate([starts - period, starts, starts + period, [edges[0] + 2 * period]])
    return repeated, np.tile(columns[: len(starts)], 3)


def _window(edges: Array, coordinates: Array) -> slice:
    """The intervals between some edges in which coordinates lie, or else the nearest interval."""
    if len(coordinates) == 0:
        return slice(0, 1)
    # The window gets a spare interval at each end, since clipping a cell rounds its coordinates.
    first, last = np.searchsorted(edges, [coordinates.min(), coordinates.max()]) + [-2, 0]
    first, last = np.clip([first, last], 0, len(edges) - 2)
    return slice(int(first), int(last) + 1)
