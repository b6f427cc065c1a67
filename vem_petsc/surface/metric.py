"""The differential geometry of a chart φ(s), as symbolic expressions.

J = ∂φ/∂s is the Jacobian, G = JᵀJ the metric tensor, and ρ = √det G the area element.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from vem_petsc.errors import MeshError, format_point
from vem_petsc.surface.points import ChartPoints
from vem_petsc.surface.polynomial import Polynomial
from vem_petsc.symbolic.calculus import CHART_COORDINATES, along_axis
from vem_petsc.symbolic.graph import ONE, ZERO, Node, Source, apply
from vem_petsc.symbolic.identities import residues
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array
from vem_petsc.utilities.cache import Cache

# The tangents count as linearly dependent where ρ is below this fraction of the trace of G.
_DEPENDENT = 1e-12

_MatrixFormula = Callable[["Metric"], Array]
"""A function that gives a matrix of expressions for any metric."""

# The faults of `Metric.error`.
UNBOUNDED = "has no finite derivative"
DEGENERATE = "is degenerate (it folds, or its tangents are dependent)"


def norm(vector: Sequence[Node] | Array) -> Node:
    """The Euclidean length of a vector of expressions."""
    return apply("sqrt", sum((x * x for x in vector), ZERO))


class Metric:
    """The metric quantities of a chart, given its `position` φ in two or three components.

    The position may depend on `CHART_COORDINATES`, on `PARAMETERS`, and on any other source
    that can give its own derivatives.

    Attributes:
        position: φ.
        dim: The number of components of φ.
        jacobian: J (dim, 2).
        density: ρ.
        normal: The unit vector along ∂φ/∂s₁ × ∂φ/∂s₂.
        inverse: G⁻¹Jᵀ (2, dim), which takes a tangent vector to the chart.
        conductivity: The four entries of ρG⁻¹. In the chart, the Laplace-Beltrami operator is a
            diffusion with this coefficient.
        frame_divergence: The divergence of each unit vector along which vectors have components.
        is_intrinsic: Whether the surface has only a metric, and no embedding.
    """

    is_intrinsic = False

    def __init__(self, position: Sequence[Node]) -> None:
        self.position = list(position)
        self.dim = len(position)
        gradients = [[along_axis(axis)(x) for axis in (0, 1)] for x in position]
        self._set_jacobian(np.array(gradients, object))
        self.frame_divergence: Array = np.full(self.dim, ZERO)

    def _set_jacobian(self, jacobian: Array) -> None:
        """Set J, and all that follows from it."""
        self.jacobian = jacobian

        # The tangents a = ∂φ/∂s₁ and b = ∂φ/∂s₂ get three components, even in the plane.
        tangents = np.full((3, 2), ZERO)
        tangents[: self.dim] = self.jacobian
        a, b = tangents.T
        cross = a[[1, 2, 0]] * b[[2, 0, 1]] - a[[2, 0, 1]] * b[[1, 2, 0]]

        is_conformal = not any(residues([a @ a - b @ b, a @ b]))
        if is_conformal:  # Here G = ρI, which makes all expressions on the chart much shorter.
            self.density = a @ a
            self.inverse = self.jacobian.T * (1 / self.density)
            self.conductivity = [ONE, ZERO, ZERO, ONE]
        else:
            determinant = cross @ cross  # This is det G. Unlike g₁₁g₂₂ - g₁₂², it loses no digits.
            adjugate = np.array([[b @ b, -(a @ b)], [-(a @ b), a @ a]], object)
            self.density = apply("sqrt", determinant)
            self.inverse = (adjugate * (1 / determinant)) @ self.jacobian.T
            self.conductivity = list((adjugate / self.density).flat)

        self.normal = cross / self.density
        self._cross = cross
        self._trace = a @ a + b @ b
        self._matrix_programs: Cache[Program] = Cache()

    @functools.cached_property
    def sources(self) -> list[Source]:
        """The sources that the position reads."""
        return self._position_program.inputs

    @property
    def shape_degree(self) -> int:
        """The highest degree of a `Polynomial` in the position, or 0 if there is none."""
        degrees = [source.degree for source in self.sources if isinstance(source, Polynomial)]
        return max(degrees, default=0)

    @property
    def is_faceted(self) -> bool:
        """Whether the cells are flat, so that they miss the curvature of the surface."""
        return False

    def error(self, fault: str, point: ChartPoints) -> MeshError:
        """The error for a chart that has some fault at a point. `point` holds just that one."""
        return MeshError(
            f"the chart {fault} at s = {format_point(point.coordinates[:, 0])}; mesh a region on "
            "which it is smooth and regular, or use another chart."
        )

    def locate(self, points: ChartPoints) -> Array:
        """The positions (3, ...) of the points in space. A plane chart has z = 0."""
        positions = np.zeros((3, *points.coordinates.shape[1:]))
        for axis, values in enumerate(self._position_program(points)):
            positions[axis] = values
        return positions

    def tangents(self, points: ChartPoints) -> tuple[Array, Array, Array]:
        """The positions (3, ...), J (3, 2, ...) and ρ at the points.

        Raises:
            MeshError: If the chart is singular at one of the points.
        """
        density, *entries = self._tangent_program(points)
        shape = points.coordinates.shape[1:]
        matrix = np.zeros((3, 3, *shape))  # The columns are φ, ∂φ/∂s₁ and ∂φ/∂s₂.
        for number, values in enumerate(entries):
            row, column = divmod(number, 3)
            matrix[row, column] = values

        if not (np.isfinite(matrix).all() and np.all(density > 0)):
            self.check(points)
        return matrix[:, 0], matrix[:, 1:], np.broadcast_to(density, shape)

    def mapped(self, points: ChartPoints, matrix: _MatrixFormula, vectors: Array) -> Array:
        """Multiply vectors (n, ...) at the points by `matrix(self)`, such as a Piola map."""
        # The factor ONE turns any entry that is a plain number into a node.
        program = self._matrix_programs.get(
            matrix, lambda: Program(ONE * entry for entry in matrix(self).flat)
        )
        entries = program(points)
        if not all(np.isfinite(entry).all() for entry in entries):
            self.check(points)

        n = len(vectors)
        rows = [entries[start : start + n] for start in range(0, len(entries), n)]
        products = [sum(a * v for a, v in zip(row, vectors, strict=True)) for row in rows]
        return np.stack(products)

    def check(self, points: ChartPoints, tolerance: float = _DEPENDENT) -> Array:
        """Raise `MeshError` if the chart is undefined or degenerate at one of the points.

        The chart is degenerate where ρ is at most `tolerance` times the trace of G.

        Returns:
            ∂φ/∂s₁ × ∂φ/∂s₂ (3, ...) at the points.
        """
        shape = points.coordinates.shape[1:]
        *vectors, density, trace = self._check_program(points)
        position = vectors[: self.dim]
        cross = vectors[self.dim :]

        with np.errstate(all="ignore"):
            faults = {
                "is undefined": ~np.isfinite(sum(position)),
                UNBOUNDED: ~np.isfinite(density + trace),
                DEGENERATE: density <= tolerance * trace,
            }
        for fault, is_faulty in faults.items():
            if np.any(is_faulty):
                raise self.error(fault, points.first(is_faulty))
        return np.stack([np.broadcast_to(component, shape) for component in cross])

    @functools.cached_property
    def _position_program(self) -> Program:
        return Program(self.position)

    @functools.cached_property
    def _tangent_program(self) -> Program:
        matrix = np.column_stack([np.array(self.position), self.jacobian])
        return Program([self.density, *matrix.flat])

    @functools.cached_property
    def _check_program(self) -> Program:
        return Program([*self.position, *self._cross, self.density, self._trace])


PLANE = Metric(CHART_COORDINATES)
"""The metric of the identity chart."""
