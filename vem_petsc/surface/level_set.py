"""A surface given as the zeros of a function φ, and the projection of points and faces onto it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl

from vem_petsc.errors import FormError, MeshError
from vem_petsc.surface.faces import FRAME_WIDTH, IN_PLANE, LOCAL, SIZE, FaceMetric, parameters
from vem_petsc.surface.points import Attribute, ChartPoints
from vem_petsc.symbolic.calculus import CHART_COORDINATES, partial
from vem_petsc.symbolic.domain import Domain, Quantity
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, leaf, substitute
from vem_petsc.symbolic.program import Program
from vem_petsc.symbolic.translation import translate
from vem_petsc.utilities.arrays import Array

POINT = Attribute(lambda x: x)
"""The point in space, of which a level set is a function."""

_MAX_STEPS = 100
# Lengths of Newton steps, relative to a cell's size. After a step below _CONVERGED, only rounding
# error is left. If φ loses many digits to cancellation, steps never get so short, so a last step
# below _STALLED is accepted too.
_CONVERGED = 1e-9
_STALLED = 1e-6
_ROUNDING = 8 * np.finfo(float).eps

UNREACHED = (
    "the lift finds no zero of the level set near {place}; give a finer mesh that lies closer to "
    "the surface, and a function that changes sign there with a gradient that is not zero."
)
FOLDED = (
    "the lift onto the level set folds a cell near {place}; refine the mesh there, or move its "
    "vertices closer to the surface."
)


class LevelSet:
    """A function of the `POINT`. Points are arrays (3, ...).

    Attributes:
        value: The function.
    """

    def __init__(self, value: Node) -> None:
        self.value = value
        gradient = _gradient(value)
        if all(slope is ZERO for slope in gradient):
            raise MeshError("the level set does not depend on the point, so it gives no surface.")
        self._program = Program([value, *gradient])

    @staticmethod
    def of(function: Callable[[Any], Any]) -> "LevelSet":
        """The level set of a user's function, written in UFL."""

        def terminal(part: Any) -> list[Node]:
            name = part.name if isinstance(part, Quantity) else type(part).__name__
            if name != "SpatialCoordinate" or part.ufl_shape != (3,):
                raise FormError(f"a level set may depend on the point alone, not on a {name}.")
            return [POINT[axis] for axis in range(3)]

        return LevelSet(translate(_expression(function), terminal, _gradient).item())

    def at(self, position: Array) -> Node:
        """The expression φ(position), where the three coordinates are expressions too."""
        return substitute(self.value, lambda symbol: position[symbol.component])

    def project(self, points: Array, size: float) -> tuple[Array, Array]:
        """Move points (3, n) down the gradient onto the surface; NaN where that fails.

        Args:
            points: The points.
            size: The longest first step. A step that lowers |φ| doubles the next one's limit.

        Returns:
            The new points, and the unit gradient there.
        """
        x = points.copy()
        reach = np.full(points.shape[1], size)
        active = np.arange(points.shape[1])
        with np.errstate(all="ignore"):
            for _ in range(_MAX_STEPS):
                here = x[:, active]
                value, distance, normal = self._linearize(here)
                step = np.clip(distance, -reach[active], reach[active])
                is_last = np.abs(distance) <= _CONVERGED * size + _noise(here)
                there = here - step * normal
                is_better = is_last | (np.abs(self._program(there)[0]) < np.abs(value))
                x[:, active] = np.where(is_better, there, here)
                reach[active] = np.abs(step) * np.where(is_better, 2, 0.25)
                active = active[~is_last & np.isfinite(step)]
                if len(active) == 0:
                    break
            _, distance, normal = self._linearize(x)
            is_found = np.abs(distance) <= _STALLED * size + _noise(x)
        return np.where(is_found & np.isfinite(normal).all(axis=0), x, np.nan), normal

    def _linearize(self, x: Array) -> tuple[Array, Array, Array]:
        """φ, the distance to the surface if φ were linear, and the unit gradient."""
        value, *gradient = np.broadcast_arrays(*self._program(x))
        length = np.hypot(np.hypot(*gradient[:2]), gradient[2])
        return value, value / length, np.array(gradient) / length

    def shoot(self, starts: Any, directions: Any, size: Array) -> Array:
        """The λ within ±size at which φ(start + λ direction) rises through zero, or NaN.

        It uses Newton's method, and bisects wherever a step would leave the root's bracket.
        """
        tolerance = _CONVERGED * size + _noise(starts)
        root = np.zeros(tolerance.shape)
        low = -size
        high = size
        with np.errstate(all="ignore"):
            for _ in range(_MAX_STEPS):
                x = [p + root * d for p, d in zip(starts, directions, strict=True)]
                value, *gradient = self._program(x)
                slope = sum(g * d for g, d in zip(gradient, directions, strict=True))
                step = value / slope
                is_done = np.abs(step) <= tolerance
                if (is_done | np.isnan(tolerance)).all():
                    break
                low = np.where(value < 0, root, low)
                high = np.where(value > 0, root, high)
                root = root - step
                root = np.where(is_done | ((low < root) & (root < high)), root, (low + high) / 2)
            is_found = (np.abs(step) <= _STALLED * size + tolerance) & (slope > 0)
            return np.where(is_found, root - step, np.nan)


def _gradient(node: Node) -> list[Node]:
    return [partial(POINT[axis].value)(node) for axis in range(3)]


def _noise(x: Any) -> Array:
    """The distance by which rounding may move points with these coordinates."""
    return _ROUNDING * (np.abs(x[0]) + np.abs(x[1]) + np.abs(x[2]))


def _expression(function: Any) -> Any:
    """The UFL scalar of a user's function, which may also be that scalar already."""
    advice = "write it with UFL's functions, such as lambda x: ufl.sqrt(ufl.dot(x, x)) - 1"
    if not callable(function):
        raise TypeError(f"level_set must be a function, not {type(function).__name__}; {advice}.")
    try:
        is_built = isinstance(function, ufl.core.expr.Expr)
        value = function if is_built else function(ufl.SpatialCoordinate(Domain(3)))
        value = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except (TypeError, AttributeError, ValueError, IndexError) as error:
        raise FormError(f"the level set fails on a UFL point x ({error}); {advice}.") from error
    if value.ufl_shape or isinstance(value, ufl.classes.Condition):
        raise FormError(f"the level set must return one number, zero on the surface; {advice}.")
    return value


class Lift:
    """The source of λ(s), by which the point p(s) of a face's plane moves to p + λd, where φ = 0.

    The direction d(s) is affine. The parameters after the frame are d at the first corner, its two
    derivatives, and the sign of d along the plane's normal. Derivatives of λ follow from the
    implicit function theorem, to any order.
    """

    def __init__(self, level_set: LevelSet) -> None:
        self.level_set, length = level_set, Symbol(self)
        terms = parameters(FRAME_WIDTH, 3, 3)
        sign = parameters(FRAME_WIDTH + 9, 1)
        direction = terms[0] + LOCAL @ terms[1:]
        position = IN_PLANE + direction * leaf(length)
        residual = level_set.at(position)
        rise = partial(length)(residual)
        self._slopes = [-partial(s.value)(residual) / rise for s in CHART_COORDINATES]
        self._rays = Program([*IN_PLANE, *direction, SIZE])
        self.metric = FaceMetric(position, direction * sign, UNREACHED, FOLDED)

    def slope(self, symbol: Symbol, axis: int) -> Node:
        """∂λ/∂s along an axis."""
        return self._slopes[axis]

    def sample(self, points: ChartPoints, symbols: list[Symbol]) -> list[Array]:
        """λ at the points."""
        rays = self._rays(points)
        return [self.level_set.shoot(rays[:3], rays[3:6], rays[6])]
