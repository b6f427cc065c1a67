"""Cut cells into small flat facets that follow the true surface, for files, pictures and searches.

A cell consists of quadrilateral or triangular *patches*, each with parameters (u, v) in the unit
square. A patch with n subdivisions becomes n² facets. The *sag* of a facet is its greatest distance
from the surface, or from a curved side.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vem_petsc.element.cell import coons
from vem_petsc.element.cell.interval import lobatto
from vem_petsc.fem.points.values import LocatedPoints, located
from vem_petsc.mesh.geometry import Geometry
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.parallel.collective import collective, reduce
from vem_petsc.parallel.runtime import MPI
from vem_petsc.utilities.arrays import Array, entries_of, group_rows, rows_of

MAX_SUBDIVISIONS = 32

_SMOOTH_TURN = 0.1  # In radians. A curve looks smooth if no facet turns by more than this.
# A surface looks smooth if no sag exceeds this fraction of the size of the mesh. That is less than
# a pixel when all of the mesh is in view.
_SMOOTH_SAG = 3e-4
_PATCHES_AT_ONCE = 2**14
_TINY = 1e-300  # Avoids a division by zero.


@dataclass(frozen=True)
class Tessellation:
    """This rank's cells, cut into facets. Different cells share no points.

    Attributes:
        points: (points, 3), in space.
        cells: The cell of each point.
        relative: (points, 2), in that cell's chart, measured from the cell's first corner.
        facets: (facets, 4), the points of each facet, counter-clockwise about `CellNormal`. A
            triangle repeats its last point.
    """

    points: Array
    cells: Array
    relative: Array
    facets: Array

    def located(self, geometry: Geometry) -> LocatedPoints:
        """The points, with the sides that they lie on."""
        return located(geometry.cells.polygons, self.cells, self.relative)


def tessellate(geometry: Geometry, subdivisions: Array | int) -> Tessellation:
    """Cut each patch into n² facets. `subdivisions` gives one n for all cells, or one for each."""
    patch_cells = rows_of(geometry.patch_offsets)
    patch_subdivisions = np.broadcast_to(subdivisions, len(geometry.cells))[patch_cells]
    corners = geometry.patches.corners
    is_triangle = (corners[2::4] == corners[3::4]).all(axis=1)

    # The empty arrays serve a rank without cells.
    all_points = [np.zeros((0, 3))]
    all_cells = [np.zeros(0, np.int64)]
    all_relative = [np.zeros((0, 2))]
    all_facets = [np.zeros((0, 4), np.int64)]
    num_points = 0
    for patches in group_rows(np.stack([patch_subdivisions, is_triangle], axis=1)):
        lattice = _lattice(int(patch_subdivisions[patches[0]]), bool(is_triangle[patches[0]]))
        points_per_patch = len(lattice.u)
        cells = patch_cells[patches]
        relative, x = _on_patches(geometry, patches, cells, lattice.u, lattice.v)

        is_mirrored = geometry.cells.signs[cells, None, None] < 0
        facets = np.where(is_mirrored, lattice.mirrored_facets, lattice.facets)
        facets += num_points + points_per_patch * np.arange(len(cells))[:, None, None]

        all_points.append(x.reshape(-1, 3))
        all_cells.append(cells.repeat(points_per_patch))
        all_relative.append(relative.reshape(-1, 2))
        all_facets.append(facets.reshape(-1, 4))
        num_points += len(cells) * points_per_patch

    return Tessellation(
        points=np.concatenate(all_points),
        cells=np.concatenate(all_cells),
        relative=np.concatenate(all_relative),
        facets=np.concatenate(all_facets),
    )


def smooth_subdivisions(msh: Mesh) -> Array | int:
    """How finely to cut the cells so that their edges and their surface look smooth. Collective."""
    msh.geometry.follow_motion()
    with collective(msh.comm):
        sags, sizes = _sags_and_sizes(msh.geometry)
    if msh.geometry.is_in_chart:
        return _subdivisions_for_turn(sags, sizes, _SMOOTH_TURN)

    # On a surface all cells are cut alike, or there would be cracks between neighbours.
    low, high = bounds(msh.comm, msh.geometry.x)
    cell_size, sag = reduce(msh.comm, [sizes.max(initial=0), sags.max(initial=0)], MPI.MAX)
    mesh_size = max(cell_size, np.linalg.norm(high - low))
    # With n subdivisions, the sag shrinks by n².
    return int(_as_subdivisions(np.sqrt(sag / (_SMOOTH_SAG * mesh_size))))


def resolving_subdivisions(geometry: Geometry, turn: float) -> Array:
    """How finely to cut each cell so that no facet bends by more than about `turn` radians."""
    sags, sizes = _sags_and_sizes(geometry)
    return _subdivisions_for_turn(sags, sizes, turn)


def bounds(comm: MPI.Comm, points: Array) -> tuple[Array, Array]:
    """The lowest and the highest corner of the box round all ranks' points (n, m). Collective."""
    local_low = points.min(axis=0, initial=np.inf)
    local_high = points.max(axis=0, initial=-np.inf)
    low, minus_high = reduce(comm, [local_low, -local_high], MPI.MIN)
    return low, -minus_high


def _subdivisions_for_turn(sags: Array, sizes: Array, turn: float) -> Array:
    """Subdivisions that limit a facet's turn. A shallow arc turns by 8 sag / length radians."""
    return _as_subdivisions(8 * sags / sizes / turn)


def _as_subdivisions(estimates: Array) -> Array:
    """Round up to whole numbers from 1 to `MAX_SUBDIVISIONS`."""
    return np.clip(np.ceil(np.nan_to_num(estimates)), 1, MAX_SUBDIVISIONS).astype(np.int64)


def _sags_and_sizes(geometry: Geometry) -> tuple[Array, Array]:
    """For each cell, the greatest sag and the greatest size of its undivided patches.

    Straight cells of a plane mesh have no sag, and are not measured.
    """
    polygons = geometry.cells.polygons
    patch_cells = rows_of(geometry.patch_offsets)
    if geometry.is_in_chart:
        bent_cells = np.unique(polygons.owners[polygons.curved])
    else:
        bent_cells = np.unique(patch_cells)
    bent_patches = entries_of(geometry.patch_offsets, bent_cells)

    # A grid of 4 × 4 samples. Evenly spaced samples could all miss the waves of a periodic surface.
    t = lobatto(3)
    u = np.tile(t, 4)
    v = np.repeat(t, 4)
    grid_corners = [0, 3, 15, 12]

    sags = np.zeros(len(polygons))
    sizes = np.full(len(polygons), _TINY)
    for start in range(0, len(bent_patches), _PATCHES_AT_ONCE):
        patches = bent_patches[start : start + _PATCHES_AT_ONCE]
        cells = patch_cells[patches]
        _, x = _on_patches(geometry, patches, cells, u, v)
        x = x - x[:, :1]
        corners = x[:, grid_corners]

        # How far the samples are from the bilinear patch through the corners. A parabola's greatest
        # height is 5/4 of its height at the inner samples.
        heights = 5 / 4 * np.linalg.norm(x - _bilinear(u, v) @ corners, axis=2).max(axis=1)
        np.maximum.at(sags, cells, heights + _twists(corners))
        np.maximum.at(sizes, cells, np.linalg.norm(x, axis=2).max(axis=1))
    return sags, sizes


def _twists(corners: Array) -> Array:
    """How far the corners (patches, 4, 3) of each patch are from their middle plane."""
    a, b, c, d = corners.swapaxes(0, 1)
    normals = np.cross(c - a, d - b)
    twists = np.abs(((a - b + c - d) * normals).sum(axis=1)) / 4
    return twists / np.maximum(np.linalg.norm(normals, axis=1), _TINY)


def _bilinear(u: Array, v: Array) -> Array:
    """The four bilinear shape functions (points, 4) of the unit square."""
    return np.stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v], axis=1)


def _on_patches(
    geometry: Geometry, patches: Array, cells: Array, u: Array, v: Array
) -> tuple[Array, Array]:
    """The points with parameters (u, v) on some patches.

    Returns:
        (patches, points, 2) in the chart, measured from each cell's first corner, and
        (patches, points, 3) in space.
    """
    relative = _bilinear(u, v) @ geometry.patches.corners.reshape(-1, 4, 2)[patches]
    curves = geometry.patches.curves.reshape(-1, 4)[patches]
    curved = np.flatnonzero((curves >= 0).any(axis=1))
    relative[curved] += coons.displacements(geometry.patches, patches[curved], u, v)

    polygons = geometry.cells.polygons
    origins = polygons.corners[polygons.offsets[cells], None]
    return relative, geometry.locate(cells, origins + relative)


class _Lattice(NamedTuple):
    """Evenly spread points of a patch, and the facets between them.

    Attributes:
        u: The first parameter of each point.
        v: The second parameter of each point.
        facets: (facets, 4), counter-clockwise in the chart.
        mirrored_facets: The same facets, clockwise.
    """

    u: Array
    v: Array
    facets: Array
    mirrored_facets: Array


@functools.cache
def _lattice(n: int, is_triangle: bool) -> _Lattice:
    """The lattice with n subdivisions. In a triangle, each row is shorter by one point."""
    j, i = np.indices((n + 1, n + 1))
    row_widths = n - j if is_triangle else np.full_like(j, n)
    is_used = i <= row_widths
    u = (i / np.maximum(row_widths, 1))[is_used]
    v = j[is_used] / n

    numbers = np.where(is_used, np.cumsum(is_used).reshape(i.shape) - 1, -1)
    square_corners = [numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, 1:], numbers[1:, :-1]]
    facets = np.stack(square_corners, axis=2).reshape(-1, 4)
    if is_triangle:
        facets = np.vstack([facets[:, [0, 1, 3, 3]], facets[:, [1, 2, 3, 3]]])
    facets = facets[(facets >= 0).all(axis=1)]

    mirrored_order = [1, 0, 2, 2] if is_triangle else [1, 0, 3, 2]
    return _Lattice(u, v, facets, facets[:, mirrored_order])
