"""Charts that the user writes in UFL."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import ufl
from ufl.core.expr import Expr

from vem_petsc.errors import FormError, MeshError
from vem_petsc.surface.intrinsic import IntrinsicMetric
from vem_petsc.surface.metric import Metric
from vem_petsc.symbolic.calculus import CHART_COORDINATES, along_axis
from vem_petsc.symbolic.domain import Domain
from vem_petsc.symbolic.graph import Node
from vem_petsc.symbolic.identities import residues
from vem_petsc.symbolic.translation import translate
from vem_petsc.utilities.arrays import Array

if TYPE_CHECKING:
    from vem_petsc.mesh.mesh import Mesh


_Function = Callable[[Expr], Expr | Iterable[Expr | float] | Iterable[Iterable[Expr | float]]]


class Chart:
    """A smooth map from the plane into space, differentiated exactly; or just a metric.

    Args:
        function: Takes the chart coordinate s, a UFL vector of two components, and returns
            (x, y, z). It may use numbers and UFL's functions, such as `ufl.sin`.
        metric: In place of that function: takes s, and returns the metric tensor G as a symmetric
            2 × 2 matrix. The surface then has no embedding. Its points are the chart coordinates,
            and its vectors have two components in an orthonormal frame.
    """

    def __init__(
        self, function: _Function | None = None, *, metric: _Function | None = None
    ) -> None:
        self._metric: Metric
        if metric is None:
            position = _nodes(function, "(x, y, z)")
            if position.shape != (3,):
                raise MeshError(f"a chart must return (x, y, z), not shape {position.shape}.")
            self._metric = Metric(list(position))
            return

        if function is not None:
            raise TypeError("a chart takes a function or a metric, not both.")
        G = _nodes(metric, "a 2 × 2 matrix")
        if G.shape != (2, 2):
            raise MeshError(f"a metric must be a 2 × 2 matrix, not of shape {G.shape}.")
        if any(residues([G[0, 1] - G[1, 0]])):
            raise MeshError("a metric must be symmetric; write the same G[0, 1] and G[1, 0].")
        self._metric = IntrinsicMetric(G[0, 0], G[0, 1], G[1, 1])


def _nodes(function: _Function | None, wanted: str) -> Array:
    """The nodes of what the user's function returns. Messages say that it should be `wanted`."""
    if not callable(function):
        raise TypeError(f"a chart needs a function of s, not {type(function).__name__}.")
    s = ufl.SpatialCoordinate(Domain(2))

    try:
        with warnings.catch_warnings():
            # If the function calls float(s[0]), UFL warns first, and then raises the error.
            warnings.filterwarnings("ignore", module="ufl")
            result = function(s)
            tensor = result if isinstance(result, Expr) else ufl.as_tensor(list(result))
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise MeshError(
            f"the chart's function failed on the UFL vector s = (s[0], s[1]): {error}. It must "
            f"return {wanted} written with UFL: ufl.sin, not math.sin or numpy.sin, and "
            "ufl.conditional or ufl.max_value, not if or max."
        ) from error

    def terminal(part: Expr) -> tuple[Node, Node]:
        if part != s:
            raise FormError(
                f"a chart may depend on s alone, not on a {type(part).__name__}. For a surface "
                "that moves, use mesh.deform."
            )
        return CHART_COORDINATES

    def gradient(node: Node) -> list[Node]:
        return [along_axis(axis)(node) for axis in (0, 1)]

    return translate(tensor, terminal, gradient)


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
