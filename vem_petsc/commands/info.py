"""Print the versions and the solvers found, and check that mpirun belongs to mpi4py's MPI."""

import argparse
import importlib.metadata
import os
import platform
import shutil
import subprocess
import sys
from typing import NamedTuple

import numpy as np

from vem_petsc import __version__
from vem_petsc.parallel.runtime import MPI, PETSc, foreign_launcher

_LIBRARIES = (
    "mpi4py",
    "fenics-ufl",
    "numpy",
    "scipy",
    "numba",
    "shapely",
    "meshio",
    "gmsh",
    "matplotlib",
    "h5py",
    "netCDF4",
    "rasterio",
)
_BUILT_IN_SOLVERS = ("lu", "gamg")
_OPTIONAL_SOLVERS = ("mumps", "superlu_dist", "suitesparse", "hypre", "ptscotch", "parmetis")

# Each rank of a trial job runs this program, and so tells how many ranks it sees.
_TRIAL_PROGRAM = "from mpi4py import MPI; print(f'[ranks {MPI.COMM_WORLD.size}]')"
_TRIAL_TIMEOUT = 60  # In seconds.


class _LauncherCheck(NamedTuple):
    """Whether the check of mpirun has found no fault, and what to tell the user."""

    has_passed: bool
    message: str


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command has no arguments."""


def run(options: argparse.Namespace) -> int:
    """Print the report on rank 0. Return 1 if mpirun would not start one parallel job."""
    if MPI.COMM_WORLD.rank > 0:
        return 0
    mpi_vendor, mpi_version = MPI.get_vendor()
    index_bits = np.iinfo(PETSc.IntType).bits
    optional_solvers = [name for name in _OPTIONAL_SOLVERS if PETSc.Sys.hasExternalPackage(name)]
    launcher = _check_launcher()

    report = {
        "vem-petsc": __version__,
        "Python": f"{platform.python_version()}, {sys.executable}",
        "PETSc": f"{_dotted(PETSc.Sys.getVersion())}, real, {index_bits}-bit indices",
        "SLEPc": _slepc_version(),
        "MPI": f"{mpi_vendor} {_dotted(mpi_version)}",
        **{name: _installed_version(name) for name in _LIBRARIES},
        "solvers": ", ".join([*_BUILT_IN_SOLVERS, *optional_solvers]),
        "mpirun": launcher.message,
    }
    print("\n".join(f"{name:<11} {text}" for name, text in report.items()))
    return 0 if launcher.has_passed else 1


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def _installed_version(name: str) -> str:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _slepc_version() -> str:
    try:
        import slepc4py
    except ImportError:
        return "not installed; EigenProblem needs slepc4py"
    return slepc4py.__version__


def _check_launcher() -> _LauncherCheck:
    """Check the mpirun that has started this job, or else the one on the PATH."""
    complaint = foreign_launcher()
    if complaint:
        return _LauncherCheck(False, complaint)
    if MPI.COMM_WORLD.size > 1:
        return _LauncherCheck(True, f"works: this job has {MPI.COMM_WORLD.size} ranks")

    mpirun = shutil.which("mpirun") or shutil.which("mpiexec")
    beside_python = shutil.which("mpirun", path=os.path.dirname(sys.executable))
    if beside_python is None or beside_python == mpirun:
        advice = "load the MPI named above"
    else:
        advice = f"use {beside_python}"

    if mpirun is None:
        return _LauncherCheck(True, f"not on the PATH; to run in parallel, {advice}")
    return _run_trial_job(mpirun, advice)


def _run_trial_job(mpirun: str, advice: str) -> _LauncherCheck:
    """Start two ranks, and see if they find each other. A failure's message includes `advice`."""
    try:
        job = subprocess.run(
            [mpirun, "-n", "2", sys.executable, "-c", _TRIAL_PROGRAM],
            env=dict(os.environ),  # This copy lacks the variables that MPI has set in this process.
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=_TRIAL_TIMEOUT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return _LauncherCheck(False, f"{mpirun} failed ({error}); {advice}")

    if job.stdout.count("[ranks 2]") == 2:
        return _LauncherCheck(True, f"{mpirun} works")
    if "[ranks 1]" in job.stdout:
        message = f"{mpirun} does not belong to mpi4py's MPI, and runs separate copies; {advice}"
    else:
        message = f"{mpirun} failed, and may not belong to mpi4py's MPI; {advice}.\n{job.stderr}"
    return _LauncherCheck(False, message)
