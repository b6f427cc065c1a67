"""Start MPI and PETSc, and give PETSc the options of the command line.

Those options take effect even if the user has imported petsc4py first. The rest of the package
takes `MPI` and `PETSc` from here.
"""

import atexit
import contextlib
import importlib
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator

import threadpoolctl

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# The time that a failed rank gets to exit cleanly. It can do so if all ranks have failed.
_LAST_SECONDS = 5


def _available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


# MPICH's ranks spin while they wait, which starves other ranks if there are too few cores.
if int(os.environ.get("MPI_LOCALNRANKS", 1)) > _available_cores():
    os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")

try:
    # isort: split
    import petsc4py
    from mpi4py import MPI  # A bundled PETSc finds MPI only if MPI is loaded first.
except ImportError as error:
    raise ImportError(
        f"vem-petsc needs mpi4py and petsc4py ({error}). Load your own, or get them in "
        "vem-petsc's source folder: from conda-forge by make setup, or else by "
        "pip install '.[binary]' (Linux x86-64, Python 3.12 or later) or pip install '.[source]'."
    ) from error


def split_arguments(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Split a command line into PETSc's options and the rest.

    PETSc gets each `-name` that is longer than one letter, with the value that follows it.
    """
    for_petsc: list[str] = []
    rest: list[str] = []
    follows_name = False
    for word in arguments:
        is_name = re.fullmatch(r"-[A-Za-z]\w[\w.:-]*", word) is not None
        is_value = follows_name and not re.match(r"--|-[A-Za-z]", word)
        if is_name or is_value:
            for_petsc.append(word)
        else:
            rest.append(word)
        follows_name = is_name
    return for_petsc, rest


def _quoted(word: str) -> str:
    return f'"{word}"' if " " in word else word


_arguments, _ = split_arguments(sys.argv[1:])
_program = sys.argv[0].lstrip("-") or "python"
_was_running = "petsc4py.PETSc" in sys.modules
petsc4py.init([_program, *_arguments])

from petsc4py import PETSc  # noqa: E402

# If PETSc was running already, `init` has ignored the arguments.
if _was_running and _arguments:
    PETSc.Options().insertString(" ".join(map(_quoted, _arguments)))
    if "log_view" in PETSc.Options().getAll():
        PETSc.Log.begin()

if PETSc.ScalarType.__name__ != "float64":
    raise ImportError(
        f"vem-petsc needs a PETSc with real double scalars, not {PETSc.ScalarType.__name__}; "
        "point PETSC_DIR and PETSC_ARCH at such a build."
    )

# PETSc 3.18 frees Python preconditioners after Python has ended, and crashes; 3.25 does not.
if PETSc.Sys.getVersion() < (3, 25):
    atexit.register(PETSc._finalize)

# With several ranks, each gets one thread, unless the user has chosen a number.
if MPI.COMM_WORLD.size > 1 and not any(name in os.environ for name in _THREAD_VARIABLES):
    threadpoolctl.threadpool_limits(1)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # SciPy may load an OpenBLAS of its own later.


def _end_job_after(report: Callable[..., object]) -> Callable[..., None]:
    """An exception hook that calls `report`, and then ends the job.

    Otherwise a failed rank would hang in MPI_Finalize while the others wait for it in a collective.
    """

    def hook(*exception: object) -> None:
        report(*exception)
        if not sys.flags.inspect:
            sys.stdout.flush()
            sys.stderr.flush()
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(_LAST_SECONDS)  # The alarm kills this rank, and mpirun kills the others.

    return hook


if MPI.COMM_WORLD.size > 1:
    sys.excepthook = _end_job_after(sys.excepthook)
    # Starting and ending SLEPc is collective on COMM_WORLD, even if only some ranks use it.
    with contextlib.suppress(ImportError):
        importlib.import_module("slepc4py.SLEPc")


def foreign_launcher() -> str:
    """A warning message if another MPI's mpirun started this process, or else an empty string."""
    started = max(int(os.environ.get(name, 1)) for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE"))
    if started == 1 or MPI.COMM_WORLD.size > 1:
        return ""
    return (
        f"mpirun started {started} separate copies, not one job: it does not belong to mpi4py's "
        f"MPI, which is {MPI.get_vendor()[0]}. Use the mpirun of that MPI."
    )


if foreign_launcher():
    warnings.warn(foreign_launcher(), RuntimeWarning, stacklevel=1)

# PETSc's log needs every rank to know the same stages, even one that never enters them.
_STAGES = {
    name: PETSc.Log.Stage(name)
    for name in ("Mesh", "Assembly", "Solve", "Subdomain setup", "Interface iteration", "Estimate")
}


@contextlib.contextmanager
def stage(name: str) -> Iterator[None]:
    """Count some work under a stage of `-log_view`. Also a decorator."""
    _STAGES[name].push()
    try:
        yield
    finally:
        _STAGES[name].pop()


__all__ = ["MPI", "PETSc", "foreign_launcher", "split_arguments", "stage"]
