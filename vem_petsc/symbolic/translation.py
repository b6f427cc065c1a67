"""Translate a UFL expression into an array of scalar nodes.

The array of an expression has the expression's shape, followed by one axis for each of the
expression's free indices.
"""

import functools
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr
from ufl.corealg.traversal import cutoff_unique_post_traversal, unique_post_traversal

from vem_petsc.errors import FormError
from vem_petsc.kernels.opcodes import MIRRORED
from vem_petsc.symbolic.graph import Node, apply, number
from vem_petsc.utilities.arrays import Array

# The function in `kernels.opcodes` for each of UFL's elementwise operators.
_ELEMENTWISE = {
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
    classes.GT: "greater",
    classes.GE: "greater_equal",
    classes.EQ: "equal",
    classes.NE: "not_equal",
    classes.AndCondition: "logical_and",
    classes.OrCondition: "logical_or",
    classes.NotCondition: "logical_not",
}


def unsupported(expression: Expr, advice: str = "") -> FormError:
    """The error for a UFL construct that has no meaning here."""
    return FormError(f"UFL's {type(expression).__name__} is not supported{advice}.")


def translate(
    expression: Expr | float,
    terminal: Callable[[Expr], Node | Sequence[Node] | Array],
    gradient: Callable[[Node], list[Node]],
    restricted: Callable[[Expr, str], Array] | None = None,
) -> Array:
    """The array of nodes of a UFL expression.

    Args:
        expression: A UFL expression or a number.
        terminal: Gives the nodes of a function, a constant or a geometric quantity.
        gradient: Gives the components of a node's gradient.
        restricted: On interior edges, gives the nodes of an expression on the side "+" or "-".
    """
    expression = _lowered(ufl.as_ufl(expression))

    # The traversal does not enter a restriction, whose operand is left to `restricted`.
    is_cutoff = [issubclass(kind, classes.Restricted) for kind in classes.Expr._ufl_all_classes_]
    arrays: dict[Expr, Array] = {}
    for part in cutoff_unique_post_traversal(expression, is_cutoff):
        if isinstance(part, classes.MultiIndex | classes.Label):
            continue

        nodes: Node | Array
        if isinstance(part, classes.ConstantValue):
            nodes = _map(number, _literal(part))
        elif isinstance(part, classes.Terminal):
            nodes = np.array(terminal(part), object).reshape(part.ufl_shape)
        elif isinstance(part, classes.Restricted):
            if restricted is None:
                raise FormError(
                    'the restrictions ("+") and ("-"), and so jump and avg, have a meaning only '
                    "in an integral over interior edges, dS, and only once on each factor."
                )
            nodes = restricted(part.ufl_operands[0], part.side())
        elif isinstance(part, classes.Grad):
            nodes = _gradient(part, arrays[part.ufl_operands[0]], gradient)
        else:
            # Indices and labels are operands too, but they have no arrays.
            operands = [arrays[operand] for operand in part.ufl_operands if operand in arrays]
            nodes = _operator(part, operands)
        arrays[part] = np.asarray(nodes, object)
    return arrays[expression]


def signature(expression: Expr) -> Hashable:
    """A key that is equal for expressions which differ only in the names of their indices."""
    positions: dict[Expr, int] = {}
    index_numbers: dict[classes.Index, int] = {}
    keys: list[object] = []
    for part in unique_post_traversal(expression):
        positions[part] = len(keys)
        if isinstance(part, classes.MultiIndex):
            keys.append(_multi_index_key(part, index_numbers))
        elif part.ufl_operands:
            keys.append((type(part), *[positions[operand] for operand in part.ufl_operands]))
        else:
            keys.append((type(part), part))
    return tuple(keys)


def _multi_index_key(
    multi_index: classes.MultiIndex, index_numbers: dict[classes.Index, int]
) -> Hashable:
    """Which of the indices are free, followed by a number for each index.

    A fixed index gives its value. Free indices are numbered in the order of their first appearance,
    and new ones are added to `index_numbers`.
    """
    are_free = []
    numbers = []
    for index in multi_index:
        is_free = isinstance(index, classes.Index)
        are_free.append(is_free)
        if is_free:
            numbers.append(index_numbers.setdefault(index, len(index_numbers)))
        else:
            numbers.append(int(index))
    return (*are_free, *numbers)


def _lowered(expression: Expr) -> Expr:
    """The expression with `ufl.derivative` and `ufl.diff` expanded, and in index notation."""
    derivatives = classes.CoefficientDerivative, classes.VariableDerivative
    if any(has_type(expression, kind) for kind in derivatives):
        expression = expand_derivatives(expression)
    return apply_algebra_lowering(expression)


def _map(function: Callable[..., Node], *arrays: Array) -> Node | Array:
    """Apply a function to each entry of some arrays. Arrays without axes give a bare node."""
    return np.frompyfunc(function, len(arrays), 1)(*arrays)


def _literal(constant: classes.ConstantValue) -> Array:
    """The numbers of a literal, such as a float or the identity matrix."""
    if isinstance(constant, classes.Zero):
        return np.zeros(constant.ufl_shape + constant.ufl_index_dimensions)
    if isinstance(constant, classes.ComplexValue):
        raise unsupported(constant, "; forms are real")
    if not constant.ufl_shape:
        return np.array(float(constant))

    entries = [float(constant[index]) for index in np.ndindex(constant.ufl_shape)]
    return np.reshape(entries, constant.ufl_shape)


def _gradient(part: classes.Grad, operand: Array, gradient: Callable[[Node], list[Node]]) -> Array:
    """The nodes of a gradient, whose new axis comes before the axes of the free indices."""
    rows = np.array([gradient(node) for node in operand.flat], object)
    new_axis = len(part.ufl_shape) - 1
    return np.moveaxis(rows.reshape(*operand.shape, -1), -1, new_axis)


def _operator(part: Expr, operands: list[Array]) -> Node | Array:
    """The nodes of an operator, given the nodes of its operands."""
    if type(part) in _ELEMENTWISE:
        return _elementwise(part, operands)

    match part:
        case classes.Conj() | classes.Real() | classes.Variable():
            return operands[0]
        case classes.Imag():
            return operands[0] * 0
        case classes.ListTensor():
            return np.stack(operands)
        case classes.IndexSum():
            return _index_sum(part, operands[0])
        case classes.ComponentTensor():
            return _component_tensor(part, operands[0])
        case classes.Indexed():
            return _indexed(part, operands[0])
    raise unsupported(part)


def _elementwise(part: Expr, operands: list[Array]) -> Node | Array:
    """The nodes of one of the operators in `_ELEMENTWISE`."""
    pairs = zip(operands, part.ufl_operands, strict=True)
    aligned = [_align(nodes, operand, part) for nodes, operand in pairs]

    name = _ELEMENTWISE[type(part)]
    if name in MIRRORED:
        name = MIRRORED[name]
        aligned.reverse()
    return _map(functools.partial(apply, name), *aligned)


def _align(nodes: Array, operand: Expr, parent: Expr) -> Array:
    """An operand's nodes with an axis for each free index of its parent, so that they broadcast."""
    if isinstance(operand, classes.Condition) or isinstance(parent, classes.Condition):
        return nodes

    sizes = dict(zip(operand.ufl_free_indices, operand.ufl_index_dimensions, strict=True))
    index_shape = tuple(sizes.get(index, 1) for index in parent.ufl_free_indices)
    return nodes.reshape(operand.ufl_shape + index_shape)


def _index_sum(part: classes.IndexSum, nodes: Array) -> Node | Array:
    """Σᵢ Aᵢ, given the nodes of A."""
    summand, _ = part.ufl_operands
    position = summand.ufl_free_indices.index(part.index().count())
    return nodes.sum(axis=len(summand.ufl_shape) + position)


def _component_tensor(part: classes.ComponentTensor, nodes: Array) -> Array:
    """`as_tensor(A, indices)`, given the nodes of A. The axes of the indices move to the front."""
    scalar, indices = part.ufl_operands
    new_order = [*(index.count() for index in indices), *part.ufl_free_indices]
    return nodes.transpose([scalar.ufl_free_indices.index(index) for index in new_order])


def _indexed(part: classes.Indexed, nodes: Array) -> Node | Array:
    """`A[indices]`, given the nodes of A."""
    tensor, indices = part.ufl_operands

    # Each free index runs along its own axis of the result.
    grids = np.indices(part.ufl_index_dimensions, sparse=True)
    grid_of = dict(zip(part.ufl_free_indices, grids, strict=True))

    on_shape_axes = [
        int(index) if isinstance(index, classes.FixedIndex) else grid_of[index.count()]
        for index in indices
    ]
    on_index_axes = [grid_of[index] for index in tensor.ufl_free_indices]
    return nodes[(*on_shape_axes, *on_index_axes)]
