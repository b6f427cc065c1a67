"""A scanline rasteriser with a depth buffer, which turns facets in space into pixels.

A *fragment* is one triangle's contribution to one pixel. `rasterise` makes the fragments of each
rank's facets, and `compose` keeps for each pixel the fragment that is nearest to the viewer.
Between the two, fragments are the columns of a float32 array with the rows

    pixel, nearness, value 1, ..., value m, light, cell.

The pixel in column x and row y has the index y * width + x, and its centre is at (x + ½, y + ½).
"""

import math
from typing import NamedTuple

import numpy as np

from vem_petsc.utilities.arrays import Array, ranges

# The rows of an array of fragments.
_PIXEL = 0
_NEARNESS = 1
_NEARNESS_AND_VALUES = slice(1, -2)
_LIGHT = -2
_CELL = -1

_MAX_EXACT_INTEGER = 2**24  # In float32.
_TOWARDS_LIGHT = np.array([-0.5, 0.55, 0.67])  # The light is at the viewer's upper left.
_EDGE_ON_AREA = 1e-12  # A triangle is not drawn unless twice its area in pixels exceeds this.
_DARKEST_SHADOW = 0.45  # The fraction of its brightness that the least lit part of a surface loses.
_MIN_LIGHT_RANGE = 0.1  # A smaller variation of the light is not stretched to full contrast.
# The edges of cells fade as they take up more of the picture, so that they never hide the function.
# If they take up one of these fractions of the covered pixels, they lose the matching fraction of
# their brightness.
_EDGE_FRACTIONS = [0.05, 0.2, 0.6]
_EDGE_DARKNESS = [0.7, 0.4, 0.0]


class Image(NamedTuple):
    """What is visible in each pixel. All three arrays are -1 where nothing is.

    Attributes:
        values: (m, height, width), the interpolated values.
        light: (height, width), the cosine of the angle between the surface's normal and the light.
        cells: (height, width), a number that tells neighbouring cells apart.
    """

    values: Array
    light: Array
    cells: Array


def camera_axes(elevation: float, azimuth: float) -> Array:
    """The matrix whose columns point right, up, and at the viewer. The angles are in degrees."""
    if not math.isfinite(elevation + azimuth):
        raise ValueError(f"the view must be two finite angles, not {(elevation, azimuth)}.")
    theta, phi = np.radians([elevation, azimuth])
    eye = np.array([np.cos(theta) * np.cos(phi), np.cos(theta) * np.sin(phi), np.sin(theta)])
    right = np.array([-np.sin(phi), np.cos(phi), 0])
    up = np.cross(eye, right)
    return np.stack([right, up, eye], axis=1)


def rasterise(points: Array, facets: Array, cells: Array, size: Array) -> Array:
    """The fragments (4 + m, fragments) of some facets.

    Args:
        points: (n, 3 + m): x and y in pixels, the nearness to the viewer, and m values.
        facets: (facets, 4), the points of quadrilaterals. A triangle repeats its last point.
        cells: (n,), the cell of each point.
        size: The width and the height of the image.
    """
    width, height = size
    triangles, light = _lit_triangles(points, facets)

    # Cut each triangle into *spans*: its intersections with the centre lines of the rows of pixels.
    corners = points[triangles]
    by_y = np.argsort(corners[..., 1], axis=1)
    corners = np.take_along_axis(corners, by_y[..., None], axis=1)
    triangle_of_span, y = _covered_pixels(corners[:, 0, 1], corners[:, 2, 1], height)
    starts, ends = _span_ends(corners[triangle_of_span], y + 0.5)

    # Cut each span into fragments. t runs from 0 at the start of a span to 1 at its end.
    start_x = starts[:, 0]
    end_x = ends[:, 0]
    span, x = _covered_pixels(np.minimum(start_x, end_x), np.maximum(start_x, end_x), width)
    t = np.clip((x + 0.5 - start_x[span]) / _nonzero(end_x - start_x)[span], 0, 1)

    fragments = np.empty((points.shape[1] + 1, len(x)), np.float32)
    fragments[_PIXEL] = y[span] * width + x
    interpolated = zip(fragments[_NEARNESS_AND_VALUES], starts.T[2:], ends.T[2:], strict=True)
    for row, start, end in interpolated:
        row[:] = start[span] + t * (end - start)[span]
    fragments[_LIGHT] = light[triangle_of_span][span]
    cell_of_span = cells[triangles[triangle_of_span, 0]]
    fragments[_CELL] = (cell_of_span % _MAX_EXACT_INTEGER)[span]
    return fragments


def _lit_triangles(points: Array, facets: Array) -> tuple[Array, Array]:
    """The triangles (n, 3) of some facets, except those seen edge on; and the light on each."""
    is_quadrilateral = facets[:, 2] != facets[:, 3]
    triangles = np.vstack([facets[:, :3], facets[is_quadrilateral][:, [0, 2, 3]]])

    a, b, c = points[:, :3][triangles.T]
    normals = np.cross(b - a, c - a)
    is_visible = np.abs(normals[:, 2]) > _EDGE_ON_AREA
    normals = normals[is_visible]

    towards_viewer = np.sign(normals[:, 2])  # The side that the viewer sees is the one that is lit.
    light = normals @ _TOWARDS_LIGHT * towards_viewer / np.linalg.norm(normals, axis=1)
    return triangles[is_visible], light


def _covered_pixels(lows: Array, highs: Array, num_pixels: int) -> tuple[Array, Array]:
    """Along one axis, pair each interval with every pixel whose centre it contains.

    Each interval is widened by a thousandth of a pixel, so that rounding leaves no gaps.
    """
    firsts = np.clip(np.ceil(lows - 0.501), 0, num_pixels).astype(int)
    ends = np.clip(np.ceil(highs - 0.499), 0, num_pixels).astype(int)
    counts = ends - firsts
    return np.repeat(np.arange(len(firsts)), counts), ranges(firsts, counts)


def _span_ends(corners: Array, y: Array) -> tuple[Array, Array]:
    """The two points at which each triangle's boundary has a given y.

    `corners` is (n, 3, 3 + m), with each triangle's corners by ascending y.
    """
    bottom, middle, top = corners.swapaxes(0, 1)
    on_long_edge = _point_at(bottom, top, y)

    is_below_middle = (y < middle[:, 1])[:, None]
    lower_end = np.where(is_below_middle, bottom, middle)
    upper_end = np.where(is_below_middle, middle, top)
    return on_long_edge, _point_at(lower_end, upper_end, y)


def _point_at(a: Array, b: Array, y: Array) -> Array:
    """The point with a given y on each segment from a to b."""
    t = np.clip((y - a[:, 1]) / _nonzero(b[:, 1] - a[:, 1]), 0, 1)
    return a + t[:, None] * (b - a)


def _nonzero(lengths: Array) -> Array:
    """Lengths that are safe to divide by. Along a length of 0, any position will do."""
    return np.where(lengths == 0, 1, lengths)


def compose(fragments: Array, size: Array) -> Image:
    """An image of `size` (width, height), in which each pixel shows its nearest fragment."""
    width, height = size
    pixels = fragments[_PIXEL].astype(int)
    depth_buffer = np.full(width * height, -np.inf, fragments.dtype)
    np.maximum.at(depth_buffer, pixels, fragments[_NEARNESS])
    is_visible = fragments[_NEARNESS] == depth_buffer[pixels]

    shown_rows = fragments[_NEARNESS + 1 :]
    planes = np.full((len(shown_rows), width * height), -1, fragments.dtype)
    for plane, row in zip(planes, shown_rows, strict=True):
        plane[pixels[is_visible]] = row[is_visible]
    planes = planes.reshape(-1, height, width)
    return Image(values=planes[:_LIGHT], light=planes[_LIGHT], cells=planes[_CELL])


def brightness(image: Image) -> Array:
    """A factor (height, width) for each pixel's colour, which shows relief and the cells' edges."""
    is_covered = image.cells >= 0

    # Stretch the contrast over the range of the light, which is estimated from a sample of pixels.
    dimmest = 0.0
    brightest = 1.0
    if is_covered.any():
        dimmest, brightest = np.percentile(image.light[is_covered][::16], [1, 99])
    light_range = max(float(brightest - dimmest), _MIN_LIGHT_RANGE)
    shadow = np.clip((float(brightest) - image.light) / light_range, 0, 1)
    factors = 1 - _DARKEST_SHADOW * shadow

    is_edge = _differs_from_a_neighbour(image.cells) & is_covered
    edge_fraction = int(is_edge.sum()) / max(int(is_covered.sum()), 1)
    factors[is_edge] *= 1 - np.interp(edge_fraction, _EDGE_FRACTIONS, _EDGE_DARKNESS)
    return factors


def _differs_from_a_neighbour(cells: Array) -> Array:
    """Whether each pixel shows another cell than the pixel below, above, left or right of it."""
    padded = np.pad(cells, 1, constant_values=-1)
    neighbours = [padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]]
    return np.any([neighbour != cells for neighbour in neighbours], axis=0)
