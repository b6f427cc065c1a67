"""Meshes of the unit square that hold thin cells of random shape."""

import dataclasses

import numpy as np
from flawed_meshes import grid, halved, turned

from vem_petsc.meshing.raw_mesh import Curves, RawMesh

SHAPES = ("cap", "needle", "lens", "jagged", "bent", "layer")


def _chains(shape, height, random):
    """The lower and the upper chain of corners of a thin cell, as complex numbers.

    The cell reaches from 0 to 1, and the chains leave out those two ends.
    """
    count = random.integers(2, 12)
    t = (np.arange(count) + random.uniform(0.6, 1.4, (2, count))) / (count + 1)
    match shape:
        case "cap":
            return [], [random.uniform(0.1, 0.9) + 1j * height]
        case "needle":
            return [1 - 1j * height], []
        case "lens":
            return t + [[-2j], [2j]] * t * (1 - t) * height
        case "jagged":
            return t + [[-1j], [1j]] * random.uniform(0.1, 0.9, t.shape) * height
        case "bent":
            middle = t[0] + 1j * t[0] * (1 - t[0]) * random.uniform(-0.6, 0.6, count)
            return middle - 0.5j * height, middle + 0.5j * height


def _layer(height, random):
    """A grid with one thin row, of rectangles and right triangles."""
    cells, points = grid(4)
    points[10:15, 1] = 0.25 + height / 4
    is_split = random.random(len(cells)) < 0.5
    mixed_cells = []
    for cell, split in zip(cells, is_split, strict=True):
        mixed_cells += halved([cell]) if split else [cell]
    return mixed_cells, points


def with_thin_cells(shape, height, seed):
    """Cells and points, turned at random. The `height` is relative to a thin cell's length."""
    random = np.random.default_rng(seed)
    if shape == "layer":
        cells, points = _layer(height, random)
        return cells, turned(points, random.uniform(0, 7))

    # Three squares of a grid each get a thin cell along a diagonal, from a to c.
    cells, points = grid(3)
    z = list(points @ [1, 1j])
    setback = 2 * height if shape == "needle" else 0  # It keeps a needle's corner in its square.
    for index in random.choice(9, 3, replace=False):
        a, b, c, d = np.roll(cells[index], random.integers(4))
        chain_vertices = []
        for chain in _chains(shape, height, random):
            chain_vertices.append([*range(len(z), len(z) + len(chain))])
            z += [z[a] + (z[c] - z[a]) * (corner - setback) for corner in chain]
        lower, upper = chain_vertices
        cells[index] = [a, *lower, c, *upper[::-1]]
        cells += [[a, b, c, *lower[::-1]], [c, d, a, *upper]]
    return cells, turned(np.c_[np.real(z), np.imag(z)], random.uniform(0, 7))


def grid_with_cap(n, height):
    """A grid of triangles, one of which is split so as to leave a cap on its longest side."""
    cells, points = grid(n)
    cells = halved(cells)
    apex = len(points)
    a, b, c = cells.pop(n * n + n)
    x, y = points[c] - points[a]
    middle = (points[a] + points[c]) / 2
    points = np.vstack([points, middle + height * np.array([y, -x])])
    return [*cells, [a, b, apex], [b, c, apex], [c, a, apex]], points


def ring_with_layer(height, needles=False, n=16):
    """Second-order quadrilaterals round the unit circle. The inner ones are thin, or needles."""
    step = 2 * np.pi / n
    radii = [1, 1 + height * step, 1.5]
    z = np.outer(radii, np.exp(1j * step * np.arange(n))).ravel()
    inner_sides = [(j * n + i, j * n + (i + 1) % n) for j in range(2) for i in range(n)]
    cells = [[a, a + n, b + n, b] for a, b in inner_sides]
    if needles:
        cells = halved(cells[:n]) + cells[n:]

    # A bend moves the middle of a side outwards, from the chord to the arc.
    starts = z[np.concatenate(cells)]
    ends = z[np.concatenate([np.roll(cell, -1) for cell in cells])]
    half_angles = np.angle(ends / starts) / 2
    bends = (starts + ends) / 2 * (1 / np.cos(half_angles) - 1)
    bends = np.c_[bends.real, bends.imag][:, None]

    offsets = np.cumsum([0, *map(len, cells)])
    points = np.c_[z.real, z.imag]
    raw = RawMesh.polygons(points, offsets, np.concatenate(cells))
    return dataclasses.replace(raw, curves=Curves(bends, np.zeros((len(raw.shapes), 0, 2))))
