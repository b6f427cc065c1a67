"""A region as the meshers see it: straight-sided, near the origin and of about unit size."""

import math
from dataclasses import dataclass

import numpy as np
import shapely

from vem_petsc.element.cell.interval import arc_bulges
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.regions import Disk, Polygon, Region, Sector
from vem_petsc.utilities.arrays import Array, cross, offsets_of, unique_rows

_SLIT = 1e-6  # The angle by which the lips of a slit are held apart while it is meshed.
_SAME_CORNER = 1e-14  # Corners that differ by less are one corner, computed in two ways.


@dataclass(frozen=True)
class ScaledRegion:
    """A region in working coordinates, (s - origin) / scale.

    Attributes:
        islands: Its connected parts, as shapely polygons. Short chords stand for an arc.
        corners: Its corners, as complex numbers.
        true_corners: The same in the chart, (n, 2), to the last bit.
        origin: The chart point at the working origin.
        scale: The chart length of a working unit.
        angle: The angle of its arc, which lies on the unit circle; 0 if it has none.
    """

    islands: Array
    corners: Array
    true_corners: Array
    origin: Array
    scale: float
    angle: float = 0.0

    @staticmethod
    def of(region: Region, num_cells: int) -> "ScaledRegion":
        """The outline of a region, with chords much shorter than a cell."""
        if isinstance(region, Polygon):
            return _straight_outline(region._shape)
        if isinstance(region, Disk | Sector):
            return _round_outline(region, num_cells)
        raise TypeError(
            f"region must be a mesh.Polygon, Disk or Sector, not {type(region).__name__}."
        )

    def is_corner(self, points: Array) -> Array:
        """Whether each of the points (n, 2) is a corner."""
        return np.isin(as_complex(points), self.corners)

    def arcs(self, cells: Cells) -> Array:
        """Whether each side of a mesh of the outline stands for a part of its arc."""
        if not self.angle:
            return np.zeros(len(cells.vertices), bool)
        start = cells.polygons.corners
        end = start[cells.polygons.following]
        is_across = np.abs(cross(start, end)) > np.abs(((end - start) * (end + start)).sum(1)) / 2
        return is_across & boundary_sides(cells)

    def to_chart(self, cells: Cells, curved: bool) -> Cells:
        """Take a mesh of the outline to the region itself."""
        polygons = cells.polygons
        arcs = np.flatnonzero(self.arcs(cells))
        z = as_complex(polygons.corners).copy()
        order = np.argsort(self.corners)
        at_corner = np.flatnonzero(np.isin(z, self.corners))
        which = order[np.searchsorted(self.corners[order], z[at_corner])]

        on_rim = np.isin(cells.vertices, cells.vertices[[arcs, polygons.following[arcs]]])
        z[on_rim] /= np.abs(z[on_rim])
        if len(self.corners) and self.angle > 2 * math.pi - _SLIT:
            on_lip = np.abs(np.angle(z) + _SLIT) < _SLIT / 2
            z[on_lip] = np.abs(z[on_lip]) * np.exp(1j * (self.angle - 2 * math.pi))
        points = self.origin + self.scale * as_points(z)
        points[at_corner] = self.true_corners[which]

        polygons = Polygons.straight(polygons.offsets, points)
        if curved:
            bulges = arc_bulges(points[arcs], points[polygons.following[arcs]])
            polygons = polygons.bend(arcs, bulges)
        return Cells.plain(polygons, unique_rows(cells.vertices[:, None])[1])


def boundary_sides(cells: Cells) -> Array:
    """Whether each side of a whole mesh has no neighbour."""
    edges = unique_rows(cells.edge_keys())[1]
    return np.bincount(edges)[edges] == 1


def as_complex(points: Array) -> Array:
    """Points (n, 2) as complex numbers, which can be sorted, compared and turned."""
    return np.ascontiguousarray(points, float).view(complex)[:, 0]


def as_points(z: Array) -> Array:
    """Complex numbers as points (n, 2)."""
    return np.stack([z.real, z.imag], axis=-1)


def shapes_of(polygons: Polygons) -> Array:
    """The polygons of the chords, for shapely."""
    if len(polygons) == 0:
        return np.zeros(0, object)
    return shapely.polygons(shapely.linearrings(polygons.corners, indices=polygons.owners))


def polygons_of(rings: Array) -> Polygons:
    """The polygons of shapely's rings."""
    sizes = shapely.get_num_coordinates(rings)
    closed = shapely.get_coordinates(rings)
    return Polygons.straight(offsets_of(sizes - 1), np.delete(closed, np.cumsum(sizes) - 1, 0))


def _straight_outline(shape: shapely.Geometry) -> ScaledRegion:
    low, high = np.reshape(shape.bounds, (2, 2))
    # A shift that could round is not needed, and a power of two scales without rounding.
    is_far = np.minimum(np.abs(low), np.abs(high)) > 2 * (high - low)
    origin = np.where(is_far, low, 0.0)
    scale = 2.0 ** math.frexp((high - low).max())[1]
    moved = shapely.transform(shape, lambda points: (points - origin) / scale)
    islands = shapely.get_parts(shapely.remove_repeated_points(moved, _SAME_CORNER))
    corners = np.unique(as_complex(shapely.get_coordinates(islands)))
    islands = islands[~shapely.is_empty(islands)]
    return ScaledRegion(islands, corners, origin + scale * as_points(corners), origin, scale)


def _round_outline(region: Disk | Sector, num_cells: int) -> ScaledRegion:
    angle = region.angle if isinstance(region, Sector) else 2 * math.pi
    chord = min(math.sqrt(angle / 2 / num_cells) / 2, 0.1)
    steps = np.linspace(0, 1, math.ceil(angle / chord) + 1)
    if isinstance(region, Disk):
        ring = np.exp(1j * angle * steps[:-1])
        corners = steps[:0] + 0j
        true_corners = steps[:0]
    else:
        ring = np.append(0, np.exp(1j * min(angle, 2 * math.pi - _SLIT) * steps))
        end = np.exp(1j * angle)
        end = complex(*(0 if abs(x) < 1e-15 * angle else x for x in (end.real, end.imag)))
        corners = ring[[0, 1, -1]]
        true_corners = region.radius * np.array([0, 1, end])
    islands = shapely.polygons(as_points(ring)[None])
    return ScaledRegion(
        islands, corners, as_points(true_corners), np.zeros(2), region.radius, angle
    )
