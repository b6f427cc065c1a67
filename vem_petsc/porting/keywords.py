"""Let our functions accept the keywords of DOLFINx that mean nothing here."""

import functools
from collections.abc import Callable, Collection
from typing import Any

from vem_petsc.fem.keywords import check_ignorable


def ignoring(function: Callable[..., Any], keywords: Collection[str]) -> Callable[..., Any]:
    """Wrap a function so that it accepts these keywords, and drops them after `check_ignorable`."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        for name in options.keys() & keywords:
            check_ignorable(name, options.pop(name))
        return function(*arguments, **options)

    return call
