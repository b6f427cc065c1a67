"""Keywords of DOLFINx that have no effect here, and the values of them that must be refused."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_HARMLESS = "partitioner", "max_facet_to_cell_links", "jit_options", "jit_comm"


def check_ignorable(name: str, value: Any) -> None:
    """Refuse a value that would have had an effect in DOLFINx."""
    is_empty = value is None or (isinstance(value, list | tuple | dict) and not value)
    if is_empty or name in _HARMLESS:
        return
    if name == "dtype":
        if np.dtype(value) != np.float64:
            raise TypeError(f"all numbers are float64 here, not {np.dtype(value)}.")
    elif name == "form_compiler_options":
        if wants_diagonal(value):
            raise ValueError('only fem.form takes the compiler option "part": "diagonal".')
    else:
        raise TypeError(
            f"{name} is for submeshes or packed data, which vem-petsc has not; omit it."
        )


def wants_diagonal(form_compiler_options: Mapping[str, object] | None) -> bool:
    """Whether FFCx's options ask for a matrix's diagonal. None of its others change a result."""
    part = (form_compiler_options or {}).get("part", "full")
    if part not in ("full", "diagonal"):
        raise ValueError(f'the compiler option "part" must be "full" or "diagonal", not {part!r}.')
    return part == "diagonal"
