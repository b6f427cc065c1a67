"""Charts that the user writes in UFL."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import ufl
from ufl.core.expr import Expr

from vem_petsc.errors import FormError, MeshError
from vem_petsc.surface.metric import Metric
from vem_petsc.symbolic.calculus import CHART_COORDINATES, along_axis
from vem_petsc.symbolic.domain import Domain
from vem_petsc.symbolic.graph import Node
from vem_petsc.symbolic.translation import translate

if TYPE_CHECKING:
    from vem_petsc.mesh.mesh import Mesh


class Chart:
    """A smooth map from the plane into space, differentiated exactly.

    Args:
        function: Takes the chart coordinate s, a UFL vector of two components, and returns
            (x, y, z). It may use numbers and UFL's functions, such as `ufl.sin`.
    """

    def __init__(self, function: Callable[[Expr], Expr | Iterable[Expr | float]]) -> None:
        s = ufl.SpatialCoordinate(Domain(2))

        def terminal(part: Expr) -> tuple[Node, Node]:
            if part != s:
                raise FormError(f"a chart may depend on s alone, not on a {type(part).__name__}.")
            return CHART_COORDINATES

        def gradient(node: Node) -> list[Node]:
            return [along_axis(axis)(node) for axis in (0, 1)]

        position = _position(function, s)
        if position.ufl_shape != (3,):
            raise MeshError(f"a chart must return (x, y, z), not shape {position.ufl_shape}.")
        self._metric = Metric(list(translate(position, terminal, gradient)))


def _position(function: Callable[[Expr], Expr | Iterable[Expr | float]], s: Expr) -> Expr:
    """What the user's function returns, as a UFL tensor."""
    if not callable(function):
        raise TypeError(f"a chart needs a function of s, not {type(function).__name__}.")

    try:
        with warnings.catch_warnings():
            # If the function calls float(s[0]), UFL warns first, and then raises the error.
            warnings.filterwarnings("ignore", module="ufl")
            result = function(s)
            return ufl.as_tensor(result if isinstance(result, Expr) else list(result))
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise MeshError(
            f"the chart's function failed on the UFL vector s = (s[0], s[1]): {error}. It must "
            "return (x, y, z) written with UFL: ufl.sin, not math.sin or numpy.sin, and "
            "ufl.conditional or ufl.max_value, not if or max."
        ) from error


def monge(height: Callable[[Expr], Expr | float]) -> Chart:
    """The graph (s₁, s₂, height(s)) of a function written in UFL."""
    if not callable(height):
        raise TypeError(f"monge needs a function of s, not {type(height).__name__}.")
    return Chart(lambda s: (s[0], s[1], height(s)))


def stereographic(pole: str, radius: float = 1.0) -> Chart:
    """The chart that takes the unit disk onto the "north" or "south" half of a sphere."""
    if pole not in ("north", "south"):
        raise MeshError(f'the pole must be "north" or "south", not {pole!r}.')
    if not 0 < radius < math.inf:
        raise MeshError(f"the radius must be positive and finite, not {radius}.")
    return _stereographic(pole, float(radius))


@functools.lru_cache(maxsize=8)
def _stereographic(pole: str, radius: float) -> Chart:
    """The chart of `stereographic`, for arguments that have been checked."""

    def position(s: Expr) -> tuple[Expr, Expr, Expr]:
        square = ufl.dot(s, s)
        scale = radius / (1 + square)
        height = 1 - square if pole == "north" else square - 1
        return 2 * scale * s[0], 2 * scale * s[1], scale * height

    return Chart(position)


def chart_coordinate(msh: "Mesh") -> Expr:
    """The coordinate s of each point in its cell's chart, as a UFL vector."""
    return msh.ufl_domain().quantities["chart coordinate"]
