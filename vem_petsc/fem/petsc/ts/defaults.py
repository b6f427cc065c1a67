"""Our default options for a TS, which the user's options override."""

from vem_petsc.fem.petsc.callbacks import explained
from vem_petsc.fem.petsc.options import ProblemOptions
from vem_petsc.parallel.runtime import PETSc

_MAX_REJECTIONS = 40  # How often one adaptive step may be rejected and tried again.


def set_defaults(ts: PETSc.TS, options: ProblemOptions, is_adaptive: bool, is_linear: bool) -> None:
    """Set the defaults that hold for every stepper.

    Args:
        ts: The TS.
        options: The problem's options.
        is_adaptive: Whether the user has asked for adaptive steps.
        is_linear: Whether F is affine in u and u_t, and there are no bounds.
    """
    # PETSc's own limits on the step would depend on the unit of time.
    options.defaults |= {
        "ts_adapt_type": "none",
        "ts_adapt_dt_min": 1e-300,
        "ts_adapt_dt_max": 1e300,
    }
    if is_adaptive:
        options.defaults["ts_max_snes_failures"] = -1  # No limit, since the step may shrink.
        ts.setMaxStepRejections(_MAX_REJECTIONS)

    # One step of Newton's method solves a linear equation, if the Jacobian is exact.
    has_exact_jacobian = not options.chosen("snes_lag_pre", "snes_mf", "snes_fd")
    if is_linear and has_exact_jacobian:
        options.defaults["snes_type"] = "ksponly"


def apply_options(ts: PETSc.TS, options: ProblemOptions, default_stepper: str) -> None:
    """Let a TS read the problem's options, with a default for its type."""
    options.defaults["ts_type"] = default_stepper
    snes_type = ts.getSNES().getType()
    if snes_type is not None and snes_type != options.defaults.get("snes_type"):
        options.defaults.pop("snes_type", None)  # The SNES has been given a type, which stays.
    with options.active(), explained(options.methods):
        ts.setFromOptions()

    # We raise the errors ourselves, and on every rank.
    ts.setErrorIfStepFails(False)
    ts.snes.setErrorIfNotConverged(False)
    if options.value("ts_exact_final_time", "").lower() != "stepover":
        # Most steppers cannot interpolate, and the user's callback would see a time past the end.
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
