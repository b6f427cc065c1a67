"""The methods of SNES, TS and EPS that cannot solve our problems.

A solution or an eigenpair is accepted by its residual, whichever method found it. A step in time
has no such test. So only those steppers are let through that are known to solve F(u_t, u) = 0 with
a mass matrix; PETSc's others assume u_t = f(u) or another structure, and do not check it.
"""

from collections.abc import Sequence
from typing import NoReturn

from vem_petsc.errors import MethodError
from vem_petsc.fem.petsc.options import Settings
from vem_petsc.parallel.runtime import PETSc

PRECONDITIONED = ("gd", "jd", "lobpcg", "rqcg")
"""The eigensolvers that need no exact solves."""

EXPLICIT = ("euler", "rk", "ssp")
"""The steppers that need u_t as a function of u."""

_IMPLICIT = ("beuler", "cn", "theta", "alpha", "bdf", "dirk", "arkimex", "rosw")
# These alone evaluate F only at new times, and so need no start for a field without a derivative.
_BACKWARD = ("bdf", "beuler")
# These Rosenbrock methods have an explicit stage, in which PETSc takes the mass matrix to be I.
_PARTLY_EXPLICIT = ("ark3", "assp3p3s1c", "lassp3p4s2c", "llssp3p4s2c")


def check_snes(snes: PETSc.SNES, settings: Settings) -> None:
    """Raise `MethodError` for a nonlinear solver whose result would be wrong and go untested."""
    prefix, kind = settings.prefix, snes.getType()
    if kind == "ksptransposeonly":
        _refuse(f"-{prefix}snes_type {kind}", "solves with the transposed Jacobian", "ksponly")
    if kind == "python" and snes.getPythonContext() is None:
        _refuse(f"-{prefix}snes_type {kind}", "has been given no method", "newtonls")


def check_ts(ts: PETSc.TS, settings: Settings, algebraic: Sequence[int]) -> None:
    """Raise `MethodError` for a stepper that cannot solve F(u_t, u) = 0 with these options."""
    prefix, kind = settings.prefix, ts.getType()
    is_users = kind == "python" and ts.getPythonContext() is not None
    if kind not in (*EXPLICIT, *_IMPLICIT) and not is_users:
        choices = f"one of {', '.join(_IMPLICIT + EXPLICIT)}"
        _refuse(f"-{prefix}ts_type {kind}", "cannot solve F(u_t, u) = 0", choices)
    if algebraic and kind not in _BACKWARD and not is_users:
        fault = f"needs a time derivative of every field, and component {algebraic[0]} has none"
        _refuse(f"-{prefix}ts_type {kind}", fault, " or ".join(_BACKWARD))
    if kind == "rosw" and (name := settings.value("ts_rosw_type", "")).lower() in _PARTLY_EXPLICIT:
        _refuse(f"-{prefix}ts_rosw_type {name}", "ignores the mass matrix", "ra34pw2")
    if kind in ("dirk", "arkimex") and settings.is_chosen("snes_mf_operator"):
        fault = f"cannot find the first slope of -{prefix}ts_type {kind}"
        _refuse(f"-{prefix}snes_mf_operator", fault, f"it with -{prefix}ts_type bdf")


def check_eps(settings: Settings) -> None:
    """Raise `MethodError` for a part of the spectrum that shift and invert cannot give."""
    kind, cure = settings.value("eps_type", "krylovschur"), f"-{settings.prefix}eps_target"
    if kind == "krylovschur" and (option := settings.spelled("eps_all", "eps_interval")):
        _refuse(option, "leaves the number of eigenvalues open", cure)
    if kind == "ciss" and not settings.chosen("rg_", "eps_all", "eps_interval"):
        # SLEPc 3.26 refuses this too, but then crashes when the solver is freed.
        _refuse(f"-{settings.prefix}eps_type {kind}", "needs a region to search", cure)
    inverts = settings.value("st_type", "sinvert") in ("sinvert", "cayley")
    if (
        inverts
        and kind not in (*PRECONDITIONED, "lapack")
        and (option := settings.spelled("eps_largest"))
    ):
        _refuse(option, "asks for eigenvalues of the stabilisation, not of the PDE", cure)


def _refuse(option: str, fault: str, cure: str) -> NoReturn:
    raise MethodError(f"{option} {fault}. Leave it out to get the default, or use {cure}.")
