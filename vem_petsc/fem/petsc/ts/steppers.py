"""Which of PETSc's steppers keep their order on a problem.

A solution or an eigenpair is accepted by its residual, whichever method found it. A step in time
has no such test. So only those steppers are let through that are known to solve F(u_t, u) = 0 with
a mass matrix; PETSc's others assume u_t = f(u) or another structure, and do not check it.
"""

from dataclasses import dataclass

from vem_petsc.fem.petsc.options import ProblemOptions, refuse
from vem_petsc.parallel.runtime import PETSc

EXPLICIT = "euler", "rk", "ssp"
"""The steppers that need u_t as a function of u."""

SLOPE_FIRST = "dirk", "arkimex"
"""The steppers that start by solving F = 0 for u_t."""

_IMPLICIT = "beuler", "cn", "theta", "alpha", "bdf", "dirk", "arkimex", "rosw"
# These alone evaluate F only at the ends of steps, and so need no start for an algebraic unknown.
_BACKWARD = "bdf", "beuler"
# These Rosenbrock methods have an explicit stage, in which PETSc takes the mass matrix to be I.
_PARTLY_EXPLICIT = "ark3", "assp3p3s1c", "lassp3p4s2c", "llssp3p4s2c"
# These keep their order without the derivative of F by t, which PETSc leaves out.
_W_METHODS = "theta1", "2m", "2p", "ra34pw2"


@dataclass(frozen=True)
class Traits:
    """What a stepper may have trouble with.

    Attributes:
        algebraic: Which unknowns have no time derivative, in words, if any.
        has_bounds: Whether there are bounds.
        has_varying_mass: Whether the coefficient of u_t changes within a step.
        has_varying_data: Whether anything else may change with the time.
        is_adaptive: Whether the steps adapt.
    """

    algebraic: str | None
    has_bounds: bool
    has_varying_mass: bool
    has_varying_data: bool
    is_adaptive: bool


def default_stepper(needs_backward: bool) -> str:
    """TR-BDF2, or BDF2 if a backward method is needed or PETSc is too old."""
    return "dirk" if hasattr(PETSc.TS.Type, "DIRK") and not needs_backward else "bdf"


def needs_constant_mass(ts: PETSc.TS) -> bool:
    """Whether a stepper takes the mass matrix of one time for that of another."""
    return ts.getType() in ("cn", "rosw") or (ts.getType() == "theta" and ts.getThetaEndpoint())


def check_stepper(ts: PETSc.TS, settings: ProblemOptions, traits: Traits) -> None:
    """Raise `MethodError` for a stepper that would lose its order with these options."""
    prefix = settings.prefix
    kind = ts.getType()
    option = f"-{prefix}ts_type {kind}"
    backward = " or ".join(_BACKWARD)
    if kind == "python" and ts.getPythonContext() is not None:
        return
    if kind not in (*EXPLICIT, *_IMPLICIT):
        refuse(option, "cannot solve F(u_t, u) = 0", f"one of {', '.join(_IMPLICIT + EXPLICIT)}")
    if traits.algebraic and kind not in _BACKWARD:
        refuse(
            option, f"needs a time derivative of every unknown, and {traits.algebraic}", backward
        )
    if traits.has_bounds and kind not in _BACKWARD:
        refuse(option, "cannot keep to bounds", backward)
    if traits.has_varying_mass and needs_constant_mass(ts):
        refuse(option, "loses its order if the coefficient of u_t varies", "theta or bdf")
    if kind in SLOPE_FIRST and settings.is_chosen("snes_mf_operator"):
        fault = f"cannot find the first slope of {option}"
        refuse(f"-{prefix}snes_mf_operator", fault, f"it with -{prefix}ts_type bdf")
    if kind == "bdf" and int(settings.value("ts_bdf_order", "2")) > 2 and not traits.is_adaptive:
        fault = "starts with a step of first order, which fixed steps never make up for"
        refuse(settings.spelled("ts_bdf_order"), fault, f"it with -{prefix}ts_adapt_type basic")
    if kind == "rosw":
        name = settings.value("ts_rosw_type", "ra34pw2").lower()
        option = f"-{prefix}ts_rosw_type {name}"
        if name in _PARTLY_EXPLICIT:
            refuse(option, "ignores the mass matrix", "ra34pw2")
        if traits.has_varying_data and name not in _W_METHODS:
            refuse(option, "loses its order with data that depend on time", "ra34pw2")
