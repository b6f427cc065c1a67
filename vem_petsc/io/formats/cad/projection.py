"""Curve flat triangles onto the faces and curves of a CAD model, by closest points.

Closest points need no special case at a face's poles and seams, as its own parameters would.
"""

from typing import NamedTuple

import numpy as np

from vem_petsc.element.cell.interval import gauss, lagrange
from vem_petsc.element.cell.polygons import Polygons
from vem_petsc.io.formats.cad.model import Model, Triangulation
from vem_petsc.mesh.cells import Cells
from vem_petsc.meshing.faces.curved import FaceShapes
from vem_petsc.meshing.faces.edges import Edges
from vem_petsc.meshing.faces.planes import NO_AREA, Planes, orthonormal_axes
from vem_petsc.meshing.faces.smoothing.report import of_flattened
from vem_petsc.meshing.faces.unfolding import unfold
from vem_petsc.parallel.runtime import MPI
from vem_petsc.surface.lattice import Lattice
from vem_petsc.utilities.arrays import Array, chunks, group_rows, unique_rows

DEGREE = 8
"""The degree of the cells. Refined cells inherit it, so it is higher than any one mesh needs."""

_LOBATTO = Lattice(3, DEGREE, is_even=False)
_EVEN = Lattice(3, DEGREE)

_LEAST_JACOBIAN = 0.02  # A cell must keep this fraction of the flat cell's Jacobian everywhere.
_AREA_TOLERANCE = 5e-7  # The estimated errors of the cells' areas may add up to this fraction.
_AT_ONCE = 2048


class CurvedTriangles(NamedTuple):
    """The shapes of the triangles of a `Triangulation`, and their faults.

    Attributes:
        shapes: The shapes.
        is_folded: Whether each triangle may fold.
        area_errors: An estimate of the error of each triangle's area, over the area of them all.
            A triangle that folds counts with its whole area.
    """

    shapes: FaceShapes
    is_folded: Array
    area_errors: Array

    @property
    def is_inexact(self) -> Array:
        """Whether each triangle is among the worst, without which the others meet the tolerance."""
        order = np.argsort(self.area_errors)
        is_inexact = np.zeros(len(order), bool)
        if self.area_errors.sum() > _AREA_TOLERANCE:
            is_inexact[order] = np.cumsum(self.area_errors[order]) > _AREA_TOLERANCE / 2
        return is_inexact


def curved_triangles(model: Model, flat: Triangulation) -> CurvedTriangles:
    """Project the nodes of all sides, blend the sides inwards, and project the interior nodes."""
    corners = flat.points[flat.triangles]
    bends = _side_bends(model, flat).reshape(len(corners), 3, DEGREE - 1, 3)
    relative = _LOBATTO.blended(corners - corners[:, :1], bends, _LOBATTO.nodes)
    inside = relative[:, 3 * DEGREE :]
    inside[:] = _projected(model, 2, flat.faces, corners[:, :1] + inside) - corners[:, :1]

    is_folded = np.empty(len(corners), bool)
    areas = np.empty((2, len(corners)))
    for rows in chunks(np.arange(len(corners)), _AT_ONCE):
        is_folded[rows] = ~_is_regular(relative[rows])
        areas[:, rows] = _areas_and_errors(relative[rows])

    even_bends = lagrange(_LOBATTO.steps, _EVEN.steps[1:-1])[:, 1:-1] @ bends
    bubbles = _EVEN.bubbles(_LOBATTO.interpolation(_EVEN.nodes) @ relative, even_bends)
    shapes = FaceShapes(
        even_bends.reshape(-1, DEGREE - 1, 3), bubbles, np.zeros(len(corners), bool)
    )
    return CurvedTriangles(shapes, is_folded, np.where(is_folded, *areas) / areas[0].sum())


def settle(flat: Triangulation, curved: CurvedTriangles, unit: float) -> list[str]:
    """Flatten, in place, the triangles that still fold, as at the tip of a cone.

    Returns:
        A phrase for each fault that remains, with places in multiples of `unit`.
    """
    notes = []
    if curved.is_inexact.any():
        notes.append(
            f"followed the faces only to about {curved.area_errors.sum():.0e} of their area"
        )
    if curved.is_folded.any():
        vertices = flat.triangles.ravel()
        rings = Polygons.straight(np.arange(0, len(vertices) + 1, 3), np.zeros((len(vertices), 2)))
        planes = Planes.fit(
            MPI.COMM_SELF, Cells.plain(rings, vertices), flat.points[vertices], NO_AREA
        )
        is_flattened = unfold(planes, _edges(flat), curved.shapes, _LEAST_JACOBIAN)
        notes += of_flattened(planes.centers[is_flattened] / unit)
    return notes


def _edges(flat: Triangulation) -> Edges:
    sides = np.arange(flat.triangles.size).reshape(-1, 3)
    return Edges.of(flat.triangles.ravel(), np.roll(sides, -1, axis=1).ravel())


def _side_bends(model: Model, flat: Triangulation) -> Array:
    """The bends (sides, nodes, 3) at the Lobatto nodes. Each edge is projected once."""
    edges = _edges(flat)
    t = _LOBATTO.steps[1:-1]
    on_chords = np.column_stack([1 - t, t]) @ flat.points[edges.ends]

    faces = np.empty(len(edges.ends), np.int64)
    faces[edges.of_sides] = flat.faces.repeat(3)
    _, numbers = unique_rows(np.concatenate([edges.ends, np.sort(flat.segments, axis=1)]))
    curves = np.full(numbers.max() + 1, -1)
    curves[numbers[len(faces) :]] = flat.curves
    curves = curves[: len(faces)]

    on_curve = curves >= 0
    projected = np.empty_like(on_chords)
    projected[on_curve] = _projected(model, 1, curves[on_curve], on_chords[on_curve])
    projected[~on_curve] = _projected(model, 2, faces[~on_curve], on_chords[~on_curve])
    return edges.on_sides(projected - on_chords)


def _projected(model: Model, dim: int, tags: Array, points: Array) -> Array:
    """Project each row of the points (n, m, 3) onto the curve or the face with its tag."""
    projected = np.empty_like(points)
    for rows in group_rows(tags[:, None]):
        projected[rows] = model.closest_points(dim, int(tags[rows[0]]), points[rows])
    return projected


def _is_regular(nodes: Array) -> Array:
    """Whether each triangle is proved not to fold, given its nodes relative to its first corner."""
    normals = np.cross(nodes[:, 1], nodes[:, 2])
    axes = orthonormal_axes(normals / np.linalg.norm(normals, axis=1, keepdims=True))
    return _LOBATTO.is_regular(nodes @ axes[:, :2].swapaxes(1, 2), _LEAST_JACOBIAN)


def _areas_and_errors(nodes: Array) -> tuple[Array, Array]:
    """The triangles' areas, and how far these are from the areas of shapes of a lower degree."""
    t, weights = gauss(DEGREE)
    points = np.column_stack([t.repeat(DEGREE), np.outer(1 - t, t).ravel()])
    weights = 4 * np.outer(weights * (1 - t), weights).ravel()

    lower = Lattice(3, DEGREE - 2, is_even=False)
    areas = []
    for lattice, values in (_LOBATTO, nodes), (lower, _LOBATTO.interpolation(lower.nodes) @ nodes):
        by_xi = lattice.interpolation(points, (1, 0)) @ values
        by_eta = lattice.interpolation(points, (0, 1)) @ values
        areas.append(np.linalg.norm(np.cross(by_xi, by_eta), axis=2) @ weights)
    return areas[0], np.abs(areas[0] - areas[1])
