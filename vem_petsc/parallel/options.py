"""Temporary options for one PETSc object. Those of the command line take precedence."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

from vem_petsc.parallel.runtime import PETSc


def option_names() -> set[str]:
    """The options that are set. Unlike asking for one by name, this marks none as used."""
    return {name.lower() for name in PETSc.Options().getAll()}


@contextlib.contextmanager
def temporary_options(options: Mapping[str, Any], prefix: str = "") -> Iterator[None]:
    """Put options into PETSc's database for the length of a block, unless they are there.

    Inner solvers read theirs late, so the block must span the set-up and the solve.
    """
    database = PETSc.Options()
    present = option_names() if options else set()
    named = {(prefix + name.lstrip("-")).lower(): value for name, value in options.items()}
    added = {name: value for name, value in named.items() if name not in present}
    try:
        for name, value in added.items():
            database[name] = value
        yield
    finally:
        for name in added:
            del database[name]
