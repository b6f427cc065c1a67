"""Translate a UFL expression into an array of scalar nodes.

An array has the expression's shape, followed by one axis for each of its free indices.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.corealg.traversal import cutoff_unique_post_traversal, unique_post_traversal

from vem_petsc.errors import FormError
from vem_petsc.symbolic.graph import Node, apply, number
from vem_petsc.utilities.arrays import Array

_POINTWISE = {
    classes.Sum: "add",
    classes.Product: "multiply",
    classes.Division: "divide",
    classes.Power: "power",
    classes.Abs: "absolute",
    classes.Sqrt: "sqrt",
    classes.Exp: "exp",
    classes.Ln: "log",
    classes.Sin: "sin",
    classes.Cos: "cos",
    classes.Tan: "tan",
    classes.Sinh: "sinh",
    classes.Cosh: "cosh",
    classes.Tanh: "tanh",
    classes.Asin: "arcsin",
    classes.Acos: "arccos",
    classes.Atan: "arctan",
    classes.Atan2: "arctan2",
    classes.Erf: "erf",
    classes.BesselJ: "jv",
    classes.BesselY: "yv",
    classes.BesselI: "iv",
    classes.BesselK: "kv",
    classes.MinValue: "minimum",
    classes.MaxValue: "maximum",
    classes.Conditional: "where",
    classes.LT: "less",
    classes.LE: "less_equal",
    classes.EQ: "equal",
    classes.NE: "not_equal",
    classes.AndCondition: "logical_and",
    classes.OrCondition: "logical_or",
    classes.NotCondition: "logical_not",
}
_MIRRORED = {classes.GT: "less", classes.GE: "less_equal"}


def unsupported(expression: Any, advice: str = "") -> FormError:
    """The error for a UFL construct that has no meaning here."""
    return FormError(f"UFL's {type(expression).__name__} is not supported{advice}.")


def translate(
    expression: Any,
    terminal: Callable[[Any], Any],
    gradient: Callable[[Node], list[Node]],
    restricted: Callable[[Any, str], Array] | None = None,
) -> Array:
    """The nodes of an expression.

    Args:
        expression: A UFL expression or a number.
        terminal: Gives the nodes of a function, a constant or a geometric quantity.
        gradient: Gives the components of a node's gradient.
        restricted: On interior edges, gives the nodes of an expression on the side "+" or "-".
    """
    expression = ufl.as_ufl(expression)
    if any(
        has_type(expression, t) for t in (classes.CoefficientDerivative, classes.VariableDerivative)
    ):
        expression = expand_derivatives(expression)
    expression = apply_algebra_lowering(expression)

    arrays: dict[Any, Any] = {}
    is_cut = [issubclass(kind, classes.Restricted) for kind in classes.Expr._ufl_all_classes_]
    for part in cutoff_unique_post_traversal(expression, is_cut):
        operands: list[Any] = [arrays.get(operand) for operand in part.ufl_operands]
        if isinstance(part, classes.MultiIndex | classes.Label):
            continue
        if isinstance(part, classes.ConstantValue):
            result = _map(number, _literal(part))
        elif isinstance(part, classes.Terminal):
            result = np.array(terminal(part), object).reshape(part.ufl_shape)
        elif isinstance(part, classes.Restricted):
            if restricted is None:
                raise FormError(
                    'the restrictions ("+") and ("-"), and so jump and avg, have a meaning only '
                    "in an integral over interior edges, dS, and only once on each factor."
                )
            result = restricted(part.ufl_operands[0], part.side())
        elif isinstance(part, classes.Grad):
            result = _gradient(part, operands[0], gradient)
        else:
            result = _operator(part, operands)
        arrays[part] = np.asarray(result, object)
    return arrays[expression]


def signature(expression: Any) -> Hashable:
    """Equal for expressions that differ only in the names of their indices."""
    positions: dict[Any, int] = {}
    indices: dict[Any, int] = {}
    parts: list[Any] = []
    for part in unique_post_traversal(expression):
        positions[part] = len(parts)
        if isinstance(part, classes.MultiIndex):
            is_free = [isinstance(index, classes.Index) for index in part]
            names = [
                indices.setdefault(i, len(indices)) if f else int(i)
                for i, f in zip(part, is_free, strict=True)
            ]
            parts.append((*is_free, *names))
        else:
            operands = [positions[each] for each in part.ufl_operands]
            parts.append((type(part), *operands) if operands else (type(part), part))
    return tuple(parts)


def _map(function: Callable[..., Node], *arrays: Any) -> Any:
    return np.frompyfunc(function, len(arrays), 1)(*arrays)


def _literal(part: Any) -> Array:
    if isinstance(part, classes.Zero):
        return np.zeros(part.ufl_shape + part.ufl_index_dimensions)
    if isinstance(part, classes.ComplexValue):
        raise unsupported(part, "; forms are real")
    values = [float(part[index] if index else part) for index in np.ndindex(part.ufl_shape)]
    return np.reshape(values, part.ufl_shape)


def _gradient(part: Any, operand: Array, gradient: Callable[[Node], list[Node]]) -> Array:
    rows = np.array([gradient(node) for node in operand.flat], object)
    return np.moveaxis(rows.reshape(*operand.shape, -1), -1, len(part.ufl_shape) - 1)


def _operator(part: Any, operands: list[Any]) -> Any:
    kind = type(part)
    first = part.ufl_operands[0]
    if kind in _POINTWISE or kind in _MIRRORED:
        aligned = [_align(a, o, part) for a, o in zip(operands, part.ufl_operands, strict=True)]
        name = _POINTWISE.get(kind) or _MIRRORED[kind]
        return _map(functools.partial(apply, name), *aligned[:: -1 if kind in _MIRRORED else 1])
    match part:
        case classes.Conj() | classes.Real() | classes.Variable():
            return operands[0]
        case classes.Imag():
            return operands[0] * 0
        case classes.ListTensor():
            return np.stack(operands)
        case classes.IndexSum():
            position = first.ufl_free_indices.index(part.index().count())
            return operands[0].sum(axis=len(first.ufl_shape) + position)
        case classes.ComponentTensor():
            labels = [index.count() for index in part.ufl_operands[1]] + list(part.ufl_free_indices)
            return operands[0].transpose([first.ufl_free_indices.index(i) for i in labels])
        case classes.Indexed():
            grids = np.indices(part.ufl_index_dimensions, sparse=True)
            grid = dict(zip(part.ufl_free_indices, grids, strict=True))
            chosen = [
                int(index) if isinstance(index, classes.FixedIndex) else grid[index.count()]
                for index in part.ufl_operands[1]
            ]
            return operands[0][(*chosen, *(grid[i] for i in first.ufl_free_indices))]
    raise unsupported(part)


def _align(array: Array, operand: Any, parent: Any) -> Array:
    """Give an operand's array an axis for each of its parent's free indices."""
    if isinstance(operand, classes.Condition) or isinstance(parent, classes.Condition):
        return array
    sizes = dict(zip(operand.ufl_free_indices, operand.ufl_index_dimensions, strict=True))
    return array.reshape(
        operand.ufl_shape + tuple(sizes.get(i, 1) for i in parent.ufl_free_indices)
    )
