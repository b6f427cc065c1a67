"""Darcy's problem beside the scalar one, on the same mesh and order. Run it on a quiet machine."""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import ctypes
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import ufl
from mpi4py import MPI
from ufl import div, dot, dx, grad

# isort: split
import model
import scaling
import with_vem_petsc as ours

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem

ORDERS = 1, 2, 3, 4


def triangles(comm, cells):
    """About so many on the unit square."""
    return mesh.create_unit_square(comm, *[round((cells / 2) ** 0.5)] * 2)


def load(msh):
    """A source, whose pressure vanishes on the boundary."""
    x = ufl.SpatialCoordinate(msh)
    return ufl.sin(3 * x[0]) * ufl.exp(x[1])


def scalar(msh, k):
    """The problem for the pressure alone."""
    V, bcs = ours.create_space(msh, k)
    p, q = ufl.TrialFunction(V), ufl.TestFunction(V)
    return LinearProblem(dot(grad(p), grad(q)) * dx, load(msh) * q * dx, bcs=bcs)


def mixed(msh, k):
    """That for the flux and the pressure."""
    W = fem.functionspace(msh, [("VEM-RT", k), ("DG", k - 1)])
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    return LinearProblem((dot(u, v) - p * div(v) + q * div(u)) * dx, load(msh) * q * dx)


MESHES = {"polygons": ours.create_mesh, "triangles": triangles}
PROBLEMS = {"scalar": scalar, "mixed": mixed}


def iterations():
    """The default solver's iterations, on 1,600, 6,400 and 25,600 cells."""
    for name, create in MESHES.items():
        meshes = [create(MPI.COMM_WORLD, cells) for cells in (1600, 6400, 25_600)]
        for k in ORDERS:
            counts = []
            for problem in (mixed(msh, k) for msh in meshes):
                problem.solve()
                counts.append(model.iterations(problem))
            if MPI.COMM_WORLD.rank == 0:
                print(f"{name}, k = {k}: {counts}", flush=True)


def speed():
    """The time from 25,600 new cells to the solution, over the scalar's: the median of five."""

    def seconds(pose, msh, k):
        new = ours.renewed(msh)
        start = time.perf_counter()
        pose(new, k).solve()
        return time.perf_counter() - start

    for name, create in MESHES.items():
        msh = create(MPI.COMM_SELF, 25_600)
        for k in ORDERS:
            ratios = [seconds(mixed, msh, k) / seconds(scalar, msh, k) for _ in range(6)]
            print(f"{name}, k = {k}: {np.median(ratios[1:]):.1f}", flush=True)


def memory():
    """The peak memory that a solve adds to the mesh's on 25,600 cells, over the scalar's."""
    for name in MESHES:
        for k in ORDERS:
            jobs = ([sys.executable, __file__, "--job", f"{p},{name}", str(k)] for p in PROBLEMS)
            first, second = (float(subprocess.check_output(job)) for job in jobs)
            print(f"{name}, k = {k}: {second / first:.1f}", flush=True)


def solve_once(names, k):
    """Print the kilobytes that one solve adds, as Linux counts them."""

    def status(key):
        return int(re.search(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    problem, name = names.split(",")
    PROBLEMS[problem](MESHES[name](MPI.COMM_SELF, 200), int(k)).solve()  # It loads the kernels.
    msh = MESHES[name](MPI.COMM_SELF, 25_600)
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    before = status("VmRSS")
    PROBLEMS[problem](msh, int(k)).solve()
    print(status("VmHWM") - before)


if __name__ == "__main__":
    scaling.main(__doc__, (iterations, speed, memory), solve_once)
