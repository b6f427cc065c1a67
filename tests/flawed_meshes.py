"""Meshes as arrays, with the flaws that other programs leave."""

import warnings

import numpy as np
from scipy.spatial import Delaunay

from vem_petsc import mesh


def grid(n):
    """The cells and the points of n × n squares in the unit square."""
    points = np.array([(i / n, j / n) for j in range(n + 1) for i in range(n + 1)])
    starts = [j * (n + 1) + i for j in range(n) for i in range(n)]
    return [[i, i + 1, i + n + 2, i + n + 1] for i in starts], points


def halved(quadrilaterals):
    """Two triangles for each quadrilateral."""
    return [half for a, b, c, d in quadrilaterals for half in ([a, b, c], [a, c, d])]


def soup(cells, points):
    """The same mesh, in which every cell has its own copies of its corners."""
    ends = np.cumsum([len(cell) for cell in cells])
    lists = [list(range(end - len(cell), end)) for cell, end in zip(cells, ends, strict=True)]
    return lists, np.asarray(points, float)[np.concatenate(cells)]


def boxes(*bounds):
    """Rectangles (x0, x1, y0, y1), which share equal corners but list no hanging nodes."""
    corners = [[(x0, y0), (x1, y0), (x1, y1), (x0, y1)] for x0, x1, y0, y1 in bounds]
    points, cells = np.unique(np.reshape(corners, (-1, 2)), axis=0, return_inverse=True)
    return cells.reshape(-1, 4).tolist(), points.astype(float)


def turned(points, angle=0.4):
    """Plane points, rotated about the origin."""
    return points @ np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def together(*parts):
    """Join several meshes into one, without merging any points."""
    cells = []
    offset = 0
    for part_cells, points in parts:
        cells += [[offset + i for i in cell] for cell in part_cells]
        offset += len(points)
    return cells, np.concatenate([points for _, points in parts])


def cubed_sphere(n):
    """Six grids, whose duplicate points differ by about the rounding of single precision."""
    cells, points = grid(n)
    random = np.random.default_rng(0)
    parts = []
    for face in range(6):
        rays = np.c_[np.full(len(points), (-1) ** face), np.tan(np.pi / 2 * (points - 0.5))]
        rays = np.roll(rays, face // 2, axis=1) / np.linalg.norm(rays, axis=1, keepdims=True)
        parts.append((cells, rays + random.uniform(-3e-8, 3e-8, rays.shape)))
    return together(*parts)


def globe(n, radius, west=0):
    """A grid of latitudes and longitudes, computed in single precision."""
    cells, points = grid(n)
    longitudes, latitudes = np.radians(np.float32(points * [360, 180] + [west, -90])).T
    radii = np.cos(latitudes)
    x = np.c_[radii * np.cos(longitudes), radii * np.sin(longitudes), np.sin(latitudes)]
    return cells, np.float32(radius) * x


def circle(radius, size, phase=0.0):
    angles = phase + np.linspace(0, 2 * np.pi, round(2 * np.pi * radius / size), endpoint=False)
    return radius * np.c_[np.cos(angles), np.sin(angles)]


def disk_in_square(inner, outer, phase=0.0, radius=0.5):
    """The square (-1, 1)², in triangles of size `inner` within a circle and `outer` around it."""
    radii = np.arange(radius, inner / 2, -inner)
    disk = np.concatenate([*(circle(r, inner, phase) for r in radii), [(0, 0)]])

    hole = circle(radius, outer)
    square = 2 * grid(round(2 / outer))[1] - 1
    plate = np.r_[hole, square[np.hypot(*square.T) > radius + outer / 2]]
    triangles = Delaunay(plate).simplices
    is_in_hole = (triangles < len(hole)).all(axis=1)
    return together((Delaunay(disk).simplices, disk), (triangles[~is_in_hole], plate))


def with_warnings(comm, cells, points, **options):
    """The mesh and its warnings. The ranks share the cells evenly, and the points unevenly."""
    share = np.array_split(np.arange(len(cells)), comm.size)[comm.rank]
    points = np.array_split(np.asarray(points), np.arange(1, comm.size) ** 2)[comm.rank]
    with warnings.catch_warnings(record=True, action="always") as caught:
        msh = mesh.create_mesh(comm, [cells[i] for i in share], points, **options)
    return msh, [str(warning.message) for warning in caught]


def repaired(comm, cells, points, **options):
    """The mesh and the warning that lists its repairs. Any other warning fails the test."""
    msh, messages = with_warnings(comm, cells, points, **options)
    assert len(messages) <= 1, messages
    assert all(message.startswith("repaired") for message in messages), messages
    return msh, "".join(messages)


def euler(msh):
    """The Euler characteristic: vertices − edges + cells."""
    return sum((-1) ** dim * msh.topology.index_map(dim).size_global for dim in range(3))
