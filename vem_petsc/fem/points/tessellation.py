"""Small flat facets that follow the true surface, for files, pictures and searches."""

import functools
from dataclasses import dataclass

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

_TURN = 0.1  # Radians, by which a curve may turn along one facet.
# How far a facet may be from the surface, relative to the size of the mesh. That is less than a
# pixel when all of the mesh is in view.
_SAG = 3e-4
_PATCHES = 2**14  # The patches that are measured at a time.


@dataclass(frozen=True)
class Tessellation:
    """This rank's cells, cut into facets. Cells share no points.

    Attributes:
        points: (points, 3).
        cells: The cell of each point.
        relative: (points, 2), in that cell's chart, measured from its first corner.
        facets: (facets, 4), counter-clockwise about `CellNormal`. A triangle repeats its last.
    """

    points: Array
    cells: Array
    relative: Array
    facets: Array

    def located(self, geometry: Geometry) -> LocatedPoints:
        """The points, with the sides that they lie on."""
        return located(geometry.cells.polygons, self.cells, self.relative)


def tessellate(geometry: Geometry, subdivisions: Array | int) -> Tessellation:
    """Cut each patch into n² facets, with one n for all cells or one for each."""
    owners = rows_of(geometry.patch_offsets)
    corners = geometry.patches.corners
    counts = np.broadcast_to(subdivisions, len(geometry.cells))[owners]
    is_triangle = (corners[2::4] == corners[3::4]).all(axis=1)
    empty = np.zeros((0, 4), np.int64)
    parts = [(np.zeros((0, 3)), empty[:, 0], np.zeros((0, 2)), empty)]
    total = 0
    for patches in group_rows(np.stack([counts, is_triangle], axis=1)):
        u, v, pattern = _lattice(int(counts[patches[0]]), bool(is_triangle[patches[0]]))
        cells = owners[patches]
        relative, x = _on_patches(geometry, patches, cells, u, v)
        mirrored = pattern[:, [1, 0, 2, 2] if is_triangle[patches[0]] else [1, 0, 3, 2]]
        facets = np.where(geometry.cells.signs[cells, None, None] < 0, mirrored, pattern)
        facets += total + len(u) * np.arange(len(cells))[:, None, None]
        points = x.reshape(-1, 3), cells.repeat(len(u)), relative.reshape(-1, 2)
        parts.append((*points, facets.reshape(-1, 4)))
        total += len(cells) * len(u)
    return Tessellation(*map(np.concatenate, zip(*parts, strict=True)))


def smooth_subdivisions(msh: Mesh) -> Array | int:
    """How finely to cut the cells so that their edges and their surface look smooth. Collective."""
    with collective(msh.comm):
        sags, sizes = _sags(msh.geometry)
    if msh.geometry.dim == 2:
        return _limited(8 * sags / sizes / _TURN)
    # On a surface, neighbours that are cut differently would leave cracks between them.
    low, high = bounds(msh.comm, msh.geometry.x)
    size, sag = reduce(msh.comm, [sizes.max(initial=0), sags.max(initial=0)], MPI.MAX)
    return int(_limited(np.sqrt(sag / (_SAG * max(size, np.linalg.norm(high - low))))))


def resolving_subdivisions(geometry: Geometry, turn: float) -> Array:
    """For each cell, how finely to cut it so that no facet bends by more than about an angle."""
    sags, sizes = _sags(geometry)
    return _limited(8 * sags / sizes / turn)


def bounds(comm: MPI.Comm, points: Array) -> tuple[Array, Array]:
    """The lowest and the highest corner of the box round all ranks' points (n, m)."""
    corners = [points.min(axis=0, initial=np.inf), -points.max(axis=0, initial=-np.inf)]
    low, minus_high = reduce(comm, corners, MPI.MIN)
    return low, -minus_high


def _limited(counts: Array) -> Array:
    return np.clip(np.ceil(np.nan_to_num(counts)), 1, MAX_SUBDIVISIONS).astype(np.int64)


def _sags(geometry: Geometry) -> tuple[Array, Array]:
    """How far each cell strays from flat facets through its patches' corners, and its size."""
    polygons = geometry.cells.polygons
    owners = rows_of(geometry.patch_offsets)
    bent = np.unique(polygons.owners[polygons.curved]) if geometry.dim == 2 else np.unique(owners)
    sags = np.zeros(len(polygons))
    sizes = np.full(len(polygons), 1e-300)
    t = lobatto(3)  # Evenly spaced samples could all miss the waves of a periodic surface.
    u = np.tile(t, 4)
    v = np.repeat(t, 4)
    every = entries_of(geometry.patch_offsets, bent)
    for start in range(0, len(every), _PATCHES):
        patches = every[start : start + _PATCHES]
        x = _on_patches(geometry, patches, owners[patches], u, v)[1]
        x = x - x[:, :1]
        corners = x[:, [0, 3, 15, 12]]
        a, b, c, d = corners.swapaxes(0, 1)
        normals = np.cross(c - a, d - b)
        twists = np.abs(((a - b + c - d) * normals).sum(axis=1)) / 4
        twists /= np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
        # A parabola's greatest height is 5/4 of that at the inner samples.
        heights = 5 / 4 * np.linalg.norm(x - _bilinear(u, v) @ corners, axis=2).max(axis=1)
        np.maximum.at(sags, owners[patches], heights + twists)
        np.maximum.at(sizes, owners[patches], np.linalg.norm(x, axis=2).max(axis=1))
    return sags, sizes


def _bilinear(u: Array, v: Array) -> Array:
    return np.stack([(1 - u) * (1 - v), u * (1 - v), u * v, (1 - u) * v], axis=1)


def _on_patches(
    geometry: Geometry, patches: Array, cells: Array, u: Array, v: Array
) -> tuple[Array, Array]:
    """The points (patches, len(u), ...) with parameters u and v, in the cells and in space."""
    relative = _bilinear(u, v) @ geometry.patches.corners.reshape(-1, 4, 2)[patches]
    curved = np.flatnonzero((geometry.patches.curves.reshape(-1, 4)[patches] >= 0).any(axis=1))
    relative[curved] += coons.displacements(geometry.patches, patches[curved], u, v)
    polygons = geometry.cells.polygons
    origins = polygons.corners[polygons.offsets[cells], None]
    return relative, geometry.locate(cells, origins + relative)


@functools.cache
def _lattice(n: int, is_triangle: bool) -> tuple[Array, Array, Array]:
    """The parameters u and v of evenly spread points of a patch, and the facets between them."""
    j, i = np.indices((n + 1, n + 1))
    widths = n - j * is_triangle
    is_used = i <= widths
    numbers = np.where(is_used, np.cumsum(is_used).reshape(i.shape) - 1, -1)
    squares = [numbers[:-1, :-1], numbers[:-1, 1:], numbers[1:, 1:], numbers[1:, :-1]]
    facets = np.stack(squares, axis=2).reshape(-1, 4)
    if is_triangle:
        facets = np.vstack([facets[:, [0, 1, 3, 3]], facets[:, [1, 2, 3, 3]]])
    return (i / np.maximum(widths, 1))[is_used], j[is_used] / n, facets[(facets >= 0).all(axis=1)]
