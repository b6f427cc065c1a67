"""Translate a UFL expression on a mesh into scalar nodes in one chart.

`symbolic.translation` handles UFL's operators. This module supplies the terminals, and makes
`grad` the tangential gradient on the surface.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from ufl import classes
from ufl.core.expr import Expr
from ufl.domain import extract_unique_domain

from vem_petsc.batches import sizes
from vem_petsc.batches.points import CellPoints
from vem_petsc.errors import FormError
from vem_petsc.forms.expressions.curves import marked, unmarked, with_curves
from vem_petsc.forms.expressions.divergences import with_divergence
from vem_petsc.forms.expressions.frames import check_gradients
from vem_petsc.forms.fields import Argument, DiscreteFunction, Parameter, Space
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.surface.metric import Metric, norm
from vem_petsc.surface.points import Attribute
from vem_petsc.symbolic.calculus import CHART_COORDINATES, along_axis
from vem_petsc.symbolic.domain import Quantity
from vem_petsc.symbolic.graph import Node, Symbol, leaf, symbols_in
from vem_petsc.symbolic.translation import translate, unsupported
from vem_petsc.utilities.arrays import Array

Entries = Node | Sequence[Node] | Array
"""The node of a scalar, or the flattened nodes of a vector or a tensor."""


def _orientations(points: CellPoints) -> Array:
    """For each cell, the sign that takes the chart's normal to `CellNormal`."""
    batch = points.batch
    return batch.spread(batch.geometry.cells.signs[batch.cells, None])


ORIENTATION = Attribute(_orientations)


def nodes_of(
    expression: Expr, msh: Mesh, metric: Metric, on_sides: bool = False, is_along: bool = False
) -> Array:
    """An array with a node for each entry of a UFL expression, in the chart of `metric`.

    Only with `on_sides` may the expression hold quantities of edges, such as `FacetNormal`. With
    `is_along`, every gradient is the derivative along the side, as in an integral over a curve.
    """
    nodes = marked_nodes_of(expression, msh, metric, on_sides, is_along)
    if not _may_have_curves(msh):
        return nodes
    nodes = unmarked(nodes)
    if not on_sides and any(symbol.source is sizes.TANGENT for symbol in symbols_in(nodes.flat)):
        raise FormError("a quantity of a submesh of edges is used outside its support, in a cell.")
    return nodes


def marked_nodes_of(
    expression: Expr, msh: Mesh, metric: Metric, on_sides: bool, is_along: bool
) -> Array:
    """Like `nodes_of`, but what lives on a curve is still marked; see `curves`."""
    if metric.is_intrinsic and not is_along:
        check_gradients(ufl.as_ufl(expression), msh)
    axes = along_axis(0), along_axis(1)

    def gradient(node: Node) -> list[Node]:
        in_chart = np.array([differentiate(node) for differentiate in axes])
        return list(in_chart @ metric.inverse)

    on_surface = with_divergence(gradient, metric)
    return translate(
        expression,
        lambda terminal: terminal_nodes(terminal, msh, metric, on_sides, is_along),
        with_curves(on_surface, metric) if _may_have_curves(msh) else on_surface,
    )


def is_on_curve(item: Expr | ufl.Integral) -> bool:
    """Whether an integral or a geometric quantity belongs to a submesh of edges."""
    domain = item.ufl_domain() if isinstance(item, ufl.Integral) else extract_unique_domain(item)
    return bool(getattr(domain, "is_curve", False))


def _may_have_curves(msh: Mesh) -> bool:
    return msh.root.ufl_domain().has_submeshes


def name_of(terminal: Expr) -> str:
    """What a terminal is called."""
    return terminal.name if isinstance(terminal, Quantity) else type(terminal).__name__


def terminal_nodes(
    terminal: Expr, msh: Mesh, metric: Metric, on_sides: bool, is_along: bool = False
) -> Entries:
    """The entries of a constant, a function, an argument or a geometric quantity."""
    nodes = _plain_nodes(terminal, msh, metric, on_sides)
    if not is_along:
        return nodes
    if name_of(terminal) == "FacetNormal" and not is_on_curve(terminal):
        raise FormError(
            "an integral over a submesh of edges has no normal across those edges; use ds or dS of "
            "the parent mesh."
        )
    return marked(np.array(nodes, object))


def _plain_nodes(terminal: Expr, msh: Mesh, metric: Metric, on_sides: bool) -> Entries:
    if isinstance(terminal, Parameter):
        return [leaf(Symbol(terminal, i, None)) for i in range(terminal.value.size)]

    _check_mesh(terminal, msh)
    if isinstance(terminal, Quantity | classes.GeometricQuantity):
        if is_on_curve(terminal):
            return marked(np.array(_curve_nodes(terminal, metric), object))
        return _geometric_nodes(terminal, metric, on_sides)

    if isinstance(terminal, DiscreteFunction):
        # A part from `Function.split` is read from the whole function, so that Newton's method
        # sees the dependence on its unknown.
        whole, components = terminal.origin
        return _function_nodes(whole, components, terminal.space, metric)

    if isinstance(terminal, classes.Argument):
        space = terminal.ufl_function_space()
        if isinstance(space, Space):
            argument = Argument(terminal.number(), space)
            return _function_nodes(argument, range(len(space.families)), space, metric)
    raise unsupported(terminal, "; use fem.Function, fem.Constant and fem.functionspace")


def _check_mesh(terminal: Expr, msh: Mesh) -> None:
    """Raise `FormError` if a terminal belongs to another mesh."""
    domains: Sequence[ufl.Mesh]
    if isinstance(terminal, classes.FormArgument):
        domains = terminal.ufl_function_space().ufl_domains()
    else:
        domains = terminal.ufl_domains()

    if isinstance(terminal, Quantity | classes.GeometricQuantity):
        # A mesh and its submeshes have the same points.
        meshes = [getattr(domain, "mesh", None) for domain in domains]
        if all(other is not None and other.root is msh.root for other in meshes):
            return
    if any(domain is not msh.ufl_domain() for domain in domains):
        message = f"a {name_of(terminal)} belongs to another mesh than the rest of the expression"
        if isinstance(terminal, DiscreteFunction):
            message += "; interpolate it onto that mesh first"
        raise FormError(f"{message}.")


def _function_nodes(
    source: DiscreteFunction | Argument, components: Sequence[int], space: Space, metric: Metric
) -> list[Node]:
    """The entries of a function in `space` that consists of some `components` of `source`."""
    nodes: list[Node] = []
    for field, span in zip(space.fields, space.spans, strict=True):
        family = field.family
        # A piecewise constant has no derivative in its symbol.
        parts = family.pull_back.parts if family.degree > 0 else [None]
        in_chart = [[leaf(Symbol(source, components[c], part)) for c in span] for part in parts]

        in_space = (family.pull_back.to_space(metric) @ np.array(in_chart)).ravel()
        if family.is_on_curve:
            in_space = marked(in_space)
        nodes.extend(in_space if family.is_tangent else in_space[field.entries])
    return nodes


def _curve_nodes(quantity: Expr, metric: Metric) -> Entries:
    """The entries of a geometric quantity of a curve, whose cells are edges."""
    match name_of(quantity):
        case "CellDiameter" | "CellVolume":
            return sizes.LENGTH[0]
        case "Circumradius":
            return sizes.LENGTH[0] / 2
        case "FacetNormal":
            tangent = metric.jacobian @ [sizes.TANGENT[0], sizes.TANGENT[1]]
            return tangent * (sizes.OUTWARD[0] / norm(tangent))
        case "SpatialCoordinate" | "chart coordinate":
            return _geometric_nodes(quantity, metric, on_sides=True)
    raise unsupported(quantity, " on a submesh of edges")


def _geometric_nodes(quantity: Expr, metric: Metric, on_sides: bool) -> Entries:
    name = name_of(quantity)
    match name:
        case "chart coordinate":
            return CHART_COORDINATES
        case "SpatialCoordinate":
            return metric.position
        case "frame divergence":
            return metric.frame_divergence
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
            return metric.normal * ORIENTATION[0]
        case "CellNormal":
            where = "a surface that has only a metric" if metric.is_intrinsic else "a plane mesh"
            raise FormError(f"CellNormal has no meaning on {where}.")
        case "FacetNormal" | "FacetArea" if not on_sides:
            raise FormError(f"{name} has a meaning only in an integral over edges, ds or dS.")
        case "FacetNormal":
            conormal: Array = np.array([sizes.TANGENT[1], -sizes.TANGENT[0]]) @ metric.inverse
            return conormal / norm(conormal)
        case "FacetArea":
            return sizes.LENGTH[0]
    raise unsupported(quantity)
