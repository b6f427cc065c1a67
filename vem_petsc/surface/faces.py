"""The charts of a surface mesh: each face is a displacement of its own plane.

The chart coordinates are lengths in that plane. Those of a reference square would not do: where a
quadrilateral is no parallelogram, their polynomials approximate at a lower order.
"""

import functools
from collections.abc import Sequence

import numpy as np

from vem_petsc.errors import MeshError, format_point
from vem_petsc.surface.metric import Metric, norm
from vem_petsc.surface.points import PARAMETERS, ChartPoints
from vem_petsc.symbolic.calculus import CHART_COORDINATES, along_axis
from vem_petsc.symbolic.graph import ONE, ZERO, Node, Symbol, apply, leaf
from vem_petsc.symbolic.program import Program
from vem_petsc.utilities.arrays import Array

_AT_CORNER = 1e-9  # Relative to the face's size.
_TANGLED = (
    "a curved cell folds over itself near {place}; move its middle nodes closer to the middles "
    "of its sides, or refine the mesh there."
)


def parameters(first: int, *shape: int) -> Array:
    """An array of the cells' parameters, from number `first` on."""
    count = int(np.prod(shape))
    return np.array([PARAMETERS[first + i] for i in range(count)], object).reshape(shape)


# Every face's parameters start with these: its first corner in space and in the chart, two
# tangents and the normal of its plane, and its size.
FRAME_WIDTH = 15
_ORIGIN = parameters(0, 3)
_ANCHOR = parameters(3, 2)
_AXES = parameters(5, 3, 3)
NORMAL = _AXES[2]
SIZE = PARAMETERS[14]
LOCAL = np.array(CHART_COORDINATES, object) - _ANCHOR
"""The chart coordinates, measured from the face's first corner."""
IN_PLANE = _ORIGIN + LOCAL @ _AXES[:2]
"""The point of the face's plane."""


class FaceMetric(Metric):
    """A chart in each cell, whose faults are reported by their place in space.

    Args:
        position: The point in space.
        upward: A direction that the chart's normal leans to, unless the face is folded.
        undefined: What to say where the position is not finite, with a `{place}`.
        folded: What to say where the face is folded.
    """

    def __init__(self, position: Array, upward: Array, undefined: str, folded: str) -> None:
        super().__init__(list(position))
        self._messages = undefined, folded
        leaning = self._cross @ upward
        self._faults = Program([sum(position, ZERO), leaning, *self._cross, *IN_PLANE])

    def check(self, points: ChartPoints, tolerance: float = 0.0) -> Array:
        """Raise `MeshError` if the chart is undefined or folded at one of the points.

        Returns:
            ∂φ/∂s₁ × ∂φ/∂s₂ there (3, ...).
        """
        total, leaning, *vectors = np.broadcast_arrays(*self._faults(points))
        faults = ~np.isfinite(total), ~(leaning > tolerance)
        for message, is_faulty in zip(self._messages, faults, strict=True):
            if is_faulty.any():
                place = format_point(x[is_faulty][0] for x in vectors[3:])
                raise MeshError(message.format(place=place))
        return np.stack(vectors[:3])


def polyhedral_metric(position: Array) -> FaceMetric:
    """The metric of faces whose own nodes, and no level set, displace them from their planes."""
    return FaceMetric(position, NORMAL, _TANGLED, _TANGLED)


def quadratic_displacement(first: int) -> Array:
    """A polynomial of degree two in each reference coordinate of a quadrilateral.

    Its parameters are the plane vectors a, b, c of the map ξa + ηb + ξηc from the reference
    square, and then a vector in space for each ξⁱηʲ but 1. A triangle has c = 0.
    """
    a, b, c = parameters(first, 3, 2)

    def solve(a: Array, b: Array) -> Node:
        """The root ξ of (s - ξa) × (b + ξc) = 0 at which the map keeps its orientation."""
        area = _cross(a, b)
        linear = 1 - _cross(LOCAL, c) / area
        constant = _cross(LOCAL, b) / area
        root = apply("sqrt", linear * linear + 4 * constant * (_cross(a, c) / area))
        return 2 * constant / (linear + root)

    xi = solve(a, b)
    eta = solve(b, a)
    monomials = [xi**i * eta**j for i in range(3) for j in range(3)]
    return np.array(monomials[1:], object) @ parameters(first + 6, 8, 3)


class Warp:
    """The source of the height of a non-planar polygon above its plane.

    It is the mean value interpolant of the corners' heights (Floater 2003): linear along each
    side, and smooth inside any simple polygon. Its parameters, from number `first` on, are the
    number of corners (zero for a planar face), and then each corner in the face's frame. The last
    corner is repeated to fill the row.
    """

    def __init__(self, first: int) -> None:
        self.first = first
        self.displacement = NORMAL * leaf(Symbol(self))

    def sample(self, points: ChartPoints, symbols: list[Symbol]) -> list[Array]:
        """The height or its derivatives, at the cost of the largest polygon among the points."""
        count = int(points.parameters[self.first].max(initial=0))
        return _warp_program(self.first, count, tuple(s.derivative for s in symbols))(points)


@functools.lru_cache(maxsize=64)
def _warp_program(first: int, count: int, derivatives: Sequence[tuple[int, int]]) -> Program:
    height = _mean_value(parameters(first + 1, count, 3)) if count else ZERO
    height = apply("where", apply("less", 0, PARAMETERS[first]), height, 0)
    axes = (along_axis(0), along_axis(1))
    outputs = []
    for x, y in derivatives:
        outputs.append(functools.reduce(lambda f, a: axes[a](f), [0] * x + [1] * y, height))
    return Program(outputs)


def _mean_value(corners: Array) -> Node:
    """Σ tan(α/2) (hᵢ/rᵢ + hⱼ/rⱼ) over Σ tan(α/2) (1/rᵢ + 1/rⱼ), summed over the sides ij.

    A side subtends the angle α at the point, and its corners have heights h and distances r. On
    the side itself tan(α/2) is infinite, so the sums are kept over a common denominator.
    """
    spokes = corners[:, :2] - LOCAL
    heights = corners[:, 2]
    radii = [norm(spoke) for spoke in spokes]
    above = ZERO
    below = ZERO
    common = ONE
    for j in range(len(corners)):
        u = spokes[j - 1] / radii[j - 1]
        v = spokes[j] / radii[j]
        sine = _cross(u, v)
        cosine = u @ v
        is_acute = apply("less", 0, cosine)
        weight = common * apply("where", is_acute, sine, 1 - cosine)
        divisor = apply("where", is_acute, 1 + cosine, sine)
        above = above * divisor + weight * (heights[j - 1] / radii[j - 1] + heights[j] / radii[j])
        below = below * divisor + weight * (1 / radii[j - 1] + 1 / radii[j])
        common = common * divisor
    result = above / below
    for radius, height in zip(radii, heights, strict=True):
        result = apply("where", apply("less", radius, _AT_CORNER * SIZE), height, result)
    return result


def _cross(a: Array, b: Array) -> Node:
    return a[0] * b[1] - a[1] * b[0]
