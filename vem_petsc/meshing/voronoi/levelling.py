"""Move the inner vertices of a mesh until its cells have about the same area in a metric.

Lloyd's method takes the metric as constant on each cell, which leaves errors where it varies fast,
as over a ridge. Here the areas are integrated, and corrected by Gauss-Newton steps that move the
vertices as little as possible.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.cell.patches import cut_into_patches
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.outline import boundary_sides
from vem_petsc.meshing.voronoi.sizing import Sizing
from vem_petsc.meshing.voronoi.tidying import SHORT_EDGE, is_sound
from vem_petsc.utilities.arrays import Array, cross, rows_of

_MAX_STEPS = 20
_TOLERATED, _AIM = 1.17, 1.1  # Factors from the mean area: that accepted, and that aimed at.
_FEW = 0.02  # The share of the cells whose areas may stay beyond the accepted factor.
_SCREENING = 0.003  # Damps a step, so that a cell draws area from up to some twenty cells away.
_LONGEST_MOVE = 0.3  # In one step, as a fraction of a cell's width.
_REFLEX = -0.3  # No move may dent a corner so far that the sine of its turn falls below this.


def levelled(cells: Cells, sizing: Sizing) -> Cells:
    """The same straight cells, with their inner vertices moved."""
    polygons = cells.polygons
    vertices = np.unique(cells.vertices, return_inverse=True)[1]
    is_inner = np.bincount(vertices, boundary_sides(cells)) == 0
    masses = _masses(polygons, sizing)
    longest = np.full(len(is_inner), _LONGEST_MOVE)
    mean = masses.mean()
    for _ in range(_MAX_STEPS if is_inner.any() else 0):
        errors = np.abs(np.log(masses / mean))
        if np.mean(errors > np.log(_TOLERATED)) <= _FEW:
            break
        changes = masses.clip(mean / _AIM, mean * _AIM) - masses
        moves = _least_moves(polygons, vertices, is_inner, sizing, changes / mean, mean, longest)
        polygons = _moved(polygons, vertices, moves)
        masses = _masses(polygons, sizing)
        # Where a step has done harm, the metric varies too fast for one so long.
        is_worse = np.abs(np.log(masses / mean)) > np.maximum(errors, np.log(_TOLERATED))
        longest[vertices[is_worse[polygons.owners]]] /= 2
    return Cells.plain(polygons, cells.vertices)


def _masses(polygons: Polygons, sizing: Sizing) -> Array:
    """The areas in the metric, by 3 x 3 points on each patch."""
    patches, offsets = cut_into_patches(polygons)
    owners = rows_of(offsets)
    (t, weights) = gauss(3)
    a, b, c, d = np.moveaxis(patches.corners.reshape(-1, 4, 1, 1, 2), 1, 0)
    u = t[:, None, None]
    v = t[:, None]
    near = a + u * (b - a)
    far = d + u * (c - d)
    points = polygons.origins[owners, None, None] + near + v * (far - near)
    jacobians = cross((1 - v) * (b - a) + v * (c - d), far - near)
    densities = sizing(points.reshape(-1, 2)).densities.reshape(jacobians.shape)
    return np.bincount(owners, (densities * jacobians) @ weights @ weights, len(polygons))


def _least_moves(
    polygons: Polygons,
    vertices: Array,
    is_inner: Array,
    sizing: Sizing,
    changes: Array,
    mean: float,
    longest: Array,
) -> Array:
    """The shortest moves (vertices, 2) that change the masses by `changes * mean`, linearised."""
    points, moves = np.zeros((2, len(is_inner), 2))
    points[vertices] = polygons.corners
    samples = sizing(points[is_inner])
    densities = samples.densities
    shapes = samples.shapes
    # These columns are orthonormal in the metric of each vertex.
    xx, xy, _ = shapes.T
    axes = np.zeros((len(is_inner), 2, 2))
    axes[is_inner] = np.moveaxis([[1 + 0 * xx, -xy], [0 * xx, xx]] / np.sqrt(xx * densities), 2, 0)
    weights = np.zeros(len(is_inner))
    weights[is_inner] = densities

    spans = polygons.corners[polygons.following] - polygons.corners[polygons.preceding]
    slopes = np.einsum(
        "c,ci,cij->cj", weights[vertices] / 2, spans[:, ::-1] * [1, -1], axes[vertices]
    )
    places = polygons.owners.repeat(2), (2 * vertices[:, None] + [0, 1]).ravel()
    J = scipy.sparse.csr_matrix((slopes.ravel(), places), (len(polygons), moves.size))
    matrix = J @ J.T + _SCREENING * mean * scipy.sparse.identity(len(polygons))
    steps = (J.T @ scipy.sparse.linalg.cg(matrix, mean * changes, maxiter=60)[0]).reshape(-1, 2)
    lengths = np.linalg.norm(steps, axis=1, keepdims=True) / np.sqrt(mean)
    return np.einsum("vij,vj->vi", axes, steps / np.maximum(lengths / longest[:, None], 1))


def _moved(polygons: Polygons, vertices: Array, moves: Array) -> Polygons:
    """The polygons after the moves, which are shortened wherever they would spoil a cell."""
    shortest = SHORT_EDGE * np.sqrt(polygons.areas())[polygons.owners]
    lengths, sines = _sides(polygons)
    factors = np.ones(len(moves))
    while True:
        corners = polygons.corners + (factors[:, None] * moves)[vertices]
        moved = Polygons.straight(polygons.offsets, corners)
        new_lengths, new_sines = _sides(moved)
        is_worse = new_lengths < np.minimum(lengths, shortest)
        is_worse |= is_worse[polygons.preceding]
        is_dented = new_sines < np.minimum(sines, _REFLEX)
        is_worse |= is_dented | is_dented[polygons.following] | is_dented[polygons.preceding]
        if not is_worse.any():
            is_worse = ~is_sound(moved)[polygons.owners]
        held = np.unique(vertices[is_worse & (factors[vertices] > 0)])
        if len(held) == 0:
            return moved
        factors[held] = np.where(factors[held] > 0.2, factors[held] / 2, 0)


def _sides(polygons: Polygons) -> tuple[Array, Array]:
    """The length of each side, and the sine of the turn at its start."""
    chords = polygons.corners[polygons.following] - polygons.corners
    lengths = np.linalg.norm(chords, axis=1).clip(1e-300)
    before = polygons.preceding
    return lengths, cross(chords[before], chords) / lengths / lengths[before]
