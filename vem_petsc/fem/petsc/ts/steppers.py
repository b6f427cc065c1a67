"""Tell which of PETSc's time steppers keep their order on a problem.

A solution or an eigenpair can be accepted by its residual, whichever method found it. A time step
has no such test. So a stepper is allowed only if it is known to solve F(u_t, u) = 0 with a mass
matrix. PETSc's other steppers assume u_t = f(u) or some other structure, and do not check it.
"""

from dataclasses import dataclass

from vem_petsc.fem.petsc.options import ProblemOptions, refuse
from vem_petsc.parallel.runtime import PETSc

EXPLICIT = "euler", "rk", "ssp"
"""The steppers that need u_t as a function of u."""

SLOPE_FIRST = "dirk", "arkimex"
"""The steppers that start by solving F = 0 for u_t."""

_IMPLICIT = "beuler", "cn", "theta", "alpha", "bdf", "dirk", "arkimex", "rosw"

# The backward differentiation formulas evaluate F only at the ends of steps. So they alone need no
# initial value for an algebraic unknown.
_BACKWARD = "bdf", "beuler"

# These Rosenbrock methods have an explicit stage, in which PETSc takes the mass matrix to be I.
_PARTLY_EXPLICIT = "ark3", "assp3p3s1c", "lassp3p4s2c", "llssp3p4s2c"

# These Rosenbrock methods keep their order without the derivative ∂F/∂t, which PETSc leaves out.
_W_METHODS = "theta1", "2m", "2p", "ra34pw2"


@dataclass(frozen=True)
class Traits:
    """The features of a problem that rule out some steppers.

    Attributes:
        algebraic: Words that say which unknowns have no time derivative; None if all have one.
        has_bounds: Whether there are bounds.
        has_varying_mass: Whether the coefficient of u_t changes within a step.
        has_varying_data: Whether anything else may change with the time.
        is_adaptive: Whether the length of the steps adapts.
        is_conservative: Whether the term M u_t means d/dt (M u).
    """

    algebraic: str | None
    has_bounds: bool
    has_varying_mass: bool
    has_varying_data: bool
    is_adaptive: bool
    is_conservative: bool


def default_stepper(needs_backward: bool) -> str:
    """The TS type of TR-BDF2; or that of BDF2, if it is needed or PETSc is too old for TR-BDF2."""
    has_dirk = hasattr(PETSc.TS.Type, "DIRK")
    return "dirk" if has_dirk and not needs_backward else "bdf"


def check_stepper(ts: PETSc.TS, options: ProblemOptions, traits: Traits) -> None:
    """Raise `MethodError` for a stepper that would lose its order on a problem."""
    kind = ts.getType()
    prefix = options.prefix
    option = f"-{prefix}ts_type {kind}"
    if traits.is_conservative and kind != "bdf":
        cure = f"bdf, which is backward Euler with -{prefix}ts_bdf_order 1"
        refuse(option, "cannot step the conservative form", cure)
    if kind == "python" and ts.getPythonContext() is not None:
        return  # The user has written the stepper, and answers for it.

    backward = " or ".join(_BACKWARD)
    if kind not in (*EXPLICIT, *_IMPLICIT):
        refuse(option, "cannot solve F(u_t, u) = 0", f"one of {', '.join(_IMPLICIT + EXPLICIT)}")
    if traits.algebraic and kind not in _BACKWARD:
        fault = f"needs a time derivative of every unknown, and {traits.algebraic}"
        refuse(option, fault, backward)
    if traits.has_bounds and kind not in _BACKWARD:
        refuse(option, "cannot keep to bounds", backward)
    if traits.has_varying_mass and _needs_constant_mass(ts):
        refuse(option, "loses its order if the coefficient of u_t varies", "theta or bdf")
    if kind in SLOPE_FIRST and options.is_chosen("snes_mf_operator"):
        fault = f"cannot find the first slope of {option}"
        refuse(f"-{prefix}snes_mf_operator", fault, f"it with -{prefix}ts_type bdf")

    if kind == "bdf":
        _check_bdf(options, traits)
    if kind == "rosw":
        _check_rosenbrock(options, traits)


def _needs_constant_mass(ts: PETSc.TS) -> bool:
    """Whether a stepper uses the mass matrix of one time at another time."""
    if ts.getType() == "theta":
        return ts.getThetaEndpoint()
    return ts.getType() in ("cn", "rosw")


def _check_bdf(options: ProblemOptions, traits: Traits) -> None:
    order = int(options.value("ts_bdf_order", "2"))
    if order > 2 and not traits.is_adaptive:
        fault = "starts with a step of first order, which fixed steps never make up for"
        cure = f"it with -{options.prefix}ts_adapt_type basic"
        refuse(options.spelled("ts_bdf_order"), fault, cure)


def _check_rosenbrock(options: ProblemOptions, traits: Traits) -> None:
    name = options.value("ts_rosw_type", "ra34pw2").lower()
    option = f"-{options.prefix}ts_rosw_type {name}"
    if name in _PARTLY_EXPLICIT:
        refuse(option, "ignores the mass matrix", "ra34pw2")
    if traits.has_varying_data and name not in _W_METHODS:
        refuse(option, "loses its order with data that depend on time", "ra34pw2")
