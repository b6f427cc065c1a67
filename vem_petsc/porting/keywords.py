"""Keywords of DOLFINx that mean nothing here."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

_HARMLESS = "partitioner", "max_facet_to_cell_links"


def ignoring(function: Callable[..., Any], keywords: Collection[str]) -> Callable[..., Any]:
    """Wrap a function so that it accepts these keywords, and drops them after `check_ignorable`."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        for name in options.keys() & keywords:
            check_ignorable(name, options.pop(name))
        return function(*arguments, **options)

    return call


def check_ignorable(name: str, value: Any) -> None:
    """Refuse a value that would have had an effect in DOLFINx."""
    if name == "dtype" and np.dtype(value) != np.float64:
        raise TypeError(f"all numbers are float64 here, not {np.dtype(value)}.")
    is_empty = value is None or (isinstance(value, list | tuple | dict) and not value)
    if name not in ("dtype", *_HARMLESS) and not is_empty:
        raise TypeError(
            f"{name} is for submeshes or packed data, which vem-petsc has not; omit it."
        )
