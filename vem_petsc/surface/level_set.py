"""A surface given as the zero set of a function φ, and how points and faces are moved onto it."""

from collections.abc import Callable, Sequence

import numpy as np
import ufl
from ufl.core.expr import Expr

from vem_petsc.errors import FormError, MeshError
from vem_petsc.surface.faces import FRAME_WIDTH, IN_PLANE, LOCAL, SIZE, FaceMetric
from vem_petsc.surface.points import Attribute, ChartPoints, parameters
from vem_petsc.symbolic.calculus import CHART_COORDINATES, partial
from vem_petsc.symbolic.domain import Domain, Quantity
from vem_petsc.symbolic.graph import ZERO, Node, Symbol, leaf, substitute
from vem_petsc.symbolic.program import Program
from vem_petsc.symbolic.translation import translate
from vem_petsc.utilities.arrays import Array

POINT = Attribute(lambda x: x)
"""The point in space, of which φ is a function. It is sampled at arrays (3, ...) of points."""

_MAX_STEPS = 100

# Lengths of Newton steps, relative to a cell's size. After a step below _CONVERGED, only rounding
# error is left. If φ loses many digits to cancellation, the steps never get so short, so a last
# step below _STALLED is accepted too.
_CONVERGED = 1e-9
_STALLED = 1e-6

_ROUNDING = 8 * np.finfo(float).eps  # The relative error of a computed coordinate.

UNREACHED = (
    "the lift finds no zero of the level set near {place}; give a finer mesh that lies closer to "
    "the surface, and a function that changes sign there with a gradient that is not zero."
)
FOLDED = (
    "the lift onto the level set folds a cell near {place}; refine the mesh there, or move its "
    "vertices closer to the surface."
)


class LevelSet:
    """The surface φ = 0.

    Attributes:
        value: φ, as an expression in the `POINT`.
    """

    def __init__(self, value: Node) -> None:
        self.value = value
        gradient = _gradient(value)
        if all(slope is ZERO for slope in gradient):
            raise MeshError("the level set does not depend on the point, so it gives no surface.")
        self._value_and_gradient = Program([value, *gradient])

    @staticmethod
    def of(function: Callable[[Expr], Expr] | Expr) -> "LevelSet":
        """The level set of a user's function, which is written in UFL."""

        def terminal(part: Expr) -> list[Node]:
            name = part.name if isinstance(part, Quantity) else type(part).__name__
            if name != "SpatialCoordinate" or part.ufl_shape != (3,):
                raise FormError(f"a level set may depend on the point alone, not on a {name}.")
            return [POINT[axis] for axis in range(3)]

        nodes = translate(_expression(function), terminal, _gradient)
        return LevelSet(nodes.item())

    def at(self, position: Array) -> Node:
        """The expression φ(position), where the three coordinates are expressions too."""
        return substitute(self.value, lambda symbol: position[symbol.component])

    def project(self, points: Array, size: float) -> tuple[Array, Array]:
        """Move points along the gradient onto the surface, by Newton's method with a trust radius.

        A step that lowers |φ| is taken, and the next may be twice as long. Any other step is
        rejected, and the next may be a quarter as long.

        Args:
            points: The points (3, n).
            size: The size of a cell, which is also the first trust radius.

        Returns:
            The new points (3, n), or NaN where the method fails, and the unit gradient at each.
        """
        x = points.copy()
        radii = np.full(points.shape[1], size)
        active = np.arange(points.shape[1])
        with np.errstate(all="ignore"):
            for _ in range(_MAX_STEPS):
                current = x[:, active]
                value, distance, normal = self._linearize(current)
                has_converged = np.abs(distance) <= _CONVERGED * size + _rounding_error(current)

                step = np.clip(distance, -radii[active], radii[active])
                trial = current - step * normal
                trial_value = self._value_and_gradient(trial)[0]
                is_accepted = has_converged | (np.abs(trial_value) < np.abs(value))

                x[:, active] = np.where(is_accepted, trial, current)
                radii[active] = np.abs(step) * np.where(is_accepted, 2, 0.25)
                active = active[~has_converged & np.isfinite(step)]
                if len(active) == 0:
                    break

            _, distance, normal = self._linearize(x)
            is_on_surface = np.abs(distance) <= _STALLED * size + _rounding_error(x)
        has_normal = np.isfinite(normal).all(axis=0)
        return np.where(is_on_surface & has_normal, x, np.nan), normal

    def _linearize(self, x: Array) -> tuple[Array, Array, Array]:
        """φ, the signed distance φ / |∇φ| that a linear φ would have, and the unit gradient."""
        value, *gradient = np.broadcast_arrays(*self._value_and_gradient(x))
        length = np.hypot(np.hypot(gradient[0], gradient[1]), gradient[2])
        return value, value / length, np.array(gradient) / length

    def shoot(
        self, starts: Array | Sequence[Array], directions: Array | Sequence[Array], size: Array
    ) -> Array:
        """Intersect rays with the surface. Their starts and directions are arrays (3, ...).

        This is Newton's method, with bisection wherever a step would leave the root's bracket.

        Returns:
            The λ within ±size at which φ(start + λ direction) rises through zero, or else NaN.
        """
        tolerance = _CONVERGED * size + _rounding_error(starts)
        root = np.zeros(tolerance.shape)
        low = -size
        high = size
        with np.errstate(all="ignore"):
            for _ in range(_MAX_STEPS):
                x = [p + root * d for p, d in zip(starts, directions, strict=True)]
                value, *gradient = self._value_and_gradient(x)
                slope = sum(g * d for g, d in zip(gradient, directions, strict=True))
                step = value / slope
                has_converged = np.abs(step) <= tolerance
                if (has_converged | np.isnan(tolerance)).all():
                    break

                low = np.where(value < 0, root, low)
                high = np.where(value > 0, root, high)
                root = root - step
                is_in_bracket = (low < root) & (root < high)
                root = np.where(has_converged | is_in_bracket, root, (low + high) / 2)

            is_root = np.abs(step) <= _STALLED * size + tolerance
            return np.where(is_root & (slope > 0), root - step, np.nan)


def _gradient(node: Node) -> list[Node]:
    """The gradient in space of an expression in the `POINT`."""
    return [partial(POINT[axis].value)(node) for axis in range(3)]


def _rounding_error(x: Array | Sequence[Array]) -> Array:
    """The distance by which rounding may move points (3, ...)."""
    return _ROUNDING * (np.abs(x[0]) + np.abs(x[1]) + np.abs(x[2]))


def _expression(function: Callable[[Expr], Expr] | Expr) -> Expr:
    """φ as a UFL scalar. The user gives either a function of x, or that scalar itself."""
    advice = "write it with UFL's functions, such as lambda x: ufl.sqrt(ufl.dot(x, x)) - 1"
    if not callable(function):
        raise TypeError(f"level_set must be a function, not {type(function).__name__}; {advice}.")

    try:
        is_expression = isinstance(function, Expr)
        value = function if is_expression else function(ufl.SpatialCoordinate(Domain(3)))
        value = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except (TypeError, AttributeError, ValueError, IndexError) as error:
        raise FormError(f"the level set fails on a UFL point x ({error}); {advice}.") from error

    if value.ufl_shape or isinstance(value, ufl.classes.Condition):
        raise FormError(f"the level set must return one number, zero on the surface; {advice}.")
    return value


class Lift:
    """The chart that moves the point p(s) of a face's plane to p + λd, on the surface φ = 0.

    The direction d(s) is affine. A face's parameters describe its plane first. Then come d at the
    first corner, the two derivatives of d, and the sign of d's component along the plane's normal.

    A lift is the `Source` of λ(s). It finds the values of λ by `LevelSet.shoot`, and the
    derivatives of any order by the implicit function theorem.

    Attributes:
        level_set: The surface.
        metric: The metric of the chart.
    """

    def __init__(self, level_set: LevelSet) -> None:
        self.level_set = level_set
        length = Symbol(self)
        affine_terms = parameters(FRAME_WIDTH, 3, 3)
        sign = parameters(FRAME_WIDTH + 9, 1)
        direction = affine_terms[0] + LOCAL @ affine_terms[1:]
        position = IN_PLANE + direction * leaf(length)

        # F(s, λ) = φ(p + λd) vanishes for all s, so ∂λ/∂s = -(∂F/∂s) / (∂F/∂λ).
        residual = level_set.at(position)
        by_length = partial(length)(residual)
        self._slopes = [-partial(s.value)(residual) / by_length for s in CHART_COORDINATES]

        self._rays = Program([*IN_PLANE, *direction, SIZE])
        self.metric = FaceMetric(position, direction * sign, UNREACHED, FOLDED)

    def slope(self, symbol: Symbol, axis: int) -> Node:
        """The derivative of λ along a chart coordinate."""
        return self._slopes[axis]

    def sample(self, points: ChartPoints, symbols: list[Symbol]) -> list[Array]:
        """The values of λ at the points."""
        *vectors, size = self._rays(points)
        starts = vectors[:3]
        directions = vectors[3:]
        return [self.level_set.shoot(starts, directions, size)]
