"""Average the fits of each face's corners into the shapes of the face and its sides."""

import numpy as np

from vem_petsc.meshing.faces import curved
from vem_petsc.meshing.faces.curved import FaceShapes
from vem_petsc.meshing.faces.planes import Planes
from vem_petsc.meshing.faces.smoothing.fits import DEGREE, Fits
from vem_petsc.surface.lattice import Lattice
from vem_petsc.utilities.arrays import Array, chunks, group_rows

SHAPE_DEGREE = DEGREE + 1
"""The degree of the faces. The average of the fits has one more than a fit."""

STEPS = np.arange(1, SHAPE_DEGREE) / SHAPE_DEGREE
"""The parameters of the nodes between the ends of a side."""

_AT_ONCE = 1024

# The interior points of a graph are its centre and two rings. The first column gives each point's
# distance from the centre, as a fraction of the way to the boundary. The second column gives the
# place on the boundary, as a fraction of the sides.
_INNER_POINTS = np.array(
    [(0, 0), *((1 / 3, i / 5) for i in range(5)), *((2 / 3, (i + 0.5) / 10) for i in range(10))]
)


def smooth_bends(fits: Fits, sectors: Array, ends: Array) -> Array:
    """The bends (n, nodes, 3) of smooth edges, given the sectors (n, 2) and their points."""
    bends = np.empty((len(sectors), len(STEPS), 3))
    weights = np.column_stack([1 - STEPS, STEPS])
    for rows in chunks(np.arange(len(sectors)), _AT_ONCE):
        bends[rows] = _mean_lifts(fits, sectors[rows], weights, weights @ ends[rows])
    return bends


def face_shapes(
    planes: Planes, corners: Array, sectors: Array, fits: Fits, bends: Array
) -> FaceShapes:
    """The shapes of all faces, given their corners' points and sectors, and their sides' bends."""
    polygons = planes.polygons
    is_graph = (polygons.sizes > 4) | ((polygons.sizes == 4) & ~curved.is_convex(polygons))
    width = len(_INNER_POINTS) if (polygons.sizes > 3).any() else len(_lattice(3).interior)
    bubbles = np.zeros((len(polygons), width, 3))

    for rows in group_rows(np.column_stack([polygons.sizes, is_graph])):
        num_corners = int(polygons.sizes[rows[0]])
        for faces in chunks(rows, max(3 * _AT_ONCE // num_corners, 1)):
            sides = polygons.offsets[faces, None] + np.arange(num_corners)
            if is_graph[faces[0]]:
                bubbles[faces] = _inner_points(fits, sectors[sides], corners[sides])
                continue
            lattice = _lattice(num_corners)
            points = lattice.blended(corners[sides], bends[sides], lattice.interior)
            weights = lattice.weights(lattice.interior)
            bubbles[faces, : len(weights)] = _mean_lifts(fits, sectors[sides], weights, points)
    return FaceShapes(bends, bubbles, is_graph)


def _lattice(num_corners: int) -> Lattice:
    return Lattice(num_corners, SHAPE_DEGREE)


def _mean_lifts(fits: Fits, sectors: Array, weights: Array, points: Array) -> Array:
    """The weighted mean of the vectors that take points (n, m, 3) onto the fits of some corners.

    `sectors` has the shape (n, corners), and `weights` has the shape (m, corners).
    """
    lifts = np.zeros_like(points)
    for corner, weight in enumerate(weights.T):
        lifts += weight[:, None] * fits.lifts(sectors[:, corner], points)
    return lifts


def _inner_points(fits: Fits, sectors: Array, corners: Array) -> Array:
    """The `bubbles` of graphs with equally many corners, whose points are `corners`."""
    num_corners = sectors.shape[1]
    radii, places = _INNER_POINTS.T[:, :, None]
    steps_away = (num_corners * places - np.arange(num_corners) + 1) % num_corners - 1
    on_boundary = (1 - np.abs(steps_away)).clip(0)
    weights = radii * on_boundary + (1 - radii) / num_corners

    points = weights @ corners
    every_lift = fits.lifts(sectors.ravel(), points.repeat(num_corners, axis=0))
    every_lift = every_lift.reshape(len(points), num_corners, -1, 3)
    return points - corners[:, :1] + np.einsum("pc,fcpx->fpx", weights, every_lift)
