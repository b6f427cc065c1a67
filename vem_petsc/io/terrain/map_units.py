"""How many metres the units of an elevation model are."""

import math
import re

import numpy as np

from vem_petsc.errors import MeshError
from vem_petsc.io.terrain.rasters import Raster
from vem_petsc.utilities.arrays import Array

_LENGTHS = {  # Spellings, in lower case and without spaces or punctuation.
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1e3,
    r"dm|decimet(er|re)s?": 0.1,
    r"cm|centimet(er|re)s?": 0.01,
    r"mm|millimet(er|re)s?": 1e-3,
    r"ft|(international)?(foot|feet)": 0.3048,
    r"us(survey)?(ft|foot|feet)|(ft|foot)us": 1200 / 3937,
}
_ANGLES = {r"dd|deg|(decimal)?degrees?": math.radians(1), r"ds|arcseconds?": math.radians(1 / 3600)}
_WGS84 = 6378137.0, 1 / 298.257223563  # The equator's radius, and the flattening.
_FINE, _STEEP = 0.02, 10.0  # In metres, a pixel this small or a mean slope this large is unlikely.


def metres_per_unit(
    raster: Raster, units: str | None, height_units: str | None
) -> tuple[Array, float]:
    """The metres in a unit of x, y and height, and how far the map's scale may be from true.

    The third is negative if the values are depths.

    Args:
        raster: The grid, with some data.
        units: The user's name for the unit of x and y, which overrides the file's.
        height_units: Likewise for the heights.
    """
    factor, is_angle = _map_unit(raster, units)
    vertical = _height_unit(raster, height_units, 1.0 if is_angle else factor)
    if re.search(r'AXIS\["[^"]*",\s*DOWN', _wkt(raster), re.IGNORECASE):
        vertical = -vertical
    corners = _corners(raster)
    middle = corners.mean(axis=0)
    if not is_angle:
        distortion = 0.0 if units else _distortion(raster, middle, factor)
        return np.array([factor, factor, vertical]), distortion

    latitudes = np.append(middle[1], corners[:, 1]) * factor
    if (highest := np.degrees(np.abs(latitudes).max())) > 91:
        raise MeshError(
            f'the grid reaches latitude {highest:g}, so it is not in degrees; give units="metre".'
        )
    east, north = _radii(raster, latitudes) * factor
    return np.array([east[0], north[0], vertical]), float(np.abs(east / east[0] - 1).max())


def _corners(raster: Raster) -> Array:
    pixels = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * raster.values.shape[::-1]
    return raster.origin + pixels @ raster.steps


def _look_up(table: dict[str, float], name: str) -> float | None:
    word = re.sub(r"[\s_-]", "", str(name).lower())
    return next((value for pattern, value in table.items() if re.fullmatch(pattern, word)), None)


def _map_unit(raster: Raster, units: str | None) -> tuple[float, bool]:
    """The unit of x and y in metres or radians, and whether it is an angle."""
    if name := units or raster.units:
        angle = _look_up(_ANGLES, name)
        if factor := angle or _look_up(_LENGTHS, name):
            return factor, angle is not None
        raise MeshError(f'{name!r} is no known unit; give units="metre", "foot" or "degree".')
    if raster.crs is not None and raster.crs.units_factor[0] != "unknown":
        return raster.crs.units_factor[1], raster.crs.is_geographic
    if _looks_like_degrees(raster):
        raise MeshError(
            f"the pixel size {np.abs(raster.steps).max():g} looks like degrees, but nothing states "
            'the units; give units="degree" or units="metre", or add the coordinate system.'
        )
    return 1.0, False


def _looks_like_degrees(raster: Raster) -> bool:
    pixel = np.abs(raster.steps).max()
    if pixel > 1 or (np.abs(_corners(raster)) > np.array([360, 90]) + pixel).any():
        return False
    rises = np.concatenate([np.abs(np.diff(raster.values, axis=a)).ravel() for a in (0, 1)])
    return pixel < _FINE or np.nansum(rises) > _STEEP * pixel * np.isfinite(rises).sum()


def _height_unit(raster: Raster, height_units: str | None, map_unit: float) -> float:
    vertical = re.search(r'VERT_?CR?S\[.*?UNIT\["[^"]*",\s*([\d.eE+-]+)', _wkt(raster))
    name = height_units or raster.height_units
    if name and (factor := _look_up(_LENGTHS, name)):
        return factor
    if vertical and not height_units:
        return float(vertical[1])
    if name or map_unit != 1:
        cause = f"{name!r} is no known unit" if name else "the map is not in metres"
        raise MeshError(
            f'the unit of the heights is unclear, since {cause}; give height_units="metre" or '
            '"foot".'
        )
    return 1.0


def _wkt(raster: Raster) -> str:
    return "" if raster.crs is None else raster.crs.to_wkt()


def _radii(raster: Raster, latitudes: Array) -> Array:
    """(2, ...), the metres in a radian to the east and to the north, on the map's ellipsoid."""
    radius, flattening = _WGS84
    if body := re.search(r'(?:SPHEROID|ELLIPSOID)\["[^"]*",([\d.eE+]+),([\d.eE+]+)', _wkt(raster)):
        radius = float(body[1])
        flattening = 1 / (float(body[2]) or math.inf)
    squared = flattening * (2 - flattening)
    root = np.sqrt(1 - squared * np.sin(latitudes) ** 2)
    return radius * np.array([np.cos(latitudes) / root, (1 - squared) / root**3])


def _distortion(raster: Raster, middle: Array, factor: float) -> float:
    """How far the scale of a projected map is from true at a point."""
    base = re.search(r"GEOGCS\[.*(?=,PROJECTION\[)", _wkt(raster))
    if base is None:
        return 0.0
    import rasterio.crs
    import rasterio.warp

    # Angles on the map's own datum, since a change of datum may need files from elsewhere.
    globe = rasterio.crs.CRS.from_wkt(base[0])
    x, y = (middle + np.eye(3, 2, -1) / factor).T
    try:
        angles = np.array(rasterio.warp.transform(raster.crs, globe, x, y)) * globe.units_factor[1]
    except Exception:  # The point is off the map. GDAL's errors have no public class.
        return 0.0
    turns = np.sin(angles[:, 1:] - angles[:, :1])
    return float(np.abs(np.hypot(*_radii(raster, angles[1, :1]) * turns) - 1).max())
