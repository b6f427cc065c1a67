"""What a UFL expression means on a mesh: the point in space, and tangential derivatives."""

from typing import Any

import numpy as np
from ufl import classes

from vem_petsc.batches import sizes
from vem_petsc.errors import FormError
from vem_petsc.forms.expressions.divergences import with_divergence
from vem_petsc.forms.fields import Argument, DiscreteFunction, Parameter, Space
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.surface.metric import Metric, norm
from vem_petsc.surface.points import Attribute
from vem_petsc.symbolic.calculus import CHART_COORDINATES, along_axis
from vem_petsc.symbolic.domain import Quantity
from vem_petsc.symbolic.graph import Node, Symbol, leaf
from vem_petsc.symbolic.translation import translate, unsupported
from vem_petsc.utilities.arrays import Array

_SIGN = Attribute(lambda p: p.batch.spread(p.batch.geometry.cells.signs[p.batch.cells, None]))


def nodes_of(expression: Any, msh: Mesh, metric: Metric, on_sides: bool = False) -> Array:
    """The entries of a UFL expression in one chart of a mesh."""
    axes = along_axis(0), along_axis(1)

    def gradient(node: Node) -> list[Node]:
        return list(np.array([axis(node) for axis in axes]) @ metric.inverse)

    return translate(
        expression,
        lambda part: terminal(part, msh, metric, on_sides),
        with_divergence(gradient, metric),
    )


def name_of(part: Any) -> str:
    """What a terminal is called."""
    return part.name if isinstance(part, Quantity) else type(part).__name__


def terminal(part: Any, msh: Mesh, metric: Metric, on_sides: bool) -> Any:
    """The entries of a constant, a function, an argument or a geometric quantity."""
    if isinstance(part, Parameter):
        return [leaf(Symbol(part, i, None)) for i in range(part.value.size)]
    if any(domain is not msh.ufl_domain() for domain in _domains(part)):
        raise FormError(
            f"a {name_of(part)} belongs to another mesh than the rest of the expression"
            f"{'; interpolate it onto that mesh first' * isinstance(part, DiscreteFunction)}."
        )
    if isinstance(part, Quantity | classes.GeometricQuantity):
        return _geometry(part, metric, on_sides)

    source: DiscreteFunction | Argument
    if isinstance(part, DiscreteFunction):
        # A part from `Function.split` stands for the whole, so that Newton's method sees it.
        (source, components) = part.origin
        space = part.space
    elif isinstance(part, classes.Argument) and isinstance(
        space := part.ufl_function_space(), Space
    ):
        source = Argument(part.number(), space)
        components = range(len(space.families))
    else:
        raise unsupported(part, "; use fem.Function, fem.Constant and fem.functionspace")
    nodes: list[Node] = []
    for field, span in zip(space.fields, space.spans, strict=True):
        family = field.family
        own = [components[each] for each in span]
        derivatives = family.pull_back.parts if family.degree else [None]
        parts = np.array([[leaf(Symbol(source, c, each)) for c in own] for each in derivatives])
        entries = (family.pull_back.to_space(metric) @ parts).ravel()
        nodes += list(entries if family.is_tangent else entries[field.entries])
    return nodes


def _domains(part: Any) -> tuple[Any, ...]:
    is_function = isinstance(part, classes.FormArgument)
    return (part.ufl_function_space() if is_function else part).ufl_domains()


def _geometry(part: Any, metric: Metric, on_sides: bool) -> Any:
    match name := name_of(part):
        case "chart coordinate":
            return CHART_COORDINATES
        case "SpatialCoordinate":
            return metric.position
        case "CellDiameter":
            return sizes.DIAMETER[0]
        case "Circumradius":
            return sizes.CIRCUMRADIUS[0]
        case "CellVolume":
            return sizes.AREA[0]
        case "cell metric":
            in_chart = np.array([sizes.CELL_METRIC[i] for i in range(4)]).reshape(2, 2)
            return (metric.inverse.T @ in_chart @ metric.inverse).ravel()
        case "CellNormal" if metric.dim == 3:
            return metric.normal * _SIGN[0]
        case "CellNormal":
            raise FormError("CellNormal has no meaning on a plane mesh.")
        case "FacetNormal" | "FacetArea" if not on_sides:
            raise FormError(f"{name} has a meaning only in an integral over edges, ds or dS.")
        case "FacetNormal":
            conormal: Array = np.array([sizes.TANGENT[1], -sizes.TANGENT[0]]) @ metric.inverse
            return conormal / norm(conormal)
        case "FacetArea":
            return sizes.LENGTH[0]
    raise unsupported(part)
