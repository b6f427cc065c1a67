"""DOLFINx's `Expression`, and the spaces of a form's arguments."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy.typing as npt
import ufl
from ufl.core.expr import Expr

from vem_petsc.forms.form import Form
from vem_petsc.parallel.runtime import MPI
from vem_petsc.porting.advice import Unavailable
from vem_petsc.porting.keywords import check_ignorable

Forms: TypeAlias = ufl.BaseForm | Form | None | Sequence["Forms"]
"""A form, a list of forms, or a list of rows of forms. None stands for a block that is zero."""

_Spaces: TypeAlias = ufl.FunctionSpace | Sequence[ufl.FunctionSpace | None] | None


class Expression:
    """Wraps a UFL expression for `Function.interpolate`. The wrapper is optional.

    Args:
        e: The expression.
        X: Has no effect, because the space chooses the points.
        comm: Has no effect. The further arguments are as for `fem.form`.

    Attributes:
        ufl_expression: The expression.
    """

    eval = Unavailable("interpolate it into a Function, and use fem.evaluate")

    def __init__(
        self,
        e: Expr | float,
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


# The result is a space for one form and a list for a list. A type checker cannot tell the two apart
# by overloads, because UFL's forms have no types.
def extract_function_spaces(forms: Forms, index: int = 0) -> Any:
    """The space of a form's test function (`index` 0) or of its trial function (`index` 1).

    For a list of forms, the result is a list with the space of each form. For a matrix of forms,
    it has the test space of each row, or the trial space of each column. A missing form gives None.
    """
    if not isinstance(forms, list | tuple):
        return _space_of(forms, index)

    is_matrix = any(isinstance(row, list | tuple) for row in forms)
    if not is_matrix:
        return [_space_of(form, index) for form in forms]

    rows_or_columns = zip(*forms, strict=True) if index else forms
    spaces = []
    for line in rows_or_columns:
        present = filter(None, extract_function_spaces(line, index))
        spaces.append(next(present, None))
    return spaces


def _space_of(form: object, index: int) -> _Spaces:
    """The space of one argument. If a problem joined the form from a list, a list of spaces."""
    if isinstance(form, Form):
        return form.listed_spaces or form.function_spaces[index].original
    if isinstance(form, ufl.BaseForm):
        for argument in form.arguments():
            if argument.number() == index:
                return argument.ufl_function_space()
    return None
