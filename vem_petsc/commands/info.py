"""Print the versions and the solvers found, and check that mpirun belongs to mpi4py's MPI."""

import argparse
import importlib.metadata
import os
import platform
import shutil
import subprocess
import sys

import numpy as np

from vem_petsc import __version__
from vem_petsc.parallel.runtime import MPI, PETSc, foreign_launcher

_LIBRARIES = (
    "mpi4py fenics-ufl numpy scipy numba shapely meshio gmsh matplotlib h5py netCDF4 rasterio"
)
_SOLVERS = ("mumps", "superlu_dist", "suitesparse", "hypre", "ptscotch", "parmetis")
_PROBE = "from mpi4py import MPI; print(f'[ranks {MPI.COMM_WORLD.size}]')"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command has no arguments."""


def run(options: argparse.Namespace) -> int:
    """Print from rank 0, and return 1 if mpirun would not give one parallel job."""
    if MPI.COMM_WORLD.rank > 0:
        return 0
    vendor, version = MPI.get_vendor()
    bits = np.iinfo(PETSc.IntType).bits
    works, launcher = _check_launcher()
    lines = {
        "vem-petsc": __version__,
        "Python": f"{platform.python_version()}, {sys.executable}",
        "PETSc": f"{_dotted(PETSc.Sys.getVersion())}, real, {bits}-bit indices",
        "SLEPc": _slepc_version(),
        "MPI": f"{vendor} {_dotted(version)}",
        **{name: _version(name) for name in _LIBRARIES.split()},
        "solvers": ", ".join(["lu", "gamg", *filter(PETSc.Sys.hasExternalPackage, _SOLVERS)]),
        "mpirun": launcher,
    }
    print("\n".join(f"{name:<11} {text}" for name, text in lines.items()))
    return 0 if works else 1


def _dotted(numbers: tuple[int, ...]) -> str:
    return ".".join(map(str, numbers))


def _version(name: str) -> str:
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


def _check_launcher() -> tuple[bool, str]:
    """Start two ranks, and see whether they find each other."""
    if foreign_launcher():
        return False, foreign_launcher()
    if MPI.COMM_WORLD.size > 1:
        return True, f"works: this job has {MPI.COMM_WORLD.size} ranks"
    beside = shutil.which("mpirun", path=os.path.dirname(sys.executable))
    mpirun = shutil.which("mpirun") or shutil.which("mpiexec")
    advice = f"use {beside}" if beside not in (None, mpirun) else "load the MPI named above"
    if mpirun is None:
        return True, f"not on the PATH; to run in parallel, {advice}"
    try:
        probe = subprocess.run(
            [mpirun, "-n", "2", sys.executable, "-c", _PROBE],
            env=dict(os.environ),  # Without the variables that MPI has set in this process.
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=60,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, f"{mpirun} failed ({error}); {advice}"
    if probe.stdout.count("[ranks 2]") == 2:
        return True, f"{mpirun} works"
    if "[ranks 1]" in probe.stdout:
        return (
            False,
            f"{mpirun} does not belong to mpi4py's MPI, and runs separate copies; {advice}",
        )
    return False, f"{mpirun} failed, and may not belong to mpi4py's MPI; {advice}.\n{probe.stderr}"
