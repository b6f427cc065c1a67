"""The geometry of a chart φ, as expressions: J = ∂φ/∂s, G = JᵀJ and ρ = √det G."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from vem_petsc.errors import MeshError, format_point
from vem_petsc.surface.points import ChartPoints
from vem_petsc.symbolic.calculus import CHART_COORDINATES, along_axis
from vem_petsc.symbolic.graph import ONE, ZERO, Node, apply
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array

_DEPENDENT = 1e-12  # ρ over the trace of G, below which the tangents count as dependent.

_Matrix = Callable[["Metric"], Array]

UNBOUNDED = "has no finite derivative"
DEGENERATE = "is degenerate (it folds, or its tangents are dependent)"


def chart_error(fault: str, coordinates: Array) -> MeshError:
    """The error for a chart that has some fault at a point."""
    return MeshError(
        f"the chart {fault} at s = {format_point(coordinates)}; mesh a region on which it is "
        "smooth and regular, or use another chart."
    )


def norm(vector: Sequence[Node] | Array) -> Node:
    """The Euclidean length."""
    return apply("sqrt", sum((x * x for x in vector), ZERO))


class Metric:
    """The metric quantities of a chart, given its `position` φ in two or three components.

    The position may depend on `CHART_COORDINATES`, on `PARAMETERS`, and on any other source
    that can give its own derivatives.

    Attributes:
        jacobian: J (dim, 2).
        density: ρ.
        normal: The unit vector along ∂φ/∂s₁ × ∂φ/∂s₂.
        inverse: G⁻¹Jᵀ (2, dim), which takes a tangent vector to the chart.
        conductivity: The entries of ρG⁻¹, which is K for the Laplace-Beltrami operator.
    """

    def __init__(self, position: Sequence[Node]) -> None:
        self.position = list(position)
        self.dim = len(position)
        self.jacobian = np.array([[along_axis(a)(x) for a in (0, 1)] for x in position], object)
        a, b = np.vstack([self.jacobian, np.full((1, 2), ZERO)])[:3].T
        cross = a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]]
        determinant = cross @ cross  # Unlike g₁₁g₂₂ - g₁₂², this loses no digits.
        self.density = apply("sqrt", determinant)
        self.normal = cross / self.density
        adjugate = np.array([[b @ b, -(a @ b)], [-(a @ b), a @ a]], object)
        self.inverse = (adjugate * (1 / determinant)) @ self.jacobian.T
        self.conductivity = list((adjugate / self.density).flat)
        self._cross = cross
        self._trace = a @ a + b @ b
        self._matrix_programs: dict[_Matrix, Program] = {}

    def locate(self, points: ChartPoints) -> Array:
        """The points in space (3, ...), with z = 0 in the plane."""
        positions = np.zeros((3, *points.coordinates.shape[1:]))
        for axis, values in enumerate(self._position_program(points)):
            positions[axis] = values
        return positions

    def tangents(self, points: ChartPoints) -> tuple[Array, Array, Array]:
        """The points in space (3, ...), J (3, 2, ...) and ρ. A singular chart raises an error."""
        density, *rest = self._tangent_program(points)
        values = np.zeros((3, 3, *points.coordinates.shape[1:]))
        for entry, each in enumerate(rest):
            values[divmod(entry, 3)] = each
        if not (np.isfinite(values).all() and np.all(density > 0)):
            self.check(points)
        return values[:, 0], values[:, 1:], np.broadcast_to(density, values.shape[2:])

    def mapped(self, points: ChartPoints, matrix: _Matrix, vectors: Array) -> Array:
        """Some vectors (n, ...) at the points, times a matrix that depends on the chart."""
        if matrix not in self._matrix_programs:
            self._matrix_programs[matrix] = Program(ONE * each for each in matrix(self).flat)
        entries = self._matrix_programs[matrix](points)
        if not all(np.isfinite(entry).all() for entry in entries):
            self.check(points)
        rows = (entries[i : i + len(vectors)] for i in range(0, len(entries), len(vectors)))
        return np.stack([sum(a * b for a, b in zip(row, vectors, strict=True)) for row in rows])

    def check(self, points: ChartPoints, tolerance: float = _DEPENDENT) -> Array:
        """Raise `MeshError` if the chart is undefined or degenerate at one of the points.

        Returns:
            ∂φ/∂s₁ × ∂φ/∂s₂ there (3, ...).
        """
        shape = points.coordinates.shape[1:]
        *position, x, y, z, density, trace = self._check_program(points)
        with np.errstate(all="ignore"):
            faults = {
                "is undefined": ~np.isfinite(sum(position)),
                UNBOUNDED: ~np.isfinite(density + trace),
                DEGENERATE: density <= tolerance * trace,
            }
        for fault, is_faulty in faults.items():
            if np.any(is_faulty):
                where = np.broadcast_to(is_faulty, shape)
                raise chart_error(fault, points.coordinates[:, where][:, 0])
        return np.stack([np.broadcast_to(each, shape) for each in (x, y, z)])

    @functools.cached_property
    def _position_program(self) -> Program:
        return Program(self.position)

    @functools.cached_property
    def _tangent_program(self) -> Program:
        return Program(
            [self.density, *np.column_stack([np.array(self.position), self.jacobian]).flat]
        )

    @functools.cached_property
    def _check_program(self) -> Program:
        return Program([*self.position, *self._cross, self.density, self._trace])


PLANE = Metric(CHART_COORDINATES)
"""The identity chart."""
