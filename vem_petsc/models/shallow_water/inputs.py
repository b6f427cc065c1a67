"""Turn the user's data into UFL expressions, and refuse values that make no sense."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from vem_petsc import FormError, fem
from vem_petsc.mesh import Mesh

Floats: TypeAlias = npt.NDArray[np.float64]
Mask: TypeAlias = npt.NDArray[np.bool_]

Data: TypeAlias = float | Expr | Sequence[float | Expr] | Callable[[Floats], npt.ArrayLike]
"""A number, a UFL expression, a list of those for a vector, or a function of points (3, n)."""


def expression_of(
    value: Data, name: str, msh: Mesh, degree: int, shape: tuple[int, ...] = ()
) -> Expr:
    """The expression for an argument. A Python function is interpolated to the given degree."""
    if isinstance(value, list | tuple | np.ndarray) and len(value) <= 3:
        value = ufl.as_vector(list(value))
    elif callable(value) and not isinstance(value, Expr):
        function = fem.Function(fem.functionspace(msh, ("DG", degree, shape)), name=name)
        function.interpolate(value)
        value = function
    if not isinstance(value, Expr | int | float | np.number):
        raise TypeError(
            f"{name} must be a number, an expression or a function, not {type(value).__name__}."
        )

    expression = ufl.as_ufl(value)
    if expression.ufl_shape != shape:
        raise FormError(f"{name} must have the shape {shape}, not {expression.ufl_shape}.")
    return expression


def is_zero(expression: Expr) -> bool:
    """Whether an expression is the literal zero."""
    return isinstance(expression, ufl.classes.Zero)


def integral(msh: Mesh, functional: ufl.Form) -> float:
    """A functional's value, summed over the ranks."""
    if functional.empty():
        return 0.0
    return float(msh.comm.allreduce(fem.assemble_scalar(functional)))


def require(condition: Expr, measure: ufl.Measure, message: str) -> None:
    """Raise an error that names a place, unless a condition holds at every quadrature point."""
    msh = measure.ufl_domain().mesh
    is_wrong = ufl.conditional(condition, 0.0, 1.0)
    if integral(msh, is_wrong * measure) == 0:
        return

    V = fem.functionspace(msh, ("DG", 0))
    faults = fem.assemble_vector(is_wrong * ufl.TestFunction(V) * measure).array
    refuse_cells(V, faults > 0, message)


def refuse_cells(V: fem.FunctionSpace, is_wrong: Mask, message: str) -> None:
    """Raise an error on all ranks if any cell is marked. V is the mesh's ("DG", 0) space."""
    comm = V.mesh.comm
    if comm.allreduce(int(is_wrong.sum())) == 0:
        return
    points = V.tabulate_dof_coordinates()[is_wrong, : V.mesh.geometry.dim]
    point = np.concatenate(comm.allgather(points[:1]))[0]
    place = ", ".join(f"{x:.9g}" for x in point)
    raise FormError(f"{message}, as in the cell at ({place}).")
