"""Check a user's `lines`, which are lists of points or shapely's geometries."""

import numbers
from collections.abc import Iterable
from typing import TypeAlias, cast

import numpy as np
import numpy.typing as npt
import shapely

from vem_petsc.errors import MeshError, format_point
from vem_petsc.utilities.arrays import Array

Line: TypeAlias = npt.ArrayLike | shapely.LineString | shapely.MultiLineString
Lines: TypeAlias = Line | Iterable[Line]


def checked_polylines(lines: Lines) -> dict[str, Array]:
    """The points (n, 2) of each polyline, under the name that error messages give it."""
    polylines = {}
    for number, line in enumerate(_listed(lines)):
        if isinstance(line, shapely.MultiLineString):
            for index, part in enumerate(line.geoms):
                polylines[f"part {index} of line {number}"] = part
        else:
            polylines[f"line {number}"] = line
    return {name: _checked_points(line, name) for name, line in polylines.items()}


def _listed(lines: Lines) -> list[Line]:
    """The lines as a list, also if there is only one."""
    if isinstance(lines, shapely.MultiLineString):
        return list(lines.geoms)
    if isinstance(lines, shapely.Geometry):
        return [lines]
    if isinstance(lines, str) or not np.iterable(lines):
        raise MeshError(f"lines must be lists of points or shapely's lines, not {lines!r}.")

    items = list(cast(Iterable[Line], lines))
    if items and _is_point(items[0]):
        return [cast(Line, items)]
    return items


def _is_point(item: object) -> bool:
    return np.iterable(item) and any(isinstance(x, numbers.Real) for x in item)


def _checked_points(line: Line, name: str) -> Array:
    if isinstance(line, shapely.LineString):
        line = shapely.get_coordinates(line)
    if isinstance(line, shapely.Geometry):
        raise MeshError(
            f"{name} must be a LineString, LinearRing or MultiLineString, not a {line.geom_type}; "
            "for the outline of a polygon, pass its boundary."
        )

    try:
        points: Array = np.asarray(line).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise MeshError(f"the points of {name} must be pairs of real numbers.") from None
    if points.ndim != 2 or points.shape[1] != 2:
        raise MeshError(f"the points of {name} must have shape (n, 2), not {points.shape}.")

    is_finite = np.isfinite(points).all(axis=1)
    if not is_finite.all():
        i = np.argmin(is_finite)
        raise MeshError(f"point {i} of {name} is not finite: {format_point(points[i])}.")
    if (points == points[:1]).all():
        present = f"only {format_point(points[0])}" if len(points) else "none"
        raise MeshError(f"{name} needs at least two different points, but has {present}.")
    return points
