"""Cartesian coordinates from cylindrical and spherical ones, with angles in degrees.

SciPy's `cosdg` and `sindg` are exact at multiples of 90°, so points on an axis stay on it.
"""

import numpy as np
from scipy.special import cosdg, sindg

from vem_petsc.utilities.arrays import Array


def from_cylindrical(radius: Array, azimuth: Array, height: Array) -> Array:
    """The points (n, 3) with the given distances from the z axis, angles about it, and z."""
    return np.column_stack([radius * cosdg(azimuth), radius * sindg(azimuth), height])


def from_geographic(radius: Array | float, longitude: Array, latitude: Array) -> Array:
    """The points (n, 3) with a given radius, longitude, and latitude above the xy plane."""
    return from_cylindrical(radius * cosdg(latitude), longitude, radius * sindg(latitude))


def from_spherical(radius: Array, polar_angle: Array, azimuth: Array) -> Array:
    """The points (n, 3) with a given radius, polar angle from the z axis, and azimuth."""
    return from_cylindrical(radius * sindg(polar_angle), azimuth, radius * cosdg(polar_angle))
