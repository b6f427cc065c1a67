"""The library's exceptions. A collective call raises them on every rank."""

from collections.abc import Iterable

__all__ = ["ConvergenceError", "FormError", "MeshError"]


class MeshError(ValueError):
    """A mesh, a chart or a mesh file is not valid."""


class FormError(ValueError):
    """A form or an expression cannot be evaluated."""


class ConvergenceError(RuntimeError):
    """A solver failed. The message gives PETSc's reason."""


class MethodError(ConvergenceError, ValueError):
    """The user chose a method of PETSc that cannot solve the problem."""


def format_point(point: Iterable[float]) -> str:
    """Write a point for an error message, with enough digits for map coordinates."""
    coordinates = [f"{x + 0.0:.9g}" for x in point]  # Adding 0 turns -0 into 0.
    return f"({', '.join(coordinates)})"
