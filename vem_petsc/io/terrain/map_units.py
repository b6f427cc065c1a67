"""Convert the units of an elevation model to metres.

A *projected* map has x and y in a unit of length. A *geographic* map has longitude and latitude,
which we scale by the lengths that a degree has at the middle of the map. Either way, lengths on the
map differ somewhat from those on the ground, and that relative error is the *distortion*.

Facts about a coordinate system are taken from its description in well-known text (WKT).
"""

import math
import re
from typing import NamedTuple

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.terrain.rasters import Raster
from vem_petsc.utilities.arrays import Array

# The size of each unit, in metres or radians. A key is a pattern for the unit's name, which is
# first put in lower case and stripped of blanks, _ and -.
_LENGTH_UNITS = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1e3,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 1e-3,
    r"ft|(international)?(foot|feet)": 0.3048,
    r"us(survey)?(ft|foot|feet)|(ft|foot)us": 1200 / 3937,
}
_ANGLE_UNITS = {
    r"dd|deg|(decimal)?degrees?": math.radians(1),
    r"ds|arcseconds?": math.radians(1 / 3600),
}

_WGS84_RADIUS = 6378137.0  # At the equator, in metres.
_WGS84_FLATTENING = 1 / 298.257223563
_MAX_LATITUDE = 91  # In degrees. The edge of a global grid may lie a little beyond a pole.

# A map that states no units is unlikely to be in metres if its pixels are smaller, or its mean
# slope is larger, than these bounds.
_SMALLEST_PLAUSIBLE_PIXEL = 0.02
_STEEPEST_PLAUSIBLE_SLOPE = 10.0

_WKT_DEPTH_AXIS = re.compile(r'AXIS\["[^"]*",\s*DOWN', re.IGNORECASE)
_WKT_VERTICAL_UNIT = re.compile(r'VERT_?CR?S\[.*?UNIT\["[^"]*",\s*(?P<metres>[\d.eE+-]+)')
_WKT_ELLIPSOID = re.compile(
    r'(?:SPHEROID|ELLIPSOID)\["[^"]*",(?P<radius>[\d.eE+]+),(?P<inverse_flattening>[\d.eE+]+)'
)
_WKT_BASE_OF_PROJECTION = re.compile(r"GEOGCS\[.*(?=,PROJECTION\[)")


class MapScale(NamedTuple):
    """The conversion of a raster to metres.

    Attributes:
        metres: (3,), the metres in a unit of x, of y, and of the values. The last is negative if
            the values are depths.
        distortion: The relative error of the lengths on the map.
    """

    metres: Array
    distortion: float


class _MapUnit(NamedTuple):
    """The unit of x and y. Its `size` is in radians if it is an angle, and otherwise in metres."""

    size: float
    is_angle: bool


def map_scale(raster: Raster, units: str | None, height_units: str | None) -> MapScale:
    """The conversion of a raster to metres. At least one pixel must have data.

    Args:
        raster: The raster.
        units: The user's name for the unit of x and y, which overrides the file's.
        height_units: The user's name for the unit of the heights, which overrides the file's.
    """
    unit = _map_unit(raster, units)
    vertical = _height_unit(raster, height_units, unit)
    if _WKT_DEPTH_AXIS.search(_wkt(raster)):
        vertical = -vertical

    corners = _corners(raster)
    middle = corners.mean(axis=0)
    if not unit.is_angle:
        distortion = 0.0 if units else _projection_distortion(raster, middle, unit.size)
        return MapScale(np.array([unit.size, unit.size, vertical]), distortion)

    latitudes = np.append(middle[1], corners[:, 1]) * unit.size  # That of the middle comes first.
    highest = np.degrees(np.abs(latitudes).max())
    if highest > _MAX_LATITUDE:
        raise MeshError(
            f'the grid reaches latitude {highest:g}, so it is not in degrees; give units="metre".'
        )
    eastward, northward = _metres_per_radian(raster, latitudes) * unit.size
    distortion = float(np.abs(eastward / eastward[0] - 1).max())
    return MapScale(np.array([eastward[0], northward[0], vertical]), distortion)


def metres_in(name: str) -> float | None:
    """The metres in a unit of length, or None if the name is that of no such unit."""
    return _size_of_unit(name, _LENGTH_UNITS)


def _corners(raster: Raster) -> Array:
    """The four corners (4, 2) of a raster on its map."""
    num_rows, num_columns = raster.values.shape
    pixels = np.array([[0, 0], [0, num_rows], [num_columns, 0], [num_columns, num_rows]])
    return raster.origin + pixels @ raster.steps


def _wkt(raster: Raster) -> str:
    return "" if raster.crs is None else raster.crs.to_wkt()


def _size_of_unit(name: str, units: dict[str, float]) -> float | None:
    """The size of the unit called `name`, or None if it is not among `units`."""
    word = re.sub(r"[\s_-]", "", str(name).lower())
    for pattern, size in units.items():
        if re.fullmatch(pattern, word):
            return size
    return None


def _map_unit(raster: Raster, units: str | None) -> _MapUnit:
    """The unit that the user names, or else the file's, or else the metre."""
    name = units or raster.units
    if name:
        if radians := _size_of_unit(name, _ANGLE_UNITS):
            return _MapUnit(radians, is_angle=True)
        if metres := _size_of_unit(name, _LENGTH_UNITS):
            return _MapUnit(metres, is_angle=False)
        raise MeshError(f'{name!r} is no known unit; give units="metre", "foot" or "degree".')

    if raster.crs is not None:
        crs_unit_name, size = raster.crs.units_factor
        if crs_unit_name != "unknown":
            return _MapUnit(size, is_angle=raster.crs.is_geographic)

    if _looks_like_degrees(raster):
        raise MeshError(
            f"the pixel size {np.abs(raster.steps).max():g} looks like degrees, but nothing states "
            'the units; give units="degree" or units="metre", or add the coordinate system.'
        )
    return _MapUnit(1.0, is_angle=False)


def _looks_like_degrees(raster: Raster) -> bool:
    """Whether a raster fits the range of longitude and latitude, and is implausible in metres."""
    pixel = np.abs(raster.steps).max()
    exceeds_the_globe = (np.abs(_corners(raster)) > np.array([360, 90]) + pixel).any()
    if pixel > 1 or exceeds_the_globe:
        return False
    if pixel < _SMALLEST_PLAUSIBLE_PIXEL:
        return True

    # The differences in height between all pairs of neighbouring pixels.
    rises = np.concatenate([np.abs(np.diff(raster.values, axis=axis)).ravel() for axis in (0, 1)])
    num_rises = np.isfinite(rises).sum()
    return np.nansum(rises) > _STEEPEST_PLAUSIBLE_SLOPE * pixel * num_rises


def _height_unit(raster: Raster, height_units: str | None, map_unit: _MapUnit) -> float:
    """The metres in a unit of the values.

    The unit is the user's, or else the band's, or else that of a vertical coordinate system. If
    nothing states one, we assume metres, unless the map has another unit of length.
    """
    name = height_units or raster.height_units
    metres = _size_of_unit(name, _LENGTH_UNITS) if name else None
    if metres:
        return metres

    vertical_unit = _WKT_VERTICAL_UNIT.search(_wkt(raster))
    if vertical_unit and not height_units:
        return float(vertical_unit["metres"])

    if name:
        cause = f"{name!r} is no known unit"
    elif not map_unit.is_angle and map_unit.size != 1:
        cause = "the map is not in metres"
    else:
        return 1.0
    raise MeshError(
        f'the unit of the heights is unclear, since {cause}; give height_units="metre" or "foot".'
    )


def _metres_per_radian(raster: Raster, latitudes: Array) -> Array:
    """The lengths (2, n) of a radian of longitude and of latitude, at n latitudes in radians.

    They are the radius of the parallel, and the radius of curvature of the meridian, on the map's
    ellipsoid. The default is WGS 84.
    """
    radius = _WGS84_RADIUS
    flattening = _WGS84_FLATTENING
    ellipsoid = _WKT_ELLIPSOID.search(_wkt(raster))
    if ellipsoid:
        radius = float(ellipsoid["radius"])
        inverse_flattening = float(ellipsoid["inverse_flattening"])
        flattening = 1 / inverse_flattening if inverse_flattening else 0.0  # 0 means a sphere.

    eccentricity_squared = flattening * (2 - flattening)
    root = np.sqrt(1 - eccentricity_squared * np.sin(latitudes) ** 2)
    parallel = np.cos(latitudes) / root
    meridian = (1 - eccentricity_squared) / root**3
    return radius * np.array([parallel, meridian])


def _projection_distortion(raster: Raster, point: Array, metres_per_unit: float) -> float:
    """The distortion of a projected map at a point, or 0 if that cannot be found.

    We step one metre on the map along x and along y, and measure both steps on the ground.
    """
    base = _WKT_BASE_OF_PROJECTION.search(_wkt(raster))
    if base is None:
        return 0.0
    import rasterio.crs
    import rasterio.warp

    # Take the angles on the map's own datum, since a change of datum may need files from elsewhere.
    geographic = rasterio.crs.CRS.from_wkt(base.group())
    steps = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]) / metres_per_unit
    x, y = (point + steps).T
    try:
        angles = np.array(rasterio.warp.transform(raster.crs, geographic, x, y))
        _, radians_per_unit = geographic.units_factor
    except Exception:  # The point is off the map. GDAL's errors have no public class.
        return 0.0
    angles = angles * radians_per_unit  # (2, 3), the longitudes and the latitudes.

    # The sine leaves a small angle as it is, and removes a jump of 2π at the date line.
    angle_steps = np.sin(angles[:, 1:] - angles[:, :1])
    latitude = angles[1, :1]
    eastward, northward = _metres_per_radian(raster, latitude) * angle_steps
    return float(np.abs(np.hypot(eastward, northward) - 1).max())
