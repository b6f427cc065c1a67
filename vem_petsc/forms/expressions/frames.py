"""Refuse the gradient of a vector on a surface that has only a metric.

The gradient of a vector's components in a turning frame is not the gradient of the vector.
Divergences and curls get the missing term in `symbolic.domain`, but other derivatives do not.
"""

from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from vem_petsc.errors import FormError
from vem_petsc.forms.fields import Space
from vem_petsc.mesh.mesh import Mesh
from vem_petsc.symbolic.domain import Quantity


def check_gradients(expression: Expr, msh: Mesh) -> None:
    """Raise `FormError` if an expression takes the gradient of a vector of the frame."""
    parts = list(unique_pre_traversal(expression))
    frame_divergence = msh.ufl_domain().quantities["frame divergence"]
    if any(
        isinstance(part, classes.Indexed) and part.ufl_operands[0] is frame_divergence
        for part in parts
    ):
        # `ufl.lhs` and its like have expanded a divergence here, into the gradients of components.
        return

    for part in parts:
        for operand in part.ufl_operands:
            _check(operand, part)
    _check(expression, None)


def _check(part: Expr, parent: Expr | None) -> None:
    if not isinstance(part, classes.Grad | classes.NablaGrad):
        return
    (operand,) = part.ufl_operands
    entry = None
    if isinstance(parent, classes.Indexed) and isinstance(
        parent.ufl_operands[1][0], classes.FixedIndex
    ):
        entry = int(parent.ufl_operands[1][0])
    if _is_vector(operand, entry):
        raise FormError(
            "a vector has no gradient on a surface that has only a metric, but it has a div and a "
            "curl. For two scalars, take the gradient of each, in a mixed space."
        )


def _is_vector(operand: Expr, entry: int | None) -> bool:
    """Whether an expression, or one entry of it, may be a vector or a tensor of the frame."""
    is_point = isinstance(operand, classes.SpatialCoordinate | Quantity)
    if not operand.ufl_shape or is_point:
        return False
    space = operand.ufl_function_space() if isinstance(operand, classes.FormArgument) else None
    if not isinstance(space, Space):
        return 2 in operand.ufl_shape

    is_in_vector = [2 in field.shape for field in space.fields for _ in field.entries]
    if entry is None or len(operand.ufl_shape) > 1:
        return any(is_in_vector)
    return is_in_vector[entry]
