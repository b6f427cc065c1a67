"""The regions of the chart plane that users can mesh: disks, sectors and polygons."""

import math
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import shapely

from vem_petsc.errors import MeshError, format_point
from vem_petsc.utilities.arrays import Array


def checked_count(count: object, what: str) -> int:
    """A user's count as a positive int. `what` names the count in an error message."""
    if not isinstance(count, numbers.Integral) or int(count) < 1:
        raise MeshError(f"{what} must be a positive integer, not {count!r}.")
    return int(count)


@dataclass(frozen=True)
class Disk:
    """The disk about the origin, bounded by a true circle."""

    radius: float = 1.0

    def __post_init__(self) -> None:
        _check_radius(self.radius)

    @property
    def area(self) -> float:
        """The area in the chart plane."""
        return math.pi * self.radius**2


@dataclass(frozen=True)
class Sector:
    """The part of a disk from the positive s₁ axis counter-clockwise to `angle`, in radians.

    At 2π it is a disk with a slit, whose two sides are both boundary.
    """

    angle: float
    radius: float = 1.0

    def __post_init__(self) -> None:
        _check_radius(self.radius)
        if not (isinstance(self.angle, numbers.Real) and 0 < self.angle <= 2 * math.pi):
            raise MeshError(
                f"the angle must be in radians, above 0 and at most 2π, not {self.angle!r}."
            )

    @property
    def area(self) -> float:
        """The area in the chart plane."""
        return self.angle * self.radius**2 / 2


class Polygon:
    """A region with straight sides, convex or not.

    Args:
        corners: (n, 2), in order around the region, in either direction.
        holes: The corners of each hole, likewise.
    """

    def __init__(self, corners: npt.ArrayLike, holes: Iterable[npt.ArrayLike] = ()) -> None:
        shell = _checked_ring(corners, "the polygon")
        rings = [_checked_ring(hole, f"hole {i}") for i, hole in enumerate(holes)]
        self._shape = _checked_shape(shapely.Polygon(shell, rings))

    @property
    def area(self) -> float:
        """The area in the chart plane."""
        return self._shape.area

    def __repr__(self) -> str:
        num_parts = len(shapely.get_parts(self._shape))
        num_rings = len(rings_of(self._shape))
        num_corners = shapely.get_num_coordinates(self._shape) - num_rings
        return f"<Polygon: {num_corners} corners, {num_parts} parts, {num_rings - num_parts} holes>"


Region = Disk | Polygon | Sector | shapely.Polygon | shapely.MultiPolygon


def region_from_shapely(geometry: shapely.Polygon | shapely.MultiPolygon) -> Polygon:
    """A region from a shapely polygon, or from a multipolygon of several islands."""
    if not isinstance(geometry, shapely.Polygon | shapely.MultiPolygon):
        raise MeshError(f"a region needs a Polygon or MultiPolygon, not {type(geometry).__name__}.")
    region = Polygon.__new__(Polygon)
    region._shape = _checked_shape(shapely.force_2d(geometry))
    return region


def rings_of(shape: shapely.Geometry) -> Array:
    """The outer rings and the holes of a shapely polygon or multipolygon."""
    return shapely.get_rings(shapely.get_parts(shape))


def _check_radius(radius: float) -> None:
    if not (isinstance(radius, numbers.Real) and 0 < radius < math.inf):
        raise MeshError(f"the radius must be positive and finite, not {radius!r}.")


def _checked_ring(corners: npt.ArrayLike, name: str) -> Array:
    try:
        ring = np.array(corners, float)
    except (TypeError, ValueError):
        raise MeshError(f"the corners of {name} must be pairs of numbers.") from None
    if ring.ndim != 2 or ring.shape[1] != 2:
        raise MeshError(f"the corners of {name} must have shape (n, 2), not {ring.shape}.")
    not_finite = np.flatnonzero(~np.isfinite(ring).all(axis=1))
    if len(not_finite):
        raise MeshError(f"corner {not_finite[0]} of {name} is not finite.")
    if len(np.unique(ring, axis=0)) < 3:
        raise MeshError(f"{name} needs at least three different corners.")
    return ring


def _checked_shape(shape: shapely.Geometry) -> shapely.Geometry:
    """Refuse an invalid shape, and orient a valid one so that it is to the left of every ring."""
    if shape.is_empty:
        raise MeshError("the region is empty.")
    if not shape.is_valid:
        # The reason has a form such as "Self-intersection[0.5 1]".
        fault, *place = re.split(r"[\[\]]", shapely.is_valid_reason(shape))
        near = ""
        if place:
            near = f" near {format_point(map(float, place[0].split()))}"
        raise MeshError(
            f"the region is not valid: {fault.lower()}{near}; list the corners in order around "
            "it, and keep the holes inside it and apart."
        )
    return shapely.orient_polygons(shape)
