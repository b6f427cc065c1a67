"""Cut each cell into four, without regard to its neighbours.

Every side gains a vertex in its middle, so any cuts between a cell's own corners leave the mesh
conforming: to a neighbour, the end of a cut is just one more corner.
"""

import numpy as np

from vem_petsc.arrays import Array, cross
from vem_petsc.element.diagonals import best_diagonals, halves
from vem_petsc.element.polygons import Polygons
from vem_petsc.mesh.cells import Cells

LABELS_PER_CELL = 3
_TRIANGLES = np.array([[0, 1, 5], [1, 2, 3], [5, 3, 4], [3, 5, 1]])
_EVEN = 0.2  # The least ratio of the corner areas of a quadrilateral that is refined as one.


def subdivide(cells: Cells, midpoints: Array, centers: Array, labels: Array) -> Cells:
    """The four parts of each cell, in order, with its index; fewer if its curves leave no room.

    Args:
        cells: The cells.
        midpoints: For each side, the id of the vertex in its middle.
        centers: For each cell, an id for a vertex inside it.
        labels: For each cell, the first of `LABELS_PER_CELL` labels for the edges inside it.
    """
    # From here on, every other corner is the middle of a side.
    cells = cells.split(np.arange(len(midpoints)), np.full(len(midpoints), 0.5), midpoints)
    is_triangle = _are_triangles(cells.polygons)
    triangles, others = np.flatnonzero(is_triangle), np.flatnonzero(~is_triangle)
    corners = (cells.polygons.offsets[triangles, None] + _TRIANGLES.ravel()).ravel()
    parents = np.repeat(triangles, 4)
    small = cells.pieces(np.arange(0, len(corners) + 1, 3), corners, parents, labels)
    quarters, owners = _halve_twice(cells.take(others), centers[others], labels[others])
    order = np.argsort(np.concatenate([parents, others[owners]]), kind="stable")
    return Cells.concatenate([small, quarters]).take(order)


def _are_triangles(polygons: Polygons) -> Array:
    """Whether each polygon is a triangle that holds the lines between its midpoints."""
    is_triangle = polygons.sizes == 6
    curved = np.intersect1d(np.flatnonzero(is_triangle), polygons.owners[polygons.bent])
    triangles = polygons.take(curved)
    for opposite in (1, 3, 5):
        may_end = (triangles.positions % 2 == 1) & (triangles.positions != opposite)
        is_triangle[curved] &= best_diagonals(triangles, may_end)[:, 0] >= 0
    return is_triangle


def _halve_twice(cells: Cells, centers: Array, labels: Array) -> tuple[Cells, Array]:
    """The quarters, and the cell of each. A quadrilateral is cut between opposite midpoints."""
    cells, parents, is_regular = _cut(cells, _opposite_midpoints(cells.polygons), labels)
    is_half = np.bincount(parents)[parents] == 2
    cuts = cells.polygons.offsets[1:][is_half] - 1
    cells = cells.split(cuts, np.full(len(cuts), 0.5), centers[parents[is_half]])
    preferred = is_regular[cells.polygons.owners] & (cells.polygons.positions % 3 == 2)
    is_second = np.diff(parents, prepend=-1) == 0
    cells, owners, _ = _cut(cells, preferred, labels[parents] + 1 + is_second)
    return cells, parents[owners]


def _cut(cells: Cells, preferred: Array, labels: Array) -> tuple[Cells, Array, Array]:
    """Cut each cell between its two preferred corners if it can be, and else as is best.

    Returns:
        The halves, the cell of each, and whether that was cut as preferred.
    """
    polygons = cells.polygons
    ends = best_diagonals(polygons, preferred, cells.vertices)
    is_preferred = ends[:, 0] >= 0
    others = np.flatnonzero(~is_preferred)
    sides = polygons.sides(others)
    best = best_diagonals(polygons.take(others), vertices=cells.vertices[sides])
    ends[others] = np.where(best < 0, -1, sides[best])
    offsets, corners, parents = halves(polygons, ends)
    return cells.pieces(offsets, corners, parents, labels), parents, is_preferred[parents]


def _opposite_midpoints(polygons: Polygons) -> Array:
    """Marks two corners of each quadrilateral whose bilinear map is far from degenerate."""
    firsts = polygons.offsets[:-1][polygons.sizes == 8]
    points = polygons.corners[firsts[:, None] + np.arange(8)]
    corners, after = points[:, ::2], points[:, 1::2]
    areas = cross(after - corners, np.roll(after, 1, axis=1) - corners)
    is_even = areas.min(axis=1) > _EVEN * areas.max(axis=1)
    # The centre is the middle of the first cut, which should therefore follow the curves.
    bends = np.linalg.norm(2 * after - corners - np.roll(corners, -1, axis=1), axis=-1)
    bends *= polygons.curves[firsts[:, None] + np.arange(0, 8, 2)] >= 0
    starts = firsts + np.where(bends[:, 1::2].sum(axis=1) > bends[:, ::2].sum(axis=1), 3, 1)
    is_marked = np.zeros(len(polygons.corners), bool)
    is_marked[starts[is_even]] = is_marked[starts[is_even] + 4] = True
    return is_marked
