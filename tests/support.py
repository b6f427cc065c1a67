"""Helpers for the tests."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from PIL import Image

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import EigenProblem, LinearProblem
from vem_petsc.parallel.runtime import PETSc

ROOT = Path(__file__).parents[1]
MPIRUN = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
IS_OLDEST_STACK = PETSc.Sys.getVersion() < (3, 19)

# Open MPI sets environment variables with these prefixes. If mpirun inherits them, it won't start.
JOB_VARIABLES = "PMIX_", "ORTE_", "OMPI_APP_", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix"

needs_dirk = pytest.mark.skipif(
    not hasattr(PETSc.TS.Type, "DIRK"), reason="this PETSc is too old to have TR-BDF2"
)
one_rank_only = pytest.mark.parallel(1)  # For a long test in a file that is marked `parallel`.
needs_mumps = pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("mumps"), reason="no MUMPS")


def run_python(*arguments, ranks=1, cwd=ROOT, env=None, timeout=560, check=True):
    """Run Python in new processes, and return all that they print.

    The run must succeed, or with `check=False` it must fail.
    """
    inherited = {key: os.environ[key] for key in os.environ if not key.startswith(JOB_VARIABLES)}
    launcher = [MPIRUN, "-n", str(ranks)] if ranks > 1 else []
    with subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=inherited | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            output = process.communicate(timeout=timeout)[0]
        except subprocess.TimeoutExpired:
            process.send_signal(signal.SIGTERM)  # mpirun passes it on to the ranks.
            pytest.fail(f"no end after {timeout} s:\n{process.communicate()[0]}")
    assert (process.returncode == 0) == check, output
    return output


def run_demo(name, folder, *flags, ranks=1):
    """Run a demo in a folder, and return its runs and its output."""
    script = ROOT / "demos" / name
    flags = "--json", "runs.json", "--dpi", 20, *flags
    output = run_python(script, *flags, ranks=ranks, cwd=folder)
    return json.loads((folder / "runs.json").read_text())["runs"], output


def assert_written(folder, name):
    """Check that a demo has left its picture and its series."""
    with Image.open(folder / "output" / f"{name}.png") as picture:
        saturation = np.array(picture.convert("RGB").convert("HSV"))[..., 1]
    assert (saturation > 30).mean() > 0.05  # Colour bars and curves alone cover less.
    assert (folder / "output" / f"{name}.pvd").exists()


def import_dolfinx():
    """DOLFINx, or a skip if it is missing or has no C compiler for its forms."""
    if not shutil.which("gcc"):
        pytest.skip("DOLFINx needs a C compiler")
    return pytest.importorskip("dolfinx")


def mesh_from_root(comm, cells, points, **options):
    """A mesh from arrays that only rank 0 passes on."""
    arrays = (cells, points) if comm.rank == 0 else ([], np.zeros((0, np.shape(points)[1])))
    return mesh.create_mesh(comm, *arrays, **options)


def integral(functional):
    form = fem.form(functional)
    return form.mesh.comm.allreduce(fem.assemble_scalar(form))


def area(msh):
    return integral(1 * ufl.dx(msh, degree=12))


def stiffness(V, kappa=1.0):
    return ufl.inner(kappa * ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


def mass(V):
    return ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx


def interpolated(V, expression):
    u = fem.Function(V)
    u.interpolate(expression)
    return u


def boundary_condition(V, expression):
    facets = mesh.exterior_facet_indices(V.mesh.topology)
    return fem.dirichletbc(interpolated(V, expression), fem.locate_dofs_topological(V, 1, facets))


def solve_dirichlet(V, exact, load=None):
    """Solve -Δu = load with the exact solution on the boundary."""
    load = -ufl.div(ufl.grad(exact)) if load is None else load
    L = load * ufl.TestFunction(V) * ufl.dx
    return LinearProblem(stiffness(V), L, bcs=[boundary_condition(V, exact)]).solve()


def spectrum(msh, k, count, is_clamped=False):
    """The Laplacian's lowest eigenvalues. Without Dirichlet conditions, the zero is left out."""
    pytest.importorskip("slepc4py")
    V = fem.functionspace(msh, ("VEM", k))
    bcs = [boundary_condition(V, 0.0)] if is_clamped else []
    values, _ = EigenProblem(stiffness(V), mass(V), bcs=bcs).solve(
        count if is_clamped else count + 1
    )
    return np.array(values[-count:])


def orders(errors):
    """The observed orders, where each mesh has four times the cells of the one before."""
    return np.log2(np.divide(errors[:-1], errors[1:]))


def difference(u, w):
    """The largest difference between two functions' dofs."""
    comm = u.function_space.mesh.comm
    return max(comm.allgather(np.abs(u.x.array - w.x.array).max(initial=0)))


def method_of(problem):
    """The name of the preconditioner in use, inside any static condensation or hybridisation."""
    solver = problem._solver if hasattr(problem, "_solver") else problem._newton.linear
    preconditioner = (solver._on_edges or solver).method.preconditioner
    preconditioner = preconditioner.inner or preconditioner
    return preconditioner.context.__name__ if preconditioner.context else preconditioner.type
