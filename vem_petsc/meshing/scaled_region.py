"""A region as the meshers see it: straight-sided, near the origin and of about unit size.

This file also converts between our polygons, shapely's, and complex numbers.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import shapely

from vem_petsc.element.cell.interval import arc_bulges
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.errors import format_point
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.regions import Disk, Polygon, Region, Sector, region_from_shapely
from vem_petsc.utilities.arrays import Array, cross, offsets_of, unique_rows

_SLIT = 1e-6  # The angle by which the two sides of a slit are held apart while it is meshed.
_SAME_CORNER = 1e-14  # Corners that differ by less are one corner, computed in two ways.


@dataclass(frozen=True)
class ScaledRegion:
    """A region in working coordinates, (s - origin) / scale.

    Attributes:
        islands: The connected parts, as shapely polygons. Short chords replace an arc.
        corners: The corners in working coordinates, as complex numbers.
        true_corners: (n, 2), the corners in the chart, exact to the last bit.
        origin: The chart point at the working origin.
        scale: The chart length of a working unit.
        angle: The angle of the region's arc, which lies on the unit circle; 0 if there is none.
        has_slit: Whether the region is a sector whose two straight sides are held apart.
        lines: (n, 2), the complex ends of the inner segments that edges must follow. The ends are
            among the corners.
    """

    islands: Array
    corners: Array
    true_corners: Array
    origin: Array
    scale: float
    angle: float = 0.0
    has_slit: bool = False
    lines: Array = field(default_factory=lambda: np.zeros((0, 2), complex))

    @staticmethod
    def of(region: Region, num_cells: int) -> "ScaledRegion":
        """A user's region in working coordinates, with chords much shorter than a cell."""
        if isinstance(region, shapely.Geometry):
            region = region_from_shapely(region)
        if isinstance(region, Polygon):
            return _scaled_polygon(region._shape)
        if isinstance(region, Disk | Sector):
            return _scaled_round_region(region, num_cells)
        raise TypeError(
            "region must be a mesh.Polygon, Disk or Sector, or a polygon of shapely, "
            f"not {type(region).__name__}."
        )

    def describe(self, z: complex) -> str:
        """A point in working coordinates, as an error message gives it."""
        return format_point(self.origin + self.scale * np.array([z.real, z.imag]))

    def is_corner(self, points: Array) -> Array:
        """Whether each of the points (n, 2) is a corner."""
        return np.isin(as_complex(points), self.corners)

    def arcs(self, cells: Cells) -> Array:
        """Whether each side of a mesh of this region is a chord of the arc."""
        if not self.angle:
            return np.zeros(len(cells.vertices), bool)
        starts = cells.polygons.corners
        ends = starts[cells.polygons.following]

        # A chord of the arc is more tangential than radial, unlike a straight side of a sector.
        tangential = np.abs(cross(starts, ends))
        radial = np.abs(((ends - starts) * (ends + starts)).sum(axis=1)) / 2
        return (tangential > radial) & boundary_sides(cells)

    def to_chart(self, cells: Cells, curved: bool) -> Cells:
        """Map a mesh from working coordinates to the chart. If `curved`, chords become arcs."""
        polygons = cells.polygons
        arcs = np.flatnonzero(self.arcs(cells))
        arc_ends = polygons.following[arcs]
        z = as_complex(polygons.corners).copy()

        at_corners = np.flatnonzero(np.isin(z, self.corners))
        order = np.argsort(self.corners)
        region_corners = order[np.searchsorted(self.corners[order], z[at_corners])]

        is_on_arc = np.isin(cells.vertices, cells.vertices[[arcs, arc_ends]])
        z[is_on_arc] /= np.abs(z[is_on_arc])
        if self.has_slit:
            is_held_apart = np.abs(np.angle(z) + _SLIT) < _SLIT / 2
            z[is_held_apart] = np.abs(z[is_held_apart]) * np.exp(1j * (self.angle - 2 * math.pi))
        points = self.origin + self.scale * as_points(z)
        points[at_corners] = self.true_corners[region_corners]

        polygons = Polygons.straight(polygons.offsets, points)
        if curved:
            polygons = polygons.bend(arcs, arc_bulges(points[arcs], points[arc_ends]))
        _, vertices = unique_rows(cells.vertices[:, None])
        return Cells.plain(polygons, vertices)


def boundary_sides(cells: Cells) -> Array:
    """Whether each side has no neighbour among the cells, which are all on this rank."""
    _, edges = unique_rows(cells.edge_keys())
    return np.bincount(edges)[edges] == 1


def chord_angle(angle: float, num_cells: int) -> float:
    """The angle of a chord that is much shorter than the cells of a sector with the given angle."""
    cell_width = math.sqrt(angle / 2 / num_cells)
    return min(cell_width / 2, 0.1)


def as_complex(points: Array) -> Array:
    """Points (n, 2) as complex numbers, which can be sorted, compared and rotated."""
    return np.ascontiguousarray(points, float).view(complex)[:, 0]


def as_points(z: Array) -> Array:
    """Complex numbers as points (n, 2)."""
    return np.stack([z.real, z.imag], axis=-1)


def shapes_of(polygons: Polygons) -> Array:
    """Our polygons as an array of shapely's, with chords in place of curved sides."""
    if len(polygons) == 0:
        return np.zeros(0, object)
    return shapely.polygons(shapely.linearrings(polygons.corners, indices=polygons.owners))


def polygons_of(rings: Array) -> Polygons:
    """An array of shapely's rings as our polygons."""
    sizes = shapely.get_num_coordinates(rings)
    repeats = np.cumsum(sizes) - 1  # A ring of shapely ends with its first point again.
    corners = np.delete(shapely.get_coordinates(rings), repeats, axis=0)
    return Polygons.straight(offsets_of(sizes - 1), corners)


def _scaled_polygon(shape: shapely.Geometry) -> ScaledRegion:
    # The map to working coordinates must be free of rounding errors. So the scale is a power of
    # two, and the region is shifted only if it is far from the origin, where subtraction is exact.
    low, high = np.reshape(shape.bounds, (2, 2))
    is_far = np.minimum(np.abs(low), np.abs(high)) > 2 * (high - low)
    origin = np.where(is_far, low, 0.0)
    _, exponent = math.frexp((high - low).max())
    scale = 2.0**exponent

    moved = shapely.transform(shape, lambda points: (points - origin) / scale)
    islands = shapely.get_parts(shapely.remove_repeated_points(moved, _SAME_CORNER))
    corners = np.unique(as_complex(shapely.get_coordinates(islands)))
    islands = islands[~shapely.is_empty(islands)]
    return ScaledRegion(islands, corners, origin + scale * as_points(corners), origin, scale)


def _scaled_round_region(region: Disk | Sector, num_cells: int) -> ScaledRegion:
    angle = region.angle if isinstance(region, Sector) else 2 * math.pi
    fractions = np.linspace(0, 1, math.ceil(angle / chord_angle(angle, num_cells)) + 1)

    if isinstance(region, Disk):
        ring = np.exp(1j * angle * fractions[:-1])
        corners = np.zeros(0, complex)
        true_corners = np.zeros((0, 2))
    else:
        ring = np.append(0, np.exp(1j * min(angle, 2 * math.pi - _SLIT) * fractions))
        corners = ring[[0, 1, -1]]
        true_corners = as_points(region.radius * np.array([0, 1, _end_of_arc(angle)]))

    islands = shapely.polygons(as_points(ring)[None])
    has_slit = isinstance(region, Sector) and angle > 2 * math.pi - _SLIT
    return ScaledRegion(islands, corners, true_corners, np.zeros(2), region.radius, angle, has_slit)


def _end_of_arc(angle: float) -> complex:
    """The point of the unit circle at an angle. At a multiple of π/2 it is exactly on an axis."""
    point = as_points(np.exp(1j * angle))
    point[np.abs(point) < 1e-15 * angle] = 0
    return complex(*point)
