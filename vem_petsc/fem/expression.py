"""DOLFINx's `Expression`, and the spaces of a form's arguments."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy.typing as npt
import ufl

from vem_petsc.forms.form import Form
from vem_petsc.parallel.runtime import MPI
from vem_petsc.porting.advice import Unavailable
from vem_petsc.porting.keywords import check_ignorable


class Expression:
    """A UFL expression for `Function.interpolate`, which also takes the bare expression.

    Args:
        e: The expression.
        X: Without effect: the space chooses the points.
        comm: Without effect. The further arguments are as for `fem.form`.

    Attributes:
        ufl_expression: The expression.
    """

    eval = Unavailable("interpolate it into a Function, and use fem.evaluate")

    def __init__(
        self,
        e: Any,
        X: npt.ArrayLike | None = None,
        comm: MPI.Comm | None = None,
        form_compiler_options: Mapping[str, object] | None = None,
        jit_options: Mapping[str, object] | None = None,
        dtype: npt.DTypeLike | None = None,
        entity_maps: Sequence[object] | None = None,
    ) -> None:
        check_ignorable("dtype", dtype)
        check_ignorable("entity_maps", entity_maps)
        self.ufl_expression = ufl.as_ufl(e)


def extract_function_spaces(forms: Any, index: int = 0) -> Any:
    """The test (0) or trial (1) space of a form; of each in a list; or of each row or column."""
    if not isinstance(forms, list | tuple):
        listed = forms.listed_spaces if isinstance(forms, Form) else None
        return listed or (None if forms is None else _space_of(forms, index))
    if not any(isinstance(row, list | tuple) for row in forms):
        return [extract_function_spaces(form, index) for form in forms]
    lines = zip(*forms, strict=True) if index else forms
    return [next(filter(None, extract_function_spaces(line, index)), None) for line in lines]


def _space_of(form: Any, index: int) -> Any:
    if isinstance(form, Form):
        return form.function_spaces[index]
    arguments = form.arguments() if isinstance(form, ufl.BaseForm) else ()
    return next((each.ufl_function_space() for each in arguments if each.number() == index), None)
