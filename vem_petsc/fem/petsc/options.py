"""The PETSc options of a problem, and the one place where the solvers touch PETSc's database.

The command line overrides the user's dictionary, which overrides the library's defaults.

PETSc has a single global database, and inner solvers read it late, during the solve. So a
problem's options are in the database while that problem runs. They are taken out again whenever
another problem, or the user's own code, runs.
"""

import contextlib
from collections.abc import Iterator, Mapping
from typing import NoReturn

from vem_petsc.errors import MethodError
from vem_petsc.parallel.options import option_names, temporary_options
from vem_petsc.parallel.runtime import PETSc

Options = Mapping[str, object]
"""Values of options, by their names without the leading dash."""

REORTHOGONALIZATION = (
    "ksp_gmres_cgs_refinement_type"
    if PETSc.Sys.getVersion() < (3, 26)
    else "ksp_orthogonalization_cgs_refinement_type"
)
"""The name of the option that says when GMRES repeats a step of Gram-Schmidt."""


class _Database:
    """PETSc's database, with a record of the entries that the solvers have put there.

    Attributes:
        shown: The solvers' present options, by their full names. An option that was set from
            outside, as on the command line, keeps that value in the database.
    """

    def __init__(self) -> None:
        self.shown: Options = {}
        self._added_names: set[str] = set()
        self._removal = contextlib.ExitStack()

    def outside_names(self) -> set[str]:
        """The names of the options that were set from outside. This marks no option as used."""
        return option_names() - self._added_names

    @contextlib.contextmanager
    def showing(self, options: Options) -> Iterator[None]:
        """Make some options the solvers' only entries in the database, for a block."""
        before = self.shown
        try:
            self._show(options)
            yield
        finally:
            self._show(before)

    def _show(self, options: Options) -> None:
        if options == self.shown:
            return
        self.shown = options
        self._removal.close()
        self._added_names = set()
        if options:
            self._added_names = options.keys() - option_names()
            self._removal.enter_context(temporary_options(options))


_DATABASE = _Database()


def hidden_options() -> contextlib.AbstractContextManager[None]:
    """Keep every problem's options out of PETSc's database for a block."""
    return _DATABASE.showing({})


def extra_defaults(options: Options) -> contextlib.AbstractContextManager[None]:
    """Add options, given by their full names, for a block. An option that is set stays as it is."""
    return _DATABASE.showing({**options, **_DATABASE.shown})


def with_prefix(prefix: str, options: Options) -> dict[str, object]:
    """The same options with a prefix before each name."""
    return {prefix + name: value for name, value in options.items()}


def refuse(option: str, fault: str, cure: str) -> NoReturn:
    """Raise `MethodError` for an option that the user gave."""
    raise MethodError(f"{option} {fault}. Leave it out to get the default, or use {cure}.")


class ProblemOptions:
    """The options of one problem. All names are given without the problem's prefix.

    An option is *chosen* if the user gave it, in the dictionary or on the command line.

    Attributes:
        prefix: What the problem's options start with on the command line.
        defaults: The library's defaults for the problem.
        of_method: The options of the linear solver's present method, which override `defaults`.
    """

    def __init__(self, options: Options | None, prefix: str) -> None:
        self.prefix = prefix
        self.defaults: dict[str, object] = {}
        self.of_method: Options = {}
        self._of_user = {name.lstrip("-").lower(): value for name, value in (options or {}).items()}

        self._chosen = set(self._of_user)
        for name in _DATABASE.outside_names():
            if name.startswith(prefix.lower()):
                self._chosen.add(name[len(prefix) :])

    def is_chosen(self, *names: str) -> bool:
        """Whether the user gave any of the named options."""
        return not self._chosen.isdisjoint(names)

    def chosen(self, *starts: str) -> list[str]:
        """The names of the chosen options that start with any of some strings."""
        return sorted(name for name in self._chosen if name.startswith(starts))

    def value(self, name: str, default: str) -> str:
        """The value of an option, as PETSc reads it."""
        with self.active():
            return PETSc.Options(self.prefix or None).getString(name, default)

    def spelled(self, *starts: str) -> str:
        """The options that `chosen` lists, with their values, as a command line would have them."""
        words = (f"-{self.prefix}{name} {self.value(name, '')}" for name in self.chosen(*starts))
        return " ".join(word.strip() for word in words)

    def methods(self) -> str:
        """For an error message, the chosen `*_type` options, or else all the chosen options."""
        types = [name for name in self.chosen("") if name.endswith("_type")]
        return self.spelled(*types) if types else self.spelled("")

    def inner(self, prefix: str) -> "ProblemOptions":
        """The options of an inner solver, whose prefix follows that of the problem."""
        of_user = {
            name.removeprefix(prefix): value
            for name, value in self._of_user.items()
            if name.startswith(prefix)
        }
        return ProblemOptions(of_user, self.prefix + prefix)

    def active(self) -> contextlib.AbstractContextManager[None]:
        """Put the options into PETSc's database for a block, in place of any other problem's."""
        options = {**self.defaults, **self.of_method, **self._of_user}
        return _DATABASE.showing(with_prefix(self.prefix.lower(), options))
