"""Cut each cell into parts of half its size, without regard to its neighbours.

Every side gains a vertex in its middle, unless a hanging node is there already. A cell is then cut
in the first of three ways that gives sound parts:

1. A triangle is cut into four triangles, along the lines between its midpoints.
2. A polygon is cut into quadrilaterals, along *spokes* from its centre to its midpoints.
3. Any other cell is halved twice, along its best diagonals.

Cuts end only at the cell's corners and midpoints. So the mesh stays conforming: to a neighbour, the
end of a cut is just one more corner. Every part takes the `indices` entry of its cell.
"""

import numpy as np

from vem_petsc.element.cell.diagonals import best_diagonals, halves
from vem_petsc.element.cell.patches import cut_into_patches
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.mesh.cells import Cells
from vem_petsc.utilities.arrays import Array, cross, unique_rows

LABELS_PER_CELL = 7
"""The number of labels for a cell's cuts: one to cut it, two for its halves, four for quarters."""

# The parts of a triangle whose corners are 0, 2 and 4, and whose midpoints are 1, 3 and 5.
_TRIANGLES = np.array([[0, 1, 5], [1, 2, 3], [5, 3, 4], [3, 5, 1]])
_MAX_SPOKES = 12
_MANY_SIDES = 6  # In local refinement, a part with more sides is halved once more.
# The least ratio of the smallest to the largest Jacobian at the corners of a new quadrilateral.
_UNIFORM_JACOBIAN_RATIO = 0.04
_LOCAL_JACOBIAN_RATIO = 0.23
# A side is long above this fraction of its cell's diameter. The odd value avoids a tie with the
# side of any regular shape.
_LONG = 0.46
_SAGGING = 0.1  # A side that bulges by more than this fraction of its cell's thickness is split.
# (2, 8), the directions in which a cell's diameter is measured.
_ANGLES = np.pi / 8 * np.arange(8)
_DIRECTIONS = np.array([np.cos(_ANGLES), np.sin(_ANGLES)])


def subdivide(
    cells: Cells, midpoints: Array, centers: Array, labels: Array, is_uniform: bool
) -> Cells:
    """The parts of the cells, sorted by their `indices`.

    Args:
        cells: The cells, whose `indices` must ascend.
        midpoints: For each side, the id of a vertex in its middle.
        centers: For each value of `indices`, the id of a vertex inside the cell.
        labels: For each value of `indices`, the first of the cell's `LABELS_PER_CELL` labels.
        is_uniform: Whether all cells are split, which can happen only a few times. Local refinement
            may return to one place dozens of times, so its rules are stricter: spokes must give
            rounder parts, short sides stay whole, and a part with many sides is halved once more.
    """
    with_midpoints = _halve_sides(cells, midpoints)
    num_corners = with_midpoints.polygons.sizes // 2
    triangular = np.flatnonzero(num_corners == 3)
    triangles = _triangles(with_midpoints.take(triangular), labels)

    polygonal = np.flatnonzero((num_corners > 3) & (num_corners <= _MAX_SPOKES))
    least_ratio = _UNIFORM_JACOBIAN_RATIO if is_uniform else _LOCAL_JACOBIAN_RATIO
    quadrilaterals = _quadrilaterals(with_midpoints.take(polygonal), centers, labels, least_ratio)

    is_done = np.zeros(len(centers), bool)
    is_done[triangles.indices] = True
    is_done[quadrilaterals.indices] = True
    remaining = np.flatnonzero(~is_done[cells.indices])
    others = cells.take(remaining)
    other_midpoints = midpoints[cells.polygons.sides(remaining)]
    if is_uniform:
        others = _quarters(_halve_sides(others, other_midpoints), centers, labels)
    else:
        others = _halve_sides(others, other_midpoints, _are_long(others.polygons))
        others = _with_fewer_sides(_quarters(others, centers, labels), labels)

    parts = Cells.concatenate([triangles, quadrilaterals, others])
    return parts.take(np.argsort(parts.indices, kind="stable"))


def _halve_sides(cells: Cells, midpoints: Array, is_chosen: Array | bool = True) -> Cells:
    """Insert a midpoint into each chosen side, unless the side is already half of a longer one."""
    sides = np.flatnonzero(is_chosen & ~cells.is_half)
    return cells.split(sides, np.full(len(sides), 0.5), midpoints[sides])


def _are_long(polygons: Polygons) -> Array:
    """Whether each side is long relative to its cell, or so curved that it may block diagonals."""
    centered = polygons.centered()
    owners = polygons.owners
    heights = centered.corners @ _DIRECTIONS
    extremes = np.zeros((len(polygons), 2 * len(_ANGLES)))
    np.maximum.at(extremes, owners, np.hstack([heights, -heights]))
    forwards, backwards = np.hsplit(extremes, 2)
    diameters = (forwards + backwards).max(axis=1)
    is_long = np.linalg.norm(centered.chords, axis=1) > _LONG * diameters[owners]

    bent = polygons.off_chord
    sags = np.linalg.norm(polygons.side_bulges(bent), axis=2).max(axis=1)
    thicknesses = polygons.areas() / diameters
    is_long[bent] |= sags > _SAGGING * thicknesses[owners[bent]]
    return is_long


def _triangles(cells: Cells, labels: Array) -> Cells:
    """Cut each triangle into four at its midpoints. Omit it if a cut crosses a curved side."""
    corners = (cells.polygons.offsets[:-1, None] + _TRIANGLES.ravel()).ravel()
    offsets = np.arange(0, len(corners) + 1, 3)
    parents = np.repeat(np.arange(len(cells)), 4)
    parts = cells.pieces(offsets, corners, parents, labels[cells.indices])
    return _parts_of_sound_cells(parts, np.ones(len(parts), bool))


def _quadrilaterals(cells: Cells, centers: Array, labels: Array, least_ratio: float) -> Cells:
    """Cut cells along their spokes. Leave out the cells that would have a distorted part.

    The corners of `cells` must alternate between true corners and midpoints. `least_ratio` bounds
    the ratio of the Jacobians at the corners of a part.
    """
    polygons = cells.polygons
    midpoints = np.arange(1, len(polygons.corners), 2)
    true_corners = polygons.following[midpoints]
    parents = polygons.owners[midpoints]

    # The fourth corner of each part is a placeholder, which then becomes the centre.
    corners = np.stack([midpoints, true_corners, true_corners + 1, true_corners], axis=1).ravel()
    parts = cells.pieces(np.arange(0, len(corners) + 1, 4), corners, parents, labels[cells.indices])
    parts.polygons.corners[3::4] = _centers(polygons)[parents]
    parts.vertices[3::4] = centers[parts.indices]

    jacobians = _corner_jacobians(parts.polygons).reshape(-1, 4)
    is_sound = jacobians.min(axis=1) > least_ratio * jacobians.max(axis=1)

    # A cell that is glued to itself would have two spokes between the same vertices.
    _, spokes = unique_rows(np.stack([parents, cells.vertices[midpoints]], axis=1))
    is_sound &= np.bincount(spokes)[spokes] == 1
    return _parts_of_sound_cells(parts, is_sound)


def _corner_jacobians(polygons: Polygons) -> Array:
    """At the end of each side, the cross product of its tangent with that of the next side."""
    start_tangents = polygons.chords
    end_tangents = start_tangents.copy()
    _, curve_tangents = polygons.trace(polygons.curved, np.array([0.0, 1.0]))
    start_tangents[polygons.curved] = curve_tangents[:, 0]
    end_tangents[polygons.curved] = curve_tangents[:, 1]
    return cross(end_tangents, start_tangents[polygons.following])


def _centers(polygons: Polygons) -> Array:
    """The centroids of polygons whose corners alternate between true corners and midpoints.

    A quadrilateral gets the middle of its Coons patch instead. That is half the sum of its
    midpoints, less a quarter of the sum of its corners.
    """
    starts = polygons.centered().corners
    ends = starts[polygons.following]
    owners = polygons.owners
    swept = cross(starts, ends)
    doubled_areas = np.bincount(owners, swept, len(polygons))
    denominators = 3 * np.where(doubled_areas > 0, doubled_areas, 1)

    is_quadrilateral = polygons.sizes[owners] == 8
    coons_weights = np.where(polygons.positions % 2, 0.5, -0.25)
    terms = np.where(
        is_quadrilateral, starts.T * coons_weights, (starts + ends).T * swept / denominators[owners]
    )
    sums = [np.bincount(owners, coordinate, len(polygons)) for coordinate in terms]
    return polygons.origins + np.stack(sums, axis=1)


def _parts_of_sound_cells(parts: Cells, is_sound: Array) -> Cells:
    """Drop all parts of a cell if any of them is unsound, or is crossed by a curved side."""
    polygons = parts.polygons
    curved_cells = parts.indices[polygons.owners[polygons.off_chord]]
    at_risk = np.flatnonzero(np.isin(parts.indices, curved_cells))
    _, patch_offsets = cut_into_patches(polygons.take(at_risk))
    is_sound[at_risk] &= np.diff(patch_offsets) > 0  # A part that crosses itself has no patches.

    unsound_cells = parts.indices[~is_sound]
    return parts.take(np.flatnonzero(~np.isin(parts.indices, unsound_cells)))


def _quarters(cells: Cells, centers: Array, labels: Array) -> Cells:
    """Cut any cells into four by halving them twice, or into fewer if curves leave no room."""
    parts, parents = _halve(cells, labels[cells.indices])

    # The first cut is the last side of each half. The centre goes into its middle.
    is_half = np.bincount(parents)[parents] == 2
    cuts = parts.polygons.offsets[1:][is_half] - 1
    parts = parts.split(cuts, np.full(len(cuts), 0.5), centers[parts.indices[is_half]])

    is_second_half = np.diff(parents, prepend=-1) == 0
    quarters, _ = _halve(parts, labels[parts.indices] + 1 + is_second_half)
    return quarters


def _with_fewer_sides(quarters: Cells, labels: Array) -> Cells:
    """Halve the quarters that have many sides.

    Such quarters shrink more slowly than their neighbours, and would gain ever more hanging nodes.
    """
    indices = quarters.indices
    positions_in_cells = np.arange(len(quarters)) - np.searchsorted(indices, indices)
    cut_labels = labels[indices] + 3 + positions_in_cells

    has_many = quarters.polygons.sizes > _MANY_SIDES
    eighths, _ = _halve(quarters.take(np.flatnonzero(has_many)), cut_labels[has_many])
    return Cells.concatenate([quarters.take(np.flatnonzero(~has_many)), eighths])


def _halve(cells: Cells, labels: Array) -> tuple[Cells, Array]:
    """Cut each cell along its best diagonal, if it has one. `labels` has the label of each cut.

    Returns:
        The parts, and the position in `cells` of each part's cell.
    """
    diagonals = best_diagonals(cells.polygons, cells.vertices)
    offsets, corners, parents = halves(cells.polygons, diagonals)
    return cells.pieces(offsets, corners, parents, labels), parents
