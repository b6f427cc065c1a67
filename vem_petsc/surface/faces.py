"""The charts of a mesh of faces in space. Each face is its own plane plus a displacement.

All faces share one formula for the chart, and differ in the `PARAMETERS` that the formula reads.

The chart coordinates are lengths in the face's plane. The coordinates of a reference square would
not do, because polynomials in them approximate at a lower order on a quadrilateral that is not a
parallelogram.
"""

import functools
from collections.abc import Sequence

import numpy as np

from vem_petsc.errors import MeshError, format_point
from vem_petsc.surface.metric import Metric, norm
from vem_petsc.surface.points import PARAMETERS, ChartPoints, parameters
from vem_petsc.surface.polynomial import Polynomial
from vem_petsc.symbolic.calculus import CHART_COORDINATES, COORDINATE, along_axis
from vem_petsc.symbolic.graph import ONE, ZERO, Node, Symbol, apply, leaf
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array

_AT_CORNER = 1e-9  # A point is at a corner if it is this near, relative to the face's size.
_TANGLED = (
    "a curved cell folds over itself near {place}; move its inner nodes closer to their places "
    "on a straight cell, or refine the mesh there."
)


FRAME_WIDTH = 15
"""The parameters of every face start with this many numbers, which describe the face's plane."""

_ORIGIN = parameters(0, 3)  # The first corner, in space.
_ORIGIN_IN_CHART = parameters(3, 2)
_AXES = parameters(5, 3, 3)  # Two tangents of the plane, and its normal.
NORMAL = _AXES[2]
SIZE = PARAMETERS[14]

LOCAL = np.array(CHART_COORDINATES, object) - _ORIGIN_IN_CHART
"""The chart coordinates, measured from the face's first corner."""

IN_PLANE = _ORIGIN + LOCAL @ _AXES[:2]
"""The point of the face's plane that has these chart coordinates."""


class FaceMetric(Metric):
    """The metric of charts that differ from face to face.

    Chart coordinates would mean nothing to the user, so errors give the position in space.

    Args:
        position: The point in space.
        upward: A direction that makes an acute angle with the normal, unless the face is folded.
        undefined: The message for a position that is not finite. It has a field `{place}`.
        folded: The message for a folded face. It has the same field.
    """

    def __init__(self, position: Array, upward: Array, undefined: str, folded: str) -> None:
        super().__init__(list(position))
        self._undefined_message = undefined
        self._folded_message = folded

        alignment = self._cross @ upward
        coordinate_sum = sum(position, ZERO)  # It is finite only if all coordinates are.
        self._fault_program = Program([coordinate_sum, alignment, *self._cross, *IN_PLANE])

    @property
    def is_faceted(self) -> bool:
        """Whether the faces know only their corners. A level set has a source of its own."""
        others = set(self.sources) - {COORDINATE, PARAMETERS}
        return self.shape_degree < 2 and all(isinstance(s, Warp | Polynomial) for s in others)

    def error(self, fault: str, point: ChartPoints) -> MeshError:
        place = format_point(self.locate(point)[:, 0])
        return MeshError(self._folded_message.format(place=place))

    def check(self, points: ChartPoints, tolerance: float = 0.0) -> Array:
        """Raise `MeshError` if the chart is undefined or folded at one of the points.

        Returns:
            ∂φ/∂s₁ × ∂φ/∂s₂ (3, ...) at the points.
        """
        coordinate_sum, alignment, *vectors = np.broadcast_arrays(*self._fault_program(points))
        cross = vectors[:3]
        in_plane = vectors[3:]

        def refuse(is_faulty: Array, message: str) -> None:
            if is_faulty.any():
                place = format_point(x[is_faulty][0] for x in in_plane)
                raise MeshError(message.format(place=place))

        refuse(~np.isfinite(coordinate_sum), self._undefined_message)
        refuse(~(alignment > tolerance), self._folded_message)
        return np.stack(cross)


def polyhedral_metric(position: Array) -> FaceMetric:
    """The metric of faces whose shape is given by their own nodes, and not by a level set."""
    return FaceMetric(position, NORMAL, _TANGLED, _TANGLED)


class Warp:
    """The height of a non-planar polygon above its plane, as a `Source` for expressions.

    The height is the mean value interpolant of the corners' heights (Floater 2003). It is linear
    along each side, and smooth inside any simple polygon.

    Attributes:
        first: The index of the warp's first parameter. That parameter holds the number of corners,
            or zero for a planar face. Then come the three coordinates of each corner, along the
            axes of the face's plane. The last corner is repeated to fill the row of parameters.
        displacement: The vector from the plane to the face.
    """

    def __init__(self, first: int) -> None:
        self.first = first
        self.displacement = NORMAL * leaf(Symbol(self))

    def sample(self, points: ChartPoints, symbols: list[Symbol]) -> list[Array]:
        """The height or its derivatives. The largest polygon sets the cost for all the points."""
        num_corners = int(points.parameters[self.first].max(initial=0))
        derivatives = tuple(symbol.derivative for symbol in symbols)
        return _warp_program(self.first, num_corners, derivatives)(points)


@functools.lru_cache(maxsize=64)
def _warp_program(first: int, num_corners: int, derivatives: Sequence[tuple[int, int]]) -> Program:
    """The program for some derivatives of a `Warp`, in polygons of up to `num_corners` corners."""
    height = _mean_value_interpolant(parameters(first + 1, num_corners, 3)) if num_corners else ZERO
    is_warped = apply("less", 0, PARAMETERS[first])
    height = apply("where", is_warped, height, 0)

    by_x = along_axis(0)
    by_y = along_axis(1)
    outputs = []
    for x_order, y_order in derivatives:
        output = height
        for differentiate in [by_x] * x_order + [by_y] * y_order:
            output = differentiate(output)
        outputs.append(output)
    return Program(outputs)


def _mean_value_interpolant(corners: Array) -> Node:
    """Σ tan(α/2) (hᵢ/rᵢ + hⱼ/rⱼ) divided by Σ tan(α/2) (1/rᵢ + 1/rⱼ), summed over the sides ij.

    A side subtends the angle α at the point. The side's corners have the heights h, and the
    distances r from the point. On the side itself tan(α/2) is infinite, so both sums are multiplied
    by the denominators of all the tangents.
    """
    spokes = corners[:, :2] - LOCAL
    heights = corners[:, 2]
    radii = [norm(spoke) for spoke in spokes]

    numerator = ZERO
    denominator = ZERO
    common_factor = ONE  # The product of the divisors of the sides so far.
    for j in range(len(corners)):
        i = j - 1
        towards_i = spokes[i] / radii[i]
        towards_j = spokes[j] / radii[j]
        sine = _cross(towards_i, towards_j)
        cosine = towards_i @ towards_j

        # tan(α/2) is both sin α / (1 + cos α) and (1 - cos α) / sin α. Take the form that does not
        # cancel.
        is_acute = apply("less", 0, cosine)
        weight = common_factor * apply("where", is_acute, sine, 1 - cosine)
        divisor = apply("where", is_acute, 1 + cosine, sine)

        numerator = numerator * divisor + weight * (heights[i] / radii[i] + heights[j] / radii[j])
        denominator = denominator * divisor + weight * (1 / radii[i] + 1 / radii[j])
        common_factor = common_factor * divisor

    # The formula divides by zero at a corner, where the height is the corner's.
    interpolant = numerator / denominator
    for radius, height in zip(radii, heights, strict=True):
        is_at_corner = apply("less", radius, _AT_CORNER * SIZE)
        interpolant = apply("where", is_at_corner, height, interpolant)
    return interpolant


def _cross(a: Array, b: Array) -> Node:
    """The cross product of two plane vectors of expressions."""
    return a[0] * b[1] - a[1] * b[0]
