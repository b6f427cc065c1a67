"""Access to PETSc's database of options, in which the user's own options take precedence."""

import contextlib
from collections.abc import Iterator, Mapping

from vem_petsc.parallel.runtime import PETSc


def option_names() -> set[str]:
    """The names of the options that are set, in lower case. No option is marked as used."""
    return {name.lower() for name in PETSc.Options().getAll()}


def real_option(name: str, default: float) -> float:
    """The value of an option that is a number, or `default` if the option is not set."""
    return PETSc.Options().getReal(name, default)


@contextlib.contextmanager
def temporary_options(options: Mapping[str, object], prefix: str = "") -> Iterator[None]:
    """Put options into PETSc's database for the length of a block, unless they are set already.

    Inner solvers read their options late, so the block must span the set-up and the solve.
    """
    database = PETSc.Options()
    present = option_names() if options else set()
    prefixed = {(prefix + name.lstrip("-")).lower(): value for name, value in options.items()}
    added = {name: value for name, value in prefixed.items() if name not in present}
    try:
        for name, value in added.items():
            database[name] = value
        yield
    finally:
        for name in added:
            del database[name]
