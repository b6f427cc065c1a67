"""Turn facets in space into pixels, without a display."""

import math

import numpy as np

from vem_petsc.utilities.arrays import Array, ranges

_LIGHT = np.array([-0.5, 0.55, 0.67])  # From the viewer's upper left.


def camera_axes(elevation: float, azimuth: float) -> Array:
    """The columns point right, up, and at the viewer."""
    if not math.isfinite(elevation + azimuth):
        raise ValueError(f"the view must be two finite angles, not {(elevation, azimuth)}.")
    up, around = np.radians([elevation, azimuth])
    eye = np.array([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)])
    right = np.array([-np.sin(around), np.cos(around), 0])
    return np.stack([right, np.cross(eye, right), eye], axis=1)


def render(points: Array, facets: Array, cells: Array, pixels: Array) -> Array:
    """The pixels that some facets cover.

    Args:
        points: (n, 3 + m), the place in pixels, the height towards the viewer, and m values.
        facets: (facets, 4).
        cells: The cell of each point.
        pixels: The width and the height of the image.

    Returns:
        (4 + m, n), each pixel's index, height, values, light and cell.
    """
    triangles = np.vstack([facets[:, :3], facets[facets[:, 2] != facets[:, 3]][:, [0, 2, 3]]])
    corners = points[triangles]
    normals = np.cross(corners[:, 1, :3] - corners[:, 0, :3], corners[:, 2, :3] - corners[:, 0, :3])
    is_seen = np.abs(normals[:, 2]) > 1e-12
    triangles = triangles[is_seen]
    corners = corners[is_seen]
    normals = normals[is_seen]
    light = normals @ _LIGHT * np.sign(normals[:, 2]) / np.linalg.norm(normals, axis=1)

    # Each triangle is cut into its rows of pixels, and each row into the pixels between two edges.
    corners = np.take_along_axis(corners, np.argsort(corners[..., 1], axis=1)[..., None], axis=1)
    owners, y = _centers(corners[:, 0, 1], corners[:, 2, 1], pixels[1])
    a, b, c = corners[owners].swapaxes(0, 1)
    is_lower = (y + 0.5 < b[:, 1])[:, None]
    one = _between(a, c, y + 0.5)
    other = _between(np.where(is_lower, a, b), np.where(is_lower, b, c), y + 0.5)
    left = np.minimum(one[:, 0], other[:, 0])
    right = np.maximum(one[:, 0], other[:, 0])
    rows, x = _centers(left, right, pixels[0])
    widths = other[:, 0] - one[:, 0]
    t = np.clip((x + 0.5 - one[:, 0][rows]) / np.where(widths == 0, 1, widths)[rows], 0, 1)
    seen = np.empty((points.shape[1] + 1, len(x)), np.float32)  # Its integers are exact up to 2²⁴.
    seen[0] = y[rows] * pixels[0] + x
    for row, start, end in zip(seen[1:-2], one.T[2:], other.T[2:], strict=True):
        row[:] = start[rows] + t * (end - start)[rows]
    seen[-2] = light[owners][rows]
    seen[-1] = (cells[triangles[owners, 0]] % 2**24)[rows]
    return seen


def _centers(low: Array, high: Array, count: int) -> tuple[Array, Array]:
    """Each interval with each pixel whose centre it holds. A little overlap closes seams."""
    first, end = (np.clip(np.ceil(x), 0, count).astype(int) for x in (low - 0.501, high - 0.499))
    return np.repeat(np.arange(len(first)), end - first), ranges(first, end - first)


def _between(a: Array, b: Array, y: Array) -> Array:
    """The points of the segments from a to b whose second coordinate is y."""
    lengths = b[:, 1] - a[:, 1]
    t = np.clip((y - a[:, 1]) / np.where(lengths == 0, 1, lengths), 0, 1)
    return a + t[:, None] * (b - a)


def nearest(seen: Array, pixels: Array) -> Array:
    """Images of the values, the light and the cell (or -1) that is nearest to the viewer."""
    indices = seen[0].astype(int)
    heights = np.full(pixels.prod(), -np.inf, seen.dtype)
    np.maximum.at(heights, indices, seen[1])
    is_front = seen[1] == heights[indices]
    image = np.full((len(seen) - 2, pixels.prod()), -1, seen.dtype)
    for plane, row in zip(image, seen[2:], strict=True):
        plane[indices[is_front]] = row[is_front]
    return image.reshape(-1, pixels[1], pixels[0])


def shading(light: Array, cells: Array) -> Array:
    """A factor for the colour of each pixel, which shows the relief and the cells' edges."""
    is_covered = cells >= 0
    dark, bright = np.percentile(light[is_covered][::16], [1, 99]) if is_covered.any() else (0, 1)
    shades = 1 - 0.45 * np.clip((float(bright) - light) / max(float(bright - dark), 0.1), 0, 1)

    padded = np.pad(cells, 1, constant_values=-1)
    neighbours = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    is_edge = np.any([each != cells for each in neighbours], axis=0) & is_covered
    # The edges fade as the cells shrink, so that they never hide the function.
    crowding = int(is_edge.sum()) / max(int(is_covered.sum()), 1)
    shades[is_edge] *= 1 - np.interp(crowding, [0.05, 0.2, 0.6], [0.7, 0.4, 0.0])
    return shades
