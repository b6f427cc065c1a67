"""Points and cells from netCDF's variables, on a sphere or in a plane."""

import dataclasses
import math
from typing import Any

import numpy as np
from scipy.special import cosdg, sindg

from vem_petsc.errors import MeshError
from vem_petsc.io.parsing.netcdf import attribute, reals
from vem_petsc.io.parsing.text import integers
from vem_petsc.io.raw_mesh import RawMesh
from vem_petsc.utilities.arrays import Array, offsets_of

_RADII = "sphere_radius", "earth_radius", "radius", "semi_major_axis"
_ROUND = 1e-6  # The spread of radii that single precision leaves on a sphere.


def needed(file: Any, name: str) -> Any:
    """A variable without which there is no mesh."""
    if name not in file.variables:
        raise MeshError(f"the mesh needs the variable {name!r}, which is missing.")
    return file[name]


def units_of(variable: Any) -> str:
    """A variable's units in small letters, or "" if it has none."""
    return str(attribute(variable, "units")).strip().lower()


def in_degrees(variable: Any) -> Array:
    """Angles, which are in degrees unless their units say radians."""
    values = reals(variable)
    return np.degrees(values) if units_of(variable).startswith("rad") else values


def directions(longitude: Array, latitude: Array) -> Array:
    """Unit vectors, which are equal to the last digit at a pole and across the date line."""
    for value in latitude[np.abs(latitude) > 90 * (1 + _ROUND)][:1]:
        raise MeshError(f"the latitude {value:g} is beyond a pole; correct the names or the units.")
    longitude = longitude % 360
    latitude = latitude.clip(-90, 90)
    across = cosdg(latitude)
    return np.stack([across * cosdg(longitude), across * sindg(longitude), sindg(latitude)], axis=1)


def stated_radius(file: Any, *variables: Any) -> float | None:
    """The sphere's radius, if an attribute of the file, a variable or a grid mapping gives it."""
    mappings = file.get_variables_by_attributes(grid_mapping_name=lambda name: name is not None)
    stated = (attribute(owner, key, 0) for key in _RADII for owner in (file, *variables, *mappings))
    return next((radius for radius in map(float, stated) if 0 < radius < math.inf), None)


def radius_of(points: Array, stated: float | None) -> float | None:
    """If the points lie on a sphere about the origin, its stated or else its measured radius."""
    radii = np.linalg.norm(points, axis=1)
    is_round = points.shape[1] == 3 and np.ptp(radii) <= _ROUND * radii.max()
    return (stated or float(radii.mean())) if is_round and np.ptp(points, axis=0).all() else None


def polygons(points: Array, sizes: Array, nodes: Array, base: int, radius: float | None) -> RawMesh:
    """Cells from their sizes and their nodes, end to end. With a radius, they lie on a sphere."""
    if (sizes < 3).any():
        raise MeshError(f"cell {np.argmax(sizes < 3)} has fewer than three vertices.")
    if radius is not None:
        points = points * (radius / np.linalg.norm(points, axis=1, keepdims=True))
    nodes = integers(nodes, "the points of cells")
    elements = RawMesh.polygons(points, offsets_of(sizes), nodes, base)
    elements.check_nodes()
    return dataclasses.replace(elements, radius=radius)
