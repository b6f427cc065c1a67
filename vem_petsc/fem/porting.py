"""Names that DOLFINx's scripts need, and that new ones can do without."""

from typing import Any

import numpy.typing as npt
import ufl


class Expression:
    """A UFL expression for `Function.interpolate`, which also takes the bare expression.

    Args:
        e: The expression.
        X: Without effect, like DOLFINx's further options: the space chooses the points.

    Attributes:
        ufl_expression: The expression.
    """

    def __init__(self, e: Any, X: npt.ArrayLike | None = None, *more: Any, **options: Any) -> None:
        self.ufl_expression = ufl.as_ufl(e)


def extract_function_spaces(forms: Any, index: int = 0) -> Any:
    """The test (0) or trial (1) space of a `Form`, or a list with that of each form in a list."""
    if isinstance(forms, list | tuple):
        return [extract_function_spaces(form, index) for form in forms]
    return None if forms is None else forms.function_spaces[index]
