"""Move the inner vertices of a mesh until its cells have about the same area in a metric.

Lloyd's algorithm takes the metric as constant on each cell, which leaves errors where the metric
varies fast, as over a ridge. Here the *masses*, which are the areas in the metric, are integrated.
They are then corrected by damped Gauss-Newton steps that move the vertices as little as possible.

If the cells resolve the surface, the 95th percentile of their areas ends at about 1.2 times the
5th. Sides are straight in the chart, so cells that are wider than a ridge stay uneven.
"""

import numpy as np
import scipy

from vem_petsc.element.cell.interval import gauss
from vem_petsc.element.cell.patches import cut_into_patches
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.scaled_region import boundary_sides
from vem_petsc.meshing.voronoi.sizing import Sizing
from vem_petsc.meshing.voronoi.tidying import SHORT_EDGE, is_sound
from vem_petsc.utilities.arrays import Array, cross, rows_of

_MAX_STEPS = 20
_TOLERATED = 1.17  # A mass within this factor of the mean is accepted.
_AIM = 1.1  # A step aims to bring each mass within this factor of the mean.
_FEW = 0.02  # The fraction of the cells whose masses may stay beyond the accepted factor.
_DAMPING = 0.003  # With this damping, a cell draws area from up to some twenty cells away.
_LONGEST_MOVE = 0.3  # The longest move in one step, as a fraction of a cell's width.
_REFLEX = -0.3  # No move may dent a corner so far that the sine of its turn falls below this.


def levelled(cells: Cells, sizing: Sizing, is_on_line: Array) -> Cells:
    """The same straight-sided cells, with their inner vertices moved. Sides on lines stay."""
    polygons = cells.polygons
    _, vertices = np.unique(cells.vertices, return_inverse=True)
    is_inner = np.bincount(vertices, boundary_sides(cells) | is_on_line) == 0
    masses = _masses(polygons, sizing)
    mean = masses.mean()
    longest_moves = np.full(len(is_inner), _LONGEST_MOVE)

    for _ in range(_MAX_STEPS):
        errors = np.abs(np.log(masses / mean))
        if not is_inner.any() or np.mean(errors > np.log(_TOLERATED)) <= _FEW:
            break
        changes = (masses.clip(mean / _AIM, mean * _AIM) - masses) / mean
        moves = _least_moves(polygons, vertices, is_inner, sizing, changes, mean, longest_moves)
        polygons = _moved(polygons, vertices, moves)
        masses = _masses(polygons, sizing)

        # Where a step has done harm, the metric varies too fast for so long a step.
        is_worse = np.abs(np.log(masses / mean)) > np.maximum(errors, np.log(_TOLERATED))
        longest_moves[vertices[is_worse[polygons.owners]]] /= 2
    return Cells.plain(polygons, cells.vertices)


def _masses(polygons: Polygons, sizing: Sizing) -> Array:
    """The areas in the metric. Each cell is cut into quadrilaterals with 3 x 3 Gauss points."""
    patches, offsets = cut_into_patches(polygons)
    owners = rows_of(offsets)
    t, weights = gauss(3)
    u = t[:, None, None]
    v = t[:, None]

    a, b, c, d = np.moveaxis(patches.corners.reshape(-1, 4, 1, 1, 2), 1, 0)
    bottom = a + u * (b - a)
    top = d + u * (c - d)
    points = polygons.origins[owners, None, None] + bottom + v * (top - bottom)
    jacobians = cross((1 - v) * (b - a) + v * (c - d), top - bottom)

    densities = sizing(points.reshape(-1, 2)).densities.reshape(jacobians.shape)
    return np.bincount(owners, (densities * jacobians) @ weights @ weights, len(polygons))


def _least_moves(
    polygons: Polygons,
    vertices: Array,
    is_inner: Array,
    sizing: Sizing,
    changes: Array,
    mean: float,
    longest_moves: Array,
) -> Array:
    """The shortest moves (vertices, 2) that make the wanted changes of mass, to first order.

    Args:
        polygons: The cells.
        vertices: The vertex at each corner, numbered from 0.
        is_inner: Whether each vertex may move.
        sizing: The metric.
        changes: The wanted change of each cell's mass, as a fraction of `mean`.
        mean: The mean mass of a cell.
        longest_moves: The limit for each vertex, as a fraction of a cell's width.
    """
    num_vertices = len(is_inner)
    points = np.zeros((num_vertices, 2))
    points[vertices] = polygons.corners
    samples = sizing(points[is_inner])
    densities = np.zeros(num_vertices)
    densities[is_inner] = samples.densities

    # Each vertex moves along two axes that are orthonormal in its metric. They are the `columns`.
    xx, xy, _ = samples.unit_metrics.T
    columns = np.array([[np.ones_like(xx), -xy], [np.zeros_like(xx), xx]])
    axes = np.zeros((num_vertices, 2, 2))
    axes[is_inner] = np.moveaxis(columns / np.sqrt(xx * samples.densities), 2, 0)

    # Moving a corner changes its cell's area by half the cross product of the move with the vector
    # between the two neighbouring corners. J has the derivatives of the masses along the axes.
    spans = polygons.corners[polygons.following] - polygons.corners[polygons.preceding]
    normals = spans[:, ::-1] * [1, -1]
    derivatives = np.einsum("c,ci,cij->cj", densities[vertices] / 2, normals, axes[vertices])
    entries = polygons.owners.repeat(2), (2 * vertices[:, None] + [0, 1]).ravel()
    J = scipy.sparse.csr_matrix((derivatives.ravel(), entries), (len(polygons), 2 * num_vertices))

    matrix = J @ J.T + _DAMPING * mean * scipy.sparse.identity(len(polygons))
    multipliers, _ = scipy.sparse.linalg.cg(matrix, mean * changes, maxiter=60)
    steps = (J.T @ multipliers).reshape(-1, 2)

    lengths = np.linalg.norm(steps, axis=1, keepdims=True) / np.sqrt(mean)
    steps /= np.maximum(lengths / longest_moves[:, None], 1)
    return np.einsum("vij,vj->vi", axes, steps)


def _moved(polygons: Polygons, vertices: Array, moves: Array) -> Polygons:
    """The polygons after the moves, which are shortened wherever they would spoil a cell."""
    shortest = SHORT_EDGE * np.sqrt(polygons.areas())[polygons.owners]
    lengths, sines = _lengths_and_sines(polygons)
    factors = np.ones(len(moves))
    while True:
        corners = polygons.corners + (factors[:, None] * moves)[vertices]
        moved = Polygons.straight(polygons.offsets, corners)
        new_lengths, new_sines = _lengths_and_sines(moved)

        # Both ends of a short side are to blame for it, and three corners for a dent.
        is_short = new_lengths < np.minimum(lengths, shortest)
        is_dented = new_sines < np.minimum(sines, _REFLEX)
        is_to_blame = is_short | is_short[polygons.preceding]
        is_to_blame |= is_dented | is_dented[polygons.following] | is_dented[polygons.preceding]
        if not is_to_blame.any():
            is_to_blame = ~is_sound(moved)[polygons.owners]

        held_back = np.unique(vertices[is_to_blame & (factors[vertices] > 0)])
        if len(held_back) == 0:
            return moved
        # A move is halved three times, and then cancelled.
        factors[held_back] = np.where(factors[held_back] > 0.2, factors[held_back] / 2, 0)


def _lengths_and_sines(polygons: Polygons) -> tuple[Array, Array]:
    """The length of each side, and the sine of the turn at its start."""
    chords = polygons.chords
    lengths = np.linalg.norm(chords, axis=1).clip(1e-300)
    before = polygons.preceding
    return lengths, cross(chords[before], chords) / lengths / lengths[before]
