"""Give each sharp edge a curve through the neighbouring vertices of its crease or rim.

Sharp edges form *chains*. A chain ends where it branches, where it turns by more than the crease
angle, and where the length of its edges jumps, as between a straight line and an arc.
"""

import math

import numpy as np

from vem_petsc.utilities.arrays import Array

_MAX_LENGTH_RATIO = 4.0
# A curve is a graph over its chord. So it takes no vertex beyond an edge whose direction has a
# smaller cosine than this with the chord.
_MIN_COSINE = 0.2


def crease_bends(points: Array, ends: Array, t: Array, crease_angle: float) -> Array:
    """The bends (edges, nodes, 3) of the sharp edges, at the parameters `t` (nodes,).

    The bend is t (1 - t) q(t), where q interpolates as many further vertices as there are nodes.

    Args:
        points: (vertices, 3).
        ends: (edges, 2), the vertices of all sharp edges.
        t: The parameters.
        crease_angle: In radians.
    """
    further, is_valid = _further_vertices(points, ends, len(t), crease_angle)
    starts = points[ends[:, :1]]
    chords = points[ends[:, 1:]] - starts
    spokes = points[further] - starts

    # Invalid vertices get distinct parameters, which only keep the divisions finite.
    places = (spokes * chords).sum(axis=2) / (chords**2).sum(axis=2)
    places = np.where(is_valid, places, -np.pi * (1 + np.arange(places.shape[1])))
    q_values = (spokes - places[..., None] * chords) / (places * (1 - places))[..., None]

    # These are the Lagrange polynomials (edges, nodes, vertices) of the valid vertices.
    weights = np.repeat(is_valid[:, None].astype(float), len(t), axis=1)
    for i, j in zip(*np.nonzero(1 - np.eye(places.shape[1])), strict=True):
        factors = (t - places[:, j, None]) / (places[:, i] - places[:, j])[:, None]
        weights[:, :, i] *= np.where(is_valid[:, j, None], factors, 1)
    return (t * (1 - t))[:, None] * (weights @ q_values)


def _further_vertices(
    points: Array, ends: Array, count: int, crease_angle: float
) -> tuple[Array, Array]:
    """Up to `count` vertices of each edge's chain, beyond its two ends alike if possible.

    Returns:
        Vertices (edges, 2 count), and whether each is one of those.
    """
    # The directed edge 2e runs along the edge e, and 2e + 1 runs against it.
    heads = ends[:, ::-1].ravel()
    vectors = points[heads] - points[ends.ravel()]
    lengths = np.linalg.norm(vectors, axis=1)
    directions = vectors / lengths[:, None]
    successors = _successors(heads, directions, lengths, crease_angle)

    further = np.zeros((len(heads), count), np.int64)
    is_reached = np.zeros((len(heads), count), bool)
    current = np.arange(len(heads))
    for step in range(count):
        current = np.where(current >= 0, successors[current], -1)
        current[(directions[current] * directions).sum(axis=1) < _MIN_COSINE] = -1
        further[:, step] = heads[current]
        is_reached[:, step] = current >= 0

    at_other_end = is_reached.sum(axis=1)[np.arange(len(heads)) ^ 1]
    allowed = np.maximum(count // 2, count - at_other_end)
    is_valid = is_reached & (np.arange(count) < allowed[:, None])
    return further.reshape(-1, 2 * count), is_valid.reshape(-1, 2 * count)


def _successors(heads: Array, directions: Array, lengths: Array, crease_angle: float) -> Array:
    """For each directed edge, the next one of its chain, or -1 at the chain's end."""
    arriving = np.flatnonzero(np.bincount(heads)[heads] == 2)
    first, second = arriving[np.argsort(heads[arriving], kind="stable")].reshape(-1, 2).T

    is_straight = -(directions[first] * directions[second]).sum(axis=1) >= math.cos(crease_angle)
    is_even = np.abs(np.log(lengths[first] / lengths[second])) < math.log(_MAX_LENGTH_RATIO)
    first = first[is_straight & is_even]
    second = second[is_straight & is_even]

    successors = np.full(len(heads), -1)
    successors[first] = second ^ 1
    successors[second] = first ^ 1
    return successors
