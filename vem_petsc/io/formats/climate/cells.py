"""Points and cells from netCDF's variables, on a sphere or in a plane."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.file_mesh import FileMesh, before_padding
from vem_petsc.io.formats.coordinates import from_geographic
from vem_petsc.io.parsing.netcdf import attribute, read_floats
from vem_petsc.io.parsing.text import integers
from vem_petsc.utilities.arrays import Array, offsets_of

if TYPE_CHECKING:
    from netCDF4 import Dataset, Variable

ANGLE_UNITS = ("deg", "rad")
"""The prefixes by which a unit's name is recognised as degrees or radians."""

_RADIUS_ATTRIBUTES = ("sphere_radius", "earth_radius", "radius", "semi_major_axis")
_SINGLE_PRECISION = 1e-6  # The relative error to allow in numbers that may be stored as float32.


def required(file: Dataset, name: str) -> Variable:
    """A variable without which there is no mesh."""
    if name not in file.variables:
        raise MeshError(f"the mesh needs the variable {name!r}, which is missing.")
    return file[name]


def units_of(variable: Variable) -> str:
    """A variable's units in lower case, or "" if it has none."""
    return str(attribute(variable, "units")).strip().lower()


def in_degrees(variable: Variable) -> Array:
    """The angles in a variable, in degrees. The file has degrees, unless its units say radians."""
    values = read_floats(variable)
    return np.degrees(values) if units_of(variable).startswith("rad") else values


def on_unit_sphere(longitude: Array, latitude: Array) -> Array:
    """The points (n, 3) at some longitudes and latitudes in degrees.

    All longitudes give exactly the same point at a pole, and so do longitudes that are 360° apart.
    """
    is_beyond_pole = np.abs(latitude) > 90 * (1 + _SINGLE_PRECISION)
    if is_beyond_pole.any():
        value = latitude[is_beyond_pole][0]
        raise MeshError(f"the latitude {value:g} is beyond a pole; correct the names or the units.")
    return from_geographic(1.0, longitude % 360, latitude.clip(-90, 90))


def stated_radius(file: Dataset, *variables: Variable) -> float | None:
    """The sphere's radius, if an attribute of the file, a variable or a grid mapping gives it."""
    grid_mappings = file.get_variables_by_attributes(
        grid_mapping_name=lambda name: name is not None
    )
    owners: list[Dataset | Variable] = [file, *variables, *grid_mappings]
    for name in _RADIUS_ATTRIBUTES:
        for owner in owners:
            radius = float(attribute(owner, name, 0))
            if 0 < radius < math.inf:
                return radius
    return None


def sphere_radius(points: Array, stated: float | None) -> float | None:
    """The radius of the sphere about the origin that the points lie on, or None if there is none.

    A `stated` radius takes the place of the measured one.
    """
    if points.shape[1] != 3:
        return None
    radii = np.linalg.norm(points, axis=1)
    is_round = np.ptp(radii) <= _SINGLE_PRECISION * radii.max()
    is_flat = not np.ptp(points, axis=0).all()  # Points on a circle are round too.
    if is_flat or not is_round:
        return None
    return stated or float(radii.mean())


def is_corner(table: Array, base: int) -> Array:
    """A mask of the corners in a padded connectivity table, which has a row for each cell.

    A short row is padded with NaN, with numbers below the first index `base`, or with copies of its
    last corner.
    """
    is_padding = ~(table >= base)
    is_padding[:, 1:] |= table[:, 1:] == table[:, :-1]
    return before_padding(is_padding)


def polygons(
    points: Array, sizes: Array, nodes: Array, base: int, radius: float | None
) -> FileMesh:
    """The mesh of some polygons.

    Args:
        points: (points, 2 or 3).
        sizes: The number of corners of each cell.
        nodes: The corners of all cells, end to end.
        base: The index of the first point.
        radius: The radius of a sphere onto which the points are projected, or None.
    """
    is_short = sizes < 3
    if is_short.any():
        raise MeshError(f"cell {np.argmax(is_short)} has fewer than three vertices.")
    if radius is not None:
        points = points * (radius / np.linalg.norm(points, axis=1, keepdims=True))

    nodes = integers(nodes, "the points of cells")
    mesh = FileMesh.polygons(points, offsets_of(sizes), nodes, base)
    mesh.check_nodes()
    return dataclasses.replace(mesh, radius=radius)
