"""What a UFL expression means on a mesh: the point in space, and tangential derivatives."""

from typing import Any

import numpy as np
from ufl import classes

from vem_petsc.arrays import Array
from vem_petsc.element.kernels.simd import WIDTH
from vem_petsc.element.projectors import VALUE
from vem_petsc.errors import FormError
from vem_petsc.forms.batches import Batch
from vem_petsc.forms.fields import Argument, Field, Parameter, Space
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.surface.metric import Metric, norm
from vem_petsc.surface.points import Attribute
from vem_petsc.symbolic.calculus import CHART_COORDINATES, along_axis
from vem_petsc.symbolic.domain import Quantity
from vem_petsc.symbolic.graph import Node, Symbol, leaf
from vem_petsc.symbolic.translation import translate, unsupported

_TANGENT = Attribute(lambda points: points.tangents)
_DIAMETER = Attribute(lambda points: points.batch.diameters)
_CELL_METRIC = Attribute(lambda points: cell_metric(points.batch).reshape(4, -1, 1, WIDTH))
_SIGN = Attribute(lambda p: p.batch.spread(p.batch.geometry.cells.signs[p.batch.cells, None]))
CELL_SIZES = _DIAMETER, _CELL_METRIC


def cell_metric(batch: Batch) -> Array:
    """H (2, 2, ...) in the chart, such that a vector b spans √(bᵀHb) widths of its cell.

    It is the inverse of 12 times the cell's covariance, and so I / h² on a square of side h.
    """
    points, weights = batch.shapes.quadrature(2)
    weights = weights / weights.sum(axis=1, keepdims=True)
    spokes = points - (points * weights).sum(axis=2, keepdims=True)

    def covariance(x: Array, y: Array) -> list[Array]:
        return [12 * (each * weights).sum(axis=1) for each in (x * x, x * y, y * y)]

    # The determinant is the same in the cell's frame, where a thin cell does not lose it.
    xx, xy, yy = covariance(*spokes)
    determinant = xx * yy - xy**2
    if not batch.frames.is_identity:
        xx, xy, yy = covariance(*batch.frames.to_chart(spokes))
    return np.array([[yy, -xy], [-xy, xx]]) / determinant


def measure(metric: Metric, on_sides: bool) -> Node:
    """The area element, or the length element along a side."""
    return norm(metric.jacobian @ [_TANGENT[0], _TANGENT[1]]) if on_sides else metric.density


def scalar_node(expression: Any, msh: Mesh, metric: Metric, on_sides: bool = False) -> Node:
    """A scalar UFL expression in one chart of a mesh."""
    axes = along_axis(0), along_axis(1)
    nodes = translate(
        expression,
        lambda part: _terminal(part, msh, metric, on_sides),
        lambda node: list(np.array([axis(node) for axis in axes]) @ metric.inverse),
    )
    if nodes.shape:
        raise FormError(f"the expression must be a scalar, but has shape {nodes.shape}.")
    return nodes.item()


def _terminal(part: Any, msh: Mesh, metric: Metric, on_sides: bool) -> Any:
    name = part.name if isinstance(part, Quantity) else type(part).__name__
    if isinstance(part, Parameter):
        return [leaf(Symbol(part, i, None)) for i in range(part.value.size)]
    if any(domain is not msh.ufl_domain() for domain in _domains(part)):
        raise FormError(f"a {name} belongs to another mesh than the rest of the expression.")
    if isinstance(part, Quantity | classes.GeometricQuantity):
        return _geometry(name, part, metric, on_sides)

    source: Field | Argument
    if isinstance(part, Field):
        source = part
    elif isinstance(part, classes.Argument) and isinstance(
        space := part.ufl_function_space(), Space
    ):
        source = Argument(part.number(), space.family)
    else:
        raise unsupported(part, "; use fem.Function, fem.Constant and fem.functionspace")
    return leaf(Symbol(source, 0, VALUE if source.family.degree else None))


def _domains(part: Any) -> tuple[Any, ...]:
    is_function = isinstance(part, classes.FormArgument)
    return (part.ufl_function_space() if is_function else part).ufl_domains()


def _geometry(name: str, part: Any, metric: Metric, on_sides: bool) -> Any:
    match name:
        case "chart coordinate":
            return CHART_COORDINATES
        case "SpatialCoordinate":
            return metric.position
        case "CellDiameter":
            return _DIAMETER[0]
        case "cell metric":
            in_chart = np.array([_CELL_METRIC[i] for i in range(4)]).reshape(2, 2)
            return (metric.inverse.T @ in_chart @ metric.inverse).ravel()
        case "CellNormal" if metric.dim == 3:
            return metric.normal * _SIGN[0]
        case "CellNormal":
            raise FormError("CellNormal has no meaning on a plane mesh.")
        case "FacetNormal" if on_sides:
            conormal: Array = np.array([_TANGENT[1], -_TANGENT[0]]) @ metric.inverse
            return conormal / norm(conormal)
        case "FacetNormal":
            raise FormError("FacetNormal has a meaning only in a boundary integral, ds.")
    raise unsupported(part)
