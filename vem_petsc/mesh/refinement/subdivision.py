"""Cut each cell into parts of half its size, without regard to its neighbours.

Every side gains a vertex in its middle, unless a hanging node is there already. So any cuts between
a cell's own corners leave the mesh conforming: to a neighbour, the end of a cut is just one more
corner. The three ways to cut give their parts the cell's index. The first two take cells in which
every other corner is such a midpoint.
"""

import numpy as np

from vem_petsc.element.cell.diagonals import best_diagonals, halves
from vem_petsc.element.cell.patches import cut_into_patches
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.mesh.cells import Cells
from vem_petsc.utilities.arrays import Array, cross, unique_rows

LABELS_PER_CELL = 7
_TRIANGLES = np.array([[0, 1, 5], [1, 2, 3], [5, 3, 4], [3, 5, 1]])
_MAX_SPOKES = 12
_MANY_SIDES = 6
# The least ratio of the Jacobians at a quadrilateral's corners, in uniform and in local refinement.
_EVEN = 0.04
_LOCALLY_EVEN = 0.23
# A side is long above this fraction of its cell's diameter. No regular shape ties with this ratio.
_LONG = 0.46
_SAGGING = 0.1  # A side that bulges by more than this fraction of its cell's thickness is split.
_DIRECTIONS = np.array([f(np.pi / 8 * np.arange(8)) for f in (np.cos, np.sin)])


def subdivide(
    cells: Cells, midpoints: Array, centers: Array, labels: Array, is_uniform: bool
) -> Cells:
    """The parts of the cells, in order and with their `indices`, which must be ascending.

    Args:
        cells: The cells.
        midpoints: For each side, the id of a vertex in its middle.
        centers: For each index, an id for a vertex inside the cell.
        labels: For each index, the first of `LABELS_PER_CELL` labels for the edges inside it.
        is_uniform: Whether all cells are split, which can happen only a few times. Otherwise one
            place may get dozens of rounds, and the rules are stricter: spokes must give rounder
            parts, short sides stay whole, and a part with many sides is halved once more.
    """

    def halved(some: Cells, is_wanted: Array | bool, ids: Array) -> Cells:
        sides = np.flatnonzero(is_wanted & ~some.is_half)
        return some.split(sides, np.full(len(sides), 0.5), ids[sides])

    even = halved(cells, True, midpoints)
    sizes = even.polygons.sizes // 2
    ratio = _EVEN if is_uniform else _LOCALLY_EVEN
    has_spokes = (sizes > 3) & (sizes <= _MAX_SPOKES)
    parts = [
        _triangles(even.take(np.flatnonzero(sizes == 3)), labels),
        _quadrilaterals(even.take(np.flatnonzero(has_spokes)), centers, labels, ratio),
    ]
    is_left = np.ones(len(centers), bool)
    is_left[parts[0].indices] = is_left[parts[1].indices] = False
    rows = np.flatnonzero(is_left[cells.indices])
    rest = cells.take(rows)
    ids = midpoints[cells.polygons.sides(rows)]
    rest = halved(rest, is_uniform or _are_long(rest.polygons), ids)
    rest = _quarters(rest, centers, labels)
    joined = Cells.concatenate([*parts, rest if is_uniform else _with_fewer_sides(rest, labels)])
    return joined.take(np.argsort(joined.indices, kind="stable"))


def _are_long(polygons: Polygons) -> Array:
    """Whether each side is long beside its cell, or so curved that it may bar all diagonals."""
    local = polygons.centered()
    owners = polygons.owners
    extremes = np.zeros((len(polygons), 2 * _DIRECTIONS.shape[1]))
    heights = local.corners @ _DIRECTIONS
    np.maximum.at(extremes, owners, np.hstack([heights, -heights]))
    diameters = np.add(*np.hsplit(extremes, 2)).max(axis=1)
    lengths = np.linalg.norm(local.corners[local.following] - local.corners, axis=1)
    is_long = lengths > _LONG * diameters[owners]
    bent = polygons.bent
    sags = np.linalg.norm(polygons.side_bulges(bent), axis=2).max(axis=1)
    is_long[bent] |= sags > _SAGGING * (polygons.areas() / diameters)[owners[bent]]
    return is_long


def _triangles(cells: Cells, labels: Array) -> Cells:
    """Four triangles from each triangle that holds the lines between its midpoints."""
    corners = (cells.polygons.offsets[:-1, None] + _TRIANGLES.ravel()).ravel()
    offsets = np.arange(0, len(corners) + 1, 3)
    parents = np.repeat(np.arange(len(cells)), 4)
    parts = cells.pieces(offsets, corners, parents, labels[cells.indices])
    return _of_sound_cells(parts, np.ones(len(parts), bool))


def _quadrilaterals(cells: Cells, centers: Array, labels: Array, even: float) -> Cells:
    """A quadrilateral between the centre and each corner, from cells in which all are sound."""
    old = cells.polygons
    before = np.arange(1, len(old.corners), 2)
    corner = old.following[before]
    parents = old.owners[before]
    corners = np.stack([before, corner, corner + 1, corner], axis=1).ravel()
    parts = cells.pieces(np.arange(0, len(corners) + 1, 4), corners, parents, labels[cells.indices])
    new = parts.polygons
    new.corners[3::4] = _centers(old)[parents]
    parts.vertices[3::4] = centers[parts.indices]

    leaving = new.corners[new.following] - new.corners
    arriving = leaving.copy()
    tangents = new.trace(new.curved, np.arange(2.0))[1]
    leaving[new.curved] = tangents[:, 0]
    arriving[new.curved] = tangents[:, 1]
    jacobians = cross(arriving, leaving[new.following]).reshape(-1, 4)
    is_sound = jacobians.min(axis=1) > even * jacobians.max(axis=1)
    # A cell that is glued to itself would have two spokes between the same vertices.
    spokes = unique_rows(np.stack([parents, cells.vertices[before]], axis=1))[1]
    return _of_sound_cells(parts, is_sound & (np.bincount(spokes)[spokes] == 1))


def _centers(polygons: Polygons) -> Array:
    """The centroids; but for a quadrilateral the middle of the blend of its four sides."""
    start = polygons.centered().corners
    end = start[polygons.following]
    owners = polygons.owners
    count = len(polygons)
    swept = cross(start, end)
    areas = np.bincount(owners, swept, count)
    terms = np.where(
        polygons.sizes[owners] == 8,
        start.T * np.where(polygons.positions % 2, 0.5, -0.25),
        (start + end).T * swept / (3 * np.where(areas > 0, areas, 1)[owners]),
    )
    return polygons.origins + np.stack([np.bincount(owners, x, count) for x in terms], axis=1)


def _of_sound_cells(parts: Cells, is_sound: Array) -> Cells:
    """The parts of those cells that have only sound ones, none of which a curve crosses."""
    polygons = parts.polygons
    curved = np.flatnonzero(np.isin(parts.indices, parts.indices[polygons.owners[polygons.bent]]))
    is_sound[curved] &= np.diff(cut_into_patches(polygons.take(curved))[1]) > 0
    return parts.take(np.flatnonzero(~np.isin(parts.indices, parts.indices[~is_sound])))


def _quarters(cells: Cells, centers: Array, labels: Array) -> Cells:
    """Four parts of any cell, by halving it twice; fewer if its curves leave no room."""
    cells, parents = _halve(cells, labels[cells.indices])
    is_half = np.bincount(parents)[parents] == 2
    cuts = cells.polygons.offsets[1:][is_half] - 1
    cells = cells.split(cuts, np.full(len(cuts), 0.5), centers[cells.indices[is_half]])
    is_second = np.diff(parents, prepend=-1) == 0
    return _halve(cells, labels[cells.indices] + 1 + is_second)[0]


def _with_fewer_sides(parts: Cells, labels: Array) -> Cells:
    """Halve the parts that have many sides.

    They shrink more slowly than their neighbours, and so would gain ever more hanging nodes.
    """
    positions = np.arange(len(parts)) - np.searchsorted(parts.indices, parts.indices)
    has_many = parts.polygons.sizes > _MANY_SIDES
    own = (labels[parts.indices] + 3 + positions)[has_many]
    halves = _halve(parts.take(np.flatnonzero(has_many)), own)[0]
    return Cells.concatenate([parts.take(np.flatnonzero(~has_many)), halves])


def _halve(cells: Cells, labels: Array) -> tuple[Cells, Array]:
    offsets, corners, parents = halves(
        cells.polygons, best_diagonals(cells.polygons, cells.vertices)
    )
    return cells.pieces(offsets, corners, parents, labels), parents
