"""The library's exceptions. Each is raised on every rank."""

from collections.abc import Iterable

__all__ = ["ConvergenceError", "FormError", "MeshError"]


class MeshError(ValueError):
    """A mesh, a chart or a mesh file is not valid."""


class FormError(ValueError):
    """A form or an expression cannot be evaluated."""


class ConvergenceError(RuntimeError):
    """A solver failed. The message gives PETSc's reason."""


class MethodError(ConvergenceError, ValueError):
    """One of PETSc's methods, which the user chose, cannot solve the problem."""


def format_point(point: Iterable[float]) -> str:
    """Write a point for an error message, with enough digits for map coordinates."""
    return "(" + ", ".join(f"{x + 0.0:.9g}" for x in point) + ")"
