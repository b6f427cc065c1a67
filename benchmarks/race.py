"""The race on the unit sphere: from nothing but the imports to a given L² error.

The problem is -Δu + u = f with u = sin wπx sin wπy eᶻ + z. Each side takes its best order, and the
coarsest mesh that is good enough.
"""

import contextlib
import json
import math
import subprocess
import time
from pathlib import Path

import ufl
from mpi4py import MPI

from vem_petsc import fem, mesh
from vem_petsc.fem import petsc

RACES = [(4, 1e-8, (9, 10, 11, 12), (10, 12, 14, 16)), (5, 1e-8, (9, 10, 11, 12), (10, 12, 14, 16))]
RACES += [(1, 1e-4, (4, 5, 6, 7), (5, 6, 7, 8))]
"""The waves w, the error, our orders and NGSolve's."""


def forms(msh, k, waves):
    """The bilinear form, the linear form and the solution."""
    V = fem.functionspace(msh, ("VEM", k))
    x = ufl.SpatialCoordinate(msh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    w = waves * math.pi
    exact = ufl.sin(w * x[0]) * ufl.sin(w * x[1]) * ufl.exp(x[2]) + x[2]
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    return a, (exact - ufl.div(ufl.grad(exact))) * v * ufl.dx, exact


def ours(waves, order, cells):
    """Mesh the sphere with about so many polygons, and solve."""
    start = time.perf_counter()
    msh = mesh.create_sphere(MPI.COMM_SELF, cells // 2, size="even")
    a, L, exact = forms(msh, order, waves)
    uh = petsc.LinearProblem(a, L).solve()
    seconds = time.perf_counter() - start
    return {"seconds": seconds, "error": fem.errornorm(uh, exact), "dofs": len(uh.x.array)}


@contextlib.contextmanager
def peer(library, python, name):
    """The function of with_LIBRARY.py that has a name, in the environment of that interpreter."""
    command = [python, Path(__file__).with_name(f"with_{library}.py")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as job:

        def run(*arguments):
            print(json.dumps([name, *arguments]), file=job.stdin, flush=True)
            return json.loads(job.stdout.readline())

        yield run


def best(run, waves, tolerance, orders):
    """The arguments with which a side is fastest."""
    entries = []
    for k in orders:
        cells = 2 * round(4000 * waves * (tolerance / 1e-8) ** -0.15 / k**2)
        for _ in range(2):
            ratio = run(waves, k, cells)["error"] / tolerance
            cells = max(2 * round(0.48 * cells * ratio ** (2 / (k + 1))), 8)
        while run(waves, k, cells)["error"] > tolerance:
            cells += 2 * math.ceil(0.02 * cells)
        entries.append((min(run(waves, k, cells)["seconds"] for _ in range(2)), (waves, k, cells)))
    return min(entries)[1]


def jacobi_and_linear(cells=10_000, k=3):
    """Both problem classes on the sphere, each on a new mesh, without the forms' compilation."""
    results = []
    for kind in (petsc.JacobiProblem, petsc.LinearProblem):
        a, L, exact = forms(mesh.create_sphere(MPI.COMM_SELF, cells // 2), k, 1)
        a, L = fem.form([a, L])
        start = time.perf_counter()
        uh = kind(a, L).solve()
        results.append({"seconds": time.perf_counter() - start, "error": fem.errornorm(uh, exact)})
    return results
