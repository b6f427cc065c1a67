"""The types of the arguments that users give to assembly functions and problems, and their checks.

As in DOLFINx, a system of several unknowns may be stated in *blocks*: a list of linear forms with
one for each equation, and a list of rows of bilinear forms. None stands for a block that is zero.
"""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import ufl

from vem_petsc.errors import FormError
from vem_petsc.forms.form import Form

FormLike: TypeAlias = ufl.Form | ufl.ZeroBaseForm | Form
"""A UFL form, or a form that `fem.form` has compiled."""

LinearForms: TypeAlias = FormLike | Sequence[FormLike | None]
"""A linear form, or a list with one for each block."""

BilinearForms: TypeAlias = FormLike | Sequence[Sequence[FormLike | None]]
"""A bilinear form, or a list of rows of blocks."""

Kind: TypeAlias = str | Sequence[Sequence[str | None]] | None
"""DOLFINx's argument `kind`: the name of a PETSc type, or one for each block of a nest."""

_RANK_NAMES = "a functional", "a linear form", "a bilinear form"
_KINDS = None, "mpi", "seq", "aij", "mpiaij", "seqaij", "nest"


def of_rank(form: object, rank: int) -> Form:
    """Compile a form unless it is compiled already, and check that it has `rank` arguments."""
    compiled = form if isinstance(form, Form) else Form(form)
    if compiled.rank != rank:
        raise FormError(f"expected {_RANK_NAMES[rank]}, but got {_RANK_NAMES[compiled.rank]}.")
    return compiled


def compiled_list(forms: Iterable[object], rank: int) -> list[Form | None]:
    """Apply `of_rank` to each form in a list of blocks."""
    return [None if form is None else of_rank(form, rank) for form in forms]


def compiled_rows(rows: Iterable[object]) -> list[list[Form | None]]:
    """Compile a list of rows of bilinear forms."""
    compiled = []
    for row in rows:
        if not isinstance(row, list | tuple):
            raise FormError("give bilinear forms in rows, such as [[a00, a01], [a10, a11]].")
        compiled.append(compiled_list(row, 2))
    return compiled


def check_kind(kind: Kind) -> None:
    """Refuse a `kind` that is neither AIJ nor a nest."""
    if not isinstance(kind, list | tuple) and kind not in _KINDS:
        raise ValueError(f'kind must be None, "mpi", "aij" or "nest", not {kind!r}.')


def is_nested(kind: Kind) -> bool:
    """Check a `kind`, and tell whether it asks for a nest. Every other kind means AIJ."""
    check_kind(kind)
    return isinstance(kind, list | tuple) or kind == "nest"


def check_unpacked(arguments: Sequence[object]) -> None:
    """Refuse DOLFINx's last two positional arguments, `constants` and `coeffs`, unless None."""
    if len(arguments) > 2 or any(argument is not None for argument in arguments):
        raise TypeError("too many arguments: vem-petsc has no packed constants or coefficients.")
