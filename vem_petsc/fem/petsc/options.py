"""A problem's options: our defaults, under the user's dictionary, under the command line.

Inner solvers read their options late, so these must be in PETSc's one database while the problem
is solved. They are taken out again whenever another problem, or the user's own code, runs.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

from vem_petsc.errors import MethodError
from vem_petsc.parallel.runtime import PETSc

Options = Mapping[str, Any]

REORTHOGONALIZATION = (
    "ksp_gmres_cgs_refinement_type"
    if PETSc.Sys.getVersion() < (3, 26)
    else "ksp_orthogonalization_cgs_refinement_type"
)
"""The option that says when GMRES repeats a step of Gram-Schmidt."""


class _Database:
    """Knows which entries of PETSc's database are ours."""

    def __init__(self) -> None:
        self._shown: Options = {}
        self._added: set[str] = set()

    def outside_names(self) -> set[str]:
        """The options that others have set. Unlike asking for one, this marks none as used."""
        return {name.lower() for name in PETSc.Options().getAll()} - self._added

    @contextlib.contextmanager
    def showing(self, options: Options) -> Iterator[None]:
        """Let these be our only entries for a block. They do not replace those of others."""
        before = self._shown
        try:
            self._show(options)
            yield
        finally:
            self._show(before)

    def _show(self, options: Options) -> None:
        if options == self._shown:
            return
        database = PETSc.Options()
        self._shown = options
        while self._added:
            del database[self._added.pop()]
        for name in options.keys() - self.outside_names() if options else ():
            database[name] = options[name]
            self._added.add(name)


_DATABASE = _Database()


def hidden_options() -> contextlib.AbstractContextManager[None]:
    """Keep every problem's options out of PETSc's database for a block."""
    return _DATABASE.showing({})


def refuse(option: str, fault: str, cure: str) -> NoReturn:
    """Raise `MethodError` for an option that the user gave."""
    raise MethodError(f"{option} {fault}. Leave it out to get the default, or use {cure}.")


class ProblemOptions:
    """The options of one problem. Their names leave out the prefix.

    Attributes:
        prefix: What they start with on the command line.
        defaults: Our choices for the problem.
        of_method: Those of the linear solver's present method.
    """

    def __init__(self, options: Options | None, prefix: str) -> None:
        self.prefix = prefix
        self.defaults: dict[str, Any] = {}
        self.of_method: Options = {}
        self._users = {name.lstrip("-").lower(): value for name, value in (options or {}).items()}
        outside = [name for name in _DATABASE.outside_names() if name.startswith(prefix.lower())]
        self._chosen = {name[len(prefix) :] for name in outside} | set(self._users)

    def is_chosen(self, *names: str) -> bool:
        """Whether the user gave one of these options."""
        return not self._chosen.isdisjoint(names)

    def chosen(self, *starts: str) -> list[str]:
        """The options that the user gave, and that start with one of these words."""
        return sorted(name for name in self._chosen if name.startswith(starts))

    def value(self, name: str, default: str) -> str:
        """The value of an option, as PETSc reads it."""
        with self.active():
            return PETSc.Options(self.prefix or None).getString(name, default)

    def spelled(self, *starts: str) -> str:
        """The same options as `chosen` gives, as they would stand on the command line."""
        words = (f"-{self.prefix}{name} {self.value(name, '')}" for name in self.chosen(*starts))
        return " ".join(word.strip() for word in words)

    def methods(self) -> str:
        """The types that the user chose, or else all of the user's options, spelled out."""
        types = [name for name in self.chosen("") if name.endswith("_type")]
        return self.spelled(*types or [""])

    def inner(self, prefix: str) -> "ProblemOptions":
        """The options of an inner solver, which have a further prefix."""
        options = self._users.items()
        own = {name[len(prefix) :]: value for name, value in options if name.startswith(prefix)}
        return ProblemOptions(own, self.prefix + prefix)

    def active(self) -> contextlib.AbstractContextManager[None]:
        """Put the options into PETSc's database for a block, in place of other problems'."""
        options = {**self.defaults, **self.of_method, **self._users}
        return _DATABASE.showing({self.prefix.lower() + name: options[name] for name in options})
