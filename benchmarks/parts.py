"""The cost of a curve or of a real unknown in a solve of 200,000 unknowns, over the plain solve's.

Each solve runs in a process of its own, so that its peak of memory is its own. Its time runs from
the mesh to the solution, and includes `create_submesh`. Run the script on a quiet machine.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import resource
import subprocess
import sys
import time

import numpy as np
import ufl
from mpi4py import MPI
from ufl import dot, ds, dx, grad

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem


def bulk_terms(msh, u, v):
    """The residual of a diffusion with decay."""
    x = ufl.SpatialCoordinate(msh)
    return (dot(grad(u), grad(v)) + u * v - ufl.sin(3 * x[0] + x[1]) * v) * dx(msh)


def plain(msh, k):
    """The diffusion alone."""
    V = fem.functionspace(msh, ("VEM", k))
    return bulk_terms(msh, ufl.TrialFunction(V), ufl.TestFunction(V))


def with_curve(msh, k):
    """The diffusion, in exchange with another along the boundary."""
    rim, *_ = mesh.create_submesh(msh, 1, mesh.exterior_facet_indices(msh.topology))
    W = ufl.MixedFunctionSpace(*(fem.functionspace(part, ("VEM", k)) for part in (msh, rim)))
    (u, s), (v, r) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    return bulk_terms(msh, u, v) + dot(grad(s), grad(r)) * dx(rim) + (u - s) * (v - r) * ds(msh)


def with_real(msh, k):
    """The diffusion, with a multiplier that makes the mean zero."""
    elements = ("VEM", k), ("Real", 0)
    W = ufl.MixedFunctionSpace(*(fem.functionspace(msh, element) for element in elements))
    (u, c), (v, d) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    return bulk_terms(msh, u, v) + (c * v + u * d) * dx(msh)


PROBLEMS = {problem.__name__: problem for problem in (plain, with_curve, with_real)}


def create_mesh(cells, k, unknowns):
    """A mesh of the unit square that has about so many unknowns."""
    vertices, edges = (1, 2) if cells == "squares" else (2, 3)  # For each cell.
    count = unknowns // (vertices + edges * (k - 1) + k * (k - 1) // 2)
    if cells == "polygons":
        square = mesh.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)])
        return mesh.create_voronoi(MPI.COMM_SELF, square, count)
    n = round(np.sqrt(count))
    return mesh.create_unit_square(MPI.COMM_SELF, n, n, mesh.CellType.quadrilateral)


def solve(name, cells, k, unknowns):
    """Print the seconds of one solve, and the peak of the process's memory in MB."""
    for size in unknowns // 10, unknowns:  # The first solve loads the compiled kernels.
        msh = create_mesh(cells, k, size)
        start = time.process_time()
        LinearProblem(*ufl.system(PROBLEMS[name](msh, k))).solve()
        seconds = time.process_time() - start
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def measure(name, k, options):
    """The least seconds and megabytes of some processes that solve one problem."""
    command = [sys.executable, __file__, "--job", name, "--order", str(k)]
    command += ["--cells", options.cells, "--unknowns", str(options.unknowns)]
    runs = [subprocess.check_output(command).split() for _ in range(options.repeats)]
    return np.array(runs, float).min(axis=0)


def main():
    """Print a row for each order and problem."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--order", type=int, nargs="+", default=[1, 2, 3, 4])
    parser.add_argument("--cells", choices=("squares", "polygons"), default="squares")
    parser.add_argument("--unknowns", type=int, default=200_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--job", choices=PROBLEMS, help="solve this problem in this process")
    options = parser.parse_args()
    if options.job:
        solve(options.job, options.cells, options.order[0], options.unknowns)
        return

    for k in options.order:
        seconds, megabytes = reference = measure("plain", k, options)
        print(f"k = {k}, plain: {seconds:.2f} s, {megabytes:.0f} MB", flush=True)
        for name in "with_curve", "with_real":
            of_time, of_memory = measure(name, k, options) / reference
            print(f"    {name}: time {of_time:.2f}, memory {of_memory:.2f}", flush=True)


if __name__ == "__main__":
    main()
