"""Iterations, time and memory for systems of equations. Run it on a quiet machine."""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import subprocess
import sys
import time

import numpy as np
import ufl
from mpi4py import MPI
from ufl import div, dx, grad, inner, sym

# isort: split
import model
import scaling
import with_vem_petsc as ours

from vem_petsc import fem, mesh
from vem_petsc.fem.petsc import LinearProblem


def held(V, marker):
    """Zero values on a part of the boundary."""
    dofs = fem.locate_dofs_topological(V, 1, mesh.locate_entities_boundary(V.mesh, 1, marker))
    return [fem.dirichletbc(np.zeros(V.value_shape), dofs, V)]


def elasticity(msh, k):
    """A square with ν = 0.3 that hangs from one side."""
    V = fem.functionspace(msh, ("VEM", k, (2,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (2 * inner(sym(grad(u)), sym(grad(v))) + 1.5 * div(u) * div(v)) * dx
    return LinearProblem(a, -v[1] * dx, bcs=held(V, lambda x: x[0] < 1e-9))


def stokes(msh, k):
    """A stirred fluid in a closed square."""
    W = fem.functionspace(msh, [("VEM", k, (2,)), ("DG", k - 1)])
    x = ufl.SpatialCoordinate(msh)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    return LinearProblem(a, ufl.sin(5 * x[1]) * v[0] * dx, bcs=held(W.sub(0), lambda x: x[0] < 2))


def uncoupled(msh, k, count=3, **options):
    """So many fields that diffuse and decay, each by itself."""
    V = fem.functionspace(msh, ("VEM", k, (count,) if count > 1 else ()))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = ufl.SpatialCoordinate(msh)
    pairs = [(u, v)] if count == 1 else zip(u, v, strict=True)
    terms = ((1 + i + x[0]) * inner(grad(u), grad(v)) + u * v - v for i, (u, v) in enumerate(pairs))
    return LinearProblem(*ufl.system(sum(terms) * dx), petsc_options=options)


PROBLEMS = {problem.__name__: problem for problem in (elasticity, stokes, uncoupled)}


def iterations():
    """The default solver's iterations, on 1,600, 6,400 and 25,600 cells."""
    meshes = [ours.create_mesh(MPI.COMM_WORLD, cells) for cells in (1600, 6400, 25_600)]
    for pose, k in (elasticity, 1), (elasticity, 2), (elasticity, 3), (stokes, 2), (stokes, 3):
        counts = []
        for msh in meshes:
            problem = pose(msh, k)
            problem.solve()
            counts.append(model.iterations(problem))
        if MPI.COMM_WORLD.rank == 0:
            print(f"{pose.__name__}, k = {k}: {counts}", flush=True)


def assembly():
    """The time for 2, 3 and 6 uncoupled fields over that for one, on 12,800 new cells."""
    msh = ours.create_mesh(MPI.COMM_SELF, 12_800)
    counts = (1, 2, 3, 6)

    def seconds(k, count):
        new = ours.renewed(msh)
        start = time.perf_counter()
        uncoupled(new, k, count, pc_type="none").assemble()  # One field keeps its moments too.
        return time.perf_counter() - start

    for k in (1, 2, 3):
        best = np.min([[seconds(k, count) for count in counts] for _ in range(4)], axis=0)
        print(f"k = {k}: {np.round(best[1:] / best[0], 2)}", flush=True)


def memory():
    """The peak for a million unknowns at k = 2, meshing included."""
    for name, cells in ("elasticity", 84_000), ("stokes", 67_200), ("uncoupled", 56_000):
        subprocess.run([sys.executable, __file__, "--job", name, str(cells)], check=True)


def solve_once(name, cells):
    """Mesh and solve in this job, and print the cost."""
    msh = ours.create_mesh(MPI.COMM_WORLD, int(cells))
    start = time.perf_counter()
    size = PROBLEMS[name](msh, 2).solve().x.petsc_vec.size
    seconds = time.perf_counter() - start
    print(f"{name}: {size} unknowns, {scaling.megabytes():.0f} MB, {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    scaling.main(__doc__, (iterations, assembly, memory), solve_once)
