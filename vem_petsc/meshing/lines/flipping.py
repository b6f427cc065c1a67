"""Remove the flat triangles that Gmsh sometimes spans between three points of a straight line."""

import numpy as np

from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.lines.network import line_sides
from vem_petsc.meshing.scaled_region import ScaledRegion, as_complex
from vem_petsc.utilities.arrays import Array, unique_rows

_FLAT = 1e-6  # A triangle is flat if its height is below this fraction of its longest side.


def without_flat_triangles(cells: Cells, region: ScaledRegion) -> Cells:
    """Flip the longest edge of each flat triangle, unless a line or the boundary needs the edge."""
    while len(region.lines):
        polygons = cells.polygons
        is_flat = _is_flat(polygons)
        if not is_flat.any():
            break
        sides = 3 * np.flatnonzero(is_flat) + _lengths(polygons)[is_flat].argmax(axis=1)
        is_on_line = line_sides(cells, region)
        is_needed = is_on_line[sides] & ~is_on_line.reshape(-1, 3)[is_flat].all(axis=1)

        # A side on the boundary has no opposite side, and gets -1.
        _, edges = unique_rows(cells.edge_keys())
        sums = np.bincount(edges, 1 + np.arange(len(edges))).astype(np.int64)
        opposites = sums[edges[sides]] - sides - 2
        free = np.flatnonzero((opposites >= 0) & ~is_flat[opposites // 3] & ~is_needed)
        free = free[np.unique(opposites[free] // 3, return_index=True)[1]]

        # The flat triangle's middle corner m divides the neighbour a b c into a m c and m b c.
        m = polygons.preceding[sides[free]]
        a = opposites[free]
        b = polygons.following[a]
        c = polygons.preceding[a]
        halves = np.stack([a, m, c, m, b, c], axis=1).reshape(-1, 2, 3)
        is_better = ~_is_flat(_triangles(cells, halves).polygons).reshape(-1, 2).any(axis=1)
        if not is_better.any():
            break
        corners = np.arange(len(edges)).reshape(-1, 3)
        corners[np.stack([a, m], axis=1)[is_better] // 3] = halves[is_better]
        cells = _triangles(cells, corners)
    return cells


def _triangles(cells: Cells, corners: Array) -> Cells:
    """New triangles, each from three corners (..., 3) of the cells."""
    corners = corners.ravel()
    offsets = np.arange(0, len(corners) + 1, 3)
    polygons = Polygons.straight(offsets, cells.polygons.corners[corners])
    return Cells.plain(polygons, cells.vertices[corners])


def _lengths(triangles: Polygons) -> Array:
    return np.abs(as_complex(triangles.chords)).reshape(-1, 3)


def _is_flat(triangles: Polygons) -> Array:
    return 2 * triangles.areas() < _FLAT * _lengths(triangles).max(axis=1) ** 2
