"""Check the keywords of DOLFINx that have no effect here, so that none is ignored in silence."""

from collections.abc import Mapping
from typing import cast

import numpy as np
import numpy.typing as npt

_HARMLESS = "partitioner", "max_facet_to_cell_links", "jit_options", "jit_comm"


def check_ignorable(name: str, value: object) -> None:
    """Refuse a keyword's value if that value would have changed the result in DOLFINx."""
    is_empty = value is None or (isinstance(value, list | tuple | dict) and not value)
    if is_empty or name in _HARMLESS:
        return
    if name == "entity_maps":  # Submeshes know their parents, so true maps say nothing new.
        maps = value if isinstance(value, list | tuple) else [value]
        if not all(hasattr(item, "sub_topology_to_topology") for item in maps):
            raise TypeError("entity_maps must list maps from create_submesh; or omit it.")
    elif name == "dtype":
        dtype = np.dtype(cast(npt.DTypeLike, value))
        if dtype != np.float64:
            raise TypeError(f"all numbers are float64 here, not {dtype}.")
    elif name == "form_compiler_options":
        if wants_diagonal(cast(Mapping[str, object], value)):
            raise ValueError('only fem.form takes the compiler option "part": "diagonal".')
    else:
        raise TypeError(f"{name} is for packed data, which vem-petsc has not; omit it.")


def wants_diagonal(form_compiler_options: Mapping[str, object] | None) -> bool:
    """Whether FFCx's options ask for a matrix's diagonal. No other option changes a result."""
    part = (form_compiler_options or {}).get("part", "full")
    if part not in ("full", "diagonal"):
        raise ValueError(f'the compiler option "part" must be "full" or "diagonal", not {part!r}.')
    return part == "diagonal"
